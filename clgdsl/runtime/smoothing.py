"""Smooths a series: over the whole record, or with a fixed lag."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from clgdsl import limits
from clgdsl.compiler.primitives import wrap
from clgdsl.compiler.program import names
from clgdsl.errors import OptionError
from clgdsl.runtime.archive import Archive, Spool
from clgdsl.runtime.backward import Backward
from clgdsl.runtime.estimates import Estimates, quantiles_of
from clgdsl.runtime.failure import UNDEFINED_HELP
from clgdsl.runtime.filtering import Chunk, Filtering, Progress
from clgdsl.runtime.job import Job
from clgdsl.runtime.monitor import too_few
from clgdsl.tables.reader import Batch, joined

Pieces = Iterable[tuple[np.ndarray, np.ndarray]]


class Smoothing:
    """`paths` gets one array for each series: rows by states by trajectories."""

    def __init__(self, job: Job, progress: Progress | None, lag: int | None, with_paths: bool) -> None:
        self.job, self.progress, self.lag, self.with_paths = job, progress, lag, with_paths
        self.filtering = Filtering(job, progress, self._keep)
        self.backward = Backward.of(job, self.filtering.forward, with_paths, windowed=lag is not None)
        self.paths: dict[str, np.ndarray] = {}
        self.archive = Archive()
        self.recent: list[Chunk] = []

    def run(self, batches: Iterable[Batch]) -> Iterator[Estimates]:
        if not self.job.by:
            yield from self._series(batches, "")
            return
        whole = joined(list(batches))
        groups = whole.by_series()
        parts = [part for name, rows in groups for part in self._series([whole[rows]], name)]
        yield Estimates.join(parts)[np.argsort(np.concatenate([rows for _, rows in groups]))]

    def _keep(self, chunk: Chunk) -> None:
        if self.lag is None:
            self.archive.add(chunk)
        else:
            self.recent.append(chunk)

    def _series(self, batches: Iterable[Batch], name: str) -> Iterator[Estimates]:
        self.key, self.archive, self.recent = self.job.key(name), Archive(), []
        waiting: list[Estimates] = []
        for batch in batches:
            step = len(batch) if self.lag is None else max(self.backward.driver.length, self.lag // 8)
            for start in range(0, len(batch), step):
                waiting.append(self.filtering.feed(batch[start : start + step]))
                if self.lag is not None and name not in self.filtering.failures:
                    yield from self._release(waiting, self.lag, name)
        self.filtering.forget_series()
        filtered = Estimates.join(waiting)
        if name in self.filtering.failures:
            yield replace(filtered, numbers=filtered.numbers * np.nan, quantiles=filtered.quantiles * np.nan)
        elif self.lag is None:
            yield self._merged(filtered, self._whole(name), name)
        else:
            rows, kept = self.recent[0].rows, self.recent[0].kept
            yield self._merged(filtered, [part for _, part in self._sweep(self._pieces(rows, kept))][::-1], name)

    def _whole(self, name: str) -> list[dict[str, Any]]:
        forward, backward = self.filtering.forward, self.backward

        def recompute(state: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return forward.driver(state[None], [(0, len(rows))], (rows, self._keys(rows)), self.job.parameters)[1][
                "kept"
            ]

        rows_in_all = sum(map(len, self.archive.rows))
        if (
            self.with_paths
            and rows_in_all * backward.smoother.count * (len(self.job.program.states) + 2) > limits.TABLE_NUMBERS
        ):
            raise OptionError(
                f"so many paths of {rows_in_all:,} rows pass the limit of {limits.TABLE_NUMBERS:,} numbers; "
                "lower --trajectories"
            )
        traces, done = Spool(), []
        for rows, part in self._sweep(self.archive.drain(recompute)):
            if backward.conditional:
                traces.push(part.pop("trace"))
            done.append((rows, part))
            if self.progress:
                self.progress(len(rows))
        done.reverse()
        if backward.conditional:
            state = backward.conditional_blank[None]
            for rows, part in done:
                state, outputs = backward.conditional_driver(
                    state, [(0, len(rows))], (rows, self._keys(rows), traces.pop()), self.job.parameters
                )
                again = self._summarized(outputs)
                again["table"] = np.column_stack([again["table"][:, :-1], part["table"][:, -1]])
                part.update(again if backward.smoother.needs_conditional_pass else {"paths": again["paths"]})
        if self.with_paths:
            paths = np.concatenate([part["paths"] for _, part in done])
            self.paths[name] = np.where(backward.smoother.system.angles[:, None], wrap(np, paths), paths)
        return [part for _, part in done]

    def _sweep(self, pieces: Pieces) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """One backward pass over pieces that come last first. Each piece's outputs are in time order."""
        state, after = self.backward.blank[None], None
        for rows, kept in pieces:
            state, part = self._reversed(state, [(0, len(rows))], rows, kept, after)
            after = rows[0]
            yield rows, part

    def _reversed(
        self, states: np.ndarray, spans: Any, rows: np.ndarray, kept: np.ndarray, after: np.ndarray | None
    ) -> Any:
        following = np.vstack([rows[1:], rows[-1] if after is None else after])
        inputs = (rows[::-1], self._keys(rows), following[::-1], kept[::-1])
        states, outputs = self.backward.driver(states, spans, inputs, (self.job.parameters, np.bool_(after is None)))
        return states, {name: array[::-1] for name, array in self._summarized(outputs).items()}

    def _pieces(self, rows: np.ndarray, kept: np.ndarray) -> Pieces:
        length = self.backward.driver.length
        return [
            (rows[max(0, stop - length) : stop], kept[max(0, stop - length) : stop])
            for stop in range(len(rows), 0, -length)
        ]

    def _release(self, waiting: list[Estimates], lag: int, name: str) -> Iterator[Estimates]:
        """Gives out each row that now has `lag` rows after it. Each takes a backward pass of its own."""
        rows, kept = (np.concatenate([getattr(chunk, part) for chunk in self.recent]) for part in ("rows", "kept"))
        if min(lag, len(rows)) * kept.shape[1] > limits.PARTICLE_NUMBERS:
            raise OptionError(
                f"--lag {lag} passes the limit of {limits.PARTICLE_NUMBERS:,} numbers held; "
                "lower it or --particles, or leave it out"
            )
        ready, driver, parts = max(0, len(rows) - lag), self.backward.driver, []
        at_once = max(1, min(driver.spans, driver.length - lag))
        for start in range(0, ready, at_once):
            count = min(at_once, ready - start)
            window = slice(start, start + count + lag)
            if count + lag <= driver.length:
                # Later windows come later, so each row is last written by the window that starts at it.
                spans = [(offset, offset + lag + 1) for offset in reversed(range(count))]
                part = self._reversed(
                    np.tile(self.backward.blank, (count, 1)), spans, rows[window], kept[window], None
                )[1]
            else:
                part = list(self._sweep(self._pieces(rows[window], kept[window])))[-1][1]
            parts.append({label: array[:count] for label, array in part.items()})
        self.recent = [Chunk(self.backward.blank, rows[ready:], kept[ready:])]
        if ready:
            filtered = Estimates.join(waiting)
            waiting[:] = [filtered[ready:]]
            yield self._merged(filtered[:ready], parts, name)

    def _keys(self, rows: np.ndarray) -> np.ndarray:
        return np.full(len(rows), self.key, np.uint64)

    def _summarized(self, outputs: dict[str, Any]) -> dict[str, Any]:
        means = outputs["table"][:, : outputs["table"].shape[1] // 2]
        layout = self.filtering.forward.quantities.layout
        quantiles = quantiles_of(replace(self.job, predictions=False), layout, outputs, means)
        return {name: array for name, array in outputs.items() if name != "clouds"} | {"quantiles": quantiles}

    def _merged(self, filtered: Estimates, parts: list[dict[str, Any]], name: str) -> Estimates:
        """The filter's rows, with smoothed estimates in place of its own. Likelihoods and predictions stay."""
        table, quantiles = (np.concatenate([part[label] for part in parts]) for label in ("table", "quantiles"))
        merged = replace(filtered, numbers=filtered.numbers.copy(), quantiles=filtered.quantiles.copy())
        merged.numbers[:, : table.shape[1] - 1], merged.quantiles[:, : quantiles.shape[1]] = table[:, :-1], quantiles
        merged.table.ess[:] = table[:, -1]
        places, program = filtered.batch.places, self.job.program
        if not np.isfinite(table).all():
            row, column = np.argwhere(~np.isfinite(table))[-1]
            quantities = names(program.states + program.reports)
            series = f"{self.job.by} '{name}', " if self.job.by else ""
            message = (
                f"smoothing failed at {series}{places.name(row)}: "
                f"the estimate of '{quantities[column % len(quantities)]}' is not finite"
            )
            self.filtering.note_failure(name, f"{message}\n  help: {UNDEFINED_HELP}")
            merged.numbers[:] = merged.quantiles[:] = np.nan
        if self.job.settings.particles:
            few = too_few(min(self.job.settings.particles, self.job.settings.trajectories or 100))
            self.filtering.monitor.thinned.add(
                table[:, -1] < few,
                lambda row: f"{places.name(row)}: the smoother rests on {table[row, -1]:.1f} different particles",
            )
        return merged
