"""Every density and its gradient, against mpmath over the whole range of the arguments."""

import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clgdsl.compiler.builtins.distributions import DISTRIBUTIONS
from support import compiled, with_gradient

log, lg = mp.log, mp.loggamma
# By name: the line of the model, the log density, and a draw of (y, a, b) from `size`, which spans many decades.
FAMILIES = {
    "poisson": (
        "poisson(a)",
        lambda y, a, b: y * log(a) - a - lg(y + 1),
        lambda size, u, z: (np.floor(abs((a := size(-15, 15)) + z * a**0.5 + z)), a, 1),
    ),
    "bernoulli": (
        "bernoulli(a)",
        lambda y, a, b: log(a if y else 1 - a),
        lambda size, u, z: (float(z > 0), size(-30, 0), 1),
    ),
    "binomial": (
        "binomial(n, a)",
        lambda y, a, n: lg(n + 1) - lg(y + 1) - lg(n - y + 1) + y * log(a) + (n - y) * log(1 - a),
        lambda size, u, z: (
            np.clip(np.floor((n := np.floor(size(0, 15))) * (a := size(-15, 0)) + z * (n * a) ** 0.5), 0, n),
            a,
            n,
        ),
    ),
    "negative_binomial": (
        "negative_binomial(a, b)",
        lambda y, a, b: lg(y + b) - lg(b) - lg(y + 1) - b * mp.log1p(a / b) - y * mp.log1p(b / a),
        lambda size, u, z: (
            np.floor(abs((a := size(-8, 12)) + z * a**0.5 + z)),
            a,
            size(-10, 30),
        ),
    ),
    "student_t": (
        "student_t(a, 0, b)",
        lambda y, a, b: (
            lg((a + 1) / 2) - lg(a / 2) - log(a * mp.pi * b * b) / 2 - (a + 1) / 2 * mp.log1p(y * y / b / b / a)
        ),
        lambda size, u, z: (z * (b := size(-20, 20)), size(-6, 30), b),
    ),
    "laplace": (
        "laplace(a, b)",
        lambda y, a, b: -abs(y - a) / b - log(2 * b),
        lambda size, u, z: (z * (b := size(-20, 20)), u * b, b),
    ),
    "lognormal": (
        "lognormal(a, sd = b)",
        lambda y, a, b: -(((log(y) - a) / b) ** 2) / 2 - log(y * b * mp.sqrt(2 * mp.pi)),
        lambda size, u, z: (np.exp((a := 200 * u - 100) + z * (b := size(-3, 0.5))), a, b),
    ),
    "gamma": (
        "gamma(a, rate = b)",
        lambda y, a, b: a * log(b * y) - log(y) - b * y - lg(a),
        lambda size, u, z: (abs((a := size(-10, 15)) + z * a**0.5) / (b := size(-20, 20)), a, b),
    ),
    "exponential": (
        "exponential(mean = a)",
        lambda y, a, b: -y / a - log(a),
        lambda size, u, z: (abs(z) * (a := size(-30, 30)), a, 1),
    ),
    "beta": (
        "beta(a, b)",
        lambda y, a, b: (a - 1) * log(y) + (b - 1) * log(1 - y) + lg(a + b) - lg(a) - lg(b),
        lambda size, u, z: (
            1 / (1 + (b := size(-3, 12)) / (a := size(-3, 12)) * np.exp(z / (1 + min(a, b)) ** 0.5)) * (1 - 1e-15),
            a,
            b,
        ),
    ),
    "von_mises": (
        "von_mises(a, b)",
        lambda y, a, b: b * mp.cos(y - a) - log(2 * mp.pi * mp.besseli(0, b)),
        lambda size, u, z: (z / (1 + (b := size(-3, 3) if u < 0.7 else size(-12, 12))) ** 0.5, u / (1 + b) ** 0.5, b),
    ),
    "categorical": (
        "categorical([a, 1 - a])",
        lambda y, a, b: log(1 - a if y else a),
        lambda size, u, z: (float(z > 0), size(-30, 0), 1),
    ),
}


def test_every_density_is_here():
    assert set(FAMILIES) == {name for name, row in DISTRIBUTIONS.items() if row.log_density} - {"density"}


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=100)
@given(seed=st.integers(0, 10**6))
def test_a_density_and_its_gradient(name, seed):
    (line, exact, drawn), random = FAMILIES[name], np.random.default_rng(seed)
    y, a, b = map(float, drawn(lambda low, high: 10 ** random.uniform(low, high), random.random(), 2 * random.normal()))
    model = compiled(f"""param a = 0.5; param b = 1; input n; state {{ x = 0 }}; transition {{ x' = x }}
        measure {{ y ~ {line} }}""")
    value, gradient = with_gradient(model, {"y": [y], "n": [b]}, [a, b])
    with mp.workdps(120):
        point = [mp.mpf(x) for x in (y, a, b)]

        def by_log(place):
            step = mp.mpf(10) ** -35
            moved = [x * (1 + step * (index == place)) for index, x in enumerate(point)]
            return float((exact(*moved) - exact(*point)) / step)

        expected, slopes = float(exact(*point)), [by_log(1), by_log(2) * (name != "binomial")]
    # Rounding the arguments alone moves a slope by this much, where the distribution is narrow.
    size = {"beta": min(a, b) + max(a, b) * (a > b), "gamma": a}.get(name, y if DISTRIBUTIONS[name].largest else 1)
    assert value == pytest.approx(
        expected, rel=1e-10, abs=1e-10 + 1e-14 * math.sqrt(size) + 1e-15 * max(map(abs, slopes))
    )
    np.testing.assert_allclose(gradient * [a, b], slopes, rtol=1e-9, atol=1e-11 + 1e-14 * size)


@pytest.mark.parametrize("method", ["pf", "tf-adaptive"])
def test_a_negative_binomial_of_a_huge_size_is_poisson(method):
    source = "state {{ x ~ normal(2, sd = 0.3) }}; transition {{ x' ~ normal(x, sd = 0.1) }}; measure {{ y ~ {} }}"
    huge, poisson = (
        compiled(source.format(line)).infer({"y": [9, 3, 8]}, method, predictions=True, quantiles=0.9).to_frame()
        for line in ("negative_binomial(exp(x), 1e18)", "poisson(exp(x))")
    )
    np.testing.assert_allclose(huge, poisson, rtol=1e-8)
