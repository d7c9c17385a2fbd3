"""Runs several methods on the same simulated data, and scores each against the truth."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import pyarrow as pa

from clgdsl.analysis.scores import Comparison
from clgdsl.analysis.simulation import make_schedule, simulate
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.job import Compiled, Job
from clgdsl.errors import InferenceError, OptionError
from clgdsl.findings import Kind
from clgdsl.kernels.belief import Z_95
from clgdsl.options.declaring import several
from clgdsl.options.groups import CompareOptions, InferOptions, SimulateOptions, Sizes
from clgdsl.planning.methods import METHODS
from clgdsl.planning.settings import Settings, unused_sizes
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.parallel.cluster import open_workers
from clgdsl.runs.preparing import planned, prepare, tables_of, values_of
from clgdsl.runs.runner import no_progress
from clgdsl.runs.runners import runner_for
from clgdsl.tables.batch import Batch, joined
from clgdsl.wording import option

DEFAULT_METHODS = ("ekf", "hmm", "imm", "mkf", "mpf", "tf-guided", "tf-adaptive")
DEFAULT_SIZES = (20, 200)
ROWS_PER_TRIAL = 2500
# A track is lost if, over the last tenth of its rows, some state's error is this many of its own sds.
LOST = 5.0


def compare(model: Compiled, options: CompareOptions, progress: Callable[[int, int], None] = no_progress) -> Comparison:
    """`progress` gets the runs just done, and their total."""
    schedule, runs = make_schedule(model.structure.program, SimulateOptions.of(options))[0], options.runs
    jobs, unused = _jobs(model, replace(options, tables=tables_of(model.structure.program, options)))
    step = max(1, ROWS_PER_TRIAL // len(schedule))
    groups, results = [range(start, min(start + step, runs)) for start in range(0, runs, step)], []
    with open_workers(options) as workers:
        trials = workers.map(
            _trial, [job for job in jobs.values() for _ in groups], cycle((schedule, own) for own in groups)
        )
        for (name, settings), job in jobs.items():
            own = []
            for group in groups:
                own.append(next(trials))
                progress(len(group), runs * len(jobs))
            if not any(trial.rows for trial in own):
                raise InferenceError("every simulated run failed; 'clgdsl simulate' shows where")
            results.append(
                {
                    "method": name,
                    "ran_as": settings.method,
                    "particles": settings.particles or None,
                    **_scores(job, own),
                }
            )
    warnings = [Kind.NO_EFFECT(option=option(name), method="any of these methods").text for name in sorted(unused)]
    return Comparison(model.structure.program.name, runs, len(schedule), options.seed, results, warnings)


def _jobs(model: Compiled, options: CompareOptions) -> tuple[dict[tuple[str, Settings], Job], set[str]]:
    """One for each method and size, and the sizes that none of them takes."""
    names, counts = several(options.methods), DEFAULT_SIZES if options.particles is None else several(options.particles)
    if options.methods is None:
        plan = planned(model, "auto", {})
        names = (
            tuple(name for name in DEFAULT_METHODS if plan.methods[name]["applies"])
            if model.structure.needs_sampling
            else ("kf", "rts")
        )
    if not names or not counts:
        raise OptionError("compare needs at least one method and one number of particles")
    jobs, unused = {}, set(Sizes.declared())
    for name in names:
        plan = planned(model, name, values_of(options))
        iterations = several(options.iterations)[: None if METHODS[plan.method].iterations[1:] else 1] or None
        for count in counts:
            own = InferOptions.of(
                options, data={}, by="run", particles=count, iterations=iterations, jobs=None, cluster=None
            )
            job = prepare(model, own, planned(model, name, values_of(options), own)).job
            jobs[name, job.settings] = job
        unused &= set(unused_sizes(plan, Sizes.of(options, particles=options.particles and counts[0])))
    return jobs, unused


@dataclass
class Trial:
    """The mean squared error and the share of rows covered, by finished run and by state."""

    squared_error: np.ndarray
    covered: np.ndarray
    lost: int
    failed: int
    seconds: float
    rows: int


def _trial(job: Job, task: tuple[Batch, range]) -> Trial:
    """The data of a run depend on the seed and the run's number alone, so every method gets the same."""
    schedule, runs = task
    truths, batches = [], []
    for run in runs:
        try:
            states, batch = simulate(job, schedule, str(run))
        except InferenceError:
            continue
        truths.append(states)
        batches.append(replace(batch, series_cells=pa.array([str(run)] * len(schedule))))
    size = len(job.program.declared_states)
    if not batches:
        return Trial(np.zeros((0, size)), np.zeros((0, size)), 0, len(runs), 0.0, 0)
    _estimate(job, batches[0][:2])  # So that compilation is not timed.
    data = joined(batches)
    began = time.perf_counter()
    table = _estimate(job, data).table
    seconds = time.perf_counter() - began

    mean, sd = (part[:, :size].reshape(len(batches), len(schedule), size) for part in (table.mean, table.sd))
    finished = ~np.isnan(sd).any(axis=(1, 2))
    truth, mean, sd = np.array(truths)[finished], mean[finished], sd[finished]
    for anchor, _ in job.program.rotations:
        truth[..., anchor] *= np.where(np.vecdot(truth[..., anchor], mean[..., anchor]) < 0, -1, 1)[..., None]
    error = np.where([state.angle for state in job.program.declared_states], wrap(np, mean - truth), mean - truth)
    # A state is not scored while it is undetermined. One that is known exactly is right to within rounding.
    error, sd = (np.ma.masked_where(np.isinf(sd), x) for x in (error, sd + 1e-9 * np.abs(truth)))
    end = slice(-max(5, len(schedule) // 10), None)
    lost = np.ma.filled((error[:, end] ** 2).mean(1) > LOST**2 * (sd[:, end] ** 2).mean(1), False).any(1)
    covered = (np.abs(error) <= Z_95 * sd).mean(1)
    return Trial((error**2).mean(1), covered, int(lost.sum()), len(runs) - len(truth), seconds, len(data))


def _estimate(job: Job, data: Batch) -> Estimates:
    runner = runner_for(job)
    runner.failures_to_explain = 0
    return runner.outcome(data).estimates


def _scores(job: Job, trials: list[Trial]) -> dict[str, float | None]:
    """Sums up the trials, with None where a part has no states or no run finished."""
    squared_error, covered = (
        np.ma.vstack([getattr(trial, name) for trial in trials]) for name in ("squared_error", "covered")
    )
    runs, rows = len(covered), sum(trial.rows for trial in trials)
    figures: dict[str, float | None] = {}
    for part, own in (("linear", job.partition.linear), ("nonlinear", job.partition.nonlinear)):
        states = [index for index in own if not job.program.states[index].hidden]
        figures |= dict.fromkeys([f"rmse_{part}", f"rmse_{part}_se", f"coverage_{part}"])
        if squared_error[:, states].count():
            by_run = squared_error[:, states].mean(1)
            figures[f"rmse_{part}"] = rmse = float(np.sqrt(by_run.mean()))
            figures[f"rmse_{part}_se"] = (
                float(by_run.std(ddof=1) / np.sqrt(runs) / (2 * rmse or 1)) if runs > 1 else None
            )
            figures[f"coverage_{part}"] = float(covered[:, states].mean())
    failed = sum(trial.failed for trial in trials)
    return figures | {
        "coverage": float(covered.mean()) if covered.count() else None,
        "lost": failed + sum(trial.lost for trial in trials),
        "failed": failed,
        "seconds_per_row": sum(trial.seconds for trial in trials) / rows if rows else None,
    }
