"""Fits a model's parameters, and says how far to trust each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clgdsl.analysis.fitting.exact import Exact
from clgdsl.analysis.fitting.likelihood import KalmanLikelihood, Observations, ParticleLikelihood
from clgdsl.analysis.fitting.noisy import Noisy
from clgdsl.analysis.fitting.search import Evaluate, Summit
from clgdsl.analysis.fitting.space import Space
from clgdsl.errors import DataError, InferenceError
from clgdsl.planning.parameters import parameter_values
from clgdsl.planning.settings import Settings
from clgdsl.runtime.filtering import Filtering
from clgdsl.runtime.job import Job
from clgdsl.tables.reader import Batch
from clgdsl.wording import quoted

# How far along a parameter, in the mapped space, to look for a change in the likelihood.
FAR = 6.0


def estimate(
    job: Job, batch: Batch, free: Sequence[str] | None, tick: Callable[[int], None] = lambda count: None
) -> dict[str, Any]:
    space, observations = Space(job.program, job.parameters, free), Observations.of(job, batch)
    count = int(np.isfinite(batch.values).any(1).sum())
    if not count:
        raise DataError(f"{batch.places.source}: every measurement is missing, so there is nothing to fit to")
    start = space.start()
    search: Exact | Noisy
    if job.settings.particles:
        search = Noisy(ParticleLikelihood(job, observations), space, tick)
        summit = search.maximize([start, *_quick_starts(job, observations, space, tick)])
    else:
        search = Exact(KalmanLikelihood(job, observations), space, tick)
        summit = search.maximize(start)
    if not np.isfinite(summit.loglik):
        Filtering(replace(job, by=None)).feed(batch[batch.by_series()[0][1]])  # It names the row, if it can.
        raise InferenceError(
            "the likelihood is zero or undefined at every value tried\n  help: give better starting values with --set"
        )

    values, errors, remarks = _judge(summit, space, search.evaluate)
    if not summit.converged:
        advice = "try other starting values with --set, fewer params with --free" + (
            ", or more --particles" if job.settings.particles else ""
        )
        remarks.insert(0, f"the search did not converge, so these are only the best values found; {advice}")
    if summit.noise > 1.5:
        remarks.append(
            f"one estimate of the log-likelihood has an sd of {summit.noise:.1f}, "
            "which blurs the result; use more --particles"
        )
    vector, standard_errors = space.with_values(values), np.full(len(job.parameters), np.nan)
    standard_errors[space.entries] = errors
    known_errors = np.array([error if math.isfinite(error) else None for error in standard_errors.tolist()])
    return {
        "params": parameter_values(job.program, vector),
        "se": parameter_values(job.program, known_errors),
        "free": space.names,
        "loglik": summit.loglik,
        "loglik_se": summit.loglik_se,
        "aic": 2 * len(space) - 2 * summit.loglik,
        "bic": math.log(count) * len(space) - 2 * summit.loglik,
        "rows": count,
        "converged": summit.converged,
        "warnings": remarks,
    }


def _quick_starts(job: Job, observations: Observations, space: Space, tick: Callable[[int], None]) -> list[np.ndarray]:
    """The EKF's own estimate. It is only a candidate: where the EKF is blind, the particles will prefer another."""
    if any(sensor.law for sensor in job.program.sensors):
        return []
    summit = Exact(KalmanLikelihood(replace(job, settings=Settings("ekf")), observations), space, tick).maximize(
        space.start()
    )
    # A value that the EKF cannot pin down, or drives to a bound, would start the particles on a plateau.
    return (
        [np.where(summit.information.diagonal() > 0.1, summit.u, space.start())] if np.isfinite(summit.loglik) else []
    )


def _judge(summit: Summit, space: Space, evaluate: Evaluate) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The values, their standard errors (NaN where there is none), and a remark on each that has none."""
    u, size = summit.u, len(space)
    values, remarks = space.values(u), []
    slack = 1e-3 if not summit.noise else 0.05 + 2 * summit.noise
    doubtful = np.flatnonzero(summit.information.diagonal() < 4)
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
            remarks.append(
                f"the data cannot identify '{name}': the likelihood does not change with it, "
                "so it keeps its starting value"
            )
        elif any(falls_to):
            side = falls_to.index(True)
            if np.isfinite(bounds[side]):
                values[index] = space.values(u + (2 * side - 1) * 3 * FAR * axis)[index]
                remarks.append(
                    f"'{name}' is at its {('lower', 'upper')[side]} bound of {bounds[side]:g}, "
                    "so it has no standard error"
                )
            else:
                remarks.append(
                    f"the data cannot identify '{name}': any {('smaller', 'larger')[side]} value fits as well"
                )
        regular[index] = not any(falls_to)

    errors, kept = np.full(size, np.nan), np.flatnonzero(regular)
    information = summit.information[np.ix_(kept, kept)]
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    curvatures, axes = np.linalg.eigh(information / np.outer(scale, scale))
    # With particles, a ridge's curvature is lost in the noise long before it is numerically zero.
    least = (
        1e-6
        if not summit.noise
        else np.maximum(1e-6, (0.05 + summit.noise / 2) * ((axes / scale[:, None]) ** 2).sum(0))
    )
    ridges = curvatures < least
    tangled = (axes[:, ridges] ** 2).sum(1) > 0.01
    variances = (axes[:, ~ridges] ** 2 / curvatures[~ridges]).sum(1) / scale**2
    errors[kept[~tangled]] = (np.sqrt(variances) * space.slopes(u)[kept])[~tangled]
    if tangled.any():
        together = quoted(space.names[index] for index in kept[tangled])
        remarks.append(
            f"the data cannot identify {together}{' separately' * int(tangled.sum() > 1)}: "
            "other values fit as well; fix one, and fit the rest with --free"
        )
    return values, errors, remarks
