"""The estimate's `trouble` is set from the row that `infer` names in its warning."""

import re

import numpy as np
import pytest

from c_programs import Library
from support import WALK, compiled

MARKS = """input which
state { x ~ normal(0, sd = 0.1); marks[3] ~ normal([1, 2, 3], sd = 0.1) }
transition { x' ~ normal(x, sd = 0.01); marks' = marks }
measure { y ~ normal(marks[which] - x, sd = 0.1) }"""
STUCK = """state { x ~ normal(0, sd = 1) }
transition { x' ~ normal(x, sd = 0.001) }
measure { y ~ student_t(5, x, 0.1) }"""


def assert_set_as_warned(found, result, sign, words):
    (warning,) = [text for text in result.warnings if words in text]
    first = int(re.search(r"row (\d+)", warning)[1])
    assert (found.trouble.astype(int) & sign).tolist() == [0] * (first - 1) + [sign] * (len(found) - first + 1)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_gate_that_shuts_a_sensor_out(precision, tmp_path):
    library = Library(tmp_path, model := compiled(WALK), gate=4, precision=precision)
    outliers = {"y": [0, 0, 90, 90, np.nan, 90, 90, 0, 90, 0]}
    assert not library.run(outliers)[0].trouble.any() and not model.infer(outliers, gate=4).warnings
    jump = {"y": [0, 0, 90, 90, np.nan, 90, 90, 90, 0, 0]}
    assert_set_as_warned(library.run(jump)[0], model.infer(jump, gate=4), 2, "in a row")


def test_other_landmarks_do_not_hide_one_that_is_shut_out(tmp_path):
    model, which = compiled(MARKS), np.arange(24) % 3
    data = {"which": which, "y": which + 1.0 + 5 * (which == 1)}
    assert_set_as_warned(Library(tmp_path, model, gate=4).run(data)[0], model.infer(data, gate=4), 2, "in a row")


def test_a_wild_reading(tmp_path):
    model, data = compiled(WALK), {"y": [0, 1, 0, 40, 40, 40, 40, 40]}
    assert_set_as_warned(Library(tmp_path, model).run(data)[0], model.infer(data), 4, "sds from its prediction")


def test_particles_that_lose_the_track(tmp_path):
    library = Library(tmp_path, model := compiled(STUCK), "pf", particles=32)
    data = {"y": np.linspace(0, 3, 150)}
    assert_set_as_warned(library.run(data)[0], model.infer(data, "pf", particles=32), 1, "do not trust")


def test_a_state_may_have_the_name(tmp_path):
    header, _ = compiled(re.sub(r"\bx\b", "trouble", WALK)).export(tmp_path)
    assert re.search(r"trouble; +/\* mean(.|\n)*trouble_; +/\* 0, or", header.read_text())
