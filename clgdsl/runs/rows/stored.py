"""Rows as a checkpoint holds them: in an Arrow stream, which keeps the types of their cells."""

import numpy as np
import pyarrow as pa

from clgdsl.tables.batch import Batch, Times
from clgdsl.tables.cells import Places, from_numpy, to_numpy
from clgdsl.tables.dates.times import TimeReader


def to_bytes(batch: Batch, with_numbers: bool = True) -> np.ndarray:
    columns = {"row": from_numpy(batch.places.numbers), "time": batch.time_cells, "series": batch.series_cells}
    columns |= {part: from_numpy(getattr(batch.times, part)) for part in ("whole", "rest") if batch.times}
    if with_numbers:
        plain = {(part, at): x for part in ("inputs", "values") for at, x in enumerate(getattr(batch, part).T)}
        columns |= {f"{group} {at}": from_numpy(x) for (group, at), x in (plain | batch.given).items()}
    table, sink = pa.table({name: own for name, own in columns.items() if own is not None}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_bytes(content: np.ndarray, reader: TimeReader) -> Batch:
    table = pa.ipc.open_stream(content.tobytes()).read_all()
    columns, times = {name: table[name].combine_chunks() for name in table.column_names}, None
    if "whole" in columns:
        ticks = to_numpy(columns["whole"], np.int64, 0), to_numpy(columns["rest"], np.float64, 0)
        times = Times(*ticks, 1.0 if reader.dated is None else reader.ticks_per_unit, bool(reader.dated))
    numbered = (name.split() for name in columns if " " in name)
    given = {(group, int(at)): to_numpy(columns[f"{group} {at}"], np.float64, np.nan) for group, at in numbered}
    inputs, values = (
        np.reshape([given.pop(symbol) for symbol in list(given) if symbol[0] == part], (-1, len(table))).T
        for part in ("inputs", "values")
    )
    places = Places("the checkpoint", "row", to_numpy(columns["row"], np.int64, 0))
    return Batch(places, inputs, values, times, columns.get("time"), columns.get("series"), {}, given)
