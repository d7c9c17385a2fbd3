"""The one place that picks the runner for a job."""

from clgdsl.engine.job import Job
from clgdsl.runs.choosing import Choosing
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.mixing import Mixing
from clgdsl.runs.runner import Progress, Runner, no_progress
from clgdsl.runs.smoothing import Smoothing


def runner_for(job: Job, progress: Progress = no_progress) -> Runner:
    if job.draws is not None:
        return Mixing(job, progress, runner_for)
    if job.candidates:
        return Choosing(job, progress)
    return (Smoothing if job.settings.forward and job.lag != 0 else Filtering)(job, progress)
