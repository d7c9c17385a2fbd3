"""Priors on params, against posteriors on a grid, closed forms and ArviZ."""

import signal
import subprocess
import time

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import clgdsl
from clgdsl.analysis.sampling import convergence
from reference.switching import on_values
from support import COMMAND, ROOT, WALK, compiled, run

LEVEL = """
param drift = 0.1 ~ normal(0.5, sd = 0.4)
param s = 1 in (0.3, inf) ~ gamma(2, rate = 1.5)
param q = 0.2
state { x ~ normal(1, sd = 2) }
transition { x' ~ normal(x + drift, var = q) }
measure { y ~ normal(x, sd = s) }
report ratio = drift / s
"""
Y = np.array([0.3, 1.9, 1.1, np.nan, 2.7, 2.2, 3.9, 3.1])
COUNTS = """
param phi = 0.5 ~ uniform(-1, 1)
state { x ~ normal(0, sd = 1) }
transition { x' ~ normal(phi * x, sd = 0.5) }
measure { count ~ poisson(3 * exp(x)) }
"""


def joint(drift, s):
    """The mean and covariance of the states, and the covariance of the readings."""
    t = np.arange(len(Y))
    cov = 4 + 0.2 * np.minimum.outer(t, t)
    return 1 + drift * t, cov, cov + s**2 * np.eye(len(Y))


def log_posterior(drift, s):
    mean, _, S = joint(drift, s)
    seen = np.isfinite(Y)
    loglik = stats.multivariate_normal.logpdf(Y[seen], mean[seen], S[np.ix_(seen, seen)])
    return loglik + stats.norm.logpdf(drift, 0.5, 0.4) + stats.gamma.logpdf(s, 2, 0, 1 / 1.5)


def assert_moments(draws, values, log_density):
    shares = np.exp(log_density) / np.exp(log_density).sum()
    mean = (shares * values).sum()
    sd = np.sqrt((shares * (values - mean) ** 2).sum())
    assert abs(draws.mean() - mean) < 0.08 * sd and abs(draws.std() / sd - 1) < 0.08


def test_nuts_against_a_grid():
    posterior = compiled(LEVEL).sample({"y": Y}, draws=1000)
    drift, s = np.meshgrid(np.linspace(-0.6, 1.4, 30), np.arange(0.33, 3.5, 0.06))
    exact = np.vectorize(log_posterior)(drift, s)
    for name, values in {"drift": drift, "s": s, "ratio": drift / s}.items():
        assert_moments(posterior.draws[name], values, exact)
    assert posterior.sampler == compiled(LEVEL).plan().sampler == "nuts" and posterior.converged
    assert " ".join(posterior.to_frame()) == "chain draw drift s ratio" and "held 'q' fixed" in str(posterior)
    theirs = arviz.summary(posterior.to_arviz(), round_to="none")
    ours = pd.DataFrame(posterior.summary).T.loc[theirs.index]
    np.testing.assert_allclose(ours[["mean", "r_hat", "ess"]], theirs[["mean", "r_hat", "ess_bulk"]], 0.01)
    assert len(posterior.plot().axes) == 12


def test_pmmh_against_a_grid():
    counts, x, phi = np.array([6, 9, 12, 7, 3, 1, 0, 1, 2, 5, 4]), np.linspace(-5, 4, 150), np.arange(-0.98, 1, 0.04)
    likelihoods = stats.poisson.pmf(counts[:, None], 3 * np.exp(x))
    exact = [on_values(stats.norm.pdf(x), stats.norm.pdf(x, a * x[:, None], 0.5) * 0.06, likelihoods)[2] for a in phi]
    posterior = compiled(COUNTS).sample({"count": counts}, draws=1500)
    assert (posterior.sampler, posterior.converged) == ("pmmh", True) and posterior.particles < 500
    assert_moments(posterior.draws["phi"], phi, exact)


@pytest.mark.parametrize("memory", [0, 0.9, -0.5])
def test_the_diagnostics_against_arviz(memory):
    draws = np.random.default_rng(0).standard_t(3, (4, 501)).round(1)
    for step in range(1, 501):
        draws[:, step] += memory * draws[:, step - 1] + [0, 0, 0, 0.1]
    assert convergence.r_hat(draws) == pytest.approx(arviz.rhat(draws))
    assert convergence.bulk_size(draws) == pytest.approx(arviz.ess(draws), rel=0.02)
    assert convergence.tail_size(draws) == pytest.approx(arviz.ess(draws, method="tail", prob=(0.05, 0.95)), rel=0.02)


