"""Whether fits find the truth as often as they claim, and how soon the likeliest path answers."""

import os
import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import clgdsl
from benchmarks.common import COMMAND, EXAMPLES, duration, example, process, publish, side_by_side, timed

TRUTH = {"system_b": {"q": 0.02, "r": 0.003}, "volatility": {"mean": -0.5, "memory": 0.95, "shock": 0.25}}
ROWS = 500
MONTHLY = """param level_var = 0.001 in (0, inf)
state { level ~ normal(2.3, sd = 0.3); season[11] ~ normal(0, sd = 0.15) }
transition { level' ~ normal(level, var = level_var); season' = companion(-ones(11)) @ season }
measure { y ~ poisson(exp(level + season[0])) }"""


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


def likeliest_path() -> None:
    """The defaults beside particles, which need a proper prior in place of the diffuse one."""
    counts = clgdsl.compile(MONTHLY).simulate(192, seed=1)[["y"]]
    returns = example("volatility").simulate(945, seed=1)[example("volatility").measurements]
    with_priors = re.sub(r"(?m)^(param .*?)\s*(#.*)?$", r"\1 ~ normal(0, sd = 3)", example("volatility").source)
    diffuse, table = re.sub(r"state \{.*\}", "state { [level, season[11]] ~ diffuse }", MONTHLY), []
    importing = min(timed(process, sys.executable, "-c", "import jax, pandas, scipy.stats")[0] for _ in range(3))
    for title, call, source, proper, data in (
        ("`fit`: 192 monthly counts, 12 diffuse states", "fit", diffuse, MONTHLY, counts),
        ("`sample`: 945 returns, stochastic volatility", "sample", with_priors, with_priors, returns),
    ):
        with tempfile.TemporaryDirectory() as folder:
            files = Path(folder, "model.clg"), Path(folder, "data.csv")
            files[0].write_text(source)
            data.to_csv(files[1], index=False)
            cold = timed(process, *COMMAND, call, *files)[0]
        ours = side_by_side(partial(getattr(clgdsl.compile(source), call), data), rounds=2)[0]
        method = clgdsl.compile(proper).plan().method
        slow = timed(getattr(clgdsl.compile(proper), call), data, method)[0]
        figures = duration(ours), f"`{method}`: {duration(slow)}", f"**{slow / ours:.2g}×**"
        table.append([title, *figures, f"{duration(cold)}, {cold / importing:.1f} imports"])
    publish("likeliest path", ["Job", "Once compiled", "With particles", "Faster by", "As a command"], table)


AUTOREGRESSION = """param A[4, 8] = 0; param mu[4] = 0; param S[4, 4]: covariance = eye(4)
state { x[8] ~ stationary }
transition { x'[:4] ~ normal(A @ x, cov = S); x'[4:] = x[:4] }
measure { y ~ normal(mu + x[:4], sd = 0) }"""
SEASONS = """param spread[3] = 0.03 in (0, inf) ~ normal(0, sd = 0.1)
state { [level, s[12]] ~ diffuse }
transition { level' ~ normal(level, sd = spread[0]); s' ~ normal(harmonics(13, 6, 1) @ s, sd = spread[1] / 10) }
measure { y ~ normal(level + sum(s[::2]), sd = spread[2]) }"""
VARMAX = """import sys, pandas, statsmodels.api as sm
sm.tsa.VARMAX(pandas.read_csv(sys.argv[1]), order=(2, 0)).fit(maxiter=1000, disp=False)"""


def commands() -> None:
    """Whole commands with an empty cache, beside an import and beside statsmodels."""
    os.environ["CLGDSL_CACHE"], rows = "off", []
    imports = timed(process, sys.executable, "-c", "import jax, pandas, scipy.stats")[0]
    with tempfile.TemporaryDirectory() as name:
        folder, A = Path(name), np.hstack([0.5 * np.eye(4) + 0.05, 0.2 * np.eye(4)])
        for stem, source, params in (("var", AUTOREGRESSION, {"A": A}), ("seasons", SEASONS, {})):
            (folder / f"{stem}.clg").write_text(source)
            made = clgdsl.compile(source.replace("diffuse", "normal(0, sd = 1)")).simulate(200, params=params)
            made.filter(regex="^y").to_csv(folder / f"{stem}.csv", index=False)
        for about, command, stem, *options in (
            ("`fit` of an autoregression, 46 params", "fit", folder / "var"),
            ("`fit` of the population `doses`", "fit", EXAMPLES / "doses", "--by", "patient"),
            ("`sample` of 3 params, 13 diffuse states", "sample", folder / "seasons"),
        ):
            seconds = timed(process, *COMMAND, command, f"{stem}.clg", f"{stem}.csv", *options)[0]
            rows.append([about, duration(seconds), f"**{seconds / imports:.1f}**"])
        seconds = timed(process, sys.executable, "-c", VARMAX, folder / "var.csv")[0]
    rows.insert(1, ["the same by statsmodels' `VARMAX`", duration(seconds), f"**{seconds / imports:.1f}**"])
    publish("fitting commands", ["Command", "Time", "In imports"], rows)


PARTS = [calibration, likeliest_path, commands]
