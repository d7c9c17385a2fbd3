"""What `backtest` returns."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from clgdsl.compiler.program import names
from clgdsl.wording import Printable, Table, counted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from clgdsl.analysis.backtesting.origins import Forecasts
    from clgdsl.engine.job import Job
    from clgdsl.tables.batch import Batch
    from clgdsl.tables.writing.writer import Columns

FORECASTS = ["origin", "measurement", "lead", "actual", "pred", "pred_sd", "log_score", "crps"]
LEADS_SHOWN = 3


class Tested(NamedTuple):
    name: str
    job: Job
    batch: Batch
    forecasts: Forecasts
    # For each forecast, the row of the batch that it is of.
    targets: np.ndarray


class Backtest(Printable):
    """Forecasts from every origin, and their scores. Print it for a table, and for which model wins.

    Attributes:
        warnings: the reasons to doubt a filter or a fit.
        failures: with `by`, for each series that failed, why.
    """

    def __init__(self, tested: list[Tested], refit: int | None, warnings: list[str], failures: dict[str, str]) -> None:
        self._tested, self._refit, self.warnings, self.failures = tested, refit, warnings, failures

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each model, origin, measurement and lead, with the reading, its prediction and their scores."""
        by = self._tested[0].job.by
        return self._all[["model", *["series"] * bool(by), *FORECASTS]].rename(columns={"series": by})

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each model, measurement and lead, with `count`, `rmse`, `crps`, `log_score` and `coverage`."""
        return _averaged(self._all, ["model", "measurement", "lead"]).drop(columns="repeated")

    def plot(self, path: str | os.PathLike[str] | None = None, *, series: object = None) -> Figure:
        """Draws the forecasts against the readings, and the scores by lead, and gives the figure.

        Args:
            path: a PNG, SVG, PDF or HTML file to save it to.
            series: with `by`, the one whose forecasts are drawn. Default the first.
        """
        from clgdsl.plots.backtest import plot_backtest
        from clgdsl.plots.figures import saved

        scores, records = _averaged(self._all, ["model", "measurement", "lead"]), [own[:3] for own in self._tested]
        return saved(plot_backtest(self._title(), records, self._all, scores, series), path, str(self))

    def _columns(self) -> Columns:
        import pyarrow as pa

        columns = {str(name): own.to_numpy() for name, own in self.forecasts.items()}
        return {name: own if own.dtype == float else pa.array(own) for name, own in columns.items()}

    @cached_property
    def _all(self) -> pd.DataFrame:
        import pandas as pd

        def frame(own: Tested) -> pd.DataFrame:
            (series, codes), columns = own.batch.series(), own.forecasts._asdict()
            sensors, scores = np.array(names(own.job.program.sensors), object), columns.pop("scores")._asdict()
            labels = {"series": np.array(series, object)[codes[own.targets]], "measurement": sensors[columns["sensor"]]}
            return pd.DataFrame({"model": own.name, **labels, **columns, **scores, "target": own.targets})

        return pd.concat(map(frame, self._tested), ignore_index=True)

    def _title(self) -> str:
        origins, ahead = self._all.origin, self._all.lead.max()
        if origins.empty:
            return "backtest: no reading follows the first origin"
        leads = counted(1, "row") if ahead == 1 else f"1 to {ahead:,} rows"
        refit = f", with the params fitted every {counted(self._refit, 'row')}" if self._refit else ""
        return f"backtest: {leads} ahead from the origins {origins.min():,} to {origins.max():,}{refit}"

    def _parts(self) -> list[str | Table]:
        parts: list[str | Table] = [self._title()]
        for measurement, own in _averaged(self._all, ["measurement", "lead", "model"]).groupby(
            "measurement", sort=False
        ):
            table, leads = (
                [[str(measurement), "lead", "count", "RMSE", "CRPS", "log score", "in 95%"]],
                own.lead.unique(),
            )
            for lead in np.unique(leads[np.linspace(0, len(leads) - 1, LEADS_SHOWN).astype(int)]):
                rows = own[own.lead == lead].to_dict("records")
                for row in rows:
                    scores = f"{row['rmse']:#.4g}", f"{row['crps']:#.4g}", f"{row['log_score']:.3f}"
                    table.append([row["model"], str(lead), f"{row['count']:,}", *scores, f"{row['coverage']:.0%}"])
                table.append(["(last reading)", str(lead), "", f"{rows[0]['repeated']:#.4g}", "", "", ""])
            parts.append(table)
        doubts = [*(f"warning: {text}" for text in self.warnings), *(f"error: {why}" for why in self.failures.values())]
        return [*parts, *self._ranking(), *doubts]

    def _ranking(self) -> list[str]:
        """Compares the best model with each of the others, on the readings that all of them forecast."""
        from scipy import fft, stats

        if len(self._tested) == 1:
            return []
        keys = ["origin", "series", "measurement", "lead", "actual"]
        scores = self._all.set_index([*keys, "model"]).log_score.unstack().dropna()
        if scores.empty or scores.shape[1] < len(self._tested):
            return ["no winner: the models do not forecast the same readings under the same names"]
        best, *others = scores.mean().sort_values(ascending=False, kind="stable").index
        lines = []
        for other in others:
            gaps = scores[best] - scores[other]
            if not np.isfinite(gap := gaps.mean()):
                lines.append(f"{other} gives some readings no probability at all, or all of it, so it has no rank")
                continue
            # The lowest frequencies give the variance of a mean of overlapping forecasts (Lazarus and others,
            # "HAR inference: recommendations for practice", 2018).
            sums = (gaps - gap).groupby("origin").sum().to_numpy()
            freedom = max(1, int(min(0.4 * len(sums) ** (2 / 3), len(sums) / self._all.lead.max())))
            power = np.mean(fft.dct(sums, norm="ortho")[1 : freedom + 1] ** 2) if len(sums) > 1 else np.inf
            se = np.sqrt(power * len(sums)) / len(gaps)
            verb = "beats" if gap > se * stats.t.ppf(0.975, freedom) else "does not clearly beat"
            lines.append(f"{best} {verb} {other}: its log score is {gap:.2g} higher, with a standard error of {se:.1g}")
        return lines


def _averaged(forecasts: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Leaves out what had no prediction. `repeated` is the RMSE of repeating the last reading."""
    own = forecasts.assign(rmse=forecasts.error**2, repeated=forecasts.change**2).dropna(subset="pred")
    groups = own.rename(columns={"is_covered": "coverage"}).groupby(keys, sort=False)
    means = groups[["rmse", "crps", "log_score", "coverage", "repeated"]].mean()
    means[["rmse", "repeated"]] **= 0.5
    means.insert(0, "count", groups.size())
    order = {key: {label: at for at, label in enumerate(forecasts[key].unique())} for key in keys if key != "lead"}
    means = means.reset_index().sort_values(
        keys, key=lambda own: own.map(order[str(own.name)]) if own.name in order else own
    )
    return means.reset_index(drop=True)
