"""One row of the estimates: it draws the same paths again, and sums them up under their final weights."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.backend.driver import Driver, chunk_length
from clgdsl.engine.checks.edges import Edges
from clgdsl.engine.job import Job
from clgdsl.engine.records import Checks, Rows
from clgdsl.engine.step.outputs import Outputs, Reporting
from clgdsl.filters.base import FilterInfo, Forecast
from clgdsl.filters.predictions import predictions
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.linearization.axes import Axes
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import NOTHING, Tensor, as_carries, each, either, where
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.noise_form import NoiseForm
from clgdsl.lowering.rows import Constants, Row
from clgdsl.smoothers.laplace import predicting
from clgdsl.smoothers.laplace.gaussian import FeedbackLaw, Point
from clgdsl.smoothers.laplace.weighing import normals

PREDICTION = 2


class Series(NamedTuple):
    """What all rows of a series share. `picks` are the draws that serve as its sampled paths."""

    first_point: Array
    first_law: Array
    log_weights: Array
    picks: Array


class State(NamedTuple):
    x: Tensor
    on_the_path: Tensor
    # Of the distance from the path, for each of the `predicting.WIDTHS`.
    filtered: tuple[tuple[Tensor, Tensor], ...]


class Inputs(NamedTuple):
    rows: Rows
    point: Array
    law: Array
    # Whether no reading follows, so that the weighted draws are the prediction.
    is_ahead: Array


class Summing:
    """A filter's predictions are better than the Gaussian's, so it `foresees` only where no filter can run."""

    def __init__(self, job: Job, form: NoiseForm, foresees: bool) -> None:
        self.form, self.count, self.with_paths = form, job.settings.particles, job.paths
        self.widths, self.predicts = predicting.WIDTHS * foresees, foresees or job.predictions
        self.reporting, self.edges = Reporting(job, form.system), Edges(job.program)
        zeros, size = Tensor.zeros(form.size), form.size
        filtered = as_carries(((zeros, Tensor.zeros(size, size)),) * len(self.widths))
        example = State(zeros.as_carry(self.count), zeros.as_carry(1), filtered)
        per_row = 4 * size + job.settings.trajectories * size * job.paths + bool(job.quantiles) * self.count * size
        origin = job.origin("summing", bool(job.quantiles), job.pairs, job.paths, foresees, self.predicts)
        self.driver = Driver(self._step, lambda inputs: None, origin, example, chunk_length(per_row))

    @staticmethod
    def of(job: Job, form: NoiseForm, foresees: bool) -> "Summing":
        key = "summing", job.settings, bool(job.quantiles), job.pairs, job.paths, foresees, foresees or job.predictions
        return job.model.kept(key, partial(Summing, job, form, foresees))

    def _step(
        self, state: State, inputs: Inputs, draws: None, shared: tuple[Constants, Series], _: Array
    ) -> tuple[State, Outputs]:
        (constants, series), form, key = shared, self.form, inputs.rows.keys
        row, read = Row(form.program, inputs.rows.data, constants), len(form.read)

        def started() -> tuple:
            move, scope, path = form.start, row.own_scope(), Point.of(series.first_point, form.size)
            law, B = FeedbackLaw.of(series.first_law, move, read), move.slopes(scope, NOTHING, path.z)[1]
            x = law.drawn(move, scope, NOTHING, path, normals(key, row, move, self.count))[0]
            beliefs = [predicting.started(move, B, path.z, law, width) for width in self.widths]
            return x.as_carry(self.count), *as_carries((path.x, law.readings, [own.moments for own in beliefs]))

        def stepped() -> tuple:
            move, scope, path = form.step, row.transition_scope(), Point.of(inputs.point, form.size)
            law = FeedbackLaw.of(inputs.law, move, read)
            x = law.drawn(move, scope, state.x, path, normals(key, row, move, self.count))[0]
            beliefs = [
                predicting.predicted(Belief.gaussian(*own), *move.slopes(scope, state.on_the_path, path.z), path.z)
                for own in state.filtered
            ]
            return x.as_carry(self.count), *as_carries((path.x, law.readings, [own.moments for own in beliefs]))

        x, centre, readings, moments = lax.cond(row.first, started, stepped)
        posterior = Belief(Weights.from_logs(series.log_weights), x, NOTHING, Tensor.zeros(0, 0))
        if not self.widths:
            return State(x, centre, ()), self._outputs(
                FilterInfo(posterior, posterior, 0.0), row, False, series.picks, inputs
            )
        axes = [Axes.of(Belief.gaussian(*own), form.read) for own in moments]
        filtered, log_integrals = zip(*(predicting.updated(own, readings) for own in axes), strict=True)
        slopes = form.system.measurement_jacobian(centre, NOTHING, row)
        narrow, wide = (own.belief.marginals(slopes)[0] for own in axes)
        undetermined = each(lambda narrow, wide: 1.0 * (wide > 2 * narrow), narrow, wide)

        z = Tensor.from_array(random.normal(random.subkey(inputs.rows.key, PREDICTION), read, self.count))
        foreseen = centre + where(undetermined.sum(), 0.0, axes[0].mean + axes[0].C @ z)
        predicted = either(
            inputs.is_ahead, posterior, posterior._replace(weights=Weights.uniform(self.count), n=foreseen)
        )
        info = FilterInfo(predicted, posterior, (form.log_density(row, centre) + log_integrals[0]).value)
        after = State(x, centre, as_carries(tuple(own.moments for own in filtered)))
        return after, self._outputs(info, row, (undetermined.sum().vector > 0) & ~inputs.is_ahead, series.picks, inputs)

    def _outputs(self, info: FilterInfo, row: Row, is_undetermined: Cell, picks: Array, inputs: Inputs) -> Outputs:
        system, belief, predicted = self.form.system, info.posterior, None
        if self.predicts:
            mean, variances, undetermined = Forecast.of(
                info.predicted, *system.measurement(info.predicted.n, NOTHING, row)
            )
            # The Gaussian's tails may reach states that the model cannot.
            is_positive = np.array([sensor.is_positive for sensor in system.program.sensors])
            mean = where(is_positive, each(lambda mean: jnp.where(mean < 0, np.nan, mean), mean), mean)
            info = info._replace(forecast=Forecast(mean, variances, undetermined + is_undetermined * 1.0))
            predicted = predictions(system, info, row)
        size = belief.weights.effective_size
        checks = Checks(outside=self.edges.first_outside(system, belief, row), error=lax.rsqrt(size))
        paths = jnp.asarray(self.form.declared(belief.n).array)[:, picks.astype(np.int32)] if self.with_paths else None
        posterior = self.reporting.posterior(belief, row, None)
        outputs = self.reporting.outputs(info, row, posterior, predicted, size, checks, inputs.rows.key)
        return outputs._replace(record=paths)
