"""The stage that tries every value of a transition's categorical draws, for particles that are Gaussians."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.kernels.belief import Belief
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights, without_duplicates
from clgdsl.kernels.tensor import NOTHING, Tensor, take
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System


class Branches(NamedTuple):
    """For each branch: the previous row's particle that it grew from, and the probability that this was kept."""

    belief: Belief
    parents: Array | None
    keep_probability: Array


class Branching:
    """With K joint values, N / K particles are kept, each in proportion to its weight to the `power`, and K neighbours
    take the values in turn.
    """

    def __init__(self, system: System, count: int, power: float) -> None:
        self.system, self.count, self.power = system, count, power
        self.values = system.program.categorical_values.shape[1]
        # Resampling along this order keeps apart the branches that have the same value.
        self.order = np.argsort(np.arange(count) % self.values, kind="stable") if self.values > 1 else None

    def selected(self, belief: Belief, key: jax.Array) -> Branches:
        if self.values == 1:
            return Branches(belief, None, jnp.ones(self.count))
        sizes, group = jnp.exp(belief.weights.log * self.power), np.arange(self.count) // self.values
        kept, probability = without_duplicates(sizes, self.count // self.values, random.uniform(key), self.order)
        own = np.minimum(group, len(kept) - 1)
        probability = jnp.where(group < len(kept), probability[own], jnp.inf)
        weights = Weights.from_logs(belief.weights.log[kept[own]] - jnp.log(probability))
        return Branches(take(belief, kept[own])._replace(weights=weights), kept[own] * 1.0, probability)

    def with_draws(self, x: Tensor, row: Row) -> tuple[Row, Cell]:
        """Returns the row with each particle's draws made at `x`, and the log probability of the categorical ones."""
        categorical_draws = self.system.program.categorical_values[:, np.arange(self.count) % self.values]
        return self.system.tried(NOTHING, x, row, categorical_draws)

    def draws_in(self, row: Row) -> Tensor:
        draws = self.system.draws
        return Tensor((len(draws),), [row.known[draw.symbol] for draw in draws]).as_carry(self.count)

    def with_known(self, row: Row, draws: Tensor) -> Row:
        """The reverse of `draws_in`."""
        return replace(
            row, known={**row.known, **{own.symbol: x.value for own, x in zip(self.system.draws, draws, strict=True)}}
        )

    def weighed(self, belief: Belief, log_probability: Cell) -> Belief:
        if self.values == 1:
            return belief
        return belief._replace(weights=Weights.from_logs(belief.weights.log + log_probability))
