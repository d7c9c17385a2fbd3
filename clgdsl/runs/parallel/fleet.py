"""Shares the series of a table among workers, and puts their estimates back in the table's order."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from clgdsl.engine.job import Job
from clgdsl.processes import Workers
from clgdsl.runs.diagnostics.monitor import LostTrack, Monitor
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.smoothing import Smoothing, WholeSeries, smoothing_of
from clgdsl.tables.batch import Batch, joined


class Shard(NamedTuple):
    """Some series' rows, and where each of them stands."""

    batch: Batch
    smooths: bool
    # None if all are at their start.
    series: np.ndarray | None
    failures: dict[str, str]
    lost: dict[str, LostTrack]


class ShardResult(NamedTuple):
    estimates: Estimates
    series: np.ndarray
    failures: dict[str, str]
    monitor: Monitor
    paths: dict[str, np.ndarray]


def work_on(job: Job, shard: Shard) -> ShardResult:
    if shard.smooths:
        smoothing = smoothing_of(job)
        estimates, filtering = Estimates.join(list(smoothing.run([shard.batch]))), smoothing.filtering
        return ShardResult(
            estimates, filtering.series.array[:0], filtering.failures, filtering.monitor, smoothing.paths
        )
    filtering = Filtering(job)
    slots = filtering.series.slots_of(shard.batch.series()[0])
    filtering.failures, filtering.monitor.lost = shard.failures, shard.lost
    if shard.series is not None:
        filtering.series.array[slots] = shard.series
    return ShardResult(
        filtering.feed(shard.batch), filtering.series.array[slots], filtering.failures, filtering.monitor, {}
    )


def feed_shared(
    workers: Workers, filtering: Filtering, batch: Batch, smoothing: Smoothing | WholeSeries | None = None
) -> Estimates:
    """As `filtering.feed`. The series' states stay here between batches, so a worker's death loses nothing."""
    series, codes = batch.series()
    parts = min(len(series), 2 * workers.count)
    groups = [np.flatnonzero(codes % parts == part) for part in range(parts)]
    slots = [filtering.series.slots_of([] if smoothing else series[part::parts]) for part in range(parts)]
    shards = (
        Shard(
            batch[rows],
            smoothing is not None,
            filtering.series.array[slots[part]],
            {name: filtering.failures[name] for name in series[part::parts] if name in filtering.failures},
            {name: filtering.monitor.lost[name] for name in series[part::parts] if name in filtering.monitor.lost},
        )
        for part, rows in enumerate(groups)
    )
    estimates = []
    for own_slots, result in zip(slots, workers.map(work_on, repeat(filtering.job), shards), strict=True):
        if smoothing:
            smoothing.paths.update(result.paths)
        filtering.series.array[own_slots] = result.series
        filtering.monitor.merge(result.monitor)
        filtering.failures.update(result.failures)
        estimates.append(result.estimates)
        filtering.progress(len(result.estimates.t))
    return Estimates.join(estimates)[np.argsort(np.concatenate(groups))]


def whole_series(batches: Iterable[Batch], lengths: Counter[str]) -> Iterator[Batch]:
    """Runs of batches that leave no series unfinished, given how many rows each series has."""
    held: list[Batch] = []
    unfinished: set[str] = set()
    for batch in batches:
        held.append(batch)
        for name, rows in batch.by_series():
            lengths[name] -= len(rows)
            (unfinished.add if lengths[name] > 0 else unfinished.discard)(name)
        if not unfinished:
            yield joined(held)
            held = []
    if held:
        yield joined(held)
