"""Gives each line of `measure` that reads previous() its own copies of the states, which no method tells from others.

A copy takes the state's value after each row on which the line has a reading, and keeps it until the next. That is the
stochastic cloning of Roumeliotis and Burdick (2002). What the line reads of the data is remembered by computed columns.
"""

from functools import partial, reduce

import numpy as np

from clgdsl import limits
from clgdsl.compiler.builtins.columns import Columns, Formula
from clgdsl.compiler.graph.arrays import Misuse
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.nodes import PREVIOUS, ROW, STATE, Expr, Exprs, Graph, Node, apply, reachable, traits
from clgdsl.compiler.program import Element
from clgdsl.language.diagnostics import Span


def previous(value: np.ndarray) -> np.ndarray:
    """Marks all that changes from row to row. Which earlier row is meant depends on the line that reads it."""
    symbols = [node for node in reachable(value) if node.op == "symbol" and node.traits & (STATE | ROW)]
    if traits(value) & PREVIOUS or any(own.detail[0] not in ("state", "input", "t", "dt") for own in symbols):
        raise Misuse("here previous() takes states and data, and no reading, noise or other previous()")
    return substitute(value, {own: own.graph.symbol(f"previous {own.detail[0]}", own.detail[1]) for own in symbols})


class Copies:
    """`states` are the copies, which will follow the `declared` ones."""

    def __init__(self, graph: Graph, declared: list[Element], inputs: list[str], columns: Columns) -> None:
        self.graph, self.declared, self.inputs, self.columns = graph, declared, inputs, columns
        self.states: list[Element] = []
        self.priors: list[Expr] = []
        self.next_values: list[Expr] = []
        # For each line: its measurements, the column that says whether it has a reading, and those that remember.
        self._lines: list[tuple[range, Span, Node, dict[Node, Expr]]] = []

    def for_line(self, values: Exprs, sensors: range, name: str, span: Span) -> dict[Node, Expr]:
        """Returns what takes the place of each marked symbol among one line's `values`."""
        marked = [node for node in reachable(values) if node.op == "symbol" and node.traits & PREVIOUS]
        if not marked:
            return {}
        is_read, mark = self._column(f"whether {name} has a reading"), self._column(f"whether {name} had a reading")
        remembered, found = dict[Node, Expr]({mark: 0.0}), dict[Node, Expr]()
        for symbol in (own for own in marked if own.traits & ROW):
            group, index = symbol.detail[0].removeprefix("previous "), symbol.detail[1]
            column = self._column(f"{self.inputs[index] if group == 'input' else group} at the last {name}")
            found[symbol], remembered[column] = column, self.graph.symbol(group, index)
        read = {own.detail[1] for own in marked if own.traits & STATE}
        rotations = {self.declared[index].variable for index in read if self.declared[index].rotation}
        for index, state in enumerate(self.declared):
            if index in read or state.variable in rotations:
                # Until the first reading `mark` is a gap, so that reading does not count.
                copy = apply("where", apply("==", mark, mark), self._copy(index, name, is_read), 1.0)
                found[self.graph.symbol("previous state", index)] = copy
        self._lines.append((sensors, span, is_read, remembered))
        return found

    def finish(self) -> None:
        """Writes the columns' formulas, once the lines' conditions are known."""
        for sensors, span, is_read, remembered in self._lines:
            counts = []
            for index in sensors:
                y, condition = self.graph.symbol("measured", index), self.columns.conditions.get(index)
                counts.append(apply("and", apply("==", y, y), condition.value if condition else 1.0))
            self._define(is_read, apply("fill", reduce(partial(apply, "or"), counts), 0.0), span)
            for column, value in remembered.items():
                # Only a finite value is remembered.
                self._define(column, self.graph.node("previous", (apply("where", is_read, value, np.inf),)), span)

    def _copy(self, index: int, name: str, is_read: Node) -> Node:
        state, size = self.declared[index], len(self.declared) + len(self.states)
        if state.modes or state.counter:
            cause = f"previous() cannot take '{state.name}', which is {'categorical' if state.modes else 'a counter'}"
            raise Misuse(cause, f"keep it in a state of its own, as in last' = {state.variable}")
        if size >= limits.STATES:
            raise Misuse(f"with the copies that previous() needs, this passes the limit of {limits.STATES} states")
        title = state.name.replace(state.variable, f"{state.variable} at the last {name}", 1)
        self.states.append(Element(title, state.span, state.angle, rotation=state.rotation, hidden=True, copy_of=index))
        # It is never read. A log can take it, and a rotation's elements are as good as any.
        self.priors.append(0.5)
        copy = self.graph.symbol("state", size)
        self.next_values.append(apply("where", is_read, self.graph.symbol("state", index), copy))
        return copy

    def _column(self, name: str) -> Node:
        self.columns.slots[name] = len(self.inputs)
        self.columns.implicit.append(name)
        self.inputs.append(name)
        return self.graph.symbol("input", self.columns.slots[name])

    def _define(self, column: Node, value: Expr, span: Span) -> None:
        formula = Formula(value, span, frozenset(self.columns.origins(value)))
        self.columns.formulas[self.inputs[column.detail[1]]] = formula
