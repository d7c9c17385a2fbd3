"""The only place that makes a filter: a method's own, inside the wrappers that the job needs."""

from clgdsl.engine.job import Job, filter_class
from clgdsl.filters.adaptive import Adaptive
from clgdsl.filters.base import Filter
from clgdsl.filters.wrappers.augmented import Augmented
from clgdsl.filters.wrappers.gate import Gate
from clgdsl.filters.wrappers.merging import Merging


def filter_for(job: Job) -> Filter:
    return job.model.kept(("filter", job.settings, job.gate, job.gate_whole), lambda: _assembled(job))


def _assembled(job: Job) -> Filter:
    settings = job.settings
    made: Filter = filter_class(settings)(job.program, job.partition, settings)
    if isinstance(made, Adaptive) and made.may_merge:
        made = Merging(made)
    if settings.is_augmented and made.system.wide:
        made = Augmented(made)
    return Gate(made, job.gate, job.gate_whole) if job.gate else made
