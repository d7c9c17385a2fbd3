"""The defaults beside exact posteriors, and the trial that chooses among the methods."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import clgdsl
from clgdsl import limits
from random_models.posteriors import KINDS
from reference.grid import moments, on_a_grid
from support import ROOT, compiled, distance

# By name: the kind, and the traits that are not left to the seed.
PROBLEMS = {
    "volatilities": ("spreads", {"states": 3, "slope": 0.5, "rows": 150, "gaps": 0.2}),
    "lognormal stock": ("positive", {"growth": "beverton", "prior": "lognormal(0, sd = 0.5)", "counts": False}),
    "counted stock": ("positive", {"growth": "ricker", "prior": "gamma(shape = 4, rate = 4)", "counts": True}),
    "moving humps": ("humps", {"noise": 0.2, "rows": 200}),
    "still humps": ("humps", {"noise": 0, "rows": 30, "weak sensor": 1}),
    "rate": ("rates", {"rows": 40, "poisson": True}),
    "chance": ("rates", {"rows": 40, "poisson": False}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_defaults_are_near_the_exact_posterior_and_say_how_near(name):
    kind, traits = PROBLEMS[name]
    problem = KINDS[kind](list(PROBLEMS).index(name), kind, **traits)
    for method in sorted(problem.answers.keys() & {"auto", "smooth"}):
        make, tolerance = problem.answers[method]
        results = [problem.model.infer(problem.data, method, params=problem.params, seed=seed) for seed in range(5)]
        errors = [np.sqrt(np.mean(np.square(problem.errors(own.to_frame(), make())), axis=1)).max() for own in results]
        stated = np.median([own.summary["diagnostics"]["monte_carlo_error"] for own in results])
        gaps = np.array([own.loglik for own in results]) - make().loglik
        assert np.median(errors) < min(tolerance, 3 * stated + 0.05)
        assert method == "auto" or abs(np.log(np.mean(np.exp(gaps)))) < 0.05 + gaps.std(ddof=1) < 1.5


ECHO = """state { c ~ normal(300, sd = 250) }; transition { c' = c }
measure { y ~ normal(4 * exp(-((t - c) / 2)^2 / 2), sd = 1) }"""


def test_a_narrow_hump_that_only_points_find():
    t, grid = np.arange(700), np.linspace(400, 600, 2001)
    y = 4 * np.exp(-(((t - 490) / 2) ** 2) / 2) + np.random.default_rng(0).normal(size=700)
    logs = stats.norm.logpdf(y, 4 * np.exp(-(((t - grid[:, None]) / 2) ** 2) / 2)).sum(1)
    logs += stats.norm.logpdf(grid, 300, 250)
    results = [compiled(ECHO).infer({"y": y}, "smooth", seed=seed) for seed in range(12)]
    np.testing.assert_allclose([own.loglik for own in results], np.logaddexp.reduce(logs) + np.log(0.1), atol=0.05)
    assert any("tf-guided" in own.summary["notes"][0] for own in results)


SQUARE = """param r = 0.1 in (0, inf); time k
state { x ~ normal(0, sd = 0.5) }; transition { x' ~ normal(0.9 * x, sd = 0.2) }
measure { y ~ normal(x^2, sd = r) }"""


def test_a_fit_and_a_likelihood_take_points_where_there_are_humps_on_every_row():
    data, grid = compiled(SQUARE).simulate(600, seed=1), np.linspace(-3, 3, 301)

    def exact(r):
        kernel, likelihoods = stats.norm(0.9 * grid[:, None], 0.2).pdf(grid) * 0.02, stats.norm(grid**2, r)
        return on_a_grid(stats.norm.pdf(grid, 0, 0.5), kernel, likelihoods.pdf(data[["y"]].to_numpy())).loglik

    fit, best = compiled(SQUARE).fit(data), optimize.minimize_scalar(lambda r: -exact(r), bounds=(0.05, 0.2)).x
    assert fit.method == "tf-guided" and "was chosen on the data" in fit.notes[0]
    assert abs(fit.params["r"] - best) < 0.5 * fit.se["r"]
    estimates = [compiled(SQUARE).log_likelihood(data, seed=seed)({"r": 0.12}) for seed in range(6)]
    assert np.log(np.mean(np.exp(np.array(estimates) - exact(0.12)))) == pytest.approx(0, abs=0.6)


LORENZ = (ROOT / "benchmarks/models/lorenz.clg").read_text()


def test_the_fallback_says_that_it_is_approximate():
    data = compiled(LORENZ).simulate(200, seed=1)
    result = compiled(LORENZ).infer(data, "smooth")
    assert result.summary["forward"] == "tf-adaptive" and "the result is approximate" in str(result)
    np.testing.assert_array_equal(result.mean, compiled(LORENZ).infer(data, "ffbs", forward="tf-adaptive").mean)


OZONE = """param s = 0.1 in (0, inf)
state { x ~ normal(0, sd = 1) }; transition { x' ~ normal(x, sd = s) }; measure { y ~ gamma(4, rate = 4 / exp(x)) }"""
LEVELS = {"y": np.random.default_rng(0).gamma(4, 0.25, 40)}


def test_the_spelling_does_not_choose():
    one, other = (compiled(text).infer(LEVELS, "smooth") for text in (OZONE, OZONE.replace("/ exp(x)", "* exp(-x)")))
    assert one.method == other.method == "laplace"
    np.testing.assert_allclose(one.mean, other.mean, atol=1e-8)


def test_no_output_forces_another_method():
    model, plain = compiled(OZONE), compiled(OZONE).infer(LEVELS, "smooth")
    ahead, filtered = model.infer(LEVELS, "smooth", horizon=3), model.infer(LEVELS, predictions=True)
    assert ahead.method == "laplace" and max(distance(plain, ahead.mean[:40], ahead.sd[:40])) < 0.1
    np.testing.assert_allclose(ahead.to_frame().y_pred[:40], filtered.to_frame().y_pred)
    np.testing.assert_allclose(ahead.to_frame().y_pred[40:], np.exp(ahead.mean + ahead.sd**2 / 2)[40:, 0], rtol=0.01)
    assert plain.summary["diagnostics"]["innovations"] == filtered.summary["diagnostics"]["innovations"]
    assert model.infer(LEVELS, "smooth", params=pd.DataFrame({"s": [0.1, 0.2]})).method == "laplace"

    spiked, erased = (np.where(np.arange(40) == 20, value, LEVELS["y"]) for value in (50, np.nan))
    gated = model.infer({"y": spiked}, "smooth", gate=8)
    assert gated.method == "laplace" and gated.summary["diagnostics"]["gated"]["count"] == 1
    np.testing.assert_allclose(gated.mean, model.infer({"y": erased}, "smooth").mean, atol=1e-6)


def test_each_series_has_its_own_trial():
    # Far from zero the sign is never in doubt, but for the mirror image, which the prior rules out.
    model = compiled(SQUARE.replace("normal(0, sd = 0.5)", "normal(3, sd = 0.1)"))
    data = pd.concat([model.simulate(rows, seed=1).assign(unit=name) for name, rows in (("short", 4), ("long", 80))])
    result = model.infer(data, "smooth", by="unit")
    assert "laplace for 1" in result.summary["notes"][0] and "ffbs over tf-guided for 1" in result.summary["notes"][0]
    np.testing.assert_array_equal(result.mean[4:], model.infer(data[4:], "smooth", by="unit").mean)
    assert set(result.paths.unit) == {"short", "long"}


def test_a_long_record_is_refused_before_laplace_allocates_it(monkeypatch):
    monkeypatch.setattr(limits, "PATH_NUMBERS", 300)
    with pytest.raises(clgdsl.OptionError, match="at most 30 rows"):
        compiled(OZONE).infer(LEVELS, "laplace")
    result = compiled(OZONE).infer(LEVELS, "smooth")
    assert result.method == "ffbs" and "no room for so many rows" in str(result)


PRIORS = {
    "uniform(-1, 2)": stats.uniform(-1, 3),
    "beta(2, 5)": stats.beta(2, 5),
    "lognormal(0, sd = 0.7)": stats.lognorm(0.7),
    "student_t(5, 1, 0.5)": stats.t(5, 1, 0.5),
    "gamma(shape = 3, rate = 2)": stats.gamma(3, scale=0.5),
    "von_mises(0.5, 2)": stats.vonmises(2, 0.5),
}


@pytest.mark.parametrize("pair", [list(PRIORS)[start : start + 2] for start in (0, 2, 4)])
def test_laplace_takes_any_continuous_prior(pair):
    model = compiled(f"""state {{ a ~ {pair[0]}; b ~ {pair[1]} }}
        transition {{ [a', b'] ~ normal([a, b], sd = 0.1) }}; measure {{ y[2] ~ normal([a, b], sd = 0.4) }}""")
    result = model.infer({"y": np.full((1, 2), 0.8)}, "laplace", particles=20_000)
    grid = np.linspace(-2.5, 3.6, 6100, endpoint=False) + 0.0005
    masses = np.array([PRIORS[prior].pdf(grid) * stats.norm.pdf(0.8, grid, 0.4) * 0.001 for prior in pair])
    mean, sd = moments(masses / masses.sum(1, keepdims=True), grid)
    assert max(distance(result, mean.T, sd.T)) < 0.04 and not result.warnings
    assert result.loglik == pytest.approx(np.log(masses.sum(1)).sum(), abs=0.03)


def test_a_diffuse_state_that_the_data_push_to_infinity():
    """Days that are closed count nothing, so they say no more of the level than days with no reading."""
    model = compiled("""input closed
        state { [level, effect] ~ diffuse }
        transition { level' ~ normal(level, sd = 0.05); effect' = effect }
        measure { y ~ poisson(exp(level + effect * closed)) }
        report factor = exp(effect)""")
    closed, grid = np.arange(40) >= 35, np.linspace(0.5, 3.5, 601)
    y = np.random.default_rng(2).poisson(8, 40) * ~closed
    result = model.infer({"closed": closed * 1.0, "y": y}, "smooth", particles=4000)
    likelihoods = np.where(closed[:, None], 1.0, stats.poisson.pmf(y[:, None], np.exp(grid)))
    exact = on_a_grid(np.ones(601), stats.norm(grid[:, None], 0.05).pdf(grid) * 0.005, likelihoods)
    mean, sd = moments(exact.smoothed, grid)
    assert np.abs([result.mean[:, :1] - mean, result.sd[:, :1] - sd] / sd).max() < 0.06
    assert np.isinf(result.to_frame()[["effect_sd", "factor_sd"]]).all(axis=None) and np.isnan(result.mean[:, 1]).all()
    assert "never determine the diffuse 'effect'" in result.warnings[0]


GOMPERTZ = (ROOT / "tests/formats/stock.clg").read_text()


def kalman_on_logs(y):
    mean, variance, found = 0.0, 0.25, []
    for reading in np.log(y):
        mean, variance = mean + variance / (variance + 0.01) * (reading - mean), variance * 0.01 / (variance + 0.01)
        found.append((mean, variance))
        mean, variance = 0.9 * mean, 0.81 * variance + 0.09
    return np.transpose(found)


def test_a_lognormal_state_is_held_as_its_log_and_shown_as_itself():
    model = compiled(GOMPERTZ)
    data = model.simulate(50, seed=1)
    assert np.log(data.y / data.N).std() == pytest.approx(0.1, rel=0.3)
    mean, variance = kalman_on_logs(data.y)
    exact = stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    result = model.infer(data, "tf-adaptive", quantiles=0.05, cov=["N", "x"])
    frame = result.to_frame()
    np.testing.assert_allclose(
        frame[["N", "N_sd", "N_q0.05"]].T, [exact.mean(), exact.std(), exact.ppf(0.05)], rtol=1e-5
    )
    np.testing.assert_allclose(frame.x, mean, atol=1e-6)
    np.testing.assert_allclose(result.cov[:, 0, 1], exact.mean() * variance, rtol=1e-4)
    for method in ("smooth", "ffbs"):
        paths = model.infer(data, method).paths.query("t == 49")
        np.testing.assert_allclose(paths.x, np.log(paths.N))
        assert paths.N.mean() == pytest.approx(exact.mean()[-1], rel=0.02)
    assert float(model.transition([4.0])[0]) == pytest.approx(4**0.9)


@pytest.mark.parametrize("sample", sorted((ROOT / "tests/formats").glob("stock-*.zip")), ids=lambda path: path.stem)
def test_released_checkpoints_of_a_lognormal_state(sample, tmp_path):
    y, checkpoint = np.array([1.2, 0.8, 1.5, 2.0, np.nan, np.nan]), shutil.copy(sample, tmp_path)
    rest = compiled(GOMPERTZ).infer({"y": y}, particles=300, checkpoint=checkpoint, skip_done=True).to_frame()
    mean, variance = kalman_on_logs(y[:4])[:, -1]
    assert (rest.x[0], rest.x_sd[0]) == pytest.approx((0.9 * mean, (0.81 * variance + 0.09) ** 0.5), abs=0.04)


def test_a_correlation_that_reads_the_state():
    model = compiled("""state { h ~ normal(0, sd = 0.7) }; transition { h' ~ normal(0.98 * h, sd = 0.15) }
        measure { y[2] ~ normal([0, 0], cov = [[1, tanh(h)], [tanh(h), 1]]) }""")
    data, grid = model.simulate(100, seed=2), np.linspace(-4, 4, 401)
    a, b, rho = data[["y[0]"]].to_numpy(), data[["y[1]"]].to_numpy(), np.tanh(grid)
    likelihoods = stats.norm.pdf(a) * stats.norm.pdf(b, rho * a, np.sqrt(1 - rho**2))
    exact = on_a_grid(
        stats.norm.pdf(grid, 0, 0.7), stats.norm(0.98 * grid[:, None], 0.15).pdf(grid) * 0.02, likelihoods
    )
    result = model.infer(data, "tf-adaptive")
    assert max(distance(result, *moments(exact.filtered, grid))) < 0.08 and not result.warnings


def test_states_that_touch_nothing_do_not_change_the_filter():
    orbit = """state { p[2] ~ normal([1, 0], sd = 0.05); v[2] ~ normal([0, 1], sd = 0.05) }
        transition { v' = v - 0.1 * p / norm(p)^3; p' = p + 0.1 * v' }
        measure { direction: angle ~ normal(atan2(p[1], p[0] - 0.1), sd = 0.001) }
        state { b[37] ~ normal(0, sd = 1) }; transition { b' = b }; measure { z ~ normal(sum(b), sd = 1) }"""
    data = compiled(orbit).simulate(60, seed=1)
    result = compiled(orbit).infer(data)
    assert result.method == "tf-adaptive" and abs(result.mean[-1, 0] - data["p[0]"][59]) < 4 * result.sd[-1, 0] < 0.02


def test_a_model_with_nothing_random_follows_one_path():
    model = compiled("state { x = 8 }; transition { der(x) = -x^2 }; measure { y ~ poisson(x) }")
    y, exact = [7, 1, 0, 0], 8 / (1 + 8 * np.arange(4))
    for method in ("auto", "smooth"):
        result = model.infer({"y": y}, method, predictions=True, quantiles=0.5)
        assert "particles" not in result.summary and not result.sd.any()
        np.testing.assert_allclose(result.mean[:, 0], exact, rtol=1e-6)
        np.testing.assert_allclose(result.to_frame()["y_pred_q0.5"], stats.poisson.median(exact))
        assert result.loglik == pytest.approx(stats.poisson.logpmf(y, exact).sum())


def test_a_constant_that_repeated_steps_must_draw_is_owned_up_to():
    model = compiled("""state { n = 0; rate ~ lognormal(2, sd = 1) }
        transition in 2 steps { noise new ~ poisson(rate); n' = new; rate' = rate }
        measure { y ~ binomial(n, 0.5) }""")
    result = model.infer({"y": np.r_[np.nan, np.random.default_rng(1).poisson(10, 300)]})
    assert "no process noise reaches the sampled 'rate'" in str(result) and "Monte Carlo error" in result.warnings[0]


def test_a_start_anywhere_on_a_map_is_found_or_warned_of():
    model = compiled("""table floor(east, north)
        state { x ~ uniform(5, 95); y ~ uniform(5, 95) }
        transition { x' ~ normal(x + 0.5, sd = 0.1); y' ~ normal(y, sd = 0.1) }
        fn miss(z) = z - floor(x + [-2, -2, 0, 0, 2, 2], y + [-1, 1, -2, 2, -1, 1])
        measure { z[6] ~ density(log(0.9 * exp(-(miss(z) / 0.3)^2 / 2) + 0.1)) }""")
    heights, axis = np.random.default_rng(0).normal(0, 1, (121, 121)), np.arange(121.0)
    east, north = 40 + 0.5 * np.arange(25)[:, None] + [-2, -2, 0, 0, 2, 2], 60 + np.array([-1, 1, -2, 2, -1, 1])
    z = (heights[np.floor(east).astype(int), north] + heights[np.ceil(east).astype(int), north]) / 2
    tables, warnings = {"floor": {"east": axis, "north": axis, "floor": heights}}, []
    for seed in range(40):
        result = model.infer({"z": z}, tables=tables, seed=seed)
        assert result.warnings or np.hypot(*(result.mean[-1] - [52, 60])) < 5 * np.hypot(*result.sd[-1])
        warnings += result.warnings
    assert "one of the few places" in str(warnings)


def test_two_wells_are_no_sign_of_thinning():
    """The tangent at the mean, between the wells, doubles any error on every row."""
    model = compiled("""state { x ~ normal(0, sd = 0.5) }; transition { x' ~ normal(2 * tanh(x), sd = 0.8) }
        measure { y ~ normal(0, sd = exp(x / 8)) }""")
    result = model.infer(model.simulate(200, seed=1), "pf")
    assert not result.warnings and result.summary["diagnostics"]["monte_carlo_error"] < 0.1


def test_sampling_looks_for_other_peaks_from_the_prior():
    """The likelihood is even in a, so the prior alone weighs the peaks at 1.5 and -1.5."""
    source = """param a = 1 ~ normal(-1, sd = WIDTH)
        state { x ~ normal(0, sd = 0.3) }; transition { x' ~ normal(0.5 * x, sd = 0.2) }
        measure { y ~ normal(x + a^2, sd = 0.1) }"""
    data = {"y": 2.25 + 0.2 * np.random.default_rng(0).normal(size=30)}
    both = compiled(source.replace("WIDTH", "1")).sample(data, draws=200, chains=1)
    assert not both.converged and "about 95% of it near a = -1.49" in both.warnings[0]
    one = compiled(source.replace("WIDTH", "0.5")).sample(data)
    assert one.converged and (one.draws["a"] < 0).all()


def test_a_fit_leaves_the_saddle_that_it_starts_on():
    fit = compiled("param a = 0; state { x = 1 }; transition { x' = x }; measure { y ~ normal(a^2, sd = 0.1) }").fit
    assert abs(fit({"y": [0.01, 0.03]}).params["a"]) == pytest.approx(0.02**0.5, rel=1e-4)
