"""Rotation states and measurements, against SciPy's rotations and an error-state filter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import clgdsl
from reference.attitude import error_state, quaternion, rotation
from support import EXAMPLES, assert_same, compiled, example

SOURCE = """
input gyro[3]
param start[4] = [1, 0, 0, 0]; param spread[3] = [0.02, 0.03, 0.05]; param drift = 0.004
state { q: rotation ~ normal(start, sd = spread); bias[3] ~ normal(0, sd = 0.01) }
transition {
  q' ~ normal(quat_mul(q, quat_exp(gyro - bias)), sd = drift * [1, 2, 3])
  bias' ~ normal(bias, sd = 0.001)
}
measure {
  up ~ normal(quat_rotate(quat_conj(q), [0, 0, 1]), sd = [0.03, 0.04, 0.05])
  camera: rotation ~ normal(q, sd = [0.02, 0.03, 0.01])
}
"""
Q, UP, CAMERA = ([f"{name}[{index}]" for index in range(size)] for name, size in (("q", 4), ("up", 3), ("camera", 4)))


def record(seed, speed=0.8, **params):
    """A body that tumbles, seen with gaps by a camera whose quaternions have either sign."""
    rng = np.random.default_rng(seed)
    params = {"start": quaternion(Rotation.random(random_state=seed))} | params
    gyro = speed * rng.normal(size=(25, 3))
    data = compiled(SOURCE).simulate(25, seed=seed, params=params, inputs={"gyro": gyro})
    data[CAMERA] *= rng.choice([1, -1, np.nan], size=(25, 1))
    data[UP] *= rng.choice([1, 1, np.nan], size=(25, 1))
    return data, gyro, params


def reference(data, gyro, params):
    prior, noise = [0.02, 0.03, 0.05] + [0.01] * 3, [0.004, 0.008, 0.012] + [0.001] * 3
    sensors = data[UP].to_numpy(), [0.03, 0.04, 0.05], data[CAMERA].to_numpy(), [0.02, 0.03, 0.01]
    return error_state(params["start"], prior, gyro, noise, *sensors)


def assert_near(result, answer, tolerance):
    """Compares in the answer's sds, and checks that the quaternions have unit length and keep their sign."""
    q = result.mean[:, :4]
    np.testing.assert_allclose(np.linalg.norm(q, axis=1), 1, rtol=1e-9)
    assert ((q[1:] * q[:-1]).sum(1) >= 0).all()
    errors, ratios = [], []
    for mean, sd, (attitude, bias, P) in zip(result.mean, result.sd, answer, strict=True):
        errors.append(np.r_[(attitude.inv() * rotation(mean[:4])).as_rotvec(), mean[4:] - bias] / P.diagonal() ** 0.5)
        ratios.append(np.r_[2 * np.linalg.norm(sd[:4]), sd[4:]] / np.r_[np.trace(P[:3, :3]), P.diagonal()[3:]] ** 0.5)
    assert np.sqrt(np.mean(np.square(errors))) < tolerance and np.sqrt(np.mean(np.log(ratios) ** 2)) < tolerance


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(0.01, 1))
def test_the_extended_filter_and_smoother_are_the_error_state_ones(seed, speed):
    data, gyro, params = record(seed, speed)
    filtered, smoothed, loglik = reference(data, gyro, params)
    result = compiled(SOURCE).infer(data, "ekf", params=params)
    assert_near(result, filtered, 0.002)
    assert result.loglik == pytest.approx(loglik, abs=1e-6)
    assert_near(compiled(SOURCE).infer(data, "rts", params=params), smoothed, 0.02)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("ukf", 0.03), ("auto", 0.03), ("smooth", 0.06), ("pf", 0.2), ("tf-guided", 0.2)]
)
def test_the_other_methods_agree_where_the_spread_is_small(method, tolerance):
    data, gyro, params = record(3)
    filtered, smoothed, loglik = reference(data, gyro, params)
    sizes = {"particles": 50_000} if tolerance > 0.1 else {}
    result = compiled(SOURCE).infer(data, method, params=params, **sizes)
    assert_near(result, smoothed if method == "smooth" else filtered, tolerance)
    assert result.loglik == pytest.approx(loglik, abs=5 * tolerance)


