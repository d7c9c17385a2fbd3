"""Looks at the bytes of a column of text."""

import numpy as np
import pyarrow as pa

from clgdsl.tables.cells import to_numpy


def holds(column: pa.Array, characters: str) -> bool:
    """Whether any cell has any of them. It may also see the cells that a slice has left out."""
    return any(map(bytes(column.buffers()[2] or b"").__contains__, characters.encode()))


def with_points(column: pa.Array) -> pa.Array:
    """Commas and points change places."""
    return _translated(column, b".,", b",.")


def shapes_of(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """Lists the different cells that are left when every digit is 0, with each row's place among them."""
    encoded = _translated(column, b"123456789", b"0" * 9).dictionary_encode()
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32, 0)


def _translated(column: pa.Array, old: bytes, new: bytes) -> pa.Array:
    validity, offsets, content = column.buffers()
    changed = pa.py_buffer(bytes(content or b"").translate(bytes.maketrans(old, new)))
    return pa.Array.from_buffers(column.type, len(column), [validity, offsets, changed], -1, column.offset)
