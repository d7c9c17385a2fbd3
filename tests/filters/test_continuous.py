"""Differential equations, against SciPy's solvers, closed forms and a fine grid."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import norm, poisson

import clgdsl
from reference.grid import moments, on_a_grid
from reference.kalman import filter_and_smoother
from support import assert_same, compiled, distance

LINEAR = """
    time at; input u
    param fast = 3
    noise leak ~ white(0.2, var = 0.09)
    state { x[2] ~ normal([1, -1], cov = [[2, 0.5], [0.5, 1]]); bias ~ normal(0.3, sd = 0.5); moved = 0 }
    transition {
      der(x[0]) = -fast * (x[0] - x[1]) + leak + FORCE
      der(x[1]) ~ white(-0.7 * x[0] - 0.4 * x[1] + 2 * u + bias - leak, sd = 0.7)
      bias' ~ normal(0.9 * bias, var = 0.1)
      moved' ~ normal(x'[0] - x[0], var = 0.01)
    }
    measure { y ~ normal(x[0] + 0.5 * moved, var = 0.04) }
"""
WELLS = """
    time at
    state { x ~ normal(0.5, sd = 0.5) }
    transition { der(x) ~ white(3 * x * (1 - x^2), sd = 0.9 + 0.2 * sin(x)) }
    measure { y ~ normal(x, sd = 0.5) }
"""
SIR = """
    time day
    param beta = 1.5 in (0, inf); param gamma = 0.5 in (0, inf)
    state { S = 760; I = 3 }
    transition { der(S) = -beta * S * I / 763; der(I) = beta * S * I / 763 - gamma * I }
    measure { ill ~ poisson(I) }
