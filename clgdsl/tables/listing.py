"""Lists the columns of any data, for `clgdsl columns`."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from clgdsl.findings import Finding
from clgdsl.options.tables import TableOptions
from clgdsl.tables.cells import is_text
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.numbers import MISSING, NUMBER_LIKE
from clgdsl.tables.robots.topics import kind_of_log, open_log
from clgdsl.tables.sources import read_cells
from clgdsl.tables.text.layout import DATE_LIKE

# Text has the type of so many of its first cells.
CELLS_JUDGED = 200


class _Every(WantedColumns):
    def locate(self, header: Sequence[str], place: str, notes: list[Finding]) -> dict[str, int]:
        self.unread = [title.strip() for title in header]
        return {str(at): at for at, title in enumerate(self.unread) if title}


def listed_columns(path: str, options: TableOptions, notes: list[Finding]) -> list[tuple[str, str, int]]:
    """Gives each column's title, its type, and the rows of its table."""
    if kind_of_log(path):
        contents = (log := open_log(Path(path))).contents()
        notes += log.findings
        return [
            (f"{topic}/{name}", kind, own.rows) for topic, own in contents.items() for name, kind in own.types.items()
        ]
    wanted, types, rows = _Every(None, [], []), dict[str, str](), 0
    for cells in read_cells(path, wanted, options, notes):
        rows += len(cells.places.numbers)
        types = {name: types.get(name) or _type_of(cells.as_written(name)) for name in cells.columns}
    return [(title, types.get(str(at)) or "empty", rows) for at, title in enumerate(wanted.unread) if title]


def _type_of(column: pa.Array) -> str:
    if not is_text(column):
        return "time" if pa.types.is_temporal(column.type) else "number" * (column.null_count < len(column))
    cells = [cell.strip() for cell in column[:CELLS_JUDGED].to_pylist() if cell and cell.strip().lower() not in MISSING]
    is_number = all(NUMBER_LIKE.fullmatch(cell) and cell.count(".") < 2 for cell in cells)
    return "" if not cells else "number" if is_number else "time" if all(map(DATE_LIKE.fullmatch, cells)) else "text"
