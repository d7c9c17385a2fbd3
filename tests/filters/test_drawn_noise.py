"""Process noise that is not normal, `in N steps` and counters, against SciPy and exact sums over the states."""

import jax
import numpy as np
import pytest
from scipy import stats

import clgdsl
from clgdsl.kernels.particles import draws, samplers
from clgdsl.kernels.precision import float64
from reference.switching import on_values
from support import compiled, distance

HERD = """
param births = 4 in (0, inf)
state { size ~ poisson(6); died: counter = 0 }
transition in 2 steps {
  noise deaths ~ binomial(size, 1 - exp(-0.5 * dt))
  noise born ~ poisson(births * dt)
  size' = size - deaths + born
  died' = died + deaths
}
measure { found ~ binomial(died, 0.7) }
"""


def fits(values, law):
    """The p-value of a chi-square test, with about 30 cells."""
    edges = np.unique(law.ppf(np.linspace(0, 1, 31)[1:-1]))
    edges = edges[law.cdf(edges) < 1]
    counts = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
    return stats.chisquare(counts, np.diff([0, *law.cdf(edges), 1]) * len(values)).pvalue


@pytest.mark.parametrize(
    ("name", "law", "cases"),
    [
        ("binomial", stats.binom, [(1, 0.3), (7, 0.9), (19, 0.5), (20, 0.5), (200, 0.08), (4e4, 1e-4), (1e9, 0.77)]),
        ("poisson", stats.poisson, [(0.2,), (5,), (9.9,), (10,), (300,), (1e10,)]),
        ("gamma", stats.gamma, [(0.05,), (0.9,), (1,), (7.5,), (1e6,)]),
    ],
)
def test_samplers_against_scipy(name, law, cases):
    count = 200_000
    with float64():
        keys = draws.subkey(np.uint64(5), np.arange(count * len(cases)))
        drawn = jax.jit(samplers.SAMPLERS[name])(keys, *np.repeat(np.array(cases, float), count, 0).T)
    for values, case in zip(np.asarray(drawn).reshape(-1, count), cases, strict=True):
        assert fits(values, law(*case)) > 1e-3, case
        assert abs(values.mean() - law.mean(*case)) < 4 * law.std(*case) / count**0.5


@pytest.mark.parametrize(
    ("n", "p"), [(None, 10), (None, 9.9), (None, 4e4), (20, 0.5), (40, 0.25), (1000, 0.01), (1e15, 3e-15)]
)
def test_the_distribution_function_of_a_count_is_right_to_four_digits(n, p):
    law, levels = stats.binom(n, p) if n else stats.poisson(p), (np.arange(500_000) + 0.5) / 500_000
    values = np.arange(law.ppf(1e-9), law.ppf(1 - 1e-9))
    with float64():
        trials = (levels * 0 + n, levels * 0 + p) if n else None
        counts = np.asarray(jax.jit(samplers.count_quantile)(levels, levels * 0 + law.mean(), trials))
    below = np.searchsorted(counts, values, "right") / len(levels)
    assert np.abs(below - law.cdf(values)).max() < 1e-4


