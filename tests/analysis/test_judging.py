"""Diagnostics, comparisons and plots."""

import json

import numpy as np
import pandas as pd
import pytest

import clgdsl
from support import EXAMPLES, WALK, compiled, example, run

SENSORS = """
param a_sd = 1; param b_sd = 0.5; param offset = 0; param q = 0.3
state { x ~ normal(0, sd = 1) }
transition { x' ~ normal(0.9 * x, sd = q) }
measure { a ~ normal(x + offset, sd = a_sd); b ~ normal(x, sd = b_sd) }
"""


def findings(seed, **truth):
    model = compiled(SENSORS)
    return model.infer(model.simulate(200, seed=seed, params=truth)).summary["diagnostics"]["findings"]


def test_diagnostics_are_quiet_on_about_95_percent_of_true_runs():
    assert 0.92 <= np.mean([not findings(seed) for seed in range(400)]) <= 0.98


@pytest.mark.parametrize(
    ("truth", "start", "words"),
    [
        ({"a_sd": 3}, "a: errors are", "larger than the model expects; its sd may be too small"),
        ({"b_sd": 1.5}, "b: errors are", "larger"),
        ({"a_sd": 1 / 3}, "a: errors are", "smaller"),
        ({"offset": 1}, "a: readings are", "above"),
    ],
)
def test_diagnostics_name_the_sensor_at_fault(truth, start, words):
    for seed in range(10):
        first = findings(seed, **truth)[0]
        assert first.startswith(start) and words in first


def test_the_most_surprising_row():
    surprise = compiled(WALK).infer({"y": [1, 1, 13, 3]}).summary["diagnostics"]["surprising_rows"][0]
    assert (surprise["row"], surprise["measurement"], surprise["predicted"]) == ("row 3 (t = 2)", "y", 1)


def test_compare_scores_against_theory():
    model = example("agent")
    kf, rts, few, many = model.compare("kf,rts,mpf", [5, 500], runs=40, rows=100).results
    for scores, method in ((kf, "kf"), (rts, "rts")):
        variances = model.infer(model.simulate(100), method).sd ** 2
        for part, columns in (("linear", [0, 1]), ("nonlinear", [2, 3])):
            expected = np.sqrt(variances[:, columns].mean())
            assert abs(scores[f"rmse_{part}"] - expected) < 3 * scores[f"rmse_{part}_se"] < 0.15 * expected
        assert 0.93 < scores["coverage"] < 0.97 and scores["lost"] == 0 and scores["particles"] is None
    # Only on the same data can the two agree far more closely than their standard errors.
    assert abs(many["rmse_linear"] - kf["rmse_linear"]) < kf["rmse_linear_se"] / 3
    assert few["rmse_nonlinear"] > many["rmse_nonlinear"] and few["coverage_nonlinear"] < 0.85


def test_a_failed_run_does_not_end_a_comparison():
    (scores,) = compiled(WALK.replace("x, var = 3", "sqrt(x + 2), var = 3")).compare("ekf", runs=20, rows=20).results
    assert 0 < scores["failed"] <= scores["lost"] < 20 and scores["rmse_nonlinear"] > 0


def test_the_compare_command(tmp_path):
    arguments = ["compare", EXAMPLES / "system_b.clg", "--methods", "ekf,mpf", "--particles", "10,30", "--runs", 3]
    results = json.loads(run(*arguments, "--json", "--plot", tmp_path / "a.pdf").stdout)["results"]
    assert [(each["method"], each["particles"]) for each in results] == [("ekf", None), ("mpf", 10), ("mpf", 30)]
    assert f"{results[1]['rmse_linear']:#.3g}" in run(*arguments).stdout
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_a_plot_shows_the_estimates_and_the_truth():
    model = example("radar")
    data = model.simulate(30)
    result = model.infer(data, horizon=3, particles=50)
    panels = {axes.get_title("left"): axes for axes in result.plot().axes}
    assert {"p[0]", "speed", "range, against its prediction", "effective particles"} <= panels.keys()
    curves = {line.get_label(): line.get_ydata() for line in panels["v[1]"].lines}
    np.testing.assert_array_equal(curves["estimate"], result.mean[:, 3])
    np.testing.assert_array_equal(curves["truth"][:30], data["v[1]"])
    assert [axes.get_title("left") for axes in result.plot(show="v").axes] == ["v[0]", "v[1]"]
    with pytest.raises(clgdsl.OptionError, match="did you mean 'speed'"):
        result.plot(show=["sped"])


def test_a_long_record_is_drawn_in_bins_that_keep_its_extremes(tmp_path):
    y = np.zeros(200_000)
    y[123_456] = 17
    data = pd.DataFrame({"y": y}, index=pd.date_range("2024-01-01", periods=len(y), freq="min"))
    figure = compiled(WALK + "time at in days").infer(data).plot(tmp_path / "long.svg")
    assert max(line.get_ydata().max() for line in figure.axes[1].lines) == 17
    assert (tmp_path / "long.svg").stat().st_size < 3e6


def test_a_name_in_a_plot_is_not_markup(tmp_path):
    result = compiled(WALK).infer({"id": ["$\\bad{$"], "y": [1]}, by="id")
    assert "$\\bad{$" in result.plot(tmp_path / "a.png").get_suptitle()
