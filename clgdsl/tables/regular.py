"""Hands Arrow those blocks of a text table that hold nothing but rows."""

import numpy as np
import pyarrow as pa
import pyarrow.csv

NEWLINE = ord("\n")
BYTES_PER_THREAD = 1 << 18


def regular_lines(content: bytes, delimiter: str, header: list[str]) -> int:
    """How many lines there are, or 0 if one may be empty, a comment, or the header again."""
    codes = np.frombuffer(content, np.uint8)
    starts = np.r_[0, np.flatnonzero(codes[:-1] == NEWLINE) + 1]
    for opening in ("#", "%", "//", "\n", " ", delimiter * 2, f"{delimiter}\n", delimiter.join(header)):
        places = starts
        for offset, code in enumerate(opening.encode()):
            if not len(places := places[codes.take(places + offset, mode="clip") == code]):
                break
        else:
            return 0
    return len(starts)


def parse_block(
    content: bytes, delimiter: str, width: int, types: dict[int, pa.DataType], lines: int
) -> dict[int, pa.Array] | None:
    """The columns at these positions, or None unless every line is one full row that fits the types."""
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), block_size=BYTES_PER_THREAD),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in content),
            pyarrow.csv.ConvertOptions(
                column_types={str(position): kind for position, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowException:
        return None
    return {at: table[str(at)].combine_chunks() for at in types} if table.num_rows == lines else None
