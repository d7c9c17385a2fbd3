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

from clgdsl.kernels.gaussian.factor import factorize, inverse_or_zero, log_or_zero, root
from clgdsl.kernels.gaussian.kalman import Update, sweep, wrap_marked
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.precision import DOUBLE
from clgdsl.kernels.tensor import Tensor, as_array_code, as_carries, each, outer, where
from clgdsl.kernels.types import Array, Cell

Tensors = TypeVar("Tensors")
# A reading depends on a diffuse direction only if more than this share of its terms is left once they cancel. That is
# well above what rounding adds up to over 100,000 rows. A smaller dependence is ignored, which changes the design
# matrix by as little.
RANK_TOLERANCE = 1e-11
# The wide part may join P once it adds no more than this many times each variance there, which costs P three digits.
NARROW = 1e3


class Information(NamedTuple):
    """The equations U z = b + noise, where U is upper triangular with ones on its diagonal.

    Attributes:
        U: (q, q).
        b: (q,).
        variances: of the equations' independent noises, (q,). A sensor with no noise can make one 0.
    """

    U: Tensor
    b: Tensor
    variances: Tensor

    @staticmethod
    def standard(size: int) -> "Information":
        return Information(*(Tensor.from_array(x[..., None]) for x in (np.eye(size), np.zeros(size), np.ones(size))))

    @property
    def is_standard(self) -> jax.Array:
        U, b, variances = (part.array for part in self)
        return jnp.all(np.eye(len(U))[..., None] == U) & jnp.all(b == 0) & jnp.all(variances == 1)

    def column_weights(self, diffuse: Tensor) -> jax.Array:
        """Returns the diagonal of the information matrix, (q, N), leaving out the equations that are exact."""
        weights = jnp.where(diffuse.array, 0.0, inverse_or_zero(self.variances.array))
        return jnp.sum(weights[:, None] * self.U.array**2, 0)


class Solution(NamedTuple):
    """z is `mean + scale @ u`. Each u is standard normal, or diffuse where that z's own equation is missing.

    Attributes:
        inflation: the largest variance inflation factor of any z. It is infinite while some equation reads a diffuse
            z, which may yet turn out to be determined, however weakly.
    """

    mean: Tensor
    scale: Tensor
    inflation: Tensor

    @staticmethod
    def standard(size: int) -> "Solution":
        return Solution(Tensor.zeros(size), Tensor.eye(size), Tensor.of(1.0))


