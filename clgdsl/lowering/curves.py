"""The model as functions of the whole state, each with what its structure says about where it is nonlinear."""

from functools import cached_property

import numpy as np

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.combinations import nonlinear_combinations
from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.links import connected
from clgdsl.compiler.graph.nodes import ROUTINE, STATE, Node, array_of, reads, total, traits
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.linearization.axes import Axes
from clgdsl.kernels.linearization.stencil import Form, Local
from clgdsl.kernels.tensor import NOTHING, Tensor
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System, jacobian_by


class Curves:
    """Splits the evidence into a measurement function for normal sensors and a log-likelihood for all the others.

    The transition is a function of the state and then of the system's `noise`.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        program, normal, symbols = system.program, system.normal_sensors, system.program.state_symbols
        (mean, cov), extended = program.transition, symbols + system.noise
        self.transition_form = self._form(mean, cov, system.angles, extended, system.pinned)
        angles = np.array([sensor.angle for sensor in program.sensors])[normal]
        mean, cov = program.measurement.mean[normal], program.measurement.cov[np.ix_(normal, normal)]
        # Among the normal sensors: those whose spread reads the state, and any that are correlated with them.
        spread = self._spread(symbols, system.points)
        varies = np.array([bool(reads(entries) & spread) for entries in cov], bool)
        self.varying = np.flatnonzero(connected(cov != 0) @ varies).tolist()
        self._spreads = array_of(cov[np.ix_(self.varying, self.varying)])
        self.varying_entries = np.nonzero(self._spreads != 0)
        # All parts of a row's evidence are taken along the same axes.
        weighed = array_of([system.other_log_density.item(), *self._spreads.flat])
        self.measurement_form = self._form(mean, np.zeros(cov.shape), angles, symbols, system.points, weighed)
        self.log_likelihood_form = self._of_a_density(
            self.measurement_form, bool(reads(system.other_log_density) & spread)
        )
        self.spreads_form = self._of_a_density(self.measurement_form, True)
        self.draws_form = self._of_a_density(
            self.measurement_form._replace(nonlinear_states=system.partition.constants, combinations=None), True
        )

    def _of_a_density(self, form: Form, is_curved: bool) -> Form:
        return form._replace(
            curved=[0] * is_curved,
            varies=np.isin(self.system.gaussian, form.nonlinear_states)[None],
            noise_varies=np.zeros((1, 1), bool),
            angles=np.zeros(1, bool),
        )

    def transition_axes(self, belief: Belief, row: Row) -> Axes:
        """The belief must have been extended by the noise."""
        return self._axes(belief, self.transition_form, Emitter(row.transition_scope()))

    def measurement_axes(self, belief: Belief, row: Row) -> Axes:
        return self._axes(belief, self.measurement_form, Emitter(row.own_scope()))

    def transition(self, row: Row, centre: Tensor, x: Tensor) -> Local:
        local = self.system.extended_transition(row, centre, x)
        jittered = list(set(self.system.partition.nonlinear) - set(self.system.points))
        jitter = np.diag(np.isin(np.arange(len(local.value)), jittered)) * self.system.jitter
        return local._replace(noise=local.noise + jitter)

    def measurement(self, row: Row, x: Tensor) -> Local:
        normal = self.system.normal_sensors
        mean, B, R = self.system.measurement(NOTHING, x, row)
        return Local(mean[normal], B[normal], R[normal][:, normal])

    def log_likelihood(self, row: Row, x: Tensor) -> Local:
        emit = self.system.emitter(NOTHING, x, row)
        return Local(emit(self.system.other_log_density[None]), emit(self._gradient), Tensor.zeros(1, 1))

    def spreads(self, row: Row, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the covariance of the `varying` sensors, and the Jacobian of its `varying_entries`."""
        emit = self.system.emitter(NOTHING, x, row)
        return emit(self._spreads), emit(self._slopes_of_spreads)

    def draws_log_likelihood(self, row: Row, x: Tensor) -> Local:
        """The log density of the draws that the `row` has, as a function of the constants that they read."""
        emit = Emitter(row.transition_scope(), (self.system.gaussian, x), known=row.known)
        density, gradient = self._draws_density
        return Local(emit(density), emit(gradient), Tensor.zeros(1, 1))

    @cached_property
    def _draws_density(self) -> tuple[np.ndarray, np.ndarray]:
        system, constants = self.system, self.system.partition.constants
        mask = reads([system.program.state_symbols[index] for index in constants])
        density = array_of([total(draw.log_kernel for draw in system.draws if reads(draw.arguments) & mask)])
        others = [index for index in system.gaussian if index not in constants]
        return density, jacobian_by(system.program, density, system.gaussian, others)

    @cached_property
    def _slopes_of_spreads(self) -> np.ndarray:
        system = self.system
        return jacobian_by(system.program, self._spreads[self.varying_entries], system.gaussian, system.points)

    @cached_property
    def _gradient(self) -> np.ndarray:
        system = self.system
        return jacobian_by(system.program, system.other_log_density[None], system.gaussian, system.points)

    @staticmethod
    def _axes(belief: Belief, form: Form, emit: Emitter) -> Axes:
        return Axes.of(belief, form.nonlinear_states if form.combinations is None else emit(form.combinations))

    @staticmethod
    def _spread(symbols: list[Node], points: list[int]) -> int:
        return reads([symbol for index, symbol in enumerate(symbols) if index not in points])

    def _form(
        self,
        means: np.ndarray,
        cov: np.ndarray,
        angles: np.ndarray,
        symbols: list[Node],
        points: list[int],
        density: np.ndarray = np.zeros(0),  # noqa: B008 (it is never changed)
    ) -> Form:
        candidates = [*self.system.partition.nonlinear, *range(len(self.system.gaussian), len(symbols))]
        spread = self._spread(symbols, points)

        def slopes(values: np.ndarray) -> np.ndarray:
            return array_of(np.where(np.isin(range(len(symbols)), points), 0.0, jacobian(values, symbols)))

        curved = [i for i in range(len(means)) if reads(cov[i]) & spread or not is_affine(means[i : i + 1], spread)]
        derivatives, noise = slopes(means[curved]), cov[np.ix_(curved, curved)]
        mask = reads(derivatives) | reads(noise) | reads(density)
        # A jump has no slope, so the Jacobian alone does not show all that is nonlinear.
        states = [
            i
            for i in candidates
            if i not in points and (symbols[i].reads & mask or not is_affine(means[curved], symbols[i].reads))
        ]
        varies, noise_varies = (
            np.array([bool(reads(entry) & spread) for entry in matrix.flat], bool).reshape(matrix.shape)
            for matrix in (derivatives, noise)
        )
        known = array_of([*noise.flat, *density])
        found = nonlinear_combinations(means[curved], known, spread, reads([symbols[i] for i in states]))
        rows = array_of(list(dict.fromkeys(map(tuple, slopes(array_of(found)).tolist()))))
        are_fewer = 0 < len(rows) < len(states) and not traits(rows) & (STATE | ROUTINE)
        return Form(states, curved, varies, noise_varies, angles[curved], rows if are_fewer else None)
