"""The one reader behind every command: from a table to batches of numbers that a model can use."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from clgdsl.compiler.program import Program, names
from clgdsl.errors import DataError, OptionError
from clgdsl.tables.cells import Cells, Places, flags, from_numpy, is_text, to_numpy
from clgdsl.tables.characters import trimmed
from clgdsl.tables.headers import Wanted
from clgdsl.tables.numbers import Numbers
from clgdsl.tables.options import TableOptions
from clgdsl.tables.sources import read_cells
from clgdsl.tables.times import TimeReader, Times
from clgdsl.wording import nearest


@dataclass(frozen=True)
class Batch:
    """Some consecutive rows. `values` are the measurements, NaN where missing."""

    places: Places
    inputs: np.ndarray
    values: np.ndarray
    times: Times | None = None
    # The time and the series' name, as they were written.
    time_cells: pa.Array | None = None
    series_cells: pa.Array | None = None
    truth: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        def part(cells: pa.Array | None) -> pa.Array | None:
            return None if cells is None else cells[rows] if isinstance(rows, slice) else cells.take(from_numpy(rows))

        truth = {name: values[rows] for name, values in self.truth.items()}
        times = self.times[rows] if self.times else None
        return Batch(
            self.places[rows],
            self.inputs[rows],
            self.values[rows],
            times,
            part(self.time_cells),
            part(self.series_cells),
            truth,
        )

    def series(self) -> tuple[list[str], np.ndarray]:
        """The names in order of appearance, and each row's index into them. A lone series has the empty name."""
        if self.series_cells is None:
            return [""], np.zeros(len(self), np.int64)
        encoded = self.series_cells.cast(pa.string()).dictionary_encode()
        return encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32, 0).astype(np.int64)

    def by_series(self) -> list[tuple[str, np.ndarray]]:
        """Each series' name and its rows."""
        series, codes = self.series()
        return list(
            zip(series, np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]), strict=True)
        )


def joined(batches: Sequence[Batch]) -> Batch:
    first = batches[0]
    if len(batches) == 1:
        return first

    def numbers(pick: Any) -> np.ndarray:
        return np.concatenate([pick(batch) for batch in batches])

    def cells(name: str) -> pa.Array | None:
        parts = [getattr(batch, name) for batch in batches]
        if parts[0] is not None and any(part.type != parts[0].type for part in parts):
            parts = [part.cast(pa.string()) for part in parts]
        return None if parts[0] is None else pa.concat_arrays(parts)

    times = first.times and Times(
        numbers(lambda b: b.times.whole), numbers(lambda b: b.times.rest), first.times.ticks_per_unit, first.times.dated
    )
    return Batch(
        Places(first.places.source, first.places.word, numbers(lambda b: b.places.numbers)),
        numbers(lambda b: b.inputs),
        numbers(lambda b: b.values),
        times,
        cells("time_cells"),
        cells("series_cells"),
        {name: numbers(lambda b, name=name: b.truth.get(name, np.full(len(b), np.nan))) for name in first.truth},
    )


