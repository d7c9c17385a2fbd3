"""Whole-block work on the bytes of a text table. NumPy and Arrow do it, so other threads can run meanwhile."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.csv

from clgdsl.tables.cells import is_text
from clgdsl.tables.characters import spans, without_empty

NEWLINE, SPACE, TAB = b"\n \t"
DEEPEST_INDENT = 30


def may_open_with(openings: Iterable[bytes], first_column: pa.Array) -> bool:
    """Whether a line could have one of these openings, judged by the first character of its first cell."""
    if first_column.null_count or not is_text(first_column):
        return bool(first_column.null_count)
    edges, codes = spans(first_column)
    firsts = codes.take(edges[:-1]).tobytes()
    return any(opening[0] in firsts for opening in openings)


def line_starts(codes: np.ndarray) -> np.ndarray:
    """With the end of the last line at the end."""
    return np.r_[0, np.flatnonzero(codes == NEWLINE) + 1]


def lines_that_open_with(openings: Iterable[bytes], codes: np.ndarray, starts: np.ndarray) -> list[int]:
    """Blanks before the opening are passed over, up to a point."""
    starts, found = starts[:-1].copy(), set()
    firsts = codes[starts]
    for _ in range(DEEPEST_INDENT):
        if not len(indented := np.flatnonzero(firsts == SPACE)):
            break
        starts[indented] += 1
        firsts[indented] = codes[starts[indented]]
    for opening in openings:
        lines = np.flatnonzero(firsts == opening[0])
        for offset, code in enumerate(opening[1:], 1):
            if not len(lines := lines[codes.take(starts[lines] + offset, mode="clip") == code]):
                break
        found.update(lines.tolist())
    return sorted(found)


def without_lines(lines: list[int], codes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    edges = np.r_[0, np.c_[starts[lines], starts[np.add(lines, 1)]].ravel(), len(codes)]
    return np.concatenate([codes[start:end] for start, end in edges.reshape(-1, 2).tolist()])


def single_spaced(codes: np.ndarray) -> np.ndarray:
    """One space between cells, and none at the ends of a line."""
    if (tabs := codes == TAB).any():
        codes = np.where(tabs, np.uint8(SPACE), codes)
    needless = (codes[:-1] == SPACE) & ((codes[1:] == SPACE) | (codes[1:] == NEWLINE))
    codes = codes[np.r_[~needless, True]] if needless.any() else codes
    indents = np.flatnonzero((codes == SPACE) & np.r_[True, codes[:-1] == NEWLINE])
    return np.delete(codes, indents) if len(indents) else codes


def parse_block(
    codes: np.ndarray, parsing: pyarrow.csv.ParseOptions, width: int, converting: pyarrow.csv.ConvertOptions
) -> dict[int, pa.Array] | None:
    """The columns by position, or None unless every row is full and fits the types."""
    reading = pyarrow.csv.ReadOptions(
        column_names=list(map(str, range(width))), block_size=len(codes) + 1, use_threads=False
    )
    try:
        table = pyarrow.csv.read_csv(pa.BufferReader(pa.py_buffer(codes)), reading, parsing, converting)
    except pa.ArrowException:
        return None
    arrays = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    return {int(name): without_empty(array) for name, array in zip(table.column_names, arrays, strict=True)}
