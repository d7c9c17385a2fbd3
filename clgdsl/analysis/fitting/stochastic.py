"""Maximizes a likelihood that a particle filter can only estimate.

The score and the information come from a quadratic fitted to estimates around the current point, and a
Newton step follows, within a trust region. Nothing is differentiated through resampling, and nothing needs
a transition density, so singular noise and parameters that only scale a noise are ordinary.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from clgdsl.analysis.fitting.search import Optimum, scan
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.likelihoods.base import Likelihood

SCAN_STEPS = np.array([0.7, 2, 4.5, 9])
MOST_ROUNDS = 25
FINAL_REPEATS = 8
# No axis of the design grows past this, however flat the likelihood is along it.
WIDEST = 1.0
# A log-likelihood of this size comes from a lost filter, and its square would overflow.
LOST = 1e50


class StochasticSearch:
    def __init__(self, likelihood: Likelihood, space: Space, tick: Callable[[int], None]) -> None:
        self.likelihood, self.space, self.tick = likelihood, space, tick
        self.draws = itertools.count(1)
        self.generator = np.random.default_rng(likelihood.job.key("\0design"))

    def evaluate(self, points: Sequence[np.ndarray] | np.ndarray, draws: Sequence[int] | None = None) -> np.ndarray:
        """Estimates the log density at each point. By default all share their random numbers."""
        values = self.likelihood.values(self.space.parameters(points := np.array(points)), draws)
        self.tick(len(points))
        return values + self.space.log_prior(points)

    def maximize(self, starts: Sequence[np.ndarray]) -> Optimum:
        u = starts[int(self.evaluate(starts).argmax())]
        u, value = scan(self.evaluate, self.space, u, SCAN_STEPS, 1.0, sweeps=4)
        return (
            self.nearest_peak(u) if np.isfinite(value) else Optimum(u, value, np.zeros((len(u),) * 2), converged=False)
        )

    def nearest_peak(self, u: np.ndarray) -> Optimum:
        size = len(u)
        # The columns of `axes` aim at one standard error each.
        axes: np.ndarray = np.eye(size) * 0.2
        information: np.ndarray = np.zeros((size, size))
        pairs = size * (size + 1) // 2 + size + 3
        reach, radius, settled = 3.0, 1.5, 0
        for _ in range(MOST_ROUNDS):
            surface = self._surface(u, axes * radius, pairs * (4 if settled else 1))
            if surface is None:
                axes, settled = axes / 3, 0
                continue
            slope, curvature, noise = surface
            information = np.linalg.solve(axes.T * radius, np.linalg.solve(axes.T * radius, curvature).T)
            curvatures, turns = np.linalg.eigh(curvature / radius**2)
            step = turns @ (turns.T @ slope / radius / np.maximum(curvatures, 0.1))
            expected_gain = slope @ step / radius / 2
            moved = self._advance(
                u, axes @ step / max(1.0, np.linalg.norm(step) / reach), noise, check=expected_gain > 0.5
            )
            reach, u = (min(2 * reach, 30), moved) if moved is not None else (max(1.0, reach / 4), u)

            lengths = np.linalg.norm(axes @ turns, axis=0)
            factors = np.minimum(1 / np.sqrt(np.clip(curvatures, 1 / 6, 100)), WIDEST / lengths)
            axes = axes @ turns * factors
            calm = expected_gain < (0.25 if settled else 0.5) + noise**2 / 2 and np.all(np.abs(np.log(factors)) < 0.6)
            settled = settled + 1 if calm else 0
            radius = float(np.clip(np.sqrt(6 * noise), 1.2, 3.0))
            if settled == 2:
                break
        repeats = self.evaluate([u] * FINAL_REPEATS, [next(self.draws) for _ in range(FINAL_REPEATS)])
        if not np.isfinite(repeats).all():
            return Optimum(u, float(repeats.max()), information, converged=False)
        spread = float(repeats.std(ddof=1))
        # The likelihood's estimate is unbiased, not its log's, so the repeats are averaged before the log.
        loglik = float(np.logaddexp.reduce(repeats) - np.log(FINAL_REPEATS))
        return Optimum(u, loglik, information, settled == 2, spread, spread / np.sqrt(FINAL_REPEATS))

    def _surface(self, u: np.ndarray, axes: np.ndarray, pairs: int) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The slope and minus the curvature in units of `axes`, and the sd of one estimate.

        Opposite points and their centre share random numbers. Differences give the slope, and sums the curvature.
        """
        size = len(u)
        frames = [np.linalg.qr(self.generator.normal(size=(size, size)))[0] for _ in range(-(-pairs // size))]
        directions = np.vstack(frames)
        draws = [next(self.draws) for _ in directions]
        centres = max(3, len(directions) // 2)
        points = [*(u + directions @ axes.T), *(u - directions @ axes.T), *[u] * centres]
        values = self.evaluate(points, draws + draws + (draws * 3)[:centres])
        if not (np.abs(values) < LOST).all():
            return None
        plus, minus, centre = np.split(values, [len(directions), 2 * len(directions)])
        slope = np.linalg.lstsq(directions, (plus - minus) / 2)[0]
        rows, columns = np.triu_indices(size)
        products = directions[:, rows] * directions[:, columns] * np.where(rows == columns, 0.5, 1.0)
        curvature = np.zeros((size, size))
        curvature[rows, columns] = curvature[columns, rows] = np.linalg.lstsq(
            products, centre.mean() - (plus + minus) / 2
        )[0]
        return slope, curvature, float(centre.std(ddof=1))

    def _advance(self, u: np.ndarray, step: np.ndarray, noise: float, check: bool) -> np.ndarray | None:
        """A long step is taken only as far as it proves good."""
        if not check:
            return u + step
        points = [u, u + step / 3, u + step, u + 2 * step]
        values = self.evaluate(points, [next(self.draws)] * len(points))
        best = int(np.argmax(values + noise * np.array([-1, 0, 1, 0])))
        return points[best] if best else None
