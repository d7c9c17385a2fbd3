"""Running statistics of a filter's health, in constant memory. verdict.py judges them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypedDict

import numpy as np

from clgdsl.compiler.partition import sensor_reads
from clgdsl.engine.checks.edges import Edges
from clgdsl.engine.job import Job
from clgdsl.engine.records import Columns, RowResults
from clgdsl.findings import Finding, Kind
from clgdsl.lowering.rows import row_number
from clgdsl.planning.settings import Settings
from clgdsl.runs.diagnostics.lags import LAGS, lagged_sums
from clgdsl.runs.diagnostics.observability import Unobserved, unobserved
from clgdsl.runs.diagnostics.sightings import sightings_of
from clgdsl.runs.rows.series import last_present
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.tables.cells import Places
from clgdsl.wording import quoted

# A normal measurement this many sds from its prediction does not happen by chance.
WILD = 8.0
# Measurements with heavy tails are clipped here, since their outliers are expected.
CLIP = 3.0
# A covariance that shrinks by more in one row may be left with under three good digits.
MOST_SHRINKAGE = 1e13
SURPRISES_KEPT = 5
GATED_KEPT = 1000
RUNS_KEPT = 100
# One Gaussian is in doubt once its tangent misses by this many of a sensor's variances: see `merging.linearizing`.
MOST_LINEARIZATION_ERROR = 10.0
# A Monte Carlo error of this many sds on one row often stays on as an error of all particles: see `merging.verdicts`.
MOST_ERROR = 0.35
# A track that was lost for no more rows than this, and long ago, counts as recovered.
SHORT_STUMBLE = 50
SUMS = ("count", "z", "z^2", "z^4", "z z_before", "(z z_before)^2")
ARRAYS = ("sums", "repeats", "sizes", "lagged")
TOTALS = ("gated", "rows", "missing", "loglik", "ess_total", "error_squares", "error_rows", "single_rows")
TALLIES = (
    "wild",
    "collapsed",
    "undefined",
    "thinned",
    "rounded",
    "outside",
    "shut_out",
    "nonlinear",
    "rough",
    "uncovered",
    "undosed",
)


class Surprise(TypedDict):
    row: str
    measurement: str
    value: float
    predicted: float
    z: float


@dataclass
class Tally:
    """How many rows something happened on, and the first of them."""

    rows: int = 0
    first: str = ""

    def add(self, happened: np.ndarray, describe: Callable[[int], Finding]) -> None:
        if count := int(np.count_nonzero(happened)):
            self.rows, self.first = self.rows + count, self.first or describe(int(happened.argmax())).text

    def merge(self, other: "Tally") -> None:
        self.rows, self.first = self.rows + other.rows, self.first or other.first


@dataclass
class LostTrack:
    """The rows on which the watch found one series astray."""

    first: str
    rows: int = 0
    # The number of the latest of them, and of all the rows that the series has had.
    latest: int = 0
    among: int = 0

    @property
    def recovered(self) -> bool:
        """A short stumble, long past."""
        return self.rows <= SHORT_STUMBLE and self.latest <= self.among / 2


@dataclass
class Monitor:
    # SUMS by measurements, of the normal scores z.
    sums: np.ndarray
    # By measurement: the readings that were equal to the one before.
    repeats: np.ndarray
    # By measurements: the count, and the sums of |z| and z^2, since a checkpoint may have the SUMS alone.
    sizes: np.ndarray
    # As `lagged_sums` gives them.
    lagged: np.ndarray
    rows: int = 0
    missing: int = 0
    loglik: float = 0.0
    ess_total: float = 0.0
    ess_least: float = np.inf
    surprises: list[Surprise] = field(default_factory=list)
    wild: Tally = field(default_factory=Tally)
    collapsed: Tally = field(default_factory=Tally)
    undefined: Tally = field(default_factory=Tally)
    thinned: Tally = field(default_factory=Tally)
    rounded: Tally = field(default_factory=Tally)
    outside: Tally = field(default_factory=Tally)
    shut_out: Tally = field(default_factory=Tally)
    nonlinear: Tally = field(default_factory=Tally)
    rough: Tally = field(default_factory=Tally)
    uncovered: Tally = field(default_factory=Tally)
    undosed: Tally = field(default_factory=Tally)
    # For the adaptive filter: how many rows needed no particles, and by series the first runs of rows that did.
    single_rows: int = 0
    particle_rows: dict[str, list[list[int]]] = field(default_factory=dict)
    gated: int = 0
    gated_readings: list[Surprise] = field(default_factory=list)
    # By series, and then by measurement and landmark: how many of its latest readings have been gated, if any.
    gated_landmarks: dict[str, dict[str, int]] = field(default_factory=dict)
    # The sum of the squared Monte Carlo errors, and over how many rows.
    error_squares: float = 0.0
    error_rows: int = 0
    lost: dict[str, LostTrack] = field(default_factory=dict)
    # By series: the states that were still unknown on its latest row, if any.
    undetermined: dict[str, list[str]] = field(default_factory=dict)
    # For the likeliest path: each series' effective number of draws, and the series that have several humps.
    effective_draws: dict[str, float] = field(default_factory=dict)
    humped: list[str] = field(default_factory=list)
    # Where the data decide: how many series each method has served, and the reason for the first.
    served: dict[Settings, int] = field(default_factory=dict)
    choice: str = ""
    # By measurement and then by landmark: the first three of the SUMS.
    by_landmark: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    # By state or report: the sums of its errors from its true values.
    truth: dict[str, list[float]] = field(default_factory=dict)
    unobserved: Unobserved | None = None

    @staticmethod
    def of(job: Job) -> "Monitor":
        shapes = (len(SUMS),), (), (3,), (2, len(LAGS))
        return Monitor(*(np.zeros((*shape, len(job.program.sensors))) for shape in shapes))  # type: ignore[arg-type]

    @property
    def tallies(self) -> list[Tally]:
        return [getattr(self, name) for name in TALLIES]

    def observe(self, job: Job, table: Columns, rows: PackedRows, recent: np.ndarray) -> None:
        """`recent` has each series' latest z, and is moved on."""
        values, bounds, place = rows.batch.values, rows.bounds, rows.place
        sensors = job.program.sensors
        raw = table.innovations.T
        seen = np.isfinite(raw) & ~np.isnan(values.T)
        raw = np.where(seen, raw, 0.0)
        heavy = np.array([bool(sensor.non_gaussian and sensor.non_gaussian.family.heavy_tailed) for sensor in sensors])
        limit = np.where(heavy, CLIP, 1e30)[:, None]
        z = np.clip(np.where(seen, table.scores.T, 0.0), -limit, limit)
        square, pairs = z * z, z * last_present(z, seen, np.nan_to_num(recent[..., -1]), bounds)[0]
        # A dot product would wake BLAS's threads, which spin on a busy machine.
        products = np.einsum("ij,ij->i", square, square), pairs.sum(1), np.einsum("ij,ij->i", pairs, pairs)
        count, squares = seen.sum(1), square.sum(1)
        self.sums += [count, z.sum(1), squares, *products]
        self.sizes += [count, np.abs(z).sum(1), squares]
        self.lagged += lagged_sums(z, seen, recent, bounds)
        self.unobserved = unobserved(job, self.unobserved, table, rows)
        for sensor, sightings in sightings_of(job).items():
            places, kinds = np.unique(sightings.on(rows.batch), return_inverse=True)
            sums = np.array([np.bincount(kinds, part) for part in (seen[sensor], z[sensor], square[sensor])]).T
            named = {
                sightings.names[at]: own for at, own in zip(places.tolist(), sums.tolist(), strict=True) if at >= 0
            }
            self._add_landmarks(sensors[sensor].name, named)

        if doses := job.program.doses:
            given = (np.abs(rows.batch.inputs[:, doses]) > 0) & (row_number(rows.data.T) == 0)[:, None]
            named = np.array(job.program.inputs)[doses][given.argmax(1)]
            self.undosed.add(given.any(1), lambda row: Kind.UNDOSED_ROW(place=place(row), name=named[row]))

        ran = np.isfinite(table.loglik)
        self.rows += len(values)
        self.missing += int(np.count_nonzero(np.isnan(values)))
        self.loglik += float(table.loglik.sum(where=ran))
        size = np.abs(raw)
        largest = size.max(0)
        floor = abs(self.surprises[-1]["z"]) if len(self.surprises) == SURPRISES_KEPT else 0.0
        candidates = np.flatnonzero(largest > floor)
        if len(candidates) > SURPRISES_KEPT:
            candidates = candidates[np.argpartition(-largest[candidates], SURPRISES_KEPT)[:SURPRISES_KEPT]]
        for row, sensor in zip(candidates.tolist(), size[:, candidates].argmax(0), strict=True):
            value, predicted = float(values[row, sensor]), float(table.predicted[row, sensor])
            name, score = sensors[sensor].name, float(raw[sensor, row])
            self._keep(Surprise(row=place(row), measurement=name, value=value, predicted=predicted, z=score))
        if largest.max() > WILD:
            normal = size.T * np.array([sensor.non_gaussian is None for sensor in sensors])
            if job.program.jumps:
                # A jump can be far out in sds and yet likely enough.
                scales = np.log(table.predicted_sd, where=seen.T, out=np.zeros(values.shape)).sum(1)
                normal *= (table.loglik + scales < -(WILD**2) / 2)[:, None]
            self.wild.add(
                normal.max(1) > WILD,
                lambda row: Kind.WILD_ROW(
                    place=place(row), sensor=sensors[normal[row].argmax()].name, z=normal[row].max()
                ),
            )
        self.rounded.add(table.shrinkage > MOST_SHRINKAGE, lambda row: Kind.ROUNDED_ROW(place=place(row)))
        self.outside.add(table.outside > 0, lambda row: _outside(job, int(table.outside[row]), place(row)))
        self.nonlinear.add(
            table.linearization_error > MOST_LINEARIZATION_ERROR, lambda row: Kind.NONLINEAR_ROW(place=place(row))
        )
        if job.settings.is_adaptive:
            self._note_particles(table, rows)
            self.rough.add(table.error > MOST_ERROR, lambda row: Kind.ROUGH_ROW(place=place(row), sds=table.error[row]))
        if job.program.diffuse.any():
            self._note_unknown(job, table, rows)
        if particles := job.settings.particles:
            self.ess_total += float(table.ess.sum(where=ran))
            self.ess_least = float(table.ess.min(where=ran, initial=self.ess_least))
            self.collapsed.add(
                (table.ess < too_few(particles)) & (not job.settings.is_laplace),
                lambda row: Kind.COLLAPSED_ROW(place=place(row), ess=table.ess[row], particles=particles),
            )
            undefined = np.maximum(table.undefined, job.predictions * table.unpredicted)
            self.undefined.add(undefined > 0, lambda row: Kind.UNDEFINED_ROW(place=place(row), share=undefined[row]))
            self._follow(job, table, rows)

    def add_truth(self, sums: dict[str, list[float]]) -> None:
        self.truth |= {name: np.add(self.truth.get(name, 0.0), own).tolist() for name, own in sums.items()}

    def observe_smoothed(self, job: Job, ess: np.ndarray, places: Places) -> None:
        # Where all the trajectories differ, they add next to nothing to the filter's error.
        self.error_squares += float(np.sum(1 / ess - 1 / max(job.settings.trajectories, 1), where=ess > 0).clip(0))
        few = too_few(min(job.settings.particles, job.settings.trajectories or 100))
        self.thinned.add(ess < few, lambda row: Kind.THIN_PATHS_ROW(place=places.name(row), ess=ess[row]))

    def _add_landmarks(self, sensor: str, sums: dict[str, list[float]]) -> None:
        kept = self.by_landmark.setdefault(sensor, {})
        kept |= {name: np.add(kept.get(name, 0.0), own).tolist() for name, own in sums.items() if own[0]}

    def _note_particles(self, table: Columns, rows: PackedRows) -> None:
        self.single_rows += int(np.count_nonzero(table.is_single > 0))
        for name, (start, stop), length in zip(rows.names, pairwise(rows.bounds), rows.positions["rows"], strict=True):
            if name in self.particle_rows or len(self.particle_rows) < RUNS_KEPT:
                edges = np.flatnonzero(np.diff(table.is_single[start:stop] == 0, prepend=False, append=False))
                runs = (edges[: 2 * RUNS_KEPT + 2] + length - (stop - start)).reshape(-1, 2) + np.array([1, 0])
                self._keep_runs(name, runs.tolist())

    def _keep_runs(self, name: str, runs: list[list[int]]) -> None:
        kept = self.particle_rows.setdefault(name, [])
        for first, last in runs:
            if kept and kept[-1][1] + 1 == first:
                kept[-1] = [kept[-1][0], last]
            elif len(kept) < RUNS_KEPT:
                kept.append([first, last])

    def _note_unknown(self, job: Job, table: Columns, rows: PackedRows) -> None:
        for name, sds in zip(rows.names, table.sd[rows.bounds[1:] - 1].tolist(), strict=True):
            self.undetermined.pop(name, None)
            if unknown := [state.name for state, sd in zip(job.program.states, sds, strict=False) if sd == np.inf]:
                self.undetermined[name] = unknown

    def _follow(self, job: Job, table: Columns, rows: PackedRows) -> None:
        """Takes in what the watch said."""
        judged = np.isfinite(table.error)
        self.error_squares += float(np.sum(table.error**2, where=judged))
        self.error_rows += int(judged.sum())
        self.uncovered.add(
            table.uncovered_state > 0,
            lambda row: Kind.UNCOVERED_ROW(
                place=rows.place(row), state=job.program.states[int(table.uncovered_state[row]) - 1].name
            ),
        )
        alarms = np.flatnonzero((table.thinned_state > 0) | (table.misfit_sensor > 0))
        if not (len(alarms) or self.lost):
            return
        edges, lengths = pairwise(np.searchsorted(alarms, rows.bounds).tolist()), rows.positions["rows"].tolist()
        for name, length, (start, stop), end in zip(rows.names, lengths, edges, rows.bounds[1:], strict=True):
            if start < stop and name not in self.lost:
                self.lost[name] = LostTrack(_symptom(job, table, alarms[start], rows.place(alarms[start])).text)
            if record := self.lost.get(name):
                record.rows, record.among = record.rows + stop - start, length
                record.latest = length - int(end - 1 - alarms[stop - 1]) if start < stop else record.latest

    def alarms(self, job: Job, at: RowResults[list[int], int]) -> list[tuple[int, float, float]]:
        """Lists places among a row's numbers, and the limits past which it may deserve the first warning of a kind."""
        particles, normal = job.settings.particles, [not sensor.non_gaussian for sensor in job.program.sensors]
        limits = [
            *(
                (not self.wild.rows and own, place, -WILD, WILD)
                for own, place in zip(normal, at.innovations, strict=True)
            ),
            (particles and not self.lost, at.thinned_state, 0, 0),
            (particles and not self.lost, at.misfit_sensor, 0, 0),
            (particles and not self.uncovered.rows, at.uncovered_state, 0, 0),
            (particles and not self.collapsed.rows, at.ess, too_few(particles), np.inf),
            (particles and not self.undefined.rows, at.undefined, 0, 0),
            (particles and not self.undefined.rows and job.predictions, at.unpredicted, 0, 0),
            (not self.rounded.rows, at.shrinkage, 0, MOST_SHRINKAGE),
            (not self.nonlinear.rows, at.linearization_error, 0, MOST_LINEARIZATION_ERROR),
            (job.settings.is_adaptive and not self.rough.rows, at.error, 0, MOST_ERROR),
            (job.tables and not self.outside.rows, at.outside, 0, 0),
        ]
        return [(place, low, high) for applies, place, low, high in limits if applies]

    def continued(self, job: Job, names: list[str]) -> "Monitor":
        """Starts a monitor for more rows of these series, which `merge` will take back."""
        lost = {name: self.lost[name] for name in names if name in self.lost}
        runs = {name: self.gated_landmarks[name] for name in names if name in self.gated_landmarks}
        return replace(Monitor.of(job), lost=lost, gated_landmarks=runs, unobserved=self.unobserved)

    def merge(self, other: "Monitor") -> None:
        for name in (*ARRAYS, *TOTALS):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.ess_least = min(self.ess_least, other.ess_least)
        self.add_truth(other.truth)
        if other.unobserved:
            self.unobserved = self.unobserved.within(other.unobserved) if self.unobserved else other.unobserved
        self.lost |= other.lost
        self.gated_landmarks |= other.gated_landmarks
        for name, runs in other.particle_rows.items():
            self._keep_runs(name, runs)
        self.undetermined |= other.undetermined
        self.effective_draws |= other.effective_draws
        self.humped += other.humped
        self.served |= {settings: self.served.get(settings, 0) + count for settings, count in other.served.items()}
        self.choice = self.choice or other.choice
        for sensor, sums in other.by_landmark.items():
            self._add_landmarks(sensor, sums)
        self.gated_readings = (self.gated_readings + other.gated_readings)[:GATED_KEPT]
        for surprise in other.surprises:
            self._keep(surprise)
        for own, theirs in zip(self.tallies, other.tallies, strict=True):
            own.merge(theirs)

    def _keep(self, surprise: Surprise) -> None:
        self.surprises = sorted([*self.surprises, surprise], key=lambda kept: -abs(kept["z"]))[:SURPRISES_KEPT]


def _outside(job: Job, number: int, place: str) -> Finding:
    clamp = Edges(job.program).clamps[number - 1]
    table = next(table for table in job.program.tables if table.symbol is clamp.args[0])
    knots = job.tables[table.name].axes[clamp.detail].knots
    return Kind.OUTSIDE_ROW(
        place=place, table=table.name, argument=table.arguments[clamp.detail], low=knots[0], high=knots[-1]
    )


def _symptom(job: Job, table: Columns, row: int, place: str) -> Finding:
    program = job.program
    if table.thinned_state[row]:
        state = program.states[int(table.thinned_state[row]) - 1]
        return Kind.THINNED_ROW(place=place, state=state.name)
    index = int(table.misfit_sensor[row]) - 1
    mask = sensor_reads(program, index)
    read = [
        state.name for state, symbol in zip(program.states, program.state_symbols, strict=True) if symbol.reads & mask
    ]
    return Kind.MISFIT_ROW(place=place, sensor=program.sensors[index].name, states=quoted(read) or "the state")


def too_few(particles: int) -> float:
    """The effective size below which a set of particles has collapsed."""
    return min(10, particles / 10)
