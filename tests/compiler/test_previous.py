"""previous() of states, beside the same models with their copies kept by hand."""

import numpy as np
import pytest

import clgdsl
from support import compiled

EVERY = 5
MODELS = {
    "pose": (
        "p[2] ~ normal(0, sd = 0.3); h: angle ~ normal(3, sd = 0.05)",
        "p' ~ normal(p + [cos(h), sin(h)], sd = 0.05); h' ~ normal(h + 0.05, sd = 0.02)",
        "moved ~ normal(rotation(-{h}) @ (p - {p}), sd = 0.03); turn: angle ~ normal(h - {h}, sd = 0.01)",
        {"p": "p0[2] = 0", "h": "h0: angle = 0"},
    ),
    "distance": (
        "p[2] ~ normal(0, sd = 0.1)",
        "p' ~ normal(p + [1, 0.5], sd = 0.1)",
        "moved ~ normal(norm(p - {p}), sd = 0.03)",
        {"p": "p0[2] = 0"},
    ),
    "attitude": (
        "q: rotation ~ normal([1, 0, 0, 0], sd = 0.1)",
        "q' ~ normal(quat_mul(q, quat_exp([0.1, 0.2, -0.1])), sd = 0.03)",
        "moved: rotation ~ normal(quat_mul(quat_conj({q}), q), sd = 0.01)",
        {"q": "q0: rotation ~ normal([1, 0, 0, 0], sd = 0)"},
    ),
}


def both(name):
    states, moves, sensors, copies = MODELS[name]
    text = "input due\nstate {{ {} }}\ntransition {{ {} }}\nmeasure {{ {} }}"
    when = "; ".join(f"{line} when due" for line in sensors.split("; "))
    kept = "; ".join([moves, *(f"{x}0' = where(due, {x}, {x}0)" for x in copies)])
    return (
        compiled(text.format(states, moves, when.format(**{x: f"previous({x})" for x in copies}))),
        compiled(text.format("; ".join([states, *copies.values()]), kept, when.format(**{x: f"{x}0" for x in copies}))),
    )


def logged(by_hand):
    """Gives the readings, and the same without the first."""
    data = by_hand.simulate(inputs={"due": (np.arange(60) % EVERY == 2) * 1.0}, seed=1)
    return data, data.assign(**{name: data[name].where(data.index > 2) for name in by_hand.measurements})


@pytest.mark.parametrize("method", ["ekf", "rts"])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_a_copy_kept_by_hand(name, method):
    model, by_hand = both(name)
    data, later = logged(by_hand)
    found, expected = model.infer(data, method, predictions=True), by_hand.infer(later, method)
    size = len(model.states)
    np.testing.assert_allclose([found.mean, found.sd], [expected.mean[:, :size], expected.sd[:, :size]], atol=1e-7)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6) and "last" not in "".join(found.to_frame())
    assert found.to_frame()[f"{model.measurements[0]}_pred"].isna().tolist() == [True] * 3 + [False] * 57


@pytest.mark.parametrize("name", MODELS)
def test_the_defaults_follow_a_simulation_of_it(name):
    model = both(name)[0]
    data = model.simulate(inputs={"due": (np.arange(100) % EVERY == 2) * 1.0}, seed=2)
    assert list(data) == ["t", "due", *model.measurements, *model.states] and model.inputs == ["due"]
    for method in "auto", "smooth":
        result = model.infer(data, method)
        assert not result.warnings and all(own["nees"] < 9 for own in result.summary["truth"].values())
    paths = result.paths[result.paths.t == 52]
    assert list(paths) == ["path", "t", *model.states, *model.measurements] and result.plot().axes
    if name != "attitude":
        assert abs(paths[model.measurements[0]].mean() - data[model.measurements[0]][52]) < 0.1


def test_the_ratio_of_a_lognormal_state():
    model = compiled("""state { n ~ lognormal(0, sd = 1) }
        transition { n' ~ lognormal(log(n), sd = 0.5) }
        measure { y ~ normal(log(n / previous(n)), sd = 0.5) }""")
    # Two steps have a variance of 0.5.
    assert model.infer({"y": [9, np.nan, 1.0]}, "ekf").loglik == pytest.approx(-(np.log(1.5 * np.pi) + 4 / 3) / 2)


def test_a_gated_reading_still_marks_its_row():
    model = compiled("""state { p = 0 }
        transition { p' ~ normal(p + 1, sd = 1) }
        measure { y ~ normal(p - previous(p), sd = 0.1) }""")
    frame = model.infer({"y": [0, 1, 500, 1.0]}, gate=5, predictions=True).to_frame()
    np.testing.assert_allclose(frame.y_pred[1:], 1)
    with pytest.raises(clgdsl.OptionError, match="no function of one state"):
        model.measurement([0.0])
    assert model.transition([2.0]) == 3
    with pytest.raises(clgdsl.DataError, match=r"future rows for previous\(\)"):
        model.infer({"y": [0, 1.0]}, horizon=2)


def test_a_measured_rotation_that_reads_a_gap_has_no_prediction():
    model = compiled("""data mount = column("angle")
        state { q: rotation ~ normal([1, 0, 0, 0], sd = 0.1) }
        transition { q' = q }
        measure { seen: rotation ~ normal(quat_mul(q, quat_exp([mount, 0, 0])), sd = 0.1) }""")
    frame = model.infer({"angle": [0, np.nan], "seen": [[1.0, 0, 0, 0]] * 2}, "ekf", predictions=True).to_frame()
    assert frame.filter(like="_pred").isna().mean(axis=1).tolist() == [0, 1]
