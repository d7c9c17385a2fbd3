"""Problems on which a default method can go wrong in silence, each with its exact posterior from a grid."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from random_models.problem import Problem, answer_of, chooser, with_gaps
from reference.grid import moments, on_a_grid

FILTERS, SMOOTHERS = ["auto", "tf-adaptive"], ["smooth", "laplace", "ffbs"]


def _problem(source, data, params, traits, exact, filters=FILTERS):
    """`exact` gives the filtered answer and the smoothed one."""
    exact, data = cache(exact), pd.DataFrame({"at": np.arange(len(next(iter(data.values())))) * 1.0} | data)
    answers = dict.fromkeys(filters, (lambda: exact()[0], 0.15)) | dict.fromkeys(SMOOTHERS, (lambda: exact()[1], 0.15))
    return Problem("time at\n" + source, data, data, params, answers, traits)


def _answers(names, parts, values):
    """Joins independent states, each with its own grid posterior."""
    loglik = sum(part.loglik for part in parts)
    found = ([moments(getattr(part, kind), values) for part in parts] for kind in ("filtered", "smoothed"))
    return [answer_of(names, *(np.hstack(own) for own in zip(*each, strict=True)), loglik) for each in found]


def _kernel(grid, means, sd):
    return stats.norm(means[:, None], sd).pdf(grid) * (grid[1] - grid[0])


def _chain(random, shape, move, sd, start):
    x = np.full(shape, start, float)
    for row in range(1, len(x)):
        x[row] = move(x[row - 1]) + sd * random.normal(size=x[row].shape)
    return x


def spreads(seed, family, **fixed):
    """Several volatilities. Each sensor's mean may read its state too."""
    random, grid = np.random.default_rng(seed), np.linspace(-7, 7, 351)
    choose, traits = chooser(random, fixed)
    count, rows, slope = choose("states", 1, 3, 6), choose("rows", 40, 150), choose("slope", 0, 0.5)
    keep, sd, unit = random.uniform(0.85, 0.98), random.uniform(0.1, 0.25), 10.0 ** choose("decades", -4, 0, 5)
    h = _chain(random, (rows, count), lambda h: keep * h, sd, random.normal(0, 0.7, count))
    y = with_gaps(random, unit * random.normal(slope * h, np.exp(h / 2)), choose("gaps", 0, 0.2))
    source = f"""param s = 1 in (0, inf)
        state {{ h[{count}] ~ normal(0, sd = 0.7) }}
        transition {{ h' ~ normal({keep} * h, sd = s) }}
        measure {{ y[{count}] ~ normal({unit * slope} * h, sd = {unit} * exp(h / 2)) }}"""

    def exact():
        sensor, kernel = stats.norm(unit * slope * grid, unit * np.exp(grid / 2)), _kernel(grid, keep * grid, sd)
        likelihoods = (np.nan_to_num(sensor.pdf(own[:, None]), nan=1) for own in y.T)
        parts = [on_a_grid(stats.norm.pdf(grid, 0, 0.7), kernel, own) for own in likelihoods]
        return _answers([f"h[{index}]" for index in range(count)], parts, grid)

    return _problem(source, {f"y[{index}]": own for index, own in enumerate(y.T)}, {"s": sd}, traits, exact)


# A stock's next value, as the model writes it, and the mean of its log.
GROWTH = {
    "gompertz": ("N' ~ lognormal(0.85 * log(N), sd = s)", lambda x: 0.85 * x),
    "ricker": ("noise e ~ normal(0, sd = s); N' = N * exp(0.6 * (1 - N) + e)", lambda x: x + 0.6 * (1 - np.exp(x))),
    "beverton": ("N' ~ lognormal(log(2 * N / (1 + N)), sd = s)", lambda x: x + np.log(2 / (1 + np.exp(x)))),
}
STOCKS = {
    "lognormal(0, sd = 0.5)": stats.lognorm(0.5),
    "gamma(shape = 4, rate = 4)": stats.gamma(4, scale=0.25),
    "uniform(0.3, 2)": stats.uniform(0.3, 1.7),
}


