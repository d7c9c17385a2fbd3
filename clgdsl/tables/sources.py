"""Opens whatever the user gives as data, and yields its cells."""

import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding
from clgdsl.options.tables import Data, TableOptions
from clgdsl.tables.cells import Cells, Places
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.numbers import Numbers
from clgdsl.tables.text.delimited import read_text
from clgdsl.tables.text.lines import Stream
from clgdsl.tables.typed import read_frame, typed_cells
from clgdsl.wording import option

NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
PARQUET_ROWS = 1 << 15
UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls)",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


def read_cells(
    data: Data, wanted: WantedColumns, options: TableOptions, numbers: Numbers, notes: list[Finding]
) -> Iterator[Cells]:
    if not isinstance(data, str | os.PathLike):
        yield read_frame(data, wanted, notes)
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


def is_live(data: object) -> bool:
    """Whether rows may still be on their way, as from a pipe."""
    if not isinstance(data, str | os.PathLike):
        return False
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode if data == "-" else os.stat(data).st_mode
    except (OSError, TypeError, ValueError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def parquet_files(folder: Path) -> list[Path]:
    """Lists the parts by name, comparing numbers as numbers. As in Arrow, a leading _ or . hides a name."""
    paths = [path for path in folder.rglob("*") if path.suffix in (".parquet", ".pq") and path.is_file()]
    paths = [path for path in paths if not any(part.startswith(("_", ".")) for part in path.relative_to(folder).parts)]
    if not paths:
        raise DataError(f"{folder} is a folder with no Parquet files in it")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _from_file(
    path: str | os.PathLike[str],
    name: str,
    wanted: WantedColumns,
    options: TableOptions,
    numbers: Numbers,
    notes: list[Finding],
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
            from clgdsl.tables.workbook import read_workbook

            yield from read_workbook(start + file.read(), name, wanted, options, numbers, notes)
        elif options.sheet:
            raise OptionError(f"{option('sheet')} is for xlsx files, and {name} is not one")
        elif start.startswith(b"PAR1"):
            seekable = path != "-" and not live and not isinstance(file, gzip.GzipFile)
            yield from read_parquet(path if seekable else io.BytesIO(start + file.read()), name, wanted, notes)
        else:
            yield from read_text(stream, wanted, options, numbers, notes)


def read_parquet(file: object, name: str, wanted: WantedColumns, notes: list[Finding]) -> Iterator[Cells]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(file) as parquet:
        header = parquet.schema_arrow.names
        # A partitioned data set keeps a column's value in a folder's name, as in vehicle=17/.
        pairs = (map(unquote, part.split("=", 1)) for part in Path(name).parent.parts if "=" in part)
        in_path = {key: None if value == NO_PARTITION else value for key, value in pairs if key not in header}
        header = [*header, *in_path]
        titles = {known: header[position] for known, position in wanted.locate(header, name, notes).items()}
        done = 0
        for batch in parquet.iter_batches(PARQUET_ROWS, columns=sorted(set(titles.values()) - set(in_path))):
            count = batch.num_rows
            columns = {
                known: [in_path[title]] * count if title in in_path else batch[title] for known, title in titles.items()
            }
            yield typed_cells(columns, titles, Places(name, "row", done + 1 + np.arange(count)), batch.schema)
            done += count
