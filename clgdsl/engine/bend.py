"""Measures how far the model is from linear over the spread of a method that has only one Gaussian."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from clgdsl.filters.base import FilterInfo, Forecast
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.factor import NEGLIGIBLE_VARIANCE
from clgdsl.kernels.gaussian.kalman import wrap_marked
from clgdsl.kernels.gaussian.quadrature import few_normal_points
from clgdsl.kernels.linearization.axes import Axes
from clgdsl.kernels.linearization.stencil import Form, Local
from clgdsl.kernels.tensor import Tensor, finite, where
from clgdsl.lowering.curves import Curves
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System

# A transition's errors add up from row to row, so each counts this many times as much as a measurement's.
TRANSITION_WEIGHT = 10.0


class Bend:
    """An iterated filter linearizes its measurements at the posterior, so they are judged over that."""

    def __init__(self, system: System, is_iterated: bool) -> None:
        self.system, self.curves, self.is_iterated = system, Curves(system), is_iterated

    def __call__(self, info: FilterInfo, row: Row) -> jax.Array:
        """Returns the largest mean square by which a tangent misses, over a sensor's noise or a predicted variance."""
        curves, onward, errors = self.curves, row.onward(), [jnp.zeros(())]
        if (form := curves.measurement_form).curved:
            axes = curves.measurement_axes(info.posterior if self.is_iterated else info.predicted, row)
            centre, squares = _missed(partial(curves.measurement, row), form, axes)
            seen = row.reading.seen[self.system.normal_sensors][form.curved]
            errors.append(
                _worst(where(seen, squares, 0.0), centre.noise.diagonal()[form.curved], centre.value[form.curved])
            )
        if (form := curves.transition_form).curved:
            axes = curves.transition_axes(info.posterior.extended(len(self.system.noise)), onward)
            centre, squares = _missed(partial(curves.transition, onward, axes.mean), form, axes)
            variances = Forecast.of(Belief.gaussian(axes.mean, axes.cov), *centre).variances
            errors.append(TRANSITION_WEIGHT * _worst(squares, variances[form.curved], centre.value[form.curved]))
        return jnp.max(jnp.stack(errors))


def _missed(function: Callable[[Tensor], Local], form: Form, axes: Axes) -> tuple[Local, Tensor]:
    """Returns the function at the mean, and the mean square by which its tangent misses each curved output."""
    steps = axes.C @ Tensor.from_array(jnp.asarray(few_normal_points(form.dimension, 8)))
    centre = function(axes.mean)
    miss = (function(axes.mean + steps).value - centre.value - finite(centre.jacobian) @ steps)[form.curved]
    miss = finite(wrap_marked(miss, form.angles))
    return centre, (miss * miss).across_particles(lambda squares: squares.mean(-1))


def _worst(squares: Tensor, variances: Tensor, values: Tensor) -> jax.Array:
    scales = (variances + values * values * NEGLIGIBLE_VARIANCE).vector
    return jnp.max(jnp.where(scales > 0, squares.vector / scales, 0.0))
