"""Tables: how they are read, and their values and slopes against SciPy."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

import clgdsl
from support import compiled

MAP = """
table height(east, north)
state { p[2] ~ normal([2, 15], sd = 1) }
transition { p' ~ normal(p, sd = 0.1) }
measure { y ~ normal(height(p), sd = 1) }
"""
EAST, NORTH = np.array([-1.5, 0, 0.25, 4, 9]), 10 + 0.1 * np.arange(71)
HEIGHTS = np.random.default_rng(0).normal(100, 20, (5, 71)).round(2)
POINTS = pd.DataFrame({"east": np.repeat(EAST, 71), "north": np.tile(NORTH, 5), "height": HEIGHTS.ravel()})
GRID = POINTS.pivot(index="north", columns="east", values="height")


def heights_at(places, table, function="measurement"):
    with jax.enable_x64(True):
        return np.asarray(jax.vmap(lambda p: getattr(compiled(MAP), function)(p, tables={"height": table}))(places))[
            :, 0
        ]


def test_values_and_slopes_on_knots_between_them_and_outside():
    reference = RegularGridInterpolator((EAST, NORTH), HEIGHTS)

    def held(places):
        return reference(np.clip(places, [EAST[0], NORTH[0]], [EAST[-1], NORTH[-1]]))

    places = np.random.default_rng(1).uniform([-3, 9], [11, 18], (300, 2))
    everywhere = np.vstack([places, POINTS[["east", "north"]]])
    np.testing.assert_allclose(heights_at(everywhere, POINTS), held(everywhere), rtol=1e-12)
    places = np.vstack([places, POINTS.query("east < 9 and north < 17")[["east", "north"]]])
    forward = np.transpose([(held(places + step) - held(places)) / 1e-7 for step in 1e-7 * np.eye(2)])
    np.testing.assert_allclose(heights_at(places, POINTS, "measurement_jacobian"), forward, atol=1e-4)


def saved(frame, name, **options):
    def save(folder):
        getattr(
            frame, {"csv": "to_csv", "gz": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[name.split(".")[-1]]
        )(folder / name, **options)
        return folder / name

    return save


FORMS = {
    "shuffled": lambda _: POINTS.sample(frac=1, random_state=0)[["height", "north", "east"]],
    "arrays": lambda _: {"east": EAST[::-1], "north": NORTH, "height": HEIGHTS[::-1]},
    "series": lambda _: POINTS.set_index(["north", "east"]).height,
    "pivoted": lambda _: GRID,
    "pivoted the other way": lambda _: GRID.T,
    "European": saved(POINTS.rename(columns={"height": "Height (m)"}), "a.csv.gz", sep=";", decimal=",", index=False),
    "workbook": saved(POINTS, "a.xlsx", index=False),
    "parquet": saved(POINTS, "a.parquet"),
    "grid": saved(GRID[::-1], "a.csv"),
    "grid with both names": saved(GRID.T.rename_axis(index="east\\north"), "a.csv", sep="\t"),
    "grid in a workbook": saved(GRID.T, "a.xlsx"),
    "grid in parquet": saved(GRID.rename(columns=str), "a.parquet"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form(form, tmp_path):
    np.testing.assert_allclose(heights_at(POINTS.to_numpy()[:, :2], FORMS[form](tmp_path)), POINTS.height, rtol=1e-12)


def test_a_blank_corner_is_refused(tmp_path):
    GRID.rename_axis(index=None).to_csv(tmp_path / "a.csv")
    with pytest.raises(clgdsl.DataError, match="which of east and north runs down its first column"):
        compiled(MAP).infer({"y": [90]}, "ekf", tables={"height": tmp_path / "a.csv"})


def test_a_mark_for_missing_values_is_a_hole_but_may_be_on_an_axis(tmp_path):
    (path := tmp_path / "a.csv").write_text("north,0,1\n0,10,-9999\n1,30,40\n")
    compiled(MAP).infer({"y": [90]}, "ekf", tables={"height": path}, missing=[0])
    with pytest.raises(clgdsl.DataError, match="line 2, column '1': the table 'height' has a hole"):
        compiled(MAP).infer({"y": [90]}, "ekf", tables={"height": path}, missing=[-9999])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("east,north,height\n0,0,1\n0,1,2\n1,1,3", "has a hole at east = 1, north = 0"),
        ("east,north,height\n0,0,1\n0,1,2\n1,0,\n1,1,3", "line 4, column 'height': the table 'height' has a hole"),
        ("east,north,height\n0,0,1\n0,1,2\n0,1,4\n1,1,3", "line 4: .* east = 0, north = 1 twice; it is also on line 3"),
        ("east,north,height\n" + "".join(f"{i},{i * i},1\n" for i in range(9)), "is ragged"),
        ("east,north,height\n0,0,1\n0,1,2", "at least two values of east"),
        ("x,y,z\n0,0,1\n0,1,2\n1,0,1\n1,1,2", "there is no column 'east', 'north' or 'height'"),
        ("north,0,1,2\n0,1,2,3\n1,1,2\n2,1,2,3", "line 3: short row"),
        ("north,0,1,2\n0,1,2,3\n1,1,,3", "line 3, column '1': the table 'height' has a hole"),
        ("north,0,1,1\n0,1,2,3\n1,1,2,3", "column 4: the table 'height' has east = 1 twice"),
        ("east,north,height", "has no rows"),
    ],
)
def test_a_bad_table(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text + "\n")
    with pytest.raises(clgdsl.DataError, match=message):
        compiled(MAP).infer({"y": [1]}, tables={"height": tmp_path / "a.csv"})


def test_a_run_counts_the_rows_on_which_the_edge_mattered():
    source = "table f(x)\nstate { x = 0 }\ntransition { x' = x + 1 }\nmeasure { y ~ normal(f(x), sd = 1) }"
    result = compiled(source).infer({"y": [0, 1, 2, None, 2, 2]}, "ekf", tables={"f": {"x": [0, 2], "f": [0, 2]}})
    assert result.summary["diagnostics"]["rows_outside_tables"] == 2
    assert result.warnings[0].startswith("row 5 (t = 4): 'x' is outside the table 'f', which runs from 0 to 2")


def test_a_checkpoint_notices_other_values_but_not_another_layout(tmp_path):
    model, path = compiled(MAP), tmp_path / "state"
    online = pickle.loads(pickle.dumps(model.online("ekf", tables={"height": POINTS}, checkpoint=path)))
    online.update({"y": 90})
    online.save()
    with pytest.raises(clgdsl.DataError, match="other values in the table 'height'"):
        model.infer({"y": [95]}, "ekf", tables={"height": GRID + 1e-9}, checkpoint=path)
    assert model.infer({"y": [95]}, "ekf", tables={"height": GRID}, checkpoint=path).loglik == pytest.approx(
        model.infer({"y": [90, 95]}, "ekf", tables={"height": POINTS}).loglik
    )


CURVE = """
param gain = 1 in (0, inf)
state { x ~ normal(0.5, sd = 0.3) }
transition { x' ~ normal(0.9 * x, sd = 0.3) }
measure { y ~ normal(where(gain > 0, f(gain * x), 0), sd = 0.1 + f(x)^2 / 50) }
"""


@pytest.mark.parametrize("method", ["tf-guided", "tf-adaptive", "smooth"])
def test_a_table_acts_as_the_same_curve_written_out(method):
    knots, values = [-9, -1, 0, 0.5, 9], [-3, -1, 0.2, 2, 4]
    written, table = compiled(f"fn f(a) = interp(a, {knots}, {values})" + CURVE), compiled("table f(a)" + CURVE)
    tables = {"f": {"a": knots, "f": values}}
    data = table.simulate(60, tables=tables)
    pd.testing.assert_frame_equal(data, written.simulate(60))
    forward = "tf-adaptive" if method == "smooth" else None
    ours, theirs = table.infer(data, method, tables=tables), written.infer(data, method, forward=forward)
    assert np.sqrt(np.mean(((ours.mean - theirs.mean) / theirs.sd) ** 2)) < 0.001
    if method == "smooth":
        fits = table.fit(data, "ekf", tables=tables), written.fit(data, "ekf")
        assert fits[0].params["gain"] == pytest.approx(fits[1].params["gain"], rel=1e-3)
