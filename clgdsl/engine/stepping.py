"""Steps a filter through one row at a time, with every array in place beforehand."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.function import Function
from clgdsl.compiler.graph.nodes import STATE, array_of, traits
from clgdsl.compiler.graph.requirements import ROUNDING, RULES, SUM_ROUNDING, Requirement
from clgdsl.compiler.program import Program
from clgdsl.engine.forward import Forward
from clgdsl.engine.job import Job
from clgdsl.engine.records import Rows
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Constants, Row


class Stepper:
    """Runs the filter on one row at a time. It reuses its buffers, so it serves one thread at a time."""

    def __init__(self, job: Job, forward: Forward, width: int) -> None:
        self.state, self.data = forward.driver.blank[None].copy(), np.zeros((1, width))
        span, rows = np.array([[0, 1]], np.int64), Rows.of(self.data, job.key(""))
        self.step, (self.after, self.outputs) = forward.driver.chunk.bound(span, self.state, rows, job.constants)
        self.check, self.is_sound = None, np.array(True)
        if has_checks(job.program):
            function = job.model.kept("sound", lambda: Function(partial(_is_sound, job.program), job.origin("sound")))
            self.check, self.is_sound = function.bound(self.data[0], job.constants)

    def __call__(self, state: np.ndarray, entries: list[float]) -> bool:
        """Fills `after` and `outputs` from a flat state and a packed row, unless the row may break a requirement."""
        self.state[0], self.data[0] = state, entries
        if self.check:
            self.check()
            if not self.is_sound:
                return False
        self.step()
        return True


def has_checks(program: Program) -> bool:
    by_row = any(requirement.needs_a_run for requirement in program.requirements)
    return by_row or any(sensor.non_gaussian for sensor in program.sensors)


def _is_sound(program: Program, data: jax.Array, constants: Constants) -> jax.Array:
    """True only if `timeline.check_rows` would pass this row."""
    row = Row(program, data, constants)
    return meets_requirements(row) & readings_are_possible(row)


def meets_requirements(row: Row) -> jax.Array:
    program, sound = row.program, jnp.array(True)
    for requirement in (requirement for requirement in program.requirements if requirement.needs_a_run):
        own = np.flatnonzero([sensor.variable in requirement.sensors for sensor in program.sensors])
        exempt = {"prior": ~row.first, "transition": row.first, "measure": jnp.isnan(row.values[own]).all()}
        scope = row.transition_scope() if requirement.stage == "transition" else row.own_scope()
        sound &= exempt.get(requirement.stage, False) | holds(requirement, Emitter(scope))
    return sound


def readings_are_possible(row: Row) -> jax.Array:
    sound = jnp.array(True)
    for sensor, value in zip(row.program.sensors, row.values, strict=False):
        if (distribution := sensor.non_gaussian) and distribution.family.largest:
            bound = array_of([distribution.family.largest(*distribution.arguments)], ())
            most = jnp.inf if traits(bound) & STATE else Emitter(row.own_scope())(bound).value
            sound &= jnp.isnan(value) | (RULES["count"][0](value) & (value <= most))
        elif distribution:
            sound &= ~((value <= distribution.family.support[0]) | (value >= distribution.family.support[1]))
    return sound


def holds(requirement: Requirement, emit: Emitter) -> jax.Array:
    tensor = emit(requirement.values)
    values = tensor.vector
    sound = jnp.isfinite(values).all()
    if requirement.rule not in ("finite", "covariance"):
        sound &= requirement.rules[-1][0](values).all()  # type: ignore[arg-type]
    if requirement.rule == "chances":
        sound &= (jnp.abs(values.sum(-1) - 1) < SUM_ROUNDING).all()
    if requirement.rule == "covariance":
        # It is this close to a matrix that is a covariance for certain.
        lower, sds = factorize(tensor).lower.vector, jnp.sqrt(values.diagonal())
        sound &= (jnp.abs(lower @ lower.T - values) <= ROUNDING / (2 * len(sds)) * jnp.outer(sds, sds)).all()
    return sound
