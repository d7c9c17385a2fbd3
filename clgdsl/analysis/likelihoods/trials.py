"""Lets the data choose the method of a likelihood, both where a search starts and where it ends."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from clgdsl.analysis.likelihoods.laplace import RESAMPLE_BELOW, with_peaks
from clgdsl.engine.job import Job
from clgdsl.errors import InferenceError
from clgdsl.findings import Finding, Kind
from clgdsl.planning.candidates import FALLBACK, fallback_linearizes
from clgdsl.runs.attempts import HUMPS, Attempt, Likeliest
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.runs.trial import PLAIN_GAP, Trial

Result = TypeVar("Result")
MOST_SEARCHES = 3


class SmoothLikelihoodTrial(Trial):
    """With this share of the draws effective, laplace's log-likelihood is good to 0.2. It is wanted many times."""

    even_enough, cheap, growth_before_points = 0.05, 1e7, 16


class LikelihoodTrial(SmoothLikelihoodTrial):
    resample_below = RESAMPLE_BELOW


class Peak(NamedTuple):
    parameters: np.ndarray
    loglik: float


class Chosen(NamedTuple):
    """The job with its method settled, and the notes that say so."""

    job: Job
    findings: list[Finding]


def approximation_notes(job: Job) -> list[Finding]:
    return [Kind.LINEARIZED()] * (job.settings.method == FALLBACK and fallback_linearizes(job.model.structure))


def searched(
    job: Job, rows: PackedRows, kind: type[Trial], search: Callable[[Job, np.ndarray], tuple[Result, Peak]]
) -> tuple[Chosen, Result]:
    """Searches by the best method, and goes on from the answer if another is the best there.

    `search` takes a job and the params to start from.
    """
    if not job.candidates:
        return Chosen(job, approximation_notes(job)), search(job, job.parameters)[0]
    trial, start, used = kind(job, rows.batch), job.parameters, []
    # Its search is the quickest, and its weights at the start say little of those at the answer.
    attempt = trial.laplace if trial.laplace and not trial.laplace.fault else trial.winner
    while True:
        own = _settled(job, attempt)
        used.append(own.settings)
        try:
            result, peak = search(own, start)
        except InferenceError:
            if not own.settings.is_laplace or job.candidates.insists:
                raise
            return searched(replace(job, candidates=job.candidates._replace(laplace=None)), rows, kind, search)
        trial = kind(replace(job, parameters=peak.parameters), rows.batch)
        attempt, start = trial.winner, peak.parameters
        wanted = attempt.job.settings
        is_served = any(wanted.method == past.method and wanted.particles <= past.particles for past in used)
        has_higher_path = own.settings.is_laplace and wanted.is_laplace and attempt.loglik > peak.loglik + PLAIN_GAP
        if (is_served and not has_higher_path) or len(used) == MOST_SEARCHES or not np.isfinite(attempt.loglik):
            break
    own = replace(own, peaks=_settled(job, attempt).peaks or own.peaks)
    findings = approximation_notes(own)
    if wanted.method == own.settings.method and not job.candidates.insists:
        findings.insert(0, trial.reason())
    if own.settings.is_laplace and trial.laplace and trial.laplace.fault == HUMPS:
        findings.append(Kind.HUMPS(series="", mend="proper priors and particles"))
    return Chosen(own, findings), result


def _settled(job: Job, attempt: Attempt) -> Job:
    """Laplace keeps its filter, which gives its predictions."""
    assert job.candidates
    settled = replace(job, settings=attempt.job.settings, candidates=None)
    if not isinstance(attempt, Likeliest):
        return settled
    candidates = job.candidates._replace(filters=job.candidates.filters[:1], laplace=settled.settings, insists=True)
    return with_peaks(replace(settled, candidates=candidates), attempt.rows, attempt.survey.best)
