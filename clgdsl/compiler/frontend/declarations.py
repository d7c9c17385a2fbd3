"""Enters every name of a model into its scope, and defines the top-level ones."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from clgdsl import limits
from clgdsl.compiler.builtins.columns import Formula
from clgdsl.compiler.builtins.external import Functions
from clgdsl.compiler.builtins.lookup import LookupTable
from clgdsl.compiler.frontend.expressions import Context, Expressions
from clgdsl.compiler.frontend.param_priors import with_prior
from clgdsl.compiler.frontend.randomness import Draw, Line, Randomness
from clgdsl.compiler.frontend.scope import Entry, Scope
from clgdsl.compiler.graph.arrays import describe, element_names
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
from clgdsl.compiler.param_kinds import PARAM_KINDS, ParamKind
from clgdsl.compiler.program import SECONDS_PER_UNIT, Element, Param
from clgdsl.language import syntax
from clgdsl.language.diagnostics import Fault, Faults
from clgdsl.wording import choices

KNOWN = PARAM | TABLE | ROW
ANYTHING = KNOWN | NEXT_ROW | STATE | NOISE
STATE_BLOCKS = ("linear", "nonlinear", "state")


def is_angle(target: syntax.Target) -> bool:
    if target.kind and target.kind.text != "angle":
        advice = (
            "the kinds are 'angle', in radians; 'rotation', for a state or a measurement; and for a state 'counter'"
        )
        raise Fault(target.kind.span, f"there is no kind '{target.kind.text}' here", advice)
    return target.kind is not None


def is_rotation(target: syntax.Target, shape: tuple[int, ...]) -> bool:
    """`shape` is the one that the target states, if any."""
    if (found := bool(target.kind and target.kind.text == "rotation")) and shape not in ((), (4,)):
        raise Fault(target.span, "a rotation has the four elements of a quaternion", "remove its size")
    return found


def check_unprimed(target: syntax.Target) -> None:
    if target.rate:
        raise Fault(target.span, "only the transition block gives rates", "move this line there")
    if target.name.primed:
        raise Fault(target.span, "only the transition block gives next values", "remove the prime")


def _check_parameters(statement: syntax.Function | syntax.Table) -> None:
    texts = [parameter.text for parameter in statement.parameters]
    for index, parameter in enumerate(statement.parameters):
        if parameter.text in texts[:index]:
            raise Fault(parameter.span, f"'{statement.name.text}' has two arguments called '{parameter.text}'")


def _param_kind(statement: syntax.Definition, value: np.ndarray) -> ParamKind | None:
    if not (written := statement.target.kind):
        return None
    if written.text not in PARAM_KINDS:
        raise Fault(written.span, f"there is no kind '{written.text}' of param", choices(written.text, PARAM_KINDS))
    kind, name = PARAM_KINDS[written.text](value), statement.target.name.text
    if extra := statement.bounds or statement.prior:
        raise Fault(extra.span, f"the kind '{kind.name}' brings its own bounds and prior", "remove this")
    if not kind.has_its_shape():
        raise Fault(statement.target.span, f"'{name}' must be {kind.shape_rule}, but it is {describe(value.shape)}")
    if not kind.allows(value):
        raise Fault(statement.value.span, f"the starting value of '{name}' must be {kind.rule}")
    return kind


class Declarations:
    def __init__(self, statements: list[syntax.Syntax], faults: Faults, externals: Functions) -> None:
        self.faults, self.graph = faults, Graph()
        dt_varies = any(
            isinstance(statement, syntax.Time) or getattr(statement, "steps", None) for statement in statements
        )
        self.scope = Scope(self.graph, faults, dt_varies)
        self.expressions = Expressions(self.graph, self.scope, externals)
        self.randomness = Randomness(self.expressions, faults.source)
        self.title: syntax.Title | None = None
        self.time: syntax.Time | None = None
        self.params: list[Param] = []
        self.inputs: list[str] = []
        self.computed_inputs: list[syntax.Target] = []
        self.tables: list[LookupTable] = []
        self.states: list[Element] = []
        self.blocks: list[syntax.Block] = []
        self.reports: list[syntax.Definition] = []
        # Computed columns go first, so that whatever shares a name with one finds it.
        for statement in sorted(statements, key=lambda statement: getattr(statement, "keyword", "") != "data"):
            with faults.collect():
                self._enter(statement)
        for statement in statements:
            if isinstance(statement, syntax.Table):
                with faults.collect():
                    self._define_table(statement)
        # States and inputs go first, so that they are numbered in the order of their declarations.
        entries = [*self.scope.entries.values(), *self.scope.computed.values()]
        for entry in sorted(entries, key=lambda entry: entry.kind not in ("state", "input")):
            if entry.define:
                with faults.collect():
                    self.scope.defined(entry)
        for target in self.computed_inputs:
            with faults.collect():
                self.check_computed(target.name, self._plain_shape(target))
        if self.time:
            with faults.collect():
                self.check_computed(self.time.column, ())

    def check_computed(self, name: syntax.Name, shape: tuple[int, ...]) -> None:
        """Checks that a computed column of this name, if there is one, has this shape."""
        if (entry := self.scope.computed.get(name.text)) and (computed := self.scope.defined(entry).shape) != shape:
            cause = f"'{name.text}' is {describe(shape)} here, but its 'data' line makes {describe(computed)}"
            raise Fault(name.span, cause)

    def _enter(self, statement: syntax.Syntax) -> None:
        declare = self.scope.declare
        match statement:
            case syntax.Title():
                self._check_single(self.title, statement, "model")
                self.title = statement
            case syntax.Time():
                self._enter_time(statement)
            case syntax.Inputs():
                for target in statement.targets:
                    computed = self.scope.computed.get(target.name.text)
                    declare(
                        Entry(
                            target.name,
                            "input",
                            None if computed else partial(self._input, target),
                            used=bool(computed),
                        )
                    )
                    if computed:
                        self.computed_inputs.append(target)
            case syntax.Function():
                declare(Entry(statement.name, "fn", function=statement))
                _check_parameters(statement)
            case syntax.Table():
                declare(Entry(statement.name, "table"))
            case syntax.Definition(keyword="data"):
                declare(Entry(statement.target.name, "data", partial(self._data, statement)))
            case syntax.Noise():
                self._enter_noise(statement.equation)
            case syntax.Definition(keyword="report"):
                declare(Entry(statement.target.name, "report"))
                self.reports.append(statement)
            case syntax.Definition():
                declare(Entry(statement.target.name, statement.keyword, partial(self._definition, statement)))
            case syntax.Block():
                self._enter_block(statement)

    def _check_single(self, earlier: syntax.Syntax | None, statement: syntax.Syntax, keyword: str) -> None:
        if earlier:
            line = self.faults.source.line_number(earlier.span)
            raise Fault(statement.span, f"there is already a '{keyword}' statement, on line {line}", "keep one of them")

    def _enter_time(self, statement: syntax.Time) -> None:
        self._check_single(self.time, statement, "time")
        self.time = statement
        if statement.column.text != "t":
            # With a unit, t counts from the first row, so it is not the column's value.
            self.scope.declare(
                Entry(statement.column, "time", None if statement.unit else lambda: self.scope.built_in["t"])
            )
        if (unit := statement.unit) and unit.text not in SECONDS_PER_UNIT:
            raise Fault(unit.span, f"there is no unit of time '{unit.text}'", choices(unit.text, SECONDS_PER_UNIT))

    def _define_table(self, statement: syntax.Table) -> None:
        name, arguments = statement.name.text, tuple(parameter.text for parameter in statement.parameters)
        symbol, shape = self.graph.symbol("table", len(self.tables)), self.expressions.shape(statement.size)
        self.tables.append(LookupTable(name, arguments, symbol, shape, bool(statement.kinds)))
        if (entry := self.scope.entries.get(name)) and entry.name is statement.name:
            entry.function = self.tables[-1]
        for kind in (kind for kind in statement.kinds or () if kind.text != "key"):
            raise Fault(kind.span, f"there is no kind '{kind.text}' here", "write 'key' for an exact look-up")
        _check_parameters(statement)
        if name in arguments:
            raise Fault(statement.span, f"'{name}' names the column of values, so it cannot name an argument too")
        if len(arguments) > limits.TABLE_ARGUMENTS:
            raise Fault(statement.span, f"this passes the limit of {limits.TABLE_ARGUMENTS} arguments of a table")

    def _enter_block(self, block: syntax.Block) -> None:
        self.blocks.append(block)
        keyword = block.keyword.text
        for line in block.lines:
            for target in line.targets.items if isinstance(line, syntax.Equation) and keyword != "transition" else []:
                if keyword == "measure":
                    self.scope.declare(Entry(target.name, "measurement"))
                elif target.rate:
                    with self.faults.collect():
                        check_unprimed(target)
                else:
                    self.scope.declare(Entry(target.name, "state", partial(self._state, target, keyword)))

    def _enter_noise(self, equation: syntax.Equation) -> None:
        drawn = cache(lambda: self.noise(equation, Context("a noise", ANYTHING & ~NOISE), in_block=False))
        for index, target in enumerate(equation.targets.items):
            self.scope.declare(Entry(target.name, "noise", partial(lambda index: drawn()[index], index)))

    def noise(self, equation: syntax.Equation, context: Context, in_block: bool) -> list[np.ndarray]:
        """The value of each name on a `noise` line."""
        targets = equation.targets.items
        shapes = [self._plain_shape(target) for target in targets]
        line = Line.of(equation, self.faults.source, "transition", shapes)
        subject = f"'{self.faults.source.quote(equation.targets.span)}'"
        line = replace(line, subject=subject, spreads=("normal", "white"))
        if in_block and len(targets) == 1 and not targets[0].subscripts:
            line = replace(line, shape=None)
        draw = self.randomness.read(equation, line, context)
        values = self.randomness.with_noise(draw)
        shapes = [draw.shape] if line.shape is None else shapes
        parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [array_of(part, shape) for part, shape in zip(parts, shapes, strict=True)]

    def _plain_shape(self, target: syntax.Target) -> tuple[int, ...]:
        check_unprimed(target)
        if target.kind:
            raise Fault(target.kind.span, "only params, states, measurements and reports take a kind", "remove it")
        return self.expressions.shape(target.subscripts)

    def _symbols(self, group: str, first: int, shape: tuple[int, ...], target: syntax.Target, limit: int) -> np.ndarray:
        if first + math.prod(shape) > limit:
            raise Fault(target.span, f"this passes the limit of {limit:,} {group} elements in one model")
        return array_of([self.graph.symbol(group, first + index) for index in range(math.prod(shape))], shape)

    def _input(self, target: syntax.Target) -> np.ndarray:
        symbols = self._symbols("input", len(self.inputs), self._plain_shape(target), target, limits.INPUTS)
        self.inputs += element_names(target.name.text, symbols.shape)
        return symbols

    def _data(self, statement: syntax.Definition) -> np.ndarray:
        target, columns = statement.target, self.scope.columns
        value = self.expressions.value(statement.value, Context("a computed column", ROW, over_rows=True))
        name, shape = target.name.text, self._plain_shape(target)
        if target.subscripts and value.shape != shape:
            raise Fault(statement.value.span, f"'{name}' is {describe(shape)}, but this is {describe(value.shape)}")
        symbols = self._symbols("input", len(self.inputs), value.shape, target, limits.INPUTS)
        for element, entry in zip(element_names(name, value.shape), value.ravel().tolist(), strict=True):
            read = frozenset(columns.origins(entry))
            columns.formulas[element], columns.slots[element] = Formula(entry, statement.span, read), len(self.inputs)
            self.inputs.append(element)
            if element in read:
                advice = "give it another name: a simulated file has the computed column under that one"
                raise Fault(target.span, f"'{element}' is computed from a column with its own name", advice)
            if self.time and name == self.time.column.text and None in read:
                raise Fault(statement.value.span, f"'{name}' is the time, so it cannot be computed from t or dt")
        return symbols

    def _state(self, target: syntax.Target, keyword: str) -> np.ndarray:
        check_unprimed(target)
        counter = bool(target.kind and target.kind.text == "counter")
        rotation = is_rotation(target, shape := self.expressions.shape(target.subscripts))
        angle, shape = not (counter or rotation) and is_angle(target), (4,) if rotation else shape
        symbols = self._symbols("state", len(self.states), shape, target, limits.STATES)
        claim = "" if keyword == "state" else keyword
        self.states += [
            Element(name, target.span, angle, claim, counter=counter, rotation=rotation)
            for name in element_names(target.name.text, shape)
        ]
        return symbols

    def _definition(self, statement: syntax.Definition) -> np.ndarray:
        keyword, target = statement.keyword, statement.target
        if keyword == "let":
            return self.expressions.value(statement.value, Context("a let", ANYTHING | PREVIOUS))
        declared = self._plain_shape(replace(target, kind=None) if keyword == "param" else target)
        context = Context("a const" if keyword == "const" else "the starting value of a param", 0)
        value = self._constant(statement.value, context, declared if target.subscripts else None, target)
        if keyword == "const":
            return value
        written = statement.bounds.items if statement.bounds else []
        bounds = [self._constant(bound, Context("a bound", 0), value.shape, target) for bound in written]
        low, high = bounds or [np.full(value.shape, -np.inf), np.full(value.shape, np.inf)]
        if statement.bounds and np.any(low >= high):
            raise Fault(statement.bounds.span, "the lower bound must be less than the upper one")
        if not np.all(np.isfinite(value)):
            raise Fault(statement.value.span, f"the starting value of '{target.name.text}' must be finite")
        if np.any((value < low) | (value > high)):
            raise Fault(statement.value.span, f"the starting value of '{target.name.text}' lies outside its bounds")
        kind = _param_kind(statement, value)
        draw = self._prior(statement.prior, target, value.shape) if statement.prior else None
        first = self.params[-1].entries.stop if self.params else 0
        symbols = self._symbols("param", first, value.shape, target, limits.PARAMETERS)
        entries = slice(first, first + value.size)
        self.params.append(Param(target.name.text, target.span, value, low, high, entries, kind=kind))
        if statement.prior and draw:
            defaults, span = np.concatenate([param.default.ravel() for param in self.params]), statement.prior.span
            with self.expressions.at(span):
                self.params[-1] = with_prior(self.params[-1], nodes_in(symbols), draw, span, defaults)
        return symbols

    def _prior(self, written: syntax.Expression, target: syntax.Target, shape: tuple[int, ...]) -> Draw:
        equation = syntax.Equation(written.span, syntax.Targets(target.span, [target]), True, written)
        line, earlier = Line(f"the prior of '{target.name.text}'", "prior", shape), len(self.randomness.requirements)
        draw = self.randomness.read(equation, line, Context("the prior of a param", PARAM))
        for requirement in self.randomness.requirements[earlier:]:
            if not traits(requirement.values) and (violation := requirement.violation({})):
                del self.randomness.requirements[earlier:]
                raise Fault(requirement.span, violation[1])
        return draw

    def _constant(
        self, written: syntax.Expression, context: Context, shape: tuple[int, ...] | None, target: syntax.Target
    ) -> np.ndarray:
        value = self.expressions.value(written, context)
        if np.isnan(value).any():
            raise Fault(written.span, "this is not a number", "look for 0 / 0, or the log or root of a negative number")
        if shape is not None and value.ndim and value.shape != shape:
            raise Fault(written.span, f"'{target.name.text}' is {describe(shape)}, but this is {describe(value.shape)}")
        return value if shape is None else np.broadcast_to(value, shape).copy()
