"""The numbers that a row puts out, and the one erasure of those that have no value."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.nodes import array_of
from clgdsl.compiler.program import Element
from clgdsl.engine.checks.normal_scores import normal_scores
from clgdsl.engine.correlations import Correlations
from clgdsl.engine.job import Job
from clgdsl.engine.marginals import Quantities
from clgdsl.engine.records import MOST_UNDEFINED, Checks, RowResults, packed
from clgdsl.filters.base import FilterInfo
from clgdsl.filters.predictions import Predictions
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.indexing import first_marked
from clgdsl.kernels.marginals import Components, Summary, summarized
from clgdsl.kernels.tensor import Tensor, where
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System


class Outputs(NamedTuple):
    # A packed `RowResults`.
    numbers: Array
    # For quantiles: the mixtures of the quantities and then of the measurements, and, by measurement, the arguments
    # of those that are not normal.
    components: list[Components]
    arguments: dict[int, jax.Array]
    # Those of the job's pairs.
    correlations: Array | None
    # With a gate: the packed row, without the readings that it shut out.
    admitted: Array | None
    # For a smoother: the flattened `Record`.
    record: Array | None = None


class Posterior(NamedTuple):
    """What is put out of the states and reports. `attitudes` are the rotations, whose signs the next row keeps."""

    mean: Tensor
    sd: Tensor
    not_finite: jax.Array
    components: list[Components]
    correlations: Array | None
    attitudes: Tensor | None


class Reporting:
    """Turns beliefs into outputs, for filters, smoothers and the likeliest path alike."""

    def __init__(self, job: Job, system: System) -> None:
        self.system, self.quantities, self.with_components = system, Quantities(system), bool(job.quantiles)
        self.correlations = Correlations(self.quantities, job.pairs) if job.pairs else None

    def posterior(self, belief: Belief, row: Row, attitudes: Tensor | None) -> Posterior:
        marginals, program = self.quantities.marginals(belief, row, attitudes), self.system.program
        summary = summarized(marginals)
        return Posterior(
            *_erased(summary, program.states + program.reports, row),
            [part.components() for part in marginals if self.with_components],
            self.correlations(belief, row, summary.mean) if self.correlations else None,
            self.quantities.attitudes(summary.mean),
        )

    def outputs(
        self,
        info: FilterInfo,
        row: Row,
        posterior: Posterior,
        predicted: Predictions | None,
        ess: Cell,
        checks: Checks,
        key: jax.Array | None,
    ) -> Outputs:
        """Only with a `key` for their random numbers are the readings given their normal scores."""
        sensors = self.system.program.sensors
        mean = sd = innovations = Tensor.zeros(len(sensors))
        not_finite, components, arguments = posterior.not_finite, posterior.components, {}
        if predicted:
            (mean, sd, first), innovations = _erased(predicted.summary, sensors, row), predicted.innovations
            not_finite = jnp.where((not_finite == 0) & (first > 0), first + len(posterior.mean), not_finite)
        if predicted and self.with_components:
            components, arguments = [*components, predicted.marginals.components()], self._arguments(info, row)
        scores = normal_scores(self.system, info, row, predicted, key) if predicted and key is not None else innovations
        if info.gated:
            innovations = where(row.reading.seen, innovations, Tensor.from_array(info.gated.innovations[:, None]))
        is_sound = (posterior.not_finite == 0) & jnp.isfinite(info.loglik) & (info.undefined <= MOST_UNDEFINED)
        results = RowResults(
            mean=posterior.mean,
            sd=posterior.sd,
            predicted=mean,
            predicted_sd=sd,
            innovations=innovations,
            scores=scores,
            loglik=info.loglik,
            ess=ess,
            has_failed=1.0 - is_sound,
            not_finite=not_finite,
            undefined=info.undefined,
            unpredicted=predicted.unpredicted if predicted else 0.0,
            is_single=info.lineage.is_single,
            **checks._asdict(),
        )
        admitted = info.gated.admitted if info.gated else None
        return Outputs(packed(results), components, arguments, posterior.correlations, admitted)

    def _arguments(self, info: FilterInfo, row: Row) -> dict[int, jax.Array]:
        """Returns the predicted arguments of each measurement that is not normal, by particles."""
        belief = info.points or info.predicted
        emit = self.system.emitter(belief.n, belief.l, row)
        return {
            index: jnp.broadcast_to(emit(array_of(own.arguments)).array, (len(own.arguments), belief.weights.size))
            for index, sensor in enumerate(self.system.program.sensors)
            if (own := sensor.non_gaussian)
        }


def _erased(summary: Summary, elements: Sequence[Element], row: Row) -> tuple[Tensor, Tensor, jax.Array]:
    """Returns the means and sds as they are shown, and from 1 the first that was not finite before that."""
    mean, sd, undetermined = summary
    not_finite = first_marked(~jnp.isfinite((mean + sd).vector))
    if not undetermined.is_zero:
        mean, sd = where(undetermined, np.nan, mean), where(undetermined, np.inf, sd)
    blank = Tensor(mean.shape, [1.0 if own.is_density else row.has_gap_in(own.needs) for own in elements])
    if not blank.is_zero:
        mean, sd = where(blank, np.nan, mean), where(blank, np.nan, sd)
    return mean, sd, not_finite
