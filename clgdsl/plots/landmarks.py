"""Ellipses, and the landmarks beside a track: those that the model estimates, and those that a table lists."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from clgdsl.compiler.graph.nodes import reads
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job
from clgdsl.plots.figures import BLACK, GREEN
from clgdsl.runs.diagnostics.sightings import sightings_of
from clgdsl.wording import printable

# A normal in the plane has 95% of its mass within this many sds.
RADIUS_95 = math.sqrt(-2 * math.log(0.05))
MOST_NAMED = 30
Pair = tuple[int, int]


class Points(NamedTuple):
    """Uncertain points in the plane. `mean` and `sd` are points by 2."""

    mean: np.ndarray
    sd: np.ndarray
    correlation: np.ndarray

    def outlines(self) -> np.ndarray:
        """Returns the x and the y of a line that goes round each 95% ellipse, with gaps between them."""
        angle = np.r_[np.linspace(0, math.tau, 49), np.nan]
        unit = np.array(
            [np.cos(angle + 0 * self.correlation[:, None]), np.cos(angle - np.arccos(self.correlation)[:, None])]
        )
        return (self.mean.T[..., None] + RADIUS_95 * self.sd.T[..., None] * unit).reshape(2, -1)


def landmark_pairs(program: Program, track: Pair) -> list[Pair]:
    """Finds the coordinates, in the plane of the track, of each row of a matrix of landmarks."""
    places, (across, up) = {program.states[index].name: index for index in program.landmarks}, _axes(program, track)
    rows = dict.fromkeys(name.partition(",")[0] for name in places if "," in name)
    names = ((f"{row},{across}]", f"{row},{up}]") for row in rows if _reading(program, track))
    return [(places[x], places[y]) for x, y in names if x in places and y in places]


def draw_landmarks(job: Job, track: Pair, estimated: Points, truth: Mapping[str, np.ndarray], axes: Axes) -> None:
    """`estimated` has a point for each of the `landmark_pairs`."""
    program, sightings = job.program, sightings_of(job)
    own = [sightings[sensor] for sensor in _reading(program, track) if sensor in sightings]
    if pairs := landmark_pairs(program, track):
        names = next((seen.names for seen in own if not seen.table and len(seen.names) == len(pairs)), [])
        _draw_named(axes, estimated.mean, names, "landmarks")
        # One that has never been seen would shrink the picture with its ellipse.
        limits = axes.dataLim.frozen()
        axes.plot(*estimated.outlines(), color=GREEN, alpha=0.6, lw=0.8)
        axes.dataLim.set(limits)
        true = [[truth.get(program.states[index].name, [np.nan])[-1] for index in pair] for pair in pairs]
        if np.isfinite(true).any():
            axes.plot(*np.transpose(true), "+", color=BLACK, markersize=5, mew=0.8, label="true landmarks")
    for table in program.tables:
        names = next((seen.names for seen in own if seen.table == table.name), [])
        if names and len(table.shape) == 1 and table.shape[0] > max(_axes(program, track)):
            points = job.tables[table.name].values[:, np.add(len(table.arguments), _axes(program, track))]
            _draw_named(axes, points, names, printable(table.name))


def _draw_named(axes: Axes, points: np.ndarray, names: list[str], label: str) -> None:
    axes.plot(*points.T, "^", color=GREEN, markersize=4, label=label)
    for name, point in zip(names if len(names) <= MOST_NAMED else (), points, strict=False):
        axes.annotate(printable(name), point, (4, 4), textcoords="offset points", color=GREEN)


def _axes(program: Program, track: Pair) -> Pair:
    """A track of p[0] and p[2] has those same coordinates of the landmarks. Any other has their first two."""
    x, y = ((program.states + program.reports)[index] for index in track)
    across, up = (own.name[len(own.variable) + 1 : -1] for own in (x, y))
    return (int(across), int(up)) if x.variable == y.variable and (across + up).isdigit() else (0, 1)


def _reading(program: Program, track: Pair) -> list[int]:
    """Lists the measurements that read the track's states."""
    mask = reads([program.state_symbols[index] for index in track if index < len(program.states)])
    return [index for index, mean in enumerate(program.measurement.mean.tolist()) if reads(mean) & mask]
