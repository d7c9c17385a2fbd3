"""Decodes a stream of bytes into blocks of whole lines."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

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
    open_line: str | None = None
    encoding: str | None = None

    @staticmethod
    def of(name: str, file: io.BufferedIOBase, live: bool) -> "Stream":
        return Stream(name, (file.read1 if live else file.read)(BLOCK_BYTES), file, live)

    def blocks(self) -> Iterator[bytes]:
        yield self.start
        yield from iter(lambda: (self.rest.read1 if self.live else self.rest.read)(BLOCK_BYTES), b"")


def whole_lines(stream: Stream) -> Iterator[str]:
    """Text that is cut only at line ends. Every line ends in LF, and there is no CR."""
    pending = ""
    for block in _decoded(stream):
        end = block.rfind("\n") + 1
        lines = pending + block[:end]
        # A line end inside quotes is part of a cell.
        if end and (stream.live or len(lines) > 2 * BLOCK_BYTES or not lines.count('"') % 2):
            yield lines
            lines = ""
        if len(pending := lines + block[end:]) > LONGEST_LINE:
            raise DataError(f"{stream.name}: a line is longer than the limit of {LONGEST_LINE:,} characters")
    if (pending := pending.rstrip("\0\x1a")) and stream.open_line is not None:
        stream.open_line = pending
    elif pending:
        yield pending.removesuffix("\n") + "\n"


def _decoded(stream: Stream) -> Iterator[str]:
    """Plain ASCII shows nothing of the encoding, so the first block that is not plain settles it."""
    decoder, lines, newlines = None, 0, io.IncrementalNewlineDecoder(None, translate=True)
    try:
        for block in chain(stream.blocks(), [b""]):
            if not decoder and (stream.encoding or not block.isascii() or (b"\0" in block and not lines)):
                stream.encoding = stream.encoding or detect_encoding(block)
                decoder = codecs.getincrementaldecoder(stream.encoding)()
            text = newlines.decode(decoder.decode(block, not block) if decoder else block.decode(), not block)
            lines += text.count("\n")
            yield text.replace("\ufeff", "")
    except UnicodeError as error:
        lines += getattr(error, "object", b"")[: getattr(error, "start", 0)].count(b"\n")
        advice = f"save the file as UTF-8, or name its encoding, as in {option('encoding', 'cp1251')}"
        cause = f"the text is not {stream.encoding}"
        raise DataError(f"{stream.name}, line {lines + 1}: {cause}\n  help: {advice}") from None
