"""Noise that each particle draws. Given these draws, every transition is normal."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from clgdsl.compiler.builtins.distributions import likeliest, log_of_probability
from clgdsl.compiler.graph.arrays import chosen
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.nodes import Expr, Exprs, Node, apply
from clgdsl.language.diagnostics import Span

CENTRES: dict[str, Callable[..., Expr]] = {
    "uniform": lambda: 0.5,
    "normal": lambda: 0.0,
    "categorical": likeliest,
    "gamma": lambda shape: shape,
    "poisson": lambda rate: rate,
    "binomial": lambda n, p: n * p,
}


def _times_log(count: Expr, x: Expr) -> Expr:
    return apply("where", count, count * apply("log", x), 0.0)


def _log_kernel(sampler: str, y: Expr, *arguments: Expr) -> Expr:
    """Returns the terms of a log density that read its arguments."""
    match sampler, arguments:
        case "gamma", (shape,):
            return shape * apply("log", y) - apply("lgamma", shape)
        case "poisson", (rate,):
            return _times_log(y, rate) - rate
        case "binomial", (n, p):
            return _times_log(y, p) + _times_log(n - y, 1.0 - p)
    return log_of_probability(chosen(y, arguments))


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

    @property
    def log_kernel(self) -> Expr:
        """A draw that has failed says nothing."""
        y = self.symbol
        return apply("where", apply("==", y, y), _log_kernel(self.sampler, y, *self.arguments), 0.0)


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
