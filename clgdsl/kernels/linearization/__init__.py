"""Linearizes a function over a Gaussian, and splits the Gaussian where that is not accurate enough."""
