"""The model as functions of the whole state, each with what its structure says about where it is nonlinear."""

from functools import cached_property

import numpy as np

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.combinations import nonlinear_combinations
from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.nodes import ROUTINE, STATE, Node, array_of, reads, traits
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
        # Both parts of a row's evidence are taken along the same axes.
        density = system.other_log_density[None]
        self.measurement_form = self._form(mean, cov, angles, symbols, system.points, density)
        self.log_likelihood_form = self.measurement_form._replace(
            curved=[0] if reads(density) & self._spread(symbols, system.points) else [],
            varies=np.isin(range(len(symbols)), self.measurement_form.nonlinear_states)[None],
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
