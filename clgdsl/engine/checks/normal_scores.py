"""Puts each reading on the scale of a standard normal, by its place in its own predictive distribution.

These are the quantile residuals of Dunn and Smyth ("Randomized quantile residuals", 1996). Under a right model they
are independent standard normals, however skewed or discrete the prediction is.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from clgdsl.compiler.graph.nodes import array_of
from clgdsl.filters.base import FilterInfo
from clgdsl.filters.predictions import Predictions
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.kalman import wrap_marked
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.tensor import Tensor, each, where
from clgdsl.kernels.types import Cell
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System

SUBKEY = 104
# Particles say little about the tails beyond this many sds.
REACH = 3.0
# A tail of counts is summed one by one while the count or its sd is under this, and then in as many strides to an sd.
STRIDES = 32
# A normal tail over its density is a series in 1 / (x + SHIFT), fitted up to where the tail underflows.
SHIFT, DEGREE, FURTHEST = 3.0, 7, 37.0


def normal_scores(system: System, info: FilterInfo, row: Row, predicted: Predictions, key: jax.Array) -> Tensor:
    """A rotation, and a continuous reading that is not normal, keep their errors in sds."""
    sensors, z = system.program.sensors, predicted.innovations
    is_normal = np.array([not (sensor.non_gaussian or sensor.rotation) for sensor in sensors])
    scores = where(is_normal, _in_a_mixture(predicted), z)
    for index in (index for index, sensor in enumerate(sensors) if sensor.is_count):
        own = _of_a_count(system, info.points or info.predicted, row, index, random.subkey(key, SUBKEY + index))
        scores = where(np.arange(len(sensors)) == index, Tensor.of(own), scores)
    return z if scores is z else each(_within_reach, scores, z)


def _within_reach(score: Cell, z: Cell) -> Cell:
    most = jnp.maximum(jnp.abs(z), REACH)
    return jnp.where(jnp.isfinite(score + z), jnp.clip(score, -most, most), z)


def _in_a_mixture(predicted: Predictions) -> Tensor:
    mixture = predicted.marginals
    if max(mixture.values.width, mixture.variances.width) == 1:
        return predicted.innovations
    # The nearer tail keeps its digits.
    side = each(lambda residual: jnp.where(residual > 0, 1.0, -1.0), predicted.residuals)
    beyond = (wrap_marked(mixture.values - predicted.summary.mean, mixture.angles) - predicted.residuals) * side
    in_sds = beyond * each(lax.rsqrt, mixture.variances + 1e-300)
    return each(random.normal_quantile, mixture.weights.mean(each(normal_cdf, in_sds))) * side * -1.0


def normal_cdf(x: Cell) -> Cell:
    """Right to five digits in either tail. The library's erfc takes one particle at a time, and as long as a filter."""
    t, series = 1 / (jnp.abs(x) + SHIFT), jnp.zeros_like(x)
    for coefficient in _mills_series():
        series = (series + coefficient) * t
    tail = jnp.exp(x * x * -0.5) * series
    return jnp.where(x > 0, 1 - tail, tail)


@cache
def _mills_series() -> list[float]:
    """Highest power first."""

    def ratio(t: float) -> float:
        x = 1 / t - SHIFT
        return math.erfc(x / math.sqrt(2)) / 2 * math.exp(x * x / 2) / t

    series = Chebyshev.interpolate(np.vectorize(ratio), DEGREE, [1 / (FURTHEST + SHIFT), 1 / SHIFT])
    return series.convert(kind=Polynomial).coef[::-1].tolist()


def _of_a_count(system: System, belief: Belief, row: Row, index: int, key: jax.Array) -> jax.Array:
    """Draws a particle in proportion to how well it explains the count, which spares a sum of tails over them all.

    That particle's rank among the predictions, and the count's rank given the particle, are independent uniforms.
    """
    program, own, u = system.program, system.program.sensors[index].non_gaussian, random.uniform(key, 3)
    assert own and own.family.log_density and own.family.largest
    family, count, weights = own.family, program.graph.symbol("measured", index), belief.weights.normalized
    density = array_of([own.family.log_density(count, *own.arguments)], ())
    parts = family.centre(*own.arguments), family.variance(*own.arguments), own.family.largest(*own.arguments)
    emit = system.emitter(belief.n, belief.l, row)
    logs, means, variances, limits = jnp.broadcast_to(
        emit(array_of([density.item(), *parts])).array, (4, belief.weights.size)
    )
    weights = jnp.where(jnp.isfinite(means + variances), weights, 0.0)
    logs = jnp.where((weights > 0) & ~jnp.isnan(logs), logs, -jnp.inf)
    edges = jnp.cumsum(weights * jnp.exp(logs - logs.max()))
    drawn = jnp.sum(edges[:-1] < u[0] * edges[-1])
    n, l = (part.across_particles(lambda x: lax.dynamic_slice_in_dim(x, drawn, 1, -1)) for part in belief[1:3])
    y, (mean, variance, limit) = row.values[index], (item(part, drawn) for part in (means, variances, limits))

    def mass(k: jax.Array) -> jax.Array:
        at = system.emitter(n, l, row.with_values(with_item(row.values, index, k)))
        return jnp.where((k >= 0) & (k <= limit), jnp.exp(at(density).vector), 0.0)

    def further(carry: tuple) -> tuple:
        edge, tail, _ = carry
        half = jnp.floor(jnp.minimum(jnp.sqrt(variance), edge) / STRIDES)
        term = (2 * half + 1) * mass(edge + side * (half + 1))
        return edge + side * (2 * half + 1), tail + term, term

    def matters(carry: tuple) -> jax.Array:
        edge, tail, term = carry
        # A categorical's chances need not fall steadily.
        return (edge >= 0) & (edge <= limit) & ((term > 1e-6 * tail) | (edge < len(own.arguments)))

    side, here = jnp.where(y > mean, 1.0, -1.0), jnp.exp(item(logs, drawn))
    within = -side * random.normal_quantile(lax.while_loop(matters, further, (y, here * u[1], here))[1])
    if belief.weights.size == 1:
        return within

    def average(values: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(weights > 0, weights * values, 0.0)) / jnp.sum(weights)

    among = random.normal_quantile(average((means < mean) + u[2] * (means == mean)))
    between, rest = average((means - average(means)) ** 2), average(variances)
    return (jnp.sqrt(between) * among + jnp.sqrt(rest) * within) * lax.rsqrt(between + rest)
