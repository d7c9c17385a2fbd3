"""Finds the variable to blame for a row on which a filter has failed."""

import numpy as np

from clgdsl.compiler.graph.nodes import reachable
from clgdsl.compiler.program import Program, names
from clgdsl.engine.forward import Forward, Prediction
from clgdsl.engine.job import Job
from clgdsl.engine.records import MOST_UNDEFINED, unpacked
from clgdsl.findings import Kind
from clgdsl.runs.diagnostics.monitor import MOST_SHRINKAGE
from clgdsl.wording import option

UNDEFINED_HELP = (
    "look for a division by zero, the log or root of a negative number, a negative variance, or unbounded growth"
)
AT_THE_MEAN = (
    f"{UNDEFINED_HELP}. This method needs the model to have a value at the mean of the state: "
    "move the prior's mean off such a point, or use a particle method"
)
FLOW_HELP = (
    "the solution of its differential equation blows up, has no value, or needs too many steps. Look for unbounded "
    "growth or the root of a negative number, and for a state that chatters at a switch"
)

DEMANDS = {
    "categorical": "the chances must be 0 or more and sum to 1",
    "binomial": "n must be a whole number, 0 or more, and p must lie between 0 and 1",
    "poisson": "the mean cannot be negative",
    "gamma": "the arguments must be positive",
}


def undefined_help(program: Program, name: str, otherwise: str = UNDEFINED_HELP) -> str:
    """Where to look, if the element of this name has no finite value."""
    if name not in names(program.states):
        return otherwise
    index = names(program.states).index(name)
    read = reachable(program.transition.mean[index]) + reachable(program.transition.cov[index])
    draws = [draw for draw in program.draws if program.steps > 1 or draw.symbol in read]
    if demands := [f"{DEMANDS[draw.sampler]} ({program.source.place(draw.span)})" for draw in draws if draw.arguments]:
        return f"{'; '.join(dict.fromkeys(demands))}. Otherwise {otherwise}"
    return FLOW_HELP if program.states[index].flows else otherwise


def explain_failure(job: Job, forward: Forward, prediction: Prediction, numbers: np.ndarray, values: np.ndarray) -> str:
    """Looks at each quantity in the order that they arise.

    `numbers` are those of the series' latest rows, up to the one that failed, and `values` are its measurements.
    """
    program, system = job.program, forward.filter.system
    weights, n, l, variances, means, spreads = prediction
    states, table = names(program.states), unpacked(numbers[-1], len(program.sensors))
    if (unpacked(numbers[:-1], len(program.sensors)).shrinkage > MOST_SHRINKAGE).any():
        return Kind.ROUNDED(rows=Kind.ROUNDED_ROW(place="on an earlier row").text).text
    sensors = [
        name if job.predictions or not np.isnan(value) else ""
        for name, value in zip(names(program.sensors), values, strict=True)
    ]
    stages = [
        ("the predicted state '{}'", [states[index] for index in system.sampled], n),
        ("the predicted state '{}'", [states[index] for index in system.gaussian], l),
        ("the variance of the state '{}'", [states[index] for index in system.gaussian], variances),
        ("the mean of the measurement '{}'", sensors, means),
        ("the variance of the measurement '{}'", sensors, spreads),
    ]
    for subject, labels, array in stages:
        for label, entries in zip(labels, array, strict=True):
            share = float(np.sum(weights * ~np.isfinite(entries)))
            if label and share > (0.05 if table.undefined > MOST_UNDEFINED else 0.999):
                extent = f" for {share:.0%} of the particles" if share < 0.995 else ""
                advice = UNDEFINED_HELP if job.settings.particles or job.partition.linear_as_a_whole else AT_THE_MEAN
                advice = undefined_help(program, label, advice)
                return f"{subject.format(label)} is not finite{extent}\n  help: {advice}"
    if not np.isfinite(table.loglik) and not np.all(np.isnan(values)):
        misses = np.nan_to_num(np.abs(table.innovations))
        worst = int(np.nanargmax(np.where(np.isnan(values), np.nan, misses)))
        advice = "check the cell, and that the measurement's spread is not zero or far too small"
        whom = "under the model"
        # A state may have a value that explains the reading, and no particle that holds it.
        if job.settings.particles:
            whom, advice = "for every particle", f"if it is only unlikely, raise {option('particles')}; else {advice}"
        return (
            f"the measurement '{sensors[worst]}' is {values[worst]:.15g}, which is impossible {whom} "
            f"({program.source.place(program.sensors[worst].span)})\n  help: {advice}"
        )
    labels = [*names(program.states + program.reports), *names(program.sensors)]
    return f"the estimate of '{labels[max(0, int(table.not_finite) - 1)]}' is not finite\n  help: {UNDEFINED_HELP}"
