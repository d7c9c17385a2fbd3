"""The files themselves: names, users' text, what is refused, and what is never overwritten."""

import io
import re
import shlex
import subprocess

import jax.numpy as jnp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import clgdsl
from c_programs import STRICT, build, call, through_c
from clgdsl.export.spelling import c_name, comment_lines, string_literal
from support import EXAMPLES, ROOT, WALK, compiled, example, run

AWKWARD = """param double = 1; param NAN = [1, 2]; param DEMO_OK = 2; param M_PI = 3
input class
state { θ ~ normal(0, sd = double); int ~ normal(0, sd = 1); int_ ~ normal(NAN[0], sd = 1); cov ~ normal(0, sd = 1) }
transition { θ' = θ + class; int' = int; int_' = int_; cov' = cov }
measure { errno ~ normal(θ + int + int_ + cov, sd = DEMO_OK + M_PI) when column("*/ ok??/ %s\\\\") > 0 }"""
USE = """#include <cerrno>\n#include <cmath>\n#include <cstdio>\n#include "demo.h"
int main() {
  static demo_filter filter;
  demo_params params = demo_default_params();
  demo_row row = demo_blank_row();
  demo_estimate estimate;
  params.double_ = params.NAN_[1] + params.DEMO_OK_ - params.M_PI_;
  row.class_ = row.errno_ = 1;
  if (demo_init(&filter, &params, 0) || demo_update(&filter, &row, &estimate)) return 1;
  std::printf("%g %g %g %g", estimate.u03b8_sd, estimate.int_, estimate.int__, estimate.cov_[0][0] + estimate.cov);
}
"""


def test_names_that_c_cannot_spell_and_text_that_would_be_code(tmp_path):
    model = clgdsl.compile(AWKWARD, name="*/ #error\n??/\\\u202e/*.clg".replace("/", "\u2215", 1) + "*\\")
    title = model._program.columns.sources[0]
    found = through_c(tmp_path, model, {"class": [0, 0], "errno": [1, 1], title: [0, 1]}, cov="θ")
    assert "θ_sd" in found and (found.loglik == 0).tolist() == [True, False]
    (tmp_path / "use.cpp").write_text(USE)
    call("clang", *STRICT, "-c", "demo.c", cwd=tmp_path)
    call("g++", *STRICT, "use.cpp", "demo.o", "-o", "use", cwd=tmp_path)
    assert call(tmp_path / "use").stdout == "1 1 0 1"


@given(st.text() | st.text('*/?\\"\n _a1'))
def test_any_text_is_harmless(text):
    assert re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", c_name(text))
    assert re.fullmatch(r"[ -~\n]*", comment := comment_lines(text, 20))
    assert not re.search(r"\*/|/\*|\?\?|\\$", comment, re.MULTILINE)
    assert re.fullmatch(r'"([^"\\?\n]|\\[0-7]{3})*"', literal := string_literal(text))
    assert literal[1:-1].encode().decode("unicode_escape").encode("latin-1").decode() == text


def test_the_command_in_the_header_makes_the_same_files_and_cmake_builds_them(tmp_path):
    paths = example("nile").export(tmp_path / "a" / "b", params={"noise_var": 1e4}, gate=4, cov="level", example=True)
    assert [path.name for path in paths] == ["nile.h", "nile.c", "main.c", "CMakeLists.txt"]
    command = re.findall(r"(?s)clgdsl export nile.clg(.*?)\n \*\n", paths[0].read_text())[0].replace("\n *", "")
    assert "kf" in run("export", EXAMPLES / "nile.clg", *shlex.split(command), "-o", tmp_path).stderr
    assert all(path.read_bytes() == (tmp_path / path.name).read_bytes() for path in paths)
    call("cmake", "-S", tmp_path, "-B", tmp_path / "build")
    call("cmake", "--build", tmp_path / "build")
    assert len(call(tmp_path / "build/nile_csv", input=(EXAMPLES / "nile.csv").read_text()).stdout.splitlines()) == 101


def test_the_example_reads_a_file_or_says_what_is_wrong(tmp_path):
    compiled(WALK + "time day").export(tmp_path, name="demo", example=True)
    program = build(tmp_path, ["gcc", "-fsanitize=address,undefined"], "main.c", "demo.c")
    plain = call(program, input="day,y\n1,2\n2,\n3,4\n").stdout
    assert call(program, input='\ufeff"y",note, day\r\n2,"a,\n""b",1\r\n\r\n,,2\r\n"4",, 3 ').stdout == plain
    for text, status, message in (
        ("day,z\n", 2, "no column 'y'"),
        ("day,y,y\n", 2, "two columns 'y'"),
        ("day,y\n1,2x\n", 2, "row 1, column 'y'"),
        (f"day,y\n1,{'1' * 999}\n", 2, "row 1, column 'y'"),
        ("day,y\n1,2\n2,3,4\n", 2, "row 2 has 3 cells"),
        ("day,y\n2,2\n1,3\n", 1, "row 2: the time"),
    ):
        assert message in call(program, input=text, status=status).stderr


