"""The expression graph: one node per scalar operation, with equal subexpressions shared.

Known numbers stay plain floats and fold away, so a constant zero is no dependence.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from clgdsl import limits
from clgdsl.compiler.graph.primitives import PRIMITIVES
from clgdsl.language.diagnostics import Diagnostic, Span

# What a node involves, as bits of `Node.traits`.
PARAM, ROW, NEXT_ROW, STATE, NOISE, EXTERNAL, BRANCH, TABLE, ROUTINE, PREVIOUS = (1 << bit for bit in range(10))
SYMBOL_TRAITS = {
    "param": PARAM,
    "table": TABLE,
    "input": ROW,
    "column": ROW,
    # A column that is read as text.
    "label": ROW,
    "t": ROW,
    "dt": ROW,
    "measured": ROW,
    "first": ROW,
    "flow": ROW,
    "next_input": NEXT_ROW,
    "next_t": NEXT_ROW,
    "state": STATE,
    # The state at which a method linearizes. Derivatives by the state do not pass through it.
    "centre": STATE,
    "draw": STATE,
    "noise": NOISE,
    # What previous() has marked, until its line of `measure` is known.
    "previous state": STATE | PREVIOUS,
    **{f"previous {group}": ROW | PREVIOUS for group in ("input", "t", "dt")},
}


class Origin(NamedTuple):
    """The piece of the model that first made a node, and what to call it in a message."""

    span: Span
    label: str


class Node:
    """An operation on `args`, or a symbol whose `detail` is its group and index."""

    __slots__ = ("args", "detail", "graph", "op", "order", "origin", "reads", "traits")

    def __init__(self, graph: Graph, op: str, args: tuple[Expr, ...], detail: Any) -> None:
        self.graph, self.op, self.args, self.detail = graph, op, args, detail
        self.order: int = len(graph.nodes)
        self.origin: Origin = graph.origin
        self.traits: int = {"where": BRANCH, "call": EXTERNAL}.get(op, 0)
        # One bit per state or noise that this node depends on.
        self.reads: int = 0
        for arg in args:
            if isinstance(arg, Node):
                self.traits |= arg.traits
                self.reads |= arg.reads
        if op == "routine":
            # It is differentiated forwards, which a branch cannot spoil.
            self.traits = self.traits & ~BRANCH | ROUTINE

    def __add__(self, other: Expr) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Expr) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Expr) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Expr) -> Expr:
        return apply("div", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__


Expr: TypeAlias = Node | float
# One expression, or any number in an array or a sequence.
Exprs: TypeAlias = Expr | Sequence[Expr] | np.ndarray


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple[object, ...], Node] = {}
        self.origin = Origin(Span(0, 0), "")
        self.budget: float = limits.OPERATIONS
        self._variables = 0

    def node(self, op: str, args: tuple[Expr, ...], detail: Hashable = None) -> Node:
        self.spend(1)
        key = (op, args, detail)
        if key not in self.nodes:
            self.nodes[key] = Node(self, op, args, detail)
        return self.nodes[key]

    def symbol(self, group: str, index: int = 0) -> Node:
        node = self.node("symbol", (), (group, index))
        if not node.traits:
            node.traits = SYMBOL_TRAITS[group]
            if node.traits & (STATE | NOISE):
                node.reads = 1 << self._variables
                self._variables += 1
        return node

    def spend(self, operations: float) -> None:
        self.budget -= operations
        if self.budget < 0:
            cause = f"written out in full, the model passes the limit of {limits.OPERATIONS:,} operations here"
            raise TooLarge(
                Diagnostic(self.origin.span, cause, "use smaller arrays, or name a repeated call with 'let'")
            )


class TooLarge(Exception):
    """Carries a Diagnostic, and ends the whole compilation: every later statement would fail the same way."""


def apply(op: str, *args: Expr, detail: Hashable = None) -> Expr:
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if not nodes:
        with np.errstate(all="ignore"):
            return float(PRIMITIVES[op].run(np, [np.float64(arg) for arg in args], detail))  # type: ignore[arg-type]
    simpler = _simplified(op, args)
    if simpler is not None:
        return simpler
    if op in ("add", "mul") and _rank(args[0]) > _rank(args[1]):
        args = args[::-1]
    return nodes[0].graph.node(op, args, detail)


def _rank(value: Expr) -> int:
    return value.order if isinstance(value, Node) else -1


def _simplified(op: str, args: tuple[Expr, ...]) -> Expr | None:
    a, b = args[0], args[-1]
    if op == "where":
        return b if a == 0 or args[1] == b else None if isinstance(a, Node) else args[1]
    if any(arg != arg for arg in args):
        return math.nan
    if op == "add" and (a == 0 or b == 0):
        return b if a == 0 else a
    if op == "sub" and (a == 0 or b == 0):
        return -b if a == 0 else a
    if (op == "mul" and (a == 0 or b == 0)) or (op == "div" and a == 0):
        return 0.0
    if op == "mul" and (a == 1 or b == 1):
        return b if a == 1 else a
    if op in ("div", "pow") and b == 1:
        return a
    if op == "div" and b == 0:
        return math.nan
    if op == "pow" and b in (0, 2):
        return a * a if b == 2 else 1.0
    return None


def total(terms: Iterable[Expr]) -> Expr:
    """A sum as a balanced tree, which keeps the graph shallow."""
    level = [term for term in terms if term != 0] or [0.0]
    while len(level) > 1:
        level = [a + b for a, b in zip(level[::2], level[1::2], strict=False)] + level[len(level) & ~1 :]
    return level[0]


def traits(values: Exprs) -> int:
    return _union(values, "traits")


def reads(values: Exprs) -> int:
    return _union(values, "reads")


def _union(values: Exprs, field: str) -> int:
    bits = 0
    for node in nodes_in(values):
        bits |= getattr(node, field)
    return bits


def nodes_in(values: Exprs) -> list[Node]:
    array = np.asarray(values)
    return [value for value in array.flat if isinstance(value, Node)] if array.dtype == object else []


def reachable(roots: Exprs, wanted: Callable[[Node], object] = lambda node: True) -> list[Node]:
    """The wanted nodes that `roots` are computed from, operands first. An unwanted node hides its operands."""
    seen: set[Node] = set()
    pending = nodes_in(roots)
    while pending:
        node = pending.pop()
        if node not in seen and wanted(node):
            seen.add(node)
            pending += [arg for arg in node.args if isinstance(arg, Node)]
    return sorted(seen, key=lambda node: node.order)


def array_of(values: Sequence[object] | np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """An array of floats if every entry is known, else of objects."""
    array = np.array(values, dtype=object)
    array = array if shape is None else array.reshape(shape)
    return array if nodes_in(array) else array.astype(float)
