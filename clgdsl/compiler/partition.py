"""Splits the states into linear and nonlinear, sorts the measurements, and checks the model's claims."""

from dataclasses import dataclass, replace

import numpy as np

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.dependence import Obstacles, Reason
from clgdsl.compiler.graph.links import reached
from clgdsl.compiler.graph.nodes import STATE, Graph, reachable, reads, traits
from clgdsl.compiler.program import Element, Program
from clgdsl.compiler.transforms.flow import integrations
from clgdsl.language.diagnostics import Faults
from clgdsl.wording import quoted

# The search for the fewest states to sample stops after this many branches, with the best choice so far.
SEARCH_NODES = 100


@dataclass(frozen=True)
class Partition:
    """Lists of state indices. `nonlinear` is in order of name, so that moving a declaration changes no result."""

    linear: list[int]
    nonlinear: list[int]
    reasons: dict[int, Reason]
    # For each measurement: "y_L", "y_NL" or "y_N".
    groups: list[str]
    shared_covariance: bool
    # True when only the blocks' wishes make anything nonlinear.
    linear_as_a_whole: bool
    # In a model with draws: the nonlinear states that a draw needs as a point, and those that are one anyway.
    pinned: list[int]
    points: list[int]
    # Those that a draw reads and no noise reaches. As points they would thin out, so each draw is a reading of them.
    constants: list[int]


def forced_nonlinear(states: list[Element], graph: Graph, obstacles: Obstacles, faults: Faults) -> dict[int, Reason]:
    """The states that cannot be linear, each with its first reason. To declare one linear is an error."""
    reasons: dict[int, Reason] = {}
    told = set()
    for index, state in enumerate(states):
        bit = graph.symbol("state", index).reads
        reason = next((reason for mask, reason in obstacles.forced.items() if mask & bit), None)
        if reason is None:
            continue
        reasons[index] = reason
        if state.claim == "linear" and (state.variable, reason) not in told:
            told.add((state.variable, reason))
            advice = f"move '{state.variable}' to a nonlinear block, or to a state block to let the compiler decide"
            faults.add(reason.span, f"'{state.name}' is declared linear, but it {reason.text} here", advice)
    return reasons


def find_partition(program: Program, obstacles: Obstacles, reasons: dict[int, Reason], faults: Faults) -> Partition:
    bits = [symbol.reads for symbol in program.state_symbols]

    def members(mask: int) -> list[int]:
        return [index for index, bit in enumerate(bits) if bit & mask]

    linear_as_a_whole = not (reasons or obstacles.products or program.draws)
    claimed = {
        claim: {i for i, state in enumerate(program.states) if state.claim == claim}
        for claim in ("linear", "nonlinear")
    }
    sampled = set(reasons) | claimed["nonlinear"]
    products = [(set(members(a)), set(members(b)), span) for (a, b), span in obstacles.products.items()]
    for a, b, span in products:
        for one, other in ((a, b), (b, a)):
            if fixed := one & claimed["linear"] - set(reasons):
                clash = other & claimed["linear"] - set(reasons)
                if clash and one is a:
                    pair = quoted(program.states[min(side)].name for side in (fixed, clash))
                    advice = (
                        "move one of them to a nonlinear block, or both to a state block to let the compiler decide"
                    )
                    faults.add(span, f"{pair} are both declared linear, but they multiply each other here", advice)
                sampled |= other
    faults.raise_any()
    # Particles cannot cover a diffuse state, so it stays linear if it can.
    for a, b, _ in products:
        for one, other in ((a, b), (b, a)):
            sampled |= other if any(program.states[index].diffuse for index in one - sampled) else set()

    open_products = [(a - sampled, b - sampled) for a, b, _ in products if a - sampled and b - sampled]
    sampled |= _fewest_to_sample(program, open_products, bits)
    for a, b, span in products:
        for one, other in ((a, b), (b, a)):
            if partners := other - sampled:
                reason = Reason(span, f"multiplies '{program.states[min(partners)].name}'")
                reasons = dict.fromkeys(one & sampled, reason) | reasons
    for index in sampled - set(reasons):
        declared = index in claimed["nonlinear"]
        reasons[index] = Reason(
            program.states[index].span, "is declared nonlinear" if declared else "multiplies other states", declared
        )

    linear = [index for index in range(len(bits)) if index not in sampled]
    nonlinear = sorted(sampled, key=lambda index: program.states[index].name)
    groups = [
        _group(program, index, members(sensor_reads(program, index)), sampled, faults)
        for index in range(len(program.sensors))
    ]
    faults.raise_any()
    shared = not program.draws and _shares_covariance(program, linear)
    return Partition(linear, nonlinear, reasons, groups, shared, linear_as_a_whole, *_read_by_draws(program, nonlinear))