def test_warnings_of_peaks_walls_and_what_the_data_leave_alone():
    model = compiled("""
        param a = 0 ~ normal(0, sd = 3)
        param idle = 1 ~ lognormal(0, sd = 1)
        param s = 1.4 ~ normal(1, sd = 0.5)
        state { x = idle }
        transition { x' = x }
        measure { y ~ normal(a^2, sd = 0.1); z ~ normal(0, sd = s - 1) }""")
    posterior = model.sample({"y": [4, 4.1], "z": [0.01, np.nan]}, draws=300, chains=8)
    warnings = " ".join(posterior.warnings)
    assert all(words in warnings for words in ("several peaks", "near a = 2.01", "near a = -2.01"))
    assert "'idle' is still the prior" in warnings and not posterior.converged
    assert posterior.draws["s"].min() > 1 and "diverged" in warnings


def test_a_checkpoint_goes_on_with_the_same_draws(tmp_path):
    model, saved = compiled(LEVEL), tmp_path / "chains"
    whole = model.sample({"y": Y}, draws=300)
    model.sample({"y": Y}, draws=100, checkpoint=saved)
    np.testing.assert_array_equal(model.sample({"y": Y}, draws=300, checkpoint=saved).draws["s"], whole.draws["s"])
    for change, words in (({"seed": 1}, "seed=0"), ({"data": {"y": Y + 1}}, "other data"), ({"chains": 2}, "chains=4")):
        with pytest.raises(clgdsl.DataError, match=words):
            model.sample(**{"data": {"y": Y}, "checkpoint": saved} | change)
    with pytest.raises(clgdsl.DataError, match="not a checkpoint"):
        model.infer({"y": Y}, checkpoint=saved)


@pytest.mark.parametrize("sample", sorted((ROOT / "tests/formats").glob("chains-*.zip")), ids=lambda path: path.stem)
def test_released_chains_still_open(sample, tmp_path):
    (saved := tmp_path / "chains").write_bytes(sample.read_bytes())
    posterior = compiled(LEVEL).sample({"y": Y}, draws=200, chains=2, checkpoint=saved)
    stored = np.sinh(np.load(sample)["u"][:, 500:, 0]) * 1.2
    np.testing.assert_allclose(posterior.draws["drift"][:, :100], stored)
    assert posterior.draws["drift"].shape == (2, 200)


