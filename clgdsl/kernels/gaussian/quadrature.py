"""Fixed points for averaging a function over a standard normal."""

from functools import cache

import numpy as np

POINTS, FEW_POINTS = 1024, 32


@cache
def normal_points(dimensions: int, particles: int) -> tuple[np.ndarray, np.ndarray]:
    """Dimensions by points, and each point's mass. Point i belongs to particle i modulo `particles`.

    Equal steps suit jumps and kinks, on which Gauss-Hermite rules do badly.
    """
    if dimensions == 1 and particles == 1:
        grid = np.linspace(-8, 8, POINTS)
        masses = np.exp(-(grid**2) / 2)
        return grid[None], masses / masses.sum()
    return _of_equal_mass(dimensions, particles, POINTS)


@cache
def _of_equal_mass(dimensions: int, particles: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtri

    pairs = -(-max(count // 2, 2 * dimensions) // particles)
    primes = [n for n in range(2, 8 * dimensions + 2) if all(n % d for d in range(2, int(n**0.5) + 1))]
    levels = np.outer(np.sqrt(primes[:dimensions]), np.arange(1, pairs * particles + 1)) % 1
    # Ranks put exactly one point in each slice of equal mass, along every axis.
    half = ndtri((levels.argsort().argsort() + 0.5) / levels.shape[1])
    # Mirrored and whitened, the points get every polynomial of degree 3 or less right.
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half]), np.full(2 * half.shape[1], 1 / (2 * pairs))


def few_normal_points(dimensions: int, count: int = FEW_POINTS) -> np.ndarray:
    """Returns dimensions by points, of equal mass, for one Gaussian that is looked at on every row."""
    return _of_equal_mass(dimensions, 1, count)[0] if dimensions else np.zeros((0, 1))
