"""The Kalman filter, which on a model that is not linear is the extended Kalman filter."""

from typing import Any

from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.filters.base import Filter, Outcome
from clgdsl.filters.steps import predicted_moments, update
from clgdsl.kernels.mixture import Mixture
from clgdsl.lowering.rows import Row


class Kalman(Filter):
    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return []

    def step(self, state: Mixture, row: Row, draws: Any) -> tuple[Mixture, Outcome]:
        moments = predicted_moments(self.system, state, row)
        predicted = Mixture.gaussian(moments.l_mean, moments.S_ll)
        mean, cov, loglik = update(self.system, predicted, row)
        posterior = Mixture.gaussian(mean, cov)
        return self.carried(posterior), Outcome(predicted, posterior, loglik.value)
