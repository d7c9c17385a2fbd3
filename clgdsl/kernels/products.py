"""Matrix products on plain arrays that pass over zeros, whether those are known while tracing or only in a run."""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from clgdsl.kernels.cells import is_known
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.types import Array, Cell


def product_by_rows(a: Iterable[Sequence[Cell]], y: Array) -> Array:
    """Returns a @ y from the cells of each row of `a`, with one operation for each that is not a known zero."""
    rows, sums = [y[index] for index in range(len(y))], []
    for cells in a:
        pairs = ((x, row) for x, row in zip(cells, rows, strict=True) if not is_known(x, 0))
        terms = [row if is_known(x, 1) else x * row for x, row in pairs]
        sums.append(jnp.broadcast_to(reduce(operator.add, terms) if terms else 0.0, y.shape[1:]))
    return jnp.stack(sums)


@jax.custom_jvp
def product_skipping_zeros(a: jax.Array, b: jax.Array) -> jax.Array:
    """Returns a @ b, reading only the rows of b that count. A sighting reads one landmark, which only a run knows."""
    counts = jnp.any(a != 0, 0).astype(int)

    def listed(row: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return found[0] + item(counts, row), with_item(found[1], found[0], row)

    def added(number: jax.Array, total: jax.Array) -> jax.Array:
        return total + item(a.T, row := item(rows, number))[:, None] * item(b, row)

    count, rows = lax.fori_loop(0, len(b), listed, (0, jnp.zeros_like(counts)))
    return lax.fori_loop(0, count, added, jnp.zeros((len(a), b.shape[1])))


product_skipping_zeros.defjvps(lambda da, _, a, b: da @ b, lambda db, _, a, b: a @ db)
