"""The quick way of an online update against the way of a file's rows."""

import copy
import datetime as dt
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clgdsl
from clgdsl.runs import online as module
from support import compiled

BODY = """
state { x[2] ~ normal([1, -2], sd = 3) }
transition { x' ~ normal(0.9 * x + u, cov = 0.2 * [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]]) }
measure { y ~ normal(x, sd = 0.5) }
"""
PLAIN = "time at in seconds\ninput u" + BODY
START = dt.datetime(2024, 10, 27, 0, 59, 50)
TIMES = {
    "float": lambda s: s,
    "int": lambda s: int(s * 4),
    "numpy": np.float64,
    "epoch": lambda s: 1.7e9 + s + 0.1,
    "epoch as text": lambda s: f"{1.7e9 + s:.2f}",
    "datetime": lambda s: START + dt.timedelta(seconds=s),
    "zoned": lambda s: (START + dt.timedelta(seconds=s)).replace(tzinfo=dt.UTC).astimezone(ZoneInfo("Europe/Rome")),
    "date": lambda s: START.date() + dt.timedelta(days=int(s * 4)),
    "timestamp": lambda s: pd.Timestamp(START) + pd.Timedelta(int(s * 1e9) + 7, "ns"),
    "datetime64": lambda s: np.datetime64(START + dt.timedelta(seconds=s)),
    "timedelta": lambda s: dt.timedelta(seconds=s),
    "iso": lambda s: (START + dt.timedelta(seconds=s)).isoformat(),
    "iso with a zone": lambda s: (START + dt.timedelta(seconds=s)).isoformat() + "+02:00",
}
READINGS = {
    "numbers": lambda y: {"y[0]": float(y[0]), "y[1]": None if np.isnan(y[1]) else float(y[1])},
    "list": lambda y: {"y": y.tolist()},
    "tuple": lambda y: {"y": tuple(y)},
    "array": lambda y: {"y": y, "ignored": "text"},
    "narrow": lambda y: {"y": y.astype(np.float32)},
    "absent": lambda y: {f"Y_{i}": value for i, value in enumerate(y) if value == value},
    "text": lambda y: {f"y[{i}]": f"{value:.2f}".replace("nan", "NA") for i, value in enumerate(y)},
}
COMPUTED = """
time at
data at = column("ms") / 1000
data place = east_north(column("lat"), column("lon"))
data u = where(column("a") > 0 or column("b") < 1, sin(column("a"))^2, previous(column("a")) - first(column("a")) + dt)
data scale = 2 + abs(column("b") / column("c"))
state { x[2] ~ normal(0, sd = 30) }
transition { x' ~ normal(x + [u, 0], var = dt) }
measure {
  place ~ normal(x, sd = 30) when changed(place)
  b ~ normal(x[0] / scale, sd = 5) when column("c") != 3 and t > 0.2
}
report scaled = x[1] * scale
"""


def outcomes(model, rows, quick, **options):
    """Each row's estimate or error, the warnings, the summary, and how many rows went the way of a file's."""
    found, slow = [], []
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", clgdsl.ClgWarning)
        one_row = module.Reader.one_row
        patch.setattr(module.Reader, "one_row", lambda *given: slow.append(1) or one_row(*given))
        patch.setattr(module, "BACKLOG", 7)
        if not quick:
            patch.setattr(module.PlainRows, "read", lambda *given: None)
        online = model.online(**options)
        for row in rows:
            try:
                time, *numbers = online.update(row).values()
                found.append((time, np.array(numbers).tobytes() if np.isfinite(numbers).all() else str(numbers)))
            except clgdsl.ClgError as error:
                found.append(str(error))
        summary, done = online.summary, online._live.run.record.processed
    kept = summary["rows"], summary["missing"], f"{online.loglik:.10g}", done.rows_crc
    return (found, [str(warning.message).partition("(")[0] for warning in said], kept), len(slow)


def assert_both_ways_agree(model, rows, most_slow, **options):
    (quick, slow_rows), (general, _) = (outcomes(model, rows, way, **options) for way in (True, False))
    assert quick == general and slow_rows <= most_slow


def readings(count=20, seed=0):
    random = np.random.default_rng(seed)
    y = random.normal(size=(count, 2))
    y[3::4, 1] = np.nan
    return zip(np.cumsum(random.integers(1, 9, count) / 4).tolist(), y, strict=True)