class Reader:
    """`notes` says what was skipped or assumed. It is complete once the last batch has been read."""

    def __init__(
        self,
        program: Program,
        options: TableOptions,
        by: str | None = None,
        truth: bool = False,
        inputs_only: bool = False,
    ) -> None:
        self.options = options
        self.notes: list[str] = []
        time = program.time_column
        optional = ([time] if time else []) if inputs_only else names(program.states + program.reports) if truth else []
        self.wanted = Wanted(time, program.inputs, [] if inputs_only else names(program.sensors), by, optional)
        if by is not None and (
            not by or by in [time or "t", *program.inputs, *names(program.sensors + program.states + program.reports)]
        ):
            raise OptionError(f"--by needs a column that names the series, and the model already uses '{by}'")
        self.wanted.bind(options.columns)
        if options.time_unit and not program.time_unit:
            raise OptionError("--time-unit needs a model whose time has a unit, as in 'time stamp in seconds'")
        self.numbers = Numbers(options, self.notes)
        self.times = TimeReader(program.time_unit, options, self.numbers, self.notes)

    def batches(self, data: Any) -> Iterator[Batch]:
        empty = True
        for cells in read_cells(data, self.wanted, self.options, self.numbers, self.notes):
            if len(cells.places.numbers):
                empty = False
                yield self.convert(cells)
        if empty:
            source = "the data" if not isinstance(data, str) and not hasattr(data, "__fspath__") else data
            raise DataError(f"{'standard input' if source == '-' else source}: there are no rows of data")

    def whole(self, data: Any) -> Batch:
        return joined(list(self.batches(data)))

    def one_row(self, columns: dict[str, Any], number: int) -> Batch:
        """A measurement that is absent is missing, unless some other name looks like a misspelling of it."""
        wanted = self.wanted
        cells = next(read_cells(columns, replace(wanted, optional=wanted.sensors), self.options, self.numbers, []))
        absent = [name for name in wanted.sensors if name not in cells.columns]
        read = {*cells.titles.values(), *(title.partition("[")[0] for title in cells.titles.values())}
        for title in columns.keys() - read:
            if near := nearest(title, map(wanted.title, absent)) or (absent if absent == wanted.sensors else []):
                raise DataError(f"row {number} has '{title}', which the model does not read, and lacks '{near[0]}'")
        filled = cells.columns | {name: from_numpy(np.full(1, np.nan)) for name in absent}
        return self.convert(replace(cells, columns=filled, places=Places("the data", "row", np.array([number]))))

    def conventions(self) -> dict[str, Any]:
        """What the rows so far have shown of how the table is written. Later rows may be too few to show it."""
        return {
            "decimals": self.numbers.earlier_decimals | self.numbers.decimals,
            "dated": self.times.dated,
            "date_order": self.times.style.order,
        }

    def adopt(self, conventions: dict[str, Any]) -> None:
        self.numbers.earlier_decimals = conventions["decimals"]
        self.times.style.order = self.options.date_order or conventions["date_order"]
        self.times.dated = conventions["dated"]

    def convert(self, cells: Cells) -> Batch:
        wanted, count = self.wanted, len(cells.places.numbers)
        series = self._labels(cells, wanted.by)
        if series is not None and (unnamed := flags(series.is_null())).any():
            raise cells.error(str(wanted.by), int(unnamed.argmax()), "the name of the series is missing")
        times = None
        if wanted.time in cells.columns:
            keys = np.array(series.to_pylist(), dtype=object) if series is not None and self.options.timezone else None
            times = self.times.read(cells, str(wanted.time), keys)
        inputs, values = np.empty((len(wanted.inputs), count)), np.empty((len(wanted.sensors), count))
        for name, column in zip(wanted.inputs + wanted.sensors, [*inputs, *values], strict=True):
            column[:] = self.numbers.read(cells, name)
            if name in wanted.inputs and np.isnan(column).any():
                advice = "an input needs a value on every row; only measurements may be missing"
                raise cells.error(name, int(np.isnan(column).argmax()), "the input is missing", advice)
        return Batch(
            cells.places, inputs.T, values.T, times, self._labels(cells, wanted.time), series, self._truth(cells)
        )

    def _labels(self, cells: Cells, name: str | None) -> pa.Array | None:
        column = cells.columns.get(name or "")
        return trimmed(column.cast(pa.string())) if column is not None and is_text(column) else column

    def _truth(self, cells: Cells) -> dict[str, np.ndarray]:
        truth = {}
        for name in self.wanted.optional:
            if name in cells.columns and name != self.wanted.time:
                try:
                    truth[name] = self.numbers.read(cells, name)
                except DataError:
                    continue  # A column that only shares a state's name is one of those that are ignored.
        return truth
