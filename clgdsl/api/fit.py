"""What `fit` returns, and the file that holds it."""

from __future__ import annotations

import html
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from clgdsl.compiler.program import element_names
from clgdsl.errors import DataError
from clgdsl.wording import counted, printable, text_table

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Fit:
    """`params` and `se` map each param to a number or a list. A standard error is None where there is none.

    Pass the whole object as `params=` to `infer` or `simulate`.
    """

    model: str
    method: str
    params: dict[str, Any]
    se: dict[str, Any]
    free: list[str]
    loglik: float
    # The Monte Carlo error of `loglik`: 0 for a Kalman method.
    loglik_se: float
    aic: float
    bic: float
    rows: int
    converged: bool
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `clgdsl fit` writes."""
        content = {"format_version": FORMAT_VERSION, **vars(self)}
        errors: Any = content.pop("se")
        return content | {"params": {name: {"value": value, "se": errors[name]} for name, value in self.params.items()}}

    def save(self, path: str | os.PathLike[str]) -> None:
        from clgdsl.tables.writer import write_json

        write_json(self.to_dict(), Path(path))

    def __str__(self) -> str:
        rows = [["param", "estimate", "std. error"]]
        for name, value in self.params.items():
            elements = element_names(name, np.shape(value))
            for element, number, error in zip(elements, np.ravel(value), np.ravel(self.se[name]), strict=True):
                rows.append(
                    [
                        element,
                        f"{number:.6g}",
                        "fixed" if element not in self.free else "-" if error is None else f"{error:.3g}",
                    ]
                )
        noise = f" ± {self.loglik_se:.2g} (Monte Carlo)" if self.loglik_se else ""
        lines = [
            f"{self.model}: fitted with {self.method} to {counted(self.rows, 'row')}",
            text_table(rows),
            f"log-likelihood {self.loglik:.2f}{noise}, AIC {self.aic:.1f}, BIC {self.bic:.1f}",
        ]
        return printable("\n".join(lines + [f"warning: {warning}" for warning in self.warnings]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def read_params(path: str | os.PathLike[str]) -> dict[str, Any]:
    """From the output of `fit`, a run's summary, or a plain object of names and values."""
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON: {error}") from None
    if not isinstance(content, dict):
        raise DataError(f'{path} must hold an object such as {{"q": 0.2}}, or the output of clgdsl fit')
    if str(version := content.get("format_version", FORMAT_VERSION)).removesuffix(".0") != str(FORMAT_VERSION):
        raise DataError(
            f"{path} has format version {version}, and this clgdsl reads up to {FORMAT_VERSION}; upgrade clgdsl"
        )
    if isinstance(content.get("series"), dict):
        raise DataError(
            f"{path} holds a fit for each series, and a run takes one set of values\n  help: "
            "fit without --each, or copy one series' entry to a file of its own"
        )
    values = content["params"] if isinstance(content.get("params"), dict) else content
    return {name: value.get("value") if isinstance(value, dict) else value for name, value in values.items()}
