"""Fills in a batch's computed columns, and blanks the readings that do not count.

A gap is NaN. A value that has failed, such as the log of a negative number, is infinite: an error only if it is needed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from clgdsl.compiler.builtins.columns import REMEMBERING, Formula
from clgdsl.compiler.builtins.labels import LOOKING_UP
from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.graph.nodes import Expr, Node, reachable
from clgdsl.compiler.graph.primitives import PRIMITIVES
from clgdsl.compiler.graph.requirements import index_rule
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job
from clgdsl.errors import DataError
from clgdsl.findings import Finding
from clgdsl.lowering.rows import Clock
from clgdsl.options.tables import Data, TableOptions
from clgdsl.runs.rows import timeline
from clgdsl.runs.rows.lookups import Lookups, Unlisted, unlisted_findings
from clgdsl.runs.rows.series import Records, Sorted, last_present
from clgdsl.tables.batch import Batch, Times, joined
from clgdsl.tables.cells import from_numpy
from clgdsl.tables.merging.reader import MergingReader
from clgdsl.tables.reader import Reader

FAILED = "look for a division by zero, the log or root of a negative number, or a latitude past 90 degrees"


class Computing:
    """`series` has what each series remembers. A call changes it only once `commit` says that its rows were used."""

    def __init__(self, program: Program, tables: Mapping[str, Grid] = {}) -> None:
        self.program, self.lookups, self.unlisted = program, Lookups(tables), Unlisted()
        memory = ("memory", "<f8", (len(program.columns.remembered),))
        self.series = Records([("position", timeline.position_type(program)), memory], memory=np.nan)
        self._pending: tuple[np.ndarray, np.ndarray, Unlisted] | None = None

    def __call__(self, batch: Batch) -> Batch:
        self._pending = None
        if not self.program.columns:
            return batch
        rows = Sorted.of(batch)
        slots = self.series.slots_of(rows.names)
        evaluation = Evaluation(self.program, self.lookups, rows, self.series.array[slots])
        with np.errstate(all="ignore"):
            completed = evaluation.completed()
        self._pending = slots, evaluation.after, evaluation.unlisted
        return completed if rows.order is None else completed[np.argsort(rows.order)]

    def commit(self) -> None:
        if self._pending:
            (slots, after, unlisted), self._pending = self._pending, None
            self.series.array[slots] = after
            self.unlisted += unlisted

    def findings(self, reader: Reader) -> list[Finding]:
        return unlisted_findings(self.unlisted, reader.labels)

    def restore(self, names: list[str], positions: np.ndarray, memory: np.ndarray) -> None:
        slots = self.series.slots_of(names)
        self.series.array["position"][slots], self.series.array["memory"][slots] = positions, memory


class Value(NamedTuple):
    numbers: np.ndarray
    is_finite: bool

    @staticmethod
    def of(numbers: np.ndarray) -> "Value":
        return Value(numbers, bool(np.isfinite(numbers).all()))


class Evaluation:
    """The formulas on one batch. `before` and `after` are its series' records."""

    def __init__(self, program: Program, lookups: Lookups, rows: Sorted, before: np.ndarray) -> None:
        self.program, self.columns, self.rows, self.batch = program, program.columns, rows, rows.batch
        self.before, self.after = before, before.copy()
        self.known: dict[Node, Value] = {}
        self.lookups, self.unlisted = lookups, Unlisted()

    def completed(self) -> Batch:
        program, columns, batch = self.program, self.columns, self.batch
        inputs, values = np.zeros((len(program.inputs), len(batch))), batch.values.T.copy()
        for slot, name in enumerate(program.inputs):
            if name in program.driving_inputs or name in columns.in_conditions:
                inputs[slot] = self._needed(name) if name in program.driving_inputs else self.named(name)
        for index, sensor in enumerate(program.sensors):
            counts = ~np.isnan(inputs[list(sensor.needs)]).any(0)
            if condition := columns.conditions.get(index):
                holds = self.value(condition.value).numbers
                counts &= np.abs(holds) > 0
                self._refuse(np.isinf(holds) & ~np.isnan(self._reading(index)), "the condition", condition)
            values[index] = np.where(counts, self._reading(index), np.nan)
            if formula := columns.formulas.get(sensor.name):
                self._refuse(np.isinf(values[index]), f"'{sensor.name}'", formula)
        number = self._clock.number
        for stage, group, needs in (
            ("transition", "input", True),
            ("transition", "next_input", number > 0),
            ("prior", "input", number == 0),
        ):
            for name in program.computed_in(stage, group):
                self._refuse_gap(np.isnan(inputs[columns.slots[name]]) & needs, name, f"the {stage} needs it")
        return replace(self._timed, inputs=inputs.T, values=values.T, given={})

    def value(self, expression: Expr) -> Value:
        for node in reachable(expression, lambda node: node not in self.known):
            if node not in self.known:
                self.known[node] = self._computed(node)
        return self.known[expression] if isinstance(expression, Node) else self._constant(expression)

    def named(self, name: str) -> np.ndarray:
        """An input, declared or computed."""
        return self.value(self.program.graph.symbol("input", self.program.inputs.index(name))).numbers

    def _constant(self, number: float) -> Value:
        return Value(
            np.broadcast_to(np.inf if np.isnan(number) else number, len(self.batch)), bool(np.isfinite(number))
        )

    def _computed(self, node: Node) -> Value:
        if node.op == "symbol":
            return Value.of(self._symbol(*node.detail))
        if node.op in REMEMBERING:
            return Value.of(self._remembered(node))
        operands = [self.known[arg] if isinstance(arg, Node) else Value(np.array(arg), arg == arg) for arg in node.args]
        args = [operand.numbers for operand in operands]
        if node.op in LOOKING_UP:
            columns = [np.broadcast_to(arg, len(self.batch)) for arg in args]
            return Value.of(self.lookups.evaluate(node, columns, self.unlisted))
        if node.op == "index":
            self._check_index(node, args[0])
        result = Value.of(np.asarray(PRIMITIVES[node.op].run(np, args, node.detail)))
        if result.is_finite and all(operand.is_finite for operand in operands):
            return result
        return Value.of(with_faults(np, node, args, result.numbers))

    def _symbol(self, group: str, index: int) -> np.ndarray:
        if (group, index) in self.batch.given:
            return self.batch.given[group, index]
        if group == "input":
            formula = self.columns.formulas.get(self.program.inputs[index])
            return self.value(formula.value).numbers if formula else self.batch.inputs[:, index]
        return self._reading(index) if group == "measured" else self._clock.time if group == "t" else self._clock.gap

    def _remembered(self, node: Node) -> np.ndarray:
        place, x = self.columns.remembered.index(node), self.value(node.args[0])
        before, present = self.before["memory"][:, place], np.isfinite(x.numbers)
        if node.op == "first":
            # Only a series' very first value counts as present, and it is then held.
            starts, seen = self.rows.bounds[:-1], np.cumsum(present)
            present &= seen == self.rows.each_row(np.where(np.isnan(before), seen[starts] - present[starts] + 1, -1))
        earlier, latest = last_present(x.numbers[None], present[None], before[:, None], self.rows.bounds)
        self.after["memory"][:, place] = latest[:, 0]
        return np.where(present, x.numbers, earlier[0]) if node.op == "first" else earlier[0]

    def _reading(self, index: int) -> np.ndarray:
        name = self.program.sensors[index].name
        return self.named(name) if name in self.columns.slots else self.batch.values[:, index]

    def _needed(self, name: str) -> np.ndarray:
        numbers = self.named(name)
        if formula := self.columns.formulas.get(name):
            self._refuse(np.isinf(numbers), f"'{name}'", formula)
        return numbers

    @cached_property
    def _timed(self) -> Batch:
        name = self.program.time_column
        if self.batch.times or name not in self.columns.slots:
            return self.batch
        time = np.array(self._needed(name))
        self._refuse_gap(np.isnan(time), name, "every row needs its time")
        return replace(self.batch, times=Times(np.zeros(len(time), np.int64), time, 1.0), time_cells=from_numpy(time))

    @cached_property
    def _clock(self) -> Clock[np.ndarray]:
        rows = self.rows._replace(batch=self._timed)
        now, self.after["position"] = timeline.clocks(self.program, rows, self.before["position"])
        return now

    def _check_index(self, node: Node, index: np.ndarray) -> None:
        holds, demand = index_rule(node.detail.size)
        if (wrong := np.isfinite(index) & ~holds(index)).any():
            wrong &= self.batch.places.numbers == self.batch.places.numbers[wrong].min()
            cause = f"{node.detail.subject} {demand}, but it is {index[wrong][0]:.15g}"
            raise self._error(wrong, cause, Formula(node, node.origin.span), "places count from 0")

    def _refuse(self, failed: np.ndarray, subject: str, formula: Formula) -> None:
        if failed.any():
            raise self._error(failed, f"{subject} has no finite value on this row", formula, FAILED)

    def _refuse_gap(self, gaps: np.ndarray, name: str, why: str) -> None:
        if gaps.any():
            advice = (
                "held(x) keeps the last value, as a rate needs; fill(x, 0) puts in 0, as an increment needs; "
                "fill(held(x), 0) also covers the rows before the first value"
            )
            raise self._error(gaps, f"'{name}' has a gap on this row, and {why}", self.columns.formulas[name], advice)

    def _error(self, wrong: np.ndarray, cause: str, formula: Formula, advice: str) -> DataError:
        places = self.batch.places[np.flatnonzero(wrong)]
        line = self.program.source.place(formula.span)
        return DataError(f"{places.name(int(places.numbers.argmin()))}: {cause} ({line})\n  help: {advice}")


