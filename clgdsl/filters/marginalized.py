"""The marginalized particle filter (MP section 4), and the bootstrap filter, which samples every state."""

from typing import NamedTuple

import jax

from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.filters.base import BeliefFilter, FilterInfo
from clgdsl.filters.steps import measured, predict, resampled
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Row


class Draws(NamedTuple):
    """For each pass of a filter: an offset for resampling, and standard normals, sampled states by particles."""

    offsets: jax.Array
    normals: jax.Array

    @staticmethod
    def of(key: jax.Array, passes: int, states: int, particles: int) -> "Draws":
        return Draws(
            random.uniform(random.subkey(key, 0), passes),
            random.normal(random.subkey(key, 1), passes, states, particles),
        )

    def z(self, number: int = 0) -> Tensor:
        return Tensor.from_array(self.normals[number])


class Marginalized(BeliefFilter[Draws]):
    @property
    def passes(self) -> int:
        return 1

    def draw(self, key: jax.Array, row_number: Array) -> Draws:
        has_normals = not set(self.system.sampled) <= set(self.system.partition.points)
        return Draws.of(
            key,
            self.passes,
            len(self.system.sampled),
            self.count if has_normals or not self.system.program.jumps else 1,
        )

    def step(self, state: Belief, row: Row, draws: Draws) -> tuple[Belief, FilterInfo]:
        survivors, ancestors = resampled(state, self.settings.resample_below, draws.offsets[0])
        joint = predict(self.system, survivors, row)
        info = measured(self.system, joint.drawn(survivors.weights, draws.z()), row, ancestors)
        return self.as_state(info.posterior), info


class Bootstrap(Marginalized):
    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return sorted(range(len(program.states)), key=lambda index: program.states[index].name)
