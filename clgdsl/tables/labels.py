"""Reads columns of labels, which mean the same in every source and wherever they are used."""

import math
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.compiler.builtins.labels import label_code, label_text
from clgdsl.tables.cells import Cells, flags, is_text, to_numpy

# A float of 17 digits or more, or one just past 2**53.
PAST_A_FLOAT = r"^-?(\d(\.\d+)?e\+(1[6-9]|[2-9]\d)|9\.(00[89]|0[1-9]|[1-9])\d*e\+15)$"


def as_labels(column: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    if pa.types.is_decimal(column.type):
        text = pc.replace_substring_regex(text, r"(\.\d+?)0+$", r"\1")
    if not flags(pc.match_substring_regex((encoded := text.dictionary_encode()).dictionary, "[.+]|[^ -~]")).any():
        return text
    return pa.array(map(label_text, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def labels_in(cells: Cells, name: str) -> pa.Array:
    """Refuses a long id that a float has rounded. A column that is not text keeps its type."""
    column = cells.as_written(name)
    lost = flags(pc.match_substring_regex(column.cast(pa.string()), PAST_A_FLOAT))
    cells.refuse(name, lost, "{} is a label that has lost digits as a float", "keep it as text, or as an integer")
    if is_text(column) and cells.delimiter == ";":
        column = pc.replace_substring_regex(column, r"^(-?\d+),0$", r"\1.0")
    return as_labels(column) if is_text(column) else column


class Labels:
    """Turns labels into their codes. One that spells a missing value, such as NA, is a gap unless `listed`."""

    def __init__(self, missing: Collection[str] = (), listed: Collection[float] = ()) -> None:
        self.missing, self.listed = missing, listed
        self.codes: dict[str, float] = {}

    def read(self, cells: Cells, name: str) -> np.ndarray:
        encoded = as_labels(labels_in(cells, name)).dictionary_encode()
        codes = np.array([*map(self.code, encoded.dictionary.to_pylist()), math.nan])
        return codes[to_numpy(encoded.indices, np.int32, -1)]

    def code(self, text: str) -> float:
        if text not in self.codes:
            code = label_code(text)
            is_gap = not text or (text.lower() in self.missing and code not in self.listed)
            self.codes[text] = math.nan if is_gap else code
        return self.codes[text]

    def texts(self, codes: Collection[float]) -> list[str | None]:
        """Returns the labels that have these codes, with None for a gap."""
        known = {code: text for text, code in self.codes.items()}
        return [None if math.isnan(code) else known.get(code, f"{code:.15g}") for code in codes]
