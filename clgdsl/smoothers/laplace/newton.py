"""Finds the likeliest path of each series by Newton's method, with a line search and damping where it is needed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.tensor import NOTHING, Tensor, as_carries
from clgdsl.kernels.types import Array, Cell, Index
from clgdsl.lowering.noise_form import NoiseForm
from clgdsl.lowering.rows import Constants, Row
from clgdsl.smoothers.laplace.gaussian import Message, Point, Steering, log_prior, retraced

# Converged means that a step promises less than this rise in the log density: the path is then within 1e-5 sds.
TOLERANCE = 1e-10
# A step must give this share of the rise that it promises, less what rounding may hide of the whole.
SUFFICIENT, ROUNDING = 1e-4, 1e-12
MOST_STEPS, MOST_HALVINGS = 200, 60
DAMPINGS = np.array([0, 1 / 64, 1 / 8, 1])


class Gaussians(NamedTuple):
    """Flat `Point`s and `Steering`s: those of each row, and those of each series' first row, which has other noise.

    Each row has room for two points, of which the search uses the second for a trial.
    """

    points: Array
    steerings: Array
    first_points: Array
    first_steerings: Array


class Peaks(NamedTuple):
    """For each series: Laplace's approximation of the log-likelihood, which is NaN if no peak was found."""

    gaussians: Gaussians
    logliks: Array


class Search(NamedTuple):
    """The state of one series' search. `side` says which of each row's two points is on the path."""

    points: Array
    steerings: Array
    first_point: Array
    first_steering: Array
    side: Index = 0
    height: Cell = -np.inf
    promise: Cell = np.inf
    levels: Cell = 0.0
    steps: Index = 0
    has_converged: Cell = False


def likeliest_paths(
    form: NoiseForm, spans: jax.Array, first_noises: jax.Array, data: jax.Array, noises: jax.Array, constants: Constants
) -> Peaks:
    """Searches from these noises. `spans` has each series' first row and its end among the packed rows, `data`."""
    states, read, rows, count = form.size, len(form.read), data.shape[0], spans.shape[0]
    first_width = Steering.width(form.start, read)

    def search(series: Index, found: Peaks) -> Peaks:
        (points, steerings, first_points, first_steerings), logliks = found
        newton, first = Newton(form, data, constants, *item(spans, series)), item(first_points, series)
        end = newton.run(Search(points, steerings, first, jnp.zeros(first_width)))
        firsts = (
            with_item(first_points, series, end.first_point),
            with_item(first_steerings, series, end.first_steering),
        )
        loglik = jnp.where(end.has_converged, end.height + end.levels, jnp.nan)
        return Peaks(Gaussians(end.points, end.steerings, *firsts), with_item(logliks, series, loglik))

    blank = Gaussians(
        jnp.broadcast_to(jnp.pad(noises, ((0, 0), (states, 0)))[:, None], (rows, 2, states + form.step.size)),
        jnp.zeros((rows, Steering.width(form.step, read))),
        jnp.pad(first_noises, ((0, 0), (states, 0))),
        jnp.zeros((count, first_width)),
    )
    return lax.fori_loop(0, jnp.asarray(count), search, Peaks(blank, jnp.zeros(count)))


