"""The likeliest path and its weights, against exact answers: Kalman smoothers, grids and quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import clgdsl
from reference.chain import on_a_grid
from reference.joint import posterior
from support import compiled, distance, run

LINEAR = """
param F = eye(2); param L = [[1, 0], [0, 1]]; param g = [1, 1]; param scale = 1
nonlinear { x[2] ~ normal([1, -2] * scale, sd = [2, 0.5] * scale) }
noise w ~ normal(0, sd = scale)
transition { x' = F @ x + g * w }
measure { [a, b] ~ normal(x, cov = L @ transpose(L) * scale^2) }"""


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(-6, 6), st.integers(1, 9))
def test_a_linear_model_has_even_weights_and_the_exact_likelihood(seed, power, rows):
    random, scale = np.random.default_rng(seed), 10.0**power
    F, L, g = random.normal(0, 0.6, (2, 2)), np.tril(random.normal(size=(2, 2))) + np.eye(2) * 2, random.normal(size=2)
    y = np.where(random.random((rows, 2)) < 0.3, np.nan, random.normal(0, 2 * scale, (rows, 2)))
    options = {"data": {"a": y[:, 0], "b": y[:, 1]}, "params": {"F": F, "L": L, "g": g, "scale": scale}}
    result, exact = (
        compiled(LINEAR).infer(method=method, predictions=True, **options) for method in ("laplace", "rts")
    )
    found, wanted = result.to_frame(), exact.to_frame()
    np.testing.assert_allclose(found.ess, 1000)
    np.testing.assert_allclose(found.loglik, wanted.loglik, atol=1e-7)
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-7 * scale)
    np.testing.assert_allclose(result.sd, exact.sd, rtol=0.12)
    assert (abs(found.a_pred - wanted.a_pred) < 0.15 * wanted.a_pred_sd).all()


SENSORS = {
    "poisson(exp(x))": lambda y, x: stats.poisson.pmf(y, np.exp(x)),
    "bernoulli(logistic(2 * x))": lambda y, x: stats.bernoulli.pmf(y, special.expit(2 * x)),
    "normal(0, sd = exp(x / 2))": lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
    "student_t(4, x, 1)": lambda y, x: stats.t.pdf(y, 4, x),
    "laplace(x, 0.8)": lambda y, x: stats.laplace.pdf(y, x, 0.8),
    "von_mises(x, 3)": lambda y, x: stats.vonmises.pdf(y, 3, x),
}
CHAIN = "state { x ~ normal(0.5, sd = 0.6) }\ntransition { x' ~ MOVE }\nmeasure { y ~ SENSOR }"
GRID = np.linspace(-6, 6, 601)


@pytest.mark.parametrize("sensor", SENSORS)
def test_sensors_of_any_kind_under_a_transition_that_bends(sensor):
    model = compiled(
        CHAIN.replace("MOVE", "normal(0.7 * x + 0.2 * sin(x), sd = 0.3 + 0.05 * tanh(x))").replace("SENSOR", sensor)
    )
    step = stats.norm.pdf(GRID, 0.7 * GRID[:, None] + 0.2 * np.sin(GRID[:, None]), 0.3 + 0.05 * np.tanh(GRID[:, None]))
    for seed in range(3):
        y = model.simulate(25, seed=seed).y.to_numpy()
        mean, sd, loglik = on_a_grid(GRID, stats.norm.pdf(GRID, 0.5, 0.6), step, SENSORS[sensor](y[:, None], GRID))
        result = model.infer({"y": y}, "laplace", particles=4000)
        assert max(distance(result, mean, sd)) < 0.05 and abs(result.loglik - loglik) < 0.06 and not result.warnings


COUNTS = """
param q = 0.05 in (0, inf) ~ lognormal(-3, sd = 1)
state { x ~ diffuse }
transition { x' ~ normal(x, var = q) }
measure { y ~ poisson(exp(x)) }
report rate = exp(x)"""
Y = np.array([3, 5, 2, 8, 6, 11, 9, 15, 12, 7, 4, 6, 2, 1, 3, 5, 9, 8, 14, 10.0])


def counts_on_a_grid(q, y=Y):
    likelihoods = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(GRID)), nan=1.0)
    return on_a_grid(GRID, np.ones(len(GRID)), stats.norm.pdf(GRID, GRID[:, None], np.sqrt(q)), likelihoods)


def test_a_diffuse_state_inside_a_function():
    model, (mean, sd, loglik) = compiled(COUNTS), counts_on_a_grid(0.05)
    result = model.infer({"y": Y}, "smooth", quantiles=0.5, cov=["x", "rate"])
    assert result.method == "laplace" and max(distance(result, mean, sd)) < 0.04 and abs(result.loglik - loglik) < 0.03
    np.testing.assert_allclose(result.to_frame()["x_q0.5"], mean[:, 0], atol=0.03)
    assert (result.cov[:, 0, 1] > 0.95 * np.sqrt(result.cov[:, 0, 0] * result.cov[:, 1, 1])).all()
    assert abs(model.infer({"y": Y * 1e6}, "smooth").mean[0, 0] - np.log(3e6)) < 0.01
    for method in ("auto", "ekf"):
        with pytest.raises(clgdsl.OptionError, match="method='laplace'"):
            model.infer({"y": Y}, method)
    with pytest.raises(clgdsl.InferenceError, match="may not determine a diffuse state"):
        model.infer({"y": [np.nan] * 3}, "smooth")


def test_a_forecast_and_paths_with_reports_and_readings():
    result = compiled(COUNTS).infer({"y": Y}, "smooth", horizon=4, particles=4000, trajectories=4000)
    frame, paths = result.to_frame(), result.paths
    assert np.isnan(frame.y_pred[0]) and np.isfinite(frame.y_pred[1:]).all()
    np.testing.assert_allclose(frame.y_pred[20:], frame.rate[20:])
    np.testing.assert_allclose(paths.rate, np.exp(paths.x))
    totals = paths[paths.t >= 20].groupby("path")[["rate", "y"]].sum()
    assert totals.y.mean() == pytest.approx(frame.y_pred[20:].sum(), rel=0.02)
    assert (totals.y - totals.rate).var() == pytest.approx(totals.rate.mean(), rel=0.1)


def test_a_fit_has_the_maximum_and_the_curvature_of_the_true_likelihood():
    fit = compiled(COUNTS.replace(" ~ lognormal(-3, sd = 1)", "")).fit({"y": Y}, params={"q": 10})
    best = optimize.minimize_scalar(lambda q: -counts_on_a_grid(q)[2], bounds=(0.02, 1), method="bounded")
    curvature = np.diff([counts_on_a_grid(best.x + k * 1e-3)[2] for k in (-1, 0, 1)], 2)[0] / 1e-6
    assert fit.method == "laplace" and fit.converged and not fit.warnings
    assert (fit.params["q"], fit.se["q"]) == pytest.approx((best.x, (-curvature) ** -0.5), rel=0.03)
    assert abs(fit.loglik + best.fun) < 3 * fit.loglik_se < 0.1


def test_draws_of_a_param_follow_the_true_posterior(tmp_path):
    logs = np.linspace(-5, 1, 61)
    density = np.exp([counts_on_a_grid(np.exp(x))[2] for x in logs]) * stats.norm.pdf(logs, -3, 1)
    mean = density @ logs / density.sum()
    compiled(COUNTS).sample({"y": Y}, draws=200, checkpoint=tmp_path / "chains")
    drawn = np.log(compiled(COUNTS).sample({"y": Y}, draws=1000, checkpoint=tmp_path / "chains").to_frame().q)
    assert drawn.mean() == pytest.approx(mean, abs=0.06)
    assert drawn.std() == pytest.approx(np.sqrt(density @ (logs - mean) ** 2 / density.sum()), rel=0.08)


def test_random_effects_are_constant_states_of_many_series():
    model = clgdsl.compile("""
        param mu = 0; param tau = 1 in (0, inf)
        state { u ~ normal(mu, sd = tau) }
        transition { u' = u }
        measure { y ~ poisson(exp(u)) }""")
    random, (nodes, masses) = np.random.default_rng(1), np.polynomial.hermite_e.hermegauss(120)
    y = random.poisson(np.exp(random.normal(0.3, 0.7, (40, 1))), (40, 3))

    def cost(point):
        rates = np.exp(point[0] + point[1] * nodes)
        return -np.log(stats.poisson.pmf(y[..., None], rates).prod(1) @ masses / masses.sum()).sum()

    fit, best = model.fit({"id": np.tile(range(40), 3), "y": y.T.ravel()}, by="id"), optimize.minimize(cost, [0, 1])
    assert fit.method == "laplace" and abs(fit.loglik + best.fun) < 0.2
    np.testing.assert_allclose([fit.params["mu"], fit.params["tau"]], best.x, atol=0.02)


def test_two_humps_send_the_defaults_back_to_particles():
    model = clgdsl.compile("""
        param s = 0.5 in (0, inf)
        state { x ~ normal(0.2, sd = 2) }
        transition { x' = x }
        measure { y ~ normal(x^2, sd = s) }""")
    data = {"y": [4.3, 3.6, 4.1, 3.9]}
    assert model.plan("smooth").method == "laplace" and "several humps" in model.infer(data, "laplace").warnings[0]
    result, fit = model.infer(data, "smooth"), model.fit(data)
    assert result.method == "ffbs" and result.sd[0, 0] > 1.8 and "several humps" in str(result)
    assert fit.method == "tf-guided" and "several humps" in fit.notes[0]


def test_uneven_weights_are_owned_up_to():
    model = compiled(CHAIN.replace("MOVE", "normal(0.5 * x, sd = 3)").replace("SENSOR", "bernoulli(logistic(2 * x))"))
    data = model.simulate(400)
    assert "effective draws" in model.infer(data, "laplace").warnings[0]
    assert model.infer(data, "smooth", particles=200).method == "ffbs"
    with pytest.raises(clgdsl.OptionError, match="takes no lag="):
        model.infer(data, "laplace", lag=3)


def test_paths_of_any_smoother_have_reports_and_correlated_readings():
    source = LINEAR.replace("nonlinear", "state") + "\nreport gap = x[0] - x[1]"
    params = {"F": [[0.9, 0.2], [0, 0.5]], "L": [[1, 0], [0.8, 0.6]]}
    result = clgdsl.compile(source).infer({"a": [None] * 3, "b": [None] * 3}, "rts", params=params, trajectories=20_000)
    _, covs = posterior(np.array([1, -2]), np.diag([4, 0.25]), np.array(params["F"]), np.ones((2, 2)), [], 3)
    last = result.paths.query("t == 2")
    np.testing.assert_allclose(last.gap, last["x[0]"] - last["x[1]"])
    np.testing.assert_allclose(last[["a", "b"]].cov(), covs[2] + [[1, 0.8], [0.8, 1]], rtol=0.05)


def test_a_density_of_the_users_own(tmp_path):
    source = CHAIN.replace("MOVE", "normal(x, sd = 0.3)").replace("SENSOR", "density(-abs(y - x)^3 - 0.58)")
    y, step = np.array([0.2, 1.4, np.nan, 0.9, 1.7]), stats.norm.pdf(GRID, GRID[:, None], 0.3)
    likelihoods = np.nan_to_num(np.exp(-(np.abs(y[:, None] - GRID) ** 3) - 0.58), nan=1.0)
    mean, sd, loglik = on_a_grid(GRID, stats.norm.pdf(GRID, 0.5, 0.6), step, likelihoods)
    for method in ("laplace", "smooth"):
        result = compiled(source).infer({"y": y}, method, particles=3000)
        assert max(distance(result, mean, sd)) < 0.08 and abs(result.loglik - loglik) < 0.1 and not result.warnings
    assert "passed" not in str(result) and "no row has" not in str(result)
    (tmp_path / "m.clg").write_text(source)
    pd.DataFrame({"t": range(5), "y": y}).to_csv(tmp_path / "y.csv", index=False)
    for command in (["simulate", "m.clg"], ["infer", "m.clg", "y.csv", "--predictions"]):
        assert "density() gives only its log density" in run(*command, status=2, cwd=tmp_path).stderr


def test_a_joint_density_needs_all_its_readings():
    model = compiled("state { x = 1 }\ntransition { x' = x }\nmeasure { y[2] ~ density(-(y[0] - x * y[1])^2) }")
    frame = model.infer({"y": np.array([[3, 1], [3, np.nan]])}, "pf").to_frame()
    np.testing.assert_allclose(frame.loglik, [-4, 0], atol=1e-12)


def test_a_vast_constant_in_a_density_moves_nothing():
    """Each count outweighs the walk, so the posterior is about log(y), with the variance 1 / y."""
    y = np.round(4e9 * np.exp(np.random.default_rng(3).normal(0, 0.02, 200).cumsum()))
    model = compiled("""state { x ~ normal(22, sd = 1) }; transition { x' ~ normal(x, sd = 0.02) }
    measure { y ~ density(y * x - exp(x)) }""")
    assert max(distance(model.infer({"y": y}, "laplace"), np.log(y)[:, None], y[:, None] ** -0.5)) < 0.15
