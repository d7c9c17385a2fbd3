"""Filters one row at a time, at little more than the cost of one compiled call."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from clgdsl.engine import records
from clgdsl.engine.job import Compiled
from clgdsl.engine.stepping import Stepper
from clgdsl.errors import OptionError
from clgdsl.findings import WARNING, texts
from clgdsl.lowering.rows import Row as PackedRow
from clgdsl.lowering.rows import Ticks, clock
from clgdsl.options.groups import InferOptions
from clgdsl.runs import checkpoint
from clgdsl.runs.diagnostics.verdict import lost_warning
from clgdsl.runs.estimates import Estimates, covariances, number_columns
from clgdsl.runs.filtering import Filtering, Stepped
from clgdsl.runs.preparing import prepare
from clgdsl.runs.rows.computing import Computing, fields_of, histories
from clgdsl.runs.summary import Summary
from clgdsl.tables.batch import Batch, Times
from clgdsl.tables.cells import Places
from clgdsl.tables.computed_time import ComputedTime
from clgdsl.tables.plain_rows import PlainRow, PlainRows
from clgdsl.tables.reader import Reader

# The record takes in this many rows at once, which costs less than row by row.
BACKLOG = 1024
NO_PAIRS = np.zeros(0)
# A batch is one that waited in a checkpoint.
Row = Mapping[str, object] | Batch


class Stamp(NamedTuple):
    """A row's time, in ticks and as it was written."""

    whole: int
    rest: float
    ticks_per_unit: float
    written: object

    def since(self, other: "Stamp") -> float:
        return ((self.whole - other.whole) + (self.rest - other.rest)) / self.ticks_per_unit


class Latest(NamedTuple):
    """All that the next row needs. None of it is changed in place."""

    rows: int
    origin: Ticks
    time: Ticks
    # Both are flat.
    history: np.ndarray
    state: np.ndarray
    loglik: float


class Waiting(NamedTuple):
    """A row that has been stepped, and that the record has not seen."""

    time: object
    ticks: Ticks | None
    packed: np.ndarray
    numbers: np.ndarray
    places: list[float]


@dataclass
class Record:
    """What a run over a file would keep, and a checkpoint holds."""

    filtering: Filtering
    reader: Reader
    computing: Computing
    processed: checkpoint.Processed


