"""Forecasts one series from each of its origins, in one pass of the filter for each set of params."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clgdsl.analysis.backtesting import scoring
from clgdsl.analysis.fitting.estimation import Task
from clgdsl.analysis.fitting.fitting import fitted
from clgdsl.backend.driver import concatenated, sliced
from clgdsl.compiler.builtins.distributions import NORMAL
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.forecasting import Forecasting, Inputs
from clgdsl.engine.job import Job
from clgdsl.engine.records import Rows, failed, unpacked
from clgdsl.engine.step.outputs import Outputs
from clgdsl.errors import DataError, InferenceError
from clgdsl.findings import WARNING, Finding, Kind, at_level
from clgdsl.lowering.rows import Row
from clgdsl.planning.parameters import parameter_vector
from clgdsl.runs.diagnostics.verdict import troubles
from clgdsl.runs.filtering import Filtering, Stepped
from clgdsl.runs.rows.timeline import PackedRows, advance
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.tables.batch import Batch
from clgdsl.wording import counted, listing, option

# Mixtures are scored this many at a time, which bounds the memory.
AT_ONCE = 256


class Schedule(NamedTuple):
    """`start` is None for half of each series. To `refit`, it needs the job whose likelihood is `fitting`."""

    start: int | None
    horizon: int
    refit: int | None = None
    fitting: Job | None = None
    free: tuple[str, ...] | None = None

    def origins(self, rows: int) -> range:
        return range(rows // 2 if self.start is None else self.start, rows)


class Forecasts(NamedTuple):
    """Each array has an entry for each forecast of a reading that is present."""

    origin: np.ndarray
    sensor: np.ndarray
    lead: np.ndarray
    actual: np.ndarray
    pred: np.ndarray
    pred_sd: np.ndarray
    # The reading less its prediction, and less the last reading known, wrapped for an angle.
    error: np.ndarray
    change: np.ndarray
    scores: scoring.Scores


def forecast_series(
    job: Job, batch: Batch, schedule: Schedule, progress: Progress = no_progress
) -> tuple[Forecasts, list[Finding]]:
    origins, parts, unconverged = schedule.origins(len(batch)), list[Forecasts](), list[str]()
    if not origins:
        raise DataError(f"{option('start', origins.start)} leaves nothing to forecast in {counted(len(batch), 'row')}")
    every = schedule.refit if schedule.refit and schedule.fitting else len(origins)
    for first in origins[::every]:
        if schedule.fitting:
            fit = fitted(replace(schedule.fitting, parameters=job.parameters), batch[:first], Task(schedule.free))
            job = replace(job, parameters=parameter_vector(job.program, fit.params))
            unconverged += [f"{first:,}"] * (not fit.converged)
        own = range(first, min(first + every, origins.stop))
        rows, numbers = advance(job, batch[: own.stop + schedule.horizon]), list[np.ndarray]()
        for outputs, places, leads in _pass(job, rows, own, schedule.horizon):
            numbers.append(np.asarray(outputs.numbers)[leads == 0])
            parts += _scored(job, rows, outputs, places, leads)
            progress(int(np.count_nonzero(leads == 1)))
        findings = _judged(job, batch[: own.stop], np.concatenate(numbers))
    findings += [Kind.REFIT_NOT_CONVERGED(origins=listing(unconverged))] * bool(unconverged)
    forecasts = concatenated(parts)
    forecasts = sliced(forecasts, np.lexsort([forecasts.lead, forecasts.sensor, forecasts.origin]))  # type: ignore[arg-type]
    return forecasts, findings


def _pass(job: Job, rows: PackedRows, origins: range, horizon: int) -> Iterator[tuple[Outputs, np.ndarray, np.ndarray]]:
    """Gives the outputs a chunk at a time, with each one's row of the data and its lead."""
    forecasting, key, known = Forecasting.of(job), job.key(rows.names[0]), np.arange(origins.stop)
    ahead = np.where(known >= origins.start, np.minimum(horizon, len(rows.data) - known), 0)
    ends = np.cumsum(ahead + 1)
    state = forecasting.start(Row(job.program, rows.data[0], job.constants), key)
    for start in range(0, ends[-1], forecasting.driver.length):
        steps = np.arange(start, min(start + forecasting.driver.length, ends[-1]))
        # Each row comes after the forecasts that begin with it.
        origin = np.searchsorted(ends, steps, "right")
        leads = (steps - ends[origin] + 1) % (ahead[origin] + 1)
        data = rows.data[places := origin + np.maximum(leads - 1, 0)]
        Row.split(job.program, data)[1][leads > 0] = np.nan
        state, outputs = forecasting.driver.run(state, Inputs(Rows.of(data, key), leads * 1.0), job.constants)
        yield outputs, places, leads


