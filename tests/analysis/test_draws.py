"""What a posterior's draws keep, show and pass on."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from support import compiled

OFFSETS = """param b[3] = [101325, 0, 0] ~ normal([101325, 0, 0], sd = 50); param r = 1 in (0, inf)
    state { x = 0; z ~ diffuse }; transition { x' = x; z' = z }
    measure { y[3] ~ normal(x + b, sd = 1); w ~ normal(z, sd = r) }
    report is_high = b[0] > 0"""
DATA = {"y": np.random.default_rng(0).normal([101333, 2, 3], 1, (8, 3)), "w": np.arange(8.0)}


@pytest.fixture(scope="module")
def posterior():
    return compiled(OFFSETS).sample(DATA, free=["b[0]", "b[2]"], params={"r": 30}, draws=200, chains=2)


def test_held_params_and_constant_reports_are_among_the_draws(posterior, tmp_path):
    frame = posterior.to_frame()
    assert list(frame) == ["chain", "draw", "b[0]", "b[2]", "is_high", "r"] and (frame.is_high == 1).all()
    assert compiled(OFFSETS).infer(DATA, params=frame[::50]).sd[0, 1] == pytest.approx(30)
    assert "nan" not in str(posterior) and posterior.plot(tmp_path / "draws.png").axes


def test_arviz_keeps_the_index_of_each_element(posterior):
    means = arviz.summary(posterior.to_arviz(), var_names="b", round_to="none")["mean"]
    assert means.to_dict() == pytest.approx({name: posterior.summary[name]["mean"] for name in ("b[0]", "b[2]")})


def test_printed_numbers_have_the_digits_that_their_spreads_need(posterior):
    exact, model = DATA["y"][:, 0].mean(), compiled(OFFSETS)
    for result, tolerance in ((posterior, 0.1), (model.fit(DATA, free="b[0]"), 0.01)):
        line = next(line for line in str(result).splitlines() if line.startswith("b[0]"))
        assert float(line.split()[1]) == pytest.approx(exact, abs=tolerance) and "." in line.split()[1]
    far = compiled("state { x ~ normal(23264000, sd = 1) }; transition { x' = x }; measure { y ~ normal(x, sd = 1) }")
    result = far.infer({"y": [23264031.0]})
    assert "is 23264031, 21.9 sds from 23264000" in str(result) and "23264015.5" in result._repr_html_()


def test_a_fit_with_diffuse_states_says_that_its_aic_depends_on_the_units():
    assert "AIC and BIC depend on the units" in str(compiled(OFFSETS).fit(DATA, free="r"))


def test_nuts_says_when_it_reaches_its_depth_limit():
    model = compiled("""param a = 1 ~ normal(0, sd = 1); param b = 1 ~ normal(0, sd = 1)
        state { x = 0 }; transition { x' = x }; measure { y ~ normal(x + a^2 + b^2, sd = 1e-4) }""")
    assert "limit of 1,023 steps" in str(model.sample({"y": [2.0]}, draws=100, chains=2).warnings)


@pytest.mark.parametrize("method", ["kf", "mpf"])
def test_mixed_quantiles_are_those_of_the_mixture(method):
    model = compiled("""param m = 0; state { x ~ normal(m, sd = 1) }; nonlinear { n ~ normal(0, sd = 1) }
        transition { x' = x; n' = n }; measure { y ~ normal(x + n, sd = 1) }; report level = exp(x)""")
    means = np.linspace(-1, 2, 20)
    frame = model.infer({"y": [0.0]}, method, params=pd.DataFrame({"m": means}), quantiles=[0.05, 0.7]).to_frame()
    for level in (0.05, 0.7):
        exact = brentq(lambda x, level=level: norm.cdf(x, means * 2 / 3, (2 / 3) ** 0.5).mean() - level, -9, 9)
        np.testing.assert_allclose([frame[f"x_q{level}"], np.log(frame[f"level_q{level}"])], exact, atol=0.04)


def test_a_state_that_one_draw_leaves_undetermined_is_flagged():
    model = compiled("param k = 1; state { x ~ diffuse }; transition { x' = x }; measure { y ~ normal(k * x, sd = 1) }")
    result = model.infer({"y": [1, 2]}, params=pd.DataFrame({"k": [0, 1, 1.1, 1.2]}), quantiles=0.5)
    assert np.isinf(result.sd).all() and result.to_frame()["x_q0.5"].isna().all() and "never" in result.warnings[0]
