"""Builds and runs exported C."""

import ctypes
import io
import re
import subprocess

import numpy as np
import pandas as pd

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


class Library:
    """An exported filter, called from Python. Its structs are arrays of doubles."""

    def __init__(self, folder, model, method="auto", **options):
        header, _ = model.export(folder, method, name="demo", **options)
        self.header = header.read_text()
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
