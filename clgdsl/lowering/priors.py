"""Draws from the priors that are not normal. This runs in NumPy, once for each series."""

import math

import numpy as np

from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import STATE, array_of, traits
from clgdsl.lowering.rows import Row


def draw_priors(
    first_row: Row, states: list[int], count: int, key: int, kept: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Turns each non-normal prior into a stratified mixture. Returns means and variances, states by particles.

    The state is taken as a function of a standard normal, of whose variance each particle keeps the share `kept`.
    A count keeps none, so that it stays whole.
    """
    generator = np.random.default_rng(key)
    means, variances = np.zeros((2, len(states), count))
    # A distribution may read the states that are declared before its own.
    drawn = dict(zip(states, means, strict=True))
    in_order = any(
        traits(distribution.arguments) & STATE
        for state in first_row.program.states
        if (distribution := state.non_gaussian)
    )
    for row, index in sorted(enumerate(states), key=lambda pair: pair[in_order]):
        state = first_row.program.states[index]
        if not state.non_gaussian:
            continue
        levels = (generator.permutation(count) + generator.random(count)) / count
        arguments = evaluate_numpy(array_of(state.non_gaussian.arguments), first_row.own_scope() | {"state": drawn})
        if not kept or state.non_gaussian.family.largest:
            means[row] = state.non_gaussian.family.quantile(levels, *arguments)
            continue
        from scipy.special import ndtr, ndtri

        z = math.sqrt(1 - kept) * ndtri(levels) + math.sqrt(3 * kept) * np.array([[-1], [0], [1]])
        points = state.non_gaussian.family.quantile(ndtr(z), *arguments)
        masses = np.array([1, 4, 1]) / 6
        means[row] = masses @ points
        variances[row] = masses @ (points - means[row]) ** 2
    return means, variances
