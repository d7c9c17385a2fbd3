"""Draws from the priors that are not normal. This runs once for each series: in NumPy, or traced for export."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.graph.evaluate import Scope, evaluate_numpy
from clgdsl.compiler.graph.nodes import STATE, Expr, array_of, reachable, traits
from clgdsl.compiler.program import NonGaussian
from clgdsl.kernels.types import Array
from clgdsl.language.diagnostics import Fault
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Row


def draw_priors(first_row: Row, states: list[int], count: int, key: int, kept: float = 0.0) -> tuple[Any, ...]:
    """Turns each non-normal prior into a stratified mixture. Returns means and variances, states by particles.

    The state is taken as a function of a standard normal, of whose variance each particle keeps the share `kept`.
    A count keeps none, so that it stays whole.
    """
    generator, elements = np.random.default_rng(key), first_row.program.states
    means: dict[int, Any] = dict.fromkeys(states, np.zeros(count))
    variances = means.copy()
    # A distribution may read the states that are declared before its own.
    in_order = any(traits(own.arguments) & STATE for state in elements if (own := state.non_gaussian))
    for index in sorted(states) if in_order else states:
        if not (distribution := elements[index].non_gaussian):
            continue
        levels = (generator.permutation(count) + generator.random(count)) / count
        scope = first_row.own_scope() | {"state": means}
        if not kept or distribution.family.largest:
            means[index] = _quantiles(distribution, levels, scope)
            continue
        from scipy.special import ndtr, ndtri

        z = math.sqrt(1 - kept) * ndtri(levels) + math.sqrt(3 * kept) * np.array([[-1], [0], [1]])
        points, masses = _quantiles(distribution, ndtr(z), scope), np.array([1, 4, 1]) / 6
        means[index] = masses @ points
        variances[index] = masses @ (points - means[index]) ** 2
    xp = jnp if _is_traced(*means.values()) else np
    return tuple(xp.array(list(own.values())).reshape(-1, count) for own in (means, variances))


def _quantiles(distribution: NonGaussian, levels: np.ndarray, scope: Scope) -> Array:
    def argument(value: Expr) -> object:
        symbols = (node.detail for node in reachable(value) if node.op == "symbol")
        if _is_traced(*(scope[group][index] for group, index in symbols)):
            return Emitter(scope)(array_of([value], ())).value
        return evaluate_numpy(array_of([value], ()), scope)

    try:
        return distribution.family.quantile(levels, *map(argument, distribution.arguments))
    except jax.errors.TracerArrayConversionError:
        cause = f"C cannot draw from a {distribution.family.name} prior whose shape depends on params or on data"
        raise Fault(distribution.span, cause, "give that argument a number, or make its param a const") from None


def _is_traced(*values: object) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)
