"""The distribution of a reading that a sensor cuts off at its limits."""

import math
from functools import cache
from typing import Any

import numpy as np

from clgdsl.compiler.builtins.distributions import DISTRIBUTIONS, NORMAL, Distribution
from clgdsl.compiler.graph.nodes import Expr, apply
from clgdsl.compiler.graph.primitives import PRIMITIVES

SIDES = {"below": -1.0, "above": 1.0}
# Far past a limit the variance would round to 0. It keeps this share of that without limits.
LEAST_VARIANCE = 1e-6


@cache
def censored(name: str, sides: tuple[str, ...]) -> Distribution:
    """Its arguments are those of the normal or lognormal, and then a limit for each of the `sides`."""
    is_log, signs = name == "lognormal", [SIDES[side] for side in sides]
    plain = DISTRIBUTIONS[name] if is_log else NORMAL

    def score(y: Expr, mu: Expr, sd: Expr) -> Expr:
        return apply("div", (apply("log", y) if is_log else y) - mu, sd)

    def log_density(y: Expr, mu: Expr, sd: Expr, *limits: Expr) -> Expr:
        assert plain.log_density
        density = plain.log_density(y, mu, sd)
        for sign, limit in zip(signs, limits, strict=True):
            beyond = apply("normal_log_cdf", score(limit, mu, sd) * -sign)
            density = apply("where", apply(">=", y * sign, limit * sign), beyond, density)
        return density

    def moment(power: int, mu: Expr, sd: Expr, *limits: Expr) -> Expr:
        """Of the reading if it is lognormal, and else of its standard score."""
        whole = apply("exp", mu * power + sd * sd * (power**2 / 2)) if is_log else power - 1.0
        found = whole
        for sign, limit in zip(signs, limits, strict=True):
            z = score(limit, mu, sd)
            mass, edge = apply("normal_cdf", z * -sign), apply("pow", limit if is_log else z, float(power))
            height = apply("exp", z * z * -0.5) * (sign / math.sqrt(math.tau))
            if is_log:
                cut_off = whole * apply("normal_cdf", (z - sd * power) * -sign)
            else:
                cut_off = height if power == 1 else mass + z * height
            found = found + edge * mass - cut_off
        return found

    def centre(mu: Expr, sd: Expr, *limits: Expr) -> Expr:
        return moment(1, mu, sd, *limits) if is_log else mu + sd * moment(1, mu, sd, *limits)

    def variance(mu: Expr, sd: Expr, *limits: Expr) -> Expr:
        first, second = (moment(power, mu, sd, *limits) for power in (1, 2))
        return apply(
            "max", (second - first * first) * (1.0 if is_log else sd * sd), plain.variance(mu, sd) * LEAST_VARIANCE
        )

    def guide_variance(y: Expr, mu: Expr, sd: Expr, *limits: Expr) -> Expr:
        """A linear step along an exponential, to a far larger reading, would overshoot."""
        leap = apply("max", y - 2.0 * centre(mu, sd, *limits), 0.0) if is_log else 0.0
        return plain.variance(mu, sd) + apply("where", apply("==", y, y), leap * leap, 0.0)

    def bounds(limits: tuple[np.ndarray, ...]) -> tuple[Any, Any]:
        given = dict(zip(sides, limits, strict=True))
        return given.get("below", -np.inf), given.get("above", np.inf)

    def cdf(x: np.ndarray, mu: np.ndarray, sd: np.ndarray, *limits: np.ndarray) -> np.ndarray:
        low, high = bounds(limits)
        within = plain.cdf(x, mu, sd) if is_log else PRIMITIVES["normal_cdf"].compute(np, (x - mu) / sd)
        return np.where(x >= high, 1.0, np.where(x < low, 0.0, within))

    return Distribution(
        f"censored {name}",
        plain.arguments | dict.fromkeys(sides, "positive" if is_log else "finite"),
        centre,
        variance,
        quantile=lambda q, mu, sd, *limits: np.clip(plain.quantile(q, mu, sd), *bounds(limits)),
        cdf=cdf,
        log_density=log_density,
        guide_variance=guide_variance,
        support=NORMAL.support if "below" in sides else plain.support,
        limits=sides,
    )
