"""Rows of a table with their cells as they were found, and where each came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.errors import DataError
from clgdsl.wording import listing

MOST_LINES = 2**44


@dataclass(frozen=True)
class Places:
    """Where rows are in the user's table: lines of a text file, or rows of anything else."""

    source: str
    word: str
    numbers: np.ndarray

    def __getitem__(self, rows: slice | np.ndarray) -> "Places":
        return replace(self, numbers=self.numbers[rows])

    def name(self, row: int) -> str:
        return f"{self.source}, {self.word} {self.numbers[row]}"

    def beside_the_row(self, row: int) -> str:
        """Says where a row is in the file, for a message that already has its number in the series."""
        return f"{self.word} {self.numbers[row]}, " if self.word != "row" else ""

    def followed_by(self, others: Sequence["Places"]) -> "Places":
        return replace(self, numbers=np.concatenate([places.numbers for places in (self, *others)]))


@dataclass(frozen=True)
class MergedPlaces(Places):
    """Where merged rows came from. `numbers` counts them.

    Attributes:
        sources: each table's name, and its word for a row.
        origins: rows by the tables that share one: a table's place among the sources and its own line, or 0 for none.
    """

    sources: tuple[tuple[str, str], ...]
    origins: np.ndarray

    def of(self, own: Places, table: int) -> "MergedPlaces":
        return replace(self, numbers=own.numbers, origins=(own.numbers + table * MOST_LINES)[:, None])

    @property
    def tables(self) -> np.ndarray:
        return self.origins[:, 0] // MOST_LINES

    def __getitem__(self, rows: slice | np.ndarray) -> "MergedPlaces":
        return replace(self, numbers=self.numbers[rows], origins=self.origins[rows])

    def name(self, row: int) -> str:
        places = [divmod(origin, MOST_LINES) for origin in self.origins[row].tolist() if origin]
        return listing(f"{', '.join(self.sources[table])} {line}" for table, line in places) or "the forecast"

    def beside_the_row(self, row: int) -> str:
        return f"{self.name(row)}, "

    def followed_by(self, others: Sequence[Places]) -> "MergedPlaces":
        parts = [getattr(own, "origins", own.numbers[:, None] * 0) for own in (self, *others)]
        width = max(part.shape[1] for part in parts)
        parts = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]
        return replace(self, numbers=super().followed_by(others).numbers, origins=np.concatenate(parts))


@dataclass(frozen=True)
class Cells:
    # By the model's names.
    columns: dict[str, pa.Array]
    titles: dict[str, str]
    places: Places
    delimiter: str = ","
    # Where a typed column mixes floats with text: the floats, NaN elsewhere. `columns` then has the rest.
    floats: dict[str, np.ndarray] = field(default_factory=dict)
    # Where each column is in a text table.
    positions: dict[str, int] = field(default_factory=dict)
    # What a row of units says.
    units: dict[str, str] = field(default_factory=dict)

    def as_written(self, name: str) -> pa.Array:
        if name not in self.floats:
            return self.columns[name]
        return pc.coalesce(self.columns[name], from_numpy(self.floats[name]).cast(pa.string()))

    def refuse(self, name: str, wrong: np.ndarray, cause: str, help: str = "") -> None:
        """Raises for the first cell that is `wrong`, if any is."""
        if wrong.any():
            raise self.error(name, int(wrong.argmax()), cause, help)

    def error(self, name: str, row: int, cause: str, help: str = "") -> DataError:
        """`cause` may hold {} for the cell."""
        cell = self.as_written(name)[row].cast(pa.string()).as_py() or ""
        cause = cause.replace("{}", repr(cell if len(cell) <= 60 else cell[:57] + "..."), 1)
        advice = f"\n  help: {help}" if help else ""
        return DataError(f"{self.places.name(row)}, column '{self.titles[name]}': {cause}{advice}")


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def owned_by_arrow(content: bytes) -> pa.BufferReader:
    """Copies bytes for Arrow. A thread of its own that let go of Python's bytes at exit would abort the process."""
    pa.FixedSizeBufferWriter(buffer := pa.allocate_buffer(len(content))).write(content)
    return pa.BufferReader(buffer)


def flags(mask: pa.Array) -> np.ndarray:
    """A boolean array, false where null."""
    return to_numpy(mask.cast(pa.uint8()), np.uint8, 0).astype(bool)


def to_numpy(column: pa.Array, dtype: type, null: float) -> np.ndarray:
    """Converts through the buffers, because Arrow's own conversion imports pandas, which is slow."""
    if not len(column):
        return np.zeros(0, dtype)
    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values: np.ndarray = np.frombuffer(data, dtype, rows.stop)[rows]
    if not column.null_count:
        return values
    return np.where(np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows], values, null)


def from_numpy(values: np.ndarray) -> pa.Array:
    """Converts numbers to Arrow, with null for NaN."""
    values = np.ascontiguousarray(values)
    present = values == values
    validity = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, pa.py_buffer(values)])
