"""The interacting multiple model filter (Blom and Bar-Shalom, 1988): one Gaussian for each value of the modes.

With no other states it is the exact filter of a hidden Markov model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.filters.base import BeliefFilter, FilterInfo
from clgdsl.filters.steps import propagated, update, weighed
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import Tensor, outer, take, where
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row
from clgdsl.planning.settings import Settings

# Stands for the log of 0, whose gradient would spoil the rest.
IMPOSSIBLE = -1e30


class Arrivals(NamedTuple):
    """The ways into each next value of the modes."""

    row: Row
    # The log chance of each value, (K,), and each way's share of that, (K, ways).
    log_chances: jax.Array
    shares: jax.Array


class Interacting(BeliefFilter[None]):
    """A branch is a value of the modes with a value of the picks. Where it leads is known ahead."""

    def __init__(self, program: Program, partition: Partition, settings: Settings) -> None:
        super().__init__(program, partition, settings)
        self.modes, self.count = program.mode_values, program.mode_values.shape[1]
        self.sources, picks = np.indices((self.count, program.pick_values.shape[1])).reshape(2, -1)
        self.picks = program.pick_values[:, picks]
        scope = {
            "state": dict(zip(program.modes, self.modes[:, self.sources], strict=True)),
            "draw": {pick.symbol.detail[1]: values for pick, values in zip(program.picks, self.picks, strict=True)},
        }
        after = evaluate_numpy(program.transition.mean[program.modes], scope).astype(int) + 0 * self.sources
        self.targets = np.ravel_multi_index(after, [program.states[index].modes for index in program.modes])
        leads_to = self.targets == np.arange(self.count)[:, None]
        # For each value: the branches that lead to it, and then others, to make the rows equal.
        self.ways = np.argsort(~leads_to, axis=1, kind="stable")[:, : leads_to.sum(1).max()]
        self.is_way = np.take_along_axis(leads_to, self.ways, 1)

    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return program.modes

    def draw(self, key: jax.Array, row_number: Array) -> None:
        return None

    def init(self, first_row: Row | None = None, key: int = 0) -> Belief:
        return self.blank_belief()

    def as_state(self, belief: Belief) -> Belief:
        weights, n, l, P, _ = belief
        every_pair = np.ones(P.shape, bool)
        return Belief(weights, n.as_carry(self.count), l.as_carry(self.count), P.as_carry(self.count, every_pair))

    def step(self, state: Belief, row: Row, draws: None) -> tuple[Belief, FilterInfo]:
        branches, arrivals = self.arrivals(state, row)
        moved = propagated(self.system.transition(branches.n, branches.l, arrivals.row), branches.P)

        def merged(values: Array) -> jax.Array:
            return jnp.where(arrivals.shares > 0, values[..., self.ways] * arrivals.shares, 0.0).sum(-1)

        mean = moved.l_mean.across_particles(merged)
        deviations = moved.l_mean - take(mean, self.targets)
        cov = (moved.S_ll + outer(deviations, deviations).symmetric()).across_particles(merged)
        # The modes are as they were, unless their chances were none.
        n = self._values() + where(row.first, 0.0, moved.n_mean.across_particles(merged)) * jnp.zeros(())
        prior = self.system.prior(n, row)
        log_chances = jnp.where(row.first, self.system.prior_log_chance(self.modes, row), arrivals.log_chances)
        log_chances = jnp.maximum(log_chances, IMPOSSIBLE)
        mean, cov = where(row.first, prior.l_mean, mean), where(row.first, prior.S_ll, cov)
        predicted = Belief(Weights.from_logs(log_chances), n, mean, cov)

        updated, loglik = update(self.system, predicted, row)
        info = weighed(predicted, updated, Tensor.of(jnp.maximum(loglik.value, IMPOSSIBLE)))
        total = jnp.where(info.loglik > IMPOSSIBLE / 10, info.loglik, -jnp.inf)
        return self.as_state(info.posterior), info._replace(loglik=total)

    def arrivals(self, belief: Belief, row: Row) -> tuple[Belief, Arrivals]:
        """Also gives the belief of each branch."""
        branches = take(jax.tree.map(jnp.asarray, belief)._replace(n=self._values()), self.sources)
        row, log_chance = self.system.tried(branches.n, branches.l, row, self.picks)
        logs = jnp.maximum(jnp.asarray(belief.weights.log)[self.sources] + log_chance, IMPOSSIBLE)
        logs = jnp.where(self.is_way, logs[self.ways], 2 * IMPOSSIBLE)
        peaks = jax.lax.stop_gradient(logs.max(1))
        scaled = jnp.exp(logs - peaks[:, None])
        return branches, Arrivals(row, peaks + jnp.log(scaled.sum(1)), scaled / scaled.sum(1, keepdims=True))

    def _values(self) -> Tensor:
        return Tensor.from_array(jnp.asarray(self.modes))
