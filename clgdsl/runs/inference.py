"""One call of `infer`, as a stream of estimates with a summary at its end."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import cast

import numpy as np

from clgdsl.engine.job import Compiled
from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Kind
from clgdsl.options.groups import InferOptions, Sharing
from clgdsl.options.params import ParamDraws
from clgdsl.options.tables import tables_in
from clgdsl.planning.parameters import parameter_values
from clgdsl.processes import Workers
from clgdsl.runs import checkpoint
from clgdsl.runs.accuracy import Accuracy, calibrate
from clgdsl.runs.diagnostics.truth import truth_sums
from clgdsl.runs.draws import central, read_draws
from clgdsl.runs.estimates import Estimates, number_columns
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.mixing import Mixing
from clgdsl.runs.parallel.cluster import open_workers
from clgdsl.runs.parallel.fleet import feed_shared, whole_series
from clgdsl.runs.preparing import prepare
from clgdsl.runs.rows.computing import Computing
from clgdsl.runs.rows.horizon import Horizon
from clgdsl.runs.rows.recent import Recent
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.runs.runners import runner_for
from clgdsl.runs.summary import Summary
from clgdsl.tables.batch import Batch, joined
from clgdsl.tables.merging.reader import MergingReader
from clgdsl.tables.reader import Reader
from clgdsl.tables.robots.topics import kind_of_log
from clgdsl.tables.sources import is_live
from clgdsl.wording import option

SECONDS_BETWEEN_CHECKPOINTS = 1.0
# A table in memory is fed in slices, whose work arrays stay small.
SLICE_ROWS = 1 << 15
MOST_DRAWS_WITH_PARTICLES = 200


class Run:
    """One run over the data. With `paths` it keeps a smoother's trajectories. Unless it `is_final` they may follow."""

    def __init__(
        self,
        model: Compiled,
        options: InferOptions,
        progress: Progress = no_progress,
        paths: bool = False,
        is_final: bool = False,
        plotted_pairs: tuple[tuple[int, int], ...] = (),
    ) -> None:
        draws = _draws(model, options)
        if draws is not None:
            options = replace(options, params=parameter_values(model.structure.program, draws[central(draws)]))
        self.plan, self.job, self.findings = prepare(model, options, paths=paths, mixes=draws is not None)
        options = replace(options, tables=self.job.tables)
        self.options, self.data = options, tables_in(options.data)
        self.accuracy: Accuracy | None = None
        if options.accuracy and self.job.settings.particles:
            particles, self.accuracy = self._calibrated(options.accuracy, progress)
            self.job = prepare(model, replace(options, particles=particles), self.plan, paths).job
        if draws is not None:
            thinned = draws[:: -(-len(draws) // MOST_DRAWS_WITH_PARTICLES) if self.job.settings.particles else 1]
            self.job = replace(self.job, draws=thinned)
            among = f" of the {len(draws):,}" if len(thinned) < len(draws) else ""
            self.findings.append(Kind.MIXED(count=f"{len(thinned):,}{among} draws of the params"))
        job = self.job = replace(self.job, plotted_pairs=plotted_pairs)
        if job.settings.trajectories and not job.settings.particles and options.trajectories and is_final and not paths:
            self.findings.append(
                Kind.NO_EFFECT(option=option("trajectories"), method=f"{job.settings.method} without paths")
            )
        self.runner = runner_for(job, progress)
        self.columns = list(number_columns(job))
        self.reader = MergingReader(job.program, options, options.by, truth=True, tables=job.tables)
        self.checkpoint = None if options.checkpoint is None else Path(options.checkpoint)
        self.computing = Computing(job)
        self.done = checkpoint.resume(
            self.checkpoint, self.filtering, self.reader, None if options.skip_done else self.computing
        )
        if self.done.has_open_line and not options.skip_done:
            self.findings.append(Kind.OPEN_LINE_LOST())
        self.done.has_open_line, earlier = False, Recent() if options.skip_done else self.done.recent
        self.horizon = Horizon(job.program, options.horizon, self.reader.times, earlier) if options.horizon else None
        self.forecast_rows = 0

    @property
    def filtering(self) -> Filtering:
        """The runner, where it is not a `Mixing`, which takes no checkpoint and shares out its draws by itself."""
        return cast(Filtering, self.runner)

    def _calibrated(self, target: float, progress: Progress) -> tuple[int, Accuracy]:
        if is_live(self.data) or any(isinstance(table, str) and table == "-" for table in self.data):
            raise OptionError(
                f"{option('accuracy')} reads the data many times, which a pipe cannot give; save them to a file"
            )
        plain = replace(self.options, accuracy=None, quantiles=None)
        if not self.job.candidates:
            plain = replace(plain, method=self.plan.method, forward=self.plan.forward)

        def trial(particles: int, seed: int) -> Estimates:
            run = Run(self.job.model, replace(plain, particles=particles, seed=seed), progress)
            return Estimates.join(list(run.estimates()))

        particles, accuracy = calibrate(self.job, trial, target)
        if accuracy.reached > target:
            self.findings.append(
                Kind.ACCURACY_MISSED(asked=option("accuracy", target), particles=particles, gap=accuracy.reached)
            )
        return particles, accuracy

    def save(self) -> None:
        if self.checkpoint:
            self.done.waiting = self.reader.waiting()
            checkpoint.save(self.checkpoint, self.filtering, self.reader, self.computing, self.done)

    def estimates(self, save: Callable[[], None] | None = None, often: bool = False) -> Iterator[Estimates]:
        """`save` is called once the data's rows have all been taken from here, and along the way if `often`."""
        sharing = self.options if self.job.by or self.job.draws is not None else Sharing()
        with open_workers(sharing) as workers, self.reader.explaining():
            batches = self._new_batches()
            if not self.runner.streams:
                yield from map(self._scored, self._whole_series(workers, batches))
                return
            saved = time.monotonic()
            try:
                for batch in self._interruptible(batches, save if often else None):
                    # A line that may be half written, or a row that others may yet precede, is not saved as done.
                    if save and self.reader.is_provisional:
                        self.done.has_open_line = self.options.skip_done
                        save()
                        save = None
                    yield self._filtered(workers, batch)
                    if save and often and time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS:
                        save()
                        saved = time.monotonic()
            except DataError as error:
                if not (self.reader.is_in_open_line and self.done.rows):
                    raise
                self.findings.append(Kind.OPEN_LINE_SKIPPED(why=str(error).splitlines()[0]))
                self.done.has_open_line = True
            forecast = self._forecast()
            if save:
                save()
            if forecast:
                yield self._filtered(workers, forecast)

    def _estimated(self, workers: Workers, batch: Batch) -> Iterator[Estimates]:
        return iter([feed_shared(workers, self.filtering, batch)]) if workers.are_remote else self.runner.run([batch])

    def _scored(self, estimates: Estimates) -> Estimates:
        table = estimates.table
        self.runner.monitor.add_truth(truth_sums(self.job.program, estimates.batch, table.mean, table.sd))
        return estimates

    def _filtered(self, workers: Workers, batch: Batch) -> Estimates:
        (estimates,) = map(self._scored, self._estimated(workers, batch))
        self.computing.commit()
        if self.checkpoint:
            self.done.count(batch)
        return estimates

    def _interruptible(self, batches: Iterator[Batch], save: Callable[[], None] | None) -> Iterator[Batch]:
        """While we wait for data the state is whole, so Ctrl-C or a bad row then loses nothing."""
        begun = False
        try:
            for batch in batches:
                yield batch
                begun = True
        except (KeyboardInterrupt, DataError):
            if save and begun and not self.reader.is_provisional:
                save()
            raise

    def _new_batches(self) -> Iterator[Batch]:
        """The data in slices, without the rows that `skip_done` leaves out."""
        self.skipped = checkpoint.Processed()
        to_skip = replace(self.done) if self.options.skip_done else checkpoint.Processed()
        skip, short = option("skip_done"), self.checkpoint and not self.job.by
        step = min(SLICE_ROWS, 16 * self.filtering.forward.driver.length) if short else SLICE_ROWS
        for batch in self.reader.batches(self.data, {} if self.options.skip_done else self.done.waiting):
            start = min(len(batch), to_skip.rows - self.skipped.rows)
            for first, stop in pairwise(sorted({0, *range(start, len(batch), step), len(batch)})):
                # Computed a slice at a time, so that a checkpoint finds its memory level with the filter.
                self.last_batch = self.computing(batch if stop - first == len(batch) else batch[first:stop])
                if self.horizon:
                    self.horizon.recent.add(self.last_batch)
                if first < start:
                    self.skipped.count(self.last_batch)
                else:
                    yield self.last_batch
                self.computing.commit()
                if stop == start and self.skipped.rows == to_skip.rows and not self._has_skipped_what_was_done():
                    raise DataError(
                        f"{skip}: the first {to_skip.rows:,} rows of {batch.places.source} differ from those that the "
                        f"checkpoint has done\n  help: give the same data again, or only the new rows without {skip}"
                    )
        if self.skipped.rows < to_skip.rows:
            raise DataError(
                f"{skip}: the checkpoint has done {to_skip.rows:,} rows, "
                f"but the data have only {self.skipped.rows:,}"
                f"\n  help: if these are only the new rows, leave out {skip}"
            )

    def _has_skipped_what_was_done(self) -> bool:
        """Where the checksums cannot agree, each series must have come to the same time."""
        if not self.done.has_other_rounding:
            return self.skipped.rows_crc == self.done.rows_crc
        self.done.rows_crc, self.done.has_other_rounding = self.skipped.rows_crc, False
        names, rows = zip(*(latest := self.skipped.recent.rows()).by_series(), strict=True)
        if set(names) != set(self.filtering.series.slots) or not latest.times:
            return set(names) == set(self.filtering.series.slots)
        saved, found = (
            self.filtering.series.of(list(names))["position"]["last"],
            latest.times[np.array(list(map(max, rows)))],
        )
        return np.allclose(saved["whole"] + saved["rest"], found.whole + found.rest, 1e-12, 0)

    def _forecast(self) -> Batch | None:
        batch = self.horizon.batch() if self.horizon else None
        self.forecast_rows = len(batch or ())
        self.findings += self.horizon.findings if self.horizon else []
        return batch

    def _whole_series(self, workers: Workers, batches: Iterator[Batch]) -> Iterator[Estimates]:
        def with_forecast() -> Iterator[Batch]:
            yield from batches
            yield from filter(None, [self._forecast()])

        if isinstance(self.runner, Mixing):
            self.runner.workers = workers
        if not self.job.by or isinstance(self.runner, Mixing):
            yield from self.runner.run(with_forecast())
            return
        groups: Iterable[Batch]
        folder, *others = self.data
        if (
            isinstance(folder, str | os.PathLike)
            and Path(folder).is_dir()
            and not (self.horizon or others or kind_of_log(folder))
        ):
            first_look = Reader(self.job.program, self.reader.options, self.job.by).batches(folder)
            lengths = sum(
                (Counter({name: len(rows) for name, rows in batch.by_series()}) for batch in first_look), Counter[str]()
            )
            groups = whole_series(batches, lengths)
        else:
            groups = [joined(list(with_forecast()))]
        for group in groups:
            yield from self._estimated(workers, group)

    def gathered(self, parts: list[Estimates]) -> Estimates:
        return Estimates.join(parts) if parts else Estimates.blank(self.job, self.last_batch[:0], np.zeros(0))

    def summary(self) -> Summary:
        notes = self.reader.notes + self.computing.findings(self.reader)
        summary = Summary.of(self.plan, self.runner, notes + self.findings)
        job = summary.job
        if (job.settings.is_laplace or not job.settings.particles) and not job.paths:
            job = replace(job, settings=replace(job.settings, trajectories=0))
        rows = summary.rows - self.forecast_rows
        missing = summary.missing - self.forecast_rows * len(job.program.sensors)
        return replace(
            summary, job=job, rows=rows, missing=missing, accuracy=self.accuracy, horizon=self.options.horizon
        )


def _draws(model: Compiled, options: InferOptions) -> np.ndarray | None:
    if not isinstance(options.params, ParamDraws):
        return None
    if options.checkpoint is not None:
        raise OptionError(
            f"{option('checkpoint')} holds the filter of one set of params, so it takes no table of draws"
        )
    return read_draws(model.structure.program, options.params)
