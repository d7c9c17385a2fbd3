"""Estimates whole series from the likeliest path and the weighted draws about it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from clgdsl.engine.job import Job
from clgdsl.engine.laplace.paths import Paths
from clgdsl.engine.laplace.rows import Inputs, Series, Summing
from clgdsl.engine.quantiles import quantiles_of
from clgdsl.engine.records import Rows, unpacked
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.smoothers.laplace.newton import Gaussians
from clgdsl.wording import option

# With this share of the draws effective, the error is no larger than that of backward simulation.
EVEN_ENOUGH = 0.2
NO_PEAK = (
    "found no likeliest path\n"
    "  help: the data may not determine a diffuse state, or the density may have no value along the path that has no "
    "noise; give priors that suit the data, or use {method}"
)


class Outcome(NamedTuple):
    """For one series. `drawn` are its sampled paths, as rows by states by paths, if the job wants them."""

    name: str
    rows: slice
    failure: str = ""
    is_alone: bool = True
    drawn: np.ndarray | None = None


def why_poor(job: Job, rows: PackedRows, least_share: float = EVEN_ENOUGH) -> str:
    """Says why the Gaussian about the likeliest path will not do for these rows, if it will not."""
    paths = Paths(job, rows.data, rows.bounds)
    best, is_found, is_alone = paths.survey(job.constants, job.seed)
    if not is_found.all():
        return "no likeliest path was found"
    if not is_alone.all():
        return "the posterior has several humps"
    if least_share:
        keys = np.array([job.key(name) for name in rows.names], np.uint64)
        fewest = paths.weighed(paths.peaks(job.constants, best).gaussians, keys, job.constants).sizes.min()
        if not fewest >= least_share * job.settings.particles:
            return (
                f"the weights about the likeliest path left {fewest:.0f} effective draws of {job.settings.particles:,}"
            )
    return ""


def estimate_series(job: Job, rows: PackedRows, estimates: Estimates) -> Iterator[Outcome]:
    """Fills in the estimates, a series at a time."""
    for name, start, stop in zip(rows.names, rows.bounds, rows.bounds[1:], strict=False):
        own, key = slice(start, stop), job.key(name)
        paths = Paths(job, rows.data[own], np.array([0, stop - start]))
        best, (is_found,), (is_alone,) = paths.survey(job.constants, key)
        gaussians = paths.peaks(job.constants, best).gaussians
        (loglik,), _, log_weights = paths.weighed(gaussians, np.array([key], np.uint64), job.constants)
        if not (is_found and np.isfinite(loglik)):
            yield Outcome(name, own, NO_PEAK.format(method=option("method", "ffbs")))
            continue
        drawn = _summed(job, paths, gaussians, np.asarray(log_weights), key, estimates[own])
        _share_out(float(loglik), estimates[own])
        yield Outcome(name, own, "", bool(is_alone), drawn)


def _summed(
    job: Job, paths: Paths, gaussians: Gaussians, log_weights: np.ndarray, key: int, estimates: Estimates
) -> np.ndarray | None:
    summing, weights, count = Summing.of(job, paths.form), np.exp(log_weights), job.settings.trajectories
    generator = np.random.default_rng(key)
    levels = (generator.permutation(count) + generator.random()) / count * weights.sum()
    picks = np.minimum(np.searchsorted(np.cumsum(weights), levels), len(weights) - 1)
    series = Series(gaussians.first_points[0], gaussians.first_steerings[0], log_weights, picks)
    is_ahead = np.isnan(estimates.batch.values).all(1)[::-1].cumprod()[::-1] > 0
    state, drawn = summing.driver.blank, []
    for start in range(0, len(paths.data), summing.driver.length):
        own = slice(start, start + summing.driver.length)
        inputs = Inputs(
            Rows.of(paths.data[own], key), gaussians.points[own, 0], gaussians.steerings[own], is_ahead[own]
        )
        state, outputs = summing.driver.run(state, inputs, (job.constants, series))  # type: ignore[arg-type]
        table = unpacked(outputs.numbers, len(job.program.sensors))
        estimates.numbers[own], estimates.correlations[own] = outputs.numbers, outputs.correlations if job.pairs else 0
        centres = [table.mean, table.predicted]
        estimates.quantiles[own] = quantiles_of(job, summing.quantities, outputs.components, centres, outputs.arguments)
        drawn.append(np.asarray(outputs.record))
    return np.concatenate(drawn) if job.paths else None


def _share_out(loglik: float, estimates: Estimates) -> None:
    """The rows have their shares under the Gaussian. What the weights add goes evenly to those with a reading.

    While diffuse states are undetermined a row has no share of its own, so those rows take it instead.
    """
    table, is_measured = estimates.table, ~np.isnan(estimates.batch.values).all(1)
    is_open = is_measured & (table.predicted_undetermined.any(1) | ~np.isfinite(table.loglik))
    table.loglik[is_open | ~is_measured] = 0.0
    takes = is_open if is_open.any() else is_measured
    table.loglik[takes] += (loglik - table.loglik.sum()) / max(1, takes.sum())
