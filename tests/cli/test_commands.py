"""The commands, each as a process of its own."""

import io
import json
import os
import pty
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest

import clgdsl
from clgdsl.files import write_json
from support import COMMAND, EXAMPLES, WALK, command_after, example, run

NILE = [EXAMPLES / "nile.clg", EXAMPLES / "nile.csv"]


def table(text):
    return pd.read_csv(io.StringIO(text), engine="pyarrow")


def test_infer_reads_what_simulate_writes_and_numbers_read_back_exactly(tmp_path):
    model = EXAMPLES / "system_b.clg"
    simulated = run("simulate", model, "--rows", 30, "--seed", 3, "--set", "q=0.02").stdout
    data = example("system_b").simulate(30, seed=3, params={"q": 0.02})
    assert table(simulated).equals(data) and list(data) == ["t", "square", "direct", "mixed", "x", "s"]
    options = ["--method", "tf", "--particles", 50, "--iterations", 3, "--resample-below", 1, "--seed", 2]
    done = run("infer", model, "-", *options, "--summary", tmp_path / "run.json", input=simulated)
    result = example("system_b").infer(data, "tf", particles=50, iterations=3, resample_below=1, seed=2)
    assert table(done.stdout).equals(result.to_frame())
    summary = json.loads((tmp_path / "run.json").read_text())
    assert summary.items() >= {"method": "tf", "particles": 50, "seed": 2, "params": {"q": 0.01, "r": 0.001}}.items()
    assert summary["loglik"] == pytest.approx(result.loglik) and "\x1b" not in done.stderr


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet", "out.jsonl"])
def test_the_extension_chooses_the_format(name, tmp_path):
    assert run("infer", *NILE, "-o", tmp_path / name).stdout == ""
    read = {".parquet": pd.read_parquet, ".jsonl": lambda path: pd.read_json(path, lines=True)}
    frame = read.get((tmp_path / name).suffix, pd.read_csv)(tmp_path / name)
    pd.testing.assert_frame_equal(frame, example("nile").infer(NILE[1]).to_frame(), rtol=1e-12)


def test_a_parquet_column_takes_the_type_that_fits_all_its_rows(tmp_path):
    (tmp_path / "m.clg").write_text(WALK + "time at")
    (tmp_path / "data.csv").write_text("id,at,y\n" + "".join(f"007,{at},1\n" for at in [*range(40_000), 40_000.5]))
    run("infer", "m.clg", "data.csv", "--by", "id", "-o", "out.parquet", cwd=tmp_path)
    assert pd.read_parquet(tmp_path / "out.parquet").iloc[-2:, :2].to_numpy().tolist() == [
        ["007", 39_999],
        ["007", 40_000.5],
    ]