def test_an_edited_file_is_never_replaced(tmp_path):
    model = compiled(WALK)
    header, *_, main, _ = model.export(tmp_path, example=True)
    before = header.read_text()
    main.write_text(edited := main.read_text().replace("%.17g", "%g"))
    with pytest.raises(clgdsl.OptionError, match=r"main\.c was edited"):
        model.export(tmp_path, example=True, gate=3)
    assert (main.read_text(), header.read_text()) == (edited, before)
    assert "gated" in model.export(tmp_path, gate=3)[0].read_text()


@pytest.mark.falls_back
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            'measure { y ~ normal(x, sd = 1) when column("kind") == "gps" }',
            r":4:\d+: error: this condition reads a label",
        ),
        ("measure { y ~ normal(fine(x) + middle([x, 1, 2]), sd = 1) }", r"^<model>:4:32: error: this function cannot"),
        ("measure { y ~ normal(x, sd = 1) }", r":2:13: error: C cannot draw from a gamma prior"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_its_line(line, message, tmp_path):
    prior = "gamma(shape, rate = 1)" if "gamma" in message else "normal(shape, sd = 1)"
    source = f"param shape = 2\nstate {{ x ~ {prior} }}\ntransition {{ x' ~ normal(x, sd = 1) }}\n{line}"
    model = clgdsl.compile(source, {"middle": lambda x: jnp.sort(x)[1], "fine": jnp.sin})
    with pytest.raises(clgdsl.ModelError, match=message):
        model.export(tmp_path, "pf", particles=8)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "smooth"}, "rts is a smoother"), ({"name": "a b"}, "a name in C"), ({"name": "math"}, "already have")],
)
def test_wrong_options(options, message, tmp_path):
    with pytest.raises(clgdsl.OptionError, match=message):
        compiled(WALK).export(tmp_path, **options)


HEADERS = "assert complex errno fenv float inttypes iso646 limits locale math signal stdbool stdio stdlib time wchar"


def test_no_name_is_a_macro_of_a_standard_header(tmp_path):
    (tmp_path / "all.c").write_text("".join(f"#include <{name}.h>\n" for name in HEADERS.split()))
    macros = set(
        re.findall(r"(?m)^#define ([A-Za-z]\w*) ", call("gcc", "-std=c11", "-dM", "-E", tmp_path / "all.c").stdout)
    )
    assert {"I", "EPERM", "SIGINT"} < macros and not macros & set(map(c_name, macros))
    assert [c_name(name) for name in ("E", "SIGMA", "EMA")] == ["E", "SIGMA", "EMA"]
    assert compiled("model signal\n" + WALK).export(tmp_path)[0].name == "signal_model.h"


def test_an_edit_on_the_last_line_counts(tmp_path):
    header, _ = compiled(WALK).export(tmp_path)
    header.write_text(header.read_text().rstrip() + " /* mine */\n")
    with pytest.raises(clgdsl.OptionError, match="was edited"):
        compiled(WALK).export(tmp_path)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_unsafe_flags_give_the_right_numbers_or_no_program(tmp_path, compiler):
    model = compiled(WALK.replace("y ~ normal(x,", "y ~ normal(exp(x),"))
    data = {"y": [1.5, None, 0.4, 2.5]}
    right = through_c(tmp_path, model, data, "pf", particles=64)
    flags = ["-ffast-math -fno-finite-math-only", "-funsafe-math-optimizations", "-ffinite-math-only", "-Ofast"]
    for own in [*flags, "-fsingle-precision-constant" if compiler == "gcc" else "-fno-honor-nans"]:
        command = [compiler, "-O1", *own.split(), "-c", "demo.c"]
        if not subprocess.run(command, cwd=tmp_path, capture_output=True).returncode:
            output = call(build(tmp_path, ["gcc"], "main.c", "demo.o"), input="k,y\n0,1.5\n0,\n0,0.4\n0,2.5\n").stdout
            pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output)), right, rtol=1e-6)


def test_a_program_for_a_released_header_still_builds_and_runs(tmp_path):
    formats, options = ROOT / "tests/formats", {"gate": 5, "cov": ["p", "v"], "predictions": True}
    (model := clgdsl.load(formats / "cart.clg")).export(tmp_path, **options)
    data = model.simulate(inputs={"stamp": [0, 1, 3], "push": [1, 0, 1]})
    output = call(build(tmp_path, ["gcc", "-I."], formats / "cart-main.c", "cart.c"), input=data.to_csv(index=False))
    expected = model.infer(data, **options).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output.stdout))[list(expected)], expected, check_dtype=False)
