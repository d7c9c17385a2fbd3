"""Smooths each series of a table: over its whole record, or with a fixed lag."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from clgdsl import limits
from clgdsl.compiler.program import names
from clgdsl.engine.archive import Archive
from clgdsl.engine.backward import Backward, Smoothed
from clgdsl.engine.chunks import Chunk
from clgdsl.engine.job import Job
from clgdsl.engine.passes import Passes
from clgdsl.errors import OptionError
from clgdsl.runs.diagnostics.failure import UNDEFINED_HELP
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.rows.readings import completed_paths
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.tables.batch import Batch, joined
from clgdsl.wording import option


def by_series(
    job: Job, batches: Iterable[Batch], work: Callable[[Iterable[Batch], str], Iterator[Estimates]]
) -> Iterator[Estimates]:
    """Does the `work` on each series' batches and its name, and puts the rows back in their order."""
    if not job.by:
        yield from work(batches, "")
        return
    whole = joined(list(batches))
    groups = whole.by_series()
    parts = [part for name, rows in groups for part in work([whole[rows]], name)]
    yield Estimates.join(parts)[np.argsort(np.concatenate([rows for _, rows in groups]))]


class Smoothing(Filtering):
    streams, keeps = False, True

    def __init__(self, job: Job, progress: Progress = no_progress) -> None:
        super().__init__(job, progress)
        self.backward = Backward.of(job, self.forward)
        self.archive = Archive()
        # With a lag: the packed rows that wait for later ones, and their records.
        self.recent: list[tuple[np.ndarray, np.ndarray]] = []

    def run(self, batches: Iterable[Batch]) -> Iterator[Estimates]:
        return by_series(self.job, batches, self._series)

    def keep(self, chunk: Chunk) -> None:
        if self.job.lag is None:
            self.archive.add(chunk)
        else:
            self.recent.append((np.asarray(chunk.rows.data), chunk.records))

    def _series(self, batches: Iterable[Batch], name: str) -> Iterator[Estimates]:
        self.archive, self.recent = Archive(), []
        passes = Passes(self.job, self.backward, self.job.key(name))
        lag = self.job.lag
        failures = self.failures
        waiting: list[Estimates] = []
        for batch in batches:
            step = len(batch) if lag is None else max(self.backward.driver.length, lag // 8)
            for start in range(0, len(batch), step):
                waiting.append(self.feed(batch[start : start + step]))
                if lag is not None and name not in failures:
                    yield from self._release(passes, waiting, lag, name)
        self.series.forget()
        filtered = Estimates.join(waiting)
        if name in failures:
            filtered.erase(slice(None))
            yield filtered
        elif lag is None:
            yield self.backwards(filtered, name)
        else:
            yield self._merged(filtered, passes.from_the_end(*self.recent[0]), name)

    def backwards(self, filtered: Estimates, name: str) -> Estimates:
        """Smooths the one series that has been fed, in place."""
        smoother, program, rows = self.backward.smoother, self.job.program, len(filtered.t)
        numbers = rows * smoother.count * (len(program.states + program.reports + program.sensors) + 2)
        if self.job.paths and numbers > limits.TABLE_NUMBERS:
            raise OptionError(
                f"so many paths of {rows:,} rows pass the limit of {limits.TABLE_NUMBERS:,} numbers; "
                f"lower {option('trajectories')}"
            )
        data = np.concatenate(self.archive.rows) if self.job.paths else np.zeros(0)
        smoothed = Passes(self.job, self.backward, self.job.key(name)).whole(self.archive, self.progress)
        if smoothed.paths is not None:
            paths = np.where(np.isinf(smoothed.sd[:, : smoothed.paths.shape[1], None]), np.nan, smoothed.paths)
            self.paths[name] = completed_paths(self.job, data, paths, name)
        return self._merged(filtered, smoothed, name)

    def _release(self, passes: Passes, waiting: list[Estimates], lag: int, name: str) -> Iterator[Estimates]:
        """Gives out each row that now has `lag` rows after it."""
        data, records = map(np.concatenate, zip(*self.recent, strict=True))
        if min(lag, len(data)) * records.shape[1] > limits.PARTICLE_NUMBERS:
            raise OptionError(
                f"{option('lag', lag)} passes the limit of {limits.PARTICLE_NUMBERS:,} numbers held; "
                f"lower it or {option('particles')}, or leave it out"
            )
        ready = max(0, len(data) - lag)
        self.recent = [(data[ready:], records[ready:])]
        if ready:
            filtered = Estimates.join(waiting)
            waiting[:] = [filtered[ready:]]
            yield self._merged(filtered[:ready], passes.lagged(data, records, lag), name)

    def _merged(self, estimates: Estimates, smoothed: Smoothed, name: str) -> Estimates:
        """Puts smoothed estimates in place of the filter's own. Likelihoods and predictions stay."""
        job, table, places = self.job, estimates.table, estimates.batch.places
        table.mean[:], table.sd[:], table.ess[:] = smoothed.mean, smoothed.sd, smoothed.ess
        estimates.quantiles[:, : table.mean.shape[1]] = smoothed.quantiles
        if job.pairs:
            estimates.correlations[:] = smoothed.correlations
        if job.settings.particles:
            self.monitor.observe_smoothed(job, table.ess, places)
        if len(broken := np.flatnonzero(smoothed.not_finite)):
            series = f"{job.by} '{name}', " if job.by else ""
            quantity = names(job.program.states + job.program.reports)[int(smoothed.not_finite[broken[-1]]) - 1]
            self.note_failure(
                name,
                f"smoothing failed at {series}{places.name(broken[-1])}: "
                f"the estimate of '{quantity}' is not finite\n  help: {UNDEFINED_HELP}",
            )
            estimates.erase(slice(None))
        return estimates
