"""Time to a given accuracy, beside other particle filters and smoothers."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import clgdsl
from benchmarks.common import IMAGES, duration, error, example, publish, timed
from benchmarks.hard import simulated
from benchmarks.peers.process import with_particles
from benchmarks.peers.systems import HARD_SYSTEMS, RADAR_STEP, SYSTEMS
from benchmarks.peers.with_cuthbert import bootstrap_moments

ROWS, SEEDS = 1000, 4
CONVERGED_PARTICLES = 100_000
# A runner stops growing once a run takes this long, and a bound is reported.
PATIENCE = 3.0
NEAR_BEST = 1.2

# From a number of particles and a seed, the seconds taken and the moments, of which the means come first.
Runner = Callable[[int, int], tuple[float, Any]]


class Point(NamedTuple):
    particles: int
    seconds: float
    error: float


def _with_clgdsl(model: clgdsl.Model, data: Any, method: str, count: int, seed: int) -> tuple[float, Any]:
    return timed(lambda: [model.infer(data, method, particles=count, seed=seed).mean])


def _curve(runner: Runner, count: int, judge: Callable[[list[Any]], float], target: float) -> list[Point]:
    """More and more particles, until the error is under the target."""
    points: list[Point] = []
    while not points or (points[-1].error > target and points[-1].seconds < PATIENCE):
        runs = [runner(count, seed) for seed in range(1, 1 + SEEDS)]
        seconds = min(seconds for seconds, _ in runs)
        points.append(Point(count, seconds, judge([moments[0] for _, moments in runs])))
        count *= 4 if points[-1].error > 3 * target and seconds < PATIENCE / 4 else 2
    return points


def _time_to(points: list[Point], target: float) -> float:
    """Interpolated between the two sizes on either side. If the target was not reached, a lower bound."""
    if points[-1].error > target or len(points) == 1:
        return points[-1].seconds
    errors, seconds = np.log([(point.error, point.seconds) for point in points[:-3:-1]]).T
    return float(np.exp(np.interp(np.log(target), errors, seconds)))


def _race(name: str, method: str, target: float, peers: tuple[str, ...], axes: Any) -> list[str]:
    model = example(name)
    frame = model.simulate(ROWS, **({"dt": RADAR_STEP} if name == "radar" else {}))
    data, y = {column: frame[column].to_numpy() for column in frame}, frame[model.measurements].to_numpy()
    smoothing = method == "smooth"
    converged = model.infer(
        data, "ffbs" if smoothing else "tf-guided", particles=CONVERGED_PARTICLES // (5 if smoothing else 1)
    )
    runners = {f"particles, {kind}": partial(with_particles, kind, name, y) for kind in peers}
    if not smoothing:
        runners["cuthbert"] = partial(timed, bootstrap_moments, name, y)
    judge = partial(error, converged=converged)
    ours = _curve(partial(_with_clgdsl, model, data, method), 8, judge, target)
    curves = {label: _curve(runner, 64, judge, target) for label, runner in runners.items()}
    gaussian = "fails on the first row"
    with suppress(clgdsl.InferenceError):
        runs = [timed(model.infer, data, "rts" if smoothing else "ekf") for _ in range(SEEDS)]
        seconds, miss = min(seconds for seconds, _ in runs), error(runs[0][1].mean, converged)
        axes.plot(seconds, miss, "k*", label="clgdsl, ekf")
        gaussian = f"{miss:.2g} in {duration(seconds)}"

    for label, points in {"clgdsl": ours, **curves}.items():
        print(name, label, *(f"{p.particles}: {p.error:.3f} in {duration(p.seconds)};" for p in points), flush=True)
        axes.loglog([p.seconds for p in points], [p.error for p in points], "o-", markersize=3, label=label)
    axes.axhline(target, color="grey", linewidth=0.6)
    axes.set_title(name, loc="left")
    return [*_cells(name, ours, curves, target), gaussian]


def _cells(name: str, ours: list[Point], curves: dict[str, list[Point]], target: float) -> list[str]:
    def cell(points: list[Point]) -> str:
        if points[-1].error > target:
            return f"over {duration(points[-1].seconds)} (error {points[-1].error:.2f} at {points[-1].particles:,})"
        return f"{duration(_time_to(points, target))} ({points[-1].particles:,})"

    best = min(curves, key=lambda label: (curves[label][-1].error > target, _time_to(curves[label], target)))
    ratio = _time_to(curves[best], target) / _time_to(ours, target)
    verdict = "over " * (curves[best][-1].error > target) + f"{float(f'{ratio:.2g}'):,g}×"
    return [
        f"`{name}`",
        cell(ours),
        f"{best}: {cell(curves[best])}",
        "not reached" if ours[-1].error > target else f"**{verdict}**",
    ]


HEADER = ["Model", "clgdsl (particles)", "Best peer (particles)", "Faster by"]


def filters() -> None:
    figure = Figure((10, 6), layout="constrained")
    grid = figure.subplots(2, 3).ravel()
    rows = [_race(name, "auto", 0.1, ("bootstrap", "sqmc"), axes) for name, axes in zip(SYSTEMS, grid, strict=True)]
    publish("race of filters", [*HEADER, "Error of `ekf`"], rows)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel(f"seconds for {ROWS:,} rows")
    figure.supylabel("error, in posterior sds")
    figure.savefig(IMAGES / "race.png", dpi=110)


def smoothers() -> None:
    row = _race("system_b", "smooth", 0.15, ("mcmc", "reject"), Figure().subplots())
    publish("race of smoothers", [*HEADER, "Error of `rts`"], [row])


def _race_to_the_truth(name: str) -> list[str]:
    """Each seed has a record of its own. An error is from the truth, over that of the default with many particles."""
    model, data = simulated(name)
    records = [record for _, record in data.groupby("run")][:SEEDS]
    truths, readings = ([record[part].to_numpy() for record in records] for part in (model.states, model.measurements))
    columns = [{title: record[title].to_numpy() for title in record} for record in records]
    best = [model.infer(record, particles=10_000) for record in records]

    def miss(means: list[Any]) -> float:
        return float(np.sqrt(np.mean(((np.array(means) - truths) / [own.sd + 1e-12 for own in best]) ** 2)))

    def curve(runner: Callable[..., Any], inputs: list[Any], count: int) -> list[Point]:
        least = miss([own.mean for own in best])
        return _curve(lambda n, seed: runner(inputs[seed - 1], n, seed), count, lambda m: miss(m) / least, NEAR_BEST)

    runners = {f"particles, {kind}": partial(with_particles, kind, name) for kind in ("bootstrap", "sqmc")}
    runners["cuthbert"] = partial(timed, bootstrap_moments, name)
    ours = curve(lambda data, *sizes: _with_clgdsl(model, data, "auto", *sizes), columns, 8)
    return _cells(name, ours, {label: curve(runner, readings, 256) for label, runner in runners.items()}, NEAR_BEST)


def hard() -> None:
    publish("race on hard models", HEADER, [_race_to_the_truth(name) for name in HARD_SYSTEMS])


PARTS = [filters, hard, smoothers]
