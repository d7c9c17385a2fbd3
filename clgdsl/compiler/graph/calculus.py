"""Forward-mode automatic differentiation of the graph, and substitution into it.

Differentiating the graph itself keeps zero and constant entries of a Jacobian visible to the lowering.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from clgdsl.compiler.graph.nodes import Expr, Exprs, Node, apply, array_of, nodes_in, reachable, reads, total, traits
from clgdsl.compiler.graph.primitives import PRIMITIVES
from clgdsl.compiler.graph.routines import slopes_of

Gradient = dict[int, Expr]


def jacobian(outputs: Sequence[Expr] | np.ndarray, symbols: Sequence[Node]) -> np.ndarray:
    """The matrix of derivatives, outputs by symbols."""
    gradients: dict[Expr, Gradient] = {symbol: {column: 1.0} for column, symbol in enumerate(symbols)}
    for node in _depending_on(outputs, symbols):
        if node.op not in ("symbol", "routine"):
            operands = nodes_in(node.args)[0].args if node.op == "part" else node.args
            gradients[node] = _chain_rule(node, [gradients.get(arg, {}) for arg in operands])
    matrix = np.full((len(outputs), len(symbols)), 0.0, dtype=object)
    for row, output in enumerate(outputs):
        for column, slope in gradients.get(output, {}).items():
            matrix[row, column] = slope
    return array_of(matrix)


def substitute(outputs: Exprs, values: Mapping[Node, Expr]) -> np.ndarray:
    replaced: dict[Expr, Expr] = dict(values.items())
    for node in _depending_on(outputs, list(values)):
        if node.op != "symbol":
            replaced[node] = with_operands(node, [replaced.get(arg, arg) for arg in node.args])
    array = np.asarray(outputs, dtype=object)
    return array_of([replaced.get(value, value) for value in array.flat], array.shape)


def with_operands(node: Node, args: Sequence[Expr]) -> Expr:
    """Returns the same operation on other operands."""
    if node.op in ("call", "routine"):
        return node.graph.node(node.op, tuple(args), node.detail)
    return apply(node.op, *args, detail=node.detail)


def _depending_on(outputs: Exprs, symbols: Sequence[Node]) -> list[Node]:
    if all(symbol.reads for symbol in symbols):
        variables = reads(symbols)
        return reachable(outputs, lambda node: node.reads & variables)
    kinds = traits(symbols)
    return reachable(outputs, lambda node: node.traits & kinds)


def _chain_rule(node: Node, inner: list[Gradient]) -> Gradient:
    node.graph.spend(sum(map(len, inner)) / 8)
    if node.op in ("where", "min", "max"):
        # Select, never multiply by zero: the branch not taken may be NaN.
        first = node.args[0] if node.op == "where" else apply("<=" if node.op == "min" else ">=", *node.args)
        a, b = inner[-2:]
        return {column: apply("where", first, a.get(column, 0.0), b.get(column, 0.0)) for column in a | b}
    terms: dict[int, list[Expr]] = {}
    derivatives = slopes_of(node, list(map(bool, inner))) if node.op == "part" else _slopes(node)
    for slope, gradient in zip(derivatives, inner, strict=True):
        for column, value in gradient.items():
            terms.setdefault(column, []).append(_times(slope, value))
    return {column: total(values) for column, values in terms.items()}


def _slopes(node: Node) -> Sequence[Expr]:
    if node.op == "interp":
        return [apply("interp_slope", node.args[0], detail=node.detail)]
    if node.op == "call":
        return [node.graph.node("call", node.args, node.detail.slope(index)) for index in range(len(node.args))]
    rule = PRIMITIVES[node.op].jacobian
    if rule is None:
        return [0.0] * len(node.args)
    try:
        return rule(apply, node, *node.args)
    except ZeroDivisionError:
        return [math.nan] * len(node.args)


def _times(slope: Expr, inner: Expr) -> Expr:
    """Keeps a selected zero outside the product, so that sqrt(max(x, 0)) has slope 0 below 0, not inf * 0."""
    if isinstance(slope, Node) and isinstance(inner, Node) and inner.op == "where" and 0 in inner.args[1:]:
        condition, a, b = inner.args
        return apply("where", condition, slope * a, slope * b)
    return slope * inner
