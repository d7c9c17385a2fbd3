"""One typed column, from any library, as a plain Arrow array. A number is never read again as text."""

import datetime
import json
import uuid
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.cells import from_numpy

FRACTIONAL = (float, np.floating, Decimal)
TIMES = (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64)


def as_arrow(values: Any) -> tuple[pa.Array, np.ndarray | None]:
    """Converts a column to Arrow, and gives apart the floats of one of mixed types. Raises TypeError for no column."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return plain(values), None
    if isinstance(values, str | bytes | Mapping | set) or getattr(values, "ndim", 1) != 1:
        raise TypeError("it is not a sequence with one value per row")
    if hasattr(values, "to_arrow"):
        with suppress(pa.ArrowException):
            return plain(values.to_arrow()), None
        values = values.to_list()
    dtype = getattr(values, "dtype", np.dtype(object))
    if isinstance(dtype, np.dtype):
        if dtype.kind in "fiu" and not np.ma.isMaskedArray(values):
            # A narrow float stays narrow, so that a missing mark is rounded as the data were.
            kept = (dtype.kind, dtype.itemsize) in (("f", 2), ("f", 4), ("u", 8))
            kind = dtype.newbyteorder("=") if kept else float if dtype.kind == "f" else np.int64
            return from_numpy(np.asarray(values, kind)), None
        if dtype.kind in "Mm":
            # Arrow has four units, and would ignore the 10 in one of 10 ms.
            unit = np.datetime_data(dtype)[0]
            unit = unit if unit in ("ms", "us") else "s" if unit in "YMWDhms" else "ns"
            values = np.asanyarray(values).astype(f"{dtype.kind}8[{unit}]")
        if dtype.kind == "O" and any(isinstance(cell, TIMES) or hasattr(cell, "asfreq") for cell in values):
            import pandas as pd

            # Arrow would drop nanoseconds, and take a time with no zone for UTC.
            values = pd.Series(list(values))
            if pd.api.types.is_object_dtype(values):
                return _mixed(list(values))
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return _mixed(list(values))
    return plain(array), None


def plain(column: pa.Array | pa.ChunkedArray, metadata: Mapping[bytes, bytes] | None = None) -> pa.Array:
    """Removes encodings and extensions. `metadata` is the field's, which names an extension that is not loaded."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kind, metadata = array.type, metadata or {}
    extension = getattr(kind, "extension_name", None) or metadata.get(b"ARROW:extension:name", b"").decode()
    storage = getattr(array, "storage", array)
    if pa.types.is_dictionary(kind):
        return plain(array.dictionary, metadata).take(array.indices)
    if pa.types.is_run_end_encoded(kind):
        return plain(pc.run_end_decode(array))
    if extension == "pandas.period":
        import pandas as pd

        step = getattr(kind, "freq", None) or json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
        ordinals = storage.fill_null(np.iinfo(np.int64).min).to_numpy()
        return pa.array(pd.PeriodIndex.from_ordinals(ordinals, freq=step).to_timestamp())
    if extension == "arrow.uuid":
        return pa.array([cell and str(uuid.UUID(bytes=cell)) for cell in storage.to_pylist()], pa.string())
    if extension == "arrow.bool8":
        return storage.cast(pa.bool_())
    if extension or pa.types.is_nested(kind) or pa.types.is_interval(kind):
        raise TypeError(f"its type, {extension or kind}, is not a number, a time or a name")
    if "binary" in str(kind) or pa.types.is_string_view(kind) or pa.types.is_null(kind):
        return pa.array(array.to_pylist(), pa.string()) if "binary" in str(kind) else array.cast(pa.string())
    return array


def _mixed(cells: list[object]) -> tuple[pa.Array, np.ndarray | None]:
    rest = [None if cell is None or isinstance(cell, FRACTIONAL) else str(cell) for cell in cells]
    floats = np.array([cell if isinstance(cell, FRACTIONAL) else np.nan for cell in cells], dtype=float)
    return pa.array(rest, pa.string()), None if np.isnan(floats).all() else floats
