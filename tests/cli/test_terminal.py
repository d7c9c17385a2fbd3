"""What a person sees: short tables, the verdict first, and a short plan."""

import os
import pty
import subprocess

import numpy as np

from support import COMMAND, EXAMPLES, WALK, compiled, example, run


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=theirs, stderr=subprocess.PIPE, text=True
    ) as process:
        messages = process.communicate(timeout=120)[1]
    os.close(theirs)
    with open(ours, "rb", buffering=0) as screen:
        return screen.read(1 << 16).decode().splitlines(), messages


def test_a_terminal_gets_a_short_rounded_table():
    lines, messages = on_a_terminal("infer", EXAMPLES / "nile.clg", EXAMPLES / "nile.csv")
    assert len(lines) == 10 and lines[0].split() == ["year", "level", "level_sd", "loglik"]
    assert lines[1].split()[:3] == ["1871", "1120", "122.88"] and lines[-1].startswith("1970") and "..." in lines[5]
    assert "100 rows of 4 columns; -o FILE" in messages


def test_the_verdict_and_warnings_come_first():
    model = compiled(WALK)
    data = model.simulate(200)
    heads = [line.partition(":")[0] for line in str(model.infer(data)).splitlines()[1:]]
    assert heads == ["verdict", "passed", "truth"]
    drifting = str(model.infer({"y": np.arange(60.0)}))
    assert "does not describe the data" in drifting and "surprising" not in drifting and "passed" not in drifting
    data.loc[50, "y"] += 40
    lines = str(model.infer(data)).splitlines()
    assert lines[1].startswith("verdict: read the warning") and lines[2].startswith("warning: row 51")
    assert sum(line.startswith("surprising: row 51") for line in lines) == 1


def test_check_is_short_unless_asked():
    short, long = (run("check", EXAMPLES / "system_a.clg", *more).stdout for more in ([], ["--methods"]))
    assert len(short.splitlines()) <= 12 and "y_N, read from nonlinear states only" in short
    assert "smpf1" in long and "smpf1" not in short


def test_results_show_as_tables_in_a_notebook():
    model = example("nile")
    for shown, cell in ((model.plan(), "linear</th>"), (model.fit(EXAMPLES / "nile.csv"), "level_var</td>")):
        assert cell in shown._repr_html_()
    assert "<b>" not in compiled(WALK).infer({"id": ["<b>"], "y": [1]}, by="id")._repr_html_()
