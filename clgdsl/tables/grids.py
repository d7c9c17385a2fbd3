"""Reads the values of a model's tables: a row for each point, or a grid with its axes in the first row and column."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from clgdsl.compiler.builtins.columns import Columns
from clgdsl.compiler.builtins.lookup import LookupTable
from clgdsl.compiler.graph.grid import Axis, Grid
from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import Data, TableOptions
from clgdsl.tables.cells import Cells, Places, from_numpy
from clgdsl.tables.headers import LIKENESSES, WantedColumns
from clgdsl.tables.labels import Labels
from clgdsl.tables.numbers import NUMBER_LIKE, Numbers
from clgdsl.tables.sources import read_cells
from clgdsl.wording import USES_FLAGS, choices, listing

# JAX takes an array without copying it only if it starts at a multiple of this many bytes.
ALIGNMENT = 64
DOWN = "the first column"


class Tables(dict[str, Grid]):
    """The grids of a run, in the model's order. As the option `tables`, it is not read again."""

    findings: tuple[Finding, ...] = ()
    # For each table with keys, those of its rows as they were written.
    keys_of: Mapping[str, list[str]] = {}

    @cached_property
    def digests(self) -> dict[str, str]:
        """Hashes each table's numbers, so that its layout and format do not count."""
        hashes = {name: hashlib.sha256(repr(grid.values.shape).encode()) for name, grid in self.items()}
        for name, grid in self.items():
            for part in (*(axis.knots for axis in grid.axes), *grid.values.reshape(len(grid.values), -1)):
                hashes[name].update((part + 0.0).astype("<f8").tobytes())
        return {name: digest.hexdigest() for name, digest in hashes.items()}

    def __setitem__(self, name: str, grid: Grid) -> None:
        spare = np.empty(grid.values.size + ALIGNMENT // 8)
        values = spare[-spare.ctypes.data % ALIGNMENT // 8 :][: grid.values.size].reshape(grid.values.shape)
        values[...] = grid.values
        super().__setitem__(name, grid._replace(values=values))


def read_tables(
    declared: Sequence[LookupTable], given: Mapping[str, Data | Grid] | None, of_the_data: TableOptions
) -> Tables:
    """Of the options for the data only `missing` applies, and a `decimal` mark that a table leaves open."""
    if isinstance(given, Tables):
        return given
    given, tables, names = given or {}, Tables(), [table.name for table in declared]
    for name in given.keys() - set(names):
        raise OptionError(f"the model has no table '{name}'; {choices(str(name), names) if names else 'it has none'}")
    unaided = TableOptions.of(of_the_data, decimal=None)
    for table in declared:
        if table.name not in given:
            how = f"--table {table.name}=FILE" if USES_FLAGS.get() else f"tables={{'{table.name}': frame}}"
            raise OptionError(
                f"the model needs the values of the table {table}\n"
                f"  help: give them with {how}, with the columns {listing([*table.arguments, *table.value_columns])}"
            )
        notes: list[Finding] = []
        try:
            grid = _read(table, given[table.name], unaided, labels := Labels(), notes)
        except DataError:
            if not of_the_data.decimal:
                raise
            grid = _read(table, given[table.name], of_the_data, labels := Labels(), notes := [])
        tables[table.name] = grid
        skipped = (note for note in notes if note.kind in (Kind.SKIPPED, Kind.FOOTER))
        tables.findings += tuple(replace(note, text=f"the table '{table.name}': {note.text}") for note in skipped)
        if table.is_keyed:
            keys = zip(*(labels.texts(own.tolist()) for own in grid.values.T[: len(table.arguments)]), strict=True)
            tables.keys_of = {**tables.keys_of, table.name: [" ".join(map(str, key)) for key in keys]}
    return tables


@dataclass
class _EitherLayout(WantedColumns):
    """`across` has the titles of a header that is itself an axis."""

    across: Sequence[str] = ()
    may_be_a_grid: bool = False

    def score(self, header: Sequence[str]) -> int:
        return 1 if self._is_axis(header) else super().score(header)

    def locate(self, header: Sequence[str], place: str, notes: list[Finding]) -> dict[str, int]:
        if not self._is_axis(header):
            return super().locate(header, place, notes)
        # pandas writes its index last in a Parquet file.
        down = next((at for at, title in enumerate(header) if title.strip() and not _is_number(title)), 0)
        others = [at for at in range(len(header)) if at != down]
        self.across = [header[at].strip() for at in others]
        return {DOWN: down} | {str(at): at for at in others}

    def advice(self, name: str, title: str) -> str:
        return f"give the table's column the title '{name}'"

    def _is_axis(self, header: Sequence[str]) -> bool:
        """A short line of nothing but numbers is rather a point, under a header with the wrong titles."""
        numbers, filled = sum(map(_is_number, header)), sum(bool(title.strip()) for title in header)
        return self.may_be_a_grid and numbers >= max(2, filled - 1) and (numbers < len(header) or numbers > 4)


def _is_number(title: str) -> bool:
    return bool(NUMBER_LIKE.fullmatch(title.strip()))


def _read(table: LookupTable, source: Any, options: TableOptions, labels: Labels, notes: list[Finding]) -> Grid:
    names, label = [*table.arguments, *table.value_columns], f"the table '{table.name}'"
    keys = table.arguments if table.is_keyed else ()
    if isinstance(source, Mapping) and source.keys() >= {*table.arguments, table.name}:
        source = _as_points(table, source)
    elif hasattr(source, "reset_index") and not set(names) <= set(getattr(source, "columns", ())):
        source = _with_index(table, source)
    may_be_a_grid = len(table.arguments) == 2 and not (keys or table.shape)
    wanted = _EitherLayout(None, [], names, columns=Columns(labelled=set(keys)), may_be_a_grid=may_be_a_grid)
    numbers, places, blocks = Numbers(options, []), [], []
    # A mark for missing values, such as 0, may well be on an axis.
    on_axes = Numbers(TableOptions.of(options, missing=None), [])
    on_axes.decimals, kinds = numbers.decimals, dict.fromkeys([DOWN, *table.arguments], labels if keys else on_axes)
    for cells in read_cells(source, wanted, options, notes):
        if not isinstance(source, str | os.PathLike):
            cells = replace(cells, places=replace(cells.places, source=label))
        readers: dict[str, Numbers | Labels] = {name: kinds.get(name, numbers) for name in cells.columns}
        cells = _without_blanks(cells, readers, label)
        blocks.append(without_holes(cells, {n: readers[n] for n in (cells.columns if wanted.across else names)}, label))
        places.append(cells.places)
    if not sum(block.shape[1] for block in blocks):
        raise DataError(f"{label} has no rows")
    rows, columns = places[0].followed_by(places[1:]), np.hstack(blocks)
    if keys:
        return _from_keys(table, columns, rows, labels)
    if not wanted.across:
        return _from_points(table, columns, rows)
    places_across = Places(rows.source, "column", 2 + np.arange(len(columns) - 1))
    header = Cells({"": pa.array(list(filter(None, wanted.across)))}, {"": "the header"}, places_across)
    axes, values = [on_axes.read(header, ""), columns[0]], columns[1:]
    places, corner = [header.places, rows], cells.titles[DOWN]
    words = re.split(r"[\\/|]", corner)
    named = [at for word in words for at in (0, 1) if any(like(word) == like(names[at]) for like in LIKENESSES)]
    if not named:
        raise DataError(
            f"{rows.source}: {label} does not say which of {names[0]} and {names[1]} runs down its first column\n"
            "  help: write that one's name in the corner, or name a frame's index"
        )
    if named[0] == 0:
        axes, places, values = axes[::-1], places[::-1], values.T
    for name, axis, place in zip(names, axes, places, strict=False):
        if (repeated := _first_repeat(axis)) is not None:
            raise DataError(f"{place.name(repeated[1])}: {label} has {name} = {axis[repeated[1]]:.15g} twice")
    orders = [np.argsort(axis) for axis in axes]
    knots = [axis[order] for axis, order in zip(axes, orders, strict=True)]
    return _checked(table, knots, values[np.ix_(*orders)], rows.source)


def _without_blanks(cells: Cells, readers: Mapping[str, Numbers | Labels], label: str) -> Cells:
    """Drops a spreadsheet's empty rows and columns. A column with values must have its place on the axis."""
    filled = {name: ~np.isnan(readers[name].read(cells, name)) for name in cells.columns}
    untitled = [name for name in cells.columns if name != DOWN and not cells.titles[name].strip()]
    for name in (name for name in untitled if filled[name].any()):
        raise DataError(
            f"{cells.places.source}, column {int(name) + 1}: {label} has a hole in its first row; fill it in"
        )
    rows = np.flatnonzero(np.any(list(filled.values()), axis=0))
    columns = {name: column.take(from_numpy(rows)) for name, column in cells.columns.items() if name not in untitled}
    floats = {name: column[rows] for name, column in cells.floats.items()}
    return replace(cells, columns=columns, floats=floats, places=cells.places[rows])


def _as_points(table: LookupTable, arrays: Mapping[str, Any]) -> Mapping[str, Any]:
    """Lists the points of a table that is given as a vector for each argument, and an array of values."""
    if np.ndim(arrays[table.name]) < 2:
        return arrays
    axes, values = [np.ravel(arrays[name]) for name in table.arguments], np.asanyarray(arrays[table.name])
    if all(np.shape(arrays[name]) + table.shape != values.shape for name in table.arguments):
        if values.shape != (shape := (*map(len, axes), *table.shape)):
            raise DataError(f"{table} needs an array of the shape {shape}, but it has {values.shape}")
        axes = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    columns = values.reshape(-1, len(table.value_columns)).T
    return dict(zip([*table.arguments, *table.value_columns], [*axes, *columns], strict=True))


def _with_index(table: LookupTable, frame: Any) -> Any:
    """A pandas index is among the columns. That of a pivoted frame is named after what its columns are not."""
    if frame.ndim == 1:
        return frame.rename(table.name).reset_index()
    if frame.index.names == [None] and len(table.arguments) == 2 and frame.columns.name in table.arguments:
        frame = frame.rename_axis(index=table.arguments[1 - table.arguments.index(frame.columns.name)])
    has_axis = frame.index.names != [None] or all(_is_number(str(title)) for title in frame.columns)
    return frame.reset_index(allow_duplicates=True) if has_axis else frame


def without_holes(cells: Cells, readers: Mapping[str, Numbers | Labels], label: str) -> np.ndarray:
    """Reads these columns, which may have no gaps, into an array of columns by rows."""
    names, block = list(readers), np.array([reader.read(cells, name) for name, reader in readers.items()])
    for column in np.flatnonzero(np.isnan(block).any(1))[:1]:
        cells.refuse(names[column], np.isnan(block[column]), f"{label} has a hole here", "fill it in")
    return block


def _from_keys(table: LookupTable, columns: np.ndarray, places: Places, labels: Labels) -> Grid:
    keys = columns[: len(table.arguments)].T
    ranks = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    if pair := _first_repeat(ranks):
        key = " with ".join(map(repr, labels.texts(keys[pair[1]].tolist())))
        raise DataError(
            f"{places.name(pair[1])}: the table '{table.name}' has the key {key} twice; "
            f"it is also on {places.word} {places.numbers[pair[0]]}"
        )
    return Grid((), columns.T[np.argsort(ranks)])


def _from_points(table: LookupTable, columns: np.ndarray, places: Places) -> Grid:
    axes = [np.unique(column) for column in columns[: len(table.arguments)]]
    shape, count = tuple(map(len, axes)), columns.shape[1]

    def point(coordinates: Sequence[float]) -> str:
        return ", ".join(f"{name} = {x:.15g}" for name, x in zip(table.arguments, coordinates, strict=False))

    each = (f"{length:,} values of {name}" for length, name in zip(shape, table.arguments, strict=True))
    sizes = f"its {count:,} rows have {listing(each)}"
    if np.prod(shape, dtype=float) > 2 * count + 8:
        raise DataError(
            f"{places.source}: the table '{table.name}' is ragged, and no rectangular grid: {sizes}\n"
            "  help: give every combination of the arguments, with equal values spelled alike"
        )
    flat = np.ravel_multi_index([np.searchsorted(*pair) for pair in zip(axes, columns, strict=False)], shape)
    counts = np.bincount(flat, minlength=int(np.prod(shape)))
    if counts.max() > 1 and (pair := _first_repeat(flat)):
        raise DataError(
            f"{places.name(pair[1])}: the table '{table.name}' has the point {point(columns[:, pair[1]].tolist())} "
            f"twice; it is also on {places.word} {places.numbers[pair[0]]}"
        )
    if not counts.all():
        hole = [axis[at] for axis, at in zip(axes, np.unravel_index(counts.argmin(), shape), strict=True)]
        raise DataError(
            f"{places.source}: the table '{table.name}' has a hole at {point(hole)}: {sizes}\n"
            "  help: give every combination of the arguments"
        )
    values = columns[len(axes) :, np.argsort(flat)].T
    return _checked(table, axes, values.reshape((*shape, -1) if table.shape else shape), places.source)


def _first_repeat(values: np.ndarray) -> tuple[int, int] | None:
    order = np.argsort(values, kind="stable")
    same = np.flatnonzero(np.diff(values[order]) == 0)
    return min(zip(order[same].tolist(), order[same + 1].tolist(), strict=True), key=max, default=None)


def _checked(table: LookupTable, axes: list[np.ndarray], values: np.ndarray, source: str) -> Grid:
    for name, axis in zip(table.arguments, axes, strict=True):
        if len(axis) < 2:
            raise DataError(f"{source}: the table '{table.name}' needs at least two values of {name}, and has one")
    return Grid(tuple(map(Axis.of, axes)), values)
