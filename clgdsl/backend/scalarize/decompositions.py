"""Primitives that are written here in JAX, in terms of simpler ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun


def _first_extreme(extreme: Callable[..., jax.Array], x: jax.Array, *, axes: tuple[int], index_dtype: Any) -> jax.Array:
    found = (x == extreme(x, axes, keepdims=True)) | (x != x)
    return jnp.min(jnp.where(found, lax.broadcasted_iota(index_dtype, x.shape, axes[0]), x.shape[axes[0]]), axes)


def _cumulative(combine: Callable[..., jax.Array], x: jax.Array, *, axis: int, reverse: bool) -> jax.Array:
    def step(carry: tuple[jax.Array, jax.Array], row: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        total = jnp.where(carry[0], combine(carry[1], row), row)
        return (jnp.array(True), total), total

    rows = jnp.moveaxis(x, axis, 0)
    return jnp.moveaxis(lax.scan(step, (jnp.array(False), rows[0]), rows, reverse=reverse)[1], 0, axis)


def _cholesky(matrix: jax.Array) -> jax.Array:
    """Of the lower triangle. As in JAX, all of the factor's is NaN if the matrix is not positive definite."""
    index = jnp.arange(matrix.shape[-1])

    def add_column(j: jax.Array, lower: jax.Array) -> jax.Array:
        rest = matrix[..., j] - jnp.einsum("...ik,...k->...i", lower, lower[..., j, :])
        return lower.at[..., j].set(jnp.where(index >= j, rest / jnp.sqrt(rest[..., j, None]), 0))

    lower = lax.fori_loop(0, len(index), add_column, jnp.zeros_like(matrix))
    return jnp.where(jnp.isnan(lower).any((-2, -1), keepdims=True), jnp.nan, lower)


def _triangular_solve(
    a: jax.Array, b: jax.Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: bool
) -> jax.Array:
    a, size = jnp.tril(a) if lower else jnp.triu(a), a.shape[-1]
    if transpose_a == left_side:
        a, lower = a.mT, not lower

    def substitute(number: jax.Array, x: jax.Array) -> jax.Array:
        """Row j still holds the right-hand side, which the diagonal must not multiply."""
        j = number if lower else size - 1 - number
        rest = x[..., j, :] - jnp.einsum("...k,...kc->...c", jnp.where(jnp.arange(size) == j, 0, a[..., j, :]), x)
        return x.at[..., j, :].set(rest if unit_diagonal else rest / a[..., j, j, None])

    return lax.fori_loop(0, size, substitute, b) if left_side else lax.fori_loop(0, size, substitute, b.mT).mT


def batched_while(
    *operands: jax.Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[jax.Array]:
    """Under `vmap`, a loop goes on while any member of the batch does, and the others keep their values."""
    test = partial(jaxpr_as_fun(cond_jaxpr), *operands[:cond_nconsts])
    body = partial(jaxpr_as_fun(body_jaxpr), *operands[cond_nconsts : cond_nconsts + body_nconsts])

    def step(carries: list[jax.Array]) -> list[jax.Array]:
        (goes_on,) = test(*carries)
        return [
            jnp.where(lax.broadcast_in_dim(goes_on, old.shape, range(goes_on.ndim)), new, old)
            for new, old in zip(body(*carries), carries, strict=True)
        ]

    return lax.while_loop(lambda carries: test(*carries)[0].any(), step, list(operands[cond_nconsts + body_nconsts :]))


DECOMPOSITIONS: dict[str, Callable[..., object]] = {
    "argmax": partial(_first_extreme, jnp.max),
    "argmin": partial(_first_extreme, jnp.min),
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "cumsum": partial(_cumulative, jnp.add),
    "cumprod": partial(_cumulative, jnp.multiply),
    "cummax": partial(_cumulative, jnp.maximum),
    "cummin": partial(_cumulative, jnp.minimum),
    "cumlogsumexp": partial(_cumulative, jnp.logaddexp),
    # Newer releases of JAX keep some functions whole in a jaxpr, each with its own definition.
    "call_hi_primitive": lambda *operands, _prim: _prim.expand(*jax.tree.unflatten(_prim.in_tree, operands)),
}
