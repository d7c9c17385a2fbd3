"""Tables: a look-up as graph operations, whose derivatives follow from the interpolation's own arithmetic."""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np

from clgdsl.compiler.graph.arrays import Misuse, describe, elementwise
from clgdsl.compiler.graph.nodes import TABLE, Expr, Exprs, Node, apply, array_of, reachable, traits
from clgdsl.wording import counted


@dataclass(frozen=True)
class LookupTable:
    """A table as the model declares it. Its values come with each run."""

    name: str
    arguments: tuple[str, ...]
    symbol: Node

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    def at(self, *point: np.ndarray) -> np.ndarray:
        """Element by element. One vector may stand for all the arguments."""
        if len(point) == 1 < len(self.arguments) and point[0].shape == (len(self.arguments),):
            point = tuple(array_of([x], ()) for x in point[0].tolist())
        if len(point) != len(self.arguments):
            given = describe(np.shape(point[0])) if len(point) == 1 else len(point)
            raise Misuse(f"{self} takes {counted(len(self.arguments), 'argument')}, and got {given}")
        inside = [elementwise("inside", self.symbol, x, detail=axis) for axis, x in enumerate(point)]
        shape = reduce(partial(elementwise, "add"), inside).shape
        points = zip(*(np.broadcast_to(x, shape).ravel().tolist() for x in inside), strict=True)
        return array_of([self._interpolated(one) for one in points], shape)

    def _interpolated(self, point: tuple[Expr, ...]) -> Expr:
        cells = [apply("cell", self.symbol, x, detail=axis) for axis, x in enumerate(point)]
        values = [apply("entry", self.symbol, *cells, detail=corner) for corner in product((0, 1), repeat=len(point))]
        for axis in reversed(range(len(point))):
            low, high = (apply("knot", self.symbol, cells[axis], detail=(axis, side)) for side in (0, 1))
            share = (point[axis] - low) / (high - low)
            values = [a + share * (b - a) for a, b in zip(values[::2], values[1::2], strict=True)]
        return values[0]


def clamps_in(values: Exprs) -> list[Node]:
    """The nodes that hold an argument of a table within its grid. Each has the table and the argument as operands."""
    return [node for node in reachable(values, lambda node: node.traits & TABLE) if node.op == "inside"]


def without_tables(values: np.ndarray, instead: float) -> np.ndarray:
    return array_of([instead if traits(value) & TABLE else value for value in values.flat], values.shape)
