"""One row of a filter: its step, and the numbers that the row puts out. Files and online updates both run this."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.driver import Driver, chunk_length, flatten
from clgdsl.backend.function import Function
from clgdsl.engine.checks.edges import Edges
from clgdsl.engine.checks.linearization import LinearizationError
from clgdsl.engine.checks.watch import Watch, WatchState
from clgdsl.engine.job import Job
from clgdsl.engine.records import Checks, Rows
from clgdsl.engine.step.assemble import filter_for
from clgdsl.engine.step.outputs import Outputs, Reporting
from clgdsl.filters.base import FilterInfo
from clgdsl.filters.predictions import predictions
from clgdsl.filters.wrappers.base import innermost_state
from clgdsl.kernels.gaussian.factor import is_indefinite
from clgdsl.kernels.precision import SINGLE, float64, precision
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Constants, Row, row_number

MOST_SPANS = 512


class State(NamedTuple):
    """What passes from row to row. A Kalman filter needs no watch."""

    filter: Any
    watch: WatchState | None
    # The latest means of the rotations, which keep their signs from jumping.
    attitudes: Tensor | None


class Prediction(NamedTuple):
    """The particles before a row's measurements. Each array is quantities by particles."""

    weights: Array
    sampled: Array
    gaussian: Array
    gaussian_variances: Array
    measured: Array
    measured_variances: Array


class Forward:
    """Runs a filter over rows. It `keeps` what a smoother will need, and `is_judged` adds what only a verdict needs."""

    def __init__(self, job: Job, keeps: bool, is_judged: bool = True) -> None:
        program, settings = job.program, job.settings
        self.program, self.keeps, self.is_judged = program, keeps, is_judged
        self.filter = filter_for(job)
        self.reporting, self.edges = Reporting(job, self.filter.system), Edges(program)
        self.watch = Watch(self.filter) if settings.particles else None
        self.linearization_error = LinearizationError(self.filter) if is_judged and settings.linearizes else None
        example, count, states = self.initial(), self.filter.count, len(program.states)
        size = len(flatten(example))
        per_row = count * max(1, len(self.filter.system.sampled)) + 4 * (states + len(program.sensors))
        per_row += len(job.pairs) + keeps * size // 8
        per_row += bool(job.quantiles) * (count * states + 1024 * len(program.reports))
        # A smoother draws for a whole chunk at once.
        per_row += keeps * max(0, settings.trajectories - max(count, 100)) * states
        length = chunk_length(per_row)
        spans = int(np.clip(2**17 // size, 1, min(MOST_SPANS, length))) if job.by and not keeps else 1
        gate = job.gate, job.gate_whole
        self.origin = job.origin("forward", bool(job.quantiles), keeps, is_judged, gate, job.pairs)
        self.driver = Driver(self.step, self.draw, self.origin, example, length, spans)
        # From a flat state, a row and the constants: runs that row again, to look inside it.
        self.prediction = Function(self._prediction, job.origin("prediction", gate))

    @staticmethod
    def of(job: Job, keeps: bool = False) -> "Forward":
        key = "forward", job.settings, bool(job.quantiles), bool(job.by), keeps, job.gate, job.gate_whole, job.pairs
        return job.model.kept(key, lambda: Forward(job, keeps))

    def start(self, first_row: Row, key: int) -> Array:
        """The flat state before a series' first row."""
        return flatten(self.initial(first_row, key)) if self.filter.draws_priors else self.driver.blank

    def row(self, inputs: Rows, constants: Constants) -> Row:
        return inputs.row(self.program, constants, self.filter.settings.particles)

    def initial(self, first_row: Row | None = None, key: int = 0) -> State:
        with float64():
            watched = self.watch.init() if self.watch else None
            return State(self.filter.init(first_row, key), watched, self.reporting.quantities.blank_attitudes())

    def draw(self, inputs: Rows) -> object:
        return self.filter.draw(inputs.key, row_number(inputs.data))

    def step(
        self, state: State, inputs: Rows, draws: object, constants: Constants, _: object = None
    ) -> tuple[State, Outputs]:
        row = self.row(inputs, constants)
        after, info = self.filter.step(state.filter, row, draws)
        key = inputs.key if self.is_judged else None
        watched, attitudes, outputs = info.read(lambda info: self._outputs(state, info, row, key))
        return State(after, watched, attitudes), outputs

    def _outputs(
        self, state: State, info: FilterInfo, row: Row, key: jax.Array | None
    ) -> tuple[WatchState | None, Tensor | None, Outputs]:
        system, watched, checks = self.filter.system, None, Checks()
        row = row.with_data(info.gated.admitted) if info.gated else row
        predicted = predictions(system, info, row)
        if self.watch and state.watch:
            watched, checks = self.watch.step(state.watch, info, replace(row, keys=0.0), predicted)
        if self.is_judged:
            checks = checks._replace(
                shrinkage=self._shrinkage(info, row),
                outside=self.edges.first_outside(system, info.posterior, row),
                linearization_error=self.linearization_error(info, row) if self.linearization_error else 0.0,
            )
        if precision() == SINGLE:
            info = info._replace(loglik=jnp.where(self._is_indefinite(info), np.nan, info.loglik))
        posterior = self.reporting.posterior(info.posterior, row, state.attitudes)
        outputs = self.reporting.outputs(info, row, posterior, predicted, self._effective_size(info), checks, key)
        if self.keeps:
            record = self.filter.innermost.record(innermost_state(state.filter), info)
            outputs = outputs._replace(record=flatten(record))
        return watched, posterior.attitudes, outputs

    def _is_indefinite(self, info: FilterInfo) -> jax.Array:
        spread = [row for row, state in enumerate(self.filter.system.gaussian) if state not in self.program.anchors]
        return is_indefinite(*(belief.P[spread][:, spread] for belief in (info.posterior, info.predicted)))

    def _effective_size(self, info: FilterInfo) -> Cell:
        weights, lineage = info.posterior.weights, info.lineage
        if lineage.drop_probability is not None:
            return jnp.minimum(1 / jnp.sum(weights.normalized**2 * lineage.drop_probability), self.filter.count)
        size = jnp.minimum(weights.effective_size, lineage.effective_parents)
        return jnp.where(lineage.is_single, self.filter.count, size)

    def _shrinkage(self, info: FilterInfo, row: Row) -> Cell:
        system, exact_sensor = self.filter.system, (self.program.measurement.cov.diagonal() == 0).any()
        if info.keeps_digits or exact_sensor or not np.tril(system.coupled, -1).any():
            return 0.0
        before, after = (belief.weights.mean(belief.P.diagonal()).vector for belief in (info.predicted, info.posterior))
        return jnp.where(row.first, 0.0, jnp.max(jnp.nan_to_num(before / (jnp.abs(after) + 1e-300))))

    def _prediction(self, flat: jax.Array, inputs: Rows, constants: Constants) -> Prediction:
        row = self.row(inputs, constants)

        def prediction(info: FilterInfo) -> Prediction:
            belief, y = info.points or info.predicted, predictions(self.filter.system, info, row).marginals
            parts = belief.n, belief.l, belief.P.diagonal(), y.values, y.variances
            return Prediction(belief.weights.normalized, *(x.as_carry(belief.weights.size).array for x in parts))

        return self.filter.step(self.driver.unflatten(flat).filter, row, self.draw(inputs))[1].read(prediction)
