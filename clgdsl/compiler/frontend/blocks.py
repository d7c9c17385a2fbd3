"""Reads the lines of the blocks, and the reports. Those of the transition go to transition.py."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import islice, zip_longest

import numpy as np

from clgdsl import limits
from clgdsl.compiler.builtins.columns import Formula
from clgdsl.compiler.builtins.distributions import DISTRIBUTIONS
from clgdsl.compiler.frontend.declarations import (
    ANYTHING,
    KNOWN,
    STATE_BLOCKS,
    Declarations,
    check_unprimed,
    is_angle,
    is_rotation,
)
from clgdsl.compiler.frontend.expressions import Context
from clgdsl.compiler.frontend.limits import with_limits
from clgdsl.compiler.frontend.randomness import STARTS, Draw, Line, subject_of, to_first_order
from clgdsl.compiler.frontend.scope import Entry
from clgdsl.compiler.frontend.transition import Transition, indices_of, unwrapped
from clgdsl.compiler.graph.arrays import describe, element_names
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.nodes import PREVIOUS, ROW, STATE, Expr, Node, apply, array_of, nodes_in, reachable
from clgdsl.compiler.program import Element, NonGaussian
from clgdsl.compiler.transforms.modes import Modes
from clgdsl.compiler.transforms.previous import Copies
from clgdsl.compiler.transforms.rotations import measured_angles
from clgdsl.compiler.transforms.stationary import stationary
from clgdsl.language import syntax
from clgdsl.language.diagnostics import AlreadyReported, Fault, Span
from clgdsl.wording import choices, quoted

CLAIMS = ("y_L", "y_NL", "y_N")


class Blocks:
    """Priors come out as expressions in the noises, by state index."""

    def __init__(self, declared: Declarations) -> None:
        self.declared, self.faults, self.scope = declared, declared.faults, declared.scope
        self.expressions, self.randomness = declared.expressions, declared.randomness
        self.states = list(declared.states)
        self.priors: dict[int, Expr] = {}
        self.prior_variances: dict[int, Expr] = {}
        # Where each stationary state says so.
        self.stationary: dict[int, Span] = {}
        self.transition = Transition(declared, self.states)
        self.copies = Copies(declared.graph, self.states, declared.inputs, self.scope.columns)
        self.sensors: list[Element] = []
        self.sensor_draws: list[Draw] = []
        self.written_means: list[Expr] = []
        self.reports: list[Element] = []
        self.report_values: list[Expr] = []
        # Each local `let`, with the names that its block has read.
        self.shorthands: list[tuple[syntax.Name, set[str]]] = []
        # A condition may read any measurement, so they wait until all have their shapes.
        self.conditions: list[tuple[syntax.Expression, Context, range]] = []

        self._read(STATE_BLOCKS, Context("a prior", KNOWN), self._prior)
        context = Context("a transition", ANYTHING, next_value=self.transition.next_value)
        self._read(("transition",), context, self.transition.read)
        self._read(("measure",), Context("a measurement", KNOWN | STATE | PREVIOUS), self._measurement)
        for waiting in self.conditions:
            with self.faults.collect():
                self._condition(*waiting)
        for report in declared.reports:
            with self.faults.collect():
                self._report(report)

    def _read(
        self,
        keywords: tuple[str, ...],
        context: Context,
        read: Callable[[syntax.Block, syntax.Equation, Context], None],
    ) -> None:
        for block in self.declared.blocks:
            if block.keyword.text not in keywords:
                continue
            if block.claim and block.claim.text not in CLAIMS:
                cause = f"there is no kind of measure block '{block.claim.text}'"
                self.faults.add(block.claim.span, cause, choices(block.claim.text, CLAIMS))
            local: dict[str, np.ndarray | None] = {}
            inner = replace(context, local=local, used=set())
            for line in block.lines:
                with self.faults.collect():
                    if isinstance(line, syntax.Equation):
                        if line.condition and block.keyword.text != "measure":
                            advice = "for a value that depends on a condition, write where(condition, a, b)"
                            self.faults.add(line.condition.span, "only a measurement takes 'when'", advice)
                        if line.limits and block.keyword.text != "measure":
                            self.faults.add(line.limits[0].span, "only a measurement can be censored", "write clip()")
                        if line.adds and block.keyword.text != "transition":
                            self.faults.add(line.span, "'+=' can stand only in the transition block", "write '='")
                        read(block, line, inner)
                    elif isinstance(line, syntax.Definition):
                        self._define([line.target], local, lambda: [self.expressions.value(line.value, inner)])  # noqa: B023
                    elif block.keyword.text == "transition":
                        noise = partial(self.declared.noise, line.equation, inner, in_block=True)
                        self._define(line.equation.targets.items, local, noise)
                    else:
                        advice = "move it to the transition block, or to the top level"
                        raise Fault(line.span, "'noise' cannot stand in this block", advice)
            names = [line.target.name for line in block.lines if isinstance(line, syntax.Definition)]
            self.shorthands += [(name, inner.used) for name in names]

    def _define(
        self, targets: list[syntax.Target], local: dict[str, np.ndarray | None], values: Callable[[], list[np.ndarray]]
    ) -> None:
        names = [target.name for target in targets]
        for number, name in enumerate(names):
            self.scope.check_new(name)
            if name.text in (*local, *(earlier.text for earlier in names[:number])):
                raise Fault(name.span, f"'{name.text}' is already declared in this block", "rename one of them")
        found: list[np.ndarray] = []
        try:
            found = values()
        finally:
            local.update(zip_longest((name.text for name in names), found))

    def _symbols(self, target: syntax.Target) -> np.ndarray:
        entry = self.scope.entries.get(target.name.text)
        if entry is None or entry.name is not target.name:
            raise AlreadyReported
        return self.scope.defined(entry)

    def _prior(self, block: syntax.Block, equation: syntax.Equation, context: Context) -> None:
        symbols = [self._symbols(target) for target in equation.targets.items]
        if equation.random and isinstance(start := equation.right, syntax.Name) and start.text in STARTS:
            self._start(start, indices_of(symbols))
            return
        line = Line.of(equation, self.faults.source, "prior", [array.shape for array in symbols])
        rotation = any(self.states[index].rotation for index in indices_of(symbols))
        draw = self.randomness.read(equation, replace(line, rotation=rotation), context)
        values = draw.mean if draw.distributions[0] else self.randomness.with_noise(draw)
        if rotation and (noise := self.randomness.noise_of(draw)):
            values = to_first_order(values, dict.fromkeys(range(4), noise))
        for position, index in enumerate(indices_of(symbols)):
            self.priors[index] = values.tolist()[position]
            if draw.distributions[position]:
                distribution = draw.given([symbol for array in symbols for symbol in nodes_in(array)][:position])
                self._give_distribution(index, distribution)
                self.prior_variances[index] = draw.cov[position, position]

    def _give_distribution(self, index: int, distribution: NonGaussian) -> None:
        modes = len(distribution.arguments) * (distribution.family.name == "categorical")
        if modes and (self.states[index].angle or self.states[index].counter):
            raise Fault(self.states[index].span, "a categorical state takes no kind", "remove it")
        self.states[index] = replace(self.states[index], non_gaussian=distribution, modes=modes)

    def _start(self, word: syntax.Name, indices: list[int]) -> None:
        for index in indices:
            self.priors[index], state = 0.0, self.states[index]
            if state.rotation:
                raise Fault(word.span, f"a rotation cannot be {word.text}", "write normal([1, 0, 0, 0], sd = 2)")
            if word.text == "stationary":
                self.stationary[index] = word.span
            elif state.angle:
                raise Fault(word.span, "an angle cannot be diffuse", "give it a prior, such as uniform(-pi, pi)")
            else:
                self.states[index] = replace(state, diffuse=True)

    def finish(self) -> None:
        """What needs the whole model, once each line is known to be sound."""
        self.transition.finish()
        symbols = [self.declared.graph.symbol("state", index) for index in range(len(self.states))]
        self._settle_modes(symbols)
        self.randomness.requirements = list(map(self.transition.in_one_step, self.randomness.requirements))
        if self.stationary:
            self._start_stationary(symbols)
        self.copies.finish()
        self.priors.update(enumerate(self.copies.priors, len(self.states)))
        self.transition.values.update(enumerate(self.copies.next_values, len(self.states)))
        self.states += self.copies.states

    def _settle_modes(self, symbols: list[Node]) -> None:
        step = self.transition.one_step
        sizes = {s: state.modes for s, state in zip(symbols, self.states, strict=True) if state.modes}
        # A stationary state is categorical if it gets a categorical draw, or the value of a state that is.
        for index in list(self.stationary) * 2:
            if size := Modes(sizes, self.randomness.draws).sizes.get(step[index]):  # type: ignore[arg-type]
                sizes[symbols[index]] = size
        modes = Modes(sizes, self.randomness.draws)
        for value, size, span in self.expressions.indices:
            modes.check_range(value, size, span, "an index")
        for index, state in enumerate(self.states):
            if size := sizes.get(symbols[index]):
                modes.check_range(step[index], size, self.transition.spans[index], f"the next value of '{state.name}'")
                with self.expressions.at(state.span):
                    self.report_values += [apply("==", symbols[index], float(k)) for k in range(size)]
                self.reports += [
                    Element(f"{state.name}_p{k}", state.span, probability_of=state.name) for k in range(size)
                ]
        for requirement in self.randomness.requirements_on_states:
            self.randomness.requirements += modes.spelt_out(requirement)
        if chain := [index for index in self.stationary if symbols[index] in sizes]:
            span, named = self.stationary[chain[0]], quoted(self.states[index].name for index in chain)
            with self.expressions.at(span):
                probabilities, requirement = modes.stationary(
                    {symbols[index]: step[index] for index in chain}, named, span
                )
            self.randomness.requirements.append(requirement)
            for index, own in zip(chain, probabilities, strict=True):
                self._give_distribution(
                    index, NonGaussian(DISTRIBUTIONS["categorical"], tuple(own), self.stationary.pop(index))
                )
                self.prior_variances[index] = 1.0

    def _start_stationary(self, symbols: list[Node]) -> None:
        span, x = next(iter(self.stationary.values())), [symbols[index] for index in self.stationary]
        with self.expressions.at(span):
            step = self.randomness.gaussian(array_of([self.transition.one_step[index] for index in self.stationary]))
            states = dict(zip(symbols, self.states, strict=True))
            prior, requirements = stationary(x, step, states, span, self.transition.steps)
        self.randomness.requirements += requirements
        values = self.randomness.with_noise(Draw((len(x),), *prior, [None] * len(x), span))
        self.priors.update(zip(self.stationary, values.tolist(), strict=True))

    def _measurement(self, block: syntax.Block, equation: syntax.Equation, context: Context) -> None:
        targets, first = equation.targets.items, len(self.sensors)
        for target in targets:
            check_unprimed(target)
            self.scope.entries.get(target.name.text, Entry(target.name, "")).status = "done"
        if not equation.random:
            advice = "write name ~ normal(value, sd = ...), with sd = 0 for a perfect sensor, or 'let' for a shorthand"
            raise Fault(equation.span, "a measurement needs a distribution", advice)
        shapes = [self.expressions.shape(target.subscripts) for target in targets]
        rotation = any(map(is_rotation, targets, shapes))
        shapes = [(4,)] * len(targets) if rotation else shapes
        is_density = isinstance(equation.right, syntax.Call) and equation.right.function.text == "density"
        sized = rotation or is_density or any(target.subscripts for target in targets)
        if is_density:
            context = replace(context, local={**context.local, **self._readings(targets, shapes)})
        shape = None if not sized else shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)
        variables = tuple(target.name.text for target in targets)
        line = Line(
            subject_of(equation, self.faults.source), "measure", shape, len(targets) > 1, variables, rotation=rotation
        )
        rules = len(self.randomness.requirements), len(self.randomness.requirements_on_states)
        draw = self.randomness.read(equation, line, context)
        if not sized:
            shapes, draw = self._shapes_from_mean(equation, line, draw, context)
        if equation.limits:
            for target in (target for target in targets if target.kind):
                raise Fault(target.span, "only a plain number can be censored", "remove its kind")
            draw = with_limits(self.randomness, draw, equation.limits, line, context)
        with self.expressions.at(equation.span):
            draw = self._with_copies(draw, variables[0], equation.span, rules)
        claim = block.claim.text if block.claim else ""
        elements = [
            Element(name, target.span, not rotation and is_angle(target), claim, line=first, rotation=rotation)
            for target, own_shape in zip(targets, shapes, strict=True)
            for name in element_names(target.name.text, own_shape)
        ]
        if any(len(own_shape) > 1 for own_shape in shapes):
            advice = "'*' works element by element; '@' is the matrix product"
            raise Fault(equation.right.span, "a measurement is a number or a vector, but this is a matrix", advice)
        if len(self.sensors) + len(elements) > limits.MEASUREMENTS:
            raise Fault(equation.targets.span, f"this passes the limit of {limits.MEASUREMENTS} measurement elements")
        for element, distribution in zip(elements, draw.distributions, strict=True):
            if element.angle and distribution and distribution.family.largest:
                raise Fault(element.span, f"a {distribution.family.name} count cannot be an angle")
            if distribution and is_density:
                distribution = replace(distribution, arguments=(self._if_all_present(*distribution.arguments),))
            is_circular = bool(distribution and distribution.family.is_angle)
            self.sensors.append(replace(element, non_gaussian=distribution, angle=element.angle or is_circular))
        draw = replace(draw, mean=unwrapped(draw.mean, [element.angle for element in elements]))
        self.written_means += [math.nan] * len(elements) if is_density else draw.mean.tolist()
        if rotation:
            readings = array_of([self.declared.graph.symbol("measured", first + index) for index in range(4)])
            with self.expressions.at(equation.span, "a measured rotation"):
                draw = replace(draw, **measured_angles(draw.mean, draw.cov, readings)._asdict())
        self.sensor_draws.append(draw)
        if equation.condition:
            self.conditions.append((equation.condition, context, range(first, len(self.sensors))))
        for target, own_shape in zip(targets, shapes, strict=True):
            self.declared.check_computed(target.name, own_shape)
            if (entry := self.scope.entries.get(target.name.text)) and entry.name is target.name:
                indices = [index for index, sensor in enumerate(self.sensors) if sensor.span == target.span]
                entry.value = array_of([self.declared.graph.symbol("measured", i) for i in indices], own_shape)

    def _with_copies(self, draw: Draw, name: str, span: Span, earlier_rules: tuple[int, int]) -> Draw:
        """Puts this line's copies in the place of what previous() has marked, in its requirements too."""
        arguments = [value for own in draw.distributions if own for value in own.arguments]
        sensors = range(len(self.sensors), len(self.sensors) + len(draw.distributions))
        if not (copies := self.copies.for_line([*draw.mean, *draw.cov.flat, *arguments], sensors, name, span)):
            return draw
        lists = self.randomness.requirements, self.randomness.requirements_on_states
        for rules, first in zip(lists, earlier_rules, strict=True):
            rules[first:] = [replace(rule, values=substitute(rule.values, copies)) for rule in rules[first:]]
        distributions = [
            own and replace(own, arguments=tuple(substitute(own.arguments, copies).tolist()))
            for own in draw.distributions
        ]
        mean, cov = (substitute(part, copies) for part in (draw.mean, draw.cov))
        return replace(draw, mean=mean, cov=cov, distributions=distributions)

    def _readings(self, targets: list[syntax.Target], shapes: list[tuple[int, ...]]) -> dict[str, np.ndarray]:
        """Returns the values of the measurements that come next, for a density to read."""
        symbols = (self.declared.graph.symbol("measured", index) for index in itertools.count(len(self.sensors)))
        return {
            target.name.text: array_of(list(islice(symbols, math.prod(shape))), shape)
            for target, shape in zip(targets, shapes, strict=True)
        }

    @staticmethod
    def _if_all_present(log_density: Expr) -> Expr:
        """A joint density says nothing on a row that lacks any of its readings."""
        readings = [node for node in reachable(log_density) if node.op == "symbol" and node.detail[0] == "measured"]
        return reduce(lambda value, y: apply("where", apply("==", y, y), value, 0.0), readings, log_density)

    def _condition(self, written: syntax.Expression, context: Context, sensors: range) -> None:
        value = self.expressions.value(written, replace(context, place="'when'", allowed=ROW, over_rows=True))
        if value.shape not in ((), (len(sensors),)):
            cause = (
                f"a condition is one value, or one for each element on its line, but this is {describe(value.shape)}"
            )
            raise Fault(written.span, cause, "join conditions with 'and' or 'or'")
        for sensor, entry in zip(sensors, np.broadcast_to(value, len(sensors)).tolist(), strict=True):
            self.scope.columns.conditions[sensor] = Formula(entry, written.span)

    def _shapes_from_mean(
        self, equation: syntax.Equation, line: Line, draw: Draw, context: Context
    ) -> tuple[list[tuple[int, ...]], Draw]:
        count = len(equation.targets.items)
        if count == 1:
            return [draw.shape], draw
        if not draw.shape:
            return [()] * count, self.randomness.read(equation, replace(line, shape=(count,)), context)
        if draw.shape[0] != count:
            cause = f"there are {count} measurements here, but the mean is {describe(draw.shape)}"
            raise Fault(equation.targets.span, cause, "state the size of each vector among them: [a[2], b]")
        return [draw.shape[1:]] * count, draw

    def _report(self, report: syntax.Definition) -> None:
        target = report.target
        check_unprimed(target)
        value = self.expressions.value(report.value, Context("a report", KNOWN | STATE))
        if target.subscripts and (shape := self.expressions.shape(target.subscripts)) != value.shape:
            raise Fault(
                report.value.span, f"'{target.name.text}' is {describe(shape)}, but this is {describe(value.shape)}"
            )
        if len(self.reports) + value.size > limits.REPORTS:
            raise Fault(target.span, f"this passes the limit of {limits.REPORTS} report elements")
        if not all(isinstance(entry, Node) or math.isfinite(entry) for entry in value.flat):
            raise Fault(report.value.span, f"'{target.name.text}' is not a finite number")
        self.reports += [
            Element(name, target.span, is_angle(target)) for name in element_names(target.name.text, value.shape)
        ]
        self.report_values += value.ravel().tolist()

    def check_complete(self) -> None:
        """Every state has a next value, and there is something to estimate and something to estimate it from."""
        kinds = {entry.kind for entry in (*self.scope.entries.values(), *self.scope.refused)}
        if "state" not in kinds:
            self.faults.add(
                Span(0, 0), "the model has no states", "add a block such as state { x ~ normal(0, sd = 1) }"
            )
        elif "measurement" not in kinds:
            self.faults.add(
                Span(0, 0), "the model has no measurements", "add a block such as measure { y ~ normal(x, sd = 1) }"
            )
        self.transition.check_complete()
