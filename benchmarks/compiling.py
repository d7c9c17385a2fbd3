"""What a first result costs. Each job is a new process with an empty cache."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import clgdsl
from benchmarks.common import ROOT, duration, example, peak_megabytes, publish, timed
from benchmarks.scaling import ring

MODELS = ROOT / "benchmarks" / "models"


def own(name: str) -> clgdsl.Model:
    return clgdsl.load(MODELS / f"{name}.clg")


def weather(sites: int) -> clgdsl.Model:
    return clgdsl.compile((MODELS / "weather.clg").read_text().replace("sites = 8", f"sites = {sites}"))


def airline_data() -> dict[str, np.ndarray]:
    """A model with diffuse states cannot simulate its own."""
    shocks = np.random.default_rng(0).normal(0, 0.04, 157)
    changes = np.convolve(shocks, np.convolve([1, -0.4], [1, *[0] * 11, -0.55]), "valid")
    return {"y": 5 + changes.cumsum().reshape(-1, 12).cumsum(0).ravel()}


# By name: the model, how many rows, and the method.
JOBS: dict[str, tuple[Callable[[], clgdsl.Model], int, str]] = {
    "`system_a`, `tf-guided`": (partial(example, "system_a"), 2000, "tf-guided"),
    "`system_c`, `mpf`": (partial(example, "system_c"), 2000, "mpf"),
    "`system_b`, `smooth`": (partial(example, "system_b"), 1000, "smooth"),
    "`growth`, 1 state": (partial(example, "growth"), 1000, "tf-adaptive"),
    "`lorenz`, 3 states": (partial(own, "lorenz"), 500, "tf-adaptive"),
    "`turn`, 5 states": (partial(own, "turn"), 500, "tf-adaptive"),
    "`weather`, 8 states": (partial(weather, 8), 40, "tf-adaptive"),
    "a ring of 15 states, 12 of them nonlinear": (partial(ring, 3, 12), 30, "tf-adaptive"),
    "`fit` of `airline`, 27 states": (partial(own, "airline"), 144, "fit"),
    "`weather`, 16 states": (partial(weather, 16), 4, "auto"),
    "`weather`, 40 states": (partial(weather, 40), 2, "auto"),
    "a ring of 40 states, 37 of them nonlinear": (partial(ring, 3, 37), 2, "auto"),
    "a ring of 40 states, 1 of them nonlinear": (partial(ring, 39, 1), 20, "auto"),
}


def measured(name: str, folder: str) -> list[float]:
    """The seconds to the first result and for each later row, and the peak megabytes."""
    path = f"{folder}/data.csv"
    if JOBS[name][2] != "fit":
        JOBS[name][0]().simulate(JOBS[name][1]).to_csv(path, index=False)
    script = "import sys; from benchmarks.compiling import run; run(*sys.argv[1:])"
    peak, output = peak_megabytes("env", "CLGDSL_CACHE=off", sys.executable, "-c", script, name, path)
    return [*json.loads(output), peak]


def run(name: str, path: str) -> None:
    import jax  # noqa: F401 (its import is not part of the wait)
    import pandas as pd

    warnings.simplefilter("ignore")
    make, rows, method = JOBS[name]
    data, began = pd.DataFrame(airline_data()) if method == "fit" else pd.read_csv(path), time.perf_counter()
    model = make()
    work = model.fit if method == "fit" else partial(model.infer, method=method)
    work(data if method == "fit" else data[:1])
    first = time.perf_counter() - began
    print(json.dumps([first, min(timed(work, data)[0] for _ in range(4)) / rows]))


def first_results() -> None:
    rows, script = [], "import time; began = time.perf_counter(); import jax; print(time.perf_counter() - began)"
    with tempfile.TemporaryDirectory() as folder:
        for name in JOBS:
            importing = min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3))
            first, row, peak = measured(name, folder)
            rows.append([name, duration(first), duration(importing), duration(row), f"{peak:.0f} MB"])
    publish("compilation", ["Job", "First result", "`import jax`", "A row", "Peak memory"], rows)


PARTS = [first_results]
