"""The one reader behind every command: from a table to batches of numbers that a model can use."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.program import Program, names
from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import Data, TableOptions
from clgdsl.tables.batch import Batch, joined
from clgdsl.tables.cells import Cells, Places, flags, from_numpy, is_text
from clgdsl.tables.censored import censored_columns, without_limit_signs
from clgdsl.tables.computed_time import check_digits, has_falling_time
from clgdsl.tables.dates.parts import with_time_joined
from clgdsl.tables.dates.times import TimeReader
from clgdsl.tables.dates.zones import Pace
from clgdsl.tables.digits import with_all_digits
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.labels import Labels, labels_in
from clgdsl.tables.numbers import Numbers
from clgdsl.tables.sources import is_live, name_of, read_cells
from clgdsl.wording import nearest, option


class Conventions(TypedDict):
    """What the rows so far have shown of how the table is written. Later rows may be too few to show it."""

    decimals: dict[str, str]
    dated: bool | None
    date_order: str | None
    origins: NotRequired[dict[str, int]]
    pace: NotRequired[Pace]
    # Of merged tables, by the columns that each has.
    tables: NotRequired[dict[str, "Conventions"]]


class Reader:
    """`notes` says what was skipped or assumed. It is complete once the last batch has been read."""

    def __init__(
        self,
        program: Program,
        options: TableOptions,
        by: str | None = None,
        truth: bool = False,
        inputs_only: bool = False,
        tables: Mapping[str, Grid] = {},
        is_partial: bool = False,
    ) -> None:
        self.program, self.options = program, options
        self.conventions_by_table: dict[str, Conventions] = {}
        self.notes: list[Finding] = []
        time, columns = program.time_column, program.columns
        sensors = [] if inputs_only else names(program.sensors)
        optional = ([time] if time else []) if inputs_only else names(program.states + program.reports) if truth else []
        declared = [name for name in program.inputs if name not in columns.slots]
        needed = [name for name in (*program.driving_inputs, *sensors, time or "") if name not in optional]
        computed = [name for name in needed if name in columns.slots]
        # A simulation makes the readings, so their sources are not wanted.
        columns = columns.without(names(program.sensors) + optional) if inputs_only else columns
        self.wanted = WantedColumns(
            time, declared, sensors, by, optional, columns=columns, computed=computed, is_partial=is_partial
        )
        used = ["", time or "t", *program.inputs, *names(program.sensors + program.states + program.reports)]
        if by in used:
            raise OptionError(f"{option('by')} needs a column that names the series, and the model already uses '{by}'")
        self.wanted.bind(options.columns or {})
        if options.time_unit and not program.time_unit:
            raise OptionError(f"{option('time_unit')} needs a model whose time has a unit: 'time stamp in seconds'")
        if options.time_unit and self.wanted.computed_time:
            raise OptionError(f"{option('time_unit')} is for a column of the file, and the model computes '{time}'")
        self.censored = {} if inputs_only else censored_columns(program)
        self.numbers = Numbers(options, self.notes)
        keys = [tables[t.name].values[:, : len(t.arguments)] for t in program.tables if t.is_keyed and t.name in tables]
        self.labels = Labels(
            self.numbers.missing, set(columns.labels).union(*(block.ravel().tolist() for block in keys))
        )
        # A source that formulas only subtract from itself counts from its first value, so that it keeps its digits.
        self.origins = dict.fromkeys(columns.relative if inputs_only else (), 0)
        self.times = TimeReader(program.time_unit, options, self.numbers, self.notes)

    @property
    def is_in_open_line(self) -> bool:
        """Whether it has come to a last line with no line end, in a log that may be growing."""
        return any(note.kind is Kind.OPEN_LINE for note in self.notes)

    def batches(self, data: Data) -> Iterator[Batch]:
        batches = self.converted(self.cells(data), is_live(data))
        if not (first := next(batches, None)):
            raise DataError(f"{name_of(data)}: there are no rows of data")
        yield first
        yield from batches

    def cells(self, data: Data, unnamed: str = "the data") -> Iterator[Cells]:
        self.wanted.table = Path(name_of(data, unnamed).removesuffix(".gz")).stem
        found = read_cells(data, self.wanted, self.options, self.notes, unnamed)
        return (cells for cells in found if len(cells.places.numbers))

    def converted(self, blocks: Iterable[Cells], is_live: bool) -> Iterator[Batch]:
        """A whole table that has its newest row first is turned round, unless its rows may merely be late."""
        batches = map(self.convert, blocks)
        first = next(batches, None)
        if (
            first
            and not is_live
            and getattr(self.options, "late", None) is None
            and has_falling_time(self.program, first)
        ):
            first = joined([first, *batches])
            if has_falling_time(self.program, first):
                # The last line is then the oldest, which no logger is still writing.
                self.notes[:] = [*(note for note in self.notes if note.kind is not Kind.OPEN_LINE), Kind.NEWEST_FIRST()]
                first = first[np.arange(len(first))[::-1]]
        yield from filter(None, [first])
        yield from batches

    def whole(self, data: Data) -> Batch:
        return joined(list(self.batches(data)))

    def one_row(self, row: Mapping[str, object], number: int) -> Batch:
        return self.convert(self.row_cells(row, number))

    def row_cells(self, row: Mapping[str, object], number: int) -> Cells:
        """A measurement that is absent is missing, unless some other name looks like a misspelling of it."""
        wanted, columns = self.wanted, {str(title): [value] for title, value in row.items()}
        readings = self._readings(columns)
        cells = next(read_cells(columns, replace(wanted, optional=readings), self.options, []))
        absent = [name for name in readings if name not in cells.columns]
        read = {*cells.titles.values(), *(title.partition("[")[0] for title in cells.titles.values())}
        for title in columns.keys() - read:
            if near := nearest(title, map(wanted.title, absent)) or (absent if absent == readings else []):
                raise DataError(f"row {number} has '{title}', which the model does not read, and lacks '{near[0]}'")
        filled = cells.columns | {name: from_numpy(np.full(1, np.nan)) for name in absent}
        return replace(cells, columns=filled, places=Places("the data", "row", np.array([number])))

    def _readings(self, titles: Collection[str]) -> list[str]:
        """The columns that one row may lack. If it has a computed column under its own name, they are of that kind."""
        wanted, slots = self.wanted, self.wanted.columns.slots
        own = [name for name in slots if {wanted.title(name), name.partition("[")[0]} & set(titles)]
        sources = wanted.choice(()).sources
        computed = wanted.choice([*slots, *own]).taken if own and not set(sources) & set(titles) else sources
        readings = [name for name in wanted.sensors if name not in slots] + computed
        return [name for name in readings if name not in (wanted.time, *wanted.inputs)]

    def conventions(self) -> Conventions:
        return {
            "decimals": self.numbers.earlier_decimals | self.numbers.decimals,
            "dated": self.times.dated,
            "date_order": self.times.dates.order,
            "origins": self.origins,
            "pace": self.times.dates.pace,
            "tables": self.conventions_by_table,
        }

    def adopt(self, conventions: Conventions) -> None:
        self.numbers.earlier_decimals = conventions["decimals"]
        self.times.dates.order = self.options.date_order or conventions["date_order"]
        # Rows that are read again must find the pace as they did then.
        self.times.dates.pace = {} if getattr(self.options, "skip_done", False) else conventions.get("pace", {})
        self.origins |= conventions.get("origins", dict.fromkeys(self.wanted.columns.relative, 0))
        self.times.dated, self.conventions_by_table = conventions["dated"], conventions.get("tables", {})

    def convert(self, cells: Cells) -> Batch:
        wanted, count = self.wanted, len(cells.places.numbers)
        if wanted.time_parts:
            cells = with_time_joined(cells, [str(wanted.time), *wanted.time_parts], bool(self.options.date_format))
        cells, marks = without_limit_signs(cells, self.censored)
        series = labels_in(cells, wanted.by) if wanted.by in cells.columns else None
        if series is not None:
            cells.refuse(str(wanted.by), flags(series.is_null()), "the name of the series is missing")
        times = self.times.read(cells, str(wanted.time), series) if self.has_time(cells) else None
        inputs, values = np.empty((len(wanted.inputs), count)), np.empty((len(wanted.sensors), count))
        for name, column in zip(wanted.inputs + wanted.sensors, [*inputs, *values], strict=True):
            is_read = name in cells.columns and name not in wanted.columns.slots
            column[:] = self.numbers.read(cells, name) if is_read else np.nan
        for name, column in () if wanted.is_partial else zip(wanted.inputs, inputs, strict=True):
            cells.refuse(name, np.isnan(column), "the input is missing", input_gap_advice(name, cells.titles[name]))
        given = {
            symbol: self._source(cells, symbol[0], name) if name in cells.columns else np.full(count, np.nan)
            for symbol, name in self.given(cells).items()
        }
        written = cells.as_written(str(wanted.time)) if times else None
        written = (
            pc.utf8_trim_whitespace(written.cast(pa.string())) if written is not None and is_text(written) else written
        )
        return Batch(cells.places, inputs.T, values.T, times, written, series, self._truth(cells), given | marks)

    def has_time(self, cells: Cells) -> bool:
        wanted = self.wanted
        return wanted.time in (wanted.choice(cells.columns).taken if wanted.computed_time else cells.columns)

    def given(self, cells: Cells) -> dict[tuple[str, int], str]:
        """The columns that computed ones come from, by the group and index of their symbols."""
        wanted, (taken, _, sources) = self.wanted, self.wanted.choice(cells.columns)
        numbers = [name for name in taken if not (self.times.dated and name == wanted.time)]
        symbols = {symbol: wanted.columns.sources[symbol[1]] for symbol in sources}
        return symbols | {("input", wanted.columns.slots[name]): name for name in numbers}

    def _source(self, cells: Cells, group: str, name: str) -> np.ndarray:
        values, columns = (self.labels if group == "label" else self.numbers).read(cells, name), self.wanted.columns
        is_timing = self.wanted.computed_time and name in columns.formulas[str(self.wanted.time)].origins
        if group != "column" or not (is_timing or name in columns.relative) or np.isnan(values).all():
            return values
        whole, rest = with_all_digits(self.numbers, cells, name, values)
        first = int(whole[np.isnan(values).argmin()])
        if origin := self.origins.setdefault(name, first) if name in columns.relative else 0:
            return (whole - origin) + rest
        if is_timing:
            check_digits(cells, name, values, whole, rest)
        return values

    def _truth(self, cells: Cells) -> dict[str, np.ndarray]:
        truth = {}
        for name in self.wanted.optional:
            if name in cells.columns and name != self.wanted.time:
                with suppress(DataError):  # A column that only shares a state's name is ignored, as others are.
                    truth[name] = self.numbers.read(cells, name)
        return truth


def input_gap_advice(name: str, title: str) -> str:
    """A rate and an increment need opposite things in a gap, so the user must choose."""
    line, column = f"data {name.partition('[')[0]} =", f'column("{title}"{", ..." if "[" in name else ""})'
    return (
        f"an input needs a value on every row; in place of 'input', write {line} held({column}) to keep the last "
        f"value, as for a rate, or {line} fill({column}, 0) to put in 0, as for an increment"
    )
