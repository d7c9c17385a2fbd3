"""Rows of a table as the numbers that a model reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np
import pyarrow as pa

from clgdsl.tables.cells import Places, from_numpy, to_numpy
from clgdsl.tables.labels import as_labels


@dataclass(frozen=True)
class Times:
    """A time is `whole + rest` ticks, and the model's unit has `ticks_per_unit` of them."""

    whole: np.ndarray
    rest: np.ndarray
    ticks_per_unit: float
    dated: bool = False

    def __getitem__(self, rows: slice | np.ndarray) -> "Times":
        return Times(self.whole[rows], self.rest[rows], self.ticks_per_unit, self.dated)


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
    # Until the computed columns are filled in: what was read for them, by the group and index of its symbol.
    # From then on: the rows of keyed tables that they came from, under "place" and an input's slot.
    # At all times: the marks of censored cells.
    given: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        def part(cells: pa.Array | None) -> pa.Array | None:
            return None if cells is None else cells[rows] if isinstance(rows, slice) else cells.take(from_numpy(rows))

        truth, times = {name: values[rows] for name, values in self.truth.items()}, self.times and self.times[rows]
        given = {symbol: values[rows] for symbol, values in self.given.items()}
        labels = part(self.time_cells), part(self.series_cells)
        return Batch(self.places[rows], self.inputs[rows], self.values[rows], times, *labels, truth, given)

    def series(self) -> tuple[list[str], np.ndarray]:
        """The names in order of appearance, and each row's index into them. A lone series has the empty name."""
        if self.series_cells is None:
            return [""], np.zeros(len(self), np.int64)
        encoded = as_labels(self.series_cells).dictionary_encode()
        return encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32, 0).astype(np.int64)

    def by_series(self) -> list[tuple[str, np.ndarray]]:
        """Each series' name and its rows."""
        series, codes = self.series()
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return list(zip(series, rows, strict=True))


def only_falls(batch: Batch) -> bool:
    """Tells whether the time falls somewhere, and never rises within a series."""
    if not batch.times:
        return False
    codes = batch.series()[1]
    order = np.argsort(codes, kind="stable")
    steps = (np.diff(batch.times.whole[order]) + np.diff(batch.times.rest[order]))[np.diff(codes[order]) == 0]
    return bool(steps.any() and steps.max() <= 0)


def joined(batches: Sequence[Batch]) -> Batch:
    first = batches[0]
    if len(batches) == 1:
        return first

    truths = dict.fromkeys(name for batch in batches for name in batch.truth)

    def numbers(path: str) -> np.ndarray:
        return np.concatenate(list(map(attrgetter(path), batches)))

    def cells(name: str) -> pa.Array | None:
        parts = [getattr(batch, name) for batch in batches]
        if parts[0] is not None and any(part.type != parts[0].type for part in parts):
            parts = [as_labels(part) if name == "series_cells" else part.cast(pa.string()) for part in parts]
        return None if parts[0] is None else pa.concat_arrays(parts)

    return Batch(
        first.places.followed_by([batch.places for batch in batches[1:]]),
        numbers("inputs"),
        numbers("values"),
        first.times and replace(first.times, whole=numbers("times.whole"), rest=numbers("times.rest")),
        cells("time_cells"),
        cells("series_cells"),
        {name: np.concatenate([b.truth.get(name, np.full(len(b), np.nan)) for b in batches]) for name in truths},
        {own: np.concatenate([b.given.get(own, np.full(len(b), np.nan)) for b in batches]) for own in first.given},
    )
