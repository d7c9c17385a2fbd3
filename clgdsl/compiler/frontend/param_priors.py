"""Priors on params. Each element has a distribution of its own, which may read the params before it."""

import math
from dataclasses import replace

import numpy as np

from clgdsl.compiler.builtins.distributions import NORMAL, uniform_density
from clgdsl.compiler.frontend.randomness import Draw
from clgdsl.compiler.graph.arrays import cholesky
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import Expr, Node, apply, array_of, total, traits
from clgdsl.compiler.program import NonGaussian, Param
from clgdsl.language.diagnostics import Fault, Span


def with_prior(param: Param, symbols: list[Node], draw: Draw, span: Span, defaults: np.ndarray) -> Param:
    """`defaults` are those of all the params so far, this one included."""
    distributions = [distribution for distribution in draw.distributions if distribution] or _conditional_normals(
        symbols, draw, span
    )
    if distributions[0].family.largest:
        advice = "for a choice among a few values, use a categorical state that never changes"
        raise Fault(span, f"a param is continuous, and {distributions[0].family.name} gives whole numbers", advice)
    if distributions[0].family.is_angle and np.any(param.high - param.low > math.tau * (1 + 1e-9)):
        raise Fault(span, "this prior repeats with each turn", f"give '{param.name}' bounds, such as in (-pi, pi)")
    param = replace(param, priors=distributions)
    for distribution, symbol, low, high in zip(distributions, symbols, param.low.flat, param.high.flat, strict=True):
        arguments = evaluate_numpy(array_of(distribution.arguments), {"param": defaults})
        least, most = support(distribution)
        if distribution.family is NORMAL and not arguments[1] > 0:
            raise Fault(span, "a prior needs a spread above 0", f"to fix '{param.name}', leave out its prior")
        if (low > least or high < most) and not np.diff(distribution.family.cdf(np.array([low, high]), *arguments)) > 0:
            raise Fault(
                span, f"this prior has no mass inside the bounds ({low:.15g}, {high:.15g})", "change one of them"
            )
        if not evaluate_numpy(array_of([log_density(distribution, symbol)]), {"param": defaults}) > -math.inf:
            cause = f"this prior has no mass at the starting value {defaults[symbol.detail[1]]:.15g}"
            raise Fault(span, cause, f"start '{param.name}' at a value that the prior allows")
    return param


def support(distribution: NonGaussian) -> tuple[float, float]:
    """Returns the prior's bounds, as far as constants settle them."""
    if distribution.family.name != "uniform":
        return distribution.family.support
    low, high = distribution.arguments
    return -math.inf if isinstance(low, Node) else low, math.inf if isinstance(high, Node) else high


def log_density(distribution: NonGaussian, x: Node) -> Expr:
    """Not scaled up for what bounds cut off."""
    density, (low, high) = distribution.family.log_density or uniform_density, distribution.family.support
    return apply("where", apply(">", x, low) * apply("<", x, high), density(x, *distribution.arguments), -math.inf)


def _conditional_normals(symbols: list[Node], draw: Draw, span: Span) -> list[NonGaussian]:
    root, distributions, z = cholesky(draw.cov).tolist(), [], list[Expr]()
    for index, (symbol, mean) in enumerate(zip(symbols, draw.mean.tolist(), strict=True)):
        centre = mean + total(slope * earlier for slope, earlier in zip(root[index], z, strict=False))
        distributions.append(NonGaussian(NORMAL, (centre, root[index][index]), span))
        z.append(apply("div", symbol - centre, root[index][index]))
    return distributions


def reads_params(distribution: NonGaussian) -> bool:
    return bool(traits(distribution.arguments))
