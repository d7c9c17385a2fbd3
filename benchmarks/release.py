"""Today's product beside an earlier release, which git supplies. Each job is a new process with an empty cache."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import clgdsl
from benchmarks.common import ROOT, duration, example, peak_megabytes, publish, timed
from benchmarks.scaling import ring

# Version 0.2.0, the last that XLA compiled.
RELEASE = "7f6ae25"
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
}
LARGEST = {
    "`weather`, 16 states": (partial(weather, 16), 4, "auto"),
    "`weather`, 40 states": (partial(weather, 40), 2, "auto"),
    "a ring of 40 states, 37 of them nonlinear": (partial(ring, 3, 37), 2, "auto"),
    "a ring of 40 states, 1 of them nonlinear": (partial(ring, 39, 1), 20, "auto"),
}


def measured(name: str, folder: str, python: str = sys.executable, source: Any = ROOT) -> list[float]:
    """The seconds to the first result and for each later row, and the peak megabytes."""
    path = f"{folder}/data.csv"
    if (JOBS | LARGEST)[name][2] != "fit":
        (JOBS | LARGEST)[name][0]().simulate((JOBS | LARGEST)[name][1]).to_csv(path, index=False)
    # The product comes from `source`, and this study from here.
    script = f"import sys; sys.path[:0] = [{str(source)!r}]; import clgdsl; sys.path[0] = {str(ROOT)!r}; "
    script += "from benchmarks.release import run; run(*sys.argv[1:])"
    peak, output = peak_megabytes("env", "CLGDSL_CACHE=off", python, "-c", script, name, path)
    return [*json.loads(output), peak]


def run(name: str, path: str) -> None:
    import jax  # noqa: F401 (its import is not part of the wait)
    import pandas as pd

    warnings.simplefilter("ignore")
    make, rows, method = (JOBS | LARGEST)[name]
    data, began = pd.DataFrame(airline_data()) if method == "fit" else pd.read_csv(path), time.perf_counter()
    model = make()
    work = model.fit if method == "fit" else partial(model.infer, method=method)
    work(data if method == "fit" else data[:1])
    first = time.perf_counter() - began
    print(json.dumps([first, min(timed(work, data)[0] for _ in range(4)) / rows]))


def against_the_release() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in JOBS:
            before, then, after = (measured(name, folder, source=source) for source in (ROOT, folder, ROOT))
            now = np.minimum(before, after)
            cells = [f"{duration(a)}, **{b / a:.3g}×**" for a, b in zip(now[:2], then[:2], strict=True)]
            rows.append([name, *cells, f"{now[2]:.0f} MB, {now[2] / then[2]:.2f} of it"])
            print(rows[-1], flush=True)
    publish("release", ["Job", "First result", "A row", "Peak memory"], rows)


def largest() -> None:
    rows, script = [], "import time; began = time.perf_counter(); import jax; print(time.perf_counter() - began)"
    with tempfile.TemporaryDirectory() as folder:
        for name in LARGEST:
            importing = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3)]
            first, row, _ = np.min([measured(name, folder) for _ in range(2)], axis=0)
            rows.append([name, duration(first - row), f"{(first - row) / min(importing):.1f}", duration(row)])
    publish("largest", ["Model", "Compilation", "In imports of JAX", "A row"], rows)


def newest() -> None:
    """After `make newest`, whose environment has the newest JAX."""
    python, rows = str(ROOT / ".venv-newest/bin/python"), []
    if not (ROOT / ".venv-newest").exists():
        return print("run `make newest` to compare with the newest JAX")
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in JOBS if "mpf" in name or "turn" in name or "weather" in name or "fit" in name):
            old, new = np.min([[measured(name, folder, own) for own in (sys.executable, python)] for _ in range(3)], 0)
            rows.append([name, *(f"{ratio:.2f}" for ratio in (new / old)[:2])])
    publish("newest", ["Job", "First result", "A row"], rows)


PARTS = [against_the_release, largest, newest]
