"""Draws paths from the Gaussian about the likeliest one, and weighs them by the true density.

Without resampling this is Durbin and Koopman's importance sampling, which is smooth in the params. With it, it is the
twisted particle filter of Vihola, Helske and Franks (2020), whose variance grows only linearly with the rows. Both are
unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from clgdsl.kernels.belief import mean_and_sd
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import normalized, systematic
from clgdsl.kernels.tensor import NOTHING, Tensor, take
from clgdsl.kernels.types import Array, Cell, Index
from clgdsl.lowering.noise_form import Move, NoiseForm
from clgdsl.lowering.rows import Constants, Row
from clgdsl.smoothers.laplace.gaussian import FeedbackLaw, Point
from clgdsl.smoothers.laplace.newton import Gaussians

RESAMPLING = 1
# Looking at the weights costs as much as a row, so it is done only this often.
ROWS_BETWEEN_LOOKS = 8


class Weighed(NamedTuple):
    """For each series, the log-likelihood and the effective number of draws. `log_weights` are the last series'.

    Attributes:
        ends: the means and the sds of the states on each series' last row.
    """

    logliks: Array
    sizes: Array
    ends: Array
    log_weights: Array


class Cloud(NamedTuple):
    """`misfit` is the log ratio of the readings' density to its quadratic, since the last resampling."""

    x: Tensor
    log_weights: Array
    misfit: Array


def normals(key: Array, row: Row, move: Move, count: int) -> Tensor:
    """Returns a row's standard normals, of which the second half mirrors the first."""
    half = random.normal(random.subkey(key, row.number), move.size, (count + 1) // 2)
    return Tensor.from_array(jnp.concatenate([half, -half[:, : count // 2]], axis=1))


def weighed(
    form: NoiseForm,
    count: int,
    series: tuple[jax.Array, jax.Array],
    data: jax.Array,
    gaussians: Gaussians,
    constants: Constants,
    resample_below: Cell,
) -> Weighed:
    """Weighs `count` draws of each series. `series` has their spans among the rows, and their keys."""
    read = len(form.read)

    def moved(cloud: Cloud, move: Move, row: Row, key: Array, flat_point: Array, flat_law: Array) -> Cloud:
        path, law = Point.of(flat_point, form.size), FeedbackLaw.of(flat_law, move, read)
        scope = row.own_scope() if move is form.start else row.transition_scope()
        x, log_ratio = law.drawn(move, scope, cloud.x, path, normals(key, row, move, count))
        density = form.log_density(row, x)
        misfit = density - law.readings.at((x - path.x)[form.read])
        return Cloud(x.as_carry(count), cloud.log_weights + (log_ratio + density).value, cloud.misfit + misfit.value)

    def resampled(cloud: Cloud, key: Array) -> Cloud:
        chances = normalized(cloud.misfit)[0]

        def anew() -> Cloud:
            chosen = systematic(chances.normalized, random.uniform(random.subkey(key, RESAMPLING)))
            log_weights = (cloud.log_weights - chances.log - jnp.log(count))[chosen]
            return Cloud(take(cloud.x, chosen).as_carry(count), log_weights, jnp.zeros(count))

        return lax.cond(chances.effective_size < resample_below * count, anew, lambda: cloud)

    def weigh(number: Index, found: Weighed) -> Weighed:
        (start, stop), key = (item(part, number) for part in series)

        def advance(index: Index, cloud: Cloud) -> Cloud:
            row = Row(form.program, item(data, index), constants)
            looks = (resample_below > 0) & (lax.rem(index - start, ROWS_BETWEEN_LOOKS) == 0)
            cloud = lax.cond(looks, lambda: resampled(cloud, random.subkey(key, row.number)), lambda: cloud)
            return moved(cloud, form.step, row, key, item(gaussians.points, index)[0], item(gaussians.laws, index))

        first = item(gaussians.first_points, number), item(gaussians.first_laws, number)
        blank = Cloud(NOTHING, jnp.zeros(count), jnp.zeros(count))
        cloud = moved(blank, form.start, Row(form.program, item(data, start), constants), key, *first)
        cloud = lax.fori_loop(start + 1, stop, advance, cloud)
        weights, log_total = normalized(cloud.log_weights)
        end = mean_and_sd(weights, form.declared(cloud.x), Tensor.zeros(form.size), form.step.angles)
        own = log_total - jnp.log(count), weights.effective_size, jnp.stack([part.vector for part in end])
        logliks, sizes, ends = (with_item(whole, number, part) for whole, part in zip(found, own, strict=False))
        return Weighed(logliks, sizes, ends, weights.log)

    length = series[1].shape[0]
    nothing = Weighed(jnp.zeros(length), jnp.zeros(length), jnp.zeros((length, 2, form.size)), jnp.zeros(count))
    return lax.fori_loop(0, jnp.asarray(length), weigh, nothing)
