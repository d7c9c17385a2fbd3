"""Judges whether a run can be trusted."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from clgdsl.engine.job import Job
from clgdsl.findings import Finding, Kind
from clgdsl.planning import conditions as needs
from clgdsl.planning.candidates import only_laplace_runs
from clgdsl.planning.choice import exact_likelihood
from clgdsl.planning.methods import METHODS
from clgdsl.runs.diagnostics.monitor import LostTrack, Monitor, Surprise, Tally
from clgdsl.runs.diagnostics.observability import uninformed
from clgdsl.wording import counted, listing, option, quoted

# Weights that collapse on this share of the rows are a warning, and on fewer a note.
FREQUENT = 0.05
GATED_SHOWN = 5
# With fewer effective draws, an estimate is off by over a tenth of an sd.
FEWEST_DRAWS = 100


class Diagnostics(NamedTuple):
    # By measurement: the count, bias, spread and autocorrelation of its errors in predicted sds.
    innovations: dict[str, dict[str, float]]
    surprising_rows: list[Surprise]
    # With a gate: how many readings it shut out, and the first of them.
    gated: dict[str, object] | None
    # With tables: on how many rows the estimate was outside one.
    rows_outside_tables: int | None
    # The rest are for particle methods.
    ess: dict[str, float] | None
    monte_carlo_error: float | None
    lost: dict[str, str] | None
    # For the adaptive filter: how many rows needed particles, and by series the first and last of each run of them.
    particle_rows: dict[str, Any] | None
    # For measurements that read one landmark of many: the count, bias and spread of the errors for each.
    landmarks: dict[str, dict[str, dict[str, float]]] | None
    # The directions of the state that the readings did not narrow, each as weights by name.
    uninformed: list[dict[str, float]]


def diagnose(job: Job, monitor: Monitor) -> Diagnostics:
    innovations = {
        sensor.name: {
            "count": int(n),
            "bias": total / n,
            "spread": math.sqrt(squares / n),
            "autocorrelation": pairs / squares,
        }
        for sensor, (n, total, squares, _, pairs, _) in zip(job.program.sensors, monitor.sums.T.tolist(), strict=True)
        if squares
    }
    weighed, watched = math.isfinite(monitor.ess_least), monitor.error_rows
    return Diagnostics(
        innovations,
        monitor.surprises,
        {"count": monitor.gated, "readings": monitor.gated_readings} if job.gate else None,
        monitor.outside.rows if job.tables else None,
        {"mean": monitor.ess_total / monitor.rows, "min": monitor.ess_least} if weighed else None,
        math.sqrt(monitor.error_squares / watched) if watched else None,
        {name: track.first for name, track in monitor.lost.items() if not track.recovered} if watched else None,
        {"count": monitor.rows - monitor.single_rows, "runs": monitor.particle_rows}
        if job.settings.is_adaptive
        else None,
        {
            sensor: {
                name: {"count": int(n), "bias": total / n, "spread": math.sqrt(squares / n)}
                for name, (n, total, squares) in sums.items()
            }
            for sensor, sums in monitor.by_landmark.items()
        }
        or None,
        uninformed(job.program, monitor.unobserved)[0],
    )


def troubles(job: Job, monitor: Monitor) -> list[Finding]:
    """A warning for each kind that lasted, and a note for each that passed."""
    method = METHODS[job.settings.method]
    lost = {name: track for name, track in monitor.lost.items() if not track.recovered}
    recovered = {name: track for name, track in monitor.lost.items() if track.recovered}
    findings = [lost_warning(job, lost)] if lost else []
    if recovered:
        findings.append(Kind.RECOVERED(rows=_first_of(recovered)))
    if monitor.undetermined:
        states = dict.fromkeys(state for states in monitor.undetermined.values() for state in states)
        series = f" in the series {quoted(monitor.undetermined)}" if job.by else ""
        findings.append(Kind.UNDETERMINED(states=quoted(states), series=series))
    findings += _poor_paths(job, monitor) + _unknown_directions(job, monitor)
    if job.gate:
        some = [f"'{at['measurement']}' on {at['row']}" for at in monitor.gated_readings[:GATED_SHOWN]]
        if monitor.gated > len(some):
            some.append(f"{monitor.gated - len(some):,} more")
        findings.append(Kind.GATED(count=counted(monitor.gated, "reading"), some=listing(some) or "all were near"))
    # The advice must not lead to a refusal.
    refuses = {needs.normal_measurements, needs.linear_model} & set(method.refusals)
    other = f" and {option('method', 'smooth' if method.forward else 'auto')}" if refuses else ""
    for_paths = f" or a {option('lag')}" if method.name == "ffbs" else ""
    for_paths += "" if METHODS["rts"].refusal(job.model.structure) else f", or {option('method', 'rts')}"
    # A rare collapse does lasting harm only if the watch then finds the track lost.
    collapse = Kind.RARELY_COLLAPSED if monitor.collapsed.rows < FREQUENT * monitor.rows else Kind.COLLAPSED
    for tally, kind, mend in (
        (monitor.nonlinear, Kind.NONLINEAR, option("method", "smooth" if method.forward else "auto")),
        (monitor.wild, Kind.WILD, "" if is_exact(job) else "the filter may have lost the track; if not, "),
        (monitor.collapsed, collapse, _mend(job)),
        (monitor.rough, Kind.ROUGH, _mend(job)),
        (monitor.uncovered, Kind.UNCOVERED, _more_particles(job)),
        (monitor.undefined, Kind.UNDEFINED, ""),
        (monitor.rounded, Kind.ROUNDED, ""),
        (monitor.outside, Kind.OUTSIDE, ""),
        (monitor.shut_out, Kind.SHUT_OUT, ""),
        (monitor.undosed, Kind.UNDOSED, ""),
        (monitor.thinned, Kind.THIN_PATHS, _mend(job) + for_paths),
    ):
        if tally.rows:
            findings.append(kind(rows=_with_others(tally), mend=mend, method=other))
    return findings


def _unknown_directions(job: Job, monitor: Monitor) -> list[Finding]:
    directions, known = uninformed(job.program, monitor.unobserved)
    alone = [name for own in directions if len(own) == 1 for name in own]
    tied = dict.fromkeys(name.partition("[")[0] for own in directions if len(own) > 1 for name in own)
    unread = [name for name in alone if not any(name in own for own in monitor.undetermined.values())]
    sums = [
        " ".join(f"{'+-'[x < 0]} {f'{abs(x):g} * ' * (abs(x) != 1)}{name}" for name, x in own.items())[2:]
        for own in known
    ]
    findings = [Kind.UNINFORMED(states=quoted(unread, "or"))] * bool(unread)
    known_sums = f"{listing(sums, most=3)} {'are' if sums[1:] else 'is'}"
    return findings + [Kind.ONLY_SUMS_KNOWN(sums=known_sums, states=quoted(tied))] * bool(tied)


def _poor_paths(job: Job, monitor: Monitor) -> list[Finding]:
    def among(series: Collection[str]) -> str:
        return f" in the series {quoted(series)}" if job.by else ""

    particles, findings = job.settings.particles, []
    uneven = {name: size for name, size in monitor.effective_draws.items() if size < min(FEWEST_DRAWS, particles / 5)}
    mend = "proper priors in place of 'diffuse', with " if only_laplace_runs(job.model.structure) else ""
    mend += option("method", "ffbs")
    if monitor.humped:
        findings.append(Kind.HUMPS(series=among(monitor.humped), mend=mend))
    if uneven:
        findings.append(Kind.UNEVEN(size=min(uneven.values()), draws=particles, series=among(uneven), mend=mend))
    return findings


def is_exact(job: Job) -> bool:
    """Tells whether the method is exact on this model, so that a misfit can only be the model's or the data's."""
    settings, exact = job.settings, exact_likelihood(job.model.structure)
    return not settings.particles and bool(exact) and (exact != "hmm" or (settings.forward or settings.method) == "hmm")


def lost_warning(job: Job, series: dict[str, LostTrack]) -> Finding:
    return Kind.LOST(rows=_first_of(series), mend=_mend(job))


def _first_of(series: dict[str, LostTrack]) -> str:
    first, *others = series
    return series[first].first + (f" (and likewise in the series {quoted(others)})" if others else "")


def _with_others(tally: Tally) -> str:
    return tally.first + (f" (and likewise on {tally.rows - 1:,} more of the rows)" if tally.rows > 1 else "")


def _more_particles(job: Job) -> str:
    return f"more particles, such as {option('particles', 10 * max(job.settings.particles, 100))}"


def _mend(job: Job) -> str:
    """The method or the size that would help."""
    settings, more = job.settings, _more_particles(job)
    if settings.is_adaptive:
        return f"use {more}"
    smoother = f"{option('method', 'ffbs')} with {option('forward', 'tf-adaptive')}"
    return f"use {smoother if settings.forward else option('method', 'tf-adaptive')}, or {more}"
