"""The part of a belief that comes from a diffuse or a very wide prior, kept apart so that it cannot swamp the rest.

This is De Jong's augmented filter ("The diffuse Kalman filter", 1991). The state is x = l + e + W z, where e has the
covariance P of an ordinary Kalman filter that takes z to be known. What the data say about z is a least-squares
problem, kept as a triangular factor and updated by Givens rotations without square roots (Gentleman, 1973).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.gaussian.factor import ROUNDING, factorize, inverse_or_zero, root
from clgdsl.kernels.gaussian.kalman import Update, sweep, wrap_marked
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.tensor import Tensor, as_array_code, as_carries, each, outer, where
from clgdsl.kernels.types import Array, Cell

Tensors = TypeVar("Tensors")
# A reading depends on a diffuse direction only if more than this share of its terms is left once they cancel. That is
# well above what rounding adds up to over 100,000 rows. A smaller dependence is ignored, which changes the design
# matrix by as little.
RANK_TOLERANCE = 1e-11
# z is replaced by standard normals once no variance inflation factor is above this, which keeps half the digits.
MOST_INFLATION = 1e14


class Information(NamedTuple):
    """The equations U z = b + noise, where U is upper triangular with ones on its diagonal.

    Attributes:
        U: (q, q).
        b: (q, 1), or (q, N) for N sets of data.
        variances: of the equations' independent noises, (q,). A sensor with no noise can make one 0.
    """

    U: Array
    b: Array
    variances: Array

    @staticmethod
    def standard(size: int) -> "Information":
        return Information(np.eye(size), np.zeros((size, 1)), np.ones(size))

    @property
    def is_standard(self) -> jax.Array:
        return jnp.all(np.eye(len(self.U)) == self.U) & jnp.all(self.b == 0) & jnp.all(self.variances == 1)

    def column_weights(self, diffuse: Array) -> jax.Array:
        """The diagonal of the information matrix, leaving out the equations that are exact."""
        return jnp.where(diffuse, 0.0, inverse_or_zero(self.variances)) @ (self.U * self.U)


class Solution(NamedTuple):
    """z is `mean + scale @ u`. Each u is standard normal, or diffuse where that z's own equation is missing."""

    mean: Tensor
    scale: Tensor
    is_well_conditioned: jax.Array

    @staticmethod
    def standard(size: int) -> "Solution":
        return Solution(Tensor.zeros(size), Tensor.eye(size), jnp.array(True))


class Wide(NamedTuple):
    """W z, as a part of a state.

    Attributes:
        W: (d, q).
        diffuse: (q,), 1 for each z that has no equation yet.
        information: None where the other z are independent standard normals, and will not be conditioned.
    """

    W: Tensor
    diffuse: Tensor
    information: Information | None = None

    def solution(self) -> Solution:
        assert self.information
        (U, b, variances), diffuse, eye = self.information, self.diffuse.vector, np.eye(len(self.diffuse))

        def substitute(number: jax.Array, inverse: jax.Array) -> jax.Array:
            row = item(U, own := len(eye) - 1 - number)
            return with_item(inverse, own, item(eye, own) - _unless_cancelled(row @ inverse, abs(row) @ abs(inverse)))

        inverse = lax.fori_loop(0, len(eye), substitute, jnp.zeros(eye.shape))
        scale = inverse * jnp.where(diffuse, 1.0, root(variances))
        inflation = self.information.column_weights(diffuse) * ((scale * scale) @ (1 - diffuse))
        # A diffuse z that some equation reads may yet turn out to be determined, however weakly.
        is_settled = jnp.all(inflation <= MOST_INFLATION) & jnp.all(diffuse * (U - eye) == 0)
        return Solution(Tensor.from_array(inverse @ b), Tensor.from_array(scale[..., None]), is_settled)

    @property
    def is_in_use(self) -> jax.Array:
        """Even once the state has forgotten z, a smoother needs what is known of it."""
        assert self.information
        return jnp.any(self.W.array != 0) | jnp.any(self.diffuse.array) | ~self.information.is_standard

    def moved(self, A: Tensor) -> "Wide":
        """Returns the wide part of A x."""
        return self._replace(W=product(A, self.W, self.diffuse))

    def marginals(self) -> tuple[Tensor, Tensor]:
        """Returns what standardized z add to each of the d variances, and a mask of the undetermined elements."""
        if self.diffuse.is_zero:
            return (self.W * self.W).T.sum(), Tensor.zeros(len(self.W))
        return (self.W * self.W) @ (1.0 - self.diffuse), each(jnp.sign, each(abs, self.W) @ self.diffuse)


