"""The likelihood from a filter that draws nothing, which JAX can differentiate."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.analysis.likelihoods.base import Likelihood, is_allowed
from clgdsl.backend.function import Function
from clgdsl.engine.job import Job
from clgdsl.engine.step.assemble import filter_for
from clgdsl.filters.wrappers.base import innermost_state, with_innermost_state
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Constants, Row
from clgdsl.runs.rows.timeline import PackedRows

# Reverse mode keeps this many rows' intermediate values at a time, and computes the rest again.
REMEMBERED_ROWS = 32
# Up to this many slopes go forwards with the rows, which is quicker to compile and keeps nothing.
MOST_FORWARD = 8


def kalman_function(job: Job) -> Callable[[jax.Array, jax.Array, Constants], jax.Array]:
    """f(parameters, rows, constants), which JAX can differentiate. Each series starts from the prior by itself.

    The rows are packed ones, or what `in_blocks` makes of them.
    """
    return job.model.kept(("total", job.settings), lambda: _kalman_function(job))


def _kalman_function(job: Job) -> Callable[[jax.Array, jax.Array, Constants], jax.Array]:
    kalman = filter_for(job.ungated)

    # These two are traced once, for the value and its slopes alike.
    @jax.jit
    def step(constants: Constants, state: object, data: jax.Array) -> tuple[object, Cell]:
        state, info = kalman.step(state, Row(job.program, data, constants), None)
        return state, info.read(lambda info: info.loglik)

    @jax.jit
    def start(constants: Constants, data: jax.Array) -> object:
        """A transition from the blank state is thrown away, but a NaN in it would still spoil the gradient."""
        prior = kalman.system.prior(Tensor.zeros(len(kalman.system.sampled)), Row(job.program, data, constants))
        state = kalman.init()
        state = with_innermost_state(state, innermost_state(state)._replace(l=prior.l_mean.as_carry(kalman.count)))
        return jax.tree.map(lambda part: jnp.asarray(part, np.float64), state)

    def total(parameters: jax.Array, rows: jax.Array, others: Constants) -> jax.Array:
        constants = others._replace(parameters=parameters)

        def block(state: object, some_rows: jax.Array) -> tuple[object, jax.Array]:
            state, logliks = lax.scan(partial(step, constants), state, some_rows)
            return state, jnp.sum(logliks)

        state = start(lax.stop_gradient(constants), rows[(0,) * (rows.ndim - 1)])
        # Otherwise JAX differentiates the step again for each part of the state that it finds to have slopes.
        state = jax.tree.map(lambda part: part + 0 * jnp.sum(parameters), state)
        return block(state, rows)[1] if rows.ndim == 2 else jnp.sum(lax.scan(jax.checkpoint(block), state, rows)[1])

    return total


def in_blocks(rows: PackedRows) -> np.ndarray:
    """Blocks by rows by columns, for reverse mode. The last is filled up with first rows that have no readings."""
    blank = rows.data[0].copy()
    blank[-len(rows.job.program.sensors) :] = np.nan
    filled = np.vstack([rows.data, np.tile(blank, (-len(rows.data) % REMEMBERED_ROWS, 1))])
    return filled.reshape(-1, REMEMBERED_ROWS, len(blank))


def rows_for_slopes(rows: PackedRows, count: int) -> np.ndarray:
    """Lays the rows out to suit `with_gradient` along `count` directions."""
    return in_blocks(rows) if count > MOST_FORWARD else rows.data


def with_gradient(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, directions: Array
) -> tuple[jax.Array, jax.Array]:
    """The value at `x`, and the slope along each row of `directions`."""
    if not len(directions):
        return function(x), jnp.zeros(0)
    if len(directions) > MOST_FORWARD:
        value, gradient = jax.value_and_grad(function)(x)
        return value, jnp.asarray(directions) @ gradient
    return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,)), out_axes=(None, 0))(directions)


class KalmanLikelihood(Likelihood):
    def __init__(self, job: Job, rows: PackedRows) -> None:
        def both(rows: jax.Array, at: jax.Array, directions: jax.Array, constants: Constants) -> object:
            return with_gradient(lambda x: kalman_function(job)(x, rows, constants), at, directions)

        super().__init__(job, rows)
        self.function = job.model.kept(("slopes", job.settings), lambda: Function(both, job.origin("slopes"), ["rows"]))

    def value(self, parameters: np.ndarray, draw: int | None = None) -> float:
        return self.with_gradient(parameters, np.zeros(0, int))[0]

    def with_gradient(self, parameters: np.ndarray, entries: np.ndarray) -> tuple[float, np.ndarray]:
        job, directions = self.job, 1.0 * (entries[:, None] == np.arange(len(parameters)))
        if is_allowed(self.rows, parameters):
            value, jacobian = self.function(
                rows_for_slopes(self.rows, len(entries)), parameters, directions, job.constants
            )
            if np.isfinite(value):
                return float(value), np.array(jacobian)
        return -np.inf, np.zeros(len(entries))
