"""Draws states and measurements from a model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
import pyarrow as pa

from clgdsl import limits
from clgdsl.analysis.fitting.space import Space, with_priors
from clgdsl.backend.driver import Driver, chunk_length
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.graph.nodes import reachable
from clgdsl.compiler.graph.primitives import wrap
from clgdsl.compiler.program import Program, names
from clgdsl.engine.job import Compiled, Job
from clgdsl.engine.records import Rows
from clgdsl.errors import DataError, InferenceError, OptionError
from clgdsl.filters.steps import predicted_moments
from clgdsl.findings import Finding, Kind
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import Tensor, concatenate, where
from clgdsl.kernels.types import Array
from clgdsl.lowering.priors import draw_priors
from clgdsl.lowering.rows import Constants, Row
from clgdsl.lowering.system import System
from clgdsl.options.declaring import whole_number
from clgdsl.options.groups import SimulateOptions
from clgdsl.options.params import ParamDraws
from clgdsl.planning.parameters import ParamValues, check_requirements, find_entries, parameter_values, parameter_vector
from clgdsl.planning.settings import Settings
from clgdsl.runs.diagnostics.failure import undefined_help
from clgdsl.runs.draws import read_draws
from clgdsl.runs.preparing import make_job, refuse_densities, values_of
from clgdsl.runs.rows import timeline
from clgdsl.runs.rows.computing import Computing
from clgdsl.runs.rows.readings import draw_others
from clgdsl.tables.batch import Batch, Times
from clgdsl.tables.cells import Places, from_numpy
from clgdsl.tables.headers import loosely
from clgdsl.tables.reader import Reader
from clgdsl.tables.writing.writer import Columns
from clgdsl.wording import option, quoted

DEFAULT_ROWS = 200
PRIOR_TRIES = 1000


def make_schedule(program: Program, options: SimulateOptions, tables: Mapping[str, Grid] = {}) -> tuple[Batch, Reader]:
    """Returns the times and inputs to simulate at, and the reader, which has notes on them."""
    rows, inputs, dt = options.rows, options.inputs, options.dt
    each_row = 8 + len(program.states + program.sensors) + 3 * len(program.inputs)
    whole_number("rows", rows or 1, 1, limits.TABLE_NUMBERS // each_row)
    reader = Reader(program, options, inputs_only=True, tables=tables)
    needed = reader.wanted.required
    if inputs is None and needed:
        raise OptionError(
            f"the model reads the input {quoted(needed)}; give a table of its values with {option('inputs')}"
        )
    if inputs is None:
        count = rows or DEFAULT_ROWS
        batch = Batch(Places("the simulation", "row", 1 + np.arange(count)), np.zeros((count, 0)), np.zeros((count, 0)))
    elif not needed and not program.time_column:
        raise OptionError(f"{option('inputs')} has no effect, since the model has no inputs and no time column")
    else:
        batch = reader.whole(inputs)
        if rows is not None and rows > len(batch):
            raise DataError(f"{batch.places.source} has {len(batch):,} rows, fewer than the {rows:,} asked for")
        batch = batch[:rows]
    if dt is not None and (batch.times or not program.time_column):
        raise OptionError(
            f"{option('dt')} has no effect, since "
            + ("the inputs have the times" if batch.times else "the model has no 'time' line")
        )
    if program.time_column and not batch.times:
        times = np.arange(len(batch)) * (1.0 if dt is None else dt)
        # 3 * 0.1 is to be written as 0.3.
        times = times if dt is None else np.round(times, 14 - int(np.log10(times[-1] or 1)))
        batch = replace(batch, times=Times(np.zeros(len(batch), np.int64), times, 1.0), time_cells=from_numpy(times))
    return batch, reader


def _completed(computing: Computing, schedule: Batch, values: np.ndarray) -> Batch:
    """Adds these readings and the computed columns that follow, with gaps where a reading does not count."""
    program = computing.job.program
    own = dict(zip(names(program.sensors), values.T, strict=True))
    if schedule.times:
        own[program.time_column or ""] = schedule.times.whole + schedule.times.rest
    given = {("input", slot): own[name] for name, slot in program.columns.slots.items() if name in own}
    return computing(replace(schedule, values=values, given=schedule.given | given))


class Simulator:
    """A bootstrap filter's prediction with one particle, and a measurement drawn beside it."""

    def __init__(self, job: Job) -> None:
        program = job.program
        # In order of name, so that moving a declaration changes no number.
        self.states, self.sensors = (
            sorted(range(len(group)), key=lambda i: group[i].name) for group in (program.states, program.sensors)
        )
        self.system = System(program, job.partition, self.states)
        size = len(self.states) + len(self.sensors)
        self.driver: Driver[Array, Rows, jax.Array, Array] = Driver(
            self._step, self._draw, job.origin("simulation"), np.zeros(len(self.states)), chunk_length(size)
        )

    def _draw(self, inputs: Rows) -> jax.Array:
        return random.normal(inputs.key, len(self.states) + len(self.sensors), 1)

    def _step(
        self, state: Array, inputs: Rows, normals: jax.Array, constants: Constants, _: Array
    ) -> tuple[Array, Array]:
        row, z, nothing = inputs.row(self.system.program, constants, 1), Tensor.from_array(normals), Tensor.zeros(0)
        belief = Belief(Weights.uniform(1), Tensor.from_array(state[:, None]), nothing, Tensor.zeros(0, 0))
        moments = predicted_moments(self.system, belief, row)
        x = moments.n_mean + factorize(moments.S_nn).lower @ z[: len(self.states)]
        mean, _slopes, R = self.system.measurement(x, nothing, row)
        # For a rotation only the residuals are drawn here.
        mean = where(np.array([sensor.rotation for sensor in self.system.program.sensors]), 0.0, mean)
        y = mean[self.sensors] + factorize(R[self.sensors][:, self.sensors]).lower @ z[len(self.states) :]
        return x.vector, concatenate([x[np.argsort(self.states).tolist()], y[np.argsort(self.sensors).tolist()]]).vector


