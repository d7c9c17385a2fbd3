"""The JAX functions that an exported filter is made of, from flat vectors to flat vectors, and their text in C."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.c.operations import stored
from clgdsl.backend.c.printer import CFunction, Part, print_c
from clgdsl.backend.driver import FlatLayout, flatten
from clgdsl.backend.scalarize.interpreter import scalarize
from clgdsl.backend.schedule.memory import schedule
from clgdsl.engine import records
from clgdsl.engine.forward import Forward, State
from clgdsl.engine.job import Job
from clgdsl.engine.step.admit import CLOCK, Admission, Cause
from clgdsl.engine.step.row_checks import RowChecks, Support, params_hold
from clgdsl.export.statuses import Status
from clgdsl.export.structs import GATED, estimate_struct, row_fields
from clgdsl.export.trouble import Lookout, Signs
from clgdsl.kernels.precision import DOUBLE, Precision, computing_in
from clgdsl.kernels.types import Array
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Constants, Row, row_entries
from clgdsl.runs.estimates import covariances, number_columns

# The lanes of AVX2, for which the step is written a second time.
WIDE = 4
STATUSES = {Cause.READING: Status.BAD_READING, Cause.INDEX: Status.OUT_OF_RANGE}


class Printed(NamedTuple):
    """`common` are the functions besides the step. `sizes` has the lengths of the vectors, by name."""

    common: list[CFunction]
    step: CFunction
    wide_step: CFunction | None
    sizes: dict[str, int]
    precision: Precision


class Carried(NamedTuple):
    forward: State
    signs: Signs


class Functions:
    """Each function's arguments have the names of vectors, and it returns a mapping of others."""

    def __init__(self, job: Job, precision: Precision) -> None:
        self.job, self.precision, self.lookout = job, precision, Lookout(job)
        self.forward = Forward(job, keeps=False, is_judged=False)
        self.admission = Admission(job.program, [*CLOCK, *row_fields(job.program)])
        self.states = FlatLayout(Carried(self.forward.initial(), self.lookout.blank))
        self.histories = FlatLayout(self.admission.blank)
        inputs, sensors = job.program.inputs, job.program.sensors
        self.sizes = {
            "params": max(1, len(job.parameters)),
            "fields": len(self.admission.fields),
            "history": self.histories.edges[-1],
            "packed": len(row_entries([0.0] * 4, inputs, inputs, sensors)),  # type: ignore[arg-type, type-var]
            "state": self.states.edges[-1],
            "estimate": len(estimate_struct(job).columns),
        }

    def printed(self) -> Printed:
        common = [self._in_c(function, {function.__name__: 1})[0] for function in (self.check, self.pack, self.start)]
        step, *wide = self._in_c(
            self.step, {"plain_step": 1} | ({"wide_step": WIDE} if self.precision == DOUBLE else {})
        )
        return Printed(common, step, wide[0] if wide else None, self.sizes, self.precision)

    def traced(self, function: Callable[..., dict[str, Any]]) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        """Returns its jaxpr in the filter's precision, and the forms of its arguments and of its results."""
        forms = {name: self._form(name) for name in inspect.signature(function).parameters}
        with computing_in(self.precision):
            program, results = jax.make_jaxpr(function, return_shape=True)(*forms.values())
        return program, forms, results

    def check(self, params: jax.Array) -> dict[str, Array]:
        program, is_sound = self.job.program, jnp.isfinite(params).all()
        for param in program.params:
            own = params[param.entries]
            is_sound &= ((param.low.ravel() <= own) & (own <= param.high.ravel())).all()
        is_sound &= params_hold(program, Emitter({"param": params}))
        return {"status": jnp.where(is_sound, float(Status.OK), float(Status.BAD_PARAMS))}

    def pack(self, params: jax.Array, fields: jax.Array, history: jax.Array) -> dict[str, Array]:
        after, admitted = self.admission(self.histories.restore(history), fields)
        row, checks = Row(self.job.program, admitted.packed, self._constants(params)), RowChecks.of(self.job)
        status: Any = float(Status.OK)
        for check in checks.checks:
            broken = Status.BAD_READING if isinstance(check, Support) else Status.OUT_OF_RANGE
            status = jnp.where(checks.passes(check, row), status, float(broken))
        for number, (cause, subject) in enumerate(self.admission.faults, 1):
            own = Status.BAD_TIME if subject == self.job.program.time_column else STATUSES.get(cause, Status.BAD_INPUT)
            status = jnp.where(admitted.fault == number, float(own), status)
        return {"status": status, "packed": admitted.packed, "next_history": flatten(after)}

    def start(self, params: jax.Array, packed: jax.Array) -> dict[str, Array]:
        first_row = Row(self.job.program, packed, self._constants(params)) if self.forward.filter.draws_priors else None
        state = Carried(self.forward.initial(first_row, self.job.key("")), self.lookout.blank)
        # Part by part, so that what is the same for all particles is not stored for each.
        return {"state": jnp.concatenate([jnp.ravel(part) * 1.0 for part in jax.tree.leaves(state)])}

    def step(self, params: jax.Array, key: jax.Array, packed: jax.Array, state: Carried) -> dict[str, Any]:
        job, inputs, constants = self.job, records.Rows(packed, key[0]), self._constants(params)
        draws = self.forward.draw(inputs) if job.settings.particles else None
        after, outputs = self.forward.step(state.forward, inputs, draws, constants)
        numbers, row = jnp.asarray(outputs.numbers), Row(job.program, packed, constants)
        results = records.unpacked(numbers, len(row.values))
        admitted = row if outputs.admitted is None else row.with_data(outputs.admitted)
        is_gated = jnp.isnan(admitted.values) & ~jnp.isnan(row.values)
        signs = self.lookout.step(state.signs, row, is_gated, results)
        if job.cov:
            correlations: Any = outputs.correlations if job.pairs else jnp.zeros(0)
            numbers = jnp.concatenate([numbers, covariances(job, results.sd, correlations)])
        *columns, _ = estimate_struct(job).columns
        places = number_columns(job)
        shown = [jnp.sum(is_gated * 1.0) if column == GATED else numbers[places[column]] for column in columns]
        return {
            "status": jnp.where(records.failed(results, job.predictions), float(Status.FAILED), float(Status.OK)),
            "next_state": jax.tree.map(lambda part: jnp.asarray(part, float), Carried(after, signs)),
            "estimate": jnp.stack([*shown, signs.total]),
        }

    def _constants(self, params: jax.Array) -> Constants:
        return self.job.constants._replace(parameters=params)

    def _in_c(self, function: Callable[..., dict[str, Array]], widths: dict[str, int]) -> list[CFunction]:
        """Prints it under each name, with that many lanes. The results follow the arguments, sorted by their names."""
        (program, forms, results), real, parts = self.traced(function), stored(self.precision.dtype), []
        for name, form in (*forms.items(), *sorted(results.items())):
            parameter = f"{'const ' if name in forms else ''}{'uint64_t' if name == 'key' else real} *{name}"
            # Each array of the state is read and written where it lies, with no copy.
            parts += [Part(parameter, start) for start in FlatLayout(form).edges[:-1]]
        with computing_in(self.precision):
            graph = scalarize(program, [], runs_many_rows=False)
        return [print_c(schedule(graph, width), name, parts) for name, width in widths.items()]

    def _form(self, name: str) -> Any:
        if name == "state":
            return self.states.restore(np.zeros(self.sizes[name]))
        return np.zeros(1, np.uint64) if name == "key" else np.zeros(self.sizes[name])
