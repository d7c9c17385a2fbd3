"""Turns arrays of graph nodes into JAX computations."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import Scope, evaluate, evaluate_in_bulk, in_batches
from clgdsl.compiler.graph.nodes import BRANCH, EXTERNAL, ROUTINE, TABLE, Expr, Node, reachable
from clgdsl.kernels.tensor import Tensor, concatenate
from clgdsl.kernels.types import Cell
from clgdsl.lowering.routines import run_routine

# Past this many nodes, emitting them one by one takes seconds to compile. In bulk they run about three times slower.
BULK = 2000
# A batch costs as much as this many single nodes, so a deep and narrow graph, like a Runge-Kutta step, gains nothing.
BATCH_COST = 12


class States:
    """The whole state vector in declared order, put together from parts only as far as it is read."""

    def __init__(self, *parts: tuple[Sequence[int], Tensor]) -> None:
        self.parts = parts
        self.places = {index: (part, row) for indices, part in parts for row, index in enumerate(indices)}

    def __getitem__(self, index: int) -> Cell:
        part, row = self.places[index]
        return part[row].value

    @cached_property
    def tensor(self) -> Tensor:
        """Returns the whole vector, with zeros for the states that no part holds."""
        rows = {index: row for row, index in enumerate(self.places)}
        joined = concatenate([*(part for _, part in self.parts), Tensor.zeros(1)])
        return joined[[rows.get(index, len(rows)) for index in range(max(rows, default=0) + 1)]]


class Emitter:
    """Computes expressions for one binding of the symbols, each shared subexpression once."""

    def __init__(self, scope: Scope, *parts: tuple[Sequence[int], Tensor], known: Mapping[Node, Cell] = {}) -> None:
        self.scope: dict[str, Any] = {"state": (states := States(*parts)), "centre": states, **scope}
        self.known = dict(known)

    def __call__(self, expressions: np.ndarray) -> Tensor:
        if expressions.dtype != object:
            return Tensor.of(expressions)
        outputs = expressions.ravel().tolist()
        nodes = reachable(expressions, lambda node: node not in self.known)
        is_wide = len(nodes) > BULK and len(nodes) > BATCH_COST * len(in_batches(nodes))
        has_draws = any(node.op == "symbol" and node.detail[0] == "draw" for node in self.known)
        if is_wide and not has_draws and not any(node.traits & (BRANCH | EXTERNAL | TABLE | ROUTINE) for node in nodes):
            values = evaluate_in_bulk(
                jnp, outputs, self.scope | {group: self.scope[group].tensor.array for group in ("state", "centre")}
            )
            return Tensor.from_array(values.reshape(*expressions.shape, -1))
        return Tensor(expressions.shape, _one_by_one(outputs, self.scope, self.known))


def routine_results(node: Node, scope: Scope, known: dict[Node, Cell]) -> jax.Array:
    """Runs a routine. Arguments that are symbols are passed as they are, since some are tables or keys."""
    arguments = [
        evaluate(jnp, [arg], scope, known) if getattr(arg, "op", "") == "symbol" else _one_by_one([arg], scope, known)
        for arg in node.args
    ]
    return run_routine(node.detail, [argument for (argument,) in arguments])


def _one_by_one(outputs: list[Expr], scope: Scope, known: dict[Node, Cell]) -> list[Cell]:
    for node in reachable(outputs, lambda node: node.traits & ROUTINE and node not in known):
        if node.op == "routine":
            known[node] = routine_results(node, scope, known)
    cells: list[Cell] = []
    for output, value in zip(outputs, evaluate(jnp, outputs, scope, known), strict=True):
        if not isinstance(value, jax.Array):
            value = float(value)
        elif isinstance(output, Node) and output.traits & BRANCH:
            symbols = [node for node in reachable(output) if node.op == "symbol"]
            values = evaluate(jnp, symbols, scope, known)
            value = _with_graph_derivative(output, value, dict(zip(symbols, values, strict=True)))
        cells.append(value)
    return cells


def _with_graph_derivative(output: Node, value: jax.Array, symbols: dict[Node, Cell]) -> jax.Array:
    """JAX's reverse mode multiplies the NaN in a branch not taken by zero. The graph's derivative selects."""
    nodes = list(symbols)

    @jax.custom_jvp
    def guarded(value: jax.Array, *inputs: jax.Array) -> jax.Array:
        return value

    def derivative(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        pairs = zip(nodes, tangents[1:], strict=True)
        moving = {node: dot for node, dot in pairs if not (isinstance(dot, SymbolicZero) or node.traits & TABLE)}
        derivatives = jacobian([output], list(moving))[0].tolist()
        values = _one_by_one(derivatives, {}, dict(zip(nodes, primals[1:], strict=True)))
        terms = (slope * dot for slope, dot in zip(values, moving.values(), strict=True))
        return guarded(*primals), jnp.zeros_like(primals[0]) + sum(terms)

    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded(jax.lax.stop_gradient(value), *symbols.values())
