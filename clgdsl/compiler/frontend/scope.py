"""The model's names: each is declared once, in any order, and defined when first needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from clgdsl.compiler.builtins.columns import Columns
from clgdsl.compiler.builtins.functions import BUILT_INS
from clgdsl.compiler.builtins.lookup import LookupTable
from clgdsl.compiler.frontend.expressions import Context
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.nodes import (
    NEXT_ROW,
    NOISE,
    PARAM,
    PREVIOUS,
    ROW,
    STATE,
    TABLE,
    Graph,
    array_of,
    nodes_in,
    traits,
)
from clgdsl.language import syntax
from clgdsl.language.diagnostics import AlreadyReported, Fault, Faults, Span
from clgdsl.wording import did_you_mean, option

RESERVED = {
    "t": ("the time of the row", "choose another name"),
    "dt": ("the time between rows", "for a fixed step choose another name, such as 'const step = 0.1'"),
    "pi": ("3.14159...", "remove this declaration"),
    "inf": ("infinity", "choose another name"),
}
TRAIT_WORDS = {
    PREVIOUS: "previous()",
    NOISE: "noise",
    STATE: "a state",
    NEXT_ROW: "the next row",
    ROW: "the data",
    PARAM: "a param",
    TABLE: "a table",
}
ARTICLES = {
    "input": "an input",
    "noise": "a noise",
    "time": "the time column",
    "fn": "a function",
    "data": "a computed column",
}
# These read a column by their name, so they may share it with a computed one.
READERS = ("input", "time", "measurement")


@dataclass
class Entry:
    name: syntax.Name
    kind: str
    define: Callable[[], np.ndarray] | None = None
    function: syntax.Function | LookupTable | None = None
    value: np.ndarray | None = None
    status: str = "waiting"
    used: bool = False

    @property
    def noun(self) -> str:
        return ARTICLES.get(self.kind, f"a {self.kind}")


class Scope:
    def __init__(self, graph: Graph, faults: Faults, dt_varies: bool) -> None:
        self.graph, self.faults = graph, faults
        self.entries: dict[str, Entry] = {}
        self.computed: dict[str, Entry] = {}
        self.columns = Columns()
        # Declarations that were refused. What follows from their absence is no further error.
        self.refused: list[Entry] = []
        self.built_in = {
            "t": array_of([graph.symbol("t")], ()),
            "dt": array_of([graph.symbol("dt") if dt_varies else 1.0], ()),
            "pi": np.array(math.pi),
            "inf": np.array(math.inf),
        }

    def check_new(self, name: syntax.Name, kind: str = "let") -> None:
        if name.text in RESERVED:
            meaning, advice = RESERVED[name.text]
            raise Fault(name.span, f"'{name.text}' is built in: it means {meaning}", advice)
        if earlier := self.entries.get(name.text) or (None if kind in READERS else self.computed.get(name.text)):
            line = self.faults.source.line_number(earlier.name.span)
            advice = "rename one of them"
            if {earlier.kind} < {"state", "measurement"}:
                advice += f"; a measurement can read a column of another name with {option('columns')}"
            raise Fault(name.span, f"'{name.text}' is already declared, as {earlier.noun} on line {line}", advice)

    def declare(self, entry: Entry) -> None:
        with self.faults.collect():
            self.check_new(entry.name, entry.kind)
            (self.computed if entry.kind == "data" else self.entries)[entry.name.text] = entry
            if entry.kind in READERS[1:] and entry.name.text in self.computed:
                self.computed[entry.name.text].used = True
            return
        self.refused.append(entry)

    def defined(self, entry: Entry) -> np.ndarray:
        if entry.status == "waiting" and entry.define:
            entry.status = "defining"
            try:
                with self.faults.collect():
                    entry.value = entry.define()
            finally:
                entry.status = "done"
        if entry.value is None:
            raise AlreadyReported
        return entry.value

    def value(self, name: syntax.Name, context: Context) -> np.ndarray:
        entry = None if name.text in context.local else self._find(name.text)
        if name.text in context.local:
            value = context.local[name.text]
            context.used.add(name.text)
            if value is None:
                raise AlreadyReported
        elif name.text in self.built_in:
            value = self.built_in[name.text]
        elif entry is None:
            raise self._unknown(name, context)
        elif entry.kind == "measurement" and context.over_rows and entry.status == "done":
            value = self.defined(entry)
        else:
            value = self._read(entry, name)
        if name.primed:
            value = self._primed(name, entry, value, context)
        for trait, words in TRAIT_WORDS.items():
            if traits(value) & trait & ~context.allowed:
                raise self._out_of_place(name, entry, words, context)
        return value

    def function(self, name: syntax.Name, context: Context) -> syntax.Function | LookupTable | None:
        entry = self.entries.get(name.text)
        if entry is None or entry.kind not in ("fn", "table"):
            return None
        entry.used = True
        if getattr(entry.function, "is_keyed", False):
            if not context.over_rows:
                advice = f"write 'data x = {name.text}(...)' on a line of its own, and use x here"
                raise Fault(name.span, "a table with a key can be read only in a 'data' line, or after 'when'", advice)
        elif entry.kind == "table" and not context.allowed & TABLE:
            raise self._out_of_place(name, entry, TRAIT_WORDS[TABLE], context)
        if entry.function is None:
            raise AlreadyReported
        return entry.function

    def quote(self, span: Span) -> str:
        return self.faults.source.quote(span)

    def explain_unknown_function(self, name: str) -> str:
        if entry := self._find(name):
            return f"'{name}' is {entry.noun}: write {name}[0] to index it, or {name} * (...) to multiply"
        return did_you_mean(name, [known for known, entry in self.entries.items() if entry.function])

    def _find(self, name: str) -> Entry | None:
        return self.computed.get(name) or self.entries.get(name)

    def _read(self, entry: Entry, name: syntax.Name) -> np.ndarray:
        entry.used = True
        if entry.status == "defining":
            raise Fault(name.span, f"'{name.text}' is defined in terms of itself")
        if entry.define is None:
            advice = {
                "fn": f"call it: {name.text}(...)",
                "table": f"look it up: {name.text}(...)",
                "measurement": f'to use its column in a formula, write data x = column("{name.text}")',
                "time": "write t, the time since the first row",
                "report": "name the formula with 'let', and use that in both places",
            }[entry.kind]
            raise Fault(name.span, f"'{name.text}' is {entry.noun}, which has no value in a formula", advice)
        return self.defined(entry)

    def _primed(self, name: syntax.Name, entry: Entry | None, value: np.ndarray, context: Context) -> np.ndarray:
        kind = entry.kind if entry else "time" if name.text == "t" else "name"
        if kind in ("input", "data", "time"):
            group = "next_t" if kind == "time" else "next_input"
            return substitute(value, {node: self.graph.symbol(group, node.detail[1]) for node in nodes_in(value)})
        if kind != "state":
            advice = f"to transpose it, write transpose({name.text})" if value.ndim == 2 else "remove the prime"
            raise Fault(name.span, f"'{name.text}' takes no prime: only states, inputs and t have a next value", advice)
        if context.next_value is None:
            raise Fault(
                name.span,
                f"{name.text}' is the next value, which only the transition block can use",
                "remove the prime",
            )
        return context.next_value(name)

    def _out_of_place(self, name: syntax.Name, entry: Entry | None, words: str, context: Context) -> Fault:
        written = name.text + ("'" if name.primed else "")
        direct = entry and entry.kind != "let" and not name.primed
        reason = f"'{written}' is {entry.noun}" if entry and direct else f"{written} depends on {words}"
        advice = {
            "a const": "write 'let' for a formula, or 'param' for a value that can change",
            "a measurement": "a measurement sees its own row, and gets its noise from its distribution",
        }.get(context.place, "")
        return Fault(name.span, f"{context.place} cannot depend on {words}, and {reason}", advice)

    def _unknown(self, name: syntax.Name, context: Context) -> Fault:
        if name.text in BUILT_INS:
            return Fault(name.span, f"'{name.text}' is a function", f"call it: {name.text}(...)")
        advice = {"e": "write exp(1)", "π": "write pi", "I": "write eye(n) for an identity matrix"}.get(name.text)
        advice = advice or did_you_mean(name.text, [*context.local, *self.entries, *self.computed, *self.built_in])
        advice = advice or (f'to read a column of the file, write column("{name.text}")' if context.over_rows else "")
        advice = advice or "declare it with 'const', 'param' or 'input', or in a state block"
        return Fault(name.span, f"'{name.text}' is not declared", advice)