def test_every_distribution_as_a_prior_a_transition_and_a_measurement():
    laws = {
        "lognormal(0.3, sd = 0.5)": stats.lognorm(0.5, 0, np.exp(0.3)),
        "gamma(2.5, rate = 4)": stats.gamma(2.5, 0, 0.25),
        "exponential(mean = 3)": stats.expon(0, 3),
        "beta(0.7, 3)": stats.beta(0.7, 3),
        "student_t(3, 1, 2)": stats.t(3, 1, 2),
        "laplace(1, 2)": stats.laplace(1, 2),
        "negative_binomial(6, 2)": stats.nbinom(2, 0.25),
        "bernoulli(0.3)": stats.bernoulli(0.3),
    }

    def lines(name):
        return "\n".join(f"{name.format(number)} ~ {law}" for number, law in enumerate(laws))

    model = clgdsl.compile(f"""
        state {{ {lines("x{}")}; u ~ uniform(2, 5); m[3] ~ multinomial(9, [0.2, 0.5, 0.3]) }}
        transition {{ {lines("x{}'")}; u' ~ uniform(2, 5); m' ~ multinomial(9, [0.2, 0.5, 0.3]) }}
        measure {{ {lines("y{}")} }}""")
    data = model.simulate(4000)
    for number, law in enumerate(laws.values()):
        assert min(fits(data[f"x{number}"], law), fits(data[f"y{number}"], law)) > 1e-3
    assert fits(data.u, stats.uniform(2, 3)) > 1e-3 and fits(data["m[1]"], stats.binom(9, 0.5)) > 1e-3
    assert (data["m[0]"] + data["m[1]"] + data["m[2]"] == 9).all()
    result = model.infer(data[:2], "pf", particles=4000)
    densities = [
        getattr(law, "logpmf" if n > 5 else "logpdf")(data[f"y{n}"][:2]) for n, law in enumerate(laws.values())
    ]
    assert result.loglik == pytest.approx(np.sum(densities))
    first = result.to_frame().iloc[0]
    np.testing.assert_allclose(
        first[["x0", "x1", "m[2]", "m[2]_sd"]], [np.exp(0.425), 0.625, 2.7, 1.89**0.5], rtol=0.03
    )
    with pytest.raises(clgdsl.DataError, match="row 1, column 'y3': 1 cannot come from the beta"):
        model.infer(data[:2].assign(y3=1.0), "pf", particles=4000)


def test_a_mean_of_zero_gives_zero():
    model = compiled("""
        state { a = 0; b = 0; c = 0 }
        transition { a' ~ poisson(a); b' ~ binomial(a, 0.5); c' ~ negative_binomial(b, 2) }
        measure { y ~ poisson(a); z ~ negative_binomial(c, 2); w ~ binomial(b, 1) }""")
    result = model.infer({"y": [0] * 3, "z": [0] * 3, "w": [0] * 3})
    assert result.loglik == pytest.approx(0, abs=1e-12) and not result.mean.any() and not result.sd.any()


def herd_chain():
    """Over the pairs of a size and a count of deaths."""
    sizes, step = np.arange(30), np.zeros((30, 30, 30))
    for deaths in sizes:
        born = stats.poisson.pmf(sizes - sizes[:, None] + deaths, 2)
        step[:, :, deaths] = stats.binom.pmf(deaths, sizes, 1 - np.exp(-0.25))[:, None] * born
    both = np.zeros((30, 30, 60))
    for deaths in sizes:
        both[:, :, deaths : deaths + 30] += np.tensordot(step[:, :, deaths], step, 1)
    size, died = np.indices((30, 30)).reshape(2, -1)
    return np.c_[size, died], stats.poisson.pmf(size, 6) * (died == 0), both[:, :, :30].reshape(30, -1)[size]


@pytest.mark.parametrize(("method", "runs"), [("auto", "mpf"), ("smooth", "ffbs")])
def test_counts_in_steps_against_the_exact_sum(method, runs):
    found, (values, start, moves) = np.array([0, 2, 1, 5, 3, 0, 2]), herd_chain()
    *exact, loglik = on_values(start, moves, stats.binom.pmf(found[:, None], values[:, 1], 0.7))
    chances = exact[method == "smooth"]
    result = compiled(HERD).infer({"found": found}, method, particles=20_000, quantiles=[0.1])
    assert result.summary["method"] == runs and not result.warnings
    np.testing.assert_allclose(result.mean, chances @ values, atol=0.12)
    np.testing.assert_allclose(result.sd**2, chances @ values**2 - (chances @ values) ** 2, rtol=0.1)
    assert result.loglik == pytest.approx(loglik, abs=0.08)
    assert (result.to_frame()["size_q0.1"] % 1 == 0).all()
    np.testing.assert_allclose(
        compiled(HERD).transition([0.0, 9]), [2 + 2 * np.exp(-0.25), 2 - 2 * np.exp(-0.25)], 1e-5
    )


def test_a_fit_of_counts():
    model, (values, start, moves) = compiled(HERD), herd_chain()
    data = model.simulate(60, seed=3)
    fit = model.fit(data, params={"births": 1.5})
    at_the_truth = on_values(start, moves, stats.binom.pmf(data.found.to_numpy()[:, None], values[:, 1], 0.7))[2]
    assert abs(fit.params["births"] - 4) < 2.5 * fit.se["births"] < 1.2 and fit.loglik > at_the_truth - 0.5


