"""Searches from several guesses. Weights cannot show a hump that no draw comes near, so other starts must."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.laplace.paths import Paths
from clgdsl.lowering.rows import Constants
from clgdsl.smoothers.laplace.gaussian import FeedbackLaw
from clgdsl.smoothers.laplace.newton import Guess, Peaks

# Another peak counts if it lies an sd away, and has this share of the highest one's mass.
RIVAL_SHARE = 0.01
# A log-likelihood that is higher by less than this is that of the same peak.
SAME = 1e-3


class Others(NamedTuple):
    """What the searches say of other peaks, in any series.

    Attributes:
        ended_apart: for each guess, whether it led to another.
        has_rival: whether one of those has enough of the mass to count.
        is_lone: whether only one guess led to the best, so that there may be higher peaks still.
    """

    ended_apart: np.ndarray
    has_rival: bool
    is_lone: bool


class Survey:
    """`best` has the likeliest path that any guess has led to, for each series."""

    def __init__(self, paths: Paths, constants: Constants, guess: Guess) -> None:
        self.paths, self.constants, self.best = paths, constants, paths.peaks(constants, guess)
        self.ends = [_end(self.best)]

    def add(self, guesses: Iterable[Guess]) -> bool:
        """Tells whether they have led to a higher peak."""
        self.ends += [_end(self.paths.peaks(self.constants, guess)) for guess in guesses]
        first_points, points, logliks = map(np.array, zip(*self.ends, strict=True))
        if is_higher := bool((logliks.max(0) > _end(self.best)[2] + SAME).any()):
            best = logliks.argmax(0)
            of_rows = np.repeat(best, np.diff(self.paths.spans).ravel())
            guess = self.paths.at(first_points[best, np.arange(len(best))], points[of_rows, np.arange(len(of_rows))])
            self.best = self.paths.peaks(self.constants, guess)
        return is_higher

    @property
    def is_found(self) -> bool:
        return bool(np.isfinite(self.best.logliks).all())

    def others(self) -> Others:
        (first_points, points, logliks), best = map(np.array, zip(*self.ends, strict=True)), _end(self.best)
        with np.errstate(all="ignore"):
            is_near, has_ended = self._distances(points - best[1], first_points - best[0]) < 1, np.isfinite(logliks)
            has_rival = (~is_near & (logliks > best[2] + np.log(RIVAL_SHARE))).any()
        is_lone = ((is_near & has_ended).sum(0) == 1) & (has_ended.sum(0) > 1)
        return Others((~is_near & has_ended).any(1), bool(has_rival), bool(is_lone.any()))

    def _distances(self, gaps: np.ndarray, first_gaps: np.ndarray) -> np.ndarray:
        """Returns the squared distances of paths from the best, in its sds, as paths by series."""
        form, starts, gaussians = self.paths.form, self.paths.spans[:, 0], self.best.gaussians
        size, read = form.size, len(form.read)
        information = np.array(gaussians.laws[:, FeedbackLaw.width(form.step, read) - read**2 :])
        information[starts] = gaussians.first_laws[:, -(read**2) :]
        seen = np.where(form.step.angles, wrap(np, gaps[..., :size]), gaps[..., :size])[..., form.read]
        by_row = np.abs(np.einsum("pri,rij,prj->pr", seen, information.reshape(-1, read, read), seen))
        by_row += (gaps[..., size:] ** 2).sum(-1)
        return np.add.reduceat(by_row, starts, axis=1) + first_gaps[..., size:] ** 2 @ form.start.is_proper


def _end(peaks: Peaks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (points, _, first_points, _), logliks, _ = peaks
    return np.asarray(first_points), np.array(points[:, 0]), np.where(np.isnan(logliks), -np.inf, logliks)
