"""Reads columns of labels, which are compared as they are written, less spaces at their ends."""

import math
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from clgdsl.compiler.builtins.labels import label_code
from clgdsl.tables.cells import Cells, to_numpy


class Labels:
    """Turns labels into their codes. One that spells a missing value, such as NA, is a gap unless `listed`."""

    def __init__(self, missing: Collection[str] = (), listed: Collection[float] = ()) -> None:
        self.missing, self.listed = missing, listed
        self.codes: dict[str, float] = {}

    def read(self, cells: Cells, name: str) -> np.ndarray:
        encoded = cells.as_written(name).cast(pa.string()).dictionary_encode()
        codes = np.array([*map(self.code, encoded.dictionary.to_pylist()), math.nan])
        return codes[to_numpy(encoded.indices, np.int32, -1)]

    def code(self, cell: str) -> float:
        if (text := cell.strip()) not in self.codes:
            code = label_code(text)
            is_gap = not text or (text.lower() in self.missing and code not in self.listed)
            self.codes[text] = math.nan if is_gap else code
        return self.codes[text]

    def texts(self, codes: Collection[float]) -> list[str | None]:
        """Returns the labels that have these codes, with None for a gap."""
        known = {code: text for text, code in self.codes.items()}
        return [None if math.isnan(code) else known.get(code, f"{code:.15g}") for code in codes]
