"""The likelihood from a filter that draws nothing, which JAX can differentiate."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import repeat

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.analysis.likelihoods.base import Likelihood, is_allowed
from clgdsl.backend.function import Function
from clgdsl.engine.job import Job
from clgdsl.engine.step.assemble import filter_for
from clgdsl.engine.step.row_checks import RowChecks, params_hold
from clgdsl.filters.wrappers.base import innermost_state, with_innermost_state
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Constants, Row
from clgdsl.processes import INLINE, THREADS
from clgdsl.runs.rows.timeline import PackedRows

# Reverse mode keeps this many rows' intermediate values at a time, and computes the rest again.
REMEMBERED_ROWS = 32
# Up to this many slopes go forwards with the rows, which is quicker to compile and keeps nothing.
MOST_FORWARD = 8
# In `operations`: what pays for starting threads, and for compiling a gradient. Up to `FEW_PARAMS` that never does.
WORTH_A_THREAD, WORTH_COMPILING, FEW_PARAMS = 1e6, 2e10, 4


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
        # A state that has failed may be one that no sensor reads.
        has_failed = jnp.isnan(innermost_state(state).l.array).any()
        return state, jnp.where(has_failed, np.nan, info.read(lambda info: info.loglik))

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


def operations(rows: PackedRows) -> float:
    """Roughly how many a Kalman filter takes over these rows. One takes about a nanosecond."""
    return len(rows.data) * (50 + 2 * len(rows.job.program.states) ** 3)


class KalmanLikelihood(Likelihood):
    def __init__(self, job: Job, rows: PackedRows) -> None:
        def values(rows: jax.Array, points: jax.Array, constants: Constants) -> jax.Array:
            return lax.map(lambda at: _if_allowed(job, rows, constants._replace(parameters=at)), points)

        def both(rows: jax.Array, at: jax.Array, constants: Constants) -> object:
            return jax.value_and_grad(kalman_function(job))(at, rows, constants)

        super().__init__(job, rows)
        self.constants = job.constants
        self._values, self._both = job.model.kept(
            ("likelihoods", job.settings),
            lambda: (
                Function(values, job.origin("values"), ["rows", "points"]),
                Function(both, job.origin("slopes"), ["rows"]),
            ),
        )

    def value(self, parameters: np.ndarray, draw: int | None = None) -> float:
        return float(self.values(parameters[None])[0])

    def values(self, points: np.ndarray, draws: Sequence[int] | None = None) -> np.ndarray:
        is_long = len(points) * operations(self.rows) > WORTH_A_THREAD
        parts = np.array_split(points, min(len(points), THREADS.count) if is_long else 1)
        work = partial(self._values, self.rows.data)
        return np.concatenate(
            list((THREADS if parts[1:] else INLINE).map(work, parts, repeat(self.constants, len(parts))))
        )

    def is_worth_differentiating(self, count: int) -> bool:
        return count > FEW_PARAMS and count * (100 + 3 * count) * operations(self.rows) > WORTH_COMPILING

    def with_gradient(self, parameters: np.ndarray, entries: np.ndarray) -> tuple[float, np.ndarray]:
        if is_allowed(self.rows, parameters):
            value, gradient = self._both(self._blocks, parameters, self.constants)
            if np.isfinite(value):
                return float(value), gradient[entries]
        return -np.inf, np.zeros(len(entries))

    @cached_property
    def _blocks(self) -> np.ndarray:
        return in_blocks(self.rows)


def _if_allowed(job: Job, rows: jax.Array, constants: Constants) -> jax.Array:
    """Gives the log-likelihood, with the checks of `is_allowed` in the same compiled code."""
    checks, is_sound = RowChecks.of(job), params_hold(job.program, Emitter(constants.scope()))

    def passes(data: jax.Array) -> jax.Array:
        return jnp.array([checks.passes(own, Row(job.program, data, constants)) for own in checks.checks]).all()

    is_sound &= lax.map(passes, rows).all() if checks.checks else True
    total = partial(kalman_function(job), jnp.asarray(constants.parameters), rows, constants)
    value = lax.cond(is_sound, total, lambda: -np.inf)
    return jnp.where(jnp.isfinite(value), value, -np.inf)