class Absorbed(NamedTuple):
    """What one row's readings do to a belief with a wide part.

    Attributes:
        shift: the change in the mean for z = 0.
        given_z: the innovations for z = 0, (m,).
        jacobian: the innovations' slopes by -z, (m, q).
    """

    shift: Tensor
    wide: Wide
    loglik: Tensor
    given_z: Tensor
    jacobian: Tensor


def absorb(wide: Wide, update: Update, residual: Tensor) -> Absorbed:
    """Takes in the readings one at a time. `update` is for P alone, and the (m,) `residual` is for z = 0."""
    assert wide.information
    residual, rows = update.noise.decorrelate(residual), update.rows
    marks, width = update.angles_alone, residual.width

    def one(carry: tuple[Tensor, Wide], *reading: Tensor) -> tuple[tuple[Tensor, Wide], tuple[Tensor, ...]]:
        (shift, wide), (row, gain, variance, miss, mark) = carry, reading
        jacobian, given_z = row @ wide.W, miss - row @ shift
        if not marks.is_zero:
            expected = jacobian @ wide.solution().mean
            given_z = where(mark, wrap_marked(given_z - expected, mark) + expected, given_z)
        wide, *results = _rotated_in(wide, jacobian, each(abs, row) @ each(abs, wide.W), given_z, variance)
        change = outer(gain, jacobian)
        W = each(_unless_cancelled, wide.W - change, each(abs, change))
        return ((shift + gain * given_z).as_carry(width), wide._replace(W=W)), (*results, given_z, jacobian)

    information = wide.information._replace(b=jnp.broadcast_to(wide.information.b, (len(wide.diffuse), width)))
    start = Tensor.zeros(len(wide.W)).as_carry(width), wide._replace(information=information)
    (shift, wide), (innovations, variances, pivots, given_z, jacobian) = sweep(
        one, start, rows, update.gains, update.variances, residual, marks, unrolled=1
    )
    loglik = update._replace(variances=variances).log_likelihood(innovations) + diffuse_loglik(pivots)
    return Absorbed(shift, wide, loglik, given_z, jacobian)


def _rotated_in(
    wide: Wide, jacobian: Tensor, sizes: Tensor, value: Tensor, variance: Tensor
) -> tuple[Wide, Tensor, Tensor, Tensor]:
    """Adds the equation `jacobian @ z = value + noise`, whose slopes are sums of terms of these `sizes`.

    Returns:
        The wide part; the innovation and its variance; and the pivot if the equation went to a diffuse z, or else 0.
    """
    assert wide.information
    index, weights = np.arange(len(jacobian)), wide.information.column_weights(wide.diffuse.vector)

    def eliminate(new: tuple, old: tuple) -> tuple[tuple, tuple]:
        (h, size, y, s, taken), (i, u, b, own, is_diffuse, weight) = new, old
        pivot, scale = item(h, i), item(size, i)
        least = jnp.where(
            is_diffuse, RANK_TOLERANCE * jnp.sqrt(lax.stop_gradient(scale**2 + s * weight)), ROUNDING * scale
        )
        pivot = jnp.where(abs(pivot) > least, pivot, 0.0)
        takes, total = (is_diffuse > 0) & (pivot != 0), s + pivot * pivot * own
        keeps = jnp.where(takes, 0.0, jnp.where(total == 0, 1.0, s * inverse_or_zero(total)))
        gain = jnp.where(takes, inverse_or_zero(pivot), own * pivot * inverse_or_zero(total))
        later = jnp.where(index > i, _unless_cancelled(h, size), 0.0)
        row = jnp.where(index > i, _unless_cancelled(keeps * u + gain * later, abs(gain * later)), u)
        kept = row, keeps * b + gain * y, jnp.where(takes, s * gain * gain, own * keeps), is_diffuse * ~takes
        h, y, s = (jnp.where(takes, 0.0, left) for left in (later - pivot * u, y - pivot * b, total))
        return (h, size + abs(pivot * u), y, s, jnp.where(takes, pivot, taken)), kept

    y = jnp.broadcast_to(value.array, wide.information.b.shape[1:])
    new = jacobian.vector, lax.stop_gradient(sizes.vector), y, variance.vector, jnp.zeros(())
    (_, _, y, s, pivot), (*information, diffuse) = lax.scan(
        eliminate, new, (index, *wide.information, wide.diffuse.vector, weights)
    )
    wide = Wide(wide.W, Tensor.from_array(diffuse[:, None]), Information(*information))
    return wide, Tensor.from_array(y), Tensor.of(s), Tensor.of(pivot)


