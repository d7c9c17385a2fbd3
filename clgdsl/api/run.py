"""One call of `infer`, as a stream of estimates with a summary at its end."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from clgdsl.analysis.diagnostics import diagnose, run_warnings
from clgdsl.api.jobs import make_job
from clgdsl.api.result import Result
from clgdsl.planning.parameters import parameter_values
from clgdsl.runtime.estimates import Estimates, number_columns
from clgdsl.runtime.filtering import Filtering, Progress
from clgdsl.tables.options import TableOptions
from clgdsl.tables.reader import Reader

if TYPE_CHECKING:
    from clgdsl.api.model import Model


class Run:
    def __init__(
        self,
        model: Model,
        data: Any,
        method: str,
        sizes: Mapping[str, Any],
        seed: int,
        params: Any,
        table_options: Mapping[str, Any],
    ) -> None:
        self.data, self.plan = data, model.plan(method)
        self.job, self.ignored = make_job(model, method, sizes, seed, params)
        number_columns(self.job)
        self.reader = Reader(self.job.program, TableOptions.of(table_options))

    def estimates(self, progress: Progress | None = None) -> Iterator[Estimates]:
        filtering = Filtering(self.job, progress)
        self.monitor = filtering.monitor
        yield from map(filtering.feed, self.reader.batches(self.data))

    def result(self) -> Result:
        estimates = Estimates.join(list(self.estimates()))
        return Result(self.job, estimates, self.summary())

    def summary(self) -> dict[str, Any]:
        job, monitor, plan = self.job, self.monitor, self.plan
        switched = [plan.why] if plan.requested not in (plan.method, "auto", "smooth") else []
        return {
            "model": plan.model,
            **job.settings.used(),
            "seed": job.seed,
            "params": parameter_values(job.program, job.parameters),
            "rows": monitor.rows,
            "missing": int(monitor.missing),
            "loglik": monitor.loglik,
            "notes": switched + plan.notes + self.reader.notes,
            "diagnostics": diagnose(job, monitor),
            "warnings": plan.warnings + self.ignored + run_warnings(job, monitor),
        }
