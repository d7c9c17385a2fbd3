"""Rewrites of a model's equations, such as solving its differential equations."""
