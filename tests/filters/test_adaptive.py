"""The adaptive filter and its smoother, against grids, closed forms and the joint Gaussian of a whole record."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, softmax

from reference.grid import moments, on_a_grid
from reference.linear import random_model
from reference.systems import awkward
from support import assert_same, compiled, distance

TWO_HUMPS = """
state { x ~ normal(0.3, sd = 1.5) }
transition { x' ~ normal(x + 0.1 * sin(x) + 0.005, sd = 0.05) }
measure { y ~ normal(x^2, sd = 0.5) }
report size = abs(x)
"""


@pytest.fixture(scope="module")
def two_humps():
    grid, y = np.linspace(-7, 7, 2801), np.array([1.2, 1.9, np.nan, 2.1, 3.0, 2.7, 3.9, 4.0, np.nan, 5.2, 5.1, 5.9])
    kernel = stats.norm((grid + 0.1 * np.sin(grid) + 0.005)[:, None], 0.05).pdf(grid) * 0.005
    likelihoods = np.nan_to_num(stats.norm(grid**2, 0.5).pdf(y[:, None]), nan=1.0)
    exact = on_a_grid(stats.norm(0.3, 1.5).pdf(grid), kernel, likelihoods)
    assert 0.2 < exact.filtered[-1] @ (grid < 0) < 0.8
    return compiled(TWO_HUMPS), {"y": y}, grid, exact


def error_in_x_and_its_size(result, masses, grid):
    mean, sd = moments(masses, grid, np.abs(grid))
    frame = result.to_frame()
    gaps = [(frame[["x", "size"]] - mean) / sd, frame[["x_sd", "size_sd"]] / sd - 1]
    return np.sqrt(np.mean(np.square(gaps)))


def test_it_converges_to_a_grid_filter_with_two_humps(two_humps):
    model, data, grid, exact = two_humps
    options = {"predictions": True, "quantiles": [0.1, 0.9]}
    few, many = ([model.infer(data, particles=n, seed=seed, **options) for seed in range(3)] for n in (100, 30_000))
    assert many[0].method == "tf-adaptive"
    errors = [np.mean([error_in_x_and_its_size(run, exact.filtered, grid) for run in runs]) for runs in (few, many)]
    assert errors[1] < 0.015 and errors[1] < errors[0] / 4
    assert abs(many[0].loglik - exact.loglik) < 0.05
    frame = many[0].to_frame()
    for level in (0.1, 0.9):
        below = (exact.filtered * (grid < frame[f"x_q{level}"].to_numpy()[:, None])).sum(1)
        np.testing.assert_allclose(below, level, atol=0.02)
    predicted, spread = moments(exact.predicted, grid**2)
    np.testing.assert_allclose(frame.y_pred, predicted[:, 0], rtol=0.01)
    np.testing.assert_allclose(frame.y_pred_sd, np.hypot(spread[:, 0], 0.5), rtol=0.02)


def test_its_smoother_against_the_grid(two_humps):
    model, data, grid, exact = two_humps
    result = model.infer(data, "ffbs", particles=10_000, forward="tf-adaptive")
    assert error_in_x_and_its_size(result, exact.smoothed, grid) < 0.04
    paths = result.paths.x.to_numpy().reshape(10_000, -1)
    assert abs(np.mean(paths[:, 0] < 0) - exact.smoothed[0] @ (grid < 0)) < 0.04
    assert np.mean(paths[:, 0] * paths[:, -1] > 0) > 0.999
    lagged, shorter = model.infer(data, "smooth", particles=10_000, lag=4), {"y": data["y"][:7]}
    np.testing.assert_allclose(
        lagged.mean[2], model.infer(shorter, "ffbs", particles=10_000, forward="tf-adaptive").mean[2], rtol=1e-9
    )


@pytest.mark.parametrize("size", [3, 8])
def test_where_nothing_bends_it_is_the_kalman_filter(size):
    case = random_model(5, size, sampled=2, rows=6)
    assert_same(compiled(case.source).infer(case.data, "tf-adaptive", particles=3), *case.lagged(0))


def test_paths_stay_apart_with_singular_noise():
    case = random_model(7, 4, sampled=2, rows=6, noises=1)
    result = compiled(case.source).infer(case.data, "ffbs", forward="tf-adaptive", particles=2, trajectories=20_000)
    mean, cov, _ = case.posterior(100)
    sd = np.sqrt(np.diag(cov))
    assert max(distance(result, mean, sd.reshape(mean.shape))) < 0.02
    paths = result.paths[result.states].to_numpy().reshape(20_000, -1)
    assert np.abs((np.cov(paths.T) - cov) / np.outer(sd, sd)).max() < 0.05


def test_angles_gaps_inputs_and_spreads_that_read_the_state():
    model = compiled(awkward.source)
    points, result = model.infer(awkward.data, "tf-guided", particles=100_000), model.infer(awkward.data, particles=300)
    assert result.method == "tf-adaptive"
    assert max(distance(result, points.mean, points.sd)) < 0.08 and abs(result.loglik - points.loglik) < 0.3


def test_two_unknown_constants_with_no_process_noise_and_counts():
    model = compiled(
        """state { level ~ normal(1, sd = 0.6); rate ~ uniform(-0.05, 0.15) }
        transition { level' = level + rate; rate' = rate }
        measure { y ~ poisson(exp(level)) }"""
    )
    data = model.simulate(60, seed=3)
    result = model.infer(data)
    start, rate = (axis.ravel() for axis in np.meshgrid(np.linspace(-1.5, 3.5, 501), np.linspace(-0.05, 0.15, 801)))
    log_masses, rows = stats.norm(1, 0.6).logpdf(start), []
    for t, y in enumerate(data.y):
        log_masses = log_masses + y * (start + t * rate) - np.exp(start + t * rate)
        rows.append(moments(softmax(log_masses), start + t * rate, rate))
    # Most of this is error from linearizing the counts, which falls slowly with the particles.
    assert max(distance(result, *np.swapaxes(rows, 0, 1))) < 0.1 and not result.warnings


GRID = np.linspace(-6, 7, 2601)
# Each row has one sensor, and each sensor hides from a linearization in its own way.
SENSORS = {
    "far_step": ("normal(x > 2.6, sd = 0.1)", stats.norm(GRID > 2.6, 0.1), 0.9),
    "kink": ("normal(max(x - 1, 0), sd = 0.1)", stats.norm(np.maximum(GRID - 1, 0), 0.1), 0.05),
    "spread": ("normal(0, sd = exp(x))", stats.norm(0, np.exp(GRID)), 6.0),
    "outlier": ("student_t(3, x, 0.2)", stats.t(3, GRID, 0.2), 2.9),
    "pointed": ("laplace(x, 0.3)", stats.laplace(GRID, 0.3), -0.5),
    "count": ("negative_binomial(exp(x), 20)", stats.nbinom(20, 20 / (20 + np.exp(GRID))), 14),
    "vote": ("bernoulli(logistic(8 * x))", stats.bernoulli(expit(8 * GRID)), 0),
}


@pytest.mark.parametrize("name", SENSORS)
def test_one_reading_against_a_grid(name):
    lines = "\n".join(f"{sensor} ~ {text}" for sensor, (text, *_) in SENSORS.items())
    model = compiled(f"state {{ x ~ normal(0.5, sd = 0.8) }}\ntransition {{ x' = x }}\nmeasure {{\n{lines}\n}}")
    _, law, y = SENSORS[name]
    result = model.infer({sensor: [y if sensor == name else np.nan] for sensor in SENSORS}, particles=200_000)
    likelihood = law.pmf(y) if name in ("count", "vote") else law.pdf(y)
    exact = on_a_grid(stats.norm(0.5, 0.8).pdf(GRID), np.eye(len(GRID)), [likelihood])
    assert max(distance(result, *moments(exact.filtered, GRID))) < 0.04 and abs(result.loglik - exact.loglik) < 0.05


def test_a_sensor_with_no_noise():
    model = compiled(
        "state { x ~ normal(1, sd = 0.5) }\ntransition { x' ~ normal(sin(x), sd = 0.3) }\n"
        "measure { y ~ normal(exp(x), sd = 0) }"
    )
    x = np.array([1.3, 0.7, 0.9])
    result = model.infer({"y": np.exp(x)})
    loglik = stats.norm([1, *np.sin(x[:-1])], [0.5, 0.3, 0.3]).logpdf(x).sum() - x.sum()
    np.testing.assert_allclose(result.mean[:, 0], x, atol=1e-4)
    assert abs(result.loglik - loglik) < 0.15
