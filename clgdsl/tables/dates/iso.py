"""The quick way to read dates, without pandas: ISO 8601."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.cells import to_numpy
from clgdsl.tables.characters import trimmed


@dataclass
class DateStyle:
    """The order of day and month, and whether times have zones, once some rows have shown it."""

    order: str | None
    zoned: bool | None = None


def iso_dates(column: pa.Array, style: DateStyle) -> np.ndarray | None:
    """Parses to datetime64, in UTC if there are zones. Gives None to leave the column to the general parser."""
    if column.null_count:
        return None
    text = trimmed(column)
    for zoned in (False, True) if style.zoned is None else (style.zoned,):
        for unit in ("us", "ns"):
            if unit == "ns" and not _fits_nanoseconds(text):
                break
            kind = pa.timestamp(unit, "UTC" if zoned else None)
            with suppress(pa.ArrowInvalid):
                text[:1].cast(kind)  # A cast that fails is slow, as it words an error for every cell.
                stamps = to_numpy(text.cast(kind), np.int64, 0).view(f"datetime64[{unit}]")
                style.zoned = zoned
                return stamps
    return None


def _fits_nanoseconds(text: pa.Array) -> bool:
    """Some releases of Arrow let later and earlier years wrap around."""
    first, last = pc.min_max(text).as_py().values()
    return bool(first >= "1678" and last < "2262")
