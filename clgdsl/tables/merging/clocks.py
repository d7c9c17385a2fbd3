"""Brings the times of several tables into one form."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from clgdsl.compiler.program import SECONDS_PER_UNIT, Program
from clgdsl.errors import DataError, OptionError
from clgdsl.tables.batch import Batch, Times
from clgdsl.tables.cells import from_numpy, is_text
from clgdsl.tables.characters import holds, with_points
from clgdsl.tables.dates.times import TimeReader
from clgdsl.tables.labels import as_labels
from clgdsl.wording import listing, option


def check_time_line(program: Program, work: str) -> None:
    if not program.time_column:
        raise OptionError(f"{work} by their time, so the model needs a line such as 'time stamp in seconds'")


class CommonClock:
    """Decides from each table's first batch how all will state their times and their series."""

    def __init__(self, readers: Sequence[TimeReader], firsts: Sequence[Batch], carried: Sequence[Batch]) -> None:
        dated = {times.dates.zoned: b.places.source for times, b in zip(readers, firsts, strict=True) if times.dated}
        zone = readers[0].options.timezone if readers else None
        if {True, False} <= dated.keys() and not zone:
            raise DataError(
                f"the times of {dated[True]} have a zone, and those of {dated[False]} have none\n"
                f"  help: name the zone of the local times, as in {option('timezone', 'Europe/Rome')}"
            )
        units = {
            times.stated_unit: b.places.source for times, b in zip(readers, firsts, strict=True) if times.stated_unit
        }
        if len(firsts) > 1 and len({*units, readers[0].options.time_unit} - {None}) > 1:
            stated = listing(f"{source} gives its time in {unit}" for unit, source in units.items())
            raise DataError(f"{stated}, and merged tables must all count in one unit\n  help: convert their times")
        self.zone = zone or ("UTC" if True in dated else None)
        self.seconds_per_unit = SECONDS_PER_UNIT[readers[0].unit or "seconds"] if dated else None
        self.times_agree = len({self._spelling(batch.time_cells) for batch in [*firsts, *carried]}) == 1
        self.series_agree = len({getattr(batch.series_cells, "type", None) for batch in [*firsts, *carried]}) == 1

    def __call__(self, batch: Batch) -> Batch:
        assert batch.times and batch.time_cells is not None
        times, cells, series = batch.times, batch.time_cells, batch.series_cells
        if self.seconds_per_unit and not times.dated:
            times = _since_1970(times, self.seconds_per_unit)
        if self.seconds_per_unit and not self.times_agree:
            microseconds = times.whole * 10**6 + np.round(times.rest * 1e6).astype(np.int64)
            cells = from_numpy(microseconds).cast(pa.timestamp("us", self.zone))
        elif not self.times_agree:
            cells = with_points(cells) if is_text(cells) and holds(cells, ",") else cells.cast(pa.string())
        series = series if series is None or self.series_agree else as_labels(series)
        return replace(batch, times=times, time_cells=cells, series_cells=series)

    def _spelling(self, cells: pa.Array) -> object:
        if not is_text(cells):
            return cells.type
        return (
            re.sub(r"\d", "0", re.sub(r"\.\d+", "", cells[0].as_py())) if self.seconds_per_unit else holds(cells, ",")
        )


def _since_1970(times: Times, seconds_per_unit: float) -> Times:
    """Takes numbers that stand beside dates as counts from 1970, and gives them in seconds as dates have them."""
    seconds = seconds_per_unit / times.ticks_per_unit
    ticks, longer = max(1, round(1 / seconds)), max(1, round(seconds))
    whole, left = np.divmod(times.whole * longer, ticks)
    more, rest = np.divmod((left + times.rest * longer) / ticks, 1.0)
    return Times(whole + more.astype(np.int64), rest.round(9), seconds_per_unit, dated=True)
