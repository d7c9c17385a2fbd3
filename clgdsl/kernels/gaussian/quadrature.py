"""Fixed points for averaging a function over a standard normal."""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.indexing import item
from clgdsl.kernels.tensor import Tensor, as_carries, each, finite
from clgdsl.kernels.types import Cell

POINTS, FEW_POINTS = 1024, 32
# A function may be undefined, as the log of a level is in the far tail, on this share of the mass.
UNDEFINED_SHARE = 1e-3


def normal_points(dimensions: int, particles: int) -> tuple[np.ndarray, np.ndarray]:
    """Dimensions by points, and each point's mass. Point i belongs to particle i modulo `particles`.

    Equal steps suit jumps and kinks, on which Gauss-Hermite rules do badly.
    """
    if dimensions == 1 and particles == 1:
        grid = np.linspace(-8, 8, POINTS)
        masses = np.exp(-(grid**2) / 2)
        return grid[None], masses / masses.sum()
    points, masses = _of_equal_mass(dimensions, particles, POINTS)
    # Copies, for the reason in `computing_in`.
    return points.copy(), masses.copy()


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


def moments_over_normal(
    function: Callable[[Tensor], Tensor], dimensions: int, offsets: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Returns the means and variances of a function's values, taking a few points at a time so that none is stored.

    The sums are of the `offsets` of the values from those at the most central point. That point is itself among them,
    which bounds what the variance can lose to cancellation.
    """
    points, masses = normal_points(dimensions, 1)
    size = math.gcd(len(masses), FEW_POINTS)
    centre = finite(function(Tensor.of(points[:, (points**2).sum(0).argmin()])))
    blocks, shares = points.reshape(dimensions, -1, size).swapaxes(0, 1), masses.reshape(-1, size)

    def add(number: jax.Array, sums: tuple[Tensor, Tensor, Cell]) -> tuple[Tensor, Tensor, Cell]:
        own = offsets(function(Tensor.from_array(item(jnp.asarray(blocks), number))), centre)
        share = item(jnp.asarray(shares), number) if np.ptp(masses) else jnp.full(size, masses[0])
        is_defined = each(jnp.isfinite, own.sum()).value

        def total(values: Tensor) -> Tensor:
            return values.across_particles(lambda x: jnp.where(is_defined, share * x, 0.0).sum(-1))

        totals = as_carries((sums[0] + total(own), sums[1] + total(own * own)))
        return *totals, sums[2] + jnp.where(is_defined, share, 0.0).sum()

    zeros = Tensor.zeros(len(centre)).as_carry(1)
    first, second, kept = lax.fori_loop(0, len(blocks), add, (zeros, zeros, jnp.zeros(())))
    scale = jnp.where(kept > 1 - UNDEFINED_SHARE, 1 / kept, np.nan)
    return centre + first * scale, (second - first * first * scale) * scale


def few_normal_points(dimensions: int, count: int = FEW_POINTS) -> np.ndarray:
    """Returns dimensions by points, of equal mass, for one Gaussian that is looked at on every row."""
    return _of_equal_mass(dimensions, 1, count)[0] if dimensions else np.zeros((0, 1))
