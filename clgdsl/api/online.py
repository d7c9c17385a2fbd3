"""What `Model.online` returns, and what each update does."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clgdsl.compiler.program import names
from clgdsl.errors import DataError, OptionError
from clgdsl.runs.preparing import named_covariances

if TYPE_CHECKING:
    from clgdsl.runs.late import LiveRun


@dataclass(eq=False, repr=False)
class Estimate(Mapping[str, Any]):
    """One row of `infer`'s output, by column name.

    Attributes:
        states: the names of the state's elements.
    """

    states: list[str]
    _time: dict[str, object]
    _places: dict[str, int]
    _numbers: np.ndarray
    _cov: tuple[int, ...] = ()

    def __getitem__(self, column: str) -> Any:
        return self._time[column] if column in self._time else float(self._numbers[self._places[column]])

    def __iter__(self) -> Iterator[str]:
        return iter([*self._time, *self._places])

    def __len__(self) -> int:
        return 1 + len(self._places)

    def __repr__(self) -> str:
        return repr(dict(self))

    @property
    def mean(self) -> np.ndarray:
        """The posterior means, in the order of `states`."""
        return np.array([self[name] for name in self.states])

    @property
    def sd(self) -> np.ndarray:
        """The posterior sds, in the order of `states`."""
        return np.array([self[f"{name}_sd"] for name in self.states])

    @property
    def cov(self) -> np.ndarray:
        """The matrix of the covariances that `cov=` asked for, in the order named."""
        from clgdsl.runs.estimates import as_matrices

        size = named_covariances(self._cov)
        return as_matrices(self._numbers[-size * (size + 1) // 2 :], size)

    @property
    def loglik(self) -> float:
        """This row's share of the log-likelihood."""
        return self["loglik"]


class Online:
    """A filter that takes one row at a time. `Model.online` makes it. A copy or a pickle goes on by itself.

    Attributes:
        states: the names of the state's elements.
    """

    def __init__(self, live: LiveRun) -> None:
        self._live, self.states = live, names(live.run.job.program.declared_states)

    def __copy__(self) -> Online:
        return copy.deepcopy(self)

    def __deepcopy__(self, copies: dict[int, object]) -> Online:
        return Online(copy.deepcopy(self._live, copies))

    def update(self, row: Mapping[str, object]) -> Estimate:
        """Takes in one row, and gives the estimate after it. An error changes nothing.

        With `late`, the estimate is that for the newest time, as if the rows had come in order.

        Args:
            row: the time, inputs and measurements, by column. A measurement that is absent, None or NaN is missing.
        """
        return self._estimate(*self._live.update(_checked(row)))

    def predict(self, row: Mapping[str, object]) -> Estimate:
        """Gives the estimate at a later time, and leaves the filter as it was.

        Args:
            row: the time and the inputs, by column. Measurements are ignored.
        """
        return self._estimate(*self._live.predict(_checked(row)))

    def _estimate(self, time: object, numbers: np.ndarray) -> Estimate:
        run = self._live.run
        return Estimate(self.states, {run.time_column: time}, run.columns, numbers, run.job.cov)

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the rows so far."""
        return self._live.run.latest.loglik

    @property
    def summary(self) -> dict[str, Any]:
        """As `Result.summary`, for all the rows so far."""
        return self._live.run.summary().to_dict()

    def save(self, path: str | os.PathLike[str] | None = None) -> None:
        """Writes a checkpoint.

        Args:
            path: by default the checkpoint that this filter was opened with.
        """
        if not (path := path or self._live.run.path):
            raise OptionError("save() needs a path, since this filter was not opened with checkpoint=")
        self._live.save(Path(path))


def _checked(row: Mapping[str, object]) -> Mapping[str, object]:
    if not hasattr(row, "items"):
        raise DataError(f"a row must map column names to values, but it is {type(row).__name__}")
    return row