@pytest.mark.parametrize(("time", "reading"), [*((t, "list") for t in TIMES), *(("float", r) for r in READINGS)])
def test_each_way_of_writing_a_row_is_quick_and_right(time, reading):
    rows = [{"at": TIMES[time](s), "u": int(s), **READINGS[reading](y)} for s, y in readings()]
    assert_both_ways_agree(compiled(PLAIN), rows, most_slow=1)


@pytest.mark.parametrize(
    ("options", "time", "slow"),
    [
        ({"time_unit": "milliseconds"}, lambda s: 1_700_000_000_000 + int(s * 1000), 1),
        ({"timezone": "Europe/Rome"}, lambda s: START + dt.timedelta(minutes=10 * s), 10),
        ({"missing": ["-99"], "predictions": True}, float, 1),
        ({"gate": 4.0}, float, 9),
    ],
)
def test_options_of_the_reader(options, time, slow):
    rows = [{"at": time(s), "u": 0.5, "y": np.nan_to_num(y, nan=-99)} for s, y in readings()]
    assert_both_ways_agree(compiled(PLAIN), rows, slow, **options)
    assert_both_ways_agree(compiled(PLAIN), [pd.Series({"at": s, "u": 0, "y[0]": y[0]}) for s, y in readings()], 1)


@pytest.mark.parametrize(
    "fault",
    [{"at": -1}, {"at": None}, {"at": START}, {"at": 2e12}, {"u": None}, {"u": np.inf}, {"y": [1]}, {"y": [1, "a"]},
     {"y": [1, np.inf]}, {"y": 3}, {"y": np.ones((2, 2))}, {"y": ["1,5", 2]}, {"y": [10**400, 0]}, {"y": [1e6, 0]}],
)  # fmt: skip
def test_a_bad_row_gets_the_general_answer(fault):
    rows = [{"at": s, "u": 1.0, "y": y} for s, y in readings(6)]
    rows[3] |= fault
    assert_both_ways_agree(compiled(PLAIN), rows, most_slow=2)


def test_requirements_and_supports_are_checked():
    model = compiled(
        """input u; input n; state { x[2] ~ normal(0, sd = 1) }
        transition { x' ~ normal(0.5 * x, cov = [[1, u], [u, 1]]) }
        measure { k ~ binomial(n, logistic(x[0])); g ~ gamma(shape = 2, rate = exp(x[1])) }"""
    )
    good, faults = {"u": 0.5, "n": 5, "k": 2, "g": 1.0}, [{"k": 6}, {"k": 1.5}, {"n": -1}, {"g": -1}, {"u": 1.001}, {}]
    rows = [good, good, good | {"u": 1}, good | {"k": None, "n": -1}, good, *(good | fault for fault in faults)]
    assert_both_ways_agree(model, rows, most_slow=6, particles=16)
    assert sum(isinstance(own, str) for own in outcomes(model, rows, True, particles=16)[0][0]) == 5


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_computed_columns_with_gaps_and_failures(seed):
    random, rows = np.random.default_rng(seed), []
    for row in range(25):
        fix = {"lat": 45 + random.integers(3) * 1e-4, "lon": 10 + random.integers(2) * 1e-4}
        others = {name: random.choice([-1.5, 0, 0.7, 3, 3, 2, 2, np.nan] if row else [1.0]) for name in "abc"}
        rows.append({"ms": 100 * row, **others, **(fix if random.random() < 0.6 or not row else {"lat": None})})
    errors = sum(isinstance(own, str) for own in outcomes(compiled(COMPUTED), rows, False, predictions=True)[0][0])
    assert_both_ways_agree(compiled(COMPUTED), rows, most_slow=1 + errors, predictions=True)


def test_copies_share_nothing_that_changes(tmp_path):
    model, rows = compiled(PLAIN), [{"at": s, "u": 1.0, "y": y} for s, y in readings()]
    online = model.online()
    for row in rows[:10]:
        online.update(row)
    other = copy.copy(online)
    assert other._live.run.record is online._live.run.record
    other.update(rows[15] | {"y": ["1,5", 2]})
    other.save(tmp_path / "other")
    last = [online.update(row) for row in rows[10:]][-1]
    whole = model.infer({name: [row[name] for row in rows] for name in rows[0]})
    np.testing.assert_array_equal(last.mean, whole.mean[-1])
    assert (online.summary["rows"], model.online(checkpoint=tmp_path / "other").summary["rows"]) == (20, 11)
