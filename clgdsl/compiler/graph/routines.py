"""Computations that loop, as one node of the graph with many results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from clgdsl.compiler.graph.nodes import Expr, Node, array_of, nodes_in
from clgdsl.compiler.graph.primitives import Value

Carry = TypeVar("Carry")
# Like jax.lax.while_loop.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


def python_loop(goes_on: Callable[[Carry], object], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    while goes_on(carry):
        carry = body(carry)
    return carry


class Routine:
    """Its node is worth an array of results by particles. A node of the kind "part" picks one."""

    @property
    def size(self) -> int:
        """The number of results."""
        raise NotImplementedError

    def compute(self, xp: ModuleType, loop: Loop, arguments: Any) -> Any:
        """Computes from an array of arguments by particles. lowering/routines.py has those that need JAX."""
        raise NotImplementedError

    def known_slope(self, node: Node, result: int, argument: int) -> Expr | None:
        """The derivative of a result by an argument, if the routine has it without being differentiated."""
        return None

    def __call__(self, xp: ModuleType, arguments: Sequence[Value]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.compute(np, python_loop, np.array(np.broadcast_arrays(*map(np.atleast_1d, arguments)), float))

    def results(self, arguments: Sequence[Expr]) -> np.ndarray:
        """Returns the results as expressions, or as numbers if the arguments are all known."""
        if not (nodes := nodes_in(arguments)):
            return self(np, arguments)[:, 0]  # type: ignore[arg-type]
        node = nodes[0].graph.node("routine", tuple(arguments), self)
        return array_of([part(node, index) for index in range(self.size)])


@dataclass(frozen=True)
class Jacobian(Routine):
    """The derivatives of all of a routine's results by each of some arguments in turn."""

    routine: Routine
    by: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.by) * self.routine.size


def part(node: Node, index: int) -> Node:
    return node.graph.node("part", (node,), index)


def slopes_of(result: Node, moving: Sequence[bool]) -> list[Expr]:
    """Returns the derivatives of one result by each argument of its routine that is `moving`."""
    (node,) = nodes_in(result.args)
    routine: Routine = node.detail
    known = [routine.known_slope(node, result.detail, index) if moves else 0.0 for index, moves in enumerate(moving)]
    by = tuple(index for index, slope in enumerate(known) if slope is None)
    jacobian = node.graph.node("routine", node.args, Jacobian(routine, by)) if by else node
    return [
        part(jacobian, by.index(index) * routine.size + result.detail) if slope is None else slope
        for index, slope in enumerate(known)
    ]
