"""Finds the delimiter and the header of a text table, and tells rows of data from the text around them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from clgdsl.options.declaring import several
from clgdsl.options.tables import TableOptions
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.numbers import MISSING, NUMBER_LIKE

# " " is any run of blanks, and "  " a run of two or more, which lets a title hold single ones.
DELIMITERS = (",", ";", "\t", "|", " ", "  ")
ONE_COLUMN = "\x1f"
DELIMITER_WORDS = {";": "semicolons", "\t": "tabs", " ": "spaces", "  ": "spaces"}
SEARCHED_LINES = 500
DATE_LIKE = re.compile(
    r"\d{1,4}[-/.:]\d\d?([-/.: T].*)?|\d\d?[- ]\w{3,9}[- ]\d\d.*|\w{3,9}\.? \d\d?,? \d{4}.*|\d{8}T.*"
)
BLANK_SEPARATED = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\d\d\S*(?: [AP]M)?|\S+)')
TOTALS = re.compile(
    r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|count|min|max|std|stdev|gesamt)\b.*", re.IGNORECASE
)
PROSE = re.compile(r"\w[ :]|^[-=*_]{3,}|^(end|eof)$", re.IGNORECASE)
# Such as <0.5, (1.75), 12 kg, and a spreadsheet's errors.
BAD_NUMBER = re.compile(r"[<>~(≤≥=$€£ ]*[-+]?[\d.,]*\d\)?( ?[^\W\d]{1,3}| ?%)?|#[A-Z/0]+[!?]")
UNIT_LIKE = re.compile(
    r"[(\[].*[)\]]|[^\W\d]{1,3}\d?|.*[/^°%²³µ].*|units?|[-=_]{3,}|\w*(metre|meter|second|degree|volt)s?"
)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in BLANK_SEPARATED.findall(line)]
    if delimiter == "  ":
        return re.split(r"\s{2,}|\t", line.strip())
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "//", "%")) and not re.match(r"\s*#(N/?A|[A-Z/0]+[!?]|\d+[,;\t])", line)


def is_value(cell: str) -> bool:
    cell = cell.strip()
    return bool((cell != "." and NUMBER_LIKE.fullmatch(cell)) or DATE_LIKE.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_value(cell) and cell.strip().lower() not in MISSING


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    # Lines up to and including the header.
    lines_used: int


def searched_lines(options: TableOptions) -> int:
    return max(SEARCHED_LINES, (options.header or 0) + 20)


def find_layout(lines: list[str], wanted: WantedColumns, options: TableOptions) -> Layout:
    """The header is the line that names most of the model's columns."""
    lines = lines[: searched_lines(options)]
    delimiters = [options.delimiter] if options.delimiter else list(DELIMITERS)
    if options.names is not None:
        return _named_by_user(lines, list(several(options.names)), delimiters, options.header)
    best: tuple[tuple[int, ...], Layout] | None = None
    data_seen = 0
    for number, line in enumerate(lines):
        if not line.strip() or (options.header and number + 1 != options.header):
            continue
        for rank, delimiter in enumerate(delimiters):
            header = split(line, delimiter)
            if is_comment(line):
                # The mark of a comment is part of the first title only if the user has written it so.
                header = max(split(line.lstrip("#%/ "), delimiter), header, key=wanted.score)
            if score := wanted.score(header):
                following = [len(split(row, delimiter)) for row in lines[number + 1 : number + 6] if row.strip()]
                fits = following.count(len(header))
                # Of equal candidates the last before any data wins: a title may hold a column's name.
                key = (score, not is_comment(line), -data_seen, fits, number, len(header) > 1, -rank)
                if best is None or key > best[0]:
                    best = key, Layout(delimiter, header, number + 1)
        if best and not is_comment(line) and any(map(is_value, split(line, best[1].delimiter))):
            data_seen += 1
            if data_seen > 20 or (best[0][0] >= len(wanted.required) and best[0][1] and data_seen > 5):
                break
    layout = best[1] if best else _by_shape(lines, delimiters, options.header)
    return layout if options.delimiter else _one_column_if_so(layout, lines)


