"""Reads one row of Python values in microseconds, once the reader has found where its columns are.

It takes only what needs no thought, and gives None for the rest. The reader then reads that row, or says what is wrong.
"""

import math
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from clgdsl.compiler.builtins.labels import label_text
from clgdsl.errors import DataError
from clgdsl.tables.digits import LARGE
from clgdsl.tables.reader import Reader

NUMBERS = frozenset([float, int, bool, np.float64, np.float32, np.int64, np.int32, np.int16, np.uint16, np.uint8])
SEQUENCES = frozenset([list, tuple, np.ndarray])
DECIMAL = re.compile(r"-?[0-9]{1,17}(\.[0-9]+)?([eE][-+]?[0-9]+)?")
ISO = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,6})?)?(Z|[-+][0-9]{2}:[0-9]{2})?)?"
)
# By whether a time has a zone.
EPOCH = {False: datetime(1970, 1, 1), True: datetime(1970, 1, 1, tzinfo=UTC)}
# A number this close to a mark for missing values may be that mark in a narrower type.
NEAR_A_MARK = 1e-3
MOST_LAYOUTS = 1024


class Layout(NamedTuple):
    """How to read rows with the same titles: the `names`, and their `places` among the cells, or -1 if absent.

    The names are the declared inputs, the measurements, and then the sources of computed columns, as in `given`.
    """

    names: list[str]
    places: list[int]
    given: tuple[tuple[str, int], ...]
    time: int | None
    # Where the labels are among the names.
    labels: list[int]
    # And the sources that count from an origin.
    relative: list[int]
    # Layouts with the same key give the same kinds of numbers.
    key: str


class PlainRow(NamedTuple):
    """The `numbers` are in the order of the layout's names. `ticks` has the time's whole part and its rest."""

    layout: Layout
    numbers: list[float]
    time: object
    ticks: tuple[int, float] | None


class PlainRows:
    """Remembers the layouts that it has met. It changes nothing else, so copies of a filter can share it."""

    def __init__(self) -> None:
        self.layouts: dict[tuple[object, ...], Layout] = {}

    def read(self, reader: Reader, row: Mapping[str, Any]) -> PlainRow | None:
        titles: list[object] = []
        cells: list[Any] = []
        # A pandas series is slow to go through item by item.
        is_series = type(row) is not dict and hasattr(row, "iloc")
        for title, cell in zip(row.index.tolist(), row.tolist(), strict=True) if is_series else row.items():  # type: ignore[attr-defined]
            if type(cell) not in SEQUENCES:
                titles.append(title)
                cells.append(cell)
            elif getattr(cell, "ndim", 1) == 1:
                titles.append((title, len(cell)))
                cells += cell.tolist() if type(cell) is np.ndarray else cell
            else:
                return None
        if not (layout := self.layouts.get(key := tuple(titles)) or self._learnt(reader, row, key)):
            return None
        cells.append(math.nan)
        numbers = [cells[place] for place in layout.places]
        try:
            for place in layout.labels:
                numbers[place] = _label(reader, numbers[place])
            for place in layout.relative:
                whole, rest = _ticks(reader, name := layout.names[place], numbers[place])
                numbers[place] = (whole - reader.origins[name]) + rest
            if reader.numbers.missing_values or not NUMBERS.issuperset(map(type, numbers)):
                numbers = [_number(reader, name, cell) for name, cell in zip(layout.names, numbers, strict=True)]
            numbers = list(map(float, numbers))
            read_time = _date if reader.times.dated else _time
            time, ticks = (None, None) if layout.time is None else read_time(reader, cells[layout.time])
        except (ValueError, OverflowError, TypeError, KeyError):
            return None
        if math.inf in numbers or -math.inf in numbers:
            return None
        return PlainRow(layout, numbers, time, ticks)

    def _learnt(self, reader: Reader, row: Mapping[str, object], key: tuple[object, ...]) -> Layout | None:
        try:
            cells = reader.row_cells(row, 0)
        except DataError:
            return None
        flat = [
            own
            for title in key
            for own in ([f"{title[0]}[{i}]" for i in range(title[1])] if isinstance(title, tuple) else [str(title)])
        ]
        if len(set(flat)) < len(flat) or not set(cells.titles.values()) <= set(flat):
            return None
        wanted, given = reader.wanted, reader.given(cells)
        if wanted.time_parts:
            return None
        places = {name: flat.index(title) for name, title in cells.titles.items()}
        direct = [
            -1 if name in wanted.columns.slots else places.get(name, -1) for name in wanted.inputs + wanted.sensors
        ]
        if len(self.layouts) >= MOST_LAYOUTS:
            self.layouts.clear()
        layout = self.layouts[key] = Layout(
            [*wanted.inputs, *wanted.sensors, *given.values()],
            direct + [places.get(name, -1) for name in given.values()],
            tuple(given),
            places[str(wanted.time)] if reader.has_time(cells) else None,
            [place for place, (group, _) in enumerate(given, len(direct)) if group == "label"],
            [place for place, name in enumerate(given.values(), len(direct)) if name in wanted.columns.relative],
            repr((*given, reader.has_time(cells))),
        )
        return layout