def test_paths_without_a_density_warn_when_few_are_left():
    model = compiled("""
        state { x ~ gamma(2, rate = 1) }
        transition { noise g ~ gamma(20, rate = 20); x' = g * x^0.9 }
        measure { y ~ normal(x, sd = 0.05) }""")
    result = model.infer(model.simulate(200), "smooth", particles=200)
    assert any("the smoother rests on" in warning for warning in result.warnings)


def test_heavy_tails_leave_the_state_marginalized():
    model = compiled("""
        state { x ~ normal(1, sd = 2) }
        transition { noise w ~ normal(0.1, sd = 0.1); x' ~ student_t(2, 0.9 * x + w, 0.1) }
        measure { y ~ normal(x, sd = 0.5) }""")
    assert model.plan().linear == ["x"]
    y, x = np.array([1.2, 0.8, 1.1, 4.0, 3.5, 3.6, 3.0]), np.linspace(-8, 10, 721)
    noise, wide = np.linspace(-0.5, 0.5, 41), (x - 0.9 * x[:, None] - 0.1)[..., None]
    moves = stats.t.pdf(wide, 2, noise, 0.1) @ stats.norm.pdf(noise, 0, 0.1) * 0.025**2
    *exact, loglik = on_values(stats.norm.pdf(x, 1, 2) * 0.025, moves, stats.norm.pdf(y[:, None], x, 0.5))
    for method, chances in zip(("auto", "smooth"), exact, strict=True):
        result, mean = model.infer({"y": y}, method, particles=8000), chances @ x[:, None]
        assert max(distance(result, mean, np.sqrt(chances @ x[:, None] ** 2 - mean**2))) < 0.05
        assert result.loglik == pytest.approx(loglik, abs=0.15)


def test_linear_steps_stay_exact():
    text = "time at\ninput u\nstate {{ x ~ normal(1, sd = 2); total: counter = 0 }}\n{}\n"
    text += "measure {{ y ~ normal(total + x, sd = 1) }}"
    stepped = compiled(
        text.format("transition in 2 steps { x' ~ normal(0.8 * x + t * u, var = dt); total' = total + dt * x' }")
    )
    by_hand = compiled(
        text.format("""transition {
          noise w[2] ~ normal(0, var = dt / 2)
          let half = 0.8 * x + t * u + w[0]
          x' = 0.8 * half + (t + dt / 2) * u + w[1]
          total' = dt / 2 * (half + x')
        }""")
    )
    data = {"at": [1, 2, 2.5, 5], "u": [1, -1, 2, 0], "y": [0.3, 2, np.nan, 9]}
    found, expected = stepped.infer(data, "smooth"), by_hand.infer(data, "smooth")
    assert found.summary["method"] == "rts"
    np.testing.assert_allclose(np.c_[found.mean, found.sd], np.c_[expected.mean, expected.sd], atol=1e-10)


def test_noise_that_is_bent_within_and_between_steps():
    model = compiled("""
        state { x ~ normal(0.5, sd = 0.5); z = 0 }
        transition in 3 steps { noise w ~ normal(0, sd = 0.5); x' ~ normal(x + sin(2 * x), sd = 0.4); z' = z + exp(w) }
        measure { y ~ normal(x, sd = 1) }""")
    x, generator = np.random.default_rng(0).normal(0.5, 0.5, 400_000), np.random.default_rng(1)
    for _ in range(3):
        x = generator.normal(x + np.sin(2 * x), 0.4)
    result = model.infer({"y": [np.nan, np.nan]}, particles=20_000)
    np.testing.assert_allclose(
        [result.mean[1], result.sd[1]], [[x.mean(), 3 * np.exp(0.125)], [x.std(), 1.046]], rtol=0.04
    )


def test_an_argument_out_of_range_is_not_hidden_by_a_comparison():
    model = compiled("""state { x = 1.5; hit = 0 }
        transition { noise k ~ poisson(x); x' = x - 1; hit' = k > 0 }
        measure { y ~ normal(hit, sd = 1) }""")
    with pytest.raises(clgdsl.InferenceError, match=r"(?s)row 4.*'hit' is not finite.*cannot be negative .*:2:"):
        model.infer({"y": [0] * 5})
