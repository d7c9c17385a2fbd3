"""Rao-Blackwellized backward simulation: the weights of PS (69) to (71), which are due to Lindsten et al.

Each trajectory starts from its particle's true parent, which is already a valid draw, and takes a few
Metropolis steps towards the others. So the cost is particles plus trajectories, not their product, and
where no other parent is possible the result is still valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.filters.steps import predict
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import Factor
from clgdsl.kernels.linearization.axes import Joint
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights, distinct, systematic
from clgdsl.kernels.tensor import Tensor, each, take
from clgdsl.kernels.types import Array
from clgdsl.smoothers.base import BackwardRow, Draws, Smoother, SmootherInfo, State
from clgdsl.smoothers.messages import Trajectories, from_future, from_measurement

# As accurate as exact weights, in the study `accuracy.backward_steps`.
METROPOLIS_STEPS = 8
# Along a direction with no noise, a parent must lead to the trajectory's value to within this share of it.
EXACT = 1e-11


class PathState(NamedTuple):
    trajectories: Trajectories
    parents: Array


class Choices(NamedTuple):
    offsets: jax.Array
    picks: jax.Array
    log_thresholds: jax.Array


class Metropolis(Smoother[State, Draws]):
    """A smoother whose trajectories choose among the filter's particles by Metropolis steps."""

    steps = METROPOLIS_STEPS

    def choices(self, key: jax.Array) -> Choices:
        picks, thresholds = random.uniform(random.subkey(key, 1), 2, self.steps, self.count)
        offsets = random.uniform(random.subkey(key, 0), self.steps + 1)
        return Choices(offsets, (picks * self.forward.count).astype(jnp.int32), jnp.log(thresholds))

    def walk(
        self, log_fit: Callable[[jax.Array], Tensor], parents: Array, weights: Weights, draws: Choices
    ) -> jax.Array:
        """Draws a particle for each trajectory by its weight times its fit, starting from the true parent."""

        def fit(candidates: jax.Array) -> jax.Array:
            return jnp.broadcast_to(log_fit(candidates).value, (self.count,))

        def metropolis(step: int, current: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            proposed = systematic(weights.normalized, draws.offsets[step], order=self.forward.order)[draws.picks[step]]
            proposed_fit = fit(proposed)
            accepted = draws.log_thresholds[step] < proposed_fit - current[1]
            return jnp.where(accepted, proposed, current[0]), jnp.where(accepted, proposed_fit, current[1])

        start = jnp.asarray(parents, jnp.int32)
        return lax.fori_loop(0, self.steps, metropolis, (start, fit(start)))[0]


class BackwardSimulation(Metropolis[PathState, Choices]):
    def draw(self, key: jax.Array) -> Choices:
        return self.choices(key)

    def init(self) -> PathState:
        return PathState(Trajectories.blank(self.system).as_carry(self.system, self.count), np.zeros(self.count))

    def step(self, state: PathState, now: BackwardRow, draws: Choices) -> tuple[PathState, SmootherInfo]:
        system, filtered = self.system, now.record.posterior
        chosen = lax.cond(
            now.last,
            lambda: systematic(filtered.weights.normalized, draws.offsets[-1], self.count),
            lambda: self.choose(state, predict(system, filtered, now.following), filtered.weights, draws),
        )
        n, l, P = take((filtered.n, filtered.l, filtered.P), chosen)
        # Angles are not wrapped here: the filter never wraps them inside, and this must target the same process.
        future = from_future(system, n, l, state.trajectories, now, np.zeros_like(system.angles))
        # The chosen particle's past and the trajectory's future make one draw of n, and l is exact given it.
        mean, cov, _ = future.message(l).absorbed(l, P)
        trajectories = Trajectories(n, future.plus(from_measurement(system, n, l, now)).message(l))
        trajectories = trajectories.as_carry(system, self.count)
        belief, ess = Belief(Weights.uniform(self.count), n, mean, cov), distinct(chosen, self.forward.count)
        assert now.record.lineage.ancestors is not None
        return PathState(trajectories, now.record.lineage.ancestors[chosen]), SmootherInfo(
            belief, ess, None, trajectories
        )

    def choose(self, state: PathState, joint: Joint, weights: Weights, draws: Choices) -> jax.Array:
        """For each trajectory, the particle of this row that it passes through."""
        return self.walk(lambda chosen: log_fit(take(joint, chosen), state.trajectories), state.parents, weights, draws)


def log_fit(joint: Joint, later: Trajectories) -> Tensor:
    """The log density of a trajectory's whole future, given a particle's prediction."""
    l = joint.l_mean + joint.K @ joint.n_factor.whiten(later.n - joint.n_mean)
    return log_density_of(later.n, joint.n_mean, joint.n_factor) + later.message.absorbed(l, joint.P)[2]


def log_density_of(x: Tensor, mean: Tensor, cov: Factor) -> Tensor:
    """Returns a normal log density, or minus infinity if x leaves the mean where there is no spread."""
    unreachable = each(
        lambda miss, pivot, size: jnp.where((pivot == 0) & (jnp.abs(miss) > EXACT * jnp.abs(size)), -jnp.inf, 0.0),
        cov.decorrelate(x - mean),
        cov.pivots,
        x,
    )
    return cov.log_density(x - mean) + unreachable.sum()
