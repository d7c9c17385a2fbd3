"""One row of data as compiled code sees it: a flat vector, so that a chunk of rows is one array."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.program import Program
from clgdsl.kernels.kalman import Reading
from clgdsl.kernels.tensor import Tensor, each

NUMBER, TIME, PREVIOUS_TIME, GAP, FIXED_COLUMNS = range(5)


def pack(
    number: Any,
    time: Any,
    previous_time: Any,
    gap: Any,
    inputs: np.ndarray,
    previous_inputs: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Rows by columns. The first row of a series is its own previous row."""
    return np.column_stack([number, time, previous_time, gap, inputs, previous_inputs, values])


@dataclass(frozen=True)
class Row:
    """`data` is one packed row, or several as columns. `parameters` is the vector of all parameters."""

    program: Program
    data: Any
    parameters: Any

    @property
    def number(self) -> Any:
        return self.data[NUMBER]

    @property
    def first(self) -> Any:
        return self.number == 0

    @property
    def inputs(self) -> Any:
        return self.data[FIXED_COLUMNS:][: len(self.program.inputs)]

    @property
    def values(self) -> Any:
        """The measurements, NaN where missing."""
        return self.data[FIXED_COLUMNS + 2 * len(self.program.inputs) :]

    @property
    def reading(self) -> Reading:
        values = Tensor.from_array(self.values[:, None])
        angles = np.array([sensor.angle for sensor in self.program.sensors])
        return Reading(each(lambda y: jnp.where(jnp.isnan(y), 0.0, y), values), each(lambda y: y == y, values), angles)

    def onward(self) -> "Row":
        """A stand-in for the next row, which a filter has not seen: the same gap again, and the same inputs."""
        gap = self.data[GAP] + (self.first & (self.data[GAP] == 0))
        fixed = jnp.stack([self.number + 1, self.data[TIME] + gap, self.data[TIME], gap])
        return Row(self.program, jnp.concatenate([fixed, self.inputs, self.inputs, self.values]), self.parameters)

    def own_scope(self) -> dict[str, Any]:
        """The symbols of a prior, a measurement or a report."""
        data = self.data
        return {
            "param": self.parameters,
            "input": self.inputs,
            "t": data[TIME:],
            "dt": data[GAP:],
            "measured": self.values,
        }

    def transition_scope(self) -> dict[str, Any]:
        """The symbols of the transition that leads to this row."""
        width = len(self.program.inputs)
        return {
            "param": self.parameters,
            "input": self.data[FIXED_COLUMNS + width :][:width],
            "next_input": self.inputs,
            "t": self.data[PREVIOUS_TIME:],
            "next_t": self.data[TIME:],
            # The first row's transition is computed and thrown away. A gap of 1 keeps its gradient finite.
            "dt": self.data[GAP : GAP + 1] + self.first,
        }
