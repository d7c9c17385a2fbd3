"""The time and measurement updates that the filters share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.filters.base import FilterInfo, Lineage
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.linearization.axes import Joint
from clgdsl.kernels.particles.weights import Weights, choose, normalized
from clgdsl.kernels.tensor import LARGE, Tensor, blocks, concatenate, each, either, outer, take, where
from clgdsl.lowering.emit import Emitter, States
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import Moments, System, Transition

# The share of resampling probabilities, and of draws, that ignore a guide. It keeps other modes alive.
DEFENSIVE = 0.1
# Quaternions' signs and their mean depend on each other. Within 90 degrees of the mean, one round settles both.
ALIGNING_ROUNDS = 3


def propagated(step: Transition, P: Tensor) -> Moments:
    """The joint moments of (n', l') given n, MP (46), (47) and (63), (64) with their cross-covariance."""
    A_N_P = step.A_N @ P
    return Moments(
        step.n_mean,
        step.l_mean,
        (A_N_P @ step.A_N.T).symmetric() + step.Q_N,
        A_N_P @ step.A_L.T + step.Q_NL,
        transformed(step.A_L, P) + step.Q_L,
    )


def or_prior(system: System, moments: Moments, drawn: Tensor, row: Row) -> Moments:
    """Returns the prediction, or the prior on a series' first row."""
    return Moments(
        *(where(row.first, first, later) for first, later in zip(system.prior(drawn, row), moments, strict=True))
    )


def predicted_moments(system: System, belief: Belief, row: Row) -> Moments:
    return or_prior(system, propagated(system.transition(belief.n, belief.l, row), belief.P), belief.n, row)


def predict(system: System, belief: Belief, row: Row) -> Joint:
    if not belief.wide:
        return Joint.split(*predicted_moments(system, belief, row))
    step, start, k = system.transition(belief.n, belief.l, row), system.wide_prior(row), len(belief.n)
    n_mean, l_mean, S_nn, S_nl, S_ll = or_prior(system, propagated(step, belief.P), belief.n, row)
    wide = either(row.first, start, belief.wide.predicted(step.A_L))
    wide = wide._replace(W=concatenate([where(row.first, 0.0, belief.wide.moved(step.A_N).W), wide.W]))
    return Joint.of(Belief.gaussian(concatenate([n_mean, l_mean]), blocks(S_nn, S_nl, S_nl.T, S_ll), wide), k)


def or_gaussian_prior(system: System, predicted: Belief, row: Row) -> Belief:
    """As `or_prior`, for a belief with no sampled states."""
    prior = system.prior(predicted.n, row)
    start = predicted._replace(l=prior.l_mean, P=prior.S_ll, wide=predicted.wide and system.wide_prior(row))
    if len(predicted.l) > LARGE and predicted.P.width == 1 and not predicted.wide:
        # A branch saves a pass over the covariance.
        P = lax.cond(row.first, lambda: start.P.as_carry(1), lambda: predicted.P.as_carry(1))
        return predicted._replace(l=either(row.first, start.l, predicted.l), P=P)
    return either(row.first, start, predicted)


def update(system: System, belief: Belief, row: Row) -> tuple[Belief, Tensor]:
    """Each particle's new mean and covariance, MP (40), and its log-likelihood, MP (29). The weights stay."""
    normal = system.normal_sensors
    loglik = system.other_log_likelihood(belief.n, row)
    if not normal:
        return belief, loglik
    mean, B, R = system.measurement(belief.n, belief.l, row)
    belief, normal_loglik = belief.conditioned(
        row.reading.select(normal), mean[normal], B[normal], R[normal][:, normal]
    )
    return belief, loglik + normal_loglik


