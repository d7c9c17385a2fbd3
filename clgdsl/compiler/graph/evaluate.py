"""Computes graph nodes with NumPy or jax.numpy.

A symbol's value is `scope[group][index]`: a scalar, or a vector along the batch axis.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from clgdsl.compiler.graph.nodes import Expr, Node, reachable
from clgdsl.compiler.graph.primitives import PRIMITIVES, Value


class Indexable(Protocol):
    def __getitem__(self, index: int, /) -> Any: ...


Scope = Mapping[str, Indexable]


def evaluate(
    xp: ModuleType, outputs: Sequence[Expr], scope: Scope, known: dict[Node, Value] | None = None
) -> list[Value]:
    """One operation per node. `known` carries shared subexpressions from one call to the next."""
    values: dict[Node, Value] = {} if known is None else known
    for node in reachable(np.array(outputs, dtype=object), lambda node: node not in values):
        if node.op == "symbol":
            values[node] = scope[node.detail[0]][node.detail[1]]
        else:
            args = [values[arg] if isinstance(arg, Node) else arg for arg in node.args]
            values[node] = PRIMITIVES[node.op].run(xp, args, node.detail)
    return [values[output] if isinstance(output, Node) else float(output) for output in outputs]


def evaluate_numpy(outputs: np.ndarray, scope: Scope, known: dict[Node, Value] | None = None) -> np.ndarray:
    """An array of the outputs' shape, with a last axis for the batch, of length 1 if there is none."""
    if outputs.dtype != object or not outputs.size:
        return outputs.astype(float)[..., None]
    with np.errstate(all="ignore"):
        values = [np.atleast_1d(value) for value in evaluate(np, list(outputs.flat), scope, known)]
    stacked = np.empty((len(values), max(map(len, values))))
    for row, value in zip(stacked, values, strict=True):
        row[:] = value
    return stacked.reshape(*outputs.shape, -1)


def in_batches(nodes: Sequence[Node]) -> dict[tuple[int, str, object, bool], list[Node]]:
    """Nodes, given operands first, by depth and kind."""
    depth: dict[Expr, int] = {}
    batches: dict[tuple[int, str, object, bool], list[Node]] = defaultdict(list)
    for node in nodes:
        depth[node] = 1 + max((depth.get(arg, 0) for arg in node.args), default=0)
        detail = node.detail[0] if node.op == "symbol" else node.detail
        batches[depth[node], node.op, detail, bool(node.reads)].append(node)
    return batches


def evaluate_in_bulk(xp: ModuleType, outputs: Sequence[Expr], scope: Scope) -> Any:
    """One operation for all nodes of the same depth and kind, so a large graph makes a small program.

    `scope[group]` must be a whole array here. The result is outputs by batch.
    """
    batches = in_batches(reachable(np.array(outputs, dtype=object)))
    results: list[Any] = []
    place: dict[Expr, tuple[int, int]] = {}

    def gather(values: Sequence[Expr]) -> Any:
        sources = sorted({place[value][0] for value in values if value in place})
        numbers = list(dict.fromkeys(value for value in values if value not in place))
        parts = [results[source] for source in sources] + [np.array(numbers, dtype=float)[:, None]]
        starts = dict(zip([*sources, -1], np.cumsum([0, *map(len, parts)]), strict=False))
        where = {number: (-1, index) for index, number in enumerate(numbers)}
        rows = [starts[source] + index for source, index in (place.get(value) or where[value] for value in values)]
        width = max(part.shape[1] for part in parts)
        return xp.concatenate([xp.broadcast_to(part, (len(part), width)) for part in parts])[np.array(rows)]

    for (_, op, detail, _), nodes in sorted(batches.items(), key=lambda item: item[0][0]):
        if op == "symbol":
            table = xp.asarray(scope[str(detail)])
            results.append(table.reshape(len(table), -1)[np.array([node.detail[1] for node in nodes])])
        else:
            columns = zip(*(node.args for node in nodes), strict=True)
            results.append(PRIMITIVES[op].run(xp, [gather(column) for column in columns], detail))
        place.update({node: (len(results) - 1, index) for index, node in enumerate(nodes)})
    return gather(outputs)