def _read_by_draws(program: Program, nonlinear: list[int]) -> tuple[list[int], list[int], list[int]]:
    if not program.jumps:
        return [], [], []
    symbols, (mean, cov) = program.state_symbols, program.transition
    mask = reads([argument for draw in program.draws for argument in draw.arguments]) & reads(symbols)
    for routine in integrations(mean, with_repeats=True) if mask else []:
        mask |= reads(routine.arguments) * bool(routine.draws)
    counts = [bool(state.non_gaussian and state.non_gaussian.family.largest) for state in program.states]
    spread = (cov.diagonal() != 0) | ((program.prior.cov.diagonal() != 0) & ~np.array(counts)) | program.diffuse
    whole = reads([draw.arguments[0] for draw in program.draws if draw.sampler == "binomial"])
    is_read = np.array([bool(symbol.reads & mask) for symbol in symbols])
    is_smooth = np.array(
        [not (symbol.reads & whole or state.rotation) for symbol, state in zip(symbols, program.states, strict=True)]
    )
    is_pinned = is_read & ~(is_smooth & ~reached_by_noise(program) & (program.steps == 1))
    # A draw is a point, whatever it reads.
    follows = np.array([[symbol in read for symbol in symbols] for read in (set(reachable(value)) for value in mean)])
    spread = reached(follows & ~is_pinned) @ spread
    kinds = spread & is_pinned, ~spread, spread & is_read & ~is_pinned
    pinned, points, constants = ([index for index in nonlinear if kind[index]] for kind in kinds)
    return pinned, points, constants


def reached_by_noise(program: Program) -> np.ndarray:
    """Marks the states that get process noise or a draw, or follow one that does."""
    symbols, (mean, cov) = program.state_symbols, program.transition
    draws = reads([draw.symbol for draw in program.draws]) & ~reads(symbols)
    moved = next((routine.rates.mean for routine in integrations(mean, with_repeats=True) if routine.steps), mean)
    masks = list(map(reads, moved.tolist()))
    follows = np.array([[bool(mask & symbol.reads) for symbol in symbols] for mask in masks])
    return reached(follows) @ ((cov.diagonal() != 0) | np.array([bool(mask & draws) for mask in masks]))


def sensor_reads(program: Program, index: int) -> int:
    distribution = program.sensors[index].non_gaussian
    return reads(
        [
            program.measurement.mean[index],
            program.measurement.cov[index, index],
            *(distribution.arguments if distribution else ()),
        ]
    )


