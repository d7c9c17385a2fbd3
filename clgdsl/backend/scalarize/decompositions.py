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
    "cumsum": partial(_cumulative, jnp.add),
    "cumprod": partial(_cumulative, jnp.multiply),
    "cummax": partial(_cumulative, jnp.maximum),
    "cummin": partial(_cumulative, jnp.minimum),
    "cumlogsumexp": partial(_cumulative, jnp.logaddexp),
    # Newer releases of JAX keep some functions whole in a jaxpr, each with its own definition.
    "call_hi_primitive": lambda *operands, _prim: _prim.expand(*jax.tree.unflatten(_prim.in_tree, operands)),
}
