"""Keeps the matrices of linear differential equations from row to row, while nothing that they read changes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.graph.doubling import Exponential
from clgdsl.compiler.graph.nodes import STATE, TABLE, reachable
from clgdsl.compiler.program import Program
from clgdsl.kernels.types import Array
from clgdsl.lowering.emit import routine_results
from clgdsl.lowering.rows import Row

# Even times differ in their last digits once subtracted, so a gap loses this many of its 52 bits.
NOISY_BITS = 18


class Memo:
    """Keeps costly results from row to row, in one vector: a 1 once filled, the symbols' values, and the results."""

    def __init__(self, program: Program) -> None:
        nodes = reachable(program.expressions("transition"))
        self.nodes = [node for node in nodes if isinstance(node.detail, Exponential) and not node.traits & STATE]
        self.symbols = [node for node in reachable(self.nodes) if node.op == "symbol" and not node.traits & TABLE]
        self.edges = np.cumsum([1 + len(self.symbols), *(node.detail.size for node in self.nodes)])

    def blank(self) -> Array | None:
        return np.zeros(self.edges[-1]) if self.nodes else None

    def recall(self, stored: Array | None, row: Row) -> tuple[Array | None, Row]:
        """Returns what to store now, and the row with those results attached."""
        if stored is None:
            return None, row
        scope = row.transition_scope()
        scope["dt"] = _rounded(scope["dt"][0])[None]
        key = jnp.stack([1.0, *(scope[node.detail[0]][node.detail[1]] for node in self.symbols)])

        def computed() -> jax.Array:
            return jnp.concatenate([key, *(routine_results(node, scope, {}) for node in self.nodes)])

        stored = lax.cond(jnp.all(key == stored[: len(key)]), lambda: stored, computed)
        return stored, replace(row, known=dict(zip(self.nodes, jnp.split(stored, self.edges)[1:-1], strict=True)))


def _rounded(gap: jax.Array) -> jax.Array:
    if gap.dtype == np.float32:
        return gap
    bits = lax.bitcast_convert_type(gap, jnp.uint64) + (1 << NOISY_BITS - 1)
    return lax.bitcast_convert_type(bits >> NOISY_BITS << NOISY_BITS, jnp.float64)
