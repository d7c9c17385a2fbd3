"""Splits a block of lines into cells: all at once where the block allows it, else line by line."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from clgdsl.errors import DataError
from clgdsl.tables.cells import flags, from_numpy, is_text, owned_by_arrow
from clgdsl.tables.characters import as_lines, single_spaced, spans, without_empty
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.text import layout
from clgdsl.tables.text.lines import Stream, with_newlines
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


@dataclass(frozen=True)
class Rows:
    columns: dict[int, pa.Array]
    # Each row's line, counted from the start of the block.
    lines: np.ndarray
    line_count: int
    others: Counter[Line]


class Splitter:
    def __init__(
        self,
        stream: Stream,
        found: layout.Layout,
        wanted: WantedColumns,
        positions: dict[str, int],
        missing: frozenset[str],
    ) -> None:
        self.stream, self.delimiter, self.header = stream, found.delimiter, found.header
        self.positions = sorted({0, *positions.values()})
        self.named_first = any(positions.get(name) == 0 for name in wanted.textual)
        self.width = max(position + 1 for position, title in enumerate(self.header) if title.strip())
        # With nothing but measurements in the table, an empty row is a moment at which nothing was measured.
        readings = {*wanted.sensors, *wanted.columns.sources} & positions.keys() - {wanted.time, *wanted.inputs}
        self.empty_rows_count = not wanted.computed_time and len({positions[name] for name in readings}) == self.width
        self.measures = {at for name, at in positions.items() if name not in wanted.optional}
        self.measures -= {positions.get(name or "") for name in (wanted.time, *wanted.textual, *wanted.time_parts)}
        self.nulls = sorted({case(token) for token in missing for case in (str, str.upper, str.title)})
        # How a line may open, after any blanks, if it is empty, a comment, or the header again.
        empty = ['""', *(start + blank for start in ("", self.delimiter) for blank in " \r\n"), self.delimiter * 2]
        again = [self.delimiter.join(self.header).lstrip(" "), f'"{self.header[0]}"']
        openings = [*empty, "#", "%", "//", *again]
        self.first_bytes = {opening.encode()[:1] for opening in openings}
        self.suspect = f"^ *({'|'.join(re.escape(opening[:20]) for opening in openings if opening != ' ')})"

    def split(self, line: str) -> list[str]:
        return layout.split(line.removesuffix("\n"), self.delimiter)

    def at_once(self, block: bytes, decimal: str | None) -> Rows | None:
        """Splits a block with Arrow, if it can. Given a decimal mark, columns of numbers come as numbers."""
        quoted, aligned = b'"' in block, self.delimiter == " "
        # A blank inside quotes, or between a date and its time, does not end a cell.
        if self.delimiter == "  " or (aligned and (quoted or b":" in block or not block.isascii())):
            return None
        if quoted and b" " in block and b' "' in block:  # To Arrow, a quote after a blank is an ordinary character.
            return None
        block = single_spaced(with_newlines(block)) if aligned else block
        columns = self._parse(block, quoted, decimal)
        # Looking at each line takes time, and the first column mostly shows that it is needless.
        if columns and self._all_data(columns[0]) and (not quoted or len(columns[0]) == block.count(b"\n")):
            return Rows(columns, np.arange(len(columns[0])), len(columns[0]), Counter())
        lines = as_lines(with_newlines(block))
        suspects = {
            at: lines[at].as_py()[:-1]
            for at in np.flatnonzero(flags(pc.match_substring_regex(lines, self.suspect))).tolist()
        }
        others = {at: kind for at, line in suspects.items() if (kind := self._kind(line, self.split(line)))}
        kept = np.delete(np.arange(len(lines)), [at for at, kind in others.items() if kind is not Line.MISSING])
        if others and quoted:  # They may be inside a cell.
            return None
        if len(kept) < len(lines):
            block = spans(lines.take(from_numpy(kept)))[1].tobytes()
            columns = self._parse(block, quoted, decimal)
        if decimal and not columns:
            columns = self._parse(block, quoted, None)
        return (
            Rows(columns, kept, len(lines), Counter(others.values()))
            if columns and len(columns[0]) == len(kept)
            else None
        )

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
        return Rows(columns, np.array(lines, dtype=np.int64), text.count("\n"), others)

    def _kind(self, line: str, cells: list[str]) -> Line | None:
        """Tells what kind of line this is, or None for a row of data."""
        if not any(cell.strip() for cell in cells):
            return Line.MISSING if self.empty_rows_count and (line.strip(" ") or self.width == 1) else Line.EMPTY
        if layout.is_comment(line) and not (self.named_first and len(cells) == len(self.header)):
            return Line.COMMENT
        return Line.HEADER if cells == self.header else None

    def _all_data(self, first_column: pa.Array) -> bool:
        """Whether the first character of each line's first cell rules out any other kind of line."""
        if first_column.null_count or not is_text(first_column):
            return not first_column.null_count
        edges, codes = spans(first_column)
        firsts = codes.take(edges[:-1]).tobytes()
        return not any(first in firsts for first in self.first_bytes)

    def _parse(self, block: bytes, quoted: bool, decimal: str | None) -> dict[int, pa.Array] | None:
        """The columns by position, or None unless every row is full and fits the types."""
        types = {str(at): pa.float64() if decimal and at in self.measures else pa.string() for at in self.positions}
        converting = pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=types,
            include_columns=list(types),
            null_values=self.nulls,
            decimal_point=decimal or ".",
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self.delimiter, quote_char=quoted and '"', newlines_in_values=quoted, ignore_empty_lines=False
        )
        reading = pyarrow.csv.ReadOptions(column_names=list(map(str, range(len(self.header)))), block_size=PIECE_BYTES)
        try:
            table = pyarrow.csv.read_csv(owned_by_arrow(block), reading, parsing, converting)
        except pa.ArrowException:
            return None
        return {int(name): without_empty(table[name].combine_chunks()) for name in table.column_names}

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
