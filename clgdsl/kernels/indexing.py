"""Indexing inside compiled loops, without the code that JAX adds for negative indices."""

from typing import Any

import jax
from jax import lax


def item(array: Any, index: Any) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_item(array: Any, index: Any, value: Any) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def window(matrix: Any, start: Any, columns: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(matrix, start, columns, 1, allow_negative_indices=False)


def with_window(matrix: Any, start: Any, values: Any) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(matrix, values, start, 1, allow_negative_indices=False)
