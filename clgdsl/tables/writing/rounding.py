"""Rounds the cells of a table for people to read."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from clgdsl.wording import with_digits


def shown(columns: Mapping[str, Any], name: str, row: int) -> str:
    """A mean or a quantile gets the digits that its sd needs, and a column with no sd those that its range needs."""
    column = columns[name]
    if not isinstance(column, np.ndarray):
        return str(column[row])
    if np.isnan(number := float(column[row])):
        return ""
    sds = columns.get(re.sub(r"_q0\.\d+$", "", name) + "_sd")
    if isinstance(sds, np.ndarray):
        spread = sds[row]
    else:
        spread = 0.0 if name.endswith("_sd") or name in ("loglik", "ess") else np.nanmax(column) - np.nanmin(column)
    # A spread that is mere rounding needs no digits.
    spread = float(spread) if spread > 1e-13 * abs(number) else 0.0
    return with_digits(number, spread, max(5, len(f"{abs(number):.0f}")) if abs(number) < 1e12 else 5)
