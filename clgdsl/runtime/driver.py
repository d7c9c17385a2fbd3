"""The one scan driver. Every filter, smoother and simulation is a step that this runs over chunks of rows.

A chunk has a fixed length, so one compilation serves any file. Only the rows asked for are computed,
by the same machine code wherever a chunk begins, so how a record is cut up changes no number.
"""

import threading
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.precision import float64
from clgdsl.runtime.kernel import compile_loop

# step(state, row, draws, constants, opens_span) gives the next state and the row's outputs.
Step = Callable[[Any, Any, Any, Any, Any], tuple[Any, Any]]


class Driver:
    """A chunk holds up to `spans` runs of rows, each from its own state: one per series, or per window.

    Outside compiled code a state is one flat vector.
    """

    def __init__(self, step: Step, draw: Callable[[Any], Any], example_state: Any, length: int, spans: int = 1) -> None:
        self.length, self.spans = length, spans
        self.step, self.draw = jax.jit(step), draw
        self.unflatten = Flat(example_state).restore
        self._compiled: Any = None
        self._compiling = threading.Lock()

    def __call__(
        self, states: np.ndarray, spans: Any, rows: tuple[np.ndarray, ...], constants: Any
    ) -> tuple[np.ndarray, Any]:
        """`spans` has a (start, stop) for each of `states`. Gives the states after them, and the rows' outputs."""
        count, used = len(rows[0]), len(states)
        padded_spans = _padded(np.asarray(spans, dtype=np.int32), self.spans)
        padded_rows = tuple(_padded(part, self.length) for part in rows)
        after, outputs = self.unpadded(padded_spans, _padded(states, self.spans), padded_rows, constants)
        return np.asarray(after)[:used], jax.tree.map(lambda output: np.asarray(output)[:count], outputs)

    def unpadded(self, *arguments: Any) -> tuple[jax.Array, Any]:
        """The compiled call itself, for arguments that have its full sizes."""
        if self._compiled is None:
            with self._compiling, float64():
                self._compiled = self._compiled or compile_loop(self._draws, self._loop, *arguments)
        with jax.enable_x64(True):
            return self._compiled(*arguments)

    def _draws(self, states: jax.Array, rows: Any, constants: Any) -> Any:
        """Drawing for the whole chunk at once is faster than drawing row by row."""
        return jax.vmap(self.draw)(rows)

    def _loop(self, spans: jax.Array, draws: Any, states: jax.Array, rows: Any, constants: Any) -> tuple[Any, Any]:
        def advance(state: Any, index: jax.Array, start: jax.Array) -> tuple[Any, Any]:
            row, drawn = jax.tree.map(lambda x: item(x, index), (rows, draws))
            return self.step(state, row, drawn, constants, index == start)

        def run_span(span: jax.Array, carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            states, outputs = carry
            start, stop = spans[span]

            def run_row(index: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                state, output = advance(carry[0], index, start)
                return state, jax.tree.map(lambda whole, part: with_item(whole, index, part), carry[1], output)

            state, outputs = lax.fori_loop(start, stop, run_row, (self.unflatten(states[span]), outputs))
            return with_item(states, span, flatten(state)), outputs

        shapes = jax.eval_shape(
            lambda flat, index: advance(self.unflatten(flat), index, index)[1], states[0], spans[0, 0]
        )
        carry = states, jax.tree.map(lambda shape: jnp.zeros((self.length, *shape.shape), shape.dtype), shapes)
        return run_span(0, carry) if self.spans == 1 else lax.fori_loop(0, jnp.sum(spans[:, 1] > 0), run_span, carry)  # type: ignore[arg-type]


class Flat:
    """Restores what `flatten` made of anything in the form of the example."""

    def __init__(self, example: Any) -> None:
        leaves, self.structure = jax.tree.flatten(example)
        self.shapes = [np.shape(leaf) for leaf in leaves]
        self.edges = np.cumsum([0, *map(np.size, leaves)]).tolist()

    def restore(self, flat: Any) -> Any:
        parts = (flat[a:b].reshape(shape) for (a, b), shape in zip(pairwise(self.edges), self.shapes, strict=True))
        return jax.tree.unflatten(self.structure, parts)


def flatten(state: Any) -> Any:
    leaves = jax.tree.leaves(state)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return (jnp if traced else np).concatenate([(jnp if traced else np).ravel(leaf) for leaf in leaves])


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    if len(array) == length:
        return array
    padded = np.zeros((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def chunk_length(numbers_per_row: int) -> int:
    """Long enough that calls are cheap, and short enough that a chunk stays in the processor's cache."""
    return int(np.clip(2**17 // max(numbers_per_row, 1), 1, 2048))
