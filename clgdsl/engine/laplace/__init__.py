"""Runs the method `laplace` over whole series."""
