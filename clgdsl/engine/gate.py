"""Treats a reading that is far from its prediction as missing, whatever the filter."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.program import Program
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row

Result = TypeVar("Result")


class Predicted(NamedTuple):
    """What the filter expected of a row's measurements. `correlations` is given if whole lines are judged."""

    mean: Array
    sd: Array
    correlations: Array | None


def gated(step: Callable[[Row], tuple[Result, Predicted]], row: Row, sds: float) -> tuple[Result, Row]:
    """Runs the row, drops the readings that fail the gate, and repeats until none does. The step is compiled once.

    Args:
        step: gives its result, and its predictions.
        row: with all its readings.
        sds: how far is too far.

    Returns:
        The last result, and the row that gave it.
    """

    @jax.jit
    def once(data: Array) -> tuple[Result, Array, Array]:
        own = row.with_data(data)
        result, (mean, sd, correlations) = step(own)
        errors, seen = own.reading.residual(Tensor.from_array(mean[:, None])).vector, ~jnp.isnan(own.values)
        far = jnp.abs(errors) > sds * sd
        if correlations is not None:
            # What was predicted exactly, or not at all, cannot be standardized, and is judged by itself.
            counts = seen & (sd > 0) & (sd < jnp.inf)
            far = _on_far_lines(row.program, errors / sd, counts, far & seen & ~counts, correlations, sds)
        far &= seen
        return result, own.with_values(jnp.where(far, jnp.nan, own.values)).data, far.any()

    blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(once, row.data)[0])
    result, data, _ = lax.while_loop(lambda last: last[2], lambda last: once(last[1]), (blank, row.data, True))
    return result, row.with_data(data)


def _on_far_lines(program: Program, z: Array, counts: Array, far: Array, correlations: Array, sds: float) -> jax.Array:
    """Marks the lines whose elements that count are too far as a whole, and those with one that is already `far`."""
    # The four elements of a rotation are not jointly normal, and it is dropped as a whole in any case.
    lines = np.array([-1 - index if sensor.rotation else sensor.line for index, sensor in enumerate(program.sensors)])
    together, itself = np.equal.outer(lines, lines), np.eye(len(lines))
    joint = jnp.where(together & counts[:, None] & counts & (itself == 0), correlations, itself)
    white = factorize(Tensor.from_array(joint[..., None])).whiten(Tensor.from_array(jnp.where(counts, z, 0)[:, None]))
    limits = jnp.asarray(chi_square_limits(sds, together.sum(1).max()))[(together & counts).sum(1)]
    return (jnp.where(together, white.vector**2, 0.0).sum(1) > limits) | (together & far).any(1)


def chi_square_limits(sds: float, most: int) -> np.ndarray:
    """For 0 to `most` degrees of freedom: the value that is as seldom passed as `sds` are by one normal."""
    from scipy.special import chdtri

    freedom = np.arange(1, most + 1)
    limits = chdtri(freedom, math.erfc(sds / math.sqrt(2)))
    # Past 37 sds that chance underflows, and the tail's leading terms are as good.
    return np.r_[np.inf, np.where(np.isfinite(limits), limits, sds**2 + 2 * (freedom - 1) * math.log(sds))]
