"""`backtest`: reads the data for each model, and shares out the series."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from clgdsl.analysis.backtesting.origins import Forecasts, Schedule, forecast_series
from clgdsl.analysis.backtesting.result import FORECASTS, Backtest, Tested
from clgdsl.analysis.fitting.fitting import prepare_likelihood
from clgdsl.backend.driver import concatenated
from clgdsl.compiler.program import Program, names
from clgdsl.engine.job import Compiled, Job
from clgdsl.errors import DataError, InferenceError, OptionError
from clgdsl.findings import WARNING, Finding, texts
from clgdsl.options.declaring import several
from clgdsl.options.groups import BacktestOptions, FitOptions, InferOptions, Sharing
from clgdsl.runs.parallel.cluster import open_workers
from clgdsl.runs.preparing import prepare, refuse_densities
from clgdsl.runs.rows.computing import read_whole
from clgdsl.runs.rows.horizon import refuse_lagged_readings
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.tables.batch import Batch
from clgdsl.tables.sources import is_live
from clgdsl.wording import option


def backtest(models: Sequence[Compiled], options: BacktestOptions, progress: Progress = no_progress) -> Backtest:
    """The params, and which of them are free, are those of the first model."""
    if options.free and not options.refit:
        raise OptionError(f"{option('free')} names the params to fit again, so it needs {option('refit')}")
    if options.by in ("model", *FORECASTS):
        raise OptionError(f"the forecasts would have two columns called '{options.by}'; rename the one in the data")
    if models[1:] and is_live(options.data):
        raise OptionError("each model reads the data for itself, which a pipe cannot give; save them to a file")
    programs, seen = [model.structure.program for model in models], Counter[str]()
    contenders = {}
    for number, (model, program) in enumerate(zip(models, programs, strict=True)):
        own = replace(options, **_own_names(options, program, programs))
        seen[program.name] += 1
        name = program.name + (f" ({seen[program.name]})" if seen[program.name] > 1 else "")
        contenders[name] = _prepared(model, replace(own, params=None, free=None) if number else own)
    series = {
        name: {key: batch[rows] for key, rows in batch.by_series()} for name, (_, batch, *_) in contenders.items()
    }
    total = sum(len(own[2].origins(len(part))) for name, own in contenders.items() for part in series[name].values())
    tested, warnings, failures = [], list[str](), dict[str, str]()
    with open_workers(options if options.by else Sharing()) as workers:
        for name, (job, batch, schedule, findings) in contenders.items():
            report = no_progress if workers.are_remote else lambda count: progress(count, total)  # type: ignore[call-arg]
            tasks, done = ((part, schedule, report) for part in series[name].values()), {}
            for (key, rows), outcome in zip(batch.by_series(), workers.map(_one, repeat(job), tasks), strict=True):
                if isinstance(outcome, str):
                    failures[key] = f"{name}, {job.by} '{key}': {outcome}"
                else:
                    done[key], findings = (outcome[0], rows), findings + outcome[1]
                progress(len(schedule.origins(len(rows))) * workers.are_remote, total)  # type: ignore[call-arg]
            if not done:
                raise InferenceError(next(iter(failures.values())))
            first_of_each_kind = {finding.kind: finding for finding in reversed(findings)}
            warnings += [f"{name}: {text}" for text in texts(reversed(first_of_each_kind.values()), WARNING)]
            targets = np.concatenate([rows[own.origin + own.lead - 1] for own, rows in done.values()])
            tested.append(Tested(name, job, batch, concatenated([own for own, _ in done.values()]), targets))
    return Backtest(tested, options.refit, warnings, failures)


def _own_names(options: BacktestOptions, program: Program, programs: list[Program]) -> dict[str, Any]:
    """Leaves out the columns and tables that only the other models have."""

    def known(program: Program) -> set[str]:
        elements = [*program.inputs, *names(program.sensors), *program.columns.sources, program.time_column or ""]
        return {*elements, *(name.partition("[")[0] for name in elements), *(table.name for table in program.tables)}

    others = set[str]().union(*map(known, programs)) - known(program)
    given = {name: getattr(options, name) or {} for name in ("columns", "tables")}
    return {name: {key: own for key, own in values.items() if key not in others} for name, values in given.items()}


def _prepared(model: Compiled, options: BacktestOptions) -> tuple[Job, Batch, Schedule, list[Finding]]:
    plan, job, findings = prepare(model, InferOptions.of(options, horizon=None))
    if job.settings.forward:
        raise OptionError(f"a backtest needs a filter, and {plan.method} is a smoother, which sees the future")
    refuse_densities(job.program, "a backtest")
    refuse_lagged_readings(job.program, options.horizon)
    schedule = Schedule(options.start, options.horizon)
    if options.refit and job.program.params:
        fitting = prepare_likelihood(model, FitOptions.of(options, tables=job.tables)).job
        schedule = Schedule(options.start, options.horizon, options.refit, fitting, several(options.free) or None)
    batch, notes = read_whole(job, options, options.data)
    # Any quantile makes the step put out its whole predictive mixture.
    return replace(job, predictions=True, quantiles=(0.5,)), batch, schedule, findings + notes


def _one(job: Job, task: tuple[Batch, Schedule, Progress]) -> tuple[Forecasts, list[Finding]] | str:
    try:
        return forecast_series(job, *task)
    except (InferenceError, DataError) as error:
        if not job.by:
            raise
        return str(error)
