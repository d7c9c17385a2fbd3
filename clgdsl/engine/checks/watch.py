"""Watches a particle filter, row by row, for what its effective sample size cannot see.

docs/mathematics.md has the reasoning, and docs/methods.md the rates of right and false alarms.
"""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.compiler.partition import reached_by_noise
from clgdsl.engine.records import Checks
from clgdsl.filters.base import Filter, FilterInfo
from clgdsl.filters.predictions import Predictions
from clgdsl.filters.steps import about_common_anchors
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.gaussian.factor import NEGLIGIBLE_VARIANCE, inverse_or_zero
from clgdsl.kernels.gaussian.kalman import Reading, transformed
from clgdsl.kernels.linearization.stencil import linearize
from clgdsl.kernels.particles.weights import Weights, concentration
from clgdsl.kernels.tensor import NOTHING, Tensor, as_array_code, diagonal_matrix, each, finite, where
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.curves import Curves
from clgdsl.lowering.emit import States
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System

# Resampling keeps the particles in order, so each of these blocks of neighbours is a few families.
BLOCKS = 8
# An error of this many sds means that few families were left. Only then can particles be to blame for a misfit.
RISKY = 0.25
# If the sd then falls this many times, the place was picked from too few, and the true one may have had no particle.
NARROWING = 30.0
# A track is astray once the error has been above ASTRAY sds on PATIENCE more rows than below.
ASTRAY, PATIENCE = 2.0, 12
# One lost state must not swamp the average error over the states, so each counts as at most this many sds.
LARGEST_ERROR = 10.0
# Squared errors, in predicted sds, are cut at CLIP^2 and count as far as they pass the usual.
CLIP, USUAL, USUAL_IF_NOT_NORMAL = 3.0, 2.0, 4.5
# When two particles come to share a parent with probability p, the cloud's variance is expected to shrink by the share
# p, as in Wright and Fisher's genetic drift. The error's variance grows by this many times that, for the noisy weights.
DRIFT = 3.0
# The check for thinning runs two Kalman filters over the whole state, which are too slow past this size.
MOST_STATES = 64
# The alarm for a misfit is at BASE + GROWTH log(rows), since a longer record has more chances to pass a fixed limit.
# The sum stops HEADROOM above that, so that the alarm ends soon after the misfit does.
BASE, GROWTH, HEADROOM = 6, 3, 10


class Shadow(NamedTuple):
    """The particles' own moments, and those of the error in their mean."""

    mean: Tensor
    cov: Tensor
    error_mean: Tensor
    error_cov: Tensor
    # The sum of the squared weights.
    concentration: Cell
    doubt: Cell


class WatchState(NamedTuple):
    risk: Cell
    misfit: Tensor
    shadow: Shadow | None
    # For each state, the largest variance at which it has rested on few families.
    sparse: Tensor
    error: Cell = 0.0


