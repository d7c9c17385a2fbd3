"""Keeps the gaps of computed columns out of the equations, where a NaN would spoil gradients even unused."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.nodes import Expr, Exprs, apply, array_of, reachable
from clgdsl.compiler.program import Element, Program, SymbolicMoments


def guard_gaps(program: Program) -> None:
    """Gives each measurement and report a harmless value on a row with a gap, and notes which inputs it `needs`."""
    columns, graph = program.columns, program.graph

    def slots(values: Exprs) -> tuple[int, ...]:
        return tuple(columns.slots[name] for name in columns.read_by(values))

    def guarded(value: Expr, instead: float = 1.0) -> Expr:
        # An index is harmless as it is.
        read = [node for node in reachable(value, lambda node: node.op != "index") if node.op == "symbol"]
        present = [apply("==", symbol, symbol) for symbol in (graph.symbol("input", slot) for slot in slots(read))]
        return apply("where", reduce(partial(apply, "and"), present), value, instead) if present else value

    def each(values: np.ndarray) -> np.ndarray:
        instead = np.eye(*values.shape) if values.ndim == 2 else np.ones(values.shape)
        return array_of(list(map(guarded, values.ravel().tolist(), instead.ravel().tolist())), values.shape)

    def sensor(index: int, element: Element) -> Element:
        distribution = element.non_gaussian
        distribution = distribution and replace(distribution, arguments=tuple(map(guarded, distribution.arguments)))
        together = next((own for own in program.rotation_sensors if index in own), [index])
        needs = slots([value for own in together for value in program.sensor_expressions(own)])
        return replace(element, non_gaussian=distribution, needs=needs)

    program.sensors = [sensor(*pair) for pair in enumerate(program.sensors)]
    program.reports = [
        replace(report, needs=slots(value))
        for report, value in zip(program.reports, program.report_values, strict=True)
    ]
    program.measurement = SymbolicMoments(each(program.measurement.mean), each(program.measurement.cov))
    for own in program.rotation_sensors:
        # Their predictions come from the means as they were written.
        program.written["measurement"][own] = each(program.written["measurement"][own])
    program.report_values = each(program.report_values)
    unguarded = ("chances", "index")
    program.requirements = [
        replace(rule, values=each(rule.values)) if rule.stage == "measure" and rule.rule not in unguarded else rule
        for rule in program.requirements
    ]
    # The transition into the first row is computed and thrown away, so a gap there is none that it needs.
    primed = [graph.symbol("next_input", slot) for slot in columns.slots.values()]
    filled = {symbol: apply("where", apply("==", symbol, symbol), symbol, 1.0) for symbol in primed}
    program.draws = [replace(draw, arguments=substitute(draw.arguments, filled).tolist()) for draw in program.draws]
    program.transition = SymbolicMoments(*(substitute(part, filled) for part in program.transition))