def _label(reader: Reader, cell: Any) -> float:
    if cell is None or cell != cell:
        return math.nan
    is_whole = type(cell) is int or (type(cell) is float and cell % 1 == 0 and abs(cell) < 2**53)
    if not (is_whole or isinstance(cell, str | np.integer)) or "e+" in (text := str(cell)):
        raise ValueError
    return reader.labels.code(label_text(text))


def _number(reader: Reader, name: str, cell: Any) -> float:
    """Text counts once the reader has seen that its column has decimal points."""
    if cell is None or (type(cell) is str and cell.strip().lower() in reader.numbers.missing):
        return math.nan
    if type(cell) is str and (match := DECIMAL.fullmatch(cell)):
        if match[1] and (reader.options.decimal or reader.numbers.decimals.get(name)) != ".":
            raise ValueError
    elif type(cell) not in NUMBERS:
        raise ValueError
    number, marks = float(cell), reader.numbers.missing_values
    if marks and number not in marks and any(math.isclose(number, mark, rel_tol=NEAR_A_MARK) for mark in marks):
        raise ValueError
    return math.nan if number in marks else number


def _time(reader: Reader, cell: Any) -> tuple[object, tuple[int, float]]:
    """The time as an estimate gives it back, and its ticks."""
    if type(cell) is float and abs(cell) < LARGE and not reader.numbers.missing_values:
        return cell, (0, cell)
    whole, rest = _ticks(reader, str(reader.wanted.time), cell)
    if rest != rest or reader.times.epoch_of(whole) or type(cell) in (bool, np.float32):
        raise ValueError
    return cell.item() if isinstance(cell, np.generic) else cell, (whole, rest)


def _ticks(reader: Reader, name: str, cell: Any) -> tuple[int, float]:
    if not abs(number := _number(reader, name, cell)) >= LARGE:
        return 0, number
    if not abs(number) < 2.0**62:
        raise ValueError
    whole, rest = divmod(Decimal(str(cell)), 1)
    return int(whole), float(rest)


def _date(reader: Reader, cell: Any) -> tuple[object, tuple[int, float]]:
    cell, moment = (cell, cell) if type(cell) is datetime else _as_moment(reader, cell)
    if isinstance(moment, datetime):
        if (has_zone := moment.tzinfo is not None) != reader.times.dates.zoned:
            raise ValueError
        if not has_zone and reader.options.timezone:
            moment = _in_zone(moment, ZoneInfo(reader.options.timezone))
    if type(moment) not in (datetime, timedelta) and hasattr(moment, "value"):
        # One of pandas' own, which counts nanoseconds.
        whole, nanoseconds = divmod(moment.value, 10**9)
        return cell, (whole, nanoseconds / 10**9)
    since = moment - EPOCH[moment.tzinfo is not None] if isinstance(moment, datetime) else moment
    return cell, (since.days * 86400 + since.seconds, since.microseconds / 10**6)


def _as_moment(reader: Reader, cell: Any) -> tuple[object, Any]:
    """Returns the cell as an estimate gives it back, and as a date with a clock or as a duration."""
    if type(cell) is str and not reader.options.date_format and ISO.fullmatch(cell):
        return cell, datetime.fromisoformat(cell)
    if type(cell) is date:
        return cell, datetime(cell.year, cell.month, cell.day)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        import pandas as pd

        cell = pd.Timestamp(cell) if isinstance(cell, np.datetime64) else pd.Timedelta(cell)
    if not isinstance(cell, datetime | timedelta) or cell != cell:
        raise ValueError
    return cell, cell


def _in_zone(local: datetime, zone: ZoneInfo) -> datetime:
    """The hours around a change of the clocks are the reader's business."""
    plain = datetime.combine(local.date(), local.time())
    early, late = plain.replace(tzinfo=zone), (plain + timedelta(hours=1)).replace(tzinfo=zone, fold=1)
    if early.utcoffset() != late.utcoffset() or getattr(local, "nanosecond", 0) > 0:
        raise ValueError
    return early
