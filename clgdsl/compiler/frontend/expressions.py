"""Turns expressions into arrays of graph nodes, checking names and shapes on the way."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from clgdsl import limits
from clgdsl.compiler.builtins.columns import OVER_ROWS, TAKING_TEXT, Columns
from clgdsl.compiler.builtins.distributions import NAMES
from clgdsl.compiler.builtins.external import Functions, call_external
from clgdsl.compiler.builtins.functions import ANY_NUMBER, BUILT_INS, SPELLINGS, BuiltIn
from clgdsl.compiler.builtins.lookup import LookupTable
from clgdsl.compiler.frontend.text import TextReader, compares_text
from clgdsl.compiler.graph.arrays import (
    Misuse,
    check_shape,
    chosen,
    describe,
    elementwise,
    matmul,
    sizes,
    stack,
    whole_numbers,
)
from clgdsl.compiler.graph.indexing import IndexBound, along, picked
from clgdsl.compiler.graph.nodes import (
    BRANCH,
    NEXT_ROW,
    PARAM,
    PREVIOUS,
    ROW,
    STATE,
    Expr,
    Graph,
    Node,
    Origin,
    array_of,
    traits,
)
from clgdsl.compiler.transforms.previous import previous
from clgdsl.language import syntax
from clgdsl.language.diagnostics import Fault, Span
from clgdsl.wording import counted, did_you_mean

OPERATORS = {
    "+": ("add", "a sum"),
    "-": ("sub", "a difference"),
    "*": ("mul", "a product"),
    "/": ("div", "a denominator"),
    "^": ("pow", "a power"),
}
# The steps of walking a tree cost about this many graph operations each.
VISIT_COST = 4


@dataclass(frozen=True)
class Context:
    """Where an expression stands, which decides what it may read."""

    place: str
    allowed: int
    local: Mapping[str, np.ndarray | None] = field(default_factory=dict)
    # The local names that have been read.
    used: set[str] = field(default_factory=set)
    next_value: Callable[[syntax.Name], np.ndarray] | None = None
    calling: tuple[str, ...] = ()
    # In a `data` line or after `when`, which may read the file's columns and its earlier rows.
    over_rows: bool = False


class Names(Protocol):
    columns: Columns

    def value(self, name: syntax.Name, context: Context) -> np.ndarray: ...
    def function(self, name: syntax.Name, context: Context) -> syntax.Function | LookupTable | None: ...
    def quote(self, span: Span) -> str: ...
    def explain_unknown_function(self, name: str) -> str: ...


class Expressions:
    def __init__(self, graph: Graph, names: Names, externals: Functions) -> None:
        self.graph, self.names, self.externals = graph, names, externals
        self.depth = 0
        # Each index that reads a state, with the size that it must stay below. They are checked at the end.
        self.indices: list[tuple[Expr, int, Span]] = []
        # The arguments that built-in functions have taken as quaternions.
        self.quaternions: list[np.ndarray] = []

    @contextmanager
    def at(self, span: Span, label: str = "") -> Iterator[None]:
        """Nodes made and misuses raised inside belong to `span`."""
        self.graph.origin = Origin(span, label)
        try:
            yield
        except Misuse as misuse:
            raise Fault(span, misuse.cause, misuse.help) from None

    def value(self, node: syntax.Expression, context: Context) -> np.ndarray:
        if self.depth > limits.NESTING:
            cause = f"expressions and definitions nest deeper than the limit of {limits.NESTING} here"
            raise Fault(node.span, cause, "name parts with 'let', each before its first use")
        self.depth += 1
        try:
            result = self._dispatch(node, context)
        finally:
            self.depth -= 1
        with self.at(node.span):
            self.graph.spend(VISIT_COST + result.size / (8 if result.dtype == object else 64))
        return result

    def shape(self, subscripts: syntax.Subscripts | None) -> tuple[int, ...]:
        """The size that a declaration states."""
        if subscripts is None:
            return ()
        if not all(isinstance(item, syntax.Expression) for item in subscripts.items):
            raise Fault(subscripts.span, "a declaration takes a size here, not a slice")
        values = [self.value(item, Context("a size", 0)) for item in subscripts.items]  # type: ignore[arg-type]
        with self.at(subscripts.span):
            return sizes(*values)

    def subscripted(self, base: np.ndarray, subscripts: syntax.Subscripts, context: Context) -> np.ndarray:
        if len(subscripts.items) > base.ndim:
            cause = f"{describe(base.shape)} cannot take {'an index' if not base.ndim else 'so many indices'}"
            raise Fault(subscripts.span, cause)
        index = tuple(
            self._subscript(item, size, context) for item, size in zip(subscripts.items, base.shape, strict=False)
        )
        for axis, item in reversed(list(enumerate(index))):
            if isinstance(item, np.ndarray) and item.dtype == object:
                with self.at(subscripts.span, "an index"):
                    base = along(base, axis, item, chosen if context.over_rows else picked)
                index = (*index[:axis], slice(None) if item.ndim else np.array(0), *index[axis + 1 :])
                if item.ndim and sum(isinstance(other, np.ndarray) and other.ndim for other in index):
                    raise Fault(subscripts.span, "a list of indices that vary cannot pair with another list")
        with self.at(subscripts.span):
            check_shape((max(np.size(item) for item in index), *base.shape[len(index) :]))  # type: ignore[arg-type]
            try:
                result = np.asarray(base[index])
            except IndexError:
                raise Misuse("these lists of indices differ in length") from None
            if not result.size:
                raise Misuse(f"this slice of {describe(base.shape)} is empty")
        return array_of(result) if result.dtype == object else result

    def _subscript(self, item: syntax.Expression | syntax.Slice, size: int, context: Context) -> slice | np.ndarray:
        parts = item.parts if isinstance(item, syntax.Slice) else [item]
        values = [None if part is None else self.value(part, context) for part in parts]
        if len(values) == 1 and values[0] is not None and traits(values[0]) & STATE and values[0].ndim < 2:
            self.indices += [(entry, size, item.span) for entry in values[0].ravel().tolist()]
            return values[0]
        with self.at(item.span, "an index"):
            if len(values) == 1 and (index := values[0]) is not None and index.ndim < 2 and _is_from_data(index):
                return elementwise("index", index, detail=IndexBound(self.names.quote(item.span), size))
            if len(values) == 1 and traits(values[0]) & PARAM:  # type: ignore[arg-type]
                raise Misuse("an index cannot depend on a param", "it may be a constant, an input or a computed column")
            numbers = [None if value is None else whole_numbers(value, "an index") for value in values]
            if any(number is not None and number.ndim > (len(parts) == 1) for number in numbers):
                raise Misuse("an index is a number, a slice of numbers, or a list of numbers")
            if isinstance(item, syntax.Slice):
                if numbers[2:] == [0]:
                    raise Misuse("the step of a slice cannot be 0")
                return slice(*(None if number is None else int(number) for number in numbers))
            index = np.asarray(numbers[0])
            if np.any((index < -size) | (index >= size)):
                raise Misuse(f"index {index} is out of range for a size of {size}", f"indices run from 0 to {size - 1}")
            return index

    def _dispatch(self, node: syntax.Expression, context: Context) -> np.ndarray:
        match node:
            case syntax.Number():
                return np.array(node.value)
            case syntax.Text():
                advice = "names take no quotes; a 'data' line or 'when' may compare a column with a label"
                raise Fault(node.span, "text in quotes cannot stand here", advice)
            case syntax.Binary() if compares_text(node) and context.over_rows:
                with self.at(node.span, "a condition"):
                    return self._text(context).comparison(node)
            case syntax.Name():
                return self.names.value(node, context)
            case syntax.Binary():
                return self._chain(node, context)
            case syntax.Call():
                return self._call(node, context)
            case syntax.Index():
                return self.subscripted(self.value(node.base, context), node.subscripts, context)
            case syntax.Array():
                items = [self.value(item, context) for item in node.items]
                with self.at(node.span):
                    return stack(items)
        assert isinstance(node, syntax.Unary)
        operand = self.value(node.operand, context)
        with self.at(node.span, "a condition"):
            if node.operator == "not":
                return elementwise("==", operand, 0.0)
            return elementwise("neg", operand) if node.operator == "-" else operand

    def _chain(self, last: syntax.Binary, context: Context) -> np.ndarray:
        """A loop, not recursion, so that a long sum does not count as deep nesting."""
        links = [last]
        while isinstance(earlier := links[-1].left, syntax.Binary) and not compares_text(earlier):
            links.append(earlier)
        result = self.value(links[-1].left, context)
        for link in reversed(links):
            right = self.value(link.right, context)
            op, label = OPERATORS.get(link.operator, (link.operator, "a condition"))
            with self.at(link.span, "a product" if op == "@" else label):
                left, result = result, matmul(result, right) if op == "@" else elementwise(op, result, right)
                if context.over_rows and op in ("mul", "div", "pow"):
                    result = _with_gaps_of(result, left, right)
                self.graph.spend(result.size / 64)
        return result

    def _call(self, call: syntax.Call, context: Context) -> np.ndarray:
        name = call.function.text
        definition = self.names.function(call.function, context)
        if isinstance(definition, syntax.Function):
            return self._expand(definition, call, context)
        is_of_states = name == "previous" and context.allowed & PREVIOUS
        if not (definition or is_of_states) and name not in self.externals:
            if name in (*TAKING_TEXT, *OVER_ROWS) and name not in BUILT_INS and not context.over_rows:
                advice = f"write 'data x = {name}(...)' on a line of its own, and use x here"
                places = "a 'data' line, or after 'when'"
                if name == "previous":
                    advice = f"to remember a state, add one, as in last' = x; for a column, {advice}"
                    places = f"a measurement, {places}"
                raise Fault(call.span, f"{name}() can stand only in {places}", advice)
            if name in TAKING_TEXT:
                with self.at(call.span):
                    return getattr(self._text(context), name)(call)
            if name not in BUILT_INS | OVER_ROWS:
                raise self._unknown_function(call)
        for argument in call.arguments:
            if argument.keyword and (name, argument.keyword.text) != ("sum", "axis"):
                raise Fault(argument.span, f"{name}() takes its arguments by position, without names")
        given = [argument.value for argument in call.arguments]
        if name == "concat" and len(given) == 1 and isinstance(given[0], syntax.Array):
            given = given[0].items
        read = self._text(context).label if definition and definition.is_keyed else partial(self.value, context=context)
        arguments = [read(argument) for argument in given]
        with self.at(call.span, f"{name}()"):
            if name in self.externals and not definition:
                result = call_external(self.graph, name, self.externals[name], arguments)
                check_shape(result.shape)
                return result
            known = BUILT_INS | OVER_ROWS if context.over_rows else BUILT_INS | {"previous": BuiltIn(previous)}
            build, fewest, most = BuiltIn(definition.at, 0, ANY_NUMBER) if definition else known[name]
            if not fewest <= len(arguments) <= most:
                more = "" if most == fewest else " or more" if most == ANY_NUMBER else f" or {most}"
                raise Misuse(f"{name}() takes {counted(fewest, 'argument')}{more}, and got {len(arguments)}")
            result = build(*arguments)
            if not definition and (name == "euler" or name.startswith("quat_")):
                self.quaternions += [argument for argument in arguments if argument.shape == (4,)]
            return array_of(result) if result.dtype == object else result

    def _text(self, context: Context) -> TextReader:
        return TextReader(self.graph, self.names.columns, partial(self.value, context=context))

    def _expand(self, definition: syntax.Function, call: syntax.Call, context: Context) -> np.ndarray:
        name = definition.name.text
        if name in context.calling:
            raise Fault(call.span, f"'{name}' calls itself, and recursion is not allowed")
        bound = bind_arguments(call, [parameter.text for parameter in definition.parameters])
        local = {parameter: self.value(argument, context) for parameter, argument in bound.items()}
        return self.value(definition.body, replace(context, local=local, used=set(), calling=(*context.calling, name)))

    def _unknown_function(self, call: syntax.Call) -> Fault:
        name = call.function.text
        if name == "der":
            advice = "name the rate with 'let', and use that in both places"
            return Fault(call.span, "der() can stand only on the left of a line in the transition block", advice)
        if name in (*NAMES, "white"):
            return Fault(
                call.span,
                f"{name}(...) is a distribution, so it can stand only directly after '~'",
                "write name ~ normal(mean, sd = ...); to add noise inside a formula, declare it with 'noise'",
            )
        advice = f"write {SPELLINGS[name]}" if name in SPELLINGS else self.names.explain_unknown_function(name)
        advice = advice or did_you_mean(name, [*BUILT_INS, *TAKING_TEXT, *OVER_ROWS, *self.externals])
        advice = advice or f"define it with 'fn {name}(x) = ...', or pass it from Python with functions="
        return Fault(call.function.span, f"there is no function '{name}'", advice)


def _is_from_data(index: np.ndarray) -> bool:
    """Tells whether an index is not constant, and follows from the rows alone."""
    return index.dtype == object and not traits(index) & ~(ROW | NEXT_ROW | BRANCH)


def _with_gaps_of(result: np.ndarray, *operands: np.ndarray) -> np.ndarray:
    """A product such as 0 * x has been folded to a number, but in a column it must have a gap wherever x has."""
    is_folded = np.array([not isinstance(value, Node) for value in result.flat]).reshape(result.shape)
    for operand in operands:
        nodes = array_of([x if isinstance(x, Node) else 0.0 for x in operand.flat], operand.shape)
        kept = array_of(np.where(is_folded, nodes, 0.0))
        result = elementwise("add", result, elementwise("sub", kept, kept))
    return result


def bind_arguments(call: syntax.Call, parameters: list[str]) -> dict[str, syntax.Expression]:
    """Matches arguments to parameters, by position or by name. The result is in the parameters' order."""
    signature = f"{call.function.text}({', '.join(parameters)})"
    if len(call.arguments) != len(parameters):
        raise Fault(
            call.span, f"{signature} takes {counted(len(parameters), 'argument')}, and got {len(call.arguments)}"
        )
    bound: dict[str, syntax.Expression] = {}
    for position, argument in zip(parameters, call.arguments, strict=True):
        parameter = argument.keyword.text if argument.keyword else position
        if parameter not in parameters:
            raise Fault(
                argument.span, f"{signature} has no argument '{parameter}'", did_you_mean(parameter, parameters)
            )
        if parameter in bound:
            raise Fault(argument.span, f"'{parameter}' is given twice")
        bound[parameter] = argument.value
    return {parameter: bound[parameter] for parameter in parameters}
