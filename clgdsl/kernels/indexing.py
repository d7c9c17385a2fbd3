"""Indexing inside compiled loops, without the code that JAX adds for negative indices."""

import jax
from jax import lax

from clgdsl.kernels.types import Array, Cell, Index


def item(array: Array, index: Index) -> jax.Array:
    """array[index]"""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_item(array: Array, index: Index, value: Cell) -> jax.Array:
    """A copy of `array`, with `value` at `index`."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
