"""Gaussian algebra, weights and random numbers. Nothing here knows a model.

In shapes, d counts states, m measurements, k the nonlinear states, and N particles. A `Tensor`'s shape leaves out its
hidden particle axis, so one written (d, d) is a matrix that the particles share, or a matrix for each.
"""
