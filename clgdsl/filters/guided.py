"""The guided turbo filter: the Kalman half tells each particle where to land, and exact weights keep it honest.

It joins iterated EKF proposals, auxiliary resampling and defensive mixtures. All of it works on z, the
standard normal that makes n, so a direction in which n has no spread is simply left alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from clgdsl.filters.base import BeliefFilter, FilterInfo, Lineage
from clgdsl.filters.steps import DEFENSIVE, auxiliary_resampling, auxiliary_weights, predict, update, weighed
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import Factor, factorize
from clgdsl.kernels.gaussian.kalman import prepare_update
from clgdsl.kernels.linearization.axes import Joint
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import effective_size
from clgdsl.kernels.tensor import Tensor, each, take, where
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row

# A wide prior often gives the first row several modes, and each particle's guide finds only one.
FIRST_ROW_DEFENSIVE = 0.5
# Extra Gauss-Newton steps, since a start scattered over the prior can be far from any mode.
FIRST_ROW_STEPS = 4


class Draws(NamedTuple):
    offset: jax.Array
    normals: jax.Array
    defensive: jax.Array


class Guide(NamedTuple):
    """The proposal q(z) = N(mean, precision^-1), and the approximate log evidence, log g."""

    mean: Tensor
    precision: Factor
    log_evidence: Tensor


def _blind_share(row_number: Array) -> jax.Array:
    return jnp.where(row_number == 0, FIRST_ROW_DEFENSIVE, DEFENSIVE)


class Guided(BeliefFilter[Draws]):
    def draw(self, key: jax.Array, row_number: Array) -> Draws:
        u = random.even_uniform(random.subkey(key, 1), row_number, len(self.system.sampled), self.count)
        return Draws(random.uniform(random.subkey(key, 0)), *random.normals_and_choice(u, _blind_share(row_number)))

    def step(self, state: Belief, row: Row, draws: Draws) -> tuple[Belief, FilterInfo]:
        normals = Tensor.from_array(draws.normals)
        joint = predict(self.system, state, row)
        predicted = joint.drawn(state.weights, normals)
        guide = self._guide(joint, row)

        probabilities = auxiliary_weights(state.weights, guide.log_evidence)
        ancestors, carried = auxiliary_resampling(
            probabilities, state.weights, self.settings.resample_below, draws.offset
        )
        joint, guide = take((joint, guide), ancestors)

        guided = guide.mean + guide.precision.solve(guide.precision.lower @ normals)
        z = where(Tensor.from_array(draws.defensive), normals, guided)
        from_mode = guide.precision.lower.T @ (z - guide.mean)
        root_det = guide.precision.lower.diagonal().product()
        q_over_prediction = root_det * each(jnp.exp, (z @ z - from_mode @ from_mode) * 0.5)
        blind = _blind_share(row.number)
        log_mixture = each(jnp.log, q_over_prediction * (1 - blind) + blind)

        drawn = joint.drawn(carried, z)
        updated, loglik = update(self.system, drawn, row)
        info = weighed(predicted, updated, loglik - log_mixture)
        # Even weights must not hide that few parents survived. On the first row, though, all may be the same.
        alike = row.first & (not any(state.non_gaussian for state in self.system.program.states))
        parents = jnp.where(alike, jnp.inf, effective_size(probabilities))
        return self.as_state(info.posterior), info._replace(lineage=Lineage(ancestors, parents))

    def _guide(self, joint: Joint, row: Row) -> Guide:
        def refine(_: int, z: Tensor) -> Tensor:
            return self._linearized(joint, row, z).mean.as_carry(self.count)

        # On the first row all particles are alike and the prior may be wide, so each sets out from its own place.
        # The places are fixed: a guide that depended on the draws would make the weights wrong.
        places = Tensor.from_array(jnp.asarray(random.spread_out(len(self.system.sampled), self.count)))
        start = where(row.first, places, 0.0).as_carry(self.count)
        guide = self._linearized(joint, row, lax.fori_loop(0, jnp.where(row.first, FIRST_ROW_STEPS, 0), refine, start))
        for _ in range(1, self.settings.iterations[0]):
            guide = self._linearized(joint, row, guide.mean)
        return guide

    def _linearized(self, joint: Joint, row: Row, z: Tensor) -> Guide:
        """One EKF update of z ~ N(0, I), with the measurement linearized at this z."""
        n, l = joint.at(z)
        reading = row.reading
        if joint.whole:
            # The moments of a wide part have too few digits to guide by.
            reading = reading._replace(seen=where(self.system.reads_wide, 0.0, reading.seen))
        mean, B, _ = self.system.measurement(n, l, row)
        H = self.system.measurement_jacobian(n, l, row) @ joint.n_factor.lower + B @ joint.K
        H = where(reading.seen[:, None], H, 0.0)
        kalman = prepare_update(joint.P, B, self.system.guiding_noise(n, l, row), reading)
        _, e = kalman.innovations(reading.residual(mean) + H @ z)
        _, W = kalman.innovations(H)
        weighted = W.T * kalman.precisions
        information, pull = (weighted @ W).symmetric(), weighted @ e
        # Where the model has no slope or no value, the prediction itself is the guide.
        usable = each(jnp.isfinite, information.diagonal().sum() + pull.sum())
        information, pull = where(usable, information, 0.0), where(usable, pull, 0.0)
        unit, pivots = factorize(information + Tensor.eye(len(z)))
        precision = Factor(unit, each(lambda pivot: jnp.maximum(pivot, 1.0), pivots))
        mode = precision.solve(pull)
        log_evidence = kalman.log_density(e) + (pull @ mode - each(jnp.log, precision.pivots.product())) * 0.5
        return Guide(mode, precision, log_evidence)
