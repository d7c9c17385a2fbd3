"""Reads a delimited text table in blocks of lines, so that memory stays flat and a pipe is answered at once."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from clgdsl.decoding import LENIENT, detect_encoding
from clgdsl.errors import DataError
from clgdsl.tables import layout
from clgdsl.tables.cells import Cells, Places
from clgdsl.tables.headers import Wanted
from clgdsl.tables.options import TableOptions
from clgdsl.tables.regular import parse_block, regular_lines
from clgdsl.wording import counted

BLOCK_BYTES = 1 << 21
LONGEST_LINE = 1 << 24
LONGEST_FOOTER = 50


@dataclass
class Stream:
    """Bytes, of which `start` has been read already. A live stream gives what has arrived, and does not wait."""

    name: str
    start: bytes
    rest: Any
    live: bool = False
    word: str = "line"

    def blocks(self) -> Iterator[bytes]:
        yield self.start
        yield from iter(lambda: (self.rest.read1 if self.live else self.rest.read)(BLOCK_BYTES), b"")


def read_text(stream: Stream, wanted: Wanted, options: TableOptions, notes: list[str]) -> Iterator[Cells]:
    blocks = _whole_lines(stream, wanted, options, notes)
    text = ""
    for block in blocks:
        text += block
        if _shows_the_header(text, wanted, options, stream.live):
            break
    if not text.strip():
        raise DataError(f"{stream.name}: there are no rows: the file is empty")
    lines = text.split("\n", layout.SEARCHED_LINES + (options.header or 0) + 20)[:-1]
    found = layout.find_layout(lines, wanted, options)
    body = _Body(stream, found, wanted, options, notes)
    yield from body.read("".join(text.split("\n", found.lines_used)[found.lines_used :]))
    for block in blocks:
        yield from body.read(block)
    body.finish()


def _shows_the_header(text: str, wanted: Wanted, options: TableOptions, live: bool) -> bool:
    if text.count("\n") > layout.SEARCHED_LINES + (options.header or 0):
        return True
    if not live:
        return False
    lines = text.split("\n")[:-1]
    found = layout.find_layout(lines, wanted, options)
    # A first row of data shows that the header is behind us, whether or not it was the right one.
    rows = [line for line in lines[found.lines_used :] if line.strip() and not layout.is_comment(line)]
    return bool(rows) and (
        wanted.score(found.header) > 0 or any(map(layout.is_value, layout.split(rows[-1], found.delimiter)))
    )


def _whole_lines(stream: Stream, wanted: Wanted, options: TableOptions, notes: list[str]) -> Iterator[str]:
    """Decoded text, cut only at line ends, with every kind of line end as a newline."""
    encoding = options.encoding or detect_encoding(stream.start, map(wanted.title, wanted.required))
    if not options.encoding and not encoding.startswith("utf-8"):
        notes.append(f"read the text as {encoding}")
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(LENIENT), translate=True)
    pending = ""
    try:
        for block in stream.blocks():
            pending += decoder.decode(block).replace("\ufeff", "")
            if "\0" in pending.rstrip("\0"):
                raise DataError(f"{stream.name}: this is not a text table, or it is damaged: it holds NUL bytes")
            end = pending.rfind("\n") + 1
            if '"' in pending and pending.count('"', 0, end) % 2 and len(pending) < 2 * BLOCK_BYTES and not stream.live:
                continue
            if end:
                yield pending[:end]
            pending = pending[end:]
            if len(pending) > LONGEST_LINE:
                raise DataError(f"{stream.name}: a line is longer than the limit of {LONGEST_LINE:,} characters")
        pending = (pending + decoder.decode(b"", final=True)).rstrip("\0\x1a")
    except UnicodeError as error:
        raise DataError(f"{stream.name}: the text is not {encoding}: {error}") from None
    if pending:
        yield pending.removesuffix("\n") + "\n"


class _Body:
    """The lines below the header."""

    def __init__(
        self, stream: Stream, found: layout.Layout, wanted: Wanted, options: TableOptions, notes: list[str]
    ) -> None:
        self.stream, self.options, self.notes = stream, options, notes
        self.delimiter, self.header = found.delimiter, found.header
        place = f"{stream.name}, {stream.word} {found.lines_used}" if found.lines_used else stream.name
        self.positions = wanted.locate(self.header, place, notes)
        self.titles = {name: self.header[position].strip() for name, position in self.positions.items()}
        self.by_position = self.positions.get(wanted.by or "")
        self.numeric = [position for name, position in self.positions.items() if name != wanted.by]
        self.width = max(position + 1 for position, title in enumerate(self.header) if title.strip())
        # With nothing but measurements in the table, an empty row is a moment at which nothing was measured.
        measured = {self.positions[name] for name in wanted.sensors}
        self.empty_rows_count = len(measured) == self.width
        self.measures = {self.positions[name] for name in wanted.inputs + wanted.sensors}
        self.measures -= {self.positions.get(wanted.time or ""), self.by_position}
        # Between commas and with no quotes, a point can only be the decimal mark.
        self.plain = self.delimiter == "," and options.decimal != ","
        self.timed = wanted.time in self.positions
        self.next_line = found.lines_used + 1
        self.started = False
        self.held: list[str] = []
        self.skipped: Counter[str] = Counter()
        self.missing_rows = 0
        if found.lines_used > 1:
            notes.append(f"skipped {counted(found.lines_used - 1, stream.word)} above the header")
        if self.delimiter not in (",", layout.ONE_COLUMN) and not options.delimiter and stream.word == "line":
            notes.append(f"split the columns at {layout.DELIMITER_WORDS.get(self.delimiter, repr(self.delimiter))}")

    def read(self, block: str) -> Iterator[Cells]:
        text = self._without_tail(self._without_lead("".join(self.held) + block))
        if text:
            regular = self._parse_regular(text)
            columns, lines = regular or self._parse_line_by_line(text)
            self.next_line += len(lines) if regular else text.count("\n")
            if len(lines):
                yield Cells(columns, self.titles, Places(self.stream.name, self.stream.word, lines), self.delimiter)

    def finish(self) -> None:
        if footer := [line.strip() for line in self.held if line.strip(f" \t\n{self.delimiter}")]:
            self.notes.append(f"skipped a footer of {counted(len(footer), self.stream.word)}, from {footer[0][:40]!r}")
        self.notes += [f"skipped {counted(count, kind)}" for kind, count in self.skipped.items()]
        if self.missing_rows:
            self.notes.append(f"read {counted(self.missing_rows, 'empty ' + self.stream.word)} as missing measurements")

    def _split(self, line: str) -> list[str]:
        return layout.split(line.removesuffix("\n"), self.delimiter)

    def _without_lead(self, text: str) -> str:
        """Drops blank lines, comments and up to two rows of units before the first row of data."""
        start = 0
        while not self.started and (end := text.find("\n", start) + 1):
            line = text[start:end]
            if not line.strip() or layout.is_comment(line):
                self.skipped["comment" if line.strip() else "empty line"] += 1
            elif self.skipped["units row"] < 2 and self._is_units(self._split(line)):
                self.skipped["units row"] += 1
            else:
                self.started = True
                break
            start, self.next_line = end, self.next_line + 1
        self.skipped = +self.skipped
        return text[start:]

    def _is_units(self, cells: list[str]) -> bool:
        tokens = {str(token).lower() for token in self.options.missing}
        kept = [
            cell
            for position, cell in enumerate(cells)
            if position != self.by_position and cell.strip().lower() not in tokens
        ]
        if self.timed and {cell.strip() for cell in kept} in ({"-"}, {"-", ""}):
            return True  # With no time, this cannot be a row of missing values.
        return layout.is_units_row(kept) and any(layout.is_word(cells[at]) for at in self.numeric if at < len(cells))

    def _without_tail(self, text: str) -> str:
        """Holds back what would be a footer if the table ended here."""
        self.held, end = [], len(text)
        while end:
            start = text.rfind("\n", 0, end - 1) + 1
            line = text[start:end]
            if not (
                self._may_be_footer(line, text, start)
                or sum(bool(held.strip()) for held in self.held) < (self.options.footer or 0)
            ):
                break
            self.held.insert(0, line)
            end = start
        return text[:end]

    def _may_be_footer(self, line: str, text: str, start: int) -> bool:
        cells = self._split(line)
        if not line.strip() or layout.is_comment(line):
            return True
        if not any(cell.strip() for cell in cells):
            return not self.empty_rows_count
        if self.options.footer is not None or sum(bool(held.strip()) for held in self.held) >= LONGEST_FOOTER:
            return False
        if (
            self.by_position == 0
            and len(cells) >= self.width
            and any(layout.is_value(cells[at]) for at in self.numeric)
        ):
            return False
        if not layout.is_footer(cells, self.numeric, len(self.header)):
            return False
        # A label that earlier rows bear as well is data, even if it reads "total".
        labelled = any(map(layout.is_value, cells)) and cells[0].strip()
        return not (labelled and f"\n{cells[0]}{self.delimiter}" in text[:start])

    def _parse_regular(self, text: str) -> tuple[dict[str, pa.Array], np.ndarray] | None:
        """The quick way, for a block in which every line is one full row."""
        quoted = '"' in text
        self.plain = self.plain and not quoted
        if self.delimiter in (" ", "  ") or (quoted and f'{self.delimiter} "' in text):
            return None
        content = text.encode()
        count = regular_lines(content, self.delimiter, self.header)
        # In a short block, numbers stay text, so that a message can quote a cell as it was written.
        for numbers in [*[self.measures] * (self.plain and len(text) > BLOCK_BYTES // 4), set()] if count else []:
            types = {at: pa.float64() if at in numbers else pa.string() for at in self.positions.values()}
            if columns := parse_block(content, self.delimiter, len(self.header), types, count):
                return {name: columns[at] for name, at in self.positions.items()}, self.next_line + np.arange(count)
        return None

    def _parse_line_by_line(self, text: str) -> tuple[dict[str, pa.Array], np.ndarray]:
        rows, numbers = [], []
        for number, line in self._records(text):
            cells = self._split(line)
            empty = not any(cell.strip() for cell in cells)
            if empty and self.empty_rows_count and (line.strip(" ") or self.width == 1):
                self.missing_rows += 1
                cells = [""] * self.width
            elif empty or (layout.is_comment(line) and not (self.by_position == 0 and len(cells) == len(self.header))):
                self.skipped["empty line" if empty else "comment"] += 1
                continue
            elif cells == self.header:
                self.skipped["repeated header"] += 1
                continue
            elif len(cells) < self.width or any(cell.strip() for cell in cells[len(self.header) :]):
                raise self._ragged(number, line, cells)
            rows.append(cells)
            numbers.append(number)
        columns = {
            name: pa.array([row[at].strip() or None for row in rows], pa.string())
            for name, at in self.positions.items()
        }
        return columns, np.array(numbers, dtype=np.int64)

    def _records(self, text: str) -> Iterator[tuple[int, str]]:
        """Lines and their numbers. A line break inside a quoted cell does not end one."""
        opens_a_cell = re.compile(rf'(^|{re.escape(self.delimiter)}) *"([^"]|"")*$')
        lines = enumerate(text.split("\n")[:-1], self.next_line)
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
