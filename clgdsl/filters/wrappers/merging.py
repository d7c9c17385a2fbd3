"""Runs the adaptive filter as one Gaussian while one will do, and with its particles only while they are needed.

Splitting moves variance from inside the particles to between them, and merging is what moves it back.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.filters.adaptive import REFERENCE_COUNT, Adaptive
from clgdsl.filters.base import FilterInfo, Info, Lineage
from clgdsl.filters.steps import about_common_anchors
from clgdsl.filters.wrappers.base import Wrapped, Wrapper, one_of
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.linearization.normality import looks_normal
from clgdsl.kernels.precision import DOUBLE
from clgdsl.kernels.tensor import each
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Row

# The study `merging` varies each of these.
# One Gaussian will do for a row if its linearization error is under this share of the tolerance.
SINGLE = 0.1
# Particles that look normal are merged once one Gaussian would have had half that error on this many rows running.
CALM_ROWS = 3
# The skewness that looks normal with REFERENCE_COUNT particles. It falls as the root of their number.
SKEWNESS = 0.3


class Merged(NamedTuple):
    """The one Gaussian, and whether it stands for the particles, which are then out of date."""

    belief: Belief
    is_single: Cell
    calm_rows: Cell


class Merging(Wrapper):
    name = "merged"

    def __init__(self, many: Adaptive) -> None:
        super().__init__(many)
        program, partition = many.system.program, many.system.partition
        self.many, self.one = many, Adaptive(program, partition, replace(many.settings, particles=1))
        self.starts_single = not any(state.non_gaussian for state in program.states)

    def own_init(self) -> Merged:
        return Merged(self.one.init(), 0.0, 0.0)

    def step(self, state: Wrapped, row: Row, draws: jax.Array) -> tuple[Wrapped, Info]:
        cloud, merged = state.inner, state.own
        was_single = jnp.where(row.first, self.starts_single, merged.is_single > 0)
        one, is_normal = lax.cond(
            was_single | row.first,
            lambda: (self.one.as_state(merged.belief), False),
            lambda: self._merged(cloud, merged.calm_rows >= CALM_ROWS - 1),
        )
        after, info, error = self.one.unsplit_step(one, row, self.count)
        calm_rows = jnp.where(error < SINGLE / 2, merged.calm_rows + 1, 0.0)
        merges = is_normal & (calm_rows >= CALM_ROWS)
        is_single = (was_single | merges) & (error < SINGLE)

        def with_particles() -> tuple[Belief, FilterInfo]:
            start = lax.cond(
                (was_single | merges) & ~row.first, lambda: self.many.copies(one), lambda: self.many.as_state(cloud)
            )
            particles, own = self.many.step(start, row, draws)
            return particles, own._replace(lineage=own.lineage._replace(was_merged=merges * 1.0))

        particles, infos = one_of(is_single, lambda: (cloud, None), with_particles)
        parents = one.extended(len(self.system.noise))
        lineage = Lineage(np.arange(self.count), parents=parents, was_merged=merges * 1.0, is_single=1.0)
        return (
            Wrapped(particles, Merged(after, is_single * 1.0, calm_rows)),
            infos._replace(if_true=info._replace(lineage=lineage)),
        )

    def _merged(self, cloud: Belief, is_calm: Array | bool) -> tuple[Belief, Array]:
        """Returns the Gaussian with the particles' moments, and whether it may replace them."""
        system, cloud = self.many.system, about_common_anchors(self.many.system, cloud)
        mean, deviations = centred(cloud.weights, cloud.l, system.angles)
        # Where all particles agree, as on an anchor, the mean's rounding would be whitened into a skewness.
        deviations = each(lambda x, size: jnp.where(abs(x) > DOUBLE.rounding * abs(size), x, 0.0), deviations, mean)
        between = cloud.weights.cov(deviations)
        one = self.one.as_state(Belief.gaussian(mean, between + cloud.weights.mean(cloud.P)))
        tolerance = SKEWNESS * min(2.0, (REFERENCE_COUNT / self.many.count) ** 0.5)
        return one, lax.cond(is_calm, lambda: looks_normal(cloud, deviations, between, one.P, tolerance), lambda: False)
