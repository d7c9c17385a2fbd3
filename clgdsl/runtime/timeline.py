"""Time, defined once: turns batches into packed rows, and remembers where each series has got to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clgdsl.compiler.evaluate import evaluate_numpy
from clgdsl.compiler.graph import NEXT_ROW, ROW, STATE, array_of, traits
from clgdsl.compiler.program import Program
from clgdsl.errors import DataError
from clgdsl.lowering.rows import Row, pack
from clgdsl.tables.cells import Places
from clgdsl.tables.reader import Batch


def position_type(program: Program) -> np.dtype:
    """What the next row of a series needs to know of those before it."""
    ticks = [("whole", "<i8"), ("rest", "<f8")]
    return np.dtype(
        [("rows", "<i8"), ("origin", ticks), ("last", ticks), ("t", "<f8"), ("inputs", "<f8", (len(program.inputs),))]
    )


@dataclass(frozen=True)
class Stretch:
    """A batch sorted by series. `bounds` has where each series starts, and the end."""

    batch: Batch
    bounds: np.ndarray
    rows: np.ndarray
    positions: np.ndarray


def advance(
    program: Program, batch: Batch, bounds: np.ndarray, positions: np.ndarray, parameters: np.ndarray
) -> Stretch:
    """`positions` has one entry for each series in the batch, and is left as it is."""
    starts, lasts, counts = bounds[:-1], bounds[1:] - 1, np.diff(bounds)
    after, fresh = positions.copy(), positions["rows"] == 0

    def each_row(per_series: np.ndarray) -> np.ndarray:
        return per_series if len(per_series) == 1 else np.repeat(per_series, counts)

    def previous(column: np.ndarray, remembered: np.ndarray) -> np.ndarray:
        shifted = np.empty_like(column)
        shifted[1:], shifted[starts] = column[:-1], remembered
        shifted[starts[fresh]] = column[starts[fresh]]
        return shifted

    number = np.arange(len(batch)) + each_row(positions["rows"] - starts)
    t: Any = number.astype(float)
    gap: Any = np.ones(len(batch))
    if times := batch.times:
        ticks = {"whole": times.whole, "rest": times.rest}
        gap = (
            sum(column - previous(column, positions["last"][part]) for part, column in ticks.items())
            / times.ticks_per_unit
        )
        for part, column in ticks.items():
            after["last"][part] = column[lasts]
            if program.time_unit:
                after["origin"][part][fresh] = column[starts[fresh]]
        t = sum(column - each_row(after["origin"][part]) for part, column in ticks.items()) / times.ticks_per_unit
        _check_order(program, batch, gap)
    after["rows"], after["t"], after["inputs"] = number[lasts] + 1, t[lasts], batch.inputs[lasts]
    rows = pack(
        number,
        t,
        previous(t, positions["t"]),
        gap,
        batch.inputs,
        previous(batch.inputs, positions["inputs"]),
        batch.values,
    )
    check_rows(Row(program, rows.T, parameters), batch.places)
    return Stretch(batch, bounds, rows, after)


def _check_order(program: Program, batch: Batch, gap: np.ndarray) -> None:
    if (backwards := np.flatnonzero(gap < 0)).size:
        row = backwards[np.argmin(batch.places.numbers[backwards])]
        cell = batch.time_cells[row] if batch.time_cells is not None else ""
        advice = "sort the rows by time" + (
            "" if batch.series_cells is not None else "; for several series in one table, use --by"
        )
        if batch.times and batch.times.dated and -gap[row] * batch.times.ticks_per_unit <= 3600:
            advice = f"if the clocks changed here, name the zone, as in --timezone Europe/Rome; if not, {advice}"
        raise DataError(
            f"{batch.places.name(row)}, column '{program.time_column}': time runs backwards: "
            f"{str(cell)!r} is earlier than the row before\n  help: {advice}"
        )


def check_rows(rows: Row, places: Places) -> None:
    """Refuses data that put a spread or an argument out of range, or that a distribution cannot produce."""
    program = rows.program
    for requirement in program.requirements:
        if not traits(requirement.values) & (ROW | NEXT_ROW):
            continue
        applies = ~rows.first if requirement.stage == "transition" else rows.first
        if requirement.stage == "measure":
            own = [index for index, sensor in enumerate(program.sensors) if sensor.variable in requirement.sensors]
            applies = ~np.isnan(rows.values[own]).all(0)
        chosen = Row(program, rows.data[:, applies], rows.parameters)
        scope = chosen.transition_scope() if requirement.stage == "transition" else chosen.own_scope()
        if applies.any() and (violation := requirement.violation(scope)):
            place = places.name(np.flatnonzero(applies)[violation[0]])
            raise DataError(f"{place}: on this row {violation[1]} ({program.source.place(requirement.span)})")
    for sensor, values in zip(program.sensors, rows.values, strict=False):
        if sensor.law and (largest := sensor.law.distribution.largest):
            bound = array_of([largest(*sensor.law.arguments)], ())
            most = np.broadcast_to(
                np.inf if traits(bound) & STATE else evaluate_numpy(bound, rows.own_scope()), values.shape
            )
            if (impossible := (values < 0) | (values > most) | (values % 1 > 0)).any():
                row = int(impossible.argmax())
                allowed = "0 or more" if np.isinf(most[row]) else f"from 0 to {most[row]:g}"
                raise DataError(
                    f"{places.name(row)}, column '{sensor.name}': {values[row]:.15g} cannot come from a "
                    f"{sensor.law.distribution.name} distribution, which gives whole numbers, {allowed}"
                )
