"""The rows of a forecast: no measurements, and times that carry on as the data's did."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from clgdsl.compiler.program import Program
from clgdsl.errors import DataError
from clgdsl.tables.batch import Batch, Times, joined
from clgdsl.tables.cells import Places, is_text
from clgdsl.tables.dates.times import TimeReader
from clgdsl.wording import counted, option, quoted

# The step is the median of this many of the latest gaps.
RECENT = 25


class Horizon:
    def __init__(self, program: Program, rows: int, reader: TimeReader) -> None:
        self.program, self.rows, self.reader = program, rows, reader
        self.tail: Batch | None = None

    def watch(self, batch: Batch) -> None:
        """Keeps the latest rows of each series."""
        both = batch if self.tail is None else joined([self.tail, batch])
        keep = self.rows if self.program.driving_inputs else RECENT
        self.tail = both[np.sort(np.concatenate([rows[-keep:] for _, rows in both.by_series()]))]

    def batch(self) -> Batch | None:
        """The rows to add. A model with inputs gets none: the data's own last rows must be its forecast."""
        assert self.tail is not None
        tails = [(name, self.tail[rows]) for name, rows in self.tail.by_series()]
        if not self.program.driving_inputs:
            return joined([self._continued(tail) for _, tail in tails])
        for name, tail in tails:
            if (empty := int(np.isnan(tail.values).all(1)[::-1].cumprod().sum())) < self.rows:
                raise DataError(
                    f"{option('horizon', self.rows)} needs future values of the input "
                    f"{quoted(self.program.driving_inputs)}, but "
                    f"{f'the series {name!r}' if name else tail.places.source} ends "
                    f"with {counted(empty, 'row')} without measurements"
                    f"\n  help: end the data with {counted(self.rows, 'row')} that "
                    "give the inputs and leave the measurements empty"
                )
        return None

    def _continued(self, tail: Batch) -> Batch:
        last = tail[np.full(self.rows, len(tail) - 1)]
        places = Places("the forecast", "step", 1 + np.arange(self.rows))
        blank = replace(
            last,
            places=places,
            values=last.values * np.nan,
            truth={name: column * np.nan for name, column in last.truth.items()},
        )
        if tail.times is None or tail.time_cells is None:
            return blank
        gaps = np.diff(tail.times.whole) + np.diff(tail.times.rest)
        if not (gaps > 0).any():
            raise DataError(
                f"{option('horizon')} needs two different times in '{self.program.time_column}' to know their step"
            )
        step = float(f"{np.sort(gaps[gaps > 0])[((gaps > 0).sum() - 1) // 2]:.10g}")
        if not tail.times.dated:
            times, cells = _next_numbers(tail.times, tail.time_cells, step, self.rows)
            return replace(blank, times=times, time_cells=cells)
        from clgdsl.tables.dates.later import later_dates

        zoned = bool(self.reader.style.zoned)
        ahead, cells = later_dates(tail.times, tail.time_cells, step, self.rows, self.reader.options, zoned)
        return replace(blank, times=_later(tail.times, ahead), time_cells=cells)


def _later(times: Times, ahead: np.ndarray) -> Times:
    return replace(times, whole=np.full(len(ahead), times.whole[-1]), rest=times.rest[-1] + ahead)


def _next_numbers(times: Times, cells: pa.Array, step: float, count: int) -> tuple[Times, pa.Array]:
    from decimal import Decimal

    last = Decimal(int(times.whole[-1])) + Decimal(repr(float(times.rest[-1])))
    text = [format((last + k * Decimal(repr(step))).normalize(), "f") for k in range(1, count + 1)]
    if is_text(cells) and "," in cells[-1].as_py() and not times.whole[-1] and times.rest[-1] % 1:
        text = [cell.replace(".", ",") for cell in text]
    return _later(times, step * np.arange(1, count + 1)), pa.array(text).cast(cells.type)
