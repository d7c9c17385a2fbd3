"""The unscented Kalman filter over the whole state, with kappa = max(3 - size, 0) so that no weight is negative."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.filters.base import BeliefFilter, FilterInfo, Forecast
from clgdsl.filters.reweighting import reweighted
from clgdsl.filters.steps import or_gaussian_prior
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.kalman import wrap_marked
from clgdsl.kernels.linearization.stencil import Local
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.precision import precision
from clgdsl.kernels.tensor import NOTHING, Tensor, outer, where
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row


class Regression(NamedTuple):
    """A function is close to `mean + jacobian @ (x - l) + N(0, noise + leftover)`, where l is the belief's."""

    mean: Tensor
    jacobian: Tensor
    noise: Tensor
    leftover: Tensor


class Unscented(BeliefFilter[None]):
    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return []

    def draw(self, key: jax.Array, row_number: Array) -> None:
        return None

    def step(self, state: Belief, row: Row, draws: None) -> tuple[Belief, FilterInfo]:
        system, program = self.system, self.system.program

        extended = state.extended(len(system.noise))
        transition = partial(system.extended_transition, row, extended.standardized().l)
        mean, A, Q, leftover = self._regression(extended, transition, system.angles, program.transition.mean)
        prior = or_gaussian_prior(system, extended.predicted(mean, A, Q + leftover), row)
        y, H, R, leftover = self._regression(
            prior, lambda x: Local(*system.measurement(NOTHING, x, row)), row.reading.angles, program.measurement.mean
        )
        update, residual, correction = reweighted(system, prior, row, row.reading.residual(y), H, R, leftover=leftover)
        posterior, loglik = prior.updated(update, residual)
        shown = prior.standardized()
        forecast = Forecast.of(shown, y + H @ (shown.l - prior.l) if prior.wide else y, H, R + leftover)
        return self.as_state(posterior), FilterInfo(shown, posterior, (loglik + correction).value, forecast=forecast)

    def as_state(self, belief: Belief) -> Belief:
        return self.as_state_with_one_gaussian(belief)

    def _regression(
        self, belief: Belief, function: Callable[[Tensor], Local], angles: np.ndarray, formulas: np.ndarray
    ) -> Regression:
        """Regresses the values on the sigma points, which gives a linear function with the same moments."""
        x, P = belief.collapsed().moments
        points, weights = _sigma_points(~np.isin(range(len(x)), self.system.program.anchors))
        # The model is affine in these, so they need no points, which might lie vastly far out.
        held = np.isin(range(len(x)), np.flatnonzero(self.system.driven_by_wide) if belief.wide else [])
        z, factor = Tensor.from_array(jnp.asarray(points)), factorize(where(held | held[:, None], 0.0, P))
        x = where(held, belief.l, x) if belief.wide else x
        values, exact, noise = function(x + factor.lower @ z)
        mean, deviations = _centred(weights, values, angles, formulas)
        slopes = weights.mean(outer(deviations, z))
        unexplained, jacobian = deviations - slopes @ z, slopes @ factor.whiten(Tensor.eye(len(x)))
        if belief.wide:
            jacobian = where(held, exact.across_particles(lambda x: x[..., 0]), jacobian)
            mean += jacobian @ (belief.l - x)
        return Regression(
            mean, jacobian, weights.mean(noise), weights.mean(outer(unexplained, unexplained).symmetric())
        )


def _sigma_points(has_spread: np.ndarray) -> tuple[np.ndarray, Weights]:
    """The standard normals lie along the particle axis, so a function is evaluated at all of them at once."""
    size, axes = has_spread.sum(), np.eye(len(has_spread))[:, has_spread]
    reach = max(3, size)
    shares = np.r_[1 - size / reach, np.full(2 * size, 0.5 / reach)]
    z = np.sqrt(reach) * np.hstack([np.zeros((len(axes), 1)), axes, -axes])
    return z, Weights(np.log(shares + precision().tiny), shares)


def _centred(weights: Weights, values: Tensor, angles: np.ndarray, formulas: np.ndarray) -> tuple[Tensor, Tensor]:
    """An angle is taken near the central point's, unless its formula is linear and so has no jump."""
    may_jump = angles & ~np.array(
        [not angle or is_affine(formula, -1) for angle, formula in zip(angles, formulas.tolist(), strict=True)]
    )
    centre = values.across_particles(lambda x: x[..., 0])
    offsets = wrap_marked(values - centre, may_jump)
    shift = weights.mean(offsets)
    return centre + shift, offsets - shift
