"""Params of a kind, censored readings, profiles and rough likelihoods, against closed forms and SciPy."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import clgdsl
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.likelihoods import kalman
from clgdsl.kernels.precision import float64
from support import WALK, compiled, example

STILL = "\nstate { x = 0 }\ntransition { x' = x }\n"
KINDS = "param S[3, 3]: covariance = diag([1, 4, 1e6]); param G[2, 3]: probabilities = 1 / 3; param a[4]: stable = 0\n"
SHARES = "param p[3]: probabilities = 1 / 3" + STILL + "measure { y ~ categorical(p) }"


def test_every_point_is_of_its_kind_and_maps_back():
    program = compiled(KINDS + WALK)._program
    space = Space(program, program.default_parameters, ["S", "G", "a"], for_sampling=True)
    for u in np.random.default_rng(0).normal(0, 2, (50, len(space))):
        S, G, a = np.split(space.values(u), [9, 15])
        assert np.linalg.eigvalsh(S.reshape(3, 3))[0] > 0 and np.abs(np.roots(np.r_[1, -a])).max() < 1
        np.testing.assert_allclose(G.reshape(2, 3).sum(1), 1)
        np.testing.assert_allclose(space.mapped(space.parameters(u)), u, atol=1e-3)
        np.testing.assert_allclose(space.values(jnp.asarray(u), jnp), space.values(u), rtol=2e-3, atol=1e-4)
    draws = space.from_the_prior(np.random.default_rng(1), 4000)
    # Uniform correlation matrices of 3 have beta margins.
    for one, law in (
        (draws[5] / np.sqrt(draws[4] * draws[8]), stats.beta(1.5, 1.5, -1, 2)),
        (np.sqrt(draws[4]), stats.halfcauchy(scale=2)),
        (draws[11], stats.beta(1, 2)),
        (draws[18], stats.uniform(-1, 2)),
    ):
        assert stats.kstest(one, law.cdf).pvalue > 1e-3


def test_a_covariance_is_that_of_the_sample(tmp_path):
    y = np.random.default_rng(1).multivariate_normal([0, 0], [[1e-4, 0.5], [0.5, 1e4]], 150)
    model = compiled("param S[2, 2]: covariance = eye(2)" + STILL + "measure { y ~ normal(x + zeros(2), cov = S) }")
    fit, S = model.fit({"y": y}), y.T @ y / 150
    np.testing.assert_allclose(fit.params["S"], S, rtol=1e-4)
    np.testing.assert_allclose(fit.se["S"], np.sqrt((S**2 + np.outer(S.diagonal(), S.diagonal())) / 150), rtol=2e-3)
    assert fit.free == ["S[0,0]", "S[1,0]", "S[1,1]"] and fit.aic == pytest.approx(6 - 2 * fit.loglik)
    fit.save(tmp_path / "fit.json")
    assert np.shape(json.loads((tmp_path / "fit.json").read_text())["cov"]) == (3, 3)
    assert model.infer({"y": y}, params=tmp_path / "fit.json").loglik == pytest.approx(fit.loglik)


def test_probabilities_are_shares_with_their_binomial_intervals():
    counts = np.array([12, 30, 8])
    fit, shares = compiled(SHARES).fit({"y": np.repeat([0, 1, 2], counts)}, profile=["p"]), counts / 50
    np.testing.assert_allclose([fit.params["p"], fit.se["p"]], [shares, np.sqrt(shares * (1 - shares) / 50)], rtol=1e-3)

    def drop(p):
        return stats.binom.logpmf(8, 50, 0.16) - stats.binom.logpmf(8, 50, p) - stats.chi2.ppf(0.95, 1) / 2

    np.testing.assert_allclose(
        fit.intervals["p[2]"], [optimize.brentq(drop, end, 0.16) for end in (1e-9, 0.9)], rtol=1e-3
    )


@pytest.mark.parametrize("unseen", [0, 1, 2])
def test_a_probability_of_zero_has_no_standard_error(unseen):
    seen = np.delete(np.arange(3), unseen)
    fit = compiled(SHARES).fit({"y": np.repeat(seen, [10, 30])})
    assert fit.converged and fit.se["p"][unseen] is None and "edge" in str(fit.warnings)
    np.testing.assert_allclose(np.take(fit.se["p"], seen).astype(float), np.sqrt(0.25 * 0.75 / 40), rtol=1e-2)


def test_the_posterior_of_probabilities_is_a_dirichlet():
    posterior, law = compiled(SHARES).sample({"y": [0, 0, 0, 1]}), stats.dirichlet([4, 2, 1])
    draws = posterior.to_frame()[["p[0]", "p[1]", "p[2]"]]
    np.testing.assert_allclose([draws.mean(), draws.std()], [law.mean(), np.sqrt(law.var())], atol=0.02)


@pytest.mark.parametrize("differentiates", [False, True])
def test_an_autoregression_is_that_of_statsmodels(differentiates, monkeypatch):
    from statsmodels.tsa.arima.model import ARIMA

    monkeypatch.setattr(kalman.KalmanLikelihood, "is_worth_differentiating", lambda *_: differentiates)
    model = compiled("""param a[2]: stable = 0; param v = 1 in (0, inf)
        state { x[2] ~ stationary }; transition { x' ~ normal(companion(a) @ x, var = [v, 0]) }
        measure { y ~ normal(x[0], sd = 0) }""")
    y = model.simulate(300, params={"a": [1.7, -0.9]}).y.to_numpy()
    ours, theirs = model.fit({"y": y}), ARIMA(y, order=(2, 0, 0), trend="n").fit(cov_type="approx")
    np.testing.assert_allclose([*ours.params["a"], ours.params["v"]], theirs.params, rtol=1e-3)
    np.testing.assert_allclose(np.sqrt(ours.cov.diagonal()), theirs.bse, rtol=5e-3)


@pytest.mark.parametrize(
    ("line", "sensor", "cause"),
    [
        ("S[2, 2] = eye(2)", "normal([x, x], cov = 2 * S)", r"'param S\[2, 2\]: covariance"),
        ("p[2] = 0.5", "categorical(p)", r"'param p\[2\]: probabilities"),
        ("S[2, 2]: covariance = [[1, 2], [2, 1]]", "normal([x, x], cov = S)", "must be symmetric and positive"),
        ("a: stable = 1", "normal(a, sd = 1)", "stationary autoregression"),
        ("a[2, 2]: stable = 0", "normal(a[0, 0], sd = 1)", "a number or a vector"),
        ("a: stable = 0 in (0, 1)", "normal(a, sd = 1)", "its own bounds"),
        ("a = 1", "poisson(a) censored below 1", "only a normal or lognormal"),
        ("a = 1", "normal(a, sd = 1) censored below 2 above 1", "the upper limit less the lower"),
        ("a = 1", "normal(a, sd = 1) censored below x", "a limit cannot depend on"),
        ("a = 1", "normal([a, a], cov = [[2, 1], [1, 2]]) censored above 1", "independent"),
    ],
)
def test_what_is_refused(line, sensor, cause):
    with pytest.raises(clgdsl.ClgError, match=cause):
        compiled(f"param {line}{STILL}measure {{ y ~ {sensor} }}").fit({"y": [1], "y[0]": [1], "y[1]": [1]})


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_censored_readings_count_by_their_tails_and_are_predicted(family):
    law, top = stats.norm(0.6, 0.8) if family == "normal" else stats.lognorm(0.8, scale=np.exp(0.6)), [3, 2, 2, 40.0]
    model = compiled(f"input top{STILL}measure {{ y ~ {family}(x + 0.6, sd = 0.8) censored below 0.5 above top }}")
    rows = pd.DataFrame({"top": top, "y": ["<0.5", "1.25", ">2", "50"]})
    found = model.infer(rows, predictions=True).to_frame()
    expected = [law.logcdf(0.5), law.logpdf(1.25), law.logsf(2), law.logsf(40)]
    np.testing.assert_allclose(found.loglik, expected, rtol=1e-11)
    online = model.online()
    np.testing.assert_allclose([online.update(row)["loglik"] for row in rows.to_dict("records")], expected, rtol=1e-11)
    clipped = np.clip(law.ppf((np.arange(20000) + 0.5) / 20000), 0.5, 2)
    np.testing.assert_allclose([found.y_pred[1], found.y_pred_sd[1]], [clipped.mean(), clipped.std()], rtol=1e-4)
    made = model.simulate(inputs={"top": [2] * 3000}).y
    np.testing.assert_allclose([(made == 0.5).mean(), (made == 2).mean()], [law.cdf(0.5), law.sf(2)], atol=0.03)
    with pytest.raises(clgdsl.DataError, match=r"row 2, column 'y': the cell says below 0\.7, but .* 0\.5"):
        model.infer({"top": [2, 2], "y": ["1", "<0.7"]})


@float64()
def test_special_functions_and_their_slopes():
    x = np.array([-45, -20.5, -19.5, -3.3, -0.3, 1e-9, 2.5, 9])
    mills = np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))
    expected = {
        "erf(x)": (special.erf(x), 2 / np.sqrt(np.pi) * np.exp(-x * x)),
        "normal_cdf(x)": (special.ndtr(x), stats.norm.pdf(x)),
        "normal_log_cdf(x)": (special.log_ndtr(x), mills),
        "expm1(x)": (np.expm1(x), np.exp(x)),
        "lgamma(x + 50)": (special.gammaln(x + 50), special.digamma(x + 50)),
        "logsumexp([100 * x, 1])": (np.logaddexp(100 * x, 1), 100 * special.expit(100 * x - 1)),
        "softmax([x, 0])[0]": (special.expit(x), special.expit(x) * special.expit(-x)),
    }
    for text, (values, slopes) in expected.items():
        model = compiled(
            f"state {{ x ~ normal(0, sd = 1) }}\ntransition {{ x' = x }}\nmeasure {{ y ~ normal({text}, sd = 1) }}"
        )
        np.testing.assert_allclose([model.measurement([at])[0] for at in x], values, rtol=1e-11, atol=1e-300)
        found = [model.measurement_jacobian([at])[0, 0] for at in x]
        np.testing.assert_allclose(found, slopes, rtol=1e-9, atol=1e-13)


def test_a_profile_reaches_the_bound_where_the_data_allow_it():
    y = np.array([-1.2, 0.3, 1.4, -0.9, 0.1, 0.6])
    fit = compiled("param v = 1 in (0, inf)" + STILL + "measure { y ~ normal(x, var = 1 + v) }").fit(
        {"y": y}, profile="v"
    )

    def drop(v):
        return stats.norm.logpdf(y).sum() - stats.norm.logpdf(y, 0, np.sqrt(1 + v)).sum() - stats.chi2.ppf(0.95, 1) / 2

    np.testing.assert_allclose(fit.intervals["v"], [0, optimize.brentq(drop, 0, 100)], rtol=1e-3)


def test_a_rough_table_leaves_the_standard_error_as_a_smooth_one_gives_it():
    model = compiled("""table curve(x); input u; param gain = 1
        state { x ~ normal(0.9, sd = 0.02) }; transition { x' ~ normal(x - 0.001, sd = 1e-4) }
        measure { y ~ normal(curve(x) + gain * u, sd = 0.01) }""")
    knots, random = np.linspace(0, 1, 101), np.random.default_rng(0)
    tables, u = {"curve": {"x": knots, "curve": knots + random.normal(0, 0.001, 101)}}, random.normal(size=800)
    for seed in range(3):
        fit = model.fit(model.simulate(inputs={"u": u}, tables=tables, seed=seed), "ekf", tables=tables)
        assert fit.converged and fit.se["gain"] == pytest.approx(0.01 / np.linalg.norm(u), rel=0.15)


def test_an_effect_that_is_added_inside_a_link_does_not_scale_a_diffuse_state():
    source = (
        "input u; param b = 0\nstate { x ~ diffuse }\ntransition { x' = x }\nmeasure { y ~ poisson(exp(x + b * u)) }"
    )
    fit = compiled(source).fit({"u": [0, 1] * 3, "y": [9, 21, 11, 19, 10, 20]})
    assert fit.params["b"] == pytest.approx(np.log(2), abs=0.01) and "scale" not in str(fit.warnings)


def test_a_failed_fit_names_its_series_and_row():
    source = "param k = 1; input u\nstate { x ~ normal(1, sd = 1) }\ntransition { x' = x }\n"
    model = compiled(source + "measure { y ~ normal(k * x + sqrt(u + 0 * x - x * x), sd = 1) }")
    with pytest.raises(clgdsl.InferenceError, match=r"id 'b', row 2"):
        model.fit({"id": list("aabb"), "u": [900, 900, 900, -1], "y": [31.0] * 4}, "ekf", by="id")


def test_a_dose_on_the_first_row_is_not_dropped_in_silence():
    source, data = example("doses").source, {"hour": [0, 1], "dose": [200, 0], "weight": [70, 70], "level": [None, 5]}
    assert "first row" not in str(compiled(source).infer(data).warnings)
    warnings = compiled(source.replace("amount = dose }", "amount = 100 }")).infer(data).warnings
    assert "'dose' is not added to any state" in str(warnings)


def test_metropolis_hastings_serves_a_costly_exact_likelihood(monkeypatch):
    monkeypatch.setattr("clgdsl.analysis.sampling.sampling.COSTLY", 0)
    model = compiled("param m = 0 ~ normal(0, sd = 1)" + STILL + "measure { y ~ normal(x + m, sd = 1) }")
    posterior = model.sample({"y": [1.0, 2, 3]})
    draws = posterior.to_frame().m
    assert posterior.sampler == "mh" and [draws.mean(), draws.std()] == pytest.approx([1.5, 0.5], abs=0.05)
