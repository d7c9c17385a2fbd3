"""Decodes a stream of bytes into blocks of whole lines."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clgdsl.decoding import LENIENT
from clgdsl.errors import DataError

BLOCK_BYTES = 1 << 21
LONGEST_LINE = 1 << 24


@dataclass
class Stream:
    """Bytes, of which `start` has been read already. A live stream gives what has arrived, and does not wait."""

    name: str
    start: bytes
    rest: io.BufferedIOBase
    live: bool = False
    word: str = "line"
    # If it is not None, a last line with no line end is put here, and is not among the `whole_lines`.
    open_line: bytes | None = None

    @staticmethod
    def of(name: str, file: io.BufferedIOBase, live: bool) -> "Stream":
        return Stream(name, (file.read1 if live else file.read)(BLOCK_BYTES), file, live)

    def blocks(self) -> Iterator[bytes]:
        yield self.start
        yield from iter(lambda: (self.rest.read1 if self.live else self.rest.read)(BLOCK_BYTES), b"")


def is_long(block: bytes) -> bool:
    return len(block) > BLOCK_BYTES // 4


def as_text(block: bytes) -> str:
    return with_newlines(block).decode()


def with_newlines(block: bytes) -> bytes:
    return block.replace(b"\r", b"")


def whole_lines(stream: Stream, encoding: str) -> Iterator[bytes]:
    """UTF-8 that is cut only at line ends. Every line ends in LF or CRLF, and there is no other CR."""
    pending = b""
    for block in _as_utf8(stream, encoding):
        if (b"\0" in block or b"\0" in pending) and b"\0" in (pending + block).rstrip(b"\0"):
            raise DataError(f"{stream.name}: this is not a text table, or it is damaged: it holds NUL bytes")
        end = block.rfind(b"\n") + 1
        lines = b"".join([pending, memoryview(block)[:end]])
        if end and (stream.live or len(lines) > 2 * BLOCK_BYTES or not _ends_inside_quotes(lines)):
            yield lines
            lines = b""
        pending = lines + block[end:]
        if len(pending) > LONGEST_LINE:
            raise DataError(f"{stream.name}: a line is longer than the limit of {LONGEST_LINE:,} bytes")
    if (pending := pending.rstrip(b"\0\x1a")) and stream.open_line is not None:
        stream.open_line = pending
    elif pending:
        yield pending.removesuffix(b"\n") + b"\n"


def _ends_inside_quotes(lines: bytes) -> bool:
    return b'"' in lines and bool(np.count_nonzero(np.frombuffer(lines, np.uint8) == ord('"')) % 2)


def _as_utf8(stream: Stream, encoding: str) -> Iterator[bytes]:
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(LENIENT), translate=True)
    keeps_ascii = codecs.lookup(encoding).name.startswith(("utf-8", "ascii", "cp125", "iso8859"))
    try:
        for block in stream.blocks():
            if keeps_ascii and decoder.getstate() == (b"", 0) and block.isascii() and not _has_lone_return(block):
                yield block
            else:
                yield decoder.decode(block).replace("\ufeff", "").encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise DataError(f"{stream.name}: the text is not {encoding}: {error}") from None


def _has_lone_return(block: bytes) -> bool:
    if b"\r" not in block:
        return False
    codes = np.frombuffer(block, np.uint8)
    return block.endswith(b"\r") or bool(((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any())
