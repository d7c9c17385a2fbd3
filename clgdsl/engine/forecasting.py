"""A filter that looks ahead between its rows, and then goes on from where it was."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.driver import Driver
from clgdsl.engine.forward import Forward, State
from clgdsl.engine.job import Job
from clgdsl.engine.records import Rows
from clgdsl.engine.step.outputs import Outputs
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Constants, Row


class Inputs(NamedTuple):
    rows: Rows
    # 0 for a row of the data, and else how far ahead of the last such row it is.
    lead: Array


class Forecasting:
    """Its state is a pair: the filter's after the last row of the data, and after the last row of any kind."""

    def __init__(self, forward: Forward) -> None:
        self.forward, example = forward, forward.initial()
        origin, length = forward.origin.part("forecasting"), forward.driver.length
        self.driver = Driver(self._step, lambda inputs: forward.draw(inputs.rows), origin, (example, example), length)

    @staticmethod
    def of(job: Job) -> "Forecasting":
        forward = Forward.of(job)
        return job.model.kept(("forecasting", forward), lambda: Forecasting(forward))

    def start(self, first_row: Row, key: int) -> np.ndarray:
        return np.tile(self.forward.start(first_row, key), 2)

    def _step(
        self, states: tuple[State, State], inputs: Inputs, draws: object, constants: Constants, _: object
    ) -> tuple[tuple[State, State], Outputs]:
        def either(condition: Array, a: State, b: State) -> State:
            return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)

        after, outputs = self.forward.step(either(inputs.lead <= 1, *states), inputs.rows, draws, constants)
        outputs = outputs._replace(components=outputs.components[-1:])
        return (either(inputs.lead == 0, after, states[0]), after), outputs
