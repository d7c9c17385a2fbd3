"""Printed C against machine code, under the sanitizers."""

import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from c_programs import SANITIZED, WIDE, build
from clgdsl.backend.c.operations import Type, stored
from clgdsl.backend.c.printer import Part, print_c
from clgdsl.backend.function import Function, Origin
from clgdsl.backend.scalarize.interpreter import scalarize
from clgdsl.backend.schedule.memory import schedule
from clgdsl.kernels.precision import float64
from random_programs import arguments_for, program_for

OPENING = """#include <math.h>\n#include <stdint.h>\n#include <stdio.h>\n#include <string.h>
#ifdef __AVX2__\n#include <immintrin.h>\n#endif\n#define INLINE inline\n#define NOINLINE\n#define RESTRICT restrict\n"""
SPECIAL = np.array([0.0, -0.0, 1, -1, 0.5, -2.5, 3, 63, 64, 255, 1e30, -1e30, np.nan, np.inf, -np.inf])


def in_c(function, arguments, width, compiler):
    program, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    arrays = {f"x{number}": own for number, own in enumerate([*arguments, *results])}
    given, found = list(arrays)[: len(arguments)], list(arrays)[len(arguments) :]
    parameters = [
        f"{'const ' if name in given else ''}{stored(own.dtype.name)} *{name}" for name, own in arrays.items()
    ]
    printed = print_c(schedule(scalarize(program, [], runs_many_rows=False), width), "run", list(map(Part, parameters)))
    work = "".join(f"{stored(dtype)} {Type(dtype).short_name}[{size}];" for dtype, size in printed.work.items())
    lines = [OPENING, f"typedef struct {{ {work} int end; }} WORK;", *printed.definitions.values(), "int main(void) {"]
    lines += [f"static {stored(own.dtype.name)} {name}[{own.size}];" for name, own in arrays.items()]
    lines += [f"if (!fread({name}, sizeof {name}, 1, stdin)) return 1;" for name in given]
    lines += [f"static WORK work; run({', '.join(arrays)}, &work);"]
    lines += [*(f"fwrite({name}, sizeof {name}, 1, stdout);" for name in found), "}\n"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.c").write_text("\n".join(lines))
        program = build(Path(folder), [compiler, *SANITIZED, *(WIDE if width > 1 else [])], "run.c")
        done = subprocess.run([program], input=b"".join(x.tobytes() for x in arguments), capture_output=True)
    assert not done.returncode, done.stderr.decode()
    starts = np.cumsum([0, *(own.size * own.dtype.itemsize for own in results)])
    return [
        np.frombuffer(done.stdout, x.dtype, x.size, at).reshape(x.shape) for x, at in zip(results, starts, strict=False)
    ]


def assert_agrees(function, arguments, width, compiler, tolerance=0):
    with float64():
        expected = Function(function, Origin(None, set()))(*arguments)
        for ours, theirs in zip(in_c(function, arguments, width if WIDE else 1, compiler), expected, strict=True):
            if tolerance:
                np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-300)
            else:
                np.testing.assert_array_equal(ours, theirs)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_random_programs(seed):
    assert_agrees(program_for(seed), arguments_for(seed), (1, 4)[seed % 2], ("gcc", "clang")[seed // 2 % 2])


@pytest.mark.parametrize(("width", "compiler"), [(1, "gcc"), (4, "clang"), (4, "gcc")])
def test_every_type_at_special_values(width, compiler):
    def whole(x, y):
        results = []
        for dtype in ("int8", "uint16", "int32", "uint32", "int64", "uint64"):
            a, b = x.astype(dtype), y.astype(dtype)
            results += [a + b, a - b, a * b, -a, lax.div(a, b), lax.rem(a, b), a << b, a >> b, a ^ b, a < b, ~a]
            results += [jnp.maximum(a, b), a.astype(float), a.astype("float32"), a.sum(dtype=dtype), a.min()]
        p, q = x > 0, y > 0
        return [*results, p < q, p == q, jnp.maximum(p, q), jnp.where(p, q, ~q), p.astype(float), p.any(), q.all()]

    def real(x, y):
        names = ("exp", "log", "sin", "sqrt", "floor", "round", "abs", "tanh", "negative")
        pairs = [(x, y), (x.astype("float32"), y.astype("float32"))]
        results = [getattr(jnp, name)(a) for a, _ in pairs for name in names if name != "sin"]
        return [*results, jnp.sin(x.clip(-99, 99)), *(f(*pair) for pair in pairs for f in (jnp.minimum, jnp.fmod))]

    arguments = [own.ravel() for own in np.meshgrid(SPECIAL, SPECIAL)]
    assert_agrees(whole, arguments, width, compiler)
    assert_agrees(real, arguments, width, compiler, 1e-14)
