"""Reads a table of draws of the params."""

from collections.abc import Sequence

import numpy as np

from clgdsl.compiler.program import Program, names
from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding
from clgdsl.options.params import ParamDraws
from clgdsl.options.tables import TableOptions
from clgdsl.planning.parameters import check_requirements, find_entries, parameter_vector
from clgdsl.tables.grids import without_holes
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.numbers import Numbers
from clgdsl.tables.sources import read_cells
from clgdsl.wording import choices, listing

LABELS = ("chain", "draw")


class _ParamColumns(WantedColumns):
    """A column that names nothing in the model is more likely a slip than an extra."""

    def score(self, header: Sequence[str]) -> int:
        return sum(title.strip() in self.optional for title in header)

    def locate(self, header: Sequence[str], place: str, notes: list[Finding]) -> dict[str, int]:
        titles = [title.strip() for title in header]
        for title in (title for title in titles if title and title not in (*LABELS, *self.optional, *self.computed)):
            raise DataError(f"{place}: the model has no param '{title}'; {choices(title, self.optional)}")
        for title in (title for title in self.optional if titles.count(title) > 1):
            raise DataError(f"{place}: there are two columns called '{title}'")
        if not self.score(header):
            raise DataError(f"{place}: a table of draws needs a column for {listing(self.optional, 'or')}")
        return {name: titles.index(name) for name in self.optional if name in titles}


def read_draws(program: Program, draws: ParamDraws) -> np.ndarray:
    """Returns an array of draws by params. A param that has no column keeps its value."""
    if not program.params:
        raise OptionError("the model has no param, so it takes no table of draws")
    base, options, parts = parameter_vector(program, draws.held), TableOptions(), []
    held = [entry for name in draws.held for entry in find_entries(program, name)[1].flat]
    wanted = _ParamColumns(None, [], [], optional=program.param_names, computed=names(program.reports))
    low, high = (np.concatenate([getattr(param, side).ravel() for param in program.params]) for side in ("low", "high"))
    numbers = Numbers(options, [])
    for cells in read_cells(draws.table, wanted, options, []):
        found = without_holes(cells, dict.fromkeys(cells.columns, numbers), "the table of draws")
        vectors = np.tile(base, (found.shape[1], 1))
        vectors[:, [wanted.optional.index(name) for name in cells.columns]] = found.T
        vectors[:, held] = base[held]
        for row, entry in np.argwhere((vectors < low) | (vectors > high))[:1]:
            name, bounds = wanted.optional[entry], f"({low[entry]:.15g}, {high[entry]:.15g})"
            raise DataError(
                f"{cells.places.name(row)}: '{name}' is {vectors[row, entry]:.15g}, outside its bounds {bounds}"
            )
        for row, vector in enumerate(vectors):
            try:
                check_requirements(program, vector)
            except OptionError as error:
                raise DataError(f"{cells.places.name(row)}: {error}") from None
        parts.append(vectors)
    if not sum(map(len, parts)):
        raise DataError("the table of draws has no rows")
    return np.vstack(parts)


def central(draws: np.ndarray) -> int:
    """The draw that is nearest to the medians, by rank."""
    return int(((draws.argsort(0).argsort(0) - len(draws) / 2) ** 2 * (np.ptp(draws, axis=0) > 0)).sum(1).argmin())
