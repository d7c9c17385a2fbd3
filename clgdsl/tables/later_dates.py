"""Writes the dates of a forecast as the data's own were written."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.tseries.api import guess_datetime_format

CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p")
# Those that pandas does not guess.
DAYS = ("%b-%d-%Y", "%d-%b-%y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y")


def spelled_like(
    cells: pa.Array, instants: pd.DatetimeIndex, offsets: pd.TimedeltaIndex, given: str | None
) -> pa.Array:
    """The last cell moved on by each offset, written in its own way if that can be found, else as ISO 8601."""
    last = cells[-1].as_py()
    if isinstance(last, datetime.time):
        start = datetime.datetime.combine(datetime.date.min, last)
        return pa.array([(start + offset).time() for offset in offsets], cells.type)
    if not isinstance(last, str):
        moment = pd.Timedelta(last) if isinstance(last, datetime.timedelta) else pd.Timestamp(last)
        return pa.array([moment + offset for offset in offsets]).cast(cells.type, safe=False)
    spelling = _spelling(cells.to_pylist(), instants, given)
    if spelling is None:
        return pa.array([stamp.isoformat() for stamp in instants[-1] + offsets])
    later = pd.to_datetime(last, format=spelling) + offsets
    if "%z" in spelling and "-%m-" in spelling:
        separator, utc = "T" if "T" in last else " ", "Z" if last.endswith("Z") else "+00:00"
        return pa.array([stamp.isoformat(separator).replace("+00:00", utc) for stamp in later])
    return pa.array(list(later.strftime(spelling)))


def _spelling(cells: list[str], instants: pd.DatetimeIndex, given: str | None) -> str | None:
    """The first that reads the cells as these instants, give or take a time zone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [guess_datetime_format(cells[-1], dayfirst=order) for order in (False, True)]
    dated = [*filter(None, [given, *guesses]), *(f"{day} {clock}".strip() for day in DAYS for clock in ("", *CLOCKS))]
    for spelling in (*CLOCKS, *dated):
        read = pd.to_datetime(cells, format=spelling, errors="coerce", utc=True).tz_localize(None)
        shifts = np.asarray((read - instants).total_seconds())
        if np.ptp(shifts) <= 1 and (spelling in CLOCKS or abs(shifts[-1]) < 86400):
            return spelling
    return None
