"""Smooths each series by the method that wins its own trial, so that no series depends on another."""

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from clgdsl.engine.job import Job
from clgdsl.runs.attempts import Filtered, Likeliest
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.likeliest import LikeliestPaths
from clgdsl.runs.rows.timeline import advance
from clgdsl.runs.smoothing import Smoothing, by_series
from clgdsl.runs.trial import Trial
from clgdsl.tables.batch import Batch, joined


class SmoothingTrial(Trial):
    """Its filters keep what a backward pass needs, and points must also leave that pass enough different paths."""

    smoothed: tuple[Filtered, Estimates] | None = None

    def runner(self, job: Job) -> Filtering:
        return Smoothing(job, self.progress) if job.settings.forward else super().runner(job)

    def judged(self, points: Filtered) -> None:
        super().judged(points)
        # A backward pass is wasted on points that must grow in any case.
        if not points.fault and (self._growth(points) == 1 or points.job.settings not in self.candidates.filters):
            different = float(np.nan_to_num(1 / np.mean(1 / self.backwards(points).table.ess)))
            if different < self._enough(points) / 2 or points.runner.monitor.thinned.rows:
                points.effective = min(points.effective, different, self._enough(points) / 3)

    def backwards(self, attempt: Filtered) -> Estimates:
        if not (self.smoothed and self.smoothed[0] is attempt):
            assert attempt.estimates
            runner = cast(Smoothing, attempt.runner)
            self.smoothed = (
                attempt,
                runner.backwards(attempt.estimates[np.arange(len(self.batch))], self.batch.series()[0][0]),
            )
        return self.smoothed[1]


class Choosing(Filtering):
    streams = False

    def run(self, batches: Iterable[Batch]) -> Iterator[Estimates]:
        return by_series(self.job, batches, self._series)

    def _state_size(self) -> int:
        return 0

    def _series(self, batches: Iterable[Batch], name: str) -> Iterator[Estimates]:
        trial = SmoothingTrial(self.job, batch := joined(list(batches)), self.progress)
        if isinstance(winner := trial.winner, Likeliest):
            best = max(trial.filters.values(), key=lambda own: own.loglik, default=None)
            filtered = trial.first if self.job.gate else best
            runner: Filtering = LikeliestPaths(winner, filtered.estimates if filtered else None, self.progress)
            estimates = runner.feed(batch)
        elif isinstance(winner, Filtered) and winner.estimates:
            runner, estimates = winner.runner, trial.backwards(winner)
        else:
            assert isinstance(winner, Filtered)
            if winner.error:
                raise winner.error
            runner, estimates = winner.runner, Estimates.blank(self.job, batch, advance(self.job, batch).times)
            estimates.erase(slice(None))
        runner.monitor.served = {winner.job.settings: 1}
        runner.monitor.choice = "" if trial.candidates.insists else trial.reason().text
        self.monitor.merge(runner.monitor)
        self.failures |= runner.failures
        self.paths |= runner.paths
        yield estimates
