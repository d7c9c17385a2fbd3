"""Turns batches into packed rows, and remembers where each series has got to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clgdsl.compiler.builtins.censoring import SIDES
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import array_of
from clgdsl.compiler.graph.requirements import Requirement
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job
from clgdsl.engine.step.row_checks import RowChecks, scope_of
from clgdsl.errors import DataError
from clgdsl.lowering.rows import Clock, Row, clock, row_entries
from clgdsl.runs.rows.series import Sorted
from clgdsl.tables.batch import Batch
from clgdsl.tables.cells import Places
from clgdsl.wording import option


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
    after["inputs"] = batch.inputs[rows.bounds[1:] - 1]
    inputs_before = _previous(rows, positions, batch.inputs, positions["inputs"])
    data = np.column_stack(row_entries(now, batch.inputs.T, inputs_before.T, batch.values.T))
    if checks:
        _put_at_limits(job, batch, data)
        check_rows(job, data, batch.places)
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
        before: Any = tuple(
            (_previous(rows, positions, column, positions["last"][part]) for part, column in ticks.items())
        )
        origin: Any = tuple(each_row(after["origin"][part]) for part in ticks)
        now = clock(number, (times.whole, times.rest), before, origin, times.ticks_per_unit)
        _check_order(program, batch, now.gap)
    else:
        now = clock(number, None, (number, number), (number, number), 1.0)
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


def _put_at_limits(job: Job, batch: Batch, data: np.ndarray) -> None:
    """A cell such as <0.5 must name the model's limit, apart from rounding."""
    for (side, index), marks in batch.given.items():
        if side in SIDES and (own := job.program.sensors[index].non_gaussian):
            row, limit = Row(job.program, data.T, job.constants), own.arguments[2 + own.family.limits.index(side)]
            limits = np.broadcast_to(evaluate_numpy(array_of([limit], ()), row.own_scope()), len(data))
            readings = data[:, index - len(job.program.sensors)]
            is_marked = ~np.isnan(marks + readings)
            for wrong in np.flatnonzero(is_marked & ~np.isclose(readings, limits, 1e-6, 0))[:1]:
                raise DataError(
                    f"{batch.places.name(wrong)}, column '{job.program.sensors[index].name}': the cell says {side} "
                    f"{readings[wrong]:.15g}, but the model's limit is {limits[wrong]:.15g}\n"
                    "  help: a limit that varies can be read from a column, as in 'censored below loq'"
                )
            readings[is_marked] = limits[is_marked]


def check_rows(job: Job, data: np.ndarray, places: Places) -> None:
    """Refuses packed rows that put a spread or an argument out of range, or that a distribution cannot produce."""
    if not (broken := RowChecks.of(job).first_broken(data, job.constants)):
        return
    (number, check), program = broken, job.program
    row, place = Row(program, data[number][:, None], job.constants), places.name(number)
    if isinstance(check, Requirement):
        # Rounding may put a row on the other side of a limit here.
        _, why = check.violation(scope_of(check, row)) or (0, f"{check.subject} is just out of range")
        raise DataError(f"{place}: on this row {why} ({program.source.place(check.span)})")
    family, subject = check.family, f"{place}, column '{program.sensors[check.index].name}'"
    cause = f"{subject}: {row.values[check.index, 0]:.15g} cannot come from"
    if family.largest:
        most = evaluate_numpy(check.largest, row.own_scope()).item()
        allowed = "0 or more" if np.isinf(most) else f"from 0 to {most:.15g}"
        raise DataError(f"{cause} a {family.name} distribution, which gives whole numbers, {allowed}")
    low, high = family.support
    allowed = "of 0 or more" if low < 0 else "above 0" + (f" and below {high:.15g}" if high < np.inf else "")
    raise DataError(f"{cause} the {family.name} distribution, which gives numbers {allowed}")
