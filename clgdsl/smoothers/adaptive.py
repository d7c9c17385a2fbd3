"""Backward simulation over the adaptive filter, whose particles are Gaussians over the whole state.

Given its next state, a path picks a particle by its weight times its predicted density of that state, and draws from
that particle's Rauch-Tung-Striebel conditional. So paths stay apart even where there is no process noise.
"""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.filters.adaptive import Adaptive
from clgdsl.filters.base import Lineage
from clgdsl.filters.diffuse import Diffuse
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import NEGLIGIBLE_VARIANCE, factorize, inverse_or_zero, without_rounding
from clgdsl.kernels.gaussian.kalman import Reading, transformed
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights, systematic, tally
from clgdsl.kernels.tensor import NOTHING, Tensor, each, either, take, where
from clgdsl.kernels.types import Array, Cell
from clgdsl.smoothers.backward_simulation import Choices, Metropolis, log_density_of
from clgdsl.smoothers.base import BackwardRow, SmootherInfo


class State(NamedTuple):
    """What the backward pass knows about the following row.

    Attributes:
        lineage: its `parents` are this row's particles, as the filter moved them on.
        parents: the one of those that each path descends from.
        undetermined: whether the last row left any diffuse state so.
    """

    paths: Tensor
    lineage: Lineage
    parents: Array
    undetermined: Cell = 0.0


class AdaptiveBackwardSimulation(Metropolis[State, tuple[Choices, jax.Array]]):
    forward: Adaptive

    def draw(self, key: jax.Array) -> tuple[Choices, jax.Array]:
        turn = random.uniform(random.subkey(key, 2)) * random.CYCLE
        u = random.even_uniform(random.subkey(key, 3), turn, len(self.system.gaussian), self.count, in_runs=True)
        return self.choices(key), random.normal_quantile(u)

    def init(self) -> State:
        paths = Tensor.zeros(len(self.system.gaussian)).as_carry(self.count)
        return State(paths, self.forward.blank_record().lineage, np.zeros(self.count))

    def step(self, state: State, now: BackwardRow, draws: tuple[Choices, jax.Array]) -> tuple[State, SmootherInfo]:
        (choices, normals), filtered, own, later = draws, now.record.posterior, now.record.lineage, state.lineage
        assert later.parents and own.ancestors is not None

        def from_the_filter() -> tuple[jax.Array, Tensor, Tensor]:
            chosen = systematic(filtered.weights.normalized, choices.offsets[-1], self.count, self.forward.order)
            return self._as_carry(chosen, *take((filtered.l, filtered.P), chosen))

        chosen, mean, cov = lax.cond(now.last, from_the_filter, lambda: self._given_next(state, now, choices))
        paths = (mean + factorize(cov).lower @ Tensor.from_array(normals)).as_carry(self.count)
        belief = Belief(Weights.uniform(self.count), NOTHING, mean, cov)
        variances = take(where(now.last, filtered.P.diagonal(), later.parents.P.diagonal()), chosen)
        particles = chosen
        if later.branch_parents is not None:
            particles = jnp.where(now.last, chosen, later.branch_parents[chosen].astype(jnp.int32))
        dropped = either(now.last, own.drop_probability, later.drop_probability)
        ess = self._effective_size(chosen, 1.0 if dropped is None else dropped, variances, belief)
        after = State(paths, own, own.ancestors[particles])
        if wide := filtered.wide:
            after = after._replace(
                undetermined=jnp.where(now.last, jnp.any(wide.W.array != 0) * 1.0, state.undetermined)
            )
            W = where(after.undetermined, wide.W, self.diffuse.given_next(wide.W, now.following).left.W)
            belief = belief._replace(wide=self.diffuse.part(W))
        return after, SmootherInfo(belief, ess, paths)

    @cached_property
    def diffuse(self) -> Diffuse:
        return Diffuse(self.system.program)

    def _effective_size(
        self, chosen: jax.Array, drop_probability: Cell, variances: Tensor, smoothed: Belief
    ) -> jax.Array:
        """Counts the effective particles. Few will do if their `variances` exceed the smoothed ones in every state."""
        weights, _, mean, cov, _ = smoothed
        deviations = mean - weights.mean(mean)
        needed, covered = weights.mean(deviations * deviations + cov.diagonal()), weights.mean(variances)
        uncovered = needed * each(inverse_or_zero, needed + covered + weights.mean(mean * mean) * NEGLIGIBLE_VARIANCE)
        alike = jnp.sum(tally(chosen, self.forward.count) ** 2 * drop_probability)
        return jnp.minimum(1 / (alike * jnp.max(uncovered.vector)), self.count)

    def _given_next(self, state: State, now: BackwardRow, choices: Choices) -> tuple[jax.Array, Tensor, Tensor]:
        particles = state.lineage.parents
        assert particles
        weights, _, m, P, _ = particles
        following = self.forward.branching.with_draws(particles, now.following)[0]
        step, wide = self.forward.transition(particles, following)[1], now.record.posterior.wide

        def plain() -> tuple[jax.Array, Tensor, Tensor]:
            factor = factorize(transformed(step.jacobian, P) + step.noise)

            def fit(candidates: jax.Array) -> Tensor:
                return log_density_of(state.paths, *take((step.mean, factor), candidates))

            chosen = self.walk(fit, state.parents, weights, choices)
            mean, cov, predicted, own, K = take((m, P, step.mean, factor, factor.whiten(step.jacobian @ P)), chosen)
            mean += K.T @ own.whiten(state.paths - predicted)
            return self._as_carry(chosen, mean, without_rounding(cov - K.T @ K, cov))

        def with_diffuse_part(W: Tensor) -> tuple[jax.Array, Tensor, Tensor]:
            """Takes the next state as a measurement of this one, which may determine diffuse directions."""
            reading = Reading.complete(state.paths)._replace(diffuse=self.diffuse.given_next(W, now.following).gains)

            def given(chosen: jax.Array) -> tuple[Tensor, Tensor, Tensor]:
                mean, cov, (predicted, jacobian, noise, _) = take((m, P, step), chosen)
                posterior, loglik = Belief.gaussian(mean, cov).conditioned(reading, predicted, jacobian, noise)
                return posterior.l, loglik, posterior.P

            chosen = self.walk(lambda candidates: given(candidates)[1], state.parents, weights, choices)
            return self._as_carry(chosen, *given(chosen)[::2])

        return lax.cond(jnp.any(wide.W.array != 0), lambda: with_diffuse_part(wide.W), plain) if wide else plain()

    def _as_carry(self, chosen: jax.Array, mean: Tensor, cov: Tensor) -> tuple[jax.Array, Tensor, Tensor]:
        return chosen, mean.as_carry(self.count), cov.as_carry(self.count, np.ones(cov.shape, bool))
