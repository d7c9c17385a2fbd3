"""The mixture Kalman filter: an exact Kalman filter for each of the likeliest histories of the modes.

It is the adaptive filter on a model that is linear given its modes, without the steps that duplicate particles.
"""

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.filters.adaptive import Adaptive
from clgdsl.filters.base import FilterInfo, Record
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import Tensor
from clgdsl.lowering.rows import Row


class Histories(Adaptive):
    selection_power = 1.0

    def init(self, first_row: Row | None = None, key: int = 0) -> Belief:
        return super().init()

    def step(self, state: Belief, row: Row, draws: jax.Array) -> tuple[Belief, FilterInfo]:
        state, info, keep_probability = self._step(state, row, draws)
        dropped = jnp.where(row.first, 0.0, jnp.maximum(1 - keep_probability, 0.0))
        return state, info._replace(lineage=info.lineage._replace(drop_probability=dropped, effective_parents=np.inf))

    def blank_record(self) -> Record:
        blank = super().blank_record()
        return blank._replace(lineage=blank.lineage._replace(drop_probability=np.zeros(self.count)))

    def _or_prior(self, state: Belief, moved: Belief, row: Row) -> Belief:
        """On the first row, starts one particle at each value of the modes."""
        program, slots = self.system.program, np.arange(self.count)
        ways = program.mode_values.shape[1]
        modes, x = program.mode_values[:, slots % ways], np.zeros((len(program.states), self.count))
        x[program.modes] = modes
        log_weights = jnp.where(slots < ways, self.system.prior_log_probability(modes, row), -jnp.inf)
        start = Belief(Weights.from_logs(log_weights), state.n, Tensor.from_array(jnp.asarray(x)), state.P * 0.0)
        return super()._or_prior(start, moved, row)
