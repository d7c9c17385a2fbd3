"""Runs a particle filter or the UKF with a wide part in its belief, for as long as the prior needs one.

Each particle is then an augmented Kalman filter (kernels/gaussian/wide.py). The plan makes sure that no wide state
drives or multiplies a nonlinear one, so all particles determine the same directions on the same rows.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from clgdsl.filters.base import Filter, FilterInfo
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.wide import NARROW, Solution, Wide
from clgdsl.kernels.tensor import either
from clgdsl.kernels.tracing import cond_padded
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Row

Result = TypeVar("Result")
# z joins the covariance once no variance inflation factor is above this. That leaves ten digits, which is far more
# than sampling needs.
MOST_INFLATION_TO_JOIN = 1e6


class Start(NamedTuple):
    """The wide part of the belief, and whether the next row needs it."""

    wide: Wide
    is_wide: Cell


class Augmented:
    def __init__(self, inner: Filter) -> None:
        self.inner, self.system = inner, inner.system

    def init(self) -> Start:
        blank = Wide.blank(len(self.system.gaussian), len(self.system.wide))
        wide = self.inner.as_state(self.inner.blank_belief()._replace(wide=blank)).wide
        assert wide
        return Start(wide, 0.0)

    def step(
        self,
        belief: Belief,
        start: Start,
        row: Row,
        draws: object,
        finish: Callable[[Belief, FilterInfo], Result],
        plain: Callable[[], Result],
    ) -> tuple[Start, Result]:
        """Returns `finish` of the filter's next state and info. A row with no wide part runs `plain` instead."""

        def with_wide_part() -> tuple[Start, Result]:
            after, info = self.inner.step(belief._replace(wide=start.wide), row, draws)
            solution = after.wide.solution()
            posterior = after.standardized(solution)
            joins = after.weights.normalized @ self._may_join(posterior, solution) > 0.5
            following = self.inner.as_state(either(joins, posterior.collapsed(), after._replace(wide=None)))
            loglik = info.loglik
            if self.system.program.diffuse.any():
                before = belief.weights.mean(start.wide.log_volume(start.wide.solution()))
                loglik += (before - after.weights.mean(after.wide.log_volume(solution))).value
            predicted = info.predicted.standardized()
            info = info._replace(predicted=predicted, posterior=posterior, loglik=loglik, keeps_digits=True)
            return Start(after.wide, jnp.where(joins, 0.0, 1.0)), finish(following, info)

        return cond_padded(row.first | (start.is_wide > 0), with_wide_part, lambda: (start, plain()))

    def _may_join(self, posterior: Belief, solution: Solution) -> Array:
        """A particle's wide part may join P once it is narrow, or the data have told all its z well apart."""
        assert posterior.wide
        # A proper z starts with a variance of 1.
        was_diffuse, variances = self.system.program.diffuse[self.system.wide, None], (solution.scale.array**2).sum(1)
        is_known = jnp.all((was_diffuse | (variances * NARROW <= 1)) & (posterior.wide.diffuse.array == 0), 0)
        is_apart = is_known & (solution.inflation.array <= MOST_INFLATION_TO_JOIN)
        return jnp.broadcast_to(is_apart | posterior.wide.is_narrow(posterior.P), (posterior.weights.size,)) * 1.0
