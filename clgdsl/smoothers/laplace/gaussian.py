"""The Gaussian about a path, as a Kalman smoother in information form finds it.

The backward pass carries what the rows from here on say of the state, as a quadratic in its distance from the path.
That gives each row's noise a normal distribution given the state before, along which a forward pass moves or draws. It
needs no inverse of a covariance, takes a flat prior as it is, and takes readings whose log density is not concave.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.evaluate import Scope
from clgdsl.kernels.gaussian.factor import factorize, inverse_or_zero, root
from clgdsl.kernels.tensor import Tensor, diagonal_matrix, each, where
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.noise_form import Move

RUNAWAY = 1.1


class Message(NamedTuple):
    """The function slope @ e - e @ information @ e / 2, of the distance e from the path."""

    slope: Tensor
    information: Tensor

    def at(self, e: Tensor) -> Tensor:
        return (self.slope - self.information @ e * 0.5) @ e

    def damped(self, share: Cell) -> "Message":
        """With a `share` of 1 the information is diagonally dominant, in units that make its diagonal even."""
        sizes = each(abs, self.information)
        scale = each(lambda size: jnp.where(size > 0, root(size), 1.0), sizes.diagonal())
        added = (sizes @ each(inverse_or_zero, scale)) * scale * share
        return self._replace(information=self.information + diagonal_matrix(added))


class Point(NamedTuple):
    """A row of the path: the state, and the noise that leads to it."""

    x: Tensor
    z: Tensor

    def flat(self) -> jax.Array:
        return jnp.concatenate([self.x.vector, self.z.vector])

    @staticmethod
    def of(flat: Array, states: int) -> "Point":
        return Point(Tensor.from_array(flat[:states, None]), Tensor.from_array(flat[states:, None]))


class FeedbackLaw(NamedTuple):
    """A row's noise is that of the path, plus `step - gain @ miss + spread @ normals`.

    The miss is how far from the path the state would land with the path's own noise.
    `readings` is the row's own message.
    """

    step: Tensor
    gain: Tensor
    spread: Tensor
    # What the row adds to the log weight of every draw.
    level: Tensor
    readings: Message

    def flat(self) -> jax.Array:
        return jnp.concatenate([part.vector.ravel() for part in (*self[:-1], *self.readings)])

    @staticmethod
    def shapes(move: Move, read: int) -> list[tuple[int, ...]]:
        return [(move.size,), (move.size, len(move.symbols)), (move.size, move.size), (), (read,), (read, read)]

    @staticmethod
    def width(move: Move, read: int) -> int:
        return sum(map(math.prod, FeedbackLaw.shapes(move, read)))

    @staticmethod
    def of(flat: Array, move: Move, read: int) -> "FeedbackLaw":
        shapes = FeedbackLaw.shapes(move, read)
        edges = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        step, gain, spread, level, *readings = (
            Tensor.from_array(flat[a:b].reshape(*shape, 1))
            for a, b, shape in zip(edges, edges[1:], shapes, strict=False)
        )
        return FeedbackLaw(step, gain, spread, level, Message(*readings))

    def moved(self, move: Move, scope: Scope, before: Tensor, path: Point, change: Tensor) -> Point:
        """Moves on from the state `before`, with this `change` of the noise besides the feedback."""
        z = path.z + change - self.gain @ move.miss(scope, before, path.z, path.x)
        return Point(move(scope, before, z), z)

    def drawn(self, move: Move, scope: Scope, before: Tensor, path: Point, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Returns draws of the state, and the log ratio of their noise's true density to the one that drew it."""
        x, z = self.moved(move, scope, before, path, self.step + self.spread @ normals)
        used = normals if move.is_proper.all() else where(self.spread.diagonal(), normals, 0.0)
        return x, self.level + used @ used * 0.5 + move.log_prior(scope, z)

    def without_runaways(self, before: "FeedbackLaw") -> tuple["FeedbackLaw", Tensor]:
        """Holds still each direction whose spread has grown since the step `before`, and marks the noises in those.

        At a peak the spread has settled. Where the density only levels off, each step widens it by about e^(1/2).
        """

        def has_grown(now: Tensor, then: Tensor) -> Tensor:
            return each(lambda now, then: 1.0 * (now > RUNAWAY * then), now, then)

        sds = self.spread.diagonal()
        is_held = has_grown(sds, before.spread.diagonal())
        volume = where(is_held, each(jnp.log, sds * math.sqrt(math.tau)), 0.0).sum()
        marked = has_grown(*(each(root, (own.spread * own.spread).T.sum()) for own in (self, before)))
        return self._replace(spread=self.spread * (1.0 - is_held), level=self.level - volume), marked


class BackwardStep(NamedTuple):
    """`decrement` is this row's part of the squared Newton decrement. It is NaN if the Gaussian has no peak."""

    law: FeedbackLaw
    earlier: Message
    decrement: jax.Array


def backward_step(
    move: Move, scope: Scope, before: Tensor, point: Point, later: Message, readings: Message
) -> BackwardStep:
    """Takes the message back through the move to `point`, which may miss it. `later` includes the row's `readings`."""
    (A, B), (slope, precisions) = move.slopes(scope, before, point.z), move.prior_derivatives(scope, point.z)
    cross, pull = B.T @ later.information, B.T @ later.slope + slope
    factor = factorize((cross @ B).symmetric() + diagonal_matrix(precisions))
    step, half = factor.solve(pull), factor.whiten(cross)
    log_volume = each(jnp.log, factor.pivots).sum() * -0.5
    level = log_volume + float((~move.is_proper).sum()) * math.log(math.tau) / 2
    law = FeedbackLaw(step, factor.solve(cross), factor.whiten(Tensor.eye(move.size)).T, level, readings)
    left, miss = later.information - half.T @ half, move.miss(scope, before, point.z, point.x)
    earlier = Message(A.T @ (later.slope - cross.T @ step - left @ miss), (A.T @ (A.T @ left).T).symmetric())
    return BackwardStep(law, earlier, (pull @ step).vector + 0 * log_volume.vector)
