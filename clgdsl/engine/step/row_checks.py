"""Tells whether a packed row keeps every spread and argument in range, and has readings that are possible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.driver import Driver, chunk_length
from clgdsl.compiler.builtins.distributions import Distribution
from clgdsl.compiler.graph.evaluate import Scope
from clgdsl.compiler.graph.nodes import PARAM, STATE, array_of, traits
from clgdsl.compiler.graph.requirements import COVARIANCE_ROUNDING, RULES, SUM_ROUNDING, Requirement
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.indexing import first_marked
from clgdsl.kernels.precision import precision
from clgdsl.kernels.tensor import Tensor, each, outer, where
from clgdsl.kernels.types import Array
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Constants, Row


class Support(NamedTuple):
    """The readings that a measurement can give. `largest` is the expression of the greatest count."""

    index: int  # type: ignore[assignment]
    family: Distribution
    largest: np.ndarray


class RowChecks:
    """For each row, the `driver` gives the number of the first of the `checks` that it breaks, or 0."""

    def __init__(self, job: Job) -> None:
        self.program = program = job.program
        self.checks: list[Requirement | Support] = [own for own in program.requirements if own.needs_a_run]
        for index, sensor in enumerate(program.sensors):
            if own := sensor.non_gaussian:
                largest = array_of([own.family.largest(*own.arguments) if own.family.largest else np.inf], ())
                self.checks.append(Support(index, own.family, np.array(np.inf) if traits(largest) & STATE else largest))
        origin, length = job.origin_without_sizes("checks"), 8 * chunk_length(len(program.inputs + program.sensors))
        self.driver: Driver = Driver(self._step, lambda data: None, origin, np.zeros(1), length)

    @staticmethod
    def of(job: Job) -> "RowChecks":
        return job.model.kept("checks", lambda: RowChecks(job))

    def first_broken(self, data: np.ndarray, constants: Constants) -> tuple[int, Requirement | Support] | None:
        """Finds the first of the packed rows that breaks a check, and that check."""
        if self.checks and (numbers := self.driver.run(self.driver.blank, data, constants)[1]).any():
            row = int(np.flatnonzero(numbers)[0])
            return row, self.checks[int(numbers[row]) - 1]
        return None

    def passes(self, check: Requirement | Support, row: Row) -> Array:
        if isinstance(check, Requirement):
            own = np.flatnonzero([sensor.variable in check.sensors for sensor in self.program.sensors])
            exempt = {"prior": ~row.first, "transition": row.first, "measure": jnp.isnan(row.values[own]).all()}
            return exempt.get(check.stage, False) | holds(check, Emitter(scope_of(check, row)))
        value, (low, high) = jnp.asarray(row.values[check.index]), check.family.support
        if not check.family.largest:
            return jnp.isnan(value) | ((value > low) & (value < high))
        is_count = RULES["count"][0](value) & ~(value > Emitter(row.own_scope())(check.largest).value)  # type: ignore[arg-type]
        return jnp.isnan(value) | is_count

    def _step(self, state: Array, data: Array, draws: None, constants: Constants, _: Array) -> tuple[Array, Array]:
        row = Row(self.program, data, constants)
        return state, first_marked(~jnp.array([self.passes(check, row) for check in self.checks]))


def scope_of(requirement: Requirement, row: Row) -> Scope:
    return row.transition_scope() if requirement.stage == "transition" else row.own_scope()


def params_hold(program: Program, emit: Emitter) -> jax.Array:
    """Tells whether the params meet all the requirements that they settle by themselves."""
    settled = (own for own in program.requirements if traits(own.values) & PARAM and not own.needs_a_run)
    return jnp.array([True, *(holds(own, emit) for own in settled)]).all()


def holds(requirement: Requirement, emit: Emitter) -> jax.Array:
    """Tells in compiled code what `Requirement.violation` tells in words."""
    tensor = emit(requirement.values)
    values = tensor.vector
    sound = jnp.array([rule(values).all() for rule, _ in requirement.rules]).all()  # type: ignore[arg-type]
    if requirement.rule == "chances":
        sound &= (jnp.abs(values.sum(-1) - 1) <= max(SUM_ROUNDING, precision().rounding)).all()
    if requirement.rule == "covariance":
        sds = each(lambda variance: jnp.sqrt(abs(variance)), tensor.diagonal())
        correlations = where(tensor, each(jnp.divide, tensor, outer(sds, sds)), 0.0)
        # No eigenvalue is below -e if the matrix plus e times the identity has positive pivots.
        e = max(COVARIANCE_ROUNDING, 10 * precision().rounding)
        pivots = factorize(correlations + Tensor.eye(len(sds)) * e).pivots.vector
        sound &= (pivots > 0).all() & (abs((correlations - correlations.T).vector) <= e).all()
    return sound
