"""What the sizes of the residuals say about the states that set the sensors' spreads. A Kalman update ignores that."""

import jax.numpy as jnp
import numpy as np

from clgdsl.kernels.gaussian.factor import Factor, factorize, inverse_or_zero, without_rounding
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.linearization.axes import Axes
from clgdsl.kernels.linearization.stencil import Linear, Local
from clgdsl.kernels.tensor import Tensor, each, finite, outer, where
from clgdsl.lowering.curves import Curves
from clgdsl.lowering.rows import Row


class Spreads:
    """Given the z of the `axes`, the residuals are N(D z, B + R(z)). The Kalman update takes R at the mean.

    `linear` is the form of the normal sensors over the `axes`.
    """

    def __init__(self, curves: Curves, row: Row, axes: Axes, linear: Linear) -> None:
        self.curves, self.row, self.axes, own = curves, row, axes, curves.varying
        reading, H = row.reading.select(curves.system.normal_sensors).select(own), linear.jacobian[own]
        is_undetermined, is_seen = axes.belief.standardized().marginals(H)[1], where(reading.seen, 1.0, 0.0)
        # A reading that settles a diffuse state says nothing of its own spread, but passes that on whole.
        self.seen, self.settles = where(is_undetermined, 0.0, is_seen), where(is_undetermined, is_seen, 0.0)
        self.residuals = where(self.seen, reading.residual(linear.mean[own]), 0.0)
        # D z, as a function of the state's distance from its mean.
        self.G = where(self.seen[:, None], H @ axes.C, 0.0) @ axes.L.whiten(axes.along(Tensor.eye(len(axes.mean))))
        self.R, self.slopes = curves.spreads(row, axes.mean)
        rest = without_rounding(axes.cov - axes.C @ axes.C.T, axes.cov)
        self.B = linear.noise[own][:, own] - self.R + transformed(H, rest)
        self.taken = self._factor(self.R)

    def log_ratio(self, x: Tensor) -> Local:
        """Returns the log of the true likelihood over the one that the Kalman update has taken."""
        (R, slopes), residuals = self.curves.spreads(self.row, x), self.residuals - self.G @ (x - self.axes.mean)
        factor = self._factor(R)
        pull, precision = factor.solve(residuals), factor.solve(Tensor.eye(len(R)))
        by_entry = where(outer(self.seen, self.seen), (outer(pull, pull) - precision) * 0.5, 0.0)
        gradient = (
            by_entry[self.curves.varying_entries] @ finite(slopes) + (pull - self.taken.solve(residuals)) @ self.G
        )
        value = factor.log_density(residuals) - self.taken.log_density(residuals)
        return Local(value[None], gradient[None], Tensor.zeros(1, 1))

    def linearization_error(self) -> Tensor:
        """One Gaussian cannot hold that the gain of the other states depends on the spread."""
        B, R = self.B.diagonal(), self.R.diagonal()
        slopes = finite(self.slopes[np.flatnonzero(np.equal(*self.curves.varying_entries)).tolist()]) @ self.axes.C
        shares = where(self.seen, each(lambda b, r: jnp.maximum(b, 0.0) * inverse_or_zero((b + r) * r * r), B, R), 0.0)
        shares = where(self.settles, each(lambda r: inverse_or_zero(r * r), R), shares)
        return ((slopes.T * finite(shares)) @ slopes).symmetric() * 0.5

    def _factor(self, R: Tensor) -> Factor:
        return factorize(where(outer(self.seen, self.seen), self.B + R, Tensor.eye(len(R))).symmetric())
