"""The exact step of dx = (A x + c) dt + noise of intensity C, which is x' = F x + G c + N(0, Q).

For chains of integrators these are polynomials in dt, which cost a small part of a matrix exponential.
"""

import numpy as np

from clgdsl.compiler.graph.arrays import elementwise, matmul
from clgdsl.compiler.graph.doubling import Exponential
from clgdsl.compiler.graph.links import reached
from clgdsl.compiler.graph.nodes import Expr, apply, array_of, reads

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


def exact_step(A: np.ndarray, C: np.ndarray, dt: Expr) -> Matrices:
    """Returns F, G and Q."""
    links = A != 0
    if not reads(A) and links.sum(1).max() <= 1 and not (links @ reached(links)).diagonal().any():
        return _of_integrators(A, C, dt)
    F, G, Q = Exponential.of(A=A, C=C, dt=dt)
    return F, G, Q


def _of_integrators(A: np.ndarray, C: np.ndarray, dt: Expr) -> Matrices:
    """No state drives itself, so the Taylor series end."""

    def added(total: np.ndarray, term: np.ndarray, factor: Expr) -> np.ndarray:
        return elementwise("add", total, elementwise("mul", term, array_of([factor], ())))

    F = G = Q = array_of(np.zeros(A.shape))
    power, noise, order = array_of(np.eye(len(A))), C, 1
    share: Expr = 1.0
    while (power != 0).any() or (noise != 0).any():
        F, share = added(F, power, share), apply("mul", share, apply("mul", dt, 1 / order))
        G, Q = added(G, power, share), added(Q, noise, share)
        spread = matmul(A, noise)
        power, noise, order = matmul(A, power), elementwise("add", spread, spread.T), order + 1
    return F, G, Q
