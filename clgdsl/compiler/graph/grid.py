"""A table's values, and the operations that read them under NumPy or jax.numpy."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    # Increasing, and at least two.
    knots: np.ndarray
    # The mean spacing, if dividing by it finds a point's cell to within one. That saves a search.
    step: np.ndarray | None

    @staticmethod
    def of(knots: np.ndarray) -> "Axis":
        even, step = np.linspace(knots[0], knots[-1], len(knots), retstep=True)
        return Axis(knots, np.array(step) if np.abs(knots - even).max() < step / 4 else None)


class Grid(NamedTuple):
    """`values` has one dimension for each axis, and one more if the table gives vectors.

    A table with keys has no axes. Each row of its `values` has the codes of the keys, and then what they give.
    """

    axes: tuple[Axis, ...]
    values: np.ndarray


def inside(xp: ModuleType, grid: Grid, x: Any, axis: int) -> Any:
    knots = grid.axes[axis].knots
    return xp.clip(x, knots[0], knots[-1])


def cell(xp: ModuleType, grid: Grid, x: Any, axis: int) -> Any:
    """The number of the last knot that is not above x. The top edge belongs to the cell below it."""
    knots, step = grid.axes[axis]
    knots, last = xp.asarray(knots), len(knots) - 2
    if step is None:
        # A binary search, written out so that all particles take the same steps.
        found = xp.zeros_like(x, dtype=np.int32)
        for bit in reversed(range(last.bit_length())):
            trial = xp.minimum(found + (1 << bit), last)
            found = xp.where(knots[trial] <= x, trial, found)
    else:
        nearest = xp.clip(_whole(xp, (x - knots[0]) / step + 0.5), 0, last + 1)
        found = xp.clip(nearest - (knots[nearest] > x), 0, last)
    return found.astype(float)


def knot(xp: ModuleType, grid: Grid, cell: Any, place: tuple[int, int]) -> Any:
    axis, side = place
    return xp.asarray(grid.axes[axis].knots)[_whole(xp, cell) + side]


def entry(xp: ModuleType, grid: Grid, *cells_then_corner: Any) -> Any:
    *cells, corner = cells_then_corner
    sides, column = corner[: len(cells)], corner[len(cells) :]
    return xp.asarray(grid.values)[*(_whole(xp, cell) + side for cell, side in zip(cells, sides, strict=True)), *column]


def _whole(xp: ModuleType, x: Any) -> Any:
    return xp.asarray(x).astype(np.int32)
