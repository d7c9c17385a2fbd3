"""Columns of text as arrays of bytes, which is many times quicker than a regular expression for each cell."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.cells import is_text, to_numpy

POINT, COMMA, ZERO, SPACE, NEWLINE = b".,0 \n"


def spans(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts and the last one ends, and the bytes of all."""
    _, offsets, codes = column.buffers()
    kind = np.int64 if pa.types.is_large_string(column.type) else np.int32
    edges = np.frombuffer(offsets, kind, column.offset + len(column) + 1)[column.offset :]
    return edges - edges[0] if edges[0] else edges, np.frombuffer(codes or b"", np.uint8)[edges[0] : edges[-1]]


def from_spans(edges: np.ndarray, codes: np.ndarray) -> pa.Array:
    """Empty cells are null."""
    filled = edges[1:] > edges[:-1]
    validity = None if filled.all() else pa.py_buffer(np.packbits(filled, bitorder="little"))
    kind = pa.large_string() if edges.dtype == np.int64 else pa.string()
    return pa.Array.from_buffers(kind, len(filled), [validity, pa.py_buffer(edges), pa.py_buffer(codes)])


def as_lines(block: bytes) -> pa.Array:
    """Each with its line end."""
    codes = np.frombuffer(block, np.uint8)
    return from_spans(np.r_[0, np.flatnonzero(codes == NEWLINE) + 1], codes)


def single_spaced(block: bytes) -> bytes:
    """One space between cells, and none at the ends of a line."""
    codes = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    needless = (codes[:-1] == SPACE) & ((codes[1:] == SPACE) | (codes[1:] == NEWLINE))
    codes = codes[np.r_[~needless, True]] if needless.any() else codes
    indents = np.flatnonzero((codes == SPACE) & np.r_[True, codes[:-1] == NEWLINE])
    return (np.delete(codes, indents) if len(indents) else codes).tobytes()


def holds(column: pa.Array, character: str) -> bool:
    return bool((spans(column)[1] == ord(character)).any())


def without_empty(column: pa.Array) -> pa.Array:
    return from_spans(*spans(column)) if is_text(column) else column


def trimmed(column: pa.Array) -> pa.Array:
    edges, codes = spans(column)
    # As signed bytes, blanks and all that is not ASCII come before the visible characters.
    blanks = codes.view(np.int8) <= SPACE
    if blanks.any() and (blanks.take(edges[:-1], mode="clip").any() or blanks.take(edges[1:] - 1, mode="clip").any()):
        return pc.utf8_trim_whitespace(column)
    return column


def with_points(column: pa.Array) -> pa.Array:
    """Commas and points change places."""
    validity, offsets, content = column.buffers()
    codes, difference = np.frombuffer(content or b"", np.uint8), np.uint8(POINT ^ COMMA)
    swapped = codes ^ ((codes == POINT) | (codes == COMMA)).view(np.uint8) * difference
    return pa.Array.from_buffers(
        column.type, len(column), [validity, offsets, pa.py_buffer(swapped)], -1, column.offset
    )


def shapes_of(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """Lists the different cells that are left when every digit is 0, with each row's place among them."""
    edges, codes = spans(column)
    encoded = from_spans(edges, np.where(codes - np.uint8(ZERO) > 9, codes, np.uint8(ZERO))).dictionary_encode()
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32, 0)