def test_an_interrupted_command_keeps_its_draws(tmp_path):
    (tmp_path / "m.clg").write_text(LEVEL)
    pd.DataFrame({"y": Y}).to_csv(tmp_path / "y.csv", na_rep="NA", index=False)
    command = [*COMMAND, "sample", "m.clg", "y.csv", "--draws", "1000000", "-o", "draws.csv", "--checkpoint", "saved"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (
            (tmp_path / "saved").exists() and np.load(tmp_path / "saved")["u"].shape[1] > 500
        ):
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert "was interrupted" in process.communicate()[1] and process.returncode == 130
    assert len(pd.read_csv(tmp_path / "draws.csv")) >= 400
    done = run("infer", "m.clg", "y.csv", "--params", "draws.csv", "--checkpoint", "other", status=2, cwd=tmp_path)
    assert "takes no table of draws" in done.stderr


def test_fit_finds_the_mode_with_its_reports_and_checks():
    fit = compiled(LEVEL).fit({"y": Y}, free="drift,s")
    exact = minimize(lambda x: -log_posterior(*x), [0.4, 0.6], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(
        [fit.params["drift"], fit.params["s"], fit.loglik + fit.log_prior], [*exact.x, -exact.fun], 1e-5
    )
    steps, (drift, s) = 1e-3 * np.eye(2), exact.x
    hessian = [
        [sum(i * j * log_posterior(*exact.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    slopes = np.array([1 / s, -drift / s**2])
    se = np.sqrt(slopes @ np.linalg.inv(-np.array(hessian) / 4e-6) @ slopes)
    assert fit.reports == {"ratio": {"value": pytest.approx(drift / s, 1e-4), "se": pytest.approx(se, 1e-3)}}
    assert "posterior mode" in str(fit) and "ratio" in str(fit) and not fit.checks
    wrong = compiled(LEVEL).fit({"y": 3 * np.sin(np.arange(100) / 2)}, free="drift,s")
    assert "check: y: each error follows" in str(wrong)


def test_results_are_mixed_over_draws(tmp_path):
    draws = pd.DataFrame({"chain": 0, "drift": [0.1, 0.9, 0.4], "s": [0.5, 2, 1]})
    draws.to_csv(tmp_path / "draws.csv", index=False)
    seen, means, variances = np.isfinite(Y), [], []
    for drift, s in zip(draws.drift, draws.s, strict=True):
        mean, cov, S = joint(drift, s)
        K = np.linalg.solve(S[np.ix_(seen, seen)], cov[seen]).T
        means.append(mean + K @ (Y - mean)[seen])
        variances.append(np.diag(cov - K @ cov[seen]))
    two = pd.concat([pd.DataFrame({"y": Y, "id": name}) for name in "ab"])
    result = compiled(LEVEL).infer(two, "smooth", params=tmp_path / "draws.csv", quantiles=0.1, by="id", horizon=1)
    frame = result.to_frame().query("id == 'b'")[:-1]
    np.testing.assert_allclose(frame.x, np.mean(means, 0))
    np.testing.assert_allclose(frame.x_sd**2, np.mean(variances, 0) + np.var(means, 0))
    np.testing.assert_allclose(stats.norm.cdf(frame["x_q0.1"], means, np.sqrt(variances)).mean(0), 0.1, atol=0.001)
    np.testing.assert_allclose(frame.ratio_sd, (draws.drift / draws.s).std(ddof=0))
    assert result.paths.path.nunique() == 100 and "over 3 draws" in str(result)
    assert compiled(LEVEL).simulate(2, params=draws).s[0] in draws.s.tolist()


def test_the_quantiles_of_a_count_are_mixed_over_draws_and_particles():
    model = compiled(
        "param m = 3\nstate { x ~ normal(m, sd = 0.4) }\ntransition { x' ~ normal(x, sd = 0.1) }\n"
        "measure { y ~ poisson(exp(x)) }"
    )
    frame = model.infer({"y": [20]}, "pf", params=pd.DataFrame({"m": [2.5, 3.5]}), quantiles=[0.1, 0.9], horizon=1)
    rates = np.exp(np.array([[2.5], [3.5]]) + 0.4 * stats.norm.ppf(np.arange(0.5, 500) / 500))
    for level in (0.1, 0.9):
        found = frame.to_frame()[f"y_pred_q{level}"][0]
        assert stats.poisson.cdf(found - 1, rates).mean() - 0.02 < level < stats.poisson.cdf(found, rates).mean() + 0.02


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        ({"drfit": [1.0]}, "no param 'drfit'; did you mean 'drift'"),
        ({"s": [1, 0.1]}, r"row 2: 's' is 0.1, outside its bounds"),
        ({"q": [1, -1.0]}, "row 2: .* cannot be negative"),
        ({"s": [1, np.nan]}, "row 2, column 's'.*hole"),
    ],
)
def test_bad_draws(draws, words):
    with pytest.raises(clgdsl.DataError, match=words):
        compiled(LEVEL).infer({"y": Y}, params=pd.DataFrame(draws))


def test_simulate_draws_from_cut_and_nested_priors():
    model = compiled(
        "param b[2] = 0 ~ normal([1, 0], cov = tau^2 * [[1, 0.6], [0.6, 2]])\n"
        "param tau = 1 in (0.5, inf) ~ normal(0, sd = 1)\n" + WALK.replace("normal(1,", "normal(sum(b),")
    )
    drawn = pd.concat(model.simulate(1, seed=seed, from_priors=True) for seed in range(200))
    assert stats.kstest(drawn.tau, stats.truncnorm(0.5, np.inf).cdf).pvalue > 0.01
    assert stats.kstest((drawn["b[1]"] - 0.6 * (drawn["b[0]"] - 1)) / drawn.tau / 1.64**0.5, "norm").pvalue > 0.01
    assert model.simulate(1, from_priors=True, params={"tau": 3}).tau[0] == 3


def test_without_priors_it_shows_how_to_write_one():
    with pytest.raises(clgdsl.OptionError, match=r"param q = 2 in \(0, inf\) ~ lognormal\(log\(2\), sd = 1\)"):
        compiled("param q = 2 in (0, inf)\n" + WALK.replace("0.5", "q")).sample({"y": Y})
