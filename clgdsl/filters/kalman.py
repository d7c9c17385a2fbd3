"""The Kalman filter, which on a model that is not linear is the extended Kalman filter."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.compiler.starts import params_scaling_diffuse_states, wide_states
from clgdsl.filters.base import Filter, FilterInfo, Forecast, Record
from clgdsl.filters.reweighting import reweighted
from clgdsl.filters.steps import or_gaussian_prior
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.kalman import Update
from clgdsl.kernels.gaussian.wide import (
    NARROW,
    Absorbed,
    Solution,
    Tensors,
    Wide,
    either_way,
    pivot_order,
    triangularized,
)
from clgdsl.kernels.tensor import NOTHING, Tensor, as_carries, blocks, concatenate, either, where
from clgdsl.kernels.types import Array, Cell, Index
from clgdsl.lowering.memo import Memo
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import Transition

# z is replaced by standard normals once no variance inflation factor is above this, which keeps half the digits. The
# study `diffuse` compares other values.
MOST_INFLATION = 1e14
# A smoother keeps all of the covariance as a factor while a sensor has under this share of its predicted variance.
PRECISE = 1e-6
# In place of `NARROW` for the extended filter, whose linearizing errs by far more than the seven digits lost.
NARROW_IF_LINEARIZED = 1e7


class State(NamedTuple):
    """A belief's mean, covariance and wide part. `is_wide` says whether the next row needs that part."""

    l: Tensor
    P: Tensor
    wide: Wide | None
    is_wide: Cell
    # As `Memo` keeps it. Checkpoints leave it out.
    memo: Array | None = None

    def belief(self, is_wide: bool) -> Belief:
        return Belief.gaussian(self.l, self.P, self.wide if is_wide else None)


class Regrouping(NamedTuple):
    """Spread has moved between P and the wide part. A smoother's earlier (r, z) are `T` times the later, plus noise."""

    T: Tensor
    noise: Tensor


class Stages(NamedTuple):
    """What a smoother's backward pass needs of a row. The last four are for a row with a wide part."""

    A: Tensor
    # These two have their wide parts standardized.
    predicted: Belief
    posterior: Belief
    forecast: Forecast
    H: Tensor
    residual: Tensor
    # For P alone.
    update: Update
    loglik: Tensor
    is_precise: Array | bool
    regrouping: Regrouping | None = None
    absorbed: Absorbed | None = None
    # The posterior as it was before it was standardized, and the solution that did so.
    unsolved: Belief | None = None
    solution: Solution | None = None

    @property
    def is_well_conditioned(self) -> Array:
        assert self.solution
        return self.solution.inflation.vector <= MOST_INFLATION


