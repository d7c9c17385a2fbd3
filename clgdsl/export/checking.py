"""Runs the step that is being exported beside `infer`, on the same rows, and measures how far apart they get."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.driver import Driver, chunk_length, flatten
from clgdsl.backend.function import Function
from clgdsl.compiler.graph.nodes import reads
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.compiler.starts import at_typical_values
from clgdsl.engine.job import Job
from clgdsl.errors import DataError, InferenceError
from clgdsl.export.functions import Functions
from clgdsl.export.statuses import MEANINGS, Status
from clgdsl.export.structs import estimate_struct
from clgdsl.findings import Finding
from clgdsl.kernels.precision import DOUBLE, SINGLE
from clgdsl.options.tables import Data, TableOptions
from clgdsl.runs.estimates import number_columns
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.inference import SLICE_ROWS
from clgdsl.runs.rows import timeline
from clgdsl.runs.rows.computing import read_whole
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.tables.batch import Batch
from clgdsl.wording import counted

# In sds. An error of this size adds 1% to a variance.
LARGEST_GAP = 0.1
# What is known exactly has no sd to measure by, so this share of its largest size stands for one.
IN_PLACE_OF_AN_SD = 0.01
ADVICE = (
    "a float has 7 digits, so nothing may be millions of its sds, or of its steps, from 0; "
    "measure from a nearby origin, or export doubles"
)


class Gap(NamedTuple):
    """The largest difference in a mean or an sd, and where it is."""

    sds: float
    name: str
    place: str
    rows: int

    def __str__(self) -> str:
        return f"on {counted(self.rows, 'row')}, the largest gap from infer is {self.sds:.2g} sd, in '{self.name}'"


def largest_gap(job: Job, functions: Functions, options: TableOptions, data: Data) -> tuple[Gap, list[Finding]]:
    """Also returns the notes on the data. It raises if the gap is too large, or a row fails."""
    batch, notes = read_whole(job, options, data)
    if not len(batch):
        raise DataError(f"{batch.places.source} has no rows to check the filter on")
    largest, advice = Gap(-1.0, "", "", len(batch)), f"\n  help: {ADVICE}" * (functions.precision == SINGLE)
    for rows, expected, found, statuses in _side_by_side(job, functions, batch):
        for row in np.flatnonzero(statuses)[:1]:
            cause = MEANINGS[Status(int(statuses[row]))]
            raise InferenceError(f"nothing was written, since the filter stops at {rows.place(row)}: {cause}{advice}")
        for name, gaps in _gaps(job, expected, found):
            if gaps.max() > largest.sds:
                largest = Gap(float(gaps.max()), name, rows.place(int(gaps.argmax())), len(batch))
    if largest.sds > LARGEST_GAP:
        raise InferenceError(
            f"nothing was written, since '{largest.name}' is {largest.sds:.2g} sd from what infer gives "
            f"at {largest.place}, and {LARGEST_GAP} is allowed{advice}"
        )
    return largest, notes


Named = dict[str, np.ndarray]


def _side_by_side(
    job: Job, functions: Functions, batch: Batch
) -> Iterator[tuple[PackedRows, Named, Named, np.ndarray]]:
    """Gives some rows at a time, with the columns of `infer`, and the exported filter's columns and statuses."""
    job, dtype = replace(job, cov=()), functions.precision.dtype
    params, key = np.resize(job.parameters, functions.sizes["params"]).astype(dtype), np.full(1, job.key(""), np.uint64)
    origin = job.origin("exported")._replace(description=None)

    def called(function: Any, *arguments: Any) -> dict[str, Any]:
        """Runs the very operations that are printed. Only the state in between is held as doubles."""
        program, _, results = functions.traced(function)
        given = (
            jnp.asarray(x).astype(own.dtype)
            for x, own in zip(jax.tree.leaves(arguments), program.in_avals, strict=True)
        )
        found = jax.core.eval_jaxpr(program.jaxpr, program.consts, *given)
        return jax.tree.unflatten(jax.tree.structure(results), [jnp.asarray(x).astype(float) for x in found])

    def step(state: jax.Array, packed: jax.Array, draws: None, params: jax.Array, _: jax.Array) -> tuple[Any, Any]:
        results = called(functions.step, params, key, packed, functions.states.restore(state))
        return flatten(results["next_state"]), (results["estimate"], results["status"])

    blank = np.zeros(functions.sizes["state"])
    driver: Driver = Driver(step, lambda packed: None, origin, blank, chunk_length(functions.sizes["estimate"]))
    filtering, positions, state = Filtering(job), None, None
    for start in range(0, len(batch), SLICE_ROWS):
        rows = timeline.advance(job, part := batch[start : start + SLICE_ROWS], positions)
        if state is None:
            state = Function(lambda *own: called(functions.start, *own)["state"], origin)(params, rows.data[0])
        numbers, positions = filtering.feed(part).numbers, rows.positions
        state, (found, statuses) = driver.run(state, rows.data, params)
        expected = {name: numbers[:, place] for name, place in number_columns(job).items()}
        yield rows, expected, dict(zip(estimate_struct(functions.job).columns, found.T, strict=True)), statuses


def _gaps(job: Job, expected: Named, found: Named) -> Iterator[tuple[str, np.ndarray]]:
    """Gives each state's and report's gap on each row, in sds."""
    program = job.program
    continuous = reads(
        [symbol for symbol, own in zip(program.state_symbols, program.states, strict=True) if not own.modes]
    )
    has_exact_sensor = not at_typical_values(program, program.measurement.cov.diagonal(), job.parameters).all()
    values = [*program.state_symbols, *program.report_values]
    for place, (own, value) in enumerate(zip(program.states + program.reports, values, strict=True)):
        if own.name not in expected:
            continue
        mean, other = expected[own.name], found[own.name]
        sd, other_sd = (side.get(f"{own.name}_sd", np.zeros(len(mean))) for side in (expected, found))
        is_known, is_state = np.isfinite(mean), place < len(program.states)
        with np.errstate(all="ignore"):
            gaps = np.abs(wrap(np, other - mean) if own.angle else other - mean)
            # Near a jump, one point of a report's quadrature may change sides, and with it much of a small sd.
            gaps, sd = (np.maximum(gaps, np.abs(other_sd - sd)), sd) if is_state else (gaps, np.fmax(sd, other_sd))
            if own.rotation:
                sd = np.linalg.norm([expected[f"{name}_sd"] for name in _quaternion(job, place)], axis=0)
            size = np.abs(mean).max(where=is_known, initial=float(not reads(value) & continuous))
            # An exact sensor leaves of a variance what rounding does.
            least = DOUBLE.rounding * np.abs(mean) + has_exact_sensor * DOUBLE.agreement * size
            is_exact = (sd <= least) | (not reads(value) & continuous)
            gaps = gaps / np.where(is_exact, np.maximum(sd, IN_PLACE_OF_AN_SD * size + SINGLE.tiny), sd)
        yield own.name, np.where(is_known | np.isfinite(other), np.nan_to_num(gaps, nan=np.inf, posinf=np.inf), 0.0)


def _quaternion(job: Job, place: int) -> list[str]:
    elements = job.program.states + job.program.reports
    own = [at for at, element in enumerate(elements) if element.rotation]
    return [elements[at].name for at in own[own.index(place) // 4 * 4 :][:4]]
