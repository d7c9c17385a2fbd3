"""The panels that set a measurement's errors beside independent standard normals."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from clgdsl.kernels.belief import Z_95
from clgdsl.plots.figures import BLACK, ORANGE
from clgdsl.runs.diagnostics.lags import LONGEST

MOST_QUANTILES = 300


def draw_autocorrelation(z: np.ndarray, axes: Axes) -> None:
    lags, z = np.arange(1, min(LONGEST, len(z) // 4) + 1), z - z.mean()
    correlations = [np.sum(z[lag:] * z[:-lag]) / (np.sum(z * z) or 1) for lag in lags]
    axes.axhspan(-Z_95 / len(z) ** 0.5, Z_95 / len(z) ** 0.5, color=ORANGE, alpha=0.12, lw=0)
    axes.plot(np.repeat(lags, 3), np.outer(correlations, [0, 1, np.nan]).ravel(), color=BLACK)
    axes.set_xlim(0, lags[-1] + 1)


def draw_quantiles(z: np.ndarray, axes: Axes) -> None:
    """The band holds each of a right model's quantiles 19 times in 20."""
    expected = ndtri((np.arange(len(z)) + 0.5) / len(z))
    at = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], MOST_QUANTILES)))
    low, high = (ndtri(betaincinv(at + 1, len(z) - at, level)) for level in (0.025, 0.975))
    axes.fill_between(expected[at], low, high, color=ORANGE, alpha=0.12, lw=0)
    axes.plot(expected[at], np.sort(z)[at], ".", color=BLACK, markersize=2)
