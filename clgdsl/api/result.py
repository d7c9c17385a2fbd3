"""What `infer` returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from clgdsl.compiler.program import names
from clgdsl.findings import WARNING, texts
from clgdsl.runs.preparing import named_covariances, with_paths
from clgdsl.tables.writing.rounding import shown
from clgdsl.wording import Printable, Table, html_table

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from matplotlib.figure import Figure

    from clgdsl.engine.job import Job
    from clgdsl.runs.estimates import Estimates
    from clgdsl.runs.summary import Summary


class Result(Printable):
    """The estimates of a run. Print it for its summary.

    Attributes:
        states: the names of the state's elements.
        mean: the posterior means, rows by states.
        sd: the posterior sds, rows by states.
        method: the method that ran.
        loglik: the log-likelihood of all the rows.
        warnings: the reasons to doubt the result.
        failures: with `by`, for each series that failed, why.
        summary: the method, sizes, seed, params, diagnostics, notes and warnings, as `--summary` writes them.
    """

    def __init__(self, job: Job, estimates: Estimates, summary: Summary) -> None:
        self._job, self._estimates, self._summary = job, estimates, summary
        self.summary, self.states = summary.to_dict(), names(job.program.declared_states)
        self.mean, self.sd = estimates.table.mean[:, : len(self.states)], estimates.table.sd[:, : len(self.states)]
        self.method, self.loglik = summary.job.settings.method, summary.loglik
        self.warnings, self.failures = texts(summary.findings, WARNING), summary.failures

    def to_frame(self) -> pd.DataFrame:
        """The table that `clgdsl infer` writes: a row for each row of data."""
        from clgdsl.tables.writing.frames import to_frame

        return to_frame(self._estimates.columns(self._job), self._job.by)

    @cached_property
    def cov(self) -> np.ndarray:
        """The covariances that `cov=` asked for: a matrix for each row, in the order named."""
        from clgdsl.runs.estimates import as_matrices, covariances

        size, estimates = named_covariances(self._job.cov), self._estimates
        return as_matrices(covariances(self._job, estimates.table.sd, estimates.correlations), size)

    @cached_property
    def paths(self) -> pd.DataFrame:
        """A smoother's sampled trajectories in long form: a row for each `path` and time. Drawn at first use."""
        from clgdsl.runs.estimates import path_columns
        from clgdsl.runs.runners import runner_for
        from clgdsl.tables.writing.frames import to_frame

        runner = runner_for(replace(with_paths(self._job), quantiles=(), cov=(), plotted_pairs=()))
        paths = runner.outcome(self._estimates.batch).paths
        return to_frame(path_columns(self._job, self._estimates, paths), self._job.by)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        show: Sequence[str] | None = None,
        series: object = None,
        between: Sequence[object] | str | None = None,
    ) -> Figure:
        """Draws the states, the measurements and the diagnostics, and gives the figure.

        Args:
            path: a PNG, SVG or PDF file to save it to, or an HTML file, which needs the extra `clgdsl[html]`.
            show: the states and measurements to draw. Default all. `p[0]:p[1]` draws a track in the plane.
            series: with `by`, the name of the one to draw. Default the first.
            between: the first and the last time to draw, as the axis has them. Either may be None.
        """
        from clgdsl.plots.estimates import plot_estimates
        from clgdsl.plots.figures import saved

        figure = plot_estimates(self._summary.job, self._estimates, self._summary.horizon or 0, show, series, between)
        return saved(figure, path, str(self), str(self._summary.plan))

    def _parts(self) -> list[str | Table]:
        return list(self._summary.lines())

    def _repr_html_(self) -> str:
        columns, count = self._estimates.columns(self._job), len(self._estimates.t)
        names, ends = list(columns)[:20], sorted({*range(count)[:5], *range(count)[-5:]})
        rows = [[shown(columns, name, row) for name in names] for row in ends]
        if count > len(rows):
            rows.insert(5, ["..."] * len(names))
        return super()._repr_html_() + html_table([names, *rows])
