"""How often each check speaks on right models and on wrong ones, and what a backtest costs."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import clgdsl
from benchmarks.common import duration, example, publish, side_by_side
from clgdsl.findings import CHECK

RUNS, ROWS = 400, 300
MOVES = (
    "state {{ x ~ stationary }}\ntransition {{ x' ~ normal({memory} * x, sd = {shock}) }}\nmeasure {{ y ~ {sensor} }}"
)
NORMAL, COUNT, RARE = "normal(x, sd = 1)", "poisson(5 * exp(x))", "poisson(0.2 * exp(x))"
CHECKS = {
    "bias": ("BIAS",),
    "spread": ("WIDE", "NARROW"),
    "lag 1": ("FOLLOWING", "REVERSING"),
    "later lag": ("SEASON", "REVERSING_LATER"),
    "tails": ("TAILS", "TAILS_OF_COUNTS"),
    "truth": ("FAR_FROM_TRUTH",),
}


def _model(sensor: str, memory: float = 0.8, shock: float = 0.3) -> clgdsl.Model:
    return clgdsl.compile(MOVES.format(sensor=sensor, memory=memory, shock=shock))


def _shares(model: clgdsl.Model, truth: clgdsl.Model, rows: int = ROWS) -> list[str]:
    counts = Counter[str]()
    for seed in range(RUNS):
        found = model.infer(truth.simulate(rows, seed=seed), seed=seed)._summary.findings
        kinds = {own.kind.name for own in found if own.kind.level is CHECK}
        counts.update(["any"] * bool(kinds) + [name for name, own in CHECKS.items() if kinds.intersection(own)])
    return [f"{counts[name] / RUNS:.1%}" for name in ("any", *CHECKS)]


def false_alarms() -> None:
    cases = [
        *((f"normal, {rows:,} rows", _model(NORMAL), rows) for rows in (30, ROWS, 3000)),
        ("Poisson, mean 5", _model(COUNT), ROWS),
        ("Poisson, mean 0.2", _model(RARE), ROWS),
        ("negative binomial", _model("negative_binomial(50 * exp(x), 2)"), ROWS),
        ("Bernoulli", _model("bernoulli(logistic(3 * x))"), ROWS),
        ("Student-t", _model("student_t(4, x, 1)"), ROWS),
        ("gamma", _model("gamma(2, rate = exp(x))"), ROWS),
        *((f"the example `{name}`", example(name), ROWS) for name in ("volatility", "growth", "manoeuvre")),
    ]
    rows = [[name, *_shares(model, model, count)] for name, model, count in cases]
    publish("false alarms", ["Right model", "any", *CHECKS], rows)


def power() -> None:
    season = "(mod(t, 12) == 0)"
    cases = [
        ("normal: a bias of 0.5", NORMAL, _model("normal(x + 0.5, sd = 1)")),
        ("normal: a bias of 2.5", NORMAL, _model("normal(x + 2.5, sd = 1)")),
        ("normal: an sd 1.2 times larger", NORMAL, _model("normal(x, sd = 1.2)")),
        ("normal: process noise 2 times larger", NORMAL, _model(NORMAL, shock=0.6)),
        ("normal: 2 more on every 12th row", NORMAL, _model(f"normal(x + 2 * ({season} - 1 / 12), sd = 0.85)")),
        ("normal: Laplace noise of the same sd", NORMAL, _model("laplace(x, 0.7071)")),
        ("counts: a rate 1.3 times higher", COUNT, _model("poisson(6.5 * exp(x))")),
        ("counts: 2 times the variance", COUNT, _model("negative_binomial(5 * exp(x), 5)")),
        ("counts: process noise 2 times smaller", COUNT, _model(COUNT, shock=0.15)),
        ("counts: 3 times more on every 12th row", COUNT, _model(f"poisson(4.3 * exp(x) * (1 + 2 * {season}))")),
        ("rare counts: in bursts", RARE, _model("negative_binomial(0.2 * exp(x), 0.1)")),
    ]
    rows = [[name, *_shares(_model(sensor), truth)] for name, sensor, truth in cases]
    publish("power", ["The model, and what the data have", "any", *CHECKS], rows)


def backtests() -> None:
    """The peer's loop extends its last result by one row, which is its quickest way."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    warnings.simplefilter("ignore")
    model = clgdsl.compile("""param noise = 1 in (0, inf); param wander = 0.1 in (0, inf)
        param change = 0.01 in (0, inf)
        state { [level, s[6]] ~ diffuse }
        transition {
          level' ~ normal(level, var = wander)
          s' ~ normal(companion(-ones(6)) @ s, var = concat([change], zeros(5)))
        }
        measure { y ~ normal(level + s[0], var = noise) }""")
    y = model.simulate(1000).y.to_numpy()

    def loop(refit: int | None) -> list[Any]:
        params, found = np.array([1, 0.1, 0.01]), []
        for origin in range(500, 1000):
            if origin == 500 or (refit and not (origin - 500) % refit):
                peer = UnobservedComponents(y[:origin], "llevel", seasonal=7, use_exact_diffuse=not refit)
                result = peer.fit(params, disp=False) if refit else peer.filter(params)
                params = result.params
            else:
                result = result.extend(y[origin - 1 : origin])
            found.append((ahead := result.get_forecast(14)).predicted_mean + 0 * ahead.se_mean)
        return found

    def ours(refit: int | None) -> Callable[[], Any]:
        return lambda: model.backtest({"y": y}, horizon=14, refit=refit).scores

    first = model.backtest({"y": y}, horizon=14).forecasts.query("origin == 500").pred
    np.testing.assert_allclose(first, loop(None)[0], atol=1e-6)
    rows = []
    for name, refit in (("fixed params", None), ("a refit every 28 rows", 28)):
        own, peer = side_by_side(ours(refit), lambda refit=refit: loop(refit), rounds=3)
        rows.append([name, duration(own), duration(peer), f"**{peer / own:.3g}×**"])
    publish("backtests", ["500 origins, 14 rows ahead, 7 states", "clgdsl", "statsmodels", "Faster by"], rows)


PARTS = [false_alarms, power, backtests]
