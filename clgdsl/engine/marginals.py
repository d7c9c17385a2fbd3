"""The posterior of each state and report, as a weighted mixture."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.nodes import reads
from clgdsl.compiler.program import Rotation
from clgdsl.compiler.transforms.wrapping import reads_the_centre
from clgdsl.filters.steps import about_common_anchors, aligned, mean_rotation
from clgdsl.kernels.belief import Belief, centred, mean_and_sd
from clgdsl.kernels.gaussian.factor import factorize, root
from clgdsl.kernels.gaussian.kalman import transformed, wrap_marked
from clgdsl.kernels.gaussian.quadrature import UNDEFINED_SHARE, moments_over_normal, normal_points
from clgdsl.kernels.marginals import Marginals
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import Tensor, as_carries, each, where
from clgdsl.lowering.emit import Emitter, States
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import Affine, System, jacobian_by

# A series gives a rotation's sds as well as quadrature does, to about 2%, while the variances of its angles and the
# squares of their means sum to less than these. Each sum takes its share of one allowance.
SMALL_TURNS, SMALL_SHIFT = 1.0, 0.01


def _quaternion_variances(q: Tensor, C: Tensor) -> Tensor:
    """Returns the variances of the elements of `q` to the sixth order in its angles, from their first-order `C`."""
    squared = (C @ C).symmetric()
    # The diagonals and the traces of the powers of C.
    d1, d2, d3 = C.diagonal(), squared.diagonal(), (squared * C).sum()
    t1, t2, t3 = d1.sum(), d2.sum(), d3.sum()
    across = d1 - (t1 * d1 + d2 * 2) * (1 / 3) + ((t1 * t1 + t2 * 2) * d1 + t1 * d2 * 4 + d3 * 8) * (2 / 45)
    # A turn also shortens q along itself.
    return across + q * q * (t2 * 0.5 - (t1 * t2 + t3 * 2) * (1 / 6))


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
            is_exact = is_affine(value, mask) and not reads_the_centre(value)
            (self.exact if is_exact else self.integrated.setdefault(read, [])).append(number)
        self.affine = Affine(program, program.report_values[self.exact], gaussian, set(gaussian), system.points)

    @property
    def layout(self) -> list[list[int]]:
        """The columns of each `Marginals`."""
        first = len(self.system.program.states)
        reports = [[first + number for number in group] for group in (self.exact, *self.integrated.values())]
        rotations = [columns for rotation in self.system.program.rotations for columns in rotation]
        return [columns for columns in (self.system.sampled, self.system.gaussian, *reports, *rotations) if columns]

    def marginals(self, belief: Belief, row: Row, attitudes: Tensor | None) -> list[Marginals]:
        """Each rotation gets the sign that is nearer to its part of `attitudes`, which are the last means."""
        weights, n, l, *_ = belief
        program = self.system.program
        values, slopes = self.affine(self.system.emitter(n, l, row), l)
        variances, undetermined = belief.marginals()
        parts: list[tuple] = [
            self._states(self.system.sampled, weights, n, Tensor.zeros(len(n)), Tensor.zeros(len(n))),
            self._states(self.system.gaussian, weights, l, variances, undetermined),
            (weights, values, *belief.marginals(slopes)),
        ]
        for read, group in self.integrated.items():
            cov, none = belief.collapsed().P, Tensor.zeros(len(group))
            unknown = each(jnp.round, weights.mean(undetermined[list(read)])).sum() if belief.wide else Tensor.zeros()
            known = belief._replace(P=where(unknown, 0.0, cov))
            (shares, values), moments = self.integrate(known, row, list(read), program.report_values[group]), None
            if read and weights.size == 1:
                moments = tuple(
                    where(unknown, 0.0, own) for own in self._of_one_gaussian(known, row, list(read), group)
                )
            parts.append((shares, where(unknown, 0.0, values), none, where(unknown, none + 1.0, none), moments))
        for number, rotation in enumerate(program.rotations):
            assert attitudes is not None
            none = Tensor.zeros(4)
            shares, q, moments = self._rotation(belief, row, rotation, attitudes[4 * number :][:4])
            # The angles are not shown. As zeros they agree with the mean in the anchor's place.
            parts += [(shares, q, none, none, moments), (Weights.uniform(1), none[:3], none[:3], none[:3])]
        parts = [part for part in parts if len(part[1])]
        return [
            Marginals(columns, self.angles[columns], *part) for columns, part in zip(self.layout, parts, strict=True)
        ]

    def _of_one_gaussian(self, belief: Belief, row: Row, read: list[int], reports: list[int]) -> tuple[Tensor, Tensor]:
        """Returns the reports' means and sds. The points themselves are then made only if quantiles need them."""
        program = self.system.program
        angles = self.angles[len(program.states) + np.array(reports)]
        function = self._over_normals(belief, row, read, program.report_values[reports])
        mean, variances = moments_over_normal(function, len(read), lambda x, centre: wrap_marked(x - centre, angles))
        return wrap_marked(mean, angles), each(root, variances)

    def _states(self, states: list[int], weights: Weights, x: Tensor, variances: Tensor, undetermined: Tensor) -> tuple:
        """The components of a log stay those of the log, beside the moments of the state itself."""
        is_log, moments = np.isin(states, self.system.program.logs), None
        if is_log.any():
            means = where(is_log, each(jnp.exp, x + variances * 0.5), x)
            spreads = where(is_log, means * means * each(jnp.expm1, variances), variances)
            moments = mean_and_sd(weights, means, spreads, self.angles[states])
        return weights, x, variances, undetermined, moments

    def _rotation(
        self, belief: Belief, row: Row, rotation: Rotation, near: Tensor
    ) -> tuple[Weights, Tensor, tuple[Tensor, Tensor]]:
        """Returns points that stand for the quaternion, with their weights before them, and its means and sds."""
        program, system = self.system.program, self.system
        read = [system.gaussian.index(index) for index in rotation.angles if index in system.gaussian]
        elements = program.state_values[rotation.anchor]

        def by_quadrature() -> tuple[Weights, Tensor, tuple[Tensor, Tensor]]:
            shares, q = self.integrate(belief.collapsed(), row, read, elements)
            mean, q = mean_rotation(shares, q, near)
            if read and belief.weights.size == 1:
                function = self._over_normals(belief.collapsed(), row, read, elements)
                mean, variances = moments_over_normal(function, len(read), lambda q, own: aligned(q, own) - own)
                return shares, q, (aligned(mean, near) * each(lax.rsqrt, mean @ mean), each(root, variances))
            return shares, q, (mean, mean_and_sd(shares, q, Tensor.zeros(4), np.zeros(4))[1])

        shares, points, moments = by_quadrature()
        if belief.weights.size > 1 or len(read) < 3 or (belief.wide and program.diffuse.any()):
            return shares, points, moments
        cov = belief.P[read][:, read] + (belief.wide._replace(W=belief.wide.W[read]).cov if belief.wide else 0.0)

        def by_series() -> tuple[Tensor, Tensor]:
            emit = system.emitter(belief.n, belief.l, row)
            q, C = emit(elements), transformed(emit(jacobian_by(program, elements, rotation.angles, [])), cov)
            variances = _quaternion_variances(q, C)
            return aligned(q, near), each(root, variances)

        is_small = cov.diagonal().sum().value / SMALL_TURNS + (belief.l[read] @ belief.l[read]).value / SMALL_SHIFT < 1
        moments = lax.cond(is_small, lambda: as_carries(by_series()), lambda: as_carries(by_quadrature()[2]))
        return shares, points, moments

    def blank_attitudes(self) -> Tensor | None:
        anchors = self.system.program.anchors
        return Tensor.zeros(len(anchors)).as_carry(1) if anchors else None

    def attitudes(self, means: Tensor) -> Tensor | None:
        """Picks the rotations from the means of all the quantities."""
        anchors = self.system.program.anchors
        return means[anchors].as_carry(1) if anchors else None

    def integrate(self, belief: Belief, row: Row, read: list[int], expressions: np.ndarray) -> tuple[Weights, Tensor]:
        """Spreads each particle's Gaussian over points, along the states that are `read`, and evaluates there."""
        function = self._over_normals(belief, row, read, expressions)
        if not read:
            return belief.weights, function(Tensor.zeros(0))
        points, masses = normal_points(len(read), belief.weights.size)
        values, copies = function(Tensor.from_array(jnp.asarray(points))), len(masses) // belief.weights.size
        share = jnp.tile(belief.weights.normalized, copies) * masses
        defined = each(jnp.isfinite, values.sum()).value
        kept = jnp.sum(jnp.where(defined, share, 0.0))
        share = jnp.where(kept > 1 - UNDEFINED_SHARE, jnp.where(defined, share, 0.0) / kept, share)
        return Weights(jnp.log(share), share), values

    def _over_normals(
        self, belief: Belief, row: Row, read: list[int], expressions: np.ndarray
    ) -> Callable[[Tensor], Tensor]:
        """Returns the expressions as a function of standard normals, which the particles take in turn."""
        system, scope = self.system, row.own_scope()
        if reads_the_centre(expressions):
            weights, n, l, *_ = about_common_anchors(system, belief)
            mean = centred(weights, States((system.sampled, n), (system.gaussian, l)).tensor, system.angles)[0]
            scope["centre"] = States((range(len(mean)), mean))
        if not read:
            return lambda _: Emitter(scope, (system.sampled, belief.n), (system.gaussian, belief.l))(expressions)
        parts = belief.n, belief.l[read], factorize(belief.P[read][:, read]).lower, belief.l[system.points]

        def at(z: Tensor) -> Tensor:
            copies = z.width // belief.weights.size
            n, l, root, held = (part.across_particles(lambda x: jnp.tile(x, copies)) for part in parts)
            spread = [system.gaussian[index] for index in read], l + root @ z
            return Emitter(scope, (system.sampled, n), (system.points, held), spread)(expressions)

        return at
