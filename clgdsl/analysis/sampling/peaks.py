"""Looks for the posterior's other peaks, from draws of the prior. Chains that start together cannot see them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clgdsl.analysis.fitting.search import Evaluate, Optimum
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.sampling.chains import Shape

PRIOR_DRAWS, MOST_CLIMBS = 48, 6
# Where a line between two points is looked at, and how far below both it must dip to be a valley, besides the noise.
ALONG, VALLEY = np.array([0.25, 0.5, 0.75]), 1.0
# A peak with a smaller share of the mass is left out.
LEAST_SHARE = 0.01


class Hump(NamedTuple):
    shape: Shape
    # Of the posterior's mass, by Laplace's approximation.
    share: float


def shape_at(optimum: Optimum) -> Shape:
    """A lost filter can give any curvature, and the shape must still have a Cholesky factor."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(optimum.information))
    return Shape(optimum.u, axes / np.clip(curvatures, 0.5, 1e12) @ axes.T)


def humps_of(
    first: Optimum, space: Space, evaluate: Evaluate, climb: Callable[[np.ndarray], Optimum], key: int
) -> list[Hump]:
    """Climbs from the best draws that a valley parts from every known peak. The largest hump comes first."""
    draws = space.from_the_prior(np.random.default_rng(key), PRIOR_DRAWS).T
    starts, peaks, climbs = [space.mapped(draw) for draw in draws if np.isfinite(draw).all()], [first], 0
    heights, depth = evaluate(starts) if starts else np.zeros(0), VALLEY + 3 * first.noise

    def is_apart(u: np.ndarray, height: float) -> bool:
        """A point is not on the slopes of a peak that is lower, or that lies beyond a valley."""
        return all(
            height > peak.loglik + depth
            or (evaluate([u + share * (peak.u - u) for share in ALONG]) < min(height, peak.loglik) - depth).any()
            for peak in peaks
        )

    for index in np.argsort(-heights):
        if climbs < MOST_CLIMBS and np.isfinite(heights[index]) and is_apart(starts[index], heights[index]):
            peak, climbs = climb(starts[index]), climbs + 1
            peaks += [peak] if np.isfinite(peak.loglik) and is_apart(peak.u, peak.loglik) else []
    shapes = list(map(shape_at, peaks))
    logs = np.array([peak.loglik + np.linalg.slogdet(own.cov)[1] / 2 for peak, own in zip(peaks, shapes, strict=True)])
    shares = np.exp(logs - np.logaddexp.reduce(logs))
    return [Hump(shapes[index], shares[index]) for index in np.argsort(-shares) if shares[index] >= LEAST_SHARE]


def is_any_missed(humps: list[Hump], u: np.ndarray) -> bool:
    """Tells whether some chain, of those in `u`, is never nearest to one of the humps."""
    gaps = [(u - shape.centre) @ np.linalg.inv(np.linalg.cholesky(shape.cov)).T for shape, _ in humps]
    nearest = np.argmin([(gap**2).sum(-1) for gap in gaps], axis=0)
    return any(len(set(chain.tolist())) < len(humps) for chain in nearest)
