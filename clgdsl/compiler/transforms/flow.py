"""Turns differential equations into the mean and covariance of the next row's state.

States that share an equation or a noise are solved together: exactly if their equations are linear with constant
coefficients, and else by an integrator. docs/mathematics.md has the equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from clgdsl.compiler.draws import Drawn
from clgdsl.compiler.graph.arrays import elementwise, matmul
from clgdsl.compiler.graph.calculus import jacobian, substitute
from clgdsl.compiler.graph.dependence import Obstacles, is_affine
from clgdsl.compiler.graph.links import connected, reached
from clgdsl.compiler.graph.nodes import Expr, Exprs, Node, Origin, array_of, reachable, reads
from clgdsl.compiler.graph.routines import Routine, part
from clgdsl.compiler.program import SymbolicMoments
from clgdsl.compiler.transforms.linear_flow import exact_step
from clgdsl.compiler.transforms.switches import Switches, with_floors
from clgdsl.language.diagnostics import Span


class Timing(NamedTuple):
    """The first arguments of an `Integration`. The last four are the symbols of the group "flow"."""

    t: Any
    dt: Any
    # 0 on a series' first row, which has no transition, and 1 on the others.
    moves: Any
    longest_step: Any
    most_steps: Any
    # The particles' random keys, or None where nothing is to be drawn.
    keys: Any = None


@dataclass(frozen=True, eq=False)
class Integration(Routine):
    """Follows the mean m, its slopes S by the starting state, and the covariance Q that the noise adds.

    Attributes:
        states: the d that have equations, then those that the equations read and that hold still.
        rates: the (d,) drift and the (d, d) intensity of the noise.
        arguments: the symbols that must be given. A state that is not among them is linear, and starts from 0.
        drawn: the positions of the states in whose noise the equations are nonlinear.
        steady: the columns of S that no state changes.
        steps: if not 0, `rates` are the mean and covariance of a step, which is taken this many times.
        draws: those that each such step makes.
    """

    states: list[Node]
    rates: SymbolicMoments
    arguments: list[Node]
    drawn: list[int]
    steady: list[int]
    steps: int
    draws: Sequence[Drawn]

    @property
    def size(self) -> int:
        return len(self.rates.mean) * (1 + len(self.states) + len(self.rates.mean))

    def timing(self, arguments: Sequence[Any]) -> Timing:
        """Names the first of the `arguments`. A run that draws nothing passes the number 0.0 for the keys."""
        timing = Timing(*arguments[: len(Timing._fields) - (not (self.drawn or self.draws))])
        return timing._replace(keys=None) if isinstance(timing.keys, float) else timing

    def unpacked(self, results: Any) -> tuple[Any, Any, Any]:
        """m, S and Q, from an array that has the results along its first axis."""
        d, rest = len(self.rates.mean), results.shape[1:]
        return results[:d], results[d : -d * d].reshape(d, -1, *rest), results[-d * d :].reshape(d, d, *rest)

    @cached_property
    def jacobian(self) -> np.ndarray:
        return jacobian(self.rates.mean, self.states)

    @cached_property
    def slopes_by_time(self) -> np.ndarray:
        return jacobian(self.rates.mean, self.arguments[:1])[:, 0]

    @cached_property
    def switches(self) -> Switches:
        """Finds the jumps in the rates and in their Jacobian."""
        values = array_of([*self.rates.mean, *self.rates.cov.flat, *self.jacobian.flat])
        return Switches.among(values, self.states, len(self.rates.mean))

    @cached_property
    def jumps_with_the_state(self) -> bool:
        """Whether a state that moves can make the drift jump, and not merely have a kink."""
        return not Switches.among(self.rates.mean, self.states, len(self.rates.mean)).by_time.all()

    @cached_property
    def distances(self) -> np.ndarray:
        """For each entry of S, the fewest equations through which that state reaches the other, or else infinity."""
        d, links = len(self.rates.mean), _read(self.rates, self.states)
        distances = np.where(np.eye(*links.shape), 0.0, np.where(links, 1.0, np.inf))
        for middle in range(d):
            distances = np.minimum(distances, distances[:, middle, None] + distances[middle])
        return distances

    def known_slope(self, node: Node, result: int, argument: int) -> Expr | None:
        if self.arguments[argument] not in self.states:
            return None
        _, S, _ = self.unpacked(np.arange(self.size))
        if result < len(S):
            return part(node, int(S[result, self.states.index(self.arguments[argument])]))
        return 0.0 if result in S[:, self.steady] else None


def solve(
    moving: list[Node], rates: SymbolicMoments, spans: list[Span], states: list[Node], dt: Expr
) -> SymbolicMoments:
    """The next values of the `moving` ones among all the `states`, whose equations stand at `spans`."""
    graph, d = moving[0].graph, len(moving)
    mean, cov = np.array(moving, dtype=object), np.full((d, d), 0.0, dtype=object)
    changing = np.flatnonzero((rates.mean != 0) | (rates.cov.diagonal() != 0))
    pairs = np.ix_(changing, changing)
    together = connected(_read(rates, moving)[pairs] | (rates.cov[pairs] != 0))
    for group in sorted({tuple(changing[row].tolist()) for row in together}):
        rows, block = list(group), np.ix_(group, group)
        x, own = [moving[row] for row in rows], SymbolicMoments(array_of(rates.mean[rows]), array_of(rates.cov[block]))
        read = _symbols([*own.mean, *own.cov.flat])
        if is_affine(own.mean, reads(x)) and not reads(own.cov) & reads(x) and graph.symbol("t") not in read:
            graph.origin = Origin(spans[rows[0]], "the coefficients of a differential equation")
            mean[rows], cov[block] = _exact(x, own, dt)
        else:
            graph.origin = Origin(spans[rows[0]], "a differential equation that is not linear")
            mean[rows], cov[block] = _integrated(x + [s for s in states if s in read and s not in x], own, read)
    return SymbolicMoments(array_of(mean), array_of(np.where(np.tri(d, dtype=bool), cov, cov.T)))


def repeated(states: list[Node], step: SymbolicMoments, count: int, draws: Sequence[Drawn]) -> SymbolicMoments:
    """The next values after `count` steps."""
    read = _symbols([*step.mean, *step.cov.flat, *(argument for draw in draws for argument in draw.arguments)])
    mean, cov = _integrated(states, step, [symbol for symbol in read if symbol.detail[0] != "draw"], count, draws)
    return SymbolicMoments(mean, array_of(np.where(np.tri(len(cov), dtype=bool), cov, cov.T)))


def integrations(values: Exprs, with_repeats: bool = False) -> list[Integration]:
    found = [node.detail for node in reachable(values) if isinstance(node.detail, Integration)]
    return [routine for routine in found if with_repeats or not routine.steps]


def _exact(x: list[Node], rates: SymbolicMoments, dt: Expr) -> SymbolicMoments:
    A = jacobian(rates.mean, x)
    F, G, Q = exact_step(A, rates.cov, dt)
    follows = reached(A != 0)
    F = array_of(np.where((A != 0) @ follows, F, np.eye(len(x))))
    forced = matmul(_only(follows, G), substitute(rates.mean, dict.fromkeys(x, 0.0)))
    return SymbolicMoments(elementwise("add", matmul(F, array_of(x)), forced), _only(_noisy(follows, rates), Q))


def _integrated(
    states: list[Node], rates: SymbolicMoments, read: list[Node], steps: int = 0, draws: Sequence[Drawn] = ()
) -> SymbolicMoments:
    graph, d = states[0].graph, len(rates.mean)
    follows = reached(np.vstack([_read(rates, states), np.zeros((len(states) - d, len(states)), bool)]))
    noisy, derivatives = _noisy(follows[:d, :d], rates), jacobian(rates.mean, states)
    # Where normal draws are linearized and not made, they add to Q too.
    normals = reads([draw.symbol for draw in draws if draw.sampler == "normal"])
    gets_normals = follows[:d, :d] @ np.array([bool(reads(value) & normals) for value in rates.mean.tolist()])
    in_draws = reads([argument for draw in draws for argument in draw.arguments])
    is_nonlinear = _nonlinear_starts(
        states, rates, follows, reads(derivatives[:, np.flatnonzero(noisy.diagonal())]) | in_draws
    )
    linear = np.flatnonzero(~is_nonlinear)
    timing = Timing(graph.symbol("t"), graph.symbol("dt"), *(graph.symbol("flow", i) for i in range(4)))
    drawn = np.flatnonzero(is_nonlinear[:d] & noisy.diagonal()).tolist()
    arguments = [*(timing if drawn or draws else timing[:-1]), *(states[i] for i in np.flatnonzero(is_nonlinear))]
    arguments += [symbol for symbol in read if symbol not in states and symbol not in timing]
    steady = [] if reads(derivatives[:, linear]) else linear.tolist()
    rates = rates if steps else SymbolicMoments(*map(with_floors, rates))
    routine = Integration(states, rates, arguments, drawn, steady, steps, draws)
    m, S, Q = routine.unpacked(routine.results(arguments))
    moved = matmul(_only(follows[:d], S)[:, linear], array_of(states)[linear]) if len(linear) else 0.0
    return SymbolicMoments(elementwise("add", m, moved), _only(noisy | np.outer(gets_normals, gets_normals), Q))


def _nonlinear_starts(states: list[Node], rates: SymbolicMoments, follows: np.ndarray, in_spreads: int) -> np.ndarray:
    """Marks the states in whose starting values the solution is not affine, and all the states that drive those."""
    obstacles = Obstacles()
    obstacles.scan(rates.mean)

    def upstream(mask: int) -> np.ndarray:
        return np.array([bool(state.reads & mask) for state in states]) @ follows

    is_nonlinear = upstream(reads(rates.cov) | in_spreads)
    for mask in obstacles.forced:
        is_nonlinear |= upstream(mask)
    for sides in obstacles.products:
        is_nonlinear = min((is_nonlinear | upstream(side) for side in sides), key=np.count_nonzero)
    return is_nonlinear


def _read(rates: SymbolicMoments, states: list[Node]) -> np.ndarray:
    """Equations by states: whether one reads the other."""
    masks = [reads([drift, *noise]) for drift, noise in zip(*rates, strict=True)]
    return np.array([[bool(mask & state.reads) for state in states] for mask in masks])


def _noisy(follows: np.ndarray, rates: SymbolicMoments) -> np.ndarray:
    """The entries of Q that can be other than 0."""
    return follows @ (rates.cov != 0) @ follows.T


def _only(kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    return array_of(np.where(kept, values, 0.0))


def _symbols(values: Exprs) -> list[Node]:
    return [node for node in reachable(values) if node.op == "symbol"]
