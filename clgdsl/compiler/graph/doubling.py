"""Linear dynamics over a long time, by doubling a short one. Arrays have the particles along their last axis."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from clgdsl.compiler.graph.nodes import Expr
from clgdsl.compiler.graph.routines import Loop, Routine

# Over a time in which the norm of A t is at most SHORT, this many terms of each series reach full precision.
SHORT, TERMS = 0.25, 15
# 2^50 rows are for ever. Rounding would soon pass an undamped cycle off as a damped one.
FOR_EVER = 50


@dataclass(frozen=True)
class Exponential(Routine):
    """The exact step of dx = (A x + c) dt + noise of intensity C, which is x' = F x + G c + N(0, Q).

    Nothing here runs backwards in time, so stiffness does no harm. A diagonal entry of F that is near 1 is doubled as
    its difference from 1, which keeps the digits of slow states. The others are doubled as they are, which keeps those
    of fast ones.
    """

    states: int
    is_diagonal: bool = False

    @staticmethod
    def of(*, A: np.ndarray, C: np.ndarray, dt: Expr) -> np.ndarray:
        """Returns F, G and Q, stacked."""
        routine = Exponential(len(A), np.count_nonzero(A != 0) == np.count_nonzero(A.diagonal() != 0))
        return routine.results([*A.ravel().tolist(), *C.ravel().tolist(), dt]).reshape(3, *A.shape)

    @property
    def size(self) -> int:
        return 3 * self.states**2

    def compute(self, xp: ModuleType, loop: Loop, arguments: Any) -> Any:
        n, width = self.states, arguments.shape[-1]
        (A, C), dt = arguments[:-1].reshape(2, n, n, width), arguments[-1]
        if self.is_diagonal:
            return _of_a_diagonal(xp, xp.stack([A[i, i] for i in range(n)]), C, dt).reshape(-1, width)
        norm = xp.abs(A).sum(1).max(0) * dt
        doublings = xp.ceil(xp.log2(xp.maximum(xp.where(xp.isfinite(norm), norm, 0.0), SHORT) / SHORT))
        h, eye = dt * 2.0**-doublings, np.eye(n, dtype=arguments.dtype)[..., None]

        def horner(carry: tuple) -> tuple:
            order, G, Q = carry
            AQ = _product(xp, A, Q)
            return order - 1, (eye + _product(xp, A, G)) * (h / order), (C + AQ + AQ.swapaxes(0, 1)) * (h / order)

        def double(carry: tuple) -> tuple:
            count, change, F, G, Q = carry
            # The diagonal of (I + E)^2 - I, where `change` is that of E.
            change = change * (2 + change) + (F * F.swapaxes(0, 1) * (1 - eye)).sum(1)
            is_near, squared = xp.abs(change) < 0.5, _product(xp, F, F)
            change = xp.where(is_near, change, (squared * eye).sum(1) - 1)
            later = (
                change,
                xp.where((eye > 0) & is_near, 1 + change, squared),
                G + _product(xp, F, G),
                Q + _carried(xp, F, Q),
            )
            return count + 1, *(xp.where(count < doublings, *pair) for pair in zip(later, carry[1:], strict=True))

        _, G, Q = loop(lambda carry: carry[0] > 0, horner, (TERMS, xp.zeros_like(A), xp.zeros_like(A)))
        E = _product(xp, A, G)
        start = 0, (E * eye).sum(1), eye + E, G, Q
        _, _, *matrices = loop(lambda carry: xp.any(carry[0] < doublings), double, start)
        return xp.concatenate(matrices).reshape(-1, width)


@dataclass(frozen=True)
class Stationary(Routine):
    """The stationary distribution of x' = F x + c + N(0, Q)."""

    states: int

    @staticmethod
    def of(*, F: np.ndarray, Q: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and the covariance, which are NaN if there is no such distribution."""
        moments = Stationary(len(F)).results([*F.ravel().tolist(), *Q.ravel().tolist(), *c.tolist()])
        return moments[: len(F)], moments[len(F) :].reshape(F.shape)

    @property
    def size(self) -> int:
        return self.states + self.states**2

    def compute(self, xp: ModuleType, loop: Loop, arguments: Any) -> Any:
        n, width = self.states, arguments.shape[-1]
        F, Q = arguments[:-n].reshape(2, n, n, width)

        def remembers(F: Any) -> Any:
            return ~(xp.abs(F).sum(0).sum(0) < 1e-30)

        def double(carry: tuple) -> tuple:
            count, F, mean, cov = carry
            return count + 1, _product(xp, F, F), mean + _product(xp, F, mean), cov + _carried(xp, F, cov)

        start = (0, F, arguments[-n:, None], Q)
        _, F, mean, cov = loop(lambda carry: (carry[0] < FOR_EVER) & xp.any(remembers(carry[1])), double, start)
        return xp.where(remembers(F), math.nan, xp.concatenate([mean[:, 0], cov.reshape(-1, width)]))


def _of_a_diagonal(xp: ModuleType, rates: Any, C: Any, dt: Any) -> Any:
    """The same F, G and Q in closed form, where no state drives another."""

    def mean_growth(x: Any, growth: Any) -> Any:
        """Gives (e^x - 1) / x. The branch that is not taken stays finite, as a gradient needs."""
        is_short, series = xp.abs(x) < SHORT, 0.0
        for order in range(TERMS if x.dtype.itemsize > 4 else TERMS // 2, 0, -1):
            series = series * xp.where(is_short, x, 0.0) + 1 / math.factorial(order)
        return xp.where(is_short, series, (growth - 1) / xp.where(is_short, 1.0, x))

    F, eye = xp.exp(x := rates * dt), np.eye(len(rates), dtype=bool)[..., None]
    G = dt * mean_growth(x, F)
    Q = C * (G * (F + 1) / 2 if len(x) == 1 else dt * mean_growth(x + x[:, None], F * F[:, None]))
    return xp.concatenate([xp.where(eye, F, 0.0), xp.where(eye, G, 0.0), Q])


def _product(xp: ModuleType, a: Any, b: Any) -> Any:
    return xp.einsum("ijn,jkn->ikn", a, b)


def _carried(xp: ModuleType, F: Any, cov: Any) -> Any:
    return _product(xp, _product(xp, F, cov), F.swapaxes(0, 1))
