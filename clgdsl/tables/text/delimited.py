"""Reads a delimited text table in blocks of lines, so that memory stays flat and a pipe is answered at once."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain

from clgdsl.errors import DataError
from clgdsl.findings import Finding, Kind
from clgdsl.options.declaring import several
from clgdsl.options.tables import TableOptions
from clgdsl.tables.cells import Cells, Places
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.text import layout
from clgdsl.tables.text.lines import Stream, whole_lines
from clgdsl.tables.text.rows import Line, Splitter
from clgdsl.wording import counted, option

LONGEST_FOOTER = 50


def read_text(stream: Stream, wanted: WantedColumns, options: TableOptions, notes: list[Finding]) -> Iterator[Cells]:
    stream.encoding = options.encoding
    # A log that is read again and again may be growing.
    stream.open_line = "" if getattr(options, "skip_done", False) else None
    blocks = whole_lines(stream)
    start, lines = "", []
    for block in blocks:
        start += block
        lines = start.split("\n", layout.searched_lines(options))[:-1]
        if len(lines) == layout.searched_lines(options) or (stream.live and _shows_the_header(lines, wanted, options)):
            break
    if not start.strip():
        raise DataError(f"{stream.name}: there are no rows: the file is empty")
    found = layout.find_layout(lines, wanted, options)
    if "\0" in start and not wanted.score(found.header):
        raise DataError(f"{stream.name}: this is not a text table: it holds NUL bytes")
    body = _Body(stream, found, wanted, options, notes)
    yield from body.read(chain(start.split("\n", found.lines_used)[found.lines_used :], blocks))
    if stream.open_line and stream.open_line.strip():
        notes.append(Kind.OPEN_LINE())
        yield from body.read(iter([stream.open_line + "\n"]))
    body.finish()
    if not options.encoding and stream.encoding not in (None, "utf_8"):
        notes.append(Kind.ENCODING(encoding=stream.encoding))


def _shows_the_header(lines: list[str], wanted: WantedColumns, options: TableOptions) -> bool:
    found = layout.find_layout(lines, wanted, options)
    # A first row of data shows that the header is behind us, whether or not it was the right one.
    rows = [line for line in lines[found.lines_used :] if line.strip() and not layout.is_comment(line)]
    return bool(rows) and (
        wanted.score(found.header) > 0 or any(map(layout.is_value, layout.split(rows[-1], found.delimiter)))
    )


class _Body:
    """The lines below the header."""

    def __init__(
        self, stream: Stream, found: layout.Layout, wanted: WantedColumns, options: TableOptions, notes: list[Finding]
    ) -> None:
        self.stream, self.options, self.notes = stream, options, notes
        self.delimiter, self.header = found.delimiter, found.header
        place = f"{stream.name}, {stream.word} {found.lines_used}" if found.lines_used else stream.name
        self.positions = wanted.locate(self.header, place, notes)
        self.titles = {name: self.header[position].strip() for name, position in self.positions.items()}
        self.textual = {position for name, position in self.positions.items() if name in wanted.textual}
        self.numeric = [position for position in self.positions.values() if position not in self.textual]
        self.splitter = Splitter(stream, found, wanted, self.positions)
        self.timed = [at for name, at in self.positions.items() if name == wanted.time]
        self.next_line = found.lines_used + 1
        # The cells of the first row of data.
        self.first: list[str] = []
        self.units: dict[str, str] = {}
        self.held: list[str] = []
        self.skipped: Counter[Line] = Counter()
        if found.lines_used > 1:
            notes.append(Kind.ABOVE_HEADER(lines=counted(found.lines_used - 1, stream.word)))
        if self.delimiter not in (",", layout.ONE_COLUMN) and not options.delimiter and stream.word == "line":
            notes.append(Kind.DELIMITER(marks=layout.DELIMITER_WORDS.get(self.delimiter, repr(self.delimiter))))

    def read(self, blocks: Iterator[str]) -> Iterator[Cells]:
        for block in blocks:
            if (nul := (block := "".join(self.held) + block).find("\0")) >= 0:
                line = self.next_line + block.count("\n", 0, nul)
                raise DataError(f"{self.stream.name}, line {line}: the file is damaged: it holds NUL bytes")
            if not (text := self._without_tail(self._without_lead(block))):
                continue
            rows = self.splitter.at_once(text) or self.splitter.line_by_line(text, self.next_line)
            places = Places(self.stream.name, self.stream.word, self.next_line + rows.lines)
            self.next_line += text.count("\n")
            self.skipped += rows.others
            if len(rows.lines):
                columns = {name: rows.columns[at] for name, at in self.positions.items()}
                yield Cells(columns, self.titles, places, self.delimiter, {}, self.positions, self.units)

    def finish(self) -> None:
        for number, line in enumerate(self.held if self.options.footer is None else [], self.next_line):
            if layout.is_total_or_name(cells := self.splitter.split(line), self.first) and self._has_its_time(cells):
                raise DataError(
                    f"{self.stream.name}, {self.stream.word} {number}: {line.strip()[:60]!r} may be a total or data\n"
                    f"  help: say how many lines to drop: {option('footer', 1)} or {option('footer', 0)}"
                )
        if footer := [line.strip() for line in self.held if line.strip(f" \t\n{self.delimiter}")]:
            self.notes.append(Kind.FOOTER(lines=counted(len(footer), self.stream.word), start=footer[0][:40]))
        missing_rows = self.skipped.pop(Line.MISSING, 0)
        self.notes += [Kind.SKIPPED(lines=counted(count, kind.value)) for kind, count in self.skipped.items()]
        if missing_rows:
            self.notes.append(Kind.EMPTY_ROWS(lines=counted(missing_rows, f"empty {self.stream.word}")))

    def _without_lead(self, text: str) -> str:
        """Drops blank lines, comments and up to two rows of units before the first row of data."""
        start = 0
        while not self.first and (end := text.find("\n", start) + 1):
            line = text[start:end]
            if not line.strip() or self._is_comment(line):
                self.skipped[Line.COMMENT if line.strip() else Line.EMPTY] += 1
            elif self.skipped[Line.UNITS] < 2 and self._is_units(cells := self.splitter.split(line)):
                self.skipped[Line.UNITS] += 1
                self.units = {name: "".join(cells[at : at + 1]) for name, at in self.positions.items()} | self.units
            else:
                self.first = self.splitter.split(line)
                break
            start, self.next_line = end, self.next_line + 1
        return text[start:]

    def _is_comment(self, line: str) -> bool:
        """A name in the first column may start as a comment does."""
        return layout.is_comment(line) and not self._is_named_row(self.splitter.split(line))

    def _is_named_row(self, cells: list[str]) -> bool:
        is_full = 0 in self.textual and len(cells) >= self.splitter.width
        return is_full and self._has_its_time(cells) and any(layout.is_value(cells[at]) for at in self.numeric)

    def _has_its_time(self, cells: list[str]) -> bool:
        return all(cells[at].strip() for at in self.timed)

    def _is_units(self, cells: list[str]) -> bool:
        tokens = {str(token).lower() for token in several(self.options.missing)}
        kept = [cell for at, cell in enumerate(cells) if at not in self.textual and cell.strip().lower() not in tokens]
        worded = any(layout.is_word(cells[at]) for at in self.numeric if at < len(cells))
        if not self.timed and any(layout.is_name(cell) for at, cell in enumerate(cells) if at in self.textual):
            return False
        # Dashes could be missing values, but the time is never missing.
        return (worded and layout.is_units_row(kept)) or (
            bool(self.timed) and set(map(str.strip, kept)) - {""} == {"-"}
        )

    def _without_tail(self, text: str) -> str:
        """Holds back what would be a footer if the table ended here."""
        self.held, end = [], len(text)
        while end:
            start = text.rfind("\n", 0, end - 1) + 1
            line = text[start:end]
            is_dropped = sum(bool(held.strip()) for held in self.held) < (self.options.footer or 0)
            if not (is_dropped or self._may_be_footer(line, text, start)):
                break
            self.held.insert(0, line)
            end = start
        return text[:end]

    def _may_be_footer(self, line: str, text: str, start: int) -> bool:
        cells = self.splitter.split(line)
        if not line.strip() or self._is_comment(line):
            return True
        if not any(cell.strip() for cell in cells):
            return not self.splitter.empty_rows_count
        if self.options.footer is not None or sum(bool(held.strip()) for held in self.held) >= LONGEST_FOOTER:
            return False
        if self._is_named_row(cells) or not layout.is_footer(cells, self.first, self.splitter.width):
            return False
        # A label that earlier rows bear as well is data, even if it reads "total".
        is_labelled = cells[0].strip() and layout.is_word(self.first[0])
        return not (is_labelled and f"\n{cells[0]}{self.delimiter}" in "\n" + text[:start])
