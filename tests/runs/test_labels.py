"""Labels, tables with keys or vectors, held and fill, against tables that pandas has prepared."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import clgdsl
from support import WALK, compiled

REPORTED = (
    """
table spot[2](anchor: key)
table gain(anchor: key, band: key)
data at = spot(column("id"))
data kept = held(column("id"))
data both = gain(kept, column("band"))
data place = index(column("id"), ["NA", "007", 7, "north gate"])
data low = column("band") == "L1" or "L2" == column("band")
data rate = held(column("u"))
data dose = fill(column("u"), -2)
data picked = [10, 20, 30, 40][place]
report all = concat(at, both, place, low, rate, dose, picked)
"""
    + WALK
)
IDS = ["NA", "007", "7", "north gate", "C3", "1.10", "# 5", None]
SPOTS = pd.DataFrame({"anchor": ["7", "1.10", "NA", "007"], "spot[0]": [1, 2, 3, 4.5], "spot[1]": [-1, -2, -3, -4]})
GAINS = pd.DataFrame({"anchor": ["7", "7", "C3"], "band": ["L1", "L5", "L1"], "gain": [0.1, 0.2, 0.3]})
TABLES = {"spot": SPOTS, "gain": GAINS}


def prepared(frame):
    spots, gains = SPOTS.set_index("anchor").reindex(frame.id), GAINS.set_index(["anchor", "band"]).gain.to_dict()
    both = [gains.get(key, np.nan) for key in zip(frame.id.ffill(), frame.band, strict=True)]
    place = frame.id.map({"NA": 0, "007": 1, "7": 2, "north gate": 3}).astype(float)
    low = frame.band.isin(["L1", "L2"]).where(frame.band.notna()).astype(float)
    return np.column_stack([spots, both, place, low, frame.u.ffill(), frame.u.fillna(-2), 10 + 10 * place])


def reported(frame):
    return frame[[f"all[{index}]" for index in range(8)]].to_numpy()


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 30))
def test_frames_files_and_single_rows_agree_with_pandas(tmp_path_factory, seed, rows):
    random, model, path = np.random.default_rng(seed), compiled(REPORTED), tmp_path_factory.mktemp("labels") / "log.csv"
    frame = pd.DataFrame(
        {
            "id": pd.Series(random.choice(np.array(IDS, object), rows), dtype=object),
            "band": pd.Series(random.choice(np.array(["L1", "L2", "L5", None], object), rows), dtype=object),
            "u": np.where(random.random(rows) < 0.5, np.nan, random.normal(size=rows).round(3)),
            "y": random.normal(size=rows),
        }
    )
    frame.assign(band=frame.band + " ").to_csv(path, index=False)
    online = model.online(tables=TABLES)
    by_row = pd.DataFrame([online.update(row) for row in frame.to_dict("records")])
    for found in (model.infer(frame, tables=TABLES).to_frame(), model.infer(path, tables=TABLES).to_frame(), by_row):
        np.testing.assert_allclose(reported(found), prepared(frame))
    assert online.summary["warnings"] == model.infer(frame, tables=TABLES).warnings


RANGES = 'table spot[2](anchor: key)\ndata at = spot(column("id"))\nparam q = 1 in (0, inf)\n' + WALK.replace(
    "y ~ normal(x,", "y ~ normal(x + at[0] * q,"
)


def test_labels_that_are_not_listed_are_counted_and_named():
    model, data = compiled(RANGES), {"id": ["7", "C3", "n/a", "C3", "8", "007"], "y": [1.0, 2, 3, 4, 5, 6]}
    warning = "the table 'spot' lacks the label on 3 rows, which makes a gap: 'C3' (2) and '8' (1)"
    result = model.infer(data, tables={"spot": SPOTS})
    assert result.warnings == [warning] and result.summary["missing"] == 4
    for call in (model.fit, lambda data, **more: model.simulate(inputs=data, **more)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call(data, tables={"spot": SPOTS})
        assert warning in [str(own.message) for own in caught]


def test_numbers_as_keys_are_exact_in_any_type():
    table = {"anchor": [3, 1, 2**60 + 1], "spot": np.array([[30.0, 0], [10, 0], [50, 0]])}
    for ids in ([1, 2, 3], [1.0, 2.0, 3.0], ["1", "2", "3.0"], [1, 2**60, 3]):
        result = compiled(RANGES).infer({"id": ids, "y": [0, 0, 0]}, tables={"spot": table}, predictions=True)
        assert np.isnan(result.to_frame().y_pred).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "anchor,spot[0],spot[1]\nA,1,2\n A ,3,4\n",
            "line 3: the table 'spot' has the key 'A' twice; it is also on line 2",
        ),
        ("anchor,spot[0],spot[1]\nA,1,\n", r"line 2, column 'spot\[1\]': the table 'spot' has a hole"),
        ("anchor,spot[0],spot[1]\nA,1,1\n,1,2\n", "line 3, column 'anchor': the table 'spot' has a hole"),
        ("anchor,spot[0]\nA,1\n", r"there is no column 'spot\[1\]'"),
    ],
)
def test_a_bad_table_of_keys_is_refused(tmp_path, text, cause):
    (tmp_path / "spots.csv").write_text(text)
    with pytest.raises(clgdsl.DataError, match=cause):
        compiled(RANGES).infer({"id": ["A"], "y": [1]}, tables={"spot": tmp_path / "spots.csv"})


def test_a_simulation_writes_the_labels_that_its_conditions_read():
    model = compiled(WALK.replace("var = 3)", 'var = 3) when column("signal") != "L5"'))
    frame = model.simulate(inputs={"signal": ["L1", "L5", None]})
    assert frame.signal[:2].tolist() == ["L1", "L5"] and frame.y.isna().tolist() == [False, True, True]


def test_a_held_label_passes_through_a_checkpoint(tmp_path):
    frame, model = pd.DataFrame({"id": ["C3", None], "band": "L1", "u": [2.0, None], "y": 0}), compiled(REPORTED)
    for piece in (frame[:1], frame[1:]):
        last = model.infer(piece, tables=TABLES, checkpoint=tmp_path / "c").to_frame()
    np.testing.assert_allclose(reported(last), prepared(frame)[1:])


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_table_of_vectors_is_interpolated(seed):
    model = compiled("table wind[3](a, b)\ninput u[2]\nreport w = wind(u)\n" + WALK)
    random = np.random.default_rng(seed)
    a, b, wind = np.array([0, 1, 4.0]), np.array([-2, 0, 1, 7.0]), random.normal(size=(3, 4, 3))
    u = random.uniform([0, -2], [4, 7], (6, 2))
    points = pd.DataFrame(wind.reshape(-1, 3), columns=["wind[0]", "wind[1]", "wind[2]"])
    for table in ({"a": a, "b": b, "wind": wind}, points.assign(a=np.repeat(a, 4), b=np.tile(b, 3)).sample(frac=1)):
        frame = model.infer({"u": u, "y": np.zeros(6)}, tables={"wind": table}).to_frame()
        np.testing.assert_allclose(frame[["w[0]", "w[1]", "w[2]"]], RegularGridInterpolator((a, b), wind)(u))