class Watch:
    def __init__(self, watched: Filter) -> None:
        self.system, self.count = watched.system, watched.count
        self.whole = System(self.system.program, self.system.partition, [], self.system.jitter)
        self.size = len(self.whole.gaussian)
        self.normal = np.array([sensor.non_gaussian is None for sensor in self.system.program.sensors])
        # A count or a mode may well become certain.
        self.is_continuous = ~np.isin(range(self.size), self.system.partition.points)
        partition, is_noisy = self.system.partition, reached_by_noise(self.system.program)
        self.constants = [index for index in partition.constants + partition.pinned if not is_noisy[index]]
        # Only states that are drawn as points can thin out, and only a normal transition can be shadowed.
        self.has_shadow = bool(self.system.sampled) and self.size <= MOST_STATES and not self.system.program.jumps

    @cached_property
    def curves(self) -> Curves:
        return Curves(self.whole)

    def init(self) -> WatchState:
        vector, matrix = Tensor.zeros(self.size), Tensor.zeros(self.size, self.size)
        shadow = _as_carry(Shadow(vector, matrix, vector, matrix, 0.0, 0.0)) if self.has_shadow else None
        return WatchState(0.0, Tensor.zeros(len(self.normal)).as_carry(1), shadow, vector.as_carry(1))

    def step(self, state: WatchState, info: FilterInfo, row: Row, predicted: Predictions) -> tuple[WatchState, Checks]:
        weights, n, l, P, _ = about_common_anchors(self.system, info.posterior.collapsed())
        x = States((self.system.sampled, n), (self.system.gaussian, l)).tensor
        mean, deviations = centred(weights, x, self.whole.angles)
        place = Tensor.of(np.eye(self.size)[:, self.system.gaussian])
        # A state that is known exactly has no error beyond rounding.
        variances = (
            weights.mean(deviations * deviations)
            + place @ weights.mean(P.diagonal())
            + mean * mean * NEGLIGIBLE_VARIANCE
        )
        by_chance = deviations if (dropped := info.lineage.drop_probability) is None else deviations * jnp.sqrt(dropped)
        shares = _between_blocks(weights, by_chance) * each(inverse_or_zero, variances)
        risk = jnp.maximum(state.risk, jnp.sqrt(jnp.max(shares.vector)))
        sparse, uncovered_state = self._coverage(state.sparse, shares, variances, info.predicted)

        seen, sds = where(predicted.summary.undetermined, 0.0, row.reading.seen), predicted.residual_sds
        residuals = where(seen, finite(predicted.residuals), 0.0)
        z = each(lambda z: jnp.clip(z, -CLIP, CLIP), finite(residuals * each(inverse_or_zero, sds)))
        gain = where(seen, z * z - np.where(self.normal, USUAL, USUAL_IF_NOT_NORMAL), 0.0)
        # Page's cumulative sum.
        limit = BASE + GROWTH * jnp.log(row.number + 1)
        misfit = each(lambda total: jnp.clip(total, 0.0, limit + HEADROOM), state.misfit + gain).as_carry(1)
        misfit_sensor = _worst(misfit, (jnp.max(misfit.vector) > limit) & (risk > RISKY))

        shadow, thinned_state = state.shadow, Checks().thinned_state
        within = transformed(place, weights.mean(P)) if shadow else NOTHING
        if shadow and info.posterior.wide:
            # Its plain covariances cannot follow a wide part, so it starts once that is gone.
            none, squares = Tensor.zeros(self.size, self.size), jnp.sum(weights.normalized**2)
            shadow = _as_carry(Shadow(mean, weights.cov(deviations) + within, none[0], none, squares, 0.0))
        elif shadow:
            readings = Reading(where(self.normal, residuals, z * sds), seen, np.zeros(len(z)))
            shadow, errors = as_array_code(
                partial(self._follow, shadow, info, row, readings, sds, (mean, deviations, within))
            )
            shadow = _as_carry(shadow)
            astray = shadow.doubt > PATIENCE
            shares, thinned_state = where(astray, errors, shares), _worst(errors, astray)
        error = jnp.sqrt(jnp.mean(jnp.minimum(shares.vector, LARGEST_ERROR**2))) if self.count > 1 else 1.0
        # One Gaussian has the error of the particles that it was made from, and a constant never forgets one.
        error = jnp.where(info.lineage.is_single, state.error, error)
        if self.constants:
            error = jnp.maximum(jnp.maximum(error, state.error), jnp.sqrt(jnp.max(shares[self.constants].vector)))
        return WatchState(risk, misfit, shadow, sparse, error), Checks(
            error=error,
            thinned_state=thinned_state,
            misfit_sensor=misfit_sensor,
            uncovered_state=uncovered_state,
        )

    def _coverage(self, sparse: Tensor, shares: Tensor, variances: Tensor, predicted: Belief) -> tuple[Tensor, Cell]:
        """Finds a state whose prediction has narrowed far since it rested on few families. Noise would let it back."""
        sparse = where(each(lambda share: share > RISKY**2, shares), each(jnp.maximum, sparse, variances), sparse)
        weights, n, l, P, _ = predicted
        deviations = centred(
            weights, States((self.system.sampled, n), (self.system.gaussian, l)).tensor, self.whole.angles
        )[1]
        within = Tensor.of(np.eye(self.size)[:, self.system.gaussian]) @ weights.mean(P.diagonal())
        now = each(jnp.fmax, variances, weights.mean(deviations * deviations) + within)
        narrowing = where(self.is_continuous, sparse * each(inverse_or_zero, now), 0.0)
        is_uncovered = jnp.max(narrowing.vector) > NARROWING**2
        return where(is_uncovered, 0.0, sparse).as_carry(1), _worst(narrowing, is_uncovered)

    def _follow(
        self, before: Shadow, info: FilterInfo, row: Row, readings: Reading, sds: Tensor, cloud: tuple[Tensor, ...]
    ) -> tuple[Shadow, Tensor]:
        """Advances the check for thinning, and returns each state's squared error in units of its stated variance.

        Two Kalman filters are linearized over the particles' spread. One starts each row from their covariance, and
        the other adds the error that is unknown so far. The difference between their updates is the new error.
        """
        (mean, deviations, within), weights = cloud, info.posterior.weights
        # Between two humps the tangent at the mean may be unstable, where no particle is.
        axes = self.curves.transition_axes(Belief.gaussian(before.mean, before.cov), row)
        moved = partial(self.curves.transition, row, axes.mean)
        step = linearize(moved, self.curves.transition_form, axes, lambda centre: centre.value * 0.0, None)
        A, second, prior = finite(step.jacobian), Tensor.of(jnp.array([0.0, 1.0])), self.whole.prior(NOTHING, row)
        P = where(row.first, prior.S_ll, transformed(A, before.cov + before.error_cov * second) + finite(step.noise))
        offset = A @ before.error_mean * second
        _, H, R = map(finite, self.whole.measurement(NOTHING, where(row.first, prior.l_mean, step.mean), row))
        # What the particles' predictions spread beyond the linear ones counts as noise.
        linear = ((H @ _pick(P, 0)) * H).T.sum() + R.diagonal()
        R += diagonal_matrix(each(lambda more: jnp.maximum(more, 0.0), finite(sds * sds - linear)))
        offset, after = Belief.gaussian(offset, P).conditioned(readings, H @ offset, H, R)[0].moments
        expected = _pick(after, 0)

        squares = jnp.sum(weights.normalized**2)
        ancestors = info.lineage.ancestors
        families = squares if ancestors is None else concentration(ancestors, self.count, weights.normalized)
        lost = jnp.clip(DRIFT * jnp.where(row.first, squares, families - before.concentration), 0.0, 1.0)
        scatter = weights.cov(deviations)
        error_mean = finite(_pick(offset, 1) - _pick(offset, 0))
        # After a collapse the scatter is gone, so what it should have been takes over.
        error_cov = finite(_pick(after, 1) - expected + (scatter + expected * lost) * lost)
        cov = scatter + within
        rounding = mean * mean * NEGLIGIBLE_VARIANCE + _pick(P, 0).diagonal() * 1e-14
        errors = (error_mean * error_mean + error_cov.diagonal()) * each(inverse_or_zero, cov.diagonal() + rounding)
        doubt = jnp.clip(before.doubt + jnp.where(jnp.max(errors.vector) > ASTRAY**2, 1, -1), 0, PATIENCE + 4)
        return Shadow(mean, cov, error_mean, error_cov, squares, doubt), errors


