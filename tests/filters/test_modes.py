"""Categorical states, against statsmodels, every path of the modes, and grids."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import clgdsl
from reference import switching
from support import compiled

REGIMES = """
param stay = 0.9 in (0, 1)
param back = 0.3 in (0, 1)
param level[2] = [1, 4]
param s[2] = [0.8, 1.5] in (0, inf)
state { regime ~ stationary }
transition { regime' ~ categorical([[stay, 1 - stay], [back, 1 - back]][regime]) }
measure { y ~ normal(level[regime], sd = s[regime]) }
"""
TARGET = """
input u
param size = 1.5 in (0, inf)
state { p ~ normal(2, sd = 1); mode ~ categorical([0.6, 0.4, 0]); v ~ normal(1, sd = 0.5) }
transition {
  mode' ~ categorical([[0.8, 0.15, 0.05], [0.3, 0.7, 0], [0.5, 0.1, 0.4]][mode])
  noise push ~ normal([0, 0.5, -1][mode'] + u, sd = [0.05, size, 0.4][mode'])
  p' = p + v + push / 2
  v' = [1, 0.9, 0.2][mode'] * v + push
}
measure { y ~ normal(p, var = [0.16, 0.16, 2][mode]) }
"""
DATA = {"y": np.array([1.4, 2.9, np.nan, 7.1, 8.0, 8.3]), "u": np.array([0.1, -0.2, 0.3, 0, 0.2, 0])}
CHANCES = ["mode_p0", "mode_p1", "mode_p2"]


def target(rows=6):
    def step(row, old, new):
        G = np.array([0.5, 1])
        A = np.array([[1, 1], [0, [1, 0.9, 0.2][new]]])
        return A, G * ([0, 0.5, -1][new] + DATA["u"][row - 1]), np.outer(G, G) * [0.05, 1.5, 0.4][new] ** 2

    moves = np.array([[0.8, 0.15, 0.05], [0.3, 0.7, 0], [0.5, 0.1, 0.4]])
    prior, H, R = (np.array([2.0, 1]), np.diag([1, 0.25])), np.array([1.0, 0]), np.array([0.16, 0.16, 2])
    return [0.6, 0.4, 0], moves, *prior, step, H, R, DATA["y"][:rows]


def test_regimes_are_exact():
    model = compiled(REGIMES)
    data = model.simulate(300, seed=1)
    peer = sm.tsa.MarkovRegression(data.y, 2, switching_variance=True)
    expected = peer.smooth([0.9, 0.3, 1, 4, 0.64, 2.25])
    filtered, smoothed = model.infer(data, quantiles=[0.5]), model.infer(data, "smooth", trajectories=4000)
    assert (filtered.summary["method"], smoothed.summary["method"]) == ("hmm", "forward-backward")
    assert " ".join(filtered.to_frame()) == "t regime regime_sd regime_p0 regime_p1 loglik regime_q0.5"
    for result, chances in (
        (filtered, expected.filtered_marginal_probabilities[1]),
        (smoothed, expected.smoothed_marginal_probabilities[1]),
    ):
        np.testing.assert_allclose(result.to_frame().regime_p1, chances, atol=1e-10)
        np.testing.assert_allclose(result.to_frame().regime_sd, np.sqrt(chances * (1 - chances)), atol=1e-7)
        assert result.loglik == pytest.approx(expected.llf, abs=1e-8)
    np.testing.assert_array_equal(filtered.to_frame()["regime_q0.5"], filtered.to_frame().regime_p1 > 0.5)
    paths = smoothed.paths.regime.to_numpy().reshape(4000, -1)
    both = expected.smoothed_joint_probabilities[1, 1, 1:]
    np.testing.assert_allclose((paths[:, 1:] * paths[:, :-1]).mean(0), both, atol=0.035)

    fit, theirs = model.fit(data), peer.fit(start_params=expected.params)
    assert fit.method == "hmm" and fit.loglik == pytest.approx(theirs.llf, abs=1e-5)
    np.testing.assert_allclose(fit.se["level"], theirs.bse[2:4], rtol=0.01)


def test_two_chains_with_a_mode_that_gives_no_counts():
    model = clgdsl.compile("""
        param rate = 3 in (0, inf)
        state { [on, size] ~ stationary }
        transition {
          on' ~ categorical([[0.7, 0.3], [0.1, 0.9]][on])
          size' ~ categorical([[0.5, 0.5, 0], [0, 0.2, 0.8], [1, 0, 0]][on' * size])
        }
        measure { count ~ poisson(on * rate * [1, 2, 4][size]) }""")
    counts = np.array([0, 2, 7, 0, 0, 13, np.nan, 3])
    on, size = np.indices((2, 3)).reshape(2, -1)
    first, second = np.array([[0.7, 0.3], [0.1, 0.9]]), np.array([[0.5, 0.5, 0], [0, 0.2, 0.8], [1, 0, 0]])
    moves = first[on[:, None], on] * second[on * size[:, None], size]

    def exact(rate):
        likelihoods = np.nan_to_num(stats.poisson.pmf(counts[:, None], on * rate * 2**size), nan=1)
        return switching.on_values(np.linalg.matrix_power(moves, 500)[0], moves, likelihoods)

    result = model.infer({"count": counts}, "smooth")
    np.testing.assert_allclose(result.to_frame().size_p2, exact(3)[1] @ (size == 2), atol=1e-10)
    assert result.loglik == pytest.approx(exact(3)[2])
    slope = jax.grad(model.log_likelihood({"count": counts}))({"rate": 3.0})["rate"]
    assert slope == pytest.approx((exact(3.0001)[2] - exact(2.9999)[2]) / 0.0002, rel=1e-4)


def test_a_mode_that_is_all_but_ruled_out_can_come_back():
    model = compiled(
        "state { m ~ categorical([0.5, 0.5]) }\ntransition { m' = m }\nmeasure { y ~ normal([0, 1][m], sd = 0.1) }"
    )
    assert model.infer({"y": [0.0] * 40 + [1.0] * 41}).to_frame().m_p1.iloc[-1] == pytest.approx(1)


def test_histories_are_exact_while_they_all_fit():
    model = compiled(TARGET)
    result = model.infer(DATA)
    frame = result.to_frame()
    assert result.summary["method"] == "mkf" and not result.warnings
    assert result.summary["diagnostics"]["monte_carlo_error"] < 1e-6
    for rows in (1, 2, 4, 6):
        mean, sd, chances, loglik = switching.over_paths(*target(rows))
        found = frame.iloc[rows - 1][["p", "v", "p_sd", "v_sd", *CHANCES]]
        np.testing.assert_allclose(found, np.r_[mean[-1], sd[-1], chances[-1]], atol=1e-9)
    assert result.loglik == pytest.approx(loglik, abs=1e-9)


def test_few_histories_give_an_unbiased_likelihood():
    many = pd.concat(pd.DataFrame(DATA).assign(run=run) for run in range(600))
    ratios = np.exp(compiled(TARGET).infer(many, by="run", particles=10).to_frame().groupby("run").loglik.sum())
    ratios /= np.exp(switching.over_paths(*target())[3])
    assert 0.01 < ratios.std() < 1 and abs(ratios.mean() - 1) < 3 * ratios.sem()


@pytest.mark.parametrize("forward", [None, "tf-adaptive"])
def test_the_smoother_against_every_path(forward):
    mean, sd, chances, _ = switching.over_paths(*target())
    result = compiled(TARGET).infer(DATA, "smooth", forward=forward, particles=3000)
    frame = result.to_frame()
    np.testing.assert_allclose((frame[["p", "v"]] - mean) / sd, 0, atol=0.08)
    np.testing.assert_allclose(frame[["p_sd", "v_sd"]] / sd, 1, atol=0.08)
    np.testing.assert_allclose(frame[CHANCES], chances, atol=0.04)
    assert not result.warnings


@pytest.mark.parametrize("method", ["mpf", "pf"])
def test_point_particles_draw_the_modes(method):
    mean, _, chances, loglik = switching.over_paths(*target())
    result = compiled(TARGET).infer(DATA, method, particles=30_000)
    np.testing.assert_allclose(
        result.to_frame().iloc[-1][["p", "v", *CHANCES]], np.r_[mean[-1], chances[-1]], atol=0.06
    )
    assert result.loglik == pytest.approx(loglik, abs=0.1)


def test_imm_against_numpy():
    expected, loglik = switching.imm(*target())
    result = compiled(TARGET).infer(DATA, "imm")
    np.testing.assert_allclose(result.to_frame()[["p", "v", *CHANCES, "p_sd", "v_sd"]], expected, atol=1e-10)
    assert result.loglik == pytest.approx(loglik)


def test_modes_go_on_from_a_checkpoint_and_online(tmp_path):
    model, data = compiled(TARGET), pd.DataFrame(DATA)
    whole = model.infer(data, particles=10).to_frame()
    model.infer(data[:3], particles=10, checkpoint=tmp_path / "saved")
    online = model.online(particles=10, checkpoint=tmp_path / "saved")
    for row in range(3, 6):
        assert online.update(data.iloc[row].to_dict())["mode_p1"] == pytest.approx(whole.mode_p1[row])


def test_chances_that_read_a_nonlinear_state_against_a_grid():
    model = clgdsl.compile("""
        state { x ~ normal(0.5, sd = 1); m ~ categorical([0.3, 0.7]) }
        transition {
          m' ~ categorical([logistic(2 * x), 1 - logistic(2 * x)])
          x' ~ normal([0.7 * x - 1, sin(x) + 1.5][m'], sd = [0.3, 0.6][m'])
        }
        measure { y ~ normal(x + 0.3 * x^2 + m, sd = 0.7) }""")
    y = model.simulate(25, seed=2).y.to_numpy()
    grid = np.linspace(-6, 6, 400)
    x, m, width = np.tile(grid, 2), np.repeat([0, 1], 400), grid[1] - grid[0]
    old = x[:, None]
    moves = stats.norm.pdf(x, np.where(m, np.sin(old) + 1.5, 0.7 * old - 1), 0.3 + 0.3 * m) * width
    moves /= 1 + np.exp(2 * old * (2 * m - 1))
    start = stats.norm.pdf(x, 0.5) * width * (0.3 + 0.4 * m)
    *exact, loglik = switching.on_values(start, moves, stats.norm.pdf(y[:, None], x + 0.3 * x**2 + m, 0.7))
    for method, chances in zip(("auto", "smooth"), exact, strict=True):
        result = model.infer({"y": y}, method, particles=6000)
        np.testing.assert_allclose(result.to_frame()[["x", "m_p1"]], chances @ np.c_[x, m], atol=0.07)
        assert result.loglik == pytest.approx(loglik, abs=0.3) and not result.warnings


def test_the_plan_says_which_structure_it_found():
    assert "every state is categorical" in compiled(REGIMES).plan().why
    assert "linear given the modes" in compiled(TARGET).plan().why
    assert "tries every next mode" in compiled(TARGET.replace("normal(p,", "normal(sin(p),")).plan().why
    for method in ("kf", "ekf", "ukf", "rts", "tf", "tf1", "sps", "hmm"):
        with pytest.raises(clgdsl.OptionError, match="categorical"):
            compiled(TARGET).infer(DATA, method)


def test_faults_in_a_run_name_the_row_and_the_place():
    text = "state { m ~ categorical([1, 0]) }\ninput u\ntransition { m' ~ categorical([0.5, u]) }\n"
    model = compiled(text + "measure { y ~ categorical([[1, 0, 0], [0.5, 0.5, 0]][m]) }")
    with pytest.raises(clgdsl.DataError, match=r"row 3.*must sum to 1, but the sum is 1.1 .*:3:"):
        model.infer({"y": [0, 0, 0], "u": [0.5, 0.6, 0.5]})
    with pytest.raises(clgdsl.InferenceError, match=r"row 2.*'y' is 2, which is impossible .*:4:"):
        model.infer({"y": [0, 2, 0], "u": [0.5] * 3})
    model = compiled(
        "state { x ~ normal(0, sd = 1); m ~ categorical([1, 0]) }\n"
        "transition { x' = x + [0, 1][m]; m' ~ categorical([0.5, logistic(x)]) }\nmeasure { y ~ normal(x, sd = 1) }"
    )
    with pytest.raises(clgdsl.InferenceError, match=r"(?s)row 2.*'m' is not finite.*sum to 1 .*:2:"):
        model.infer({"y": [0, 0]})


def test_the_plot_has_a_strip():
    model = compiled(REGIMES)
    axes = model.infer(model.simulate(30)).plot().axes
    assert [panel.get_title("left") for panel in axes][:2] == [
        "regime: the chance of each value",
        "y, against its prediction",
    ]
    assert len(axes[0].collections) == 4


def test_a_long_chain_of_constants():
    model = clgdsl.compile("""
        const P = 0.8 * eye(20) + 0.01
        state { m ~ stationary }
        transition { m' ~ categorical(P[m]) }
        measure { y ~ normal(m, sd = 3) }""")
    y = np.array([3, 5, 18, 17.0])
    loglik = switching.on_values(np.full(20, 0.05), 0.8 * np.eye(20) + 0.01, stats.norm.pdf(y[:, None], range(20), 3))[
        2
    ]
    assert model.infer({"y": y}).loglik == pytest.approx(loglik)


def test_viterbi_adds_up_the_draws_that_make_the_same_step():
    """Either of two faults breaks it. Each alone is less likely than staying whole, and both together are more."""
    model = compiled("""state { broken ~ categorical([1, 0]) }
        transition {
          noise fault ~ categorical([0.4, 0.3, 0.3])
          broken' ~ categorical([[1, 0], [0, 1]][max(broken, fault > 0)])
        }
        measure { y ~ normal(0 * broken, sd = 1) }""")
    assert model.infer({"y": [0.0, 0.0]}, "viterbi").mean[:, 0].tolist() == [0, 1]
