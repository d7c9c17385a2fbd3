"""What has been released. Add to these lists, and never take from them or reorder positional arguments."""

import inspect

import pytest
import typer

import clgdsl
from clgdsl.cli.commands import app
from clgdsl.options.tables import TableOptions
from clgdsl.planning.methods import CHOOSERS, METHODS
from support import EXAMPLES, example, released

SIZES = "particles iterations resample_below jitter seed params"
MEAN = "x params * t dt inputs tables"
SIGNATURES = {
    clgdsl.compile: "source functions name *",
    clgdsl.load: "path functions *",
    clgdsl.Model.plan: "method * params tables",
    clgdsl.Model.simulate: "rows * seed inputs dt params tables step from_priors",
    clgdsl.Model.infer: f"data method * {SIZES} trajectories forward quantiles predictions horizon lag by checkpoint "
    "tables skip_done jobs cluster accuracy gate gate_whole cov late",
    clgdsl.Model.online: f"method * {SIZES} quantiles predictions checkpoint gate tables gate_whole cov late",
    clgdsl.Model.fit: "data method * free particles seed params by each jobs cluster gate gate_whole late",
    clgdsl.Model.export: "folder method * name example particles iterations resample_below jitter params tables gate "
    "gate_whole predictions cov step",
    clgdsl.Online.predict: "row *",
    clgdsl.Model.sample: "data method * free particles seed params by draws chains checkpoint jobs cluster",
    clgdsl.Model.log_likelihood: "data method * particles seed params by",
    clgdsl.Model.compare: f"methods particles runs rows * {SIZES} trajectories inputs dt jobs cluster",
    clgdsl.Model.transition: f"{MEAN} next_inputs",
    clgdsl.Model.transition_jacobian: f"{MEAN} next_inputs",
    clgdsl.Model.measurement: MEAN,
    clgdsl.Model.measurement_jacobian: MEAN,
    clgdsl.Result.plot: "path * show series between",
    TableOptions: "* columns missing delimiter decimal encoding header names footer sheet date_order date_format "
    "timezone time_unit",
}
COMMON = (
    "o output seed set params column missing delimiter decimal encoding header names footer sheet date-order "
    "date-format timezone time-unit table step"
)
FLAGS = {
    "check": "method methods json set params table",
    "example": "to",
    "export": "o output method name example particles iterations resample-below jitter set params table gate "
    "gate-whole predictions cov step",
    "simulate": f"{COMMON} rows inputs dt from-priors",
    "format": "check",
    "lsp": "",
    "sample": f"{COMMON} free method particles by draws chains checkpoint jobs cluster plot",
    "infer": f"{COMMON} method particles iterations trajectories resample-below jitter forward quantiles predictions "
    "horizon lag paths plot show between summary checkpoint skip-done by jobs cluster accuracy gate "
    "gate-whole cov late",
    "compare": f"{COMMON} methods particles runs rows inputs dt iterations trajectories resample-below jitter json "
    "plot jobs cluster",
    "fit": f"{COMMON} free method particles by each jobs cluster gate",
}


def has(offered, promised):
    assert not set(promised.split()) - set(offered)


def test_names():
    has(clgdsl.__all__, "compile load Model Plan Result Fit Comparison Online Estimate Posterior")
    has(clgdsl.__all__, "ClgError ClgWarning ModelError DataError OptionError InferenceError")
    assert all(hasattr(clgdsl, name) for name in clgdsl.__all__)
    has([*METHODS, *CHOOSERS], "auto smooth kf ekf ukf pf mpf smpf1 smpf2 tf tf1 tf2 tf3 tf-ekf1 tf-ekf2 tf-guided")
    has(METHODS, "tf-adaptive rts ffbs sps rbss srbss hmm forward-backward viterbi mkf imm laplace")


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
def test_arguments(function):
    positional, named = SIGNATURES[function].split("*")
    offered = [name for name in inspect.signature(function).parameters if name != "self"]
    assert offered[: len(positional.split())] == positional.split()
    has(offered, named)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    parameters = typer.main.get_command(app).commands[command].params
    has([flag.lstrip("-") for parameter in parameters for flag in parameter.opts], FLAGS[command])


def test_attributes_and_keys():
    model, data = example("nile"), EXAMPLES / "nile.csv"
    result, fit, comparison, online = model.infer(data), model.fit(data), model.compare(runs=2), model.online()
    has(dir(model), "source states measurements inputs params warnings")
    has(dir(result), "states mean sd loglik method warnings failures summary paths to_frame")
    has(dir(online), "update save loglik summary")
    has(dir(online.update({"year": 1, "volume": 900})), "states mean sd loglik")
    has(dir(fit), "params se loglik loglik_se aic bic converged warnings save")
    has(dir(comparison), "results to_frame to_dict plot")
    has(model.plan().to_dict(), "linear nonlinear y_L y_NL y_N shared_covariance method reasons notes methods")
    has(result.summary, "model method seed params rows missing loglik notes diagnostics warnings failures")
    has(result.summary["diagnostics"], "findings innovations surprising_rows uninformed")
    has(fit.to_dict(), "format_version params free loglik loglik_se aic bic converged warnings")
    has(comparison.results[0], "method particles coverage lost failed seconds_per_row")
    has(comparison.results[0], "rmse_linear rmse_linear_se rmse_nonlinear rmse_nonlinear_se")


def test_output_columns():
    model = example("volatility")
    frame = model.infer(model.simulate(2).assign(id="a"), by="id", predictions=True, quantiles=[0.05]).to_frame()
    assert " ".join(frame) == (
        "id t h h_sd volatility volatility_sd loglik ess change_pred change_pred_sd "
        "h_q0.05 volatility_q0.05 change_pred_q0.05"
    )


@pytest.mark.parametrize(
    ("name", "loglik"),
    [("nile", -641.5244363), ("seasonal", -1341.5533403), ("disease", -304.04), ("pendulum", -81.2096443)],
)
def test_the_first_releases_examples_keep_their_meaning(name, loglik):
    options = {"method": "tf-guided", "particles": 30_000} if name == "disease" else {"method": "ekf"}
    result = released(name).infer(EXAMPLES / f"{name}.csv", **options)
    assert result.loglik == pytest.approx(loglik, abs=0.15 if name == "disease" else 1e-6)
