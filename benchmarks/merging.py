"""The studies behind the default filter's constants, and behind the warnings of a filter that is off."""

import os
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import clgdsl
from benchmarks.common import EXAMPLES, example, publish, side_by_side
from benchmarks.hard import ROWS, errors_of, scores, simulated
from clgdsl.filters import adaptive
from clgdsl.filters.wrappers import merging
from clgdsl.runs.diagnostics import monitor

MODELS = Path(__file__).parent / "models"
# The constants were chosen on these. The others only check them.
TUNING = ("turn", "hills", "weather", "tones")
RECORDS, CONVERGED_PARTICLES = 10, 10_000
CHANGES = [
    (merging, "SINGLE", (0.0, 0.5)),
    (merging, "CALM_ROWS", (1, 10)),
    (merging, "SKEWNESS", (0.1, 1.0)),
    (adaptive, "DIMENSION_POWER", (0, 3)),
]


def _records(name: str) -> list[Any]:
    return [record for _, record in simulated(name)[1].groupby("run")][:RECORDS]


@cache
def converged(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    results = [simulated(name)[0].infer(record, particles=CONVERGED_PARTICLES, seed=99) for record in _records(name)]
    return [(result.mean, result.sd) for result in results]


def _runs(name: str, model: clgdsl.Model, *arguments: Any, **options: Any) -> list[tuple[float, clgdsl.Result]]:
    """Each run that ended, after its root mean square distance from the converged posterior, in that one's sds."""
    runs = []
    for record, (mean, sd) in zip(_records(name), converged(name), strict=True):
        with suppress(clgdsl.InferenceError):
            result = model.infer(record, *arguments, **options)
            runs.append((float(np.sqrt(np.mean((errors_of(name, result.mean, mean) / (sd + 1e-12)) ** 2))), result))
    return runs


def _share_with_particles(results: list[clgdsl.Result]) -> float:
    counts = [result.summary["diagnostics"]["particle_rows"]["count"] for result in results]
    return sum(counts) / sum(len(result.mean) for result in results)


def constants() -> None:
    def measured(*patches: Any) -> np.ndarray:
        with ExitStack() as stack:
            for patch in (*patches, mock.patch.dict(os.environ, CLGDSL_CACHE="off")):
                stack.enter_context(patch)
            found = [zip(*_runs(name, clgdsl.load(MODELS / f"{name}.clg")), strict=True) for name in TUNING]
        return np.array([[np.mean(gaps), _share_with_particles(results)] for gaps, results in found])

    for name in TUNING:
        converged(name)
    default = measured()
    rows = [
        [
            f"`{name}` = {value:g}",
            *(f"{a:.2f}, {b:.2f}" for a, b in measured(mock.patch.object(module, name, value)) / default),
        ]
        for module, name, values in CHANGES
        for value in values
    ]
    publish("constants of merging", ["Change", *(f"`{name}`" for name in TUNING)], rows)


def against_ukf() -> None:
    rows = []
    for name in ROWS:
        model, data = simulated(name)
        if name != "centred" and model.plan().methods["ukf"]["applies"]:
            results = [model.infer(data, method, by="run") for method in ("auto", "ukf")]
            misses = [errors_of(name, result.mean, data[model.states].to_numpy()) ** 2 for result in results]
            cells = [f"{np.mean([gap for gap, _ in _runs(name, model, method)]):.2g}" for method in ("auto", "ukf")]
            ratio = np.exp(np.mean(np.log(misses[0].mean(0) / misses[1].mean(0)))) ** 0.5
            lost = scores(name, results[0].mean, results[0].sd)[1][:, 1].sum()
            rows.append([f"`{name}`", f"{_share_with_particles(results[:1]):.0%}", *cells, f"{ratio:.2f}", lost])
    header = ["Model", "Rows with particles", "Error of `auto`", "Error of `ukf`", "RMSE over `ukf`'s", "Lost"]
    publish("against ukf", header, rows)


def times() -> None:
    log = np.genfromtxt(EXAMPLES / "inertial.csv", delimiter=",", names=True, deletechars="")
    inputs = {name: np.tile([log[f"{name}[{axis}]"] for axis in range(3)], 20).T for name in ("gyro", "accel")}
    jobs = {
        "system_c": (example("system_c"), {}),
        "turn": (simulated("turn")[0], {}),
        "inertial": (example("inertial"), {"inputs": inputs, "dt": 0.1}),
    }
    rows = []
    for name, (model, options) in jobs.items():
        data = model.simulate(18_000, **options)
        ours, theirs = side_by_side(*(partial(model.infer, data, method) for method in ("auto", "ukf")), rounds=3)
        rows.append([f"`{name}`", f"{_share_with_particles([model.infer(data)]):.0%}", f"{ours / theirs:.1f}"])
    publish("time over ukf", ["Model", "Rows with particles", "Time over `ukf`'s"], rows)


def _warned(runs: list[tuple[float, clgdsl.Result]]) -> list[str]:
    gaps, warned = np.array([gap for gap, _ in runs]), np.array([bool(result.warnings) for _, result in runs])
    return [f"{warned[band].sum()} of {band.sum()}" for band in (gaps > 1, (gaps >= 0.3) & (gaps <= 1), gaps < 0.3)]


BANDS = ["Over 1 sd off", "0.3 to 1", "Under 0.3"]


def _everywhere(method: str, **options: Any) -> list[tuple[float, clgdsl.Result]]:
    models = {name: simulated(name)[0] for name in ROWS}
    applies = [name for name, model in models.items() if model.plan().methods[method]["applies"]]
    return [run for name in applies for run in _runs(name, models[name], method, **options)]


def linearizing() -> None:
    rows = []
    for method in ("ekf", "ukf"):
        for limit in monitor.MOST_LINEARIZATION_ERROR * np.array([0.1, 1, 10]):
            with mock.patch.object(monitor, "MOST_LINEARIZATION_ERROR", limit):
                rows.append([f"`{method}`", f"{limit:g}", *_warned(_everywhere(method))])
    publish("linearizing", ["Method", "Limit", *BANDS], rows)


def verdicts() -> None:
    """`MOST_ERROR` was chosen on runs with the seed 0."""
    sizes = [*(("tf-adaptive", count) for count in (1000, 100, 50, 20)), ("tf-guided", 1000), ("pf", 1000)]
    rows = [[f"`{method}`", count, *_warned(_everywhere(method, particles=count, seed=1))] for method, count in sizes]
    publish("verdicts", ["Method", "Particles", *BANDS], rows)


PARTS = [constants, against_ukf, times, linearizing, verdicts]