class Newton:
    """The search on the rows from `start` to `stop`. With no steering yet, its first step just follows the noise."""

    def __init__(self, form: NoiseForm, data: Array, constants: Constants, start: Index, stop: Index) -> None:
        self.form, self.data, self.constants, self.start, self.stop = form, data, constants, start, stop

    def run(self, blank: Search) -> Search:
        def step(now: Search) -> Search:
            after = self._with_steering(self._line_search(now))
            is_stuck = (after.side == now.side) | jnp.isnan(after.promise)
            # One step follows the promise that was small enough, since that doubles the digits.
            has_converged = (now.promise < TOLERANCE) & jnp.isfinite(after.promise)
            steps = jnp.where(is_stuck | has_converged, MOST_STEPS, now.steps + 1)
            return after._replace(steps=steps, has_converged=has_converged)

        end = lax.while_loop(lambda now: now.steps < MOST_STEPS, step, blank)

        def to_the_front(index: Index, points: Array) -> Array:
            return _with_point(points, index, 0, item(item(points, index), end.side))

        return end._replace(points=lax.fori_loop(self.start, self.stop, to_the_front, end.points))

    def _row(self, index: Index) -> Row:
        return Row(self.form.program, item(self.data, index), self.constants)

    def _point(self, points: Array, index: Index, side: Index) -> Point:
        return Point.of(item(item(points, index), side), self.form.size)

    def _line_search(self, now: Search) -> Search:
        def is_enough(halvings: Index, height: Cell) -> jax.Array:
            wanted = SUFFICIENT * 0.5**halvings * now.promise - ROUNDING * (1 + jnp.abs(now.height))
            return jnp.isfinite(height) & ((now.steps == 0) | (height >= now.height + wanted))

        def attempt(last: tuple) -> tuple:
            halvings, _, points, _, _ = last
            points, first, height = self._trial(now._replace(points=points), 0.5**halvings)
            return halvings + 1, is_enough(halvings, height), points, first, height

        most = jnp.where(now.steps == 0, 1, MOST_HALVINGS)
        _, is_taken, points, first, height = lax.while_loop(
            lambda last: (last[0] < most) & ~last[1], attempt, (0.0, False, now.points, now.first_point, now.height)
        )
        return now._replace(
            points=points,
            first_point=jnp.where(is_taken, first, now.first_point),
            side=jnp.where(is_taken, 1 - now.side, now.side),
            height=jnp.where(is_taken, height, now.height),
        )

    def _trial(self, now: Search, length: Cell) -> tuple[Array, jax.Array, jax.Array]:
        """Takes a step of this length into the other side. Returns the points, the first one, and the log density."""
        form, read, row = self.form, len(self.form.read), self._row(self.start)
        steering = Steering.of(now.first_steering, form.start, read)
        path = Point.of(now.first_point, form.size)
        first = steering.moved(form.start, row.own_scope(), NOTHING, path, steering.step * length)
        height = (form.smooth_log_density(row, first.x) + log_prior(form.start, first.z)).vector
        points = _with_point(now.points, self.start, 1 - now.side, Point(first.x, Tensor.zeros(form.step.size)).flat())

        def advance(index: Index, carry: tuple[Array, Tensor, jax.Array]) -> tuple[Array, Tensor, jax.Array]:
            (points, before, height), row = carry, self._row(index)
            steering, path = (
                Steering.of(item(now.steerings, index), form.step, read),
                self._point(points, index, now.side),
            )
            point = steering.moved(form.step, row.transition_scope(), before, path, steering.step * length)
            height += (form.smooth_log_density(row, point.x) + log_prior(form.step, point.z)).vector
            return _with_point(points, index, 1 - now.side, point.flat()), point.x.as_carry(1), height

        points, _, height = lax.fori_loop(self.start + 1, self.stop, advance, (points, first.x.as_carry(1), height))
        return points, first.flat(), height

    def _with_steering(self, now: Search) -> Search:
        """Goes backwards with the least damping that gives the Gaussian a peak."""

        def attempt(last: tuple[Index, Search]) -> tuple[Index, Search]:
            return last[0] + 1, self._backwards(last[1], item(jnp.asarray(DAMPINGS), last[0]))

        undone: tuple[Index, Search] = 0, now._replace(promise=jnp.full((), jnp.nan))
        return lax.while_loop(lambda last: (last[0] < len(DAMPINGS)) & jnp.isnan(last[1].promise), attempt, undone)[1]

    def _backwards(self, now: Search, damping: Cell) -> Search:
        form, place = self.form, Tensor.of(np.eye(self.form.size)[:, self.form.read])

        def with_readings(later: Message, row: Row, x: Tensor) -> tuple[Message, Message]:
            own = Message(*form.derivatives(row, x)).damped(damping)
            information = later.information + (place @ (place @ own.information).T).symmetric()
            return Message(later.slope + place @ own.slope, information), own

        def retrace(turn: Index, carry: tuple) -> tuple:
            (steerings, later, promise, levels), index = carry, self.start + self.stop - turn
            row, (x, z) = self._row(index), self._point(now.points, index, now.side)
            slopes = form.step.slopes(row.transition_scope(), self._point(now.points, index - 1, now.side).x, z)
            steering, earlier, rise = retraced(form.step, *slopes, z, *with_readings(later, row, x))
            steerings = with_item(steerings, index, steering.flat())
            return steerings, as_carries(earlier), promise + rise, levels + steering.level.vector

        nothing = as_carries(Message(Tensor.zeros(form.size), Tensor.zeros(form.size, form.size)))
        steerings, later, promise, levels = lax.fori_loop(
            self.start + 1, self.stop, retrace, (now.steerings, nothing, jnp.zeros(()), jnp.zeros(()))
        )
        row, (x, z) = self._row(self.start), Point.of(now.first_point, form.size)
        slopes = form.start.slopes(row.own_scope(), NOTHING, z)
        first, _, rise = retraced(form.start, *slopes, z, *with_readings(later, row, x))
        return now._replace(
            steerings=steerings, first_steering=first.flat(), promise=promise + rise, levels=levels + first.level.vector
        )


def _with_point(points: Array, index: Index, side: Index, flat: Array) -> jax.Array:
    starts = [jnp.asarray(start, np.int64) for start in (index, side, 0)]
    return lax.dynamic_update_slice(points, flat[None, None], starts, allow_negative_indices=False)
