"""Filters batches of rows as they come, for one series or for many that are interleaved."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from clgdsl.engine.chunks import Chunk, filter_chunks
from clgdsl.engine.forward import Forward
from clgdsl.engine.job import Job
from clgdsl.processes import INLINE, THREADS
from clgdsl.runs.diagnostics import readings
from clgdsl.runs.diagnostics.failure import explain_failure
from clgdsl.runs.diagnostics.lags import LONGEST
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.rows import timeline
from clgdsl.runs.rows.series import Records
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.runs.runner import Progress, Runner, no_progress
from clgdsl.tables.batch import Batch


class Stepped(NamedTuple):
    """The state after rows that have been stepped one by one, and those rows' numbers."""

    state: np.ndarray
    numbers: np.ndarray


class Filtering(Runner):
    """`series` has one record per series: all that is needed to go on from its last row."""

    streams = True
    # Whether each chunk goes to `keep`, with what a smoother will need.
    keeps = False

    def __init__(self, job: Job, progress: Progress = no_progress) -> None:
        super().__init__(job, progress)
        self.series = Records(
            [
                ("position", timeline.position_type(job.program)),
                *((name, "<f8", (len(job.program.sensors),)) for name in readings.FIELDS),
                ("recent_z", "<f8", (len(job.program.sensors), LONGEST)),
                ("state", "<f8", (self._state_size(),)),
            ],
            latest_reading=np.nan,
            recent_z=np.nan,
        )

    def _state_size(self) -> int:
        return len(self.forward.driver.blank)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "forward"}

    @cached_property
    def forward(self) -> Forward:
        """A copy finds it again, or compiles it."""
        return Forward.of(self.job, self.keeps)

    def run(self, batches: Iterable[Batch]) -> Iterator[Estimates]:
        return map(self.feed, batches)

    def feed(self, batch: Batch, stepped: Stepped | None = None) -> Estimates:
        """Filters a batch. If this raises, no series has moved on. One of several that fails gets NaN and is noted."""
        slots = self.series.slots_of(batch.series()[0])
        series = self.series.array[slots]
        rows = timeline.advance(self.job, batch, series["position"], checks=not stepped)
        estimates, offered = Estimates.blank(self.job, rows.batch, rows.times), rows.batch.values
        if stepped:
            series["state"], estimates.numbers[:] = stepped
        else:
            self._estimate(rows, series["state"], estimates)
        if self.job.gate:
            rows = replace(rows, batch=replace(rows.batch, values=rows.data[:, -offered.shape[1] :]))
            estimates = replace(estimates, batch=rows.batch)
        series["position"] = rows.positions
        self.monitor.observe(self.job, estimates.table, rows, series["recent_z"])
        readings.observe(self.monitor, estimates.table, rows, offered, series)
        self.series.array[slots] = series
        return estimates if rows.order is None else estimates[np.argsort(rows.order)]

    def keep(self, chunk: Chunk) -> None:
        raise NotImplementedError

    def _estimate(self, rows: PackedRows, states: np.ndarray, estimates: Estimates) -> None:
        """Fills in the estimates, and moves the states on."""
        # For each series that has failed, the first row that has no estimate.
        ended = {index: rows.bounds[index] for index, name in enumerate(rows.names) if name in self.failures}
        keys = np.array([self.job.key(name) for name in rows.names], np.uint64)

        def run(series: range) -> list[tuple[Chunk, int, int]]:
            failures = []
            for chunk in filter_chunks(self.job, self.forward, states, keys, rows.data, rows.bounds, series):
                estimates.numbers[chunk.place], estimates.quantiles[chunk.place] = chunk.numbers, chunk.quantiles
                estimates.correlations[chunk.place] = chunk.correlations
                for span, row in chunk.failures(self.job):
                    if (index := chunk.first_series + span) not in ended:
                        ended[index] = chunk.place.start + row
                        failures.append((chunk, span, row))
                if failures and not self.job.by:
                    break
                if self.keeps:
                    self.keep(chunk)
                self.progress(len(chunk.numbers))
            return failures

        parts = 1 if self.keeps else min(THREADS.count, len(rows.data) // self.forward.driver.length + 1)
        edges = np.unique(np.searchsorted(rows.bounds, np.linspace(0, rows.bounds[-1], parts + 1))).tolist()
        shares = list(map(range, edges, edges[1:]))
        for chunk, span, row in chain(*(THREADS if len(shares) > 1 else INLINE).map(run, shares)):
            index, cause = chunk.first_series + span, "a value is not finite"
            if len(self.failures) < self.failures_to_explain:
                prediction = chunk.prediction(self.job, self.forward, span, row)
                own = slice(rows.bounds[index], ended[index] + 1)
                cause = explain_failure(
                    self.job, self.forward, prediction, estimates.numbers[own], rows.batch.values[ended[index]]
                )
            self.note_failure(rows.names[index], f"inference failed at {rows.place(ended[index])}: {cause}")
        for index, row in ended.items():
            estimates.erase(slice(row, rows.bounds[index + 1]))
