"""Forecasts after a checkpoint and for fleets, and logs that are still being written."""

import numpy as np
import pandas as pd
import pytest

import clgdsl
from support import compiled, run

WALK = "state { x ~ diffuse }; transition { x' ~ normal(x, var = dt) }; measure { y ~ normal(x, sd = 1) }\n"
DAYS = {
    "numbers": [*range(20), 26],
    "months": [f"{date:%d/%m/%Y}" for date in pd.date_range("2020-01-31", periods=21, freq="ME")],
    "zoned": pd.date_range("2024-03-10", periods=21, tz="Europe/Rome"),
}


@pytest.mark.parametrize("days", DAYS)
@pytest.mark.parametrize("cut", [19, 20])
def test_a_forecast_after_a_checkpoint_is_that_of_one_run(tmp_path, days, cut):
    model, own = compiled(WALK + "time day in days"), pd.DataFrame({"id": "a", "day": DAYS[days], "y": 1.0})
    data = pd.concat([own[:5].assign(id="ended"), own])
    model.infer(data[: 5 + cut], by="id", checkpoint=tmp_path / "state")
    rest = model.infer(data[5 + cut :], by="id", checkpoint=tmp_path / "state", horizon=2).to_frame()
    whole = model.infer(data, by="id", horizon=2).to_frame()
    pd.testing.assert_frame_equal(rest.tail(4).reset_index(drop=True), whole.tail(4).reset_index(drop=True))


@pytest.mark.parametrize("inputs", ["", "input u; report z = x + u"])
def test_a_short_series_does_not_stop_a_fleets_forecast(inputs):
    data = {"id": [*"aaaa", "new"], "day": [0, 1, 2, 3, 3], "u": [0] * 5, "y": [1, 2, np.nan, np.nan, 4]}
    result = compiled(f"{WALK}time day\n{inputs}").infer(data, by="id", horizon=2)
    assert len(result.mean) == (5 if inputs else 7) and "no forecast for the series 'new'" in result.warnings[0]


def test_a_forecast_does_not_hold_a_lagged_reading_still():
    model = compiled("""data before = previous(column("y")); data half = before / 2
        state { c = 0 }; transition { c' = c }; measure { y ~ normal(c + half, sd = 1) }""")
    assert model.infer({"y": [1, 8, np.nan]}, horizon=1).to_frame().y_pred[2] == 4
    with pytest.raises(clgdsl.OptionError, match="'half' is computed from an earlier reading"):
        model.infer({"y": [1, 8, np.nan, np.nan]}, horizon=2)


@pytest.mark.parametrize("formula", ['0 * column("d") + 1', '1 + 0 / column("d")', 'column("d")^0'])
def test_a_gap_survives_a_zero(formula):
    model = compiled(
        f"data y = {formula}\nstate {{ a ~ normal(0, sd = 1) }}; transition {{ a' = a }}\n"
        "measure { y ~ normal(a, sd = 1) }"
    )
    np.testing.assert_allclose(model.infer({"d": [1, np.nan]}).sd, 0.5**0.5)


def test_a_log_may_be_read_at_any_byte(tmp_path):
    model, log = compiled(WALK + "time day"), tmp_path / "log.csv"
    text = "y,day\n10.25,100\n11.25,101\n-1.275e1,102\n12.25,103"
    log.write_text(text)
    whole = model.infer(log)
    for cut in range(text.index("11.25"), len(text)):
        for end in (cut, len(text)):
            log.write_text(text[:end])
            result = model.infer(log, checkpoint=tmp_path / f"state{cut}", skip_done=True)
        assert result.loglik == pytest.approx(whole.loglik) and result.mean[-1] == whole.mean[-1]
    log.write_text("y,day\n1,104\n")
    assert "unfinished line" in model.infer(log, checkpoint=tmp_path / f"state{cut}").warnings[0]


def test_the_output_of_a_half_written_line_is_written_again(tmp_path):
    (tmp_path / "m.clg").write_text(WALK)
    for text in ("y\n10.25\n11", "y\n10.25\n11.25\n12\n"):
        (tmp_path / "log.csv").write_text(text)
        run("infer", "m.clg", "log.csv", "-o", "out.csv", "--checkpoint", "state", "--skip-done", cwd=tmp_path)
    assert (tmp_path / "out.csv").read_text() == run("infer", "m.clg", "log.csv", cwd=tmp_path).stdout


def test_undetermined_states_are_neither_a_success_nor_a_failure():
    source = """state {{ b ~ diffuse; h ~ normal(0, sd = 1); spare ~ {} }}
        transition {{ b' ~ normal(b, sd = 0.1); h' ~ normal(0.9 * h, sd = 0.3); spare' = spare }}
        measure {{ y ~ normal(b, sd = exp(h)) }}"""
    model, data = compiled(source.format("diffuse")), {"y": np.random.default_rng(0).normal(size=20)}
    summary = model.infer(data, "mpf", particles=20, accuracy=0.1).summary
    assert summary["particles"] > 20 and summary["accuracy"]["reached"] > 0.01
    (score,) = model.compare(methods="mpf", particles=20, runs=20, rows=20).results
    assert score["failed"] == 0 and 0.8 < score["coverage"] < 1 and np.isfinite(score["rmse_linear"])
