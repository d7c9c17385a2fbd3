"""Runs the README, the manual and the examples as a reader would, in an empty folder."""

import json
import os
import re
import shlex
import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import pytest
from pygments.lexers import get_lexer_for_filename
from pygments.token import Error, Name

import clgdsl
from clgdsl import limits
from clgdsl.cli.examples import example_names, suggested_commands
from clgdsl.compiler.builtins.distributions import NAMES
from clgdsl.compiler.builtins.functions import BUILT_INS
from clgdsl.compiler.frontend.randomness import STARTS
from support import COMMAND, EXAMPLES, ROOT, forked, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+(?:,\d{3}\b)*(?:\.\d+)?(?:e-?\d+)?"


def shell(command, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    if re.fullmatch(r"clgdsl [^|<>;&$*#]*", command) and "--jobs" not in command:
        done = forked(shlex.split(command)[1:], folder, joins_streams=True)
    else:
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(command, shell=True, cwd=folder, env=environment, text=True, **streams)
    assert "Traceback" not in done.stdout, done.stdout
    return done


def assert_shown(shown, printed, is_exact):
    """A particle method's numbers differ between processors. Any other may differ by one in its last digit."""
    shown = " ".join(shown.split())
    pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, shown)))
    found = re.search(pattern, " ".join(printed.split()))
    assert found, printed
    for expected, actual in zip(re.findall(NUMBER, shown), found.groups(), strict=True) if is_exact else ():
        expected, actual = (Decimal(number.replace(",", "")) for number in (expected, actual))
        last_digit = expected.as_tuple().exponent
        assert abs(actual - expected) <= (Decimal(10) ** last_digit if last_digit < 0 else 0), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    """Blocks marked sh install things or need other machines. They are the only code that is not run."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, title, code in re.findall(r'(?ms)^```(\w*)(?: title="(.*?)")?\n(.*?)^```', page.read_text("utf-8")):
        assert kind in ("clg", "console", "python", "math", "text", "sh", "c")
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif kind == "clg":
            assert not clgdsl.compile(code).warnings
        elif kind == "python":
            exec(code, names)
        elif kind == "console":
            for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", code):
                done = shell(command, tmp_path)
                assert done.returncode == 2 * bool(re.search(r"(?m)(^|\d: )error: ", shown)), done.stdout
                for part in shown.split("...\n"):
                    assert_shown(part, done.stdout, is_exact=not re.search(r"\d (particles|draws,)", shown))


@pytest.mark.parametrize("name", example_names())
def test_an_example(name, tmp_path):
    assert suggested_commands(name)[0] in run("example", name, cwd=tmp_path).stdout
    for command in suggested_commands(name):
        done = shell(command, tmp_path)
        assert done.returncode == 0 and "warning" not in done.stdout.lower(), done.stdout
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_every_example_compiles_without_a_warning():
    assert not [name for name in example_names() if clgdsl.load(EXAMPLES / f"{name}.clg").plan().warnings]


def test_examples_are_listed_and_never_replace_the_users_work(tmp_path):
    assert re.search(r"(?m)^radar +A target seen by radar", run("example").stdout)
    (tmp_path / "nile.csv").write_text("mine")
    assert "exists and differs" in run("example", "nile", status=2, cwd=tmp_path).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert (tmp_path / "clgdsl/py.typed").exists()
    run("example", "nile", command=COMMAND, cwd=tmp_path)
    assert "kf" in run("check", "nile.clg", command=COMMAND, cwd=tmp_path).stdout
    script = "from clgdsl.shipped import shipped; print(shipped('grammar/clg.lark'))"
    assert shell(f'python -c "{script}"', tmp_path).stdout.startswith(str(tmp_path / "clgdsl/_shipped"))


def test_both_highlighters_and_the_manual_know_every_word():
    keywords = re.findall(r"/(\w+)\\b/", (ROOT / "grammar/clg.lark").read_text())
    patterns = json.loads((ROOT / "grammar/clg.tmLanguage.json").read_text())["patterns"]
    lexer, manual = get_lexer_for_filename("model.clg"), (ROOT / "docs/language.md").read_text("utf-8")
    assert len(keywords) == 24
    for word in [
        *keywords,
        *BUILT_INS,
        *NAMES,
        "counter",
        "steps",
        "white",
        "der",
        *STARTS,
        "pi",
        "inf",
        "dt",
        "angle",
        "y_NL",
    ]:
        kind, text = next(lexer.get_tokens(f"{word} ("))
        assert text == word and kind is not Name
        assert any(found[0] == word for rule in patterns if (found := re.match(rule["match"], f"{word} (")))
        assert re.search(rf"`[^`\n]*\b{word}\b[^`\n]*`", manual), word
    for path in EXAMPLES.glob("*.clg"):
        assert Error not in dict(lexer.get_tokens(path.read_text("utf-8")))


def test_the_manual_states_every_limit():
    manual = (ROOT / "docs/limits.md").read_text("utf-8")
    assert all(f"| {value:,} |" in manual for name, value in vars(limits).items() if name.isupper())


def test_the_demo(tmp_path):
    done = shell(f"python {ROOT / 'docs/demo.py'}", tmp_path)
    assert "turbo filter (tf)" in done.stdout and len(done.stdout.splitlines()) < 12
    assert (tmp_path / "demo.png").stat().st_size > 10_000
