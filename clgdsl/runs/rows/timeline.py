"""Time, defined once: turns batches into packed rows, and remembers where each series has got to."""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import STATE, array_of, traits
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job
from clgdsl.errors import DataError
from clgdsl.lowering.rows import Clock, Number, Row, row_entries
from clgdsl.runs.rows.series import Sorted
from clgdsl.tables.batch import Batch
from clgdsl.tables.cells import Places
from clgdsl.wording import option


class Ticks(NamedTuple, Generic[Number]):
    """A time, or many, in two parts, so that a large one keeps all its digits."""

    whole: Number
    rest: Number


def clock(
    number: Number, now: Ticks[Number] | None, before: Ticks[Number], origin: Ticks[Number], per_unit: float
) -> Clock[Number]:
    """Places one row in time, or arrays of them. `now` is None if the model has no time column."""
    if now is None:
        return Clock(number, number, number - (number > 0), number * 0 + 1.0)
    return Clock(
        number, _between(origin, now) / per_unit, _between(origin, before) / per_unit, _between(before, now) / per_unit
    )


def _between(start: Ticks[Number], end: Ticks[Number]) -> Number:
    return (end.whole - start.whole) + (end.rest - start.rest)


def position_type(program: Program) -> np.dtype:
    """What the next row of a series needs to know of those before it."""
    ticks = [("whole", "<i8"), ("rest", "<f8")]
    return np.dtype(
        [("rows", "<i8"), ("origin", ticks), ("last", ticks), ("t", "<f8"), ("inputs", "<f8", (len(program.inputs),))]
    )


@dataclass(frozen=True)
class PackedRows:
    """A batch, sorted by series and packed for the engine."""

    job: Job
    batch: Batch
    # Where each row was before sorting, or None for a single series.
    order: np.ndarray | None
    names: list[str]
    # Where each series starts, and the end.
    bounds: np.ndarray
    data: np.ndarray
    times: np.ndarray
    # Of each series, after these rows.
    positions: np.ndarray

    def place(self, row: int) -> str:
        batch, index = self.batch, np.searchsorted(self.bounds, row, "right") - 1
        number = self.positions["rows"][index] - (self.bounds[index + 1] - 1 - row)
        time = f"{self.job.program.time_column} = {batch.time_cells[row]}" if batch.time_cells else f"t = {number - 1}"
        series = f"{self.job.by} '{self.names[index]}', " if self.job.by else ""
        return f"{series}row {number} ({batch.places.beside_the_row(row)}{time})"


def advance(job: Job, batch: Batch, positions: np.ndarray | None = None, checks: bool = True) -> PackedRows:
    """`positions` has an entry for each series, in order of appearance. By default all are at their start."""
    program, rows = job.program, Sorted.of(batch)
    batch, positions = rows.batch, np.zeros(len(rows.names), position_type(program)) if positions is None else positions
    now, after = clocks(program, rows, positions)
    after["inputs"], inputs_before = (
        batch.inputs[rows.bounds[1:] - 1],
        _previous(rows, positions, batch.inputs, positions["inputs"]),
    )
    data = np.column_stack(row_entries(now, batch.inputs.T, inputs_before.T, batch.values.T))
    if checks:
        check_rows(Row(program, data.T, job.constants), batch.places)
    return PackedRows(job, *rows, data, now.time, after)


def clocks(program: Program, rows: Sorted, positions: np.ndarray) -> tuple[Clock[np.ndarray], np.ndarray]:
    """Each row's place in time, and the series' positions after them."""
    batch, each_row = rows.batch, rows.each_row
    starts, lasts, after, fresh = rows.bounds[:-1], rows.bounds[1:] - 1, positions.copy(), positions["rows"] == 0
    number = np.arange(len(batch)) + each_row(positions["rows"] - starts)
    if times := batch.times:
        ticks = {"whole": times.whole, "rest": times.rest}
        for part, column in ticks.items():
            after["last"][part] = column[lasts]
            if program.time_unit:
                after["origin"][part][fresh] = column[starts[fresh]]
        before = Ticks(*(_previous(rows, positions, column, positions["last"][part]) for part, column in ticks.items()))
        origin = Ticks(*(each_row(after["origin"][part]) for part in ticks))
        now = clock(number, Ticks(**ticks), before, origin, times.ticks_per_unit)
        _check_order(program, batch, now.gap)
    else:
        now = clock(number, None, Ticks(number, number), Ticks(number, number), 1.0)
    after["rows"], after["t"] = number[lasts] + 1, now.time[lasts]
    return now, after