def _fewest_to_sample(program: Program, products: list[tuple[set[int], set[int]]], bits: list[int]) -> set[int]:
    """A minimum vertex cover, as an integer program with one more variable per product to choose its side."""
    if not products:
        return set()
    from scipy import optimize, sparse

    def by_name(indices: set[int]) -> list[int]:
        return sorted(indices, key=lambda index: program.states[index].name)

    candidates = by_name(set().union(*(a | b for a, b in products)))
    column = {index: position for position, index in enumerate(candidates)}
    sides = sorted(
        {tuple(sorted(tuple(sorted(column[index] for index in side)) for side in pair)) for pair in products}
    )
    rows = [
        (state, len(column) + number, side)
        for number, pair in enumerate(sides)
        for side in (0, 1)
        for state in pair[side]
    ]
    # Choosing side 0 needs x >= 1 - choice; choosing side 1 needs x >= choice.
    states, choices, side = np.array(rows, np.int32).T
    line = np.arange(len(rows), dtype=np.int32)
    matrix = sparse.coo_array(
        (np.r_[np.ones(len(rows)), 1 - 2 * side], (np.r_[line, line], np.r_[states, choices])),
        shape=(len(rows), len(column) + len(sides)),
    )
    # Reluctance only breaks ties: over all candidates it adds up to less than one state.
    costs = [8 * len(column) + _reluctance(program, index, bits[index]) for index in candidates]
    solution = optimize.milp(
        np.r_[costs, np.zeros(len(sides))],
        constraints=optimize.LinearConstraint(matrix, lb=1 - side),
        integrality=np.ones(matrix.shape[1]),
        bounds=optimize.Bounds(0, 1),
        options={"node_limit": SEARCH_NODES, "mip_rel_gap": 0},
    )
    return set(candidates) if solution.x is None else {index for index in candidates if solution.x[column[index]] > 0.5}


def _reluctance(program: Program, index: int, bit: int) -> int:
    """Prefers a choice that fits the measure blocks' claims, then a state with noise: a static one degenerates."""
    claims = {
        sensor.claim
        for number, sensor in enumerate(program.sensors)
        if sensor.claim and sensor_reads(program, number) & bit
    }
    noiseless = program.transition.cov[index, index] == 0
    static = noiseless and not reads(program.transition.mean[index]) & ~bit
    return (4 if "y_L" in claims else 0 if "y_N" in claims else 3) + int(noiseless) + int(static)


def _group(program: Program, index: int, read: list[int], sampled: set[int], faults: Faults) -> str:
    nonlinear = [state for state in read if state in sampled]
    linear = [state for state in read if state not in sampled]
    group = "y_NL" if nonlinear and linear else "y_N" if nonlinear else "y_L"
    sensor = program.sensors[index]
    for claim, against, kind in (("y_L", nonlinear, "nonlinear"), ("y_N", linear, "linear")):
        if sensor.claim == claim and against:
            state = program.states[against[0]].variable
            cause = f"'{sensor.variable}' is in a {claim} block, but it depends on the {kind} state '{state}'"
            faults.add(
                sensor.span,
                cause,
                f"move it to 'measure {group}', or to a plain measure block to let the compiler sort it",
            )
    return group


def _shares_covariance(program: Program, linear: list[int]) -> bool:
    symbols = [program.state_symbols[index] for index in linear]
    normal = [index for index, sensor in enumerate(program.sensors) if sensor.non_gaussian is None]
    matrices = [
        jacobian(program.transition.mean, symbols),
        program.transition.cov,
        jacobian(program.measurement.mean, symbols),
        program.measurement.cov[np.ix_(normal, normal)],
    ]
    return not any(traits(matrix) & STATE for matrix in matrices)


def with_angles(partition: Partition, program: Program) -> Partition:
    """Extends the partition of the declared states. A rotation's angles take the part of its elements."""
    firsts = {angle: rotation.anchor[0] for rotation in program.rotations for angle in rotation.angles}
    pinned = [angle for anchor, angles in program.rotations if set(anchor) & set(partition.pinned) for angle in angles]
    return replace(
        partition,
        nonlinear=[*partition.nonlinear, *firsts],
        reasons=partition.reasons | {angle: partition.reasons[first] for angle, first in firsts.items()},
        pinned=[index for index in partition.pinned if index not in program.anchors] + pinned,
        points=list(dict.fromkeys(partition.points + program.anchors)),
    )
