"""An EKF over the whole state beside a particle filter for n (PC sections 3 and 4).

The available text of the paper breaks off before its four steps, so these are a reconstruction.
"""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from clgdsl.filters.base import Filter, FilterInfo
from clgdsl.filters.marginalized import Draws
from clgdsl.filters.steps import measured, predicted_moments, resampled, update, weighed
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.kalman import Reading, transformed
from clgdsl.kernels.gaussian.pseudo import semidefinite
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import Tensor, concatenate, outer
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System


class State(NamedTuple):
    weights: Weights
    n: Tensor
    ekf: Belief


class Concatenated1(Filter[State, Draws]):
    """Each iteration runs the EKF, then the particles."""

    def draw(self, key: jax.Array, row_number: Array) -> Draws:
        return Draws.of(key, self.settings.iterations[0] + 1, len(self.system.sampled), self.count)

    @cached_property
    def whole(self) -> System:
        return System(self.system.program, self.system.partition, [])

    def init(self, first_row: Row | None = None, key: int = 0) -> State:
        size, drawn = len(self.whole.gaussian), self.blank_belief(first_row, key).n
        return self._state(
            Weights.uniform(self.count), drawn, Belief.gaussian(Tensor.zeros(size), Tensor.zeros(size, size))
        )

    def step(self, state: State, row: Row, draws: Draws) -> tuple[State, FilterInfo]:
        survivors, _ = resampled(
            self._beside(state.weights, state.n, state.ekf), self.settings.resample_below, draws.offsets[0]
        )
        moments = predicted_moments(self.whole, state.ekf, row)
        ekf = Belief.gaussian(moments.l_mean, moments.S_ll)
        predicted = self._beside(survivors.weights, self._propagated(survivors, row, draws.z()), ekf)
        first_update = update(self.whole, ekf, row)[0]
        particles, ekf = self.schedule(predicted, first_update, row, draws)
        info = measured(self.system, predicted, row)._replace(
            posterior=self._beside(particles.weights, particles.n, ekf)
        )
        return self._state(particles.weights, particles.n, ekf), info

    def schedule(self, predicted: Belief, first_update: Belief, row: Row, draws: Draws) -> tuple[Belief, Belief]:
        ekf, particles = first_update, self.weigh(predicted, first_update, first_update, row)
        for k in range(1, self.settings.iterations[0]):
            ekf = self.merge(first_update, particles, row, draws.z(k))
            particles = self.weigh(predicted, first_update, ekf, row)
        return particles, ekf

    def weigh(self, predicted: Belief, before: Belief, after: Belief, row: Row) -> Belief:
        """Steps 2 and 3: weights from y, and from z_N as in MP (105) and (106)."""
        old, new = (self._beside(predicted.weights, predicted.n, ekf) for ekf in (before, after))
        log_weights = update(self.system, new, row)[1]
        if after is not before:
            step = self.system.transition(new.n, new.l, row.onward())
            C_z = semidefinite(step.Q_L + transformed(step.A_L, new.P - old.P), step.Q_L)
            log_weights += factorize(C_z + step.Q_L).log_density(step.A_L @ (new.l - old.l))
        return weighed(new, new, log_weights).posterior

    def merge(self, first_update: Belief, particles: Belief, row: Row, z: Tensor) -> Belief:
        """Steps 4 and 1: the pairs (z_L, n) become one Gaussian measurement of (A_N l, n), which the EKF takes in."""
        system, (weights, n, l, *_) = self.system, particles
        step = system.transition(n, l, row.onward())
        z_L = self._propagated(particles, row.onward(), z) - step.n_mean + step.A_N @ l
        angles = np.r_[np.zeros(len(n), bool), system.angles[system.sampled]]
        mean, deviations = centred(weights, concatenate([z_L, n]), angles)
        select, top = Tensor.eye(len(system.angles)), Tensor.eye(2 * len(n))[:, : len(n)]
        noise = weights.mean(outer(deviations, deviations).symmetric()) + transformed(top, weights.mean(step.Q_N))
        H = concatenate([weights.mean(step.A_N) @ select[system.gaussian], select[system.sampled]])
        return first_update.conditioned(Reading.complete(mean)._replace(angles=angles), H @ first_update.l, H, noise)[0]

    def _propagated(self, particles: Belief, row: Row, z: Tensor) -> Tensor:
        moments = predicted_moments(self.system, particles, row)
        return moments.n_mean + factorize(moments.S_nn).lower @ z

    def _beside(self, weights: Weights, n: Tensor, ekf: Belief) -> Belief:
        """The particles, with the EKF's marginal for l."""
        linear = self.system.gaussian
        return Belief(weights, n, ekf.l[linear], ekf.P[linear][:, linear])

    def _state(self, weights: Weights, n: Tensor, ekf: Belief) -> State:
        every_pair = np.ones(ekf.P.shape, bool)
        return State(
            weights, n.as_carry(self.count), ekf._replace(l=ekf.l.as_carry(1), P=ekf.P.as_carry(1, every_pair))
        )


class Concatenated2(Concatenated1):
    """Each iteration runs the particles, then the EKF."""

    def schedule(self, predicted: Belief, first_update: Belief, row: Row, draws: Draws) -> tuple[Belief, Belief]:
        ekf = first_update
        for k in range(1, self.settings.iterations[0] + 1):
            particles = self.weigh(predicted, first_update, ekf, row)
            ekf = self.merge(first_update, particles, row, draws.z(k))
        return particles, ekf
