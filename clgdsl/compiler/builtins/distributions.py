"""The distributions other than the normal. One row per distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from clgdsl.compiler.graph.arrays import chosen
from clgdsl.compiler.graph.nodes import Expr, apply, total

Formula = Callable[..., Expr]
# From here on, five terms of Stirling's series are exact to rounding.
STIRLING_FROM = 15.0
# Likewise for the asymptotic series of the Bessel function I0.
BESSEL_FROM = 20.0


@dataclass(frozen=True)
class Distribution:
    """Formulas take the arguments in order; those about a measured value take it first."""

    name: str
    # Each argument's name, and the rule in requirements.py that its value must meet.
    arguments: dict[str, str]
    centre: Formula
    variance: Formula
    quantile: Callable[..., np.ndarray]
    cdf: Callable[..., np.ndarray]
    log_density: Formula | None = None
    # If that has a corner: a smooth one like it, whose curvature at the centre suits the variance.
    rounded: Formula | None = None
    # The variance of a normal that pulls on the centre as this distribution does. It guides particles.
    guide_variance: Formula | None = None
    # For counts: the greatest possible value.
    largest: Formula | None = None
    # Whether it is a mixture of normals about its centre, which a Kalman filter can take by reweighting.
    heavy_tailed: bool = False
    # Takes `draw`, which makes one of the basic draws of draws.py, and then the arguments. Gives a value; or, if it
    # is heavy-tailed, the variance of the normal.
    drawn: Formula | None = None
    # For a continuous one: the open interval of its values.
    support: tuple[float, float] = (-math.inf, math.inf)
    # An argument that must be given by name, since other libraries take another in its place.
    named: str = ""
    is_angle: bool = False
    # The sides on which it is censored. Their limits are its last arguments.
    limits: tuple[str, ...] = ()


def _log(x: Expr) -> Expr:
    return apply("log", x)


def _log_factorial_rest(x: Expr) -> Expr:
    """Returns log x! - x log x + x, by Stirling's series where the terms would cancel."""
    inverse, series = apply("div", 1.0, apply("max", x, STIRLING_FROM)), 0.0
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse * inverse + coefficient  # type: ignore[assignment]
    small = apply("lgamma", x + 1.0) - x * _log(apply("where", x, x, 1.0)) + x
    return apply("where", apply("<", x, STIRLING_FROM), small, series * inverse - _log(inverse / math.tau) / 2.0)


def _deviance(x: Expr, top: Expr, bottom: Expr = 1.0) -> Expr:
    """Returns x log(x / m) + m - x for m = top / bottom. It reads only their ratio, so large values keep their digits.

    With `_log_factorial_rest`, this gives Loader's forms ("Fast and accurate computation of binomial probabilities").
    """
    ratio = apply("div", top, apply("where", x, x, 1.0) * bottom)
    return apply("where", x, x * (ratio - 1.0 - log_of_probability(ratio)), ratio)


def _shares(a: Expr, b: Expr, first: Expr, second: Expr, whole: Expr = 1.0) -> Expr:
    """Returns the log binomial probability of a and b, whose chances are `first` and `second` parts of the `whole`."""
    n = a + b
    ways = _log_factorial_rest(n) - _log_factorial_rest(a) - _log_factorial_rest(b)
    return ways - _deviance(a, n * first, whole) - _deviance(b, n * second, whole)


def _if_possible(possible: Expr, log_density: Expr) -> Expr:
    """A state that puts an argument out of range cannot have produced the data."""
    return apply("where", possible, log_density, -math.inf)


def _not_below(a: Expr, b: Expr) -> Expr:
    """Tests a >= b. It holds for a NaN too, which then shows as a fault and not as a zero probability."""
    return 1.0 - apply("<", a, b)


def _student_t(y: Expr, df: Expr, loc: Expr, scale: Expr) -> Expr:
    z = (y - loc) / scale
    half = df / 2.0
    constant = _log_factorial_rest(half + 0.5) - _log_factorial_rest(half) - _log(scale)
    constant += (half - 0.5) * apply("log1p", 1.0 / df) - (1 + math.log(math.tau)) / 2
    return constant - (df + 1.0) / 2.0 * apply("log1p", z * z / df)


def _poisson(y: Expr, rate: Expr) -> Expr:
    return _if_possible(_not_below(rate, 0.0), -_deviance(y, rate) - _log_factorial_rest(y))


