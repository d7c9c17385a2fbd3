"""Lets a live filter take a row that comes late, by going back to the state before it and filtering on again."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from math import inf
from pathlib import Path
from typing import NamedTuple

import numpy as np

from clgdsl.errors import DataError
from clgdsl.runs import checkpoint
from clgdsl.runs.online import OnlineRun, Row, Stamp
from clgdsl.tables.batch import Batch, joined
from clgdsl.tables.computed_time import ComputedTime, time_symbols
from clgdsl.tables.merging.clocks import check_time_line
from clgdsl.tables.merging.ordering import WINDOW_SLACK, Ordering, Queue, Sequel, too_late
from clgdsl.wording import option


class Unsettled(NamedTuple):
    """A row that a late one may still precede, and the filter as it was before it."""

    stamp: Stamp
    row: Row
    before: OnlineRun


class WarnOnce:
    """Rows that are filtered again must not repeat their warnings."""

    def __init__(self, warn: Callable[[list[str]], None]) -> None:
        self.warn, self.given = warn, set[str]()

    def __call__(self, texts: list[str]) -> None:
        new = [text for text in texts if text not in self.given]
        self.given.update(new)
        self.warn(new)


class LiveRun:
    """`run` has had all rows in order of time. Without `late`, the rows must come in that order."""

    def __init__(self, run: OnlineRun, late: float | None) -> None:
        self.run, self.late, self.unsettled, program = run, late, list[Unsettled](), run.job.program
        if late is not None:
            check_time_line(program, f"{option('late')} sorts rows")
            self._computed_time()
            run.warn = WarnOnce(run.warn)
        waiting, run.record.processed.waiting = run.record.processed.waiting, {}
        queues = [Queue("the checkpoint", "row", iter([batch]), log) for log, batch in waiting.items()]
        for batch in Ordering(queues, inf, Sequel.NOTHING, time_symbols(program)) if queues else ():
            for row in range(len(batch)):
                self.update(batch[row : row + 1])

    def __deepcopy__(self, copies: object) -> "LiveRun":
        other = copy(self)
        other.run, other.unsettled = deepcopy(self.run), self.unsettled.copy()
        return other

    def _computed_time(self) -> ComputedTime | None:
        job = self.run.job
        is_computed = job.program.time_column in job.program.columns.slots
        return job.model.kept("computed time", lambda: ComputedTime.for_sorting(job.program)) if is_computed else None

    def update(self, row: Row) -> tuple[object, np.ndarray]:
        """Returns the newest time, and its numbers."""
        if self.late is None:
            return self.run.update(row)
        # The caller may fill the same arrays again.
        row = row if isinstance(row, Batch) else {title: copy(cell) for title, cell in row.items()}
        stamp, unsettled = self.run.stamp_of(row, self._computed_time()), self.unsettled
        window = self.late * (1 + WINDOW_SLACK)
        if unsettled and (behind := unsettled[-1].stamp.since(stamp)) > window:
            raise too_late(f"row {self.run.latest.rows + 1}", stamp.written, behind, self.late)
        place = bisect_right(unsettled, 0.0, key=lambda own: own.stamp.since(stamp))
        run, redone = (unsettled[place].before if place < len(unsettled) else self.run), []
        for own_stamp, own_row, _ in [Unsettled(stamp, row, run), *unsettled[place:]]:
            redone.append(Unsettled(own_stamp, own_row, run))
            run = run.__deepcopy__(None)
            result = run.update(own_row)
        self.run, unsettled[place:] = run, redone
        while unsettled[-1].stamp.since(unsettled[0].stamp) > window:
            del unsettled[0]
        return result

    def predict(self, row: Mapping[str, object]) -> tuple[object, np.ndarray]:
        ahead = self.run.__deepcopy__(None)
        ahead.warn = lambda texts: None
        return ahead.update(row, measures=False)

    def save(self, path: Path) -> None:
        """The checkpoint has the filter before the unsettled rows, and those rows."""
        checkpoint.check_replaceable(path)
        settled = self.unsettled[0].before if self.unsettled else self.run
        batches = [self.run.batch_of(own.row, self._computed_time()) for own in self.unsettled]
        if len({frozenset(batch.given) for batch in batches}) > 1:
            raise DataError("cannot save now: some of the latest rows give computed columns, and others their sources")
        settled.save(path, self.run.reader, {"": joined(batches)} if batches else {})
