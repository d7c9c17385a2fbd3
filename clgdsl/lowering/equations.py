"""The equations that the integrator follows: the rates of m, S and Q, and what a switch or a draw does to them."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.doubling import Exponential
from clgdsl.compiler.graph.evaluate import evaluate
from clgdsl.compiler.graph.nodes import Node, array_of
from clgdsl.compiler.transforms.flow import Integration
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import inverse_or_zero, root
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.linearization.axes import pinned
from clgdsl.kernels.linearization.stencil import REACH
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.tensor import Tensor, each, finite, outer, where

# Noise is drawn before what the linear equations miss, REACH sds out, adds up to about this many sds.
MOST_LINEARIZATION_ERROR = 0.25
# In a stiff step the errors of S and Q count for this much, since no extrapolation removes their fast parts' lag.
STIFF_SLOPES = 0.01


class Equations:
    """Each method takes y, which is m, S and Q as the routine packs them, with the particles along its last axis."""

    def __init__(self, routine: Integration, arguments: Sequence[Any], is_differentiated: bool) -> None:
        self.routine, self.given = routine, dict(zip(routine.arguments, arguments, strict=True))
        self.keys, self.is_differentiated = routine.timing(arguments).keys, is_differentiated
        self.d, self.width = len(routine.rates.mean), max(math.prod(getattr(x, "shape", ())) for x in arguments)
        start = Tensor((self.d,), [self.given.get(state, 0.0) for state in routine.states[: self.d]])
        self.start = self._packed(start, Tensor.of(np.eye(self.d, len(routine.states))), Tensor.zeros(self.d, self.d))

    def rates(self, y: jax.Array, t: jax.Array, switches: Mapping[Node, Any] = {}) -> jax.Array:
        """Returns the derivative of y by time. Any `switches` are held at these values."""
        _, S, Q = map(Tensor.from_array, self.routine.unpacked(y))
        f, C, J = self._linearized(y, t, switches)
        JQ = J[:, : self.d] @ Q if np.any(self.routine.rates.cov != 0) else Tensor.zeros(self.d, self.d)
        return self._packed(f, self._by_start(J, S), (JQ + JQ.T + C).symmetric())

    def linear_change(self, y: jax.Array, t: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Solves the equations as they are linearized at y. Returns the change over a time h, and G / h of that."""
        d, (_, S, Q) = self.d, map(Tensor.from_array, self.routine.unpacked(y))
        f, C, J = self._linearized(y, t, {})
        results = Exponential(d).compute(jnp, lax.while_loop, jnp.concatenate([self._packed(J[:, :d], C), h[None]]))
        F, G, added = map(Tensor.from_array, results.reshape(3, d, d, -1))
        spread = transformed(F, Q) + added - Q if np.any(self.routine.rates.cov != 0) else Tensor.zeros(d, d)
        return self._packed(G @ f, G @ self._by_start(J, S), spread.symmetric()), self._packed(G) * inverse_or_zero(h)

    def damped(self, error: jax.Array, by: jax.Array) -> jax.Array:
        """Takes out of an error in y what the fast equations will soon forget. `by` is G / h."""
        (m, S, Q), G = (
            map(Tensor.from_array, self.routine.unpacked(error)),
            Tensor.from_array(by.reshape(self.d, self.d, -1)),
        )
        return self._packed(G @ m, G @ S * STIFF_SLOPES, transformed(G, Q) * STIFF_SLOPES)

    def fastest_rate(self, y: jax.Array, t: jax.Array) -> jax.Array:
        """Estimates the largest eigenvalue of the Jacobian, in a way that no unit of a state changes."""
        J = finite(self._at(self.routine.jacobian, self._known(list(y[: self.d]), t)))[:, : self.d]
        return jnp.sqrt(jnp.abs((J * J.T).sum().sum().value))

    def _linearized(self, y: jax.Array, t: jax.Array, switches: Mapping[Node, Any]) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the drift, the intensity of the noise, and the drift's Jacobian."""
        routine, d = self.routine, self.d
        m, _, Q = map(Tensor.from_array, routine.unpacked(y))
        known = self._known(m.cells, t) | dict(switches)
        f, C, J = (self._at(part, known) for part in (*routine.rates, routine.jacobian))
        if self.keys is not None:
            # To second order, the averages over the noise that has not been drawn.
            spread = Tensor((len(routine.drawn) ** 2,), Q[routine.drawn][:, routine.drawn].cells)
            shifts = [
                finite(self._at(row, known) @ spread).value * 0.5 if any(row != 0) else 0.0 for row in self._hessians
            ]
            f, C = f + Tensor(f.shape, shifts[:d]), C + Tensor(C.shape, shifts[d:])
        return f, C, finite(J)

    def terms(self, y: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Estimates the sizes of the terms that make up the rates of m and S, which bound their rounding."""
        m, S, _ = map(Tensor.from_array, self.routine.unpacked(jnp.abs(y)))
        known, parts = (
            self._known(list(y[: self.d]), t),
            (self.routine.jacobian[:, : self.d], self.routine.slopes_by_time),
        )
        J, by_time = (finite(self._at(part, known)) for part in parts)
        J, by_time = (Tensor(own.shape, [cell.__abs__() for cell in own.cells]) for own in (J, by_time))
        return jnp.asarray((J @ m + by_time * Tensor((), [jnp.abs(t)])).array), jnp.asarray((J @ S).array)

    def switches(self, y: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the values of the switches and of their arguments, each as switches by particles."""
        nodes, arguments, *_ = self.routine.switches
        known = self._known(list(y[: self.d]), t)
        return self._packed(self._at(array_of(nodes), known)), self._packed(self._at(arguments, known))

    def switched(self, y: jax.Array, t: jax.Array, before: jax.Array, flipped: jax.Array) -> jax.Array:
        """Corrects y just after some switches have `flipped` from their values `before`.

        A change in the state moves the event in time, and so changes the state after it by the jump in the rates. That
        is the saltation matrix, which acts on S and Q. `delay` is 0, and carries the same effect into derivatives.
        """
        nodes, arguments, slopes, _ = self.routine.switches
        d, old = self.d, dict(zip(nodes, before, strict=True))
        new = dict(zip(nodes, self.switches(y, t)[0], strict=True))
        first = Tensor.from_array(flipped & (jnp.cumsum(flipped * 1.0, 0) == 1))

        def of_the_first(expressions: np.ndarray, y: jax.Array, t: jax.Array) -> Tensor:
            values = self._at(expressions, self._known(list(y[:d]), t) | old)
            return where(first if expressions.ndim == 1 else first[:, None], values, 0.0).sum()

        def speed(G: Tensor, rates: jax.Array) -> Tensor:
            return G[:d] @ Tensor.from_array(rates[:d]) + G[-1]

        def advanced(y: jax.Array, t: jax.Array, by: jax.Array, held: Mapping[Node, Any]) -> jax.Array:
            """Takes a midpoint step. It is right to second order, as the gradient of a Jacobian needs."""
            if not self.is_differentiated:
                return y
            return y + self.rates(y + self.rates(y, t, held) * by / 2, t + by / 2, held) * by

        rates, threshold = self.rates(y, t, old), lax.stop_gradient(of_the_first(arguments, y, t).array)
        slowness = inverse_or_zero(speed(of_the_first(slopes, y, t), rates).array)
        # Two of Newton's steps lead to the event.
        guess = (threshold - of_the_first(arguments, y, t).array) * slowness
        near = advanced(y, t, guess, old)
        delay = guess + (threshold - of_the_first(arguments, near, t + guess).array) * slowness
        at_event, then = near + rates * (delay - guess), t + delay
        G, earlier, later = of_the_first(slopes, at_event, then), *(self.rates(at_event, then, x) for x in (old, new))
        # A state that is pushed back slides along the threshold, in steps that the error control chooses.
        crosses = each(lambda a, b: a * b >= 0, speed(G, earlier), speed(G, later))
        jump = where(crosses, Tensor.from_array((later - earlier)[:d]) * each(inverse_or_zero, speed(G, earlier)), 0.0)
        m, S, Q = map(Tensor.from_array, self.routine.unpacked(at_event))
        S += outer(jump, self._by_start(G[None, :-1], S)[0])
        if self.keys is None:  # Otherwise noise that spreads across a threshold has been drawn.
            Q = transformed(Tensor.eye(d) + outer(jump, G[:d]), Q)
        after = advanced(self._packed(m, S, Q), then, -delay, new)
        return jnp.where(flipped.any(0) & jnp.isfinite(after.sum(0)), after, y)

    def linearization_error(self, y: jax.Array, t: jax.Array) -> jax.Array:
        """Returns how fast linearization error builds up over the noise's spread, in units of the most allowed."""
        routine, drawn = self.routine, np.array(self.routine.drawn)
        m, _, Q = routine.unpacked(y)
        variances = diagonal(Q)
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

    def drawn(self, y: jax.Array, number: jax.Array) -> jax.Array:
        """Draws the noise of the `drawn` states, which moves it from Q into m."""
        m, S, Q = map(Tensor.from_array, self.routine.unpacked(y))
        z = random.normals_for(random.subkey(jnp.ravel(jnp.asarray(self.keys)), number), len(self.routine.drawn))
        m, Q = pinned(Belief.gaussian(m, Q), self.routine.drawn, Tensor.from_array(z)).moments
        return self._packed(m, S, Q)

    @cached_property
    def _hessians(self) -> np.ndarray:
        """The flattened Hessians of each drift and each entry of the intensity, by the drawn states."""
        by = [self.routine.states[index] for index in self.routine.drawn]
        values = [*self.routine.rates.mean.tolist(), *self.routine.rates.cov.ravel().tolist()]
        return jacobian(jacobian(values, by).ravel(), by).reshape(len(values), -1)

    def _by_start(self, J: Tensor, S: Tensor) -> Tensor:
        """Turns slopes by the states now into slopes by those at the start. The states past d hold still."""
        held = Tensor(J.shape, [0.0 if index % J.shape[1] < self.d else cell for index, cell in enumerate(J.cells)])
        return J[:, : self.d] @ S + held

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


def diagonal(matrices: jax.Array) -> jax.Array:
    return jnp.stack([matrices[i, i] for i in range(len(matrices))])
