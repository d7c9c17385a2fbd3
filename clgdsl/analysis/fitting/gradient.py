"""Maximizes a smooth likelihood. Each climb goes in coordinates in which the curvature at its start is about 1."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from clgdsl.analysis.fitting.search import WIDE_STEPS, Optimum, scan
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.likelihoods.base import Likelihood
from clgdsl.processes import THREADS

RESTARTS, CLIMBS, NEWTON_STEPS = 6, 12, 8
# Converged means that half the squared Newton decrement, the gain that a step expects, is below this.
TOLERANCE = 1e-4
# A gradient is contradicted if differences put the maximum this many standard errors from where it does.
CONTRADICTION = 0.02
# The standard error that is assumed until the curvature has been measured. Differences are in standard errors.
FIRST_GUESS = 0.05


class Position(NamedTuple):
    """The columns of `axes` aim at one standard error each, but none is longer than 1."""

    u: np.ndarray
    value: float
    axes: np.ndarray


def axes_for(information: np.ndarray) -> np.ndarray:
    curvatures, turns = np.linalg.eigh(information)
    return turns / np.sqrt(np.abs(curvatures) + 1)


class GradientSearch:
    def __init__(self, likelihood: Likelihood, space: Space, tick: Callable[[int], None]) -> None:
        self.likelihood, self.space, self.tick = likelihood, space, tick
        self.by_differences = not likelihood.is_worth_differentiating(len(space))
        # Fewer digits call for wider differences, and leave less to gain by climbing on.
        self.for_slopes, self.for_curvatures = (0.03, 0.15) if likelihood.is_searched else (1e-3, 0.02)
        self.first_axes = FIRST_GUESS * np.eye(len(space))

    def evaluate(self, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        self.tick(len(points := np.array(points)))
        return self.likelihood.values(self.space.parameters(points)) + self.space.log_prior(points)

    def maximize(self, u: np.ndarray) -> Optimum:
        """Climbs from the start as it is, and from its best rescaling, since either can end on a lesser peak."""
        rescaled, value = scan(self.evaluate, self.space, u, WIDE_STEPS, 1e-3, sweeps=3)
        if not np.isfinite(value):
            return Optimum(u, value, np.zeros((len(u), len(u))), converged=False)
        starts = [u] if np.array_equal(u, rescaled) else [u, rescaled]
        best = max(THREADS.map(self.climb, starts), key=lambda peak: round(peak.value, 4))
        for _ in range(RESTARTS):
            moved, better = scan(self.evaluate, self.space, best.u, WIDE_STEPS, 1e-3, sweeps=1)
            if better <= best.value + 1e-3:
                break
            best = self.climb(moved)
        return self.off_any_saddle(self.polish(best.u, best.axes))

    def nearest_peak(self, u: np.ndarray, axes: np.ndarray | None = None) -> Optimum:
        u, _, axes = self.climb(u, axes)
        return self.polish(u, axes)

    def off_any_saddle(self, optimum: Optimum) -> Optimum:
        """A start on an axis of symmetry has no slope to leave it by, but the likelihood curves upwards there."""
        for _ in range(len(optimum.u)):
            scale = np.sqrt(np.maximum(np.abs(optimum.information.diagonal()), 1e-2))
            curvatures, axes = np.linalg.eigh(optimum.information / np.outer(scale, scale))
            sides = [optimum.u + length * axes[:, 0] / scale for length in (1, -1, 0.1, -0.1)]
            if curvatures[0] >= 0 or (heights := self.evaluate(sides)).max() < optimum.loglik + TOLERANCE:
                break
            optimum = self.nearest_peak(sides[heights.argmax()])
        return optimum

    def slopes(self, u: np.ndarray, axes: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the value, and its slope along each of the axes."""
        if not self.by_differences:
            self.tick(1)
            value, gradient = self.likelihood.with_gradient(self.space.parameters(u), self.space.moving)
            gradient = (gradient + self.space.prior_gradient(u)) @ self.space.jacobian(u) + self.space.own_slopes(u)
            if np.isfinite(gradient).all():
                return value + float(self.space.log_prior(u)), gradient @ axes
        value, *others = self.evaluate([u, *(u + self.for_slopes * axes.T), *(u - self.for_slopes * axes.T)])
        if not np.isfinite(value):
            return -np.inf, np.zeros(axes.shape[1])
        # Beside a region with no likelihood, the difference is taken on one side.
        is_finite = np.isfinite(sides := np.reshape(others, (2, -1)))
        return value, np.subtract(*np.where(is_finite, sides, value)) / (
            self.for_slopes * np.maximum(is_finite.sum(0), 1)
        )

    def climb(self, u: np.ndarray, axes: np.ndarray | None = None) -> Position:
        now = Position(u, float(self.evaluate([u])[0]), self.first_axes if axes is None else axes)
        for _ in range(CLIMBS if np.isfinite(now.value) else 0):
            before = now
            now = self.along(now._replace(axes=axes_for(self._information(now))))
            if now.value < before.value + 10 * self.for_slopes:
                break
        return now

    def along(self, start: Position) -> Position:
        """Takes some quasi-Newton steps within the span of the axes."""
        u, height, axes = start

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = self.slopes(u + axes @ z, axes)
            # The line search backs away from a finite wall, but not from an infinite one.
            return height - value if np.isfinite(value) else 1 + z @ z, -slopes

        options = {"maxiter": 20 + len(u), "maxcor": 50, "ftol": self.for_slopes**2 / 10, "gtol": self.for_slopes}
        with np.errstate(all="ignore"):
            found = minimize(objective, np.zeros(axes.shape[1]), jac=True, method="L-BFGS-B", options=options)
        return Position(u + axes @ found.x, height - found.fun, axes) if found.fun < 0 else start

    def polish(self, u: np.ndarray, axes: np.ndarray | None = None) -> Optimum:
        """Takes Newton's steps, and measures the curvature again only where it may have changed."""
        now = Position(u, float(self.evaluate([u])[0]), self.first_axes if axes is None else axes)
        gained, is_stale, slack = 0.0, True, 0.02 if self.likelihood.is_searched else 1e-6
        for _ in range(NEWTON_STEPS):
            if is_stale:
                curvature, gained = self._information(now), 0.0
                stretches = np.linalg.svdvals(np.linalg.solve(now.axes, axes := axes_for(curvature)))
                now, is_stale = now._replace(axes=axes), not 1 / 3 < stretches.min() <= stretches.max() < 3
            gradient = np.linalg.solve(now.axes.T, self.slopes(now.u, now.axes)[1])
            # What the mapping's own curvature adds is no information.
            information = curvature + np.diag(gradient * self.space.curvatures(now.u))
            scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-2))
            curvatures, turns = np.linalg.eigh(information / np.outer(scale, scale))
            step = turns @ (turns.T @ (gradient / scale) / np.maximum(np.abs(curvatures), 1e-6)) / scale
            expected_gain = gradient @ step / 2
            points = [now.u + step / max(1.0, np.abs(step).max()) / 4**k for k in range(4)]
            rises = ((point, self.evaluate([point])[0] - now.value) for point in points)
            point, rise = next(((point, rise) for point, rise in rises if rise > 0), (now.u, 0.0))
            now, gained = now._replace(u=point, value=now.value + rise), gained + rise
            if not (is_stale := is_stale or gained > slack) and (not rise or expected_gain < slack * self.for_slopes):
                break
        converged = expected_gain < max(TOLERANCE, slack / 4) or np.abs(gradient / scale).max() < 1e-3
        # A likelihood with no upper bound narrows until rounding is all that the differences see.
        is_resolved = (self.for_slopes / scale > 4 * np.spacing(np.abs(now.u))).all()
        return Optimum(now.u, float(now.value), information, bool(converged and is_resolved))

    def _information(self, at: Position) -> np.ndarray:
        """Finds minus the Hessian by differences along the axes, which shrink beside a region with no likelihood."""
        for shrinking in (1, 0.03, 0.001):
            steps = at.axes * self.for_curvatures * shrinking
            with np.errstate(invalid="ignore"):
                found = self._from_values(at, steps) if self.by_differences else self._from_slopes(at, steps)
            if np.isfinite(found).all():
                break
        inverse = np.linalg.inv(steps)
        return inverse.T @ np.where(np.isfinite(found), found, 0.0) @ inverse

    def _from_values(self, at: Position, steps: np.ndarray) -> np.ndarray:
        rows, columns = np.tril_indices(len(at.u), -1)
        offsets = np.vstack([steps.T, steps.T[rows] + steps.T[columns]])
        here, *sides = self.evaluate([at.u, *(at.u + offsets), *(at.u - offsets)])
        along, across = np.split((here - np.reshape(sides, (2, -1))).sum(0), [len(at.u)])
        found = np.diag(along)
        found[rows, columns] = found[columns, rows] = (across - along[rows] - along[columns]) / 2
        return found

    def _from_slopes(self, at: Position, steps: np.ndarray) -> np.ndarray:
        """The values on the way are a check on the gradient."""
        results = THREADS.map(lambda u: self.slopes(u, steps), [*(at.u - steps.T), *(at.u + steps.T)])
        values, slopes = (np.array(part).reshape(2, len(at.u), -1) for part in zip(*results, strict=True))
        # By the mean value theorem, a chord's slope lies between those at its ends.
        chord, ends = (values[1] - values[0])[:, 0] / 2, slopes.diagonal(0, 1, 2)
        excess = np.maximum(chord - ends.max(0), ends.min(0) - chord) - 1e-10 * abs(at.value)
        self.by_differences |= bool(np.any(np.isfinite(excess) & (excess > CONTRADICTION * self.for_curvatures)))
        return self._from_values(at, steps) if self.by_differences else ((half := slopes[0] - slopes[1]) + half.T) / 4
