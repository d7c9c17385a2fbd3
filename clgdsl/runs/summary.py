"""What there is to say about a run, for programs and for people."""

from collections import Counter
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

from clgdsl.compiler.graph.nodes import reads
from clgdsl.engine.job import Compiled, Job
from clgdsl.findings import CHECK, NOTE, WARNING, Finding, Kind, at_level, condensed, texts
from clgdsl.planning.candidates import FALLBACK, fallback_linearizes
from clgdsl.planning.plan import Plan
from clgdsl.runs.accuracy import Accuracy
from clgdsl.runs.diagnostics.misfit import FALSE_ALARMS, FEWEST_ROWS, innovation_checks, truth_checks
from clgdsl.runs.diagnostics.monitor import Monitor
from clgdsl.runs.diagnostics.truth import truth_scores
from clgdsl.runs.diagnostics.verdict import Diagnostics, diagnose, is_exact, troubles
from clgdsl.runs.runner import Runner
from clgdsl.wording import counted, listing, quoted, with_digits


def fallback_notes(model: Compiled) -> list[Finding]:
    return [Kind.SLOW_PATH(why=why) for why in model.fallback_reasons()]


def _on_the_choice(plan: Plan, job: Job, monitor: Monitor) -> list[Finding]:
    counts = Counter[str]()
    for settings, count in monitor.served.items():
        counts[settings.title] += count
    notes = [Finding(Kind.CHOSEN, monitor.choice)] * bool(monitor.choice)
    if notes and job.by:
        shares = listing(f"{method} for {count:,}" for method, count in counts.most_common())
        notes = [Kind.CHOSEN_BY_SERIES(shares=shares, first=monitor.choice)]
    fell_back = any(own.forward == FALLBACK for own in monitor.served or [job.settings])
    is_approximate = plan.requested == "smooth" and fell_back and fallback_linearizes(job.model.structure)
    return notes + [Kind.LINEARIZED()] * is_approximate


