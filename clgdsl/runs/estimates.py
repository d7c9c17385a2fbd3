"""The estimates for a batch of rows, and the output columns that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from clgdsl.compiler.program import names
from clgdsl.engine import records
from clgdsl.engine.job import Job
from clgdsl.errors import OptionError
from clgdsl.tables.batch import Batch, joined
from clgdsl.tables.cells import from_numpy
from clgdsl.tables.writing.writer import Columns

ARRAYS = ("t", "numbers", "quantiles", "correlations")


@dataclass(frozen=True)
class Estimates:
    batch: Batch
    t: np.ndarray
    # Each row is a packed `RowResults`.
    numbers: np.ndarray
    # Rows by quantities (states, reports, then measurements) by levels.
    quantiles: np.ndarray
    # Rows by the job's pairs.
    correlations: np.ndarray

    @staticmethod
    def blank(job: Job, batch: Batch, t: np.ndarray) -> "Estimates":
        """Makes room for the estimates of a batch."""
        quantities, sensors = len(job.program.states + job.program.reports), len(job.program.sensors)
        numbers = np.empty((len(batch), records.width(quantities, sensors)), order="F")
        quantiles = np.empty((len(batch), quantities + sensors, len(job.quantiles)))
        return Estimates(batch, t, numbers, quantiles, np.zeros((len(batch), len(job.pairs))))

    def __getitem__(self, rows: slice | np.ndarray) -> "Estimates":
        return Estimates(self.batch[rows], *(getattr(self, name)[rows] for name in ARRAYS))

    @property
    def table(self) -> records.Columns:
        return records.unpacked(self.numbers, self.batch.values.shape[1])

    @staticmethod
    def join(parts: Sequence["Estimates"]) -> "Estimates":
        if len(parts) == 1:
            return parts[0]
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS)
        return Estimates(joined([part.batch for part in parts]), *arrays)

    def erase(self, rows: slice) -> None:
        self.numbers[rows] = self.quantiles[rows] = np.nan

    def labels(self, job: Job) -> Columns:
        """The series, if there are several, and the time."""
        time = job.program.time_column
        series = {job.by: self.batch.series_cells} if job.by else {}
        return series | {time or "t": self.batch.time_cells if time else from_numpy(self.t.astype(np.int64))}

    def all_numbers(self, job: Job) -> np.ndarray:
        """Returns an array of rows by the places that `number_columns` gives."""
        if not (job.quantiles or job.cov):
            return self.numbers
        return np.hstack(
            [self.numbers, *self.quantiles.swapaxes(0, 1), covariances(job, self.table.sd, self.correlations)]
        )

    def columns(self, job: Job) -> Columns:
        numbers = self.all_numbers(job)
        return self.labels(job) | {name: numbers[:, place] for name, place in number_columns(job).items()}


def covariances(job: Job, sd: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Returns the upper triangle of the matrix for `job.cov`, for one row or many. What is undetermined has none."""
    xp, (first, second) = sd.__array_namespace__(), np.triu_indices(len(job.cov))
    sd, apart = sd[..., np.array(job.cov, int)], first != second
    factors = xp.concat([xp.ones((*sd.shape[:-1], 1)), correlations], axis=-1)[..., np.cumsum(apart) * apart]
    known = xp.where(xp.isfinite(sd[..., first] + sd[..., second]) | ~apart, sd[..., first], np.nan)
    return known * sd[..., second] * factors + 0.0


def as_matrices(triangle: np.ndarray, size: int) -> np.ndarray:
    """Returns symmetric matrices from what `covariances` gives."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(triangle.shape[-1])
    return triangle[..., np.maximum(places, places.T)]


def number_columns(job: Job) -> dict[str, int]:
    """Each output column's name, and its place in `Estimates.all_numbers`."""
    program = job.program
    quantities, sensors = names(program.states + program.reports), names(program.sensors)
    predicted = [f"{name}_pred" for name in sensors if job.predictions]
    places = records.places(len(quantities), len(sensors))

    def with_sds(labels: list[str], means: np.ndarray, sds: np.ndarray) -> list[tuple[str, int]]:
        return [pair for name, a, b in zip(labels, means, sds, strict=False) for pair in ((name, a), (f"{name}_sd", b))]

    pairs = [*with_sds(quantities, places.mean, places.sd), ("loglik", int(places.loglik))]
    if job.settings.particles:
        pairs.append(("ess", int(places.ess)))
    pairs += with_sds(predicted, places.predicted, places.predicted_sd)
    levels = [
        f"{name}_q{np.format_float_positional(level)}" for name in quantities + predicted for level in job.quantiles
    ]
    pairs += [(name, place) for place, name in enumerate(levels, records.width(len(quantities), len(sensors)))]
    first = records.width(len(quantities), len(sensors)) + len(quantities + sensors) * len(job.quantiles)
    entries = (f"cov({quantities[a]},{quantities[b]})" for a, b in combinations_with_replacement(job.cov, 2))
    pairs += [(name, place) for place, name in enumerate(entries, first)]
    seen = {job.by, program.time_column or "t"}
    for name, _ in pairs:
        if name in seen:
            raise OptionError(
                f"the output would have two columns called '{name}'; rename the one that is in the model or the data"
            )
        seen.add(name)
    probabilities = [report.name for report in program.reports if report.probability_of]
    hidden = [f"{name}_{kind}" for name in probabilities for kind in ("sd", "q0")]
    hidden += [state.name for state in program.states if state.hidden]
    return {name: int(place) for name, place in pairs if not name.startswith(tuple(hidden))}


def path_columns(job: Job, estimates: Estimates, paths: dict[str, np.ndarray]) -> Columns:
    """Long form, sorted by series, then path, then time. `paths` are as `completed_paths` gives them."""
    program = job.program
    states = names(program.states[: len(program.state_values)] + program.reports + program.sensors)
    if "path" in (*states, job.by, job.program.time_column):
        raise OptionError("the table of paths uses the column 'path' for their numbers; rename the one in the model")
    groups = [(rows, paths[name]) for name, rows in estimates.batch.by_series() if name in paths]
    rows = np.concatenate([np.zeros(0, np.int64), *(np.tile(rows, drawn.shape[2]) for rows, drawn in groups)])
    numbers = np.concatenate(
        [np.zeros(0, np.int64), *(np.repeat(np.arange(drawn.shape[2]), len(rows)) for rows, drawn in groups)]
    )
    values = np.hstack(
        [np.zeros((len(states), 0)), *(drawn.transpose(1, 2, 0).reshape(len(states), -1) for _, drawn in groups)]
    )
    *series, time = ((name, cells.take(from_numpy(rows))) for name, cells in estimates.labels(job).items())
    hidden = {own.name for own in program.states + program.reports if own.probability_of or own.hidden} | {time[0]}
    drawn = [(name, column) for name, column in zip(states, values, strict=True) if name not in hidden]
    return dict([*series, ("path", numbers), time, *drawn])
