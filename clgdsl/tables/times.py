"""Reads the time column, keeping every digit of a large number."""

from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from clgdsl.compiler.program import SECONDS_PER_UNIT
from clgdsl.tables.cells import Cells, flags, is_text
from clgdsl.tables.characters import whole_and_fraction
from clgdsl.tables.numbers import NUMBER_LIKE, Numbers
from clgdsl.tables.options import TIME_UNITS, TableOptions
from clgdsl.tables.quick_dates import DateStyle, quick_dates, seconds_and_fraction

if TYPE_CHECKING:
    from clgdsl.tables.dates import Dates

# From here on, a float64 loses digits that a clock may have.
LARGE = 1e8
# Present-day dates, counted from 1970 in each unit.
EPOCHS = {"seconds": 1e9, "milliseconds": 1e12, "microseconds": 1e15, "nanoseconds": 1e18}


@dataclass(frozen=True)
class Times:
    """A time is `whole + rest` ticks, and the model's unit has `ticks_per_unit` of them."""

    whole: np.ndarray
    rest: np.ndarray
    ticks_per_unit: float
    dated: bool = False

    def __getitem__(self, rows: Any) -> "Times":
        return Times(self.whole[rows], self.rest[rows], self.ticks_per_unit, self.dated)


class TimeReader:
    def __init__(self, unit: str | None, options: TableOptions, numbers: Numbers, notes: list[str]) -> None:
        self.unit, self.options, self.numbers, self.notes = unit, options, numbers, notes
        self.dated: bool | None = None
        self.style = DateStyle(options.date_order, notes)
        self.dates: Dates | None = None

    def read(self, cells: Cells, name: str, series: np.ndarray | None) -> Times:
        column = cells.columns[name]
        if first := self.dated is None:
            self.dated = self._holds_dates(column)
        if not self.dated:
            return self._from_numbers(cells, name, first)
        if self.unit is None:
            advice = f"for dates, give the model's time a unit: 'time {name} in days' (or seconds, hours, ...)"
            raise cells.error(name, 0, "{} is not a number", advice)
        stamps = quick_dates(cells, name, self.style) if is_text(column) and not self.options.date_format else None
        if stamps is None:
            self._require_all(
                cells, name, flags((self.numbers.cleaned(column) if is_text(column) else column).is_null())
            )
        if stamps is None or (self.options.timezone and not self.style.zoned):
            from clgdsl.tables.dates import Dates

            self.dates = self.dates or Dates(self.options, self.style)
            stamps = self.dates.read(cells, name, series, stamps)
        return Times(*seconds_and_fraction(stamps), SECONDS_PER_UNIT[self.unit], dated=True)

    def _holds_dates(self, column: pa.Array) -> bool:
        if self.options.date_format or pa.types.is_temporal(column.type):
            return True
        sample = [str(cell).strip() for cell in column[:200].to_pylist() if cell is not None]
        if (
            self.unit in ("days", "weeks", "years")
            and not self.options.time_unit
            and sample
            and all(map(_is_compact_date, sample))
        ):
            self.notes.append("read the times as dates written YYYYMMDD")
            return True
        dates = [
            cell
            for cell in sample
            if not NUMBER_LIKE.fullmatch(cell) or (cell.count(".") == 2 and len(cell.split(".")[1]) < 3)
        ]
        return 2 * sum(any(c.isdigit() for c in cell) for cell in dates) > len(sample)

    def _require_all(self, cells: Cells, name: str, missing: np.ndarray) -> None:
        if missing.any():
            raise cells.error(name, int(missing.argmax()), "the time is missing", "every row needs its time")

    def _from_numbers(self, cells: Cells, name: str, first: bool) -> Times:
        values = self.numbers.read(cells, name)
        self._require_all(cells, name, np.isnan(values))
        if first and self.unit not in (None, "days") and not self.options.time_unit and _like_serial_days(values):
            self.notes.append(f"read the times as {self.unit}; if they are a spreadsheet's dates, use --time-unit days")
        whole, rest = self._with_all_digits(cells, name, values)
        written_in = self.options.time_unit or self.unit
        if self.unit and not self.options.time_unit:
            for unit, size in EPOCHS.items():
                if unit != self.unit and size <= values[0] < 4 * size:
                    cause = f"{{}} looks like {unit} since 1970, but the model's time is in {self.unit}"
                    raise cells.error(
                        name, 0, cause, f"say what the numbers count: --time-unit {unit}, or --time-unit {self.unit}"
                    )
        return Times(whole, rest, TIME_UNITS[self.unit] / TIME_UNITS[written_in] if self.unit and written_in else 1.0)

    def _with_all_digits(self, cells: Cells, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        column, sizes = cells.columns[name], np.abs(values)
        whole, large = np.zeros(len(values), np.int64), (sizes >= LARGE) & (sizes < 2.0**62)
        if not large.any():
            return whole, values
        if pa.types.is_floating(column.type):
            whole[large] = np.floor(values[large])
            return whole, values - whole
        if large.all() and (plain := whole_and_fraction(self.numbers.pointed(column.cast(pa.string()), name))):
            return plain
        rest = values.copy()
        whole[large], rest[large] = _exactly(self.numbers.standardized(cells, name).filter(pa.array(large)))
        return whole, rest


def _exactly(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    if plain := whole_and_fraction(text):
        return plain
    numbers = [divmod(Decimal(cell), 1) for cell in text.to_pylist()]
    return np.array([int(whole) for whole, _ in numbers]), np.array([float(rest) for _, rest in numbers])


def _like_serial_days(values: np.ndarray) -> bool:
    """Spreadsheets count days from 1900. A clock time then makes a fraction that is whole seconds, but not round."""

    def whole(numbers: np.ndarray) -> bool:
        return bool(np.abs(numbers - numbers.round()).max() < 0.05)

    days = values[:200]
    return bool(days.min() > 30_000 and days.max() < 60_000 and whole(days * 86400) and not whole(days * 1000))


def _is_compact_date(cell: str) -> bool:
    return (
        len(cell) == 8
        and cell.isdigit()
        and cell[:2] in ("19", "20")
        and "01" <= cell[4:6] <= "12"
        and "01" <= cell[6:] <= "31"
    )
