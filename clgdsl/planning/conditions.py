"""What methods need of a model. A condition gives the reason for a refusal, and a caution a note, or else nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clgdsl import limits
from clgdsl.compiler.draws import Drawn
from clgdsl.compiler.graph.calculus import substitute
from clgdsl.compiler.graph.nodes import STATE, reads, traits
from clgdsl.compiler.partition import Partition, reached_by_noise, sensor_reads
from clgdsl.compiler.program import Program
from clgdsl.compiler.starts import at_typical_values, derivatives_by_states, drives
from clgdsl.compiler.transforms.flow import integrations
from clgdsl.findings import Finding, Kind
from clgdsl.wording import quoted

# Past this many states, a covariance for each particle costs ten times as much as points that share one.
MANY_STATES = 40


class Structure(NamedTuple):
    program: Program
    partition: Partition

    @property
    def needs_sampling(self) -> bool:
        return bool(self.partition.nonlinear or self.program.draws)

    def named(self, states: list[int]) -> str:
        return quoted(self.program.states[index].name for index in states)

    def read_by(self, mask: int, among: list[int]) -> list[int]:
        symbols = self.program.state_symbols
        return [index for index in among if symbols[index].reads & mask]

    def numbers_per_particle(self, own_covariance: bool, iterations: int = 0) -> int:
        states, sensors, sampled = len(self.program.states), len(self.program.sensors), len(self.partition.nonlinear)
        return states + sensors + sampled * (sampled + sensors + iterations) + own_covariance * (states + sensors) ** 2


Condition = Callable[[Structure], str]
Caution = Callable[[Structure], Finding | None]


def linear_model(structure: Structure) -> str:
    program, partition = structure
    if partition.linear_as_a_whole:
        return ""
    if not partition.nonlinear:
        return linear_noise(structure)
    index = min(partition.nonlinear, key=lambda index: (partition.reasons[index].only_declared, index))
    reason = partition.reasons[index]
    line = program.source.line_number(reason.span)
    return f"it needs a linear model, and '{program.states[index].name}' {reason.text} on line {line}"


def no_jumps(structure: Structure) -> str:
    program = structure.program
    if program.modes:
        return f"it needs continuous states, and {structure.named(program.modes[:1])} is categorical"
    others = [draw for draw in program.draws if draw.sampler != "normal"]
    return f"it needs normal noise, unlike that {_on_line(program, others[0])}" if others else ""


def linear_noise(structure: Structure) -> str:
    program = structure.program
    if program.draws and not program.modes:
        return f"it needs normal noise that enters linearly, unlike that {_on_line(program, program.draws[0])}"
    return no_jumps(structure)


def no_rotations(structure: Structure) -> str:
    anchors = structure.program.anchors
    return (
        f"it averages states, which the rotation '{structure.program.states[anchors[0]].variable}' rules out"
        if anchors
        else ""
    )


def only_modes_jump(structure: Structure) -> str:
    program = structure.program
    if others := [draw for draw in program.draws if not draw.is_pick]:
        return f"it needs normal or categorical noise, unlike that {_on_line(program, others[0])}"
    if not program.jumps:
        return "it needs a categorical state"
    if not program.has_few_modes:
        return f"it tries every value of the modes, so they must have {limits.MODES} at most, and change once in a row"
    return ""


def only_modes(structure: Structure) -> str:
    others = [index for index, state in enumerate(structure.program.states) if not state.modes]
    return (
        f"it needs categorical states only, unlike {structure.named(others[:1])}"
        if others
        else only_modes_jump(structure)
    )


def linear_given_modes(structure: Structure) -> str:
    program, partition = structure
    if reason := only_modes_jump(structure):
        return reason
    for index in partition.nonlinear:
        state, why = program.states[index], partition.reasons[index]
        if not state.modes and (index not in partition.points or state.non_gaussian):
            line = program.source.line_number(why.span)
            return f"it needs a model that is linear given the modes, and '{state.name}' {why.text} on line {line}"
    return ""


def gaussian_given_modes(structure: Structure) -> str:
    program = structure.program
    if reason := only_modes_jump(structure) or ("it needs a categorical state" if not program.modes else ""):
        return reason
    others = [index for index in range(len(program.states)) if index not in program.modes]
    for index, sensor in enumerate(program.sensors):
        if sensor.non_gaussian and structure.read_by(sensor_reads(program, index), others):
            name = sensor.non_gaussian.family.name
            return f"it needs normal measurements of the continuous states, and '{sensor.variable}' is {name}"
    return ""


def _on_line(program: Program, draw: Drawn) -> str:
    return f"on line {program.source.line_number(draw.span)}"


def normal_measurements(structure: Structure) -> str:
    for sensor in structure.program.sensors:
        if sensor.non_gaussian:
            return f"it needs normal measurements, and '{sensor.variable}' is {sensor.non_gaussian.family.name}"
    return ""


def continuous_measurements(structure: Structure) -> str:
    for sensor in [] if structure.program.is_deterministic else structure.program.sensors:
        if sensor.non_gaussian and not sensor.non_gaussian.family.heavy_tailed:
            name = sensor.non_gaussian.family.name
            return f"it needs normal or heavy-tailed measurements, and '{sensor.variable}' is {name}"
    return ""


def linear_part(structure: Structure) -> str:
    return "" if structure.partition.linear else "it needs linear states for its Kalman half, and there are none"


def linear_states_measured(structure: Structure) -> Finding | None:
    """Notes the linear states that are neither measured nor drive a linear state that is."""
    program, partition = structure
    mask = reads(program.measurement.mean)
    for _ in partition.linear:
        mask |= reads(program.transition.mean[structure.read_by(mask, partition.linear)])
    if hidden := structure.read_by(~mask, partition.linear):
        return Kind.SEEN_INDIRECTLY(states=structure.named(hidden))
    return None


def covariances_that_differ(structure: Structure) -> Finding | None:
    return Kind.ONE_COVARIANCE() if structure.partition.shared_covariance else None


def pseudo_measurement(structure: Structure) -> str:
    program, partition = structure
    linear = partition.linear
    if not linear:
        return "z_N does not exist, since there are no linear states"
    f_L = substitute(program.transition.mean[linear], {program.state_symbols[index]: 0.0 for index in linear})
    if not traits(f_L) & STATE:
        return "z_N does not exist, since no term f_L(n) of the nonlinear states drives the linear ones"
    if np.all(program.transition.cov.diagonal()[linear] == 0):
        return "z_N has no density, since the linear states have no process noise"
    return ""


def states_seen_in_means(structure: Structure) -> Finding | None:
    program, partition = structure
    others = [mean for index, mean in enumerate(program.transition.mean.tolist()) if index in partition.linear]
    in_means = reads(program.measurement.mean) | reads(others)
    in_spreads = reads(program.measurement.cov) | reads(program.transition.cov)
    for index in structure.read_by(in_spreads & ~in_means, partition.nonlinear):
        if not structure.read_by(reads(np.delete(program.transition.mean, index)), [index]):
            return Kind.CANNOT_LEARN(states=structure.named([index]))
    return None


def moving_particles(structure: Structure, adaptive: bool = False) -> Finding | None:
    """Notes the sampled states that never get noise, and so keep only the values that they started with."""
    program, partition = structure
    sampled, is_noisy = partition.pinned if adaptive else partition.nonlinear, reached_by_noise(program)
    if frozen := [index for index in sampled if program.prior.cov[index, index] != 0 and not is_noisy[index]]:
        cure = (
            "make it a param and fit it, or give it a little noise" if adaptive else "tf-adaptive has no such trouble"
        )
        return Kind.NO_PROCESS_NOISE(states=structure.named(frozen), cure=cure)
    return None


def noise_of_their_own(structure: Structure) -> Finding | None:
    """Notes the sampled states with no noise of their own. It tries arbitrary values, as this is only a note."""
    program, partition = structure
    if integrations(program.transition.cov, with_repeats=True):
        return None
    cov = at_typical_values(program, program.transition.cov)
    sds = np.sqrt(np.abs(cov.diagonal())) + 1e-150
    correlations, linear = np.clip(cov / np.outer(sds, sds), -1, 1), partition.linear
    shared = correlations[:, linear] @ np.linalg.pinv(correlations[np.ix_(linear, linear)]) @ correlations[linear]
    if tied := [
        index
        for index in partition.nonlinear
        if not program.states[index].hidden and (correlations - shared)[index, index] < 1e-9
    ]:
        return Kind.CANNOT_MIX(states=structure.named(tied))
    return None


def backward_density(structure: Structure) -> str:
    cov = structure.program.transition.cov
    if still := [index for index in structure.partition.nonlinear if cov[index, index] == 0]:
        return f"its weights need process noise on every sampled state, and there is none on {structure.named(still)}"
    return ""


def noisy_sensors(structure: Structure, all_sampled: bool = False) -> str:
    program = structure.program
    sampled = range(len(program.states)) if all_sampled else structure.partition.nonlinear
    marginalized = [index for index in range(len(program.states)) if index not in sampled]
    for index, sensor in enumerate(program.sensors):
        read = sensor_reads(program, index)
        if program.measurement.cov[index, index] == 0 and read and not structure.read_by(read, marginalized):
            return f"'{sensor.name}' has no noise and reads sampled states only, so no particle can match it"
    return ""


def normal_transition(structure: Structure) -> str:
    """Refuses a transition in which even Gaussian particles must draw."""
    for routine in integrations(structure.program.transition.mean, with_repeats=True):
        if routine.draws:
            return linear_noise(structure)
        if drawn := [routine.states[place].detail[1] for place in routine.drawn]:
            cause = "repeated steps" if routine.steps else "differential equations"
            return f"it needs a normal transition, and {cause} are nonlinear in the noise of {structure.named(drawn)}"
    return no_jumps(structure)


def proper_priors(structure: Structure) -> str:
    diffuse = np.flatnonzero(structure.program.diffuse).tolist()
    return f"it needs a proper prior, and that of {structure.named(diffuse)} is diffuse" if diffuse else ""


def linear_diffuse_states(structure: Structure) -> str:
    program, partition = structure
    if nonlinear := [index for index in partition.nonlinear if program.states[index].diffuse]:
        why = partition.reasons[nonlinear[0]].text
        return f"{structure.named(nonlinear[:1])} is diffuse, and {why}, so no start suits a filter"
    return ""


def continuous_priors(structure: Structure) -> str:
    for state in structure.program.states:
        if state.non_gaussian and state.non_gaussian.family.largest:
            return f"it needs continuous priors, and that of '{state.name}' is {state.non_gaussian.family.name}"
    return ""


def noise_in_one_step(structure: Structure) -> str:
    program = structure.program
    return normal_transition(structure) or (linear_noise(structure) if program.steps > 1 else "")


def diffuse_apart_from_particles(structure: Structure) -> str:
    """Refuses a diffuse state that drives or multiplies a nonlinear one."""
    program, partition = structure
    if not program.diffuse.any() or linear_diffuse_states(structure):
        return linear_diffuse_states(structure)
    derivatives, flat = derivatives_by_states(program), drives(program) @ program.diffuse
    if spoilt := [index for index in partition.nonlinear if flat[index]]:
        return f"a diffuse state drives the nonlinear {structure.named(spoilt)}, which particles could not cover"
    if factors := structure.read_by(reads(derivatives[:, flat]), partition.nonlinear):
        return f"the nonlinear {structure.named(factors)} multiplies a diffuse state, so the posterior may be improper"
    if reads(derivatives[:, flat]) or (program.steps > 1 and program.draws):
        return "noise that is drawn may multiply a diffuse state, so the posterior may be improper"
    return ""
