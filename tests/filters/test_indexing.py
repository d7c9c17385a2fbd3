"""Indices from the data, matrix states and jumps, against filters written out in NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clgdsl
from reference.kalman import filter_and_smoother
from reference.mapping import ekf_slam
from support import WALK, assert_same, compiled

MAPPING = """
input which
param sds = [0.1, 0.2, 0.3]
state { p[2] ~ normal(0, sd = 0.01); heading ~ normal(0, sd = 0.01); marks[3, 2] ~ normal(GUESS, sd = SDS) }
transition {
  p' ~ normal(p + 0.5 * [cos(heading), sin(heading)], sd = 0.02)
  heading' ~ normal(heading + 0.05, sd = 0.005)
  marks' = marks
}
measure {
  let to = marks[which] - p
  range ~ normal(norm(to), sd = sds[which])
  bearing: angle ~ normal(atan2(to[1], to[0]) - heading, sd = 0.02)
}"""
GUESS, SDS = [[5, 8], [-6, 3], [12, -4]], [[1, 2], [0.5, 1], [3, 1]]


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_map_is_that_of_a_plain_ekf(seed):
    model, random = compiled(MAPPING.replace("GUESS", str(GUESS)).replace("SDS", str(SDS))), np.random.default_rng(seed)
    sds, which = random.uniform(0.05, 1, 3), random.integers(0, 3, 25)
    data = model.simulate(inputs={"which": which}, params={"sds": sds}, seed=seed)
    result = model.infer(data, "ekf", params={"sds": sds})
    assert result.states[3:5] == ["marks[0,0]", "marks[0,1]"]
    assert_same(result, *ekf_slam(GUESS, SDS, which, data[["range", "bearing"]].to_numpy(), sds[which]))


PICKS = """
input i, j, k
state { x[3] ~ normal(0, sd = 1) }
transition { x' ~ normal(x * [1, 0.5, 0.2][j], sd = 1) }
measure { y ~ normal(x[i], sd = 1) }
report own = (x * x)[k]"""


@pytest.mark.parametrize(("name", "wrong"), [("i", 3), ("i", -1), ("i", 0.5), ("j", 3), ("k", 7)])
def test_an_index_out_of_range_is_refused_where_it_matters(name, wrong):
    model, good = compiled(PICKS), {"i": 0, "j": 0, "k": 0, "y": 1}
    rows = [good, good | {name: wrong}, good]
    cause = f"row {3 if name == 'j' else 2}: on this row the index '{name}' must be a whole number from 0 to 2"
    with pytest.raises(clgdsl.DataError, match=cause):
        model.infer({title: [row[title] for row in rows] for title in good})
    with pytest.raises(clgdsl.DataError, match=cause):
        list(map(model.online().update, rows))
    assert np.isfinite(model.infer({"i": [0, 9], "j": [0, 0], "k": [0, 0], "y": [1, None]}).mean).all()


def test_an_index_in_a_computed_column_is_checked_too():
    model = compiled('data u = [1, 2][column("k")]\nreport r = u\n' + WALK)
    with pytest.raises(clgdsl.DataError, match=r"row 2: the index .*from 0 to 1, but it is 2"):
        list(map(model.online().update, [{"k": 0, "y": 0}, {"k": 2, "y": 0}]))


DOSES = """
time hour
input dose, into
param rates = [0.3, 0.1]
state { x[2] ~ normal([1, 2], sd = 1) }
transition {
  der(x) ~ white(-rates * x, sd = 0.2)
  x'[into] += dose'
  x' += [0.5, -1]
}
measure { y ~ normal(x[0] + 2 * x[1], sd = 0.5) }"""


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_jumps_are_added_at_the_row_reached(seed):
    random = np.random.default_rng(seed)
    gaps, rates, into = random.uniform(0, 5, 8), random.uniform(0.01, 2, 2), random.integers(0, 2, 8)
    dose, y = random.normal(0, 10, (2, 8))
    steps = [
        (np.diag(kept), np.eye(2)[own] * amount + [0.5, -1], np.diag(0.02 * (1 - kept**2) / rates))
        for kept, own, amount in zip(np.exp(-np.outer(gaps[1:], rates)), into, dose[1:], strict=False)
    ]
    wanted = filter_and_smoother(np.array([1.0, 2]), np.eye(2), steps, np.array([1.0, 2]), 0.25, y)
    data = {"hour": gaps.cumsum(), "dose": dose, "into": into, "y": y}
    for method, moments in zip(("auto", "smooth"), wanted, strict=True):
        assert_same(compiled(DOSES).infer(data, method, params={"rates": rates}), *moments)
