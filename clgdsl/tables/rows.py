"""Splits a block of lines into cells: all at once where the block allows it, else line by line."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv

from clgdsl.errors import DataError
from clgdsl.tables import layout, regular
from clgdsl.tables.headers import Wanted
from clgdsl.tables.lines import Stream, as_text, with_newlines
from clgdsl.wording import counted

MISSING_ROW = "missing row"


@dataclass(frozen=True)
class Rows:
    columns: dict[int, pa.Array]
    # Each row's line, counted from the start of the block.
    lines: np.ndarray
    line_count: int
    others: Counter[str]


class Splitter:
    """It keeps nothing from block to block, so threads may share it."""

    def __init__(
        self, stream: Stream, found: layout.Layout, wanted: Wanted, positions: dict[str, int], missing: frozenset[str]
    ) -> None:
        self.stream, self.delimiter, self.header = stream, found.delimiter, found.header
        self.positions = sorted({0, *positions.values()})
        self.named_first = positions.get(wanted.by or "") == 0
        self.width = max(position + 1 for position, title in enumerate(self.header) if title.strip())
        # With nothing but measurements in the table, an empty row is a moment at which nothing was measured.
        self.empty_rows_count = len({positions[name] for name in wanted.sensors}) == self.width
        self.measures = {positions[name] for name in wanted.inputs + wanted.sensors}
        self.measures -= {positions.get(wanted.time or ""), positions.get(wanted.by or "")}
        self.nulls = sorted({case(token) for token in missing for case in (str, str.upper, str.title)})
        # How a line may open if it is empty, a comment, or the header again.
        empty = ['""', *(start + blank for start in ("", self.delimiter) for blank in " \r\n"), self.delimiter * 2]
        again = [self.delimiter.join(self.header).lstrip(" "), f'"{self.header[0]}"']
        self.openings = [opening.encode() for opening in (*empty, "#", "%", "//", *again)]

    def split(self, line: str) -> list[str]:
        return layout.split(line.removesuffix("\n"), self.delimiter)

    def at_once(self, block: bytes, decimal: str | None) -> Rows | None:
        """With a decimal mark, measurements and inputs come as numbers if they all can. Otherwise cells are text."""
        quoted, aligned = b'"' in block, self.delimiter == " "
        # A blank inside quotes, or between a date and its time, does not end a cell.
        if self.delimiter == "  " or (aligned and (quoted or b":" in block or not block.isascii())):
            return None
        if quoted and b" " in block and b' "' in block:  # To Arrow, a quote after a blank is an ordinary character.
            return None
        codes = np.frombuffer(with_newlines(block) if quoted or aligned else block, np.uint8)
        codes = regular.single_spaced(codes) if aligned else codes
        columns = self._parse(codes, quoted, decimal)
        # Looking for the line ends takes time, and the first column mostly shows that it is needless.
        if columns and not quoted and not regular.may_open_with(self.openings, columns[0]):
            return Rows(columns, np.arange(len(columns[0])), len(columns[0]), Counter())
        starts = regular.line_starts(codes)
        others = self._other_lines(codes, starts)
        skipped = [line for line, kind in others.items() if kind != MISSING_ROW]
        lines = np.delete(np.arange(len(starts) - 1), skipped)
        if others and quoted:  # They may be inside a cell.
            return None
        if skipped:
            codes = regular.without_lines(skipped, codes, starts)
            columns = self._parse(codes, quoted, decimal)
        if decimal and not columns:
            columns = self._parse(codes, quoted, None)
        if not columns or len(columns[0]) != len(lines):
            return None
        return Rows(columns, lines, len(starts) - 1, Counter(others.values()))

    def line_by_line(self, text: str, first_line: int) -> Rows:
        rows, lines, others = [], [], Counter[str]()
        for number, line in self._records(text, first_line):
            cells = self.split(line)
            if kind := self._kind(line, cells):
                others[kind] += 1
                if kind != MISSING_ROW:
                    continue
                cells = [""] * self.width
            elif len(cells) < self.width or any(cell.strip() for cell in cells[len(self.header) :]):
                raise self._ragged(number, line, cells)
            rows.append(cells)
            lines.append(number - first_line)
        columns = {at: pa.array([row[at].strip() or None for row in rows], pa.string()) for at in self.positions}
        return Rows(columns, np.array(lines, dtype=np.int64), text.count("\n"), others)

    def _kind(self, line: str, cells: list[str]) -> str | None:
        """None for a row of data."""
        if not any(cell.strip() for cell in cells):
            return MISSING_ROW if self.empty_rows_count and (line.strip(" ") or self.width == 1) else "empty line"
        if layout.is_comment(line) and not (self.named_first and len(cells) == len(self.header)):
            return "comment"
        return "repeated header" if cells == self.header else None

    def _other_lines(self, codes: np.ndarray, starts: np.ndarray) -> dict[int, str]:
        """The kind of each line that is not a row of data."""
        others = {}
        for number in regular.lines_that_open_with(self.openings, codes, starts):
            line = as_text(codes[starts[number] : starts[number + 1] - 1].tobytes())
            if kind := self._kind(line, self.split(line)):
                others[number] = kind
        return others

    def _parse(self, codes: np.ndarray, quoted: bool, decimal: str | None) -> dict[int, pa.Array] | None:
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
        return regular.parse_block(codes, parsing, len(self.header), converting)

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
            advice = "write NA for a missing value; to drop lines at the end of the file, use --footer"
        else:
            cause, advice = "long row", "quote a cell that holds the delimiter, or set --delimiter"
        sizes = f"{counted(len(cells), 'cell')}, and the header {self.width}"
        return DataError(
            f"{self.stream.name}, {self.stream.word} {number}: {cause}; {line[:60]!r} has {sizes}\n  help: {advice}"
        )
