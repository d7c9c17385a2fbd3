"""The marginalized particle filter (MP section 4), and the bootstrap filter, which samples every state."""

from typing import Any, NamedTuple

import jax

from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.filters.base import Filter, Outcome
from clgdsl.filters.steps import measured, predict, resampled
from clgdsl.kernels import draws as random
from clgdsl.kernels.mixture import Mixture
from clgdsl.kernels.tensor import Tensor
from clgdsl.lowering.rows import Row


class Draws(NamedTuple):
    """For each pass of a filter: an offset for resampling, and standard normals, sampled states by particles."""

    offsets: jax.Array
    normals: jax.Array

    def z(self, number: int = 0) -> Tensor:
        return Tensor.from_array(self.normals[number])


class Marginalized(Filter):
    @property
    def passes(self) -> int:
        return 1

    def draw(self, key: jax.Array, row_number: jax.Array) -> Draws:
        return Draws(
            random.uniform(random.subkey(key, 0), self.passes),
            random.normal(random.subkey(key, 1), self.passes, len(self.system.sampled), self.count),
        )

    def step(self, state: Any, row: Row, draws: Draws) -> tuple[Any, Outcome]:
        survivors, ancestors = resampled(state, self.settings.resample_below, draws.offsets[0])
        joint = predict(self.system, survivors, row)
        outcome = measured(self.system, Mixture(survivors.weights, *joint.at(draws.z()), joint.P), row, ancestors)
        return self.carried(outcome.posterior), outcome


class Bootstrap(Marginalized):
    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return sorted(range(len(program.states)), key=lambda index: program.states[index].name)
