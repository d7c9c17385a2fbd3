"""Diffuse and stationary starts, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_continuous_lyapunov
from statsmodels.tsa.statespace.structural import UnobservedComponents

import clgdsl
from support import assert_same, compiled, distance

SEASONAL = """
    input u
    state { [level, slope, season[3], effect] ~ diffuse; wiggle ~ stationary }
    transition {
      level' ~ normal(level + slope, var = 0.5); slope' ~ normal(slope, var = 0.01)
      season'[0] ~ normal(-sum(season), var = 0.2); season'[1:] = season[:-1]
      effect' = effect; wiggle' ~ normal(0.6 * wiggle, var = 0.3)
    }
    measure { y ~ normal(level + season[0] + effect * u + wiggle, var = 0.4) }
    report ratio = exp(level / 1000)
"""
# n is sampled, and yet the model is linear, so kf is exact.
SAMPLED = """
    state { [level, slope] ~ diffuse }
    nonlinear { n ~ normal(1, sd = 0.7) }
    transition { level' ~ normal(level + slope + n, var = 0.2); slope' = slope; n' ~ normal(0.7 * n, var = 0.3) }
    measure { y[2] ~ normal([level + n, 2 * n + 0.5 * level], cov = [[1, 0.3], [0.3, 0.8]]) }
"""


@pytest.fixture(scope="module")
def gappy():
    random = np.random.default_rng(3)
    data = pd.DataFrame({"u": np.r_[np.zeros(12), random.normal(size=18)], "y": 500 + random.normal(size=30).cumsum()})
    data.loc[[0, 1, 4, 20], "y"] = np.nan
    return data


def test_a_diffuse_start_with_gaps_is_that_of_statsmodels(gappy):
    peer = UnobservedComponents(
        gappy.y, "lltrend", seasonal=4, autoregressive=1, exog=gappy.u, mle_regression=False, use_exact_diffuse=True
    ).smooth([0.4, 0.5, 0.01, 0.2, 0.3, 0.6])
    order, model = [0, 1, 2, 3, 4, 6, 5], compiled(SEASONAL)
    filtered, smoothed = model.infer(gappy, quantiles=0.9, predictions=True), model.infer(gappy, "smooth")
    sds = np.sqrt(np.diagonal(peer.smoothed_state_cov))[:, order]
    np.testing.assert_allclose(smoothed.mean, peer.smoothed_state.T[:, order], rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(smoothed.sd, sds, rtol=1e-6)
    np.testing.assert_allclose(filtered.mean[12:], peer.filtered_state.T[12:, order], rtol=1e-7, atol=1e-7)
    # statsmodels keeps log(2 pi) / 2 for each diffuse element.
    assert filtered.loglik == pytest.approx(peer.llf_obs.sum() + 3 * np.log(2 * np.pi), abs=1e-7)
    frame = filtered.to_frame()
    assert frame.effect.isna().tolist() == np.isinf(frame.effect_sd).tolist() == [True] * 12 + [False] * 18
    assert frame.loc[2, ["level", "level_q0.9", "ratio", "y_pred"]].isna().all()
    assert np.isinf(frame.loc[2, ["level_sd", "ratio_sd", "y_pred_sd"]].to_numpy(float)).all()
    assert np.isfinite(frame.wiggle).all() and np.isfinite(frame[13:].to_numpy(float)).all()
    assert not [*filtered.warnings, *smoothed.warnings]


def test_online_updates_and_checkpoints_carry_what_is_unknown(gappy, tmp_path):
    model = compiled(SEASONAL)
    whole, online = model.infer(gappy), model.online()
    np.testing.assert_allclose([online.update(row).sd for row in gappy.to_dict("records")], whole.sd, rtol=1e-9)
    early, late = (model.infer(part, checkpoint=tmp_path / "saved") for part in (gappy[:5], gappy[5:]))
    np.testing.assert_array_equal(np.vstack([early.mean, late.mean]), whole.mean)
    assert "'effect'" in early.warnings[0] and not late.warnings


@pytest.mark.parametrize(
    "turn",
    ["harmonics(6, 3, 1)", "block_diag(rotation(pi / 3), rotation(2 * pi / 3), rotation(pi))"],
    ids=["harmonics", "by hand"],
)
def test_what_the_data_never_determine_is_named_and_spoils_nothing(turn):
    model = compiled(f"""
        input u
        state {{ [x[6], a, b, c] ~ diffuse }}
        transition {{ x' = {turn} @ x; a' = a; b' = b; c' = c }}
        measure {{ y ~ normal(sum(x[::2]) + a + u * (0.3 * b + 0.7 * c), sd = 2) }}
    """)
    random, t = np.random.default_rng(0), np.arange(3000)
    u, y = random.normal(size=(2, len(t)))
    X = np.column_stack([t**0, u, *(f(k * t * np.pi / 3) for k in (1, 2) for f in (np.cos, np.sin)), (-1.0) ** t])
    for method in ("auto", "smooth"):
        result = model.infer({"u": u, "y": y}, method)
        assert np.flatnonzero(np.isinf(result.sd[-1])).tolist() == [5, 7, 8]
        assert "never determine the diffuse 'x[5]', 'b' and 'c'" in result.warnings[-1]
        row = -1 if method == "auto" else 0
        assert result.mean[row, 6] == pytest.approx(np.linalg.lstsq(X, y)[0][0], abs=1e-9)
        assert result.sd[row, 6] == pytest.approx(2 * np.linalg.inv(X.T @ X)[0, 0] ** 0.5)


@pytest.fixture(scope="module")
def two_sensors():
    y = np.random.default_rng(0).normal(size=(12, 2)) + np.outer(1e6 + 300 * np.arange(12), [1, 0.5])
    y[0], y[1, 0], y[2] = np.nan, np.nan, np.nan
    return {"y[0]": y[:, 0], "y[1]": y[:, 1]}


@pytest.mark.parametrize("method", ["mpf", "tf-guided", "tf-adaptive", "smooth"])
def test_particle_methods_start_their_linear_states_exactly(two_sensors, method):
    model = compiled(SAMPLED)
    exact = model.infer(two_sensors, "rts" if method == "smooth" else "kf")
    result = model.infer(two_sensors, method, particles=3000)
    np.testing.assert_array_equal(np.isinf(result.sd), np.isinf(exact.sd))
    known = np.isfinite(exact.sd)
    assert np.abs((result.mean - exact.mean)[known] / exact.sd[known]).max() < 0.15
    assert np.abs(result.sd[known] / exact.sd[known] - 1).max() < 0.1
    assert result.loglik == pytest.approx(exact.loglik, abs=0.2) and not result.warnings


def test_a_flat_level_under_a_wandering_spread_is_the_limit_of_a_wide_one():
    source = """
        state { level ~ START; h ~ stationary }
        transition { level' ~ normal(level, sd = 0.3); h' ~ normal(0.9 * h, sd = 0.3) }
        measure { y ~ normal(level, sd = exp(h)) }
    """
    data = {"y": [np.nan, 41, 39.5, 40.2, 44, 40.1, 39]}
    flat, wide = (
        compiled(source.replace("START", start)).infer(data, "ffbs", forward="tf-adaptive", particles=2000)
        for start in ("diffuse", "normal(0, sd = 1e4)")
    )
    assert max(distance(flat, wide.mean, wide.sd)) < 0.06
    assert flat.loglik == pytest.approx(wide.loglik + np.log(2 * np.pi * 1e8) / 2, abs=0.1)


def test_particles_refuse_a_flat_state_that_they_would_have_to_cover():
    model = compiled("""
        state { v ~ diffuse; p ~ normal(0, sd = 1) }
        transition { v' = v; p' ~ normal(p + v, sd = 1) }
        measure { y ~ normal(atan(p), sd = 1) }
    """)
    with pytest.raises(clgdsl.OptionError, match=r"(?s)drives the nonlinear 'p'.*in place of 'diffuse'"):
        model.infer({"y": [0.1, 0.3, 0.2]})
    assert model.plan().method == "laplace"


def test_a_stationary_start_is_joint_and_follows_the_params_at_any_gap():
    model = compiled("""
        time at; input u; param damping = 0.4
        state { p ~ stationary; v ~ stationary }
        transition { der(p) = v; der(v) ~ white(-9 * p - damping * v + 2 * u, sd = 0.7) }
        measure { y ~ normal(p + v, sd = 0.1) }
        report both = p + 2 * v
    """)
    data = {"at": [3, 3.1, 9], "u": [1.5] * 3, "y": [np.nan] * 3}
    for damping in (0.4, 1e-4, 300):
        cov = solve_continuous_lyapunov([[0, 1], [-9, -damping]], -np.diag([0, 0.49]))
        sds = np.sqrt([*cov.diagonal(), [1, 2] @ cov @ [1, 2]])
        result = model.infer(data, params={"damping": damping})
        assert_same(result, [[1 / 3, 0]] * 3, [sds[:2]] * 3, tolerance=1e-7)
        np.testing.assert_allclose(result.to_frame().both_sd, sds[2], rtol=1e-7)
    with pytest.raises(clgdsl.ClgError, match="no stationary distribution"):
        model.infer(data, params={"damping": 0})


def test_a_fit_stays_where_there_is_a_stationary_distribution():
    y = 1.05 ** np.arange(60) + np.random.default_rng(0).normal(size=60) * 0.1
    model = compiled("""
        param a = 0.5
        state { x ~ stationary }
        transition { x' ~ normal(a * x, sd = 0.3) }
        measure { y ~ normal(x, sd = 0) }
    """)
    a = 1 - np.geomspace(1e-7, 1, 200_000, endpoint=False)[:, None]
    loglik = np.log(1 - a[:, 0] ** 2) / 2 - ((1 - a[:, 0] ** 2) * y[0] ** 2 + ((y[1:] - a * y[:-1]) ** 2).sum(1)) / 0.18
    assert model.fit({"y": y}).params["a"] == pytest.approx(a[loglik.argmax(), 0], abs=1e-5)


@pytest.mark.parametrize("steps", [1, 2, 7])
def test_a_stationary_start_with_steps_and_a_counter_goes_on_unchanged(steps):
    model = compiled(f"""param a = 0.8; state {{ x ~ stationary; c: counter ~ stationary }}
        transition in {steps} steps {{ x' ~ normal(1 + a * x, var = 1); c' = 0.5 * c + x }}
        measure {{ y ~ normal(c, sd = 1) }}""")
    result = model.infer({"y": [np.nan] * 3})
    np.testing.assert_allclose([result.mean, result.sd], [[result.mean[2]] * 3, [result.sd[2]] * 3], rtol=1e-10)
    np.testing.assert_allclose([result.mean[0], result.sd[0, [0, 0]]], [[5, 10 * (1 - 0.5**steps)], [1 / 0.6] * 2])
