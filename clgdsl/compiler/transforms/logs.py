"""Holds a lognormal state as its log, so that no Gaussian over it reaches below zero."""

import math
from dataclasses import replace

import numpy as np

from clgdsl.compiler.builtins.distributions import Distribution
from clgdsl.compiler.graph.arrays import elementwise
from clgdsl.compiler.graph.calculus import jacobian, substitute, with_operands
from clgdsl.compiler.graph.dependence import is_affine
from clgdsl.compiler.graph.nodes import Expr, Exprs, Node, apply, array_of, reachable, reads
from clgdsl.compiler.program import Program, SymbolicMoments


class Logs:
    """Rewrites expressions with each of the `states` as the exponential of its symbol."""

    def __init__(self, program: Program, states: list[int]) -> None:
        symbols = [program.state_symbols[index] for index in states]
        self.values: dict[Expr, Expr] = {symbol: apply("exp", symbol) for symbol in symbols}
        # The log of each node that is sure to be positive.
        self.logs: dict[Expr, Expr] = {symbol: symbol for symbol in symbols}
        lows = np.concatenate([np.zeros(0), *(param.low.ravel() for param in program.params)])
        for index in np.flatnonzero((lows >= 0) & (program.default_parameters > 0)).tolist():
            param = program.graph.symbol("param", index)
            self.logs[param] = apply("log", param)

    def rewritten(self, values: Exprs) -> np.ndarray:
        for node in reachable(values, lambda node: node not in self.values and node.op != "symbol"):
            own = self._known_log(node.args[0]) if node.op == "log" and node.reads else None
            operands = [self.values.get(arg, arg) for arg in node.args]
            self.values[node] = with_operands(node, operands) if own is None else own
            if (log := self._log(node)) is not None:
                self.logs[node] = log
        array = np.asarray(values, dtype=object)
        return array_of([self.values.get(value, value) for value in array.flat], array.shape)

    def of(self, value: Expr) -> Expr | None:
        """Returns the log of the rewritten value, or None if that may not be positive."""
        self.rewritten([value])
        return self._known_log(value)

    def _known_log(self, value: Expr) -> Expr | None:
        return self.logs.get(value) if isinstance(value, Node) else math.log(value) if value > 0 else None

    def _log(self, node: Node) -> Expr | None:
        operands = [self.values.get(arg, arg) for arg in node.args]
        logs = [log for arg in node.args[node.op == "where" :] if (log := self._known_log(arg)) is not None]
        if node.op == "exp":
            return operands[0]
        if node.op in ("pow", "sqrt") and self._known_log(node.args[0]) is not None:
            return logs[0] * (operands[1] if node.op == "pow" else 0.5)
        if node.op in ("mul", "div", "min") and len(logs) == 2:
            return apply({"mul": "add", "div": "sub", "min": "min"}[node.op], *logs)
        if node.op == "where" and len(logs) == 2:
            return apply("where", operands[0], *logs)
        is_positive = node.op in ("logistic", "softplus") or len(logs) >= {"max": 1, "add": 2}.get(node.op, math.inf)
        return apply("log", self.values[node]) if is_positive else None


def hold_logs(program: Program) -> None:
    """Rewrites the program for the states that stay positive, and have a lognormal prior or lognormal noise."""
    if not (states := _lognormal_states(program)):
        return
    logs = Logs(program, states)
    mean, cov = (logs.rewritten(part).astype(object) for part in program.transition)
    prior = SymbolicMoments(*(part.astype(object) for part in program.prior))
    for index in states:
        mean[index] = logs.of(program.transition.mean[index])
        own = program.states[index].non_gaussian
        if own is None:
            prior.mean[index] = logs.of(prior.mean[index])
        elif own.family.name == "lognormal":
            prior.mean[index], sd = own.arguments
            prior.cov[index, index], own = sd * sd, None
        else:
            own = replace(own, family=_of_the_log(own.family))
            prior.mean[index] = own.family.centre(*own.arguments)
            prior.cov[index, index] = own.family.variance(*own.arguments)
        program.states[index] = replace(program.states[index], held_as_log=True, non_gaussian=own)
    program.prior, program.transition = (SymbolicMoments(*map(array_of, own)) for own in (prior, (mean, cov)))
    program.rewrite_readers(logs.rewritten)
    _make_noise_additive(program, states)


def _lognormal_states(program: Program) -> list[int]:
    (mean, cov), normals = program.transition, reads([own.symbol for own in program.draws if own.sampler == "normal"])

    def is_candidate(index: int) -> bool:
        state, has_noise = program.states[index], bool(reads(mean[index]) & normals)
        if state.angle or state.counter or state.rotation or cov[index, index] != 0:
            return False
        if state.copy_of is not None:
            return is_candidate(state.copy_of)
        if own := state.non_gaussian:
            return own.family.name == "lognormal" or (has_noise and own.family.name in ("gamma", "exponential"))
        is_exact = has_noise and program.prior.cov[index, index] == 0
        return is_exact and Logs(program, []).of(program.prior.mean[index]) is not None

    states = list(filter(is_candidate, range(len(mean))))
    while states:
        logs = Logs(program, states)
        if states == (states := [index for index in states if logs.of(mean[index]) is not None]):
            break
    return states


def _of_the_log(family: Distribution) -> Distribution:
    """Its moments are those of the lognormal that has the family's own."""

    def variance(*arguments: Expr) -> Expr:
        centre = family.centre(*arguments)
        return apply("log1p", family.variance(*arguments) / (centre * centre))

    def quantile(levels: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        values = family.quantile(levels, *arguments)
        xp = values.__array_namespace__()
        return xp.log(xp.maximum(values, np.finfo(float).tiny))

    def log_density(x: Expr, *arguments: Expr) -> Expr:
        assert family.log_density
        return family.log_density(apply("exp", x), *arguments) + x

    return replace(
        family,
        centre=lambda *arguments: apply("log", family.centre(*arguments)) - variance(*arguments) / 2.0,
        variance=variance,
        quantile=quantile,
        log_density=log_density,
        support=(-math.inf, math.inf),
    )


def _make_noise_additive(program: Program, states: list[int]) -> None:
    """A normal draw that now only adds to logs becomes a part of the transition's covariance."""
    for draw in list(program.draws) if program.steps == 1 else []:
        mean, cov = program.transition
        others = [*np.delete(mean, states), *cov.flat, *(x for own in program.draws for x in own.arguments)]
        bit = draw.symbol.reads
        if draw.sampler == "normal" and reads(mean[states]) & bit & ~reads(others) and is_affine(mean, bit):
            slopes = jacobian(mean, [draw.symbol])
            cov = elementwise("add", cov, elementwise("mul", slopes, slopes.T))
            program.transition = SymbolicMoments(substitute(mean, {draw.symbol: 0.0}), cov)
            program.draws = [own for own in program.draws if own is not draw]
