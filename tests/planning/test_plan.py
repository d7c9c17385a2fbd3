import json
import subprocess
import sys

import pytest

import clgdsl
from clgdsl.planning.methods import METHODS
from support import EXAMPLES, example, run


def test_check_prints_the_plan_as_json():
    plan = json.loads(run("check", EXAMPLES / "system_a.clg", "--method", "tf", "--json").stdout)
    wanted = {"linear": ["x[0]", "x[1]"], "nonlinear": ["s"], "y_L": ["gap"], "y_NL": ["mixed"], "y_N": ["square"]}
    assert plan.items() >= (wanted | {"shared_covariance": True, "method": "tf"}).items()
    assert plan["methods"].keys() == METHODS.keys()


def test_check_does_not_import_jax():
    arguments = [sys.executable, "-X", "importtime", "-m", "clgdsl", "check", EXAMPLES / "radar.clg"]
    imports = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    assert " lark" in imports and not any(f" {name}" in imports for name in ("jax", "pandas", "pyarrow", "scipy"))


@pytest.mark.parametrize(
    ("name", "requested", "method", "words"),
    [
        ("nile", "auto", "kf", "exact"),
        ("nile", "smooth", "rts", "exact"),
        ("nile", "ffbs", "rts", "nothing for ffbs to sample"),
        ("agent", "kf", "kf", "as requested"),
        ("agent", "tf", "mpf", "z_N does not exist"),
        ("radar", "tf1", "tf1", "iterating narrows"),
        ("schon", "smooth", "laplace", "the data decide"),
        ("growth", "tf1", "tf1", "cannot be expected to learn"),
        ("radar", "ffbs", "ffbs", "no noise of their own"),
        ("inertial", "smooth", "ffbs", "runs over tf-adaptive"),
        ("volatility", "auto", "tf-guided", "point particles are safe"),
        ("system_a", "auto", "tf-guided", "point particles are safe"),
        ("system_c", "auto", "tf-adaptive", "one Gaussian while one will do"),
        ("pendulum", "auto", "tf-adaptive", "draws the noise in which its equations are nonlinear"),
    ],
)
def test_the_choice_and_its_reason(name, requested, method, words):
    plan = example(name).plan(requested)
    assert plan.method == method and words in " ".join([plan.why, *plan.notes])


def test_the_plan_says_what_the_data_will_decide_among():
    among = ["laplace", "tf-guided", "tf-adaptive"]
    assert example("volatility").plan().tried == {"smooth": among, "likelihood": among}
    assert "tries laplace and tf-guided on the data, and falls back on tf-adaptive" in str(example("volatility").plan())
    assert example("pendulum").plan().tried["smooth"] == example("nile").plan().tried["likelihood"] == []


def test_the_choice_follows_the_params():
    plan = json.loads(
        run("check", EXAMPLES / "volatility.clg", "--set", "memory=0.9999", "--set", "shock=0.001", "--json").stdout
    )
    assert (example("volatility").plan().method, plan["method"]) == ("tf-guided", "tf-adaptive")


def test_noise_that_is_only_partly_shared_draws_no_note():
    assert not example("pendulum").plan("ffbs").notes


def test_a_refusal_gives_the_reason_and_a_method_that_works():
    with pytest.raises(clgdsl.OptionError, match=r"(?s)needs a linear model, and 's' enters .*method='tf-guided'"):
        example("system_c").plan("kf")
    with pytest.raises(clgdsl.OptionError, match="did you mean 'tf-guided'"):
        example("system_c").plan("tf_guided")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 0}, "particles= must be a whole number"),
        ({"resample_below": 2}, "from 0 to 1"),
        ({"iterations": (3, 2), "method": "tf-guided"}, "one count"),
        ({"seed": -1}, "seed="),
        ({"lag": 3}, "lag= needs a smoother"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"params": {"qq": 1}}, "did you mean 'q'"),
        ({"params": {"q": -1}}, r"in \(0, inf\)"),
        ({"skip_done": True}, "needs checkpoint="),
        ({"particle": 5}, "did you mean 'particles'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(clgdsl.OptionError, match=words):
        example("system_b").infer({"square": [0], "direct": [0], "mixed": [2]}, **options)


def test_an_option_that_does_nothing_is_warned_of():
    with pytest.warns(clgdsl.ClgWarning, match="particles= has no effect on kf"):
        example("nile").infer(EXAMPLES / "nile.csv", particles=50)
