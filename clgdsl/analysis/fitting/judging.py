"""From the top of a likelihood to the estimates' covariance, with the reason for each that has none."""

from typing import NamedTuple

import numpy as np

from clgdsl.analysis.fitting.gradient import GradientSearch, Position, axes_for
from clgdsl.analysis.fitting.search import Optimum
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.fitting.stochastic import StochasticSearch
from clgdsl.findings import Finding, Kind
from clgdsl.wording import quoted

# How far along a parameter, in the mapped space, to look for a change in the likelihood.
FAR = 6.0
# A direction with less than this share of its params' own curvatures may be a ridge, and is walked along to find out.
SUSPECT = 1e-3


class Judged(NamedTuple):
    """The values and the covariance of the elements that move, with NaN where there is none."""

    values: np.ndarray
    cov: np.ndarray
    remarks: list[Finding]


def judged(optimum: Optimum, space: Space, search: GradientSearch | StochasticSearch) -> Judged:
    slack = 1e-3 if not optimum.noise else 0.05 + 2 * optimum.noise
    u, regular, remarks = optimum.u.copy(), np.ones(len(space), bool), list[Finding]()
    for index in np.flatnonzero(optimum.information.diagonal() < 4).tolist():
        u[index], remark = _along_one(optimum.u, index, space, search, slack)
        regular[index] = remark is None
        remarks += [remark] if remark else []
    kept, values, slopes = np.flatnonzero(regular), space.values(u), space.jacobian(u)
    information = optimum.information[np.ix_(kept, kept)]
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    curvatures, axes = np.linalg.eigh(information / np.outer(scale, scale))
    directions = np.eye(len(u))[:, kept] @ (axes / scale[:, None])
    # With particles, a ridge's curvature is lost in the noise long before it is numerically zero.
    blur = (0.05 + optimum.noise / 2) * (directions**2).sum(0) if optimum.noise else 0.0
    is_level = np.zeros(len(kept), bool)
    for index in np.flatnonzero(curvatures < np.maximum(SUSPECT, blur)).tolist():
        is_level[index] = _is_level(optimum, directions[:, index], search, slack)
    unknown = is_level | (curvatures <= blur)
    tangled = np.isin(np.arange(len(u)), kept[(axes[:, unknown] ** 2).sum(1) > 0.01])
    if tangled.any():
        together = quoted(np.array(space.names)[tangled])
        doubt = Kind.TOO_NOISY if optimum.noise else Kind.NO_PEAK
        remarks.append(
            Kind.RIDGE(names=together + " separately" * (tangled.sum() > 1).item())
            if is_level.any()
            else doubt(names=together)
        )
    root = slopes @ directions[:, ~unknown] / np.sqrt(curvatures[~unknown])
    # An element of a kind may hardly move with a coordinate that is at its edge.
    lacks = (np.abs(slopes[:, ~regular | tangled]) > 1e-3 * np.abs(values[:, None])).any(1)
    lacks[np.isin(space.moving, space.entries[~regular | tangled]) & ~space.of_a_kind] = True
    root[lacks] = np.nan
    is_unmoved = np.isin(space.moving, space.entries[u == space.start()]) & lacks & ~space.of_a_kind
    return Judged(np.where(is_unmoved, space.fixed[space.moving], values), root @ root.T, remarks)


def _along_one(
    u: np.ndarray, index: int, space: Space, search: GradientSearch | StochasticSearch, slack: float
) -> tuple[float, Finding | None]:
    """Returns where one coordinate belongs, and what keeps it from having a standard error, if anything does."""
    name, start = space.names[index], space.start()[index]
    # Wherever the search ended on a plateau, some of these lie off it if the data say anything at all.
    steps = np.array([-FAR, FAR, -3 * FAR, 3 * FAR, *(start - u[index] + FAR * np.arange(-1, 2))])
    here, *near, far = np.split(
        search.evaluate(u + np.outer([0, -1e-4, 1e-4, *steps], np.eye(len(u))[index])), [1, 2, 3]
    )
    falls_to = [(far[steps * sign > 0] > here - slack).all() for sign in (-1, 1)]
    if all(falls_to):
        return start, Kind.FLAT(name=name)
    if not any(falls_to):
        return u[index], Kind.NO_SLOPE(name=name) if near == [here, here] else None
    side = falls_to.index(True)
    bound, edge = (space.low, space.high)[side][index], u[index] + (2 * side - 1) * 3 * FAR
    if not space.is_plain[index]:
        return edge, Kind.AT_EDGE(name=name)
    if np.isfinite(bound):
        return edge, Kind.AT_BOUND(name=name, side=("lower", "upper")[side], bound=bound)
    return u[index], Kind.FLAT_ON_ONE_SIDE(name=name, side=("smaller", "larger")[side])


def _is_level(optimum: Optimum, direction: np.ndarray, search: GradientSearch | StochasticSearch, slack: float) -> bool:
    """Tells whether the likelihood stays as high for a long way in one sense of this direction, as along a ridge."""
    u, step = optimum.u, direction / np.abs(direction).max()
    if isinstance(search, StochasticSearch):
        here, *far = search.evaluate([u, u - FAR / 3 * step, u + FAR / 3 * step])
        return bool(max(far) > here - slack)
    # A ridge may be curved, so the other directions climb back onto it.
    others = np.linalg.svd(step[None])[2][1:].T
    axes = others @ axes_for(others.T @ optimum.information @ others)
    for far_off in (u - step / 2, u + step / 2):
        now = Position(far_off, search.evaluate([far_off])[0], axes)
        now = search.along(now) if np.isfinite(now.value) and axes.size else now
        if now.value > optimum.loglik - slack / 10:
            return True
    return False
