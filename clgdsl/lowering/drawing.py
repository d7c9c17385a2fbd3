"""Makes the draws of a transition for each particle."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.draws import Drawn
from clgdsl.compiler.graph.nodes import Node, array_of, reachable
from clgdsl.kernels.particles.draws import further_on
from clgdsl.kernels.particles.samplers import SAMPLERS
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Cell, Index


def make_draws(
    draws: Sequence[Drawn], at: Callable[[np.ndarray], Tensor], known: dict[Node, Cell], keys: Cell, step: Index = 0
) -> None:
    """Makes the draws that `known` lacks, and adds them to it. `at` computes expressions from `known`."""
    for number, draw in enumerate(draws):
        if draw.symbol not in known:
            own = further_on(jnp.asarray(keys), step * len(draws) + number)
            arguments = (jnp.asarray(cell, float) for cell in at(array_of(draw.arguments)).cells)
            known[draw.symbol] = SAMPLERS[draw.sampler](*jnp.broadcast_arrays(own, *arguments))


def nan_if_a_draw_failed(values: np.ndarray, draws: Sequence[Drawn], known: dict[Node, Cell]) -> Tensor:
    """Returns NaN for each value that reads a failed draw, and else 0. A comparison would hide the failure."""

    def mark(read: list[Node]) -> Cell:
        own = [known[draw.symbol] for draw in draws if draw.symbol in read and draw.symbol in known]
        return jnp.where(jnp.isnan(jax.lax.stop_gradient(sum(own))), math.nan, 0.0) if own else 0.0

    return Tensor(values.shape, [mark(reachable(value)) if draws else 0.0 for value in values.tolist()])
