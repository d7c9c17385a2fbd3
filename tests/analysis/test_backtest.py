"""Backtests beside statsmodels, closed forms and sums over a grid."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import clgdsl
from support import EXAMPLES, WALK, compiled, run

LEVEL = """model level
param q = 0.5 in (0, inf); param r = 2 in (0, inf)
state { x ~ diffuse }
transition { x' ~ normal(x, var = q) }
measure { y ~ normal(x, var = r) }"""
STILL = "model still\nstate { x ~ diffuse }\ntransition { x' = x }\nmeasure { y ~ normal(x, var = 2) }"


def walk(seed, rows):
    random = np.random.default_rng(seed)
    return np.cumsum(random.normal(0, 0.5**0.5, rows)) + random.normal(0, 2**0.5, rows)


def test_each_origin_has_the_forecasts_of_statsmodels():
    y = walk(0, 50)
    y[[10, 41, 42]] = np.nan
    test = compiled(LEVEL).backtest({"y": y}, start=35, horizon=4)
    for origin, own in test.forecasts.groupby("origin"):
        peer = UnobservedComponents(y[:origin], "llevel", use_exact_diffuse=True).filter([2, 0.5]).get_forecast(4)
        leads = [lead for lead in range(4) if origin + lead < 50 and not np.isnan(y[origin + lead])]
        mean, sd = peer.predicted_mean[leads], peer.se_mean[leads]
        expected = np.c_[np.add(leads, 1), mean, sd, stats.norm.logpdf(y[origin:][leads], mean, sd)]
        np.testing.assert_allclose(own[["lead", "pred", "pred_sd", "log_score"]], expected, rtol=1e-7)
    assert list(test.scores) == ["model", "measurement", "lead", "count", "rmse", "crps", "log_score", "coverage"]
    last = pd.Series(y).ffill().to_numpy()
    assert f"{np.sqrt(np.nanmean((y[35:] - last[34:-1]) ** 2)):#.4g}" in str(test).splitlines()[3]


@pytest.mark.parametrize(
    ("sensor", "family"),
    [
        ("normal([-3, 4][s], sd = [1, 0.3][s])", stats.norm([-3, 4], [1, 0.3])),
        ("poisson([0.2, 9][s])", stats.poisson([0.2, 9])),
        ("negative_binomial([3000, 9000][s], 4)", stats.nbinom(4, 4 / (4 + np.array([3000, 9000])))),
        ("binomial(6, [0.1, 0.8][s])", stats.binom(6, [0.1, 0.8])),
        ("gamma(2, rate = [1e3, 5e3][s])", stats.gamma(2, scale=[1e-3, 2e-4])),
        ("student_t(3, [0, 2][s], 1)", stats.t(3, [0, 2])),
    ],
)
def test_scores_are_those_of_the_whole_mixture(sensor, family):
    chances = np.array([0.3, 0.7])
    draws = f"categorical({chances.tolist()})"
    model = compiled(f"state {{ s ~ {draws} }}\ntransition {{ s' ~ {draws} }}\nmeasure {{ y ~ {sensor} }}")
    y = model.simulate(40, seed=1).y.to_numpy(float)
    test, is_count = model.backtest({"y": y}, start=10), hasattr(family.dist, "pmf")
    y, low, high = y[10:, None], family.ppf(1e-6).min(), family.ppf(1 - 1e-6).max()
    np.testing.assert_allclose(test.forecasts.log_score, np.log((family.pmf if is_count else family.pdf)(y) @ chances))
    x = np.arange(high + 1) if is_count else np.linspace(low, high, 200_001)
    squares = (family.cdf(x[:, None]) @ chances - (x >= y)) ** 2
    crps = squares.sum(1) if is_count else integrate.trapezoid(squares, x)
    np.testing.assert_allclose(test.forecasts.crps, crps, rtol=0.01)
    is_covered = (family.cdf(y) @ chances >= 0.025) & (family.cdf(y - is_count) @ chances < 0.975)
    assert test.scores.coverage.item() == pytest.approx(is_covered.mean())


def test_particles_score_as_the_exact_filter_does():
    model, data = compiled(WALK), {"y": walk(1, 40)}
    exact, sampled = (model.backtest(data, own, horizon=3).forecasts for own in ("kf", "pf"))
    np.testing.assert_allclose(sampled[["log_score", "crps"]], exact[["log_score", "crps"]], atol=0.15, rtol=0.05)


def test_an_angle_is_scored_the_short_way_round():
    text = "state {{ x = {0} }}\ntransition {{ x' = x }}\nmeasure {{ y: angle ~ normal(x, sd = 0.3) }}"
    y = np.random.default_rng(2).normal(0, 0.3, 30)
    at_zero, at_pi = (
        compiled(text.format(centre)).backtest({"y": np.angle(np.exp(1j * (y + centre)))}).scores for centre in (0, 3.1)
    )
    pd.testing.assert_frame_equal(at_zero, at_pi)


def test_a_refit_knows_only_the_rows_before_its_origin():
    model, y = compiled(LEVEL), walk(3, 80)
    found = model.backtest({"y": y}, start=50, refit=20, horizon=2, free=["q"]).forecasts.set_index(["origin", "lead"])
    for origin, fitted_at in (69, 50), (70, 70):
        fit = model.fit({"y": y[:fitted_at]}, free=["q"])
        expected = model.infer({"y": y[:origin]}, params=fit, horizon=2).to_frame()[["y_pred", "y_pred_sd"]].iloc[-1]
        np.testing.assert_allclose(found.loc[(origin, 2), ["pred", "pred_sd"]].astype(float), expected, rtol=1e-3)


def test_a_refit_goes_on_from_an_estimate_at_a_bound():
    y = np.r_[np.tile([1.0, -1], 20), 3 * walk(4, 40)]
    test = compiled(LEVEL).backtest({"y": y}, start=40, refit=39)
    assert "'q' is at its lower bound" in str(compiled(LEVEL).fit({"y": y[:40]}))
    expected = compiled(LEVEL).infer({"y": y[:79]}, params=compiled(LEVEL).fit({"y": y[:79]}), horizon=1).to_frame()
    assert test.forecasts.pred.iloc[-1] == pytest.approx(expected.y_pred.iloc[-1], rel=1e-3)


def test_equal_models_seldom_have_a_winner_and_a_better_one_wins():
    """By symmetry, the two biased models are as good as each other. Their forecasts overlap by nine rows."""
    text = """model {}\nstate {{ x ~ normal(0, sd = 1) }}\ntransition {{ x' ~ normal(0.7 * x, sd = 1) }}
        measure {{ y ~ normal(x + {}, sd = 0.1) }}"""
    right, above, below = (compiled(text.format(*own)) for own in (("right", 0), ("above", 1), ("below", -1)))
    records = [right.simulate(300, seed=seed)[["y"]] for seed in range(60)]
    assert sum(" beats " in str(above.backtest(own, horizon=10, against=[below])) for own in records) <= 8
    assert "level beats still" in str(compiled(STILL).backtest({"y": walk(5, 300)}, against=compiled(LEVEL)))


def test_models_of_other_readings_are_not_ranked():
    other = compiled(LEVEL.replace("measure { y", 'data z = 2 * column("y")\nmeasure { z'))
    test = compiled(LEVEL).backtest({"y": walk(6, 30)}, against=[other])
    assert "no winner" in str(test) and list(test.scores.model) == ["level", "level (2)"]


def test_a_gate_keeps_an_outlier_out_of_the_forecasts_and_in_the_scores():
    y = walk(7, 30)
    wild, blank = (np.where(np.arange(30) == 20, value, y) for value in (1e3, np.nan))
    gated, plain = compiled(LEVEL).backtest({"y": wild}, gate=5), compiled(LEVEL).backtest({"y": blank})
    np.testing.assert_allclose(gated.forecasts.query("origin != 20").pred, plain.forecasts.pred)
    assert gated.forecasts.log_score.min() < -1e4


def test_what_could_see_the_future_or_nothing_is_refused():
    model, data = compiled(LEVEL), {"y": walk(8, 20)}
    lagged = compiled(
        'data lag = fill(previous(column("y")), 0)\n' + LEVEL.replace("normal(x, var = r", "normal(x + lag, var = r")
    )
    for work, words in (
        (lambda: model.backtest(data, "smooth"), "smoother"),
        (lambda: model.backtest(data, start=20), "nothing to forecast"),
        (lambda: model.backtest(data, free=["q"]), "needs refit"),
        (lambda: lagged.backtest(data, horizon=2), "earlier reading"),
    ):
        with pytest.raises(clgdsl.ClgError, match=words):
            work()


def test_the_command_takes_many_series_in_merged_files_and_shares_them(tmp_path):
    (tmp_path / "a.clg").write_text(f"time day\n{LEVEL}")
    (tmp_path / "b.clg").write_text(f"time day\n{STILL}")
    sizes = {"=north": 30, "007": 40, "short": 5}
    data = pd.concat(pd.DataFrame({"shop": own, "day": range(n), "y": walk(n, n)}) for own, n in sizes.items())
    data[data.day % 2 == 0].to_csv(tmp_path / "even.csv", index=False)
    data[data.day % 2 == 1].to_csv(tmp_path / "odd.csv", index=False)
    command = "backtest a.clg even.csv odd.csv --against b.clg --by shop --start 20 --horizon 2 --jobs 2"
    done = run(*command.split(), "-o", "out.parquet", "--plot", "out.html", cwd=tmp_path, status=1)
    assert re.search("error: .*'short'.* nothing to forecast", done.stdout) and (tmp_path / "out.html").exists()
    found = pd.read_parquet(tmp_path / "out.parquet").query("model == 'level' and shop == '007'")
    alone = compiled(LEVEL).backtest({"y": walk(40, 40)}, start=20, horizon=2).forecasts
    np.testing.assert_allclose(found[["origin", "lead", "pred", "crps"]], alone[["origin", "lead", "pred", "crps"]])


def test_the_figure_has_the_forecasts_at_their_dates_and_the_scores_by_lead():
    test = clgdsl.load(EXAMPLES / "seasonal.clg").backtest(EXAMPLES / "seasonal.csv", horizon=7)
    first, last, rmse, *_ = test.plot().axes
    np.testing.assert_allclose(last.lines[0].get_ydata(), test.forecasts.query("lead == 7").pred)
    np.testing.assert_allclose(rmse.lines[0].get_ydata(), test.scores.rmse)
    assert first.lines[0].get_xdata()[-1] == last.lines[0].get_xdata()[-1]
