"""Reads dates and times of day. It never guesses between day and month."""

import re
import warnings
from copy import copy
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from clgdsl.errors import DataError
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import TableOptions
from clgdsl.tables.cells import Cells
from clgdsl.tables.dates.clocks import days_and_clocks
from clgdsl.tables.dates.iso import DateStyle
from clgdsl.wording import option

# As in POSIX and pandas.
FIRST_SHORT_YEAR = 1969
NUMERIC_DATE = r"^(\d{1,4})([./-])(\d{1,2})[./-](\d{1,4})(?!\d)\.?,?"
CLOCK_ONLY = r"^([0-9]{1,4} days?,? |-)?[0-9]{1,7}:[0-5][0-9](:[0-5][0-9](\.[0-9]+)?)?$"
CLOCK = r"\b\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm]\s*)?(?:[-+]\d{4})?"
YEAR = r"\d{4}|\d+[- ][A-Za-z]{3,9}[- ]\d\d"
YEAR_FIRST = ("ISO8601", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p")
# Only abbreviations with one common meaning.
ZONES = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
# Capitals after the clock, unless they are half of a day, a month or a weekday.
ZONE_NAME = (
    r"(:\d\d(?:\.\d+)?(?:\s*[AaPp][Mm])?)\s*"
    r"(?![AP]M|JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|MON|TUE|WED|THU|FRI|SAT|SUN)([A-Z]{3,5})\b(.*)$"
)
SHORT_YEAR = r"((?:^|\s)\d\d?[- ][A-Za-z]{3,9}[- ])(\d\d)(?![\d:])"
OFFSET = r"\d:?\d\d(?:\.\d+)?\s*(?:[AaPp][Mm]\s*)?(?:Z|[-+]\d\d(?::?\d\d)?)$"


class Dates:
    def __init__(self, options: TableOptions, style: DateStyle, notes: list[Finding]) -> None:
        self.options, self.style, self.notes = options, style, notes
        self.latest: dict[object, pd.Timestamp] = {}
        self.days: dict[str, np.datetime64] = {}

    def read(self, cells: Cells, name: str, series: np.ndarray | None, parsed: np.ndarray | None) -> np.ndarray:
        """Returns the times as datetime64 or timedelta64. Any that are `parsed` lack only the zone."""
        given = cells.as_written(name)
        if pa.types.is_time(given.type):
            given = given.cast(pa.time64("ns")).view(pa.duration("ns"))
        column = pd.Series(given.to_pandas(date_as_object=False) if parsed is None else parsed)
        if column.dtype.kind == "m":
            return column.to_numpy()
        if column.dtype.kind == "M":
            zoned, stamps = column.dt.tz is not None, pd.to_datetime(column, utc=True)
            self._check_zones(cells, name, np.full(len(column), zoned))
        else:
            text = column.astype(str).str.strip().str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
            if not self.options.date_format and text.str.match(CLOCK_ONLY).all():
                return pd.to_timedelta(text.where(text.str.count(":") == 2, text + ":00")).to_numpy()
            zoned, stamps = self._parsed(cells, name, text)
        stamps = stamps.dt.tz_localize(None)
        if not zoned and self.options.timezone:
            stamps = self._from_local(cells, name, stamps, series)
        return stamps.to_numpy()

    def by_days_and_clocks(self, cells: Cells, name: str) -> np.ndarray | None:
        """Parses each different date once, and the clocks with Arrow. Gives None to leave the column to `read`."""
        if not (split := days_and_clocks(cells.as_written(name), self.options.date_format)) or self.style.zoned:
            return None
        days, spelling, clocks = split
        if new := [day for day in days.dictionary.to_pylist() if day not in self.days]:
            own = Dates(replace(self.options, date_format=spelling), copy(self.style), [])
            places = replace(cells.places, numbers=np.zeros(len(new), int))
            try:
                zoned, stamps = own._parsed(Cells({name: pa.array(new)}, cells.titles, places), name, pd.Series(new))
            except DataError:
                return None
            midnights = stamps.dt.tz_localize(None).to_numpy()
            if zoned or (midnights != midnights.astype("M8[D]")).any():
                return None
            vars(self.style).update(vars(own.style))
            self.notes += own.notes
            self.days |= dict(zip(new, midnights.astype("M8[s]"), strict=True))
        return np.array([self.days[day] for day in days.dictionary.to_pylist()])[days.indices.to_numpy()] + clocks

    def _parsed(self, cells: Cells, name: str, text: pd.Series) -> tuple[bool, pd.Series]:
        text = text.str.replace(r"\s*(?:UTC|GMT)([-+]\d)", r"\1", regex=True)
        if text.str.contains(r"[A-Z]{3}").any():
            text = self._with_offsets(cells, name, text)
        has_zone = text.str.contains(OFFSET) & text.str.contains(r"[:T]")
        text = text.mask(text.isin(["now", "today"]), "")  # pandas reads these under any format.
        if self.options.date_format:
            try:
                stamps = pd.to_datetime(text, format=self.options.date_format, errors="coerce", utc=True)
            except (ValueError, re.error) as error:
                raise cells.error(name, 0, f"{option('date_format')} cannot be used: {error}") from None
        else:
            text = self._year_first(cells, name, text)
            # pandas would take the century that is nearest to today.
            text = text.str.replace(SHORT_YEAR, lambda date: date[1] + _century(int(date[2])) + date[2], regex=True)
            # pandas would fill in a missing year. The clock's digits must not pass for one.
            text = text.where(text.str.replace(CLOCK, "", regex=True).str.contains(YEAR), "")
            stamps = _in_any_spelling(text)
        if stamps.isna().any() and not (stamps.dt.nanosecond > 0).any():
            stamps = self._with_distant_years(text, stamps)
        advice = f"correct the cell, or describe the spelling with {option('date_format')}, as in '%d/%m/%Y %H:%M'"
        cells.refuse(name, stamps.isna().to_numpy(), "{} is not a date or time", advice)
        self._check_zones(cells, name, has_zone.to_numpy())
        return bool(self.style.zoned), stamps

    def _with_offsets(self, cells: Cells, name: str, text: pd.Series) -> pd.Series:
        """Turns the abbreviations of zones into offsets. pandas 2 would drop those that it does not know."""
        spelled = self.options.date_format or ""
        zones = text.str.extract(ZONE_NAME)[1]
        unknown = zones.notna() & ~zones.isin(ZONES)
        if not (self.options.timezone or spelled):
            advice = f"name the zone with {option('timezone', 'Australia/Sydney')}, or write offsets such as +11:00"
            cells.refuse(
                name, unknown.to_numpy(), "{} has a time zone that is unknown, or has several meanings", advice
            )

        def offset(found: re.Match[str]) -> str:
            clock, zone, rest = found.groups()
            if zone in ZONES and not (spelled and rest):
                return f"{clock}{rest}{' ' if rest else ''}{ZONES[zone]:+03}:00"
            return found[0] if spelled else clock + rest

        return text.str.replace(ZONE_NAME, offset, regex=True)

    def _check_zones(self, cells: Cells, name: str, has_zone: np.ndarray) -> None:
        self.style.zoned = bool(has_zone[0]) if self.style.zoned is None else self.style.zoned
        cause = f"{{}} has {'no' if self.style.zoned else 'a'} time zone, unlike the first row"
        cells.refuse(name, has_zone != self.style.zoned, cause, "give every time a zone, or none")

    def _with_distant_years(self, text: pd.Series, stamps: pd.Series) -> pd.Series:
        """pandas 2 parses a column to nanoseconds, which span few years, but a single cell may have any year."""
        found, spelling = stamps.dt.tz_localize(None).to_numpy().astype("datetime64[us]"), self.options.date_format
        for row in np.flatnonzero(stamps.isna()):
            try:
                stamp = pd.Timestamp(datetime.strptime(text.iloc[row], spelling) if spelling else text.iloc[row])
            except (ValueError, OverflowError):
                break
            if pd.isna(stamp) or pd.Timestamp.min.year < stamp.year < pd.Timestamp.max.year:
                break
            found[row] = stamp.to_datetime64()
        return pd.Series(found)

    def _year_first(self, cells: Cells, name: str, text: pd.Series) -> pd.Series:
        """Rewrites 31/12/2024, 12/31/24 and 2024.12.31 as 2024-12-31."""
        if text.str.match(r"\d{4}-\d\d").all():
            return text
        parts = text.str.extract(NUMERIC_DATE)
        numeric = parts[0].notna()
        if not numeric.any():
            return text
        first, middle, last = (parts[index].fillna("1") for index in (0, 2, 3))
        leads = first.str.len() == 4
        if self.style.order is None and (numeric & ~leads).any():
            self._decide_order(cells, name, *(part.where(~leads, "1").to_numpy(int) for part in (first, middle)))
        leads |= self.style.order == "ymd"
        day, month = (middle, first) if self.style.order == "mdy" else (first, middle)
        year, month, day = last.where(~leads, first), month.where(~leads, middle), day.where(~leads, last)
        century = year.astype(int).map(_century).astype(object)
        year = year.where(year.str.len() > 2, century + year.str.zfill(2).astype(object))
        rest = text.str.replace(NUMERIC_DATE, "", regex=True)
        # A month past 12 must fail, and not be swapped with the day by a lenient parser.
        rewritten = (year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + rest).where(month.astype(int) <= 12, "")
        return rewritten.where(numeric, text)

    def _decide_order(self, cells: Cells, name: str, first: np.ndarray, middle: np.ndarray) -> None:
        """Finds whether the day or the month comes first, from the first two numbers of each date."""
        days_first, days_second = first > 12, middle > 12
        if days_first.any() or days_second.any():
            self.style.order = "dmy" if days_first[(days_first | days_second).argmax()] else "mdy"
            self.notes.append(Kind.DATE_ORDER(order="day, month" if self.style.order == "dmy" else "month, day"))
        elif (unclear := first != middle).any():
            cause = "in {} either number could be the day, and the other the month"
            advice = f"use {option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
            raise cells.error(name, int(unclear.argmax()), cause, advice)

    def _from_local(self, cells: Cells, name: str, local: pd.Series, series: np.ndarray | None) -> pd.Series:
        """Converts to UTC. In the hour that comes twice, a time is the earlier unless that would run backwards."""
        zone = ZoneInfo(str(self.options.timezone))
        early, late = (
            local.dt.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT").dt.tz_convert(None)
            for summer in (True, False)
        )
        cells.refuse(name, early.isna().to_numpy(), f"{{}} does not exist in {zone}: the clocks skip it")
        stamps = early.copy()
        for row in np.flatnonzero(early != late):
            key = None if series is None else series[row]
            before = self.latest.get(key)
            if before is not None and early.iloc[row] <= before <= late.iloc[row]:
                stamps.iloc[row] = late.iloc[row]
            self.latest[key] = stamps.iloc[row]
        return stamps


def _century(short_year: int) -> str:
    return "20" if short_year < FIRST_SHORT_YEAR % 100 else "19"


def _in_any_spelling(text: pd.Series) -> pd.Series:
    """Parses in the spelling of the first cell, or else cell by cell, which is many times slower."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Left to guess, pandas would take 2024-13-01 for a year, a day and a month.
        for spelling in (*(YEAR_FIRST if text.iloc[0][:4].isdigit() else [None]), "mixed"):
            if spelling != "mixed" and pd.isna(pd.to_datetime(text.iloc[0], format=spelling, errors="coerce")):
                continue
            if (stamps := pd.to_datetime(text, format=spelling, errors="coerce", utc=True)).notna().all():
                break
    return stamps
