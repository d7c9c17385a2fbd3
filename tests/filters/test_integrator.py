"""The integrator and its derivatives, against SciPy and closed forms, on random systems, gaps and scales."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import clgdsl
from support import compiled, with_gradient

NAN = np.nan
# x is nonlinear and drives the coefficients of the linear v. Each state has a unit of its own.
MIXED = """
time stamp; param A[2, 2] = 0; param B[3, 3] = 0; param unit[5] = 1; param start[5] = 1; param w = 1
state { x[2] ~ normal(start[:2] * unit[:2], sd = unit[:2]); v[3] ~ normal(start[2:] * unit[2:], sd = unit[2:]) }
let a = x / unit[:2]
transition {
  der(x) = unit[:2] * (A @ sin(a) + [w, 0])
  der(v) = unit[2:] * ((B * [cos(a[0]), sin(w * t), a[1] / (1 + a[1]^2)]) @ (v / unit[2:]))
}
measure { y ~ normal(v[0], sd = 1) }
"""


def solved(rates, start, gap, **options):
    return solve_ivp(rates, (0, gap), start, "DOP853", rtol=1e-12, atol=1e-14, **options).y[:, -1]


def moved(source, gap, method="ekf", **params):
    result = compiled(source).infer({"stamp": [0, gap], "y": [NAN, NAN]}, method, params=params)
    return result.mean[1], result.sd[1]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(-2, 1.3), st.integers(0, 12))
def test_random_systems_gaps_and_units(seed, log_gap, decades):
    random, gap = np.random.default_rng(seed), 10**log_gap
    A, B = (random.normal(0, 0.5, (n, n)) * (random.random((n, n)) < 0.5) for n in (2, 3))
    start, unit, w = random.normal(size=5) * (random.random(5) < 0.7), 10 ** random.uniform(-decades, decades, 5), 1.3

    def rates(t, s):
        return np.r_[A @ np.sin(s[:2]) + [w, 0], B * [np.cos(s[0]), np.sin(w * t), s[1] / (1 + s[1] ** 2)] @ s[2:]]

    S = np.array([solved(rates, start + 1e-30j * step, gap).imag * 1e30 for step in np.eye(5)]).T
    sds, (mean, sd) = np.linalg.norm(S, axis=1), moved(MIXED, gap, A=A, B=B, unit=unit, start=start, w=w)
    assert np.abs((mean / unit - solved(rates, start, gap)) / (1 + sds)).max() < 1e-4
    np.testing.assert_allclose(sd / unit, sds, rtol=1e-4)


@pytest.mark.parametrize("method", ["ekf", "ukf", "auto"])
def test_a_robot_on_a_unit_circle(method):
    source = """time stamp; state { x = 0; z = 0; h = 0; v ~ normal(1, sd = 0.01) }
        transition { der(x) = v * cos(h); der(z) = v * sin(h); der(h) = 1; v' ~ normal(v, sd = 0.1) }
        measure { y ~ normal(x, sd = 1) }"""
    np.testing.assert_allclose(moved(source, 20.0, method)[0][:2], [np.sin(20), 1 - np.cos(20)], atol=2e-3)


def test_a_long_chain_of_integrators_from_rest():
    source = """time stamp; state { x[8] = [0, 0, 0, 0, 0, 0, 0, 1] }
        transition { der(x) = concat(x[1:] * t, [0]) }; measure { y ~ normal(x[0], sd = 1) }"""
    np.testing.assert_allclose(moved(source, 3.0)[0][0], 4.5**7 / 5040, rtol=1e-5)


@pytest.mark.parametrize("k", [1e-9, 3, 40, 200])
@pytest.mark.parametrize("wobble", ["0", "0.1 * sin(t)", "0.1 * sin(t) + 0 * z", "0.1 * sin(t) + 1e-99 * x"])
def test_a_decay_keeps_its_digits(k, wobble):
    source = f"""time stamp; param k = 1; state {{ x = 1e12; z = 0 }}
        transition {{ der(x) = -k * (1 + {wobble}) * x; der(z) = k * (1 + {wobble}) * (x - z) }}
        measure {{ y ~ normal(x, sd = 1) }}"""
    total = k * (1 + 0.1 * (1 - np.cos(1)) * (wobble != "0"))
    np.testing.assert_allclose(moved(source, 1.0, k=k)[0], 1e12 * np.exp(-total) * np.array([1, total]), rtol=1e-4)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_linear_equations_keep_fast_and_slow_states_to_relative_precision(seed):
    source = """time stamp; param A[3, 3] = 0; state { x[3] = [1, 2, 3] }
        transition { der(x) = A @ x }; measure { y ~ normal(x[0], sd = 1) }"""
    random = np.random.default_rng(seed)
    A = np.tril(10 ** random.uniform(-6, 2, (3, 3))) * (1 - 2 * np.eye(3))
    with mpmath.workdps(150):
        exact = np.array(list(mpmath.expm(mpmath.matrix(2 * A)) * mpmath.matrix([1, 2, 3])), float)
    np.testing.assert_allclose(moved(source, 2.0, "kf", A=A)[0], exact, rtol=1e-11)


def test_a_pendulum_that_has_come_to_rest_away_from_zero():
    source = """time stamp; state { a ~ normal(3, sd = 0.1); w = 0 }
        transition { der(a) = w; der(w) = 4 * sin(a) - 2 * w }; measure { y ~ normal(a, sd = 1) }"""
    np.testing.assert_allclose(moved(source, 200.0)[0], [np.pi, 0], atol=1e-12)


@pytest.mark.parametrize("method", ["kf", "tf-adaptive"])
@settings(max_examples=15)
@given(begins=st.floats(0.01, 4), log_length=st.floats(-5, -0.1), epoch=st.sampled_from([0, 1e6]))
def test_a_pulse_of_any_length_in_a_noisy_equation(method, begins, log_length, epoch):
    model = compiled("""time stamp; param a = 1; param length = 1; nonlinear { x ~ normal(1, sd = 1) }
        transition { der(x) ~ white(where(t > a and t <= a + length, 1 / length, 0) - x / 10, sd = 0.5) }
        measure { y ~ normal(x, sd = 1) }""")
    length, data = 10**log_length, {"stamp": epoch + np.arange(6.0), "y": [NAN] * 6}
    result = model.infer(data, method, params={"a": epoch + begins, "length": length})
    pulse = 10 / length * np.exp((begins - 5) / 10) * np.expm1(length / 10)
    np.testing.assert_allclose(result.mean[-1], np.exp(-0.5) + pulse, rtol=3e-4)
    np.testing.assert_allclose(result.sd[-1] ** 2, np.exp(-1) + 1.25 * (1 - np.exp(-1)), rtol=2e-3)


@pytest.mark.parametrize(
    ("rate", "mean", "slope"),
    [
        ("where(x < 2.5, 1, 0.2)", 2.8, 0.2),
        ("x < 2.5", 2.5, 0),
        ("0.6 - 0.4 * sign(x - 2.5)", 2.8, 0.2),
        ("1 / (1 + floor(x / 2))", 3, 0.5),
        ("1 / (1 + x - mod(x, 2))", 2 + 2 / 3, 1 / 3),
        ("1 / (1 + round(x / 4))", 3, 0.5),
        ("where(x + t < 3, 1, 0.5)", 3, 0.75),
    ],
)
def test_a_state_that_trips_a_switch_carries_its_sd_through_it(rate, mean, slope):
    source = f"""time stamp; state {{ x ~ normal(1, sd = 0.05) }}
        transition {{ der(x) = {rate} }}; measure {{ y ~ normal(x, sd = 0.1) }}"""
    np.testing.assert_allclose(np.ravel(moved(source, 3.0)), [mean, 0.05 * slope], atol=1e-6)


@pytest.mark.parametrize(
    "rates",
    [
        "der(x) ~ white(-where(t < c, 0.3, 0.05) * x, sd = where(t < c, 0.1, 0.3)); der(z) = x",
        "der(x) ~ white(where(x > 2 * c, -1.5, -0.2), sd = 0.05); der(z) = where(x > 2 * c, -z, 0.1 * z)",
        "der(x) = -0.3 * max(x, 2 * c); der(z) = abs(x - 2 * c)",
    ],
)
def test_the_gradient_by_the_place_of_a_switch(rates):
    model = compiled(f"""time stamp; param c = 2.4; state {{ x ~ normal(8, sd = 0.3); z ~ normal(2, sd = 0.5) }}
        transition {{ {rates} }}; measure {{ y ~ normal([x, z], sd = 0.4) }}""")
    data = model.simulate(6, seed=1)
    (_, slope), (above, _), (below, _) = (with_gradient(model, data, [c], "ekf") for c in (2.3, 2.301, 2.299))
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-3)


@pytest.mark.parametrize("power", ["h^1.5", "sqrt(h)", "h^n"])
@pytest.mark.parametrize("line", ["der(h) = 1 - k * {}", "h' = h + 1 - k * {}"])
def test_a_state_under_a_power_may_start_at_zero(power, line):
    model = compiled(f"""param k = 0.3 in (0, inf); param n = 0.7; state {{ h = 0 }}
        transition {{ {line.format(power)} }}; measure {{ y ~ normal(h, sd = 0.05) }}""")
    n, h = {"h^1.5": 1.5, "sqrt(h)": 0.5, "h^n": 0.7}[power], [0.0]
    for _ in range(5):
        step = (
            solved(lambda _, x: 1 - 0.47 * abs(x) ** n, h[-1:], 1)[0]
            if "der" in line
            else h[-1] + 1 - 0.47 * h[-1] ** n
        )
        h.append(step)
    (_, slopes), (above, _), (below, _), (best, _) = (
        with_gradient(model, {"y": h}, [k, 0.7]) for k in (0.4, 0.4001, 0.3999, 0.47)
    )
    assert slopes[0] == pytest.approx((above - below) / 2e-4, rel=1e-4) and np.isfinite(slopes[1])
    assert best == pytest.approx(-3 * np.log(2 * np.pi * 0.05**2), abs=1e-6)


@pytest.mark.parametrize("spoilt", [jax.lax.stop_gradient, lambda a: a + jax.numpy.sqrt(a - a)])
def test_a_fit_is_not_misled_by_a_wrong_gradient(spoilt):
    source = "param a = 1; state { x = 0 }; transition { x' = x }; measure { y ~ normal(x + f(a) + a / 10, sd = 1) }"
    model = clgdsl.compile(source.replace("sd = 1", "sd = exp(a / 3)"), functions={"f": spoilt})
    y, grid = np.array([3.0, 4.5, 2.2, 3.9]), np.linspace(1, 4, 300_001)
    best = grid[np.argmax(-4 * grid / 3 - ((y[:, None] - 1.1 * grid) ** 2).sum(0) * np.exp(-2 * grid / 3) / 2)]
    fit = model.fit({"y": y})
    assert fit.converged and fit.params["a"] == pytest.approx(best, abs=1e-3) and fit.se["a"]


def test_a_fit_says_that_it_cannot_follow_a_step():
    model = compiled("""param when = 8; state { x = 0 }; transition { x' = x }
        measure { y ~ normal(x + (t > when), sd = 0.1) }""")
    fit = model.fit({"y": np.arange(30) > 11})
    assert not fit.converged and "only in jumps" in str(fit.warnings) and "cannot identify" not in str(fit.warnings)
