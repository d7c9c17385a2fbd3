"""The compiler's entry point: from source text to the checked model and its partition."""

import math
from dataclasses import replace

import numpy as np

from clgdsl.compiler.builtins.external import Functions
from clgdsl.compiler.builtins.functions import block_diag
from clgdsl.compiler.draws import at_centres
from clgdsl.compiler.frontend.blocks import Blocks
from clgdsl.compiler.frontend.declarations import Declarations
from clgdsl.compiler.frontend.lint import plain_quaternions, uninformed_states, unused_names
from clgdsl.compiler.frontend.scope import Entry
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.dependence import Obstacles
from clgdsl.compiler.graph.indexing import index_requirements
from clgdsl.compiler.graph.nodes import TooLarge, array_of, reachable, reads
from clgdsl.compiler.graph.requirements import Requirement
from clgdsl.compiler.partition import Partition, find_partition, forced_nonlinear, with_angles
from clgdsl.compiler.program import Program, SymbolicMoments
from clgdsl.compiler.transforms.gaps import guard_gaps
from clgdsl.compiler.transforms.logs import hold_logs
from clgdsl.compiler.transforms.rotations import add_angles
from clgdsl.compiler.transforms.wrapping import unwrap_reports
from clgdsl.language.diagnostics import Faults, Source, Span
from clgdsl.language.fingerprint import fingerprint
from clgdsl.language.parser import parse


def build(source: Source, externals: Functions) -> tuple[Program, Partition]:
    try:
        return _build(source, externals)
    except TooLarge as too_large:
        raise source.error(too_large.args) from None


def _build(source: Source, externals: Functions) -> tuple[Program, Partition]:
    statements = parse(source)
    faults = Faults(source)
    declared = Declarations(statements, faults, externals)
    blocks = Blocks(declared)
    blocks.check_complete()
    if not faults.found:
        with faults.collect():
            blocks.finish()
    _check_output_columns(declared, blocks, faults)
    _check_known_values(declared, faults)
    obstacles = _obstacles(declared, blocks, faults)
    reasons = forced_nonlinear(blocks.states, declared.graph, obstacles, faults)
    faults.raise_any()
    with faults.collect(), declared.expressions.at(Span(0, 0)):
        program = _program(source, fingerprint(statements), declared, blocks)
        hold_logs(program)
    faults.raise_any()
    program.requirements += _index_requirements(program)
    partition = find_partition(program, obstacles, reasons, faults)
    named = [*declared.scope.entries.values(), *declared.scope.computed.values()]
    named += [Entry(name, "let", used=name.text in read) for name, read in blocks.shorthands]
    program.warnings = unused_names(named) + uninformed_states(program)
    program.warnings += plain_quaternions(program, declared.expressions.quaternions)
    # Lowering adds derivatives, whose number the model's own size already bounds.
    declared.graph.budget = math.inf
    if any(state.rotation for state in program.states):
        add_angles(program)
        partition = with_angles(partition, program)
    unwrap_reports(program)
    if program.columns.slots:
        guard_gaps(program)
    return program, partition


def _check_output_columns(declared: Declarations, blocks: Blocks, faults: Faults) -> None:
    estimates = blocks.states + blocks.reports
    taken = {"loglik": "the log-likelihood", "ess": "the effective sample size"}
    taken |= {f"{element.name}_sd": f"the sd of '{element.name}'" for element in estimates}
    taken |= {
        element.name: f"a chance of '{element.probability_of}'" for element in estimates if element.probability_of
    }
    named = [(element.name, element.span) for element in estimates if not element.probability_of]
    for name, span in named + ([(declared.time.column.text, declared.time.column.span)] if declared.time else []):
        if name in taken:
            faults.add(span, f"the output uses the column '{name}' for {taken[name]}", "choose another name")


def _check_known_values(declared: Declarations, faults: Faults) -> None:
    defaults = np.concatenate([np.zeros(0), *(param.default.ravel() for param in declared.params)])
    for requirement in declared.randomness.requirements:
        if not requirement.needs_a_run and (violation := requirement.violation({"param": defaults})):
            faults.add(requirement.span, *requirement.failure or violation[1:])


def _index_requirements(program: Program) -> list[Requirement]:
    stages = {"prior": "prior", "transition": "transition", "report": "report_values"}
    found = [rule for stage, part in stages.items() for rule in index_requirements(program.expressions(part), stage)]
    for variable in dict.fromkeys(sensor.variable for sensor in program.sensors):
        own = [index for index, sensor in enumerate(program.sensors) if sensor.variable == variable]
        found += index_requirements([x for i in own for x in program.sensor_expressions(i)], "measure", (variable,))
    return found


