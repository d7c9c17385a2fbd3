"""Chooses a method by trying the candidates on the data.

An unbiased estimate of the likelihood is too high by k with a probability under exp(-k). So a method whose estimate is
far below another's has missed a part of the posterior, however even its weights are. docs/mathematics.md has the steps.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from clgdsl.engine.job import Job
from clgdsl.errors import OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.planning.candidates import FALLBACK
from clgdsl.planning.settings import Settings, most_particles
from clgdsl.runs.accuracy import distance
from clgdsl.runs.attempts import HUMPS, Attempt, Filtered, Likeliest
from clgdsl.runs.diagnostics.verdict import troubles
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.rows.timeline import advance
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.tables.batch import Batch
from clgdsl.wording import listing

# The study `defaults.margins` has the gaps that these must tell apart.
# A filter's log-likelihood may lie this far above laplace's before any other method is tried.
PLAIN_GAP = 1.0
# No sound method lies further below another than chance allows, plus the fallback's bias on each row.
CHANCE, BIAS_PER_ROW = 3.0, 0.02
# A size is raised by one of these factors, since each size costs a compilation. Points take only the first.
GROWTHS = 4, 16
# If one Gaussian has done this share of the rows, points have little to add.
MOSTLY_SINGLE = 0.9
THINNED = Kind.LOST, Kind.COLLAPSED, Kind.UNCOVERED


def allowance(rows: int) -> float:
    return CHANCE + BIAS_PER_ROW * rows


class Trial:
    """Tries the job's candidates on whole series, which must be sorted by series. `winner` is the choice."""

    # The share of its draws that a method needs to be effective, and half of that once it cannot grow.
    even_enough = 0.2
    # A size may grow until the rows times the particles times the states are this many.
    cheap = 1e8
    # Up to this factor, more draws for laplace cost less than a trial of points.
    growth_before_points = 4
    # The effective share below which laplace resamples, which leaves it no estimates but the likelihood.
    resample_below = 0.0

    def __init__(self, job: Job, batch: Batch, progress: Progress = no_progress) -> None:
        assert job.candidates
        self.job, self.candidates, self.progress = replace(job, candidates=None), job.candidates, progress
        self.batch = self.admitted = batch
        self.filters: dict[str, Filtered] = {}
        self.first = self._filtered(self.candidates.filters[0]) if self.candidates.filters else None
        if self.first and self.first.estimates:
            self.admitted = self.first.estimates.batch

    @cached_property
    def laplace(self) -> Likeliest | None:
        settings, track = self.candidates.laplace, self.first.estimates if self.first else None
        if not settings or (self.job.gate and not track):
            return None
        job = replace(self.job, settings=settings)
        with suppress(*() if self.candidates.insists else (OptionError,)):  # The record may be too long for it.
            laplace = Likeliest(job, advance(job, self.admitted, checks=not track), track, self.resample_below)
            # Other starts cost the most where they matter the least.
            if self.candidates.insists or laplace.fault or self._growth(laplace):
                if track:
                    laplace.search_about(track, (-1, 1))
                laplace.search_the_prior(has_filter=bool(track))
            return laplace
        return None

    @cached_property
    def winner(self) -> Attempt:
        first, laplace = self.first, self.laplace
        is_sound = laplace is not None and self._stands(laplace)
        if laplace and (self.candidates.insists or (is_sound and self._is_plain(laplace) and self._served(laplace))):
            return laplace
        assert first
        is_single = first.runner.monitor.single_rows > MOSTLY_SINGLE * len(self.batch)
        if self.candidates.insists or (is_single and not laplace):
            return first
        points = [self._points(settings) for settings in self.candidates.filters if not settings.is_adaptive]
        for own in points:
            # They may have found a hump that the fallback has not.
            if laplace and own is not first and own.estimates and own.loglik > first.loglik + PLAIN_GAP:
                laplace.search_about(own.estimates, (0, -1, 1))

        def rank(attempt: Attempt) -> tuple[bool, int, float]:
            return isinstance(attempt, Likeliest) and attempt.is_contested, self._growth(attempt), -attempt.loglik

        unbiased: list[Attempt] = [*points, *filter(None, [laplace])]
        for attempt in sorted(filter(self._stands, unbiased), key=rank):
            if not self._confirms_the_fallback(attempt) and (served := self._served(attempt)):
                return served
        return self._fallback([*self.filters.values(), *filter(None, [laplace])])

    def reason(self) -> Finding:
        def described(attempt: Attempt) -> str:
            is_thin = (
                attempt.name != FALLBACK
                and attempt is not self.winner
                and 0 < attempt.effective < self._enough(attempt)
            )
            remark = attempt.fault or is_thin * f"{attempt.effective:.0f} effective draws"
            figure = f" {attempt.loglik:.2f}" if np.isfinite(attempt.loglik) else ""
            return attempt.name + figure + f" ({remark})" * bool(remark)

        method, attempts = self.winner.job.settings.title, [*filter(None, [self.laplace]), *self.filters.values()]
        too_long = ["laplace has no room for so many rows"] * bool(self.candidates.laplace and not self.laplace)
        return Kind.CHOSEN(method=method, evidence=listing([*map(described, attempts), *too_long]))

    def runner(self, job: Job) -> Filtering:
        return Filtering(job, self.progress)

    def judged(self, points: Filtered) -> None:
        """Finds how many draws the points are worth, from how far a second seed's estimates lie from theirs."""
        again = Filtered(self.runner(replace(points.job, seed=points.job.key("\0again"))), self.batch)
        if not (points.estimates and again.estimates):
            points.fault = "failed"
            return
        points.effective = 2 / (distance(points.job, [points.estimates, again.estimates]) ** 2 + 1e-12)
        points.loglik, points.scatter = (points.loglik + again.loglik) / 2, abs(points.loglik - again.loglik)
        if any(found.kind in THINNED for found in troubles(points.job, points.runner.monitor)):
            points.fault = "thinned out"

    def _filtered(self, settings: Settings) -> Filtered:
        leader = next((own.estimates for own in self.filters.values() if not settings.is_adaptive), None)

        def is_lost(logliks: np.ndarray) -> bool:
            assert leader
            return bool(logliks.sum() < leader.table.loglik[: len(logliks)].sum() - 2 * allowance(len(logliks)))

        attempt = Filtered(self.runner(replace(self.job, settings=settings)), self.batch, is_lost if leader else None)
        self.filters[attempt.name] = attempt
        return attempt

    def _points(self, settings: Settings) -> Filtered:
        points = self.first if self.first and self.first.job.settings == settings else self._filtered(settings)
        if self._stands(points):
            self.judged(points)
        return points

    def _is_plain(self, laplace: Likeliest) -> bool:
        """Tells whether nothing calls for another method to be tried."""
        is_high = all(own.loglik < laplace.loglik + PLAIN_GAP for own in self.filters.values())
        return is_high and not laplace.is_contested and self._growth(laplace) <= self.growth_before_points

    def _confirms_the_fallback(self, points: Attempt) -> bool:
        """Tells whether points that would have to grow lie as near to the fallback as their own error allows."""
        fallback = self.filters.get(FALLBACK)
        if not (isinstance(points, Filtered) and points.estimates and fallback and fallback.estimates):
            return False
        is_near = distance(points.job, [points.estimates, fallback.estimates]) ** 2 < 2 / points.effective
        is_level = abs(points.loglik - fallback.loglik) < PLAIN_GAP + points.scatter
        return self._growth(points) > 1 and is_near and is_level

    def _stands(self, attempt: Attempt) -> bool:
        """Tells whether the attempt stands beside the filters' evidence, and notes its fault if it does not."""
        # Uneven weights alone can make laplace seem low, or narrow.
        is_even = isinstance(attempt, Likeliest) and attempt.effective >= self._enough(attempt) / 2
        for other in (own for own in self.filters.values() if not attempt.fault):
            gap = other.loglik - attempt.loglik
            if gap > (allowance(len(self.batch)) if other.name == FALLBACK else CHANCE):
                attempt.fault = HUMPS if is_even else "too low"
            elif is_even and isinstance(attempt, Likeliest) and other is self.first and other.estimates:
                has_humps = (attempt.is_contested and gap > PLAIN_GAP) or attempt.ends_apart(other.estimates, CHANCE)
                attempt.fault = HUMPS * has_humps
        return not attempt.fault

    def _enough(self, attempt: Attempt) -> float:
        sizes = {own.forward or own.method: own for own in (*self.candidates.filters, self.candidates.laplace) if own}
        return self.even_enough * sizes[attempt.name].particles

    def _growth(self, attempt: Attempt) -> int:
        """Returns the factor by which the attempt's size should grow, which is 0 if no cheap one would do."""
        job, enough = attempt.job, self._enough(attempt)
        most = min(
            self.cheap / (len(self.batch) * len(job.program.states)), most_particles(job.model.structure, job.settings)
        )
        growths = [
            1,
            *(
                own
                for own in GROWTHS[: None if isinstance(attempt, Likeliest) else 1]
                if self.candidates.may_grow and own * job.settings.particles <= most
            ),
        ]
        sufficient = (growth for growth in growths if attempt.effective * growth >= enough)
        return next(sufficient, growths[-1] * (attempt.effective * growths[-1] >= enough / 2))

    def _served(self, attempt: Attempt) -> Attempt | None:
        """Returns the attempt at the size that it needs, if it then does well enough. It grows only once."""
        growth, settings = self._growth(attempt), attempt.job.settings
        if not growth or settings not in (*self.candidates.filters, self.candidates.laplace):
            return None
        if growth > 1 and isinstance(attempt, Likeliest):
            attempt.weigh(settings.particles * growth)
        elif growth > 1:
            attempt = self._points(replace(settings, particles=settings.particles * growth))
        return attempt if self._stands(attempt) and attempt.effective >= self._enough(attempt) / 2 else None

    def _fallback(self, attempts: list[Attempt]) -> Attempt:
        """A poor unbiased method is still better than a fallback that has lost the track."""
        settings = next((own for own in self.candidates.filters if own.is_adaptive), None)
        fallback = self.filters.get(FALLBACK) or (self._filtered(settings) if settings else attempts[0])
        best = max(attempts, key=lambda own: own.loglik)
        return best if best.loglik > fallback.loglik + 2 * CHANCE else fallback
