"""Reads the whole messages of an SQLite bag that was cut short, or whose last ones are still in its write-ahead log."""

import os
import shutil
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import apsw
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader


def needs_mending(path: Path) -> bool:
    """rosbags would pass over a write-ahead log, and read the lost end of a last page as zeros."""
    if path.suffix != ".db3":
        return False
    page, pages = _pages(path)
    log = Path(f"{path}-wal")
    return path.stat().st_size < page * pages or (log.exists() and log.stat().st_size > 0)


class MendedDatabase(Sqlite3Reader):
    """Reads a mended copy, which lasts as long as the reader."""

    def __init__(self, path: Path) -> None:
        self.folder = TemporaryDirectory()
        super().__init__(_mended(path, Path(self.folder.name)))


def _pages(path: Path) -> tuple[int, int]:
    """The size of a page and their number, by the file's header."""
    with path.open("rb") as file:
        header = file.read(32)
    size = int.from_bytes(header[16:18])
    return size if size > 1 else 1 << 16, int.from_bytes(header[28:32])


def _mended(original: Path, folder: Path) -> Path:
    copy, mended = shutil.copyfile(original, folder / "copy.db3"), folder / "mended.db3"
    with suppress(FileNotFoundError):
        shutil.copyfile(f"{original}-wal", f"{copy}-wal")
    page, _ = _pages(copy)
    os.truncate(copy, copy.stat().st_size // page * page)
    with closing(apsw.Connection(str(copy))) as source, closing(apsw.Connection(str(mended))) as target, target:
        # This lets SQLite read a file that is shorter than its header says.
        source.execute("PRAGMA writable_schema = ON")
        for table, definition in source.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table'").fetchall():
            target.execute(str(definition))
            with suppress(apsw.CorruptError):
                for row in source.execute(f'SELECT * FROM "{table}"'):
                    target.execute(f'INSERT INTO "{table}" VALUES ({",".join("?" * len(row))})', row)
    copy.unlink()
    return mended
