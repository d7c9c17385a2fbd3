"""Conditioning a Gaussian on linear measurements, one scalar at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.graph.primitives import wrap
from clgdsl.kernels.cells import is_known
from clgdsl.kernels.gaussian.factor import Factor, factorize, inverse_or_zero, log_or_zero, root
from clgdsl.kernels.precision import precision
from clgdsl.kernels.tensor import LARGE, UNROLL, Tensor, as_carries, each, outer, stack, where
from clgdsl.kernels.types import Array, Cell

Carry = TypeVar("Carry")


def wrap_marked(x: Tensor, angles: np.ndarray | Tensor) -> Tensor:
    """The (d,) vector `x`, with the entries that the (d,) mask `angles` marks wrapped into (-pi, pi]."""
    marks = Tensor.of(angles)
    return x if marks.is_zero else where(marks, each(partial(wrap, jnp), x), x)


def transformed(A: Tensor, P: Tensor) -> Tensor:
    """The covariance A P A' of A x, (m, m), from `A` (m, d) and the covariance `P` (d, d) of x."""
    return (A @ (A @ P).T).symmetric()


class Reading(NamedTuple):
    """One row's measurements.

    Attributes:
        values: (m,), with 0 for a missing one.
        seen: (m,), false for a missing one.
        angles: (m,), true for those on the circle.
        is_drawn: whether they were drawn from the belief itself, and so cannot determine a diffuse direction.
    """

    values: Tensor
    seen: Tensor
    angles: np.ndarray
    is_drawn: bool = False

    @staticmethod
    def complete(values: Tensor) -> "Reading":
        """Makes a reading from (m,) `values`, none of which is missing or an angle."""
        return Reading(values, Tensor.of(np.ones(len(values))), np.zeros(len(values)))

    def residual(self, predicted: Tensor) -> Tensor:
        """The values less `predicted`, (m,): wrapped for angles, and 0 where missing."""
        return where(self.seen, wrap_marked(self.values - predicted, self.angles), 0.0)

    def among_seen(self, R: Tensor) -> Tensor:
        """Zeroes the missing measurements' rows and columns in the noise covariance `R`, before it is factorized."""
        return where(self.seen[:, None], where(self.seen[None, :], R, 0.0), 0.0)

    def select(self, rows: list[int]) -> "Reading":
        """Only the measurements with these indices."""
        return Reading(self.values[rows], self.seen[rows], self.angles[rows])


