"""Draws the measurements at given states, for a simulation or along a smoother's sampled paths."""

import numpy as np

from clgdsl.compiler.graph.arrays import cholesky
from clgdsl.compiler.graph.evaluate import Scope, evaluate_numpy
from clgdsl.compiler.graph.nodes import array_of
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.compiler.program import Program
from clgdsl.compiler.transforms.rotations import predicted_reading
from clgdsl.engine.job import Job
from clgdsl.lowering.rows import Row

# Paths are completed about this many numbers at a time.
BLOCK = 1 << 16


def draw_others(
    program: Program, scope: Scope, values: np.ndarray, order: list[int], generator: np.random.Generator
) -> None:
    """Completes `values`, rows by sensors, which have their normal readings and the residuals of any rotations."""
    others = [(index, own) for index in order if (own := program.sensors[index].non_gaussian)]
    for (index, own), levels in zip(others, generator.random((len(values), len(others))).T, strict=True):
        values[:, index] = own.family.quantile(levels, *evaluate_numpy(array_of(own.arguments), scope))
    for sensors in program.rotation_sensors:
        values[:, sensors] = evaluate_numpy(predicted_reading(program, sensors), {**scope, "measured": values.T}).T


def completed_paths(job: Job, data: np.ndarray, states: np.ndarray, series: str) -> np.ndarray:
    """Adds the reports and then a draw of the measurements to `states`, which are rows by `state_values` by paths."""
    program, count, generator = job.program, states.shape[2], np.random.default_rng([job.key(series), 3])
    normal = [index for index, sensor in enumerate(program.sensors) if not sensor.non_gaussian]
    root = job.model.kept("sensor noise", lambda: cholesky(array_of(program.measurement.cov[np.ix_(normal, normal)])))
    means = array_of(np.where([sensor.rotation for sensor in program.sensors], 0.0, program.measurement.mean))
    elements, parts = program.states[: states.shape[1]] + program.reports + program.sensors, []
    for rows in np.array_split(np.arange(len(data)), min(len(data), 1 + len(data) * count // BLOCK)):
        x = np.moveaxis(states[rows], 1, 0).reshape(states.shape[1], -1)
        row, size = Row(program, np.repeat(data[rows], count, axis=0).T, job.constants), x.shape[1]
        # A rotation is its anchor, turned by no angle.
        whole = program.as_held(np.vstack([x, np.zeros((len(program.states) - len(x), size))]))
        scope = row.own_scope() | {"state": whole, "centre": whole}
        reports, y = (evaluate_numpy(own, scope) + np.zeros(size) for own in (program.report_values, means))
        if normal:
            y[normal] += (evaluate_numpy(root, scope) * generator.normal(size=(len(normal), size))).sum(1)
        draw_others(program, scope, y.T, list(range(len(y))), generator)
        block = np.vstack([x, reports, y])
        for place, element in enumerate(elements):
            block[place] = wrap(np, block[place]) if element.angle else block[place]
            block[place, np.isnan(row.inputs[list(element.needs)]).any(0)] = np.nan
        parts.append(np.moveaxis(block.reshape(len(elements), len(rows), count), 0, 1))
    return np.concatenate(parts)