def positive(seed, family, **fixed):
    random, logs = np.random.default_rng(seed), np.arange(-6, 3.5, 0.0125)
    choose, traits = chooser(random, fixed)
    (written, move), prior = GROWTH[choose("growth", *GROWTH)], choose("prior", *STOCKS)
    rows, counts, sd = choose("rows", 30, 200), choose("counts", False, True), random.uniform(0.1, 0.35)
    stock = np.exp(_chain(random, rows, move, sd, np.log(STOCKS[prior].rvs(random_state=random))))
    sensor = (lambda N: stats.poisson(5 * N)) if counts else (lambda N: stats.lognorm(0.15, scale=60 * N))
    y = sensor(stock).rvs(random_state=random) * 1.0
    source = f"""param s = 1 in (0, inf)
        state {{ N ~ {prior} }}
        transition {{ {written} }}
        measure {{ y ~ {"poisson(5 * N)" if counts else "lognormal(log(60 * N), sd = 0.15)"} }}"""

    def exact():
        N = np.exp(logs)
        likelihoods = (sensor(N).pmf if counts else sensor(N).pdf)(y[:, None])
        masses = np.diff(STOCKS[prior].cdf(np.exp(np.r_[logs, logs[-1] + 0.0125] - 0.00625)))
        return _answers(["N"], [on_a_grid(masses, _kernel(logs, move(logs), sd), likelihoods)], N)

    return _problem(source, {"y": y}, {"s": sd}, traits, exact)


def humps(seed, family, **fixed):
    """A sensor reads the square of the state, and a weak one may tell its sign. The prior leans the wrong way."""
    random, grid = np.random.default_rng(seed), np.linspace(-4, 5, 1801)
    choose, traits = chooser(random, fixed)
    sd, rows, weak = choose("noise", 0, 0.2), choose("rows", 30, 200), choose("weak sensor", 1, 30)
    keep, start = 0.9 if sd else 1, -random.uniform(0.5, 1)
    x = _chain(random, rows, lambda x: keep * x, sd, start)
    y, z = random.normal(x * x, 0.2), random.normal(x, weak)
    source = f"""param s = 1 in (0, inf)
        state {{ x ~ normal(0.5, sd = 0.8) }}
        transition {{ x' ~ normal({keep} * x, sd = {sd}) }}
        measure {{ y ~ normal(x^2, sd = s); z ~ normal(x, sd = {weak}) }}"""

    def exact():
        likelihoods = stats.norm(grid**2, 0.2).pdf(y[:, None]) * stats.norm(grid, weak).pdf(z[:, None])
        kernel = _kernel(grid, keep * grid, sd) if sd else np.eye(len(grid))
        return _answers(["x"], [on_a_grid(stats.norm.pdf(grid, 0.5, 0.8), kernel, likelihoods)], grid)

    # A filter's error in the weight of a hump is no fault of this kind.
    return _problem(source, {"y": y, "z": z}, {"s": 0.2}, traits, exact, filters=[])


def rates(seed, family, **fixed):
    """A constant that a count reads. A binomial share of a Poisson or binomial count is one of the same kind."""
    random = np.random.default_rng(seed)
    choose, traits = chooser(random, fixed)
    rows, is_poisson, level = choose("rows", 40, 400), choose("poisson", True, False), random.normal(0, 0.7)
    grid, count = np.linspace(-5, 5, 4001), "poisson(8 * exp(x))" if is_poisson else "binomial(30, logistic(x))"

    def seen(x):
        return stats.poisson(0.6 * 8 * np.exp(x)) if is_poisson else stats.binom(30, 0.6 * stats.logistic.cdf(x))

    y = np.r_[np.nan, seen(level).rvs(rows - 1, random_state=random)]
    source = f"""param share = 0.5 in (0, 1)
        state {{ x ~ normal(0, sd = 1); n = 0 }}
        transition {{ noise new ~ {count}; n' = new; x' = x }}
        measure {{ y ~ binomial(n, share) }}"""

    def exact():
        logs = np.cumsum(np.vstack([stats.norm.logpdf(grid), seen(grid).logpmf(y[1:, None])]), axis=0)
        masses = np.exp(logs - logs.max(1, keepdims=True))
        mean, sd = moments(masses / masses.sum(1, keepdims=True), grid)
        loglik = logs[-1].max() + np.log(masses[-1].sum() * (grid[1] - grid[0]))
        return [answer_of(["x"], *own, loglik) for own in ((mean, sd), (0 * mean + mean[-1], 0 * sd + sd[-1]))]

    return _problem(source, {"y": y}, {"share": 0.6}, traits, exact)


KINDS = {"spreads": spreads, "positive": positive, "humps": humps, "rates": rates}
