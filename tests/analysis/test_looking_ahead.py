"""Predictions, forecasts and quantiles."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clgdsl
from support import WALK, compiled


@pytest.mark.parametrize(("method", "tolerance"), [("kf", 1e-7), ("tf-guided", 0.02), ("rts", 1e-7)])
def test_a_forecast_against_its_closed_form(method, tolerance):
    model = compiled(WALK.replace("state", "nonlinear"))
    sizes = {"particles": 20_000} if method == "tf-guided" else {}
    frame = model.infer({"y": [2.0]}, method, horizon=2, quantiles=[0.9], **sizes).to_frame()
    mean, sd = np.array([1, 1.4, 1.4]), np.sqrt([5, 4.7, 5.2])
    expected = [[0, 1, 2], mean, sd, stats.norm(mean, sd).ppf(0.9), np.sqrt([1.2, 1.7, 2.2])]
    np.testing.assert_allclose(frame[["t", "y_pred", "y_pred_sd", "y_pred_q0.9", "x_sd"]].T, expected, atol=tolerance)


def test_quantiles_show_two_humps():
    model = compiled(WALK.replace("normal(1, var = 2)", "normal(0, sd = 3)").replace("x, var = 3", "x^2, sd = 0.5"))
    row = model.infer({"y": [9.0]}, particles=5000, quantiles=[0.25, 0.4, 0.6, 0.75]).to_frame().filter(like="_q")
    np.testing.assert_allclose(row.iloc[0], [-3, -2.93, 2.93, 3], atol=0.05)


@pytest.mark.parametrize(
    ("times", "later"),
    [
        (["0.1", "0.2", "0.3"], [0.4, 0.5]),
        ([1990, 1995, 2005, 2010], [2015, 2020]),
        (["2023-11-30", "2023-12-31", "2024-01-31"], ["2024-02-29", "2024-03-31"]),
        (["2024-01-15", "2024-02-15"], ["2024-03-15", "2024-04-15"]),
        (["2023-11", "2023-12", "2024-01"], ["2024-02", "2024-03"]),
        (["Apr-1-2016", "May-1-2016"], ["Jun-01-2016", "Jul-01-2016"]),
        (["12/29/24 11:00 PM", "12/30/24 11:00 PM"], ["12/31/24 11:00 PM", "01/01/25 11:00 PM"]),
        (["30.12.2024 22:00", "31.12.2024 10:00"], ["31.12.2024 22:00", "01.01.2025 10:00"]),
        (["2024-01-01T00:00:00Z", "2024-01-01T00:00:30Z"], ["2024-01-01T00:01:00Z", "2024-01-01T00:01:30Z"]),
        (pd.date_range("2024-01-01", periods=3), list(pd.date_range("2024-01-04", periods=2))),
    ],
)
def test_a_forecast_continues_the_time_column(times, later):
    result = compiled(WALK + "time at in days").infer({"at": times, "y": np.ones(len(times))}, horizon=2)
    assert result.to_frame()["at"][-2:].tolist() == later


@pytest.mark.parametrize(
    ("times", "options", "later"),
    [
        (["364/2023", "365/2023"], {"date_format": "%j/%Y"}, "001/2024"),
        (["01/02/2024 10:00", "01/02/2024 22:00"], {"date_order": "dmy"}, "02/02/2024 10:00"),
    ],
)
def test_a_forecast_keeps_the_spelling_that_the_user_gave(times, options, later):
    result = compiled(WALK + "time at in days").infer({"at": times, "y": [1, 1]}, horizon=1, **options)
    assert result.to_frame()["at"].iloc[-1] == later


def test_future_inputs_come_from_trailing_rows():
    model = compiled(WALK.replace("y ~ normal(x,", "y ~ normal(x + u,") + "input u")
    data = {"u": [0, 10, 20], "y": [2, None, None]}
    np.testing.assert_allclose(model.infer(data, horizon=2).to_frame().y_pred, [1, 11.4, 21.4])
    with pytest.raises(clgdsl.DataError, match="needs future values of the input 'u'"):
        model.infer(data, horizon=3)
