"""The posterior of each output quantity as a weighted mixture, from which means, sds and quantiles follow."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.nodes import reads
from clgdsl.filters.base import FilterInfo, Forecast
from clgdsl.kernels.belief import Belief, mean_and_sd
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.quadrature import normal_points
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import Tensor, concatenate, each, where
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import Affine, System

# A report may be undefined, as the log of a level is in the far tail, on this share of the posterior.
UNDEFINED_SHARE = 1e-3


class Components(NamedTuple):
    """`Marginals` as plain arrays: the weights, and then quantities by components."""

    weights: Array
    means: Array
    variances: Array


class Marginals(NamedTuple):
    """Component j of each quantity is N(values[:, j], variances[:, j]). `columns` says which quantities."""

    columns: list[int]
    angles: np.ndarray
    weights: Weights
    values: Tensor
    variances: Tensor
    undetermined: Tensor

    def components(self) -> Components:
        shape = (len(self.values), self.weights.size)
        return Components(
            self.weights.normalized, *(jnp.broadcast_to(x.array, shape) for x in (self.values, self.variances))
        )


def summarized(parts: list[Marginals]) -> tuple[Tensor, Tensor, Tensor]:
    """The means, the sds and which are undetermined, each in the order of the columns."""
    order = np.argsort([column for part in parts for column in part.columns]).tolist()
    means, sds = zip(*(mean_and_sd(p.weights, p.values, p.variances, p.angles) for p in parts), strict=True)
    # Rounding may leave a few particles with another mask than the rest.
    undetermined = [
        p.undetermined if p.undetermined.width == 1 else each(jnp.round, p.weights.mean(p.undetermined)) for p in parts
    ]
    return concatenate(means)[order], concatenate(sds)[order], concatenate(undetermined)[order]


def measurement_marginals(system: System, info: FilterInfo, row: Row) -> Marginals:
    weights, n, l, *_ = info.predicted
    forecast = info.forecast or Forecast.of(info.predicted, *system.measurement(n, l, row))
    return Marginals(list(range(len(forecast.mean))), row.reading.angles, weights, *forecast)


def where_defined(marginals: Marginals) -> tuple[Marginals, Cell]:
    """Drops the particles that have no finite value, and returns their weight too. It never drops them all."""
    _, _, weights, values, variances, _ = marginals
    if max(values.width, variances.width) == 1:
        return marginals, 0.0
    undefined = each(lambda total: jnp.where(jnp.isfinite(total), 0.0, 1.0), values + variances)
    partly = each(lambda share: jnp.where(share < 1 - 1e-9, 1.0, 0.0), weights.mean(undefined))
    kept = jnp.where((undefined @ partly).value > 0, 0.0, weights.normalized)
    lost = jnp.sum(weights.normalized - kept)
    return marginals._replace(weights=weights._replace(normalized=kept / (1 - lost))), lost


class Quantities:
    """Computes the marginals of the states, and then of the reports."""

    def __init__(self, system: System) -> None:
        self.system = system
        program, gaussian = system.program, system.gaussian
        symbols = program.state_symbols
        mask = reads([symbols[index] for index in gaussian if index not in system.points])
        self.angles = np.array([element.angle for element in program.states + program.reports])
        # Reports that are affine in the Gaussian states are exact. The others are grouped by what they read.
        self.exact: list[int] = []
        self.integrated: dict[tuple[int, ...], list[int]] = {}
        for number, value in enumerate(program.report_values.tolist()):
            read = tuple(row for row, index in enumerate(gaussian) if symbols[index].reads & reads(value) & mask)
            (self.exact if is_affine(value, mask) else self.integrated.setdefault(read, [])).append(number)
        self.affine = Affine(program, program.report_values[self.exact], gaussian, set(gaussian), system.points)

    @property
    def layout(self) -> list[list[int]]:
        """The columns of each `Marginals`."""
        first = len(self.system.program.states)
        reports = [[first + number for number in group] for group in (self.exact, *self.integrated.values())]
        return [columns for columns in (self.system.sampled, self.system.gaussian, *reports) if columns]

    def marginals(self, belief: Belief, row: Row) -> list[Marginals]:
        weights, n, l, *_ = belief
        values, jacobian = self.affine(self.system.emitter(n, l, row), l)
        variances, undetermined = belief.marginals()
        parts = [
            (weights, n, Tensor.zeros(len(n)), Tensor.zeros(len(n))),
            (weights, l, variances, undetermined),
            (weights, values, *belief.marginals(jacobian)),
        ]
        for read, group in self.integrated.items():
            cov, none = belief.collapsed().P, Tensor.zeros(len(group))
            unknown = each(jnp.round, weights.mean(undetermined[list(read)])).sum() if belief.wide else Tensor.zeros()
            shares, values = self._integrate(belief._replace(P=where(unknown, 0.0, cov)), row, list(read), group)
            parts.append((shares, where(unknown, 0.0, values), none, where(unknown, none + 1.0, none)))
        parts = [part for part in parts if len(part[1])]
        return [
            Marginals(columns, self.angles[columns], *part) for columns, part in zip(self.layout, parts, strict=True)
        ]

    def _integrate(self, belief: Belief, row: Row, read: list[int], group: list[int]) -> tuple[Weights, Tensor]:
        """Averages the reports over each particle's Gaussian, by quadrature."""
        system = self.system
        points, masses = normal_points(len(read), belief.weights.size)
        copies = len(masses) // belief.weights.size
        n, l, root, points_held = (
            part.across_particles(lambda x: jnp.tile(x, copies))
            for part in (belief.n, belief.l[read], factorize(belief.P[read][:, read]).lower, belief.l[system.points])
        )
        spread = [system.gaussian[index] for index in read], l + root @ Tensor.from_array(jnp.asarray(points))
        emit = Emitter(row.own_scope(), (system.sampled, n), (system.points, points_held), spread)
        values = emit(system.program.report_values[group])
        share = jnp.tile(belief.weights.normalized, copies) * masses
        defined = each(jnp.isfinite, values.sum()).value
        kept = jnp.sum(jnp.where(defined, share, 0.0))
        share = jnp.where(kept > 1 - UNDEFINED_SHARE, jnp.where(defined, share, 0.0) / kept, share)
        return Weights(jnp.log(share), share), values
