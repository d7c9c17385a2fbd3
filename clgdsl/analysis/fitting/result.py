"""What `fit` returns, and the file that holds it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from clgdsl.compiler.graph.arrays import element_names
from clgdsl.options.params import FIT_FORMAT
from clgdsl.planning.parameters import ParamValues
from clgdsl.wording import Printable, Table, counted, with_digits


@dataclass(frozen=True, repr=False)
class Fit(Printable):
    """The params that make the data most likely, or with priors the posterior mode. Pass it as `params=` to any call.

    Attributes:
        model: the model's name.
        method: the filter that gave the likelihood.
        params: each param's value, a number or a list.
        se: their standard errors, with None where there is none.
        free: the elements that were estimated.
        loglik: the log-likelihood at the estimate.
        loglik_se: its Monte Carlo error, which is 0 for a Kalman method.
        aic: Akaike's information criterion.
        bic: Schwarz's.
        rows: how many had a measurement.
        converged: whether the search ended at a maximum.
        warnings: the reasons to doubt the result.
        log_prior: the priors' log density at the estimate, not scaled for their bounds. None if there are none.
        reports: the `value` and `se` of each report that follows from the params alone.
        checks: the signs that the model does not describe the data, even at the estimate.
        notes: what is good to know.
        cov: the covariance of the estimates, in the order of `free`, with NaN where there is none.
        intervals: for each element in `profile`, its 95% interval from the profile likelihood.
        tied: the elements that follow from the free ones, such as the last of some probabilities.
    """

    model: str
    method: str
    params: ParamValues
    se: ParamValues
    free: list[str]
    loglik: float
    loglik_se: float
    aic: float
    bic: float
    rows: int
    converged: bool
    warnings: list[str]
    log_prior: float | None = None
    reports: dict[str, dict[str, float | None]] = field(default_factory=dict)
    checks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cov: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)), compare=False)
    intervals: dict[str, list[float]] = field(default_factory=dict)
    tied: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What `clgdsl fit` writes."""
        params = {name: {"value": value, "se": self.se[name]} for name, value in self.params.items()}
        intervals = {name: _or_null(ends) for name, ends in self.intervals.items()}
        changed = {"params": params, "cov": _or_null(self.cov), "intervals": intervals}
        return {"format_version": FIT_FORMAT} | {k: v for k, v in vars(self).items() if k != "se"} | changed

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it to `path`, as JSON that `params=` and `--params` read."""
        from clgdsl.files import write_json

        write_json(self.to_dict(), Path(path))

    def _parts(self) -> list[str | Table]:
        rows = [["param", "estimate", "std. error"]]
        for name, value in self.params.items():
            elements = element_names(name, np.shape(value))
            for element, number, error in zip(elements, np.ravel(value), np.ravel(self.se[name]), strict=True):
                spread = "fixed" if element not in self.free + self.tied else "-" if error is None else f"{error:.3g}"
                rows.append([element, with_digits(number, error, 6), spread])
        for name, report in self.reports.items():
            value, error = report["value"], report["se"]
            rows.append(
                [name, "-" if value is None else with_digits(value, error, 6), "-" if error is None else f"{error:.3g}"]
            )
        aim = "" if self.log_prior is None else "; the estimate is the posterior mode"
        noise = f" ± {self.loglik_se:.2g} (Monte Carlo)" if self.loglik_se else ""
        return [
            f"{self.model}: fitted with {self.method} to {counted(self.rows, 'row')}{aim}",
            *(f"warning: {warning}" for warning in self.warnings),
            *(f"check: {check}" for check in self.checks),
            rows,
            *(
                f"95% profile interval of {name}: {low:.5g} to {high:.5g}"
                for name, (low, high) in self.intervals.items()
            ),
            f"log-likelihood {self.loglik:.2f}{noise}, AIC {self.aic:.1f}, BIC {self.bic:.1f}",
            *(f"note: {note}" for note in self.notes),
        ]


def _or_null(numbers: ArrayLike) -> list:
    return np.where(np.isfinite(numbers), numbers, None).tolist()  # type: ignore[call-overload]
