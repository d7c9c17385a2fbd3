"""One row of a filter: its step, and the numbers that the row puts out. Files and online updates both run this."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.driver import Driver, chunk_length, flatten
from clgdsl.backend.function import Function
from clgdsl.compiler.graph.nodes import array_of
from clgdsl.engine.checks.bend import Bend
from clgdsl.engine.checks.edges import Edges
from clgdsl.engine.checks.watch import Health, Watch, WatchState
from clgdsl.engine.correlations import Correlations, predicted_correlations
from clgdsl.engine.gate import Predicted, gated
from clgdsl.engine.job import Job, implementation
from clgdsl.engine.marginals import Components, Quantities, measurement_marginals, summarized, where_defined
from clgdsl.engine.records import MOST_UNDEFINED, RowResults, Rows, packed, unpacked
from clgdsl.filters.adaptive import Adaptive
from clgdsl.filters.augmented import Augmented, Start
from clgdsl.filters.base import Filter, FilterInfo
from clgdsl.filters.merging import Merged, Merging
from clgdsl.kernels.precision import float64
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Constants, Row, row_number
from clgdsl.lowering.system import System
from clgdsl.planning.methods import METHODS

Result = TypeVar("Result")
MOST_SPANS = 512


class State(NamedTuple):
    """What passes from row to row. A Kalman filter needs no watch."""

    filter: Any
    watch: WatchState | None
    # A Kalman filter has its wide part in its own state.
    start: Start | None = None
    merged: Merged | None = None
    # The latest means of the rotations, which keep their signs from jumping.
    attitudes: Tensor | None = None


class Outputs(NamedTuple):
    # A packed `RowResults`.
    numbers: Array
    # For quantiles: the mixtures of the quantities and then of the measurements, and, by measurement, the arguments
    # of those that are not normal.
    components: list[Components]
    arguments: dict[int, jax.Array]
    # For a smoother: the flattened `Record`.
    record: Array | None
    # With a gate: the packed row, without the readings that it shut out.
    admitted: Array | None = None
    # Those of the job's pairs, and for a gate on whole lines those of the predicted measurements.
    correlations: Array | None = None
    predicted_correlations: Array | None = None


class Prediction(NamedTuple):
    """The particles before a row's measurements. Each array is quantities by particles."""

    weights: Array
    sampled: Array
    gaussian: Array
    gaussian_variances: Array
    measured: Array
    measured_variances: Array


