"""`fit`: one set of values for all the series of a table, or a set for each."""

from contextlib import suppress
from dataclasses import replace
from itertools import repeat

import numpy as np

from clgdsl.analysis.fitting.estimation import Task, measured_rows
from clgdsl.analysis.fitting.gating import estimate_within_gate
from clgdsl.analysis.fitting.result import Fit
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.likelihoods.trials import Peak, SmoothLikelihoodTrial, searched
from clgdsl.engine.job import Compiled, Job
from clgdsl.errors import DataError, InferenceError, OptionError
from clgdsl.findings import NOTE, Kind, condensed, texts
from clgdsl.options.declaring import several
from clgdsl.options.groups import FitOptions, InferOptions, LikelihoodOptions, Sharing, Sizes
from clgdsl.planning.candidates import only_laplace_runs
from clgdsl.planning.choice import exact_likelihood
from clgdsl.planning.parameters import find_entries, parameter_vector
from clgdsl.planning.settings import Settings
from clgdsl.runs.diagnostics.misfit import innovation_checks
from clgdsl.runs.diagnostics.verdict import troubles
from clgdsl.runs.parallel.cluster import open_workers
from clgdsl.runs.preparing import Prepared, candidates_for, planned, prepare, values_of
from clgdsl.runs.rows.computing import read_whole
from clgdsl.runs.rows.timeline import advance
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.runs.runners import runner_for
from clgdsl.runs.summary import fallback_notes
from clgdsl.tables.batch import Batch
from clgdsl.wording import option, quoted

# The likelihood is estimated hundreds of times, and the fitted surface averages its noise away, so particles are fewer.
FIT_THINNING = 2


def prepare_likelihood(model: Compiled, options: LikelihoodOptions) -> Prepared:
    """The job has candidates if the data are to choose its method."""
    structure, method = model.structure, options.method
    if method == "auto":
        method = exact_likelihood(structure) or ("laplace" if only_laplace_runs(structure) else "auto")
    elif method == "laplace" and not structure.needs_sampling:
        method = "kf"
    plan = planned(model, method, values_of(options), Sizes.of(options))
    if plan.requested == "smooth" or (plan.forward and plan.method != "laplace"):
        raise OptionError(
            f"the likelihood comes from a filter, and {plan.method if method != 'smooth' else method} is a smoother; "
            f"leave out {option('method')}"
        )
    own = InferOptions.of(options, jobs=None, cluster=None, checkpoint=None)
    _, job, findings = prepare(model, own, plan)

    def thinned(settings: Settings) -> Settings:
        return settings if options.particles else replace(settings, particles=settings.particles // FIT_THINNING)

    if candidates := candidates_for(model, plan, own, smooths=False):
        filters, laplace = tuple(map(thinned, candidates.filters)), candidates.laplace and thinned(candidates.laplace)
        candidates = candidates._replace(filters=filters, laplace=laplace)
    return Prepared(plan, replace(job, settings=thinned(job.settings), candidates=candidates), findings)


class Fitting:
    def __init__(self, model: Compiled, options: FitOptions) -> None:
        self.plan, self.job, self.findings = prepare_likelihood(model, options)
        self.options = replace(options, tables=self.job.tables)
        free, program = None if options.free is None else several(options.free), self.job.program
        asked = (entry for name in several(options.profile) for entry in find_entries(program, name)[1].flat)
        self.task = Task(free, profile=[program.param_names[entry] for entry in asked])
        # It refuses at once what no method can fit.
        if fixed := sorted(set(self.task.profile) - set(Space(program, self.job.parameters, free).moving_names)):
            raise OptionError(f"{option('profile')} names {quoted(fixed)}, which {option('free')} leaves fixed")
        self.batch, self.notes = read_whole(self.job, options, options.data)
        self.failures: dict[str, str] = {}

    def fits(self, progress: Progress = no_progress) -> dict[str, Fit]:
        """Returns the fits by series, or one under the empty name. A series that fails goes into `failures`."""
        doubts = self.findings + [
            own for own in self.plan._findings if own.kind in (Kind.APPROXIMATE, Kind.CANNOT_LEARN)
        ]
        if self.options.is_shared and not (self.job.by or self.options.each):
            doubts.append(Kind.NOT_SHARED(when=f"without {option('by')}"))
        fits = self._each(progress) if self.options.each else {"": self._joint(progress)}
        return {name: replace(fit, warnings=[own.text for own in doubts] + fit.warnings) for name, fit in fits.items()}

    def _joint(self, progress: Progress) -> Fit:
        with open_workers(self.options if self.job.by else Sharing()) as workers:
            return fitted(self.job, self.batch, self.task._replace(tick=progress, workers=workers))

    def _each(self, progress: Progress) -> dict[str, Fit]:
        if not self.job.by:
            raise OptionError(f"{option('each')} needs {option('by')}, to name the column that tells the series apart")
        series, fits = {name: self.batch[rows] for name, rows in self.batch.by_series()}, {}
        with open_workers(self.options) as workers:
            outcomes = workers.map(_fit_one, repeat(self.job), ((batch, self.task) for batch in series.values()))
            for name, outcome in zip(series, outcomes, strict=True):
                if isinstance(outcome, str):
                    self.failures[name] = f"{self.job.by} '{name}': {outcome}"
                else:
                    fits[name] = outcome
                progress(1)
        return fits


def fitted(job: Job, batch: Batch, task: Task) -> Fit:
    """Fits, and then runs the method at the answer, for its verdict and its checks."""

    def search(job: Job, start: np.ndarray) -> tuple[Fit, Peak]:
        fit = estimate_within_gate(job, batch, task._replace(start=start))
        return fit, Peak(parameter_vector(job.program, fit.params), fit.loglik)

    measured_rows(batch)
    (job, findings), fit = searched(job, advance(job, batch), SmoothLikelihoodTrial, search)
    runner = runner_for(replace(job, parameters=parameter_vector(job.program, fit.params)))
    with suppress(InferenceError):  # Particles may lose the track on one run in many.
        runner.outcome(batch)
    fewest = min(runner.monitor.effective_draws.values(), default=0.0)
    doubts = [
        found.text
        for found in troubles(job, runner.monitor)
        if found.kind
        in (Kind.LOST, Kind.NONLINEAR, Kind.WILD, Kind.OUTSIDE, Kind.HUMPS, Kind.UNDETERMINED, Kind.UNDOSED)
        or (found.kind is Kind.UNEVEN and fewest < SmoothLikelihoodTrial.even_enough / 2 * job.settings.particles)
    ]
    notes = texts(findings, NOTE) + fit.notes + [note.text for note in fallback_notes(job.model)]
    checks = [finding.text for finding in condensed(innovation_checks(job, runner.monitor))]
    return replace(fit, warnings=doubts + fit.warnings, checks=checks, notes=notes)


def _fit_one(job: Job, task: tuple[Batch, Task]) -> Fit | str:
    try:
        return fitted(job, *task)
    except (InferenceError, DataError) as error:
        return str(error)
