"""Expressions mean what they do in NumPy, and statements may be laid out freely."""

import math

import numpy as np
import pytest

import clgdsl
from support import WALK

MEANINGS = {
    "1 + 2 * 3": 7,
    "8 / 4 / 2": 1,
    "7 - 2 - 1": 4,
    "-2^2": -4,
    "2^3^2": 512,
    "2 ** -1": 0.5,
    "1.5e1 + .5 + 2.": 17.5,
    "1 < 2 < 2": 0,
    "not 1 > 2 and 3 != 4": 1,
    "0 and 1 or 1": 1,
    "[1, 2, 3][-1]": 3,
    "[1, 2, 3, 4][1:3]": [2, 3],
    "[1, 2, 3, 4][::-2]": [4, 2],
    "[[1, 2], [3, 4]][:, 0]": [1, 3],
    "[[1, 2], [3, 4]] @ [1, -1] * 2": [-2, -2],
    "[1, 2] @ [[1, 2], [3, 4]]": [7, 10],
    "[[1, 2], [3, 4]] * [10, 1]": [[10, 2], [30, 4]],
    "(1 +\n 2 # a comment inside\n)": 3,
    "transpose([[1, 2], [3, 4]])": [[1, 3], [2, 4]],
    "concat(1, [2, 3], zeros(1), ones(1))": [1, 2, 3, 0, 1],
    "block_diag(2, eye(2))": np.diag([2, 1, 1]),
    "diag([1, 2]) @ diag([[5, 6], [7, 8]])": [5, 16],
    "sum([[1, 2], [3, 4]], axis = 0)": [4, 6],
    "[norm([3, 4]), hypot(5, 12), mod(-1, 3), floor(-0.5), sign(-2), abs(-2)]": [5, 13, 2, -1, -1, 2],
    "[min(3, 1, 2), max([4, 9]), clip(7, 0, 5), where(0, log(-1), 2)]": [1, 9, 5, 2],
    "interp([-1, 0.5, 9], [0, 1, 2], [10, 20, 0])": [10, 15, 0],
    "wrap([pi, -pi, 7])": [math.pi, math.pi, 7 - math.tau],
    "[logistic(-800), logistic(1), softplus(800), atan2(1, -1)]": [0, 1 / (1 + 1 / math.e), 800, 0.75 * math.pi],
}


@pytest.mark.parametrize("text", MEANINGS)
def test_an_expression(text):
    np.testing.assert_allclose(clgdsl.compile(f"{WALK}param value = {text}").params["value"], MEANINGS[text])


def test_names_may_be_keywords_built_ins_or_greek():
    model = clgdsl.compile(
        """time time; input state; param θ = 2
        measure { sum ~ normal(sum([linear, model]) * θ + state, sd = 1) }
        transition { linear' = linear; model' = model }
        linear { linear ~ normal(0, sd = 1); model = 3 }"""
    )
    assert (model.states, model.measurements, model.inputs) == (["linear", "model"], ["sum"], ["state"])
    assert model.measurement([1, 3], inputs={"state": 0.5}) == 8.5


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_models_as_people_save_them(encoding, end, tmp_path):
    text = "# Schön\n" + WALK.replace("x", "höhe").replace(" ~ ", "\t~\t")
    (tmp_path / "m.clg").write_bytes(text.replace("\n", end).encode(encoding))
    assert clgdsl.load(tmp_path / "m.clg").source == text


def test_a_colour_code_is_named_and_its_bracket_not_blamed():
    with pytest.raises(clgdsl.ClgError, match=r"<model>:1:1: error: a terminal's colour code"):
        clgdsl.compile("\x1b[32m" + WALK)


def test_unused_names_and_blind_states_get_warnings():
    model = clgdsl.compile(WALK + "const k = 1\nstate { z ~ normal(0, sd = 1) }\ntransition { z' = z }")
    assert [warning.splitlines()[0] for warning in model.warnings] == [
        "<model>:4:7: warning: 'k' is never used",
        "<model>:5:9: warning: no measurement can ever inform 'z'",
    ]