def _obstacles(declared: Declarations, blocks: Blocks, faults: Faults) -> Obstacles:
    obstacles = Obstacles()
    next_values = [value for value in blocks.transition.values.values() if value is not None]
    rates = [value for value in blocks.transition.rates.values() if value is not None] + blocks.transition.one_step
    for index, state in enumerate(blocks.states):
        if state.rotation:
            obstacles.force(declared.graph.symbol("state", index), state.span, "is a rotation")
            read = [node for node in reachable(blocks.transition.values.get(index) or 0.0) if node.op == "symbol"]
            obstacles.force([node for node in read if node.detail[0] == "state"], state.span, "turns a rotation")
        if state.non_gaussian:
            symbol = declared.graph.symbol("state", index)
            name = state.non_gaussian.family.name
            obstacles.force(symbol, state.non_gaussian.span, "is categorical" if state.modes else f"has a {name} prior")
    draws = declared.randomness.draws
    for drawn in draws:
        obstacles.force(drawn.arguments, drawn.span, "enters a distribution")
    for index, value in enumerate(blocks.transition.one_step if draws else []):
        read = reachable(value)
        for drawn in draws:
            # Given a scale or a pick, a state may well be normal.
            if drawn.symbol in read and not (drawn.scales or (drawn.is_pick and value is not drawn.symbol)):
                obstacles.force(declared.graph.symbol("state", index), drawn.span, "gets noise that is drawn")
    for sensor in blocks.sensors:
        if sensor.non_gaussian:
            obstacles.force(
                list(sensor.non_gaussian.arguments),
                sensor.non_gaussian.span,
                f"enters {sensor.non_gaussian.family.name}()",
            )
    normal = [draw for draw in blocks.sensor_draws if not draw.distributions[0]]
    obstacles.scan(array_of(rates + next_values + [value for draw in normal for value in draw.mean.tolist()]))
    for reason in obstacles.misused_noise:
        advice = "a primed state carries its noise, so use the unprimed one; or make the noise a state of its own"
        faults.add(reason.span, f"noise must enter linearly, but here it {reason.text}", advice)
    in_use = reads(rates + next_values)
    for draw in normal + [draw for symbols, draw in declared.randomness.noises if reads(symbols) & in_use]:
        obstacles.force(draw.cov, draw.spread_span, "sets a spread")
    return obstacles


def _program(source: Source, digest: str, declared: Declarations, blocks: Blocks) -> Program:
    indices = range(len(blocks.states))
    prior = declared.randomness.gaussian(array_of([blocks.priors[index] for index in indices]))
    prior_cov = prior.cov.astype(object)
    for index, variance in blocks.prior_variances.items():
        prior_cov[index, index] = variance
    time, steps = declared.time, blocks.transition.steps
    emptied = {declared.graph.symbol("state", index): 0.0 for index in indices if blocks.states[index].counter}
    transition = declared.randomness.gaussian(array_of([blocks.transition.values[index] for index in indices]))
    draws = declared.randomness.draws
    if emptied:
        transition = SymbolicMoments(*(substitute(part, emptied) for part in transition))
        draws = [replace(drawn, arguments=substitute(drawn.arguments, emptied).tolist()) for drawn in draws]
    return Program(
        source=source,
        fingerprint=digest,
        graph=declared.graph,
        title=declared.title.name.text if declared.title else "",
        time_column=time.column.text if time else None,
        time_unit=time.unit.text if time and time.unit else None,
        params=declared.params,
        inputs=declared.inputs,
        columns=declared.scope.columns,
        tables=declared.tables,
        states=list(blocks.states),
        sensors=blocks.sensors,
        reports=blocks.reports,
        prior=SymbolicMoments(prior.mean, array_of(prior_cov)),
        transition=transition,
        measurement=SymbolicMoments(
            array_of([value for draw in blocks.sensor_draws for value in draw.mean.tolist()]),
            block_diag(*(draw.cov for draw in blocks.sensor_draws)),
        ),
        report_values=array_of(blocks.report_values),
        rates=blocks.transition.moments,
        draws=draws,
        steps=steps,
        requirements=declared.randomness.requirements,
        written={
            "transition": at_centres(transition.mean[: len(declared.states)], draws),
            "measurement": array_of(blocks.written_means),
        },
        rotation_sensors=np.flatnonzero([sensor.rotation for sensor in blocks.sensors]).reshape(-1, 4).tolist(),
    )
