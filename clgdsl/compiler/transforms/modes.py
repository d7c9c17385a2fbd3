"""Categorical states: the checks that try each of their values, and their stationary start."""

import math
from dataclasses import replace

import numpy as np

from clgdsl import limits
from clgdsl.compiler.draws import Drawn, cases, combinations
from clgdsl.compiler.graph.arrays import chosen, elementwise
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.doubling import Stationary
from clgdsl.compiler.graph.nodes import NOISE, STATE, Expr, Exprs, Node, apply, array_of, reachable, total
from clgdsl.compiler.graph.requirements import Requirement
from clgdsl.language.diagnostics import Fault, Span


class Modes:
    """`sizes` has the number of values of each categorical state and of each categorical draw."""

    def __init__(self, sizes: dict[Node, int], draws: list[Drawn]) -> None:
        self.categorical_draws = [draw for draw in draws if draw.is_pick]
        self.sizes = sizes | {
            categorical_draw.symbol: len(categorical_draw.arguments) for categorical_draw in self.categorical_draws
        }

    def in_each_case(self, values: Exprs) -> list[np.ndarray] | None:
        """Evaluates for each joint value of the modes, or gives None if they are too many or other states are read."""
        read = [node for node in reachable(values) if node.op == "symbol" and node.traits & (STATE | NOISE)]
        if not set(read) <= self.sizes.keys() or math.prod(self.sizes[node] for node in read) > limits.MODES**2:
            return None
        return [
            substitute(values, case) if case else np.asarray(values) for case in cases({s: self.sizes[s] for s in read})
        ]

    def check_range(self, value: Expr, size: int, span: Span, role: str) -> None:
        found = self.in_each_case(array_of([value]))
        if found is None or any(case.dtype == object for case in found):
            advice = "it may use numbers, 'const' names and states that start as categorical([...])"
            raise Fault(span, f"{role} must follow from constants and categorical states", advice)
        for number in np.ravel(found).tolist():
            if number not in range(size):
                cause = f"{role} can be {number:g} here, which is out of range for a size of {size}"
                raise Fault(span, cause, f"it must be a whole number from 0 to {size - 1}")

    def spelt_out(self, requirement: Requirement) -> list[Requirement]:
        """One that reads categorical states, as those that it makes in each of their cases."""
        return [replace(requirement, values=values) for values in self.in_each_case(requirement.values) or []]

    def stationary(self, next_values: dict[Node, Expr], named: str, span: Span) -> tuple[list[list[Expr]], Requirement]:
        """The probabilities of each of these states in turn, given those before it."""
        states, graph = list(next_values), next(iter(next_values)).graph
        values, categorical_draws = list(next_values.values()), list[Drawn]()
        for categorical_draw in reversed(self.categorical_draws):
            if categorical_draw.symbol in reachable(values):
                values, categorical_draws = values + categorical_draw.arguments, [categorical_draw, *categorical_draws]
        symbols = [node for node in reachable(values) if node.op == "symbol"]
        own = [*states, *(categorical_draw.symbol for categorical_draw in categorical_draws)]
        for symbol in symbols:
            if (symbol.traits & (STATE | NOISE) and symbol not in own) or symbol.detail[0] in ("t", "next_t"):
                cause = f"{named} cannot be stationary, since its chances change with t or with another state"
                raise Fault(span, cause, "give a prior: categorical([...])")
        held = {s: graph.symbol("input", s.detail[1]) for s in symbols if s.detail[0] == "next_input"}
        sizes = [self.sizes[state] for state in states]
        count = math.prod(sizes)
        # A chain that stays put half of the time has no period. Less the even probabilities, it then forgets its start.
        F = (np.eye(count) / 2 - 1 / count).astype(object)
        probability = math.prod(
            chosen(categorical_draw.symbol, categorical_draw.arguments) for categorical_draw in categorical_draws
        )
        for column, now in enumerate(cases({state: self.sizes[state] for state in states})):
            ahead = substitute([probability, *next_values.values()], now | held | {graph.symbol("dt"): 1.0})
            for case in cases(
                {categorical_draw.symbol: self.sizes[categorical_draw.symbol] for categorical_draw in categorical_draws}
            ):
                share, *after = (substitute(ahead, case) if case else ahead).tolist()
                F[np.ravel_multi_index(np.array(after, int), sizes), column] += share * 0.5
        mean, _ = Stationary.of(F=F, Q=np.zeros(F.shape), c=np.full(count, 1 / count))
        failure = f"{named} has no one stationary distribution, since its values do not all meet", "give a prior"
        requirement = Requirement(array_of(mean), "finite", named, span, "prior", failure=failure)
        return _conditionals(elementwise("max", array_of(mean), 0.0), states, sizes), requirement


def _conditionals(joint: np.ndarray, states: list[Node], sizes: list[int]) -> list[list[Expr]]:
    values, fitting, result = combinations(sizes).tolist(), joint.tolist(), list[list[Expr]]()
    for state, own, size in zip(states, values, sizes, strict=True):
        shares = [total(share for share, value in zip(fitting, own, strict=True) if value == k) for k in range(size)]
        whole = apply("where", total(shares), total(shares), 1.0) if result else 1.0
        result.append([apply("div", share, whole) for share in shares])
        fitting = [share * apply("==", state, value) for share, value in zip(fitting, own, strict=True)]
    return result
