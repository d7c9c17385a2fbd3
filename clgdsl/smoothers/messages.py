"""The backward messages about the linear state, which all the particle smoothers share: PS (21) to (39).

A message is kept as measurements with unit noise, z = C (l - origin) + e, so its precision C'C may be
singular. Taking one in is then an ordinary Kalman update.
"""

from typing import NamedTuple

import jax
import numpy as np

from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.kalman import Reading, transformed, wrap_marked
from clgdsl.kernels.linearization.axes import Joint
from clgdsl.kernels.tensor import Tensor, diagonal_matrix, where
from clgdsl.lowering.system import System
from clgdsl.smoothers.base import BackwardRow

# An equation with no noise would have infinite precision. It gets this share of its predicted variance instead.
FLOOR = 1e-8


class Message(NamedTuple):
    C: Tensor
    z: Tensor
    origin: Tensor

    def absorbed(self, l: Tensor, P: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and covariance of N(l, P) times this message, (38) and (39), and the log of its integral."""
        if not len(l):
            return l, P, Tensor.zeros()
        reading, predicted = Reading.complete(self.z), self.C @ (l - self.origin)
        posterior, log_integral = Belief.gaussian(l, P).conditioned(reading, predicted, self.C, Tensor.eye(len(l)))
        return posterior.l, posterior.P, log_integral


class Information(NamedTuple):
    """A message as its precision W, and its transformed mean w about some origin. These add."""

    W: Tensor
    w: Tensor

    @staticmethod
    def of(H: Tensor, residual: Tensor, noise: Tensor) -> "Information":
        """Makes the message of a measurement with residual = H (l - origin) + N(0, noise)."""
        factor = factorize(noise)
        C = factor.whiten(H)
        return Information((C.T @ C).symmetric(), C.T @ factor.whiten(residual))

    def plus(self, other: "Information") -> "Information":
        return Information(self.W + other.W, self.w + other.w)

    def unless(self, absent: jax.Array) -> "Information":
        return Information(where(absent, 0.0, self.W), where(absent, 0.0, self.w))

    def message(self, origin: Tensor) -> Message:
        factor = factorize(self.W)
        return Message(factor.lower.T, factor.whiten(self.w), origin)


class Trajectories(NamedTuple):
    """Backward trajectories at one row: n, and all that this row and later ones say about l."""

    n: Tensor
    message: Message

    @staticmethod
    def blank(system: System) -> "Trajectories":
        size = len(system.gaussian)
        return Trajectories(
            Tensor.zeros(len(system.sampled)), Message(Tensor.zeros(size, size), Tensor.zeros(size), Tensor.zeros(size))
        )

    def as_carry(self, system: System, count: int) -> "Trajectories":
        C, z, origin = self.message
        width = 1 if system.partition.shared_covariance else count
        return Trajectories(
            self.n.as_carry(count), Message(C.as_carry(width), z.as_carry(count), origin.as_carry(count))
        )


def from_future(
    system: System, n: Tensor, origin: Tensor, later: Trajectories, now: BackwardRow, angles: np.ndarray
) -> Information:
    """The backward prediction (22), (23) and the pseudo-measurement z_L (28), (29), given n now and next."""
    step = system.transition(n, origin, now.following)
    Q_N = step.Q_N + _floor(step.A_N, now)
    z_L = wrap_marked(later.n - step.n_mean, angles[system.sampled])
    # With correlated noises, z_L also reveals a part of the linear state's own noise.
    noise = Joint.split(step.n_mean, step.l_mean, Q_N, step.Q_NL, step.Q_L)
    A = step.A_L - noise.K @ noise.n_factor.whiten(step.A_N)
    C, z, later_origin = later.message
    ahead = wrap_marked(step.l_mean + noise.K @ noise.n_factor.whiten(z_L) - later_origin, angles[system.gaussian])
    predicted = Information.of(C @ A, z - C @ ahead, transformed(C, noise.P) + Tensor.eye(len(z)))
    return predicted.plus(Information.of(step.A_N, z_L, Q_N)).unless(now.last)


def from_measurement(system: System, n: Tensor, origin: Tensor, now: BackwardRow) -> Information:
    """Returns the message from this row's measurements: (32) and (33)."""
    normal, size = system.normal_sensors, len(origin)
    if not normal:
        return Information(Tensor.zeros(size, size), Tensor.zeros(size))
    mean, B, R = system.measurement(n, origin, now.row)
    reading = now.row.reading.select(normal)
    B = where(reading.seen[:, None], B[normal], 0.0)
    return Information.of(B, reading.residual(mean[normal]), reading.among_seen(R[normal][:, normal]) + _floor(B, now))


def _floor(H: Tensor, now: BackwardRow) -> Tensor:
    return diagonal_matrix((H * H) @ now.record.predicted_variances * FLOOR)