def _binomial(y: Expr, n: Expr, p: Expr) -> Expr:
    possible = _not_below(p, 0.0) * _not_below(1.0, p) * _not_below(n, y)
    return _if_possible(possible, _shares(y, n - y, p, 1.0 - p))


def _negative_binomial(y: Expr, mean: Expr, size: Expr) -> Expr:
    density = _shares(y, _checked(size), mean, size, mean + size) - apply("log1p", y / size)
    return _if_possible(_not_below(mean, 0.0), density)


def _checked(x: Expr) -> Expr:
    """Returns x, or NaN if it is negative."""
    return apply("variance", x)


def _lognormal(y: Expr, mu: Expr, sd: Expr) -> Expr:
    z = (_log(y) - mu) / sd
    return -z * z / 2.0 - _log(y) - _log(sd) - math.log(math.tau) / 2


def _gamma(y: Expr, shape: Expr, rate: Expr) -> Expr:
    density = _log(shape) - _log(y) - _deviance(shape, rate * y) - _log_factorial_rest(shape)
    return _if_possible(1.0 - apply("<=", rate, 0.0), density)


def _beta(y: Expr, a: Expr, b: Expr) -> Expr:
    return _shares(a, b, y, 1.0 - y) + _log(a) + _log(b) - _log(a + b) - _log(y) - apply("log1p", -y)


def _von_mises(y: Expr, mean: Expr, concentration: Expr) -> Expr:
    half = apply("sin", (y - mean) / 2.0)
    return -2.0 * concentration * half * half - math.log(math.tau) - _log_scaled_bessel(_checked(concentration))


def _log_scaled_bessel(x: Expr) -> Expr:
    """Returns log I0(x) - x, by its power series or else its asymptotic one."""
    small, large = apply("min", x, BESSEL_FROM), apply("max", x, BESSEL_FROM)
    series: Expr = 1.0
    for k in range(36, 0, -1):
        series = 1.0 + series * (small * small) / (4.0 * k * k)
    tail: Expr = 1.0
    for k in range(16, 0, -1):
        tail = 1.0 + tail * ((2.0 * k - 1) ** 2 / (8 * k)) / large
    return apply("where", apply("<", x, BESSEL_FROM), _log(series) - small, _log(tail) - _log(math.tau * large) / 2.0)


