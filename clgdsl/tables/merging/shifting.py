"""Adds an offset to the times of a table whose clock differs from the others'."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from clgdsl.errors import OptionError
from clgdsl.tables.batch import Batch
from clgdsl.tables.cells import from_numpy
from clgdsl.wording import choices, option


def offsets(shifts: Mapping[str, float], names: Sequence[Collection[str]]) -> list[float]:
    """Each table has some `names`. A topic moves by its log's shift and by its own."""
    known = list(dict.fromkeys(name for own in names for name in own))
    for name in (name for name in shifts if name not in known):
        raise OptionError(f"{option('shift')} names '{name}', which is no table that is read; {choices(name, known)}")
    return [sum(shifts.get(name, 0.0) for name in own) for own in names]


def shifted(offset: float, zone: str | None, batch: Batch) -> Batch:
    """Rounds as decimals would, so that 0.3 less 0.1 shares its row with 0.2."""
    assert batch.times and batch.time_cells is not None
    times, ticks = batch.times, offset * batch.times.ticks_per_unit
    if times.dated:
        seconds, nanoseconds = np.divmod(np.round(times.rest * 1e9).astype(np.int64) + round(ticks * 1e9), 10**9)
        times = replace(times, whole=times.whole + seconds, rest=nanoseconds / 1e9)
        kind = pa.duration("ns") if pa.types.is_duration(batch.time_cells.type) else pa.timestamp("ns", zone)
        return replace(batch, times=times, time_cells=from_numpy(times.whole * 10**9 + nanoseconds).cast(kind))
    scale = 10.0 ** (14 - np.floor(np.log10(np.maximum(np.abs(times.rest), abs(ticks)))))
    rest = np.round((times.rest + ticks) * scale) / scale
    # Beside a whole part, the rest is a fraction.
    carried = np.where(times.whole != 0, np.floor(rest), 0.0)
    times = replace(
        times, whole=times.whole + carried.astype(np.int64), rest=np.round((rest - carried) * scale) / scale
    )
    is_whole = pa.types.is_integer(batch.time_cells.type) and ticks == round(ticks)
    cells = times.whole + (times.rest.astype(np.int64) if is_whole else times.rest)
    return replace(batch, times=times, time_cells=from_numpy(cells))
