"""Exported C beside an Eigen filter and beside `infer`. It needs gcc, g++, and Debian's libeigen3-dev."""

import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import clgdsl
from benchmarks.common import ROOT, duration, example, process, publish
from clgdsl.export.structs import row_struct

PEERS = ROOT / "benchmarks" / "peers"
BUILDS = ("-O2", "-O2 -march=native", "-O2 -DDEMO_PLAIN_C")
PARTICLE_FILTERS = (
    ("system_c", "tf"),
    ("system_c", "pf"),
    ("system_a", "mpf"),
    ("growth", "tf-adaptive"),
    ("manoeuvre", "mkf"),
)


def navigator() -> clgdsl.Model:
    """The inertial example with its states alone, which is what the peer gives."""
    return clgdsl.compile(re.sub(r"(?m)^report.*", "", example("inertial").source))


def drive(rows: int = 20_000) -> pd.DataFrame:
    """A simulated drive that swerves, at 100 rows a second, with a fix on every tenth."""
    t, still = np.arange(rows) / 100, np.zeros(rows)
    turning = 0.2 * np.sin(t / 3)
    columns = {"gyro": [still, still, turning], "accel": [np.sin(t / 5), 10 * turning, still - 9.81]}
    inputs = {f"{name}[{axis}]": x for name, own in columns.items() for axis, x in enumerate(own)}
    data = navigator().simulate(inputs={"seconds": t, **inputs})
    data.loc[np.arange(rows) % 10 > 0, navigator().measurements] = np.nan
    return data


def built(model: clgdsl.Model, data: pd.DataFrame, folder: Path, flags: str, source: Path) -> Callable[[], np.ndarray]:
    """Returns a run of the program, which gives the seconds for all the rows and then the last estimate."""
    compiler = ["g++", "-DNDEBUG", "-I/usr/include/eigen3"] if source.suffix == ".cpp" else ["gcc"]
    process(*compiler, *flags.split(), f"-I{folder}", PEERS / "timed.c", source, "-lm", "-o", folder / source.stem)
    rows = data[row_struct(model._program).columns].to_numpy(float).tobytes()
    return lambda: np.frombuffer(
        subprocess.run([folder / source.stem], input=rows, capture_output=True, check=True).stdout
    )


def eigen() -> None:
    model, data, table = navigator(), drive(), []
    with tempfile.TemporaryDirectory() as folder:
        _, source = model.export(folder, "ekf", name="demo")
        for flags in BUILDS:
            runs = [built(model, data, Path(folder), flags, own) for own in (source, PEERS / "with_eigen.cpp")]
            # They take turns, so that a busy moment of the machine hits both alike.
            (ours, *last), (theirs, *peer) = np.min([[run() for run in runs] for _ in range(7)], axis=0)
            ours, theirs = ours / len(data), theirs / len(data)
            # The position, in its sds.
            apart = np.abs(np.subtract(last, peer)[8:11] / last[11:14]).max()
            table.append(
                [f"`{flags}`", duration(ours), duration(theirs), f"**{theirs / ours:.2f}×**", f"{apart:.3f} sd"]
            )
    publish("exported navigator", ["Flags", "Exported `ekf`", "Eigen", "Faster by", "Last positions differ by"], table)


def particles(rows: int = 500) -> None:
    table = []
    for name, method in PARTICLE_FILTERS:
        model = example(name)
        data, times = model.simulate(rows=rows), []
        for _ in range(8):
            began = time.process_time()
            model.infer(data, method)
            times.append((time.process_time() - began) / rows)
        with tempfile.TemporaryDirectory() as folder:
            _, source = model.export(folder, method, name="demo")
            ratios = [built(model, data, Path(folder), flags, source)()[0] / rows / min(times) for flags in BUILDS]
        table.append([f"`{name}`", f"`{method}`", duration(min(times)), *(f"{ratio:.1f}" for ratio in ratios)])
    publish(
        "exported particles",
        ["Model", "Method", "`infer`, a row", *(f"`{own}`" for own in BUILDS)],
        table,
    )


PARTS = [eigen, particles]