class Forward:
    """Runs a filter over rows.

    Args:
        keeps: each row also puts out what a smoother will need.
        is_judged: each row also puts out what a verdict on the run will need.
    """

    def __init__(self, job: Job, keeps: bool, is_judged: bool = True) -> None:
        self.is_judged, self.predicts = is_judged, is_judged or job.predictions or bool(job.gate)
        program, settings = job.program, job.settings
        self.program, self.keeps, self.with_components = program, keeps, bool(job.quantiles)
        self.filter: Filter = implementation(settings.forward or settings.method)(program, job.partition, settings)
        self.quantities, self.edges, self.gate = Quantities(self.filter.system), Edges(program), job.gate
        self.gates_lines, self.correlations = job.gate_whole, job.pairs and Correlations(self.quantities, job.pairs)
        self.draws_priors = bool(settings.particles) and any(state.non_gaussian for state in program.states)
        self.watch = Watch(self.filter) if settings.particles and is_judged else None
        self.augmented = Augmented(self.filter) if settings.is_augmented and self.filter.system.wide else None
        self.merging, self.bend = None, None
        if isinstance(self.filter, Adaptive) and self.filter.may_merge:
            self.merging = Merging(self.filter)
        may_bend = METHODS[settings.forward or settings.method].converges == "if linear"
        if is_judged and may_bend and not program.is_deterministic:
            self.bend = Bend(self.filter.system, is_iterated=bool(settings.iterations))
        example, count, states = self.initial(), self.filter.count, len(program.states)
        size = len(flatten(example))
        per_row = count * max(1, len(self.filter.system.sampled)) + 4 * (states + len(program.sensors))
        per_row += (
            len(job.pairs) + keeps * size // 8 + self.with_components * (count * states + 1024 * len(program.reports))
        )
        # A smoother draws for a whole chunk at once.
        per_row += keeps * max(0, settings.trajectories - max(count, 100)) * states
        length = chunk_length(per_row)
        spans = int(np.clip(2**17 // size, 1, min(MOST_SPANS, length))) if job.by and not keeps else 1
        self.origin = job.origin("forward", self.with_components, keeps, is_judged, job.gate, job.gate_whole, job.pairs)
        self.driver = Driver(self.step, self.draw, self.origin, example, length, spans)
        # Puts out nothing but each row's log-likelihood, which is NaN where the row has failed.
        self.likelihood = Driver(self._likelihood_step, self.draw, job.origin("likelihood"), example, length)
        # From a flat state, a row and the constants: runs that row again, to look inside it.
        self.prediction = Function(self._prediction, job.origin("prediction"))

    @staticmethod
    def of(job: Job, keeps: bool = False) -> "Forward":
        key = "forward", job.settings, bool(job.quantiles), bool(job.by), keeps, job.gate, job.gate_whole, job.pairs
        return job.model.kept(key, lambda: Forward(job, keeps))

    def start(self, first_row: Row, key: int) -> Array:
        """The flat state before a series' first row."""
        return flatten(self.initial(first_row, key)) if self.draws_priors else self.driver.blank

    def row(self, inputs: Rows, constants: Constants) -> Row:
        return inputs.row(self.program, constants, self.filter.settings.particles)

    def initial(self, first_row: Row | None = None, key: int = 0) -> State:
        with float64():
            others: list[Any] = [part and part.init() for part in (self.watch, self.augmented, self.merging)]
            return State._make([self.filter.init(first_row, key), *others, self.quantities.blank_attitudes()])

    def _filtered(
        self, state: State, row: Row, draws: Any, finish: Callable[[State, FilterInfo], tuple[State, Result]]
    ) -> tuple[State, Result]:
        """Steps the filter, and returns what `finish` makes of the next state and the info."""

        def finished(after: object, info: FilterInfo) -> tuple[State, Result]:
            return finish(state._replace(filter=after, start=None), info)

        def plain() -> tuple[State, Result]:
            if not (self.merging and state.merged):
                return finished(*self.filter.step(state.filter, row, draws))
            merged, (after, result) = self.merging.step(state.filter, state.merged, row, draws, finished)
            return after._replace(merged=merged), result

        if not (self.augmented and state.start):
            return plain()
        start, (after, result) = self.augmented.step(state.filter, state.start, row, draws, finished, plain)
        return after._replace(start=start), result

    def draw(self, inputs: Rows) -> object:
        return self.filter.draw(inputs.key, row_number(inputs.data))

    def step(
        self, state: State, inputs: Rows, draws: object, constants: Constants, _: object = None
    ) -> tuple[State, Outputs]:
        def attempt(row: Row) -> tuple[tuple[State, Outputs], Predicted]:
            after, outputs = self._row(state, row, draws)
            table = unpacked(outputs.numbers, len(self.program.sensors))
            sd = jnp.where(table.predicted_undetermined, jnp.inf, table.predicted_sd)
            predicted = Predicted(table.predicted, sd, outputs.predicted_correlations)
            return (after, outputs._replace(predicted_correlations=None)), predicted

        row = self.row(inputs, constants)
        if not self.gate:
            return self._row(state, row, draws)
        (after, outputs), row = gated(attempt, row, self.gate)
        return after, outputs._replace(admitted=row.data)

    def _row(self, state: State, row: Row, draws: object) -> tuple[State, Outputs]:
        return self._filtered(state, row, draws, lambda after, info: self._outputs(state, after, info, row))

    def _outputs(self, state: State, after: State, info: FilterInfo, row: Row) -> tuple[State, Outputs]:
        marginals = self.quantities.marginals(info.posterior, row, state.attitudes)
        summary = summarized(marginals)
        measured, unpredicted = where_defined(measurement_marginals(self.filter.system, info, row))
        predicted, watched, health = summarized([measured]), None, Health()
        if not self.predicts:
            predicted, unpredicted = (Tensor.zeros(len(row.values)),) * 3, 0.0
        if self.watch and state.watch:
            judged = (
                row.with_values(jnp.where(predicted[2].vector, jnp.nan, row.values)) if info.posterior.wide else row
            )
            watched, health = self.watch.step(state.watch, info, replace(judged, keys=0.0), *predicted[:2])
        ess = jnp.minimum(info.posterior.weights.effective_size, info.lineage.effective_parents)
        if info.lineage.drop_probability is not None:
            ess = jnp.minimum(
                1 / jnp.sum(info.posterior.weights.normalized**2 * info.lineage.drop_probability), self.filter.count
            )
        return after._replace(watch=watched, attitudes=self.quantities.attitudes(summary[0])), Outputs(
            packed(
                RowResults(
                    *summary,
                    *predicted,
                    info.loglik,
                    jnp.where(info.lineage.is_single, self.filter.count, ess),
                    info.undefined,
                    unpredicted,
                    self._shrinkage(info, row) if self.is_judged else 0.0,
                    self.edges.first_outside(self.filter.system, info.posterior, row) if self.is_judged else 0.0,
                    self.bend(info, row) if self.bend else 0.0,
                    info.lineage.is_single,
                    *health,
                )
            ),
            [part.components() for part in (*marginals, measured) if self.with_components],
            sensor_arguments(self.filter.system, info, row) if self.with_components else {},
            flatten(self.filter.record(state.filter, info)) if self.keeps else None,
            correlations=self.correlations(info.posterior, row, summary[0]) if self.correlations else None,
            predicted_correlations=predicted_correlations(self.filter.system, info, row) if self.gates_lines else None,
        )

    def _shrinkage(self, info: FilterInfo, row: Row) -> Cell:
        """Returns the largest factor by which the row divides a variance. A plain covariance loses as many digits."""
        system, exact_sensor = self.filter.system, (self.program.measurement.cov.diagonal() == 0).any()
        if info.keeps_digits or exact_sensor or not np.tril(system.coupled, -1).any():
            return 0.0
        before, after = (belief.weights.mean(belief.P.diagonal()).vector for belief in (info.predicted, info.posterior))
        return jnp.where(row.first, 0.0, jnp.max(jnp.nan_to_num(before / (jnp.abs(after) + 1e-300))))

    def _likelihood_step(
        self, state: State, inputs: Rows, draws: object, constants: Constants, _: Array
    ) -> tuple[State, jax.Array]:
        def loglik(after: State, info: FilterInfo) -> tuple[State, jax.Array]:
            return after, jnp.where(info.undefined > MOST_UNDEFINED, jnp.nan, info.loglik)

        return self._filtered(state, self.row(inputs, constants), draws, loglik)

    def _prediction(self, flat: jax.Array, inputs: Rows, constants: Constants) -> Prediction:
        row = self.row(inputs, constants)

        def prediction(after: State, info: FilterInfo) -> tuple[State, Prediction]:
            (weights, n, l, P, _), y = (
                info.points or info.predicted,
                measurement_marginals(self.filter.system, info, row),
            )
            parts = (part.as_carry(weights.size).array for part in (n, l, P.diagonal(), y.values, y.variances))
            return after, Prediction(weights.normalized, *parts)

        return self._filtered(self.driver.unflatten(flat), row, self.draw(inputs), prediction)[1]


def sensor_arguments(system: System, info: FilterInfo, row: Row) -> dict[int, jax.Array]:
    """Returns the predicted arguments of each measurement that is not normal, by particles."""
    weights, n, l, *_ = info.points or info.predicted
    emit = system.emitter(n, l, row)
    return {
        index: jnp.broadcast_to(emit(array_of(own.arguments)).array, (len(own.arguments), weights.size))
        for index, sensor in enumerate(system.program.sensors)
        if (own := sensor.non_gaussian)
    }
