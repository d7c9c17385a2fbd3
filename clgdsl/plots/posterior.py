"""The figure of a posterior: for each param its traces, its pairs with those before it, and its histograms."""

import numpy as np
from matplotlib.figure import Figure

from clgdsl.plots.figures import BLUE, CHAIN_COLOURS, ORANGE, styled
from clgdsl.wording import printable

MOST_SHOWN, MOST_POINTS = 8, 2000


def plot_posterior(title: str, draws: dict[str, np.ndarray], diverging: np.ndarray) -> Figure:
    names, every = list(draws)[:MOST_SHOWN], max(1, diverging.size // MOST_POINTS)
    size = len(names)
    with styled(4.5 + 1.7 * size, 0.9 + 1.6 * size) as figure:
        grid = figure.subplots(size, size + 1, squeeze=False, width_ratios=[2.5] + [1] * size)
        for row, (name, (trace, *pairs)) in enumerate(zip(names, grid, strict=True)):
            own = draws[name]
            edges = np.histogram_bin_edges(own[np.isfinite(own)], 30)
            for number, chain in enumerate(own):
                colour = CHAIN_COLOURS[number % len(CHAIN_COLOURS)]
                trace.plot(np.arange(len(chain))[::every], chain[::every], color=colour, lw=0.5, alpha=0.7)
                pairs[row].hist(chain, edges, histtype="step", color=colour)
            trace.set_ylabel(printable(name))
            pairs[row].set_yticks([])
            for axes, other in zip(pairs[:row], names, strict=False):
                axes.plot(draws[other].ravel()[::every], own.ravel()[::every], ".", color=BLUE, ms=2, alpha=0.25)
                axes.plot(draws[other][diverging], own[diverging], "x", color=ORANGE, ms=4)
            for axes in pairs[row + 1 :]:
                axes.set_visible(False)
        for axes, label in zip(grid[-1], ["draw", *names], strict=True):
            axes.set_xlabel(printable(label))
        remarks = ([f"{len(draws) - size} more not shown"] if len(draws) > size else []) + (
            ["× diverged"] if diverging.any() else []
        )
        figure.suptitle(printable("; ".join([title, *remarks])))
    return figure
