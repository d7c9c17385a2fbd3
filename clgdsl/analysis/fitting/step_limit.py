"""Keeps a search from spending its time on far-off params, at which differential equations turn stiff."""

from dataclasses import replace

from clgdsl.analysis.fitting.estimation import Task, estimate
from clgdsl.analysis.fitting.result import Fit
from clgdsl.analysis.likelihoods.choice import likelihood_of
from clgdsl.compiler.transforms.flow import integrations
from clgdsl.engine.job import Job
from clgdsl.planning.parameters import parameter_vector
from clgdsl.runs.rows.timeline import advance
from clgdsl.tables.batch import Batch

# The limits on the steps in a row that are tried in turn. One counts only if a MARGIN times lower one would do.
LIMITS, MARGIN = (100, 1000, 10_000), 4


def estimate_with_step_limit(job: Job, batch: Batch, task: Task) -> Fit:
    """Fits under the lowest limit on steps that is slack both where the search starts and where it ends."""
    for limit in LIMITS if integrations(job.program.transition.mean) else ():
        if _is_enough(job, batch, limit // MARGIN):
            fit = estimate(replace(job, most_steps=limit), batch, task)
            if _is_enough(replace(job, parameters=parameter_vector(job.program, fit.params)), batch, limit // MARGIN):
                return fit
    return estimate(job, batch, task)


def _is_enough(job: Job, batch: Batch, steps: int) -> bool:
    def loglik(job: Job) -> float:
        return likelihood_of(job, advance(job, batch)).value(job.parameters, 0)

    return loglik(replace(job, most_steps=steps)) == loglik(job)
