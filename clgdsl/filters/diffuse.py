"""The diffuse part of a particle filter's belief, which all particles share.

The plan makes sure that no nonlinear state touches it, so it follows from the rows alone. A reading that determines a
diffuse direction does so whatever the finite variances are. It therefore dictates the gain that every particle takes
(Koopman, "Exact initial Kalman filtering and smoothing for nonstationary time series models", 1997).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.links import reached
from clgdsl.compiler.graph.nodes import Node, array_of, reachable
from clgdsl.compiler.program import Program
from clgdsl.kernels.gaussian.factor import inverse_or_zero
from clgdsl.kernels.gaussian.kalman import DiffuseGains, sweep
from clgdsl.kernels.gaussian.wide import Wide, diffuse_loglik, either_way, log_volume, product, without_rounding_errors
from clgdsl.kernels.tensor import Tensor, as_carries, each, either, outer, where
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Row


class Directions(NamedTuple):
    """The directions that are still diffuse, as columns: in the state as it is now, and as it was at the start."""

    W: Tensor
    at_start: Tensor


class Revealed(NamedTuple):
    """What some readings do to the diffuse directions.

    Attributes:
        undetermined: (m,), 1 for each reading whose prediction was.
        loglik: of the readings that dictate their gains.
        cancellation: the most that a reading's terms exceed their sum, squared. A covariance loses as many digits.
    """

    left: Directions
    gains: DiffuseGains
    undetermined: Tensor
    loglik: Tensor
    cancellation: Tensor


def params_scaling_diffuse_states(program: Program) -> dict[Node, list[str]]:
    """Finds each param that multiplies a diffuse state on its way to the measurements, and those states' names."""
    found: dict[Node, list[str]] = {}
    if program.diffuse.any():
        derivatives = jacobian([*program.transition.mean, *program.measurement.mean], program.state_symbols)
        reaches = reached(derivatives[: len(program.states)] != 0)
        for index in np.flatnonzero(program.diffuse):
            for node in reachable(derivatives[:, reaches[:, index]]):
                if node.op == "symbol" and node.detail[0] == "param":
                    found.setdefault(node, []).append(program.states[index].variable)
    return found


class Diffuse:
    """Follows the diffuse directions, over the whole state, from row to row."""

    def __init__(self, program: Program) -> None:
        self.start, self.every = Tensor.of(np.diag(program.diffuse)), Tensor.of(np.ones(len(program.states)))
        A, H = (jacobian(part.mean, program.state_symbols) for part in (program.transition, program.measurement))
        reaches = reached(A != 0) @ program.diffuse
        self.A, self.H = (array_of(np.where(reaches, derivatives, 0.0)) for derivatives in (A, H))

    def init(self) -> Directions:
        return as_carries(Directions(Tensor.zeros(*self.start.shape), Tensor.zeros(*self.start.shape)))

    def part(self, W: Tensor) -> Wide:
        return Wide(W, self.every)

    def step(self, left: Directions, row: Row) -> Revealed:
        def revealed() -> Revealed:
            moved = left._replace(W=product(self._transition(row), left.W, self.every))
            before = either(row.first, Directions(self.start, self.start), moved)
            return self._revealed(before, Emitter(row.own_scope())(self.H), row.reading.seen)

        return either_way(row.first | jnp.any(left.W.array != 0), revealed, lambda: _nothing(left, len(self.H)))

    def given_next(self, W: Tensor, following: Row) -> Revealed:
        """Takes the next state as a measurement of this one, for a smoother."""
        left = Directions(W, Tensor.eye(len(W)))
        return either_way(
            jnp.any(W.array != 0),
            lambda: self._revealed(left, self._transition(following), self.every),
            lambda: _nothing(left, len(W)),
        )

    def _transition(self, row: Row) -> Tensor:
        return without_rounding_errors(Emitter(row.transition_scope())(self.A))

    def _revealed(self, before: Directions, H: Tensor, seen: Tensor) -> Revealed:
        def eliminate(left: Directions, h: Tensor) -> tuple[Directions, tuple[Tensor, Tensor]]:
            W, derivatives = left.W, product(h, left.W, self.every)
            # The pivot is the slope that has lost the least to cancellation, which does not depend on units.
            shares = each(abs, derivatives) * each(inverse_or_zero, each(abs, h) @ each(abs, W))
            pick = Tensor.from_array((np.arange(len(W)) == jnp.argmax(shares.vector))[:, None] * 1.0)
            inverse = each(inverse_or_zero, derivatives @ pick)
            elimination = Tensor.eye(len(W)) - outer(pick, derivatives * inverse)
            after = (where(pick * each(abs, inverse), 0.0, product(part, elimination, self.every)) for part in left)
            return Directions(*after), (W @ pick * inverse, derivatives @ pick)

        H_seen = where(seen[:, None], H, 0.0)
        after, (gains, pivots) = sweep(eliminate, as_carries(before), H_seen, unrolled=1)
        return Revealed(
            after,
            DiffuseGains(gains, pivots),
            undetermined=self.part(before.W).moved(H).marginals()[1],
            loglik=diffuse_loglik(pivots) + log_volume(before.at_start) - log_volume(after.at_start),
            cancellation=Tensor.of(jnp.max(each(abs, H_seen * gains).T.sum().vector) ** 2),
        )


def _nothing(left: Directions, readings: int) -> Revealed:
    none = Tensor.zeros(readings)
    return Revealed(left, DiffuseGains(Tensor.zeros(readings, len(left.W)), none), none, Tensor.zeros(), Tensor.zeros())
