"""Computes the columns of one row, to the same bits as `computing.Evaluation` and with no arrays.

The formulas become a list of steps on a list of numbers. As there, a gap is NaN and a failure is infinite.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from clgdsl.compiler.builtins.columns import REMEMBERING
from clgdsl.compiler.graph.nodes import Expr, Node, reachable
from clgdsl.compiler.graph.primitives import PRIMITIVES
from clgdsl.compiler.program import Program, names
from clgdsl.runs.rows.lookups import Lookups
from clgdsl.tables.plain_rows import Layout

# Python's floats compute these as NumPy does, and an operand that is not finite gives a result that is not.
ARITHMETIC: dict[str, Callable[..., float]] = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")}
COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}


class Step(NamedTuple):
    """`compute` of the `operands` goes to `place`. A result that is not finite is put right if it `is_arithmetic`."""

    place: int
    compute: Callable[..., float]
    operands: Callable[[list[float]], Sequence[float]]
    is_arithmetic: bool


class RowFormulas:
    """Computes columns for single rows of one layout. Their numbers come first, then the memory, then t and dt."""

    def __init__(self, program: Program, layout: Layout, lookups: Lookups) -> None:
        self.program, self.layout, columns = program, layout, program.columns
        # At the places in `checked`, infinity stands for an index out of range or a label that is not listed.
        self.lookups, self.checked = lookups, list[int]()
        self.memory = slice(len(layout.names), len(layout.names) + len(columns.remembered))
        # The rest of the list, as it is before any step.
        self.blank, self.places, self.steps = [0.0, 0.0], dict[Expr, int](), list[Step]()
        self.next_memory = list(range(self.memory.start, self.memory.stop))
        computes_time = layout.time is None and program.time_column in columns.slots
        self.time = self._named(str(program.time_column)) if computes_time else None
        self.time_steps, self.steps = self.steps, []
        used = {*program.driving_inputs, *columns.in_conditions}
        self.inputs = [self._named(name) if name in used else self._place(0.0) for name in program.inputs]
        self.readings = [self._reading(index) for index in range(len(program.sensors))]
        self.conditions = {index: self._place(condition.value) for index, condition in columns.conditions.items()}
        stages = (("transition", "input"), ("transition", "next_input"))
        self.without_gaps = [columns.slots[name] for stage in stages for name in program.computed_in(*stage)]

    def start(self, numbers: list[float], memory: list[float]) -> list[float]:
        """The list, with all that the time needs."""
        known = numbers + memory + self.blank
        _run(self.time_steps, known)
        return known

    def finish(self, known: list[float], t: float, dt: float) -> tuple[list[float], list[float], list[float]] | None:
        """The inputs, the measurements and the next memory, or None if the row has a fault."""
        known[self.memory.stop : self.memory.stop + 2] = t, dt
        _run(self.steps, known)
        inputs, values = [known[place] for place in self.inputs], [known[place] for place in self.readings]
        holds = [known[place] for place in self.conditions.values()]
        checked = [known[place] for place in self.checked]
        if math.inf in map(abs, inputs + values + holds + checked) or any(
            math.isnan(inputs[slot]) for slot in self.without_gaps
        ):
            return None
        for index, value in zip(self.conditions, holds, strict=True):
            values[index] = values[index] if abs(value) > 0 else math.nan
        if math.isnan(sum(inputs)):
            for index, sensor in enumerate(self.program.sensors):
                values[index] = math.nan if any(math.isnan(inputs[slot]) for slot in sensor.needs) else values[index]
        return inputs, values, [known[place] for place in self.next_memory]

    def _named(self, name: str) -> int:
        return self._place(self.program.graph.symbol("input", self.program.inputs.index(name)))

    def _reading(self, index: int) -> int:
        name = names(self.program.sensors)[index]
        return self._named(name) if name in self.program.columns.slots else self._sensors + index

    @property
    def _sensors(self) -> int:
        return len(self.layout.names) - len(self.layout.given) - len(self.program.sensors)

    def _place(self, expression: Expr) -> int:
        if not isinstance(expression, Node):
            self.blank.append(math.inf if math.isnan(expression) else float(expression))
            return self.memory.stop + len(self.blank) - 1
        for node in reachable(expression, lambda node: node not in self.places):
            if node not in self.places:
                self.places[node] = self._symbol(*node.detail) if node.op == "symbol" else self._operation(node)
        return self.places[expression]

    def _symbol(self, group: str, index: int) -> int:
        if (group, index) in self.layout.given:
            return len(self.layout.names) - len(self.layout.given) + self.layout.given.index((group, index))
        if group == "input":
            formula = self.program.columns.formulas.get(self.program.inputs[index])
            return self._place(formula.value) if formula else index
        return self._reading(index) if group == "measured" else self.memory.stop + (group != "t")

    def _operation(self, node: Node) -> int:
        operands = list(map(self._place, node.args))
        if node.op in REMEMBERING:
            number = self.program.columns.remembered.index(node)
            before = self.memory.start + number
            self.next_memory[number] = self._step(_first if node.op == "first" else _latest, [*operands, before])
            return self.next_memory[number] if node.op == "first" else before
        if node.op == "listed":
            column = self.lookups.column(node).tolist()
            return self._step(partial(_inheriting, lambda place: column[int(place)]), operands)
        if node.op in ("place", "index"):
            places = self.lookups.places(node) if node.op == "place" else {(k,): k for k in range(node.detail.size)}
            self.checked.append(self._step(partial(_inheriting, lambda *key: places.get(key, math.inf)), operands))
            return self.checked[-1]
        if node.op in ARITHMETIC:
            return self._step(ARITHMETIC[node.op], operands, is_arithmetic=True)
        if node.op in COMPARISONS:
            return self._step(partial(_inheriting, getattr(operator, COMPARISONS[node.op])), operands)
        return self._step(WITH_OWN_RULES.get(node.op) or partial(_inheriting, _in_numpy(node)), operands)

    def _step(self, compute: Callable[..., float], operands: list[int], is_arithmetic: bool = False) -> int:
        getter: Any = itemgetter(*operands) if len(operands) > 1 else itemgetter(slice(operands[0], operands[0] + 1))
        self.steps.append(Step(self._place(0.0), compute, getter, is_arithmetic))
        return self.steps[-1].place


def _run(steps: list[Step], known: list[float]) -> None:
    for place, compute, operands, is_arithmetic in steps:
        known[place] = value = compute(*operands(known))
        if is_arithmetic and value - value:
            known[place] = sum(map(abs, operands(known))) + math.inf


def _fault(values: Iterable[float]) -> float:
    """0 if all are sound, NaN if any is a gap, and else infinite."""
    return sum(abs(value) for value in values if not math.isfinite(value))


def _inheriting(compute: Callable[..., Any], *operands: float) -> float:
    if not all(map(math.isfinite, operands)):
        return sum(map(abs, operands))
    value = float(compute(*operands))
    return value if math.isfinite(value) else math.inf


def _in_numpy(node: Node) -> Callable[..., Any]:
    """NumPy's functions give a float what they give an array, which Python's own power may not."""
    primitive, quietly = PRIMITIVES[node.op], np.errstate(all="ignore")
    if node.op == "div":
        return lambda a, b: a / b if b else math.inf
    if node.op == "pow" or node.detail is not None:
        return quietly(lambda *operands: primitive.run(np, list(map(np.array, operands)), node.detail))
    return quietly(partial(primitive.compute, np))


def _first(x: float, before: float) -> float:
    return x if math.isnan(before) and math.isfinite(x) else before


def _latest(x: float, before: float) -> float:
    return x if math.isfinite(x) else before


def _where(condition: float, a: float, b: float) -> float:
    chosen = a if condition != 0 else b
    return chosen if math.isfinite(condition) else _fault((condition, chosen))


def _logical(settling: bool, a: float, b: float) -> float:
    if any(math.isfinite(x) and (x != 0) == settling for x in (a, b)):
        return float(settling)
    return _fault((a, b)) or float(not settling)


# A gap or a failure in an operand need not reach the result of these.
WITH_OWN_RULES: dict[str, Callable[..., float]] = {
    "differs": lambda a, b: float(a == a and a != b),
    "fill": lambda a, b: a if a == a else b,
    "where": _where,
    "and": partial(_logical, False),
    "or": partial(_logical, True),
}
