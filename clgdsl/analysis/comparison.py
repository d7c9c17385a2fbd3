"""Runs several methods on the same simulated data, and scores each against the truth."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from clgdsl.analysis.simulation import simulate
from clgdsl.compiler.primitives import wrap
from clgdsl.errors import InferenceError
from clgdsl.runtime.estimates import Estimates
from clgdsl.runtime.filtering import Filtering
from clgdsl.runtime.job import Job
from clgdsl.runtime.smoothing import Smoothing
from clgdsl.tables.reader import Batch, joined

Z_95 = 1.959963984540054
# A track is lost if, over the last tenth of its rows, some state's error is this many of its own sds.
LOST = 5.0


@dataclass
class Trial:
    """For each run that finished, by state: the mean squared error, and the share of rows covered."""

    squared_error: np.ndarray
    covered: np.ndarray
    lost: int
    failed: int
    seconds: float
    rows: int


def run_trial(job: Job, task: tuple[Batch, range]) -> Trial:
    """The data of a run depend on the seed and the run's number alone, so every method gets the same."""
    schedule, runs = task
    truths, batches = [], []
    for run in runs:
        try:
            states, values = simulate(job, schedule, str(run))
        except InferenceError:
            continue
        truths.append(states)
        batches.append(replace(schedule, values=values, series_cells=pa.array([str(run)] * len(schedule))))
    size = len(job.program.states)
    if not batches:
        return Trial(np.zeros((0, size)), np.zeros((0, size)), 0, len(runs), 0.0, 0)
    _estimate(job, batches[0][:2])  # So that compilation is not timed.
    data = joined(batches)
    began = time.perf_counter()
    table = _estimate(job, data).table
    seconds = time.perf_counter() - began

    mean, sd = (part[:, :size].reshape(len(batches), len(schedule), size) for part in (table.mean, table.sd))
    finished = np.isfinite(mean).all(axis=(1, 2))
    truth, mean, sd = np.array(truths)[finished], mean[finished], sd[finished]
    error = np.where([state.angle for state in job.program.states], wrap(np, mean - truth), mean - truth)
    sd = sd + 1e-9 * np.abs(truth)  # A state that is known exactly is right to within rounding.
    end = slice(-max(5, len(schedule) // 10), None)
    lost = ((error[:, end] ** 2).mean(1) > LOST**2 * (sd[:, end] ** 2).mean(1)).any(1)
    return Trial(
        (error**2).mean(1),
        (np.abs(error) <= Z_95 * sd).mean(1),
        int(lost.sum()),
        len(runs) - len(truth),
        seconds,
        len(data),
    )


def _estimate(job: Job, data: Batch) -> Estimates:
    smoothing = Smoothing(job, None, None, with_paths=False) if job.settings.forward else None
    filtering = smoothing.filtering if smoothing else Filtering(job)
    filtering.failures_to_explain = 0
    return Estimates.join(list(smoothing.run([data]))) if smoothing else filtering.feed(data)


def scores(job: Job, trials: list[Trial]) -> dict[str, Any]:
    """None stands where a part has no states, or no run finished."""
    squared_error, covered = (
        np.vstack([getattr(trial, name) for trial in trials]) for name in ("squared_error", "covered")
    )
    runs, rows = len(covered), sum(trial.rows for trial in trials)
    figures: dict[str, Any] = {}
    for part, states in (("linear", job.partition.linear), ("nonlinear", job.partition.nonlinear)):
        figures |= dict.fromkeys([f"rmse_{part}", f"rmse_{part}_se", f"coverage_{part}"])
        if states and runs:
            by_run = squared_error[:, states].mean(1)
            figures[f"rmse_{part}"] = rmse = float(np.sqrt(by_run.mean()))
            figures[f"rmse_{part}_se"] = (
                float(by_run.std(ddof=1) / np.sqrt(runs) / (2 * rmse or 1)) if runs > 1 else None
            )
            figures[f"coverage_{part}"] = float(covered[:, states].mean())
    failed = sum(trial.failed for trial in trials)
    return figures | {
        "coverage": float(covered.mean()) if runs else None,
        "lost": failed + sum(trial.lost for trial in trials),
        "failed": failed,
        "seconds_per_row": sum(trial.seconds for trial in trials) / rows if rows else None,
    }
