"""The time of a `data` line, where it must be known before the rows can be put in order."""

from dataclasses import replace
from typing import Any

import numpy as np

from clgdsl.compiler.builtins.labels import LOOKING_UP
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import Node, array_of, reachable
from clgdsl.compiler.program import Program
from clgdsl.errors import DataError, OptionError
from clgdsl.tables.batch import Batch, Times, only_falls
from clgdsl.tables.cells import Cells, from_numpy

# Rounding a source to a float may move a row by this share of the usual step between rows.
MOST_ROUNDING = 1e-3


def time_symbols(program: Program) -> list[tuple[str, int]]:
    """Lists the symbols that a computed time may be read as, or from."""
    columns, name = program.columns, str(program.time_column)
    if name not in columns.slots:
        return []
    sources = [("column", at) for at, title in enumerate(columns.sources) if title in columns.formulas[name].origins]
    return [("input", columns.slots[name]), *sources]


class ComputedTime:
    """`is_known` is whether the time comes from a row's own cells, and perhaps from `firsts` of them."""

    def __init__(self, program: Program) -> None:
        self.program, columns, self.name = program, program.columns, str(program.time_column)
        self.value = array_of([columns.formulas[self.name].value])
        while names := columns.read_by(self.value):
            inner = {program.graph.symbol("input", columns.slots[name]): columns.formulas[name].value for name in names}
            self.value = substitute(self.value, inner)
        nodes = reachable(self.value)
        self.firsts = [node for node in nodes if node.op == "first"]
        self.is_known = not any(
            node.op in ("previous", *LOOKING_UP) or (node.op == "symbol" and node.detail[0] == "input")
            for node in nodes
        )

    @staticmethod
    def for_sorting(program: Program) -> "ComputedTime":
        if (time := ComputedTime(program)).firsts or not time.is_known:
            raise OptionError(
                f"rows can be sorted by '{time.name}' only if it is computed from their own column() cells "
                f"({program.source.place(program.columns.formulas[time.name].span)})\n"
                f"  help: to count from the first row, give the time a unit, as in 'time {time.name} in seconds'"
            )
        return time

    def added_to(self, batch: Batch) -> Batch:
        if (wrong := ~np.isfinite(time := self.on(batch).rest)).any():
            raise DataError(f"{batch.places.name(int(wrong.argmax()))}: '{self.name}' has no value on this row")
        return replace(batch, times=Times(np.zeros(len(time), np.int64), time, 1.0), time_cells=from_numpy(time))

    def on(self, batch: Batch) -> Times:
        scope = {group: {i: x for (own, i), x in batch.given.items() if own == group} for group, _ in batch.given}
        known: dict[Node, Any] = {}
        for node in self.firsts:
            known[node] = evaluate_numpy(array_of(node.args), scope, known)[0, 0]
        time = np.broadcast_to(evaluate_numpy(self.value, scope, known)[0], len(batch)).copy()
        return Times(np.zeros(len(time), np.int64), time, 1.0)


def has_falling_time(program: Program, batch: Batch) -> bool:
    sources = time_symbols(program)[1:]
    if not batch.times and sources and batch.given.keys() >= set(sources) and (time := ComputedTime(program)).is_known:
        batch = replace(batch, times=time.on(batch))
    return only_falls(batch)


def check_digits(cells: Cells, name: str, floats: np.ndarray, whole: np.ndarray, rest: np.ndarray) -> None:
    """Refuses a source of the time whose `floats` cannot tell its steps."""
    steps = np.abs(np.diff(whole) + np.diff(rest))
    errors = np.abs(np.diff(floats) - (np.diff(whole) + np.diff(rest)))
    if (steps > 0).any():
        advice = "count from its first value, as in column(...) - first(column(...)), or name it in the line 'time'"
        is_blurred = np.r_[False, errors > MOST_ROUNDING * np.median(steps[steps > 0])]
        cells.refuse(name, is_blurred, "{} has more digits than a computed time can hold", advice)
