"""From the raw numbers of a row to the packed row: its `data` formulas, its conditions and what they remember.

A gap is NaN. A value that has failed, such as the log of a negative number, is infinite: a fault only if it is needed.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.driver import Driver, chunk_length
from clgdsl.compiler.builtins.columns import REMEMBERING
from clgdsl.compiler.builtins.labels import LOOKING_UP
from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.graph.nodes import Expr, Node, array_of, reachable
from clgdsl.compiler.graph.primitives import PRIMITIVES
from clgdsl.compiler.graph.requirements import index_rule
from clgdsl.compiler.program import Program, names
from clgdsl.engine.job import Job
from clgdsl.kernels.indexing import first_marked, item
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Clock, clock, row_entries

# Names a raw number by the group and index of its symbol. The group "clock" is a `Clock`, which the caller has worked
# out from more digits than a row holds.
Field = tuple[str, int]
CLOCK: tuple[Field, ...] = tuple(("clock", index) for index in range(len(Clock._fields)))
MOST_SERIES = 512


class Cause(Enum):
    INDEX = auto()
    BACKWARDS = auto()
    # These three have failed.
    COLUMN = auto()
    CONDITION = auto()
    READING = auto()
    # These three are gaps that something needs.
    NO_TIME = auto()
    GAP_IN_TRANSITION = auto()
    GAP_IN_PRIOR = auto()


class Fault(NamedTuple):
    """`subject` is the node of an index, the place of a condition's measurement, or else a column's name."""

    cause: Cause
    subject: Any


class History(NamedTuple):
    """What a row needs to know of those before it. Before the first, `rows` is 0 and the rest is not read."""

    rows: Cell
    origin: Cell
    time: Cell
    inputs: Array
    # For each of the model's `remembered` nodes.
    memory: Array


class Admitted(NamedTuple):
    """`fault` counts from 1 among the `faults`, and is 0 for none. For an index, `culprit` is its value."""

    packed: Array
    time: Array
    fault: Array
    culprit: Array
    # For each of the `searches`: its key if that is not listed, and else NaN.
    unlisted: Sequence[Array]
    # For each of the `keyed` columns: its row of the table, or NaN.
    places: Sequence[Array]


class Admission:
    """Admits rows that have these `fields`. A computed column that is among them is taken as it stands."""

    def __init__(self, program: Program, fields: Sequence[Field]) -> None:
        self.program, self.fields, columns = program, fields, program.columns
        self.blank = History(0.0, 0.0, 0.0, np.zeros(len(program.inputs)), np.zeros(len(columns.remembered)))
        self.used = [name for name in program.inputs if name in {*program.driving_inputs, *columns.in_conditions}]
        time = [] if CLOCK[0] in fields else [str(program.time_column)]
        wanted, roots = {*self.used, *time, *names(program.sensors)}, []
        for name, formula in reversed(columns.formulas.items()):
            if name in wanted and ("input", columns.slots[name]) not in fields:
                wanted.update(columns.read_by(formula.value))
                roots.append(formula.value)
        nodes = reachable(array_of(roots + [condition.value for condition in columns.conditions.values()]))
        self.computed = set(nodes)
        self.searches = [node for node in nodes if node.op == "place"]
        self.lookups = [node for node in nodes if node.op in LOOKING_UP]
        self.faults = [Fault(Cause.INDEX, node) for node in nodes if node.op == "index"]
        if time and time[0] in columns.slots:
            self.faults += [Fault(Cause.COLUMN, time[0]), Fault(Cause.NO_TIME, time[0])]
        self.faults += [
            Fault(Cause.BACKWARDS, program.time_column),
            *(Fault(Cause.COLUMN, name) for name in program.driving_inputs),
            *(Fault(Cause.CONDITION, index) for index in columns.conditions),
            *(Fault(Cause.GAP_IN_TRANSITION, name) for name in self.used if self._is_in_transition(name)),
            *(Fault(Cause.GAP_IN_PRIOR, name) for name in program.computed_in("prior")),
            *(Fault(Cause.READING, sensor.name) for sensor in program.sensors),
        ]

    def _is_in_transition(self, name: str) -> bool:
        program = self.program
        read = program.computed_in("transition") + program.computed_in("transition", "next_input")
        return name in read or name not in program.columns.slots

    def listings(self, tables: Mapping[str, Grid]) -> list[np.ndarray]:
        """For each of the `lookups`: the keys in order, each followed by its place; or the values to pick from."""
        found = []
        for node in self.lookups:
            if node.op == "listed":
                found.append(np.ascontiguousarray(tables[node.detail[0]].values[:, node.detail[1]]))
                continue
            listed = node.detail
            keys = tables[listed.table].values[:, : len(node.args)] if listed.table else np.c_[listed.codes,]
            found.append(np.column_stack([keys, np.arange(len(keys))])[np.lexsort(keys.T[::-1])].astype(float))
        return found

    def __call__(self, before: History, numbers: Array, listings: Sequence[Array] = ()) -> tuple[History, Admitted]:
        row = _Row(self, before, dict(zip(self.fields, numbers, strict=False)), listings)
        program, now = self.program, row.clock()
        inputs = [row.named(name) if name in self.used else 0.0 for name in program.inputs]
        values = [row.admitted_reading(index) for index in range(len(program.sensors))]
        previous = jnp.where(row.is_first, jnp.array(inputs, float), before.inputs)
        packed = jnp.array(row_entries(now, inputs, previous, values), float)
        fault = first_marked(jnp.array([row.has(fault) for fault in self.faults]))
        culprit: Cell = 0.0
        for number, (cause, node) in enumerate(self.faults, 1):
            culprit = jnp.where(fault == number, row.value(node.args[0]), culprit) if cause is Cause.INDEX else culprit
        unlisted = [row.unlisted(node) for node in self.searches]
        keyed = [node if node in self.computed else None for node in program.columns.keyed.values()]
        places = [jnp.asarray(row.value(node) if node else np.nan, float) for node in keyed]
        after = History(before.rows + 1, row.origin, row.time, jnp.array(inputs, float), jnp.array(row.memory, float))
        return after, Admitted(
            packed, jnp.asarray(row.time, float), fault, jnp.asarray(culprit, float), unlisted, places
        )


def compiled_admission(job: Job, fields: tuple[Field, ...]) -> tuple[Admission, Driver]:
    """The driver takes the `listings` as its constants."""

    def made() -> tuple[Admission, Driver]:
        admission, origin = Admission(job.program, fields), job.origin_without_sizes("admit", fields)

        def step(before: History, numbers: Array, draws: None, listings: Any, _: Array) -> tuple[History, Admitted]:
            return admission(before, numbers, listings)

        length = 8 * chunk_length(len(fields) + 2 * len(job.program.inputs))
        return admission, Driver(step, lambda numbers: None, origin, admission.blank, length, MOST_SERIES)

    return job.model.kept(("admit", fields), made)


class _Row:
    """Computes each node of one row once. `memory` is what the next row will remember."""

    def __init__(
        self, admission: Admission, before: History, given: dict[Field, Cell], listings: Sequence[Array]
    ) -> None:
        self.program, self.columns, self.given = admission.program, admission.program.columns, given
        self.listings, self.known = dict(zip(admission.lookups, listings, strict=True)), dict[Node, Cell]()
        self.before, self.is_first = before, before.rows == 0
        self.earlier = [jnp.where(self.is_first, np.nan, own) for own in before.memory]
        self.memory, name = list(self.earlier), self.program.time_column
        self.time: Cell = 0.0
        self.origin: Cell = 0.0
        if CLOCK[0] not in given and name:
            self.time = self.named(name)
            self.origin = jnp.where(self.is_first, self.time if self.program.time_unit else 0.0, before.origin)

    def clock(self) -> Clock:
        if CLOCK[0] in self.given:
            return Clock[Any](*(self.given[field] for field in CLOCK))
        last = jnp.where(self.is_first, self.time, self.before.time)
        return clock(
            self.before.rows, (0, self.time) if self.program.time_column else None, (0, last), (0, self.origin), 1.0
        )

    def named(self, name: str) -> Cell:
        """An input, declared or computed."""
        return self.value(self.program.graph.symbol("input", self.program.inputs.index(name)))

    def reading(self, index: int) -> Cell:
        name = self.program.sensors[index].name
        return self.named(name) if name in self.columns.slots else self.given["measured", index]

    def admitted_reading(self, index: int) -> Cell:
        """It is missing if its condition does not hold, or an input that its equations read has a gap."""
        reading = self.reading(index)
        if condition := self.columns.conditions.get(index):
            reading = jnp.where(jnp.abs(self.value(condition.value)) > 0, reading, np.nan)
        for slot in self.program.sensors[index].needs:
            reading = jnp.where(jnp.isnan(self.named(self.program.inputs[slot])), np.nan, reading)
        return reading

    def has(self, fault: Fault) -> Any:
        cause, subject = fault
        match cause:
            case Cause.INDEX:
                index = jnp.asarray(self.value(subject.args[0]))
                return jnp.isfinite(index) & ~index_rule(subject.detail.size)[0](index)  # type: ignore[arg-type]
            case Cause.BACKWARDS:
                now = self.clock()
                return ~(jnp.isfinite(now.time + now.gap) & (now.gap >= 0))
            case Cause.COLUMN:
                return jnp.isinf(self.named(subject))
            case Cause.CONDITION:
                holds = self.value(self.columns.conditions[subject].value)
                return jnp.isinf(holds) & ~jnp.isnan(self.reading(subject))
            case Cause.READING:
                return jnp.isinf(self.admitted_reading(names(self.program.sensors).index(subject)))
        # A column that the transition reads only primed is not needed on the first row.
        only_primed = subject in self.columns.slots and subject not in self.program.computed_in("transition")
        rows = {Cause.GAP_IN_PRIOR: self.is_first, Cause.GAP_IN_TRANSITION: ~(self.is_first & only_primed)}
        return jnp.isnan(self.named(subject)) & rows.get(cause, True)

    def unlisted(self, search: Node) -> jax.Array:
        key = jnp.array([self.value(arg) for arg in search.args], float)
        return jnp.where(jnp.isnan(self.value(search)) & jnp.isfinite(key).all(), key, np.nan)

    def value(self, expression: Expr) -> Cell:
        if not isinstance(expression, Node):
            return np.inf if np.isnan(expression) else float(expression)
        for node in reachable(expression, lambda node: node not in self.known):
            if node not in self.known:
                self.known[node] = self._symbol(*node.detail) if node.op == "symbol" else self._operation(node)
        return self.known[expression]

    def _symbol(self, group: str, index: int) -> Cell:
        if group == "measured":
            return self.reading(index)
        if group in ("t", "dt"):
            return self.clock().time if group == "t" else self.clock().gap
        if group == "input" and (group, index) not in self.given:
            return self.value(self.columns.formulas[self.program.inputs[index]].value)
        return self.given[group, index]

    def _operation(self, node: Node) -> Cell:
        args = list(map(self.value, node.args))
        if node.op in REMEMBERING:
            earlier = self.earlier[place := self.columns.remembered.index(node)]
            is_news = jnp.isfinite(args[0]) & (jnp.isnan(earlier) | (node.op != "first"))
            self.memory[place] = jnp.where(is_news, args[0], earlier)
            return self.memory[place] if node.op == "first" else earlier
        fault = _inherited(node.op, args)
        if node.op == "place":
            return jnp.where(fault != 0, fault, _place(self.listings[node], args))
        if node.op == "listed":
            result: Cell = item(self.listings[node], jnp.where(fault != 0, 0, args[0]).astype(np.int32))
        else:
            result = PRIMITIVES[node.op].run(jnp, args, node.detail)
        # This also keeps a product from fusing with a sum, so that a * b - a * b is exactly 0.
        return jnp.where(fault != 0, fault, jnp.where(jnp.isfinite(result), result, np.inf))


def _inherited(op: str, args: Sequence[Cell]) -> Cell:
    """0 if the operands are sound, NaN for a gap and infinity for a failure, unless the result is settled without."""
    faults = [
        (0.0 if np.isfinite(x) else np.inf) if isinstance(x, float) else jnp.where(jnp.isfinite(x), 0.0, jnp.abs(x))
        for x in args
    ]
    if op == "where":
        return faults[0] + jnp.where(args[0] != 0, faults[1], faults[2])
    if op == "fill":
        return jnp.where(jnp.isnan(args[0]), faults[1], faults[0])
    if op in ("and", "or"):
        settles = [(own == 0) & ((x != 0) == (op == "or")) for x, own in zip(args, faults, strict=True)]
        return jnp.where(settles[0] | settles[1], 0.0, sum(faults))
    return 0.0 if op == "differs" else sum(faults)


def _place(listing: Array, key: Sequence[Cell]) -> jax.Array:
    """Finds a key among the sorted ones by a binary search. One that is not listed makes a gap."""
    found, last = jnp.zeros((), np.int32), len(listing) - 1
    for bit in reversed(range(last.bit_length())):
        entry, is_not_past = item(listing, trial := jnp.minimum(found + (1 << bit), last)), True
        for column in reversed(range(len(key))):
            is_not_past = (entry[column] < key[column]) | ((entry[column] == key[column]) & is_not_past)  # type: ignore[assignment]
        found = jnp.where(is_not_past, trial, found)
    entry = item(listing, found)
    return jnp.where((entry[:-1] == jnp.array(key)).all(), entry[-1], np.nan)
