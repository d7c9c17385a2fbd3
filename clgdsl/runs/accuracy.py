"""Finds how many particles make independent runs agree."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clgdsl import limits
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.engine.job import Job
from clgdsl.planning.settings import most_particles
from clgdsl.runs.estimates import Estimates

RUNS = 3
# Each size costs a compilation, so the steps between them are not small.
LEAST_STEP, LARGEST_STEP = 2, 16


class Accuracy(NamedTuple):
    """Distances between runs, in posterior sds."""

    asked: float
    reached: float
    runs: int = RUNS


def calibrate(job: Job, run: Callable[[int, int], Estimates], target: float) -> tuple[int, Accuracy]:
    """The number of particles, from the job's own up to the limit. `run` takes such a number and a seed."""
    particles = job.settings.particles
    most = min(limits.ACCURACY_PARTICLES, most_particles(job.model.structure, job.settings))
    # Runs of one size share the adaptive filter's error from linearizing. A smaller run has more of it, so it shows.
    last_share = 4 if job.settings.is_adaptive else 1
    while True:
        sizes = [particles] * (RUNS - 1) + [max(1, particles // last_share)]
        gap = distance(job, [run(size, job.seed + number) for number, size in enumerate(sizes)])
        if gap <= target or particles >= most:
            return particles, Accuracy(target, gap)
        # The distance falls as the root of the size. A margin makes it likely that the next size is the last.
        wanted = particles * np.clip(1.3 * (gap / target) ** 2, LEAST_STEP, LARGEST_STEP)
        particles = min(int(float(f"{wanted:.2g}")), most)


def distance(job: Job, runs: list[Estimates]) -> float:
    """The root mean square gap between two runs' means, or sds if that is more, for the series where it is largest."""
    angles = [element.angle for element in job.program.states + job.program.reports]
    squares = []
    for a, b in itertools.combinations((run.table for run in runs), 2):
        gap = np.where(angles, wrap(np, a.mean - b.mean), a.mean - b.mean)
        # What is known exactly differs by rounding only.
        variance = (a.sd**2 + b.sd**2) / 2 + (1e-9 * a.mean) ** 2 + 1e-300
        with np.errstate(over="ignore", invalid="ignore"):
            squares.append(np.minimum(np.stack([gap, a.sd - b.sd]) ** 2 / variance, 1e6))
    # What is undetermined, or has failed, has no error to count. The run itself reports it.
    mean = np.ma.masked_invalid(squares).mean(0)
    by_series = (np.ma.filled(mean[:, rows].mean((1, 2)), 0.0).max() for _, rows in runs[0].batch.by_series())
    return float(np.sqrt(max(by_series)))