def with_faults(xp: ModuleType, node: Node, args: Sequence[Any], result: Any) -> Any:
    """Puts gaps and failures into a node's result, under NumPy or jax.numpy."""
    # For each operand: 0 where it is sound, NaN at a gap, and infinity where it has failed.
    faults = [
        xp.where(xp.isfinite(x), 0.0, xp.abs(x)) if isinstance(arg, Node) else np.inf if arg != arg else 0.0
        for arg, x in zip(node.args, args, strict=True)
    ]
    fault = _inherited(xp, node.op, args, faults)
    return xp.where(fault != 0, fault, xp.where(xp.isfinite(result), result, np.inf))


def _inherited(xp: ModuleType, op: str, args: Sequence[Any], faults: Sequence[Any]) -> Any:
    """An operand's fault passes on, unless the result is settled without that operand."""
    if op == "where":
        return faults[0] + xp.where(args[0] != 0, faults[1], faults[2])
    if op == "fill":
        return xp.where(xp.isnan(args[0]), faults[1], faults[0])
    if op == "differs":
        return 0.0
    if op in ("and", "or"):
        settles = [(own == 0) & ((x != 0) == (op == "or")) for x, own in zip(args, faults, strict=True)]
        return xp.where(settles[0] | settles[1], 0.0, sum(faults))
    return sum(faults)


def read_whole(job: Job, options: TableOptions, data: Data) -> tuple[Batch, list[Finding]]:
    """Returns all rows with their computed columns, and the notes on them."""
    reader = MergingReader(job.program, options, job.by, tables=job.tables)
    computing, batches = Computing(job.program, job.tables), []
    with reader.explaining():
        for batch in reader.batches(data):
            batches.append(computing(batch))
            computing.commit()
    return joined(batches), reader.notes + computing.findings(reader)
