"""The adaptive turbo filter: each particle is a Gaussian over the whole state, split only where the model is nonlinear.

A row has two stages, the transition and the measurement. Each linearizes the model over every particle's spread. If
too much is left over, it splits the particles and linearizes again. docs/mathematics.md has the equations.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.filters.base import Filter, FilterInfo, Forecast, Lineage, Record
from clgdsl.filters.branching import Branching
from clgdsl.filters.spreads import Spreads
from clgdsl.filters.steps import DEFENSIVE, auxiliary_resampling, auxiliary_weights, or_gaussian_prior, weighed
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import NEGLIGIBLE_VARIANCE
from clgdsl.kernels.gaussian.quadrature import FEW_POINTS, few_normal_points
from clgdsl.kernels.gaussian.wide import Wide
from clgdsl.kernels.linearization.axes import Axes, pinned
from clgdsl.kernels.linearization.grid import absorbed_on_a_grid
from clgdsl.kernels.linearization.splitting import drawn_part, guided_draw, split, typical
from clgdsl.kernels.linearization.stencil import Form, Linear, Local, linearize, quadratize
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights, effective_size, normalized
from clgdsl.kernels.tensor import NOTHING, Tensor, diagonal_matrix, each, either, finite, take, where
from clgdsl.kernels.types import Array, Cell, Index
from clgdsl.lowering.curves import Curves
from clgdsl.lowering.priors import draw_priors
from clgdsl.lowering.rows import Row
from clgdsl.planning.conditions import Structure, normal_transition

# The variance that linearizing may leave over with REFERENCE_COUNT particles, as a share of a sensor's noise and of a
# predicted variance. Both fall as the root of the number of particles, so the filter converges.
MEASUREMENT_TOLERANCE, TRANSITION_TOLERANCE, REFERENCE_COUNT = 0.25, 0.01, 1000
# In more dimensions than these few, particles lie further apart, and the tolerances grow by this power.
FEW_DIMENSIONS, DIMENSION_POWER = 3, 2
# An error below this share of the tolerance is split only on some rows, at random, since a split costs a pass.
WORTH_A_PASS = 0.1
# Bounds the cost of a row where no split helps. It is enough to narrow an sd by a factor of 1e12.
MOST_SPLITS = 24
# Resampling and guides aim at the posterior to this power, and weights make up for it. That keeps particles in the
# tails and the lesser humps, where the truth may turn out to be and no noise would bring them back.
TEMPER = 0.5
# One Gaussian has a probe for each this many particles. A reading more sds off than this may come from beyond them all.
PARTICLES_FOR_A_PROBE, UNFORESEEN = 32, 4.0
PROBE, TRANSITION, MEASUREMENT, BRANCH, CONSTANTS = range(5)
Found = TypeVar("Found")


class Draws(NamedTuple):
    """A row's random numbers. The number of splits is not known ahead, so theirs are made from `key` when needed."""

    key: jax.Array
    probe: jax.Array


class Pass(NamedTuple, Generic[Found]):
    """The state of a stage's loop. `belief` is what the next pass starts from."""

    number: Index
    again: Cell
    belief: Belief
    found: Found


class Update(NamedTuple):
    """What the measurement stage finds besides the updated particles."""

    loglik: Tensor
    ancestors: jax.Array
    effective_parents: Cell


