"""Warnings about a model that is legal but probably not what was meant."""

import numpy as np

from clgdsl.compiler.frontend.scope import Entry
from clgdsl.compiler.graph.nodes import reads
from clgdsl.compiler.program import Program
from clgdsl.language.diagnostics import Diagnostic, Span
from clgdsl.wording import quoted


def unused_names(entries: list[Entry]) -> list[Diagnostic]:
    return [
        Diagnostic(entry.name.span, f"'{entry.name.text}' is never used", "remove it, or use it", "warning")
        for entry in entries
        if entry.kind in ("const", "param", "input", "noise", "let", "fn", "data", "table") and not entry.used
    ]


def plain_quaternions(program: Program, arguments: list[np.ndarray]) -> list[Diagnostic]:
    """Warns of each state of four plain numbers that is among these `arguments`, which stand for rotations."""
    states = dict(zip(program.state_symbols, program.states, strict=True))
    plain = {
        (states[q[0]].variable, states[q[0]].span)
        for q in arguments
        if all(element in states and not states[element].rotation for element in q)
    }
    cause = "is used as a quaternion, and four numbers for three angles can make a filter wrong and yet sure"
    return [
        Diagnostic(span, f"'{name}' {cause}", f"declare it as {name}: rotation ~ normal(..., sd = ...)", "warning")
        for name, span in sorted(plain)
    ]


def uninformed_states(program: Program) -> list[Diagnostic]:
    """A state is informed if it drives a measured one, shares noise with such a driver, or follows from one."""
    bits = [symbol.reads for symbol in program.state_symbols]
    transition = program.transition
    parents = [reads([transition.mean[index], transition.cov[index, index]]) for index in range(len(bits))]
    drives = np.array([[bool(mask & bit) for bit in bits] for mask in parents])
    measured = reads(program.expressions("measurement"))

    informed = _closure(np.array([bool(measured & bit) for bit in bits]), drives)
    informed |= informed @ ((transition.cov != 0) | (program.prior.cov != 0))
    drawn = [mask & ~reads(program.state_symbols) for mask in parents]
    informed |= informed @ np.array([[bool(one & other) for one in drawn] for other in drawn])
    informed = _closure(informed, drives.T)
    uncertain = (transition.cov.diagonal() != 0) | (program.prior.cov.diagonal() != 0) | program.diffuse
    uncertain |= np.array(list(map(bool, drawn)))
    random = _closure(uncertain, drives.T)

    blind: dict[Span, list[str]] = {}
    for index in np.flatnonzero(random & ~informed).tolist():
        blind.setdefault(program.states[index].span, []).append(program.states[index].name)
    advice = "its estimate will come from its prior alone; measure it, or a state that it drives"
    return [
        Diagnostic(span, f"no measurement can ever inform {quoted(names)}", advice, "warning")
        for span, names in blind.items()
    ]


def _closure(start: np.ndarray, edges: np.ndarray) -> np.ndarray:
    while not np.array_equal(grown := start | (start @ edges), start):
        start = grown
    return start
