"""Takes the steps of a transition `in N steps`, for all particles at once."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.draws import at_centres
from clgdsl.compiler.graph import calculus
from clgdsl.compiler.graph.arrays import elementwise, matmul
from clgdsl.compiler.graph.evaluate import evaluate
from clgdsl.compiler.transforms.flow import Integration
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.linearization.axes import pinned
from clgdsl.kernels.particles.draws import normals_for, subkey
from clgdsl.kernels.tensor import Tensor, concatenate, finite, where
from clgdsl.lowering.drawing import make_draws, nan_if_a_draw_failed

Moments = tuple[Tensor, Tensor, Tensor]


def repeat(routine: Integration, arguments: Sequence[Any]) -> jax.Array:
    """Results by particles. Without keys, each draw is at its centre, and normal noise is linearized."""
    given, states = dict(zip(routine.arguments, arguments, strict=True)), routine.states
    d, graph, width = len(states), states[0].graph, max(math.prod(getattr(x, "shape", ())) for x in arguments)
    timing = routine.timing(arguments)
    t, h, keys = timing.t, timing.dt / routine.steps, timing.keys
    mean, cov, jacobian = (
        at_centres(x, routine.draws if keys is None else ()) for x in (*routine.rates, routine.jacobian)
    )
    # A state that a draw reads is a point, so nothing needs the slopes by it.
    columns = [i for i, state in enumerate(states) if keys is None or not routine.draws or state not in given]
    if keys is None and (normals := [draw.symbol for draw in routine.draws if draw.sampler == "normal"]):
        slopes = at_centres(calculus.jacobian(routine.rates.mean, normals), routine.draws)
        cov = elementwise("add", cov, matmul(slopes, slopes.T))
    noisy = bool(np.any(cov != 0))

    def carried(m: Tensor, S: Tensor, Q: Tensor) -> Moments:
        return m.as_carry(width), S.as_carry(width), Q.as_carry(width, np.full((d, d), noisy))

    def step(number: jax.Array, now: Moments) -> Moments:
        m, S, Q = now
        clock = {"t": t + number * h, "dt": h, "next_t": t + (number + 1) * h}
        known = given | dict(zip(states, m.cells, strict=True)) | {graph.symbol(name): x for name, x in clock.items()}

        def at(expressions: np.ndarray) -> Tensor:
            return Tensor(expressions.shape, evaluate(jnp, expressions.ravel().tolist(), {}, known))

        if keys is not None:
            make_draws(routine.draws, at, known, keys, number)
        m, J = at(mean) + nan_if_a_draw_failed(mean, routine.draws, known), finite(at(jacobian))
        S, Q = J @ S, transformed(J, Q) + at(cov)
        if keys is not None and routine.drawn:
            z = Tensor.from_array(normals_for(subkey(jnp.ravel(keys), number), len(routine.drawn)))
            drawn = pinned(Belief.gaussian(m, Q), routine.drawn, z)[2:4]
            m, Q = (where(number < routine.steps - 1, *pair) for pair in zip(drawn, (m, Q), strict=True))
        return carried(m, S, Q)

    start, unit = Tensor((d,), [given.get(state, 0.0) for state in states]), Tensor.of(np.eye(d)[:, columns])
    m, S, Q = lax.fori_loop(0, routine.steps, step, carried(start, unit, Tensor.zeros(d, d)))
    results = concatenate([m, *(S @ unit.T if columns else Tensor.zeros(d, d)), *Q])
    return jnp.broadcast_to(results.array, (routine.size, width))
