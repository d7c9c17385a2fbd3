"""What goes into a step and what comes out. Only this file knows how a row's numbers are laid out."""

import operator
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from clgdsl.compiler.program import Program
from clgdsl.kernels.particles.draws import subkey
from clgdsl.kernels.tensor import Tensor, concatenate
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Constants, Row, row_number

Vector = TypeVar("Vector")
Scalar = TypeVar("Scalar")
# Particles for which the model has no value are dropped with a warning, up to this share of the weight.
MOST_UNDEFINED = 1 / 3
# The subkey for the noise of differential equations.
ON_THE_WAY = 103


class Rows(NamedTuple):
    """Packed rows, each with the key of its series."""

    data: Array
    keys: Array

    @staticmethod
    def of(data: np.ndarray, key: int) -> "Rows":
        return Rows(data, np.full(len(data), key, np.uint64))

    @property
    def key(self) -> jax.Array:
        """In a step: the key of this row's random numbers."""
        return subkey(self.keys, row_number(self.data))

    def row(self, program: Program, constants: Constants, particles: int) -> Row:
        """In a step: the row, with a key for each particle, if there are any."""
        keys = subkey(subkey(self.key, ON_THE_WAY), np.arange(particles) if particles > 1 else 0)
        return Row(program, self.data, constants, keys if particles else 0.0)


class RowResults(NamedTuple, Generic[Vector, Scalar]):
    """What a filter finds for a row. Means and sds cover the states, then the reports.

    It travels as one vector of numbers, which is quicker to store and to hand over than many.
    """

    mean: Vector
    sd: Vector
    # 1 where diffuse states leave the quantity undetermined. Its mean and sd then have no meaning.
    undetermined: Vector
    predicted: Vector
    predicted_sd: Vector
    predicted_undetermined: Vector
    loglik: Scalar
    ess: Scalar
    # The shares of the weight that had no finite value, in the update and in the predictions.
    undefined: Scalar
    unpredicted: Scalar
    shrinkage: Scalar
    # From 1, the first of the model's table look-ups that the posterior has outside its grid; 0 for none.
    outside: Scalar
    # For a method with one Gaussian, as `Bend` gives it. For the adaptive filter, 1 if the row needed no particles.
    bend: Scalar
    is_single: Scalar
    # As in `Health`.
    error: Scalar
    thinned_state: Scalar
    misfit_sensor: Scalar


Columns = RowResults[np.ndarray, np.ndarray]
SCALARS = RowResults._fields[::-1].index("predicted_undetermined")


def packed(table: RowResults[Tensor, Cell]) -> jax.Array:
    entries: tuple[Any, ...] = table
    return concatenate([*entries[:-SCALARS], Tensor((SCALARS,), entries[-SCALARS:])]).vector


def width(quantities: int, sensors: int) -> int:
    return 3 * (quantities + sensors) + SCALARS


def unpacked(numbers: Any, sensors: int) -> Columns:
    """Views of one row's numbers, or of many with rows first."""
    quantities = (numbers.shape[-1] - SCALARS) // 3 - sensors
    edges = accumulate([quantities] * 3 + [sensors] * 3, initial=0)
    return RowResults(*(numbers[..., a:b] for a, b in pairwise(edges)), *(numbers[..., i] for i in range(-SCALARS, 0)))


def places(quantities: int, sensors: int) -> Columns:
    """Where each entry lies among a row's numbers."""
    return unpacked(np.arange(width(quantities, sensors)), sensors)


def erase_undetermined(table: Columns) -> None:
    """An undetermined quantity has no mean, and an infinite sd."""
    for mean, sd, undetermined in (table[:3], table[3:6]):
        mean[undetermined > 0], sd[undetermined > 0] = np.nan, np.inf


def failed(table: Columns, with_predictions: bool) -> np.ndarray:
    """For each row, whether it has no usable estimate."""
    vectors = (table.mean, table.sd, *((table.predicted, table.predicted_sd) if with_predictions else ()))
    xp = table.mean.__array_namespace__()
    finite = reduce(operator.and_, [xp.isfinite(part).all(-1) for part in vectors])
    return ~(finite & xp.isfinite(table.loglik) & (table.undefined <= MOST_UNDEFINED))
