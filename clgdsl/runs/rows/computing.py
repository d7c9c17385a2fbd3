"""Fills in a batch's computed columns, blanks the readings that do not count, and puts any fault into words."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clgdsl.backend.driver import concatenated
from clgdsl.compiler.builtins.censoring import SIDES
from clgdsl.compiler.graph.requirements import index_rule
from clgdsl.engine.job import Job
from clgdsl.engine.step.admit import CLOCK, Admitted, Cause, Fault, Field, compiled_admission
from clgdsl.errors import DataError
from clgdsl.findings import Finding, Kind
from clgdsl.lowering.rows import Row
from clgdsl.options.tables import Data, TableOptions
from clgdsl.runs.rows import timeline
from clgdsl.runs.rows.series import Records, Sorted
from clgdsl.tables.batch import Batch, Times, joined
from clgdsl.tables.cells import from_numpy
from clgdsl.tables.merging.reader import MergingReader
from clgdsl.tables.reader import Reader
from clgdsl.wording import counted, listing

FAILED = "look for a division by zero, the log or root of a negative number, or a latitude past 90 degrees"
FILLING = (
    "held(x) keeps the last value, as a rate needs; fill(x, 0) puts in 0, as an increment needs; "
    "fill(held(x), 0) also covers the rows before the first value"
)
NEEDS = {
    Cause.NO_TIME: "every row needs its time",
    Cause.GAP_IN_TRANSITION: "the transition needs it",
    Cause.GAP_IN_PRIOR: "the prior needs it",
}
# How many rows had each key that the list or table of this name lacks.
Unlisted = Counter[tuple[str, tuple[float, ...]]]


def fields_of(inputs: int, sensors: int, given: tuple[Field, ...], has_time: bool) -> tuple[Field, ...]:
    """The order of a row's raw numbers. A time that the table has comes as a clock."""
    declared = (("input", index) for index in range(inputs))
    return *(CLOCK if has_time else ()), *declared, *(("measured", index) for index in range(sensors)), *given


