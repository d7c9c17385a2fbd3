"""The messages between one Kalman filter and one particle filter, from section 0.4.2 of the Report.

A belief here has weighted particles for n and a single Gaussian for l, with no correlation between them.
Each update starts from the belief that came into the row, so a new message replaces its last version and
is never multiplied onto it. Matrices that depend on n are matched in their moments over the particles.
"""

import numpy as np

from clgdsl.compiler.graph.links import connected
from clgdsl.filters.steps import condensed, or_prior, propagated
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.kalman import Reading, transformed, wrap_marked
from clgdsl.kernels.gaussian.pseudo import semidefinite
from clgdsl.kernels.particles.weights import Weights, normalized
from clgdsl.kernels.tensor import Tensor, outer
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System


class Messages:
    def __init__(self, system: System) -> None:
        self.system = system
        self.n_angles, self.l_angles = system.angles[system.sampled], system.angles[system.gaussian]
        # Sensors whose noises are correlated cannot be parted, so a mixed set of them counts as y_NL.
        groups, together = np.array(system.partition.groups), connected(system.program.measurement.cov != 0)
        self.about_n, self.about_l = (np.flatnonzero(together @ (groups != other)).tolist() for other in ("y_L", "y_N"))

    def reweighted(self, belief: Belief, log_weights: Tensor) -> Belief:
        return belief._replace(weights=normalized(belief.weights.log + log_weights.value)[0])

    def y_to_particles(self, n: Tensor, latest: Belief, row: Row) -> Tensor:
        """Log weights from y_N, and from y_NL less the linear part as `latest` has it: (72) to (79)."""
        rows = self.about_n
        if not rows:
            return Tensor.zeros()
        mean, B, R = self.system.measurement(n, latest.l, row)
        return latest.conditioned(row.reading.select(rows), mean[rows], B[rows], R[rows][:, rows])[1]

    def y_to_kalman(self, belief: Belief, row: Row) -> Belief:
        """The update with y_L, and with y_NL less the nonlinear part as the particles have it: (93) to (113)."""
        rows, (weights, n, l, P, _) = self.about_l, belief
        if not rows:
            return belief
        mean, B, R = self.system.measurement(n, l, row)
        reading, predicted = row.reading.select(rows), _moments(weights, mean[rows], row.reading.angles[rows])
        slope = weights.mean(B[rows])
        noise = predicted.P + weights.mean(R[rows][:, rows] + _spread_of_slopes(B[rows], slope, P))
        return belief.conditioned(reading, predicted.l, slope, noise)[0]

    def z_N_to_particles(self, now: Belief, later: Belief, onward: Row) -> Tensor:
        """Log weights from z_N = l' - A_L l: (80) to (89)."""
        weights, n, l, P, _ = now
        step = self.system.transition(n, l, onward)
        C_z = semidefinite(later.P - weights.mean(transformed(step.A_L, P)), later.P)  # (82)
        return factorize(C_z + step.Q_L).log_density(wrap_marked(later.l - step.l_mean, self.l_angles))

    def z_L_to_kalman(self, belief: Belief, later: Belief, onward: Row) -> Belief:
        """The update with z_L = n' - f_N(n), in which f_N takes a Taylor step about the mean of n: (114) to (124)."""
        weights, n, l, P, _ = belief
        now, then = _moments(weights, n, self.n_angles), _moments(later.weights, later.n, self.n_angles)
        at_mean, step = self.system.transition(now.l, l, onward), self.system.transition(n, l, onward)
        if step.A_N.is_zero:
            return belief
        J = self.system.transition_jacobian(now.l, l, onward)
        C_z = semidefinite(then.P - transformed(J, now.P), then.P)  # (116)
        slope = weights.mean(step.A_N)
        noise = C_z + weights.mean(step.Q_N + _spread_of_slopes(step.A_N, slope, P))
        reading = Reading.complete(then.l)._replace(angles=self.n_angles)
        return belief.conditioned(reading, at_mean.n_mean, slope, noise)[0]

    def time_update(self, belief: Belief, onward: Row, z: Tensor) -> Belief:
        """New particles, (125) to (130), and one Gaussian for l', (134) to (143)."""
        weights, n, l, P, _ = belief
        moments = or_prior(self.system, propagated(self.system.transition(n, l, onward), P), n, onward)
        n_next = moments.n_mean + factorize(moments.S_nn).lower @ z
        return condensed(self.system, Belief(weights, n_next, moments.l_mean, moments.S_ll))


def _moments(weights: Weights, values: Tensor, angles: np.ndarray) -> Belief:
    mean, deviations = centred(weights, values, angles)
    return Belief.gaussian(mean, weights.mean(outer(deviations, deviations).symmetric()))


def _spread_of_slopes(jacobian: Tensor, average: Tensor, P: Tensor) -> Tensor:
    return transformed(jacobian - average, P) if jacobian.width > 1 else Tensor.zeros(len(jacobian), len(jacobian))
