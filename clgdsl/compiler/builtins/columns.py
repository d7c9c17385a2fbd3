"""Computed columns, and the conditions on readings: formulas over a file's rows, which no filter ever sees."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from clgdsl.compiler.builtins import geometry
from clgdsl.compiler.builtins.functions import BuiltIn
from clgdsl.compiler.builtins.labels import LOOKING_UP
from clgdsl.compiler.graph.arrays import elementwise
from clgdsl.compiler.graph.nodes import Expr, Exprs, Node, apply, array_of, reachable
from clgdsl.language.diagnostics import Span

# The operations that read earlier rows.
REMEMBERING = ("first", "previous")
LOGICAL = ("fill", "where", "differs", "<", "<=", ">", ">=", "==", "!=", "and", "or")
# Those that give the same bits on any machine.
EXACT = ("symbol", "add", "sub", "mul", "div", "neg", "abs", *LOGICAL, *REMEMBERING, *LOOKING_UP)


def _earlier(op: str, x: np.ndarray) -> np.ndarray:
    return array_of([v.graph.node(op, (v,)) if isinstance(v, Node) else v for v in x.ravel().tolist()], x.shape)


def _held(x: np.ndarray) -> np.ndarray:
    return _fill(x, _earlier("previous", x))


def _fill(x: np.ndarray, value: np.ndarray) -> np.ndarray:
    return elementwise("fill", x, value)


def _changed(x: np.ndarray) -> np.ndarray:
    differences = elementwise("differs", x, _earlier("previous", x))
    return array_of([reduce(partial(apply, "or"), differences.ravel().tolist())], ())


def _east_north(*degrees: np.ndarray) -> np.ndarray:
    if len(degrees) == 2:
        # A fix needs both halves, so a gap in either must reach the other.
        both = [elementwise("add", a, elementwise("sub", b, b)) for a, b in (degrees, degrees[::-1])]
        degrees += tuple(_earlier("first", half) for half in both)
    return geometry.east_north(*degrees)


OVER_ROWS = {
    **{op: BuiltIn(partial(_earlier, op)) for op in REMEMBERING},
    "changed": BuiltIn(_changed),
    "held": BuiltIn(_held),
    "fill": BuiltIn(_fill, 2, 2),
    "east_north": BuiltIn(_east_north, 2, 4),
}
# These take text, so they are read apart from the other functions.
TAKING_TEXT = ("column", "index")
# The groups of symbols that stand for a file's columns: as numbers, and as labels.
SOURCE_GROUPS = ("column", "label")


class Formula(NamedTuple):
    value: Expr
    span: Span
    origins: frozenset[str | None] = frozenset()


class Choice(NamedTuple):
    """What to read from a table."""

    # Computed columns that it has under their own names.
    taken: list[str]
    sources: list[str]
    # How the sources are read, as the group and index of each symbol.
    symbols: Sequence[tuple[str, int]] = ()


@dataclass
class Columns:
    """A computed element has a slot among the inputs. A source is a symbol of one of the `SOURCE_GROUPS`."""

    # The titles that column() names.
    sources: list[str] = field(default_factory=list)
    # Those of them that are read as labels, and by their codes the labels that the model itself names.
    labelled: set[str] = field(default_factory=set)
    labels: dict[float, str] = field(default_factory=dict)
    # By name, each after those that it reads.
    formulas: dict[str, Formula] = field(default_factory=dict)
    slots: dict[str, int] = field(default_factory=dict)
    # Those that the compiler has added for previous() in `measure`. No table has them.
    implicit: list[str] = field(default_factory=list)
    # By measurement element.
    conditions: dict[int, Formula] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.formulas or self.conditions)

    @cached_property
    def remembered(self) -> list[Node]:
        """Lists the nodes that read earlier rows, in the order of their places in a checkpoint."""
        values = [formula.value for formula in (*self.formulas.values(), *self.conditions.values())]
        return [node for node in reachable(array_of(values)) if node.op in REMEMBERING]

    @cached_property
    def keyed(self) -> dict[tuple[str, int], Any]:
        """For each column that is looked up by a key, under "place" and its slot: the search for its row."""
        values = {slot: self.formulas[name].value for name, slot in self.slots.items()}
        return {("place", slot): x.args[0] for slot, x in values.items() if isinstance(x, Node) and x.op == "listed"}

    @cached_property
    def relative(self) -> set[str]:
        """The sources that are only subtracted from their own earlier values, so that any origin gives the same."""
        values = [formula.value for formula in (*self.formulas.values(), *self.conditions.values())]
        copies: dict[Expr, int] = {}
        absolute = set[int | None]()
        for node in reachable(array_of(values)):
            if node.op == "symbol" and node.detail[0] == "column":
                copies[node] = node.detail[1]
            elif node.op in REMEMBERING and node.args[0] in copies:
                copies[node] = copies[node.args[0]]
            elif len(read := {copies.get(arg) for arg in node.args}) > 1 or node.op != "sub":
                absolute |= read
        return {self.sources[index] for index in set(copies.values()) - absolute - set(map(copies.get, values))}

    @property
    def has_rounded_functions(self) -> bool:
        """Whether a formula calls a function whose last digit depends on the library that computes it."""
        return any(node.op not in EXACT for node in reachable(array_of([own.value for own in self.formulas.values()])))

    @cached_property
    def in_conditions(self) -> list[str]:
        return self.read_by([condition.value for condition in self.conditions.values()])

    def read_by(self, values: Exprs, group: str = "input") -> list[str]:
        """The computed elements that `values` read directly."""
        slots = _indices(values, group) if self.slots else set()
        return [name for name, slot in self.slots.items() if slot in slots]

    def as_label(self, value: Expr) -> Expr:
        """Returns the same value with its column read as text, if it only passes on what a column holds."""
        if not isinstance(value, Node):
            return value
        if value.op == "symbol" and value.detail[0] == "column":
            self.labelled.add(self.sources[value.detail[1]])
            return value.graph.symbol("label", value.detail[1])
        if value.op == "symbol" and (names := self.read_by(value)):
            formula = self.formulas[names[0]].value
            return value if (label := self.as_label(formula)) is formula else label
        first = {"where": 1, "fill": 0, **dict.fromkeys(REMEMBERING, 0)}.get(value.op)
        if first is None:
            return value
        return value.graph.node(value.op, (*value.args[:first], *map(self.as_label, value.args[first:])))

    def without(self, names: Collection[str]) -> "Columns":
        """Drops the formulas of these elements, whose values will come from elsewhere."""
        formulas = {name: formula for name, formula in self.formulas.items() if name not in names}
        return replace(self, formulas=formulas, slots={name: self.slots[name] for name in formulas})

    def origins(self, value: Expr) -> set[str | None]:
        """The titles that it is computed from, however indirectly, and None if the clock is among them."""
        titles: set[str | None] = {self.sources[index] for _, index in _sources(value)}
        titles |= {None} if _indices(value, "t") | _indices(value, "dt") else set()
        return titles.union(*(self.formulas[name].origins for name in self.read_by(value)))

    def choose(self, wanted: Iterable[str], found: Collection[str], bound: Collection[str] = ()) -> Choice:
        """How to get the `wanted` elements and the conditions from the columns `found`. It may name absent sources.

        Sources come first, unless the user has `bound` a name, or the table has all that `simulate` would write.
        """
        conditions = array_of([condition.value for condition in self.conditions.values()])
        wanted = [*wanted, *self.in_conditions]

        def taking(takes: Callable[[str], bool]) -> Choice:
            needed, symbols, taken = set(wanted), _sources(conditions), []
            for name, (value, *_) in reversed(self.formulas.items()):
                if name in needed and takes(name):
                    taken.append(name)
                elif name in needed:
                    needed.update(self.read_by(value))
                    symbols |= _sources(value)
            titles = [self.sources[index] for index in sorted({index for _, index in symbols})]
            return Choice(taken[::-1], titles, sorted(symbols))

        wanted = [name for name in wanted if name in self.slots]
        own = set(found) & set(self.formulas)
        forced, blocked = own & set(bound) - set(self.sources), set[str]()
        for name, (value, *_) in self.formulas.items():
            lacks = any(self.sources[index] not in found for _, index in _sources(value))
            if lacks or blocked.intersection(self.read_by(value)) - own:
                blocked.add(name)
        computed = taking(forced.__contains__)
        if set(computed.sources) <= set(found):
            return computed
        return taking((own if own >= set(wanted) - set(self.implicit) else own & (blocked | forced)).__contains__)


def _indices(values: Exprs, group: str) -> set[int]:
    return {node.detail[1] for node in reachable(values) if node.op == "symbol" and node.detail[0] == group}


def _sources(values: Exprs) -> set[tuple[str, int]]:
    return {node.detail for node in reachable(values) if node.op == "symbol" and node.detail[0] in SOURCE_GROUPS}
