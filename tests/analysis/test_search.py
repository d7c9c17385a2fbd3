"""The searches of a fit, on surfaces whose peaks are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from clgdsl.analysis.fitting.gradient import GradientSearch
from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.fitting.stochastic import StochasticSearch
from clgdsl.analysis.likelihoods.base import Likelihood
from clgdsl.runs.runner import no_progress
from support import WALK, compiled

START = np.zeros(2)


class Surface(Likelihood):
    """A function of the params' logs. With `noise`, its exponential is estimated without bias."""

    def __init__(self, function, noise=0.0, seed=0, slopes=None):
        super().__init__(SimpleNamespace(key=lambda _: seed), SimpleNamespace(data=[0]))
        self.function, self.noise, self.seed, self.slopes = function, noise, seed, slopes

    def value(self, parameters, draw=None):
        error = self.noise and np.random.default_rng([self.seed, draw or 0]).normal(-(self.noise**2) / 2, self.noise)
        return self.function(np.log(parameters)) + error

    def values(self, points, draws=None):
        return np.array(list(map(self.value, points, draws or [None] * len(points))))

    def is_worth_differentiating(self, count):
        return bool(self.slopes)

    def with_gradient(self, parameters, entries):
        return self.value(parameters), self.slopes(np.log(parameters)) / parameters if self.slopes else START * np.nan


def searching(kind, *surface, **details):
    program = compiled("param a[2] = 1 in (0, inf)\n" + WALK)._compiled.structure.program
    return kind(Surface(*surface, **details), Space(program, np.ones(2), None), no_progress)


def bowl(centre, sds, height=0.0):
    return lambda u: height - np.sum(((u - centre) / sds) ** 2) / 2


@pytest.mark.parametrize(
    ("lesser", "centre", "sds"),
    [
        pytest.param(bowl([1.25, 1.25], 1), [1.25, 7.25], [0.01, 1], id="seen only from the lesser peak"),
        pytest.param(bowl([6, 0], 0.3), [0.25, 0.25], 0.05, id="beside a start that is worse than the lesser peak"),
    ],
)
def test_the_greater_of_two_peaks(lesser, centre, sds):
    optimum = searching(GradientSearch, lambda u: np.logaddexp(lesser(u), bowl(centre, sds, 5)(u))).maximize(START)
    assert optimum.converged and optimum.u == pytest.approx(centre, abs=1e-4)


def test_a_wrong_gradient_gives_way_to_differences():
    optimum = searching(GradientSearch, bowl([1.3, -0.7], 0.1), slopes=lambda u: ([1.35, -0.7] - u) * 100).maximize(
        START
    )
    assert optimum.converged and optimum.u == pytest.approx([1.3, -0.7], abs=1e-5)


@pytest.mark.parametrize(("distance", "converges"), [(0.5, True), (40, False)])
def test_newtons_steps_say_whether_they_arrived(distance, converges):
    optimum = searching(GradientSearch, bowl([distance, 0], 0.1)).polish(START)
    assert optimum.converged == converges == (abs(optimum.u[0] - distance) < 1e-4)


def test_a_slope_towards_a_bound_is_no_information():
    optimum = searching(GradientSearch, lambda u: -np.exp(u[0]) * 1e6 - u[1] ** 2 / 2).polish(START)
    np.testing.assert_allclose(optimum.information, [[0, 0], [0, 1]], atol=0.01)


def test_noisy_estimates_give_the_peak_its_curvature_and_its_height():
    centre, sds = np.array([1.3, -3.1]), np.array([0.02, 0.3])
    optima = [searching(StochasticSearch, bowl(centre, sds), 1.2, seed).maximize([START]) for seed in range(40)]
    assert all(own.converged and np.abs((own.u - centre) / sds).max() < 0.3 for own in optima)
    assert np.mean([own.information.diagonal() for own in optima], axis=0) == pytest.approx(sds**-2, rel=0.15)
    # The mean of the logs would be 0.72 too low.
    assert np.mean([own.loglik for own in optima]) == pytest.approx(0, abs=0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "function",
    [
        pytest.param(bowl([1.3, 0], [0.1, np.inf]), id="flat along one axis"),
        pytest.param(lambda u: bowl([1.3, 0], 0.01)(u) - 1e200 * (abs(u[1]) > 0.1), id="the track is lost nearby"),
        pytest.param(lambda u: -200 * np.log1p(np.sum((u - [1.3, 0]) ** 2) * 1e3), id="convex but for its tip"),
    ],
)
def test_noisy_estimates_of_an_awkward_surface(function):
    for seed in range(5):
        optimum = searching(StochasticSearch, function, 0.1, seed).maximize([START])
        assert optimum.converged and function(optimum.u) > -0.1


@pytest.mark.filterwarnings("error")
def test_a_filter_that_is_lost_on_a_few_draws():
    search = searching(StochasticSearch, bowl([1.3, 0], 0.1), 0.1)
    estimate = search.likelihood.value
    search.likelihood.value = lambda parameters, draw: estimate(parameters, draw) - 1e200 * (draw == 2)
    assert search.maximize([START]).u == pytest.approx([1.3, 0], abs=0.01)
