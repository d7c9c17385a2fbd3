"""The figure of a run: tracks, states with bands, and each measurement beside its errors."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clgdsl.compiler.graph.evaluate import Scope, evaluate_numpy
from clgdsl.compiler.graph.nodes import reads
from clgdsl.compiler.program import Program, names
from clgdsl.engine.job import Job
from clgdsl.errors import ClgError, OptionError
from clgdsl.kernels.belief import Z_95
from clgdsl.lowering.rows import Row
from clgdsl.options.declaring import split_at_commas
from clgdsl.plots import panels
from clgdsl.plots.errors import draw_autocorrelation, draw_quantiles
from clgdsl.plots.figures import GREY, styled
from clgdsl.plots.landmarks import Points, landmark_pairs
from clgdsl.plots.panels import Band, Timeline
from clgdsl.plots.track import draw_track
from clgdsl.runs.diagnostics.misfit import FEWEST_ROWS
from clgdsl.runs.diagnostics.sightings import sightings_of
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.rows.timeline import advance
from clgdsl.runs.runners import runner_for
from clgdsl.tables.batch import Batch
from clgdsl.tables.merging.truth import interpolated
from clgdsl.wording import choices, option, printable

MOST_STATES, MOST_MEASUREMENTS = 60, 8
# A forecast that is under a fifth of the rows also gets a panel in which it is a third.
SHORT_FORECAST, CLOSE_UP = 5, 3
# The first and the last time, either of which may be None; or a text with a comma between them.
Between = Sequence[object] | str | None


class Panel(NamedTuple):
    heading: str
    draw: Callable[[Axes], None]
    # None if time does not run along it.
    time: Timeline | None
    is_tall: bool = False


class Chosen(NamedTuple):
    """Indices among the states and reports, and among the measurements."""

    tracks: list[tuple[int, int]]
    quantities: list[int]
    sensors: list[int]


def plot_estimates(
    job: Job, estimates: Estimates, horizon: int, show: Sequence[str] | None, series: object, between: Between
) -> Figure:
    title = f"{job.program.name}: {job.settings.method}"
    if job.by:
        groups = dict(estimates.batch.by_series())
        name = next(iter(groups)) if series is None else str(series)
        if name not in groups:
            raise OptionError(f"there is no series '{name}'; {choices(name, groups)}")
        estimates, title = estimates[groups[name]], f"{title}, {job.by} {name} (one of {len(groups):,} series)"
    if not len(estimates.t):
        raise OptionError("there are no new rows to plot")
    tracks, quantities, sensors = chosen_panels(job.program, show)
    if left_out := len(quantities[MOST_STATES:] + sensors[MOST_MEASUREMENTS:]):
        title += f" ({left_out} more not shown)"
    run = _Run(*_with_correlations(job, estimates, plotted_pairs(job.program, tracks)), horizon, between)
    groups_of_panels = [
        *([run.track(pair)] for pair in tracks),
        *map(run.quantity, quantities[:MOST_STATES]),
        *(group for index in sensors[:MOST_MEASUREMENTS] for group in run.sensor(index)),
    ]
    if job.settings.particles and show is None:
        draw = partial(panels.draw_effective_size, run.time, run.table.ess)
        groups_of_panels.append([Panel("effective particles", draw, run.time)])
    return _laid_out(groups_of_panels, run.time, title)


def plotted_pairs(program: Program, tracks: list[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    """Lists the pairs whose correlations the ellipses of these tracks need."""
    return tuple(pair for track in tracks for pair in (track, *landmark_pairs(program, track)))


def _with_correlations(job: Job, estimates: Estimates, pairs: tuple[tuple[int, int], ...]) -> tuple[Job, Estimates]:
    """Runs the rows again if it must. That gives other estimates if they followed a checkpoint, and is then no use."""
    if set(pairs) <= set(job.pairs):
        return job, estimates
    wider = replace(job, plotted_pairs=pairs, paths=False)
    with suppress(ClgError):
        again = runner_for(replace(wider, quantiles=())).outcome(estimates.batch).estimates
        if np.allclose(again.table.mean, estimates.table.mean, 1e-6, 1e-3 * np.nan_to_num(again.table.sd), True):
            return wider, replace(estimates, correlations=again.correlations)
    return job, estimates


class _Run:
    """Makes the panels for the rows that are to be shown. Those in one list go side by side."""

    def __init__(self, job: Job, estimates: Estimates, horizon: int, between: Between) -> None:
        self.job, self.program, time = job, job.program, timeline_of(job, estimates.batch, estimates.t, horizon)
        rows = _rows_between(time, between)
        self.time, self.estimates = time.at(rows), estimates[rows]
        self.table, self.quantities = self.estimates.table, job.program.states + job.program.reports
        self.level = f"{max(job.quantiles) - min(job.quantiles):.0%}" if len(job.quantiles) > 1 else "95%"
        self.whole, self.rows = estimates.batch, rows

    @cached_property
    def scope(self) -> Scope:
        """Only tracks and smoothed curves evaluate the model."""
        data = advance(self.job, self.whole, checks=False).data[self.rows]
        return Row(self.program, data.T, self.job.constants).own_scope() | {
            "state": self.program.as_held(self.table.mean.T)
        }

    def track(self, pair: tuple[int, int]) -> Panel:
        bands = [self._band(index, self.table.mean[:, index], self.table.sd[:, index]) for index in pair]
        landmarks, spreads = landmark_pairs(self.program, pair), None
        if {pair, *landmarks} <= set(self.job.pairs):
            spreads = self._points([pair], slice(None)), self._points(landmarks, slice(-1, None))
        draw = partial(draw_track, self.job, self.scope, pair, bands, self.truth, self.level, spreads)
        return Panel("the track", draw, None, is_tall=True)

    def _points(self, pairs: list[tuple[int, int]], rows: slice) -> Points:
        places, own = np.reshape(pairs, (-1, 2)).astype(int), [self.job.pairs.index(pair) for pair in pairs]
        mean, sd = (part[rows][:, places].reshape(-1, 2) for part in (self.table.mean, self.table.sd))
        return Points(mean, np.where(np.isfinite(sd), sd, np.nan), self.estimates.correlations[rows, own].ravel())

    @cached_property
    def truth(self) -> dict[str, np.ndarray]:
        """Merged tables leave gaps in the true states, which are bridged."""
        elements, t = {element.name: element for element in self.quantities}, self.estimates.t
        return {
            name: np.where(np.isnan(own), interpolated(elements[name], t, t, own), own)
            for name, own in self.estimates.batch.truth.items()
        }

    def quantity(self, index: int) -> list[Panel]:
        name, time, table = self.quantities[index].name, self.time, self.table
        band, truth = self._band(index, table.mean[:, index], table.sd[:, index]), self.truth.get(name)
        if probabilities := [
            column for column, element in enumerate(self.quantities) if element.probability_of == name
        ]:
            return [
                Panel(
                    f"{name}: the chance of each value",
                    partial(panels.draw_modes, time, table.mean[:, probabilities], truth),
                    time,
                )
            ]
        whole = Panel(name, partial(panels.draw_state, time, band, truth, self.level), time)
        close = Panel(
            f"{name}: the band about the estimate", partial(panels.draw_deviations, time, band, truth, self.level), time
        )
        return [whole, close] if band.is_thin else [whole]

    def sensor(self, index: int) -> list[list[Panel]]:
        program, time, table, values = self.program, self.time, self.table, self.estimates.batch.values
        band = self._band(len(self.quantities) + index, table.predicted[:, index], table.predicted_sd[:, index])
        name, mean, own = band.element.name, program.measurement.mean[index : index + 1], values[:, index]
        first = Panel(f"{name}, against its prediction", partial(panels.draw_measurement, time, band, own), time)
        # A mean of modes, or of params, is no value to put into the model.
        is_mixed = (
            reads(mean) & reads([program.state_symbols[mode] for mode in program.modes]) or self.job.draws is not None
        )
        if self.job.settings.forward and reads(mean) and not is_mixed:
            curve = np.broadcast_to(evaluate_numpy(mean, self.scope)[0], own.shape)
            first = Panel(
                f"{name}, against the smoothed state", partial(panels.draw_smoothed, time, band, curve, own), time
            )
        errors = partial(panels.draw_errors, time, z := np.where(np.isnan(own), np.nan, table.innovations[:, index]))
        if (seen := sightings_of(self.job).get(index)) and seen.on(self.estimates.batch).max() >= 0:
            places, labels = seen.on(self.estimates.batch), seen.names
            if seen.table:
                places, labels = np.r_[np.argsort(np.argsort(labels)), -1][places], sorted(labels)
            first = Panel(f"{name}: errors by landmark", partial(panels.draw_by_landmark, z, places, labels), None)
        groups = [[first, Panel(f"{name}: error of its prediction, in sds", errors, time)]]
        if len(scores := table.scores[np.isfinite(z), index]) >= FEWEST_ROWS:
            groups.append(
                [
                    Panel(
                        f"{name}: autocorrelation of the errors, by lag", partial(draw_autocorrelation, scores), None
                    ),
                    Panel(
                        f"{name}: quantiles of the errors, against a normal's", partial(draw_quantiles, scores), None
                    ),
                ]
            )
        if 0 < (ahead := len(own) - time.forecast_from) < len(own) / SHORT_FORECAST:
            rows = slice(max(0, len(own) - max(CLOSE_UP * ahead, ahead + 5)), len(own))
            draw = partial(panels.draw_measurement, time.at(rows), band.at(rows), own[rows])
            groups.append([Panel(f"{name}: the forecast", draw, time.at(rows))])
        return groups

    def _band(self, column: int, mean: np.ndarray, sd: np.ndarray) -> Band:
        job, element = self.job, (self.quantities + self.program.sensors)[column]
        if len(job.quantiles) < 2 or (column >= len(self.quantities) and not job.predictions):
            return Band(element, mean, mean - Z_95 * sd, mean + Z_95 * sd)
        levels = self.estimates.quantiles[:, column]
        return Band(element, mean, levels[:, np.argmin(job.quantiles)], levels[:, np.argmax(job.quantiles)])


def _laid_out(groups: list[list[Panel]], whole: Timeline, title: str) -> Figure:
    """In lines of two or four places. A track takes a tall line, and a panel with no neighbour two places."""
    count = sum(map(len, groups))
    pairs: list[list[Panel]] = []
    for group in groups:
        if count > 3 and pairs and len(pairs[-1]) == len(group) == 1 and pairs[-1][0].time and group[0].time:
            pairs[-1] = pairs[-1] + group
        else:
            pairs.append(group)
    across = 1 if len(pairs) <= 8 else 2 if len(pairs) <= 24 else 3
    lines = [pairs[start : start + across] for start in range(0, len(pairs), across)]
    heights = [(1.9 if across == 1 else 1.5) if not any(pair[0].is_tall for pair in line) else 5.0 for line in lines]
    with styled((10, 16, 22)[across - 1], 0.9 + sum(heights)) as figure:
        grid, shared = figure.add_gridspec(len(lines), 2 * across, height_ratios=heights), None
        handles: dict[str, Artist] = {}
        for number, pair in enumerate(pairs):
            line, start = number // across, 2 * (number % across)
            for side, (heading, draw, time, _) in enumerate(pair):
                place = grid[line, start + side] if len(pair) > 1 else grid[line, start : start + 2]
                axes = figure.add_subplot(place, sharex=shared if time is whole else None)
                shared = axes if time is whole else shared
                draw(axes)
                axes.set_title(printable(heading))
                if time and time.forecast_from < len(time.x):
                    edges = time.x[max(0, time.forecast_from - 1)], time.x[-1]
                    axes.axvspan(*edges, color=GREY, alpha=0.15, lw=0, label="forecast")
                if time and not any(own.time for later in lines[line + 1 :] for pair in later for own in pair):
                    axes.set_xlabel(printable(time.label))
                handles |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=min(len(handles), 8) or 1)
        figure.suptitle(printable(title))
    return figure


def chosen_panels(program: Program, show: Sequence[str] | None) -> Chosen:
    quantities, sensors = program.states + program.reports, program.sensors
    wanted = split_at_commas(show) if isinstance(show, str) else list(show or ())
    pairs = [[name.strip() for name in item.split(":")] for item in wanted if ":" in item]
    known = list(dict.fromkeys(name for element in quantities + sensors for name in (element.variable, element.name)))
    for name in (item for item in wanted if ":" not in item and item not in known):
        raise OptionError(f"there is no '{name}' to plot; {choices(name, known)}")
    for pair in pairs:
        if len(pair) != 2 or (wrong := next((name for name in pair if name not in names(quantities)), "")):
            advice = f"; {choices(wrong, names(quantities))}" if len(pair) == 2 else ""
            raise OptionError(f"a track takes two elements, as in p[0]:p[1], but it got '{':'.join(pair)}'{advice}")
    first, second = (
        [i for i, e in enumerate(group) if not e.hidden and (not wanted or e.name in wanted or e.variable in wanted)]
        for group in (quantities, sensors)
    )
    tracks = [(names(quantities).index(x), names(quantities).index(y)) for x, y in pairs]
    return Chosen(
        tracks,
        [i for i in first if not quantities[i].probability_of or quantities[i].name in wanted],
        [i for i in second if i not in program.densities],
    )


def _rows_between(time: Timeline, between: Between) -> slice:
    """The times are those on the axis: dates, or numbers."""
    if between is None:
        return slice(0, len(time.x))
    is_dated = time.x.dtype.kind == "M"
    try:
        first, last = (
            edge
            if given in (None, "")
            else np.datetime64(re.sub(r"(Z|\+00:00)$", "", str(given).strip()))
            if is_dated
            else float(str(given))
            for given, edge in zip(
                between.split(",") if isinstance(between, str) else between, time.x[[0, -1]], strict=True
            )
        )
    except (ValueError, TypeError):
        example = "2024-03-01,2024-06-30" if is_dated else "10,50"
        raise OptionError(
            f"{option('between')} takes a first and a last time, as in {example}, but it got '{between}'"
        ) from None
    # A last date that has no time of day takes in all of that day, month or year.
    rows = np.flatnonzero((time.x >= first) & (time.x.astype(np.asarray(last).dtype) <= last))
    if not len(rows):
        raise OptionError(f"no row lies {option('between', between)}; the times run from {time.x[0]} to {time.x[-1]}")
    return slice(rows[0], rows[-1] + 1)


def timeline_of(job: Job, batch: Batch, t: np.ndarray, horizon: int = 0) -> Timeline:
    times, program, forecast_from = batch.times, job.program, len(t) - horizon
    label = program.time_column or "t"
    if times and times.dated:
        microseconds = times.whole * 10**6 + np.round(times.rest * 1e6).astype(np.int64)
        return Timeline(microseconds.astype("datetime64[us]"), label, forecast_from)
    if times and program.time_unit and not times.whole.any():
        return Timeline(times.rest, label, forecast_from)
    label = f"{program.time_unit} since the first row" if program.time_unit else label
    return Timeline(t, label, forecast_from)
