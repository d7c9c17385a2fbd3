"""Backward simulation over the adaptive filter, whose particles are Gaussians over the whole state.

Given its next state, a path picks a particle by its weight times its predicted density of that state, and draws from
that particle's Rauch-Tung-Striebel conditional. So paths stay apart even where there is no process noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.filters.adaptive import Adaptive
from clgdsl.filters.base import Lineage
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import NEGLIGIBLE_VARIANCE, factorize, inverse_or_zero, without_rounding
from clgdsl.kernels.gaussian.kalman import Reading, transformed
from clgdsl.kernels.gaussian.wide import Wide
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
        undetermined: whether the last row left any diffuse state so. The paths are then arbitrary along it.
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

        def from_the_filter() -> tuple[jax.Array, Belief]:
            chosen = systematic(filtered.weights.normalized, choices.offsets[-1], self.count, self.forward.order)
            return chosen, self._as_carry(take(filtered, chosen))

        chosen, belief = lax.cond(now.last, from_the_filter, lambda: self._given_next(state, now, choices))
        paths = (belief.l + factorize(belief.P).lower @ Tensor.from_array(normals)).as_carry(self.count)
        variances = take(where(now.last, filtered.P.diagonal(), later.parents.P.diagonal()), chosen)
        particles = chosen
        if later.branch_parents is not None:
            particles = jnp.where(now.last, chosen, later.branch_parents[chosen].astype(jnp.int32))
        dropped = either(now.last, own.drop_probability, later.drop_probability)
        ess = self._effective_size(chosen, 1.0 if dropped is None else dropped, variances, belief)
        after = State(paths, own, own.ancestors[particles])
        if filtered.wide and belief.wide:
            undetermined = jnp.where(now.last, jnp.any(belief.wide.W.array != 0) * 1.0, state.undetermined)
            after, unknown = after._replace(undetermined=undetermined), _diffuse_part(take(filtered.wide, particles))
            belief = belief._replace(wide=either(undetermined, unknown, belief.wide))
        return after, SmootherInfo(belief, ess, paths)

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

    def _given_next(self, state: State, now: BackwardRow, choices: Choices) -> tuple[jax.Array, Belief]:
        particles = state.lineage.parents
        assert particles
        weights, _, m, P, wide = particles
        following = self.forward.branching.with_draws(particles, now.following)[0]
        step = self.forward.transition(particles, following)[1]

        def plain() -> tuple[jax.Array, Belief]:
            factor = factorize(transformed(step.jacobian, P) + step.noise)

            def fit(candidates: jax.Array) -> Tensor:
                return log_density_of(state.paths, *take((step.mean, factor), candidates))

            chosen = self.walk(fit, state.parents, weights, choices)
            mean, cov, predicted, own, K = take((m, P, step.mean, factor, factor.whiten(step.jacobian @ P)), chosen)
            mean += K.T @ own.whiten(state.paths - predicted)
            return chosen, self._as_carry(Belief.gaussian(mean, without_rounding(cov - K.T @ K, cov)))

        def with_wide_part() -> tuple[jax.Array, Belief]:
            """Takes the next state as a measurement of this one, which may determine diffuse directions."""

            def given(chosen: jax.Array) -> tuple[Belief, Tensor]:
                belief, (predicted, jacobian, noise, _) = take((particles, step), chosen)
                return belief.conditioned(Reading.complete(state.paths), predicted, jacobian, noise)

            chosen = self.walk(lambda candidates: given(candidates)[1], state.parents, weights, choices)
            return chosen, self._as_carry(given(chosen)[0].standardized())

        return lax.cond(jnp.any(wide.W.array != 0), with_wide_part, plain) if wide else plain()

    def _as_carry(self, belief: Belief) -> Belief:
        """Only the diffuse directions stay in the wide part."""
        (_, _, mean, cov, _), size = belief.collapsed(), len(self.system.wide)
        wide = _diffuse_part(belief.wide or Wide.blank(len(mean), size)).as_carry(1, self.count) if size else None
        cov = cov.as_carry(self.count, np.ones(cov.shape, bool))
        return Belief(Weights.uniform(self.count), NOTHING, mean.as_carry(self.count), cov, wide)


def _diffuse_part(wide: Wide) -> Wide:
    return Wide(wide.W * wide.diffuse, wide.diffuse)