def diffuse_loglik(pivots: Tensor) -> Tensor:
    """A reading that determines a diffuse z adds -log |pivot| to the log-likelihood. The others have a pivot of 0."""
    return -each(lambda pivot: jnp.log(jnp.where(pivot == 0, 1.0, abs(pivot))), pivots).sum()


def log_volume(directions: Tensor) -> Tensor:
    """Returns the log volume spanned by the remaining diffuse `directions`, in the coordinates of the prior.

    The log-likelihood falls by as much as this grows. It is then the limit for equally wide, independent priors.
    """
    # Each column has a 1 where all the others have 0, so only rounding could take a pivot below 1.
    return each(lambda pivot: jnp.log(jnp.maximum(pivot, 1.0)), factorize(directions.T @ directions).pivots).sum() * 0.5


def triangularized(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The (d, c) `columns` as [L 0] B', with L lower triangular and the (c, c) B orthogonal."""
    (size, count), lengths = columns.shape, jnp.abs(columns.vector).max(1, keepdims=True)

    def reflect(i: jax.Array, stacked: jax.Array) -> jax.Array:
        """Householder's reflection, which leaves row i nothing beyond its diagonal."""
        row = jnp.where((np.arange(count) >= i) & (item(lengths, i) > 0), item(stacked, i), 0.0)
        normal = row + (np.arange(count) == i) * jnp.where(item(row, i) < 0, -1, 1) * jnp.sqrt(row @ row)
        return stacked - jnp.outer(stacked @ normal, 2 * inverse_or_zero(normal @ normal) * normal)

    stacked = lax.fori_loop(0, size, reflect, jnp.vstack([columns.vector * inverse_or_zero(lengths), np.eye(count)]))
    lower = _unless_cancelled(jnp.tril(stacked[:size, :size]), 1.0) * lengths
    return Tensor.from_array(lower[..., None]), Tensor.from_array(stacked[size:, :, None])


def product(A: Tensor, B: Tensor, diffuse: Tensor) -> Tensor:
    """Returns A @ B, with exact zeros where terms cancel. In a wide column, rounding would pass for a spread."""
    value = A @ B
    if value.is_zero:
        return value
    return each(_unless_cancelled, value, _magnitudes(A) @ _magnitudes(B), where(diffuse, RANK_TOLERANCE, ROUNDING))


def without_rounding_errors(A: Tensor) -> Tensor:
    """Zeroes entries of A such as sin(pi), which would make an unobservable diffuse state seem measured.

    Such an entry is tiny beside the others of its 2 by 2 block, in a way that no choice of units can explain.
    """
    size = abs(lax.stop_gradient(A.vector))
    own, couplings = size.diagonal(), size * size.T * (1 - np.eye(len(size)))
    is_tiny = (size > 0) & (size < ROUNDING * own[:, None])
    errors = (is_tiny & is_tiny.T) | jnp.diag(own * own < ROUNDING**2 * couplings.max(1))
    return Tensor.from_array(jnp.where(errors, 0.0, A.vector)[..., None])


def either_way(is_wide: Array, careful: Callable[[], Tensors], plain: Callable[[], Tensors]) -> Tensors:
    """Runs `careful` if `is_wide`, else `plain`. The first seldom runs, so it is compiled for size, not speed."""
    return lax.cond(is_wide, lambda: as_carries(as_array_code(careful)), lambda: as_carries(plain()))


def _magnitudes(x: Tensor) -> Tensor:
    """Takes absolute values, keeping track of the entries that are known to be zero."""
    return Tensor(x.shape, [cell.__abs__() for cell in x.cells]) if x.held_as_cells else each(abs, x)


def _unless_cancelled(value: Cell, size: Cell, tolerance: Cell = ROUNDING) -> jax.Array:
    return jnp.where(jnp.abs(value) < tolerance * size, 0.0, value)
