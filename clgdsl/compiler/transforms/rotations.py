"""Gives each rotation three degrees of freedom, so that every method can treat it as an ordinary state.

A rotation is a unit quaternion with no spread, its anchor, turned by three angles in the body's frame. In each
transition the anchor moves as the linearization point does, and the angles say how far the state lies from there. That
is the multiplicative, or error-state, filter: its Jacobians and its reset follow by differentiation.
"""

import math
from functools import partial

import numpy as np

from clgdsl.compiler.builtins.functions import block_diag
from clgdsl.compiler.builtins.geometry import angles_between, turned, unit
from clgdsl.compiler.draws import at_centres
from clgdsl.compiler.graph.arrays import elementwise, matmul
from clgdsl.compiler.graph.calculus import jacobian, substitute
from clgdsl.compiler.graph.nodes import Expr, Node, apply, array_of
from clgdsl.compiler.program import Element, Program, Rotation, SymbolicMoments


def add_angles(program: Program) -> None:
    """Rewrites the program in terms of anchors and angles."""
    graph, declared = program.graph, program.state_symbols
    elements = [index for index, state in enumerate(program.states) if state.rotation]
    for first in elements[::4]:
        state, size = program.states[first], len(program.states)
        program.rotations.append(Rotation(list(range(first, first + 4)), list(range(size, size + 3))))
        program.states += [Element(f"{state.variable}[angle {axis}]", state.span, hidden=True) for axis in range(3)]
    values: dict[Node, Expr] = {declared[index]: program.state_values[index] for index in elements}
    centres = {symbol: graph.symbol("centre", index) for index, symbol in enumerate(program.state_symbols)}
    program.rewrite_readers(partial(substitute, values=values))
    transition = SymbolicMoments(*(substitute(part, values) for part in program.transition))
    next_anchors = substitute(at_centres(transition.mean, program.draws), centres)
    program.transition = _about_anchors(program, transition, next_anchors)
    program.prior = _about_anchors(program, program.prior, program.prior.mean)


def about_centres(program: Program) -> np.ndarray:
    """Returns the same state with other anchors, which are those of the symbols "centre"."""
    values = array_of(program.state_symbols)
    for anchor, angles in program.rotations:
        centre = array_of([program.graph.symbol("centre", index) for index in anchor])
        values[angles], values[anchor] = angles_between(centre, program.state_values[anchor]), centre
    return values


def measured_angles(mean: np.ndarray, cov: np.ndarray, readings: np.ndarray) -> SymbolicMoments:
    """Returns moments under which the last three residuals of a measured quaternion are its angles from the `mean`.

    The first residual is 0, with the variance at which that adds nothing to the log-likelihood.
    """
    is_seen = apply("==", readings[0], readings[0])
    y = elementwise("where", is_seen, readings, np.eye(4)[0])
    angles = elementwise("where", is_seen, angles_between(mean, y), 0.0)
    return SymbolicMoments(elementwise("sub", y, array_of([0.0, *angles])), block_diag(np.array(1 / math.tau), cov))


def predicted_reading(program: Program, sensors: list[int]) -> np.ndarray:
    """Returns a measured rotation as an expression, in which the symbols of its readings stand for its residuals."""
    states = dict(zip(program.state_symbols, program.state_values, strict=False))
    mean = substitute(program.written["measurement"][sensors], states)
    return turned(unit(mean), array_of([program.graph.symbol("measured", index) for index in sensors[1:]]))


def _about_anchors(program: Program, moments: SymbolicMoments, anchors: np.ndarray) -> SymbolicMoments:
    """From the moments of the declared states, gives those of all. The angles are taken to first order in the noise."""
    size = len(moments.mean)
    mean = np.full(len(program.states), 0.0, dtype=object)
    slopes = np.eye(len(program.states), size, dtype=object) * 1.0
    mean[:size], quaternion = moments.mean, [program.graph.symbol("noise", -1 - index) for index in range(4)]
    for anchor, angles in program.rotations:
        mean[anchor], slopes[anchor] = unit(array_of(anchors[anchor])), 0.0
        turn = angles_between(array_of(mean[anchor]), array_of(quaternion))
        at_the_mean = dict(zip(quaternion, moments.mean[anchor].tolist(), strict=True))
        mean[angles], slopes[np.ix_(angles, anchor)] = (
            substitute(x, at_the_mean) for x in (turn, jacobian(turn, quaternion))
        )
    cov = matmul(matmul(array_of(slopes), moments.cov), array_of(slopes).T)
    return SymbolicMoments(array_of(mean), array_of(np.where(np.tri(len(cov), dtype=bool), cov, cov.T)))
