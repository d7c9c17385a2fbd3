"""One of several tables, which has a reader of its own."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

from clgdsl.errors import DataError
from clgdsl.findings import Finding
from clgdsl.options.tables import Data
from clgdsl.tables.batch import Batch
from clgdsl.tables.cells import Cells
from clgdsl.tables.reader import Reader
from clgdsl.tables.robots.topics import Topic
from clgdsl.tables.sources import SMALL_FILE, is_live


class Table:
    """It is read as far as its first cells. If it is `among_many`, a large file is then closed until its turn."""

    def __init__(self, data: Data, name: str, new_reader: Callable[["Table"], Reader], among_many: bool) -> None:
        self.data, self.name, self.new_reader, self.columns = data, name, new_reader, set[str]()
        is_file = isinstance(data, str | os.PathLike) and os.path.exists(data) and not is_live(data)
        self.closes = among_many and is_file and (os.path.isdir(data) or os.path.getsize(data) > SMALL_FILE)  # type: ignore[arg-type]
        self.reader = new_reader(self)
        rest = self.reader.cells(data, name)
        first = next(rest, None)
        self.columns, self.word = set(self.reader.wanted.located), first.places.word if first else "row"
        self._cells: Iterator[Cells] | None = None if self.closes else chain(filter(None, [first]), rest)
        self.notes: list[Finding] = []
        self.is_truth = self.has_failed = False

    @property
    def signature(self) -> str:
        """Tells the pieces of one log from those of another."""
        return ", ".join(sorted(self.columns))

    @property
    def short_names(self) -> set[str]:
        """An option calls a file by its stem, a frame "table 1", and a topic by its own name or its log's."""
        if isinstance(self.data, Topic):
            return {self.data.topic, self.data.topic.lstrip("/"), self.data.log.path.stem}
        return {self.reader.wanted.table, self.name}

    def batches(self) -> Iterator[Batch | None]:
        """None comes before a last line that may be half written."""
        if self._cells is None:
            earlier, self.reader = self.reader.wanted, self.new_reader(self)
            self.reader.wanted = earlier
        blocks, self._cells = self._cells or self.reader.cells(self.data, self.name), None
        cells = (replace(own, columns={n: c for n, c in own.columns.items() if n in self.columns}) for own in blocks)
        try:
            for batch in self.reader.converted(cells, is_live(self.data)):
                yield from [None, batch] if self.reader.is_in_open_line else [batch]
        except DataError:
            if self.reader.is_in_open_line:
                yield None
            self.has_failed = True
            raise

    def peeked(self) -> tuple[Batch | None, Iterator[Batch | None]]:
        """Gives the first batch, and all of them."""
        start = [next(batches := self.batches(), None)]
        start += [] if start[0] else [next(batches, None)]
        return start[-1], self.batches() if self.closes else chain(start, batches)
