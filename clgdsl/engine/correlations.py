"""Correlations between states and reports, and between predicted measurements. With the sds they give covariances."""

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.nodes import array_of, reads
from clgdsl.engine.marginals import Quantities
from clgdsl.filters.base import FilterInfo
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.gaussian.factor import inverse_or_zero, root
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import Tensor, each, where
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import Affine, System


class Correlations:
    """Computes those of some `pairs` of places among the states and reports."""

    def __init__(self, quantities: Quantities, pairs: tuple[tuple[int, int], ...]) -> None:
        self.quantities, system, program = quantities, quantities.system, quantities.system.program
        wanted = set(np.ravel(pairs).tolist())
        self.rotations = [anchor for anchor, _ in program.rotations if wanted.intersection(anchor)]
        self.chosen = sorted(wanted.union(*self.rotations))
        self.pairs = tuple(np.searchsorted(self.chosen, pairs).T)
        symbols, hidden = program.state_symbols, program.state_symbols[len(program.declared_states) :]
        self.values = array_of(array_of([*program.declared_values, *hidden, *program.report_values])[self.chosen])
        spread = reads([symbols[index] for index in system.gaussian if index not in system.points]) & reads(self.values)
        self.read = [row for row, index in enumerate(system.gaussian) if symbols[index].reads & spread]
        self.affine = None
        if is_affine(self.values, spread) and not self.rotations:
            self.affine = Affine(program, self.values, system.gaussian, set(system.gaussian), system.points)

    def __call__(self, belief: Belief, row: Row, means: Tensor) -> jax.Array:
        """`means` are those of all the states and reports."""
        belief, angles = belief.collapsed(), self.quantities.angles[self.chosen]
        if self.affine:
            values, slopes = self.affine(self.quantities.system.emitter(belief.n, belief.l, row), belief.l)
            return _mixed(belief.weights, values, angles, _within(belief, slopes))[self.pairs]
        weights, values = self.quantities.integrate(belief, row, self.read, self.values)
        for anchor in self.rotations:
            # q and -q are the same rotation.
            own = np.isin(self.chosen, anchor)
            flips = each(lambda cosine: cosine < 0, values[np.flatnonzero(own).tolist()] @ means[anchor])
            values = where(own, where(flips, -values, values), values)
        return _mixed(weights, values, angles, Tensor.zeros(len(values), len(values)))[self.pairs]


def predicted_correlations(system: System, info: FilterInfo, row: Row) -> jax.Array:
    """Returns the matrix for the measurements, each taken as linear within a particle."""
    belief = (info.points or info.predicted).collapsed()
    mean, H, R = system.measurement(belief.n, belief.l, row)
    return _mixed(belief.weights, mean, row.reading.angles, _within(belief, H) + belief.weights.mean(R))


def _within(belief: Belief, slopes: Tensor) -> Tensor:
    """Returns the average over the particles of the covariance of `slopes @ l`."""
    if slopes.width == 1:
        return transformed(slopes, belief.weights.mean(belief.P))
    return belief.weights.mean(transformed(slopes, belief.P))


def _mixed(weights: Weights, values: Tensor, angles: np.ndarray, within: Tensor) -> jax.Array:
    """Returns a mixture's matrix of correlations, with 0 for what has no spread."""
    cov = (weights.cov(centred(weights, values, angles)[1]) + within).vector
    scale = inverse_or_zero(root(cov.diagonal()))
    return jnp.clip(cov * scale[:, None] * scale, -1.0, 1.0)
