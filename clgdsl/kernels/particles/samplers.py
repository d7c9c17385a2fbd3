"""Draws from distributions whose arguments differ between particles. Each particle has its own key.

Arguments out of range give NaN. A count is the quantile at one uniform, so it changes little with its arguments. The
gamma distribution uses Marsaglia and Tsang's method (2000).
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from clgdsl.compiler.graph.requirements import SUM_ROUNDING
from clgdsl.kernels.particles.draws import normal_quantile, uniform_for
from clgdsl.kernels.types import Cell

Keys: TypeAlias = jax.Array
Values: TypeAlias = jax.Array
# Below this mean, a count is found by adding up probabilities. Above it, a series has their sum right to 1e-4.
SMALL_MEAN = 10.0
# Rounding may leave a sliver of probability that the sum never reaches.
LONGEST_SUM = 80


def uniform(keys: Keys) -> Values:
    return uniform_for(keys, 0)


def normal(keys: Keys) -> Values:
    return normal_quantile(uniform(keys))


def categorical(keys: Keys, *probabilities: Values) -> Values:
    *edges, total = accumulate(probabilities)
    u = uniform(keys) * total
    return jnp.where(are_probabilities(*probabilities), sum((1.0 * (u > edge) for edge in edges), 0 * u), math.nan)


def are_probabilities(*probabilities: Cell) -> jax.Array:
    return (
        jnp.abs(sum(jnp.where(probability >= 0, probability, math.nan) for probability in probabilities) - 1)
        <= SUM_ROUNDING
    )


def gamma(keys: Keys, shape: Values) -> Values:
    """Draws from gamma distributions with a rate of 1."""
    valid = (shape > 0) & (shape < math.inf)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[jax.Array, Values]) -> tuple[jax.Array, Values]:
        number, found = carry
        z, threshold = normal_quantile(uniform_for(keys, number)), jnp.log(uniform_for(keys, number + 1))
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = (cube > 0) & (threshold < z * z / 2 + d * (1 - cube + jnp.log(jnp.abs(cube))))
        return number + 2, jnp.where((found < 0) & accepted, d * cube, found)

    start = jnp.ones((), int), jnp.where(valid, -1.0, math.nan)
    found = lax.while_loop(lambda carry: (carry[0] < 400) & jnp.any(carry[1] < 0), attempt, start)[1]
    return found * jnp.where(shape < 1, jnp.exp(jnp.log(uniform(keys)) / shape), 1.0)


def poisson(keys: Keys, rate: Values) -> Values:
    return jnp.where((rate >= 0) & (rate < math.inf), count_quantile(uniform(keys), rate, None), math.nan)


def binomial(keys: Keys, n: Values, probability: Values) -> Values:
    valid = (n >= 0) & (n < math.inf) & (n == jnp.floor(n)) & (probability >= 0) & (probability <= 1)
    p = jnp.minimum(probability, 1 - probability)
    count = jnp.minimum(count_quantile(uniform(keys), n * p, (n, p)), n)
    return jnp.where(valid, jnp.where(probability > 0.5, n - count, count), math.nan)


SAMPLERS: dict[str, Callable[..., Values]] = {
    sampler.__name__: sampler for sampler in (uniform, normal, categorical, gamma, poisson, binomial)
}


def count_quantile(u: Values, mean: Values, trials: tuple[Values, Values] | None) -> Values:
    """Inverts the cdf of a binomial with these `trials` (n, and p up to a half), or else of a Poisson."""
    p, zeros = trials[1] if trials else 0.0, jnp.zeros(u.shape)
    small, large = (mean > 0) & (mean < SMALL_MEAN), mean >= SMALL_MEAN

    def by_summing() -> Values:
        odds = p / (1 - p)
        none = jnp.exp(trials[0] * jnp.log(1 - p) - mean * _rounding_in(p) if trials else -mean)
        return _summed(jnp.where(small, u - none, -math.inf), none, mean * (1 + odds), odds)

    few = lax.cond(jnp.any(small), by_summing, lambda: zeros)
    return lax.cond(jnp.any(large), lambda: jnp.where(large, _by_series(u, mean, p), few), lambda: few)


def _rounding_in(p: Cell) -> Values:
    """Returns the relative error in p from rounding 1 - p. With it a plain log serves for log1p."""
    return (p - (1 - lax.optimization_barrier(1 - p))) / (p + 1e-300)


def _summed(left: Values, probability: Values, a: Values, b: Cell) -> Values:
    """Counts the further probabilities that fit into `left`, using p(k + 1) = p(k) (a - b k) / (k + 1)."""

    def add_some(carry: tuple) -> tuple:
        k, count, left, probability = carry
        for _ in range(6):
            count, probability, k = count + (left > 0), probability * (a - b * k) * (1 / (k + 1)), k + 1
            left = left - probability
        return k, count, left, probability

    start = 0.0, jnp.zeros(left.shape), left, probability
    return lax.while_loop(lambda carry: (carry[0] < LONGEST_SUM) & jnp.any(carry[2] > 0), add_some, start)[1]


def _by_series(u: Values, mean: Values, p: Cell) -> Values:
    """Cornish and Fisher's expansion to the third order, with Sheppard's correction for rounding."""
    w = (math.sqrt(2) * lax.erf_inv(jnp.clip(2 * u - 1, -1 + 2.0**-24, 1 - 2.0**-24).astype(jnp.float32))).astype(
        u.dtype
    )
    pq, skew, square = p * (1 - p), 1 - 2 * p, w * w
    sd = jnp.sqrt(mean * (1 - p))
    second = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    third = skew * (2 + pq) * (square * (3 * square + 7) - 16) * (1 / 1620)
    inverse = 1 / sd
    return jnp.maximum(
        jnp.floor(mean + 0.5 + sd * w + skew * (square - 1) * (1 / 6) + (second + third * inverse) * inverse), 0.0
    )