def _previous(rows: Sorted, positions: np.ndarray, column: np.ndarray, remembered: np.ndarray) -> np.ndarray:
    shifted, starts, fresh = np.empty_like(column), rows.bounds[:-1], positions["rows"] == 0
    shifted[1:], shifted[starts] = column[:-1], remembered
    shifted[starts[fresh]] = column[starts[fresh]]
    return shifted


def _check_order(program: Program, batch: Batch, gap: np.ndarray) -> None:
    if (backwards := np.flatnonzero(gap < 0)).size:
        row = backwards[np.argmin(batch.places.numbers[backwards])]
        cell = batch.time_cells[row] if batch.time_cells is not None else ""
        advice = f"sort the rows by time, or allow for late ones with {option('late')}" + (
            "" if batch.series_cells is not None else f"; for several series in one table, use {option('by')}"
        )
        if batch.times and batch.times.dated and -gap[row] * batch.times.ticks_per_unit <= 3600:
            zone = option("timezone", "Europe/Rome")
            advice = f"if the clocks changed here, name the zone, as in {zone}; if not, {advice}"
        raise DataError(
            f"{batch.places.name(row)}, column '{program.time_column}': time runs backwards: "
            f"{str(cell)!r} is earlier than the row before\n  help: {advice}"
        )


def check_rows(rows: Row, places: Places) -> None:
    """Refuses data that put a spread or an argument out of range, or that a distribution cannot produce."""
    program = rows.program
    for requirement in program.requirements:
        if not requirement.needs_a_run:
            continue
        applies = np.asarray(rows.first) != (requirement.stage == "transition")
        if requirement.stage == "report":
            applies = np.ones_like(applies)
        elif requirement.stage == "measure":
            own = [index for index, sensor in enumerate(program.sensors) if sensor.variable in requirement.sensors]
            applies = ~np.isnan(rows.values[own]).all(0)
        chosen = rows.with_data(rows.data[:, applies])
        scope = chosen.transition_scope() if requirement.stage == "transition" else chosen.own_scope()
        if applies.any() and (violation := requirement.violation(scope)):
            place = places.name(np.flatnonzero(applies)[violation[0]])
            raise DataError(f"{place}: on this row {violation[1]} ({program.source.place(requirement.span)})")
    for sensor, values in zip(program.sensors, rows.values, strict=False):
        if sensor.non_gaussian and (largest := sensor.non_gaussian.family.largest):
            bound = array_of([largest(*sensor.non_gaussian.arguments)], ())
            most = np.broadcast_to(
                np.inf if traits(bound) & STATE else evaluate_numpy(bound, rows.own_scope()), values.shape
            )
            if (impossible := (values < 0) | (values > most) | (values % 1 > 0)).any():
                row = int(impossible.argmax())
                allowed = "0 or more" if np.isinf(most[row]) else f"from 0 to {most[row]:.15g}"
                raise DataError(
                    f"{places.name(row)}, column '{sensor.name}': {values[row]:.15g} cannot come from a "
                    f"{sensor.non_gaussian.family.name} distribution, which gives whole numbers, {allowed}"
                )
        elif sensor.non_gaussian:
            name, (low, high) = sensor.non_gaussian.family.name, sensor.non_gaussian.family.support
            if (impossible := (values <= low) | (values >= high)).any():
                row = int(impossible.argmax())
                allowed = (
                    "of 0 or more" if low < 0 else "above 0" + (f" and below {high:.15g}" if high < np.inf else "")
                )
                raise DataError(
                    f"{places.name(row)}, column '{sensor.name}': {values[row]:.15g} cannot come from the {name} "
                    f"distribution, which gives numbers {allowed}"
                )
