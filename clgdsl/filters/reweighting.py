"""A Kalman update for heavy-tailed measurements, each replaced by a normal whose variance suits its residual.

This is variational Bayes on the distribution as a scale mixture of normals (Agamennoni, Nieto and Nebot, 2012). Its
log-likelihood is the lower bound that the iteration raises.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.kalman import Update, prepare_update
from clgdsl.kernels.tensor import NOTHING, Tensor, diagonal_matrix, each, where
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System

# A fixed number of variational rounds keeps the likelihood smooth in the params, and differentiable.
ROUNDS = 6


def reweighted(
    system: System, prior: Belief, row: Row, residual: Tensor, H: Tensor, R: Tensor, leftover: Tensor | None = None
) -> tuple[Update, Tensor, Tensor]:
    """Returns the update of P, the residual that goes with it, and a correction to its log-likelihood.

    `leftover` is what linearizing has added to R.
    """
    reading, leftover = row.reading, Tensor.zeros(*R.shape) if leftover is None else leftover
    heavy = np.array([sensor.non_gaussian is not None for sensor in system.program.sensors])
    if not heavy.any():
        return prepare_update(prior.P, H, R + leftover, reading), residual, Tensor.zeros()
    mean = prior.standardized().l
    if system.program.is_deterministic:
        normal = reading._replace(seen=where(heavy, 0.0, reading.seen))
        exact = system.emitter(NOTHING, mean, row)(system.other_log_density)
        return prepare_update(prior.P, H, R + leftover, normal), where(heavy, 0.0, residual), exact
    sds = each(jnp.sqrt, where(heavy, R.diagonal(), 1.0))

    def at(distances: Tensor) -> tuple[Update, Tensor, Tensor]:
        """With each normal tangent to its distribution at this distance from the centre."""
        variances, log_densities = system.tails(mean, row, distances)
        update = prepare_update(prior.P, H, where(np.diag(heavy), diagonal_matrix(variances), R) + leftover, reading)
        normal = each(lambda d, v: -(d * d / v + jnp.log(math.tau * v)) / 2, distances, variances)
        return update, residual, where(heavy, where(reading.seen, log_densities - normal, 0.0), 0.0).sum()

    def refined(round_number: int, distances: Tensor) -> Tensor:
        posterior = prior.updated(at(distances)[0], residual)[0].standardized()
        after = residual - H @ (posterior.l - prior.l)
        squares = where(reading.seen, after * after + posterior.marginals(H)[0], 1.0)
        return each(jnp.sqrt, squares + sds * sds * 1e-12).as_carry(1)

    # Starting from an ordinary reading, and not from the prediction's own error, suits a wide prior.
    return at(lax.fori_loop(0, ROUNDS, refined, sds.as_carry(1)))
