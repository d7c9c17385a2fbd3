"""Brings the times of several tables into one form."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from clgdsl.compiler.builtins.columns import REMEMBERING
from clgdsl.compiler.builtins.labels import LOOKING_UP
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import array_of, reachable
from clgdsl.compiler.program import SECONDS_PER_UNIT, Program
from clgdsl.errors import DataError, OptionError
from clgdsl.tables.batch import Batch, Times
from clgdsl.tables.cells import from_numpy, is_text
from clgdsl.tables.characters import holds, with_points
from clgdsl.tables.dates.times import TimeReader
from clgdsl.wording import option


def check_time_line(program: Program, work: str) -> None:
    if not program.time_column:
        raise OptionError(f"{work} by their time, so the model needs a line such as 'time stamp in seconds'")


def time_symbols(program: Program) -> list[tuple[str, int]]:
    """Lists the symbols that a computed time may be read as, or from."""
    columns, name = program.columns, str(program.time_column)
    if name not in columns.slots:
        return []
    sources = [("column", at) for at, title in enumerate(columns.sources) if title in columns.formulas[name].origins]
    return [("input", columns.slots[name]), *sources]


class ComputedTime:
    """The time of a `data` line, which must be known before the rows can be sorted. `symbols` are what it reads."""

    def __init__(self, program: Program) -> None:
        columns, self.name = program.columns, str(program.time_column)
        self.value = array_of([columns.formulas[self.name].value])
        while names := columns.read_by(self.value):
            inner = {program.graph.symbol("input", columns.slots[name]): columns.formulas[name].value for name in names}
            self.value = substitute(self.value, inner)
        nodes = reachable(self.value)
        self.symbols = [node.detail for node in nodes if node.op == "symbol"]
        if any(node.op in REMEMBERING + LOOKING_UP for node in nodes) or any(g == "input" for g, _ in self.symbols):
            raise OptionError(
                f"rows can be sorted by '{self.name}' only if it is computed from their own column() cells "
                f"({program.source.place(columns.formulas[self.name].span)})\n"
                f"  help: to count from the first row, give the time a unit, as in 'time {self.name} in seconds'"
            )

    def added_to(self, batch: Batch) -> Batch:
        scope = {group: {i: x for (own, i), x in batch.given.items() if own == group} for group, _ in self.symbols}
        time = np.broadcast_to(evaluate_numpy(self.value, scope)[0], len(batch)).copy()
        if (wrong := ~np.isfinite(time)).any():
            raise DataError(f"{batch.places.name(int(wrong.argmax()))}: '{self.name}' has no value on this row")
        return replace(batch, times=Times(np.zeros(len(time), np.int64), time, 1.0), time_cells=from_numpy(time))


class CommonClock:
    """Decides from each table's first batch how all will state their times and their series."""

    def __init__(self, readers: Sequence[TimeReader], firsts: Sequence[Batch], carried: Sequence[Batch]) -> None:
        dated = {times.style.zoned: b.places.source for times, b in zip(readers, firsts, strict=True) if times.dated}
        zone = readers[0].options.timezone if readers else None
        if {True, False} <= dated.keys() and not zone:
            raise DataError(
                f"the times of {dated[True]} have a zone, and those of {dated[False]} have none\n"
                f"  help: name the zone of the local times, as in {option('timezone', 'Europe/Rome')}"
            )
        self.zone = zone or ("UTC" if True in dated else None)
        self.seconds_per_unit = SECONDS_PER_UNIT[readers[0].unit or "seconds"] if dated else None
        self.times_agree = len({self._spelling(batch.time_cells) for batch in [*firsts, *carried]}) == 1
        self.series_agree = len({getattr(batch.series_cells, "type", None) for batch in [*firsts, *carried]}) == 1

    def __call__(self, batch: Batch) -> Batch:
        assert batch.times and batch.time_cells is not None
        times, cells, series = batch.times, batch.time_cells, batch.series_cells
        if self.seconds_per_unit and not times.dated:
            times = _since_1970(times, self.seconds_per_unit)
        if self.seconds_per_unit and not self.times_agree:
            microseconds = times.whole * 10**6 + np.round(times.rest * 1e6).astype(np.int64)
            cells = from_numpy(microseconds).cast(pa.timestamp("us", self.zone))
        elif not self.times_agree:
            cells = with_points(cells) if is_text(cells) and holds(cells, ",") else cells.cast(pa.string())
        series = series if series is None or self.series_agree else series.cast(pa.string())
        return replace(batch, times=times, time_cells=cells, series_cells=series)

    def _spelling(self, cells: pa.Array) -> object:
        if not is_text(cells):
            return cells.type
        return (
            re.sub(r"\d", "0", re.sub(r"\.\d+", "", cells[0].as_py())) if self.seconds_per_unit else holds(cells, ",")
        )


def _since_1970(times: Times, seconds_per_unit: float) -> Times:
    """Takes numbers that stand beside dates as counts from 1970, and gives them in seconds as dates have them."""
    seconds = seconds_per_unit / times.ticks_per_unit
    ticks, longer = max(1, round(1 / seconds)), max(1, round(seconds))
    whole, left = np.divmod(times.whole * longer, ticks)
    more, rest = np.divmod((left + times.rest * longer) / ticks, 1.0)
    return Times(whole + more.astype(np.int64), rest, seconds_per_unit, dated=True)
