import numpy as np
import pytest

import clgdsl
from clgdsl.engine import archive
from reference import marginalized, turbo
from reference.linear import random_model
from reference.systems import plain
from support import assert_same, compiled, distance, draws_of, example


def path_array(result):
    """Paths by rows by states."""
    return result.paths[result.states].to_numpy().reshape(-1, *result.mean.shape)


@pytest.mark.parametrize("size", [1, 7])
def test_rts_against_the_joint_gaussian(size):
    case = random_model(100 + size, size)
    assert_same(clgdsl.compile(case.source).infer(case.data, "rts"), *case.lagged(100), tolerance=1e-6)


@pytest.mark.parametrize("lag", [0, 1, 3, 50])
def test_fixed_lag_is_exact(lag):
    case = random_model(3, 3)
    assert_same(compiled(case.source).infer(case.data, "smooth", lag=lag), *case.lagged(lag))


def test_fixed_lag_across_chunks():
    model = example("agent")
    data = model.simulate(5000)
    for lag in (30, 2500):
        result = model.infer(data if lag == 30 else data[:2510], "rts", lag=lag)
        for row in (0, 9, 2047, 2049, 4969, 4999) if lag == 30 else (0, 9):
            np.testing.assert_allclose(result.mean[row], model.infer(data[: row + lag + 1], "rts").mean[row], rtol=1e-9)


def test_with_particles_lag_zero_is_the_filter_and_a_long_lag_the_smoother():
    model = example("system_b")
    data = model.simulate(40)
    filtered, smoothed = (
        model.infer(data, particles=200),
        model.infer(data, "ffbs", particles=200, forward="tf-adaptive"),
    )
    assert_same(model.infer(data, "smooth", particles=200, lag=0), filtered.mean, filtered.sd, filtered.loglik)
    assert_same(model.infer(data, "smooth", particles=200, lag=40), smoothed.mean, smoothed.sd, filtered.loglik)
    assert distance(model.infer(data, "smooth", particles=200, lag=8), smoothed.mean, smoothed.sd)[0] < 0.15


@pytest.mark.parametrize(("method", "noises"), [("rts", None), ("ffbs", 4), ("ffbs", None)])
def test_paths_have_the_joint_distribution_of_the_posterior(method, noises):
    case = random_model(7, 4, sampled=2 * (method == "ffbs"), rows=6, noises=noises)
    sizes = {"trajectories": 20_000} | ({"particles": 20_000} if method == "ffbs" else {})
    result = compiled(case.source).infer(case.data, method, **sizes)
    mean, cov, _ = case.posterior(100)
    sd = np.sqrt(np.diag(cov))
    assert max(distance(result, mean, sd.reshape(mean.shape))) < 0.04
    paths = path_array(result).reshape(20_000, -1)
    assert np.abs((paths.mean(0) - mean.ravel()) / sd).max() < 0.1
    assert np.abs((np.cov(paths.T) - cov) / np.outer(sd, sd)).max() < 0.12


@pytest.mark.parametrize("forward", ["tf-guided", "mpf"])
def test_ffbs_converges_to_rts(forward):
    model = example("agent")
    data = model.simulate(60, seed=4)
    exact = model.infer(data, "rts", trajectories=20_000)
    small, large = (model.infer(data, "ffbs", particles=count, forward=forward) for count in (100, 10_000))
    errors = [max(distance(result, exact.mean, exact.sd)) for result in (small, large)]
    assert errors[1] < 0.04 and errors[1] < errors[0] / 4

    def neighbours(result):
        z = (path_array(result) - exact.mean) / exact.sd
        return (z[:, 1:] * z[:, :-1]).mean(0)

    assert np.sqrt(np.mean((neighbours(large) - neighbours(exact)) ** 2)) < 0.04


def test_a_sampled_state_with_no_noise_of_its_own():
    model = compiled(
        """nonlinear { p ~ normal(0, sd = 1) }; linear { v ~ normal(1, sd = 1) }
        transition { p' = p + 0.5 * v; v' ~ normal(0.9 * v, sd = 0.5) }
        measure { y ~ normal(p, sd = 1) }"""
    )
    data = model.simulate(60)
    exact, result = model.infer(data, "rts"), model.infer(data, "ffbs", particles=5000)
    assert max(distance(result, exact.mean, exact.sd)) < 0.1
    assert "no noise of their own" in result.summary["notes"][0]


def test_sps_against_numpy():
    model, history = compiled(plain.source), []
    marginalized.mpf(plain, draws_of(model, "sps", 4, particles=12), history=history)
    assert_same(model.infer(plain.data, "sps", particles=12), *turbo.serial_smoother(history), tolerance=1e-6)
    assert "far too narrow" in model.plan("sps").notes[0]


@pytest.mark.parametrize("method", ["rbss", "srbss"])
def test_serial_trajectories_against_numpy(method):
    model, history, sizes = compiled(plain.source), [], {"particles": 12, "trajectories": 7}
    marginalized.mpf(plain, draws_of(model, method, 4, **sizes), history=history)
    expected = turbo.serial_trajectories(history, draws_of(model, method, 4, backward=True, **sizes), method == "srbss")
    assert_same(model.infer(plain.data, method, **sizes), *expected, tolerance=1e-6)


@pytest.mark.parametrize("method", ["rbss", "srbss"])
def test_serial_trajectories_come_close_to_rts(method):
    model = example("agent")
    data = model.simulate(50, seed=4)
    exact, result = model.infer(data, "rts"), model.infer(data, method, particles=400, trajectories=200)
    assert max(distance(result, exact.mean, exact.sd)) < 0.2
    assert distance(model.infer(data, "kf"), exact.mean, exact.sd)[0] > 0.4
    assert path_array(result).shape == (200, 50, 4)


def test_recomputing_and_spilling_change_no_number(monkeypatch):
    model = example("system_b")
    data = model.simulate(700)
    held = model.infer(data, "smooth")
    monkeypatch.setattr(archive, "RECORD_BYTES", 1)
    monkeypatch.setattr(archive, "SPOOL_BYTES", 1)
    assert model.infer(data, "smooth").to_frame().equals(held.to_frame())


def test_reports_and_quantiles_are_smoothed():
    case = random_model(3, 3)
    frame = compiled(case.source + "report total = x[0] + x[1]").infer(case.data, "rts", quantiles=[0.975]).to_frame()
    mean, cov, _ = case.posterior(100)
    sd = np.sqrt([cov[row : row + 2, row : row + 2].sum() for row in range(0, 24, 3)])
    np.testing.assert_allclose(
        frame[["total", "total_sd", "total_q0.975"]].T,
        [mean[:, :2].sum(1), sd, mean[:, :2].sum(1) + 1.959964 * sd],
        rtol=1e-5,
    )


def test_filters_have_no_paths():
    with pytest.raises(clgdsl.OptionError, match="needs a smoother"):
        example("nile").infer({"year": [1], "volume": [900]}).paths  # noqa: B018
