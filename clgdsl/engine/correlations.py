"""Correlations between states and reports. With the sds they give covariances."""

import jax
import numpy as np

from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.nodes import array_of, reads
from clgdsl.compiler.transforms.wrapping import reads_the_centre
from clgdsl.engine.marginals import Quantities
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.marginals import covariance_within, mixture_correlations
from clgdsl.kernels.tensor import Tensor, each, where
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import Affine


class Correlations:
    """Computes those of some `pairs` of places among the states and reports."""

    def __init__(self, quantities: Quantities, pairs: tuple[tuple[int, int], ...]) -> None:
        self.quantities, system, program = quantities, quantities.system, quantities.system.program
        wanted = set(np.ravel(pairs).tolist())
        self.rotations = [anchor for anchor, _ in program.rotations if wanted.intersection(anchor)]
        self.chosen = sorted(wanted.union(*self.rotations))
        self.pairs = tuple(np.searchsorted(self.chosen, pairs).T)
        symbols, hidden = program.state_symbols, program.state_symbols[len(program.state_values) :]
        self.values = array_of(array_of([*program.state_values, *hidden, *program.report_values])[self.chosen])
        spread = reads([symbols[index] for index in system.gaussian if index not in system.points]) & reads(self.values)
        self.read = [row for row, index in enumerate(system.gaussian) if symbols[index].reads & spread]
        self.affine = None
        if is_affine(self.values, spread) and not (self.rotations or reads_the_centre(self.values)):
            self.affine = Affine(program, self.values, system.gaussian, set(system.gaussian), system.points)

    def __call__(self, belief: Belief, row: Row, means: Tensor) -> jax.Array:
        """`means` are those of all the states and reports."""
        belief, angles = belief.collapsed(), self.quantities.angles[self.chosen]
        if self.affine:
            values, slopes = self.affine(self.quantities.system.emitter(belief.n, belief.l, row), belief.l)
            return mixture_correlations(belief.weights, values, angles, covariance_within(belief, slopes))[self.pairs]
        weights, values = self.quantities.integrate(belief, row, self.read, self.values)
        for anchor in self.rotations:
            # q and -q are the same rotation.
            own = np.isin(self.chosen, anchor)
            flips = each(lambda cosine: cosine < 0, values[np.flatnonzero(own).tolist()] @ means[anchor])
            values = where(own, where(flips, -values, values), values)
        return mixture_correlations(weights, values, angles, Tensor.zeros(len(values), len(values)))[self.pairs]