class Update(NamedTuple):
    """The part of a Kalman update that does not depend on the mean. Particles that share P share all of it."""

    reading: Reading
    noise: Factor
    # By decorrelated measurement: its row of B, its gain, and the variance of its innovation (0 if unused).
    rows: Tensor
    gains: Tensor
    variances: Tensor
    cov: Tensor

    def innovations(self, residual: Tensor, angles: bool = False) -> tuple[Tensor, Tensor]:
        """From the `residual`, (m,) or (m, c), finds the change in the mean and the independent innovations."""
        residual = self.noise.decorrelate(residual)
        shift = Tensor.zeros(self.rows.shape[1], *residual.shape[1:])
        if self.rows.is_zero:
            return shift, residual
        marks = self.angles_alone * float(angles)

        def absorb(shift: Tensor, b: Tensor, gain: Tensor, r: Tensor, mark: Tensor) -> tuple[Tensor, tuple[Tensor]]:
            innovation = wrap_marked(r - b @ shift, mark)
            return shift + (outer(gain, innovation) if innovation.shape else gain * innovation), (innovation,)

        shift, (innovations,) = sweep(absorb, shift, self.rows, self.gains, residual, marks)
        return shift, innovations

    def shift_and_log_likelihood(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the change in the mean and the log-likelihood, for the (m,) `residual`."""

        def absorbed() -> tuple[Tensor, Tensor]:
            shift, innovations = self.innovations(residual, angles=True)
            return shift, self.log_likelihood(innovations)

        if self.rows.is_zero or max(part.width for part in (residual, self.gains, self.reading.values)) > 1:
            return absorbed()
        size = len(self.cov)
        return _if_any_is_seen(self.reading.seen, size, 1, absorbed, (Tensor.zeros(size), Tensor.zeros()))

    @property
    def angles_alone(self) -> Tensor:
        """Marks each angle whose noise is independent. Its innovation is wrapped again after earlier readings."""
        alone = True if self.noise.unit is None else ~np.tril(self.noise.unit.pattern, -1).any(1)
        return Tensor.of(self.reading.angles * alone)

    def log_likelihood(self, innovations: Tensor) -> Tensor:
        """As `log_density`, but minus infinity if a sensor with no noise contradicts what is known."""
        agreement, tiny = precision().agreement, precision().tiny
        slack = each(lambda s, y: jnp.where(s == 0, agreement * y + tiny, jnp.inf), self.variances, self._scale())
        contradiction = each(lambda e, most: jnp.where(jnp.abs(e) > most, -jnp.inf, 0.0), innovations, slack).sum()
        return self.log_density(innovations) + contradiction

    def log_density(self, innovations: Tensor) -> Tensor:
        """Returns the joint log density of the (m,) independent `innovations`."""
        constants = each(lambda s: log_or_zero(math.tau * s), self.variances).sum()
        return ((innovations * innovations) @ self.precisions + constants) * -0.5

    @property
    def precisions(self) -> Tensor:
        return each(inverse_or_zero, self.variances)

    def _scale(self) -> Tensor:
        return each(jnp.abs, self.reading.values) + each(jnp.abs, self.reading.values).sum() * 1e-6


def prepare_update(P: Tensor, B: Tensor, R: Tensor, reading: Reading) -> Update:
    """Finds the gains and the new P for y = B x + e, where the covariance R of e may be singular."""
    seen = reading.seen
    if np.tril(R.pattern, -1).any():
        noise = factorize(reading.among_seen(R))
    else:
        noise = Factor(None, where(seen, R.diagonal(), 0.0))
    rows = B if B.is_zero else noise.decorrelate(where(seen[:, None], B, 0.0))
    if rows.is_zero:
        return Update(reading, noise, rows, rows, noise.pivots, P)

    def absorb(P: Tensor, b: Tensor, r: Tensor, y: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        if b.is_zero:
            return P, (b, r)
        Pb = b @ P
        s = each(_innovation_variance, b @ Pb, r, (b * b) @ P.diagonal(), y)
        gain = Pb * each(inverse_or_zero, s)
        # Joseph's form, in two rank-one steps. It stays accurate when P is far larger than r.
        M = P - outer(gain, Pb)
        P = M - outer(M @ b - gain * r, gain)
        return P.symmetric() if P.held_as_cells else P, (gain, s)

    # The values only give a scale for rounding. If they differ between particles, they must not make P differ too.
    scales = reading.values if reading.values.width == 1 else Tensor.zeros(len(rows))

    def absorbed() -> tuple[Tensor, Tensor, Tensor]:
        if len(P) > LARGE and len(rows) <= UNROLL:
            return _in_one_pass(P, rows, noise.pivots, scales)
        cov, (gains, variances) = sweep(absorb, P, rows, noise.pivots, scales)
        # `propagated` may read a row of P in place of its column, so what rounding left lopsided would grow.
        return gains, variances, cov.symmetric()

    unchanged = Tensor.zeros(*rows.shape), Tensor.zeros(len(rows)), P
    width = max(part.width for part in (P, rows, noise.pivots))
    return Update(reading, noise, rows, *_if_any_is_seen(seen, len(P), width, absorbed, unchanged))


def _if_any_is_seen(seen: Tensor, states: int, width: int, work: Callable[[], Carry], otherwise: Carry) -> Carry:
    """Skips the `work` on a row with no reading, as most of a navigator's are. With few states it costs too little."""
    if states <= 2 * UNROLL or seen.width > 1 or all(is_known(cell, 1) for cell in seen.cells):
        return work()
    return lax.cond(jnp.any(seen.vector != 0), lambda: as_carries(work(), width), lambda: as_carries(otherwise, width))


def _in_one_pass(P: Tensor, rows: Tensor, noises: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the same gains, variances and posterior covariance, changing P once and in the plain form."""
    halves: list[Tensor] = []
    gains, variances = [], []
    for b, Pb, r, y in zip(rows, rows @ P, noises, scales, strict=True):
        for half in halves:
            Pb = Pb - half * (half @ b)
        variances.append(each(_innovation_variance, b @ Pb, r, (b * b) @ P.diagonal(), y))
        gains.append(Pb * each(inverse_or_zero, variances[-1]))
        halves.append(gains[-1] * each(root, variances[-1]))
    for half in halves:
        P = P - outer(half, half)
    return stack(gains), stack(variances), P


def _innovation_variance(from_state: Cell, r: Cell, magnitude: Cell, y: Cell) -> jax.Array:
    """Returns an innovation's variance. It is zero if a perfect sensor reads something already known."""
    rounding = precision().rounding * magnitude + (4.5 * precision().epsilon * y) ** 2
    return jnp.where((r == 0) & (from_state <= rounding), 0.0, jnp.maximum(from_state, 0.0) + r)


def sweep(
    body: Callable[..., tuple[Carry, tuple[Tensor, ...]]], carry: Carry, *rows: Tensor, unrolled: int = 2 * UNROLL
) -> tuple[Carry, tuple[Tensor, ...]]:
    """`body(carry, *row)` for each row, with its outputs stacked. Past `unrolled` rows it is a compiled loop."""
    if len(rows[0]) <= unrolled:
        outputs = []
        for row in zip(*rows, strict=True):
            carry, output = body(carry, *row)
            outputs.append(output)
        return carry, tuple(stack(column) for column in zip(*outputs, strict=True))

    width = max(tensor.width for tensor in rows)

    def carried(tree: Any) -> Any:
        """One tensor comes to vary by particle if any row does. The tensors of a tree keep their widths."""
        return as_carries(tree.as_carry(max(width, tree.width)) if isinstance(tree, Tensor) else tree)

    def step(carry: Carry, row: list[Array]) -> tuple[Carry, list[Array]]:
        carry, output = body(carry, *map(Tensor.from_array, row))
        return carried(carry), [tensor.array for tensor in output]

    carry, stacked = lax.scan(step, carried(carry), [tensor.array for tensor in rows])
    return carry, tuple(map(Tensor.from_array, stacked))
