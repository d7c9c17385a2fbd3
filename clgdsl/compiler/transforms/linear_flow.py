"""The exact step of dx = (A x + c) dt + noise of intensity C, which is x' = F x + G c + N(0, Q).

States that only decay, and chains of integrators, have closed forms that cost a small part of a matrix exponential.
"""

import math
from functools import reduce

import numpy as np

from clgdsl.compiler.graph.arrays import elementwise, matmul
from clgdsl.compiler.graph.doubling import Exponential
from clgdsl.compiler.graph.links import reached
from clgdsl.compiler.graph.nodes import Expr, apply, array_of, reads

# Below SMALL, (e^x - 1) / x would lose a digit or more, and this many terms of its series are exact to rounding.
SMALL, TERMS = 0.1, 10
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


def exact_step(A: np.ndarray, C: np.ndarray, dt: Expr) -> Matrices:
    """Returns F, G and Q."""
    links = A != 0
    if not reads(A) and links.sum(1).max() <= 1:
        if not (links @ reached(links)).diagonal().any():
            return _of_integrators(A, C, dt)
        if links.sum() == links.diagonal().sum():
            return _of_a_diagonal(A.diagonal().tolist(), C, dt)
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


def _of_a_diagonal(rates: list[Expr], C: np.ndarray, dt: Expr) -> Matrices:
    exponents = [apply("mul", rate, dt) for rate in rates]
    decays = [apply("exp", x) for x in exponents]
    F, G, Q = (np.full(C.shape, 0.0, object) for _ in range(3))
    for i, (x, decay) in enumerate(zip(exponents, decays, strict=True)):
        F[i, i], G[i, i] = decay, dt * _mean_growth(x, decay)
        Q[i, i] = C[i, i] * G[i, i] * (decay + 1.0) * 0.5
        for j in range(i):
            Q[i, j] = Q[j, i] = C[i, j] * dt * _mean_growth(x + exponents[j], decay * decays[j])
    return array_of(F), array_of(G), array_of(Q)


def _mean_growth(x: Expr, growth: Expr) -> Expr:
    """Returns (e^x - 1) / x from e^x. The branch that is not taken stays finite, as a gradient needs."""
    is_small = apply("<", apply("abs", x), SMALL)
    small, large = apply("where", is_small, x, 0.0), apply("where", is_small, 1.0, x)
    coefficients: list[Expr] = [1 / math.factorial(order) for order in range(TERMS, 0, -1)]
    series = reduce(lambda total, coefficient: total * small + coefficient, coefficients)
    return apply("where", is_small, series, (growth - 1.0) / large)
