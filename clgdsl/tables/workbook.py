"""Reads a sheet of an xlsx file. The sniffer finds its rows of data, and their cells keep their types."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import openpyxl
import pyarrow as pa
from openpyxl.utils.datetime import to_excel
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import TableOptions
from clgdsl.tables.cells import Cells
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.text.delimited import read_text
from clgdsl.tables.text.lines import Stream
from clgdsl.tables.typed import typed_cells
from clgdsl.wording import choices

IN_SECONDS = {pa.timestamp(unit): pa.timestamp("s") for unit in ("us", "ns")}


class Formula(str):
    """One whose value was never computed. To the sniffer it looks like a number."""

    def __str__(self) -> str:
        return "0"


def read_workbook(
    content: bytes, name: str, wanted: WantedColumns, options: TableOptions, notes: list[Finding]
) -> Iterator[Cells]:
    table = _chosen_sheet(content, name, wanted, options, notes)
    width, outline = max(map(len, table), default=0), io.StringIO()
    table = [row + [None] * (width - len(row)) for row in table]
    csv.writer(outline).writerows(_words(row) if width > 1 or row != [None] else [] for row in table)
    stream = Stream(name, outline.getvalue().encode(), io.BytesIO(), word="row")
    for found in read_text(stream, wanted, TableOptions.of(options, delimiter=",", encoding="utf-8"), notes):
        rows = [table[number - 1] for number in found.places.numbers]
        for known, at in found.positions.items():
            if uncomputed := [index for index, row in enumerate(rows) if isinstance(row[at], Formula)]:
                raise DataError(
                    f"{found.places.name(uncomputed[0])}, column '{found.titles[known]}': the formula "
                    f"{rows[uncomputed[0]][at]!r} has no stored value\n"
                    "  help: open the workbook in a spreadsheet, and save it"
                )
        cells = typed_cells(
            {known: [row[at] for row in rows] for known, at in found.positions.items()}, found.titles, found.places
        )
        columns = {known: _in_seconds(column) for known, column in cells.columns.items()}
        yield replace(cells, columns=columns, units=found.units)


def _chosen_sheet(
    content: bytes, name: str, wanted: WantedColumns, options: TableOptions, notes: list[Finding]
) -> list[list[object]]:
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        scores = {
            title: max((wanted.score(_words(row)) for row in _rows(sheet, 50)), default=0)
            for title, sheet in sheets.items()
        }
        shown = {title: bool(scores[title]) and sheet.sheet_state == "visible" for title, sheet in sheets.items()}
        title = options.sheet or max(scores, key=lambda title: (shown[title], scores[title]))
        table = _rows(sheets[title]) if title in sheets else None
        is_stale = _holds(content, "workbook.xml", rb'fullCalcOnLoad="(1|true)"')
        if table and (is_stale or any(None in row for row in table)) and _holds(content, "sheet", rb"<(\w+:)?f[ >/]"):
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title]
            _mark_uncomputed(table, sheets[title], formulas, is_stale)
        if table:
            _continue_clocks(table, book.epoch)
    except Exception as error:  # openpyxl passes on whatever the zip and XML parsers raise.
        raise DataError(f"cannot read {name} as an xlsx workbook: {error}") from None
    if table is None:
        raise OptionError(f"{name} has no sheet '{title}'; {choices(title, sheets)}")
    if len(sheets) > 1 and not options.sheet:
        notes.append(Kind.SHEET(title=title))
    return table


def _rows(sheet: ReadOnlyWorksheet, most: int | None = None) -> list[list[object]]:
    """A duration is spelled out, since Arrow would label its row with a bare count."""
    sheet.reset_dimensions()
    return [
        [(str(cell).strip() or None) if isinstance(cell, str | datetime.timedelta) else cell for cell in row]
        for row in sheet.iter_rows(max_row=most, values_only=True)
    ]


def _holds(content: bytes, parts: str, pattern: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(re.search(pattern, archive.read(part)) for part in archive.namelist() if parts in part)


def _mark_uncomputed(
    table: list[list[object]], values: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet, is_stale: bool
) -> None:
    """A library that cannot compute formulas stores no value, or stores 0 and marks the workbook as stale."""
    formulas.reset_dimensions()
    zeros, computed = [], set()
    for row, stored, written in zip(table, values.iter_rows(), formulas.iter_rows(), strict=True):
        for at, (value, formula) in enumerate(zip(stored, written, strict=True)):
            if formula.data_type != "f":
                continue
            text = Formula(getattr(formula.value, "text", formula.value))
            # A formula that gave an empty text has the type "str".
            if value.value is None and value.data_type != "str":
                row[at] = text
            elif is_stale and value.value in (0, datetime.time(), datetime.timedelta()):
                zeros.append((row, at, text))
            else:
                computed.add(at)
    for row, at, text in zeros:
        row[at] = row[at] if at in computed else text


def _continue_clocks(table: list[list[object]], epoch: datetime.datetime) -> None:
    """A clock that passes midnight is read as a date in the workbook's first days. It becomes a duration instead."""
    clocks = {at for row in table for at, cell in enumerate(row) if isinstance(cell, datetime.time)}
    for row, at in ((row, at) for at in clocks for row in table if at < len(row)):
        if isinstance(cell := row[at], datetime.datetime) and (days := to_excel(cell, epoch)) < 366:
            row[at] = str(datetime.timedelta(milliseconds=round(days * 86_400_000)))


def _words(row: list[object]) -> list[str]:
    return ["" if cell is None else str(cell).replace("\n", " ").replace("\r", " ") for cell in row]


def _in_seconds(column: pa.Array) -> pa.Array:
    """Coarsens times to seconds if that loses nothing, so that they are written without six zeros."""
    with suppress(KeyError, pa.ArrowInvalid):
        return column.cast(pa.time32("s") if pa.types.is_time(column.type) else IN_SECONDS[column.type])
    return column
