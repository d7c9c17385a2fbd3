"""Reads cells such as <0.5, which say that a reading is past its limit."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from clgdsl.compiler.program import Program
from clgdsl.tables.cells import Cells, flags, is_text

SIGNS = {"below": "[<≤]", "above": "[>≥]"}
# By side and measurement.
Marks = dict[tuple[str, int], np.ndarray]


def censored_columns(program: Program) -> dict[tuple[str, int], set[str | None]]:
    """For each limit of each measurement: its own column, and any that it is computed from."""
    formulas = program.columns.formulas
    return {
        (side, index): {sensor.name, *(formulas[sensor.name].origins if sensor.name in formulas else ())}
        for index, sensor in enumerate(program.sensors)
        for side in (sensor.non_gaussian.family.limits if sensor.non_gaussian else ())
    }


def without_limit_signs(cells: Cells, censored: dict[tuple[str, int], set[str | None]]) -> tuple[Cells, Marks]:
    """The marks are 1 on the rows that had a sign, and else NaN."""
    columns, marks = dict(cells.columns), {symbol: np.full(len(cells.places.numbers), np.nan) for symbol in censored}
    for (side, index), names in censored.items():
        for name in (name for name in columns if name in names and is_text(columns[name])):
            marks[side, index][
                flags(pc.match_substring_regex(cells.columns[name], sign := rf"^\s*{SIGNS[side]}=?"))
            ] = 1
            columns[name] = pc.replace_substring_regex(columns[name], sign, "")
    return replace(cells, columns=columns), marks
