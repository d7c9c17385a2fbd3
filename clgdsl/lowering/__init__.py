"""Checked model to JAX functions."""
