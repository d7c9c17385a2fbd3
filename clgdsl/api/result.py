"""What `infer` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from clgdsl.compiler.program import names
from clgdsl.wording import counted, printable

if TYPE_CHECKING:
    import pandas as pd

    from clgdsl.runtime.estimates import Estimates
    from clgdsl.runtime.job import Job


class Result:
    """`mean` and `sd` are arrays, rows by `states`. `summary` is what `--summary` writes."""

    def __init__(self, job: Job, estimates: Estimates, summary: dict[str, Any]) -> None:
        self._job, self._estimates = job, estimates
        self.summary = summary
        self.states = names(job.program.states)
        self.mean = estimates.table.mean[:, : len(self.states)]
        self.sd = estimates.table.sd[:, : len(self.states)]
        self.method: str = summary["method"]
        self.loglik: float = summary["loglik"]
        self.warnings: list[str] = summary["warnings"]

    def to_frame(self) -> pd.DataFrame:
        """The table that `clgdsl infer` writes."""
        from clgdsl.tables.frames import to_frame

        return to_frame(self._estimates.columns(self._job), self._job.by)

    def __repr__(self) -> str:
        return printable("\n".join(describe(self.summary)))


def describe(summary: dict[str, Any]) -> list[str]:
    """A run's summary as lines for a person."""
    sizes = [counted(summary[name], noun) for name, noun in (("particles", "particle"),) if name in summary]
    sizes += [f"{summary['trajectories']:,} trajectories"] if "trajectories" in summary else []
    rows = counted(summary["rows"], "row") + (
        f" ({counted(summary['missing'], 'missing value')})" if summary["missing"] else ""
    )
    lines = [
        f"{summary['model']}: {', '.join([summary['method'], *sizes, rows])}; log-likelihood {summary['loglik']:.2f}"
    ]
    diagnostics = summary["diagnostics"]
    if ess := diagnostics.get("ess"):
        lines.append(f"effective particles: {ess['mean']:,.0f} on average, {ess['min']:,.0f} at the least")
    lines += [f"note: {note}" for note in summary["notes"]]
    lines += [f"check: {finding}" for finding in diagnostics["findings"]]
    return lines + [
        warning if ": warning: " in warning.partition("\n")[0] else f"warning: {warning}"
        for warning in summary["warnings"]
    ]