def _between_blocks(weights: Weights, deviations: Tensor) -> Tensor:
    """The jackknife variance of the weighted mean, leaving out one block of neighbours at a time."""
    blocks = min(BLOCKS, weights.size)

    def sums(values: Array) -> jax.Array:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -weights.size % blocks)])
        return padded.reshape(*values.shape[:-1], blocks, -1).sum(-1)

    others = jnp.maximum(1 - sums(weights.normalized), 0.05)

    def variance(values: Array) -> jax.Array:
        shifts = sums(jnp.where(weights.normalized > 0, weights.normalized * values, 0.0)) / others
        return jnp.sum(shifts * shifts, -1) * (1 - 1 / blocks)

    return finite(deviations.across_particles(variance))


def _pick(both: Tensor, which: int) -> Tensor:
    return both.across_particles(lambda pair: pair[..., which])


def _worst(values: Tensor, alarmed: Cell) -> jax.Array:
    numbers = jnp.where(values.vector == jnp.max(values.vector), np.arange(1.0, len(values) + 1), 0.0)
    return jnp.where(alarmed, jnp.max(numbers), 0.0)


def _as_carry(shadow: Shadow) -> Shadow:
    mean, cov, error_mean, error_cov, *numbers = shadow
    every_pair = np.ones(cov.shape, bool)
    return Shadow(
        mean.as_carry(1),
        cov.as_carry(1, every_pair),
        error_mean.as_carry(1),
        error_cov.as_carry(1, every_pair),
        *numbers,
    )
