"""Reads several tables as one, or one whose rows come late. Each has a reader of its own."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from clgdsl.compiler.builtins.columns import Choice
from clgdsl.errors import DataError, InferenceError, OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import Data, tables_in
from clgdsl.tables.batch import Batch, joined
from clgdsl.tables.computed_time import ComputedTime, time_symbols
from clgdsl.tables.headers import taken_note
from clgdsl.tables.merging.clocks import CommonClock, check_time_line
from clgdsl.tables.merging.ordering import MOST_OPEN, Ordering, Queue, Sequel, earliest_row
from clgdsl.tables.merging.shifting import offsets, shifted
from clgdsl.tables.merging.table import Table
from clgdsl.tables.merging.titles import match_titles
from clgdsl.tables.merging.truth import Truth
from clgdsl.tables.reader import Conventions, Reader, input_gap_advice
from clgdsl.tables.robots.log import Log
from clgdsl.tables.robots.topics import Topic, kind_of_log, open_log, topics_of
from clgdsl.tables.sources import is_live, name_of
from clgdsl.wording import counted, listing, option, quoted


class MergingReader(Reader):
    """Reads one table that is in order as any reader does."""

    _ordering: Ordering | None = None
    _tables: Sequence[Table] = ()
    _logs: Sequence[Log] = ()

    @property
    def is_in_open_line(self) -> bool:
        if not self._ordering:
            return super().is_in_open_line
        return self.is_provisional and any(table.reader.is_in_open_line for table in self._tables)

    @property
    def is_provisional(self) -> bool:
        """Whether it has come to rows that a checkpoint must not count as done."""
        return self._ordering.is_provisional if self._ordering else self.is_in_open_line

    def waiting(self) -> dict[str, Batch]:
        """Returns the rows that a checkpoint must keep, since the next run will not read them again."""
        return self._ordering.unsettled() if self._ordering and self._ordering.sequel is Sequel.LATE_ROWS else {}

    def conventions(self) -> Conventions:
        self.conventions_by_table |= {table.signature: table.reader.conventions() for table in self._tables}
        return super().conventions()

    def batches(self, data: Data, carried: Mapping[str, Batch] = {}) -> Iterator[Batch]:
        """`carried` are the rows that a checkpoint kept waiting, by their logs."""
        given, late = tables_in(data), getattr(self.options, "late", None)
        logs = {at: open_log(Path(str(own))) for at, own in enumerate(given) if kind_of_log(own)}
        if len(given) == 1 and late is None and not (carried or logs or getattr(self.options, "shift", None)):
            yield from super().batches(given[0])
            return
        work = f"{option('shift' if late is None else 'late')} moves rows" if len(given) == 1 else "tables are merged"
        check_time_line(self.program, "a log's topics are merged" if logs else work)
        parts, self._logs = list[tuple[Any, str]](), list(logs.values())
        for at, pair in enumerate(zip(given, _names(given), strict=True)):
            topics = topics_of(logs[at], self.wanted, len(logs) == len(given)) if at in logs else []
            parts += [(own, own.name) for own in topics] if at in logs else [pair]
        new_reader, is_many = partial(self._reader_for, among=len(parts) + len(logs)), len(parts) > MOST_OPEN
        self._tables = tables = [Table(*pair, new_reader, is_many) for pair in parts]
        choice = self._choose_columns()
        is_computed = self.wanted.computed_time and self.wanted.time not in choice.taken
        queues = self._queues(ComputedTime.for_sorting(self.program) if is_computed else None, carried)
        elements = {element.name: element for element in self.program.states + self.program.reports}
        true_rows = (list(filter(None, queues[own].batches)) for own in tables if own.is_truth and self.wanted.optional)
        truths = [Truth(joined(batches), elements) for batches in true_rows if batches]
        ordered = [queue for table, queue in queues.items() if isinstance(table, str) or not table.is_truth]
        self._ordering = Ordering(ordered, late, self._sequel(late), time_symbols(self.program))
        try:
            for batch in self._ordering:
                self._refuse_missing_inputs(batch)
                for truth in truths:
                    batch = truth.added_to(batch)
                yield batch
        finally:
            noted = defaultdict[Finding, list[str]](list)
            for table in tables:
                for note in table.notes + table.reader.notes:
                    noted[note].append(table.name)
            self.notes += [replace(own, text=f"{listing(names, most=3)}: {own.text}") for own, names in noted.items()]
        self.notes += [finding for log in self._logs for finding in log.findings]
        self.notes += self._apart() + [Kind.TRUTH_ONLY(source=table.name) for table in tables if table.is_truth]
        if self.is_provisional:
            self.notes.append(Kind.PROVISIONAL(rows=counted(self._ordering.provisional_rows, "row")))

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Adds to an error that the tables' times do not overlap, if so, since that is then its likely cause."""
        try:
            yield
        except (DataError, InferenceError) as error:
            if self._ordering and self._apart() and not any(t.has_failed or is_live(t.data) for t in self._tables):
                with suppress(DataError):
                    self._ordering.skip_the_rest()
                    error.args = ("\n".join([str(error), *map(str, self._apart())]),)
            raise

    def _reader_for(self, table: Table, among: int) -> Reader:
        truth, has_sheets = among > 1 or bool(self.wanted.optional), among == 1 or table.name.lower().endswith("xlsx")
        options = self.options if has_sheets else replace(self.options, sheet=None)
        reader = Reader(self.program, options, self.wanted.by, truth, is_partial=among > 1)
        reader.labels, reader.origins = self.labels, self.origins
        return self._adopting(reader, table)

    def _adopting(self, reader: Reader, table: Table) -> Reader:
        if conventions := self.conventions_by_table.get(table.signature):
            reader.adopt(deepcopy(conventions))
        return reader

    def _choose_columns(self) -> Choice:
        """Checks that the tables together have what the model reads, and that each has a part in that."""
        wanted, tables = self.wanted, self._tables
        sources = wanted.columns.formulas[str(wanted.time)].origins if wanted.computed_time else ()
        match_titles(tables, {wanted.by, wanted.time, *sources, *wanted.time_parts})
        found = set[str]().union(*(table.columns for table in tables))
        choice = wanted.choice(found)
        required = wanted.required_by(choice)
        if absent := [name for name in required if name not in found]:
            others = [title for table in tables for title in table.reader.wanted.unread]
            others += [title for log in self._logs for title in log.titles()]
            places = [
                *(own.name for own in tables if not isinstance(own.data, Topic)),
                *(own.path for own in self._logs),
            ]
            absent = [name for name in absent if name != wanted.time] or absent
            raise DataError(wanted.absence(absent, others, listing(map(str, places))))
        for log in self._logs:
            if not any(isinstance(table.data, Topic) and table.data.log is log for table in tables):
                raise DataError(f"{log.path}: the model reads none of its topics\n  help: leave it out")
        computes_time = wanted.computed_time and wanted.time not in choice.taken
        timing = set(sources) if computes_time else {wanted.time}
        for table in tables:
            own = table.reader.wanted
            if absent := [name for name in required if name in timing and name not in table.columns]:
                raise DataError(wanted.absence(absent, own.unread, table.name))
            if len(tables) > 1 and not table.columns.intersection(required) - {*timing, *own.time_parts, wanted.by}:
                table.is_truth = bool(table.columns.intersection(own.optional))
                if not table.is_truth:
                    raise DataError(
                        f"{table.name}: the model reads none of its columns but the time; "
                        f"the others are {quoted(own.unread) or 'none'}\n"
                        f"  help: leave it out, or name what it has with {option('columns')}"
                    )
            own.agreed, own.optional = choice, wanted.optional
        if choice.taken and len(tables) > 1:
            self.notes.append(taken_note(choice))
        return choice

    def _queues(self, time: ComputedTime | None, carried: Mapping[str, Batch]) -> dict[Table | str, Queue]:
        """Gives each table's batches, and before them the `carried` ones, with times that can be compared."""
        timed, firsts, streams = time.added_to if time else None, dict[Table, Batch](), {}
        shifts = offsets(getattr(self.options, "shift", None) or {}, [table.short_names for table in self._tables])
        for table, offset in zip(self._tables, shifts, strict=True):
            self._adopting(table.reader, table)
            first, stream = table.peeked()
            zone = self.options.timezone or ("UTC" if table.reader.times.dates.zoned else None)
            moved = partial(shifted, offset, zone) if offset else None
            streams[table] = _mapped(moved, _mapped(timed, stream))
            if first := next(_mapped(moved, _mapped(timed, iter([first])))):
                firsts[table] = earliest_row(first)
        if len({frozenset(batch.given) for batch in [*firsts.values(), *carried.values()]}) > 1:
            raise DataError("the rows that wait in the checkpoint were read from other columns than these")
        if all(table.is_truth for table in firsts) and not carried:
            raise DataError(f"{listing(table.name for table in self._tables)}: there are no rows of data")
        if firsts:
            self.times = max((table.reader.times for table in firsts), key=lambda times: bool(times.dated))
        clock = CommonClock([table.reader.times for table in firsts], list(firsts.values()), list(carried.values()))
        queues: dict[Table | str, Queue] = {
            log: Queue("the checkpoint", "row", iter([clock(batch)]), log) for log, batch in carried.items()
        }
        pieces = Counter[str]()
        for table in self._tables:
            # The next piece of a log gets the same name, whatever its file is called.
            log = f"{table.signature} {pieces[table.signature]}" if self._tables[1:] else ""
            pieces[table.signature] += 1
            start = clock(firsts[table]).times if table in firsts else None
            queues[table] = Queue(table.name, table.word, _mapped(clock, streams[table]), log, start)
        return queues

    def _sequel(self, late: float | None) -> Sequel:
        if getattr(self.options, "skip_done", False):
            return Sequel.LONGER_TABLES
        return Sequel.LATE_ROWS if late is not None and getattr(self.options, "checkpoint", None) else Sequel.NOTHING

    def _refuse_missing_inputs(self, batch: Batch) -> None:
        for row, column in np.argwhere(np.isnan(batch.inputs))[:1].tolist():
            name = self.wanted.inputs[column]
            raise DataError(
                f"{batch.places.name(row)}: the input '{name}' is missing, as no table has it at this time\n"
                f"  help: {input_gap_advice(name, self.wanted.title(name))}"
            )

    def _apart(self) -> list[Finding]:
        """Warns of a table whose times meet those of no other, unless it is a piece of the same log as another."""
        assert self._ordering
        signatures = {table.name: table.signature for table in self._tables}
        spans = {name: span for name, span in self._ordering.spans().items() if name in signatures}
        pieces = Counter(map(signatures.get, spans))
        for name, (first, last) in spans.items():
            others = {own: spans[own] for own in spans if own != name} if pieces[signatures[name]] == 1 else {}
            if others and all(last < start or end < first for start, end in others.values()):
                shown = (f"{own} ({' to '.join(map(self._shown, spans[own]))})" for own in (name, next(iter(others))))
                return [Kind.TIMES_APART(tables=" and of ".join(shown))]
        return []

    def _shown(self, ticks: float) -> str:
        return str(np.datetime64(round(ticks), "s")) if self.times.dated else f"{ticks:.15g}"


def _names(given: Sequence[Data]) -> list[str]:
    paths = [os.path.realpath(data) for data in given if isinstance(data, str | os.PathLike)]
    for twice in (path for path, count in Counter(paths).items() if count > 1):
        raise OptionError(f"{os.path.basename(twice)} is given twice, so its readings would count twice")
    return [name_of(data, "the data" if len(given) == 1 else f"table {n}") for n, data in enumerate(given, 1)]


def _mapped(change: Callable[[Batch], Batch] | None, batches: Iterator[Batch | None]) -> Iterator[Batch | None]:
    return (change(batch) if change and batch else batch for batch in batches)