def test_fit_then_smooth_with_paths_and_a_plot(tmp_path):
    assert "level_var" in run("fit", *NILE, "-o", "fit.json", cwd=tmp_path).stderr
    options = ["--params", "fit.json", "--paths", "paths.csv", "--trajectories", 7, "--plot", "nile.png"]
    done = run("infer", *NILE, "--method", "smooth", *options, cwd=tmp_path)
    assert table(done.stdout).loglik.sum() == pytest.approx(json.loads((tmp_path / "fit.json").read_text())["loglik"])
    paths = pd.read_csv(tmp_path / "paths.csv")
    assert list(paths) == ["path", "year", "level", "volume"] and len(paths) == 700
    assert (tmp_path / "nile.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check", "absent.clg"], "cannot read absent.clg"),
        (["check", NILE[1]], "nile.csv:1:1: error"),
        (["infer", NILE[0], "absent.csv"], "cannot read absent.csv"),
        (["infer", *NILE, "--set", "level_var"], "--set takes a name and a value"),
        (["infer", *NILE, "--params", NILE[1]], "has no param 'year'"),
        (["infer", *NILE, "--params", "/dev/null"], "is not JSON"),
        (["infer", *NILE, "--column", "volume=Flow"], "no column 'Flow'"),
        (["infer", *NILE, "-o", "absent/out.csv"], "there is no folder"),
        (["infer", *NILE, "--paths", "paths.csv"], "--paths needs a smoother"),
        (["infer", *NILE, "--plot", "a.png", "--show", "levl"], "did you mean 'level'"),
        (["infer", *NILE, "--partcles", "5"], "--particles"),
    ],
)
def test_a_fault_of_the_users_exits_2(arguments, words, tmp_path):
    assert words in run(*arguments, status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


def test_an_input_is_never_overwritten(tmp_path):
    (tmp_path / "data.csv").write_bytes(NILE[1].read_bytes())
    (tmp_path / "link.csv").symlink_to("data.csv")
    for option in ("-o", "--summary", "--checkpoint"):
        assert "overwrite" in run("infer", NILE[0], "data.csv", option, "link.csv", status=2, cwd=tmp_path).stderr
    assert (tmp_path / "data.csv").read_bytes() == NILE[1].read_bytes()


def test_users_text_stays_text(tmp_path):
    (tmp_path / "m.clg").write_text(WALK)
    data = "@who,y\n=1+1,1\n[red]$\\frac$,2\n\x1b[2J,900\n-5,1\n"
    done = run("infer", "m.clg", "-", "--by", "@who", "--plot", "a.svg", input=data, cwd=tmp_path)
    assert table(done.stdout)["'@who"].tolist() == ["'=1+1", "[red]$\\frac$", "\x1b[2J", "-5"]
    assert "'\ufffd[2J', row 1" in done.stderr and "\x1b" not in done.stderr


@pytest.mark.parametrize("no_color", ["", "1"])
def test_colour_only_on_a_terminal_that_allows_it(no_color):
    ours, theirs = pty.openpty()
    environment = os.environ | {"NO_COLOR": no_color, "TERM": "xterm"}
    subprocess.run([*COMMAND, "check", "absent.clg"], stderr=theirs, env=environment)
    assert (b"\x1b[" in os.read(ours, 1000)) == (not no_color)


def test_version_help_and_completion():
    assert run("--version").stdout == f"clgdsl {clgdsl.__version__}\n"
    for command in ("check", "infer", "simulate", "compare", "fit", "example"):
        assert f"Example: clgdsl {command}" in run(command, "--help").stdout
    asking = {"_CLGDSL_COMPLETE": "complete_bash", "COMP_WORDS": "clgdsl infer --method tf-g", "COMP_CWORD": "3"}
    assert run(env=os.environ | asking).stdout.split() == ["tf-guided"]


def test_a_cache_folder_that_cannot_be_used_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    usual = run("infer", *NILE).stderr
    for folder in ("file/cache", "open", "private", "private"):
        done = run("infer", *NILE, env=os.environ | {"CLGDSL_CACHE": str(tmp_path / folder)})
        assert done.stderr == usual and len(table(done.stdout)) == 100
    assert not list((tmp_path / "open").iterdir()) and list((tmp_path / "private").iterdir())
    assert (tmp_path / "private").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("ending", ["end of input", "closed pipe", "interrupt"])
def test_a_pipe_is_answered_line_by_line_and_ends_cleanly(ending):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen(
        [
            *command_after("import signal as s; s.signal(s.SIGINT, s.default_int_handler); s.alarm(120)"),
            "infer",
            NILE[0],
            "-",
        ],
        text=True,
        bufsize=1,
        **pipes,
    )
    process.stdin.write("year,volume\n")
    for number, level in enumerate(example("nile").infer(NILE[1]).mean[:3, 0]):
        process.stdin.write(NILE[1].read_text().splitlines()[1 + number] + "\n")
        assert number or process.stdout.readline() == "year,level,level_sd,loglik\n"
        np.testing.assert_equal(float(process.stdout.readline().split(",")[1]), level)
    if ending == "interrupt":
        process.send_signal(signal.SIGINT)
        process.wait()
    elif ending == "closed pipe":
        process.stdout.close()
        process.stdin.write("1900,900\n")
    process.stdin.close()
    assert process.wait() == {"end of input": 0, "closed pipe": 141, "interrupt": 130}[ending]
    said = [line.partition(":")[0] for line in process.stderr]
    assert said == ["nile", "verdict"] * (ending == "end of input")


@pytest.mark.parametrize("more", [[], ["--checkpoint", "state"]])
def test_a_stream_that_leads_to_a_file_is_added_to(more, tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    arguments = ["infer", EXAMPLES / "nile.clg", EXAMPLES / "nile.csv", "-o", "/dev/fd/1", "--summary", "/dev/stdout"]
    with (tmp_path / "log").open("a") as log:
        subprocess.run([*COMMAND, *arguments, *more], stdout=log, cwd=tmp_path, check=True)
    lines = (tmp_path / "log").read_text().splitlines()
    assert lines[0] == "earlier" and lines[1].startswith("year,") and json.loads("".join(lines[102:]))["rows"] == 100


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, (tmp_path / "a").exists())))
    write_json({}, tmp_path / "a")
    assert synced == [((tmp_path / "a").stat().st_ino, False), (tmp_path.stat().st_ino, True)]
