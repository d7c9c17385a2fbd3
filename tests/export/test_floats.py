"""Filters in single precision: their numbers, what they refuse, and the check on data."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import clgdsl
from c_programs import SANITIZED, STRICT, Library, call, through_c
from random_models.routes import FAMILIES
from support import EXAMPLES, WALK, compiled, example, run

OCV = {"ocv": EXAMPLES / "battery.ocv.csv"}
FAR = """state {{ p ~ normal({}, sd = 1) }}
transition {{ p' ~ normal(p, sd = 0.001) }}
measure {{ y ~ normal(p, sd = 0.005) }}"""
LINE = """time stamp
state {{ p ~ normal(0, sd = 1)
  v ~ {} }}
transition {{ der(p) = v; der(v) ~ white(0, sd = 0.1) }}
measure {{ y ~ normal(p, sd = 1) }}"""


def in_sds(found, expected, names):
    ends = ("", "_sd")
    return max(((found[x + end] - expected[x + end]).abs() / expected[f"{x}_sd"]).max() for x in names for end in ends)


def test_a_battery_at_epoch_times_has_no_double_in_its_step(tmp_path):
    model, data = example("battery"), pd.read_csv(EXAMPLES / "battery.csv")
    data["stamp"] += np.random.default_rng(0).uniform(0, 0.2, len(data))
    found = through_c(tmp_path, model, data, "ekf", ["gcc", *SANITIZED], precision="single", tables=OCV)
    assert in_sds(found, model.infer(data, "ekf", tables=OCV).to_frame(), model.states) < 0.01
    source = (tmp_path / "demo.c").read_text()
    assert "double" not in source[source.index("void check(") : source.index("demo_default_params(void) {")]
    call("gcc", "-std=c99", *STRICT, "-Wdouble-promotion", "-Wfloat-conversion", "-c", "demo.c", cwd=tmp_path)


def test_a_navigator_with_a_report_is_small_and_leaves_doubles_as_they_were(tmp_path):
    model, data = clgdsl.load(EXAMPLES / "inertial.clg"), pd.read_csv(EXAMPLES / "inertial.csv")[:1500]
    library = Library(tmp_path, model, "ekf", precision="single", check=data)
    expected = model.infer(data, "ekf").to_frame()
    assert (
        in_sds(library.run(data)[0], expected, [name for name in expected if re.match(r"(p|angles)\[.\]$", name)])
        < 0.02
    )
    assert len(library.blank()) * 8 < 12_000
    # The check compiled `infer` while the step in floats was in hand.
    fresh = clgdsl.compile(model.source + "\n").infer(data, "ekf").to_frame()
    pd.testing.assert_frame_equal(expected, fresh, check_exact=True)


@pytest.mark.parametrize(("method", "options"), [("ekf", {"iterations": 2}), ("ukf", {"gate": 4, "predictions": True})])
def test_an_integrator_and_a_function_of_the_users(method, options, tmp_path):
    weights = np.array([0.9, 0.1])
    model = clgdsl.compile(
        """time stamp
        state { angle: angle ~ normal(2.5, sd = 0.2); rate ~ normal(0.3, sd = 0.4) }
        transition { der(angle) = rate; der(rate) ~ white(-3 * sin(angle) - 0.2 * rate, var = 0.05) }
        measure { height ~ student_t(5, seen(angle), 0.1) }
        report is_up = abs(angle) > 1.5""",
        {"seen": lambda x: jnp.array([jnp.cos(x), jnp.sin(x)]) @ weights},
    )
    data = model.simulate(200, dt=0.2)
    found = through_c(tmp_path, model, data, method, precision="single", check=data, **options)
    assert in_sds(found, model.infer(data, method, **options).to_frame(), ["rate"]) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_long_records_keep_a_positive_covariance(seed, tmp_path):
    traits = {"states": 3 + seed, "marks": 0, "heading": False, "widest prior": 0, "exact sensor": False, "sensors": 2}
    problem = FAMILIES["linear"](seed, "linear", form="dense", rows=20_000, **traits)
    model, states = problem.model, problem.model.states
    library = Library(tmp_path, model, "kf", precision="single", params=problem.params, cov=states)
    found, statuses = library.run(problem.computed)
    assert not statuses.any()
    assert problem.gap(found, model.infer(problem.data, "kf", params=problem.params).to_frame()) < 0.01
    cov = found.filter(regex=r"^cov\(").to_numpy().reshape(-1, len(states), len(states))
    # Rows at one time add no noise, which leaves the true covariance all but singular.
    sds = np.sqrt(cov.diagonal(0, 1, 2))
    assert sds.min() > 0 and np.linalg.eigvalsh(cov / sds[:, None] / sds[..., None]).min() > -1e-4


def test_a_covariance_that_rounding_ruins_gets_a_status(tmp_path):
    """Two states drift far apart along one line only, and then a precise sensor reads across it."""
    model = compiled("""input push
        state { a ~ normal(0, sd = 1); b ~ normal(0, sd = 1); c ~ normal(0, sd = 1) }
        noise w ~ normal(0, sd = push)
        transition { a' = a + w; b' = b + 0.7 * w; c' = c + 0.3 * w }
        measure { y ~ normal(a - b - c, sd = 0.01); z ~ normal(a + b, sd = 0.01) }""")
    library, stopped = Library(tmp_path, model, precision="single", cov=["a", "b", "c"]), 0
    for push in np.geomspace(1, 1e6, 60):
        found, statuses = library.run({"push": [push, 0, 0, 0], "y": [np.nan, 0, 0, 0], "z": [np.nan, np.nan, 0, 0]})
        assert set(statuses) <= {0, 7} and (push > 30 or not statuses.any())
        variances = found.loc[statuses == 0, ["a_sd", "b_sd", "c_sd"]]
        assert (variances > 0).all(axis=None) or push > 1e3
        stopped += statuses.any()
    assert stopped > 5


@pytest.mark.parametrize(
    ("prior", "message"),
    [("diffuse", r":3:\d+: error: a diffuse start needs doubles"), ("normal(0, sd = 1e5)", r":3:\d+: .* 7e\+04 times")],
)
def test_a_prior_that_needs_doubles_is_refused_with_its_line(prior, message, tmp_path):
    with pytest.raises(clgdsl.ModelError, match=message):
        compiled(LINE.format(prior)).export(tmp_path, precision="single")
    assert not list(tmp_path.iterdir())


def test_particles_are_refused_with_a_method_that_works(tmp_path):
    with pytest.raises(clgdsl.OptionError, match=r"tf-adaptive has particles, which need doubles; use method='ekf'"):
        example("radar").export(tmp_path, precision="single")


@pytest.mark.parametrize(("prior", "is_wide"), [("normal(0, sd = 10)", False), ("normal(0, sd = 1e9)", True)])
def test_doubles_keep_the_arithmetic_for_a_wide_prior_only_if_there_is_one(prior, is_wide, tmp_path):
    model, data = compiled(LINE.format(prior)), {"stamp": np.arange(9.0), "y": np.sin(np.arange(9.0))}
    found, _ = (library := Library(tmp_path, model)).run(data)
    assert in_sds(found, model.infer(data).to_frame(), ["p", "v"]) < 1e-9
    assert (len(library.blank()) > 30) == is_wide


def test_the_check_prints_the_gap_or_writes_nothing(tmp_path):
    for start, status, message in (
        (0, 0, r"on 50 rows, the largest gap from infer is .*e-0\d sd"),
        (6.4e6, 1, "'p' is"),
    ):
        (tmp_path / "m.clg").write_text(FAR.format(start))
        pd.DataFrame({"Y": start + 0.3 + np.sin(np.arange(50)) / 200}).to_csv(tmp_path / "m.csv", index=False)
        words = "export", "m.clg", "--precision", "single", "--check", "m.csv", "--column", "y=Y", "-o", f"to{status}"
        assert re.search(message, run(*words, status=status, cwd=tmp_path).stderr)
        assert (tmp_path / f"to{status}").exists() != status
    assert "--c" not in (tmp_path / "to0/m.h").read_text()


def test_the_check_sees_a_report_that_loses_its_digits_and_a_row_that_overflows(tmp_path):
    with pytest.raises(clgdsl.InferenceError, match="'far' is"):
        compiled(WALK + "report far = x + 1e9").export(tmp_path, precision="single", check={"y": [1.0, 2.0]})
    with pytest.raises(clgdsl.InferenceError, match="stops at row 2"):
        compiled(WALK).export(tmp_path, precision="single", check={"y": [1.0, 1e30]})


def test_the_check_passes_what_is_known_exactly_and_any_filter_in_doubles(tmp_path):
    exact = compiled("""state { x ~ normal(0, sd = 1); z ~ normal(0, sd = 1); k = 0.1 }
        transition { x' ~ normal(0.6 * x + z, sd = 1); z' ~ normal(0.3 * z, sd = 1); k' = k + 0.1 }
        measure { y ~ normal(x + z, sd = 0) }
        report total = x + z""")
    assert exact.export(tmp_path / "a", precision="single", check=exact.simulate(300))
    assert example("growth").export(tmp_path / "b", "pf", particles=64, check=example("growth").simulate(10))
    assert example("nile").export(tmp_path / "c", check=EXAMPLES / "nile.csv")
