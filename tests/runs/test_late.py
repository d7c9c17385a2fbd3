"""Rows that come late, in any order, give what the sorted record gives."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clgdsl
from clgdsl.runs.online import OnlineRun
from support import WALK, compiled, run

SWING = """time stamp in seconds
data push = fill(held(column("u")), 0)
state { x ~ normal(1, sd = 1) }
transition { x' ~ normal(x + (push - sin(x)) * dt, var = 0.3 * dt + 0.01) }
measure { y ~ normal(x + 0.3 * x^2, sd = 0.5) when column("kind") != "bad" }"""
LATE = 1.5
METHODS = [{"method": "ekf"}, {"method": "mpf", "particles": 50}, {"particles": 50}]


def arrivals(seed, rows=25):
    """Each row is delayed by up to `LATE`, and some share a time."""
    random = np.random.default_rng(seed)
    stamp = np.cumsum(random.integers(0, 4, rows)) / 4
    frame = pd.DataFrame(
        {
            "stamp": stamp,
            "y": random.normal(1, 1, rows),
            "u": np.where(random.random(rows) < 0.6, np.nan, random.normal(size=rows)),
            "kind": random.choice(["good", "good", "bad"], rows),
        }
    )
    return frame.iloc[np.argsort(stamp + random.uniform(0, LATE, rows))]


def in_order(frame):
    return frame.sort_values("stamp", kind="stable")


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.integers(0, 24))
def test_a_live_filter_across_a_checkpoint(tmp_path_factory, seed, options, stop):
    model, frame, path = compiled(SWING), arrivals(seed), tmp_path_factory.mktemp("late") / "checkpoint"
    online = model.online(late=LATE, checkpoint=path, **options)
    for number, row in enumerate(frame.to_dict("records")):
        if number == stop:
            online.save()
            online = model.online(late=LATE, checkpoint=path, **options)
        estimate = online.update(row)
        if number in (stop, 12, 24):
            wanted = model.infer(in_order(frame[: number + 1]), **options)
            assert (estimate.mean, estimate.sd) == (wanted.mean[-1], wanted.sd[-1])
            assert float(estimate["stamp"]) == frame.stamp[: number + 1].max()
    assert online.loglik == pytest.approx(wanted.loglik) and online.summary["rows"] == 25


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.integers(1, 24))
def test_a_table_whole_and_in_pieces(tmp_path_factory, seed, options, stop):
    model, frame, path = compiled(SWING), arrivals(seed), tmp_path_factory.mktemp("late") / "checkpoint"
    wanted = model.infer(in_order(frame), **options).mean
    np.testing.assert_array_equal(model.infer(frame, late=LATE, **options).mean, wanted)
    model.infer(frame[:stop], late=LATE, checkpoint=path, **options)
    online = model.online(late=LATE, checkpoint=path, **options)
    assert [online.update(row) for row in frame[stop:].to_dict("records")][-1].mean == wanted[-1]
    rest = model.infer(frame[stop:], late=LATE, checkpoint=path, **options).mean
    np.testing.assert_array_equal(rest, wanted[-len(rest) :])
    assert len(rest) > 25 - stop


def test_each_series_has_its_own_window():
    fleet = pd.concat([arrivals(seed).assign(id=seed) for seed in (1, 2)])
    found = compiled(SWING).infer(fleet, "ekf", by="id", late=LATE).to_frame()
    for seed, rows in found.groupby("id"):
        np.testing.assert_array_equal(rows.x, compiled(SWING).infer(in_order(arrivals(int(seed))), "ekf").mean[:, 0])


def test_a_late_row_costs_the_rows_that_it_goes_back_over(monkeypatch):
    online, steps, update = compiled(SWING).online("ekf", late=10), [], OnlineRun.update
    for stamp in range(30):
        online.update({"stamp": stamp, "y": 1.0})
    monkeypatch.setattr(OnlineRun, "update", lambda run, row: steps.append(row["stamp"]) or update(run, row))
    online.update({"stamp": 26.5, "y": 1.0})
    assert steps == [26.5, 27, 28, 29] and len(online._live.unsettled) == 12


def test_an_error_changes_nothing_and_copies_go_their_own_way():
    model, rows = compiled(SWING), arrivals(3).to_dict("records")
    online, cells = model.online("ekf", late=LATE), {}
    for row in rows[:-1]:
        cells |= row
        online.update(cells)
    others = copy.copy(online), pickle.loads(pickle.dumps(online))
    with pytest.raises(clgdsl.DataError, match="row 25: this row comes too late"):
        online.update({"stamp": 0.0, "y": 1.0})
    with pytest.raises(clgdsl.DataError, match="is not a number"):
        online.update(rows[-2] | {"y": "much"})
    for own in (online, *others):
        assert own.update(rows[-1]).mean == model.infer(in_order(arrivals(3)), "ekf").mean[-1]


def test_dates_and_computed_times():
    frame, start = arrivals(5), pd.Timestamp("2024-01-01")
    wanted = compiled(SWING).infer(in_order(frame), "ekf").mean[-1]
    for source, table in (
        (SWING, frame.assign(stamp=(start + pd.to_timedelta(frame.stamp, "s")).dt.strftime("%FT%T.%f"))),
        ('data stamp = column("ms") / 1000\n' + SWING, frame.assign(ms=frame.stamp * 1000).drop(columns="stamp")),
    ):
        online = compiled(source).online("ekf", late=LATE)
        np.testing.assert_allclose([online.update(row) for row in table.to_dict("records")][-1].mean, wanted)
    with pytest.raises(clgdsl.OptionError, match="needs a line such as 'time"):
        compiled(WALK).online(late=1)


def test_a_pipe_is_sorted_within_the_window(tmp_path):
    (tmp_path / "m.clg").write_text(SWING)
    command = "infer", tmp_path / "m.clg", "-", "--method", "ekf"
    late = run(*command, "--late", LATE, input=arrivals(1).to_csv(index=False))
    assert late.stdout == run(*command, input=in_order(arrivals(1)).to_csv(index=False)).stdout
    error = run(*command, "--late", 1, input="stamp,y,u,kind\n0,1,1,a\n5,1,1,a\n3,1,1,a\n", status=2).stderr
    assert "standard input, line 4: this row comes too late: '3' is 2 before the newest" in error


@pytest.mark.parametrize("options", [*METHODS, {"method": "ekf", "quantiles": 0.9, "late": 1}])
def test_a_prediction_is_a_row_without_readings_that_leaves_no_trace(options):
    model, rows = compiled(SWING), in_order(arrivals(2)).to_dict("records")
    online, twin = model.online(**options), model.online(**options)
    for row in rows:
        ahead = online.predict(row)
        assert ahead.mean == copy.copy(twin).update(row | {"y": None}).mean
        assert online.update(row).mean == twin.update(row).mean
    assert online.summary == twin.summary
