"""The forward pass of Viterbi's algorithm, beside the filter of a hidden Markov model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.filters.base import FilterInfo, Record
from clgdsl.filters.interacting import IMPOSSIBLE, Interacting
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row


class State(NamedTuple):
    belief: Belief
    # For each value of the modes: the log probability of the likeliest sequence that ends there, less the best's.
    likeliest: Array


class MaxProduct(Interacting):
    def init(self, first_row: Row | None = None, key: int = 0) -> Any:
        return State(self.blank_belief(), np.zeros(self.count))

    def step(self, state: Any, row: Row, draws: None) -> tuple[Any, FilterInfo]:
        belief, info = super().step(state.belief, row, draws)
        before = info.predicted.weights.log
        likeliest = jnp.where(row.first, before, self.ways_in(state, row).max(1)) + (belief.weights.log - before)
        return State(belief, jnp.maximum(likeliest - likeliest.max(), IMPOSSIBLE)), info

    def ways_in(self, state: State, row: Row) -> jax.Array:
        """Returns, next values by last ones, the log probability of the likeliest sequence that takes that step."""
        arrivals = self.arrivals(state.belief._replace(weights=Weights.uniform(self.count)), row)[1]
        # Several draws may make the same step, and their chances add up.
        makes = (self.sources[self.ways][:, None] == np.arange(self.count)[:, None]) & self.is_way[:, None]
        ways = np.argsort(~makes, axis=2, kind="stable")[..., : makes.sum(2).max()]
        shares = arrivals.shares[np.arange(self.count)[:, None, None], ways]
        steps = jnp.log(jnp.where(np.take_along_axis(makes, ways, 2), shares, 0.0).sum(2))
        return steps + arrivals.log_probabilities[:, None] + state.likeliest

    def record(self, before: Any, info: FilterInfo) -> Record:
        return super().record(before, info)._replace(before=before)

    def blank_record(self) -> Record:
        return super().blank_record()._replace(before=self.init())
