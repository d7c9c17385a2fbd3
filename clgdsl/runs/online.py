"""Filters one row at a time, at little more than the cost of one compiled call."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from clgdsl.engine import records
from clgdsl.engine.forward import Forward
from clgdsl.engine.job import Compiled
from clgdsl.engine.stepping import Stepper
from clgdsl.errors import OptionError
from clgdsl.findings import WARNING, texts
from clgdsl.lowering.rows import row_entries
from clgdsl.options.groups import InferOptions
from clgdsl.runs import checkpoint
from clgdsl.runs.diagnostics.verdict import lost_warning
from clgdsl.runs.estimates import Estimates, covariances, gap_places, number_columns
from clgdsl.runs.filtering import Filtering, Stepped
from clgdsl.runs.preparing import prepare
from clgdsl.runs.rows import timeline
from clgdsl.runs.rows.computing import Computing
from clgdsl.runs.rows.row_formulas import RowFormulas
from clgdsl.runs.rows.timeline import Ticks
from clgdsl.runs.summary import Summary
from clgdsl.tables.batch import Batch, Times
from clgdsl.tables.cells import Places
from clgdsl.tables.merging.clocks import ComputedTime
from clgdsl.tables.plain_rows import PlainRow, PlainRows
from clgdsl.tables.reader import Reader

# The history takes in this many rows at once, which costs less than row by row.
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
    origin: Ticks[float]
    time: Ticks[float]
    inputs: list[float]
    memory: list[float]
    state: np.ndarray
    loglik: float


class Waiting(NamedTuple):
    """A row that has been stepped, and that the history has not seen."""

    time: object
    ticks: Ticks[float] | None
    inputs: list[float]
    values: list[float]
    numbers: np.ndarray


@dataclass
class History:
    """What a run over a file would keep, and a checkpoint holds."""

    filtering: Filtering
    reader: Reader
    computing: Computing
    processed: checkpoint.Processed


class OnlineRun:
    """A plain row is stepped at once, and joins the history later. Any other row goes the way of a file's.

    Copies share the history until one of them changes it, and they share whatever has been prepared for speed.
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
        width = records.width(len(self.places.mean), len(program.sensors))
        self.shown = itemgetter(*(place for place in self.columns.values() if place < width))
        self.gap_places = gap_places(program)
        self.has_diffuse = bool(program.diffuse.any())
        self.path = None if options.checkpoint is None else Path(options.checkpoint)
        parts = (
            Filtering(self.job),
            Reader(program, options, tables=self.job.tables),
            Computing(program, self.job.tables),
        )
        self.history, self.shares_history = History(*parts, checkpoint.resume(self.path, *parts)), False
        self.backlog: list[Waiting] = []
        self.latest = self._on_record()
        self.plain_rows, self.formulas, self.idle_steppers = PlainRows(), dict[object, RowFormulas](), list[Stepper]()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"formulas": {}, "idle_steppers": []}

    def __deepcopy__(self, copies: object) -> "OnlineRun":
        self.shares_history = True
        other = object.__new__(OnlineRun)
        vars(other).update(vars(self), backlog=self.backlog.copy())
        return other

    @property
    def reader(self) -> Reader:
        return self.history.reader

    def update(self, row: Row, measures: bool = True) -> tuple[object, np.ndarray]:
        """Returns the row's time as it was given, and its numbers. Unless it `measures`, its readings are left out."""
        plain = None if self.job.quantiles else self._plain(row)
        if plain and (result := self._step(plain, measures)):
            return result
        history = self._caught_up()
        batch = history.computing(row if isinstance(row, Batch) else self.reader.one_row(row, self.latest.rows + 1))
        batch = batch if measures else replace(batch, values=batch.values * np.nan)
        numbers = self._feed(batch).all_numbers(self.job)[0]
        return self.latest.rows - 1 if batch.time_cells is None else batch.time_cells[0].as_py(), numbers

    def summary(self) -> Summary:
        history = self._caught_up()
        return Summary.of(
            self.plan,
            history.filtering,
            history.reader.notes + history.computing.findings(history.reader) + self.findings,
        )

    def save(self, path: Path, reader: Reader, waiting: dict[str, Batch]) -> None:
        """`reader` is one that has seen the `waiting` rows too."""
        history = self._caught_up()
        checkpoint.save(path, history.filtering, reader, history.computing, replace(history.processed, waiting=waiting))

    def stamp_of(self, row: Row, computed_time: ComputedTime | None) -> Stamp:
        """Reads a row's time, and changes nothing."""
        if (plain := self._plain(row)) and plain.ticks:
            return Stamp(*plain.ticks, self.reader.times.ticks_per_unit, plain.time)
        if plain and (formulas := self._formulas_for(plain)) and formulas.time is not None:
            time = formulas.start(plain.numbers, self.latest.memory)[formulas.time]
            if math.isfinite(time):
                return Stamp(0, time, 1.0, time)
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
        return {id(own): own for own in (self.job, self.job.program, self.job.program.columns, self.reader.options)}

    def _step(self, row: PlainRow, measures: bool) -> tuple[object, np.ndarray] | None:
        """Gives None, and changes nothing, where `Filtering` would have a fault to explain or a value to erase."""
        latest, reader, time = self.latest, self.history.reader, row.time
        now, declared = row.ticks and Ticks(*row.ticks), len(reader.wanted.inputs)
        if formulas := self._formulas_for(row):
            known = formulas.start(row.numbers, latest.memory)
            if formulas.time is not None:
                now = Ticks(0, time := known[formulas.time])
        clock = timeline.clock(
            latest.rows, now, latest.time, latest.origin, reader.times.ticks_per_unit if row.ticks else 1.0
        )
        if not 0 <= clock.gap < math.inf or math.isnan(sum(row.numbers[:declared])):
            return None
        completed: Any = row.numbers[:declared], row.numbers[declared:], latest.memory
        if formulas and not (completed := formulas.finish(known, clock.time, clock.gap)):
            return None
        inputs, values, memory = completed
        values = values if measures else [math.nan] * len(values)
        entries = row_entries(clock, inputs, latest.inputs, values)
        try:
            stepper = self.idle_steppers.pop()
        except IndexError:
            stepper = Stepper(self.job, Forward.of(self.job), len(entries))
        is_stepped = stepper(latest.state, entries)
        numbers, state, admitted = stepper.outputs.numbers[0].copy(), stepper.after[0].copy(), stepper.outputs.admitted
        gated = admitted is not None and admitted.tobytes() != stepper.data.tobytes()
        correlations = np.array(stepper.outputs.correlations) if self.job.pairs else NO_PAIRS
        self.idle_steppers.append(stepper)
        listed = numbers.tolist()
        if not (is_stepped and abs(sum(self.shown(listed))) < math.inf) or gated:
            return None
        if listed[self.places.undefined] > records.MOST_UNDEFINED:
            return None
        loglik = latest.loglik + listed[self.places.loglik]
        self.latest = Latest(latest.rows + 1, latest.origin, now or latest.time, inputs, memory, state, loglik)
        self.backlog.append(Waiting(time, now, inputs, values, numbers))
        if len(self.backlog) >= BACKLOG or self.history.filtering.monitor.alarming(
            self.job, self.places, listed, values
        ):
            self._caught_up()
        if self.has_diffuse and any(
            listed[place] for place in self.places.undetermined + self.places.predicted_undetermined
        ):
            records.erase_undetermined(records.unpacked(numbers := numbers.copy(), len(values)))
        if self.gap_places and math.isnan(sum(inputs)):
            numbers = numbers.copy()
            numbers[[p for needs, own in self.gap_places if any(math.isnan(inputs[n]) for n in needs) for p in own]] = (
                math.nan
            )
        if self.job.cov:
            numbers = np.append(numbers, covariances(self.job, numbers[self.places.sd], np.ravel(correlations)))
        return latest.rows if time is None else time, numbers

    def _formulas_for(self, row: PlainRow) -> RowFormulas | None:
        if not self.job.program.columns:
            return None
        if (key := (row.layout.given, row.layout.time is None)) not in self.formulas:
            self.formulas[key] = RowFormulas(self.job.program, row.layout, self.history.computing.lookups)
        return self.formulas[key]

    def _caught_up(self) -> History:
        """The history, as this filter's own and with all its rows."""
        if self.shares_history:
            self.history, self.shares_history = copy.deepcopy(self.history, self._constant_parts()), False
        if self.backlog:
            (cells, ticks, inputs, values, numbers), self.backlog = zip(*self.backlog, strict=True), []
            history, latest, timed = self.history, self.latest, list[Any]()
            if ticks[0]:
                whole, rest = zip(*ticks, strict=True)
                reader = history.reader.times
                per_unit = 1.0 if reader.dated is None else reader.ticks_per_unit
                timed = [Times(np.array(whole, np.int64), np.array(rest), per_unit), pa.array(list(map(str, cells)))]
            places = Places("the data", "row", latest.rows - len(cells) + 1 + np.arange(len(cells)))
            batch = Batch(places, np.array(inputs, float), np.array(values, float), *timed)
            self._feed(batch, Stepped(latest.state, np.array(numbers)))
        return self.history

    def _feed(self, batch: Batch, stepped: Stepped | None = None) -> Estimates:
        """Warns of each kind of trouble the first time that it comes."""
        filtering, computing = self.history.filtering, self.history.computing
        monitor = filtering.monitor
        quiet, on_track = [tally for tally in monitor.tallies if not tally.rows], not monitor.lost
        all_listed = not computing.unlisted
        estimates = filtering.feed(batch, stepped)
        if stepped:
            computing.restore([""], filtering.series.array["position"][:1], np.array([self.latest.memory]))
        else:
            computing.commit()
        self.history.processed.count(batch)
        self.latest = self._on_record()
        lost = [lost_warning(self.job, monitor.lost).text] if on_track and monitor.lost else []
        unlisted = texts(computing.findings(self.history.reader), WARNING) if all_listed else []
        self.warn([tally.first for tally in quiet if tally.rows] + lost + unlisted)
        return estimates

    def _on_record(self) -> Latest:
        filtering, computing = self.history.filtering, self.history.computing
        slot, own = filtering.series.slots_of([""])[0], computing.series.slots_of([""])[0]
        record = filtering.series.array[slot]
        position, memory = record["position"], computing.series.array["memory"][own].tolist()
        origin, last = (Ticks(*position[name].item()) for name in ("origin", "last"))
        inputs, state = position["inputs"].tolist(), record["state"].copy()
        return Latest(int(position["rows"]), origin, last, inputs, memory, state, filtering.monitor.loglik)
