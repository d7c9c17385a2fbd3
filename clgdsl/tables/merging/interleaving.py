"""Sorts rows from several tables together, and lets those of one moment share a row."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from clgdsl.tables.batch import Batch
from clgdsl.tables.cells import MergedPlaces


def interleaved(batch: Batch, times: np.ndarray, logs: np.ndarray, of_the_time: Collection[tuple[str, int]]) -> Batch:
    """Sorts the rows of several tables by their `times`, and then by the series' name. It may change `batch`.

    Each table shares its number among the `logs` with any that it continues. Every table has the symbols `of_the_time`,
    which the time is computed from.
    """
    assert isinstance(batch.places, MergedPlaces)
    names, series = batch.series()
    if len(names) > 1:
        series = np.argsort(np.argsort(np.array(names, object)))[series]
    order = np.lexsort((series, times)) if len(names) > 1 else np.argsort(times, kind="stable")
    repeats = ~(_changes(times[order]) | _changes(series[order]))
    if not repeats.any():
        return batch[order]
    # The second row that one table has at some moment goes with the second of another.
    rank = _place_in_run(repeats & ~_changes(logs[batch.places.tables[order]]))
    if rank.any():
        by_rank = np.lexsort((rank, np.cumsum(~repeats)))
        order, repeats = order[by_rank], repeats & ~_changes(rank[by_rank])
    return _shared(batch, order, _place_in_run(repeats), of_the_time)


def _changes(values: np.ndarray) -> np.ndarray:
    return np.r_[True, values[1:] != values[:-1]]


def _place_in_run(continues: np.ndarray) -> np.ndarray:
    numbers = np.arange(len(continues))
    return numbers - np.maximum.accumulate(np.where(continues, 0, numbers))


def _shared(batch: Batch, order: np.ndarray, depths: np.ndarray, of_the_time: Collection[tuple[str, int]]) -> Batch:
    """Moves each row's values into the row before it, if their `depths` are one apart and no column has two values."""
    assert isinstance(batch.places, MergedPlaces)
    given = [column for symbol, column in batch.given.items() if symbol not in of_the_time]
    columns, hosts = [*batch.inputs.T, *batch.values.T, *given], order.copy()
    origins = np.pad(batch.places.origins, ((0, 0), (0, depths.max())))
    for depth in range(1, depths.max() + 1):
        at = np.flatnonzero(depths == depth)
        guest, host = order[at], hosts[at - 1]
        pairs = [(column, own, column[host]) for column in columns if not np.isnan(own := column[guest]).all()]
        fits = np.ones(len(at), bool)
        for _, own, theirs in pairs:
            fits &= np.isnan(own + theirs)
        pairs += [(column, column[guest], column[host]) for column in batch.truth.values()]
        for column, own, theirs in pairs:
            column[host] = np.where(fits & np.isnan(theirs), own, theirs)
        at = at[fits]
        hosts[at], origins[hosts[at - 1], depth] = hosts[at - 1], origins[order[at], 0]
    return replace(batch, places=replace(batch.places, origins=origins))[order[hosts == order]]
