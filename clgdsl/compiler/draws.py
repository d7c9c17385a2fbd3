"""Noise that each particle draws. Given these draws, every transition is normal."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from clgdsl.compiler.builtins.distributions import likeliest
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.nodes import Expr, Exprs, Node
from clgdsl.language.diagnostics import Span

CENTRES: dict[str, Callable[..., Expr]] = {
    "uniform": lambda: 0.5,
    "normal": lambda: 0.0,
    "categorical": likeliest,
    "gamma": lambda shape: shape,
    "poisson": lambda rate: rate,
    "binomial": lambda n, p: n * p,
}


@dataclass
class Drawn:
    """`sampler` is a key of CENTRES. The arguments may read states, and the symbols of earlier draws."""

    symbol: Node
    sampler: str
    arguments: list[Expr]
    span: Span
    # Whether it is just the scale of a normal noise, which gives that heavy tails.
    scales: bool = False

    @property
    def is_pick(self) -> bool:
        return self.sampler == "categorical"


def at_centres(values: Exprs, draws: Sequence[Drawn]) -> np.ndarray:
    """Replaces each draw by the centre of its distribution."""
    for draw in reversed(draws):
        values = substitute(values, {draw.symbol: CENTRES[draw.sampler](*draw.arguments)})
    return np.asarray(values)


def combinations(sizes: Iterable[int]) -> np.ndarray:
    """Variables by combinations, with the last variable changing fastest."""
    sizes = list(sizes)
    return np.indices(sizes, float).reshape(len(sizes), math.prod(sizes))


def cases(sizes: dict[Node, int]) -> Iterator[dict[Node, Expr]]:
    """Each way to give these symbols values below their sizes."""
    for values in product(*map(range, sizes.values())):
        yield dict(zip(sizes, map(float, values), strict=True))