def _von_mises_cdf(x: np.ndarray, mean: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """Counts from the point opposite the mean."""
    return _from_scipy("vonmises", lambda kappa: (kappa,))["cdf"](
        np.clip(x - mean, -np.pi, np.pi), concentration + 1e-300
    )


def _von_mises_quantile(q: np.ndarray, mean: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """Bisects all at once, where SciPy would solve for one value at a time."""
    x = np.zeros(np.broadcast(q, mean, concentration).shape)
    for halving in range(1, 45):
        x += np.where(_von_mises_cdf(x, np.zeros(1), concentration) < q, np.pi, -np.pi) / 2**halving
    return mean + x


def _no_values(x: np.ndarray, logp: np.ndarray) -> np.ndarray:
    return np.full(np.broadcast(x, logp).shape, np.nan)


def _share_of_gammas(draw: Formula, a: Expr, b: Expr) -> Expr:
    first = draw("gamma", a)
    return first / (first + draw("gamma", b))


def _mean_of(*probabilities: Expr, power: int = 1) -> Expr:
    return total(probability * float(value**power) for value, probability in enumerate(probabilities))


def likeliest(*probabilities: Expr) -> Expr:
    best, value = probabilities[0], 0.0
    for number, probability in enumerate(probabilities[1:], 1):
        value = apply("where", apply(">", probability, best), float(number), value)  # type: ignore[assignment]
        best = apply("max", best, probability)
    return value


def log_of_probability(probability: Expr) -> Expr:
    """A probability of 0 spoils no gradient."""
    return apply("where", probability, _log(apply("where", probability, probability, 1.0)), -math.inf)


def _size_and_chance(mean: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives SciPy's arguments for a negative binomial. Past this size it is Poisson to as many digits as they keep."""
    size = np.minimum(size, 1e8 * mean + 1)
    return size, size / (size + mean)


def _from_scipy(name: str, arguments: Callable[..., tuple[Any, ...]]) -> dict[str, Any]:
    def cdf(x: np.ndarray, *values: np.ndarray) -> np.ndarray:
        from scipy import stats

        with np.errstate(all="ignore"):
            return getattr(stats, name).cdf(x, *arguments(*values))

    def quantile(q: np.ndarray, *values: np.ndarray) -> np.ndarray:
        """Moves and scales the standard form here, so that JAX can trace a location and a scale."""
        from scipy import stats

        with np.errstate(all="ignore"):
            family, own = getattr(stats, name), arguments(*values)
            standard = family.ppf(q, *own[: family.numargs])
            return own[-2] + own[-1] * standard if own[family.numargs :] else standard

    return {"quantile": quantile, "cdf": cdf}


_ROWS = [
    Distribution(
        "uniform",
        {"low": "finite", "high": "finite"},
        centre=lambda low, high: (low + high) / 2.0,
        variance=lambda low, high: (high - low) * (high - low) / 12.0,
        quantile=lambda q, low, high: low + q * (high - low),
        cdf=lambda x, low, high: np.clip((x - low) / (high - low), 0, 1),
        drawn=lambda draw, low, high: low + _checked(high - low) * draw("uniform"),
    ),
    Distribution(
        "student_t",
        {"df": "positive", "loc": "finite", "scale": "positive"},
        centre=lambda df, loc, scale: loc,
        # With 2 or fewer degrees of freedom there is no variance, and the squared scale stands in for it.
        variance=lambda df, loc, scale: (
            scale * scale * apply("where", apply(">", df, 2.0), apply("div", df, df - 2.0), 1.0)
        ),
        log_density=_student_t,
        heavy_tailed=True,
        guide_variance=lambda y, df, loc, scale: (df * scale * scale + (y - loc) * (y - loc)) / (df + 1.0),
        drawn=lambda draw, df, loc, scale: _checked(scale) * scale * df / (2.0 * draw("gamma", df / 2.0)),
        **_from_scipy("t", lambda df, loc, scale: (df, loc, scale)),
    ),
    Distribution(
        "laplace",
        {"loc": "finite", "scale": "positive"},
        centre=lambda loc, scale: loc,
        variance=lambda loc, scale: 2.0 * scale * scale,
        log_density=lambda y, loc, scale: -apply("abs", y - loc) / scale - _log(2.0 * scale),
        rounded=lambda y, loc, scale: (
            1.0 - apply("sqrt", (y - loc) * (y - loc) / (scale * scale) + 4.0) - _log(2.0 * scale)
        ),
        guide_variance=lambda y, loc, scale: scale * apply("max", apply("abs", y - loc), 2.0 * scale),
        heavy_tailed=True,
        drawn=lambda draw, loc, scale: -2.0 * _checked(scale) * scale * _log(draw("uniform")),
        **_from_scipy("laplace", lambda loc, scale: (loc, scale)),
    ),
    Distribution(
        "poisson",
        {"rate": "not negative"},
        centre=lambda rate: rate,
        variance=lambda rate: rate,
        log_density=_poisson,
        largest=lambda rate: math.inf,
        drawn=lambda draw, rate: draw("poisson", rate),
        **_from_scipy("poisson", lambda rate: (rate,)),
    ),
    Distribution(
        "bernoulli",
        {"p": "probability"},
        centre=lambda p: p,
        variance=lambda p: p * (1.0 - p),
        log_density=lambda y, p: _if_possible(
            _not_below(p, 0.0) * _not_below(1.0, p), log_of_probability(apply("where", y, p, 1.0 - p))
        ),
        largest=lambda p: 1.0,
        drawn=lambda draw, p: draw("binomial", 1.0, p),
        **_from_scipy("bernoulli", lambda p: (p,)),
    ),
    Distribution(
        "binomial",
        {"n": "count", "p": "probability"},
        centre=lambda n, p: n * p,
        variance=lambda n, p: n * p * (1.0 - p),
        log_density=_binomial,
        largest=lambda n, p: n,
        drawn=lambda draw, n, p: draw("binomial", n, p),
        **_from_scipy("binom", lambda n, p: (n, p)),
    ),
    Distribution(
        "negative_binomial",
        {"mean": "not negative", "size": "positive"},
        centre=lambda mean, size: mean,
        variance=lambda mean, size: mean + apply("div", mean * mean, size),
        log_density=_negative_binomial,
        largest=lambda mean, size: math.inf,
        drawn=lambda draw, mean, size: draw("poisson", mean * draw("gamma", size) / size),
        **_from_scipy("nbinom", _size_and_chance),
    ),
    Distribution(
        "lognormal",
        {"mu": "finite", "sd": "positive"},
        centre=lambda mu, sd: apply("exp", mu + sd * sd / 2.0),
        variance=lambda mu, sd: 2.0 * apply("exp", 2.0 * mu + 1.5 * sd * sd) * apply("sinh", sd * sd / 2.0),
        log_density=_lognormal,
        drawn=lambda draw, mu, sd: apply("exp", mu + _checked(sd) * draw("normal")),
        support=(0, math.inf),
        named="sd",
        **_from_scipy("lognorm", lambda mu, sd: (sd, 0, math.e**mu)),
    ),
    Distribution(
        "gamma",
        {"shape": "positive", "rate": "positive"},
        centre=lambda shape, rate: apply("div", shape, rate),
        variance=lambda shape, rate: apply("div", shape, rate * rate),
        log_density=_gamma,
        drawn=lambda draw, shape, rate: draw("gamma", shape) / _checked(rate),
        support=(0, math.inf),
        named="rate",
        **_from_scipy("gamma", lambda shape, rate: (shape, 0, 1 / rate)),
    ),
    Distribution(
        "exponential",
        {"mean": "positive"},
        centre=lambda mean: mean,
        variance=lambda mean: mean * mean,
        log_density=lambda y, mean: _if_possible(1.0 - apply("<=", mean, 0.0), -y / mean - _log(mean)),
        drawn=lambda draw, mean: -_checked(mean) * _log(draw("uniform")),
        support=(-math.ulp(0), math.inf),
        named="mean",
        **_from_scipy("expon", lambda mean: (0, mean)),
    ),
    Distribution(
        "beta",
        {"a": "positive", "b": "positive"},
        centre=lambda a, b: apply("div", a, a + b),
        variance=lambda a, b: apply("div", a * b, (a + b) * (a + b) * (a + b + 1.0)),
        log_density=_beta,
        drawn=_share_of_gammas,
        support=(0, 1),
        **_from_scipy("beta", lambda a, b: (a, b)),
    ),
    Distribution(
        "von_mises",
        {"mean": "finite", "concentration": "not negative"},
        centre=lambda mean, concentration: mean,
        # Within a quarter of the true one, and right at both ends.
        variance=lambda mean, concentration: apply("div", 1.0, concentration + 3 / math.pi**2),
        log_density=_von_mises,
        quantile=_von_mises_quantile,
        cdf=_von_mises_cdf,
        is_angle=True,
    ),
    # It has no moments. A vast variance keeps it from guiding any particle.
    Distribution(
        "density",
        {"logp": "anything"},
        centre=lambda logp: 0.0,
        variance=lambda logp: 1e30,
        log_density=lambda y, logp: logp,
        quantile=_no_values,
        cdf=_no_values,
    ),
    # Its formulas take the probabilities one by one.
    Distribution(
        "categorical",
        {"p": "chances"},
        centre=_mean_of,
        variance=lambda *p: _mean_of(*p, power=2) - _mean_of(*p) * _mean_of(*p),
        quantile=lambda q, *p: sum((1.0 * (q * sum(p) > edge) for edge in accumulate(p)), 0 * q),
        cdf=lambda x, *p: np.asarray(sum(probability * (value <= x) for value, probability in enumerate(p))),
        log_density=lambda y, *p: log_of_probability(chosen(y, p)),
        largest=lambda *p: len(p) - 1.0,
        drawn=lambda draw, *p: draw("categorical", *p),
    ),
]
DISTRIBUTIONS = {row.name: row for row in _ROWS}
# Each count of a multinomial is a binomial, given those before it.
NAMES = ("normal", *DISTRIBUTIONS, "multinomial")

# These two serve the priors on params. Elsewhere a normal is a Gaussian, and a uniform is never weighed.
NORMAL = Distribution(
    "normal",
    {"mean": "finite", "sd": "positive"},
    centre=lambda mean, sd: mean,
    variance=lambda mean, sd: sd * sd,
    log_density=lambda y, mean, sd: -(y - mean) * (y - mean) / (2.0 * sd * sd) - _log(sd * math.sqrt(math.tau)),
    quantile=_from_scipy("norm", lambda mean, sd: (mean, sd))["quantile"],
    # Checking a model should not wait for SciPy.
    cdf=lambda x, mean, sd: np.vectorize(math.erfc)((mean - x) / sd / math.sqrt(2)) / 2,
)


def uniform_density(y: Expr, low: Expr, high: Expr) -> Expr:
    return _if_possible(_not_below(y, low) * _not_below(high, y), -_log(high - low))
