"""Maximizes a likelihood that has an exact gradient."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.optimize import minimize

from clgdsl.analysis.fitting.search import WIDE_STEPS, Optimum, scan
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.likelihoods.base import Likelihood
from clgdsl.processes import THREADS

RESTARTS = 6
NEWTON_STEPS = 8
# Converged means that half the squared Newton decrement, the gain that a step expects, is below this.
TOLERANCE = 1e-4
# A gradient is contradicted if differences put the maximum this many standard errors from where it does.
CONTRADICTION = 0.02
# The step for differences, in the mapped space. It is near the cube root of the integrator's tolerance.
DIFFERENCE = 1e-4


class GradientSearch:
    def __init__(self, likelihood: Likelihood, space: Space, tick: Callable[[int], None]) -> None:
        self.likelihood, self.space, self.tick = likelihood, space, tick
        # Whether the gradient has proved wrong, so that differences take its place.
        self.by_differences = False
        # Fewer digits call for wider differences.
        self.widening = 30.0 if likelihood.is_searched else 1.0

    def evaluate(self, points: Sequence[np.ndarray]) -> np.ndarray:
        self.tick(len(points))
        logliks = self.likelihood.values([self.space.parameters(u) for u in points])
        return logliks + [self.space.log_prior(u) for u in points]

    def maximize(self, u: np.ndarray) -> Optimum:
        """Climbs from the start as it is, and from its best rescaling, since either can end on a lesser peak."""
        scanning = partial(scan, self.evaluate, self.space, u, WIDE_STEPS, 1e-3, sweeps=3)
        compiling_gradient = partial(self.likelihood.with_gradient, self.space.parameters(u), self.space.entries)
        (rescaled, value), _ = THREADS.map(operator.call, (scanning, compiling_gradient))
        if not np.isfinite(value):
            return Optimum(u, value, np.zeros((len(u), len(u))), converged=False)
        u, value = max(THREADS.map(self._climb, (u, rescaled)), key=lambda peak: round(peak[1], 4))
        for _ in range(RESTARTS):
            moved, better = scan(self.evaluate, self.space, u, WIDE_STEPS, 1e-3, sweeps=1)
            if better <= value + 1e-3:
                break
            u, value = self._climb(moved)
        optimum = self.polish(u)
        return self._off_any_saddle(self.nearest_peak(optimum.u) if self.by_differences else optimum)

    def nearest_peak(self, u: np.ndarray) -> Optimum:
        return self.polish(self._climb(u)[0])

    def _off_any_saddle(self, optimum: Optimum) -> Optimum:
        """A start on an axis of symmetry has no slope to leave it by, but the likelihood curves upwards there."""
        for _ in range(len(optimum.u)):
            information = np.nan_to_num(optimum.information)
            scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-2))
            curvatures, axes = np.linalg.eigh(information / np.outer(scale, scale))
            sides = [optimum.u + length * axes[:, 0] / scale for length in (1, -1, 0.1, -0.1)]
            if curvatures[0] >= 0 or (heights := self.evaluate(sides)).max() < optimum.loglik + TOLERANCE:
                break
            optimum = self.nearest_peak(sides[heights.argmax()])
        return optimum

    def _slope(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        self.tick(1)
        value, gradient = self.likelihood.with_gradient(self.space.parameters(u), self.space.entries)
        value = value + self.space.log_prior(u)
        gradient = (gradient + self.space.prior_gradient(u)) * self.space.jacobian(u)
        if np.isfinite(value) and (self.by_differences or not np.isfinite(gradient).all()):
            steps = DIFFERENCE * self.widening**0.5 * np.eye(len(u))
            sides = self.evaluate([*(u + steps), *(u - steps)]).reshape(2, -1)
            # Beside a region with no likelihood, the difference is taken on one side.
            is_finite = np.isfinite(sides)
            gradient = np.subtract(*np.where(is_finite, sides, value)) / (steps[0, 0] * np.maximum(is_finite.sum(0), 1))
        return value, gradient

    def _climb(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        at_start = self._slope(u)[0]
        if not np.isfinite(at_start):
            return u, -np.inf
        size = max(1.0, len(self.likelihood.rows.data))

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._slope(point)
            # The line search backs away from a finite wall, but not from an infinite one.
            return -(value if np.isfinite(value) else at_start - abs(at_start) - size) / size, -gradient / size

        with np.errstate(all="ignore"):
            found = minimize(
                objective, u, jac=True, method="L-BFGS-B", options={"maxiter": 500, "ftol": 1e-14, "gtol": 1e-9}
            )
        return (found.x, -found.fun * size) if np.isfinite(found.x).all() else (u, at_start)

    def _information(self, u: np.ndarray, gradient: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Finds minus the Hessian by differences of the gradient, less what the mapping's own curvature adds.

        The values on the way are a check on the gradient.
        """
        results = THREADS.map(self._slope, [*(u - np.diag(widths)), *(u + np.diag(widths))])
        values, slopes = (np.array(part).reshape(2, len(u), -1) for part in zip(*results, strict=True))
        columns = (slopes[0] - slopes[1]) / (2 * widths[:, None])
        with np.errstate(invalid="ignore"):
            # By the mean value theorem, a chord's slope lies between those at its ends.
            chord, ends = (values[1] - values[0])[:, 0] / (2 * widths), slopes.diagonal(0, 1, 2)
            excess = np.maximum(chord - ends.max(0), ends.min(0) - chord) - 1e-10 * np.abs(values[0, :, 0]) / widths
        allowed = CONTRADICTION * np.sqrt(np.maximum(np.abs(columns.diagonal()), 1e-2))
        self.by_differences |= bool(np.any(np.isfinite(excess) & (excess > allowed)))
        curvature = (np.log(self.space.jacobian(u + 1e-5)) - np.log(self.space.jacobian(u - 1e-5))) / 2e-5
        return (columns + columns.T) / 2 + np.diag(gradient * curvature)

    def polish(self, u: np.ndarray) -> Optimum:
        widths = np.full(len(u), 1e-4)
        value, gradient = self._slope(u)
        for count in range(NEWTON_STEPS):
            information = self._information(u, gradient, widths * self.widening)
            scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-2))
            widths = np.minimum(1e-4, 1e-3 / scale)
            curvatures, axes = np.linalg.eigh(information / np.outer(scale, scale))
            step = axes @ (axes.T @ (gradient / scale) / np.maximum(np.abs(curvatures), 1e-6)) / scale
            expected_gain = gradient @ step / 2
            step /= max(1.0, np.abs(step).max())
            better = next((u + step / 4**k for k in range(4) if self._slope(u + step / 4**k)[0] > value), None)
            if better is None or (expected_gain < 1e-9 and count):
                break
            u = better
            value, gradient = self._slope(u)
        return Optimum(
            u, value, information, converged=bool(expected_gain < TOLERANCE or np.abs(gradient / scale).max() < 1e-3)
        )
