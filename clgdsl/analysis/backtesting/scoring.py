"""Scores readings by their predictive distributions, which are mixtures over particles or modes."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from clgdsl.compiler.builtins.distributions import NORMAL, Distribution
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import Expr, Graph, array_of
from clgdsl.kernels.belief import Z_95

# A mixture's CRPS is an integral over this grid, in its sds, with so many of its components standing for them all.
GRID, STAND_INS = np.sinh(np.linspace(-1, 1, 129) * np.abs(np.linspace(-1, 1, 129)) ** 0.3 * 5), 32
TAIL = 0.025


class Scores(NamedTuple):
    log_score: np.ndarray
    crps: np.ndarray
    # Whether the central 95% interval holds the reading, and its ends.
    is_covered: np.ndarray
    low: np.ndarray
    high: np.ndarray


def of_normals(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Scores:
    z = (y - mean) / sd
    log_density = -(z * z + np.log(2 * np.pi)) / 2
    crps = (y - mean) * (2 * ndtr(z) - 1) + sd * (2 * np.exp(log_density) - np.pi**-0.5)
    crps = np.where(sd > 0, crps, np.abs(y - mean))
    return Scores(log_density - np.log(sd), crps, np.abs(y - mean) <= Z_95 * sd, mean - Z_95 * sd, mean + Z_95 * sd)


def of_mixtures(y: np.ndarray, family: Distribution, weights: np.ndarray, arguments: np.ndarray) -> Scores:
    """`weights` are forecasts by components, and `arguments` has such an array for each of the family's."""
    assert family.log_density
    reading, *symbols = map(Graph().symbol, ["input"] * (1 + len(arguments)), range(1 + len(arguments)))

    def evaluated(value: Expr) -> np.ndarray:
        scope = {"input": [np.repeat(y, weights.shape[1]), *arguments.reshape(len(arguments), -1)]}
        return np.broadcast_to(evaluate_numpy(array_of([value], ()), scope), weights.size).reshape(weights.shape)

    def cdf(x: np.ndarray, weights: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        own = arguments[:, :, None]
        values = ndtr((x[..., None] - own[0]) / own[1]) if family is NORMAL else family.cdf(x[..., None], *own)
        return np.sum(values * weights[:, None], axis=2, where=weights[:, None] > 0)

    means, variances = evaluated(family.centre(*symbols)), evaluated(family.variance(*symbols))
    weights = np.where(np.isfinite(means + variances) & (variances >= 0), weights, 0.0)
    weights, logs = weights / weights.sum(1, keepdims=True), evaluated(family.log_density(reading, *symbols))
    log_score = logsumexp(np.where(weights > 0, logs + np.log(weights), -np.inf), axis=1)
    below, up_to = cdf(np.c_[y - 1 if family.largest else np.nextafter(y, -np.inf), y], weights, arguments).T

    if weights.shape[1] > STAND_INS:
        picks = _evenly_by_weight(weights, np.lexsort([variances, means]))
        means, variances, *picked = (np.take_along_axis(own, picks, 1) for own in (means, variances, *arguments))
        weights, arguments = np.full(picks.shape, 1 / STAND_INS), np.array(picked)
    mean = np.sum(weights * means, 1, where=weights > 0, keepdims=True)
    sd = np.sqrt(np.sum(weights * (variances + (means - mean) ** 2), 1, where=weights > 0, keepdims=True))
    edges = np.sort(np.c_[mean + sd * GRID, y])
    # A count's CDF is level from one whole number to the next.
    edges = np.round(edges) if family.largest else edges
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    middles = np.floor(middles - 0.25) if family.largest else middles
    shares = cdf(middles, weights, arguments)
    crps = np.sum((shares - (middles >= y[:, None])) ** 2 * np.diff(edges), axis=1)
    low, high = (middles[np.arange(len(y)), np.argmax(shares >= level, axis=1)] for level in (TAIL, 1 - TAIL))
    return Scores(log_score, crps, (up_to >= TAIL) & (below < 1 - TAIL), low, high)


def _evenly_by_weight(weights: np.ndarray, order: np.ndarray) -> np.ndarray:
    edges, levels = np.cumsum(np.take_along_axis(weights, order, 1), axis=1), (np.arange(STAND_INS) + 0.5) / STAND_INS
    ranks = np.array([np.searchsorted(own, levels) for own in edges])
    return np.take_along_axis(order, np.minimum(ranks, order.shape[1] - 1), 1)
