"""Models with little or no process noise: which filters keep the track, and whether the others say so."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import clgdsl
from benchmarks.common import publish, timed
from benchmarks.peers.process import with_particles
from benchmarks.peers.systems import HARD_SYSTEMS, own_ship
from benchmarks.peers.with_cuthbert import bootstrap_moments

RUNS = 20
ROWS = {"bearings": 40, "turn": 80, "lorenz": 200, "hills": 100, "centred": 60, "reentry": 60}
ROWS |= {"epidemic": 60, "mirror": 150, "orbit": 200, "pitch": 200}
ROWS |= {"weather": 80, "tones": 200, "tumble": 100, "flyby": 220, "landmarks": 130}
PEER_PARTICLES = 10_000


@cache
def simulated(name: str) -> tuple[clgdsl.Model, pd.DataFrame]:
    model = clgdsl.load(Path(__file__).parent / "models" / f"{name}.clg")
    inputs = {"own": np.column_stack(own_ship(np, np.arange(ROWS[name])))} if model.inputs else None
    runs = [model.simulate(ROWS[name], seed=seed, inputs=inputs).assign(run=seed) for seed in range(RUNS)]
    return model, pd.concat(runs, ignore_index=True)


def errors_of(name: str, mean: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The differences of two tables of states. A phase goes round, and a quaternion's sign does not count."""
    states = simulated(name)[0].states
    is_phase, is_q = np.array(states) == "phase", np.char.startswith(states, "q[")
    errors = mean - np.where(is_q & ((mean * other) @ is_q < 0)[..., None], -other, other)
    return np.where(is_phase, np.angle(np.exp(1j * errors)), errors)


def scores(name: str, mean: Any, sd: Any) -> tuple[float, np.ndarray]:
    """The coverage of the 95% intervals, and for each half, the runs with over a fifth of it more than 3 sds off."""
    model, data = simulated(name)
    errors = errors_of(name, np.reshape(mean, (len(data), -1)), data[model.states].to_numpy())
    sds_off = (np.abs(errors) / (np.reshape(sd, errors.shape) + 1e-12)).reshape(RUNS, 2, -1)
    return float(np.mean(sds_off < 1.96)), np.mean(~(sds_off <= 3), axis=2) > 0.2


def _cell(name: str, mean: Any, sd: Any) -> str:
    coverage, lost = scores(name, mean, sd)
    return f"{coverage:.0%}, **{lost[:, 1].sum()}**"


def _ours(name: str, method: str) -> str:
    model, data = simulated(name)
    if not model.plan().methods.get(method, {"applies": True})["applies"]:
        return "refuses"
    result = model.infer(data, method, by="run")
    return "fails" if len(result.failures) == RUNS else _cell(name, result.mean, result.sd)


def _theirs(name: str, runner: Any) -> str:
    if name not in HARD_SYSTEMS:
        return ""
    model, data = simulated(name)
    records = [run[model.measurements].to_numpy() for _, run in data.groupby("run")]
    moments = [runner(name, y, PEER_PARTICLES, seed)[1] for seed, y in enumerate(records)]
    return _cell(name, *np.swapaxes(moments, 0, 1))


def tracks() -> None:
    methods = ("auto", "smooth", "tf-guided", "ekf", "ukf")
    peers = {"cuthbert": partial(timed, bootstrap_moments), "`particles`": partial(with_particles, "bootstrap")}
    rows = [
        [f"`{name}`", *(_ours(name, method) for method in methods), *(_theirs(name, peer) for peer in peers.values())]
        for name in ROWS
    ]
    publish("hard models", ["Model", *(f"`{method}`" for method in methods), *peers], rows)