def _scored(job: Job, rows: PackedRows, outputs: Outputs, places: np.ndarray, leads: np.ndarray) -> Iterator[Forecasts]:
    table, (mixture,) = unpacked(np.asarray(outputs.numbers), len(job.program.sensors)), outputs.components
    readings, origins = Row.split(job.program, rows.data)[1], places - leads + 1
    actual = readings[places]
    for own in job.program.rotation_sensors:
        # q and -q are the same rotation.
        actual[:, own] *= np.where(np.sum(actual[:, own] * table.predicted[:, own], 1, keepdims=True) < 0, -1, 1)
    for index, sensor in enumerate(job.program.sensors):
        present = np.flatnonzero((leads > 0) & ~np.isnan(actual[:, index]))
        is_normal = not sensor.non_gaussian and mixture.weights.shape[1] == 1
        for at in np.array_split(present, 1 if is_normal else 1 + len(present) // AT_ONCE):
            y, mean, sd = actual[at, index], table.predicted[at, index], table.predicted_sd[at, index]

            def from_the_mean(x: np.ndarray, mean: np.ndarray, is_angle: bool = sensor.angle) -> np.ndarray:
                return mean + wrap(np, x - mean) if is_angle else x

            with np.errstate(all="ignore"):
                if is_normal or not len(at):
                    scores = scoring.of_normals(from_the_mean(y, mean), mean, sd)
                else:
                    normals = mixture.means[at, index], np.sqrt(mixture.variances[at, index])
                    family = sensor.non_gaussian.family if sensor.non_gaussian else NORMAL
                    arguments = np.array(
                        outputs.arguments[index][at].swapaxes(0, 1) if sensor.non_gaussian else normals
                    )
                    arguments[0] = from_the_mean(arguments[0], mean[:, None])
                    scores = scoring.of_mixtures(
                        from_the_mean(y, mean), family, np.asarray(mixture.weights)[at], arguments
                    )
            scores = scoring.Scores(*(np.where(np.isfinite(mean + sd), part, np.nan) for part in scores))
            errors = (from_the_mean(y, own) - own for own in (mean, _last_known(readings[:, index], origins[at])))
            yield Forecasts(origins[at], np.full(len(at), index), leads[at], y, mean, sd, *errors, scores)  # type: ignore[call-arg]


def _last_known(readings: np.ndarray, origins: np.ndarray) -> np.ndarray:
    present = np.flatnonzero(~np.isnan(readings))
    return np.r_[np.nan, readings[present]][np.searchsorted(present, origins)]


def _judged(job: Job, batch: Batch, numbers: np.ndarray) -> list[Finding]:
    """Gives the warnings that `infer` would on these rows, or raises its error."""
    filtering, table = Filtering(replace(job, quantiles=())), unpacked(numbers, len(job.program.sensors))
    has_failed = failed(table, with_predictions=False).any()
    # A gate's record needs the rows as it admitted them.
    filtering.feed(batch, None if has_failed or job.gate else Stepped(filtering.forward.driver.blank, numbers))
    for why in filtering.failures.values():
        raise InferenceError(why)
    return at_level(troubles(job, filtering.monitor), WARNING)
