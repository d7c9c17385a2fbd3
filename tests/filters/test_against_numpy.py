"""Each filter beside a plain NumPy version that is fed the same random numbers."""

import numpy as np
import pytest

from clgdsl.kernels.particles.draws import spread_out
from reference import marginalized, turbo
from reference.systems import awkward, plain, tilted
from support import assert_same, compiled, draws_of

SIZES = {"particles": 12, "resample_below": 1}


@pytest.fixture
def monkeypatch(monkeypatch):
    """The cache of machine code knows the source files, and not what a test has put in their place."""
    monkeypatch.setenv("CLGDSL_CACHE", "off")
    return monkeypatch


def both(system, method, **sizes):
    model, sizes = compiled(system.source), SIZES | sizes
    return model.infer(system.data, method, **sizes), draws_of(model, method, len(system.data), **sizes)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_gaussian_filters(method):
    assert_same(compiled(awkward.source).infer(awkward.data, method), *getattr(marginalized, method)(awkward))


@pytest.mark.parametrize("below", [1, 0.5])
def test_mpf(below):
    result, draws = both(awkward, "mpf", resample_below=below)
    assert_same(result, *marginalized.mpf(awkward, draws, below))


def test_pf():
    result, draws = both(awkward, "pf")
    assert_same(result, *marginalized.pf(awkward, draws))


def test_tf_with_one_iteration_is_mpf():
    one, mpf = both(plain, "tf", iterations=1)[0], both(plain, "mpf")[0]
    assert one.method == "tf"
    assert one.to_frame().equals(mpf.to_frame())


@pytest.mark.parametrize(("system", "iterations"), [(plain, 2), (awkward, 3)])
def test_tf_adds_the_z_N_weight(system, iterations, monkeypatch):
    result, draws = both(system, "tf", iterations=iterations)
    assert_same(result, *marginalized.mpf(system, draws))
    monkeypatch.setattr(marginalized, "z_N_weight", lambda *arguments: 0.0)
    assert np.abs(result.mean - marginalized.mpf(system, draws)[0]).max() > 1e-3


def test_tf_guided():
    result, draws = both(awkward, "tf-guided")
    assert_same(result, *marginalized.guided(awkward, draws, spread_out(2, 12)), tolerance=1e-7)


@pytest.mark.parametrize("case", [1, 2])
def test_smpf(case):
    result, draws = both(awkward, f"smpf{case}")
    assert_same(result, *marginalized.smpf(awkward, draws, case))


@pytest.mark.parametrize(("schedule", "iterations"), [(1, 3), (2, 3), (3, (3, 2))])
def test_the_reports_schedules(schedule, iterations, monkeypatch):
    result, draws = both(plain, f"tf{schedule}", iterations=iterations)
    lower_passes = 2 if schedule == 3 else 0
    assert_same(result, *turbo.single_kalman(schedule, draws, lower_passes))

    # The comparison is sharp: it notices any message that is left out or counted twice.
    for name in ("y_weights", "z_N_weights", "y_messages", "z_L_message"):
        for times in (1e-12, 2):
            original = getattr(turbo, name)

            def changed(*arguments, name=name, times=times, original=original):
                sent = original(*arguments)
                if name.endswith("weights"):
                    return times * sent
                return (*sent[:2], sent[2] / times) if name == "z_L_message" else [(*m[:2], m[2] / times) for m in sent]

            with monkeypatch.context() as patch:
                patch.setattr(turbo, name, changed)
                assert np.abs(result.mean - turbo.single_kalman(schedule, draws, lower_passes)[0]).max() > 1e-4


@pytest.mark.parametrize("schedule", [1, 2])
def test_concatenated(schedule, monkeypatch):
    result, draws = both(tilted, f"tf-ekf{schedule}", iterations=3)
    assert_same(result, *turbo.concatenated(schedule, draws))
    monkeypatch.setattr(turbo, "concatenated_z_N", lambda *arguments: 0.0)
    assert np.abs(result.mean - turbo.concatenated(schedule, draws)[0]).max() > 1e-3


@pytest.mark.parametrize("method", ["tf1", "tf2", "tf3", "tf-ekf1", "tf-ekf2", "sps", "srbss"])
def test_approximate_methods_cope_with_gaps_inputs_uneven_times_and_angles(method):
    model = compiled(awkward.source)
    exact = model.infer(awkward.data, "smooth" if method in ("sps", "srbss") else "auto", particles=4000)
    result = model.infer(awkward.data, method, particles=300)
    errors = np.angle(np.exp(1j * (result.mean - exact.mean))) / exact.sd
    assert np.sqrt(np.mean(errors**2)) < 0.6
    assert np.all((result.sd > 0.3 * exact.sd) & (result.sd < 2 * exact.sd))


def test_jitter_is_extra_noise_on_the_sampled_states():
    wider = compiled(plain.source.replace("@ x, var = 0.2)", "@ x, var = 0.5)")).infer(plain.data, "mpf", **SIZES)
    assert_same(both(plain, "mpf", jitter=0.3)[0], wider.mean, wider.sd, wider.loglik)
