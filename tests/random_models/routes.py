"""Every route by which a method can run a problem, and the table of those that must agree."""

import pickle
import warnings
from functools import cached_property

import numpy as np
import pandas as pd

import clgdsl
from c_programs import BUILDS, through_c
from clgdsl.analysis.fitting.fitting import Fitting
from clgdsl.analysis.likelihoods.choice import likelihood_of
from clgdsl.analysis.simulation import make_schedule, simulate
from clgdsl.options.groups import FitOptions, InferOptions, SimulateOptions
from clgdsl.planning.methods import METHODS
from clgdsl.runs.preparing import prepare
from clgdsl.runs.rows.timeline import advance
from random_models.gaussian import gaussian
from random_models.odometry import odometry
from random_models.others import attitude, chain, grid, switches
from random_models.posteriors import KINDS

FAMILIES = dict.fromkeys(["linear", "curved", "sampled"], gaussian)
FAMILIES |= {"grid": grid, "chain": chain, "switches": switches, "attitude": attitude, "odometry": odometry} | KINDS
ROUTES = "infer", "smooth", "online", "pickled", "checkpoint", "by", "merged", "log_likelihood", "fit", "compare", "c"
ROUTES += "backtest", "floats"
# "=": the same numbers. "~": the same, within the scatter between seeds. "x": refused, with the reason. "-": no such
# route. `infer` is compared with the oracle, and every other route with `infer`.
TABLE = {
    "kf ekf hmm": "= = = = = = = = = = = = =",
    "ukf imm": "= - = = = = = = = = = = =",
    "pf mpf tf-guided tf-adaptive mkf tf smpf1 smpf2 tf1 tf2 tf3 tf-ekf1 tf-ekf2": "= - = = = = = ~ ~ = = = x",
    "rts forward-backward ffbs sps rbss srbss": "= = x = x = = x x = x x x",
    "viterbi": "= - x = x = = x x = x x x",
    "laplace": "= - x = x = = ~ ~ = x x x",
}
EXPECTED = {method: dict(zip(ROUTES, row.split(), strict=True)) for own, row in TABLE.items() for method in own.split()}
SEEDS = 6


class Warned(Exception):
    """A run that misses its oracle and says so is not wrong in silence."""


