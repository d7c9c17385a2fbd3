"""How accurate and how honest each method is, and what the default sizes buy."""

import os
from functools import cache
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import clgdsl
from benchmarks.common import duration, error, example, publish, timed
from benchmarks.hard import tracks
from clgdsl.kernels.tensor import take
from clgdsl.smoothers.backward_simulation import BackwardSimulation, log_fit

SYSTEMS = ["system_a", "system_b", "system_c"]


@cache
def _scores(name: str, method: str, particles: int | None) -> dict[str, Any]:
    return example(name).compare(method, particles, runs=50, rows=200).results[0]


def _table(title: str, names: list[str], methods: list[tuple[str, int | None]]) -> None:
    rows, unit = [], _scores("system_c", "tf-guided", 1000)["seconds_per_row"]
    for method, particles in methods:
        scores = {name: _scores(name, method, particles) for name in names}
        cells = [f"{s['rmse_linear']:#.3g}, {s['rmse_nonlinear']:#.3g}, {s['coverage']:.1%}" for s in scores.values()]
        rows.append([f"`{method}`", particles or "", *cells, f"{scores['system_c']['seconds_per_row'] / unit:.2f}"])
    publish(title, ["Method", "Particles", *(f"`{name}`" for name in names), "Time"], rows)


def filters() -> None:
    approximate = ["tf", "smpf1", "tf1", "tf2", "tf3", "tf-ekf1", "tf-ekf2"]
    methods = [
        ("tf-adaptive", 1000),
        ("tf-adaptive", 20),
        ("tf-guided", 1000),
        ("tf-guided", 20),
        ("mpf", 200),
        ("mpf", 20),
        ("pf", 200),
        ("ekf", None),
        ("ukf", None),
    ]
    _table("filters", SYSTEMS, methods + [(name, 200) for name in approximate])


def smoothers() -> None:
    methods = [("tf-guided", 1000), ("ffbs", 1000), ("rts", None), ("sps", 200), ("rbss", 200), ("srbss", 200)]
    _table("smoothers", [*SYSTEMS, "agent_pulled"], methods)


def default_size() -> None:
    counts, rows = (30, 100, 300, 1000, 3000), []
    for name in [*SYSTEMS, "schon", "growth", "agent_pulled", "frequency", "volatility", "radar"]:
        model = example(name)
        records = [model.simulate(200, seed=seed, **({"dt": 0.1} if name == "radar" else {})) for seed in range(10)]
        # Points have no error from linearizing, so they are the better judge wherever that many are enough.
        converged = [model.infer(data, "tf-guided", particles=100_000, seed=1) for data in records]
        runs = {count: [model.infer(data, particles=count) for data in records] for count in counts}
        errors = [
            np.median([error(run.mean, best) for run, best in zip(own, converged, strict=True)])
            for own in runs.values()
        ]
        stated = np.median([run.summary["diagnostics"]["monte_carlo_error"] for run in runs[1000]])
        rows.append([f"`{name}`", f"`{model.plan().method}`", *(f"{value:.3f}" for value in [*errors, stated])])
    publish("default size", ["Model", "`auto` is", *map(str, counts), "Stated at 1000"], rows)


def _by_exact_weights(self: Any, state: Any, joint: Any, weights: Any, draws: Any) -> jax.Array:
    trajectory, particle = np.divmod(np.arange(self.count * weights.size), weights.size)
    fits = log_fit(take(joint, particle), take(state.trajectories, trajectory)).value
    below = jnp.cumsum(jax.nn.softmax(weights.log + fits.reshape(self.count, -1)), axis=1)
    return jnp.minimum((below < jnp.exp(draws.log_thresholds[0])[:, None]).sum(1), weights.size - 1).astype(jnp.int32)


def backward_steps() -> None:
    variants = {f"{count} Metropolis": ("steps", count) for count in (1, 2, 4, 8, 16)} | {
        "exact weights": ("choose", _by_exact_weights)
    }
    columns = []
    for name in ("system_b", "system_c", "agent_pulled"):
        data = example(name).simulate(200)
        converged, cells = example(name).infer(data, "ffbs", particles=30_000), []
        for change in variants.values():
            # The cache cannot see the patch.
            with patch.object(BackwardSimulation, *change), patch.dict(os.environ, CLGDSL_CACHE="off"):
                model = clgdsl.compile(example(name).source)
                runs = [timed(model.infer, data, "ffbs", particles=500, seed=seed) for seed in range(1, 6)]
            cells.append(
                f"{error([result.mean for _, result in runs], converged):.3f} in {duration(min(s for s, _ in runs))}"
            )
        columns.append([f"`{name}`", *cells])
    header, *rows = zip(["Backward step", *variants], *columns, strict=True)
    publish("backward steps", header, rows)


PARTS = [filters, smoothers, tracks, default_size, backward_steps]
