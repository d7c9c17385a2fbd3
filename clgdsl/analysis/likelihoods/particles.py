"""A particle filter's estimate of the likelihood. Nothing is differentiated."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from clgdsl.analysis.likelihoods.base import Likelihood, is_allowed
from clgdsl.backend.driver import Driver, chunk_length, flatten
from clgdsl.engine.job import Job
from clgdsl.engine.records import MOST_UNDEFINED, Rows
from clgdsl.engine.step.assemble import filter_for
from clgdsl.kernels.precision import float64
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Constants, Row, row_number
from clgdsl.runs.rows.timeline import PackedRows


class ParticleLikelihood(Likelihood):
    def __init__(self, job: Job, rows: PackedRows) -> None:
        super().__init__(job, rows)
        self.filter = filter_for(job.ungated)
        self.driver = job.model.kept(("likelihood", job.settings), self._driver)

    def value(self, parameters: np.ndarray, draw: int | None = None) -> float:
        job, rows, total = self.job, self.rows, 0.0
        if not is_allowed(rows, parameters):
            return -np.inf
        constants, start = job.constants._replace(parameters=parameters), self.driver.blank
        for name, data in zip(rows.names, np.split(rows.data, rows.bounds[1:-1]), strict=True):
            key = job.key(f"{name}\0draw {draw or 0}")
            if self.filter.draws_priors:
                with float64():
                    start = np.asarray(flatten(self.filter.init(Row(job.program, data[0], constants), key)))
            total += float(self.driver.run(start, Rows.of(data, key), constants)[1].sum())
        return total if np.isfinite(total) else -np.inf

    def _driver(self) -> Driver:
        """It puts out nothing but each row's log-likelihood, which is NaN where the row has failed."""
        own, program = self.filter, self.job.program

        def step(state: Any, inputs: Rows, draws: object, constants: Constants, _: Array) -> tuple[Any, Array]:
            after, info = own.step(state, inputs.row(program, constants, own.settings.particles), draws)
            return after, info.read(lambda info: jnp.where(info.undefined > MOST_UNDEFINED, jnp.nan, info.loglik))

        def draw(inputs: Rows) -> object:
            return own.draw(inputs.key, row_number(inputs.data))

        with float64():
            return Driver(step, draw, self.job.origin("likelihood"), own.init(), chunk_length(own.count))
