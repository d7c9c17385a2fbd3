"""Keeps machine code on disk. An entry is a digest of its key and its content, and then that content."""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import llvmlite
import numpy as np

from clgdsl.backend.machine.executable import Binary
from clgdsl.backend.machine.target import Target
from clgdsl.files import cache_folder, is_private
from clgdsl.shipped import shipped

SUFFIX = ".code"
# Past this, the half of the entries that were used longest ago go.
MOST_BYTES = 500 << 20


@cache
def _compiler() -> bytes:
    """A digest of all the code that has a part in making machine code."""
    versions = [sys.version, jax.__version__, llvmlite.__version__, np.__version__, metadata.version("blackjax")]
    digest = hashlib.sha256(repr(versions).encode())
    digest.update(shipped("grammar/clg.lark").read_bytes())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.digest()


def cached(description: str, target: Target, make: Callable[[], Binary]) -> Binary:
    """`description` must tell this code from any other that the same release makes for the same processor."""
    if not (folder := cache_folder()):
        return make()
    key = hashlib.sha256(_compiler() + repr((target, description)).encode(errors="backslashreplace")).digest()
    path = folder / f"{key.hex()}{SUFFIX}"
    with suppress(OSError), path.open("rb") as file:
        stated, content = file.read(len(key)), file.read()
        if is_private(os.fstat(file.fileno())) and stated == hashlib.sha256(key + content).digest():
            with suppress(OSError):
                os.utime(path)
            return pickle.loads(content)
    binary = make()
    content = pickle.dumps(binary)
    with suppress(OSError):
        _make_room(folder)
        _write(path, hashlib.sha256(key + content).digest() + content)
    return binary


def _write(path: Path, content: bytes) -> None:
    descriptor, temporary = tempfile.mkstemp(SUFFIX, "part-", path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _make_room(folder: Path) -> None:
    entries = {path: path.stat() for path in folder.glob(f"*{SUFFIX}")}
    if sum(status.st_size for status in entries.values()) > MOST_BYTES:
        for path in sorted(entries, key=lambda path: entries[path].st_mtime)[: (len(entries) + 1) // 2]:
            path.unlink(missing_ok=True)