class OnlineRun:
    """A plain row is stepped at once, and joins the record later. Any other row goes the way of a file's.

    Copies share the record until one of them changes it, and they share whatever has been prepared for speed.
    """

    def __init__(self, model: Compiled, options: InferOptions, warn: Callable[[list[str]], None]) -> None:
        self.plan, self.job, self.findings = prepare(model, options)
        if self.job.settings.forward:
            raise OptionError(f"online needs a filter, and {self.plan.method} is a smoother")
        program, self.warn = self.job.program, warn
        warn(texts(self.findings, WARNING))
        self.columns, self.time_column = number_columns(self.job), program.time_column or "t"
        self.places = records.RowResults(
            *(p.tolist() for p in records.places(len(program.states + program.reports), len(program.sensors)))
        )
        self.path = None if options.checkpoint is None else Path(options.checkpoint)
        parts = Filtering(self.job), Reader(program, options, tables=self.job.tables), Computing(self.job)
        self.record, self.shares_record = Record(*parts, checkpoint.resume(self.path, *parts)), False
        self.backlog: list[Waiting] = []
        self.latest, self.alarms = self._on_record(), self.record.filtering.monitor.alarms(self.job, self.places)
        self.plain_rows, self.idle_steppers = PlainRows(), defaultdict[object, list[Stepper]](list)

    def __getstate__(self) -> dict[str, object]:
        """The model travels as its text, so what the reader holds of it is left out."""
        learnt: Any = {name: value for name, value in vars(self.reader).items() if name not in ("program", "wanted")}
        return vars(self) | {"record": replace(self.record, reader=learnt), "idle_steppers": defaultdict(list)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        learnt = state["record"].reader
        self.record.reader = Reader(self.job.program, learnt["options"], tables=self.job.tables)
        vars(self.reader).update(learnt)

    def __deepcopy__(self, copies: object) -> "OnlineRun":
        self.shares_record = True
        other = object.__new__(OnlineRun)
        vars(other).update(vars(self), backlog=self.backlog.copy())
        return other

    @property
    def reader(self) -> Reader:
        return self.record.reader

    def update(self, row: Row, measures: bool = True) -> tuple[object, np.ndarray]:
        """Returns the row's time as it was given, and its numbers. Unless it `measures`, its readings are left out."""
        plain = None if self.job.quantiles else self._plain(row)
        if plain and (result := self._step(plain, measures)):
            return result
        record = self._caught_up()
        batch = record.computing(row if isinstance(row, Batch) else self.reader.one_row(row, self.latest.rows + 1))
        batch = batch if measures else replace(batch, values=batch.values * np.nan)
        numbers = self._feed(batch).all_numbers(self.job)[0]
        return self.latest.rows - 1 if batch.time_cells is None else batch.time_cells[0].as_py(), numbers

    def summary(self) -> Summary:
        record = self._caught_up()
        return Summary.of(
            self.plan, record.filtering, record.reader.notes + record.computing.findings(record.reader) + self.findings
        )

    def save(self, path: Path, reader: Reader, waiting: dict[str, Batch]) -> None:
        """`reader` is one that has seen the `waiting` rows too."""
        record = self._caught_up()
        checkpoint.save(path, record.filtering, reader, record.computing, replace(record.processed, waiting=waiting))

    def stamp_of(self, row: Row, computed_time: ComputedTime | None) -> Stamp:
        """Reads a row's time, and changes nothing."""
        if (plain := self._plain(row)) and plain.ticks:
            return Stamp(*plain.ticks, self.reader.times.ticks_per_unit, plain.time)
        if plain and (stepper := self._loaded(plain, ())).admits():
            self.idle_steppers[plain.layout.key].append(stepper)
            return Stamp(0, time := float(stepper.time[0]), 1.0, time)
        batch = self.batch_of(row, computed_time)
        assert batch.times and batch.time_cells is not None
        return Stamp(int(batch.times.whole[0]), batch.times.rest[0], batch.times.ticks_per_unit, batch.time_cells[0])

    def batch_of(self, row: Row, computed_time: ComputedTime | None) -> Batch:
        """Reads a row with its time, and changes nothing."""
        if not isinstance(row, Batch):
            row = copy.deepcopy(self.reader, self._constant_parts()).one_row(row, self.latest.rows + 1)
        return computed_time.added_to(row) if computed_time and not row.times else row

    def _plain(self, row: Row) -> PlainRow | None:
        return self.plain_rows.read(self.reader, row) if self.latest.rows and not isinstance(row, Batch) else None

    def _constant_parts(self) -> dict[int, object]:
        """Returns what a deep copy may share, in the form of its memo."""
        program, reader = self.job.program, self.reader
        return {id(own): own for own in (self.job, program, program.columns, reader.options, reader.labels.listed)}

    def _loaded(self, row: PlainRow, now: Sequence[float]) -> Stepper:
        """Takes a stepper out of those that are idle, and gives it this row, with its clock if it has a time."""
        try:
            stepper = self.idle_steppers[row.layout.key].pop()
        except IndexError:
            wanted = self.reader.wanted
            stepper = Stepper(self.job, fields_of(len(wanted.inputs), len(wanted.sensors), row.layout.given, bool(now)))
        stepper.numbers[:], stepper.history[:] = [*now, *row.numbers], self.latest.history
        return stepper

    def _step(self, row: PlainRow, measures: bool) -> tuple[object, np.ndarray] | None:
        """Gives None, and changes nothing, where `Filtering` would have something to explain."""
        latest, at, time, ticks = self.latest, self.places, row.time, row.ticks
        per_unit = self.record.reader.times.ticks_per_unit
        stepper = self._loaded(row, clock(latest.rows, ticks, latest.time, latest.origin, per_unit) if ticks else ())
        stepper.state[:] = latest.state
        try:
            if not (stepper.admits() and stepper.steps(measures)):
                return None
            listed = (numbers := stepper.outputs.numbers[0].copy()).tolist()
            if listed[at.has_failed] or (self.job.predictions and listed[at.not_finite]):
                return None
            if not ticks and self.job.program.time_column:
                ticks = 0, (time := float(stepper.time[0]))
            history, state, loglik = stepper.next_history.copy(), stepper.next_state.copy(), listed[at.loglik]
            self.latest = Latest(
                latest.rows + 1, latest.origin, ticks or latest.time, history, state, latest.loglik + loglik
            )
            self.backlog.append(Waiting(time, ticks, stepper.packed.copy(), numbers, [x[0] for x in stepper.places]))
            if self.job.cov:
                correlations = np.ravel(stepper.outputs.correlations) if self.job.pairs else NO_PAIRS
                numbers = np.append(numbers, covariances(self.job, numbers[at.sd], correlations))
        finally:
            self.idle_steppers[row.layout.key].append(stepper)
        for place, low, high in self.alarms:
            if listed[place] < low or listed[place] > high:
                self._caught_up()
        if len(self.backlog) >= BACKLOG:
            self._caught_up()
        return latest.rows if time is None else time, numbers

    def _caught_up(self) -> Record:
        """The record, as this filter's own and with all its rows."""
        if self.shares_record:
            self.record, self.shares_record = copy.deepcopy(self.record, self._constant_parts()), False
        if self.backlog:
            (cells, ticks, packed, numbers, found), self.backlog = zip(*self.backlog, strict=True), []
            record, latest, timed = self.record, self.latest, list[Any]()
            if ticks[0]:
                whole, rest = zip(*ticks, strict=True)
                reader = record.reader.times
                per_unit = 1.0 if reader.dated is None else reader.ticks_per_unit
                timed = [Times(np.array(whole, np.int64), np.array(rest), per_unit), pa.array(list(map(str, cells)))]
            places = Places("the data", "row", latest.rows - len(cells) + 1 + np.arange(len(cells)))
            batch = Batch(places, *PackedRow.split(self.job.program, np.array(packed)), *timed)
            batch.given.update(zip(self.job.program.columns.keyed, np.transpose(found), strict=True))
            self._feed(batch, Stepped(latest.state, np.array(numbers)))
        return self.record

    def _feed(self, batch: Batch, stepped: Stepped | None = None) -> Estimates:
        """Warns of each kind of trouble the first time that it comes."""
        filtering, computing = self.record.filtering, self.record.computing
        monitor = filtering.monitor
        quiet, on_track = [tally for tally in monitor.tallies if not tally.rows], not monitor.lost
        all_listed = not computing.unlisted
        estimates = filtering.feed(batch, stepped)
        if stepped:
            memory = self.latest.history[len(self.latest.history) - len(self.job.program.columns.remembered) :]
            computing.restore([""], filtering.series.array["position"][:1], memory[None])
        else:
            computing.commit()
        self.record.processed.count(batch)
        self.latest, self.alarms = self._on_record(), monitor.alarms(self.job, self.places)
        lost = [lost_warning(self.job, monitor.lost).text] if on_track and monitor.lost else []
        unlisted = texts(computing.findings(self.record.reader), WARNING) if all_listed else []
        self.warn([tally.first for tally in quiet if tally.rows] + lost + unlisted)
        return estimates

    def _on_record(self) -> Latest:
        filtering, computing = self.record.filtering, self.record.computing
        slot, own = filtering.series.slots_of([""])[0], computing.series.slots_of([""])[0]
        series, memory = filtering.series.array[slot], computing.series.array["memory"][own]
        origin, last = (series["position"][name].item() for name in ("origin", "last"))
        (history,), rows = histories(series["position"][None], memory[None]), int(series["position"]["rows"])
        return Latest(rows, origin, last, history, series["state"].copy(), filtering.monitor.loglik)
