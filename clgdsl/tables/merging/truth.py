"""True states that were logged at their own times, read off at the times of other rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from clgdsl.compiler.graph.primitives import wrap
from clgdsl.compiler.program import Element
from clgdsl.tables.batch import Batch


def interpolated(element: Element, times: np.ndarray, logged_at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns NaN outside the log. An angle goes the short way round, and a mode keeps its value until the next."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(times), np.nan)
    known = known[np.argsort(logged_at[known], kind="stable")]
    logged_at, values = logged_at[known], np.unwrap(values[known]) if element.angle else values[known]
    found = np.interp(times, logged_at, values, np.nan, np.nan)
    if element.modes:
        return values[np.searchsorted(logged_at, times, "right") - 1] + 0 * found
    return wrap(np, found) if element.angle else found


class Truth:
    """A whole table that has nothing but true states."""

    def __init__(self, log: Batch, elements: Mapping[str, Element]) -> None:
        self.log, self.elements, self.rows = log, elements, dict(log.by_series())

    def added_to(self, batch: Batch) -> Batch:
        assert batch.times and self.log.times
        origin, truth = batch.times.whole[0], {name: np.full(len(batch), np.nan) for name in self.log.truth}
        for series, rows in batch.by_series():
            own = self.rows.get(series, rows[:0])
            times, logged_at = ((t.whole - origin) + t.rest for t in (batch.times[rows], self.log.times[own]))
            for name, values in self.log.truth.items():
                truth[name][rows] = interpolated(self.elements[name], times, logged_at, values[own])
        return replace(batch, truth=batch.truth | truth)
