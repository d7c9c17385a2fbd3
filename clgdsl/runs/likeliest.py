"""Estimates whole series from the likeliest path and the weighted draws about it."""

import numpy as np

from clgdsl.compiler.graph.nodes import reads
from clgdsl.compiler.starts import drives
from clgdsl.engine.job import Job
from clgdsl.engine.laplace.rows import Inputs, Series, Summing
from clgdsl.engine.quantiles import quantiles_of
from clgdsl.engine.records import Rows, unpacked
from clgdsl.runs.attempts import HUMPS, Likeliest
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.rows.readings import completed_paths
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.runs.runner import Progress
from clgdsl.wording import option

NO_PEAK = (
    "found no likeliest path\n"
    "  help: the data may not determine a diffuse state, or the density may have no value along the path that has no "
    "noise; give priors that suit the data, or use {method}"
)


class LikeliestPaths(Filtering):
    """Sums up the draws of one series. Its predictions, and each row's share of the likelihood, are a filter's."""

    def __init__(self, likeliest: Likeliest, filtered: Estimates | None, progress: Progress) -> None:
        super().__init__(likeliest.job, progress)
        self.likeliest, self.filtered = likeliest, filtered

    def _state_size(self) -> int:
        return 0

    def _estimate(self, rows: PackedRows, states: np.ndarray, estimates: Estimates) -> None:
        # As a filter does, it erases the readings that a gate has shut out.
        rows.data[:], (name,) = self.likeliest.rows.data, rows.names
        if failure := self._series(name, rows, estimates):
            self.note_failure(name, f"{self.job.by} '{name}': " * bool(name) + f"laplace {failure}")
            estimates.erase(slice(None))
        self.progress(len(rows.data))

    def _series(self, name: str, rows: PackedRows, estimates: Estimates) -> str:
        """Fills in the estimates, or says why it cannot."""
        job, likeliest, table = self.job, self.likeliest, estimates.table
        if not np.isfinite(likeliest.loglik):
            return NO_PEAK.format(method=option("method", "ffbs"))
        is_measured = ~np.isnan(rows.batch.values).all(1)
        is_ahead = (~is_measured)[::-1].cumprod()[::-1] > 0
        drawn = _summed(likeliest, is_ahead, not self.filtered, estimates)
        if self.filtered:
            _take_predictions(self.filtered, ~is_ahead | (not job.predictions), estimates)
        _share_out(likeliest.loglik, ~np.isnan(likeliest.rows.batch.values).all(1), estimates)
        elements = job.program.states + job.program.reports
        for row in np.flatnonzero((table.not_finite > 0) & (table.not_finite <= len(elements)))[:1]:
            return f"has no finite estimate of '{elements[int(table.not_finite[row]) - 1].name}' at {rows.place(row)}"
        unknown = _undetermined(job, np.asarray(likeliest.survey.best.runaways[0]) > 0)
        table.mean[:, unknown], table.sd[:, unknown], estimates.quantiles[:, unknown] = np.nan, np.inf, np.nan
        self.monitor.effective_draws[name] = likeliest.effective
        self.monitor.humped += [name] * (likeliest.fault == HUMPS)
        if drawn is not None:
            self.paths[name] = completed_paths(job, rows.data, drawn, name)
            self.paths[name][:, unknown] = np.nan
        return ""


def _summed(likeliest: Likeliest, is_ahead: np.ndarray, foresees: bool, estimates: Estimates) -> np.ndarray | None:
    job, paths, gaussians = likeliest.job, likeliest.paths, likeliest.survey.best.gaussians
    log_weights, key = np.asarray(likeliest.weighed.log_weights), job.key(likeliest.rows.names[0])
    summing, weights, count = Summing.of(job, paths.form, foresees), np.exp(log_weights), job.settings.trajectories
    generator = np.random.default_rng(key)
    levels = (generator.permutation(count) + generator.random()) / count * weights.sum()
    picks = np.minimum(np.searchsorted(np.cumsum(weights), levels), len(weights) - 1)
    series = Series(gaussians.first_points[0], gaussians.first_laws[0], log_weights, picks)
    state, drawn = summing.driver.blank, []
    for start in range(0, len(paths.data), summing.driver.length):
        own = slice(start, start + summing.driver.length)
        inputs = Inputs(Rows.of(paths.data[own], key), gaussians.points[own, 0], gaussians.laws[own], is_ahead[own])
        state, outputs = summing.driver.run(state, inputs, (job.constants, series))
        table = unpacked(outputs.numbers, len(job.program.sensors))
        estimates.numbers[own], estimates.correlations[own] = outputs.numbers, outputs.correlations if job.pairs else 0
        centres = [table.mean, table.predicted]
        estimates.quantiles[own] = quantiles_of(
            job, summing.reporting.quantities, outputs.components, centres, outputs.arguments
        )
        drawn.append(np.asarray(outputs.record))
    return np.concatenate(drawn) if job.paths else None


def _take_predictions(filtered: Estimates, rows: np.ndarray, estimates: Estimates) -> None:
    table, sensors = estimates.table, slice(estimates.table.mean.shape[1], None)
    for name in ("predicted", "predicted_sd", "innovations", "scores", "loglik", "unpredicted"):
        getattr(table, name)[rows] = getattr(filtered.table, name)[rows]
    estimates.quantiles[rows, sensors] = filtered.quantiles[rows, sensors]


def _undetermined(job: Job, runaways: np.ndarray) -> list[int]:
    """Lists the states and reports that follow the diffuse states among these noises, which come last."""
    program = job.program
    if not runaways.any():
        return []
    states = np.flatnonzero(drives(program)[:, program.diffuse] @ runaways[-program.diffuse.sum() :]).tolist()
    mask, first = reads([program.state_symbols[index] for index in states]), len(program.states)
    return states + [place for place, value in enumerate(program.report_values.tolist(), first) if reads(value) & mask]


def _share_out(loglik: float, is_measured: np.ndarray, estimates: Estimates) -> None:
    """The rows have their shares under the predictions. What the weights add goes evenly to those with a reading.

    While diffuse states are undetermined a row has no share of its own, so those rows take it instead.
    """
    table = estimates.table
    is_open = is_measured & (np.isinf(table.predicted_sd).any(1) | ~np.isfinite(table.loglik))
    table.loglik[is_open | ~is_measured] = 0.0
    takes = is_open if is_open.any() else is_measured
    table.loglik[takes] += (loglik - table.loglik.sum()) / max(1, takes.sum())
