"""The checked model: what every later stage reads in place of the syntax tree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clgdsl import limits
from clgdsl.compiler.builtins.columns import Columns
from clgdsl.compiler.builtins.distributions import Distribution
from clgdsl.compiler.builtins.geometry import turned
from clgdsl.compiler.builtins.lookup import LookupTable
from clgdsl.compiler.draws import Drawn, combinations
from clgdsl.compiler.graph.arrays import element_names
from clgdsl.compiler.graph.indexing import picks_in
from clgdsl.compiler.graph.nodes import (
    PARAM,
    ROW,
    STATE,
    Expr,
    Exprs,
    Graph,
    Node,
    apply,
    array_of,
    reachable,
    reads,
    traits,
)
from clgdsl.compiler.graph.requirements import Requirement
from clgdsl.compiler.param_kinds import ParamKind
from clgdsl.language.diagnostics import Diagnostic, Source, Span

SECONDS_PER_UNIT = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 604800,
    "years": 31557600,
}
STAGES = ("prior", "transition", "measurement", "report_values")


@dataclass(frozen=True)
class NonGaussian:
    """A distribution other than the normal, with its arguments. In a prior, they may read the states before it."""

    family: Distribution
    arguments: tuple[Expr, ...]
    span: Span


@dataclass(frozen=True)
class Element:
    """One scalar of a state, a measurement or a report."""

    name: str
    span: Span
    angle: bool = False
    # What its block says of it: "linear", "nonlinear", "y_L", "y_NL", "y_N", or nothing.
    claim: str = ""
    non_gaussian: NonGaussian | None = None
    # The computed inputs without which it has no value on a row.
    needs: tuple[int, ...] = ()
    # For a measurement: the place of the first one on its line.
    line: int = 0
    # For a state: whether its prior is flat, which `Program.prior` has as an exact 0, and whether der() gives it.
    diffuse: bool = False
    flows: bool = False
    counter: bool = False
    # Whether the state's symbol stands for its log, as transforms/logs.py arranges.
    held_as_log: bool = False
    # Whether it is one of the four elements of a rotation.
    rotation: bool = False
    # Whether the compiler added it: as one of a rotation's three angles, or for previous() as a copy of another state.
    hidden: bool = False
    copy_of: int | None = None
    # For a categorical state, how many values it has. For a report of the probability of one, that state's name.
    modes: int = 0
    probability_of: str = ""

    @property
    def variable(self) -> str:
        return self.name.partition("[")[0]

    @property
    def is_positive(self) -> bool:
        """Whether its distribution has no negative values."""
        return bool((own := self.non_gaussian) and (own.family.largest or own.family.support[0] > -math.inf))

    @property
    def is_count(self) -> bool:
        return bool(self.non_gaussian and self.non_gaussian.family.largest)

    @property
    def is_density(self) -> bool:
        """Whether it is a measurement that has only a log density, and so no prediction."""
        return bool(self.non_gaussian and self.non_gaussian.family.name == "density")


@dataclass(frozen=True, eq=False)
class Param:
    name: str
    span: Span
    default: np.ndarray
    low: np.ndarray
    high: np.ndarray
    # Its entries in the one vector of all parameters.
    entries: slice
    # One for each element, or none.
    priors: Sequence[NonGaussian] = ()
    kind: ParamKind | None = None


class Rotation(NamedTuple):
    """A rotation is `anchor` turned by `angles`, both lists of states. transforms/rotations.py explains them."""

    anchor: list[int]
    angles: list[int]


class SymbolicMoments(NamedTuple):
    """A mean vector and covariance matrix of expressions. An element that is not normal has its own moments."""

    mean: np.ndarray
    cov: np.ndarray


@dataclass(eq=False)
class Program:
    source: Source
    fingerprint: str
    graph: Graph
    title: str
    time_column: str | None
    time_unit: str | None
    params: list[Param]
    # All that a row carries besides its measurements: declared inputs, then computed columns.
    inputs: list[str]
    columns: Columns
    tables: list[LookupTable]
    states: list[Element]
    sensors: list[Element]
    reports: list[Element]
    prior: SymbolicMoments
    transition: SymbolicMoments
    measurement: SymbolicMoments
    report_values: np.ndarray
    # The drifts and intensities of the differential equations, which a routine hides in `transition`.
    rates: np.ndarray
    # In the order that they are made, and how many times a row. More than once, a routine in `transition` makes them.
    draws: list[Drawn]
    steps: int
    requirements: list[Requirement]
    # The means of the declared states and of the measurements, with each rotation as four plain numbers.
    written: dict[str, np.ndarray]
    # For each measured rotation, its elements among the sensors.
    rotation_sensors: list[list[int]]
    rotations: list[Rotation] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    _computed_in: dict[tuple[str, str], list[str]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.title or self.source.name

    @property
    def state_symbols(self) -> list[Node]:
        return [self.graph.symbol("state", index) for index in range(len(self.states))]

    @property
    def declared_states(self) -> list[Element]:
        """The states that the user sees, which come first."""
        return [state for state in self.states if not state.hidden]

    @property
    def anchors(self) -> list[int]:
        return [index for rotation in self.rotations for index in rotation.anchor]

    @property
    def logs(self) -> list[int]:
        return [index for index, state in enumerate(self.states) if state.held_as_log]

    @cached_property
    def state_values(self) -> np.ndarray:
        """The declared states and their copies, with each rotation as its unit quaternion, and no logs."""
        values = array_of(self.state_symbols)
        values[self.logs] = [apply("exp", symbol) for symbol in values[self.logs]]
        for anchor, angles in self.rotations:
            values[anchor] = turned(values[anchor], values[angles])
        return values[: len(values) - 3 * len(self.rotations)]

    def as_held(self, values: np.ndarray) -> np.ndarray:
        """Takes values of the states, along the first axis, to those of their symbols."""
        held = values.copy()
        with np.errstate(all="ignore"):
            held[self.logs] = np.log(held[self.logs])
        return held

    def rewrite_readers(self, rewritten: Callable[[Exprs], np.ndarray]) -> None:
        """Rewrites all that reads the states, apart from the transition's moments."""

        def sensor(element: Element) -> Element:
            own = element.non_gaussian
            return replace(
                element, non_gaussian=own and replace(own, arguments=tuple(rewritten(own.arguments).tolist()))
            )

        self.sensors = list(map(sensor, self.sensors))
        self.draws = [replace(draw, arguments=rewritten(draw.arguments).tolist()) for draw in self.draws]
        self.report_values, self.rates = rewritten(self.report_values), rewritten(self.rates)
        self.measurement = SymbolicMoments(*map(rewritten, self.measurement))

    def expressions(self, *stages: str) -> np.ndarray:
        """All of those in some of the `STAGES`."""
        elements = {"prior": self.states, "measurement": self.sensors}
        distributions = [element.non_gaussian for stage in stages for element in elements.get(stage, [])]
        parts = [part for stage in stages for part in getattr(self, stage)] + [
            distribution.arguments for distribution in distributions if distribution
        ]
        if "transition" in stages:
            parts += [self.rates, *(draw.arguments for draw in self.draws)]
        return array_of([value for part in parts for value in np.ravel(part) if isinstance(value, Node)])

    def sensor_expressions(self, index: int) -> list[Expr]:
        distribution = self.sensors[index].non_gaussian
        return [
            self.measurement.mean[index],
            *self.measurement.cov[index],
            *(distribution.arguments if distribution else ()),
        ]

    def computed_in(self, stage: str, group: str = "input") -> list[str]:
        """The computed columns that a stage reads. With "next_input", those that it reads primed."""
        if (stage, group) not in self._computed_in:
            self._computed_in[stage, group] = self.columns.read_by(
                self.expressions(stage) if self.columns else 0, group
            )
        return self._computed_in[stage, group]

    @cached_property
    def driving_inputs(self) -> list[str]:
        """The declared inputs, and the computed columns that the equations read."""
        read = {
            name for stage in STAGES for group in ("input", "next_input") for name in self.computed_in(stage, group)
        }
        return [name for name in self.inputs if name in read or name not in self.columns.slots]

    @cached_property
    def given_inputs(self) -> list[str]:
        """The same as the user knows them: without those that the compiler added, and with what those read."""
        columns = self.columns
        read = {*self.driving_inputs, *columns.read_by([columns.formulas[name].value for name in columns.implicit])}
        sensors = set(names(self.sensors)) - set(self.driving_inputs)
        return [name for name in self.inputs if name in read - sensors - set(columns.implicit)]

    @cached_property
    def landmarks(self) -> list[int]:
        """The states that never change, and among which the data pick for a measurement."""
        means, (after, noise) = self.measurement.mean, self.transition
        picks = set(picks_in(means))
        options = reads([node for node in reachable(means) if node.op == "mul" and picks.intersection(node.args)])
        return [
            index
            for index, symbol in enumerate(self.state_symbols)
            if symbol.reads & options and after[index] is symbol and noise[index, index] == 0
        ]

    @property
    def densities(self) -> list[int]:
        return [index for index, sensor in enumerate(self.sensors) if sensor.is_density]

    @property
    def judged_sensors(self) -> list[int]:
        """The measurements that have an innovation. A rotation's three angles stand in its last three elements."""
        without = {*self.densities, *(own[0] for own in self.rotation_sensors)}
        return [index for index in range(len(self.sensors)) if index not in without]

    @property
    def diffuse(self) -> np.ndarray:
        return np.array([state.diffuse for state in self.states])

    @property
    def modes(self) -> list[int]:
        """The categorical states."""
        return [index for index, state in enumerate(self.states) if state.modes]

    @property
    def jumps(self) -> bool:
        """Whether it has modes or draws."""
        return bool(self.draws or self.modes)

    @property
    def is_all_normal(self) -> bool:
        """Whether it has no modes, and any draws are standard normals, over which a Gaussian can be linearized."""
        return not self.modes and all(draw.sampler == "normal" for draw in self.draws)

    @cached_property
    def has_few_modes(self) -> bool:
        """Whether a filter can try every value of the modes, and of the categorical draws, in every row."""
        categorical_draws = [len(draw.arguments) for draw in self.draws if draw.is_pick]
        joint = math.prod(categorical_draws), math.prod(self.states[index].modes for index in self.modes)
        return (self.steps == 1 or not categorical_draws) and max(joint) <= limits.MODES

    @property
    def categorical_draws(self) -> list[Drawn]:
        """The categorical draws whose values are all tried."""
        return [draw for draw in self.draws if draw.is_pick and self.has_few_modes]

    @property
    def categorical_values(self) -> np.ndarray:
        return combinations(len(categorical_draw.arguments) for categorical_draw in self.categorical_draws)

    @property
    def mode_values(self) -> np.ndarray:
        return combinations(self.states[index].modes for index in self.modes if self.has_few_modes)

    @property
    def is_deterministic(self) -> bool:
        """Whether the params and the inputs alone settle every state."""
        return not (np.any(self.prior.cov != 0) or np.any(self.transition.cov != 0) or self.diffuse.any() or self.draws)

    @property
    def param_names(self) -> list[str]:
        """Names each entry of the vector of params."""
        return [name for param in self.params for name in element_names(param.name, param.default.shape)]

    @property
    def param_priors(self) -> dict[int, NonGaussian]:
        """Maps entries of the vector of params to their priors. Each reads only entries before its own."""
        return {
            param.entries.start + at: distribution
            for param in self.params
            for at, distribution in enumerate(param.priors)
        }

    @property
    def has_priors(self) -> bool:
        return any(param.priors or param.kind for param in self.params)

    @cached_property
    def doses(self) -> list[int]:
        """The inputs that are added on each row to a state with a rate, and that no prior reads for the first."""
        jumps = [mean for state, mean in zip(self.states, self.transition.mean, strict=True) if state.flows]

        def slots(values: Exprs, group: str) -> set[int]:
            return {node.detail[1] for node in reachable(values) if node.op == "symbol" and node.detail[0] == group}

        others = slots(self.rates, "next_input") | slots(self.expressions("prior"), "input")
        return sorted(slots(jumps, "next_input") - others)

    @property
    def param_reports(self) -> dict[str, Expr]:
        """The reports that follow from the params alone."""
        values = dict(zip(names(self.reports), self.report_values.tolist(), strict=True))
        return {name: value for name, value in values.items() if traits(value) & (PARAM | STATE | ROW) == PARAM}

    @property
    def default_parameters(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(param.default.ravel() for param in self.params)])


def names(elements: list[Element]) -> list[str]:
    return [element.name for element in elements]
