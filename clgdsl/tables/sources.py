"""Opens whatever the user gives as data, and yields its cells."""

import csv
import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from clgdsl.errors import DataError, OptionError
from clgdsl.tables.cells import Cells, Places, from_numpy
from clgdsl.tables.headers import Wanted, loosely
from clgdsl.tables.lines import Stream
from clgdsl.tables.numbers import Numbers
from clgdsl.tables.options import TableOptions
from clgdsl.tables.text import read_text
from clgdsl.wording import choices

PARQUET_ROWS = 1 << 15
UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls)",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


def read_cells(data: Any, wanted: Wanted, options: TableOptions, numbers: Numbers, notes: list[str]) -> Iterator[Cells]:
    if not isinstance(data, str | os.PathLike):
        yield _from_memory(data, wanted, notes)
        return
    name = "standard input" if data == "-" else str(data)
    try:
        if data != "-" and Path(data).is_dir():
            for number, path in enumerate(parquet_files(Path(data))):
                yield from read_parquet(path, str(path), wanted, notes if number == 0 else [])
        else:
            yield from _from_file(data, name, wanted, options, numbers, notes)
    except (OSError, EOFError, zlib.error, pa.ArrowException) as error:
        raise DataError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None


def is_live(data: Any) -> bool:
    """Whether rows may still be on their way, as from a pipe."""
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode if isinstance(data, str) and data == "-" else os.stat(data).st_mode
    except (OSError, TypeError, ValueError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def parquet_files(folder: Path) -> list[Path]:
    """In order of name, with numbers in a name compared as numbers."""
    paths = [path for path in folder.rglob("*") if path.suffix in (".parquet", ".pq") and path.is_file()]
    if not paths:
        raise DataError(f"{folder} is a folder with no Parquet files in it")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _from_file(
    path: Any, name: str, wanted: Wanted, options: TableOptions, numbers: Numbers, notes: list[str]
) -> Iterator[Cells]:
    live = is_live(path)
    with ExitStack() as stack:
        file: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if file.peek(2)[:2] == b"\x1f\x8b":
            file = stack.enter_context(gzip.GzipFile(fileobj=file))
        stream = Stream.of(name, file, live)
        start = stream.start
        for mark, what in UNREAD_FORMATS.items():
            if start.startswith(mark):
                raise DataError(f"{name} is {what}; save it as CSV, xlsx or Parquet")
        if start.startswith(b"PK\x03\x04"):
            sheet = _sheet_as_text(io.BytesIO(start + file.read()), name, wanted, options, notes)
            yield from read_text(
                Stream(name, sheet, io.BytesIO(), word="row"),
                wanted,
                replace(options, delimiter=",", encoding="utf-8"),
                numbers,
                notes,
            )
        elif options.sheet:
            raise OptionError(f"--sheet is for xlsx files, and {name} is not one")
        elif start.startswith(b"PAR1"):
            seekable = path != "-" and not live and not isinstance(file, gzip.GzipFile)
            yield from read_parquet(path if seekable else io.BytesIO(start + file.read()), name, wanted, notes)
        else:
            yield from read_text(stream, wanted, options, numbers, notes)


def read_parquet(file: Any, name: str, wanted: Wanted, notes: list[str]) -> Iterator[Cells]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(file) as parquet:
        header = parquet.schema_arrow.names
        # A partitioned data set keeps a column's value in a folder's name, as in vehicle=17/.
        in_path = dict(
            part.split("=", 1) for part in Path(name).parent.parts if "=" in part and part.split("=")[0] not in header
        )
        header = [*header, *in_path]
        titles = {known: header[position] for known, position in wanted.locate(header, name, notes).items()}
        done = 0
        for batch in parquet.iter_batches(PARQUET_ROWS, columns=sorted(set(titles.values()) - set(in_path))):
            count = batch.num_rows
            columns = {
                known: pa.array([in_path[title]] * count) if title in in_path else _as_arrow(batch[title])
                for known, title in titles.items()
            }
            yield Cells(columns, titles, Places(name, "row", done + 1 + np.arange(count)))
            done += count


def _sheet_as_text(file: io.BytesIO, name: str, wanted: Wanted, options: TableOptions, notes: list[str]) -> bytes:
    """A worksheet as CSV, so that its titles, units and footers are found in the usual way."""
    import openpyxl

    def rows(sheet: Any, most: int | None = None) -> Iterator[list[str]]:
        sheet.reset_dimensions()
        for row in sheet.iter_rows(max_row=most, values_only=True):
            yield ["" if cell is None else str(cell).replace("\n", " ") for cell in row]

    try:
        sheets = {
            sheet.title: sheet for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        }
        scores = {title: max(map(wanted.score, rows(sheet, 50)), default=0) for title, sheet in sheets.items()}
        title = options.sheet or max(scores, key=lambda title: scores[title])
        table = list(rows(sheets[title])) if title in sheets else None
    except Exception as error:  # openpyxl passes on whatever the zip and XML parsers raise.
        raise DataError(f"cannot read {name} as an xlsx workbook: {error}") from None
    if table is None:
        raise OptionError(f"{name} has no sheet '{title}'; {choices(title, sheets)}")
    if len(sheets) > 1 and not options.sheet:
        notes.append(f"read the sheet '{title}'; --sheet chooses another")
    width = max(map(len, table), default=0)
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) if width > 1 or any(row) else [] for row in table)
    return text.getvalue().encode()


