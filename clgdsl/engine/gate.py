"""Treats a reading that is far from its prediction as missing, whatever the filter."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row

Result = TypeVar("Result")


def gated(step: Callable[[Row], tuple[Result, Array, Array]], row: Row, sds: float) -> tuple[Result, Row]:
    """Runs the row, drops the readings that fail the gate, and repeats until none does. The step is compiled once.

    Args:
        step: gives its result, and the measurements' predicted means and sds.
        row: with all its readings.
        sds: how far is too far.

    Returns:
        The last result, and the row that gave it.
    """

    @jax.jit
    def once(data: Array) -> tuple[Result, Array, Array]:
        own = row.with_data(data)
        result, mean, sd = step(own)
        far = jnp.abs(own.reading.residual(Tensor.from_array(mean[:, None])).vector) > sds * sd
        far &= ~jnp.isnan(own.values)
        return result, own.with_values(jnp.where(far, jnp.nan, own.values)).data, far.any()

    blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(once, row.data)[0])
    result, data, _ = lax.while_loop(lambda last: last[2], lambda last: once(last[1]), (blank, row.data, True))
    return result, row.with_data(data)
