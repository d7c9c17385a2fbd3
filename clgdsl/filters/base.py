"""What every filter is: a pure init and step, and the random numbers that a step needs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.compiler.starts import wide_states
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import NOTHING, Tensor, where
from clgdsl.kernels.tracing import cond_padded
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.priors import draw_priors
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System
from clgdsl.planning.settings import Settings

State = TypeVar("State")
Draws = TypeVar("Draws")
Result = TypeVar("Result")


class Forecast(NamedTuple):
    """Each particle's prediction of the row's measurements, with a mask of those that are undetermined."""

    mean: Tensor
    variances: Tensor
    undetermined: Tensor

    @staticmethod
    def of(predicted: Belief, mean: Tensor, H: Tensor, R: Tensor) -> "Forecast":
        variances, undetermined = predicted.marginals(H)
        return Forecast(mean, variances + R.diagonal(), undetermined)

    def with_rows(self, rows: list[int], part: "Forecast") -> "Forecast":
        """Puts `part` in the place of these measurements."""
        is_own = np.isin(range(len(self.mean)), rows)
        places = Tensor.of(np.eye(len(is_own))[:, rows])
        return Forecast(*(where(is_own, places @ new, old) for new, old in zip(part, self, strict=True)))


class Lineage(NamedTuple):
    """Where a row's particles come from. A method leaves out the stages that it does not have.

    Attributes:
        ancestors: for each posterior particle, its parent among the previous row's, or among `parents`.
        effective_parents: the effective sample size of any resampling that came before the weighing.
        parents: the previous row's particles, as they were branched and split before they moved.
        branch_parents: for each of those, the previous row's particle that it grew from.
        drop_probability: for each of those, the probability that this particle would have been dropped.
        draws: for each of those, the values of its draws, where they do not follow from its mean.
        was_merged: whether the previous row's particles were merged into one Gaussian before this row.
        is_single: whether that one Gaussian did for the whole row.
    """

    ancestors: Array | None = None
    effective_parents: Cell = np.inf
    parents: Belief | None = None
    branch_parents: Array | None = None
    drop_probability: Array | None = None
    draws: Tensor | None = None
    was_merged: Cell = 0.0
    is_single: Cell = 0.0


class Gated(NamedTuple):
    """The packed row without the readings that a gate shut out, and their standardized innovations, else NaN."""

    admitted: Array
    innovations: Array


class FilterInfo(NamedTuple):
    """What a filter's step reports about one row.

    Attributes:
        predicted: the belief before the row's measurements.
        undefined: the share of the predicted weight for which the model had no finite value.
        forecast: None if it follows from `predicted`.
        points: if the nonlinear states of `predicted` have a spread, the same belief with those states drawn.
        keeps_digits: whether the row was computed so that no shrinking variance can cost digits.
    """

    predicted: Belief
    posterior: Belief
    loglik: Cell
    undefined: Cell = 0.0
    lineage: Lineage = Lineage()
    forecast: Forecast | None = None
    keeps_digits: bool = False
    points: Belief | None = None
    gated: Gated | None = None

    def read(self, reader: Callable[["FilterInfo"], Result]) -> Result:
        return reader(self)


class Alternatives(NamedTuple):
    """Two infos, of which only one holds on each row. They may differ in their numbers of particles."""

    condition: Cell
    if_true: "Info"
    if_false: "Info"

    def read(self, reader: Callable[[FilterInfo], Result]) -> Result:
        """Applies the `reader` to the info that holds, so a row with one Gaussian never pays for the particles."""
        return cond_padded(self.condition, lambda: self.if_true.read(reader), lambda: self.if_false.read(reader))


Info = FilterInfo | Alternatives


class Record(NamedTuple):
    """What a smoother needs of a row.

    Attributes:
        predicted_variances: of the linear states, over all particles. They give the scale of what counts as no noise.
        before: the filter's state before the row, for a smoother that runs the row again.
    """

    posterior: Belief
    lineage: Lineage = Lineage()
    predicted_log_weights: Array | None = None
    predicted_variances: Tensor = NOTHING
    before: object = None


class Filter(ABC, Generic[State, Draws]):
    """A method, specialized to one model. `State` passes from row to row, and `Draws` are a row's random numbers."""

    def __init__(self, program: Program, partition: Partition, settings: Settings) -> None:
        self.settings = settings
        self.count = settings.particles or 1
        sampled, wide = self.sampled(program, partition), self.wide_states(program, partition)
        # Within repeated steps, only a method with no particles can do without drawing.
        linearizes_draws = program.is_all_normal and not sampled and (program.steps == 1 or not settings.particles)
        self.system = System(
            program, partition, sampled, settings.jitter, wide, linearizes_draws and bool(program.draws)
        )

    @property
    def innermost(self) -> "Filter":
        """The filter inside all wrappers."""
        return self

    @property
    def draws_priors(self) -> bool:
        """Whether `init` needs the first row."""
        return bool(self.settings.particles) and any(state.non_gaussian for state in self.system.program.states)

    @property
    def order(self) -> np.ndarray | None:
        """The order in which `systematic` resampling visits the particles, if it is not their own."""
        return None

    def sampled(self, program: Program, partition: Partition) -> list[int]:
        """Returns the indices of the states that particles hold as points."""
        return partition.nonlinear

    def wide_states(self, program: Program, partition: Partition) -> list[int]:
        """Returns the indices of the states whose prior starts in the belief's wide part."""
        return np.flatnonzero(wide_states(program, partition)).tolist() if self.settings.is_augmented else []

    @abstractmethod
    def draw(self, key: jax.Array, row_number: Array) -> Draws:
        """One row's random numbers. The driver makes them for a whole chunk of rows at once."""

    @abstractmethod
    def init(self, first_row: Row | None = None, key: int = 0) -> State:
        """The state before the first row. Given that row, it has draws from those priors that are not normal."""

    @abstractmethod
    def step(self, state: State, row: Row, draws: Draws) -> tuple[State, Info]:
        """Predicts `row` from the state after the row before, or from the prior, and takes in its measurements."""

    def named_parts(self, state: State) -> dict[str, object]:
        """The parts of the state, under the names that a checkpoint gives them."""
        return {"state": state}

    def blank_belief(self, first_row: Row | None = None, key: int = 0) -> Belief:
        """Returns a belief of zeros, as `init` gives for a method whose state is its belief."""
        size, drawn = len(self.system.gaussian), Tensor.zeros(len(self.system.sampled))
        if first_row:
            drawn = Tensor.from_array(draw_priors(first_row, self.system.sampled, self.count, key)[0])
        return self.as_state(Belief(Weights.uniform(self.count), drawn, Tensor.zeros(size), Tensor.zeros(size, size)))

    def record(self, before: State, info: FilterInfo) -> Record:
        weights, (l, P) = info.predicted.weights, info.predicted.moments
        ancestors = np.zeros(self.count) if info.lineage.ancestors is None else info.lineage.ancestors
        _, deviations = centred(weights, l, self.system.angles[self.system.gaussian])
        variances = weights.mean(P.diagonal() + deviations * deviations) if self.system.sampled else Tensor.zeros(0)
        return Record(self.as_state(info.posterior), Lineage(ancestors), weights.log, variances.as_carry(1))

    def blank_record(self) -> Record:
        belief = self.blank_belief()
        size = len(belief.l) if self.system.sampled else 0
        return Record(belief, Lineage(np.zeros(self.count)), np.zeros(self.count), Tensor.zeros(size).as_carry(1))

    def as_state(self, belief: Belief) -> Belief:
        """Puts the belief in the fixed layout that passes from row to row."""
        cov_width = 1 if self.system.partition.shared_covariance else self.count
        return Belief(
            belief.weights,
            belief.n.as_carry(self.count),
            belief.l.as_carry(self.count),
            belief.P.as_carry(cov_width, self.system.coupled),
            belief.wide and belief.wide.as_carry(self.count, cov_width),
        )

    def as_state_with_one_gaussian(self, belief: Belief) -> Belief:
        """As `as_state`, for particles that share one mean and one full covariance for l."""
        every_pair = np.ones(belief.P.shape, bool)
        weights, n, l, P, wide = belief
        return Belief(
            weights, n.as_carry(self.count), l.as_carry(1), P.as_carry(1, every_pair), wide and wide.as_carry(1, 1)
        )


class BeliefFilter(Filter[Belief, Draws]):
    """A filter whose state is its belief."""

    def init(self, first_row: Row | None = None, key: int = 0) -> Belief:
        return self.blank_belief(first_row, key)
