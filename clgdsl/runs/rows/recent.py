"""The latest rows of each series, from which a forecast takes its step. A checkpoint keeps their times."""

import numpy as np
import pyarrow as pa

from clgdsl.compiler.program import Program
from clgdsl.runs.rows.series import Sorted
from clgdsl.tables.batch import Batch, Times, joined
from clgdsl.tables.cells import Places, from_numpy, to_numpy
from clgdsl.tables.dates.times import TimeReader

# A forecast's step is the median gap among this many rows.
RECENT = 25


class Recent:
    def __init__(self, count: int = RECENT) -> None:
        self.count, self.batches = count, list[Batch]()

    def add(self, batch: Batch) -> None:
        """Trimming only once the rows have doubled keeps the cost linear, however many series there are."""
        self.batches = [*self.batches, batch]
        if sum(map(len, self.batches)) > 2 * len(self.batches[0]):
            self.rows()

    def rows(self) -> Batch:
        batch = joined(self.batches)
        _, order, _, bounds = rows = Sorted.of(batch)
        kept = np.flatnonzero(rows.each_row(bounds[1:]) - np.arange(len(batch)) <= self.count)
        self.batches = [batch[kept if order is None else np.sort(order[kept])]]
        return self.batches[0]

    def as_bytes(self) -> np.ndarray:
        """Returns the series' names and the times, as an Arrow stream, which keeps the cells' types."""
        batch, sink = self.rows(), pa.BufferOutputStream()
        ticks = {part: from_numpy(getattr(batch.times, part)) for part in ("whole", "rest") if batch.times}
        columns = {"row": from_numpy(batch.places.numbers), "time": batch.time_cells, "series": batch.series_cells}
        table = pa.table({name: column for name, column in (columns | ticks).items() if column is not None})
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        return np.frombuffer(sink.getvalue(), np.uint8)

    @staticmethod
    def from_bytes(content: np.ndarray, program: Program, reader: TimeReader) -> "Recent":
        table, recent = pa.ipc.open_stream(content.tobytes()).read_all(), Recent()
        columns, times = {name: table[name].combine_chunks() for name in table.column_names}, None
        if "whole" in columns:
            ticks = to_numpy(columns["whole"], np.int64, 0), to_numpy(columns["rest"], np.float64, 0)
            times = Times(*ticks, reader.ticks_per_unit, bool(reader.dated))
        places = Places("the checkpoint", "row", to_numpy(columns["row"], np.int64, 0))
        inputs, values = (np.zeros((len(table), len(part))) for part in (program.inputs, program.sensors))
        recent.add(Batch(places, inputs, values, times, columns.get("time"), columns.get("series")))
        return recent
