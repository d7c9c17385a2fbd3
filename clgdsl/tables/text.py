"""Reads a delimited text table in blocks of lines, so that memory stays flat and a pipe is answered at once."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

from clgdsl.decoding import detect_encoding
from clgdsl.errors import DataError
from clgdsl.tables import layout
from clgdsl.tables.ahead import ahead
from clgdsl.tables.cells import Cells, Places
from clgdsl.tables.headers import Wanted
from clgdsl.tables.lines import Stream, as_text, is_long, whole_lines
from clgdsl.tables.numbers import Numbers
from clgdsl.tables.options import TableOptions
from clgdsl.tables.rows import MISSING_ROW, Rows, Splitter
from clgdsl.wording import counted

LONGEST_FOOTER = 50
# A block, the decimal mark that it was split with, and its rows if they could be split at once.
Attempt = tuple[bytes, str | None, Rows | None]


def read_text(
    stream: Stream, wanted: Wanted, options: TableOptions, numbers: Numbers, notes: list[str]
) -> Iterator[Cells]:
    encoding = options.encoding or detect_encoding(stream.start, map(wanted.title, wanted.required))
    if not options.encoding and not encoding.startswith("utf-8"):
        notes.append(f"read the text as {encoding}")
    blocks = whole_lines(stream, encoding)
    start, lines = b"", []
    for block in blocks:
        start += block
        lines = [as_text(line) for line in start.split(b"\n", layout.searched_lines(options))[:-1]]
        if len(lines) == layout.searched_lines(options) or (stream.live and _shows_the_header(lines, wanted, options)):
            break
    if not any(map(str.strip, lines)) and not as_text(start).strip():
        raise DataError(f"{stream.name}: there are no rows: the file is empty")
    found = layout.find_layout(lines, wanted, options)
    body = _Body(stream, found, wanted, options, numbers, notes)
    yield from body.read(chain(start.split(b"\n", found.lines_used)[found.lines_used :], blocks))
    body.finish()


def _shows_the_header(lines: list[str], wanted: Wanted, options: TableOptions) -> bool:
    found = layout.find_layout(lines, wanted, options)
    # A first row of data shows that the header is behind us, whether or not it was the right one.
    rows = [line for line in lines[found.lines_used :] if line.strip() and not layout.is_comment(line)]
    return bool(rows) and (
        wanted.score(found.header) > 0 or any(map(layout.is_value, layout.split(rows[-1], found.delimiter)))
    )


class _Body:
    """The lines below the header."""

    def __init__(
        self,
        stream: Stream,
        found: layout.Layout,
        wanted: Wanted,
        options: TableOptions,
        numbers: Numbers,
        notes: list[str],
    ) -> None:
        self.stream, self.options, self.numbers, self.notes = stream, options, numbers, notes
        self.delimiter, self.header = found.delimiter, found.header
        place = f"{stream.name}, {stream.word} {found.lines_used}" if found.lines_used else stream.name
        self.positions = wanted.locate(self.header, place, notes)
        self.titles = {name: self.header[position].strip() for name, position in self.positions.items()}
        self.by_position = self.positions.get(wanted.by or "")
        self.numeric = [position for name, position in self.positions.items() if name != wanted.by]
        self.splitter = Splitter(stream, found, wanted, self.positions, numbers.missing)
        self.timed = wanted.time in self.positions
        self.next_line = found.lines_used + 1
        self.started = False
        self.held: list[str] = []
        self.skipped: Counter[str] = Counter()
        if found.lines_used > 1:
            notes.append(f"skipped {counted(found.lines_used - 1, stream.word)} above the header")
        if self.delimiter not in (",", layout.ONE_COLUMN) and not options.delimiter and stream.word == "line":
            notes.append(f"split the columns at {layout.DELIMITER_WORDS.get(self.delimiter, repr(self.delimiter))}")

    def read(self, blocks: Iterator[bytes]) -> Iterator[Cells]:
        tasks = self._tasks(blocks)
        for text, decimal, attempt in (task() for task in tasks) if self.stream.live else ahead(tasks):
            if decimal and decimal != self._decimal(text):  # The blocks in between have shown another mark.
                _, decimal, attempt = self._attempt(text, None)
            rows = attempt or self.splitter.line_by_line(as_text(text), self.next_line)
            places = Places(self.stream.name, self.stream.word, self.next_line + rows.lines)
            self.next_line += rows.line_count
            self.skipped += rows.others
            if len(rows.lines):
                columns = {name: rows.columns[at] for name, at in self.positions.items()}
                yield Cells(columns, self.titles, places, self.delimiter, decimal)

    def finish(self) -> None:
        if footer := [line.strip() for line in self.held if line.strip(f" \t\n{self.delimiter}")]:
            self.notes.append(f"skipped a footer of {counted(len(footer), self.stream.word)}, from {footer[0][:40]!r}")
        missing_rows = self.skipped.pop(MISSING_ROW, 0)
        self.notes += [f"skipped {counted(count, kind)}" for kind, count in self.skipped.items()]
        if missing_rows:
            self.notes.append(f"read {counted(missing_rows, 'empty ' + self.stream.word)} as missing measurements")

    def _tasks(self, blocks: Iterator[bytes]) -> Iterator[Callable[[], Attempt]]:
        for block in blocks:
            if text := self._without_tail(self._without_lead("".join(self.held).encode() + block)):
                yield partial(self._attempt, text, self._decimal(text))

    def _attempt(self, text: bytes, decimal: str | None) -> Attempt:
        return text, decimal, self.splitter.at_once(text, decimal)

    def _decimal(self, text: bytes) -> str | None:
        """The mark of all the block's numbers. A short block stays text, so that a message can quote a cell."""
        if not is_long(text):
            return None
        marks = self.numbers.marks()
        if not marks and self.delimiter == "," and b'"' not in text:
            return "."
        return marks.pop() if len(marks) == 1 else None

    def _without_lead(self, text: bytes) -> bytes:
        """Drops blank lines, comments and up to two rows of units before the first row of data."""
        start = 0
        while not self.started and (end := text.find(b"\n", start) + 1):
            line = as_text(text[start:end])
            if not line.strip() or layout.is_comment(line):
                self.skipped["comment" if line.strip() else "empty line"] += 1
            elif self.skipped["units row"] < 2 and self._is_units(self.splitter.split(line)):
                self.skipped["units row"] += 1
            else:
                self.started = True
                break
            start, self.next_line = end, self.next_line + 1
        return text[start:]

    def _is_units(self, cells: list[str]) -> bool:
        tokens = {str(token).lower() for token in self.options.missing}
        kept = [
            cell
            for position, cell in enumerate(cells)
            if position != self.by_position and cell.strip().lower() not in tokens
        ]
        worded = any(layout.is_word(cells[at]) for at in self.numeric if at < len(cells))
        # Dashes could be missing values, but the time is never missing.
        return (worded and layout.is_units_row(kept)) or (self.timed and layout.is_dashes(kept))

    def _without_tail(self, text: bytes) -> bytes:
        """Holds back what would be a footer if the table ended here."""
        self.held, end = [], len(text)
        while end:
            start = text.rfind(b"\n", 0, end - 1) + 1
            line = as_text(text[start:end])
            if not (
                self._may_be_footer(line, text, start)
                or sum(bool(held.strip()) for held in self.held) < (self.options.footer or 0)
            ):
                break
            self.held.insert(0, line)
            end = start
        return text[:end]

    def _may_be_footer(self, line: str, text: bytes, start: int) -> bool:
        cells = self.splitter.split(line)
        if not line.strip() or layout.is_comment(line):
            return True
        if not any(cell.strip() for cell in cells):
            return not self.splitter.empty_rows_count
        if self.options.footer is not None or sum(bool(held.strip()) for held in self.held) >= LONGEST_FOOTER:
            return False
        if (
            self.by_position == 0
            and len(cells) >= self.splitter.width
            and any(layout.is_value(cells[at]) for at in self.numeric)
        ):
            return False
        if not layout.is_footer(cells, self.numeric, len(self.header)):
            return False
        # A label that earlier rows bear as well is data, even if it reads "total".
        labelled = any(map(layout.is_value, cells)) and cells[0].strip()
        return not (labelled and f"\n{cells[0]}{self.delimiter}".encode() in text[:start])
