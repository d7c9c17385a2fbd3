"""The L D L' factors of a covariance that may be singular."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.cells import is_known
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.precision import precision
from clgdsl.kernels.tensor import UNROLL, Tensor, diagonal_matrix, each, outer, stack, where
from clgdsl.kernels.types import Array, Cell

# A variance below this share of the squared mean is what rounding alone could give: an sd in the 12th digit.
NEGLIGIBLE_VARIANCE = 1e-24


def inverse_or_zero(x: Cell) -> jax.Array:
    """1 / x, and 0 at 0."""
    zero = x == 0
    return jnp.where(zero, 0.0, 1 / jnp.where(zero, 1.0, x))


def root(x: Cell) -> jax.Array:
    """A square root that is 0, with slope 0, at and below 0."""
    zero = x <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def log_or_zero(x: Cell) -> jax.Array:
    """log(x), and 0 at 0."""
    return jnp.log(jnp.where(x == 0, 1.0, x))


def _unless_zero(function: Callable[[Cell], Cell], tensor: Tensor) -> Tensor:
    return each(lambda x: 0.0 if is_known(x, 0) else function(x), tensor)


class Factor(NamedTuple):
    """A covariance as unit @ diag(pivots) @ unit'. Its methods take `x` as (d,) or (d, c), and keep that shape.

    Attributes:
        unit: (d, d), lower triangular with ones on its diagonal, or None for the identity.
        pivots: (d,), with 0 for a direction that has no spread.
    """

    unit: Tensor | None
    pivots: Tensor

    @property
    def lower(self) -> Tensor:
        """The Cholesky factor, with a zero column for each direction that has no spread."""
        sds = _unless_zero(root, self.pivots)
        return diagonal_matrix(sds) if self.unit is None else self.unit * sds

    def decorrelate(self, x: Tensor) -> Tensor:
        """Solves `unit` @ result = x. The rows of the result are independent, with variances `pivots`."""
        if self.unit is None or x.is_zero:
            return x
        if len(x) > UNROLL:
            columns = x if len(x.shape) == 2 else x[:, None]
            return Tensor.from_array(_solve_unit(self.unit.array, columns.array).reshape(*x.shape, -1))
        rows: list[Tensor] = []
        for i, row in enumerate(x):
            rows.append(row - self.unit[i, :i] @ stack(rows) if rows else row)
        return stack(rows)

    def whiten(self, x: Tensor) -> Tensor:
        """Solves `lower` @ result = x, with 0 for each direction that has no spread."""
        scale = _unless_zero(lambda pivot: inverse_or_zero(root(pivot)), self.pivots)
        return self.decorrelate(x) * (scale if len(x.shape) == 1 else scale[:, None])

    def solve(self, x: Tensor) -> Tensor:
        """Applies a generalized inverse of the covariance."""
        scale = _unless_zero(inverse_or_zero, self.pivots)
        scaled = self.decorrelate(x) * (scale if len(x.shape) == 1 else scale[:, None])
        if self.unit is None:
            return scaled
        # Reversing both axes of the transpose makes it lower triangular again.
        return Factor(self.unit.T[::-1, ::-1], self.pivots).decorrelate(scaled[::-1])[::-1]

    def log_density(self, residual: Tensor) -> Tensor:
        """Returns the log density of a zero-mean normal at the (d,) `residual`, ignoring directions with no spread."""
        z = self.whiten(residual)
        return (z @ z + _unless_zero(lambda pivot: log_or_zero(math.tau * pivot), self.pivots).sum()) * -0.5


def factorize(cov: Tensor) -> Factor:
    """The factors of the (d, d) covariance `cov`. What rounding leaves of a variance counts as zero."""
    size, variances = len(cov), cov.diagonal()
    if not np.tril(cov.pattern, -1).any():
        return Factor(None, _unless_zero(lambda x: jnp.where(x < 0, 0.0, x), variances))
    if size > UNROLL:
        return Factor(*map(Tensor.from_array, _factorize_array(jnp.asarray(cov.array))))
    columns, pivots = [], []
    for j in range(size):
        pivot = each(_significant, cov[j, j], variances[j])
        column = cov[:, j] * Tensor.of(np.arange(size) > j)
        scaled = column * each(inverse_or_zero, pivot)
        cov = cov - scaled[:, None] * column[None, :]
        columns.append(scaled + Tensor.of(np.arange(size) == j))
        pivots.append(pivot)
    return Factor(stack(columns).T, stack(pivots))


def _significant(remainder: Cell, variance: Cell) -> jax.Array:
    return jnp.where(remainder <= precision().rounding * jnp.abs(variance), 0.0, remainder)


def is_indefinite(cov: Tensor, before: Tensor) -> jax.Array:
    """Tells whether `cov` is further from any covariance than the rounding in an update from `before` explains."""
    slack = each(jnp.abs, cov.diagonal()) * precision().agreement
    slack += each(jnp.abs, before.diagonal()) * precision().rounding
    rest, is_broken = (cov + diagonal_matrix(slack)).symmetric(), jnp.zeros((), bool)
    for room in slack:
        pivot, column = rest[0, 0], rest[0, 1:]
        is_broken |= jnp.any((pivot.value <= 0) & (room.value > 0))
        if len(column):
            rest = rest[1:, 1:] - outer(column * each(inverse_or_zero, pivot), column)
    return is_broken


def without_rounding(cov: Tensor, before: Tensor) -> Tensor:
    """Zeroes each variable of `cov` whose variance is mere rounding beside its variance `before` an update."""
    gone = each(lambda left, had: left <= precision().rounding * had, cov.diagonal(), before.diagonal())
    return where(each(jnp.logical_or, gone[:, None], gone[None, :]), 0.0, cov).symmetric()


def _factorize_array(cov: Array) -> tuple[jax.Array, jax.Array]:
    """Computes the same factors in a loop over the columns, for a matrix too large to unroll."""
    index = np.arange(len(cov))[:, None]

    def eliminate(j: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        columns, pivots = found
        own = item(cov, j)
        rest = own - jnp.einsum("kn,kin->in", item(columns.swapaxes(0, 1), j) * pivots, columns)
        pivot = _significant(item(rest, j), item(own, j))
        column = jnp.where(index > j, rest * inverse_or_zero(pivot), index == j)
        return with_item(columns, j, column), with_item(pivots, j, pivot)

    columns, pivots = lax.fori_loop(0, len(cov), eliminate, (jnp.zeros_like(cov), jnp.zeros_like(cov[0])))
    return columns.swapaxes(0, 1), pivots


def _solve_unit(unit: Array, x: Array) -> jax.Array:
    """Solves a unit lower triangular system by forward substitution."""

    def substitute(j: jax.Array, solved: jax.Array) -> jax.Array:
        known = Tensor.from_array(item(unit, j)) @ Tensor.from_array(solved)
        return with_item(solved, j, item(x, j) - known.array)

    return lax.fori_loop(0, len(x), substitute, jnp.zeros((*x.shape[:2], max(x.shape[-1], unit.shape[-1]))))
