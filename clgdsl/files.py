"""Writes files so that nothing is lost: each appears whole or not at all, and a stream is only added to."""

import json
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from clgdsl.errors import OptionError

MOST_LINKS = 40


def descriptor_of(path: Path) -> int | None:
    """The open stream that a name such as /dev/stdout stands for. Opening it anew would empty a file behind it."""
    for _ in range(MOST_LINKS):
        if path.name.isdigit() and path.parent.resolve() in (
            Path("/dev/fd").resolve(),
            Path("/proc/self/fd").resolve(),
        ):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def is_stream(path: Path) -> bool:
    """Such as a pipe, a terminal, or standard output wherever that leads."""
    return descriptor_of(path) is not None or (path.exists() and not path.is_file() and not path.is_dir())


def open_in_place(path: Path) -> IO[bytes]:
    sys.stdout.flush()
    return path.open("wb") if (descriptor := descriptor_of(path)) is None else os.fdopen(os.dup(descriptor), "wb")


def sync_folder(path: Path) -> None:
    """A file's new name lasts through a crash only once its folder is on the disk."""
    with suppress(OSError):  # Some systems cannot open or sync a folder.
        descriptor = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def whole_file(path: Path | None) -> Iterator[IO[bytes]]:
    """The file takes its name only once the block has ended well. No path means standard output."""
    if path is None:
        yield sys.stdout.buffer
        return
    temporary = None
    try:
        if is_stream(path):
            with open_in_place(path) as device:
                yield device
            return
        target = path.resolve()
        if is_there := target.exists():
            # Renaming would replace a file that may not be written.
            target.open("ab").close()
        mode = target.stat().st_mode & 0o7777 if is_there else 0o666
        temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if is_there:
            temporary.chmod(mode)
        os.replace(temporary, target)
        sync_folder(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OptionError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if temporary:
            temporary.unlink(missing_ok=True)


def write_json(content: object, path: Path | None) -> None:
    with whole_file(path) as file:
        file.write(json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False).encode() + b"\n")


def cache_folder() -> Path | None:
    """Its files are machine code, so it must be the user's alone. Any trouble just turns the cache off."""
    if (chosen := os.environ.get("CLGDSL_CACHE")) == "off":
        return None
    try:
        folder = Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "clgdsl"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return folder if is_private(status) else None


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to it."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
