"""The compiled search and weighing, and the guesses that a search starts from."""

from functools import partial

import numpy as np

from clgdsl.backend.function import Function
from clgdsl.engine.job import Job
from clgdsl.lowering.noise_form import NoiseForm
from clgdsl.lowering.rows import Constants
from clgdsl.smoothers.laplace.gaussian import FeedbackLaw
from clgdsl.smoothers.laplace.newton import Gaussians, Guess, Peaks, likeliest_paths
from clgdsl.smoothers.laplace.weighing import Weighed, weighed

# A filter's sd counts as at least this share of that state's largest, since its particles may have collapsed.
NARROWEST = 1e-4
# Only a filter's last row has seen all the data, so it holds this many times as firmly as the others together.
LAST_ROW = 10


def noise_form(job: Job) -> NoiseForm:
    return job.model.kept("noise form", lambda: NoiseForm(job.program, job.partition))


def numbers_per_row(job: Job) -> int:
    """Returns the size of one row's feedback law and its two points."""
    form = noise_form(job)
    return FeedbackLaw.width(form.step, len(form.read)) + 2 * (form.size + form.step.size)


class Paths:
    """The paths of fixed rows. `data` are packed rows, and `bounds` where each series starts, and the end."""

    def __init__(self, job: Job, data: np.ndarray, bounds: np.ndarray) -> None:
        self.form = form = noise_form(job)
        self.data, self.spans = np.ascontiguousarray(data), np.column_stack([bounds[:-1], bounds[1:]]).astype(np.int64)
        plain, count = job.origin_without_sizes, job.settings.particles

        def weigh(series: tuple, firsts: tuple, data: object, rows: tuple, *others: object) -> Weighed:
            return weighed(form, count, series, data, Gaussians(*rows, *firsts), *others)  # type: ignore[arg-type]

        search, lengths = partial(likeliest_paths, form), ["series", "series", "rows", "rows"]
        self._search = job.model.kept("newton", lambda: Function(search, plain("newton"), ["series", "rows"]))
        self._weigh = job.model.kept(("weigh", count), lambda: Function(weigh, plain("weigh", count), lengths))

    def peaks(self, constants: Constants, guess: Guess) -> Peaks:
        rows = self.data, guess.points, guess.precisions
        steps = np.array([0 if guess.follows_noise else -1, guess.most_steps])
        return self._search((self.spans, guess.first_points), rows, steps, constants)

    def weighed(
        self, gaussians: Gaussians, keys: np.ndarray, constants: Constants, resample_below: float = 0
    ) -> Weighed:
        below = np.float64(resample_below)
        return self._weigh((self.spans, keys), gaussians[2:], self.data, gaussians[:2], constants, below)

    def at(self, first_points: np.ndarray, points: np.ndarray) -> Guess:
        """Starts from a path that was found before, perhaps at other params."""
        return Guess(first_points, points, np.zeros((len(points), self.form.size)))

    def from_the_prior(self, generator: np.random.Generator | None = None) -> Guess:
        """Starts from a draw, or with no generator from the path that has no noise."""
        form, guess = self.form, self._along(np.zeros((len(self.data), self.form.size)))
        for points, move in ((guess.first_points, form.start), (guess.points, form.step)) if generator else ():
            points[:, form.size :] = generator.normal(size=(len(points), move.size)) * move.is_proper  # type: ignore[union-attr]
        return guess._replace(follows_noise=True)

    def from_a_filter(self, mean: np.ndarray, sd: np.ndarray, is_measured: np.ndarray, offsets: np.ndarray) -> Guess:
        """Starts from a filter's path, with each state moved by its offset times its sd."""
        size, logs, (starts, stops) = self.form.size, self.form.program.logs, self.spans.T
        mean, sd = mean[:, :size].copy(), np.where(np.isfinite(sd), sd, 0.0)[:, :size]
        with np.errstate(all="ignore"):
            sd[:, logs] = np.sqrt(np.log1p((sd[:, logs] / mean[:, logs]) ** 2))
            mean[:, logs] = np.log(mean[:, logs]) - sd[:, logs] ** 2 / 2
            floors = NARROWEST * np.repeat(np.maximum.reduceat(sd, starts), stops - starts, axis=0)
            precisions = np.maximum(sd, floors) ** -2.0 * is_measured[:, None]
        precisions[~np.isfinite(precisions + mean)] = 0.0
        lasts = np.maximum.reduceat(np.where(is_measured, np.arange(len(sd)), 0), starts).clip(starts)
        precisions[lasts] *= LAST_ROW * (stops - starts)[:, None]
        return self._along(np.nan_to_num(mean + sd * offsets))._replace(precisions=precisions)

    def _along(self, states: np.ndarray) -> Guess:
        first_points = np.pad(states[self.spans[:, 0]], ((0, 0), (0, self.form.start.size)))
        return self.at(first_points, np.pad(states, ((0, 0), (0, self.form.step.size))))