class Kalman(Filter[State, None]):
    """The whole prior starts in the wide part, and joins P as soon as it is narrow enough.

    Landmarks never get the noise that would let them join, and a wide part costs the cube of the number of states. So
    a filter with landmarks has none, unless it needs one.
    """

    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return []

    def wide_states(self, program: Program, partition: Partition) -> list[int]:
        is_plain = program.landmarks and not self.settings.forward and not wide_states(program, partition).any()
        return [] if is_plain or self.settings.has_narrow_prior else list(range(len(program.states)))

    def draw(self, key: jax.Array, row_number: Array) -> None:
        return None

    def init(self, first_row: Row | None = None, key: int = 0) -> State:
        blank, size = self.blank_belief(), len(self.system.gaussian)
        wide = Wide.blank(size, size).as_carry(1, 1) if self.system.wide else None
        return State(blank.l, blank.P, wide, 0.0, self.memo.blank())

    @cached_property
    def memo(self) -> Memo:
        return Memo(self.system.program)

    def step(self, state: State, row: Row, draws: None) -> tuple[State, FilterInfo]:
        memo, row = self.memo.recall(state.memo, row)
        if not (wide := state.wide):
            posterior = (plain := self.stages(state, row, False)).posterior
            after = state._replace(l=posterior.l.as_carry(1), P=posterior.P.as_carry(1, self.system.coupled), memo=memo)
            return after, FilterInfo(plain.predicted, posterior, plain.loglik.value, forecast=plain.forecast)

        def shown(belief: Belief) -> Belief:
            return belief._replace(wide=belief.wide or wide._replace(information=None))

        def run(is_wide: bool) -> tuple[State, Belief, Belief, Forecast, Tensor]:
            stages = self.stages(state, row, is_wide)
            kept = self.kept(stages) if is_wide else stages.posterior._replace(wide=state.wide)
            after = State(kept.l, kept.P, kept.wide, ((is_wide and kept.wide_part.is_in_use) | stages.is_precise) * 1.0)
            return after, shown(stages.predicted), shown(stages.posterior), stages.forecast, stages.loglik

        after, predicted, posterior, forecast, loglik = self.by_width(state, row, run)
        after = after._replace(P=after.P.as_carry(1, self.system.coupled), memo=memo)
        return after, FilterInfo(
            self.with_known_mask(predicted),
            self.with_known_mask(posterior),
            loglik.value,
            forecast=forecast,
            keeps_digits=True,
        )

    def by_width(self, state: State, row: Row, run: Callable[[bool], Tensors]) -> Tensors:
        """`run(True)` if this row has a wide part to deal with, else `run(False)`."""
        return either_way(row.first | (state.is_wide > 0), lambda: run(True), lambda: run(False))

    def with_known_mask(self, belief: Belief) -> Belief:
        """In a model with no diffuse states, replaces the mask by known zeros, which cost nothing."""
        if self.system.program.diffuse.any():
            return belief
        return belief._replace(wide=belief.wide_part._replace(diffuse=Tensor.zeros(len(belief.l))))

    def record(self, before: State, info: FilterInfo) -> Record:
        return self.blank_record()._replace(before=before)

    def blank_record(self) -> Record:
        return Record(Belief.gaussian(NOTHING, Tensor.zeros(0, 0)), before=self.init())

    @staticmethod
    def kept(stages: Stages, is_last: Cell = False) -> Belief:
        """Chooses the posterior to continue from. Standardizing bounds W, but loses digits if z is ill-conditioned."""
        assert stages.unsolved and stages.posterior.wide
        solved = stages.posterior._replace(wide=stages.posterior.wide.with_information())
        return either(stages.is_well_conditioned | is_last, solved, stages.unsolved)

    def stages(self, state: State, row: Row, is_wide: bool) -> Stages:
        if is_wide:
            return self._wide_stages(state, row)
        step = self.system.transition(NOTHING, state.l, row)
        predicted = state.belief(is_wide).predicted(step.l_mean, step.A_L, step.Q_L)
        predicted = predicted if state.wide else or_gaussian_prior(self.system, predicted, row)
        y, H, R = self.system.measurement(NOTHING, predicted.l, row)
        residual, forecast = row.reading.residual(y), Forecast.of(predicted, y, H, R)
        residual, H, R = self._iterated(predicted, row, residual, H, R)
        update, residual, correction = reweighted(self.system, predicted, row, residual, H, R)
        posterior, loglik = predicted.updated(update, residual)
        is_precise = self._is_precise(R, forecast.variances)
        return Stages(step.A_L, predicted, posterior, forecast, H, residual, update, loglik + correction, is_precise)

    def _iterated(self, prior: Belief, row: Row, *linearized: Tensor) -> tuple[Tensor, ...]:
        """From the residual, H and R at the prediction, gives those at the iterated EKF's last estimate."""

        def again(_: Index, linearized: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            update, residual, _correction = reweighted(self.system, prior, row, *linearized)
            point = self._linearization_point(prior, prior.updated(update, residual)[0].standardized().l)
            y, H, R = self.system.measurement(NOTHING, point, row)
            return as_carries((_residual(prior, row, point, y, H), H, R))

        more = max(self.settings.iterations, default=1) - 1
        return jax.lax.fori_loop(0, more, again, as_carries(linearized)) if more else linearized

    @property
    def _narrow(self) -> float:
        return NARROW if self.settings.forward or self.system.partition.linear_as_a_whole else NARROW_IF_LINEARIZED

    def _is_precise(self, R: Tensor, predicted_variances: Tensor) -> Array | bool:
        """Tells whether a smoother must keep this row's covariance as a factor. A filter never needs to."""
        return bool(self.settings.forward) and jnp.any(R.diagonal().vector <= PRECISE * predicted_variances.vector)

    def transition(self, belief: Belief, mean: Tensor, row: Row) -> Transition:
        """Linearizes the transition at `mean`. The predicted mean that it gives is the one for z = 0."""
        point = self._linearization_point(belief, mean)
        step = self.system.transition(NOTHING, point, row)
        return step._replace(l_mean=step.l_mean + step.A_L @ (belief.l - point))

    def _linearization_point(self, belief: Belief, mean: Tensor) -> Tensor:
        """While z is barely determined, the mean has few digits. Where the model is affine, any point will do."""
        return where(self.system.linearized, mean, belief.l)

    @cached_property
    def _constant_if_possible(self) -> Callable[[Tensors], Tensors]:
        """Stops the gradient of what reaches the likelihood only by a linearization point or a diffuse direction."""
        is_needed = self.system.linearized.any() or params_scaling_diffuse_states(self.system.program)
        return (lambda tensors: tensors) if is_needed else jax.lax.stop_gradient

    def _wide_stages(self, state: State, row: Row) -> Stages:
        before = self.with_known_mask(state.belief(True))
        wide = self._constant_if_possible(state.wide)
        assert wide and wide.information
        is_standard = row.first | wide.information.is_standard
        solution = either_way(~is_standard, wide.solution, lambda: Solution.standard(len(state.l)))
        step = self.transition(before, before.standardized(solution).l, row)
        unsolved = or_gaussian_prior(self.system, before.predicted(step.l_mean, step.A_L, step.Q_L), row)
        predicted = unsolved.standardized(solution)

        point = self._linearization_point(unsolved, predicted.l)
        y, H, R = self.system.measurement(NOTHING, point, row)
        forecast = Forecast.of(predicted, y + H @ (predicted.l - point), H, R)
        residual, H, R = self._iterated(unsolved, row, _residual(unsolved, row, point, y, H), H, R)
        is_precise = self._is_precise(R, unsolved._replace(wide=None).marginals(H)[0])
        unsolved, regrouping = _regrouped(
            unsolved, is_precise, self._narrow, where(row.reading.seen[:, None], H, 0.0), R
        )
        update, residual, correction = reweighted(self.system, unsolved, row, residual, H, R)
        unsolved, absorbed = unsolved.absorbed(update, residual)
        solved, loglik = absorbed.wide.solution(), absorbed.loglik + correction
        if self.system.program.diffuse.any():
            after = self._constant_if_possible((absorbed.wide, solved))
            has_diffuse = row.first | jnp.any(wide.diffuse.vector)
            loglik += either_way(has_diffuse, lambda: wide.log_volume(solution) - Wide.log_volume(*after), Tensor.zeros)
        plain = Stages(
            step.A_L, predicted, unsolved.standardized(solved), forecast, H, residual, update, loglik, is_precise
        )
        return plain._replace(regrouping=regrouping, absorbed=absorbed, unsolved=unsolved, solution=solved)


def _residual(prior: Belief, row: Row, point: Tensor, y: Tensor, H: Tensor) -> Tensor:
    """Returns the residual at the `prior`'s l, of a measurement that has the value y and the Jacobian H at `point`."""
    return row.reading.residual(y) + where(row.reading.seen, H @ (point - prior.l), 0.0)


def _regrouped(
    belief: Belief, is_precise: Array | bool, narrow: float, H: Tensor, R: Tensor
) -> tuple[Belief, Regrouping]:
    """Once z is standard normal, the wide part may join P. Beside a precise sensor, P joins the wide part instead."""
    assert belief.wide
    (W, diffuse, information), P = belief.wide, belief.P
    assert information
    eye, zeros = Tensor.eye(len(W)), Tensor.zeros(*W.shape)
    is_standard = information.is_standard & ~jnp.any(diffuse.vector)
    joins = is_standard & belief.wide.is_narrow(P, narrow)[0]
    joined = where(joins, W, 0.0)
    T, noise = blocks(eye, zeros, joined.T, where(joins, 0.0, eye)), blocks(zeros, zeros, zeros, where(joins, eye, 0.0))
    plain = P + (joined @ joined.T).symmetric(), W - joined, Regrouping(T, noise)

    def as_one_factor() -> tuple[Tensor, Tensor, Regrouping]:
        factor = factorize(P)
        lower, basis = triangularized(concatenate([W.T, factor.lower.T]).T)
        d, order = len(W), pivot_order(H @ lower, R.diagonal())
        lower, basis = lower @ order, basis @ blocks(order, zeros, zeros, eye)
        of_r, of_z = factor.solve(factor.lower @ basis[d:]), basis[:d]
        # The noise is diag(0, I) - T T'. The rest of the basis gives it with no cancellation for a vast W to magnify.
        cross = of_r[:, d:] @ of_z[:, d:].T
        noise = blocks(-(of_r[:, :d] @ of_r[:, :d].T), cross, cross.T, of_z[:, d:] @ of_z[:, d:].T)
        return zeros, lower, Regrouping(blocks(zeros, of_r[:, :d], zeros, of_z[:, :d]), noise)

    P, W, regrouping = (
        plain if is_precise is False else either_way(is_standard & is_precise, as_one_factor, lambda: plain)
    )
    return belief._replace(P=P, wide=belief.wide._replace(W=W)), regrouping
