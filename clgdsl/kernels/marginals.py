"""Quantities as weighted mixtures of normals, from which means, sds, correlations and quantiles follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.kernels.belief import Belief, centred, mean_and_sd
from clgdsl.kernels.gaussian.factor import inverse_or_zero, root
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.precision import precision
from clgdsl.kernels.tensor import Tensor, concatenate, each
from clgdsl.kernels.types import Array, Cell


class Components(NamedTuple):
    """`Marginals` as plain arrays: the weights, and then quantities by components."""

    weights: Array
    means: Array
    variances: Array


class Marginals(NamedTuple):
    """Component j of each quantity is N(values[:, j], variances[:, j]). `columns` says which quantities."""

    columns: list[int]
    angles: np.ndarray
    weights: Weights
    values: Tensor
    variances: Tensor
    undetermined: Tensor
    # The means and sds, where they are not those of the components: for a rotation, or a state held as its log.
    moments: tuple[Tensor, Tensor] | None = None

    def components(self) -> Components:
        shape = (len(self.values), self.weights.size)
        return Components(
            self.weights.normalized, *(jnp.broadcast_to(x.array, shape) for x in (self.values, self.variances))
        )


class Summary(NamedTuple):
    mean: Tensor
    sd: Tensor
    # 1 where diffuse states leave the quantity undetermined. Its mean and sd then have no meaning.
    undetermined: Tensor


def summarized(parts: list[Marginals]) -> Summary:
    """Sums them up in the order of the columns. Later parts win."""
    places = {column: place for place, column in enumerate(column for part in parts for column in part.columns)}
    order = [places[column] for column in sorted(places)]
    means, sds = zip(
        *(p.moments or mean_and_sd(p.weights, p.values, p.variances, p.angles) for p in parts), strict=True
    )
    # Rounding may leave a few particles with another mask than the rest.
    undetermined = [
        p.undetermined if p.undetermined.width == 1 else each(jnp.round, p.weights.mean(p.undetermined)) for p in parts
    ]
    return Summary(concatenate(means)[order], concatenate(sds)[order], concatenate(undetermined)[order])


def where_defined(marginals: Marginals) -> tuple[Marginals, Cell]:
    """Drops the particles that have no finite value, and returns their weight too. It never drops them all."""
    weights, values, variances = marginals.weights, marginals.values, marginals.variances
    if max(values.width, variances.width) == 1:
        return marginals, 0.0
    undefined = each(lambda total: jnp.where(jnp.isfinite(total), 0.0, 1.0), values + variances)
    partly = each(lambda share: jnp.where(share < 1 - precision().agreement, 1.0, 0.0), weights.mean(undefined))
    kept = jnp.where((undefined @ partly).value > 0, 0.0, weights.normalized)
    lost = jnp.sum(weights.normalized - kept)
    return marginals._replace(weights=weights._replace(normalized=kept / (1 - lost))), lost


def covariance_within(belief: Belief, slopes: Tensor) -> Tensor:
    """Returns the average over the particles of the covariance of `slopes @ l`."""
    if slopes.width == 1:
        return transformed(slopes, belief.weights.mean(belief.P))
    return belief.weights.mean(transformed(slopes, belief.P))


def mixture_correlations(weights: Weights, values: Tensor, angles: np.ndarray, within: Tensor) -> jax.Array:
    """Returns a mixture's matrix of correlations, with 0 for what has no spread."""
    cov = (weights.cov(centred(weights, values, angles)[1]) + within).vector
    scale = inverse_or_zero(root(cov.diagonal()))
    return jnp.clip(cov * scale[:, None] * scale, -1.0, 1.0)
