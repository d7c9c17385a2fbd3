"""Updates one Gaussian by quadrature, where the likelihood reads only one combination of the states."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from clgdsl.kernels.belief import Belief
from clgdsl.kernels.linearization.axes import Axes
from clgdsl.kernels.linearization.stencil import ROUGH, Local
from clgdsl.kernels.tensor import Tensor

POINTS, FIRST_REACH, MOST_ZOOMS = 128, 8.0, 10
# Points this many nats under the highest add nothing to the moments.
DEPTH = 20.0


def absorbed_on_a_grid(log_likelihood: Callable[[Tensor], Local], axes: Axes) -> tuple[Belief, Tensor, Tensor]:
    """Returns the Gaussian with the posterior's moments, the log of the evidence, and the linearization error.

    That error is twice the posterior's divergence from the Gaussian, which for a small one is what `quadratize` gives.
    """

    def on(low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = low + (high - low) * np.linspace(0, 1, POINTS)
        logs = log_likelihood(axes.mean + axes.C @ Tensor.from_array(z[None])).value[0].value - z * z / 2
        return z, jnp.where(jnp.isnan(logs), -jnp.inf, logs)

    def matters(logs: jax.Array) -> jax.Array:
        return logs >= logs.max() - DEPTH

    def ends(z: jax.Array, logs: jax.Array) -> tuple[jax.Array, jax.Array]:
        step = z[1] - z[0]
        return jnp.where(matters(logs), z, jnp.inf).min() - step, jnp.where(matters(logs), z, -jnp.inf).max() + step

    def is_coarse(now: tuple[jax.Array, jax.Array, int]) -> jax.Array:
        (low, high), (z, _, zooms) = ends(*now[:2]), now
        return (high - low < (z[-1] - z[0]) / 4) & (zooms < MOST_ZOOMS)

    first = on(jnp.array(-FIRST_REACH), jnp.array(FIRST_REACH))
    z, logs, _ = lax.while_loop(is_coarse, lambda now: (*on(*ends(*now[:2])), now[2] + 1), (*first, 0))
    total, step = logsumexp(logs), z[1] - z[0]
    weights = jnp.exp(logs - total)
    mean = weights @ z
    variance = weights @ (z - mean) ** 2
    entropy = jnp.log(step) - jnp.where(weights > 0, weights * (logs - total), 0.0).sum()
    error = jnp.log(math.tau * math.e * variance) - 2 * entropy
    # A posterior that runs off the grid looks like a truncated one, and so not like a Gaussian.
    error = jnp.where(jnp.isfinite(error), abs(error), ROUGH)
    posterior = axes.given(Tensor((1,), [mean]), Tensor((1, 1), [variance]))
    return posterior, Tensor.of(total + jnp.log(step) - math.log(math.tau) / 2), Tensor((1, 1), [error])