class Wide(NamedTuple):
    """W z, as a part of a state.

    Attributes:
        W: (d, q).
        diffuse: (q,), 1 for each z that has no equation yet. All particles share it.
        information: None where the other z are independent standard normals.
    """

    W: Tensor
    diffuse: Tensor
    information: Information | None = None

    @staticmethod
    def blank(states: int, size: int) -> "Wide":
        return Wide(Tensor.zeros(states, size), Tensor.zeros(size), Information.standard(size))

    def with_information(self) -> "Wide":
        """Writes out the equations of standard normals, so that more can be added."""
        return self._replace(information=self.information or Information.standard(len(self.diffuse)))

    def as_carry(self, width: int, cov_width: int) -> "Wide":
        """Puts it in a fixed layout. Only b depends on the readings, so the rest is shared if the covariance is."""
        information = self.information and Information(
            *map(Tensor.as_carry, self.information, (cov_width, width, cov_width))
        )
        return Wide(self.W.as_carry(cov_width), self.diffuse.as_carry(1), information)

    def solution(self) -> Solution:
        assert self.information
        (U, b, variances), diffuse = (part.array for part in self.information), self.diffuse.array
        eye = np.eye(len(diffuse))[..., None]

        def substitute(number: jax.Array, inverse: jax.Array) -> jax.Array:
            terms = item(U, own := len(eye) - 1 - number)[:, None] * inverse
            return with_item(inverse, own, item(eye, own) - _unless_cancelled(terms.sum(0), abs(terms).sum(0)))

        inverse = lax.fori_loop(0, len(eye), substitute, jnp.zeros(U.shape))
        scale = inverse * jnp.where(diffuse, 1.0, root(variances))
        inflation = self.information.column_weights(self.diffuse) * jnp.sum(scale * scale * (1 - diffuse), 1)
        inflation = jnp.where(jnp.all(diffuse * (U - eye) == 0, (0, 1)), inflation.max(0), jnp.inf)
        return Solution(*map(Tensor.from_array, (jnp.sum(inverse * b, 1), scale, inflation)))

    def log_volume(self, solution: Solution) -> Tensor:
        """Returns the log volume that the diffuse directions span, in the coordinates of the prior.

        The log-likelihood falls by as much as this grows. It is then the limit for equally wide, independent priors.
        """
        directions = solution.scale * self.diffuse
        # Each column has a 1 where all the others have 0, so only rounding could take a pivot below 1.
        return each(lambda x: jnp.log(jnp.maximum(x, 1.0)), factorize(directions.T @ directions).pivots).sum() * 0.5

    @property
    def is_in_use(self) -> jax.Array:
        """Even once the state has forgotten z, a smoother needs what is known of it."""
        assert self.information
        return jnp.any(self.W.array != 0) | jnp.any(self.diffuse.array) | ~self.information.is_standard

    @property
    def cov(self) -> Tensor:
        """The covariance that standardized z add, leaving out the diffuse ones."""
        return ((self.W * (1.0 - self.diffuse)) @ self.W.T).symmetric()

    def is_narrow(self, P: Tensor, most: float = NARROW) -> Array:
        """Tells for each particle whether standardized z are all determined, and add little enough to join `P`."""
        added, undetermined = self.marginals()
        return jnp.all((added.array <= most * P.diagonal().array) & (undetermined.array == 0), 0)

    def moved(self, A: Tensor) -> "Wide":
        """Returns the wide part of A x."""
        return self._replace(W=product(A, self.W, self.diffuse))

    def predicted(self, A: Tensor) -> "Wide":
        """As `moved`, for the matrix of a transition."""
        return self.moved(A if self.diffuse.is_zero or len(A) != len(self.W) else _without_rounding_errors(A))

    def rows_scaled(self, factors: np.ndarray) -> "Wide":
        return self._replace(W=self.W * factors[:, None])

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
    wide = wide.with_information()
    assert wide.information
    residual, rows = update.noise.decorrelate(residual), update.rows
    marks, (U, b, variances) = update.angles_alone, wide.information
    cov_width = max(part.width for part in (wide.W, U, variances, rows, update.gains, update.variances))
    width = max(cov_width, b.width, residual.width)

    def one(carry: tuple[Tensor, Wide], *reading: Tensor) -> tuple[tuple[Tensor, Wide], tuple[Tensor, ...]]:
        (shift, wide), (row, gain, variance, miss, mark) = carry, reading
        jacobian, given_z = row @ wide.W, miss - row @ shift
        if not marks.is_zero:
            expected = jacobian @ wide.solution().mean
            given_z = where(mark, wrap_marked(given_z - expected, mark) + expected, given_z)
        sizes = each(abs, row) @ each(abs, wide.W)
        wide, *results = _rotated_in(wide, jacobian, sizes, given_z, variance, not update.reading.is_drawn)
        change = outer(gain, jacobian)
        wide = wide._replace(W=each(_unless_cancelled, wide.W - change, each(abs, change)))
        return ((shift + gain * given_z).as_carry(width), wide), (*results, given_z, jacobian)

    def swept() -> tuple[tuple[Tensor, Wide], tuple[Tensor, ...]]:
        start = Tensor.zeros(len(wide.W)).as_carry(width), wide.as_carry(width, cov_width)
        return sweep(one, start, rows, update.gains, update.variances, residual, marks, unrolled=1)

    (shift, after), (innovations, variances, pivots, given_z, jacobian) = as_array_code(swept)
    # A reading that determines a diffuse z adds -log |pivot| to the log-likelihood. The others have a pivot of 0.
    loglik = update._replace(variances=variances).log_likelihood(innovations)
    return Absorbed(shift, after, loglik - each(log_or_zero, each(abs, pivots)).sum(), given_z, jacobian)


