"""What every smoother is: a pure step from a row back to the one before, over what a filter kept."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import jax

from clgdsl.filters.base import Filter, Record
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Cell
from clgdsl.lowering.rows import Row

State = TypeVar("State")
Draws = TypeVar("Draws")


class BackwardRow(NamedTuple):
    """One row as the backward pass meets it. At the `last` row, `following` and the state hold nothing."""

    record: Record
    row: Row
    following: Row
    last: jax.Array


class SmootherInfo(NamedTuple):
    """What a smoother's step reports about one row."""

    belief: Belief
    # How many different particles, in effect, the belief rests on.
    ess: Cell
    # The whole state, with trajectories for particles, if the method draws it.
    paths: Tensor | None = None
    # If it draws n alone: the `Trajectories`, along which the conditional pass finds l.
    trajectories: tuple | None = None


class Smoother(ABC, Generic[State, Draws]):
    """A method, specialized to one filter. `State` passes from a row to the one before."""

    # Whether its estimates of l come from a further pass along each trajectory.
    needs_conditional_pass = False
    # Whether its paths need no such pass, although some states are held as points.
    draws_whole_paths = False

    def __init__(self, forward: Filter, with_paths: bool) -> None:
        self.forward, self.system, self.with_paths = forward, forward.system, with_paths
        self.count = forward.settings.trajectories or 1

    @abstractmethod
    def draw(self, key: jax.Array) -> Draws:
        """One row's random numbers."""

    @abstractmethod
    def init(self) -> State:
        """Returns a blank state, to start from at the last row."""

    @abstractmethod
    def step(self, state: State, now: BackwardRow, draws: Draws) -> tuple[State, SmootherInfo]:
        """Goes back one row: takes the state at the following row, and returns the state at this one."""
