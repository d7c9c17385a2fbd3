"""On a terminal, a table with no file to go to is shown in short."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from clgdsl.cli.terminal import is_watched, show, tell
from clgdsl.tables.writing.rounding import shown
from clgdsl.tables.writing.writer import Columns, TableWriter, table_file
from clgdsl.wording import text_table

EACH_END = 4


class Preview:
    def __init__(self) -> None:
        self.header: list[str] = []
        self.rows: list[list[str]] = []
        self.count = 0

    def write(self, columns: Columns) -> None:
        self.header, count = list(columns), len(next(iter(columns.values())))
        for row in sorted({*range(min(count, EACH_END)), *range(max(0, count - EACH_END - 1), count)}):
            self.rows.append([shown(columns, name, row) for name in columns])
        self.count += count
        del self.rows[EACH_END : -EACH_END - 1]

    def finish(self) -> None:
        rows = [self.header, *self.rows]
        if self.count > len(self.rows):
            rows[1 + EACH_END] = ["..."] * len(self.header)
        ends = np.cumsum([2 + max(map(len, column)) for column in zip(*rows, strict=True)])
        fitting = max(1, int(np.sum(ends <= shutil.get_terminal_size().columns + 1)))
        show(text_table([row[:fitting] for row in rows]))
        tell(f"{self.count:,} rows of {len(self.header):,} columns; -o FILE or a pipe gets them all, in full")


@contextmanager
def table_or_preview(output: Path | None, series_column: str | None = None) -> Iterator[TableWriter | Preview]:
    if not is_watched(output):
        with table_file(output, series_column) as writer:
            yield writer
        return
    yield (preview := Preview())
    if preview.header:
        preview.finish()
