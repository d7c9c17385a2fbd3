"""Reads the time column, in the unit that it has."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from clgdsl.compiler.program import SECONDS_PER_UNIT
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import TableOptions
from clgdsl.tables.batch import Times
from clgdsl.tables.cells import Cells
from clgdsl.tables.dates.parsing import NO_TIME, Dates
from clgdsl.tables.digits import with_all_digits
from clgdsl.tables.headers import loosely
from clgdsl.tables.numbers import NUMBER_LIKE, Numbers
from clgdsl.wording import option

COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
# Present-day dates, counted from 1970 in each unit.
EPOCHS = {"seconds": 1e9, "milliseconds": 1e12, "microseconds": 1e15, "nanoseconds": 1e18}
UNIT_WORDS = {
    "nanoseconds": "ns|nsecs?|nanos|nanoseconds?",
    "microseconds": "[uμ](s|secs?)|micros|microseconds?",
    "milliseconds": "ms|msecs?|millis|milliseconds?",
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "d|days?",
    "weeks": "weeks?",
    "years": "yrs?|years?",
}


class TimeReader:
    def __init__(self, unit: str | None, options: TableOptions, numbers: Numbers, notes: list[Finding]) -> None:
        self.unit, self.options, self.numbers, self.notes = unit, options, numbers, notes
        self.dated: bool | None = None
        self.dates = Dates(options, notes)
        # That of a column of numbers, if its title or a row of units names it.
        self.stated_unit: str | None = None

    def read(self, cells: Cells, name: str, series: pa.Array | None) -> Times:
        if first := self.dated is None:
            self.dated = self._holds_dates(cells.as_written(name))
        if not self.dated:
            return self._from_numbers(cells, name, first)
        if self.unit is None:
            advice = f"for dates, give the model's time a unit: 'time {name} in days' (or seconds, hours, ...)"
            raise cells.error(name, 0, "{} is not a number", advice)
        return replace(self.dates.read(cells, name, series), ticks_per_unit=self.ticks_per_unit)

    def _holds_dates(self, column: pa.Array) -> bool:
        if self.options.date_format or pa.types.is_temporal(column.type):
            return True
        sample = [str(cell).strip() for cell in column[:200].to_pylist() if cell is not None]
        in_days = self.unit in ("days", "weeks", "years") and not self.options.time_unit
        if in_days and sample and all(COMPACT_DATE.fullmatch(cell.removesuffix(".0")) for cell in sample):
            self.notes.append(Kind.COMPACT_DATES())
            return True
        dates = [cell for cell in sample if not NUMBER_LIKE.fullmatch(cell) or re.fullmatch(r"\d+\.\d\d?\.\d+", cell)]
        return 2 * sum(any(c.isdigit() for c in cell) for cell in dates) > len(sample)

    def _from_numbers(self, cells: Cells, name: str, first: bool) -> Times:
        values = self.numbers.read(cells, name)
        cells.refuse(name, np.isnan(values), *NO_TIME)
        self.stated_unit = _unit_named(cells.titles[name], cells.units.get(name, ""), name)
        is_open = self.unit and not self.options.time_unit
        stated = self.stated_unit if is_open and self.stated_unit != self.unit else None
        is_serial = first and is_open and self.unit != "days" and _like_serial_days(values)
        if unit := stated or self.epoch_of(values[0]) or ("days" if is_serial else None):
            cause = (
                f"it is titled in {unit}" if stated else f"{{}} looks like {unit} since {1900 if is_serial else 1970}"
            )
            advice = f"say what the numbers count: {option('time_unit', unit)}, or {option('time_unit', self.unit)}"
            raise cells.error(name, 0, f"{cause}, but the model's time is in {self.unit}", advice)
        return Times(*with_all_digits(self.numbers, cells, name, values), self.ticks_per_unit)

    @property
    def ticks_per_unit(self) -> float:
        """Dates tick in seconds."""
        if not self.unit:
            return 1.0
        tick = "seconds" if self.dated else self.options.time_unit or self.unit
        return SECONDS_PER_UNIT[self.unit] / SECONDS_PER_UNIT[tick]

    def epoch_of(self, time: float) -> str | None:
        """The unit in which this number would be a present-day date, if that is not the one that it is taken in."""
        if time < EPOCHS["seconds"] or not self.unit or self.options.time_unit:
            return None
        for unit, size in EPOCHS.items():
            if size <= time < 4 * size:
                return None if unit == self.unit else unit
        return None


def _unit_named(title: str, below: str, name: str) -> str | None:
    """Looks in the row of units, or else at the words that the title adds to the name. "Of day" is no unit."""
    words = (loosely(below) or loosely(title).removeprefix(f"{loosely(name)}_")).split("_of_")[0].split("_")
    words = [] if not below and loosely(title) == loosely(name) else words[::-1]
    return next((unit for word in words for unit, spelled in UNIT_WORDS.items() if re.fullmatch(spelled, word)), None)


def _like_serial_days(values: np.ndarray) -> bool:
    """Spreadsheets count days from 1900. A clock time then makes a fraction that is whole seconds, but not round."""
    seconds, thousandths = (np.abs(x - x.round()).max() < 0.05 for x in (values[:200] * 86400, values[:200] * 1000))
    return bool(values[:200].min() > 30_000 and values[:200].max() < 60_000 and seconds and not thousandths)
