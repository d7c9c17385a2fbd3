"""An output file that grows in place, so that a run which was killed can go on where its checkpoint left it."""

import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO

from clgdsl.errors import OptionError
from clgdsl.files import open_in_place, sync_folder


class GrowingFile:
    """Counts what it is given. The file is opened at the first write, so a run that fails early spoils nothing."""

    def __init__(self, path: Path | None, size: int = 0, crc: int = 0) -> None:
        self.path, self.size, self.crc = path, size, crc
        self.file: IO[bytes] | None = None if path else sys.stdout.buffer

    def check_start(self) -> None:
        """Refuses a file that does not begin with the output which the checkpoint knows of."""
        assert self.path
        crc, left = 0, self.size
        with self.path.open("rb") as file:
            while left and (block := file.read(min(left, 1 << 20))):
                crc, left = zlib.crc32(block, crc), left - len(block)
        if left or crc != self.crc or not self.size:
            raise OptionError(
                f"cannot continue {self.path}: it is not the output that the checkpoint recorded\n  help: "
                "name a new file for the remaining rows"
            )

    def open(self) -> IO[bytes]:
        if self.file is None:
            assert self.path
            try:
                self.file = self.path.open("r+b") if self.size else open_in_place(self.path)
            except OSError as error:
                raise OptionError(f"cannot write {self.path}: {error.strerror}") from None
            if self.size:
                self.file.seek(self.file.truncate(self.size))
            sync_folder(self.path)
        return self.file

    def write(self, content: bytes) -> None:
        self.open().write(content)
        self.size, self.crc = self.size + len(content), zlib.crc32(content, self.crc)

    def flush(self) -> None:
        self.open().flush()

    def sync(self) -> None:
        self.flush()
        with suppress(OSError):  # A pipe or a terminal has nothing to sync.
            os.fsync(self.open().fileno())

    def close(self) -> None:
        if self.path and self.file:
            self.file.close()
