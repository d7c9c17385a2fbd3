"""Covariances from every method, and the gate on whole lines, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.stats import chi2, norm

import clgdsl
from reference.joint import posterior
from support import compiled, run

LINEAR = """
param F = [[0.9, 0.3, 0], [-0.2, 0.7, 0.1], [0, 0.4, 0.5]]
param L = [[0.5, 0, 0], [0.3, 0.4, 0], [-0.2, 0.1, 0.6]]
param h = [1, -0.5, 0.3]
param scale = 1
nonlinear { a ~ normal(scale, sd = 2 * scale) }
state { b[2] ~ normal([-1, 2] * scale, sd = scale) }
transition { [a', b'] ~ normal(F @ concat(a, b), cov = L @ transpose(L) * scale^2) }
measure { y ~ normal(h @ concat(a, b), sd = 0.7 * scale) }
report total = 2 * a - b[1]
"""
SHOWN = np.array([[2, 0, -1], [0, 1, 0], [0, 0, 1], [1, 0, 0]])
NAMES = ["total", "b", "a"]
Y = np.array([1.5, np.nan, -0.4, 2.2, 0.3])


def exact(params, y, smooths):
    F, L, h, scale = (np.array(params[name]) for name in ("F", "L", "h", "scale"))

    def given_rows(count):
        readings = [(k, h, (0.7 * scale) ** 2, y[k]) for k in range(count) if not np.isnan(y[k])]
        prior = scale * np.array([1, -1, 2]), np.diag([4, 1, 1]) * scale**2
        return posterior(*prior, F, L @ L.T * scale**2, readings, count)

    if smooths:
        return given_rows(len(y))
    return map(np.array, zip(*((m[-1], C[-1]) for m, C in map(given_rows, range(1, len(y) + 1))), strict=True))


def assert_near(found, wanted, tolerance):
    sds = np.sqrt(np.diagonal(wanted, axis1=-2, axis2=-1))
    assert np.abs((found - wanted) / sds[..., None] / sds[..., None, :]).max() < tolerance


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(-6, 6), st.sampled_from(["kf", "rts"]))
def test_exact_methods_give_the_exact_matrix(seed, power, method):
    random = np.random.default_rng(seed)
    params = {"F": random.normal(0, 0.5, (3, 3)), "L": random.normal(size=(3, 3)), "h": random.normal(size=3)}
    params["scale"], y = 10.0**power, Y * 10.0**power
    result = compiled(LINEAR).infer({"y": y}, method, params=params, cov=NAMES)
    _, covs = exact(params, y, method == "rts")
    assert_near(result.cov, SHOWN @ covs @ SHOWN.T, 1e-8)
    np.testing.assert_array_equal(result.to_frame()["cov(total,b[1])"], result.cov[:, 0, 2])


@pytest.mark.parametrize("method", ["ukf", "pf", "mpf", "tf-adaptive", "tf", "ffbs"])
def test_other_methods_come_near_it(method):
    model, sizes = compiled(LINEAR), {"trajectories": 3000} if method == "ffbs" else {}
    result = model.infer({"y": Y}, method, cov=NAMES, particles=3000, **sizes)
    _, covs = exact(model.params, Y, method == "ffbs")
    assert_near(result.cov, SHOWN @ covs @ SHOWN.T, 1e-6 if method == "ukf" else 0.15)
    np.testing.assert_allclose(result.cov[:, 3, 3], result.sd[:, 0] ** 2)


def test_online_updates_series_and_draws_of_params():
    model = compiled(LINEAR)
    whole, online = model.infer({"y": Y}, "kf", cov=NAMES), model.online("kf", cov=NAMES)
    estimates = [online.update({"y": y}) for y in Y]
    np.testing.assert_allclose([estimate.cov for estimate in estimates], whole.cov, rtol=1e-12)
    assert estimates[-1]["cov(b[0],a)"] == estimates[-1].cov[3, 1]
    fleet = model.infer({"y": np.repeat(Y, 2), "id": [1, 2] * 5}, "kf", cov=NAMES, by="id")
    np.testing.assert_allclose(fleet.cov[1::2], whole.cov, rtol=1e-12)
    parts = [list(exact(model.params | {"scale": scale}, Y, False)) for scale in (1, 3)]
    apart = (parts[0][0] - parts[1][0]) / 2
    mixed = (parts[0][1] + parts[1][1]) / 2 + apart[:, :, None] * apart[:, None]
    result = model.infer({"y": Y}, "kf", cov=NAMES, params=pd.DataFrame({"scale": [1.0, 3.0]}))
    assert_near(result.cov, SHOWN @ mixed @ SHOWN.T, 1e-8)


def test_reports_that_bend_and_rotations():
    model = clgdsl.compile("""
        state { x ~ normal(0.5, sd = 0.4); q: rotation ~ normal(quat_exp([0.3, -1, 2.5]), sd = [0.1, 0.2, 0.05]) }
        transition { x' = x; q' = q }
        measure { y ~ normal(x, sd = 1) }
        report e = exp(x)""")
    random = np.random.default_rng(0)
    x, turns = random.normal(0.5, 0.4, 200_000), random.normal(0, [0.1, 0.2, 0.05], (200_000, 3))
    q = np.roll((Rotation.from_rotvec([0.3, -1, 2.5]) * Rotation.from_rotvec(turns)).as_quat(), 1, axis=1)
    cov = model.infer({"y": [np.nan]}, "ekf", cov="x, e, q").cov[0]
    assert_near(cov, np.cov(np.column_stack([x, np.exp(x), q]).T), 0.04)


def test_what_is_undetermined_has_no_covariance():
    model = compiled(
        "state { a ~ diffuse; b ~ diffuse }\ntransition { a' = a + b; b' = b }\nmeasure { y ~ normal(a, sd = 2) }"
    )
    cov = model.infer({"y": [1.0, 3.0]}, cov=["a", "b"]).cov
    np.testing.assert_allclose(cov, [[[4, np.nan], [np.nan, np.inf]], [[4, 4], [4, 8]]])


def test_the_command_and_its_errors(tmp_path):
    (tmp_path / "m.clg").write_text(LINEAR)
    (tmp_path / "y.csv").write_text("y\n1\n")
    header = run("infer", "m.clg", "y.csv", "--method", "kf", "--cov", "b[1],a", cwd=tmp_path).stdout.splitlines()[0]
    assert header.endswith('"cov(b[1],b[1])","cov(b[1],a)","cov(a,a)"')
    with pytest.raises(clgdsl.OptionError, match="did you mean 'total'"):
        compiled(LINEAR).infer({"y": Y}, cov="totl")
    with pytest.raises(clgdsl.OptionError, match="no covariances were asked for"):
        _ = compiled(LINEAR).infer({"y": Y}, "kf").cov


FIXES = """
param L = eye(3)
state { p[3] ~ normal([1, 2, 3], cov = L @ transpose(L)) }
transition { p' = p }
measure { fix ~ normal(p, sd = [0.3, 0.2, 0.5]); other ~ normal(p[0], sd = 100) }
"""


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([0.999, 1.001]), st.sets(st.integers(0, 2), min_size=1))
def test_a_line_is_gated_at_the_chance_that_one_reading_has(seed, stretch, present):
    random, present = np.random.default_rng(seed), sorted(present)
    L, fix = random.normal(size=(3, 3)), np.full(3, np.nan)
    S, direction = (L @ L.T + np.diag([0.09, 0.04, 0.25]))[np.ix_(present, present)], random.normal(size=len(present))
    distance = stretch * np.sqrt(chi2.isf(2 * norm.sf(3), len(present)))
    fix[present] = np.add(present, 1) + np.linalg.cholesky(S) @ direction / np.linalg.norm(direction) * distance
    result = compiled(FIXES).infer({"fix": fix[None], "other": [5]}, params={"L": L}, gate=3, gate_whole=True)
    assert result.summary["diagnostics"]["gated"]["count"] == (len(present) if stretch > 1 else 0)


def test_whole_lines_with_particles_and_without_a_gate():
    model = clgdsl.compile(FIXES.replace("state", "nonlinear").replace("p' = p", "p' ~ normal(p, sd = 1)"))
    data = {"fix": np.array([[1, 2, 3], [1, 2, 30]]), "other": [0, 0]}
    assert model.infer(data, "mpf", gate=4, gate_whole=True).summary["diagnostics"]["gated"]["count"] == 3
    with pytest.raises(clgdsl.OptionError, match="needs a gate"):
        model.infer(data, gate_whole=True)
