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
    from clgdsl.runs.online import OnlineRun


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

    def __init__(self, run: OnlineRun) -> None:
        self._run, self.states = run, names(run.job.program.declared_states)

    def __copy__(self) -> Online:
        return copy.deepcopy(self)

    def __deepcopy__(self, copies: dict[int, object]) -> Online:
        return Online(copy.deepcopy(self._run, copies))

    def update(self, row: Mapping[str, object]) -> Estimate:
        """Takes in one row, and gives the estimate after it. An error changes nothing.

        Args:
            row: the time, inputs and measurements, by column. A measurement that is absent, None or NaN is missing.
        """
        if not hasattr(row, "items"):
            raise DataError(f"a row must map column names to values, but it is {type(row).__name__}")
        time, numbers = self._run.update(row)
        return Estimate(self.states, {self._run.time_column: time}, self._run.columns, numbers, self._run.job.cov)

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the rows so far."""
        return self._run.latest.loglik

    @property
    def summary(self) -> dict[str, Any]:
        """As `Result.summary`, for all the rows so far."""
        return self._run.summary().to_dict()

    def save(self, path: str | os.PathLike[str] | None = None) -> None:
        """Writes a checkpoint.

        Args:
            path: by default the checkpoint that this filter was opened with.
        """
        if not (path := path or self._run.path):
            raise OptionError("save() needs a path, since this filter was not opened with checkpoint=")
        self._run.save(Path(path))
