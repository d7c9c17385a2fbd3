"""One row of data as compiled code sees it: a flat vector, so that a chunk of rows is one array."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from clgdsl import limits
from clgdsl.compiler.graph.evaluate import Indexable
from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.graph.nodes import Node
from clgdsl.compiler.program import Program
from clgdsl.kernels.gaussian.kalman import Reading
from clgdsl.kernels.tensor import Tensor, each
from clgdsl.kernels.types import Array, Cell

Number = TypeVar("Number", float, np.ndarray)
_NUMBER, _TIME, _PREVIOUS_TIME, _GAP, _INPUTS = range(5)


class Clock(NamedTuple, Generic[Number]):
    """Where a row is in its series, or where each of many is. The first row of a series is its own previous row."""

    number: Number
    time: Number
    previous_time: Number
    gap: Number


# A time, or many, as a whole part and a rest, so that a large one keeps all its digits.
Ticks = tuple[Any, Any]


def clock(number: Number, now: Ticks | None, before: Ticks, origin: Ticks, per_unit: float) -> Clock[Number]:
    """Places one row in time, or arrays of them. `now` is None if the model has no time column."""
    if now is None:
        return Clock(number, number, number - (number > 0), number * 0 + 1.0)
    (whole, rest), (last_whole, last_rest), (first_whole, first_rest) = now, before, origin
    return Clock(
        number,
        ((whole - first_whole) + (rest - first_rest)) / per_unit,
        ((last_whole - first_whole) + (last_rest - first_rest)) / per_unit,
        ((whole - last_whole) + (rest - last_rest)) / per_unit,
    )


def row_entries(
    clock: Clock[Number], inputs: Iterable[Number], previous_inputs: Iterable[Number], values: Iterable[Number]
) -> list[Number]:
    """In the order of a packed row."""
    return list(chain(clock, inputs, previous_inputs, values))


def row_number(data: Array) -> Array:
    return data[_NUMBER]


class Constants(NamedTuple):
    """What all the rows of a run share. They are arguments of the compiled code."""

    parameters: Array
    tables: tuple[Grid, ...] = ()
    # Of the integrator.
    longest_step: Cell = np.float64(np.inf)
    most_steps: Cell = np.float64(limits.STEPS)

    def scope(self) -> dict[str, Indexable]:
        return {"param": self.parameters, "table": self.tables}


@dataclass(frozen=True)
class Row:
    """One packed row of data, or several as columns, with the run's constants.

    Attributes:
        keys: each particle's, for the noise that is drawn on the way to this row. With 0, none is.
        known: routines and draws of the transition whose results are in hand.
    """

    program: Program
    data: Array
    constants: Constants
    keys: Cell = 0.0
    known: Mapping[Node, Cell] = field(default_factory=dict)

    @staticmethod
    def split(program: Program, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the inputs and the readings of packed rows, with the rows first."""
        return packed[:, _INPUTS:][:, : len(program.inputs)], packed[:, _INPUTS + 2 * len(program.inputs) :]

    @property
    def number(self) -> Array:
        return self.data[_NUMBER]

    @property
    def time(self) -> Array:
        return self.data[_TIME]

    @property
    def first(self) -> Array:
        return self.number == 0

    @property
    def inputs(self) -> Array:
        return self.data[_INPUTS:][: len(self.program.inputs)]

    @property
    def values(self) -> Array:
        """The measurements, NaN where missing."""
        values = self.data[_INPUTS + 2 * len(self.program.inputs) :]
        xp = np if isinstance(values, np.ndarray) else jnp
        for own in self.program.rotation_sensors:
            # A rotation that lacks any element is missing as a whole.
            first, whole = own[0], values[own[0] : own[0] + 4]
            values = xp.concatenate([values[:first], whole + 0 * whole.sum(0), values[first + 4 :]])
        return values

    @property
    def reading(self) -> Reading:
        values = Tensor.from_array(self.values[:, None])
        angles = np.array([sensor.angle for sensor in self.program.sensors])
        seen = each(lambda y: y == y, values)
        return Reading(each(lambda y: jnp.where(jnp.isnan(y), 0.0, y), values), seen, angles)

    def has_gap_in(self, slots: Sequence[int]) -> Cell:
        """1 if any of these inputs has a gap, else 0."""
        return 1.0 * jnp.isnan(self.inputs[np.array(slots)]).any() if slots else 0.0

    def onward(self) -> "Row":
        """A stand-in for the next row, which a filter has not seen: the same gap again, and the same inputs."""
        gap = self.data[_GAP] + (self.first & (self.data[_GAP] == 0))
        fixed = jnp.stack([self.number + 1, self.data[_TIME] + gap, self.data[_TIME], gap])
        return Row(self.program, jnp.concatenate([fixed, self.inputs, self.inputs, self.values]), self.constants)

    def with_data(self, data: Array) -> "Row":
        return Row(self.program, data, self.constants, self.keys)

    def with_values(self, values: Array) -> "Row":
        return self.with_data(jnp.concatenate([self.data[: -len(values)], values]))

    def own_scope(self) -> dict[str, Indexable]:
        """The symbols of a prior, a measurement or a report."""
        data = self.data
        return {
            **self.constants.scope(),
            "input": self.inputs,
            "t": data[_TIME:],
            "dt": data[_GAP:],
            "measured": self.values,
        }

    def transition_scope(self) -> dict[str, Indexable]:
        """The symbols of the transition that leads to this row."""
        width = len(self.program.inputs)
        return {
            **self.constants.scope(),
            "input": self.data[_INPUTS + width :][:width],
            "next_input": self.inputs,
            "t": self.data[_PREVIOUS_TIME:],
            "next_t": self.data[_TIME:],
            # The first row's transition is computed and thrown away. A gap of 1 keeps its gradient finite.
            "dt": self.data[_GAP : _GAP + 1] + self.first,
            "flow": (1.0 - self.first, self.constants.longest_step, self.constants.most_steps, self.keys),
        }
