"""Checks and packs one row in JAX, as `Computing` and `timeline` do for a table's rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.builtins.columns import REMEMBERING
from clgdsl.compiler.graph.nodes import Node, array_of, reachable
from clgdsl.compiler.graph.primitives import PRIMITIVES
from clgdsl.compiler.program import Program
from clgdsl.engine.stepping import meets_requirements, readings_are_possible
from clgdsl.export.statuses import Status
from clgdsl.export.structs import row_struct, source_column
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Constants, Row, row_entries
from clgdsl.runs.rows import timeline
from clgdsl.runs.rows.computing import with_faults


class History(NamedTuple):
    """What a row needs to know of those before it. Before the first, `rows` is 0 and the rest is not read."""

    rows: Array
    origin: Array
    time: Array
    inputs: Array
    # For each node of the conditions that reads earlier rows.
    memory: Array


class Packing:
    def __init__(self, program: Program) -> None:
        self.program, self.columns = program, row_struct(program).columns
        self.nodes = reachable(array_of([condition.value for condition in program.columns.conditions.values()]))
        self.remembered = [node for node in self.nodes if node.op in REMEMBERING]
        self.blank = History(
            np.zeros(()), np.zeros(()), np.zeros(()), np.zeros(len(program.inputs)), np.zeros(len(self.remembered))
        )

    def __call__(self, fields: jax.Array, before: History, constants: Constants) -> tuple[Array, Array, History]:
        """Returns the status, the packed row, and the history after it."""
        program, given, is_first = self.program, dict(zip(self.columns, fields, strict=False)), before.rows == 0
        read = {*program.driving_inputs, *program.columns.in_conditions}
        inputs = jnp.array([given[name] if name in read else 0.0 for name in program.inputs], float)
        offered = jnp.array([given[sensor.name] for sensor in program.sensors])
        time = given[program.time_column] if program.time_column else before.rows
        origin = jnp.where(is_first, time if program.time_unit else 0.0, before.origin)
        now, last, start = (timeline.Ticks[Any](0, x) for x in (time, jnp.where(is_first, time, before.time), origin))
        clock = timeline.clock(before.rows, now if program.time_column else None, last, start, 1.0)

        sources = [given.get(source_column(program, title)) for title in program.columns.sources]
        scope = {"input": inputs, "measured": offered, "column": sources, "t": [clock.time], "dt": [clock.gap]}
        known, memory = self._evaluated(scope, jnp.where(is_first, jnp.nan, before.memory))
        holds = jnp.array(
            [
                known.get(own.value, own.value) if (own := program.columns.conditions.get(index)) else 1.0
                for index in range(len(offered))
            ]
        )
        lacks_input = jnp.array([jnp.isnan(inputs[np.array(sensor.needs, int)]).any() for sensor in program.sensors])
        values = jnp.where((jnp.abs(holds) > 0) & ~lacks_input, offered, jnp.nan)
        row = Row(
            program,
            jnp.array(row_entries(clock, inputs, jnp.where(is_first, inputs, before.inputs), values)),
            constants,
        )

        faults = {
            Status.BAD_TIME: ~(jnp.isfinite(clock.time + clock.gap) & (clock.gap >= 0)),
            Status.BAD_INPUT: self._lacks(inputs, is_first) | (jnp.isinf(holds) & ~jnp.isnan(offered)).any(),
            Status.BAD_READING: jnp.isinf(values).any() | ~readings_are_possible(row),
            Status.OUT_OF_RANGE: ~meets_requirements(row),
        }
        status: Any = float(Status.OK)
        for kind, is_present in reversed(faults.items()):
            status = jnp.where(is_present, float(kind), status)
        return status, row.data, History(before.rows + 1, origin, time, inputs, memory)

    def _evaluated(self, scope: dict, before: jax.Array) -> tuple[dict[object, Array], jax.Array]:
        """Computes the conditions' nodes, and what the next row remembers."""
        known: dict[object, Array] = {}
        after = list(before)
        for node in self.nodes:
            args = [known[arg] if isinstance(arg, Node) else arg for arg in node.args]
            if node.op == "symbol":
                known[node] = scope[node.detail[0]][node.detail[1]]
            elif node.op in REMEMBERING:
                earlier = before[place := self.remembered.index(node)]
                is_news = jnp.isfinite(args[0]) & (jnp.isnan(earlier) | (node.op != "first"))
                after[place] = jnp.where(is_news, args[0], earlier)
                known[node] = after[place] if node.op == "first" else earlier
            else:
                result = PRIMITIVES[node.op].run(jnp, args, node.detail)
                if node.op == "index":
                    result = jnp.where(jnp.floor(result) == args[0], result, jnp.inf)
                known[node] = with_faults(jnp, node, args, result)
        return known, jnp.array(after, float)

    def _lacks(self, inputs: jax.Array, is_first: Array) -> Array:
        """Whether an input that is needed has no value. A computed one may have a gap if only readings need it."""
        program, slots = self.program, self.program.columns.slots

        def among(*stage: str) -> np.ndarray:
            return np.isin(program.inputs, program.computed_in(*stage))

        always = among("transition", "input") | ~np.isin(program.inputs, list(slots))
        needed = always | jnp.where(is_first, among("prior", "input"), among("transition", "next_input"))
        return (jnp.isinf(inputs) & np.isin(program.inputs, program.driving_inputs) | jnp.isnan(inputs) & needed).any()
