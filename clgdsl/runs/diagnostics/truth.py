"""Scores the estimates against true states, where the data have them."""

import numpy as np

from clgdsl.compiler.graph.primitives import wrap
from clgdsl.compiler.program import Program
from clgdsl.kernels.belief import Z_95
from clgdsl.tables.batch import Batch

# An sd under this share of the value is no more than rounding, and cannot measure an error.
EXACT = 1e-9
SUMS = ("count", "error^2", "count of z", "z^2", "covered", "z z_before")


def truth_sums(program: Program, batch: Batch, mean: np.ndarray, sd: np.ndarray) -> dict[str, list[float]]:
    """Returns the SUMS for each state and report that has a true value on any of these rows."""
    if not batch.truth:
        return {}
    elements, order = program.states + program.reports, np.argsort(batch.series()[1], kind="stable")
    truth = {at: batch.truth[own.name] for at, own in enumerate(elements) if own.name in batch.truth}
    for anchor, _ in program.rotations:
        # q and -q are the same rotation.
        known = [at for at in anchor if at in truth]
        sign = np.where(sum(truth[at] * mean[:, at] for at in known) < 0, -1.0, 1.0)
        truth |= {at: sign * truth[at] for at in known}
    sums: dict[str, list[float]] = {}
    for at, values in truth.items():
        errors = wrap(np, mean[:, at] - values) if elements[at].angle else mean[:, at] - values
        rows = order[np.isfinite(errors[order])]
        spread = rows[sd[rows, at] > EXACT * np.abs(values[rows])]
        z = errors[spread] / sd[spread, at]
        parts = (
            len(rows),
            np.sum(errors[rows] ** 2),
            len(z),
            np.sum(z * z),
            np.sum(abs(z) < Z_95),
            np.sum(z[1:] * z[:-1]),
        )
        sums |= {elements[at].name: list(map(float, parts))} if len(rows) else {}
    return sums


def truth_scores(sums: dict[str, list[float]]) -> dict[str, dict[str, float | None]]:
    """What has no sd has no `nees` and no `coverage`."""
    return {
        name: {
            "count": int(count),
            "rmse": (errors / count) ** 0.5,
            "nees": squares / spread if spread else None,
            "coverage": covered / spread if spread else None,
        }
        for name, (count, errors, spread, squares, covered, _) in sums.items()
    }
