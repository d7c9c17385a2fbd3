"""The quick way to read dates, without pandas: ISO 8601, and other dates that are all spelled alike."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.cells import Cells, to_numpy
from clgdsl.tables.characters import ZERO, from_grid, spans, trimmed
from clgdsl.tables.uneven_dates import as_iso, date_numbers, year_leads

EVEN = re.compile(r"(\d\d([./-])\d\d\2\d{4}|\d{4}([./])\d\d\3\d\d)( \d\d:\d\d[^M]*)?", re.ASCII)
NAMED = re.compile(r"\d\d([- /])[A-Za-z]{3}\1\d{4}( \d\d:\d\d[^M]*)?", re.ASCII)
MONTHS = np.frombuffer(b"janfebmaraprmayjunjulaugsepoctnovdec", np.uint8).reshape(12, 3)
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class DateStyle:
    """The order of day and month, and whether times have zones, once some rows have shown it."""

    def __init__(self, order: str | None, notes: list[str]) -> None:
        self.order, self.notes = order, notes
        self.zoned: bool | None = None

    def decide(self, cells: Cells, name: str, first: np.ndarray, middle: np.ndarray) -> None:
        """From the first two numbers of each date."""
        days_first, days_second = first > 12, middle > 12
        if days_first.any() or days_second.any():
            self.order = "dmy" if days_first[(days_first | days_second).argmax()] else "mdy"
            self.notes.append(f"read dates as {'day, month' if self.order == 'dmy' else 'month, day'}, year")
        elif (unclear := first != middle).any():
            cause = "in {} either number could be the day, and the other the month"
            raise cells.error(name, int(unclear.argmax()), cause, "use --date-order dmy or --date-order mdy")


def quick_dates(cells: Cells, name: str, style: DateStyle) -> np.ndarray | None:
    """As datetime64, in UTC if they have zones. None leaves the column, and any error in it, to the general way."""
    if cells.columns[name].null_count:
        return None
    text = trimmed(cells.columns[name])
    if NAMED.fullmatch(text[0].as_py()):
        return _from_iso(_month_numbered(text), style)
    stamps = _from_iso(_year_first(cells, name, text, style) if EVEN.fullmatch(text[0].as_py()) else text, style)
    return _from_iso(_padded(cells, name, text, style), style) if stamps is None else stamps


def _from_iso(text: pa.Array | None, style: DateStyle) -> np.ndarray | None:
    if text is None:
        return None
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


def _year_first(cells: Cells, name: str, text: pa.Array, style: DateStyle) -> pa.Array | None:
    """Rewrites 31/12/2024, 12-31-2024 and 2024.12.31 as 2024-12-31."""
    leads = year_leads(text)
    if style.order == "ymd" or (given := _grid(text, (4, 7) if leads else (2, 5))) is None:
        return None
    written = given.copy()
    if not leads:
        if style.order is None:
            digits = given[:, [0, 1, 3, 4]] - np.uint8(ZERO)
            if (digits > 9).any():
                return None
            style.decide(cells, name, *(10 * digits[:, ::2] + digits[:, 1::2]).T)
        for to, at in enumerate(
            (6, 7, 8, 9, 2, 0, 1, 5, 3, 4) if style.order == "mdy" else (6, 7, 8, 9, 5, 3, 4, 2, 0, 1)
        ):
            written[:, to] = given[:, at]
    written[:, 4] = written[:, 7] = ord("-")
    return from_grid(written)


def _month_numbered(text: pa.Array) -> pa.Array | None:
    """Rewrites 31-Dec-2024 as 2024-12-31. An unknown name becomes month 0."""
    if (given := _grid(text, (2, 6))) is None:
        return None
    found = pc.index_in(pc.ascii_lower(from_grid(given[:, 3:6])), from_grid(MONTHS))
    month, written = (to_numpy(found, np.int32, -1) + 1).astype(np.uint8), given[:, 1:].copy()
    for to, at in ((0, 7), (1, 8), (2, 9), (3, 10), (8, 0), (9, 1)):
        written[:, to] = given[:, at]
    written[:, 5], written[:, 6] = ZERO + month // 10, ZERO + month % 10
    written[:, 4] = written[:, 7] = ord("-")
    return from_grid(written)


def _grid(text: pa.Array, marks: tuple[int, int]) -> np.ndarray | None:
    """A row of bytes for each cell, if all have the same length and the same characters at `marks`."""
    edges, codes = spans(text)
    if (np.diff(edges) != edges[1]).any():
        return None
    given = codes.reshape(len(text), -1)
    return None if any((given[:, at] != given[0, at]).any() for at in marks) else given


def _padded(cells: Cells, name: str, text: pa.Array, style: DateStyle) -> pa.Array | None:
    """Rewrites 1/31/24 1:05 PM as 2024-01-31 13:05:00."""
    if (style.order == "ymd" and not year_leads(text)) or (numbers := date_numbers(text)) is None:
        return None
    if year_leads(text):
        return as_iso(*numbers)
    first, middle, year, *clock = numbers
    if style.order is None:
        style.decide(cells, name, first, middle)
    return as_iso(year, *((first, middle) if style.order == "mdy" else (middle, first)), *clock)


def seconds_and_fraction(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    per_second, ticks = PER_SECOND[np.datetime_data(stamps.dtype)[0]], stamps.view(np.int64)
    whole = ticks // per_second
    return whole, (ticks - whole * per_second) / per_second
