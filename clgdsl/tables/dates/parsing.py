"""Reads dates and times of day. Arrow parses ISO 8601, and pandas any other spelling. No order is guessed."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import DATE_ORDERS, TableOptions
from clgdsl.tables.batch import Times
from clgdsl.tables.cells import Cells, flags, from_numpy, to_numpy
from clgdsl.tables.characters import shapes_of
from clgdsl.tables.dates.spelling import date_and_clock, spelling_of
from clgdsl.tables.dates.zones import Pace, from_local, with_offsets
from clgdsl.tables.labels import as_labels
from clgdsl.wording import listing, option

CLOCK_ONLY = re.compile(r"(0{1,4} days?,? |-)?0{1,7}:00(:00(\.0+)?)?")
OFFSET = re.compile(r"[:T].*0\s*([AP]M\s*)?(Z|[-+]00:?00)", re.IGNORECASE)
# Each is tried only if some cell has such a shape.
RESPELLINGS = {
    r"^(\d{4}-\d\d-\d\d[^/]*)/.*": r"\1",  # An interval counts as its start.
    r"(:\d\d),(\d)": r"\1.\2",
    r"(?:UTC|GMT)([-+]\d)": r"\1",
    r"(:\d\d(?:\.\d+)? ?[-+])(\d)$": r"\10\2",
    r"(:\d\d(?:\.\d+)? ?[-+]\d\d)$": r"\1:00",
    r"\bSept\b": "Sep",
}
END_OF_DAY = r"([ T])24(:00(:00(\.0+)?)?([^\d:.]|$))"
FIELDS = {"d": "day", "m": "month", "y": "year"}
NO_TIME = "the time is missing", "every row needs its time"


class Dates:
    """Its times tick in seconds, with NaN as the rest of one that could not be read."""

    def __init__(self, options: TableOptions, notes: list[Finding]) -> None:
        self.options, self.notes, self.pace = options, notes, Pace()
        # The order of day, month and year, and whether times have zones, once some rows have shown it.
        self.order = options.date_order
        self.zoned: bool | None = None

    def read(self, cells: Cells, name: str, series: pa.Array | None) -> Times:
        column = cells.as_written(name)
        cells.refuse(name, flags(column.is_null()), *NO_TIME)
        if not pa.types.is_temporal(column.type):
            column = pc.utf8_trim_whitespace(column if pa.types.is_string(column.type) else as_labels(column))
            column = (None if self.options.date_format else _from_iso(column)) or column
        if pa.types.is_temporal(column.type):
            is_clock = pa.types.is_time(column.type) or pa.types.is_duration(column.type)
            times, zoned = _in_seconds(column), np.full(len(column), bool(getattr(column.type, "tz", None)))
        else:
            is_sorted = series is None and getattr(self.options, "late", None) is None
            times, zoned, is_clock = self._from_text(cells, name, column, is_sorted)
        if is_clock:
            return times
        self.zoned = bool(zoned[0]) if self.zoned is None else self.zoned
        cause = f"{{}} has {'no' if self.zoned else 'a'} time zone, unlike the first row"
        cells.refuse(name, zoned != self.zoned, cause, "give every time a zone, or none")
        zone = None if self.zoned else self.options.timezone
        return from_local(cells, name, times, zone, series, self.pace) if zone else times

    def _from_text(self, cells: Cells, name: str, text: pa.Array, is_sorted: bool) -> tuple[Times, np.ndarray, bool]:
        """Also tells which cells have a zone, and whether all are clocks with no date."""
        import pandas as pd

        given, shapes = self.options.date_format, shapes_of(text)[0]
        for pattern, plain in RESPELLINGS.items():
            if not (given and "/" in pattern) and any(re.search(pattern, shape) for shape in shapes):
                shapes = shapes_of(text := pc.replace_substring_regex(text, pattern, plain))[0]
        if not given or "%z" in given.lower():
            text = with_offsets(cells, name, text, shapes, bool(self.options.timezone))
        if (ends_day := flags(pc.match_substring_regex(text, END_OF_DAY))).any():
            text = pc.replace_substring_regex(text, END_OF_DAY, r"\100\2")
        shapes, kinds = shapes_of(text)
        zoned = np.array([bool(OFFSET.search(shape)) for shape in shapes])[kinds]
        if is_clock := not given and all(map(CLOCK_ONLY.fullmatch, shapes)):
            clocks = pc.replace_substring_regex(text, r"^([^:]*:\d\d)$", r"\1:00").to_pandas()
            spans = pd.to_timedelta(clocks.where(~clocks.str.contains(":[6-9]")), errors="coerce")
            times = _in_seconds(pa.array(spans))
        elif given:
            try:
                times = _parsed(text, shapes, kinds, [given.replace("%Z", "%z").replace(",%f", ".%f")] * len(shapes))
            except (ValueError, re.error) as error:
                raise cells.error(name, 0, f"{option('date_format')} cannot be used: {error}") from None
        else:
            times = self._in_its_order(cells, name, text, is_sorted)
        advice = f"correct the cell, or describe the spelling with {option('date_format')}, as in '%d/%m/%Y %H:%M'"
        cells.refuse(name, np.isnan(times.rest), "{} is not a date or time", advice)
        return replace(times, whole=times.whole + 86400 * ends_day), zoned, is_clock

    def _in_its_order(self, cells: Cells, name: str, text: pa.Array, is_sorted: bool) -> Times:
        """An order is ruled out by a cell that only another can read, or by times that only it makes rise and fall."""
        (shapes, kinds), orders = shapes_of(text), dict[tuple[str | None, ...], str]()
        for order in [self.order] if self.order else DATE_ORDERS:
            spellings = tuple(spelling_of(shape, order) for shape in shapes)
            # Beside a month's name, the day comes first by convention.
            if not orders or any(own and "%b" not in own.lower() for own in spellings):
                orders.setdefault(spellings, order)
        readings = {order: _parsed(text, shapes, kinds, spellings) for spellings, order in orders.items()}
        merits = {order: (_cells_read(own), is_sorted and _goes_one_way(own)) for order, own in readings.items()}
        order, *rivals = (order for order, merit in merits.items() if merit == max(merits.values()))
        times = readings[order]
        unclear = np.any([readings[rival].whole != times.whole for rival in rivals], axis=0)
        if unclear.any() and _cells_read(times) == len(text):
            cause = "the year could come first" if "ymd" in rivals else "either number could be the day"
            advice = listing((option("date_order", own) for own in (order, *rivals)), "or")
            raise cells.error(name, int(unclear.argmax()), f"in {{}} {cause}", f"use {advice}")
        if len(readings) > 1 and not rivals:
            self.order = order
            self.notes.append(Kind.DATE_ORDER(order=", ".join(map(FIELDS.__getitem__, order))))
        return times


def _cells_read(times: Times) -> int:
    """Counts up to the first that could not be."""
    return int(np.r_[np.isnan(times.rest), True].argmax())


def _goes_one_way(times: Times) -> bool:
    return not (((steps := np.diff(times.whole)) > 0).any() and (steps < 0).any())


def _from_iso(text: pa.Array) -> pa.Array | None:
    for zone in (None, "UTC"):
        for unit in ("us", "ns"):
            # Some releases of Arrow let distant years wrap around.
            if unit == "us" or "1678" <= pc.min(text).as_py() <= pc.max(text).as_py() < "2262":
                with suppress(pa.ArrowInvalid):
                    text[:1].cast(kind := pa.timestamp(unit, zone))  # A cast that fails words an error for every cell.
                    return text.cast(kind)
    return None


def _parsed(text: pa.Array, shapes: Sequence[str], kinds: np.ndarray, spellings: Sequence[str | None]) -> Times:
    """Each shape of cell has its own spelling, or none. Dates repeat, so their clocks are parsed apart."""
    whole, rest = np.zeros(len(text), np.int64), np.full(len(text), np.nan)
    for kind, (shape, spelling) in enumerate(zip(shapes, spellings, strict=True)):
        # pandas reads "now" and "today" under any format.
        if spelling and "0" in shape:
            cells, rest[rows] = text.take(from_numpy(rows := np.flatnonzero(kinds == kind))), 0.0
            for (start, stop), own, since in date_and_clock(shape, spelling):
                part = _in_seconds(_stamps(pc.utf8_slice_codeunits(cells, start, stop), own))
                whole[rows], rest[rows] = whole[rows] + part.whole + since, rest[rows] + part.rest
    return Times(whole, rest, 1.0, dated=True)


def _stamps(text: pa.Array, spelling: str) -> pa.Array:
    """Arrow is quicker, but has no fractions or sound zones, and would take the 30th of February."""
    import pandas as pd

    if re.fullmatch("(%[HIMSp]|[: ])+", spelling):
        return pc.strptime(text, spelling, "s", error_is_null=True)
    days = (distinct := text.dictionary_encode()).dictionary.to_pandas()
    return pa.array(pd.to_datetime(days, format=spelling, errors="coerce", utc=True)).take(distinct.indices)


def _in_seconds(column: pa.Array) -> Times:
    if pa.types.is_date(column.type) or pa.types.is_time(column.type):
        column = column.cast(pa.timestamp("ms") if pa.types.is_date(column.type) else pa.time64("ns"))
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    whole, left = np.divmod(to_numpy(column, np.int64, 0), per_second)
    return Times(whole, np.where(flags(column.is_null()), np.nan, left / per_second), 1.0, dated=True)
