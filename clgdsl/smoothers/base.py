"""What every smoother is: a pure step from a row back to the one before, over what a filter kept."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax

from clgdsl.filters.base import Filter, Record
from clgdsl.kernels.mixture import Mixture
from clgdsl.lowering.rows import Row


class Moment(NamedTuple):
    """One row as the backward pass meets it. At the `last` row, `following` and the state hold nothing."""

    record: Record
    row: Row
    following: Row
    last: Any


class Smoothed(NamedTuple):
    belief: Mixture
    # How many different particles, in effect, the belief rests on.
    ess: Any


class Smoother(ABC):
    # Whether its estimates of l come from a further pass along each trajectory.
    needs_conditional_pass = False

    def __init__(self, forward: Filter, with_paths: bool) -> None:
        self.forward, self.system, self.with_paths = forward, forward.system, with_paths
        self.count = forward.settings.trajectories or 1

    def draw(self, key: jax.Array) -> Any:
        return ()

    @abstractmethod
    def init(self) -> Any:
        """A state of the right form."""

    @abstractmethod
    def step(self, state: Any, moment: Moment, draws: Any) -> tuple[Any, Smoothed]: ...
