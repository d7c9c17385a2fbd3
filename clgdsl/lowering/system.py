"""The model as JAX functions, for one choice of which states are sampled.

    l' = f_L(n) + A_L(n) l + w_L      n' = f_N(n) + A_N(n) l + w_N      y = h(n) + B(n) l + e

With nothing sampled and a model that is not linear, A and B are Jacobians at l, as the EKF needs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.builtins.distributions import log_of_probability
from clgdsl.compiler.graph.arrays import chosen
from clgdsl.compiler.graph.calculus import jacobian, substitute
from clgdsl.compiler.graph.links import connected
from clgdsl.compiler.graph.nodes import STATE, Expr, apply, array_of, reads, total, traits
from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.compiler.starts import drives
from clgdsl.compiler.transforms.rotations import about_centres
from clgdsl.kernels.gaussian.factor import factorize
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.gaussian.wide import Information, Wide
from clgdsl.kernels.linearization.stencil import Local
from clgdsl.kernels.particles.samplers import are_probabilities
from clgdsl.kernels.precision import precision
from clgdsl.kernels.tensor import NOTHING, Tensor, concatenate, each, where
from clgdsl.kernels.types import Cell
from clgdsl.lowering.drawing import make_draws, nan_if_a_draw_failed
from clgdsl.lowering.emit import Emitter, States
from clgdsl.lowering.rows import Row


class Transition(NamedTuple):
    """The transition's means at the given (n, l), with its Jacobians by l and its noise covariances."""

    n_mean: Tensor
    l_mean: Tensor
    A_N: Tensor
    A_L: Tensor
    Q_N: Tensor
    Q_NL: Tensor
    Q_L: Tensor


class Measurement(NamedTuple):
    mean: Tensor
    B: Tensor
    R: Tensor


class Moments(NamedTuple):
    """A joint Gaussian over (n, l), in blocks."""

    n_mean: Tensor
    l_mean: Tensor
    S_nn: Tensor
    S_nl: Tensor
    S_ll: Tensor


def jacobian_by(program: Program, values: np.ndarray, states: list[int], points: list[int]) -> np.ndarray:
    """The Jacobian, with zeros for the `points`: they have no spread, and a slope there need not be finite."""
    symbols, spread = program.state_symbols, ~np.isin(states, points)
    derivatives = np.full((len(values), len(states)), 0.0, dtype=object)
    derivatives[:, spread] = jacobian(values, [symbols[index] for index in states if index not in points])
    return array_of(derivatives)


class Affine:
    """Expressions as `offset + jacobian @ l`. Only states in which the whole model is affine leave the offset."""

    def __init__(
        self, program: Program, values: np.ndarray, gaussian: list[int], affine: set[int], points: list[int]
    ) -> None:
        symbols = program.state_symbols
        self.jacobian = jacobian_by(program, values, gaussian, points)
        self.columns = [column for column, index in enumerate(gaussian) if index in affine and index not in points]
        self.offset = substitute(values, {symbols[gaussian[column]]: 0.0 for column in self.columns})

    def __call__(self, emit: Emitter, l: Tensor) -> tuple[Tensor, Tensor]:
        derivatives = emit(self.jacobian)
        return emit(self.offset) + derivatives[:, self.columns] @ l[self.columns], derivatives


