"""The integrator beside Diffrax, at a filter's job: one row's step and its Jacobian, for many states."""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import clgdsl
from benchmarks.common import duration, publish, side_by_side, timed
from clgdsl.backend.driver import Driver
from clgdsl.backend.function import Origin
from clgdsl.kernels.tensor import NOTHING, Tensor
from clgdsl.lowering.rows import Constants, Row
from clgdsl.lowering.system import System

PARTICLES, ROWS = 1000, 20
# The rates in the language, the same in Python, a typical state, and the gap.
PROBLEMS: dict[str, tuple[str, Callable[..., Any], list[float], float]] = {
    "a pendulum": (
        "[x[1], -6.5 * sin(x[0]) - 0.25 * x[1]]",
        lambda a, b: [b, -6.5 * jnp.sin(a) - 0.25 * b],
        [1, 0.5],
        0.05,
    ),
    "an epidemic": (
        "[-1.7 * x[0] * x[1], (1.7 * x[0] - 0.5) * x[1]]",
        lambda s, i: [-1.7 * s * i, (1.7 * s - 0.5) * i],
        [0.7, 0.2],
        1,
    ),
    "Lorenz's system": (
        "[10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]",
        lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z],
        [5, 8, 20],
        0.25,
    ),
}


def _ours(rates: str, starts: np.ndarray, gap: float) -> Callable[[], Any]:
    source = f"time at; state {{ x[{starts.shape[1]}] = 0 }}; transition {{ der(x) = {rates} }}"
    program, partition = clgdsl.compile(source + "; measure { y ~ normal(x[0], sd = 1) }")._compiled.structure
    system = System(program, partition, [])

    def step(x: jax.Array, data: jax.Array, draws: None, constants: Constants, _: Any) -> tuple[Any, Any]:
        moved = system.transition(NOTHING, Tensor.from_array(x), Row(program, data, constants))
        return x, (moved.l_mean.array, moved.A_L.array)

    driver = Driver(step, lambda data: None, Origin(None, set()), starts.T, ROWS)
    return lambda: driver.run(driver.blank, np.tile([1, gap, 0, gap, 0.0], (ROWS, 1)), Constants(np.zeros(0)))[1]


def _theirs(rates: Callable[..., Any], starts: np.ndarray, gap: float) -> Callable[[], Any]:
    def solved(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        term = diffrax.ODETerm(lambda t, x, _: jnp.stack(rates(*x)))
        options = {"stepsize_controller": diffrax.PIDController(1e-7, 1e-10), "adjoint": diffrax.ForwardMode()}
        return (diffrax.diffeqsolve(term, diffrax.Dopri5(), 0, gap, gap, x, **options).ys[0],) * 2

    every_row = jax.jit(partial(jax.lax.map, jax.vmap(jax.jacfwd(solved, has_aux=True))))
    return lambda: jax.block_until_ready(every_row(np.tile(starts, (ROWS, 1, 1))))


def integrators() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, (text, rates, typical, gap) in PROBLEMS.items():
        starts = typical * np.random.default_rng(0).uniform(0.8, 1.2, (PARTICLES, len(typical)))
        works = _ours(text, starts, gap), _theirs(rates, starts, gap)
        (first, (ours, _)), (their_first, (_, theirs)) = map(timed, works)
        np.testing.assert_allclose(ours[0].T, theirs[0], rtol=1e-5, atol=1e-4)
        a, b = side_by_side(*works)
        rows.append(
            [name, duration(a / ROWS), duration(first), duration(b / ROWS), duration(their_first), f"**{b / a:.2g}×**"]
        )
    publish("integrators", ["Equations", "clgdsl", "Its first call", "Diffrax", "Its first call", "Faster by"], rows)


PARTS = [integrators]
