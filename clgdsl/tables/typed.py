"""Finds the model's columns in a frame or a mapping, and takes their cells as they are typed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from clgdsl.errors import DataError
from clgdsl.findings import Finding
from clgdsl.tables.arrays import as_arrow, plain
from clgdsl.tables.cells import Cells, Places
from clgdsl.tables.headers import WantedColumns, loosely

if TYPE_CHECKING:
    import pandas as pd


def typed_cells(
    values: Mapping[str, object], titles: dict[str, str], places: Places, schema: pa.Schema | None = None
) -> Cells:
    """Makes cells from a sequence for each of the model's names. `schema` is that of their Arrow table."""
    cells = Cells({}, titles, places)
    fields = {name: schema.field(title).metadata for name, title in titles.items() if schema and title in schema.names}
    for name, column in values.items():
        try:
            cells.columns[name], floats = (plain(column, fields[name]), None) if name in fields else as_arrow(column)
        except (TypeError, ValueError, pa.ArrowException) as error:
            raise DataError(f"{places.source}: cannot read the column '{titles[name]}': {error}") from None
        if floats is not None:
            cells.floats[name] = floats
    return cells


def read_frame(data: Any, source: str, wanted: WantedColumns, notes: list[Finding]) -> Cells:
    named: list[tuple[object, object]]
    schema = None
    if isinstance(data, Mapping):
        named = list(data.items())
    elif hasattr(data, "iloc"):
        frame = data.to_frame() if data.ndim == 1 else data
        named = list(frame.items())
        if wanted.time or wanted.by:
            named += _index_columns(frame, wanted)
    elif hasattr(data, "to_arrow") and (hasattr(data, "get_columns") or hasattr(data, "to_frame")):
        # Arrow lacks some of polars' types, so only the columns that are needed are converted.
        named = [(column.name, column) for column in (data.get_columns() if hasattr(data, "get_columns") else [data])]
    elif hasattr(data, "__arrow_c_stream__"):
        try:
            table = pa.table(data)
        except (TypeError, pa.ArrowException) as error:
            raise DataError(f"the data are not a table that Arrow can read: {error}") from None
        named = list(zip(table.column_names, table.columns, strict=True))
        schema = table.schema
    else:
        kind = type(data).__name__
        raise DataError(f"data must be a path, a pandas or polars frame, or a mapping of arrays, not {kind}")
    flat = [pair for title, values in named for pair in _vector_columns(str(title), values)]
    positions = wanted.locate([title for title, _ in flat], source, notes)
    titles = {name: flat[position][0] for name, position in positions.items()}
    values = {name: flat[at][1] for name, at in positions.items()}
    cells = typed_cells(values, titles, Places(source, "row", np.zeros(0)), schema)
    lengths = {len(column): titles[name] for name, column in cells.columns.items()}
    if len(lengths) > 1:
        each = ", ".join(f"'{title}' has {length}" for length, title in lengths.items())
        raise DataError(f"the data's columns differ in length: {each}")
    return replace(cells, places=Places(source, "row", 1 + np.arange(next(iter(lengths), 0))))


def _index_columns(frame: "pd.DataFrame", wanted: WantedColumns) -> Sequence[tuple[object, object]]:
    """A pandas index counts as columns. One that holds times is the time column, whatever its name."""
    index, taken = frame.index, {loosely(str(title)) for title in frame.columns}
    levels = [(title, index.get_level_values(level)) for level, title in enumerate(index.names)]
    levels = [(title, getattr(values, "to_timestamp", values.copy)()) for title, values in levels]
    named = [(title, values) for title, values in levels if title is not None and loosely(str(title)) not in taken]
    if wanted.time and loosely(wanted.title(wanted.time)) not in taken | {loosely(str(title)) for title, _ in named}:
        named += [(wanted.title(wanted.time), values) for _, values in levels if values.dtype.kind in "Mm"][:1]
    return named


def _vector_columns(title: str, values: object) -> list[tuple[str, object]]:
    if isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple | np.ndarray):
        values = np.array(values, dtype=object)
    if getattr(values, "ndim", 1) == 2:
        return [(f"{title}[{index}]", column) for index, column in enumerate(np.asanyarray(values).T)]
    return [(title, values)]