class Adaptive(Filter[Belief, jax.Array]):
    selection_power = TEMPER

    def sampled(self, program: Program, partition: Partition) -> list[int]:
        return []

    @cached_property
    def branching(self) -> Branching:
        return Branching(self.system, self.count, self.selection_power)

    @property
    def order(self) -> np.ndarray | None:
        return self.branching.order

    @cached_property
    def may_merge(self) -> bool:
        """Whether one Gaussian can do a row, which it cannot where particles must draw modes or noise."""
        return self.count > 1 and not normal_transition(Structure(self.system.program, self.system.partition))

    @cached_property
    def curves(self) -> Curves:
        return Curves(self.system)

    def as_state(self, belief: Belief) -> Belief:
        spread = ~np.isin(range(len(belief.l)), self.system.points)
        P = belief.P.as_carry(self.count, np.outer(spread, spread))
        wide = belief.wide and belief.wide.as_carry(self.count, self.count)
        return Belief(belief.weights, NOTHING, belief.l.as_carry(self.count), P, wide)

    def copies(self, belief: Belief) -> Belief:
        """Gives each particle the one Gaussian of this belief. A belief that has as many particles stays as it is."""
        weights = belief.weights if belief.weights.size == self.count else Weights.uniform(self.count)
        return self.as_state(belief._replace(weights=weights))

    def init(self, first_row: Row | None = None, key: int = 0) -> Belief:
        states = self.system.gaussian
        means = variances = np.zeros((len(states), 1))
        if first_row:
            # The usual rate for the width of a kernel in a density estimate.
            kept = 0.5 * self.count ** (-2 / (4 + self._non_gaussian_prior.sum()))
            means, variances = draw_priors(first_row, states, self.count, key, kept)
        cov = np.eye(len(states))[..., None] * variances
        return self.as_state(
            Belief(Weights.uniform(self.count), NOTHING, Tensor.from_array(means), Tensor.from_array(cov))
        )

    def draw(self, key: jax.Array, row_number: Array) -> jax.Array:
        """Returns just the key, since a row that one Gaussian does needs no random numbers."""
        return key

    def step(self, state: Belief, row: Row, draws: jax.Array) -> tuple[Belief, FilterInfo]:
        return self._step(state, row, draws)[:2]

    def unsplit_step(self, state: Belief, row: Row, count: int) -> tuple[Belief, FilterInfo, jax.Array]:
        """Does a row with one Gaussian. Also returns its linearization error, in tolerances for `count` particles."""
        curves, normal = self.curves, self.system.normal_sensors
        before, after = (
            Tensor.from_array(jnp.asarray(few_normal_points(k, max(FEW_POINTS, count // PARTICLES_FOR_A_PROBE))))
            for k in (curves.transition_form.dimension, curves.measurement_form.dimension)
        )
        axes, linear = self.transition(state.extended(len(self.system.noise)), row, before)
        predicted = self._or_prior(state, self._moved(axes, linear), row)
        axes = curves.measurement_axes(predicted, row)
        posterior, loglik, error, measured = self._measured(axes, row, after)
        errors = [
            where(row.first, 0.0, _in_tolerances(linear.linearization_error, TRANSITION_TOLERANCE, count)),
            _in_tolerances(_where_the_data_lead(error, axes.moments_of_z(posterior)[0]), MEASUREMENT_TOLERANCE, count),
        ]
        info = weighed(predicted, posterior, loglik)
        if measured:
            info = info._replace(forecast=(forecast := Forecast.of(predicted, *measured[:3])))
            misses, curved = row.reading.select(normal).residual(forecast.mean), curves.measurement_form.curved
            unforeseen = each(lambda miss, variance: 1.0 * (miss**2 > UNFORESEEN**2 * variance), misses, forecast[1])
            errors.append(diagonal_matrix(where(forecast.undetermined, 0.0, unforeseen)[curved]))
        if len(normal) < len(self.system.program.sensors) or curves.varying:
            z = few_normal_points(len(curves.measurement_form.nonlinear_states))
            points, forecast = self._forecast(predicted, row, Tensor.from_array(jnp.asarray(z)))
            if info.forecast and (fixed := [place for place in range(len(normal)) if place not in curves.varying]):
                forecast = forecast.with_rows(
                    [normal[at] for at in fixed], Forecast(*(x[fixed] for x in info.forecast))
                )
            info = info._replace(points=points._replace(weights=Weights.uniform(z.shape[1])), forecast=forecast)
        return self.as_state(info.posterior), info, reduce(jnp.maximum, (own.diagonal().sum().vector for own in errors))

    def _step(self, state: Belief, row: Row, row_key: jax.Array) -> tuple[Belief, FilterInfo, Array]:
        """Does the step, and also returns the probability with which each particle's branch was kept."""
        size = len(self.system.partition.nonlinear) + len(self.system.noise)
        u = random.even_uniform(random.subkey(row_key, PROBE), row.number, size, self.count, in_runs=True)
        draws = Draws(row_key, random.normal_quantile(u))
        key = random.subkey(draws.key, BRANCH)
        branches = self.branching.selected(state, key)
        belief, row = self._drawn(self._with_points(branches.belief, row, key), row, draws)
        parents, moved = self._predict(self.as_state(belief.extended(len(self.system.noise))), row, draws)
        predicted = self._or_prior(state, moved, row)
        updated, update = self._update(predicted, row, draws)
        points, forecast = self._forecast(predicted, row, Tensor.from_array(draws.probe))
        lineage = Lineage(update.ancestors, update.effective_parents, parents, branches.parents)
        if self.system.partition.constants:
            lineage = lineage._replace(draws=self.branching.draws_in(row))
        info = weighed(predicted, updated, update.loglik)._replace(forecast=forecast, lineage=lineage, points=points)
        return self.as_state(info.posterior), info, branches.keep_probability

    def record(self, before: Belief, info: FilterInfo) -> Record:
        assert info.lineage.parents
        return Record(
            self._recorded(info.posterior), info.lineage._replace(parents=self._recorded(info.lineage.parents))
        )

    def blank_record(self) -> Record:
        branch_parents = None if self.order is None else np.zeros(self.count)
        blank, parents = (self._recorded(self.init().extended(size)) for size in (0, len(self.system.noise)))
        draws = Tensor.zeros(len(self.system.draws)).as_carry(self.count) if self.system.partition.constants else None
        return Record(blank, Lineage(np.zeros(self.count), parents=parents, branch_parents=branch_parents, draws=draws))

    def _recorded(self, belief: Belief) -> Belief:
        """Every row's record has the same form. Standardized z need no information, which saves room."""
        if self.system.wide:
            belief = belief.standardized()
            wide = belief.wide or Wide.blank(len(belief.l), len(self.system.wide))
            belief = belief._replace(wide=wide._replace(information=None))
        return self.copies(belief)

    def transition(self, belief: Belief, row: Row, probe: Tensor | None = None) -> tuple[Axes, Linear]:
        """Linearizes the transition into `row` over each particle, which must have been extended by the noise."""
        form, axes = self.curves.transition_form, self.curves.transition_axes(belief, row)

        def resolution(centre: Local) -> Tensor:
            return _precisions(Forecast.of(Belief.gaussian(axes.mean, axes.cov), *centre).variances, centre.value)

        return axes, linearize(partial(self.curves.transition, row, axes.mean), form, axes, resolution, probe)

    def _with_points(self, belief: Belief, row: Row, key: jax.Array) -> Belief:
        """Draws in full the states on which the arguments of a non-normal distribution depend."""
        if not (states := self.system.partition.pinned):
            return belief
        z = Tensor.from_array(random.normal_quantile(self._even(key, row, 12, len(states))))
        return pinned(belief, states, z)

    def _drawn(self, belief: Belief, row: Row, draws: Draws) -> tuple[Belief, Row]:
        """Makes the row's draws. Any constants are drawn for that alone, and then updated by what came out."""
        branching, constants = self.branching, self.system.partition.constants
        if not constants:
            row, log_probability = branching.with_draws(belief.l, row)
            return branching.weighed(belief, log_probability), row

        def one_pass(now: Pass) -> Pass:
            key, axes = random.subkey(random.subkey(draws.key, CONSTANTS), now.number), Axes.of(now.belief, constants)
            z = Tensor.from_array(random.normal(random.subkey(key, 2), len(constants), self.count))
            tried, log_probability = branching.with_draws(axes.mean + axes.C @ z, row)
            exact, probe = partial(self.curves.draws_log_likelihood, tried), Tensor.from_array(draws.probe[: len(z)])
            quadratic = quadratize(exact, self.curves.draws_form, axes, probe)
            weights = branching.weighed(now.belief, log_probability).weights
            excess, wanted = self._excess(
                quadratic.linearization_error,
                MEASUREMENT_TOLERANCE,
                normalized(weights.log)[0].normalized,
                now.number,
                key,
            )
            after = lax.cond(
                again := wanted & ~row.first,
                lambda: self._split(axes, excess, key, row, 16 + now.number),
                lambda: self.as_state(quadratic.absorbed(axes, exact)[0]._replace(weights=weights)),
            )
            return Pass(now.number + 1, again, after, branching.draws_in(tried))

        start = Pass(0, True, self.as_state(belief), Tensor.zeros(len(self.system.draws)).as_carry(self.count))
        end = lax.while_loop(lambda now: now.again, one_pass, start)
        return end.belief, branching.with_known(row, end.found)

    def _split(self, axes: Axes, excess: Tensor, key: jax.Array, row: Row, turn: Index) -> Belief:
        e = Tensor.from_array(random.normal_quantile(self._even(key, row, turn, len(excess))))
        return self.as_state(split(axes, drawn_part(excess), e))

    def _predict(self, state: Belief, row: Row, draws: Draws) -> tuple[Belief, Belief]:
        """Splits until the transition is linear enough. Returns the previous row's particles, and their predictions."""
        k = self.curves.transition_form.dimension

        def one_pass(now: Pass) -> Pass:
            key = random.subkey(random.subkey(draws.key, TRANSITION), now.number)
            axes, linear = self.transition(now.belief, row, Tensor.from_array(draws.probe[:k]))
            excess, wanted = self._excess(
                linear.linearization_error, TRANSITION_TOLERANCE, now.belief.weights.normalized, now.number, key
            )
            again = wanted & ~row.first

            def narrower() -> tuple[Belief, Belief]:
                return self._split(axes, excess, key, row, 4 + now.number), now.found

            return Pass(
                now.number + 1, again, *lax.cond(again, narrower, lambda: (now.belief, self._moved(axes, linear)))
            )

        if not k:
            return state, self._moved(*self.transition(state, row))
        return lax.while_loop(
            lambda now: now.again,
            one_pass,
            Pass(0, True, state, self.as_state(state.leading(len(self.system.gaussian)))),
        )[2:]

    def _moved(self, axes: Axes, linear: Linear) -> Belief:
        return self.as_state(axes.belief.predicted(linear.at(axes.belief.l, axes), linear.jacobian, linear.noise))

    def _or_prior(self, state: Belief, moved: Belief, row: Row) -> Belief:
        predicted, drawn = or_gaussian_prior(self.system, moved, row), self._non_gaussian_prior
        mean, cov = where(drawn, state.l, predicted.l), where(np.diag(drawn), state.P, predicted.P)
        return self.as_state(either(row.first, predicted._replace(weights=state.weights, l=mean, P=cov), predicted))

    def _update(self, predicted: Belief, row: Row, draws: Draws) -> tuple[Belief, Update]:
        """Linearizes and updates. If the error is too large, resamples, splits guided by that update, and repeats."""
        k, below = self.curves.measurement_form.dimension, self.settings.resample_below

        def one_pass(now: Pass) -> Pass:
            key, belief = random.subkey(random.subkey(draws.key, MEASUREMENT), now.number), now.belief
            axes = self.curves.measurement_axes(belief, row)
            posterior, loglik, linearization_error, _ = self._measured(axes, row, Tensor.from_array(draws.probe[:k]))
            z_mean, z_cov = axes.moments_of_z(posterior)
            probabilities = auxiliary_weights(normalized(belief.weights.log * TEMPER)[0], loglik * TEMPER)
            excess, wanted = self._excess(
                _where_the_data_lead(linearization_error, z_mean), MEASUREMENT_TOLERANCE, probabilities, now.number, key
            )
            uneven = effective_size(probabilities) < below * self.count
            again = wanted | (uneven & (now.number == 0))

            def narrower() -> tuple[Belief, Update]:
                chosen, weights = auxiliary_resampling(
                    probabilities, belief.weights, below, random.uniform(random.subkey(key, 2)), self.order
                )
                drawn = take(belief, chosen)._replace(weights=weights)
                if k:
                    u = self._even(key, row, 8 + now.number, k)
                    drawn = _guided_split(
                        self.curves.measurement_axes(drawn, row),
                        *take((excess, z_mean, z_cov * (1 / TEMPER)), chosen),
                        u,
                    )
                parents = jnp.minimum(now.found.effective_parents, effective_size(probabilities))
                return self.as_state(drawn), Update(now.found.loglik, now.found.ancestors[chosen], parents)

            def done() -> tuple[Belief, Update]:
                return self.as_state(posterior), now.found._replace(loglik=loglik.as_carry(self.count))

            return Pass(now.number + 1, again, *lax.cond(again, narrower, done))

        nothing_yet = Update(
            Tensor.zeros().as_carry(self.count), jnp.arange(self.count, dtype=jnp.int32), np.array(np.inf)
        )
        return lax.while_loop(lambda now: now.again, one_pass, Pass(0, True, predicted, nothing_yet))[2:]

    def _measured(self, axes: Axes, row: Row, probe: Tensor) -> tuple[Belief, Tensor, Tensor, Linear | None]:
        """Returns each particle's posterior, log-likelihood and linearization error, and its normal sensors' form."""
        curves, normal = self.curves, self.system.normal_sensors
        belief, loglik, error = axes.belief, Tensor.zeros(), Tensor.zeros(len(probe), len(probe))
        if len(normal) < len(self.system.program.sensors):
            belief, loglik, error = self._absorbed(
                partial(curves.log_likelihood, row), curves.log_likelihood_form, axes, probe
            )
        if not normal:
            return belief, loglik, error, None
        reading = row.reading.select(normal)

        def resolution(centre: Local) -> Tensor:
            return where(
                reading.seen[curves.measurement_form.curved], _precisions(centre.noise.diagonal(), centre.value), 0.0
            )

        linear = linearize(partial(curves.measurement, row), curves.measurement_form, axes, resolution, probe)
        belief, evidence = belief.conditioned(reading, linear.at(belief.l, axes), linear.jacobian, linear.noise)
        if curves.varying:
            spreads, updated = Spreads(curves, row, axes, linear), Axes.of(belief, axes.nonlinear)
            belief, log_ratio, left = self._absorbed(spreads.log_ratio, curves.spreads_form, updated, probe)
            evidence, error = evidence + log_ratio, error + left + spreads.linearization_error()
        return belief, loglik + evidence, error + linear.linearization_error, linear

    def _absorbed(
        self, log_likelihood: Callable[[Tensor], Local], form: Form, axes: Axes, probe: Tensor
    ) -> tuple[Belief, Tensor, Tensor]:
        """Returns the Gaussian times the likelihood, the log of its integral, and the linearization error."""
        if self.count == len(probe) == 1:
            return absorbed_on_a_grid(log_likelihood, axes)
        quadratic = quadratize(log_likelihood, form, axes, probe)
        return *quadratic.absorbed(axes, log_likelihood), quadratic.linearization_error

    def _forecast(self, predicted: Belief, row: Row, z: Tensor) -> tuple[Belief, Forecast]:
        """Predicts the measurements. The nonlinear states are drawn in full, so each particle's moments are exact."""
        nonlinear_states, predicted = self.curves.measurement_form.nonlinear_states, predicted.standardized()
        if self.system.program.landmarks:
            # A row reads few of them, and to draw them all would cost the cube of their number.
            axes, nonlinear_states = self.curves.measurement_axes(predicted, row), []
        else:
            axes = Axes.of(predicted, nonlinear_states)
        x = axes.mean + axes.C @ z[: axes.C.shape[1]]
        mean, B, R = self.system.measurement(NOTHING, x, row)
        B = where(np.isin(self.system.gaussian, nonlinear_states), 0.0, B) if nonlinear_states else finite(B)
        (variances, undetermined), drawn = predicted.marginals(B), B @ axes.C
        left = each(lambda variance: jnp.maximum(variance, 0.0), variances - (drawn * drawn).T.sum())
        return predicted._replace(l=x), Forecast(mean, left + R.diagonal(), undetermined)

    def _excess(
        self, linearization_error: Tensor, tolerance: float, probabilities: Array, splits: Index, key: jax.Array
    ) -> tuple[Tensor, jax.Array]:
        """Returns the linearization error in units of the tolerance, and whether to split once more."""
        excess = _in_tolerances(linearization_error, tolerance, self.count)
        usual = typical(excess, probabilities)
        least = jnp.where(splits == 0, WORTH_A_PASS * random.uniform(random.subkey(key, 0)), 1.0)
        return excess * jnp.maximum(1.0, WORTH_A_PASS / (usual + 1e-12)), (usual > least) & (splits < MOST_SPLITS)

    def _even(self, key: jax.Array, row: Row, turn: Index, size: int) -> jax.Array:
        """Returns evenly spread uniforms. After the first row, each run of neighbouring particles is even by itself."""
        return random.even_uniform(random.subkey(key, 1), row.number + turn, size, self.count, in_runs=~row.first)

    @cached_property
    def _non_gaussian_prior(self) -> np.ndarray:
        return np.array([state.non_gaussian is not None for state in self.system.program.states])


def _guided_split(axes: Axes, excess: Tensor, z_mean: Tensor, z_cov: Tensor, u: jax.Array) -> Belief:
    D, (normals, blind) = drawn_part(excess), map(Tensor.from_array, random.normals_and_choice(u, DEFENSIVE))
    e, log_factors = guided_draw(D, z_mean, z_cov, normals, blind, DEFENSIVE)
    weights = Weights.from_logs(axes.belief.weights.log + log_factors)
    return split(axes, D, e)._replace(weights=weights)


def _in_tolerances(linearization_error: Tensor, tolerance: float, count: int) -> Tensor:
    dimension = max(1.0, len(linearization_error) / FEW_DIMENSIONS) ** DIMENSION_POWER
    return linearization_error * ((count / REFERENCE_COUNT) ** 0.5 / (tolerance * dimension))


def _where_the_data_lead(linearization_error: Tensor, z_mean: Tensor) -> Tensor:
    """The error was measured about the prediction, and matters more if the data lead far from there."""
    far = z_mean @ z_mean * (1 / (2 * len(z_mean) + 2))
    return linearization_error * (far * far + 1.0)


def _precisions(variances: Tensor, values: Tensor) -> Tensor:
    """Inverts the variances, with a floor so that rounding never counts as linearization error."""
    return each(
        lambda variance: 1 / (variance + 1e-200), finite(variances + values * values * NEGLIGIBLE_VARIANCE, 1.0)
    )
