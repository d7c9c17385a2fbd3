"""What goes into a step and what comes out. Only this file knows how a row's numbers are laid out."""

from itertools import accumulate, pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.program import Program
from clgdsl.kernels.particles.draws import subkey
from clgdsl.kernels.tensor import Tensor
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
        if not particles:
            return Row(program, self.data, constants)
        keys = subkey(subkey(self.key, ON_THE_WAY), np.arange(particles) if particles > 1 else 0)
        return Row(program, self.data, constants, keys)


class RowResults(NamedTuple, Generic[Vector, Scalar]):
    """What a filter finds for a row. Means and sds cover the states, then the reports.

    It travels as one vector of numbers, which is quicker to store and to hand over than many.
    """

    # What is undetermined has no mean and an infinite sd, and what reads a gap has neither.
    mean: Vector
    sd: Vector
    predicted: Vector
    predicted_sd: Vector
    # As in `Predictions`. A reading that a gate shut out has one too.
    innovations: Vector
    # What the checks of the model judge: see checks/normal_scores.py.
    scores: Vector
    loglik: Scalar
    ess: Scalar
    # 1 if the row has no usable estimate.
    has_failed: Scalar
    # From 1, the first state, report or prediction that should have had a value and has none; 0 for none.
    not_finite: Scalar
    # The shares of the weight that had no finite value, in the update and in the predictions.
    undefined: Scalar
    unpredicted: Scalar
    # 1 if the adaptive filter needed no particles.
    is_single: Scalar
    # The rest are those of `Checks`.
    shrinkage: Scalar
    outside: Scalar
    linearization_error: Scalar
    error: Scalar
    thinned_state: Scalar
    misfit_sensor: Scalar
    uncovered_state: Scalar


class Checks(NamedTuple):
    """What the checks beside a filter find on a row.

    Attributes:
        shrinkage: the largest factor by which the row divides a variance. A plain covariance loses as many digits.
        outside: from 1, the first of the model's table look-ups that the posterior has outside its grid.
        linearization_error: of a method that has one Gaussian.
        error: the Monte Carlo error, in posterior sds.
        thinned_state: from 1, a state that the particles no longer cover.
        misfit_sensor: from 1, a measurement that thinned particles keep missing.
        uncovered_state: from 1, a state that has narrowed to a place that was picked from few.
    """

    shrinkage: Cell = 0.0
    outside: Cell = 0.0
    linearization_error: Cell = 0.0
    error: Cell = 0.0
    thinned_state: Cell = 0.0
    misfit_sensor: Cell = 0.0
    uncovered_state: Cell = 0.0


Columns = RowResults[np.ndarray, np.ndarray]
SCALARS = RowResults._fields[::-1].index("scores")


def packed(table: RowResults[Tensor, Cell]) -> jax.Array:
    entries: tuple[Any, ...] = table
    scalars = [jnp.asarray(entry, float)[None] for entry in entries[-SCALARS:]]
    return jnp.concatenate([*(entry.vector for entry in entries[:-SCALARS]), *scalars])


def width(quantities: int, sensors: int) -> int:
    return 2 * quantities + 4 * sensors + SCALARS


def unpacked(numbers: Any, sensors: int) -> Columns:
    """Views of one row's numbers, or of many with rows first."""
    quantities = (numbers.shape[-1] - SCALARS - 4 * sensors) // 2
    edges = accumulate([quantities] * 2 + [sensors] * 4, initial=0)
    return RowResults(*(numbers[..., a:b] for a, b in pairwise(edges)), *(numbers[..., i] for i in range(-SCALARS, 0)))


def places(quantities: int, sensors: int) -> Columns:
    """Where each entry lies among a row's numbers."""
    return unpacked(np.arange(width(quantities, sensors)), sensors)


def failed(table: RowResults[Any, Any], with_predictions: bool) -> Any:
    """Tells for each row whether it lacks what was asked for."""
    return table.has_failed + with_predictions * table.not_finite > 0
