"""Builds and runs exported C."""

import ast
import ctypes
import io
import re
import subprocess

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from clgdsl.backend.machine import target

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
WIDE = ["-mavx2", "-mfma"] if "+avx2" in target.host().features.split(",") else []
PLAIN = "-DDEMO_PLAIN_C"
# Each compiler gets each form of the step, and the choice between them that a plain build makes as it runs.
BUILDS = [
    ["gcc", "-O2", *WIDE],
    ["clang", *SANITIZED, PLAIN],
    ["clang", "-O2"],
    ["gcc", *SANITIZED],
    ["gcc", "-O2", PLAIN],
]


def call(*command, status=0, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == status, done.stderr[:3000]
    return done


def build(folder, compiler, *sources):
    assert not call(*compiler, "-std=c99", *STRICT, *sources, "-lm", "-o", "program", cwd=folder).stderr
    return folder / "program"


def through_c(folder, model, data, method="auto", compiler=("gcc",), **options):
    """What the example program writes for these data."""
    model.export(folder, method, name="demo", example=True, **options)
    output = call(build(folder, compiler, "main.c", "demo.c"), input=pd.DataFrame(data).to_csv(index=False)).stdout
    return pd.read_csv(io.StringIO(output))


def deepest_stack(folder, compiler):
    """By the compiler's own count. The deepest call goes through one function of each level."""
    call(*compiler, "-std=c99", *STRICT, "-fstack-usage", "-c", "demo.c", cwd=folder)
    frames = [line.split("\t") for line in (folder / "demo.su").read_text().splitlines()]
    assert {kind for *_, kind in frames} <= {"static", "dynamic,bounded"}
    assert any("_step" in function for function, _, _ in frames)
    return sum(
        max((int(size) for function, size, _ in frames if re.search(level, function)), default=0)
        for level in (":demo_", ":(check|pack|start|plain_step|wide_step)", ":routine_")
    )


def stack_bound(folder, compiler):
    return int(re.findall(r"STACK_BYTES (\d+)", call(*compiler, "-E", "-dM", "demo.h", cwd=folder).stdout)[0])


def struct_type(header, name):
    body = re.findall(rf"(?s)typedef struct demo_{name} \{{(.*?)\}} demo_", header)[0]
    fields = re.findall(r"(?m)^  (double|float) (\w+)([][\d]*);", body)
    kinds = {"double": "f8", "float": "f4"}
    return np.dtype([(own, kinds[kind], tuple(map(int, re.findall(r"\d+", n)))) for kind, own, n in fields], align=True)


class Library:
    """An exported filter, called from Python. But for `run`, its structs are arrays of doubles."""

    def __init__(self, folder, model, method="auto", **options):
        header, _, main, _ = model.export(folder, method, name="demo", example=True, **options)
        self.header, titles = header.read_text(), re.findall(r"_titles\[\w+\] = \{(.*)\};", main.read_text())
        self.fields, self.columns = (ast.literal_eval(f"[{own}]") for own in titles)
        self.code = ctypes.CDLL(str(build(folder, ["gcc", "-shared", "-fPIC"], "demo.c")))
        self.statuses = {int(number): name for name, number in re.findall(r"DEMO_(\w+) = (\d+)", self.header)}

    def blank(self):
        return np.zeros(int(re.findall(r"FILTER_BYTES (\d+)", self.header)[0]) // 8)

    def init(self, filter, params=(0,), seed=0):
        return self.statuses[self.code.demo_init(filter.ctypes, np.array(params, float).ctypes, ctypes.c_uint64(seed))]

    def started(self, params=(0,), seed=0):
        filter = self.blank()
        assert self.init(filter, params, seed) == "OK"
        return filter

    def update(self, filter, *row):
        """The status, and the estimate followed by numbers that it must not touch."""
        estimate = np.full(64, -7.0)
        return self.statuses[
            self.code.demo_update(filter.ctypes, np.array(row, float).ctypes, estimate.ctypes)
        ], estimate

    def run(self, data):
        """The estimates and the statuses of all rows, at the default params."""
        params, row, estimate = (struct_type(self.header, name) for name in ("params", "row", "estimate"))
        defaults = self.code.demo_default_params
        real = ctypes.c_float if "float loglik" in self.header else ctypes.c_double
        fields = [(f"x{i}", real) for i in range(params.itemsize // ctypes.sizeof(real))]
        defaults.restype = type("Params", (ctypes.Structure,), {"_fields_": fields})
        filter = self.blank()
        assert not self.code.demo_init(filter.ctypes, ctypes.byref(defaults()), ctypes.c_uint64(0))
        rows = unstructured_to_structured(pd.DataFrame(data)[self.fields].to_numpy(float, copy=True), row, copy=True)
        estimates = np.zeros(len(rows), estimate)
        calls = (self.code.demo_update(filter.ctypes, rows[i:].ctypes, estimates[i:].ctypes) for i in range(len(rows)))
        statuses = np.fromiter(calls, int)
        return pd.DataFrame(structured_to_unstructured(estimates, float), columns=self.columns), statuses
