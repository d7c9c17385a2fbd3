"""The latest rows of each series, from which a forecast takes its step. A checkpoint keeps their times."""

from dataclasses import replace

import numpy as np

from clgdsl.compiler.program import Program
from clgdsl.runs.rows.series import Sorted
from clgdsl.runs.rows.stored import from_bytes, to_bytes
from clgdsl.tables.batch import Batch, joined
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
        return to_bytes(self.rows(), with_numbers=False)

    @staticmethod
    def from_bytes(content: np.ndarray, program: Program, reader: TimeReader) -> "Recent":
        batch, recent = from_bytes(content, reader), Recent()
        inputs, values = (np.zeros((len(batch), len(part))) for part in (program.inputs, program.sensors))
        recent.add(replace(batch, inputs=inputs, values=values))
        return recent