def weighed(predicted: Belief, updated: Belief, log_factors: Tensor, ancestors: jax.Array | None = None) -> FilterInfo:
    """Multiplies the weights of `updated`, which need not be normalized, by the factors.

    A particle for which the model has no finite value gets weight zero, and the info says how much was lost.
    """
    probe = (updated.n.sum() + updated.l.sum() + updated.P.diagonal().sum()) * Tensor.of(jnp.zeros(()))
    log_weights = updated.weights.log + (log_factors + probe).value
    weights, loglik = normalized(log_weights)
    undefined = jnp.sum(jnp.where(jnp.isnan(log_weights), updated.weights.normalized, 0.0))
    return FilterInfo(predicted, updated._replace(weights=weights), loglik, undefined, Lineage(ancestors))


def measured(system: System, predicted: Belief, row: Row, ancestors: jax.Array | None = None) -> FilterInfo:
    return weighed(predicted, *update(system, predicted, row), ancestors)


def resampled(belief: Belief, below: float, offset: jax.Array) -> tuple[Belief, jax.Array]:
    ancestors, needed = choose(belief.weights.normalized, below, offset)
    return take(belief, ancestors)._replace(weights=belief.weights.reset_if(needed)), ancestors


def auxiliary_weights(weights: Weights, log_evidence: Tensor) -> jax.Array:
    """Returns the probabilities a for auxiliary resampling, from the weights and an approximate evidence."""
    guided, log_total = normalized(weights.log + log_evidence.value)
    return jnp.where(
        jnp.isfinite(log_total),
        (1 - DEFENSIVE) * guided.normalized + DEFENSIVE * weights.normalized,
        weights.normalized,
    )


def auxiliary_resampling(
    probabilities: jax.Array, weights: Weights, below: float, offset: jax.Array, order: np.ndarray | None = None
) -> tuple[jax.Array, Weights]:
    """Draws ancestors with the probabilities a, if those are uneven enough, and gives them weights w / a."""
    ancestors, needed = choose(probabilities, below, offset, order)
    shares = jnp.where(needed, (weights.normalized / probabilities)[ancestors] / weights.size, weights.normalized)
    return ancestors, Weights(jnp.where(needed, jnp.log(shares), weights.log), shares)


def condensed(system: System, belief: Belief) -> Belief:
    """Replaces the particles' Gaussians by one with their mixture's mean and covariance, MP (69), (70)."""
    mean, deviations = centred(belief.weights, belief.l, system.angles[system.gaussian])
    return belief._replace(l=mean, P=belief.weights.mean(belief.P + outer(deviations, deviations).symmetric()))


def aligned(q: Tensor, near: Tensor) -> Tensor:
    """Gives each quaternion the sign that puts it on the side of `near`."""
    return q * each(lambda cosine: jnp.where(cosine < 0, -1.0, 1.0), near @ q)


def mean_rotation(weights: Weights, q: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the unit mean of the quaternions `q`, on the side of `near`, and each q with its sign made to agree."""
    mean = where(near @ near, near, weights.mean(q))
    for _ in range(ALIGNING_ROUNDS):
        mean = weights.mean(agreeing := aligned(q, mean))
    return mean * each(lax.rsqrt, mean @ mean), agreeing


def about_common_anchors(system: System, belief: Belief) -> Belief:
    """Restates the particles' rotations as angles from their mean, so that they can be compared and averaged."""
    program, (weights, n, l, P, _) = system.program, belief
    if not program.rotations or weights.size == 1:
        return belief
    x = States((system.sampled, n), (system.gaussian, l)).tensor
    emit, centre = Emitter({}, (range(len(x)), x)), [0.0] * len(x)
    for anchor, _ in program.rotations:
        mean = mean_rotation(weights, emit(program.state_values[anchor]), Tensor.zeros(4))[0]
        centre[anchor[0] : anchor[0] + 4] = mean.cells  # type: ignore[assignment]
    x, jacobian = system.about_anchors_of(Tensor((len(x),), centre), x)
    if system.sampled:
        return belief._replace(n=x[system.sampled])
    return belief._replace(l=x, P=transformed(jacobian, P))
