"""Stiff equations, and pulses between kinks in time, against SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support import compiled

ROBERTSON = """time at; param k = 0.04 in (0, inf)
state { a = 1; b = 0; c = 0 }
transition { der(a) = -k * a + 1e4 * b * c; der(b) = k * a - 1e4 * b * c - 3e7 * b^2; der(c) = 3e7 * b^2 }
measure { y ~ normal(a, sd = 0.01) }"""
# A fast exchange with a saturating loss, and noise.
EXCHANGE = """time at; param K[3, 3] = 0; param fast = 1
state { x[3] ~ normal([1, 2, 0.5], sd = 0.01) }
transition { der(x) ~ white(K @ x - [fast * (x[0] * x[1] - x[2]), 0, 0] - 0.2 * x / (1 + x), sd = 0.02) }
measure { y ~ normal(x[1], sd = 1) }"""


def test_robertsons_problem_and_a_fit_of_its_rate():
    def rates(_, x):
        return [-0.04 * x[0] + 1e4 * x[1] * x[2], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]

    times = np.r_[0, np.geomspace(0.4, 4e6, 8)]
    exact = solve_ivp(rates, times[[0, -1]], [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-20).y.T
    model, data = compiled(ROBERTSON), {"at": times, "y": exact[:, 0]}
    np.testing.assert_allclose(model.infer(data).mean, exact, rtol=1e-5)
    assert model.fit(data, params={"k": 0.06}).params["k"] == pytest.approx(0.04, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_random_stiff_equations_with_their_covariance(seed):
    random = np.random.default_rng(seed)
    flows, fast = 10 ** random.uniform(-1, 5, (3, 3)) * (1 - np.eye(3)), 10 ** random.uniform(2, 6)
    K, first = flows - np.diag(flows.sum(0)), np.eye(3)[0]

    def rates(_, y):
        x, P = y[:3], y[3:].reshape(3, 3)
        J = K - fast * np.outer(first, [x[1], x[0], -1]) - np.diag(0.2 / (1 + x) ** 2)
        drift = K @ x - first * fast * (x[0] * x[1] - x[2]) - 0.2 * x / (1 + x)
        return np.r_[drift, (J @ P + P @ J.T + 4e-4 * np.eye(3)).ravel()]

    start = np.r_[1, 2, 0.5, 1e-4 * np.eye(3).ravel()]
    end = solve_ivp(rates, (0, 2), start, "LSODA", rtol=1e-10, atol=1e-18).y[:, -1]
    found = compiled(EXCHANGE).infer({"at": [0, 2], "y": [None] * 2}, "ekf", params={"K": K, "fast": fast})
    np.testing.assert_allclose(found.mean[1], end[:3], rtol=1e-6)
    np.testing.assert_allclose(found.sd[1], np.sqrt(end[3::4]), rtol=1e-3)


@pytest.mark.parametrize(
    "rate",
    [
        "where(abs(t - 7.3) < 0.25, 200, 0)",
        "interp(t, [9.9, 10.15, 10.4], [0, 400, 0])",
        "max(0, 400 - 1600 * abs(t - 10.3))",
        "min(max(0, 1600 * (t - 10)), max(0, 1600 * (10.5 - t)))",
        "pump(t)",
    ],
)
def test_a_short_pulse_between_kinks_in_time(rate):
    source = f"time h\nstate {{ x = 0 }}\ntransition {{ der(x) = {rate} }}\nmeasure {{ y ~ normal(x, sd = 1) }}"
    tables = {"pump": {"at": [9.9, 10.15, 10.4], "pump": [0, 400, 0]}} if "pump" in rate else None
    found = compiled("table pump(at)\n" * bool(tables) + source).infer({"h": [0, 24], "y": [0, None]}, tables=tables)
    assert found.mean[1, 0] == pytest.approx(100, rel=1e-7)


@pytest.mark.parametrize("method", ["ekf", "mpf", "simulate"])
def test_a_fast_state_follows_its_equilibrium_by_every_route(method):
    model = compiled("""time at; state { calm = 1; x = 2 }
        transition { der(calm) = -sin(calm) + 1e-30 * x; der(x) = -1e9 * (x - cos(calm)) }
        measure { y ~ normal(x, sd = 1) }""")
    data = {"at": [0, 1], "y": [2, 2]}
    found = model.simulate(2) if method == "simulate" else model.infer(data, method, particles=4).to_frame()
    assert found.x[1] == pytest.approx(np.cos(2 * np.arctan(np.tan(0.5) / np.e)), rel=1e-5)
