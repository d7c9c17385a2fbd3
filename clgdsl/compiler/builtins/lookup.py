"""Tables: a look-up as graph operations, whose derivatives follow from the interpolation's own arithmetic."""

import math
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np

from clgdsl.compiler.builtins.labels import Listing
from clgdsl.compiler.graph.arrays import Misuse, check_shape, describe, element_names, elementwise
from clgdsl.compiler.graph.nodes import TABLE, Expr, Exprs, Node, apply, array_of, reachable, traits
from clgdsl.wording import counted


@dataclass(frozen=True)
class LookupTable:
    """A table as the model declares it. Its values come with each run."""

    name: str
    arguments: tuple[str, ...]
    symbol: Node
    # That of each value.
    shape: tuple[int, ...] = ()
    # Whether its arguments are labels, which are looked up exactly.
    is_keyed: bool = False

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    @property
    def value_columns(self) -> list[str]:
        return element_names(self.name, self.shape)

    def at(self, *point: np.ndarray) -> np.ndarray:
        """Element by element. One vector may stand for all the arguments."""
        if len(point) == 1 < len(self.arguments) and point[0].shape == (len(self.arguments),):
            point = tuple(array_of([x], ()) for x in point[0].tolist())
        if len(point) != len(self.arguments):
            given = describe(np.shape(point[0])) if len(point) == 1 else len(point)
            raise Misuse(f"{self} takes {counted(len(self.arguments), 'argument')}, and got {given}")
        shape, read = reduce(partial(elementwise, "add"), point).shape, self._listed
        if not self.is_keyed:
            point = tuple(elementwise("inside", self.symbol, x, detail=axis) for axis, x in enumerate(point))
            read = self._interpolated
        points = zip(*(np.broadcast_to(x, shape).ravel().tolist() for x in point), strict=True)
        values = [read(one, column) for one in points for column in range(math.prod(self.shape))]
        return array_of(values, check_shape(shape + self.shape))

    def _listed(self, point: tuple[Expr, ...], column: int) -> Expr:
        graph = self.symbol.graph
        place = graph.node("place", point, Listing(f"the table '{self.name}'", self.name))
        return graph.node("listed", (place,), (self.name, len(point) + column))

    def _interpolated(self, point: tuple[Expr, ...], column: int) -> Expr:
        cells = [apply("cell", self.symbol, x, detail=axis) for axis, x in enumerate(point)]
        corners = [(*corner, column) if self.shape else corner for corner in product((0, 1), repeat=len(point))]
        values = [apply("entry", self.symbol, *cells, detail=corner) for corner in corners]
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
