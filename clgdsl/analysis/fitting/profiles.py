"""Intervals from the profile likelihood, as the extremes of an element over the region that the likelihood allows."""

import numpy as np
from scipy.optimize import brentq, minimize

from clgdsl.analysis.fitting.gradient import GradientSearch, axes_for
from clgdsl.analysis.fitting.judging import FAR
from clgdsl.analysis.fitting.search import Optimum

# Half the 95% point of a chi-square with one degree of freedom.
DROP = 1.920729410347062


def interval(search: GradientSearch, optimum: Optimum, element: int) -> list[float]:
    """`element` is a place among those that move. An end that the data leave open is the param's bound."""
    return [_end(search, optimum, element, sign) for sign in (-1, 1)]


def _end(search: GradientSearch, optimum: Optimum, element: int, sign: int) -> float:
    space, floor, axes = search.space, optimum.loglik - DROP, axes_for(optimum.information)
    towards = space.jacobian(optimum.u)[element] @ axes
    way = axes @ towards * sign / np.linalg.norm(towards)
    limit = 10 * FAR / np.abs(way).max()

    def margin(length: float) -> float:
        return max(search.evaluate([optimum.u + length * way])[0] - floor, -1e6)

    outside = next((own for own in np.geomspace(2, limit, 12) if margin(own) < 0), None)
    u = optimum.u + (limit if outside is None else brentq(margin, 0, outside, xtol=1e-3)) * way
    if outside is not None:
        unit, known = np.linalg.norm(space.jacobian(u)[element] @ axes) * -sign, dict[bytes, tuple]()

        def height(z: np.ndarray) -> tuple[float, np.ndarray]:
            return known.get(z.tobytes()) or known.setdefault(z.tobytes(), search.slopes(u + axes @ z, axes))

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            return space.values(u + axes @ z)[element] / unit, space.jacobian(u + axes @ z)[element] @ axes / unit

        within = {"type": "ineq", "fun": lambda z: max(height(z)[0] - floor, -1e6), "jac": lambda z: height(z)[1]}
        bounds = [(-own, own) for own in 3 * FAR / np.abs(axes).max(0)]
        found = minimize(objective, 0 * u, jac=True, method="SLSQP", bounds=bounds, constraints=within, tol=1e-7)
        u = u + axes @ found.x
        # Only the likelihood closes an interval, and not the reach of the search.
        if abs(height(found.x)[0] - floor) < 0.01:
            return float(space.values(u)[element])
    if space.of_a_kind[element]:
        return float(space.values(u)[element])
    return float((space.low if sign < 0 else space.high)[np.searchsorted(space.entries, space.moving[element])])
