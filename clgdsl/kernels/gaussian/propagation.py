"""The covariance after a linear step, which in a navigator or a map leaves most entries as they were."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.cells import is_known
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.tensor import FEW, LARGE, UNROLL, Tensor, allows_scalar_code, stack, where

# Entries are computed one by one only if they take at most this many products, which bounds the time to compile. An
# inertial navigator takes about 300.
MOST_PRODUCTS = 600


def propagated(A: Tensor, P: Tensor, Q: Tensor) -> Tensor:
    """Returns A P A' + Q. Where many rows of A are those of the identity, it leaves what they keep untouched."""
    width = max(A.width, P.width, Q.width)
    is_worthwhile = len(P) > LARGE or (len(P) > 2 * UNROLL and width == 1)
    if not (is_worthwhile and A.held_as_cells and Q.held_as_cells and A.shape == P.shape):
        return transformed(A, P) + Q
    terms = A.pattern.sum(1)
    moves = (terms > 0) & ~([is_known(cell, 1) for cell in A.diagonal().cells] & (terms == 1))
    # The other entries are in the rows of A P, or in P.
    computed, changed = np.outer(moves, moves) | Q.pattern, moves | (terms == 0) | Q.pattern.any(1)
    products = (np.tril(computed) @ terms).sum()
    if allows_scalar_code() and products <= MOST_PRODUCTS and computed.sum() * FEW <= computed.size:
        return _by_entries(A, P, Q, moves, computed, width)
    if len(P) > LARGE and changed.sum() * FEW <= len(P):
        return _by_blocks(A, P, Q, changed, width)
    return transformed(A, P) + Q


def _by_blocks(A: Tensor, P: Tensor, Q: Tensor, changed: np.ndarray, width: int) -> Tensor:
    if not (own := np.flatnonzero(changed).tolist()):
        return P
    rows, places = A[own] @ P, (np.cumsum(changed) - 1).clip(0)
    corner = (A[own] @ rows.T).symmetric() + Q[own][:, own]
    rows, whole = where(changed, corner[:, places.tolist()], rows), jnp.broadcast_to(P.array, (*P.shape, width))
    for run in _runs(changed):
        whole = _with_rows_and_columns(whole, rows[places[run].tolist()], run[0])
    return Tensor.from_array(whole)


def _by_entries(A: Tensor, P: Tensor, Q: Tensor, moves: np.ndarray, computed: np.ndarray, width: int) -> Tensor:
    pattern = A.pattern

    def combined(i: int, x: Tensor) -> Tensor:
        return reduce(Tensor.__add__, (x[k] * A[i, k] for k in np.flatnonzero(pattern[i])), Tensor.zeros(*x.shape[1:]))

    rows = {i: combined(i, P) for i in np.flatnonzero(moves | computed.any(1)).tolist()}
    entries = {(i, j): combined(j, rows[i]) + Q[i, j] for i, j in np.argwhere(np.tril(computed))}
    whole = jnp.broadcast_to(P.array, (*P.shape, width))
    for run in _runs(moves):
        whole = _with_rows_and_columns(whole, stack([rows[i] for i in run]), run[0])
    for run in _runs(pattern.sum(1) == 0):
        whole = _with_rows_and_columns(whole, Tensor.zeros(len(run), len(P)), run[0])
    for i in rows:
        for run in _runs(computed[i]):
            whole = _with_block(whole, stack([entries[max(i, j), min(i, j)] for j in run])[None], i, run[0])
    return Tensor.from_array(whole)


def _runs(marks: np.ndarray) -> list[np.ndarray]:
    """Returns the indices of each stretch of true marks."""
    indices = np.flatnonzero(marks)
    return np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if marks.any() else []


def _with_rows_and_columns(whole: jax.Array, rows: Tensor, first: int) -> jax.Array:
    return _with_block(_with_block(whole, rows, first, 0), rows.T, 0, first)


def _with_block(whole: jax.Array, block: Tensor, row: int, column: int) -> jax.Array:
    part = jnp.broadcast_to(block.array, (*block.shape, whole.shape[-1]))
    return lax.dynamic_update_slice(whole, part, (int(row), int(column), 0), allow_negative_indices=False)
