"""Integrates differential equations for all particles at once, each with its own steps.

The scheme is Dormand and Prince's pair of orders 5 and 4. Noise is kept as a covariance for as long as the equations
are nearly linear over its spread. Then, given random keys, it is drawn, and the covariance starts afresh.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate
from clgdsl.compiler.graph.nodes import Node, reachable
from clgdsl.compiler.transforms.flow import Integration
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import inverse_or_zero, root
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.linearization.axes import pinned
from clgdsl.kernels.linearization.stencil import REACH
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.tensor import Tensor, finite

# The weights of the earlier slopes in each stage. The last stage is at the step's result.
STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
# Equations are too stiff once they are this many steps ahead of the pace that the limit for a row allows.
SPARE_STEPS = 2_000
# Equations that read t are looked at this often at least, or a step could pass over a short pulse.
FEWEST_STEPS_IN_TIME = 8
# Noise is drawn before what the linear equations miss, REACH sds out, adds up to about this many sds.
MOST_LINEARIZATION_ERROR = 0.25
# Noise is drawn at most this often in a row, which bounds the cost where no piece is short enough.
MOST_PIECES = 5_000


class Tolerances(NamedTuple):
    """The error allowed in a step: in m, relative to its movement and to the noise's sd; in S; and in Q, relative."""

    moved: float
    sds: float
    jacobian: float
    variances: float


# One track costs little, and its likelihood must be smooth enough to climb.
ONE_TRACK, PARTICLES = Tolerances(1e-9, 0.0, 1e-7, 1e-7), Tolerances(1e-7, 1e-4, 1e-4, 1e-3)


class Progress(NamedTuple):
    """The state of the integration. All but `steps` have the particles along their last axis."""

    steps: jax.Array
    elapsed: jax.Array
    next_step: jax.Array
    # m, S and Q, as the routine packs them.
    y: jax.Array
    # Since the start, or the last draw: how much linearization error has built up, or -1 before any step.
    linearization_error: jax.Array
    # By state, the last step's error as a share of what is allowed.
    errors: jax.Array


def integrate(routine: Integration, arguments: Sequence[Any]) -> jax.Array:
    """Returns results by particles. If the integration cannot finish, the state that held it up is NaN."""
    return Integrator(routine, arguments).run()


