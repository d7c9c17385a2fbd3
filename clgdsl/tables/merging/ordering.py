"""Holds rows back until no table can still give an earlier one, and then lets them go in order of time."""

from bisect import insort
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from clgdsl.errors import DataError
from clgdsl.tables.batch import Batch, Times, joined
from clgdsl.tables.cells import MergedPlaces
from clgdsl.tables.merging.interleaving import interleaved
from clgdsl.wording import listing, option

# A row that is just as late as is allowed must not be refused for the rounding of its time.
WINDOW_SLACK = 1e-9
# A pipe gives many small batches, which are joined as they wait.
MOST_PARTS = 4
# Past this many tables, one is read to its end before the next is begun.
MOST_OPEN = 64


class Sequel(Enum):
    """What may follow the end of the tables. Rows that a later run could still precede are provisional."""

    NOTHING = auto()
    # Other tables, whose rows may be late beside the newest of these.
    LATE_ROWS = auto()
    # The same tables, grown longer.
    LONGER_TABLES = auto()


class Part(NamedTuple):
    """Rows with their times as plain numbers, and the number of the series within which each must be in order."""

    batch: Batch
    times: np.ndarray
    groups: np.ndarray

    def at(self, chosen: np.ndarray) -> "Part":
        rows = np.flatnonzero(chosen)
        return Part(self.batch[rows], self.times[rows], self.groups[rows])


@dataclass(eq=False)
class Queue:
    """One table. Its `batches` have None before a last line that may be half written.

    The rows that a checkpoint kept are a table too, which is of the same `log` as the one that continues them.
    """

    name: str
    word: str
    batches: Iterator[Batch | None]
    log: str
    # The earliest time of its first batch, if that is known.
    start: Times | None = None
    number: int = 0
    waiting: list[Part] = field(default_factory=list)
    # For each series, the latest time so far.
    latest: np.ndarray = field(default_factory=lambda: np.full(1, -np.inf))
    earliest: float = -np.inf
    has_ended: bool = False


