"""A track in the plane, with its uncertainty, the readings, and the map under it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from clgdsl.compiler.builtins.lookup import clamps_in
from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import Scope, evaluate_numpy
from clgdsl.compiler.graph.nodes import Node, array_of, reads
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.compiler.program import STAGES
from clgdsl.engine.job import Job
from clgdsl.plots.figures import BLACK, BLUE, ORANGE
from clgdsl.plots.landmarks import Points, draw_landmarks
from clgdsl.plots.panels import Band
from clgdsl.wording import printable

CROSSES, MOST_POINTS, MAP_POINTS, NEWTON_STEPS = 40, 20_000, 200, 6


def draw_track(
    job: Job,
    scope: Scope,
    pair: tuple[int, int],
    bands: list[Band],
    truth: Mapping[str, np.ndarray],
    level: str,
    spreads: tuple[Points, Points] | None,
    axes: Axes,
) -> None:
    """`scope` has the rows and the estimated states, and `spreads` the track's rows and the landmarks.

    Without the correlations that those need, a cross has the interval of each coordinate by itself.
    """
    (x, y), every = bands, slice(None, None, max(1, len(bands[0].mean) // MOST_POINTS))
    symbols = [job.program.state_symbols[index] for index in pair if index < len(job.program.states)]
    if len(symbols) == 2 and np.isfinite(readings := _readings(job, scope, symbols)).any():
        axes.plot(*readings[:, every], ".", color=ORANGE, markersize=3, alpha=0.7, label="readings")
    if x.element.name in truth and y.element.name in truth:
        own = truth[x.element.name][every], truth[y.element.name][every]
        axes.plot(*own, color=BLACK, lw=0.7, ls=(0, (3, 1.5)), zorder=3, label="truth")
    axes.plot(x.mean[every], y.mean[every], color=BLUE, lw=1.6, label="estimate")
    known = np.flatnonzero(np.isfinite(x.mean + y.mean))
    axes.plot(x.mean[known[:1]], y.mean[known[:1]], "o", color=BLUE, markersize=5, label="start")
    rows, gap = known[:: max(1, len(known) // CROSSES)], np.full(len(x.mean), np.nan)
    arms = ([x.low, x.high, gap, x.mean, x.mean, gap], [y.mean, y.mean, gap, y.low, y.high, gap])
    marks = [np.transpose(arm)[rows].ravel() for arm in arms]
    if spreads:
        marks = list(Points(*(part[rows] for part in spreads[0])).outlines())
        draw_landmarks(job, pair, spreads[1], truth, axes)
    axes.plot(*marks, color=BLUE, alpha=0.45, lw=0.8, label="95% ellipses" if spreads else f"{level} ranges")
    axes.set(xlabel=printable(x.element.name), ylabel=printable(y.element.name))
    axes.margins(0.04)
    spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    # Elements of one vector share a unit, and so do most pairs of about the same extent.
    if x.element.variable == y.element.variable or spans.max() < 5 * spans.min():
        axes.set_aspect("equal", "datalim")
    if len(symbols) == 2:
        _draw_map(job, symbols, axes)


def _readings(job: Job, scope: Scope, symbols: list[Node]) -> np.ndarray:
    """2 by rows: where the sensors that read nothing else put the two states, by Gauss-Newton steps."""
    program, places = job.program, [symbol.detail[1] for symbol in symbols]
    own = [
        i
        for i, mean in enumerate(program.measurement.mean.tolist())
        if reads(mean) and not reads(mean) & ~reads(symbols)
    ]
    x = np.array([scope["state"][index] for index in places])
    if len(own) < 2:
        return x * np.nan
    means, angles = program.measurement.mean[own], [program.sensors[index].angle for index in own]
    values = np.array([scope["measured"][index] for index in own])
    for _ in range(NEWTON_STEPS):
        at = {**scope, "state": dict(zip(places, x, strict=True))}
        mean, H = (evaluate_numpy(part, at) for part in (means, jacobian(means, symbols)))
        errors = values - mean
        errors[angles] = wrap(np, errors[angles])
        H = np.where(np.isfinite(errors)[:, None], H, 0.0)
        normal, pull = np.einsum("min,mjn->ijn", H, H), np.einsum("min,mn->in", H, np.nan_to_num(errors))
        (a, b), (_, d) = normal
        with np.errstate(all="ignore"):
            determinant = np.where(a * d - b * b > 1e-12 * a * d, a * d - b * b, np.nan)
            x = x + np.array([d * pull[0] - b * pull[1], a * pull[1] - b * pull[0]]) / determinant
    return np.array([np.exp(own) if index in program.logs else own for index, own in zip(places, x, strict=True)])


def _draw_map(job: Job, symbols: list[Node], axes: Axes) -> None:
    """The first table whose two arguments are these states, as far as the panel might reach."""
    clamps = clamps_in(job.program.expressions(*STAGES))
    for table in job.program.tables:
        looked_up = {(clamp.detail, clamp.args[1]) for clamp in clamps if clamp.args[0] is table.symbol}
        for order in (symbols, symbols[::-1]):
            if len(table.arguments) == 2 and not table.shape and looked_up >= set(enumerate(order)):
                limits, grid = np.array([axes.get_xlim(), axes.get_ylim()]), job.tables[table.name]
                ends = np.array([grid.axes[order.index(symbol)].knots[[0, -1]] for symbol in symbols])
                extent = np.clip(
                    limits + np.ptp(limits, axis=1).max() * np.array([-0.6, 0.6]), ends[:, :1], ends[:, 1:]
                )
                if not np.ptp(extent, axis=1).all():
                    return
                points = np.meshgrid(*(np.linspace(low, high, MAP_POINTS) for low, high in extent))
                scope = {"state": {s.detail[1]: own.ravel() for s, own in zip(symbols, points, strict=True)}}
                values = evaluate_numpy(table.at(array_of(order)), job.constants.scope() | scope).reshape(
                    MAP_POINTS, -1
                )
                image = axes.imshow(
                    values, "Greys", origin="lower", extent=tuple(extent.ravel()), alpha=0.4, aspect=axes.get_aspect()
                )
                image.sticky_edges.x[:] = image.sticky_edges.y[:] = []
                axes.ignore_existing_data_limits = True
                axes.update_datalim(limits.T)
                axes.autoscale()
                axes.figure.colorbar(image, ax=axes, label=printable(table.name), pad=0.01, aspect=35)
                return
