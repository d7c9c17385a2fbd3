"""What `sample` returns."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from clgdsl.errors import OptionError
from clgdsl.wording import Printable, Table, counted, with_digits

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Printable):
    """Draws of the params, given the data. Print it, or pass it as `params=` to `infer` or `simulate`.

    Attributes:
        model: the model's name.
        sampler: `nuts`, `mh` for Metropolis-Hastings, or `pmmh` for that with particles.
        method: the filter that gave the likelihood.
        particles: how many it had, if any.
        draws: for each element of a param, and each report of params alone, an array of chains by draws.
        summary: for each of those its `mean`, `sd`, 95% interval from `low` to `high`, `r_hat`, `ess` and `ess_tail`.
        diverging: chains by draws, true where NUTS diverged.
        converged: whether each R-hat is under 1.01, and each effective size over 400.
        notes: what was assumed.
        warnings: the reasons to doubt the result.
        held: the elements that were held fixed at other values than the model's own. The table of draws has them too.
    """

    model: str
    sampler: str
    method: str
    particles: int | None
    draws: dict[str, np.ndarray]
    summary: dict[str, dict[str, float]]
    diverging: np.ndarray
    converged: bool
    notes: list[str]
    warnings: list[str]
    held: dict[str, float] = field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        """The table that `clgdsl sample` writes: a row for each `chain` and `draw`."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def to_arviz(self) -> Any:
        """The draws as ArviZ's data, with the elements of each vector together. It needs the extra `clgdsl[arviz]`."""
        try:
            import arviz
        except ImportError:
            raise OptionError("to_arviz needs ArviZ\n  help: install the extra clgdsl[arviz]") from None
        groups: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
        for name, draws in self.draws.items():
            variable, _, index = name.partition("[")
            groups.setdefault(variable, {})[tuple(map(int, re.findall(r"\d+", index)))] = draws
        posterior, coords = {}, dict[str, list[int]]()
        for name, elements in groups.items():
            # Only some elements may have been sampled, and each keeps its own index.
            axes = [sorted(set(indices)) for indices in zip(*elements, strict=True)]
            coords |= {f"{name}_dim_{number}": axis for number, axis in enumerate(axes)}
            posterior[name] = np.full((*self.diverging.shape, *map(len, axes)), np.nan)
            for indices, draws in elements.items():
                place: Any = (..., *map(list.index, axes, indices))
                posterior[name][place] = draws
        data: dict[str, Any] = {"posterior": posterior, "sample_stats": {"diverging": self.diverging}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**data, coords=coords)
        return arviz.from_dict(data, coords=coords)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The chains' traces, and each pair of params. `path` is a PNG, SVG, PDF or HTML file to save it to."""
        from clgdsl.plots.figures import saved
        from clgdsl.plots.posterior import plot_posterior

        return saved(plot_posterior(self._title(), self.draws, self.diverging), path, str(self))

    def _columns(self) -> dict[str, Any]:
        chain, draw = np.indices(self.diverging.shape).reshape(2, -1)
        held = {name: np.full(len(chain), value) for name, value in self.held.items()}
        return {"chain": chain, "draw": draw} | {name: draws.ravel() for name, draws in self.draws.items()} | held

    def _title(self) -> str:
        kind = "weighted path" if self.method == "laplace" else "particle"
        particles = f" with {counted(self.particles, kind)}" if self.particles else ""
        chains, draws = self.diverging.shape
        return (
            f"{self.model}: {self.sampler} over {self.method}{particles}, {counted(chains, 'chain')} of {draws:,} draws"
        )

    def _parts(self) -> list[str | Table]:
        rows = [["param", "mean", "sd", "2.5%", "97.5%", "R-hat", "effective draws"]]
        for name, row in self.summary.items():
            mean, low, high = (
                with_digits(row[key], row["sd"] * (row["low"] < row["high"])) for key in ("mean", "low", "high")
            )
            judged = ["-", "-"] if np.isnan(row["r_hat"]) else [f"{row['r_hat']:.3f}", f"{row['ess']:,.0f}"]
            rows.append([name, mean, f"{row['sd']:.3g}", low, high, *judged])
        warnings, notes = [f"warning: {text}" for text in self.warnings], [f"note: {text}" for text in self.notes]
        return [self._title(), *warnings, rows, *notes]
