"""One method's attempt at some whole series, with the evidence by which a trial judges it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from clgdsl import limits
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.job import Job
from clgdsl.engine.laplace.paths import Paths, numbers_per_row
from clgdsl.engine.laplace.survey import Survey
from clgdsl.errors import InferenceError, OptionError
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.smoothers.laplace.newton import Guess
from clgdsl.smoothers.laplace.weighing import Weighed
from clgdsl.tables.batch import Batch
from clgdsl.wording import option

# A filter is looked at after this many rows, and then after stretches that grow to the second.
FIRST_STRETCH, LONGEST_STRETCH = 512, 1 << 15
# Besides the path with no noise, the search starts from this many draws from the prior: beside a filter, and alone.
PRIOR_STARTS = {True: 2, False: 7}
# Beside a filter, such a search gets only this many steps. One that wanders takes ten times as long as the rest.
FEW_STEPS = 30
# A filter that ends this many sds away, or this many times as wide, has seen another hump.
APART, WIDER = 1.0, 2.0
# A share of the largest value that a state has had.
DIED_AWAY = 0.01
HUMPS = "several humps"


@dataclass
class Attempt:
    """`effective` is the number of independent draws that would be as accurate, or 0 if there is a `fault`."""

    job: Job
    loglik: float = -np.inf
    effective: float = 0.0
    fault: str = ""

    @property
    def name(self) -> str:
        return self.job.settings.forward or self.job.settings.method


class Filtered(Attempt):
    """A filter's pass. It gives up once `is_lost`, which gets the log-likelihoods of the rows so far, says so."""

    def __init__(self, runner: Filtering, batch: Batch, is_lost: Callable[[np.ndarray], bool] | None = None) -> None:
        super().__init__(runner.job, fault="failed")
        # How far the log-likelihoods of two seeds lie apart, once a second has run.
        self.scatter = 0.0
        self.runner, self.error, self.estimates = runner, None, None
        parts, start = list[Estimates](), 0
        try:
            while start < len(batch) and not runner.failures:
                if parts and is_lost and is_lost(np.concatenate([part.table.loglik for part in parts])):
                    self.fault = "lost the track"
                    return
                stop = start + (min(LONGEST_STRETCH, max(FIRST_STRETCH, 3 * start)) if is_lost else LONGEST_STRETCH)
                parts.append(runner.feed(batch[start:stop] if start or stop < len(batch) else batch))
                start = stop
        except InferenceError as error:
            self.error = error
            return
        if not runner.failures:
            self.estimates, self.loglik, self.fault = Estimates.join(parts), runner.monitor.loglik, ""


def check_length(job: Job, rows: int) -> None:
    """Refuses a record on which the likeliest path would take too much memory."""
    if rows * (each := numbers_per_row(job)) > limits.PATH_NUMBERS:
        raise OptionError(
            f"laplace holds {each:,} numbers for each row, so it takes at most {limits.PATH_NUMBERS // each:,} rows of "
            f"this model at once, and not {rows:,}\n  help: use {option('method', 'smooth')}, or split the record"
        )


class Likeliest(Attempt):
    """The likeliest path of each series, and the weighted draws about it. It starts from a filter's path, if given."""

    weighed: Weighed

    def __init__(self, job: Job, rows: PackedRows, filtered: Estimates | None, resample_below: float) -> None:
        super().__init__(job)
        check_length(job, len(rows.data))
        self.rows, self.resample_below, self.paths = rows, resample_below, Paths(job, rows.data, rows.bounds)
        self.generator = np.random.default_rng(job.key(rows.names[0]))
        guess = self._guess(filtered, 0.0) if filtered else self.paths.from_the_prior()
        self.survey, self.is_guided = Survey(self.paths, job.constants, guess), [bool(filtered)]
        # Whether a filter's paths have led to different peaks, so that the posterior may have humps on some rows.
        self.is_contested = False
        self.weigh(job.settings.particles)

    def search_the_prior(self, has_filter: bool) -> None:
        drawn = [self.generator] * PRIOR_STARTS[has_filter]
        guesses = [self.paths.from_the_prior(own) for own in [None] * has_filter + drawn]
        self._search([guess._replace(most_steps=FEW_STEPS) if has_filter else guess for guess in guesses])

    def search_about(self, filtered: Estimates, offsets: Sequence[float]) -> None:
        """Starts from a filter's paths that lie so many sds to either side of its means."""
        signs = self.generator.choice([-1.0, 1.0], self.paths.form.size)
        self._search([self._guess(filtered, signs * offset) for offset in offsets])

    def weigh(self, draws: int) -> None:
        self.job = job = replace(self.job, settings=replace(self.job.settings, particles=draws))
        self.loglik, self.effective, self.fault = -np.inf, 0.0, "found no path"
        if self.survey.is_found:
            keys = np.array([job.key(name) for name in self.rows.names], np.uint64)
            paths = Paths(job, self.rows.data, self.rows.bounds)
            self.weighed = paths.weighed(self.survey.best.gaussians, keys, job.constants, self.resample_below)
            if np.isfinite(total := float(np.sum(self.weighed.logliks))):
                self.loglik, self.effective, self.fault = total, float(np.min(self.weighed.sizes)), ""

    def ends_apart(self, filtered: Estimates, margin: float) -> bool:
        """Tells whether the filter ends elsewhere on some series, and explains that one no worse."""
        table, bounds, size = filtered.table, self.rows.bounds, self.paths.form.size
        mean, sd = np.moveaxis(np.asarray(self.weighed.ends), 1, 0)
        gap, theirs = table.mean[bounds[1:] - 1, :size] - mean, table.sd[bounds[1:] - 1, :size]
        gap, sd = np.where(self.paths.form.step.angles, wrap(np, gap), gap), sd + 1e-9 * np.abs(mean)
        # A state with no noise of its own may have died away, and then its sd says nothing.
        program, means = self.job.program, table.mean[:, :size]
        follows = (program.prior.cov.diagonal() == 0) & (program.transition.cov.diagonal() == 0) & ~program.diffuse
        largest = np.fmax.reduceat(np.abs(means), bounds[:-1])
        sd = np.where(follows & (np.abs(mean) + theirs < DIED_AWAY * largest), np.inf, sd)
        is_apart = (np.abs(gap) > APART * np.maximum(sd, theirs)) | ((theirs > WIDER * sd) & np.isfinite(theirs))
        is_as_good = np.add.reduceat(table.loglik, bounds[:-1]) > self.weighed.logliks - margin
        return bool((is_apart.any(1) & is_as_good).any())

    def _guess(self, filtered: Estimates, offsets: np.ndarray | float) -> Guess:
        table, is_measured = filtered.table, ~np.isnan(filtered.batch.values).all(1)
        return self.paths.from_a_filter(table.mean, table.sd, is_measured, np.asarray(offsets))

    def _search(self, guesses: list[Guess]) -> None:
        if self.survey.add(guesses):
            self.weigh(self.job.settings.particles)
        self.is_guided += [not guess.follows_noise for guess in guesses]
        if np.isfinite(self.loglik):
            others = self.survey.others()
            self.is_contested = bool(others.ended_apart[self.is_guided].any())
            self.fault = HUMPS * (others.has_rival or (others.is_lone and not any(self.is_guided)))
