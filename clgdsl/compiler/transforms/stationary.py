"""The prior that a linear transition leaves unchanged."""

import math

import numpy as np

from clgdsl.compiler.graph.arrays import elementwise, matmul
from clgdsl.compiler.graph.calculus import jacobian, substitute
from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.doubling import Stationary
from clgdsl.compiler.graph.nodes import Expr, Node, array_of, reachable, reads
from clgdsl.compiler.graph.requirements import Requirement
from clgdsl.compiler.program import Element, SymbolicMoments
from clgdsl.compiler.transforms.flow import integrations
from clgdsl.language.diagnostics import Fault, Span
from clgdsl.wording import quoted

OTHER_STARTS = "write '~ diffuse' for a state that wanders, or give a prior: normal(mean, sd = ...)"
# The two gaps at which a transition that reads dt must have the same stationary distribution, to within AGREEMENT.
GAPS, AGREEMENT = (1.0, 1 / math.sqrt(2)), 1e-5


def stationary(
    x: list[Node], step: SymbolicMoments, states: dict[Node, Element], span: Span, steps: int
) -> tuple[SymbolicMoments, list[Requirement]]:
    """Finds the prior of the states `x`, which take `step` this many times in a row. Inputs keep their first values."""
    if steps == 1:
        emptied = {symbol: 0.0 for symbol, state in states.items() if state.counter}
        step = SymbolicMoments(*(substitute(part, emptied) for part in step))
    graph, named = x[0].graph, quoted(dict.fromkeys(states[symbol].variable for symbol in x))
    values = array_of([*step.mean, *step.cov.flat])
    symbols = [node for node in reachable(values) if node.op == "symbol"]
    if others := [states[symbol].name for symbol in symbols if symbol in states and symbol not in x]:
        cause = f"{named} cannot be stationary, since the transition also reads {quoted(others)}"
        raise Fault(span, cause, "make those stationary too, or give a prior: normal(mean, sd = ...)")
    if any(symbol.detail[0] in ("t", "next_t") for symbol in symbols) and not integrations(values, with_repeats=True):
        raise Fault(span, f"{named} cannot be stationary, since the transition changes with t", OTHER_STARTS)
    drawn = [symbol for symbol in symbols if symbol.detail[0] == "draw"]
    if not is_affine(step.mean, -1) or reads([*step.cov.flat, *drawn]) or integrations(values, with_repeats=True):
        cause = f"{named} cannot be stationary: that needs a linear transition that stays the same, with normal noise"
        raise Fault(span, cause, "give a prior: normal(mean, sd = ...)")

    held = {symbol: graph.symbol("input", symbol.detail[1]) for symbol in symbols if symbol.detail[0] == "next_input"}
    terms = jacobian(step.mean, x), step.cov, substitute(step.mean, dict.fromkeys(x, 0.0))
    dt, n = graph.symbol("dt"), len(x)

    def at_gap(gap: float) -> tuple[np.ndarray, np.ndarray]:
        F, Q, c = _repeated(*(substitute(part, held | {dt: gap / steps}) for part in terms), times=steps)
        return Stationary.of(F=array_of(np.where([states[symbol].counter for symbol in x], 0.0, F)), Q=Q, c=c)

    (mean, cov), (other_mean, other_cov) = map(at_gap, GAPS)
    failure = f"{named} has no stationary distribution, since the transition never forgets its start", OTHER_STARTS
    requirements = [Requirement(np.append(mean, cov), "finite", named, span, "prior", failure=failure)]
    if dt in symbols:
        failure = (
            f"{named} has no one stationary distribution, since it would change with dt",
            "write the dynamics in continuous time: der(x) ~ white(-x / lifetime, sd = ...)",
        )
        agreement = _agreement([*mean, *cov.diagonal()], [*other_mean, *other_cov.diagonal()])
        requirements.append(Requirement(agreement, "positive", named, span, "prior", failure=failure))
    return SymbolicMoments(array_of(mean), array_of(np.where(np.tri(n, dtype=bool), cov, cov.T))), requirements


def _repeated(F: np.ndarray, Q: np.ndarray, c: np.ndarray, *, times: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the terms of x' = F x + c + N(0, Q), taken this many times."""
    if times == 1:
        return F, Q, c
    first = _repeated(F, Q, c, times=times - 1 if times % 2 else times // 2)
    F, Q, c = (F, Q, c) if times % 2 else first
    added = matmul(matmul(F, first[1]), F.T), matmul(F, first[2])
    return matmul(F, first[0]), elementwise("add", added[0], Q), elementwise("add", added[1], c)


def _agreement(one: list[Expr], other: list[Expr]) -> np.ndarray:
    """Compares means and then variances, giving 0 where they differ by more than rounding, and 1 for a NaN."""
    variances = array_of(one[len(one) // 2 :])
    sizes = elementwise("add", elementwise("abs", array_of(one)), np.r_[elementwise("sqrt", variances), variances])
    gaps = elementwise("abs", elementwise("sub", array_of(one), array_of(other)))
    return elementwise("==", elementwise(">", gaps, elementwise("mul", sizes, AGREEMENT)), 0.0)
