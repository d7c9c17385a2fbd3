"""Fits a model's parameters, and says how far to trust each."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clgdsl.analysis.fitting.gradient import GradientSearch
from clgdsl.analysis.fitting.result import Fit
from clgdsl.analysis.fitting.search import Evaluate, Optimum
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.fitting.stochastic import StochasticSearch
from clgdsl.analysis.likelihoods.choice import likelihood_of
from clgdsl.analysis.likelihoods.laplace import LaplaceLikelihood, with_peaks
from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import array_of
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

# How far along a parameter, in the mapped space, to look for a change in the likelihood.
FAR = 6.0


class Task(NamedTuple):
    """What a fit takes besides its job and its data."""

    free: Sequence[str] | None
    tick: Progress = no_progress
    workers: Workers = INLINE
    # The params to search from, if they are not the job's.
    start: np.ndarray | None = None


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
    # Laplace's approximation leads near to the maximum, and that is all that a sampler needs.
    if job.settings.is_laplace and np.isfinite(optimum.loglik) and not space.for_sampling:
        if peaks := LaplaceLikelihood(job, rows, False).peaks(space.parameters(optimum.u)):
            job = with_peaks(job, rows, peaks)
        search = GradientSearch(likelihood_of(job, rows, True, task.workers), space, task.tick)
        optimum = search.polish(optimum.u)
        optimum.loglik_se = LaplaceLikelihood(job, rows, True).with_error(space.parameters(optimum.u))[1]
    if not np.isfinite(optimum.loglik):
        raise no_likelihood(job, rows.batch)
    return optimum, search


def no_likelihood(job: Job, batch: Batch) -> InferenceError:
    runner_for(replace(job, by=None)).outcome(batch[batch.by_series()[0][1]])  # It names the row, if it can.
    return InferenceError(
        f"the likelihood is zero or undefined at every value tried\n"
        f"  help: give better starting values with {option('params')}"
    )


def measured_rows(batch: Batch) -> int:
    if not (count := int(np.isfinite(batch.values).any(1).sum())):
        raise DataError(f"{batch.places.source}: every measurement is missing, so there is nothing to fit to")
    return count


def estimate(job: Job, batch: Batch, task: Task) -> Fit:
    space, rows, count = Space(job.program, job.parameters, task.free), advance(job, batch), measured_rows(batch)
    optimum, search = find_optimum(job, rows, space, task)
    values, cov, remarks = _judge(optimum, space, search.evaluate)
    errors, log_prior = np.sqrt(cov.diagonal()), space.log_prior(optimum.u)
    loglik = optimum.loglik - log_prior
    converged = optimum.converged and all(remark.kind is not Kind.NO_SLOPE for remark in remarks)
    if not converged:
        remarks.insert(
            0, Kind.NOT_CONVERGED(more=f", or a larger {option('particles')}" if job.settings.particles else "")
        )
    if optimum.noise > 1.5:
        remarks.append(Kind.NOISY_LIKELIHOOD(sd=optimum.noise))
    remarks += _scaled_diffuse_states(job, space)
    vector, standard_errors = space.with_values(values), np.full(len(job.parameters), np.nan)
    standard_errors[space.entries] = errors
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
        log_prior=log_prior if space.prior.dtype == object else None,
        reports=_reports(job, space, vector, cov),
        notes=[Kind.DEPENDS_ON_UNITS().text] if job.program.diffuse.any() else [],
    )


def _scaled_diffuse_states(job: Job, space: Space) -> list[Finding]:
    """The diffuse likelihood divides by the slopes of the first readings, so it favours params that make them small."""
    scaled = params_scaling_diffuse_states(job.program)
    params = {name: scaled[symbol] for name, symbol in zip(space.names, space.symbols, strict=True) if symbol in scaled}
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


def _judge(optimum: Optimum, space: Space, evaluate: Evaluate) -> tuple[np.ndarray, np.ndarray, list[Finding]]:
    """The values, their covariance (NaN where there is none), and a remark on each that has none."""
    u, size = optimum.u, len(space)
    values, remarks = space.values(u), []
    slack = 1e-3 if not optimum.noise else 0.05 + 2 * optimum.noise
    doubtful = np.flatnonzero(optimum.information.diagonal() < 4)
    regular = np.ones(size, bool)
    for index in doubtful.tolist():
        axis, name = np.eye(size)[index], space.names[index]
        # Wherever the search ended on a plateau, some of these lie off it if the data say anything at all.
        steps = np.array([0, -FAR, FAR, -3 * FAR, 3 * FAR, *(space.start()[index] - u[index] + FAR * np.arange(-1, 2))])
        logliks = evaluate([u + step * axis for step in steps])
        flat = logliks > logliks[0] - slack
        falls_to = [flat[steps < 0].all(), flat[steps > 0].all()]
        bounds = [space.low[index], space.high[index]]
        if all(falls_to):
            values[index] = space.fixed[space.entries[index]]
            remarks.append(Kind.FLAT(name=name))
        elif any(falls_to):
            side = falls_to.index(True)
            if np.isfinite(bounds[side]):
                values[index] = space.values(u + (2 * side - 1) * 3 * FAR * axis)[index]
                remarks.append(Kind.AT_BOUND(name=name, side=("lower", "upper")[side], bound=bounds[side]))
            else:
                remarks.append(Kind.FLAT_ON_ONE_SIDE(name=name, side=("smaller", "larger")[side]))
        elif not optimum.information[index].any():
            remarks.append(Kind.NO_SLOPE(name=name))
        regular[index] = optimum.information[index].any() and not any(falls_to)

    cov, kept = np.full((size, size), np.nan), np.flatnonzero(regular)
    information = optimum.information[np.ix_(kept, kept)]
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    curvatures, axes = np.linalg.eigh(information / np.outer(scale, scale))
    # With particles, a ridge's curvature is lost in the noise long before it is numerically zero.
    blur = (0.05 + optimum.noise / 2) * ((axes / scale[:, None]) ** 2).sum(0) if optimum.noise else 0.0
    ridges = curvatures < np.maximum(1e-6, blur)
    tangled = (axes[:, ridges] ** 2).sum(1) > 0.01
    root = (axes[:, ~ridges] / np.sqrt(curvatures[~ridges]) * (space.jacobian(u)[kept] / scale)[:, None])[~tangled]
    cov[np.ix_(kept[~tangled], kept[~tangled])] = root @ root.T
    directions = axes[:, ridges] / scale[:, None]
    if optimum.noise and tangled.any() and not any(_is_level(u, kept, own, evaluate, slack) for own in directions.T):
        remarks.append(Kind.TOO_NOISY(names=quoted(space.names[index] for index in kept[tangled])))
    elif tangled.any():
        together = quoted(space.names[index] for index in kept[tangled])
        remarks.append(Kind.RIDGE(names=together + (" separately" if tangled.sum() > 1 else "")))
    return values, cov, remarks


def _is_level(u: np.ndarray, kept: np.ndarray, direction: np.ndarray, evaluate: Evaluate, slack: float) -> bool:
    """Tells whether the likelihood stays as high for a long way in one sense of this direction, as along a ridge."""
    step = np.zeros(len(u))
    step[kept] = direction / np.abs(direction).max()
    here, *far = evaluate([u, u - FAR / 3 * step, u + FAR / 3 * step])
    return bool(max(far) > here - slack)
