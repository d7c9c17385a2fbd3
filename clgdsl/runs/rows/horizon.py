"""The rows of a forecast: no measurements, and times that carry on as the data's did."""

from copy import copy
from dataclasses import replace

import numpy as np
import pyarrow as pa

from clgdsl.compiler.graph.nodes import reachable
from clgdsl.compiler.program import Program
from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.runs.rows.recent import Recent
from clgdsl.tables.batch import Batch, Times, joined
from clgdsl.tables.cells import Places, is_text
from clgdsl.tables.dates.times import TimeReader
from clgdsl.wording import counted, option, quoted


class Horizon:
    """`recent` must be given every row. `findings` names the series of a fleet that get no forecast."""

    def __init__(self, program: Program, rows: int, reader: TimeReader, earlier: Recent) -> None:
        self.program, self.rows, self.reader = program, rows, reader
        self.recent = Recent(rows) if program.driving_inputs else copy(earlier)
        self.findings: list[Finding] = []
        refuse_lagged_readings(program, rows)

    def batch(self) -> Batch | None:
        """Returns the rows to add. A model with inputs gets none: the data's own last rows must be its forecast."""
        rows, batches, refusals = self.recent.rows(), [], {}
        for name, own in (series := rows.by_series()):
            try:
                batches.append(
                    self._check_inputs(rows[own]) if self.program.driving_inputs else self._continued(rows[own])
                )
            except DataError as refusal:
                refusals[name] = refusal
        if len(refusals) == len(series):
            name, first = next(iter(refusals.items()))
            raise DataError(f"the series {name!r}: {first}") if name else first
        if refusals:
            self.findings.append(Kind.NO_FORECAST(series=quoted(refusals), why=next(iter(refusals.values()))))
        return None if self.program.driving_inputs else joined(batches)

    def _check_inputs(self, tail: Batch) -> Batch:
        if (empty := int(np.isnan(tail.values).all(1)[::-1].cumprod().sum())) < self.rows:
            inputs = self.program.given_inputs
            wanted = f"values of the input {quoted(inputs)}" if inputs else "rows for previous()"
            raise DataError(
                f"{option('horizon', self.rows)} needs future {wanted}, "
                f"but {'it' if tail.series_cells else tail.places.source} ends "
                f"with {counted(empty, 'row')} without measurements\n  help: end the data with "
                f"{counted(self.rows, 'row')} that give the inputs and leave the measurements empty"
            )
        return tail

    def _continued(self, tail: Batch) -> Batch:
        last = tail[np.full(self.rows, len(tail) - 1)]
        places = Places("the forecast", "step", 1 + np.arange(self.rows))
        blank = replace(
            last,
            places=places,
            values=last.values * np.nan,
            truth={name: column * np.nan for name, column in last.truth.items()},
        )
        if tail.times is None or tail.time_cells is None:
            return blank
        gaps = np.diff(tail.times.whole) + np.diff(tail.times.rest)
        if not (gaps > 0).any():
            raise DataError(
                f"{option('horizon')} needs two different times in '{self.program.time_column}' to know their step"
            )
        step = float(f"{np.sort(gaps[gaps > 0])[((gaps > 0).sum() - 1) // 2]:.10g}")
        if not tail.times.dated:
            times, cells = _next_numbers(tail.times, tail.time_cells, step, self.rows)
            return replace(blank, times=times, time_cells=cells)
        from clgdsl.tables.dates.later import later_dates

        ahead, cells = later_dates(tail.times, tail.time_cells, step, self.rows, self.reader)
        return replace(blank, times=_later(tail.times, ahead), time_cells=cells)


def refuse_lagged_readings(program: Program, rows: int) -> None:
    if rows > 1 and (lagged := _lagged_readings(program)):
        raise OptionError(
            f"{option('horizon', rows)} cannot look past one row, since {quoted(lagged)} is computed from an "
            "earlier reading, which a forecast does not have\n"
            "  help: carry the lag as a state instead, as in lag' = x"
        )


def _lagged_readings(program: Program) -> list[str]:
    """Finds the computed inputs that take previous() of a measurement, or of a column that one is computed from."""
    columns, measured = program.columns, {sensor.name for sensor in program.sensors}
    sources = measured.union(*(columns.formulas[name].origins for name in measured & columns.formulas.keys())) - {None}
    lagged = {
        name
        for name, formula in columns.formulas.items()
        for node in reachable(formula.value)
        if node.op == "previous"
        and (
            columns.origins(node) & sources
            or any(x.op == "symbol" and x.detail[0] == "measured" for x in reachable(node))
        )
    }
    for name, formula in columns.formulas.items():
        if lagged.intersection(columns.read_by(formula.value)):
            lagged.add(name)
    return [name for name in program.driving_inputs if name in lagged]


def _later(times: Times, ahead: np.ndarray) -> Times:
    return replace(times, whole=np.full(len(ahead), times.whole[-1]), rest=times.rest[-1] + ahead)


def _next_numbers(times: Times, cells: pa.Array, step: float, count: int) -> tuple[Times, pa.Array]:
    from decimal import Decimal

    last = Decimal(int(times.whole[-1])) + Decimal(repr(float(times.rest[-1])))
    text = [format((last + k * Decimal(repr(step))).normalize(), "f") for k in range(1, count + 1)]
    if is_text(cells) and "," in cells[-1].as_py() and not times.whole[-1] and times.rest[-1] % 1:
        text = [cell.replace(".", ",") for cell in text]
    return _later(times, step * np.arange(1, count + 1)), pa.array(text).cast(cells.type)