"""


def flow(rates, start, begin, end):
    return solve_ivp(rates, (begin, end), start, "LSODA", rtol=1e-12, atol=1e-14).y[:, -1] if end > begin else start


def linear_answers(data, fast, force):
    A, noise = np.array([[-fast, fast, 0], [-0.7, -0.4, 1], [0, 0, 0]]), np.zeros((3, 3))
    noise[:2, :2] = [[0.09, -0.09], [-0.09, 0.58]]
    steps = []
    for begin, end, u in zip(data["at"], data["at"][1:], data.u, strict=False):

        def rates(t, both, u=u):
            Q = both[3:].reshape(3, 3)
            return np.r_[
                A @ both[:3] + [0.2 + force * np.sin(2 * t), 2 * u - 0.2, 0], (A @ Q + Q @ A.T + noise).ravel()
            ]

        both = flow(rates, np.zeros(12), begin, end)
        into = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0.9], [1, 0, 0]])
        F = np.column_stack([into @ expm(A * (end - begin)), np.zeros(4)])
        F[3, 0] -= 1
        steps.append((F, into @ both[:3], into @ both[3:].reshape(3, 3) @ into.T + np.diag([0, 0, 0.1, 0.01])))
    cov = np.diag([2, 1, 0.25, 0])
    cov[0, 1] = cov[1, 0] = 0.5
    return filter_and_smoother(np.array([1, -1, 0.3, 0]), cov, steps, np.array([1, 0, 0, 0.5]), 0.04, data.y)


@pytest.fixture(scope="module")
def uneven():
    random = np.random.default_rng(1)
    times = 5 + np.cumsum([0, 0.1, 0.1, 0.1, 0, 1e-6, 2.5, 0.3, 0.3, 12])
    return pd.DataFrame({"at": times, "u": random.normal(size=10), "y": np.r_[random.normal(size=8), np.nan, 1]})


@pytest.mark.parametrize(("force", "speeds", "how"), [(0, (3, 1e7), "exact"), (1, (3, 200), "integrated")])
def test_linear_equations_beside_steps_at_any_gap_and_stiffness(uneven, force, speeds, how):
    model = compiled(LINEAR.replace("FORCE", f"{force} * sin(2 * t)"))
    assert (model.plan().method, model.plan().rates) == ("kf", {"x[0]": how, "x[1]": how})
    for fast in speeds:
        for method, answer in zip(("auto", "smooth"), linear_answers(uneven, fast, force), strict=True):
            assert_same(model.infer(uneven, method, params={"fast": fast}), *answer, tolerance=2e-7)


def test_the_gradient_passes_through_the_exponential(uneven):
    loglik = compiled(LINEAR.replace("FORCE", "0 * sin(2 * t)")).log_likelihood(uneven)
    above, below = (linear_answers(uneven, 3 + step, 0)[0][2] for step in (1e-4, -1e-4))
    with jax.enable_x64(True):
        assert jax.grad(lambda fast: loglik({"fast": fast}))(3.0) == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_pieces_online_updates_and_series_agree_with_one_run(uneven, tmp_path):
    model = compiled(LINEAR.replace("FORCE", "0 * sin(2 * t)"))
    whole, online = model.infer(uneven), model.online()
    pieces = [model.infer(part, checkpoint=tmp_path / "saved").mean for part in (uneven[:3], uneven[3:])]
    np.testing.assert_array_equal(np.vstack(pieces), whole.mean)
    np.testing.assert_allclose([online.update(row).mean for row in uneven.to_dict("records")], whole.mean, atol=1e-12)
    both = model.infer(pd.concat([uneven.assign(unit=name) for name in "ab"]), by="unit")
    np.testing.assert_allclose(both.mean, np.vstack([whole.mean] * 2), atol=1e-12)


def test_the_transition_and_its_jacobian_are_the_flow():
    model = compiled("""
        time at; input u; table drag(speed)
        state { [a, b, p, v, gain, w, q[2], c] ~ normal(0, sd = 1) }
        transition {
          der(a) = b
          der(b) ~ white(-sin(a) - drag(b) + u * cos(t), sd = 0.1)
          der(p) = v * cos(c) + gain + sin(a)
          der(c) = -c * w
          der(v) = -0.3 * v
          der(q) = w * [-q[1], q[0]]
          gain' = gain; der(w) = 0
        }
        measure { y ~ normal(p + q[0], sd = 1) }
    """)
    assert model.plan().linear == ["p", "v", "gain", "q[0]", "q[1]"]

    def solved(x):
        def rates(t, x):
            a, b, _, v, gain, w, *q, c = x
            swing = -np.sin(a) - 0.2 * b + 0.7 * np.cos(t)
            return [b, swing, v * np.cos(c) + gain + np.sin(a), -0.3 * v, 0, 0, -w * q[1], w * q[0], -c * w]

        return flow(rates, x, 2, 9)

    x = np.array([2.5, 0.3, 1, -2, 0.4, 0.8, 1, 2, 3])
    point = {"t": 2.0, "dt": 7.0, "inputs": [0.7], "tables": {"drag": {"speed": [-50, 50], "drag": [-10, 10]}}}
    slopes = np.transpose([(solved(x + step) - solved(x - step)) / 2e-5 for step in 1e-5 * np.eye(9)])
    with jax.enable_x64(True):
        np.testing.assert_allclose(model.transition(x, **point), solved(x), atol=1e-7)
        np.testing.assert_allclose(model.transition_jacobian(x, **point), slopes, atol=1e-5)
    np.testing.assert_allclose(model.transition(x, **point), solved(x), atol=2e-3)


@pytest.mark.parametrize(
    ("start", "rates", "answer"),
    [
        (
            "x[8] = concat(1, zeros(7))",
            "der(x) = concat(0, x[:-1]) - x + 0 * t + 1e-30 * x^2",
            poisson.pmf(range(8), 3),
        ),
        ("x = 1e9", "der(x) = cos(20 * t)", [1e9 + np.sin(60) / 20]),
        ("x = 0", "der(x) = where(t > 1 and t < 1.5, 2, 0)", [1]),
        ("x = 1", "der(x) = -sqrt(max(x, 0))", [0]),
        ("x = 1e-12", "der(x) = 9 * x * (1 - x)", [1 / (1 + (1e12 - 1) * np.exp(-27))]),
    ],
    ids=["a chain from nothing", "a large offset", "a pulse", "a tank that runs dry", "growth from a seed"],
)
def test_awkward_equations_need_no_step(start, rates, answer):
    model = compiled(
        f"time at; state {{ {start} }}; transition {{ {rates} }}; measure {{ y ~ normal(sum(x), sd = 1) }}"
    )
    np.testing.assert_allclose(model.infer({"at": [0, 3], "y": [0, 0]}, "ekf").mean[1], answer, rtol=1e-14, atol=3e-6)


def test_a_step_finds_a_pulse_that_falls_between_the_stages():
    pulse = "transition { der(x) = 100 * (abs(t - 1.01) < 0.005) }"
    model = compiled(f"time at; state {{ x = 0 }}; {pulse}; measure {{ y ~ normal(x, sd = 1) }}")
    assert model.infer({"at": [0, 80], "y": [0, 0]}, step=0.004).mean[1, 0] == pytest.approx(1)


@pytest.mark.parametrize("method", ["ekf", "mpf", "simulate"])
def test_a_solution_that_cannot_be_followed_names_the_state_and_the_row(method):
    model = compiled("""
        time at
        state { calm = 1; x = 2 }
        transition { der(calm) = -sin(calm) + 1e-30 * x; der(x) = x^2 }
        measure { y ~ normal(x, sd = 1) }
    """)
    with pytest.raises(clgdsl.InferenceError, match=r"(?s)row 2.*'x' is not finite.*blows up.*too many steps"):
        model.simulate(2) if method == "simulate" else model.infer({"at": [0, 1], "y": [2, 2]}, method, particles=4)


def test_an_epidemic_is_fitted_as_scipy_fits_it():
    ill = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]

    def minus_loglik(rates):
        def sir(t, x):
            return [-rates[0] * x[0] * x[1] / 763, rates[0] * x[0] * x[1] / 763 - rates[1] * x[1]]

        return -poisson.logpmf(ill, solve_ivp(sir, (0, 13), [760, 3], t_eval=range(14), rtol=1e-10).y[1]).sum()

    best, fit = (
        minimize(minus_loglik, [1.7, 0.5], method="Nelder-Mead", tol=1e-7),
        compiled(SIR).fit({"day": range(14), "ill": ill}),
    )
    assert [*fit.params.values(), fit.loglik] == pytest.approx([*best.x, -best.fun], rel=1e-5)
    assert not fit.warnings


@pytest.fixture(scope="module")
def wells():
    """The Fokker-Planck equation, as a chain that jumps between neighbours."""
    x, width = np.linspace(-2.6, 2.6, 521, retstep=True)
    drift, spread = 3 * x * (1 - x**2), (0.9 + 0.2 * np.sin(x)) ** 2
    up, down = ((spread / width + side * drift) / (2 * width) for side in (1, -1))
    jumps = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    kernel = expm(0.8 * (jumps - np.diag(jumps.sum(1))))
    y = np.array([0.4, 0.9, -0.1, -1.2, 0.1, 0.2, -0.9, 0.0, 1.3, -0.2])
    exact = on_a_grid(norm.pdf(x, 0.5, 0.5), kernel, norm.pdf(y[:, None], x, 0.5))
    return x, kernel, {"at": 0.8 * np.arange(len(y)), "y": y}, exact


@pytest.mark.parametrize("method", ["mpf", "smooth"])
def test_noise_that_hops_between_wells_matches_a_grid(wells, method):
    x, _, data, exact = wells
    result = compiled(WELLS).infer(data, method, particles=20_000 if method == "mpf" else 2000)
    errors = distance(result, *moments(exact.filtered if method == "mpf" else exact.smoothed, x))
    assert max(errors) < (0.02 if method == "mpf" else 0.11)
    assert result.loglik == pytest.approx(exact.loglik, abs=0.08 if method == "mpf" else 0.4)


def test_a_simulation_hops_as_often_as_the_grid_says(wells):
    x, kernel, *_ = wells
    settled = np.linalg.matrix_power(kernel, 200)[260]
    track = compiled(WELLS).simulate(8000, dt=0.8).x.to_numpy()
    hops = settled @ (kernel * (np.outer(x, x) < 0)).sum(1)
    assert np.mean(track[1:] * track[:-1] < 0) == pytest.approx(hops, abs=0.015)
    assert np.mean(track**2) == pytest.approx(settled @ x**2, rel=0.03)


def test_the_plan_says_which_methods_can_take_nonlinear_noise():
    methods = compiled(WELLS).plan().methods
    assert all(methods[name]["applies"] for name in ("ekf", "ukf", "pf", "mpf", "tf-guided", "tf-adaptive", "ffbs"))
    assert "nonlinear in the noise of 'x'" in methods["rbss"]["remark"]
    assert compiled(WELLS).plan("ffbs").forward == "tf-adaptive"
    with pytest.raises(clgdsl.OptionError, match="nonlinear in the noise"):
        compiled(WELLS).infer({"at": [0], "y": [0]}, "ffbs", forward="mpf")


def test_a_fit_reaches_a_rate_that_is_far_stiffer_than_its_start():
    model = compiled("""
        time at; param rate = 1 in (0, inf)
        state { x = 0 }
        transition { der(x) = -rate * x + cos(t) }
        measure { y ~ normal(x, sd = 1e-5) }
    """)
    t = np.arange(6.0)
    y = (400 * (np.cos(t) - np.exp(-400 * t)) + np.sin(t)) / (400**2 + 1)
    assert model.fit({"at": t, "y": y}).params["rate"] == pytest.approx(400, rel=1e-5)
