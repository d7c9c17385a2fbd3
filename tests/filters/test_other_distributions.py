"""Measurements that are not normal, against an exact filter and smoother on a grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import clgdsl
from reference.grid import moments, on_a_grid
from support import compiled, distance

GRID = np.linspace(-6, 7, 1301)
LAWS = {
    "student_t(3, x, 0.4)": lambda x: stats.t(3, x, 0.4),
    "laplace(loc = x, scale = 0.5)": lambda x: stats.laplace(x, 0.5),
    "poisson(exp(x))": lambda x: stats.poisson(np.exp(x)),
    "bernoulli(logistic(x))": lambda x: stats.bernoulli(expit(x)),
    "binomial(12, logistic(x))": lambda x: stats.binom(12, expit(x)),
    "negative_binomial(exp(x), 2.5)": lambda x: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(x))),
}


def source(law):
    return (
        f"state {{ x ~ normal(0.5, sd = 0.8) }}\ntransition {{ x' ~ normal(0.1 + 0.9 * x, sd = 0.4) }}\n"
        f"measure {{ y ~ {law} }}"
    )


def exact_answer(law, values):
    kernel = stats.norm(0.1 + 0.9 * GRID[:, None], 0.4).pdf(GRID) * 0.01
    density = getattr(law, "pmf", None) or law.pdf
    likelihoods = [np.ones(len(GRID)) if np.isnan(y) else density(y) for y in values]
    return on_a_grid(stats.norm(0.5, 0.8).pdf(GRID), kernel, likelihoods)


@pytest.mark.parametrize("law", LAWS)
def test_against_a_grid(law):
    model, given = compiled(source(law)), LAWS[law](GRID)
    data = model.simulate(15, seed=2)
    data.loc[4, "y"] = np.nan
    exact = exact_answer(given, data.y)
    result = model.infer(data, particles=8000, predictions=True, quantiles=[0.8])
    assert max(distance(result, *moments(exact.filtered, GRID))) < 0.03
    assert abs(model.infer(data, particles=300_000).loglik - exact.loglik) < 0.05
    frame = result.to_frame()
    np.testing.assert_allclose(frame.y_pred, exact.predicted @ given.mean(), rtol=0.04, atol=0.02)
    for masses, quantile in zip(exact.predicted, frame["y_pred_q0.8"], strict=True):
        assert masses @ given.cdf(quantile - 1e-6) - 0.02 < 0.8 < masses @ given.cdf(quantile) + 0.02
    assert max(distance(model.infer(data, "smooth", particles=8000), *moments(exact.smoothed, GRID))) < 0.05


@pytest.mark.parametrize("law", LAWS)
def test_simulation_draws_from_the_distribution(law):
    data = compiled(source(law)).simulate(4000)
    exact, random = LAWS[law](data.x), np.random.default_rng(0)
    ranks = exact.cdf(data.y) - (
        random.random(len(data)) * exact.pmf(data.y)
        if hasattr(exact, "pmf") and "loc" not in law and "student" not in law
        else 0
    )
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_a_student_t_sensor_keeps_a_track_that_a_normal_one_loses():
    normal, heavy = compiled(source("normal(x, sd = 0.4)")), compiled(source("student_t(3, x, 0.4)"))
    data = normal.simulate(400)
    data.loc[np.random.default_rng(1).random(400) < 0.05, "y"] += 40
    with pytest.warns(clgdsl.ClgWarning, match="student_t"):
        lost = normal.infer(data)
    assert np.abs(lost.mean[:, 0] - data.x).max() > 15
    assert np.abs(heavy.infer(data, "mpf").mean[:, 0] - data.x).max() < 1.5


def test_advice_names_no_method_that_refuses_the_model():
    result = compiled(source("poisson(exp(x))")).infer({"y": [0, 9000, 0, 9000]}, "ffbs", particles=100)
    (advice,) = (warning for warning in result.summary["warnings"] if "smoothed sds" in warning)
    assert advice.endswith("such as particles=1000 or a lag=")


def test_states_that_a_count_does_not_read_stay_linear():
    text = (
        source("poisson(exp(x))").replace("0.1 +", "v +") + "\nstate { v ~ normal(0, sd = 0.1) }\ntransition { v' = v }"
    )
    model = compiled(text)
    assert (model.plan().linear, model.plan().nonlinear) == (["v"], ["x"])
    for method in ("kf", "ekf", "ukf", "tf", "tf1", "smpf1", "tf-ekf1", "rts", "sps"):
        with pytest.raises(clgdsl.OptionError, match=r"(?s)poisson.*method='(tf-guided|ffbs)"):
            model.plan(method)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ("poisson(exp(x))", -1),
        ("poisson(exp(x))", 2.5),
        ("bernoulli(logistic(x))", 2),
        ("binomial(12, logistic(x))", 13),
    ],
)
def test_a_value_outside_the_support_is_a_data_error(law, value):
    with pytest.raises(clgdsl.DataError, match=f"row 2, column 'y': {value} cannot come from"):
        compiled(source(law)).infer({"y": [1, value]})


@pytest.mark.parametrize("method", ["auto", "tf-guided"])
def test_counts_that_leap(method):
    model = compiled(
        """state { x ~ normal(0, sd = 1) }
        transition { x' ~ normal(0.3 - 0.5 * x, sd = 1.2) }
        measure { y ~ poisson(3 * exp(x)) }"""
    )
    counts, x, loglik = [2, 90, 0, 120, 4], np.linspace(-8, 7, 1500), 0.0
    density = stats.norm.pdf(x)
    for count in counts:
        chances = density * stats.poisson.pmf(count, 3 * np.exp(x)) * (x[1] - x[0])
        loglik += np.log(chances.sum())
        density = stats.norm.pdf(x[:, None], 0.3 - 0.5 * x, 1.2) @ chances / chances.sum()
    assert model.plan().method == "tf-adaptive"
    assert model.infer({"y": counts}, method).loglik == pytest.approx(loglik, abs=1)


@pytest.mark.parametrize("sd", [10, 100])
def test_a_far_too_wide_noise_is_never_likelier_than_it_should_be(sd):
    model = compiled(
        """param s = 1; state { x ~ normal(0, sd = s) }
        transition { x' ~ normal(0, sd = s) }
        measure { y ~ poisson(3 * exp(x)) }"""
    )
    counts, x = np.tile([2, 5, 1, 3, 4], 6), np.linspace(-15, 4, 2000)
    exact = np.log(stats.poisson.pmf(counts[:, None], 3 * np.exp(x)) @ stats.norm.pdf(x, 0, sd) * (x[1] - x[0])).sum()
    runs = [model.infer({"y": counts}, "tf-adaptive", params={"s": sd}, particles=64, seed=seed) for seed in range(10)]
    assert max(run.loglik for run in runs) < exact + 10