def simulate(job: Job, schedule: Batch, run: str = "", computing: Computing | None = None) -> tuple[np.ndarray, Batch]:
    """The true states, rows first, and the schedule with its measurements."""
    program, computing = job.program, computing or Computing(job)
    simulator = job.model.kept("simulator", lambda: Simulator(job))
    _refuse_feedback(program)
    refuse_densities(program, "a simulation")
    distributions = [sensor.non_gaussian for sensor in program.sensors]
    batch = _completed(computing, schedule, np.zeros((len(schedule), len(program.sensors))))
    # A value that every distribution can give holds the place of each reading.
    batch = replace(
        batch,
        values=batch.values
        + [0.5 * (distribution is not None and not distribution.family.largest) for distribution in distributions],
    )
    rows, key = timeline.advance(job, batch).data, job.key(f"\0simulation {run}")
    state = draw_priors(Row(program, rows[0], job.constants), simulator.states, 1, key)[0][:, 0]
    drawn = np.array(simulator.driver.run(state, Rows.of(rows, key), job.constants)[1])
    states, values = np.split(drawn, [len(program.states)], axis=1)

    scope = Row(program, rows.T, job.constants).own_scope() | {"state": states.T}
    draw_others(program, scope, values, simulator.sensors, np.random.default_rng([key, 1]))
    elements = program.states + program.sensors
    if len(broken := np.argwhere(~np.isfinite(drawn))):
        name = elements[broken[0, 1]].name
        raise InferenceError(
            f"simulation failed at row {broken[0, 0] + 1}: "
            f"'{name}' is not finite\n  help: {undefined_help(program, name)}"
        )
    angles = [element.angle for element in elements]
    drawn[:, angles] = wrap(np, drawn[:, angles])
    declared = program.state_values[: len(program.declared_states)]
    return evaluate_numpy(declared, scope).T, _completed(computing, schedule, values)