def _from_memory(data: Any, wanted: Wanted, notes: list[str]) -> Cells:
    named: list[tuple[Any, Any]]
    if isinstance(data, Mapping):
        named = list(data.items())
    elif hasattr(data, "iloc"):
        frame = data.to_frame() if data.ndim == 1 else data
        named = list(frame.items())
        if wanted.time or wanted.by:
            named += _index_columns(frame, wanted)
    elif hasattr(data, "__arrow_c_stream__"):
        table = data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
        named = list(zip(table.column_names, table.columns, strict=True))
    else:
        raise DataError(
            f"data must be a path, a pandas or polars frame, or a mapping of arrays, not {type(data).__name__}"
        )
    flat = [pair for title, values in named for pair in _vector_columns(str(title), values)]
    positions = wanted.locate([title for title, _ in flat], "the data", notes)
    titles = {name: flat[position][0] for name, position in positions.items()}
    columns = {}
    for name, position in positions.items():
        try:
            columns[name] = _as_arrow(flat[position][1])
        except (TypeError, ValueError, pa.ArrowException):
            raise DataError(f"the data's column '{titles[name]}' must be a sequence with one value per row") from None
    lengths = {len(column): titles[name] for name, column in columns.items()}
    if len(lengths) > 1:
        raise DataError(
            "the data's columns differ in length: " + ", ".join(f"'{title}' has {n}" for n, title in lengths.items())
        )
    return Cells(columns, titles, Places("the data", "row", 1 + np.arange(next(iter(lengths), 0))))


def _index_columns(frame: Any, wanted: Wanted) -> list[tuple[Any, Any]]:
    """A pandas index counts as columns. One that holds times is the time column, whatever its name."""
    index, taken = frame.index, {loosely(str(title)) for title in frame.columns}
    levels = [(title, index.get_level_values(level)) for level, title in enumerate(index.names)]
    levels = [(title, values.to_timestamp() if hasattr(values, "asfreq") else values) for title, values in levels]
    named = [(title, values) for title, values in levels if title is not None and loosely(str(title)) not in taken]
    if wanted.time and loosely(wanted.title(wanted.time)) not in taken | {loosely(str(title)) for title, _ in named}:
        named += [(wanted.title(wanted.time), values) for _, values in levels if values.dtype.kind in "Mm"][:1]
    return named


def _vector_columns(title: str, values: Any) -> list[tuple[str, Any]]:
    if isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple | np.ndarray):
        values = np.array(values, dtype=object)
    if getattr(values, "ndim", 1) == 2:
        return [(f"{title}[{index}]", column) for index, column in enumerate(np.asarray(values).T)]
    return [(title, values)]


def _as_arrow(values: Any) -> pa.Array:
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        if isinstance(values, str | bytes):
            raise TypeError
        dtype = getattr(values, "dtype", None)
        if (
            isinstance(dtype, np.dtype)
            and dtype.kind in "fiu"
            and np.ndim(values) == 1
            and not np.ma.isMaskedArray(values)
        ):
            return from_numpy(np.asarray(values, dtype=float if dtype.kind == "f" else np.int64))
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            values = pa.array([None if value is None else str(value) for value in values], pa.string())
    array = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_nested(array.type):
        raise TypeError
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.string()) if pa.types.is_string_view(array.type) or pa.types.is_null(array.type) else array
