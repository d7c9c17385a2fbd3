"""Tests whether the model describes the data: by the errors of its predictions, and by any true states."""

import math
from collections.abc import Callable
from functools import partial
from statistics import NormalDist

import numpy as np

from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import PARAM, array_of, traits
from clgdsl.compiler.program import Element
from clgdsl.engine.job import Job
from clgdsl.findings import Finding, Kind
from clgdsl.runs.diagnostics.lags import LAGS
from clgdsl.runs.diagnostics.monitor import Monitor

# The probability that a correct model draws any remark at all. It is shared among all the tests of a run.
FALSE_ALARMS = 0.05
# The tests rest on normal approximations, which fewer readings would not support.
FEWEST_ROWS = 10
# However sure a long record makes them, effects below this size are of no practical use.
SMALLEST_EFFECT = 0.05
# A value that is held for two rows repeats on just under half of them.
REPEATING = 0.45
# An effect's size, its significance in sds, and what puts it into words.
Test = tuple[float, float, Callable[[], Finding]]
# For bias, spread, the first lag, the later ones and the tails.
TESTS_PER_SENSOR = 5
# Estimates have failed clearly only if their 95% intervals hold the truth on a smaller share of the rows than this.
POOR_COVERAGE = 0.85


def innovation_checks(job: Job, monitor: Monitor) -> list[Finding]:
    tests = [
        test
        for index, sensor in enumerate(job.program.sensors)
        for test in _tests(job, sensor, monitor.sums[:, index].tolist())
        + _later_lag(sensor, monitor.sums[:, index], monitor.lagged[..., index])
        + _heavy_tails(sensor, monitor.sizes[:, index])
    ]
    return _repeats(job, monitor) + _odd_landmarks(monitor) + _sure(tests, TESTS_PER_SENSOR * len(job.program.sensors))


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
    own = "spread" if sensor.non_gaussian else "sd"
    if spread > 1 and _has_variance(job, sensor):
        tests.append((2 * math.log(spread), spread_score, partial(Kind.WIDE, sensor=name, size=spread, spread=own)))
    if spread < 1 and (sensor.is_count or not sensor.non_gaussian):
        tests.append(
            (-2 * math.log(spread), -spread_score, partial(Kind.NARROW, sensor=name, size=1 / spread, spread=own))
        )
    return tests


def _has_variance(job: Job, sensor: Element) -> bool:
    if sensor.non_gaussian is None or sensor.non_gaussian.family.name != "student_t":
        return True
    df = array_of(sensor.non_gaussian.arguments[:1], ())
    return not traits(df) & ~PARAM and bool(np.all(evaluate_numpy(df, {"param": job.parameters}) > 2))


def _later_lag(sensor: Element, sums: np.ndarray, lagged: np.ndarray) -> list[Test]:
    """Finds the lag whose correlation rises most above those before it, as a season's does and a drift's does not."""
    (count, total, squares, *_), (pairs, products) = sums, lagged
    known = pairs >= FEWEST_ROWS
    if known.sum() < 2 or (variance := squares / count - (total / count) ** 2) <= 0:
        return []
    correlations = (products[known] / pairs[known] - (total / count) ** 2) / variance
    lags, roots, sizes = LAGS[known], np.sqrt(pairs[known]), np.abs(correlations)
    rises = sizes - np.minimum.accumulate(sizes)
    # The chance of the largest among so many, as that of one normal.
    scores = np.array([-NormalDist().inv_cdf(min(0.5, _tail(own) * len(lags)) + 1e-300) for own in rises * roots])
    # A season repeats at its multiples, and a smooth one reverses halfway.
    is_near = rises >= rises[scores.argmax()] - 3 / roots
    best = int(np.argmax(np.where(is_near, correlations, -2.0)))
    at = int(np.argmax(is_near & (lags[best] % lags == 0) & (correlations * correlations[best] >= 0)))
    kind = Kind.SEASON if correlations[at] > 0 else Kind.REVERSING_LATER
    size = float(np.clip(correlations[at], -1, 1))
    return [(float(rises[at]), float(scores.max()), partial(kind, sensor=sensor.name, lag=lags[at], size=size))]


def _tail(score: float) -> float:
    return math.erfc(score / math.sqrt(2)) / 2


def _heavy_tails(sensor: Element, sizes: np.ndarray) -> list[Test]:
    """Compares the mean |z| with the root mean square.

    The constants are those of Bonett and Seier, "A test of normality with high uniform power" (2002).
    """
    count, total, squares = sizes.tolist()
    if count < FEWEST_ROWS or not squares or (sensor.non_gaussian and not sensor.is_count):
        return []
    excess = math.log(math.sqrt(squares * count * 2 / math.pi) / total)
    kind = Kind.TAILS_OF_COUNTS if sensor.is_count else Kind.TAILS
    return [(2 * excess, 13.29 / 3.54 * excess * math.sqrt(count + 2), partial(kind, sensor=sensor.name))]


def truth_checks(job: Job, monitor: Monitor) -> list[Finding]:
    """The errors of estimates hang together, so the test takes all rows to be as correlated as neighbours are."""
    tests: list[Test] = []
    discrete = {own.name for own in job.program.states + job.program.reports if own.modes or own.probability_of}
    for name, (_, _, count, squares, covered, pairs) in monitor.truth.items():
        if squares and covered < POOR_COVERAGE * count and name not in discrete:
            size, freedom = math.sqrt(squares / count), 1 / min(1.0, 1 / count + (pairs / squares) ** 2)
            worded = partial(Kind.FAR_FROM_TRUTH, sensor=name, size=size, share=covered / count)
            tests.append((2 * math.log(size), _spread_score(size, freedom), worded))
    return _sure(tests, TESTS_PER_SENSOR * len(monitor.truth))
