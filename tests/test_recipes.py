"""The models of docs/recipes.md, as the page has them."""

import re
import runpy
import shutil
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import factorial
from scipy.stats import norm, poisson
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import clgdsl
from reference.chain import on_a_grid
from support import ROOT, assert_same, compiled, distance

RECIPES = dict(re.findall(r'(?ms)^```clg title="(\w+).clg"\n(.*?)^```', (ROOT / "docs/recipes.md").read_text("utf-8")))
random = np.random.default_rng(0)
U, Y, GAPS = random.normal(size=40), 4 + random.normal(size=40).cumsum(), random.uniform(0.1, 3, 40)
Y[[1, 17]] = np.nan


def structural(params, *level, **parts):
    return UnobservedComponents(Y, *level, use_exact_diffuse=True, **parts).smooth(params)


def by_matrices(start="diffuse", **matrices):
    model = MLEModel(Y, 2, initialization=start)
    for name, matrix in (matrices | {"selection": np.eye(2), "obs_cov": [[2.0]]}).items():
        model[name] = np.array(matrix, float)
    return model.smooth([])


WIDE = 3e7
COS, SIN, ONE = np.cos(2 * np.pi / 9), np.sin(2 * np.pi / 9), np.ones(40)
PEERS = {
    "trend": lambda: structural([2, 0.5, 0.01], "lltrend"),
    "season": lambda: structural([2, 0.01], "dconstant", freq_seasonal=[{"period": 12, "harmonics": 2}]),
    "cycle": lambda: by_matrices(
        "stationary", design=[[1, 0]], transition=0.9 * np.array([[COS, SIN], [-SIN, COS]]), state_cov=0.3 * np.eye(2)
    ),
    "regression": lambda: by_matrices(design=[[ONE, U]], transition=np.eye(2), state_cov=np.diag([0, 0.01])),
    # The exact diffuse smoother of statsmodels is wrong on the first rows if the transition changes.
    "velocity": lambda: by_matrices(
        Initialization(2, "approximate_diffuse", approximate_diffuse_variance=WIDE),
        design=[[1, 0]],
        transition=[[ONE, GAPS], [0 * ONE, ONE]],
        state_cov=0.3 * np.array([[GAPS**3 / 3, GAPS**2 / 2], [GAPS**2 / 2, GAPS]]),
    ),
}


def by_information(model):
    """The smoothed variances of two states under a flat prior, from the precision matrix of all the rows."""
    precision = np.diag(np.kron(np.isfinite(Y) / model["obs_cov"].item(), [1, 0]))
    for row in range(len(Y) - 1):
        change, both = np.c_[-model["transition"][..., row], np.eye(2)], slice(2 * row, 2 * row + 4)
        precision[both, both] += change.T @ np.linalg.solve(model["state_cov"][..., row], change)
    return np.linalg.inv(precision).diagonal().reshape(-1, 2)


@pytest.mark.parametrize("name", PEERS)
def test_a_linear_recipe(name):
    peer, data = PEERS[name](), {"y": Y, "u": U, "stamp": GAPS.cumsum() - GAPS}
    loglik = (
        peer.llf_obs.sum()
        + (name != "cycle") * peer.model.k_states * np.log(2 * np.pi * WIDE ** (name == "velocity")) / 2
    )
    result = compiled(RECIPES[name]).infer(data, "smooth")
    np.testing.assert_allclose([*result.mean.flat, result.loglik], [*peer.smoothed_state.T.flat, loglik], atol=1e-6)
    # A wide prior costs statsmodels the digits of its first variances.
    variances = by_information(peer.model) if name == "velocity" else np.diagonal(peer.smoothed_state_cov)
    np.testing.assert_allclose(result.sd**2, variances, atol=1e-6)


def test_arma():
    peer = ARIMA(Y, order=(2, 0, 1)).filter([3, 0.9, -0.3, 0.4, 2])
    frame = compiled(RECIPES["arma"]).infer({"y": Y}, predictions=True).to_frame()
    np.testing.assert_allclose([frame.loglik, frame.y_pred], [peer.llf_obs, peer.fittedvalues], atol=1e-7)


def test_a_coordinated_turn():
    model, start = compiled(RECIPES["turn"]), [1, 2, 3, -1, 0.3]
    solved = solve_ivp(lambda t, x: [x[2], x[3], -x[4] * x[3], x[4] * x[2], 0], (0, 9), start, rtol=1e-11, atol=1e-11)
    with jax.enable_x64(True):
        np.testing.assert_allclose(model.transition(start, dt=9.0), solved.y[:, -1], atol=1e-8)
    assert model.plan().nonlinear == ["turn"]