@pytest.mark.parametrize("method", ["auto", "smooth"])
@pytest.mark.parametrize("seed", range(4))
def test_an_unknown_attitude_is_found(method, seed):
    data, _, params = record(seed, spread=[2, 2, 2])
    result = compiled(SOURCE).infer(data, method, params=params)
    misses = (rotation(result.mean[:, :4]).inv() * rotation(data[Q].to_numpy())).magnitude()
    sds = 2 * np.linalg.norm(result.sd[:, :4], axis=1)
    assert (misses < 3 * sds).all() and sds[10:].max() < 0.08


def test_simulated_noise_is_three_angles_in_the_frame_of_the_body():
    gyro, start = np.tile([0.9, -0.5, 0.3], (3000, 1)), quaternion(Rotation.from_euler("ZYX", [1, np.pi / 2, 0]))
    data = compiled(SOURCE).simulate(3000, params={"start": start, "drift": 0.1}, inputs={"gyro": gyro})
    q, bias = rotation(data[Q].to_numpy()), data[["bias[0]", "bias[1]", "bias[2]"]].to_numpy()
    shakes = ((q * Rotation.from_rotvec(gyro - bias))[:-1].inv() * q[1:]).as_rotvec()
    np.testing.assert_allclose(shakes.std(0), [0.1, 0.2, 0.3], rtol=0.05)
    misses = (q.inv() * rotation(data[CAMERA].to_numpy())).as_rotvec()
    np.testing.assert_allclose(misses.std(0), [0.02, 0.03, 0.01], rtol=0.05)


@pytest.mark.parametrize("method", ["ekf", "auto"])
def test_online_updates_and_checkpoints_give_the_numbers_of_the_whole_record(method, tmp_path):
    model, (data, _, params) = compiled(SOURCE), record(5)
    whole, online = model.infer(data, method, params=params), model.online(method, params=params)
    estimates = [online.update(row) for row in data.to_dict("records")]
    assert_same(whole, [at.mean for at in estimates], [at.sd for at in estimates])
    model.infer(data[:11], method, params=params, checkpoint=tmp_path / "at.zip")
    rest = model.infer(data[11:], method, params=params, checkpoint=tmp_path / "at.zip")
    assert_same(rest, whole.mean[11:], whole.sd[11:])


def test_the_model_and_its_functions_show_only_the_declared_states():
    model, x, gyro = compiled(SOURCE), np.r_[0.5, -0.5, 0.5, 0.5, 0.1, 0, -0.2], np.array([0.3, 2, -1])
    assert model.states == [*Q, "bias[0]", "bias[1]", "bias[2]"]
    turned = quaternion(rotation(x[:4]) * Rotation.from_rotvec(gyro - x[4:]))
    np.testing.assert_allclose(model.transition(x, inputs={"gyro": gyro})[:4], turned, atol=1e-6)
    assert model.transition_jacobian(x, inputs={"gyro": gyro}).shape == model.measurement_jacobian(x).shape == (7, 7)


def test_a_quaternion_of_four_plain_numbers_is_warned_of():
    source = """state { q[4] ~ normal([1, 0, 0, 0], sd = 0.1) }
    transition { q' ~ normal(q, sd = 0.01) }
    measure { up ~ normal(quat_rotate(q, [0, 0, 1]), sd = 0.1) }"""
    assert "q: rotation" in clgdsl.compile(source).warnings[0] and not compiled(SOURCE).warnings


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([1e-12, 1e-5, 1e-2, 1.0, 3.14]), st.sampled_from([1.0, -1.0]))
def test_the_builders_are_scipys(seed, angle, sign):
    model = compiled("""input q[4]; input angles[3]
    state { x ~ normal(0, sd = 1) }; transition { x' = x }; measure { y ~ normal(x, sd = 1) }
    report vector = quat_log(q); report back = quat_conj(q); report made = quat_from_euler(angles)
    report moved = quat_matrix(q) @ [1, 2, 3]""")
    angles = np.random.default_rng(seed).normal(size=3)
    turn = Rotation.from_rotvec(angle * angles / np.linalg.norm(angles))
    row = model.infer({"y": [0], "q": [sign * quaternion(turn)], "angles": [angles]}).to_frame().iloc[0]
    vector, back, made, moved = (
        row.filter(regex=rf"{name}\[.\]$").to_numpy() for name in ("vector", "back", "made", "moved")
    )
    np.testing.assert_allclose(vector, turn.as_rotvec(), rtol=1e-12)
    np.testing.assert_allclose(moved, turn.apply([1, 2, 3]), atol=1e-12)
    assert (rotation(back) * turn).magnitude() < 1e-12
    assert (rotation(made).inv() * Rotation.from_euler("ZYX", angles[::-1])).magnitude() < 1e-12


