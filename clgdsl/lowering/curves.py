"""The model as functions of the whole state, each with what its structure says about where it is nonlinear."""

from functools import cached_property

import numpy as np

from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.nodes import reads
from clgdsl.kernels.linearization.stencil import Form, Local
from clgdsl.kernels.tensor import NOTHING, Tensor
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System, jacobian_by


class Curves:
    """Splits the evidence into a measurement function for normal sensors and a log-likelihood for all the others."""

    def __init__(self, system: System) -> None:
        self.system = system
        program, normal = system.program, system.normal_sensors
        self.transition_form = self._form(program.transition.mean, program.transition.cov, system.angles, system.pinned)
        angles = np.array([sensor.angle for sensor in program.sensors])
        cov = program.measurement.cov[np.ix_(normal, normal)]
        self.measurement_form = self._form(program.measurement.mean[normal], cov, angles[normal], system.points)
        # Both parts of a row's evidence are taken along the same axes.
        others = self._form(system.other_log_density[None], np.zeros((1, 1)), np.zeros(1, bool), system.points)
        nonlinear_states = [
            index
            for index in system.partition.nonlinear
            if index in self.measurement_form.nonlinear_states + others.nonlinear_states
        ]
        self.measurement_form = self.measurement_form._replace(nonlinear_states=nonlinear_states)
        self.log_likelihood_form = others._replace(nonlinear_states=nonlinear_states)

    def transition(self, row: Row, x: Tensor) -> Local:
        step = self.system.transition(NOTHING, x, row)
        jittered = list(set(self.system.partition.nonlinear) - set(self.system.points))
        jitter = np.diag(np.isin(np.arange(len(x)), jittered)) * self.system.jitter
        return Local(step.l_mean, step.A_L, step.Q_L + jitter)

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

    def _form(self, means: np.ndarray, cov: np.ndarray, angles: np.ndarray, points: list[int]) -> Form:
        program, symbols = self.system.program, self.system.program.state_symbols
        nonlinear = [index for index in self.system.partition.nonlinear if index not in points]
        spread = reads([symbol for index, symbol in enumerate(symbols) if index not in points])
        curved = [i for i in range(len(means)) if reads(cov[i]) & spread or not is_affine(means[i : i + 1], spread)]
        jacobian, noise = jacobian_by(program, means[curved], self.system.gaussian, points), cov[np.ix_(curved, curved)]
        mask = reads(jacobian) | reads(noise)
        # A jump has no slope, so the Jacobian alone does not show all that is nonlinear.
        nonlinear_states = [
            i for i in nonlinear if symbols[i].reads & mask or not is_affine(means[curved], symbols[i].reads)
        ]
        varies, noise_varies = (
            np.array([bool(reads(entry) & spread) for entry in matrix.flat], bool).reshape(matrix.shape)
            for matrix in (jacobian, noise)
        )
        return Form(nonlinear_states, curved, varies, noise_varies, angles[curved])
