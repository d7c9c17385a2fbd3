"""Splits a block of lines into cells: all at once where the block allows it, else line by line."""

import re
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from clgdsl.errors import DataError
from clgdsl.tables.cells import owned_by_arrow
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.text import layout
from clgdsl.tables.text.lines import Stream
from clgdsl.wording import counted, option

# Arrow's threads share a block in pieces of this size.
PIECE_BYTES = 1 << 18


class Line(Enum):
    """The kinds of line that hold no data."""

    MISSING = "missing row"
    EMPTY = "empty line"
    COMMENT = "comment"
    UNITS = "units row"
    HEADER = "repeated header"


class Rows(NamedTuple):
    columns: dict[int, pa.Array]
    # Each row's line, counted from the start of the block.
    lines: np.ndarray
    others: Counter[Line]


class Splitter:
    def __init__(self, stream: Stream, found: layout.Layout, wanted: WantedColumns, positions: dict[str, int]) -> None:
        self.stream, self.delimiter, self.header = stream, found.delimiter, found.header
        self.positions = sorted(set(positions.values()))
        self.named_first = any(positions.get(name) == 0 for name in wanted.textual)
        self.width = max(position + 1 for position, title in enumerate(self.header) if title.strip())
        # With nothing but measurements in the table, an empty row is a moment at which nothing was measured.
        readings = {*wanted.sensors, *wanted.columns.sources} & positions.keys() - {wanted.time, *wanted.inputs}
        self.empty_rows_count = not wanted.computed_time and len({positions[name] for name in readings}) == self.width
        # A line that may be empty, a comment, or the header again.
        again = [self.delimiter.join(self.header).lstrip(" "), f'"{self.header[0]}"']
        self.suspect = rf'\n(["\s{re.escape(self.delimiter)}]*\n| *(#|%|//|{"|".join(map(re.escape, again))}))'

    def split(self, line: str) -> list[str]:
        return layout.split(line.removesuffix("\n"), self.delimiter)

    def at_once(self, text: str) -> Rows | None:
        """Splits a block with Arrow, if it is nothing but full rows of data."""
        quoted, aligned = '"' in text, self.delimiter == " "
        # A blank inside quotes, or between a date and its time, does not end a cell. Arrow ignores an indented quote.
        if self.delimiter == "  " or (aligned and (quoted or ":" in text)) or (quoted and ' "' in text):
            return None
        text = "\n".join(" ".join(line.split()) for line in text.split("\n")) if aligned else text
        if re.search(self.suspect, f"\n{text}"):
            return None
        types, count = {str(at): pa.string() for at in self.positions}, text.count("\n")
        reading = csv.ReadOptions(column_names=list(map(str, range(len(self.header)))), block_size=PIECE_BYTES)
        parsing = csv.ParseOptions(delimiter=self.delimiter, quote_char=quoted and '"', newlines_in_values=quoted)
        converting = csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=[""], strings_can_be_null=True
        )
        try:
            table = csv.read_csv(owned_by_arrow(text.encode()), reading, parsing, converting)
        except pa.ArrowException:
            return None
        columns = {int(name): table[name].combine_chunks() for name in types}
        return Rows(columns, np.arange(count), Counter()) if len(table) == count else None

    def line_by_line(self, text: str, first_line: int) -> Rows:
        rows, lines, others = [], [], Counter[Line]()
        for number, line in self._records(text, first_line):
            cells = self.split(line)
            if kind := self._kind(line, cells):
                others[kind] += 1
                if kind is not Line.MISSING:
                    continue
                cells = [""] * self.width
            elif len(cells) < self.width or any(cell.strip() for cell in cells[len(self.header) :]):
                raise self._ragged(number, line, cells)
            rows.append(cells)
            lines.append(number - first_line)
        columns = {
            at: pa.array(["".join(row[at : at + 1]).strip() or None for row in rows], pa.string())
            for at in self.positions
        }
        return Rows(columns, np.array(lines, dtype=np.int64), others)

    def _kind(self, line: str, cells: list[str]) -> Line | None:
        """Tells what kind of line this is, or None for a row of data."""
        if not any(cell.strip() for cell in cells):
            return Line.MISSING if self.empty_rows_count and (line.strip(" ") or self.width == 1) else Line.EMPTY
        if layout.is_comment(line) and not (self.named_first and len(cells) == len(self.header)):
            return Line.COMMENT
        return Line.HEADER if cells == self.header else None

    def _records(self, text: str, first_line: int) -> Iterator[tuple[int, str]]:
        """Lines and their numbers. A line break inside a quoted cell does not end one."""
        opens_a_cell = re.compile(rf'(^|{re.escape(self.delimiter)}) *"([^"]|"")*$')
        lines = enumerate(text.split("\n")[:-1], first_line)
        for number, line in lines:
            inside = bool(line.count('"') % 2 and not layout.is_comment(line) and opens_a_cell.search(line))
            while inside:
                _, more = next(lines, (0, None))
                if more is None:
                    raise DataError(f"{self.stream.name}, line {number}: a quote opens here and is never closed")
                line, inside = f"{line}\n{more}", not more.count('"') % 2
            yield number, line

    def _ragged(self, number: int, line: str, cells: list[str]) -> DataError:
        if len(cells) < self.width:
            cause = f"short row: it ends before the column '{self.header[len(cells)].strip()}'"
            advice = f"write NA for a missing value; to drop lines at the end of the file, use {option('footer')}"
        else:
            cause, advice = "long row", f"quote a cell that holds the delimiter, or set {option('delimiter')}"
        sizes = f"{counted(len(cells), 'cell')}, and the header {self.width}"
        return DataError(
            f"{self.stream.name}, {self.stream.word} {number}: {cause}; {line[:60]!r} has {sizes}\n  help: {advice}"
        )
