"""Runs a filter or a smoother at each of many draws of the params, and mixes the results with equal weights."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, repeat

import numpy as np

from clgdsl import limits
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.job import Job
from clgdsl.engine.quantiles import of_points
from clgdsl.errors import InferenceError, OptionError
from clgdsl.processes import INLINE
from clgdsl.runs.draws import central
from clgdsl.runs.estimates import Estimates
from clgdsl.runs.runner import Outcome, Progress, Runner
from clgdsl.tables.batch import Batch, joined
from clgdsl.wording import option

# The draws share about this many quantiles among them, which stand for the mixture. Each has a few at least.
POINTS, FEWEST_POINTS = 4000, 4


class Mixing(Runner):
    """The monitor gets the diagnostics of the most central draw. `runner_for` gives the runner of one draw."""

    def __init__(self, job: Job, progress: Progress, runner_for: Callable[[Job], Runner]) -> None:
        super().__init__(job, progress)
        self.draws, self.runner_for, self.workers = np.asarray(job.draws), runner_for, INLINE

    def run(self, batches: Iterable[Batch]) -> Iterator[Estimates]:
        job, batch, count = self.job, joined(list(batches)), len(self.draws)
        elements = job.program.states + job.program.reports + job.program.sensors
        angles, each = np.array([element.angle for element in elements]), max(FEWEST_POINTS, POINTS // count)
        if job.quantiles and len(batch) * len(elements) * each * count > limits.TABLE_NUMBERS:
            raise OptionError(
                f"mixing {option('quantiles')} over so many rows passes the limit of {limits.TABLE_NUMBERS:,} numbers"
            )
        results = self._results(batch, each)
        first = next(results)
        mixed, table = first.estimates, first.estimates.table
        origin = np.hstack([table.mean, table.predicted])
        shifts, squares, loglik, points, paths = 0 * origin, 0 * origin, np.full(len(batch), -np.inf), [], []
        unknown, undetermined = np.zeros(origin.shape, bool), dict[str, list[str]]()
        (first_of, second_of), products = np.reshape(job.pairs, (-1, 2)).T.astype(int), 0 * mixed.correlations
        for result in chain([first], results):
            own = result.estimates.table
            unknown |= np.isinf(np.hstack([own.sd, own.predicted_sd]))
            undetermined |= result.monitor.undetermined
            shift = np.hstack([own.mean, own.predicted]) - origin
            shift[:, angles] = wrap(np, shift[:, angles])
            shifts += shift / count
            squares += (shift**2 + np.hstack([own.sd, own.predicted_sd]) ** 2) / count
            with np.errstate(invalid="ignore"):
                within = result.estimates.correlations * own.sd[:, first_of] * own.sd[:, second_of]
                products += (shift[:, first_of] * shift[:, second_of] + within) / count
                loglik = np.logaddexp(loglik, own.loglik - np.log(count))
            points.append(result.estimates.quantiles)
            paths.append(result.paths)
            self.failures.update(result.failures)

        mean, sd = origin + shifts, np.where(unknown, np.inf, np.sqrt(np.maximum(squares - shifts**2, 0.0)))
        mean[:, angles] = wrap(np, mean[:, angles])
        table.mean[:], table.predicted[:] = np.split(mean, [table.mean.shape[1]], axis=1)
        table.sd[:], table.predicted_sd[:] = np.split(sd, [table.mean.shape[1]], axis=1)
        table.loglik[:] = np.where(np.abs(loglik) < 1e-14, 0.0, loglik)
        self.monitor.merge(replace(first.monitor, loglik=float(np.nansum(loglik)), undetermined=undetermined))
        for name in first.paths.keys() - self.failures:
            self.paths[name] = np.concatenate([own[name] for own in paths if name in own], axis=2)
        quantiles = _quantiles(np.concatenate(points, axis=2), mean, angles, job.quantiles)
        scales, products = sd[:, first_of] * sd[:, second_of], products - shifts[:, first_of] * shifts[:, second_of]
        correlations = np.divide(products, scales, out=np.zeros_like(products), where=(scales > 0) & (scales < np.inf))
        yield replace(mixed, quantiles=np.where(unknown[..., None], np.nan, quantiles), correlations=correlations)

    def _results(self, batch: Batch, points: int) -> Iterator[Outcome]:
        """The most central draw comes first."""
        job, count, generator = self.job, len(self.draws), np.random.default_rng(self.job.key("\0mixing"))
        order = np.roll(np.arange(count), -central(self.draws))
        levels = (np.arange(points) + (generator.permutation(count)[:, None] + 0.5) / count) / points
        # Paths are shared among the draws as evenly as they go.
        wanted = job.settings.trajectories
        shares = np.diff(np.ceil(np.arange(count + 1) * wanted / count).astype(int))
        jobs = (
            replace(
                job,
                draws=None,
                parameters=self.draws[index],
                seed=job.key(f"\0draw {index}"),
                quantiles=tuple(own.tolist()) if job.quantiles else (),
                as_points=True,
                paths=job.paths and bool(share),
            )
            for index, own, share in zip(order, levels, shares, strict=True)
        )
        for share, result in zip(
            shares, self.workers.map(partial(_at_one_draw, self.runner_for), jobs, repeat(batch)), strict=True
        ):
            self.progress(len(batch))
            counts = {paths.shape[-1] for paths in result.paths.values()}
            picked = generator.permutation(min(counts, default=wanted))[:share]
            yield result._replace(paths={name: paths[..., picked] for name, paths in result.paths.items()})


def _at_one_draw(runner_for: Callable[[Job], Runner], job: Job, batch: Batch) -> Outcome:
    try:
        return runner_for(job).outcome(batch)
    except InferenceError as error:
        values = ", ".join(f"{name} = {x:.6g}" for name, x in zip(job.program.param_names, job.parameters, strict=True))
        raise InferenceError(f"at the draw with {values[:200]}, {error}") from None


def _quantiles(points: np.ndarray, mean: np.ndarray, angles: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """Returns the quantiles of the pooled points, as rows by quantities by levels."""
    if not levels:
        return points
    deviations = np.where(angles[:, None], wrap(np, points - mean[..., None]), points)
    evenly = np.full(points.shape[-1], 1 / points.shape[-1])
    return of_points(evenly, deviations, points, np.array(levels))
