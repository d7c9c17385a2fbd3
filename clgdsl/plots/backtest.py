"""The figure of a backtest: forecasts against the readings, and the scores by lead."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from clgdsl.engine.job import Job
from clgdsl.errors import OptionError
from clgdsl.plots.estimates import MOST_MEASUREMENTS, timeline_of
from clgdsl.plots.figures import BLACK, CHAIN_COLOURS, GREY, styled
from clgdsl.runs.rows.timeline import advance
from clgdsl.tables.batch import Batch
from clgdsl.wording import choices, printable

SCORES = {"rmse": "RMSE", "crps": "CRPS", "log_score": "log score (higher is better)", "coverage": "share in 95% band"}


def plot_backtest(
    title: str, records: list[tuple[str, Job, Batch]], forecasts: pd.DataFrame, scores: pd.DataFrame, series: object
) -> Figure:
    """Each record is a model's name, its job and its rows."""
    if forecasts.empty:
        raise OptionError("there are no forecasts to plot")
    name = forecasts.series.iloc[0] if series is None else str(series)
    if name not in set(forecasts.series):
        raise OptionError(f"there is no series '{name}'; {choices(name, forecasts.series.unique())}")
    measurements, horizon = forecasts.measurement.unique()[:MOST_MEASUREMENTS], forecasts.lead.max()
    leads = sorted({1, horizon})
    with styled(10, 0.9 + 1.9 * (len(leads) + 1) * len(measurements)) as figure:
        grid = figure.add_gridspec((len(leads) + 1) * len(measurements), len(SCORES))
        for line, measurement in zip(range(0, grid.nrows, len(leads) + 1), measurements, strict=True):
            in_time = [figure.add_subplot(grid[line + at, :]) for at in range(len(leads))]
            by_lead = [figure.add_subplot(grid[line + len(leads), at]) for at in range(len(SCORES))]
            for number, (model, job, batch) in enumerate(records):
                colour, rows = CHAIN_COLOURS[number % len(CHAIN_COLOURS)], dict(batch.by_series()).get(name, [0])
                time = timeline_of(job, batch[np.array(rows)], advance(job, batch[np.array(rows)], checks=False).times)
                own = forecasts[(forecasts.model == model) & (forecasts.measurement == measurement)]
                for axes, lead in zip(in_time, leads, strict=True):
                    shown = own[(own.series == name) & (own.lead == lead)]
                    x = time.x[shown.origin + lead - 1]
                    axes.fill_between(x, shown.low, shown.high, color=colour, alpha=0.16, lw=0)
                    axes.plot(x, shown.pred, color=colour, label=printable(model))
                    axes.plot(x, shown.actual, ".", color=BLACK, markersize=2.5, label="measured", zorder=3)
                    axes.set_title(
                        printable(f"{measurement}{f' of {name}' * bool(name)}: at lead {lead}, with 95% bands")
                    )
                own = scores[(scores.model == model) & (scores.measurement == measurement)]
                for axes, (column, heading) in zip(by_lead, SCORES.items(), strict=True):
                    axes.plot(own.lead, own[column], ".-", color=colour)
                    axes.set(title=heading, xlabel="lead", xmargin=0.05)
                    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
            by_lead[0].plot(own.lead, own.repeated, ".--", color=GREY, label="last reading")
            by_lead[-1].axhline(0.95, color=GREY, lw=0.8)
        handles = {
            label: own for axes in figure.axes for own, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=min(len(handles), 6))
        figure.suptitle(printable(title))
    return figure
