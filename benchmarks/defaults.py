"""The defaults beside exact posteriors, the gaps behind the trial's margins, and what a trial costs."""

import sys
import warnings
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

import clgdsl
from benchmarks.common import ROOT, publish, side_by_side

sys.path.append(str(ROOT / "tests"))
PROBLEMS = 12
MODELS = ROOT / "benchmarks" / "models"
# By name: the model, and its rows.
TIMED = {name: (MODELS / f"{name}.clg", rows) for name, rows in (("turn", 300), ("hills", 100), ("lorenz", 200))}
TIMED |= {
    name: (ROOT / "examples" / f"{name}.clg", 300) for name in ("radar", "system_a", "system_c", "volatility", "growth")
}


def _errors(problem: Any, method: str) -> tuple[float, float, float, clgdsl.Result]:
    """The errors of the means or sds and of the log-likelihood, the stated error, and the result."""
    result, answer = problem.model.infer(problem.data, method, params=problem.params), problem.answers[method][0]()
    error = np.sqrt(np.mean(np.square(problem.errors(result.to_frame(), answer)), axis=1)).max()
    stated = result.summary["diagnostics"].get("monte_carlo_error", 0)
    return error, abs(result.loglik - answer.loglik), stated, result


def exact() -> None:
    from random_models.posteriors import KINDS

    rows = []
    for kind, make in KINDS.items():
        problems = [make(seed, kind) for seed in range(PROBLEMS)]
        for method in (own for own in ("auto", "smooth") if own in problems[0].answers):
            errors, gaps, stated, results = zip(*(_errors(problem, method) for problem in problems), strict=True)
            used = Counter(result.summary.get("forward", result.method) for result in results)
            covered = np.sum(np.array(errors) < 3 * np.array(stated) + 0.03)
            figures = (f"{np.median(own):.2f}, {np.max(own):.2f}" for own in (errors, gaps))
            rows.append(
                [kind, f"`{method}`", ", ".join(f"`{name}` {n}" for name, n in used.most_common()), *figures, covered]
            )
    header = ["Kind", "Default", "Methods", "Error in sds", "Error of `loglik`", f"Covered, of {PROBLEMS}"]
    publish("exact posteriors", header, rows)


def margins() -> None:
    """How far tf-adaptive ends from laplace, on the hard records where laplace has over half its draws effective."""
    from benchmarks.hard import ROWS, simulated

    for name in ROWS:
        model, data = simulated(name)
        found = []
        for _, record in list(data.groupby("run"))[:10] if model.plan().methods["laplace"]["applies"] else []:
            with warnings.catch_warnings(action="ignore"):
                exact, own = (model.infer(record, method) for method in ("laplace", "tf-adaptive"))
            if exact.summary["diagnostics"]["ess"]["min"] > 500 and not exact.warnings:
                apart = np.abs(own.mean[-1] - exact.mean[-1]) / np.maximum(own.sd[-1], exact.sd[-1])
                found.append([own.loglik - exact.loglik, apart.max(), (own.sd[-1] / exact.sd[-1]).max()])
        if found:
            gap, apart, wider = np.max(found, axis=0)
            print(f"{name}, {len(found)} records: up to {gap:+.2f} in loglik, {apart:.2f} sds off, {wider:.2f} as wide")


def costs() -> None:
    rows = []
    for name, (path, count) in TIMED.items():
        data = (model := clgdsl.load(path)).simulate(count)
        trial, named = side_by_side(*(partial(model.infer, data, own) for own in ("smooth", "ffbs")), rounds=3)
        rows.append([f"`{name}`", f"`{model.infer(data, 'smooth').summary.get('forward')}`", f"{trial / named:.2f}"])
    publish("cost of the trial", ["Model", "Chosen", "Time of `smooth` over that of `ffbs`"], rows)


PARTS = [exact, margins, costs]
