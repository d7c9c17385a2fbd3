"""Runs the graph's routines under JAX. Their loops have no fixed length, so all derivatives are taken forwards."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from clgdsl.compiler.graph.routines import Jacobian, Routine
from clgdsl.compiler.transforms.flow import Integration
from clgdsl.kernels.tensor import Tensor
from clgdsl.lowering.integrator import integrate
from clgdsl.lowering.repeats import repeat


def run_routine(routine: Routine, arguments: Sequence[Any]) -> jax.Array:
    """The results, with a last axis of particles if any argument has one."""
    places = [place for place, argument in enumerate(arguments) if not isinstance(argument, float)]

    @jax.custom_jvp
    def run(*traced: Any) -> jax.Array:
        return _results(routine, _replaced(arguments, places, traced))

    @partial(run.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        dots = {
            place: dot
            for place, primal, dot in zip(places, primals, tangents, strict=True)
            if isinstance(primal, jax.Array) and not isinstance(dot, SymbolicZero)
        }
        results, jacobian = _with_jacobian(routine, _replaced(arguments, places, primals), list(dots))
        return results, sum((slope * dot for slope, dot in zip(jacobian, dots.values(), strict=True)), results * 0)

    results = run(*(arguments[place] for place in places))
    return results if any(getattr(argument, "ndim", 0) for argument in arguments) else results[:, 0]


def _results(routine: Routine, arguments: list[Any], is_differentiated: bool = False) -> jax.Array:
    if isinstance(routine, Jacobian):
        return _with_jacobian(routine.routine, arguments, routine.by)[1].reshape(routine.size, -1)
    if isinstance(routine, Integration):
        return repeat(routine, arguments) if routine.steps else integrate(routine, arguments, is_differentiated)
    stacked = jnp.asarray(Tensor((len(arguments),), arguments).array, float)
    return routine.compute(jnp, lax.while_loop, stacked)


def _with_jacobian(routine: Routine, arguments: list[Any], by: Sequence[int]) -> tuple[jax.Array, jax.Array]:
    """The results, and their derivatives by each of the arguments at these places."""

    def shifted(shifts: jax.Array) -> tuple[jax.Array, jax.Array]:
        moved = [arguments[place] + shift for place, shift in zip(by, shifts, strict=True)]
        return (_results(routine, _replaced(arguments, by, moved), is_differentiated=True),) * 2

    jacobian, results = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(by)))
    return results, jnp.moveaxis(jacobian, -1, 0)


def _replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, values, strict=True))
    return [new.get(place, item) for place, item in enumerate(items)]
