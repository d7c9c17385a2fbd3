"""What every likelihood is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from clgdsl.engine.job import Job
from clgdsl.engine.step.row_checks import RowChecks
from clgdsl.errors import OptionError
from clgdsl.planning.parameters import check_requirements
from clgdsl.processes import THREADS
from clgdsl.runs.rows.timeline import PackedRows


class Likelihood(ABC):
    """It is minus infinity where the model cannot have produced the data.

    An estimate takes its random numbers from a `draw`. Calls that give none all share theirs.
    """

    # Whether each value rests on a search, which leaves it fewer digits.
    is_searched = False

    def __init__(self, job: Job, rows: PackedRows) -> None:
        self.job, self.rows = job, rows

    @abstractmethod
    def value(self, parameters: np.ndarray, draw: int | None = None) -> float:
        """The log-likelihood, or an estimate of it."""

    def values(self, points: np.ndarray, draws: Sequence[int] | None = None) -> np.ndarray:
        return np.array(list(THREADS.map(self.value, points, draws or [None] * len(points))))

    def is_worth_differentiating(self, count: int) -> bool:
        """Whether `with_gradient` beats differences, in a search over this many params."""
        return False

    def with_gradient(self, parameters: np.ndarray, entries: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the value, and its slopes by these entries. Those that are not finite are left to differences."""
        return self.value(parameters), np.full(len(entries), np.nan)


def is_allowed(rows: PackedRows, parameters: np.ndarray) -> bool:
    """Whether every spread and argument is in range at these values."""
    try:
        check_requirements(rows.job.program, parameters)
    except OptionError:
        return False
    return not RowChecks.of(rows.job).first_broken(rows.data, rows.job.constants._replace(parameters=parameters))
