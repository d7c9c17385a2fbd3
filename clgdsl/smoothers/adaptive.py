"""Backward simulation over the adaptive filter, whose particles are Gaussians over the whole state.

Given its next state, a path picks a particle by its weight times its predicted density of that state, and draws from
that particle's Rauch-Tung-Striebel conditional. So paths stay apart even where there is no process noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.filters.adaptive import Adaptive
from clgdsl.filters.base import Lineage
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import NEGLIGIBLE_VARIANCE, factorize, inverse_or_zero, without_rounding
from clgdsl.kernels.gaussian.kalman import Reading, transformed, wrap_marked
from clgdsl.kernels.gaussian.wide import Wide
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights, systematic, tally
from clgdsl.kernels.tensor import NOTHING, Tensor, each, either, take, where
from clgdsl.kernels.types import Array, Cell
from clgdsl.smoothers.backward_simulation import Metropolis, log_density_of
from clgdsl.smoothers.base import BackwardRow, SmootherInfo

# A path that comes from one merged Gaussian has no true parent among the particles, so the Metropolis chain that finds
# it a parent starts anywhere, and takes this many times as many steps.
ROUNDS_AFTER_A_MERGE = 8


class State(NamedTuple):
    """What the backward pass knows about the following row.

    Attributes:
        lineage: its `parents` are this row's particles, as the filter moved them on.
        parents: the one of those that each path descends from.
        smoothed: each path's conditional mean, and the average of their covariances.
        is_lost: whether those are arbitrary, since the paths came from one merged Gaussian.
        undetermined: whether the last row left any diffuse state so. The paths are then arbitrary along it.
    """

    paths: Tensor
    lineage: Lineage
    parents: Array
    smoothed: Belief
    is_lost: Cell = 0.0
    undetermined: Cell = 0.0


class AdaptiveBackwardSimulation(Metropolis[State, tuple[jax.Array, jax.Array]]):
    forward: Adaptive

    def draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        turn = random.uniform(random.subkey(key, 2)) * random.CYCLE
        u = random.even_uniform(random.subkey(key, 3), turn, len(self.system.gaussian), self.count, in_runs=True)
        return key, random.normal_quantile(u)

    def init(self) -> State:
        zeros = Tensor.zeros(d := len(self.system.gaussian))
        paths, blank = zeros.as_carry(self.count), self._as_carry(Belief.gaussian(zeros, Tensor.zeros(d, d)))
        return State(paths, self.forward.blank_record().lineage, np.zeros(self.count), self._averaged(blank))

    def step(self, state: State, now: BackwardRow, draws: tuple[jax.Array, jax.Array]) -> tuple[State, SmootherInfo]:
        (key, normals), filtered, own, later = draws, now.record.posterior, now.record.lineage, state.lineage
        assert later.parents and own.ancestors is not None

        def with_paths(chosen: jax.Array, belief: Belief) -> tuple[jax.Array, Belief, Tensor]:
            paths = belief.l + factorize(belief.P).lower @ Tensor.from_array(normals)
            return chosen, belief, paths.as_carry(self.count)

        def from_the_filter() -> tuple[jax.Array, Belief]:
            offset = self.choices(key).offsets[-1]
            chosen = systematic(filtered.weights.normalized, offset, self.count, self.forward.order)
            return chosen, self._as_carry(take(filtered, chosen))

        def among_particles() -> tuple[jax.Array, Belief, Tensor]:
            return with_paths(*lax.cond(now.last, from_the_filter, lambda: self._given_next(state, now, key)))

        is_single = (later.is_single > 0) & ~now.last
        if self.forward.may_merge:
            chosen, belief, paths = lax.cond(is_single, lambda: self._given_one(state, now, normals), among_particles)
        else:
            chosen, belief, paths = among_particles()
        variances = take(where(now.last, filtered.P.diagonal(), later.parents.P.diagonal()[: len(paths)]), chosen)
        particles = chosen
        if later.branch_parents is not None:
            particles = jnp.where(now.last, chosen, later.branch_parents[chosen].astype(jnp.int32))
        dropped = either(now.last, own.drop_probability, later.drop_probability)
        ess = self._effective_size(chosen, 1.0 if dropped is None else dropped, variances, belief)
        ess = jnp.where(is_single, self.count, ess)
        is_lost = jnp.where(now.last, 0.0, later.was_merged)
        after = State(paths, own, own.ancestors[particles], self._averaged(belief), is_lost)
        if filtered.wide and belief.wide:
            undetermined = jnp.where(now.last, jnp.any(belief.wide.W.array != 0) * 1.0, state.undetermined)
            after, unknown = after._replace(undetermined=undetermined), _diffuse_part(take(filtered.wide, particles))
            belief = belief._replace(wide=either(undetermined, unknown, belief.wide))
        return after, SmootherInfo(belief, ess, paths)

    def _effective_size(
        self, chosen: jax.Array, drop_probability: Cell, variances: Tensor, smoothed: Belief
    ) -> jax.Array:
        """Counts the effective particles. Few will do if their `variances` exceed the smoothed ones in every state."""
        weights, (mean, cov) = smoothed.weights, smoothed.moments
        deviations = mean - weights.mean(mean)
        needed, covered = weights.mean(deviations * deviations + cov.diagonal()), weights.mean(variances)
        uncovered = needed * each(inverse_or_zero, needed + covered + weights.mean(mean * mean) * NEGLIGIBLE_VARIANCE)
        alike = jnp.sum(tally(chosen, self.forward.count) ** 2 * drop_probability)
        return jnp.minimum(1 / (alike * jnp.max(uncovered.vector)), self.count)

    def _given_one(self, state: State, now: BackwardRow, normals: jax.Array) -> tuple[jax.Array, Belief, Tensor]:
        """Goes back over a row that one Gaussian did, by Rauch, Tung and Striebel's step, which needs no sampling."""
        assert state.lineage.parents
        one, d = state.lineage.parents, len(state.paths)
        mean, cov = (part.across_particles(lambda x: x[..., 0]) for part in (one.l, one.P))
        one = Belief.gaussian(mean, cov)
        step = self.forward.transition(one, now.following)[1]
        factor, (m, P) = factorize(transformed(step.jacobian, one.P) + step.noise), one.leading(d).moments
        K = factor.whiten((step.jacobian @ one.P)[:, :d])
        gain, left = K.T @ factor.whiten(Tensor.eye(d)), without_rounding(P - K.T @ K, P)
        paths = m + gain @ (self._about(step.mean, state.paths) - step.mean)
        paths += factorize(left).lower @ Tensor.from_array(normals)
        later, later_cov = state.smoothed.moments
        belief = Belief.gaussian(
            m + gain @ (self._about(step.mean, later) - step.mean), left + transformed(gain, later_cov)
        )
        chosen = jnp.arange(self.count, dtype=jnp.int32) % self.forward.count
        return chosen, self._as_carry(belief), paths.as_carry(self.count)

    def _given_next(self, state: State, now: BackwardRow, key: jax.Array) -> tuple[jax.Array, Belief]:
        particles, d = state.lineage.parents, len(state.paths)
        assert particles
        weights, (m, P), wide = particles.weights, particles.moments, particles.wide
        branching, draws = self.forward.branching, state.lineage.draws
        following = (
            branching.with_known(now.following, draws) if draws else branching.with_draws(m[:d], now.following)[0]
        )
        step = self.forward.transition(particles, following)[1]

        def walked(fit: Callable[[jax.Array], Tensor]) -> jax.Array:
            def walk(number: jax.Array, parents: jax.Array) -> jax.Array:
                return self.walk(fit, parents, weights, self.choices(random.subkey(key, 10 + number)))

            rounds = jnp.where(state.is_lost, ROUNDS_AFTER_A_MERGE, 1)
            return lax.fori_loop(0, rounds, walk, jnp.asarray(state.parents, jnp.int32))

        def plain() -> tuple[jax.Array, Belief]:
            factor = factorize(transformed(step.jacobian, P) + step.noise)

            def fit(candidates: jax.Array) -> Tensor:
                predicted, own = take((step.mean, factor), candidates)
                return log_density_of(self._about(predicted, state.paths), predicted, own)

            chosen = walked(fit)
            parts = m[:d], P[:d, :d], step.mean, factor, factor.whiten((step.jacobian @ P)[:, :d])
            mean, cov, predicted, own, K = take(parts, chosen)
            mean += K.T @ own.whiten(self._about(predicted, state.paths) - predicted)
            return chosen, self._as_carry(Belief.gaussian(mean, without_rounding(cov - K.T @ K, cov)))

        def with_wide_part() -> tuple[jax.Array, Belief]:
            """Takes the next state as a measurement of this one, which may determine diffuse directions."""

            def given(chosen: jax.Array) -> tuple[Belief, Tensor]:
                belief, (predicted, jacobian, noise, _) = take((particles, step), chosen)
                return belief.conditioned(
                    Reading.complete(self._about(predicted, state.paths)), predicted, jacobian, noise
                )

            chosen = walked(lambda candidates: given(candidates)[1])
            return chosen, self._as_carry(given(chosen)[0].standardized().leading(d))

        return lax.cond(jnp.any(wide.W.array != 0), with_wide_part, plain) if wide else plain()

    def _about(self, predicted: Tensor, x: Tensor) -> Tensor:
        """Restates `x` near the `predicted` state: rotations about its anchors, and angles within half a turn of it."""
        if self.system.program.rotations:
            x = self.system.about_anchors_of(predicted, x)[0]
        return where(self.system.angles, predicted + wrap_marked(x - predicted, self.system.angles), x)

    def _averaged(self, belief: Belief) -> Belief:
        cov = belief.weights.mean(belief.P).as_carry(1, np.ones(belief.P.shape, bool))
        return Belief(belief.weights, NOTHING, belief.l, cov)

    def _as_carry(self, belief: Belief) -> Belief:
        """Only the diffuse directions stay in the wide part."""
        (mean, cov), size = belief.collapsed().moments, len(self.system.wide)
        wide = _diffuse_part(belief.wide or Wide.blank(len(mean), size)).as_carry(1, self.count) if size else None
        cov = cov.as_carry(self.count, np.ones(cov.shape, bool))
        return Belief(Weights.uniform(self.count), NOTHING, mean.as_carry(self.count), cov, wide)


def _diffuse_part(wide: Wide) -> Wide:
    return Wide(wide.W * wide.diffuse, wide.diffuse)
