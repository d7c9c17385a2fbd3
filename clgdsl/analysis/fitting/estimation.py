"""Fits a model's parameters, and says how far to trust each."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clgdsl.analysis.fitting.gradient import GradientSearch, axes_for
from clgdsl.analysis.fitting.judging import judged
from clgdsl.analysis.fitting.profiles import interval
from clgdsl.analysis.fitting.result import Fit
from clgdsl.analysis.fitting.search import Optimum
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.fitting.stochastic import StochasticSearch
from clgdsl.analysis.likelihoods.choice import likelihood_of
from clgdsl.analysis.likelihoods.laplace import LaplaceLikelihood, with_peaks
from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import array_of, reachable
from clgdsl.compiler.starts import params_scaling_diffuse_states
from clgdsl.engine.job import Job
from clgdsl.errors import DataError, InferenceError
from clgdsl.findings import Finding, Kind
from clgdsl.planning.methods import METHODS
from clgdsl.planning.parameters import parameter_values
from clgdsl.planning.settings import Settings
from clgdsl.processes import INLINE, Workers
from clgdsl.runs.rows.timeline import PackedRows, advance
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.runs.runners import runner_for
from clgdsl.tables.batch import Batch
from clgdsl.wording import option, quoted


class Task(NamedTuple):
    """What a fit takes besides its job and its data."""

    free: Sequence[str] | None
    tick: Progress = no_progress
    workers: Workers = INLINE
    # The params to search from, if they are not the job's.
    start: np.ndarray | None = None
    # The elements whose intervals are wanted.
    profile: Sequence[str] = ()


def find_optimum(
    job: Job, rows: PackedRows, space: Space, task: Task
) -> tuple[Optimum, GradientSearch | StochasticSearch]:
    likelihood, start = likelihood_of(job, rows, False, task.workers), space.mapped(task.start)
    search: GradientSearch | StochasticSearch
    if job.settings.particles and not job.settings.is_laplace:
        search = StochasticSearch(likelihood, space, task.tick)
        optimum = search.maximize([start, *_quick_starts(job, rows, space, task)])
    else:
        search = GradientSearch(likelihood, space, task.tick)
        optimum = search.maximize(start)
    if not np.isfinite(optimum.loglik):
        raise no_likelihood(job, rows.batch)
    # These lead near to the maximum, and that is all that a sampler needs.
    if job.settings.is_laplace and not space.for_sampling:
        if peaks := LaplaceLikelihood(job, rows, False).peaks(space.parameters(optimum.u)):
            job = with_peaks(job, rows, peaks)
        search = GradientSearch(likelihood_of(job, rows, True, task.workers), space, task.tick)
        optimum = search.off_any_saddle(search.polish(optimum.u, axes_for(optimum.information)))
        optimum = optimum if optimum.converged else search.nearest_peak(optimum.u, axes_for(optimum.information))
        optimum.loglik_se = LaplaceLikelihood(job, rows, True).with_error(space.parameters(optimum.u))[1]
    elif _is_rough(job) and not space.for_sampling:
        optimum = StochasticSearch(likelihood, space, task.tick).nearest_peak(optimum.u)
    if not np.isfinite(optimum.loglik):
        raise no_likelihood(job, rows.batch)
    return optimum, search


def _is_rough(job: Job) -> bool:
    """Whether the likelihood jumps as a mean passes a knot, so that only a widely fitted surface has its shape."""
    nodes = reachable(job.program.expressions("transition", "measurement"))
    is_linearized = job.settings.method in ("ekf", "imm") and not job.program.is_deterministic
    return is_linearized and any(node.op in ("cell", "interp") and node.reads for node in nodes)


def no_likelihood(job: Job, batch: Batch) -> InferenceError:
    """A run at the starting values names the series and the row, if it can."""
    cause = next(iter(runner_for(job).outcome(batch).failures.values()), None)
    return InferenceError(
        cause
        or "the likelihood is zero or undefined at every value tried\n"
        f"  help: give better starting values with {option('params')}"
    )


def measured_rows(batch: Batch) -> int:
    if not (count := int(np.isfinite(batch.values).any(1).sum())):
        raise DataError(f"{batch.places.source}: every measurement is missing, so there is nothing to fit to")
    return count


def estimate(job: Job, batch: Batch, task: Task) -> Fit:
    space, rows, count = Space(job.program, job.parameters, task.free), advance(job, batch), measured_rows(batch)
    optimum, search = find_optimum(job, rows, space, task)
    values, cov, remarks = judged(optimum, space, search)
    errors, log_prior = np.sqrt(cov.diagonal()), float(space.log_prior(optimum.u))
    loglik = optimum.loglik - log_prior
    converged = optimum.converged and all(remark.kind not in (Kind.NO_SLOPE, Kind.NO_PEAK) for remark in remarks)
    if not converged:
        remarks.insert(
            0, Kind.NOT_CONVERGED(more=f", or a larger {option('particles')}" if job.settings.particles else "")
        )
    if optimum.noise > 1.5:
        remarks.append(Kind.NOISY_LIKELIHOOD(sd=optimum.noise))
    remarks += _scaled_diffuse_states(job, space)
    vector, standard_errors = space.with_values(values), np.full(len(job.parameters), np.nan)
    standard_errors[space.moving] = errors
    free, intervals = np.isin(space.moving, space.entries), {}
    if task.profile and isinstance(search, GradientSearch):
        intervals = {name: interval(search, optimum, space.moving_names.index(name)) for name in task.profile}
    elif task.profile:
        remarks.append(Kind.NO_PROFILE())
    known_errors = np.array([error if math.isfinite(error) else None for error in standard_errors.tolist()])
    return Fit(
        model=job.program.name,
        method=job.settings.method,
        params=parameter_values(job.program, vector),
        se=parameter_values(job.program, known_errors),
        free=space.names,
        loglik=loglik,
        loglik_se=optimum.loglik_se,
        aic=2 * len(space) - 2 * loglik,
        bic=math.log(count) * len(space) - 2 * loglik,
        rows=count,
        converged=converged,
        warnings=[remark.text for remark in remarks],
        log_prior=log_prior if space.has_prior else None,
        reports=_reports(job, space, vector, cov),
        notes=[Kind.DEPENDS_ON_UNITS().text] if job.program.diffuse.any() else [],
        cov=cov[np.ix_(free, free)],
        intervals=intervals,
        tied=[name for name in space.moving_names if name not in space.names],
    )


def _scaled_diffuse_states(job: Job, space: Space) -> list[Finding]:
    """The diffuse likelihood divides by the slopes of the first readings, so it favours params that make them small."""
    scaled = params_scaling_diffuse_states(job.program)
    params = {
        name: scaled[symbol] for name, symbol in zip(space.moving_names, space.symbols, strict=True) if symbol in scaled
    }
    states = dict.fromkeys(state for own in params.values() for state in own)
    return [Kind.SCALES_DIFFUSE(params=quoted(params, "or"), states=quoted(states))] if params else []


def _reports(job: Job, space: Space, vector: np.ndarray, cov: np.ndarray) -> dict[str, dict[str, float | None]]:
    """Evaluates the reports of params alone, with standard errors by the delta method."""
    found, scope = {}, job.constants._replace(parameters=vector).scope()
    for name, expression in job.program.param_reports.items():
        value, *derivatives = evaluate_numpy(array_of([expression, *jacobian([expression], space.symbols)[0]]), scope)[
            :, 0
        ]
        read = np.flatnonzero(derivatives)
        error = np.sqrt(np.take(derivatives, read) @ cov[np.ix_(read, read)] @ np.take(derivatives, read))
        found[name] = {key: float(x) if np.isfinite(x) else None for key, x in (("value", value), ("se", error))}
    return found


def _quick_starts(job: Job, rows: PackedRows, space: Space, task: Task) -> list[np.ndarray]:
    """The EKF's or the IMM's estimate. It is only a candidate: where they are blind, particles prefer another."""
    method = "imm" if job.program.modes else "ekf"
    if any(sensor.non_gaussian for sensor in job.program.sensors) or METHODS[method].refusal(job.model.structure):
        return []
    space = copy(space)
    space.for_sampling = False
    try:
        optimum = find_optimum(replace(job, settings=Settings(method), candidates=None), rows, space, task)[0]
    except InferenceError:
        return []
    # A value that the EKF cannot pin down, or drives to a bound, would start the particles on a plateau.
    return [np.where(optimum.information.diagonal() > 0.1, optimum.u, space.start())]
