"""Counts the readings that repeat the one before, and those that a gate has shut out."""

import numpy as np

from clgdsl.compiler.program import names
from clgdsl.engine.records import Columns
from clgdsl.findings import Kind
from clgdsl.runs.diagnostics.monitor import GATED_KEPT, Monitor, Surprise
from clgdsl.runs.diagnostics.sightings import Sightings, sightings_of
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
    runs, series["gated_in_a_row"] = _runs(gated, admitted, series["gated_in_a_row"], rows.bounds)
    subjects = np.broadcast_to(np.array(names(sensors), object)[:, None], runs.shape).copy()
    for index, sightings in sightings_of(rows.job).items():
        own, labels = _runs_by_landmark(monitor, rows, sensors[index].name, sightings, gated[index], admitted[index])
        subjects[index] = np.where(own > runs[index], labels, subjects[index])
        runs[index] = np.maximum(runs[index], own)
    monitor.shut_out.add(
        runs.max(0) >= LONG_RUN,
        lambda row: Kind.SHUT_OUT_ROW(place=rows.place(row), sensor=subjects[runs[:, row].argmax(), row], run=LONG_RUN),
    )
    monitor.gated += int(gated.sum())
    for row, index in np.argwhere(gated.T)[: GATED_KEPT - len(monitor.gated_readings)].tolist():
        value, predicted = float(readings[index, row]), float(table.predicted[row, index])
        z = float(np.nan_to_num(table.innovations[row, index]))
        monitor.gated_readings.append(
            Surprise(row=rows.place(row), measurement=sensors[index].name, value=value, predicted=predicted, z=z)
        )


def _runs(
    gated: np.ndarray, admitted: np.ndarray, before: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns how many in a row each gated reading makes, and the next `before`. The shapes are `last_present`'s."""
    counts = np.cumsum(gated, axis=1, dtype=float)
    # A run is the count so far, less that at the last reading that was admitted.
    at_admitted, latest = last_present(counts, admitted, (counts - gated)[:, bounds[:-1]].T - before, bounds)
    return gated * (counts - at_admitted), counts[:, bounds[1:] - 1].T - latest


def _runs_by_landmark(
    monitor: Monitor, rows: PackedRows, sensor: str, sightings: Sightings, gated: np.ndarray, admitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sightings of other landmarks must not hide that one is shut out. Gives each row's run, and what it is of."""
    places, series = sightings.on(rows.batch), np.repeat(rows.names, np.diff(rows.bounds))
    runs, subjects = np.zeros(len(gated)), np.full(len(gated), sensor, object)
    for row in np.flatnonzero((gated | admitted) & (places >= 0)).tolist():
        own = monitor.gated_landmarks.setdefault(str(series[row]), {})
        subject = f"{sensor} of {sightings.names[places[row]]}"
        if run := gated[row] and own.get(subject, 0) + 1:
            runs[row] = own[subject] = int(run)
            subjects[row] = subject
        else:
            own.pop(subject, None)
    return runs, subjects