class Trial:
    """One method on one problem. Each route raises if it disagrees, and returns False if the problem rules it out."""

    def __init__(self, problem, method, folder, seed=0):
        self.problem, self.method, self.folder, self.seed = problem, method, folder, seed
        self.model, self.data, self.random = problem.model, problem.data, np.random.default_rng(seed)
        self.options = {"params": problem.params}
        if METHODS[method].samples:
            # The last is no multiple of a vector's lanes, and enough for every history of a short record.
            self.options["particles"] = 1003 if method in problem.answers else 101

    def run(self, route):
        with warnings.catch_warnings(action="ignore", category=clgdsl.ClgWarning):
            if (expected := EXPECTED[self.method][route]) != "x":
                return expected != "-" and getattr(self, route)() is not False
            try:
                getattr(self, route)()
            except clgdsl.OptionError as error:
                assert "smoother" in str(error) or (route == "floats" and "need doubles" in str(error))
                return True
            raise AssertionError("it should have been refused")

    def inferred(self, data, **more):
        return self.model.infer(data, self.method, **self.options | more)

    @cached_property
    def result(self):
        return self.inferred(self.data)

    @property
    def doubts(self):
        """A warning on the model's text excuses nothing."""
        return set(self.result.warnings) - set(self.model.warnings)

    @cached_property
    def frame(self):
        return self.result.to_frame()

    @cached_property
    def logliks(self):
        return np.array([self.inferred(self.data, seed=seed).loglik for seed in range(SEEDS)])

    @cached_property
    def cuts(self):
        """The first cut may fall where a prior is still wide."""
        return [0, int(self.random.integers(1, 4)), int(self.random.integers(4, len(self.data))), len(self.data)]

    def assert_same(self, frame, expected, tolerance=1e-9):
        """Compares each column in units of its sd, so that neither units nor offsets matter."""
        assert len(frame) == len(expected)
        for name in expected.select_dtypes("number"):
            found, wanted, state = np.asarray(frame[name], float), expected[name].to_numpy(), name.removesuffix("_sd")
            sd, known = np.asarray(expected.get(f"{state}_sd", np.ones(len(found)))), np.isfinite(wanted)
            np.testing.assert_array_equal(found[~known], wanted[~known], name)
            slack = tolerance * (sd + self.problem.floors.get(state, 0)) + 1e-11 * abs(wanted)
            gaps = abs(found[known] - wanted[known])
            assert (gaps <= slack[known]).all(), f"{name} differs by {gaps.max()}"

    def infer(self):
        assert self.result.method == self.method and np.isfinite(self.result.loglik)
        if self.method not in self.problem.answers:
            return
        make, tolerance = self.problem.answers[self.method]
        errors, is_exact = np.abs(self.problem.errors(self.frame, answer := make())), tolerance < 0.1
        size = errors.max(initial=0) if is_exact else np.sqrt(np.mean(errors**2, axis=1)).max()
        gap, slack = abs(self.result.loglik - answer.loglik), tolerance * (10 + len(self.data) ** 0.5)
        if not (size <= tolerance and gap <= slack):
            report = f"{size:.2g} sds from the oracle, and {gap:.2g} from its log-likelihood"
            raise Warned(report) if self.doubts else AssertionError(report)

    def smooth(self):
        """A smoother has its filter's likelihood, and without particles it ends where that does."""
        if METHODS[self.method].samples:
            return np.testing.assert_allclose(self.inferred(self.data, lag=0).loglik, self.result.loglik, rtol=1e-9)
        partner = self.model.plan(self.method).forward or {"hmm": "forward-backward"}.get(self.method, "rts")
        other = self.model.infer(self.data, partner, **self.options)
        np.testing.assert_allclose(other.loglik, self.result.loglik, rtol=1e-7, atol=1e-6)
        columns = [name for state in self.model.states for name in (state, f"{state}_sd")]
        ends = (frame[columns][-1:].copy() for frame in (other.to_frame(), self.frame))
        return self.assert_same(
            *(end.assign(**{name: abs(end[name]) for name in self.problem.quaternion}) for end in ends), 1e-4
        )

    def updated(self, online, start, stop):
        return [dict(online.update(row)) for row in self.data[start:stop].to_dict("records")]

    def online(self):
        online = self.model.online(self.method, **self.options)
        self.assert_same(pd.DataFrame(self.updated(online, 0, None)), self.frame)
        np.testing.assert_allclose(online.loglik, self.result.loglik, rtol=1e-10)
        assert online.summary["warnings"] == self.result.warnings

    def pickled(self):
        model, result = pickle.loads(pickle.dumps((self.model, self.result)))
        self.assert_same(result.to_frame(), self.frame)
        if METHODS[self.method].forward:
            return self.assert_same(model.infer(self.data, self.method, **self.options).to_frame(), self.frame)
        online, cut = self.model.online(self.method, **self.options), self.cuts[2]
        self.updated(online, 0, cut)
        rest = self.updated(pickle.loads(pickle.dumps(online)), cut, None)
        return self.assert_same(pd.DataFrame(rest), self.frame[cut:])

    def checkpoint(self):
        """The second piece comes as the whole file so far, and the others as new rows alone."""
        (_, first, second, _), path = self.cuts, self.folder / f"{self.method}.state"
        pieces = [
            self.inferred(rows, checkpoint=path, skip_done=skips)
            for rows, skips in ((self.data[:first], False), (self.data[:second], True), (self.data[second:], False))
        ]
        self.assert_same(pd.concat([piece.to_frame() for piece in pieces]), self.frame)
        np.testing.assert_allclose(pieces[-1].loglik, self.result.loglik, rtol=1e-10)

    def by(self):
        """A series' random numbers depend on its name, and on no other series."""
        own, other = self.data.assign(unit="a"), self.data[: self.cuts[2]].assign(unit="b")
        together = self.inferred(pd.concat([other, own]).sort_index(kind="stable"), by="unit").to_frame()
        alone = self.inferred(own, by="unit").to_frame() if METHODS[self.method].samples else self.frame
        self.assert_same(together[together.unit == "a"], alone)

    def merged(self):
        """One file has every other column, without its empty rows; or, if there is one column, every other row."""
        if "at" not in self.data or not self.data["at"].is_unique:
            return False
        apart = list(self.data)[2::2]
        files = self.data.drop(columns=apart), self.data[["at", *apart]].dropna(subset=apart, how="all")
        files = files if apart else (self.data[::2], self.data[1::2])
        paths = [self.folder / name for name in ("first.csv", "second.parquet")]
        files[0].to_csv(paths[0], index=False)
        files[1].to_parquet(paths[1], index=False)
        return self.assert_same(self.inferred(paths).to_frame(), self.frame)

    def _assert_likelihood(self, value):
        if EXPECTED[self.method]["fit"] == "=":
            return np.testing.assert_allclose(value, self.result.loglik, rtol=1e-8, atol=1e-6)
        assert abs(value - self.logliks.mean()) <= 12 * self.logliks.std(ddof=1) + 1e-6 * abs(value) + 0.05
        return None

    def log_likelihood(self):
        sizes = {name: value for name, value in self.options.items() if name != "params"}
        self._assert_likelihood(float(self.model.log_likelihood(self.data, self.method, **sizes)(self.problem.params)))

    def fit(self):
        """The objective, and where there is one its gradient, beside differences of `infer`."""
        fitting = Fitting(self.model._compiled, FitOptions(self.data, self.method, **self.options))
        job = fitting.job
        likelihood = likelihood_of(job, advance(job, fitting.batch))
        value, gradient = likelihood.with_gradient(job.parameters, np.arange(1))
        self._assert_likelihood(value)
        # A filter that has lost the track has no smooth likelihood.
        if np.isfinite(gradient).all() and not self.doubts:
            name, x = next(iter(self.problem.params.items()))
            above, below = (
                self.inferred(self.data, params=self.problem.params | {name: x * k}).loglik for k in (1.001, 0.999)
            )
            np.testing.assert_allclose(
                gradient[0], (above - below) / (0.002 * x), rtol=1e-3, atol=1e-5 * len(self.data) + 0.01
            )

    def compare(self):
        """Its error is that of `infer` on the run that it simulated."""
        if "previous(" in self.problem.source:
            # A simulation has no first reading to mark its row.
            return False
        rows, compiled = min(len(self.data), 50), self.model._compiled
        schedule = self.problem.computed[:rows].drop(columns=self.model.measurements)
        schedule = schedule.assign(quality=1.0) if "quality" in schedule else schedule
        options = SimulateOptions(rows, inputs=schedule if schedule.shape[1] else None)
        (scores,) = self.model.compare([self.method], runs=1, rows=rows, inputs=options.inputs, **self.options).results
        job = prepare(compiled, InferOptions({}, self.method, **self.options)).job
        truth, batch = simulate(job, make_schedule(job.program, options)[0], "0")
        data = schedule.assign(run="0", **dict(zip(self.model.measurements, batch.values.T, strict=True)))
        errors = (result := self.inferred(data, by="run")).mean - truth
        plain = [state in self.model.plan().linear and state not in self.problem.angles for state in self.model.states]
        assert scores["failed"] == len(result.failures)
        if any(plain) and not (self.problem.angles or result.failures):
            rmse = np.sqrt(np.ma.masked_invalid(errors[:, plain] ** 2).mean(0).mean())
            np.testing.assert_allclose(scores["rmse_linear"], rmse, rtol=1e-6)
        elif not (self.problem.angles or self.problem.quaternion or result.failures):
            np.testing.assert_allclose(scores["rmse_nonlinear"], np.sqrt(np.mean(errors**2)), rtol=1e-6)

    def backtest(self):
        """Each forecast is what `infer` predicts once the readings from its origin on are erased."""
        if "previous(t)" in self.problem.source:
            return False
        data, known = self.problem.computed[:24], min(len(self.data), 24) - 3
        found = self.model.backtest(data, self.method, start=known - 1, horizon=3, **self.options).forecasts
        erased = data.assign(**{name: data[name][:known] for name in self.model.measurements})
        expected = self.inferred(erased, predictions=True).to_frame()
        # Past the first lead, a change since the last reading knows the rows on which readings will come.
        last_lead = 1 if "previous(" in self.problem.source else 3
        for own in found[(found.origin == known) & (found.lead <= last_lead)].itertuples():
            wanted = expected[[f"{own.measurement}_pred", f"{own.measurement}_pred_sd"]].iloc[known + own.lead - 1]
            np.testing.assert_allclose([own.pred, own.pred_sd], wanted, rtol=1e-7)
        present = data[self.model.measurements][known:].notna().to_numpy().sum()
        assert (found.origin == known).sum() == present and np.isfinite(found.dropna(subset="pred").crps).all()

    def c(self):
        """Particles part ways once rounding moves a resampling, so they are compared on the first rows alone."""
        rows = 12 if METHODS[self.method].samples else None
        folder, compiler = self.folder / self.method, BUILDS[self.seed % len(BUILDS)]
        found = through_c(folder, self.model, self.problem.computed[:rows], self.method, compiler, **self.options)
        self.assert_same(found, self.frame[:rows], 1e-5)

    def floats(self):
        """A filter that passes its check is near `infer` in C too. Only a wide prior may be refused."""
        folder, compiler = self.folder / f"{self.method} in floats", BUILDS[self.seed % len(BUILDS)]
        options = self.options | {"precision": "single", "check": self.data}
        try:
            found = through_c(folder, self.model, self.problem.computed, self.method, compiler, **options)
        except clgdsl.ModelError as error:
            assert "needs doubles" in str(error)
            assert self.problem.traits.get("widest prior") or self.problem.traits.get("mark sd", 0) > 100
        else:
            assert self.problem.gap(found, self.frame) < 0.1
