"""A coarse search that finds the order of magnitude of each parameter, and what the searches after it report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from clgdsl.analysis.fitting.space import Space

# Gives the log-likelihood at each of several points.
Evaluate = Callable[[Sequence[np.ndarray] | np.ndarray], np.ndarray]
WIDE_STEPS = np.array([0.5, 1, 2, 3, 4.5, 6, 8, 10, 12.5, 15, 18, 21, 25, 30])
AT_ONCE, FALLEN = 3, 3.0


@dataclass
class Optimum:
    u: np.ndarray
    # With the log of any prior added.
    loglik: float
    # Minus the Hessian by u.
    information: np.ndarray
    converged: bool
    # The sd of one evaluation, and the standard error of `loglik`.
    noise: float = 0.0
    loglik_se: float = 0.0


def scan(
    evaluate: Evaluate, space: Space, u: np.ndarray, steps: np.ndarray, worthwhile: float, sweeps: int
) -> tuple[np.ndarray, float]:
    """Tries long steps along all the scales together, and then along each parameter.

    Gradients cannot do this: the likelihood is flat around a variance that is far too small.
    """
    best = float(evaluate([u])[0])
    scales = space.bounded[1] & ~space.bounded[0]
    directions = [*([scales.astype(float)] if scales.sum() > 1 else []), *np.eye(len(space))]
    for _ in range(sweeps):
        before = best
        for direction in directions:
            points, values = _outwards(evaluate, u, direction, steps, best)
            if values.max() > best + worthwhile:
                # The nearest point that is about as good, so as not to wander far out onto a plateau.
                nearest = int(np.argmax(values >= values.max() - worthwhile))
                u, best = points[nearest], float(values[nearest])
        if best == before:
            break
    return u, best


def _outwards(
    evaluate: Evaluate, u: np.ndarray, direction: np.ndarray, steps: np.ndarray, best: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """Tries steps both ways, the nearest first. It leaves a way that keeps falling, or has settled lower down."""
    points, values, signs = list[np.ndarray](), np.zeros(0), np.array([1, -1])
    for some in np.array_split(steps, max(1, len(steps) // AT_ONCE)):
        new = [u + sign * step * direction for step in some for sign in signs]
        found = evaluate(new).reshape(len(some), -1)
        points, values = points + new, np.r_[values, found.ravel()]
        has_fallen = (found[-1] < best - FALLEN) & (found[-1] <= found[:-1].min(0) + 1e-6)
        if not len(signs := signs[~has_fallen]):
            break
    return points, values