def _one_column_if_so(layout: Layout, lines: list[str]) -> Layout:
    """Under a header of one title, a comma is part of the number, unless it ends every row."""
    if len(layout.header) > 1:
        return layout
    rows = [line.rstrip(" ") for line in lines[layout.lines_used :] if line.strip()]
    trailing = [mark for mark in ",;\t" if rows and all(row.endswith(mark) for row in rows)]
    return Layout(trailing[0] if trailing else ONE_COLUMN, layout.header, layout.lines_used)


def _by_shape(lines: list[str], delimiters: list[str], header_line: int | None) -> Layout:
    """Guesses a header, for a message about missing columns: the first line with the commonest number of cells."""
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip() and not is_comment(line)]
    numbered = [(number, line) for number, line in numbered if number >= (header_line or 0)]
    for delimiter in sorted(delimiters, key=lambda mark: mark not in ";\t") if numbered else []:
        width = Counter(len(split(line, delimiter)) for _, line in numbered).most_common(1)[0][0]
        number, line = next((number, line) for number, line in numbered if len(split(line, delimiter)) == width)
        if width > 1 and (number == numbered[0][0] or any(map(is_word, split(line, delimiter)))):
            return Layout(delimiter, split(line, delimiter), number)
    number, line = numbered[0] if numbered else (len(lines), "")
    return Layout(ONE_COLUMN, [line], number)


def _named_by_user(lines: list[str], names: list[str], delimiters: list[str], header_line: int | None) -> Layout:
    rows = [line for line in lines[header_line or 0 :] if line.strip() and not is_comment(line)][:50]

    def fit(delimiter: str) -> int:
        return sum(len(split(row.rstrip(delimiter), delimiter)) == len(names) for row in rows)

    delimiter = max(delimiters, key=fit) if len(names) > 1 or len(delimiters) == 1 else ONE_COLUMN
    return Layout(delimiter, names, header_line or 0)


def is_units_row(cells: list[str]) -> bool:
    words = [cell.strip() for cell in cells if is_word(cell)]
    if not words or any(map(is_value, cells)) or any(map(BAD_NUMBER.fullmatch, words)):
        return False
    return len(words) > 1 or bool(UNIT_LIKE.fullmatch(words[0]))


def is_name(cell: str) -> bool:
    """Under the title of a column of labels, a row of units has at most a word in brackets, or "units"."""
    return is_word(cell) and not re.fullmatch(r"[(\[].*|units?", cell.strip(), re.IGNORECASE)


def is_footer(cells: list[str], first_row: list[str], width: int) -> bool:
    """Whether a line at the end of the table is prose or a total. What could be a row with a bad cell is neither."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if not filled or not is_word(filled[0]) or BAD_NUMBER.fullmatch(filled[0]):
        return False
    is_prose = any(map(PROSE.search, filled)) and not any(map(is_value, filled))
    is_foreign = _has_a_word_for_a_number(cells, first_row)
    if not width <= len(cells) <= max(width, len(first_row)):
        return is_foreign or is_prose
    return bool(TOTALS.fullmatch(filled[0])) or (is_prose and (is_foreign or len(filled) == 1))


def is_total_or_name(cells: list[str], first_row: list[str]) -> bool:
    """Whether a full row opens with a word such as "Max", in a column of words."""
    opening = next((cell.strip() for cell in cells if cell.strip()), "")
    is_full = len(cells) == len(first_row) and any(map(is_value, cells))
    return is_full and bool(TOTALS.fullmatch(opening)) and not _has_a_word_for_a_number(cells, first_row)


def _has_a_word_for_a_number(cells: list[str], first_row: list[str]) -> bool:
    return not is_word(next((above for cell, above in zip(cells, first_row, strict=False) if cell.strip()), ""))