def test_the_inertial_navigator_finds_its_heading():
    data = pd.read_csv(EXAMPLES / "inertial.csv")
    frame = example("inertial").infer(data).to_frame()
    for name in ("angles[0]", "angles[1]", "angles[2]"):
        assert (abs(frame[name] - data[name]) < 3.5 * frame[f"{name}_sd"]).all()
    assert frame["angles[2]_sd"].iloc[-1] < frame["angles[2]_sd"].iloc[0] / 10


@pytest.mark.parametrize("method", ["rts", "smooth"])
def test_paths_are_unit_quaternions_about_the_smoothed_mean(method):
    data, _, params = record(3)
    result = compiled(SOURCE).infer(data, method, params=params, trajectories=1000)
    paths = result.paths[Q].to_numpy().reshape(1000, len(data), 4)
    np.testing.assert_allclose(np.linalg.norm(paths, axis=2), 1)
    assert (abs(paths.mean(0) - result.mean[:, :4]) < 0.2 * result.sd[:, :4]).all()
    np.testing.assert_allclose(paths.std(0), result.sd[:, :4], rtol=0.2)


@pytest.mark.parametrize("seed", [2, 3, 7, 8])
def test_one_reading_settles_an_unknown_attitude(seed):
    """The residual jumps at half a turn, and no weight may stay with the particles that lie across that."""
    model = compiled("""state { q: rotation ~ normal([1, 0, 0, 0], sd = 1) }; transition { q' = q }
    measure { camera: rotation ~ normal(q, sd = 0.05) }""")
    result = model.infer(data := model.simulate(1, seed=seed))
    assert (rotation(result.mean).inv() * rotation(data[CAMERA].to_numpy())).magnitude() < 0.02
    assert 2 * np.linalg.norm(result.sd) == pytest.approx(0.05 * 3**0.5, rel=0.2)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(-6, -0.3) | st.floats(-0.8, -0.1))
def test_the_sds_of_a_quaternion_are_those_of_its_turns(seed, decades):
    rng, (nodes, masses) = np.random.default_rng(seed), np.polynomial.hermite_e.hermegauss(9)
    start, spread = Rotation.random(random_state=seed), 10**decades * rng.uniform(0.1, 1, 3)
    params = {"start": quaternion(start), "spread": spread}
    data = {name: [np.nan] for name in UP + CAMERA} | {"gyro": np.zeros((1, 3))}
    result = compiled(SOURCE).infer(data, "ekf", params=params)
    turns = np.reshape(np.meshgrid(*[nodes] * 3), (3, -1)).T * spread
    weights = np.prod(np.meshgrid(*[masses] * 3), axis=0).ravel()
    points = np.array([quaternion(own) for own in start * Rotation.from_rotvec(turns)])
    points *= np.sign(points @ result.mean[0, :4])[:, None]
    sds = np.sqrt(np.cov(points.T, aweights=weights, bias=True).diagonal())
    np.testing.assert_allclose(
        result.sd[0, :4], sds, rtol=0.02 if spread @ spread > 0.2 else 0.001, atol=0.0002 * sds.max()
    )


def test_particles_merge_whatever_the_rounding_of_their_common_anchor():
    data = pd.read_csv(EXAMPLES / "attitude.csv")[:12]
    results = (example("attitude").infer(data, seed=seed) for seed in range(8))
    assert max(result.summary["diagnostics"]["particle_rows"]["count"] for result in results) <= 4