@dataclass(frozen=True)
class Summary:
    job: Job
    plan: Plan
    rows: int
    missing: int
    loglik: float
    diagnostics: Diagnostics
    findings: list[Finding]
    # For each series that failed, why.
    failures: dict[str, str]
    truth: dict[str, dict[str, float | None]]
    accuracy: Accuracy | None = None
    horizon: int | None = None

    @staticmethod
    def of(plan: Plan, runner: Runner, findings: list[Finding]) -> "Summary":
        """`findings` are those on the options and the table."""
        job, monitor = runner.job, runner.monitor
        job = replace(job, settings=max(monitor.served, key=monitor.served.__getitem__, default=job.settings))
        switched = [Kind.SWITCHED(why=plan.why)] if plan.requested not in (plan.method, "auto", "smooth") else []
        switched += fallback_notes(job.model) + _on_the_choice(plan, job, monitor)
        unseen = [job.program.sensors[index].name for index in job.program.judged_sensors if not monitor.sums[0, index]]
        if unseen and monitor.missing >= len(unseen) * monitor.rows > 0:
            findings = [*findings, Kind.NEVER_MEASURED(sensors=quoted(unseen, "or"))]
        checks = innovation_checks(job, monitor) + truth_checks(job, monitor)
        return Summary(
            job,
            plan,
            monitor.rows,
            monitor.missing - monitor.gated,
            monitor.loglik,
            diagnose(job, monitor),
            switched + plan._findings + findings + troubles(job, monitor) + checks,
            dict(runner.failures),
            truth_scores(monitor.truth),
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--summary` writes."""
        diagnostics = {"findings": texts(self.findings, CHECK), **self.diagnostics._asdict()}
        content = {
            "model": self.job.program.name,
            **self.job.described(),
            **{name: getattr(self, name) for name in ("rows", "missing", "loglik")},
            "notes": texts(self.findings, NOTE),
            "diagnostics": {name: value for name, value in diagnostics.items() if value is not None},
            "warnings": texts(self.findings, WARNING),
            "failures": self.failures,
            "truth": self.truth or None,
            "accuracy": self.accuracy and self.accuracy._asdict(),
            "horizon": self.horizon,
            "lag": self.job.lag,
        }
        return {name: value for name, value in content.items() if value is not None}

    def lines(self) -> list[str]:
        settings = self.job.settings
        parts = [settings.title]
        if settings.particles:
            parts.append(counted(settings.particles, "draw" if settings.is_laplace else "particle"))
        if settings.trajectories:
            parts.append(f"{settings.trajectories:,} trajectories")
        parts += [counted(self.rows, "row") + (f" ({counted(self.missing, 'missing value')})" if self.missing else "")]
        warnings, checks = at_level(self.findings, WARNING), at_level(self.findings, CHECK)
        return [
            f"{self.job.program.name}: {', '.join(parts)}; log-likelihood {self.loglik:.2f}",
            f"verdict: {self._verdict(len(warnings), len(checks))}",
            *(f"error: {why}" for why in self.failures.values()),
            *map(str, warnings + condensed(checks)),
            *self._surprises(),
            *self._passed(checks),
            *self._against_the_truth(),
            *self._particles(),
            *map(str, at_level(self.findings, NOTE)),
        ]

    def _verdict(self, warnings: int, checks: int) -> str:
        if self.failures:
            return f"{len(self.failures):,} of the series failed"
        if warnings:
            return f"read the {'warning' if warnings == 1 else f'{warnings} warnings'} before you trust this"
        if any(finding.kind is Kind.FAR_FROM_TRUTH for finding in self.findings):
            return "the true states are further from the estimates than their sds allow"
        if checks and is_exact(self.job):
            return "the method is exact, but the model does not describe the data in full"
        misfit = "the predictions do not fit the data in full; the model or the method may be why"
        return misfit if checks else "no sign of trouble"

    def _surprises(self) -> list[str]:
        """Those that a right model would give in under one run of twenty. Other distributions reach further."""
        readings = sum(own["count"] for own in self.diagnostics.innovations.values())
        least = NormalDist().inv_cdf(1 - FALSE_ALARMS / 2 / max(readings, 1))
        program = self.job.program
        normal = {
            sensor.name
            for sensor, variance in zip(program.sensors, program.measurement.cov.diagonal().tolist(), strict=True)
            if not (sensor.non_gaussian or program.jumps or reads(variance))
        }
        rows = [
            at
            for at in self.diagnostics.surprising_rows
            if abs(at["z"]) > least * (1 if at["measurement"] in normal else 2)
        ]
        return [
            f"surprising: {at['row']}: {at['measurement']} is {with_digits(at['value'], sd)}, "
            f"{abs(at['z']):.1f} sds from {with_digits(at['predicted'], sd)}"
            for at in rows[:3]
            for sd in [(at["value"] - at["predicted"]) / at["z"]]
        ]

    def _passed(self, checks: list[Finding]) -> list[str]:
        failed = {check.about.partition(" ")[0] for check in checks}
        passed = [
            name
            for name, own in self.diagnostics.innovations.items()
            if own["count"] >= FEWEST_ROWS and not failed & {name, name.partition("[")[0]}
        ]
        return (
            [f"passed: the errors of {quoted(passed)} show no bias, wrong spread, autocorrelation or heavy tails"]
            if passed
            else []
        )

    def _against_the_truth(self) -> list[str]:
        errors = listing((f"{own['rmse']:.2g} in '{name}'" for name, own in self.truth.items()), most=4)
        shares = [own["coverage"] for own in self.truth.values() if own["coverage"] is not None]
        held = f"; the 95% intervals hold {sum(shares) / len(shares):.0%} of the true values" if shares else ""
        return [f"truth: the RMS error is {errors}{held}"] if errors else []

    def _particles(self) -> list[str]:
        parts, ess, error = [], self.diagnostics.ess, self.diagnostics.monte_carlo_error
        if self.job.settings.is_laplace and ess and error:
            return [f"draws: Monte Carlo error about {error:.1g} posterior sds; {ess['min']:,.0f} are effective"]
        if (needed := self.diagnostics.particle_rows) and needed["count"] < self.rows:
            if not needed["count"]:
                return ["particles: no row needed them, as one Gaussian would do"]
            runs = [f"{a}" if a == b else f"{a} to {b}" for a, b in needed["runs"].get("", [])]
            which = f" ({', '.join(runs[:4])}{', ...' if runs[4:] else ''})" if runs else ""
            parts.append(f"needed on {needed['count']:,} of the rows{which}")
        if self.accuracy:
            parts.append(f"{self.accuracy.runs} independent runs differ by {self.accuracy.reached:.2g} posterior sds")
        elif error is not None:
            size = f"about {error:.1g}" if 0.001 <= error < 3 else "under 0.001" if error < 3 else "3 or more"
            parts.append(f"Monte Carlo error {size} posterior sds")
        if ess:
            parts.append(f"{ess['mean']:,.0f} effective on average, {ess['min']:,.0f} at the least")
        subject = "particles going forwards" if self.job.settings.forward else "particles"
        return [f"{subject}: {'; '.join(parts)}"] if parts else []
