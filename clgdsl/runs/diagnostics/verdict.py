"""Judges whether a run can be trusted, and whether the model describes the data."""

import math
from collections.abc import Callable, Collection
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import PARAM, array_of, traits
from clgdsl.compiler.program import Element
from clgdsl.engine.job import Job
from clgdsl.findings import Finding, Kind
from clgdsl.planning import conditions as needs
from clgdsl.planning.candidates import only_laplace_runs
from clgdsl.planning.choice import exact_likelihood
from clgdsl.planning.methods import METHODS
from clgdsl.runs.diagnostics.monitor import LostTrack, Monitor, Surprise, Tally
from clgdsl.wording import counted, listing, option, quoted

# The probability that a correct model draws any remark at all. It is shared among all the tests of a run.
FALSE_ALARMS = 0.05
# The tests rest on normal approximations, which fewer readings would not support.
FEWEST_ROWS = 10
# However sure a long record makes them, effects below this size are of no practical use.
SMALLEST_EFFECT = 0.05
# Weights that collapse on this share of the rows are a warning, and on fewer a note.
FREQUENT = 0.05
# A value that is held for two rows repeats on just under half of them.
REPEATING = 0.45
GATED_SHOWN = 5
# With fewer effective draws, an estimate is off by over a tenth of an sd.
FEWEST_DRAWS = 100
# An effect's size, its significance in sds, and what puts it into words.
Test = tuple[float, float, Callable[[], Finding]]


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
    findings += _poor_paths(job, monitor)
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


def innovation_checks(job: Job, monitor: Monitor) -> list[Finding]:
    tests = [
        test
        for sensor, sums in zip(job.program.sensors, monitor.sums.T.tolist(), strict=True)
        for test in _tests(job, sensor, sums)
    ]
    return _repeats(job, monitor) + _odd_landmarks(monitor) + _sure(tests, 3 * len(job.program.sensors))


def _odd_landmarks(monitor: Monitor) -> list[Finding]:
    """Finds the landmarks whose errors are biased, or larger than the others' and than expected, the worst first."""
    tests: list[Test] = []
    for sensor, sums in monitor.by_landmark.items():
        all_count, _, all_squares = np.reshape(list(sums.values()), (-1, 3)).sum(0)
        for name, (count, total, squares) in sums.items():
            if count >= FEWEST_ROWS and squares:
                subject, side = f"{sensor} of '{name}'", "above" if total > 0 else "below"
                bias = partial(Kind.LANDMARK_BIAS, sensor=subject, size=abs(total) / count, side=side)
                ratio = math.sqrt(squares / count / max(1.0, (all_squares - squares) / max(1.0, all_count - count)))
                wide = partial(Kind.LANDMARK_WIDE, sensor=subject, size=ratio)
                tests.append((abs(total) / count, abs(total) / math.sqrt(squares), bias))
                tests.append((2 * math.log(ratio), _spread_score(ratio, count), wide))
    return _sure(tests, len(tests))


def _sure(tests: list[Test], among: int) -> list[Finding]:
    """Keeps the effects that are both sure, among so many tests, and of a useful size. The largest come first."""
    threshold = NormalDist().inv_cdf(1 - FALSE_ALARMS / (2 * max(1, among)))
    ranked = sorted(tests, key=lambda test: -test[0])
    return [worded() for size, score, worded in ranked if size > SMALLEST_EFFECT and score > threshold]


def _spread_score(spread: float, freedom: float) -> float:
    """Turns a root mean square into a standard normal, if its square is a scaled chi-square (Wilson and Hilferty)."""
    return (spread ** (2 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))


def _repeats(job: Job, monitor: Monitor) -> list[Finding]:
    """Counts and censored readings repeat by nature, and a vector is held only if all its elements are."""
    shares: dict[str, float] = {}
    for sensor, repeats, count in zip(job.program.sensors, monitor.repeats, monitor.sums[0], strict=True):
        is_count = (own := sensor.non_gaussian) and (own.family.largest or own.family.limits)
        share = 0.0 if is_count or count < FEWEST_ROWS else repeats / count
        shares[sensor.variable] = min(share, shares.get(sensor.variable, 1.0))
    return [Kind.REPEATS(sensor=name, share=share) for name, share in shares.items() if share >= REPEATING]


def _tests(job: Job, sensor: Element, sums: list[float]) -> list[Test]:
    """Tests one measurement's innovations."""
    (count, total, squares, fourths, pairs, pair_squares), name = sums, sensor.name
    if not squares or count < FEWEST_ROWS:
        return []
    bias, spread, correlation = total / count, math.sqrt(squares / count), pairs / squares
    kurtosis = max(3.0, count * fourths / squares**2)
    spread_score = _spread_score(spread, freedom=2 * count / (kurtosis - 1))
    side, serial = "above" if bias > 0 else "below", Kind.FOLLOWING if correlation > 0 else Kind.REVERSING
    tests: list[Test] = [
        (abs(bias), abs(total) / math.sqrt(squares), partial(Kind.BIAS, sensor=name, size=abs(bias), side=side)),
        (abs(correlation), abs(pairs) / math.sqrt(pair_squares or 1), partial(serial, sensor=name, size=correlation)),
    ]
    if spread > 1 and _has_variance(job, sensor):
        own = "spread" if sensor.non_gaussian else "sd"
        tests.append((2 * math.log(spread), spread_score, partial(Kind.WIDE, sensor=name, size=spread, spread=own)))
    if spread < 1 and not sensor.non_gaussian:
        tests.append((-2 * math.log(spread), -spread_score, partial(Kind.NARROW, sensor=name, size=1 / spread)))
    return tests


def _has_variance(job: Job, sensor: Element) -> bool:
    if sensor.non_gaussian is None or sensor.non_gaussian.family.name != "student_t":
        return True
    df = array_of(sensor.non_gaussian.arguments[:1], ())
    return not traits(df) & ~PARAM and bool(np.all(evaluate_numpy(df, {"param": job.parameters}) > 2))