def _refuse_feedback(program: Program) -> None:
    columns = program.columns
    made = set(names(program.sensors))
    for index, condition in columns.conditions.items():
        reads_itself = any(node.op == "symbol" and node.detail[0] == "measured" for node in reachable(condition.value))
        if reads_itself and {program.inputs[slot] for slot in program.sensors[index].needs} & set(columns.implicit):
            raise OptionError(
                "the rows that previous() reads follow from the measurements, so they cannot be simulated "
                f"({program.source.place(condition.span)})\n  help: simulate without this condition"
            )
    for name, formula in columns.formulas.items():
        if name in made or made.intersection(columns.read_by(formula.value)):
            made.add(name)
            if name in program.driving_inputs:
                raise OptionError(
                    f"the equations read '{name}', which follows from the measurements, so it cannot be simulated "
                    f"({program.source.place(formula.span)})\n  help: keep what it remembers in a state"
                )


def _drawn_params(program: Program, options: SimulateOptions) -> ParamValues:
    """One of a table of draws, or a draw from the priors. Values that were given stay."""
    generator = np.random.default_rng([options.seed, 2])
    if isinstance(options.params, ParamDraws) and not options.from_priors:
        return parameter_values(program, generator.choice(read_draws(program, options.params)))
    if not options.from_priors:
        return {}
    given = values_of(options)
    start, held = parameter_vector(program, given), {e for name in given for e in find_entries(program, name)[1].flat}
    drawn = (find_entries(program, name) for name in with_priors(program, None))
    wholes = (entries.ravel() for param, entries in drawn if not (param.kind and held.intersection(entries.flat)))
    free = [program.param_names[entry] for entries in wholes for entry in entries if entry not in held]
    draws = Space(program, start, free).from_the_prior(generator, PRIOR_TRIES).T if free else start[None]
    for vector in draws[np.isfinite(draws).all(1)]:
        with suppress(OptionError):
            check_requirements(program, vector)
            return parameter_values(program, vector)
    raise OptionError(f"none of {PRIOR_TRIES:,} draws from the priors is within the bounds and gives a valid model")


def simulated_table(model: Compiled, options: SimulateOptions) -> tuple[Columns, list[Finding]]:
    """The time, inputs, measurements and true states of one run, and the reader's notes."""
    program = model.structure.program
    drawn = _drawn_params(program, options)
    job = make_job(model, Settings("pf"), replace(options, params=drawn) if drawn else options)
    (schedule, reader), computing = make_schedule(program, options, job.tables), Computing(job)
    states, batch = simulate(job, schedule, computing=computing)
    computing.commit()
    notes = reader.notes + computing.findings(reader)
    columns = {program.time_column: batch.time_cells} if program.time_column else {"t": np.arange(len(batch))}
    own, _, sources = program.columns.choose(program.given_inputs, program.columns.slots)
    carried = {*program.given_inputs, *own} - {*columns, *names(program.sensors)}
    columns |= {name: batch.inputs[:, slot] for slot, name in enumerate(program.inputs) if name in carried}
    for group, index in sources:
        cells = schedule.given[group, index]
        as_read = pa.array(reader.labels.texts(cells.tolist()), pa.string()) if group == "label" else cells
        columns[program.columns.sources[index]] = as_read
    for labels, block in ((names(program.sensors), batch.values), (names(program.declared_states), states)):
        columns.update(zip(labels, block.T, strict=True))
    if drawn:
        columns |= {name: np.full(len(batch), x) for name, x in zip(program.param_names, job.parameters, strict=True)}
    written, titles = set(map(loosely, columns)), {loosely(title): title for title in program.columns.sources}
    misread = titles.keys() & set(map(loosely, [*names(program.states), *program.columns.slots]))
    if misread and written >= titles.keys():
        notes.append(Kind.SOURCE_WRITTEN(titles=quoted(titles[title] for title in sorted(misread))))
    if diffuse := [state.variable for state in program.states if state.diffuse]:
        notes.append(Kind.STARTED_AT_ZERO(states=quoted(dict.fromkeys(diffuse))))
    return columns, [*notes, *getattr(job.tables, "findings", ())]
