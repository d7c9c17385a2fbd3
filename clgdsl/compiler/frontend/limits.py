"""Reads the limits of a censored measurement."""

from dataclasses import replace

import numpy as np

from clgdsl.compiler.builtins.censoring import censored
from clgdsl.compiler.frontend.expressions import Context
from clgdsl.compiler.frontend.randomness import Draw, Line, Randomness, by_distributions
from clgdsl.compiler.graph.arrays import elementwise
from clgdsl.compiler.graph.nodes import STATE, array_of
from clgdsl.language import syntax
from clgdsl.language.diagnostics import Fault


def with_limits(
    randomness: Randomness, draw: Draw, written: list[syntax.Argument], line: Line, context: Context
) -> Draw:
    span, first = written[0].span, draw.distributions[0]
    name, line = first.family.name if first else "normal", replace(line, shape=draw.shape)
    if name not in ("normal", "lognormal") or line.rotation:
        raise Fault(span, "only a normal or lognormal reading of a plain number can be censored")
    if np.any(np.tril(draw.cov != 0, -1)):
        raise Fault(span, "censored readings must be independent", "give them sd or var, and not cov")
    limits, context = {}, replace(context, place="a limit", allowed=context.allowed & ~STATE)
    for limit in written:
        if (side := limit.keyword.text if limit.keyword else "") in limits:
            raise Fault(limit.span, f"'{side}' is given twice", "keep one of them")
        limits[side] = randomness.fitted(limit.value, randomness.expressions.value(limit.value, context), line).ravel()
        randomness.require(
            limits[side], "positive" if first else "finite", f"a limit of {line.subject}", limit.span, line
        )
    with randomness.expressions.at(span, "a censored reading"):
        if len(sides := tuple(side for side in ("below", "above") if side in limits)) == 2:
            width = elementwise("sub", limits["above"], limits["below"])
            randomness.require(width, "positive", "the upper limit less the lower one", span, line)
        sds = elementwise("sqrt", array_of(draw.cov.diagonal())).tolist()
        plain = [own.arguments for own in draw.distributions if own] or list(zip(draw.mean.tolist(), sds, strict=True))
        randomness.require(
            array_of([sd for _, sd in plain]), "positive", f"the sd of {line.subject}", draw.spread_span, line
        )
        rows = [(*own, *(limits[side].tolist()[at] for side in sides)) for at, own in enumerate(plain)]
        return by_distributions(censored(name, sides), rows, draw.shape, draw.spread_span)