def _rotated_in(
    wide: Wide, jacobian: Tensor, sizes: Tensor, value: Tensor, variance: Tensor, may_determine: bool
) -> tuple[Wide, Tensor, Tensor, Tensor]:
    """Adds the equation `jacobian @ z = value + noise`, whose slopes are sums of terms of these `sizes`.

    Returns the wide part; the innovation and its variance; and the pivot if the equation went to a diffuse z, else 0.
    """
    assert wide.information
    index, weights = np.arange(len(jacobian)), wide.information.column_weights(wide.diffuse)

    def eliminate(new: tuple, old: tuple) -> tuple[tuple, tuple]:
        (h, size, y, s, taken), (i, u, b, own, is_diffuse, weight) = new, old
        pivot, scale, is_later = item(h, i), item(size, i), index[:, None] > i
        # Particles must agree on what is determined, or their likelihoods could not be compared.
        least = RANK_TOLERANCE * jnp.sqrt(lax.stop_gradient(scale**2 + s * weight))
        determines = may_determine & jnp.any(abs(pivot) > least)
        takes = (is_diffuse > 0) & determines
        pivot = jnp.where(jnp.where(is_diffuse, determines, abs(pivot) > DOUBLE.rounding * scale), pivot, 0.0)
        total = s + pivot * pivot * own
        keeps = jnp.where(takes, 0.0, jnp.where(total == 0, 1.0, s * inverse_or_zero(total)))
        gain = jnp.where(takes, inverse_or_zero(pivot), own * pivot * inverse_or_zero(total))
        later = jnp.where(is_later, _unless_cancelled(h, size), 0.0)
        row = jnp.where(is_later, _unless_cancelled(keeps * u + gain * later, abs(gain * later)), u)
        kept = row, keeps * b + gain * y, jnp.where(takes, s * gain * gain, own * keeps), is_diffuse * ~takes
        h, y, s = (jnp.where(takes, 0.0, left) for left in (later - pivot * u, y - pivot * b, total))
        return (h, size + abs(pivot * u), y, s, jnp.where(takes, pivot, taken)), kept

    U, b, variances = (part.array for part in wide.information)
    y, s = jnp.broadcast_to(value.array, b.shape[1:]), jnp.broadcast_to(variance.array, variances.shape[1:])
    new = jacobian.array, lax.stop_gradient(sizes.array), y, s, jnp.zeros_like(s)
    (_, _, *results), kept = lax.scan(eliminate, new, (index, U, b, variances, wide.diffuse.array, weights))
    innovation, variance, pivot, *information, diffuse = map(Tensor.from_array, (*results, *kept))
    return Wide(wide.W, diffuse, Information(*information)), innovation, variance, pivot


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


def pivot_order(jacobian: Tensor, variances: Tensor) -> Tensor:
    """Returns the permutation that puts first the z which readings with these slopes and noises tell most about.

    A precise equation that is solved for a z that it hardly reads loses its digits (Powell and Reid, 1969).
    """
    squares = jnp.nan_to_num(jacobian.vector) ** 2
    told = jnp.sum(
        squares * inverse_or_zero(variances.vector[:, None] + DOUBLE.rounding**2 * squares.sum(1, keepdims=True)), 0
    )
    places = np.arange(len(told))
    ranks = jnp.sum((told > told[:, None]) | ((told == told[:, None]) & (places < places[:, None])), 1)
    return Tensor.from_array(1.0 * (ranks[:, None] == places)[..., None])


def product(A: Tensor, B: Tensor, diffuse: Tensor) -> Tensor:
    """Returns A @ B, with exact zeros where terms cancel. In a wide column, rounding would pass for a spread."""
    value = A @ B
    if value.is_zero:
        return value
    return each(
        _unless_cancelled, value, _magnitudes(A) @ _magnitudes(B), where(diffuse, RANK_TOLERANCE, DOUBLE.rounding)
    )


def _without_rounding_errors(A: Tensor) -> Tensor:
    """Zeroes entries of A such as sin(pi), which would make an unobservable diffuse state seem measured.

    Such an entry is tiny beside the others of its 2 by 2 block, in a way that no choice of units can explain.
    """
    size, eye = jnp.abs(lax.stop_gradient(A.array)), np.eye(len(A), dtype=bool)[..., None]
    own, couplings = jnp.sum(size * eye, 1, keepdims=True), size * size.swapaxes(0, 1) * ~eye
    is_tiny = (size > 0) & (size < DOUBLE.rounding * own)
    errors = (is_tiny & is_tiny.swapaxes(0, 1)) | (
        eye & (own * own < DOUBLE.rounding**2 * couplings.max(1, keepdims=True))
    )
    return Tensor.from_array(jnp.where(errors, 0.0, A.array))


def either_way(is_wide: Array, careful: Callable[[], Tensors], plain: Callable[[], Tensors]) -> Tensors:
    """Runs `careful` if `is_wide`, else `plain`. The first seldom runs, so it is compiled for size, not speed."""
    return lax.cond(is_wide, lambda: as_carries(as_array_code(careful)), lambda: as_carries(plain()))


def _magnitudes(x: Tensor) -> Tensor:
    """Takes absolute values, keeping track of the entries that are known to be zero."""
    return Tensor(x.shape, [cell.__abs__() for cell in x.cells]) if x.held_as_cells else each(abs, x)


def _unless_cancelled(value: Cell, size: Cell, tolerance: Cell = DOUBLE.rounding) -> jax.Array:
    return jnp.where(jnp.abs(value) < tolerance * size, 0.0, value)
