"""Quantiles of whole mixtures, so that a posterior with two humps shows as one."""

from collections.abc import Callable, Mapping

import numpy as np

from clgdsl.compiler.builtins.distributions import Distribution
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.job import Job
from clgdsl.engine.marginals import Quantities
from clgdsl.kernels.marginals import Components
from clgdsl.kernels.types import Array

MOST_STEPS = 100
# Where quantiles only stand for a distribution, a mixture of normals is replaced by at least this many points.
STAND_INS = 4096


def quantiles_of(
    job: Job,
    quantities: Quantities,
    components: list[Components],
    means: list[np.ndarray],
    arguments: Mapping[int, Array],
) -> np.ndarray:
    """Rows by quantities by levels, from a step's outputs. `means` are the quantities', then any measurements'."""
    result = np.zeros((len(means[0]), sum(part.shape[1] for part in means), len(job.quantiles)))
    if not job.quantiles:
        return result
    program, centres, first = job.program, job.program.as_held(np.hstack(means).T).T, means[0].shape[1]
    angles = np.array([element.angle for element in program.states + program.reports + program.sensors])
    groups = quantities.layout + ([list(range(first, len(angles)))] if job.predictions else [])
    with np.errstate(all="ignore"):
        for columns, part in zip(groups, components, strict=False):
            result[:, columns] = _of_mixtures(job, part, centres[:, columns], angles[columns])
        result[:, program.logs] = np.exp(result[:, program.logs])
        for index, sensor in enumerate(program.sensors):
            if sensor.non_gaussian and job.predictions:
                weights, own = np.asarray(components[-1].weights), np.asarray(arguments[index])
                result[:, first + index] = _of_readings(job, sensor.non_gaussian.family, weights, own)
    return np.where(np.isnan(centres)[..., None], np.nan, result)


def _of_mixtures(job: Job, part: Components, centres: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Returns the quantiles of mixtures of normals. An angle's are counted from the point opposite its mean."""
    weights, values, variances = map(np.asarray, part)
    weights = weights[:, None, :]
    deviations = np.where(weights > 0, values - centres[..., None], 0.0)
    deviations = np.where(angles[:, None], wrap(np, deviations), deviations)
    sds = np.sqrt(np.where(weights > 0, np.maximum(variances, 0.0), 0.0))
    levels, has_spread = np.array(job.quantiles), np.asarray(sds.any((0, 2)))
    quantiles = np.empty((*centres.shape, len(levels)))
    if not has_spread.all():
        quantiles[:, ~has_spread] = of_points(weights, deviations[:, ~has_spread], values[:, ~has_spread], levels)
    if has_spread.any():
        normals = weights, deviations[:, has_spread], sds[:, has_spread]
        if job.as_points or weights.shape[-1] == 1:
            found = _of_normals_at_once(*normals, levels, job.seed)
        else:
            found = np.stack([_of_normals(*normals, level) for level in levels], axis=-1)
        quantiles[:, has_spread] = centres[:, has_spread, None] + found
    return np.where(angles[:, None], wrap(np, quantiles), quantiles)


def of_points(weights: np.ndarray, deviations: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Returns the `values` at weighted quantiles of the `deviations`, without interpolating, so counts stay whole."""
    order, count = np.argsort(deviations, axis=-1), values.shape[-1]
    below = np.cumsum(np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1), axis=-1)
    ranks = np.array([np.searchsorted(own, levels) for own in below.reshape(-1, count)], int)
    ranks = np.minimum(ranks, count - 1).reshape(*values.shape[:-1], len(levels))
    return np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1)


def _of_normals_at_once(
    weights: np.ndarray, means: np.ndarray, sds: np.ndarray, levels: np.ndarray, seed: int
) -> np.ndarray:
    """Takes all the levels together. That is exact for one normal, and for more it uses stratified points of each."""
    from scipy.special import ndtri

    if (count := means.shape[-1]) == 1:
        return means + ndtri(levels) * sds
    copies = -(-STAND_INS // count)
    strata = np.random.default_rng(seed).permuted(np.arange(copies * count).reshape(copies, count), axis=1)
    points = np.tile(means, copies) + np.tile(sds, copies) * ndtri((strata.ravel() + 0.5) / strata.size)
    return of_points(np.tile(weights, copies) / copies, points, points, levels)


def _of_normals(weights: np.ndarray, means: np.ndarray, sds: np.ndarray, level: float) -> np.ndarray:
    """Newton's method, kept inside a bracket: the answer lies among the components' own quantiles."""
    from scipy.special import ndtr, ndtri

    own = means + ndtri(level) * sds
    low, high = own.min(-1), own.max(-1)
    scale = np.sqrt((weights * (means**2 + sds**2)).sum(-1))
    precision = 1 / np.maximum(sds, 1e-12 * scale[..., None] + 1e-300)
    x = np.clip(ndtri(level) * scale, low, high)
    for _ in range(MOST_STEPS):
        z = (x[..., None] - means) * precision
        excess = (weights * ndtr(z)).sum(-1) - level
        open_ = (np.abs(excess) > 1e-9) & (high - low > 1e-9 * scale)
        if not open_.any():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        newton = x - excess / (weights * precision * np.exp(-z * z / 2)).sum(-1) * np.sqrt(2 * np.pi)
        x = np.where(open_, np.where((low < newton) & (newton < high), newton, (low + high) / 2), x)
    return x


def _of_readings(job: Job, family: Distribution, weights: np.ndarray, arguments: np.ndarray) -> np.ndarray:
    """Rows by levels, for a measurement that is not normal. `arguments` is rows by arguments by particles."""
    values = list(arguments.swapaxes(0, 1))
    usable = (weights > 0) & np.isfinite(family.cdf(np.zeros(1), *values))
    weights = np.where(usable, weights, 0.0) / np.where(usable, weights, 0.0).sum(-1, keepdims=True)
    if job.as_points:
        # Each level takes one particle, which is far cheaper than to invert their mixture.
        picks = np.random.default_rng(job.seed).random(len(job.quantiles))
        picked = np.array([np.searchsorted(row, picks * row[-1]) for row in np.cumsum(weights, axis=-1)])
        return family.quantile(np.array(job.quantiles), *(np.take_along_axis(own, picked, -1) for own in values))

    def cdf(x: np.ndarray) -> np.ndarray:
        return np.where(usable, weights * family.cdf(x[:, None], *values), 0.0).sum(-1)

    columns = []
    for level in job.quantiles:
        own = family.quantile(np.array(level), *values)
        low, high = np.where(usable, own, np.inf).min(-1), np.where(usable, own, -np.inf).max(-1)
        columns.append(_bisect(cdf, level, low, high, counts=family.largest is not None))
    return np.stack(columns, axis=-1)


def _bisect(
    cdf: Callable[[np.ndarray], np.ndarray], level: float, low: np.ndarray, high: np.ndarray, counts: bool
) -> np.ndarray:
    """The least x with cdf(x) >= level."""
    low, close = (low - 1, 1.0) if counts else (low, 1e-7 * (high - low))
    for _ in range(MOST_STEPS):
        open_ = high - low > close
        if not open_.any():
            break
        middle = np.floor((low + high) / 2) if counts else (low + high) / 2
        reached = cdf(middle) >= level
        low, high = np.where(open_ & ~reached, middle, low), np.where(open_ & reached, middle, high)
    return high
