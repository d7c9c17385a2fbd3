"""Counts the readings that repeat the one before, and those that a gate has shut out."""

import numpy as np

from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.records import Columns
from clgdsl.findings import Kind
from clgdsl.runs.diagnostics.monitor import GATED_KEPT, Monitor, Surprise
from clgdsl.runs.rows.series import last_present
from clgdsl.runs.rows.timeline import PackedRows

# What a series remembers for each measurement: its last reading, and how many in a row have been gated.
FIELDS = ("latest_reading", "gated_in_a_row")
# Outliers do not come this many in a row by chance.
LONG_RUN = 5


def observe(monitor: Monitor, table: Columns, rows: PackedRows, offered: np.ndarray, series: np.ndarray) -> None:
    """`offered` are the readings before any gate, and `series` the records, which are moved on."""
    readings, present = offered.T, ~np.isnan(offered.T)
    earlier, series["latest_reading"] = last_present(readings, present, series["latest_reading"], rows.bounds)
    monitor.repeats += np.count_nonzero(readings == earlier, axis=1)
    if rows.job.gate:
        _observe_gate(monitor, table, rows, readings, series)


def _observe_gate(monitor: Monitor, table: Columns, rows: PackedRows, readings: np.ndarray, series: np.ndarray) -> None:
    admitted, sensors = ~np.isnan(rows.batch.values.T), rows.job.program.sensors
    gated = ~np.isnan(readings) & ~admitted
    counts, starts = np.cumsum(gated, axis=1, dtype=float), rows.bounds[:-1]
    # A run is the count so far, less that at the last reading that was admitted.
    before = (counts - gated)[:, starts].T - series["gated_in_a_row"]
    at_admitted, latest = last_present(counts, admitted, before, rows.bounds)
    series["gated_in_a_row"] = counts[:, rows.bounds[1:] - 1].T - latest
    long = gated & (counts - at_admitted >= LONG_RUN)
    monitor.shut_out.add(
        long.any(0),
        lambda row: Kind.SHUT_OUT_ROW(place=rows.place(row), sensor=sensors[long[:, row].argmax()].name, run=LONG_RUN),
    )
    monitor.gated += int(gated.sum())
    for row, index in np.argwhere(gated.T)[: GATED_KEPT - len(monitor.gated_readings)].tolist():
        value, predicted = float(readings[index, row]), float(table.predicted[row, index])
        error = wrap(np, value - predicted) if sensors[index].angle else value - predicted
        z = float(error / max(table.predicted_sd[row, index], 1e-150))
        monitor.gated_readings.append(
            Surprise(row=rows.place(row), measurement=sensors[index].name, value=value, predicted=predicted, z=z)
        )
