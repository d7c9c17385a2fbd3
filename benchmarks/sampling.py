"""`sample`: its speed beside NumPyro and `particles`, and its calibration on simulated data."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import clgdsl
from benchmarks.common import EXAMPLES, ROOT, duration, publish, timed
from benchmarks.peers.process import ask
from clgdsl.analysis.sampling.convergence import bulk_size

DRAWS, RECORDS, RANKS = 2000, 100, 5


def _model(name: str) -> clgdsl.Model:
    return clgdsl.load(ROOT / "benchmarks" / "models" / f"{name}.clg")


def _effective(draws: Iterable[np.ndarray]) -> float:
    return min(bulk_size(np.atleast_2d(own)) for own in draws)


def _nile(volume: np.ndarray, centred: bool) -> None:
    q, s = numpyro.sample("q", distributions.LogNormal(7, 1.5)), numpyro.sample("s", distributions.HalfNormal(200))
    sds = jnp.full(len(volume), jnp.sqrt(q)).at[0].set(300)
    if centred:
        level = numpyro.sample("level", distributions.ImproperUniform(distributions.constraints.real, (), sds.shape))
        numpyro.factor("walk", distributions.Normal(0, sds).log_prob(jnp.diff(level, prepend=1000)).sum())
    else:
        level = 1000 + jnp.cumsum(sds * numpyro.sample("steps", distributions.Normal().expand(sds.shape)))
    numpyro.sample("volume", distributions.Normal(level, s), obs=volume)


def _with_numpyro(volume: np.ndarray, centred: bool) -> float:
    """One compiled call for each chain, so that the second leaves compilation out."""

    @jax.jit
    def chain(key: jax.Array) -> dict[str, jax.Array]:
        run = MCMC(NUTS(partial(_nile, volume, centred)), num_warmup=500, num_samples=DRAWS, progress_bar=False)
        run.run(key)
        return run.get_samples()

    jax.block_until_ready(chain(jax.random.key(9)))
    with ThreadPoolExecutor() as pool:
        seconds, chains = timed(
            lambda: list(pool.map(lambda seed: jax.device_get(chain(jax.random.key(seed))), range(4)))
        )
    return _effective(np.array([own[name] for own in chains]) for name in ("q", "s")) / seconds


def _with_particles(counts: np.ndarray) -> float:
    runs = [ask("pmmh", counts.tolist(), count, 1500) for count in (100, 300)]
    return max(_effective(np.array(draws)[:, 300:]) / seconds for seconds, draws in runs)


def speed() -> None:
    jax.config.update("jax_enable_x64", True)
    nile, counts, rows = (
        pd.read_csv(EXAMPLES / "nile.csv"),
        _model("counts").simulate(80, params={"phi": 0.8, "s": 0.5}),
        [],
    )
    for name, data, peer, theirs in (
        (
            "nile",
            nile,
            "NumPyro",
            lambda: max(_with_numpyro(nile.volume.to_numpy(float), form) for form in (True, False)),
        ),
        ("counts", counts, "`particles`", partial(_with_particles, counts["count"].to_numpy())),
    ):
        ours = partial(_model(name).sample, data, draws=DRAWS)
        (first, _), (seconds, posterior), rate = timed(ours), timed(ours), theirs()
        own = _effective(posterior.draws.values()) / seconds
        figures = f"{own:,.0f}", duration(first - seconds), f"{peer}: {rate:,.3g}", f"**{own / rate:.3g}×**"
        rows.append([f"`{name}`, {posterior.sampler}", *figures])
    publish("posteriors", ["Model", "clgdsl", "Its compilation", "Peer", "Faster by"], rows)


def _exact_ranks(counts: np.ndarray, truth: dict[str, float]) -> dict[str, float]:
    """For `counts`: the posterior mass below the truth, on a grid, by importance sampling about each point's mode."""
    edges = np.linspace(-1, 1, 101), np.linspace(np.log(1e-3), np.log(12), 121)
    phi, log_s = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges), indexing="ij")
    y, w = counts[:, None, None], np.exp(-2 * log_s)
    # The prior precision of the states is tridiagonal.
    diagonal, beside = np.array([1 + w * phi**2, *[w + w * phi**2] * (len(y) - 2), w]), -w * phi

    def upwards(pivots: np.ndarray, x: np.ndarray) -> np.ndarray:
        for t in reversed(range(len(x) - 1)):
            x[t] -= beside / pivots[t] * x[t + 1]
        return x

    mode = np.log((y + 0.5) / 3) + 0 * phi
    for _ in range(25):
        pivots, b = diagonal + 3 * np.exp(mode), y + 3 * np.exp(mode) * (mode - 1)
        for t in range(1, len(y)):
            pivots[t] -= beside**2 / pivots[t - 1]
            b[t] -= beside / pivots[t - 1] * b[t - 1]
        mode = upwards(pivots, b / pivots)
    logs, normals = [], np.random.default_rng(0).normal(size=(16, *y.shape))
    for z in (*normals, *-normals):
        x = mode + upwards(pivots, z / np.sqrt(pivots))
        prior = (diagonal * x * x).sum(0) + 2 * beside * (x[1:] * x[:-1]).sum(0)
        logs.append((y * x - 3 * np.exp(x)).sum(0) - (prior - (z * z).sum()) / 2)
    log_mass = special.logsumexp(logs, 0) - np.log(pivots).sum(0) / 2 - (len(y) - 2) * log_s - np.exp(log_s)
    mass = special.softmax(log_mass)
    return {
        "phi": np.interp(truth["phi"], edges[0], np.r_[0, mass.sum(1).cumsum()]),
        "s": np.interp(np.log(truth["s"]), edges[1], np.r_[0, mass.sum(0).cumsum()]),
    }


def _fifths(ranks: Iterable[float]) -> str:
    counts = np.histogram(np.clip(list(ranks), 0, 1), RANKS, (0, 1))[0]
    return f"{', '.join(map(str, counts))} (p = {stats.chisquare(counts).pvalue:.2g})"


def calibration() -> None:
    """Exits with an error if the ranks of a default sampler are not uniform, or are off the exact ones too often."""
    rows, faults = [], []
    for name in ("counts", "nile"):
        model, ranks, exact, by_laplace = _model(name), {}, [], 0
        for seed in range(RECORDS):
            data = model.simulate(30, seed=seed, from_priors=True)
            posterior = model.sample(data, chains=2, draws=1000, seed=seed)
            by_laplace += posterior.method == "laplace"
            for param, draws in posterior.draws.items():
                ranks.setdefault(param, []).append((draws < data[param][0]).mean())
            if name == "counts":
                exact.append(_exact_ranks(data["count"].to_numpy(float), data.iloc[0]))
        for param, own in ranks.items():
            theirs = np.array([record[param] for record in exact])
            apart = np.sum(np.abs(theirs - own) > 0.1) if exact else 0
            how = f"{posterior.sampler}, {by_laplace} by `laplace`" if by_laplace else posterior.sampler
            rows.append(
                [f"`{name}`, {how}", f"`{param}`", _fifths(own), *([_fifths(theirs), apart] if exact else ["", ""])]
            )
            if stats.kstest(own, "uniform").pvalue < 0.002 or apart > RECORDS / 20:
                faults.append(f"{name}: {param}")
    header = ["Model", "Param", f"Ranks in each fifth, of {RECORDS}", "Exact ranks", "Records over 0.1 apart"]
    publish("ranks", header, rows)
    if faults:
        raise SystemExit(f"not calibrated: {', '.join(faults)}")


PARTS = [speed, calibration]
