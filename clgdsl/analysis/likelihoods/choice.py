"""The one place that picks the likelihood for a job, on this machine or shared among workers."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from clgdsl.analysis.likelihoods.base import Likelihood
from clgdsl.analysis.likelihoods.kalman import KalmanLikelihood
from clgdsl.analysis.likelihoods.laplace import LaplaceLikelihood
from clgdsl.analysis.likelihoods.particles import ParticleLikelihood
from clgdsl.engine.job import Job
from clgdsl.processes import INLINE, Workers
from clgdsl.runs.rows.timeline import PackedRows, advance
from clgdsl.tables.batch import Batch


def likelihood_of(job: Job, rows: PackedRows, weighs: bool = True, workers: Workers = INLINE) -> Likelihood:
    """Unless it `weighs`, laplace gives its approximation, which no draws correct."""
    if workers.are_remote:
        return SharedLikelihood(job, rows, weighs, workers)
    if job.settings.is_laplace:
        return LaplaceLikelihood(job, rows, weighs)
    return (ParticleLikelihood if job.settings.particles else KalmanLikelihood)(job, rows)


class Call(NamedTuple):
    batch: Batch
    weighs: bool
    method: str
    arguments: tuple


class SharedLikelihood(Likelihood):
    """The likelihood of many series as the sum of its parts, each computed by a worker."""

    def __init__(self, job: Job, rows: PackedRows, weighs: bool, workers: Workers) -> None:
        super().__init__(job, rows)
        self.weighs, self.workers, self.is_searched = weighs, workers, job.settings.is_laplace
        codes, parts = rows.batch.series()[1], min(len(rows.names), workers.count)
        self.batches = [rows.batch[np.flatnonzero(codes % parts == part)] for part in range(parts)]

    def value(self, parameters: np.ndarray, draw: int | None = None) -> float:
        return sum(self._parts("value", (parameters, draw)))

    def values(self, points: np.ndarray, draws: Sequence[int] | None = None) -> np.ndarray:
        return np.sum(self._parts("values", (points, draws)), axis=0)

    def is_worth_differentiating(self, count: int) -> bool:
        return likelihood_of(self.job, self.rows, self.weighs).is_worth_differentiating(count)

    def with_gradient(self, parameters: np.ndarray, entries: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = zip(*self._parts("with_gradient", (parameters, entries)), strict=True)
        return sum(values), np.sum(jacobian, axis=0)

    def _parts(self, method: str, arguments: tuple) -> list:
        return list(
            self.workers.map(
                _answer, repeat(self.job), [Call(batch, self.weighs, method, arguments) for batch in self.batches]
            )
        )


def _answer(job: Job, call: Call) -> Any:
    return getattr(likelihood_of(job, advance(job, call.batch), call.weighs), call.method)(*call.arguments)
