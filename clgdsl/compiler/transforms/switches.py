"""Finds where the rates of differential equations jump, so that the integrator can treat each jump as an event."""

import math
from typing import NamedTuple

import numpy as np

from clgdsl.compiler.graph.calculus import jacobian, with_operands
from clgdsl.compiler.graph.nodes import Expr, Node, apply, array_of, reachable, reads

COMPARISONS = ("<", "<=", ">", ">=")
STEPS = (*COMPARISONS, "sign", "floor")
KINKED = ("abs", "min", "max", "interp", "cell")


class Switches(NamedTuple):
    """The nodes that are constant except where an argument passes a threshold, which is 0 or a whole number.

    Attributes:
        arguments: one for each node.
        jacobian: of the arguments, by the states and then by t.
        by_time: marks those that read no state which moves, so that their times are the same for all tracks.
    """

    nodes: list[Node]
    arguments: np.ndarray
    jacobian: np.ndarray
    by_time: np.ndarray

    @staticmethod
    def among(values: np.ndarray, states: list[Node], moving: int) -> "Switches":
        """Leaves out those that read neither t nor any of the first `moving` states, as they never flip in a row."""
        t, mask = states[0].graph.symbol("t"), reads(states[:moving])
        kinks = [_at_the_kinks(node) for node in reachable(values) if node.op in KINKED and not node.reads & mask]
        values = array_of([*values.flat, *kinks])
        nodes = [node for node in reachable(values) if node.op in STEPS and (node.reads & mask or t in reachable(node))]
        arguments = [apply("sub", *node.args) if node.op in COMPARISONS else node.args[0] for node in nodes]
        by_time = np.array([not node.reads & mask for node in nodes], bool)
        return Switches(nodes, array_of(arguments), jacobian(arguments, [*states, t]), by_time)


def _at_the_kinks(node: Node) -> Expr:
    """Gives a step at each kink. Between two kinks in time may lie a pulse that the integrator would pass over."""
    if node.op == "cell":
        low, high = (apply("knot", node.args[0], node, detail=(node.detail, side)) for side in (0, 1))
        share = (node.args[1].args[1] - low) / (high - low)  # type: ignore[union-attr]
        return apply("floor", node + apply("min", apply("max", share, -0.5), 1.5))
    if node.op == "interp":
        knots = node.detail[0]
        places = (
            (2 * knots[0] - knots[-1], *knots, 2 * knots[-1] - knots[0]),
            (-0.5, *range(len(knots)), len(knots) - 0.5),
        )
        return apply("floor", apply("interp", node.args[0], detail=places))
    return apply("<", *(node.args if len(node.args) == 2 else (node.args[0], 0.0)))


def with_floors(values: np.ndarray) -> np.ndarray:
    """Writes round, mod and wrap in terms of floor, so that each of their jumps is that of a switch."""
    replaced: dict[Expr, Expr] = {}
    for node in reachable(values, lambda node: node.op != "symbol"):
        args = [replaced.get(arg, arg) for arg in node.args]
        if node.op == "round":
            replaced[node] = apply("floor", args[0] + 0.5)
        elif node.op == "mod":
            replaced[node] = args[0] - args[1] * apply("floor", apply("div", *args))
        elif node.op == "wrap":
            replaced[node] = args[0] + math.tau * apply("floor", (math.pi - args[0]) / math.tau)
        elif args != list(node.args):
            replaced[node] = with_operands(node, args)
    return array_of([replaced.get(value, value) for value in values.flat], values.shape)
