"""The dates of a forecast: they follow the local calendar, and are written as the data's own were."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from clgdsl.tables.batch import Times
from clgdsl.tables.cells import is_text
from clgdsl.tables.dates.spelling import CLOCK, clock_spelling, spelling_of
from clgdsl.tables.dates.times import TimeReader

DAY = pd.Timedelta(days=1)


def later_dates(
    times: Times, cells: pa.Array, step: float, count: int, reader: TimeReader
) -> tuple[np.ndarray, pa.Array]:
    """The seconds from the last row to each of `count` more, and their cells."""
    options, zoned = reader.options, reader.dates.zoned
    instants = pd.to_datetime(times.whole, unit="s") + _span(times.rest)
    zone: datetime.tzinfo | None = ZoneInfo(options.timezone) if options.timezone else None
    if getattr(cells.type, "tz", None):
        zone = zone or cells[-1].as_py().tzinfo
    local = instants.tz_localize("UTC").tz_convert(zone).tz_localize(None) if zone else instants
    spelling = options.date_format or _spelling(cells[-1].as_py(), reader.dates.order) if is_text(cells) else None
    if zoned and not zone:
        # Offsets alone do not tell when the clocks will change, so the last one holds.
        written = [pd.to_datetime(cell, format=spelling, errors="coerce") for cell in cells.to_pylist() if spelling]
        written = [stamp for stamp in written if stamp.tzinfo]
        zone = written[-1].tzinfo if written else datetime.UTC
        local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in written]) if written else local
    last = instants[-1].tz_localize("UTC").tz_convert(zone)
    later = _by_calendar(local, count)
    if later is None:
        later = last + _span(step * np.arange(1, count + 1))
    elif zone:
        later = later.tz_localize(zone, ambiguous=np.ones(count, bool), nonexistent="shift_forward")
    ahead = later - last
    return (ahead / pd.Timedelta(seconds=1)).to_numpy(), _written(
        cells, later if zoned else later.tz_localize(None), ahead, spelling
    )


def _span(seconds: np.ndarray) -> pd.TimedeltaIndex:
    """Converts to durations, in microseconds if they suffice, since nanoseconds span few years."""
    nanoseconds = np.round(seconds % 1 * 1e9).astype(np.int64)
    fraction = nanoseconds.view("m8[ns]") if (nanoseconds % 1000).any() else (nanoseconds // 1000).view("m8[us]")
    return pd.TimedeltaIndex(np.floor(seconds).astype("m8[s]") + fraction)


def _by_calendar(local: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """Continues rows that are whole days apart on the local clock: daily, monthly or on working days."""
    local = local.unique()
    gaps = (local[1:] - local[:-1]).sort_values()
    if gaps.empty or (step := gaps[(len(gaps) - 1) // 2]) < DAY:
        return None
    # Local midnights that were written in UTC wobble by an hour.
    days = local.round("D") if step >= 27 * DAY else local
    rhythm = pd.DatetimeIndex(days, freq="infer").freq if len(days) > 2 and days.is_unique else None
    if rhythm is None and step >= 27 * DAY and (days.is_month_end.all() or len(set(days.day)) == 1):
        months = round(step / DAY / 30.44)
        later = pd.DatetimeIndex([days[-1] + pd.DateOffset(months=months * k) for k in range(1, count + 1)])
        return (later + pd.offsets.MonthEnd(0) if days.is_month_end.all() else later) + (local[-1] - days[-1])
    if rhythm is None and step == DAY and (days.day_of_week < 5).all() and len(days) > 5:
        rhythm = pd.offsets.BusinessDay()
    if rhythm is None and step % DAY:
        return None
    return pd.date_range(days[-1], periods=count + 1, freq=rhythm or step)[1:] + (local[-1] - days[-1])


def _written(cells: pa.Array, later: pd.DatetimeIndex, ahead: pd.TimedeltaIndex, spelling: str | None) -> pa.Array:
    """Spells the dates as the last cell is spelled if that can be found, and else as ISO 8601."""
    last = cells[-1].as_py()
    if isinstance(last, datetime.time):
        return pa.array(later.time, cells.type)
    if not isinstance(last, str):
        return pa.array(last + ahead if isinstance(last, datetime.timedelta) else later).cast(cells.type, safe=False)
    if spelling is None or ("%z" in spelling and "-%m-" in spelling):
        separator, utc = " " if spelling and "T" not in last else "T", "Z" if last.endswith("Z") else "+00:00"
        return pa.array([stamp.isoformat(separator).replace("+00:00", utc) for stamp in later])
    if "%f" in spelling and later.nanosecond.any():
        return pa.array([stamp.strftime(spelling.replace("%f", f"%f{stamp.nanosecond:03}")) for stamp in later])
    return pa.array(list(later.strftime(spelling)))


def _spelling(cell: str, order: str | None) -> str | None:
    clock = CLOCK.fullmatch(cell)
    return clock_spelling(clock) if clock else None if "Q" in cell else spelling_of(cell, order or "dmy")
