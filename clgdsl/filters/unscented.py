"""The unscented Kalman filter over the whole state, with kappa = max(3 - size, 0) so that no weight is negative."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.filters.base import BeliefFilter, FilterInfo, Forecast
from clgdsl.filters.reweighting import reweighted
from clgdsl.filters.steps import or_prior
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.kalman import wrap_marked
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import NOTHING, Tensor, outer
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import Moments, System


class Unscented(BeliefFilter[None]):
    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return []

    def draw(self, key: jax.Array, row_number: Array) -> None:
        return None

    @cached_property
    def at_points(self) -> System:
        """Evaluates a function at all the sigma points at once, by laying them along the particle axis."""
        return System(self.system.program, self.system.partition, self.system.gaussian)

    def step(self, state: Belief, row: Row, draws: None) -> tuple[Belief, FilterInfo]:
        program, size = self.system.program, len(state.l)
        reach = max(3, size)
        z = Tensor.from_array(
            jnp.asarray(np.sqrt(reach) * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)]))
        )
        shares = np.r_[1 - size / reach, np.full(2 * size, 0.5 / reach)]
        weights = Weights(np.log(shares + 1e-300), shares)

        step = self.at_points.transition(state.l + factorize(state.P).lower @ z, NOTHING, row)
        mean, deviations = _centred(weights, step.n_mean, self.system.angles, program.transition.mean)
        cov = weights.mean(outer(deviations, deviations).symmetric() + step.Q_N)
        prediction = or_prior(
            self.system, Moments(NOTHING, mean, Tensor.zeros(0, 0), Tensor.zeros(0, size), cov), NOTHING, row
        )
        x, P = prediction.l_mean, prediction.S_ll

        # Regressing y on the sigma points gives a linear measurement with the same moments, and the same update.
        factor = factorize(P)
        y, _, R = self.at_points.measurement(x + factor.lower @ z, NOTHING, row)
        predicted, deviations = _centred(weights, y, row.reading.angles, program.measurement.mean)
        jacobian = weights.mean(outer(deviations, z))
        unexplained = deviations - jacobian @ z
        leftover = weights.mean(outer(unexplained, unexplained).symmetric())
        H, prior, residual = (
            jacobian @ factor.whiten(Tensor.eye(size)),
            Belief.gaussian(x, P),
            row.reading.residual(predicted),
        )
        update, residual, correction = reweighted(
            self.system, prior, row, residual, H, weights.mean(R), leftover=leftover
        )
        posterior, loglik = prior.updated(update, residual)
        forecast = Forecast(predicted, weights.mean(deviations * deviations + R.diagonal()), Tensor.zeros(len(y)))
        return self.as_state(posterior), FilterInfo(prior, posterior, (loglik + correction).value, forecast=forecast)

    def as_state(self, belief: Belief) -> Belief:
        return self.as_state_with_one_gaussian(belief)


def _centred(weights: Weights, values: Tensor, angles: np.ndarray, formulas: np.ndarray) -> tuple[Tensor, Tensor]:
    """An angle is taken near the central point's, unless its formula is linear and so has no jump."""
    may_jump = angles & ~np.array(
        [not angle or is_affine(formula, -1) for angle, formula in zip(angles, formulas.tolist(), strict=True)]
    )
    centre = values.across_particles(lambda x: x[..., 0])
    offsets = wrap_marked(values - centre, may_jump)
    shift = weights.mean(offsets)
    return centre + shift, offsets - shift
