"""Decodes a stream of bytes into blocks of whole lines."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clgdsl.decoding import detect_encoding
from clgdsl.errors import DataError
from clgdsl.wording import option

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
    encoding: str | None = None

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


def whole_lines(stream: Stream) -> Iterator[bytes]:
    """UTF-8 that is cut only at line ends. Every line ends in LF or CRLF, and there is no other CR."""
    pending = b""
    for block in _as_utf8(stream):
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


def _as_utf8(stream: Stream) -> Iterator[bytes]:
    """Plain ASCII needs no decoder, and shows nothing of the encoding."""
    lines, newlines = 0, io.IncrementalNewlineDecoder(None, translate=True)
    decoder = codecs.getincrementaldecoder(stream.encoding)() if stream.encoding else None
    try:
        for block in stream.blocks():
            if not decoder and (not block.isascii() or (b"\0" in block and not lines)):
                stream.encoding = detect_encoding(block)
                decoder = codecs.getincrementaldecoder(stream.encoding)()
            if decoder or newlines.getstate()[1] or _has_lone_return(block):
                block = (
                    newlines.decode(decoder.decode(block) if decoder else block.decode()).replace("\ufeff", "").encode()
                )
            lines += block.count(b"\n")
            yield block
        yield newlines.decode(decoder.decode(b"", final=True) if decoder else "", final=True).encode()
    except UnicodeError as error:
        lines += getattr(error, "object", b"")[: getattr(error, "start", 0)].count(b"\n")
        advice = f"save the file as UTF-8, or name its encoding, as in {option('encoding', 'cp1251')}"
        raise DataError(
            f"{stream.name}, line {lines + 1}: the text is not {stream.encoding}\n  help: {advice}"
        ) from None


def _has_lone_return(block: bytes) -> bool:
    if b"\r" not in block:
        return False
    codes = np.frombuffer(block, np.uint8)
    return block.endswith(b"\r") or bool(((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any())