class System:
    """`wide` lists the states whose prior goes into the belief's wide part, and not into its covariance.

    With `linearizes_draws`, normal noise that enters through a function is not drawn, but is part of the Gaussian.
    """

    def __init__(
        self,
        program: Program,
        partition: Partition,
        sampled: list[int],
        jitter: float = 0.0,
        wide: Sequence[int] = (),
        linearizes_draws: bool = False,
    ) -> None:
        if linearizes_draws:
            partition = replace(partition, points=program.anchors, pinned=[], constants=[])
        self.program, self.partition, self.jitter, self.wide = program, partition, jitter, list(wide)
        self.sampled = sampled
        self.gaussian = [index for index in range(len(program.states)) if index not in sampled]
        self.angles = np.array([state.angle for state in program.states])
        self.normal_sensors = [index for index, sensor in enumerate(program.sensors) if sensor.non_gaussian is None]
        affine = set(self.gaussian if partition.linear_as_a_whole else partition.linear)
        # Of the Gaussian states: those that have no spread, and those that have none as the transition reads them.
        self.points = [] if sampled else partition.points
        self.pinned = [] if sampled else partition.points + partition.pinned
        self._next_n = Affine(program, program.transition.mean[sampled], self.gaussian, affine, self.pinned)
        self._next_l = Affine(program, program.transition.mean[self.gaussian], self.gaussian, affine, self.pinned)
        self._measured = Affine(program, program.measurement.mean, self.gaussian, affine, self.points)
        # Those of a repeated step are its routine's business.
        draws = program.draws if program.steps == 1 else []
        self.draws, self.noise = ([], [draw.symbol for draw in draws]) if linearizes_draws else (draws, [])

    def emitter(self, n: Tensor, l: Tensor, row: Row) -> Emitter:
        return Emitter(row.own_scope(), (self.sampled, n), (self.gaussian, l))

    def prior(self, drawn: Tensor, row: Row) -> Moments:
        """Returns the prior's moments. A sampled state with a non-normal prior takes its value from `drawn`."""
        emit, prior = Emitter(row.own_scope()), self.program.prior
        given = np.array([self.program.states[index].non_gaussian is not None for index in self.sampled])
        S_nn, S_nl, S_ll = self._blocks(np.where(np.isin(range(len(prior.cov)), self.wide), 0.0, prior.cov))
        return Moments(
            where(given, drawn, emit(prior.mean[self.sampled])),
            emit(prior.mean[self.gaussian]),
            emit(array_of(np.where(given, 0.0, S_nn))),
            emit(S_nl),
            emit(S_ll),
        )

    def wide_prior(self, row: Row) -> Wide:
        """Returns the rest of the prior, over the Gaussian states."""
        program, own = self.program, self.wide
        factor = factorize(Emitter(row.own_scope())(array_of(program.prior.cov[np.ix_(own, own)]))).lower
        W = Tensor.of(np.equal.outer(self.gaussian, own)) @ (factor + np.diag(program.diffuse[own]))
        return Wide(W, Tensor.of(program.diffuse[own]), Information.standard(len(own)))

    def transition(self, n: Tensor, l: Tensor, row: Row) -> Transition:
        """Any `noise` is taken to first order."""
        step = self._transition(l, emit := self._drawing(n, l, row, Tensor.zeros(len(self.noise))))
        if not self.noise:
            return step
        return step._replace(Q_L=step.Q_L + transformed(emit(self._slopes_by_noise), Tensor.eye(len(self.noise))))

    def extended_transition(self, row: Row, centre: Tensor, x: Tensor) -> Local:
        """The transition as a function of `x`: the whole state, and then the `noise`. Anchors follow the `centre`."""
        l, noise = x[: len(self.gaussian)], x[len(self.gaussian) :]
        step = self._transition(l, emit := self._drawing(NOTHING, l, row, noise, centre))
        jacobian = concatenate([step.A_L.T, emit(self._slopes_by_noise).T]).T if self.noise else step.A_L
        return Local(step.l_mean, jacobian, step.Q_L)

    def about_anchors_of(self, centre: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the whole state `x` with its rotations about the anchors of `centre`, and the Jacobian of that."""
        every = range(len(x))
        emit = Emitter({"centre": States((every, centre))}, (every, x))
        return emit(self._about_centres[0]), emit(self._about_centres[1])

    def _transition(self, l: Tensor, emit: Emitter) -> Transition:
        (n_mean, A_N), (l_mean, A_L) = self._next_n(emit, l), self._next_l(emit, l)
        Q_N, Q_NL, Q_L = map(emit, self._blocks(self.program.transition.cov))
        if self.jitter:
            Q_N = Q_N + np.diag(~np.isin(self.sampled, self.partition.points)) * self.jitter
        fault = _nan_unless_covariance(self.program.transition.cov, emit)
        fault += nan_if_a_draw_failed(self.program.transition.mean, self.draws, emit.known)
        return Transition(n_mean + fault[self.sampled], l_mean + fault[self.gaussian], A_N, A_L, Q_N, Q_NL, Q_L)

    def tried(self, n: Tensor, l: Tensor, row: Row, categorical_draws: np.ndarray) -> tuple[Row, Cell]:
        """Returns the row with these categorical draws and all its others made, and their log probability."""
        forced = {
            categorical_draw.symbol: jnp.asarray(values)
            for categorical_draw, values in zip(self.program.categorical_draws, categorical_draws, strict=True)
        }
        emit, log_probability = self._drawing(n, l, replace(row, known={**row.known, **forced})), Tensor.zeros()
        known = {draw.symbol: emit.known[draw.symbol] for draw in self.draws}
        for categorical_draw in self.program.categorical_draws:
            valid = are_probabilities(*emit(array_of(categorical_draw.arguments)).cells)
            own = emit(array_of([log_of_probability(chosen(categorical_draw.symbol, categorical_draw.arguments))], ()))
            log_probability += where(valid, own, -math.log(len(categorical_draw.arguments)))
            known[categorical_draw.symbol] = jnp.where(valid, forced[categorical_draw.symbol], math.nan)
        return replace(row, known={**row.known, **known}), log_probability.value

    def prior_log_probability(self, modes: np.ndarray, row: Row) -> Cell:
        """Returns the log prior probability of these values of the categorical states, modes by particles."""
        program = self.program
        distributions = [(program.state_symbols[index], program.states[index].non_gaussian) for index in program.modes]
        terms = [
            log_of_probability(chosen(symbol, distribution.arguments))
            for symbol, distribution in distributions
            if distribution
        ]
        emit = Emitter(row.own_scope(), (program.modes, Tensor.from_array(jnp.asarray(modes))))
        return emit(array_of([total(terms)], ())).value

    def measurement(self, n: Tensor, l: Tensor, row: Row) -> Measurement:
        """Returns the measurements' mean, Jacobian by l, and covariance. A non-normal one has its own moments."""
        emit, cov = self.emitter(n, l, row), self.program.measurement.cov
        mean, B = self._measured(emit, l)
        return Measurement(mean + _nan_unless_covariance(cov, emit), B, emit(cov))

    def guiding_noise(self, n: Tensor, l: Tensor, row: Row) -> Tensor:
        """Returns R for a proposal, with each non-normal measurement replaced by a normal of the same score."""
        return self.emitter(n, l, row)(self._guiding_cov)

    def measurement_jacobian(self, n: Tensor, l: Tensor, row: Row) -> Tensor:
        """The Jacobian of the measurement means by n."""
        return self.emitter(n, l, row)(self._slopes_by_n[0])

    def transition_jacobian(self, n: Tensor, l: Tensor, row: Row) -> Tensor:
        """The Jacobian of the mean of n' by n."""
        return self._drawing(n, l, row)(self._slopes_by_n[1])

    def other_log_likelihood(self, n: Tensor, row: Row) -> Tensor:
        """Returns the log-likelihood of the non-normal measurements, which read sampled states only."""
        return Emitter(row.own_scope(), (self.sampled, n))(self.other_log_density)

    def tails(self, x: Tensor, row: Row, distances: Tensor) -> tuple[Tensor, Tensor]:
        """For each heavy-tailed measurement at this distance from its centre: the variance of the normal whose log
        density has the same slope there, and its own log density. Nothing may be sampled.
        """
        emit = Emitter(row.own_scope() | {"measured": distances.vector}, (self.gaussian, x))
        return emit(self._tails[0]), emit(self._tails[1])

    @cached_property
    def coupled(self) -> np.ndarray:
        """False for each pair of Gaussian states that nothing in the model can ever correlate."""
        program, gaussian = self.program, self.gaussian
        normal = np.ix_(self.normal_sensors, self.normal_sensors)
        links = np.eye(len(program.states), dtype=bool) | (program.transition.cov != 0) | (program.prior.cov != 0)
        links[np.ix_(self.sampled + gaussian, gaussian)] |= (
            np.vstack([self._next_n.jacobian, self._next_l.jacobian]) != 0
        )
        if self.noise:
            links |= (self._slopes_by_noise != 0) @ (self._slopes_by_noise != 0).T
        reads = self._measured.jacobian[self.normal_sensors] != 0
        links[np.ix_(gaussian, gaussian)] |= reads.T @ connected(program.measurement.cov[normal] != 0) @ reads
        return connected(links)[np.ix_(gaussian, gaussian)]

    @cached_property
    def driven_by_wide(self) -> np.ndarray:
        """For each Gaussian state, whether a wide state drives it. Its variance may then be vast."""
        return drives(self.program)[self.gaussian] @ np.isin(range(len(self.angles)), self.wide)

    @cached_property
    def reads_wide(self) -> np.ndarray:
        """For each measurement, whether it reads such a state."""
        return (self._measured.jacobian != 0) @ self.driven_by_wide

    @cached_property
    def linearized(self) -> np.ndarray:
        """For each Gaussian state, whether it matters where the model is linearized in it."""
        program, angles = self.program, [sensor.angle for sensor in self.program.sensors]
        parts = self._next_l.jacobian, self._measured.jacobian, program.measurement.mean[angles]
        mask = reduce(or_, map(reads, (*parts, program.transition.cov, program.measurement.cov)))
        nonlinear = [] if self.partition.linear_as_a_whole else self.partition.nonlinear
        return np.array([bool(program.state_symbols[i].reads & mask) or i in nonlinear for i in self.gaussian])

    @cached_property
    def _slopes_by_noise(self) -> np.ndarray:
        return jacobian(self.program.transition.mean, self.noise)

    @cached_property
    def _about_centres(self) -> tuple[np.ndarray, np.ndarray]:
        program, values = self.program, about_centres(self.program)
        return values, jacobian_by(program, values, list(range(len(values))), program.anchors)

    def _drawing(
        self, n: Tensor, l: Tensor, row: Row, noise: Tensor = NOTHING, centre: Tensor | None = None
    ) -> Emitter:
        """Returns an emitter for the transition into `row`, with its draws made."""
        scope, known = row.transition_scope(), {**row.known, **dict(zip(self.noise, noise.cells, strict=False))}
        if centre is not None:
            scope["centre"] = States((self.gaussian, centre))
        emit = Emitter(scope, (self.sampled, n), (self.gaussian, l), known=known)
        make_draws(self.draws, emit, emit.known, row.keys)
        return emit

    def _blocks(self, cov: np.ndarray) -> list[np.ndarray]:
        n, l = self.sampled, self.gaussian
        return [array_of(cov[np.ix_(rows, columns)]) for rows, columns in ((n, n), (n, l), (l, l))]

    @cached_property
    def _slopes_by_n(self) -> list[np.ndarray]:
        program = self.program
        symbols = [program.state_symbols[index] for index in self.sampled]
        return [jacobian(means, symbols) for means in (program.measurement.mean, program.transition.mean[self.sampled])]

    def _reading(self, index: int) -> Expr:
        """Returns the readings, with each angle moved by whole turns to lie nearest to its prediction."""
        y, centre = self.program.graph.symbol("measured", index), self.program.measurement.mean.tolist()[index]
        return centre + apply("wrap", y - centre) if self.program.sensors[index].angle else y

    @cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        variances: list[Expr] = [1.0] * len(self.program.sensors)
        log_densities = list(variances)
        for index, sensor in enumerate(self.program.sensors):
            if sensor.non_gaussian and (log_density := sensor.non_gaussian.family.log_density):
                distance, arguments = self.program.graph.symbol("measured", index), sensor.non_gaussian.arguments
                log_densities[index] = log_density(distance + sensor.non_gaussian.family.centre(*arguments), *arguments)
                variances[index] = -distance / jacobian([log_densities[index]], [distance]).item()
        return array_of(variances), array_of(log_densities)

    @cached_property
    def _guiding_cov(self) -> np.ndarray:
        cov = self.program.measurement.cov.astype(object)
        for index, sensor in enumerate(self.program.sensors):
            if not sensor.non_gaussian:
                continue
            family, y = sensor.non_gaussian.family, self._reading(index)
            if family.guide_variance:
                cov[index, index] = family.guide_variance(y, *sensor.non_gaussian.arguments)
            elif family.largest or family.support[0] == 0:
                # Such means are often exponentials, where a linear step to a far larger reading would overshoot.
                leap = y - 2.0 * self.program.measurement.mean[index] - 3.0 * apply("sqrt", cov[index, index])
                cov[index, index] = cov[index, index] + apply("where", apply(">", leap, 0.0), leap * leap, 0.0)
        return array_of(cov)

    @cached_property
    def other_log_density(self) -> np.ndarray:
        """The expression for `other_log_likelihood`."""
        return array_of([self.others(is_smooth=False)], ())

    def others(self, is_smooth: bool) -> Expr:
        """Returns the log density of the measurements that are not normal, or the same with its corners rounded."""
        terms = []
        for index, sensor in enumerate(self.program.sensors):
            if (own := sensor.non_gaussian) and (
                density := (is_smooth and own.family.rounded) or own.family.log_density
            ):
                y = self.program.graph.symbol("measured", index)
                terms.append(apply("where", apply("==", y, y), density(self._reading(index), *own.arguments), 0.0))
        return total(terms)


def _nan_unless_covariance(cov: np.ndarray, emit: Emitter) -> Tensor:
    """Zeros, or NaNs where a covariance that depends on the state has a correlation that none can have."""
    correlated = np.flatnonzero((cov != 0).sum(0) > 1).tolist()
    block = array_of(cov[np.ix_(correlated, correlated)])
    if not traits(block) & STATE:
        return Tensor.zeros(len(cov))
    given = emit(block)
    lower = factorize(given).lower
    scale = given.diagonal()[:, None] * given.diagonal()[None, :]
    most = (10 * precision().agreement) ** 2
    wrong = each(lambda gap, size: jnp.where(gap * gap > most * size, math.nan, 0.0), lower @ lower.T - given, scale)
    return Tensor.of(np.isin(np.arange(len(cov)), correlated)) * wrong.sum().sum()
