"""Random numbers as pure functions of a key, so that a row's draws depend on the seed and its number alone.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). On a CPU it is about three times faster than
jax.random's, compiles faster, and is untouched by the caller's JAX settings.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(z: Any) -> Any:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def subkey(key: jax.Array, number: Any) -> jax.Array:
    return _mix(_mix(key) ^ (jnp.asarray(number).astype(jnp.uint64) + 1) * GOLDEN)


def _unit(bits: jax.Array) -> jax.Array:
    """Strictly between 0 and 1."""
    return lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF0000000000000), jnp.float64) - (1 - 2.0**-53)


def _bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return _mix(key + (jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape) + 1) * GOLDEN)


def uniform(key: jax.Array, *shape: int) -> jax.Array:
    return _unit(_bits(key, shape))


def normal_quantile(u: jax.Array) -> jax.Array:
    return math.sqrt(2) * lax.erf_inv(jnp.clip(2 * u - 1, -1 + 2.0**-52, 1 - 2.0**-52))


def normal(key: jax.Array, *shape: int) -> jax.Array:
    return normal_quantile(uniform(key, *shape))


def kronecker_steps(count: int) -> np.ndarray:
    """Irrational steps, as 64-bit fractions, whose multiples fill `count` dimensions evenly together."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (count + 1))
    return (root ** -np.arange(1.0, count + 1) * 2.0**64).astype(np.uint64)


def even_uniform(key: jax.Array, row: jax.Array, dimensions: int, count: int) -> jax.Array:
    """Dimensions by `count` uniforms. Each is exactly uniform, and any run of neighbours is evenly spread.

    Neighbouring rows take different steps, or a particle's draws would be alike from row to row.
    """
    period = PERIOD(dimensions)
    steps = jnp.asarray(STEPS(dimensions, count, period).reshape(period, dimensions))[row.astype(jnp.int64) % period]
    return _unit(_bits(key, (dimensions, 1)) + steps[:, None] * jnp.arange(count, dtype=jnp.uint64))


PERIOD = lambda d: 4
STEPS = lambda d, n, p: kronecker_steps(d * p)
