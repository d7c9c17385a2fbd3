"""The checks of a model: its errors, its true states, and what its readings leave unknown."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from clgdsl.engine.checks.normal_scores import normal_cdf
from clgdsl.runs.diagnostics.lags import LAGS, LONGEST, lagged_sums
from clgdsl.runs.diagnostics.observability import _lasting_part, _null_part
from support import WALK, compiled, run


def fixed(sensor):
    return compiled(f"state {{ x = 0 }}\ntransition {{ x' = x }}\nmeasure {{ y ~ {sensor} }}")


def findings(model, data, *arguments, **options):
    return " ".join(model.infer(data, *arguments, **options).summary["diagnostics"]["findings"])


def scores(model, data, *arguments):
    return model.infer(data, *arguments)._estimates.table.scores[:, 0]


def test_lagged_sums_skip_gaps_and_keep_series_apart_across_batches():
    random = np.random.default_rng(0)
    z, seen = random.normal(size=(3, 2, 150)), random.random((3, 2, 150)) < [[0.9], [0.2]]
    recent, sums = np.full((3, 2, LONGEST), np.nan), 0
    for rows in slice(0, 1), slice(1, 90), slice(90, 150):
        bounds = np.arange(4) * (rows.stop - rows.start)
        sums = sums + lagged_sums(np.hstack(z[..., rows]), np.hstack(seen[..., rows]), recent, bounds)
    for sensor in range(2):
        present = [own[sensor][mask[sensor]] for own, mask in zip(z, seen, strict=True)]
        expected = [np.sum([[len(x[lag:]), x[lag:] @ x[:-lag]] for x in present], axis=0) for lag in LAGS]
        np.testing.assert_allclose(sums[..., sensor].T, expected, atol=1e-10)


@pytest.mark.parametrize("period", [4, 7, 12, 24, 52])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_a_season_is_named_by_its_length(period, is_smooth):
    random = np.random.default_rng(period)
    pattern = np.sin(2 * np.pi * np.arange(period) / period) if is_smooth else random.normal(size=period)
    y = np.resize(stats.zscore(pattern), 1200) + random.normal(size=1200)
    assert f"follows the one {period} readings before" in findings(fixed("normal(x, var = 2)"), {"y": y})


def test_a_drift_or_a_bias_is_no_season():
    noise = np.random.default_rng(1).normal(size=2000)
    for y in noise + 1, noise + np.linspace(-2, 2, 2000):
        assert (found := findings(fixed("normal(x, sd = 1)"), {"y": y})) and "readings before" not in found


def test_tails_are_told_from_spread():
    random, model = np.random.default_rng(2), fixed("normal(x, sd = 1)")
    assert "tails" in findings(model, {"y": stats.zscore(random.standard_t(4, 1000))})
    assert "tails" not in findings(model, {"y": random.normal(0, 3, 1000)})


@pytest.mark.parametrize(
    ("sensor", "family"),
    [
        ("poisson(x + 0.05)", stats.poisson(0.05)),
        ("poisson(x + 1e6)", stats.poisson(1e6)),
        ("negative_binomial(x + 5000, 0.3)", stats.nbinom(0.3, 0.3 / 5000.3)),
        ("binomial(20, x + 0.9)", stats.binom(20, 0.9)),
        ("categorical([0.3 + x, 0, 0.1, 0, 0.6 - x])", stats.rv_discrete(values=([0, 2, 4], [0.3, 0.1, 0.6]))),
    ],
)
def test_a_count_scores_within_its_own_step_of_the_distribution(sensor, family):
    y = family.rvs(size=2000, random_state=np.random.default_rng(3))
    levels = stats.norm.cdf(scores(fixed(sensor), {"y": y}))
    is_within = (family.cdf(y - 1) - 2e-3 <= levels) & (levels <= family.cdf(y) + 2e-3)
    assert is_within.all() and stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("sensor", "method"),
    [
        ("poisson(50 * exp(x))", "auto"),
        ("poisson(0.1 * exp(x))", "tf-adaptive"),
        ("bernoulli(logistic(3 * x))", "smooth"),
        ("normal(0, sd = exp(x))", "auto"),
        ("normal(x^2, sd = 0.3)", "pf"),
    ],
)
def test_a_right_model_has_normal_scores_however_skewed_its_predictions(sensor, method):
    model = compiled(
        f"""state {{ x ~ stationary }}
        transition {{ x' ~ normal(0.5 * x, sd = 0.9) }}
        measure {{ y ~ {sensor} }}"""
    )
    z = scores(model, model.simulate(3000, seed=4)[["y"]], method)
    assert stats.kstest(z, "norm").pvalue > 1e-3 and abs(z.std() - 1) < 0.05 and abs(stats.skew(z)) < 0.15


def test_the_quick_normal_cdf_has_five_digits_far_into_its_tail():
    x = np.linspace(-37, 9, 2000)
    with jax.enable_x64():
        np.testing.assert_allclose(normal_cdf(x), stats.norm.cdf(x), rtol=1e-5)


def test_counts_that_scatter_too_much_or_too_little_are_found():
    random, model = np.random.default_rng(5), fixed("poisson(x + 2)")
    assert "larger than the model expects" in findings(model, {"y": random.negative_binomial(2, 0.5, 500)})
    assert "smaller than the model expects" in findings(model, {"y": random.binomial(3, 2 / 3, 500)})


def test_true_states_are_scored_after_smoothing_and_by_the_command(tmp_path):
    model = compiled(WALK)
    data = model.simulate(200, seed=6)
    data.loc[::7, "x"] = np.nan
    result = model.infer(data, "smooth")
    z = ((errors := result.mean[:, 0] - data.x) / result.sd[:, 0]).dropna()
    expected = {"rmse": np.mean(errors**2) ** 0.5, "nees": np.mean(z**2), "coverage": np.mean(abs(z) < 1.959964)}
    assert result.summary["truth"]["x"] == pytest.approx(expected | {"count": len(z)})
    assert "truth" not in model.infer(data[["y"]]).summary
    data.assign(x=data.x + 8).to_csv(tmp_path / "data.csv")
    (tmp_path / "walk.clg").write_text(WALK)
    assert "verdict: the true states are further" in run("infer", "walk.clg", "data.csv", cwd=tmp_path).stderr


def test_a_true_angle_or_attitude_may_be_written_either_way():
    model = compiled("""state { a: angle ~ normal(3.1, sd = 0.1); q: rotation ~ normal([1, 0, 0, 0], sd = 0.1) }
        transition { a' ~ normal(a, sd = 0.1); q' ~ normal(q, sd = 0.1) }
        measure { y: angle ~ normal(a, sd = 0.1); camera: rotation ~ normal(q, sd = 0.1) }""")
    data = model.simulate(50, seed=7)
    other = data.assign(a=data.a + 2 * np.pi, **{f"q[{i}]": -data[f"q[{i}]"] for i in range(4)})
    first, second = (pd.DataFrame(model.infer(own, "ekf").summary["truth"]) for own in (data, other))
    pd.testing.assert_frame_equal(first, second)
    assert first.loc["rmse"].max() < 0.15


def test_an_error_that_all_rows_share_is_seldom_a_finding():
    model = compiled("""state { x ~ normal(0, sd = 1); bias ~ normal(0, sd = 1) }
        transition { x' ~ normal(x, sd = 1); bias' = bias }
        measure { y ~ normal(x + bias, sd = 1) }""")
    assert sum("true values" in findings(model, model.simulate(300, seed=seed)) for seed in range(100)) <= 3


PRIORS = "x ~ normal(0, sd = 10); b ~ normal(0, sd = 3)"
WANDERS = "x' ~ normal(x, sd = 1); b' = b"


@pytest.mark.parametrize(
    ("states", "moves", "mean", "directions", "words"),
    [
        (PRIORS, WANDERS, "x + b", [{"x": 1, "b": -1}], "only x + b is known"),
        (PRIORS, WANDERS, "sin(0.1 * x - 0.2 * b)", [{"x": 1, "b": 0.5}], "only x - 2 * b is known"),
        ("[x, b] ~ diffuse", WANDERS, "1e6 * x + 1e-6 * b", [{"x": 1, "b": -1e12}], "only x + 1e-12 * b is known"),
        (PRIORS, "der(x) = b; der(b) ~ white(0, sd = 1)", "b", [{"x": 1}], "no reading tells of 'x'"),
        (PRIORS, "der(x) ~ white(-0.2 * (x + b), sd = 1); b' = b", "x", [], ""),
        (PRIORS, "x' = x + b; b' = b", "x", [], ""),
        (PRIORS, "x' ~ normal(0.5 * x, sd = 1); b' = b", "x + b", [], ""),
        (PRIORS, "x' ~ normal(x, sd = 9); b' = x", "x", [], ""),
        (PRIORS, WANDERS, "x + b * (t != 37)", [], ""),
        (PRIORS, WANDERS, "x + (b > 0)", [], ""),
    ],
)
def test_directions_that_no_reading_sees(states, moves, mean, directions, words, tmp_path):
    model = compiled(f"state {{ {states} }}\ntransition {{ {moves} }}\nmeasure {{ y ~ normal({mean}, sd = 0.1) }}")
    data = model.simulate(100, seed=8)[["y"]]
    whole = model.infer(data, "ekf").summary
    model.infer(data[:60], "ekf", checkpoint=tmp_path / "state")
    resumed = model.infer(data[60:], "ekf", checkpoint=tmp_path / "state").summary
    assert whole["diagnostics"]["uninformed"] == resumed["diagnostics"]["uninformed"] == directions
    assert words in " ".join(whole["notes"])


@pytest.mark.parametrize("seed", range(150))
def test_the_unobserved_subspace_of_random_systems_in_any_units(seed):
    random = np.random.default_rng(seed)
    size, count = random.integers(2, 9), random.integers(1, 4)
    A, H = (random.integers(-2, 3, shape) * (random.random(shape) < 0.2) for shape in ((count, size, size), (2, size)))
    A = A + np.diag(random.random(size) < 0.7)
    expected = np.eye(size)
    for _ in range(2 * size):
        images = linalg.orth(np.hstack([np.zeros((size, 1)), *(A @ expected).round(12)]), 1e-9)
        outside = [np.eye(size) - own @ own.T for own in (expected, images)]
        expected = linalg.null_space(np.vstack([H, *outside, *(outside[0] @ A)]).round(12), 1e-9)
    units = 10.0 ** random.uniform(-6, 6, size)
    found = _lasting_part(_null_part(np.eye(size), H / units), units[:, None] * A / units) / units[:, None]
    np.testing.assert_allclose(found @ np.linalg.pinv(found, 1e-15), expected @ expected.T, atol=1e-6)


def test_a_map_made_from_sightings_alone_can_be_shifted_as_a_whole():
    model = compiled("""input seen
        state { p ~ normal(0, sd = 5); marks[30] ~ normal(0, sd = 50) }
        transition { p' ~ normal(p, sd = 1); marks' = marks }
        measure { y ~ normal(marks[seen] - p, sd = 0.1) }""")
    data = model.simulate(inputs={"seen": np.random.default_rng(9).integers(0, 29, 400)})
    directions = model.infer(data).summary["diagnostics"]["uninformed"]
    assert sorted(directions, key=len) == [{"marks[29]": 1}, dict.fromkeys(model.states[:30], 1)]