class Ordering:
    """Iterates over the merged batches.

    Attributes:
        late: in the model's unit of time.
        is_provisional: whether it has come to the rows that a sequel could precede.
    """

    def __init__(
        self, queues: Sequence[Queue], late: float | None, sequel: Sequel, of_the_time: Collection[tuple[str, int]]
    ) -> None:
        self.late, self.sequel, self.of_the_time = late, sequel, of_the_time
        logs = {queue.log: place for place, queue in enumerate(queues)}
        self.queues = sorted(queues, key=lambda queue: logs[queue.log])
        self.logs = np.array([logs[queue.log] for queue in self.queues])
        sources, none = tuple((queue.name, queue.word) for queue in self.queues), np.zeros(0)
        self.places = MergedPlaces(listing(name for name, _ in sources), "row", none, sources, none)
        self.groups: dict[str, int] = {}
        self.origin = next((int(queue.start.whole[0]) for queue in queues if queue.start), None)
        for number, queue in enumerate(self.queues):
            queue.number, queue.earliest = number, self._plain(queue.start)[0] if queue.start else -np.inf
        # Those that have not been begun, with the earliest last; and those that may still matter, in their order.
        self.asleep, self.awake = sorted(self.queues, key=attrgetter("earliest"))[::-1], list[Queue]()
        self.window, self.rows, self.is_provisional, self.provisional_rows = 0.0, 0, False, 0
        self._unsettled: dict[str, Batch] = {}

    def __iter__(self) -> Iterator[Batch]:
        while True:
            self._wake()
            marks = self._marks()
            yield from self._released(marks.min(0))
            blocking = [at for at, queue in enumerate(self.awake) if not queue.has_ended]
            blocked = self._blocked(marks, blocking)
            if max(blocked, default=0):
                self._pull(self.awake[blocking[np.argmax(blocked)]])
            elif self.sequel is Sequel.NOTHING or self.is_provisional:
                if not blocking:
                    return
                self._pull(self.awake[blocking[0]])
            elif blocking and (self.sequel is Sequel.LATE_ROWS or not any(queue.waiting for queue in self.awake)):
                self._pull(self.awake[blocking[0]])
            else:
                self._unsettled, self.is_provisional = self.unsettled(), True
                for queue in self.awake:
                    queue.has_ended = False

    def _wake(self) -> None:
        """Begins each table that could have the next row. With several series, any could."""
        is_done = self.is_provisional or self.sequel is Sequel.NOTHING
        self.awake = [own for own in self.awake if own.waiting or not (own.has_ended and is_done)] or self.awake[:1]
        begun = [queue for queue in self.awake if not queue.has_ended]
        while self.asleep and (self.groups or all(self.asleep[-1].earliest <= own.latest[0] for own in begun)):
            insort(self.awake, queue := self.asleep.pop(), key=attrgetter("number"))
            self._pull(queue)
            begun += [] if queue.has_ended else [queue]
            while len(begun) > MOST_OPEN:
                self._pull(begun[0])
                begun = begun[begun[0].has_ended :]

    def unsettled(self) -> dict[str, Batch]:
        """Returns the rows that have been read and not let go for good, for each log that has any."""
        if self.is_provisional:
            return self._unsettled
        parts = ((queue.log, part.batch) for queue in self.queues for part in queue.waiting)
        return {log: joined([batch for _, batch in own]) for log, own in groupby(parts, itemgetter(0))}

    def spans(self) -> dict[str, tuple[float, float]]:
        """Returns the first and the last time so far of each table that has rows, in ticks."""
        spans = {own.name: (own.earliest, own.latest.max(initial=own.earliest)) for own in self.queues if own.start}
        return {name: (first + (self.origin or 0), last + (self.origin or 0)) for name, (first, last) in spans.items()}

    def skip_the_rest(self) -> None:
        """Reads on to the end, for the `spans` alone."""
        for queue in self.queues:
            while not queue.has_ended:
                self._pull(queue)
                queue.waiting.clear()

    def _pull(self, queue: Queue) -> None:
        if (batch := next(filter(None, queue.batches) if self.is_provisional else queue.batches, None)) is None:
            queue.has_ended = True
            return
        assert batch.times
        self.origin = int(batch.times.whole[0]) if self.origin is None else self.origin
        self.window = (self.late or 0.0) * batch.times.ticks_per_unit * (1 + WINDOW_SLACK)
        part = Part(batch, self._plain(batch.times), self._groups_of(batch))
        self._check_order(queue, part)
        places = self.places.of(batch.places, queue.number)
        queue.waiting.append(part._replace(batch=replace(batch, places=places)))
        if len(queue.waiting) > MOST_PARTS:
            batches, times, groups = zip(*queue.waiting, strict=True)
            queue.waiting = [Part(joined(batches), np.concatenate(times), np.concatenate(groups))]

    def _plain(self, times: Times) -> np.ndarray:
        return (times.whole - self.origin) + times.rest

    def _latest(self, queue: Queue) -> np.ndarray:
        if lacking := max(len(self.groups), 1) - len(queue.latest):
            queue.latest = np.pad(queue.latest, (0, lacking), constant_values=-np.inf)
        return queue.latest

    def _groups_of(self, batch: Batch) -> np.ndarray:
        """Growing tables must give their rows in the same order on each run, so there all series are one group."""
        if batch.series_cells is None or self.sequel is Sequel.LONGER_TABLES:
            return np.zeros(len(batch), np.intp)
        names, codes = batch.series()
        return np.array([self.groups.setdefault(name, len(self.groups)) for name in names])[codes]

    def _check_order(self, queue: Queue, part: Part) -> None:
        """Also moves the queue's latest times on."""
        _, times, groups = part
        if len(self._latest(queue)) == 1:
            newest = np.maximum(np.maximum.accumulate(times), queue.latest)
            queue.latest = newest[-1:]
        else:
            # Complex numbers compare by their real parts first, so each series starts afresh.
            order, newest = np.argsort(groups, kind="stable"), queue.latest[groups]
            newest[order] = np.maximum(np.maximum.accumulate((groups + 1j * times)[order]).imag, newest[order])
            np.maximum.at(queue.latest, groups, times)
        queue.earliest = min(queue.earliest, times.min())
        if (wrong := times < newest - self.window).any():
            assert part.batch.times and part.batch.time_cells is not None
            row = int(wrong.argmax())
            behind = (newest[row] - times[row]) / part.batch.times.ticks_per_unit
            error = too_late(part.batch.places.name(row), part.batch.time_cells[row], behind, self.late)
            if part.batch.series_cells is not None and self.sequel is Sequel.LONGER_TABLES:
                error = DataError(f"{error}; with {option('skip_done')}, all series together must be in order")
            raise error

    def _marks(self) -> np.ndarray:
        """For each table and series, the time before which it has no more rows to give."""
        marks = np.array(list(map(self._latest, self.awake))) - self.window
        ended = [queue.has_ended for queue in self.awake]
        if self.is_provisional or self.sequel is not Sequel.LONGER_TABLES:
            marks[ended] = np.inf if self.is_provisional or self.sequel is Sequel.NOTHING else marks.max(0)
        return marks

    def _blocked(self, marks: np.ndarray, blocking: list[int]) -> list[int]:
        """Counts the waiting rows that each of these tables holds up."""
        parts = (part for queue in self.awake for part in queue.waiting)
        counts = sum((np.bincount(part.groups, minlength=marks.shape[1]) for part in parts), np.zeros_like(marks[0]))
        return [int(counts @ (marks[at] == marks.min(0))) for at in blocking]

    def _released(self, marks: np.ndarray) -> Iterator[Batch]:
        ready: list[Part] = []
        for queue in self.awake:
            parts, queue.waiting = queue.waiting, []
            for part in parts:
                goes = part.times < (marks if len(marks) == 1 else marks[part.groups])
                ready += [part.at(goes)] if goes.any() else []
                queue.waiting += [] if goes.all() else [part.at(~goes)]
        if ready:
            times = np.concatenate([part.times for part in ready])
            batch = interleaved(joined([part.batch for part in ready]), times, self.logs, self.of_the_time)
            numbers, self.rows = self.rows + 1 + np.arange(len(batch)), self.rows + len(batch)
            self.provisional_rows += len(batch) if self.is_provisional else 0
            yield replace(batch, places=replace(batch.places, numbers=numbers))


def earliest_row(batch: Batch) -> Batch:
    assert batch.times
    return batch[((batch.times.whole - batch.times.whole[0]) + batch.times.rest).argmin(keepdims=True)]


def too_late(place: str, time: object, behind: float, late: float | None) -> DataError:
    if late is None:
        cause, advice = "time runs backwards", f"sort the rows by time, or allow for late ones with {option('late')}"
    else:
        cause, advice = "this row comes too late", f"{option('late', late)} allows no more; raise it"
    return DataError(f"{place}: {cause}: {str(time)!r} is {behind:.6g} before the newest\n  help: {advice}")