def histories(positions: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Returns the flat `History` of each series."""
    times = positions["origin"]["rest"], positions["last"]["rest"]
    return np.column_stack([positions["rows"], *times, positions["inputs"], memory])


class Computing:
    """`series` has what each series remembers. A call changes it only once `commit` says that its rows were used."""

    def __init__(self, job: Job) -> None:
        self.job, self.unlisted, self._listings = job, Unlisted(), dict[tuple[Field, ...], list[np.ndarray]]()
        memory = ("memory", "<f8", (len(job.program.columns.remembered),))
        self.series = Records([("position", timeline.position_type(job.program)), memory], memory=np.nan)
        self._pending: tuple[np.ndarray, np.ndarray, Unlisted] | None = None

    def __call__(self, batch: Batch) -> Batch:
        self._pending, program = None, self.job.program
        if not program.columns:
            return batch
        rows = Sorted.of(batch)
        slots = self.series.slots_of(rows.names)
        batch, series = rows.batch, self.series.array[slots]
        now, positions = timeline.clocks(program, rows, series["position"])
        admitted, series["memory"], unlisted = self._admitted(rows, series, now if batch.times else ())
        if not batch.times and program.time_column:
            time = np.asarray(admitted.time)
            batch = replace(batch, times=Times(np.zeros(len(time), np.int64), time, 1.0), time_cells=from_numpy(time))
            positions = timeline.clocks(program, rows._replace(batch=batch), series["position"])[1]
        series["position"] = positions
        self._pending, (inputs, values) = (slots, series, unlisted), Row.split(program, np.asarray(admitted.packed))
        marks = {symbol: own for symbol, own in batch.given.items() if symbol[0] in SIDES}
        completed = replace(
            batch,
            inputs=inputs,
            values=values,
            given=marks | dict(zip(program.columns.keyed, map(np.asarray, admitted.places), strict=True)),
        )
        return completed if rows.order is None else completed[np.argsort(rows.order)]

    def commit(self) -> None:
        if self._pending:
            (slots, after, unlisted), self._pending = self._pending, None
            self.series.array[slots] = after
            self.unlisted += unlisted

    def findings(self, reader: Reader) -> list[Finding]:
        findings, codes = [], list({code for _, key in self.unlisted for code in key})
        texts = dict(zip(codes, reader.labels.texts(codes), strict=True))
        by_count = sorted(self.unlisted.items(), key=lambda item: (-item[1], item[0]))
        for subject in sorted({subject for subject, _ in self.unlisted}):
            counts = {key: count for (own, key), count in by_count if own == subject}
            named = (f"{' with '.join(repr(texts[code]) for code in key)} ({n:,})" for key, n in counts.items())
            rows = counted(sum(counts.values()), "row")
            findings.append(Kind.UNLISTED(subject=subject, count=rows, some=listing(named)))
        return findings

    def restore(self, names: list[str], positions: np.ndarray, memory: np.ndarray) -> None:
        slots = self.series.slots_of(names)
        self.series.array["position"][slots], self.series.array["memory"][slots] = positions, memory

    def _admitted(
        self, rows: Sorted, series: np.ndarray, now: Sequence[np.ndarray]
    ) -> tuple[Admitted, np.ndarray, Unlisted]:
        """Also returns what each series will remember, and the keys that were not listed."""
        job, batch, given = self.job, rows.batch, tuple(rows.batch.given)
        fields = fields_of(batch.inputs.shape[1], batch.values.shape[1], given, bool(batch.times))
        admission, driver = compiled_admission(job, fields)
        if fields not in self._listings:
            self._listings[fields] = admission.listings(job.tables)
        numbers = np.column_stack([*now, batch.inputs, batch.values, *batch.given.values()])
        flat, parts = histories(series["position"], series["memory"]), []
        for place, own, spans in driver.chunks(rows.bounds, range(len(series))):
            flat[own], part = driver(flat[own], spans, numbers[place], self._listings[fields])
            parts.append(part)
        admitted, unlisted = concatenated(parts), Unlisted()
        if len(faulty := np.flatnonzero(admitted.fault)):
            row = faulty[batch.places.numbers[faulty].argmin()]
            # The timeline has more to say of time that runs backwards.
            if (fault := admission.faults[int(admitted.fault[row]) - 1]).cause is not Cause.BACKWARDS:
                raise DataError(f"{batch.places.name(row)}: {self._in_words(fault, admitted.culprit[row])}")
        for node, keys in zip(admission.searches, admitted.unlisted, strict=True):
            unlisted.update((node.detail.subject, tuple(key)) for key in keys[~np.isnan(keys[:, 0])].tolist())
        return admitted, flat[:, flat.shape[1] - series["memory"].shape[1] :], unlisted

    def _in_words(self, fault: Fault, culprit: float) -> str:
        (cause, subject), columns, place = fault, self.job.program.columns, self.job.program.source.place
        if cause is Cause.INDEX:
            wrong = f"{subject.detail.subject} {index_rule(subject.detail.size)[1]}, but it is {culprit:.15g}"
            return f"{wrong} ({place(subject.origin.span)})\n  help: places count from 0"
        formula = columns.conditions[subject] if cause is Cause.CONDITION else columns.formulas.get(subject)
        named = "the condition" if cause is Cause.CONDITION else f"'{subject}'"
        line = f" ({place(formula.span)})" if formula else ""
        if cause in NEEDS:
            return f"{named} has a gap on this row, and {NEEDS[cause]}{line}\n  help: {FILLING}"
        return f"{named} has no finite value on this row{line}\n  help: {FAILED}"


def read_whole(job: Job, options: TableOptions, data: Data) -> tuple[Batch, list[Finding]]:
    """Returns all rows with their computed columns, and the notes on them."""
    reader = MergingReader(job.program, options, job.by, tables=job.tables)
    computing, batches = Computing(job), []
    with reader.explaining():
        for batch in reader.batches(data):
            batches.append(computing(batch))
            computing.commit()
    return joined(batches), reader.notes + computing.findings(reader)
