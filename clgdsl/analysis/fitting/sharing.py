"""The likelihood of many series as the sum of its parts, each computed by a worker."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from clgdsl.analysis.fitting.likelihood import KalmanLikelihood, ParticleLikelihood
from clgdsl.engine.job import Job
from clgdsl.processes import Workers
from clgdsl.runs.rows.timeline import PackedRows, advance
from clgdsl.tables.batch import Batch


class Call(NamedTuple):
    batch: Batch
    method: str
    arguments: tuple


class SharedLikelihood:
    """Takes the place of a `KalmanLikelihood` or a `ParticleLikelihood`."""

    def __init__(self, job: Job, rows: PackedRows, workers: Workers) -> None:
        self.job, self.rows, self.workers = job, rows, workers
        codes, parts = rows.batch.series()[1], min(len(rows.names), workers.count)
        self.batches = [rows.batch[np.flatnonzero(codes % parts == part)] for part in range(parts)]

    def values(self, *arguments: Sequence[object]) -> np.ndarray:
        return np.sum(self._parts("values", arguments), axis=0)

    def with_gradient(self, parameters: np.ndarray, entries: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = zip(*self._parts("with_gradient", (parameters, entries)), strict=True)
        return sum(values), np.sum(jacobian, axis=0)

    def _parts(self, method: str, arguments: tuple) -> list:
        return list(
            self.workers.map(_answer, repeat(self.job), [Call(batch, method, arguments) for batch in self.batches])
        )


def _answer(job: Job, call: Call) -> Any:
    kind = ParticleLikelihood if job.settings.particles else KalmanLikelihood
    return getattr(kind(job, advance(job, call.batch)), call.method)(*call.arguments)