class Integrator:
    def __init__(self, routine: Integration, arguments: Sequence[Any]) -> None:
        self.routine, self.given = routine, dict(zip(routine.arguments, arguments, strict=True))
        self.t, dt, moves, self.asked, self.most_steps, self.keys = routine.timing(arguments)
        self.d, self.width = len(routine.rates.mean), max(math.prod(getattr(x, "shape", ())) for x in arguments)
        self.gap, self.longest = dt * moves, self.asked
        if routine.arguments[0] in reachable([*routine.rates.mean, *routine.rates.cov.flat]):
            self.longest = jnp.minimum(self.longest, dt / FEWEST_STEPS_IN_TIME)
        self.tolerances = ONE_TRACK if self.width == 1 and self.keys is None else PARTICLES
        self.rounding = 100 * float(jnp.finfo(jnp.zeros(()).dtype).eps)
        start = Tensor((self.d,), [self.given.get(state, 0.0) for state in routine.states[: self.d]])
        self.start = self._packed(start, Tensor.of(np.eye(self.d, len(routine.states))), Tensor.zeros(self.d, self.d))

    def run(self) -> jax.Array:
        zeros = jnp.zeros(self.width)
        first = Progress(jnp.zeros((), int), zeros, zeros + self.gap, self.start, zeros - 1, self.start[: self.d] * 0)
        last = lax.while_loop(lambda now: jnp.any(self._goes_on(now)), self._step, first)
        errors = jnp.where(jnp.isnan(last.errors), jnp.inf, last.errors)
        to_blame = (errors == errors.max(0)) & (last.elapsed < self.gap)
        return jnp.concatenate([jnp.where(to_blame, jnp.nan, last.y[: self.d]), last.y[self.d :]])

    def _goes_on(self, now: Progress) -> jax.Array:
        pace = jnp.minimum(SPARE_STEPS + self.most_steps * now.elapsed / self.gap, self.most_steps)
        allowed = pace + 2 * now.elapsed / self.longest
        stuck = (
            (now.steps > allowed) | (now.elapsed + now.next_step <= now.elapsed) | (now.next_step < 1e-30 * self.gap)
        )
        return (now.elapsed < self.gap) & ~stuck & jnp.isfinite(now.y[: self.d].sum(0))

    def _step(self, now: Progress) -> Progress:
        goes_on, wanted = self._goes_on(now), jnp.minimum(now.next_step, self.longest)
        left = self.gap - now.elapsed
        ends = wanted * 1.0001 >= left
        # A very short last step would leave a smoother too narrow a transition to work with.
        h = jnp.where(goes_on, jnp.where(ends, left, jnp.minimum(wanted, left / 2)), 0.0)
        y, error = self._stages(now.y, self.t + now.elapsed, h)
        errors = lax.stop_gradient(self._errors(now, y, error, h))
        worst = jnp.where(jnp.isfinite(errors.sum(0) + y.sum(0)), errors.max(0), jnp.inf)
        accepted, growth = goes_on & (worst <= 1), jnp.clip(0.9 * worst**-0.2, 0.2, 10.0)
        linearization_error = jnp.zeros(self.width)
        if self.keys is not None:
            # Equations that are nonlinear however narrow the noise must not bring the steps to a halt.
            at_the_limit = h * MOST_PIECES <= self.gap
            own = jnp.where(at_the_limit, 0.0, self._linearization_error(y, self.t + now.elapsed + h) * h)
            own = lax.stop_gradient(own)
            accepted &= own <= 1
            growth = jnp.minimum(growth, jnp.maximum(0.8 * own ** (-2 / 3), 0.05))
            linearization_error = jnp.maximum(now.linearization_error, 0) + own + at_the_limit + h / self.asked
            draws = (linearization_error > 0.5) & ~ends
            y, linearization_error = (
                jnp.where(draws, self._drawn(y, now.steps), y),
                jnp.where(draws, -1.0, linearization_error),
            )
        return Progress(
            now.steps + 1,
            jnp.where(accepted, jnp.where(ends, self.gap, now.elapsed + h), now.elapsed),
            jnp.where(goes_on, lax.stop_gradient(h * growth), now.next_step),
            jnp.where(accepted, y, now.y),
            jnp.where(accepted, linearization_error, now.linearization_error),
            jnp.where(goes_on, errors, now.errors),
        )

    def _stages(self, y: jax.Array, t: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The step's result and its error. It is a loop, so the equations are compiled once."""

        def point(slopes: jax.Array, weights: Any) -> jax.Array:
            return sum(weights[index] * slopes[index] for index in range(len(weights))) * h

        def stage(number: jax.Array, slopes: jax.Array) -> jax.Array:
            weights = item(jnp.asarray(STAGES, y.dtype), number)
            return with_item(slopes, number, self._rates(y + point(slopes, weights), t + weights.sum() * h))

        slopes = lax.fori_loop(0, len(STAGES), stage, jnp.zeros((len(STAGES), *y.shape), y.dtype))
        return y + point(slopes, STAGES[-1].tolist()), jnp.abs(point(slopes, ERROR))

    def _errors(self, now: Progress, y: jax.Array, error: jax.Array, h: jax.Array) -> jax.Array:
        """Returns each state's error over its allowance. A first step gets more, as its error is soon outgrown."""
        (m, S, Q), (m_error, S_error, Q_error), before = map(self._diagonals, (y, error, now.y))
        tolerance, young = self.tolerances, jnp.where(now.linearization_error < 0, self.gap * inverse_or_zero(h), 1.0)
        start, size = self.start[: self.d], jnp.maximum(jnp.abs(m), jnp.abs(before[0]))
        moved = jnp.minimum(jnp.abs(m - start) + jnp.abs(m - before[0]), size + 1e-6 * jnp.abs(start))
        m_allowed = tolerance.moved * moved * young + self.rounding * size + tolerance.sds * root(Q)
        S_allowed = max(tolerance.jacobian, self.rounding) * (1 + jnp.abs(S))
        Q_allowed = max(tolerance.variances, self.rounding) * jnp.maximum(jnp.abs(Q), before[2]) * young
        shares = (m_error * inverse_or_zero(m_allowed), S_error / S_allowed, Q_error * inverse_or_zero(Q_allowed))
        # No step is short enough for a state that has been at rest until a jump in its rate.
        wakes = (now.elapsed > 0) & (h < 1e-10 * self.gap) & (before[0] == start) & (before[2] == 0)
        return jnp.where(wakes, 0.0, jnp.maximum(shares[0], jnp.maximum(*shares[1:])))

    def _rates(self, y: jax.Array, t: jax.Array) -> jax.Array:
        routine, d = self.routine, self.d
        m, S, Q = map(Tensor.from_array, routine.unpacked(y))
        known = self._known(m.cells, t)
        f, C, J = (self._at(part, known) for part in (*routine.rates, routine.jacobian))
        if self.keys is not None:
            # To second order, the averages over the noise that has not been drawn.
            spread = Tensor((len(routine.drawn) ** 2,), Q[routine.drawn][:, routine.drawn].cells)
            shifts = [
                finite(self._at(row, known) @ spread).value * 0.5 if any(row != 0) else 0.0 for row in self._hessians
            ]
            f, C = f + Tensor(f.shape, shifts[:d]), C + Tensor(C.shape, shifts[d:])
        J = finite(J)
        by_held = Tensor(J.shape, [0.0 if index % J.shape[1] < d else cell for index, cell in enumerate(J.cells)])
        JQ = J[:, :d] @ Q if np.any(routine.rates.cov != 0) else Tensor.zeros(d, d)
        return self._packed(f, J[:, :d] @ S + by_held, (JQ + JQ.T + C).symmetric())

    def _linearization_error(self, y: jax.Array, t: jax.Array) -> jax.Array:
        """Returns how fast linearization error builds up over the noise's spread, in units of the most allowed."""
        routine, drawn = self.routine, np.array(self.routine.drawn)
        m, _, Q = routine.unpacked(y)
        variances = self._diagonals(y)[2]
        sds = root(variances[drawn])
        # Along each state's regression on the others, and along all at once, which shows a product of two.
        offsets = jnp.concatenate([Q[drawn][:, drawn] * inverse_or_zero(sds), sds[:, None]][: len(drawn)], axis=1)
        offsets = REACH * jnp.concatenate([offsets, -offsets], axis=1)
        points = [x + offsets[routine.drawn.index(i)] if i in routine.drawn else x for i, x in enumerate(m)]
        values = [*routine.rates.mean.tolist(), *routine.rates.cov.diagonal().tolist()]
        known = self._known(list(m), t)
        changes = [
            there - here
            for there, here in zip(
                *(evaluate(jnp, values, {}, at) for at in (self._known(points, t), known)), strict=True
            )
        ]
        J, linearization_error = finite(self._at(routine.jacobian[:, drawn], known)), jnp.zeros(offsets.shape[1:])
        for i, precision in enumerate(inverse_or_zero(jnp.abs(variances))):
            miss = changes[i] - sum(slope * offset for slope, offset in zip(J[i].cells, offsets, strict=True))
            linearization_error += miss * miss * precision + (changes[self.d + i] * precision) ** 2
        return (
            jnp.sqrt(jnp.where(jnp.isnan(linearization_error), jnp.inf, linearization_error).max(0))
            / MOST_LINEARIZATION_ERROR
        )

    def _drawn(self, y: jax.Array, number: jax.Array) -> jax.Array:
        """Draws the noise of the `drawn` states, which moves it from Q into m."""
        m, S, Q = map(Tensor.from_array, self.routine.unpacked(y))
        z = random.normals_for(random.subkey(jnp.ravel(jnp.asarray(self.keys)), number), len(self.routine.drawn))
        _, _, m, Q, _ = pinned(Belief.gaussian(m, Q), self.routine.drawn, Tensor.from_array(z))
        return self._packed(m, S, Q)

    @cached_property
    def _hessians(self) -> np.ndarray:
        """The flattened Hessians of each drift and each entry of the intensity, by the drawn states."""
        by = [self.routine.states[index] for index in self.routine.drawn]
        values = [*self.routine.rates.mean.tolist(), *self.routine.rates.cov.ravel().tolist()]
        return jacobian(jacobian(values, by).ravel(), by).reshape(len(values), -1)

    def _known(self, moving: list, t: jax.Array) -> dict[Node, Any]:
        held = dict.fromkeys(self.routine.states, 0.0) | self.given
        return held | dict(zip(self.routine.states, moving, strict=False)) | {self.routine.arguments[0]: t}

    def _at(self, expressions: np.ndarray, known: dict[Node, Any]) -> Tensor:
        values = evaluate(jnp, expressions.ravel().tolist(), {}, known)
        cells = [x.reshape(()) if isinstance(x, jax.Array) and x.size == 1 else x for x in values]
        return Tensor(expressions.shape, cells)

    def _packed(self, *parts: Tensor) -> jax.Array:
        flat = [jnp.asarray(part.array, float).reshape(math.prod(part.shape), -1) for part in parts]
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), self.width)) for part in flat])

    def _diagonals(self, y: jax.Array) -> list[jax.Array]:
        m, *matrices = self.routine.unpacked(y)
        return [jnp.asarray(m), *(jnp.stack([matrix[i, i] for i in range(self.d)]) for matrix in matrices)]
