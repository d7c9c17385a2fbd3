"""Keeps every digit of a large number, as a whole part and a rest."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.cells import Cells, from_numpy, is_text, to_numpy
from clgdsl.tables.numbers import Numbers

# From here on, a float64 loses digits that a clock may have.
LARGE = 1e8
# Digits before and after the point.
EXACT = pa.decimal128(38, 18)


def with_all_digits(numbers: Numbers, cells: Cells, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values` are the column as floats. A float stands for the shortest decimal that gives it, as in a text file."""
    column, sizes = cells.as_written(name), np.abs(values)
    if column.type == pa.float32():
        values = to_numpy(column.cast(pa.string()).cast(pa.float64()), np.float64, np.nan)
    whole, large = np.zeros(len(values), np.int64), (sizes >= LARGE) & (sizes < 2.0**62)
    if not large.any():
        return whole, values
    if not pa.types.is_integer(column.type):
        is_written, chosen = is_text(column) and name not in cells.floats, from_numpy(large * 1).cast(pa.bool_())
        text = numbers.pointed(column, name) if is_written else column.cast(pa.string())
        try:
            column = pc.if_else(chosen, text, pa.nulls(len(text), text.type)).cast(EXACT, safe=False)
        except pa.ArrowInvalid:
            column = pc.if_else(chosen, pc.coalesce(numbers.standardized(cells, name), text), None).cast(
                EXACT, safe=False
            )
    whole[large] = to_numpy(column.cast(pa.int64(), safe=False), np.int64, 0)[large]
    if pa.types.is_integer(column.type):
        return whole, np.where(large, 0.0, values)
    # The lower half of a decimal holds its fraction, however much the whole part wraps around.
    low = np.frombuffer(column.buffers()[1], np.int64)[::2][: len(values)]
    return whole, np.where(large, (low - whole * 10**18) / 1e18, values)
