"""The likelihood from the likeliest path."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from clgdsl.analysis.likelihoods.base import Likelihood, is_allowed
from clgdsl.engine.job import Job
from clgdsl.engine.laplace.paths import Paths
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.smoothers.laplace.newton import Peaks

# Where the estimate need not be smooth, the draws are resampled below this effective share.
RESAMPLE_BELOW = 0.5


def with_peaks(job: Job, rows: PackedRows, peaks: Peaks) -> Job:
    """Gives the job these paths to search from, where they were found."""
    points, _, first_points, _ = peaks.gaussians
    found = zip(
        rows.names, first_points, np.split(np.array(points[:, 0]), rows.bounds[1:-1]), peaks.logliks, strict=True
    )
    return replace(
        job, peaks={name: (np.array(first), own) for name, first, own, loglik in found if np.isfinite(loglik)}
    )


class LaplaceLikelihood(Likelihood):
    """Laplace's approximation, or if it `weighs`, that as weighted draws correct it.

    The estimate is smooth if all calls share their random numbers, which they do unless they are given a `draw`.
    """

    is_searched = True

    def __init__(self, job: Job, rows: PackedRows, weighs: bool) -> None:
        super().__init__(job, rows)
        self.paths, self.weighs, self.constants = Paths(job, rows.data, rows.bounds), weighs, job.constants
        self.keys = np.array([job.key(name) for name in rows.names], np.uint64)
        self.guesses = [self.paths.from_the_prior()]
        if job.peaks.keys() >= set(rows.names):
            first_points, points = zip(*(job.peaks[name] for name in rows.names), strict=True)
            self.guesses.insert(0, self.paths.at(np.array(first_points), np.concatenate(points)))

    def value(self, parameters: np.ndarray, draw: int | None = None) -> float:
        return self.with_error(parameters, draw)[0]

    def values(self, points: np.ndarray, draws: Sequence[int] | None = None) -> np.ndarray:
        """The points of one call lie near each other, so the path at the first is a good start for all."""
        near = copy(self)
        if len(points) > 2 and (peaks := self.peaks(points[0])):
            path, _, first_points, _ = peaks.gaussians
            near.guesses = [self.paths.at(np.array(first_points), np.array(path[:, 0])), *self.guesses]
        return Likelihood.values(near, points, draws)

    def peaks(self, parameters: np.ndarray) -> Peaks | None:
        for guess in self.guesses if is_allowed(self.rows, parameters) else ():
            peaks = self.paths.peaks(self.constants._replace(parameters=parameters), guess)
            if np.isfinite(peaks.logliks).all():
                return peaks
        return None

    def with_error(self, parameters: np.ndarray, draw: int | None = None) -> tuple[float, float]:
        """Returns the log-likelihood, which is minus infinity if no path is found, and its standard error."""
        if not (peaks := self.peaks(parameters)):
            return -np.inf, 0.0
        if not self.weighs:
            return float(np.sum(peaks.logliks)), 0.0
        keys = self.keys + np.uint64(0 if draw is None else self.job.key(f"\0draw {draw}"))
        constants = self.constants._replace(parameters=parameters)
        weighed = self.paths.weighed(peaks.gaussians, keys, constants, 0 if draw is None else RESAMPLE_BELOW)
        variance = max(0.0, np.sum(1 / np.asarray(weighed.sizes) - 1 / self.job.settings.particles))
        return float(np.nan_to_num(np.sum(weighed.logliks), nan=-np.inf, neginf=-np.inf)), float(np.sqrt(variance))