def test_compartments():
    def rates(t, x):
        infected = 1.5 * x[0] * x[2] / 1000
        return [-infected, infected - 0.8 * x[1], 0.8 * x[1] - 0.5 * x[2]]

    days, counts = [0, 1, 5, 20, 21], [2, 4, 9, 70, 60]
    track = solve_ivp(rates, (0, 21), [997, 0, 3], t_eval=days, rtol=1e-11, atol=1e-11).y.T
    result = compiled(RECIPES["compartments"]).infer({"day": days, "y": counts}, particles=10)
    assert_same(result, track, 0 * track, poisson.logpmf(counts, track[:, 2]).sum(), tolerance=1e-5)


@pytest.mark.parametrize("name", ["zeros", "clutter"])
def test_a_density(name):
    x, y = np.linspace(-3, 5, 801), np.array([2, 0, 1, 0, 7, 2, 1.0])[:, None]
    likelihoods = {
        "zeros": 0.3 * (y == 0) + 0.7 * poisson.pmf(y, np.exp(x)) * factorial(y),
        "clutter": 0.8 * norm.pdf(y, x, 0.4) + 0.2 / 30,
    }[name]
    mean, sd, loglik = on_a_grid(x, norm.pdf(x, 1, 0.5), norm.pdf(x, x[:, None], 0.1), likelihoods)
    result = compiled(RECIPES[name]).infer({"y": y[:, 0]}, "smooth", particles=4000)
    assert max(distance(result, mean, sd)) < 0.1 and abs(result.loglik - loglik) < 0.1


def test_a_delay_is_found():
    random, t = np.random.default_rng(0), np.arange(3000) / 20
    v = np.cumsum(random.normal(0, 20**-0.5, len(t)))
    p = np.cumsum(np.r_[0, v[1:] + v[:-1]]) / 40
    fixes = {"stamp": t[::20] + 0.15, "fix": random.normal(p[::20], 0.3)}
    fit = compiled(RECIPES["delay"]).fit([fixes, {"stamp": t, "speed": random.normal(v, 0.05)}])
    assert abs(fit.params["delay"] - 0.15) < 3 * fit.se["delay"] < 0.03


def test_a_jump_is_followed_where_a_gate_locks_it_out_and_an_outlier_is_not():
    truth = np.where(np.arange(120) < 60, 0.0, 25)
    y = np.random.default_rng(1).normal(truth, 0.3) + 20 * (np.arange(120) == 30)
    errors = compiled(RECIPES["jump"]).infer({"y": y}).mean[:, 0] - truth
    assert np.abs(errors[31:60]).max() < 0.5 and np.abs(errors[62:]).max() < 0.7
    plain = (
        "state { p ~ normal(0, sd = 1) }\ntransition { p' ~ normal(p, sd = 0.05) }\nmeasure { y ~ normal(p, sd = 0.3) }"
    )
    assert abs(compiled(plain).infer({"y": y}, gate=5).mean[-1, 0]) < 1


def test_the_node_gives_what_the_bag_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples/rover.clg", tmp_path)
    messages, ros = runpy.run_path(str(ROOT / "examples/rover.py"))["messages"], mock.MagicMock()
    ros.PointStamped = lambda header: SimpleNamespace(header=header, point=SimpleNamespace())
    for name in "rclpy", "geometry_msgs", "geometry_msgs.msg":
        monkeypatch.setitem(sys.modules, name, ros)
    exec(re.search(r'(?s)title="node.py"\n(.*?)```', (ROOT / "docs/recipes.md").read_text())[1], {})
    node = ros.create_node.return_value
    callbacks = {f"/{call.args[1]}": call.args[2] for call in node.create_subscription.call_args_list}
    for topic, _, message in sorted(messages, key=lambda own: own[1]):
        callbacks.get(topic, id)(message)
    last = node.create_publisher.return_value.publish.call_args.args[0].point
    expected = clgdsl.load("rover.clg").infer("drive", "ekf", shift={"gnss": -0.3}).mean[-1, :2]
    np.testing.assert_allclose([last.x, last.y], expected, atol=1e-3)
    node.get_logger.assert_not_called()
