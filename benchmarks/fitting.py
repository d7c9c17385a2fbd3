"""Whether particle fits find the truth as often as they claim, and how other ways of fitting do."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import clgdsl
from benchmarks.common import duration, example, publish, timed

TRUTH = {"system_b": {"q": 0.02, "r": 0.003}, "volatility": {"mean": -0.5, "memory": 0.95, "shock": 0.25}}
ROWS = 500


def calibration() -> None:
    rows = []
    for name, truth in TRUTH.items():
        model = example(name)
        runs = [timed(model.fit, model.simulate(ROWS, seed=seed, params=truth)) for seed in range(20)]
        within = (
            f"`{param}` {sum(abs(fit.params[param] - value) < 2 * (fit.se[param] or 0) for _, fit in runs)}"
            for param, value in truth.items()
        )
        seconds = [seconds for seconds, _ in runs]
        converged = sum(fit.converged for _, fit in runs)
        rows.append([f"`{name}`", ", ".join(within), converged, duration(np.median(seconds)), duration(max(seconds))])
    publish("calibration", ["Model", "Within two standard errors, of 20", "Converged", "Median time", "Longest"], rows)


def _exact(values: Any, y: np.ndarray) -> float:
    """The volatility model's log-likelihood, from a filter on a grid."""
    mean, memory, shock = values
    if not (abs(memory) < 1 and shock > 0):
        return -np.inf
    grid, step = np.linspace(-6, 6, 241, retstep=True)
    kernel = stats.norm(memory * grid[:, None], shock).pdf(grid) * step
    mass, total = stats.norm(0, shock / np.sqrt(1 - memory**2)).pdf(grid) * step, 0.0
    for likelihood in stats.norm(0, np.exp((mean + grid) / 2)).pdf(y[:, None]):
        total, mass = total + np.log(mass @ likelihood), mass * likelihood / (mass @ likelihood) @ kernel
    return total


def _particle_em(data: pd.DataFrame) -> Any:
    """Each round smooths, then regresses the sampled log variances on their last values."""
    model = example("volatility")
    values = list(model.params.values())
    for seed in range(100):
        params = dict(zip(model.params, values, strict=True))
        result = model.infer(data, "smooth", params=params, particles=500, trajectories=100, seed=seed)
        h = result.paths.h.to_numpy().reshape(100, -1)
        memory, offset = np.polyfit(h[:, :-1].ravel(), h[:, 1:].ravel(), 1)
        values = [offset / (1 - memory), memory, np.std(h[:, 1:] - memory * h[:, :-1])]
    return values


WANDERING = clgdsl.compile(
    """param centre[3] = 0; param spread[3] = 1; param walk = 1
    nonlinear { u[3] ~ normal(centre, sd = spread); h ~ normal(0, sd = 1) }
    transition { u' ~ normal(u, sd = walk); h' ~ normal(u[0] + tanh(u[1]) * (h - u[0]), sd = exp(u[2])) }
    measure { change ~ normal(0, sd = exp(h / 2)) }"""
)


def _iterated_filtering(data: pd.DataFrame) -> Any:
    """The parameters are states that wander less on each pass. A pass starts from the last one's mean and sd."""
    centre, spread = np.array([0, np.arctanh(0.9), np.log(0.3)]), np.full(3, 0.3)
    for seed in range(100):
        params = {"centre": centre, "spread": spread, "walk": 0.02 * 0.97**seed}
        result = WANDERING.infer(data, "pf", params=params, particles=2000, seed=seed)
        centre, spread = result.mean[-1, :3], result.sd[-1, :3]
    return [centre[0], np.tanh(centre[1]), np.exp(centre[2])]


def alternatives() -> None:
    model, truth = example("volatility"), TRUTH["volatility"]
    ways: dict[str, Callable[[pd.DataFrame], Any]] = {
        "`fit`": lambda data: list(model.fit(data).params.values()),
        "particle EM, 100 rounds": _particle_em,
        "iterated filtering, 100 passes": _iterated_filtering,
    }
    results: dict[str, list[tuple[float, float]]] = {way: [] for way in ways}
    for seed in range(8):
        data = model.simulate(ROWS, seed=seed, params=truth)
        y = data.change.to_numpy()
        best = optimize.minimize(lambda values, y: -_exact(values, y), list(truth.values()), (y,), "Nelder-Mead")
        for way, estimate in ways.items():
            seconds, values = timed(estimate, data)
            results[way].append((-best.fun - _exact(values, y), seconds))
    rows = [
        [way, f"{np.median(runs, 0)[0]:.3f}", f"{np.max(runs, 0)[0]:.3f}", duration(np.median(runs, 0)[1])]
        for way, runs in results.items()
    ]
    publish("ways to fit", ["Method", "Median shortfall", "Worst", "Median time"], rows)


PARTS = [calibration, alternatives]
