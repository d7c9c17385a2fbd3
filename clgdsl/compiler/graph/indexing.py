"""Indices that are not known until a run: categorical states, and numbers from the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from clgdsl.compiler.graph.arrays import chosen
from clgdsl.compiler.graph.nodes import ROW, STATE, Expr, Exprs, Node, apply, array_of, reachable, total, traits
from clgdsl.compiler.graph.requirements import Requirement


class IndexBound(NamedTuple):
    """The detail of an "index" node: the index as it was written, and the size of the axis."""

    written: str
    size: int

    @property
    def subject(self) -> str:
        return f"the index '{self.written}'"


def along(base: np.ndarray, axis: int, indices: np.ndarray, pick: Callable[[Expr, list[Expr]], Expr]) -> np.ndarray:
    """Picks, along that axis, the entry that each of the indices chooses."""
    lines = np.moveaxis(base, axis, -1)
    entries = [
        pick(index, line) for line in lines.reshape(-1, lines.shape[-1]).tolist() for index in indices.ravel().tolist()
    ]
    return np.moveaxis(array_of(entries, (*lines.shape[:-1], indices.size)), -1, axis)


def picked(index: Expr, options: Sequence[Expr]) -> Expr:
    """Returns options[index]. States and params are always finite, so a sum can pick one, with a shallow derivative."""
    are_symbols = all(isinstance(x, Node) and x.op == "symbol" and not x.traits & ROW for x in options)
    if are_symbols and not traits(index) & STATE:
        return total(apply("==", index, float(number)) * option for number, option in enumerate(options))
    return chosen(index, options)


def picks_in(values: Exprs) -> list[Node]:
    """Lists the comparisons by which an index from the data picks one of its options."""
    return [node for node in reachable(values) if node.op == "==" and getattr(node.args[0], "op", "") == "index"]


def index_requirements(values: Exprs, stage: str, sensors: tuple[str, ...] = ()) -> list[Requirement]:
    """Requires each index from the data that `values` use to be in range, unless it has a gap."""
    return [
        Requirement(
            array_of([apply("fill", node.args[0], 0.0)]),
            "index",
            node.detail.subject,
            node.origin.span,
            stage,
            sensors,
            size=node.detail.size,
        )
        for node in reachable(values)
        if node.op == "index"
    ]
