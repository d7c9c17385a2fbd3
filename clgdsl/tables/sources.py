"""Opens whatever the user gives as data, and yields its cells."""

import gzip
import io
import os
import re
import stat
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import Data, TableOptions
from clgdsl.tables.cells import Cells, owned_by_arrow
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.parquet import read_parquet, read_parquet_folder
from clgdsl.tables.robots.topics import Topic, kind_of_log
from clgdsl.tables.text.delimited import read_text
from clgdsl.tables.text.lines import Stream
from clgdsl.tables.typed import read_frame
from clgdsl.wording import option, quoted

BESIDE_A_TABLE = re.compile(r"/$|(^|/)(\.|__MACOSX/|read_?me|licen[cs]e)", re.IGNORECASE)
# Such a file is read at once, so that it need not stay open.
SMALL_FILE = 1 << 16
UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls)",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


def read_cells(
    data: Data, wanted: WantedColumns, options: TableOptions, notes: list[Finding], unnamed: str = "the data"
) -> Iterator[Cells]:
    name = name_of(data, unnamed)
    if isinstance(data, Topic):
        yield from data.cells(wanted, notes)
        return
    if kind := kind_of_log(data):
        raise DataError(f"{name} is {kind}, which can serve only as a run's data")
    if not isinstance(data, str | os.PathLike):
        yield read_frame(data, name, wanted, notes)
        return
    try:
        if data != "-" and Path(data).is_dir():
            yield from read_parquet_folder(Path(data), wanted, notes)
        else:
            with ExitStack() as stack:
                file: Any = sys.stdin.buffer if data == "-" else stack.enter_context(open(os.fspath(data), "rb"))
                if data != "-" and not is_live(data) and 0 < os.path.getsize(data) <= SMALL_FILE:
                    file = io.BufferedReader(io.BytesIO(file.read()))
                    stack.close()
                yield from _from_file(file, is_live(data), name, wanted, options, notes)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, pa.ArrowException) as error:
        raise DataError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None


def name_of(data: Data, unnamed: str = "the data") -> str:
    if isinstance(data, Topic):
        return data.name
    return unnamed if not isinstance(data, str | os.PathLike) else "standard input" if data == "-" else str(data)


def is_live(data: object) -> bool:
    """Whether rows may still be on their way, as from a pipe."""
    if isinstance(data, list | tuple):
        return any(map(is_live, data))
    if not isinstance(data, str | os.PathLike):
        return False
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode if data == "-" else os.stat(data).st_mode
    except (OSError, TypeError, ValueError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def _from_file(
    file: Any, live: bool, name: str, wanted: WantedColumns, options: TableOptions, notes: list[Finding]
) -> Iterator[Cells]:
    if file.peek(2)[:2] == b"\x1f\x8b":
        file = gzip.GzipFile(fileobj=file)
    stream = Stream.of(name, file, live)
    for mark, what in UNREAD_FORMATS.items():
        if stream.start.startswith(mark):
            raise DataError(f"{name} is {what}; save it as CSV, xlsx or Parquet")

    def rewound() -> Any:
        if not live and isinstance(file, io.BufferedReader) and file.tell() == len(stream.start):
            file.seek(0)
            return file
        return io.BytesIO(stream.start + file.read())

    if stream.start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(content := rewound()) as archive:
            if "[Content_Types].xml" in archive.namelist():
                from clgdsl.tables.workbook import read_workbook

                content.seek(0)
                yield from read_workbook(content.read(), name, wanted, options, notes)
            else:
                with _only_member(archive, name, notes) as member:
                    yield from _from_file(member, False, name, wanted, options, notes)
    elif options.sheet:
        raise OptionError(f"{option('sheet')} is for xlsx files, and {name} is not one")
    elif stream.start.startswith(b"PAR1"):
        # Given a path, Arrow's threads need nothing of Python's.
        is_path = not live and isinstance(file, io.BufferedReader) and getattr(file, "name", None) == name
        yield from read_parquet(name if is_path else owned_by_arrow(rewound().read()), name, wanted, notes)
    else:
        yield from read_text(stream, wanted, options, notes)


def _only_member(archive: zipfile.ZipFile, name: str, notes: list[Finding]) -> IO[bytes]:
    """Opens the one table in a zip archive. Hidden files and a readme do not count."""
    members = [member for member in archive.namelist() if not BESIDE_A_TABLE.search(member)]
    if len(members) != 1 or members[0].lower().endswith(".zip"):
        raise DataError(
            f"{name} is a zip archive that holds {quoted(members) or 'nothing'}, and not one table\n"
            "  help: unpack it, or save the table as CSV, xlsx or Parquet"
        )
    notes.append(Kind.UNZIPPED(member=members[0]))
    try:
        return archive.open(members[0])
    except RuntimeError as error:  # It is encrypted, or compressed in a way that Python lacks.
        raise DataError(f"cannot read {name}: {error}") from None
