"""Helpers for code inside JAX's loops and branches."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from clgdsl.kernels.types import Cell

Value = TypeVar("Value")


class cached_in_trace(Generic[Value]):
    """As `functools.cached_property`, but a value made inside the body of a loop or branch is not used outside it."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.slot = compute, f"_cached_{compute.__name__}"

    def __get__(self, owner: Any, _: type | None = None) -> Value:
        now = get_opaque_trace_state()
        made_in, value = vars(owner).get(self.slot, (None, None))
        if made_in is None or made_in != now:
            vars(owner)[self.slot] = (now, value := self.compute(owner))
        return value


def cond_padded(condition: Cell, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
    """As `lax.cond`. Where the results differ in their numbers of particles, the shorter is filled up with zeros."""
    branches = jax.jit(if_true), jax.jit(if_false)
    shapes = [branch.eval_shape() for branch in branches]

    def padded(part: Any, *own: Any) -> Any:
        widths = np.max([x.shape for x in own], axis=0) - np.shape(part)
        return jnp.pad(part, [(0, width) for width in widths]) if widths.any() else part

    def run(branch: Callable[[], Value]) -> Value:
        return jax.tree.map(padded, branch(), *shapes)

    return lax.cond(condition, *(partial(run, branch) for branch in branches))
