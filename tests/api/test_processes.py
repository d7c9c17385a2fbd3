"""Copies, pickles, other processes, and the caller's JAX settings."""

import copy
import os
import pickle
import sys

import jax
import numpy as np
import pytest

import clgdsl
from support import EXAMPLES, WALK, compiled, example, run

PYTHON = [sys.executable]


def test_names_are_plain_strings():
    model = example("radar")
    plan, frame = model.plan(), model.simulate(1)
    names = [*model.states, *model.measurements, *model.params, plan.model, *plan.nonlinear, *plan.reasons, *frame]
    assert set(map(type, names)) == {str}


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_results_and_online_filters_can_be_copied(duplicate):
    model, y = compiled(WALK), [1 + 1e-12, 2.0, 0.5, 3.0]
    result, online = model.infer({"y": y}), model.online()
    assert duplicate(result).to_frame().equals(result.to_frame()) and repr(duplicate(result)) == repr(result)
    estimate = [online.update({"y": value}) for value in y[:3]][-1]
    other = duplicate(online)
    assert duplicate(estimate) == estimate and other.update({"y": -5.0})["x"] < 0
    assert duplicate(online).update({"y": y[3]})["x"] == online.update({"y": y[3]})["x"] == result.mean[3, 0]
    assert online.loglik == pytest.approx(result.loglik) and other.summary["rows"] == 4


def test_disable_jit():
    with jax.disable_jit():
        model = clgdsl.compile(WALK)
        mean, loglik = model.infer({"y": [2.0]}).mean, model.log_likelihood({"y": [2.0]})()
    np.testing.assert_allclose([mean[0, 0], loglik], [1.4, -0.1 - np.log(10 * np.pi) / 2])


def test_a_forked_pool_is_told_the_cure(tmp_path):
    (tmp_path / "script.py").write_text(
        f"""import multiprocessing, clgdsl
model = clgdsl.compile({WALK!r})
def work(y, method="kf"):
    try:
        return model.infer({{"y": [y]}}, method).mean[0, 0].round(3)
    except clgdsl.ClgError as error:
        return error
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work, [2.0]).get(60))
        print(pool.apply_async(work, [2.0, "ukf"]).get(60))
    work(2.0)
"""
    )
    *before_jax, compiled_before, after = run("script.py", command=PYTHON, cwd=tmp_path).stdout.split("\n", 3)
    assert before_jax == ["1.4", "1.4"] and compiled_before == "1.4" and 'get_context("spawn")' in after


def test_jobs_in_a_script_with_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        f"""import clgdsl
try:
    clgdsl.compile({WALK!r}).infer({{"id": [1, 2], "y": [1, 2]}}, by="id", jobs=2)
except clgdsl.OptionError as error:
    print(error)
"""
    )
    done = run("script.py", command=PYTHON, cwd=tmp_path)
    assert 'if __name__ == "__main__":' in done.stdout and not done.stderr


def test_a_damaged_cache_entry_is_replaced(tmp_path):
    arguments, environment = ("infer", EXAMPLES / "nile.clg", EXAMPLES / "nile.csv"), {"CLGDSL_CACHE": str(tmp_path)}
    first = run(*arguments, env=os.environ | environment)
    (entry,) = tmp_path.glob("*.code")
    entry.write_bytes(entry.read_bytes()[:100])
    again = run(*arguments, env=os.environ | environment)
    assert (again.stdout, again.stderr) == (first.stdout, first.stderr) and entry.stat().st_size > 1000
