"""Finds the likeliest path of each series by Newton's method, with a line search and damping where it is needed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.tensor import NOTHING, Tensor, as_carries, diagonal_matrix
from clgdsl.kernels.types import Array, Cell, Index
from clgdsl.lowering.noise_form import NoiseForm
from clgdsl.lowering.rows import Constants, Row
from clgdsl.smoothers.laplace.gaussian import FeedbackLaw, Message, Point, backward_step

# The squared Newton decrement at which the path is within 1e-5 sds of the peak.
TOLERANCE = 1e-10
# Steps leave out the transition's curvature, so near the peak they may overshoot by less than the line search can see.
# A decrement below this one that stops falling counts as converged too.
STALLED = 1e-6
# Armijo's condition: a step must give this share of the rise that it expects, less this share of the whole.
# The usual 1e-4 would let steps swing from side to side for ever, where they miss half of the curvature.
SUFFICIENT, SUM_ROUNDING = 0.25, 1e-12
MOST_STEPS, MOST_HALVINGS = 200, 60
DAMPINGS = np.array([0, 1 / 64, 1 / 8, 1])


class Gaussians(NamedTuple):
    """Flat `Point`s and `FeedbackLaw`s: those of each row, and those of each series' first row, which has other noise.

    Each row has room for two points, of which the search uses the second for a trial.
    """

    points: Array
    laws: Array
    first_points: Array
    first_laws: Array


class Guess(NamedTuple):
    """Where a search starts, as flat `Point`s: those of each series' first row, and those of each row.

    Attributes:
        precisions: with which the first step holds on to each row's states.
        follows_noise: whether the states are unknown, and follow from the noise alone.
    """

    first_points: np.ndarray
    points: np.ndarray
    precisions: np.ndarray
    follows_noise: bool = False
    most_steps: int = MOST_STEPS


class Peaks(NamedTuple):
    """For each series: Laplace's approximation of the log-likelihood, which is NaN if no peak was found.

    Attributes:
        runaways: marks the noises of each first row that the data push to infinity.
    """

    gaussians: Gaussians
    logliks: Array
    runaways: Array


class Search(NamedTuple):
    """The state of one series' search. `side` says which of each row's two points is on the path."""

    points: Array
    laws: Array
    first_point: Array
    first_law: Array
    first_law_before: Array
    side: Index = 0
    height: Cell = -np.inf
    decrement: Cell = np.inf
    levels: Cell = 0.0
    steps: Index = 0
    has_converged: Cell = False


def likeliest_paths(
    form: NoiseForm,
    series: tuple[jax.Array, jax.Array],
    rows: tuple[jax.Array, jax.Array, jax.Array],
    steps: jax.Array,
    constants: Constants,
) -> Peaks:
    """Searches from the parts of a `Guess`. `series` has their spans first, and `rows` has the packed rows first.

    `steps` has the number of the first step, and the limit.
    """
    (spans, first_guesses), (data, guesses, precisions) = series, rows
    read, length, count = len(form.read), data.shape[0], spans.shape[0]
    no_law = jnp.zeros(FeedbackLaw.width(form.start, read))

    def search(series: Index, found: Peaks) -> Peaks:
        (points, laws, first_points, first_laws), logliks, runaways = found
        newton = Newton(form, data, precisions, constants, *item(spans, series))
        end = newton.run(Search(points, laws, item(first_points, series), no_law, no_law, steps=steps[0]), steps[1])
        law, earlier = (FeedbackLaw.of(own, form.start, read) for own in (end.first_law, end.first_law_before))
        held, marked = (law, Tensor.zeros(1)) if form.start.is_proper.all() else law.without_runaways(earlier)
        loglik = jnp.where(end.has_converged, end.height + end.levels + held.level.vector, jnp.nan)
        firsts = with_item(first_points, series, end.first_point), with_item(first_laws, series, held.flat())
        runaways = with_item(runaways, series, marked.vector * ~form.start.is_proper)
        return Peaks(Gaussians(end.points, end.laws, *firsts), with_item(logliks, series, loglik), runaways)

    blank = Gaussians(
        jnp.broadcast_to(guesses[:, None], (length, 2, guesses.shape[1])),
        jnp.zeros((length, FeedbackLaw.width(form.step, read))),
        first_guesses,
        jnp.zeros((count, len(no_law))),
    )
    nothing = Peaks(blank, jnp.zeros(count), jnp.zeros((count, form.start.size)))
    return lax.fori_loop(0, jnp.asarray(count), search, nothing)


class Newton:
    """The search on the rows from `start` to `stop`.

    Step -1 only finds the feedback that keeps to the guessed states. Without it, step 0 just follows the noise.
    """

    def __init__(
        self, form: NoiseForm, data: Array, precisions: Array, constants: Constants, start: Index, stop: Index
    ) -> None:
        self.form, self.data, self.precisions, self.constants = form, data, precisions, constants
        self.start, self.stop = start, stop

    def run(self, blank: Search, most_steps: Index) -> Search:
        def step(now: Search) -> Search:
            after, is_guess = self._with_feedback(self._line_search(now)), now.steps < 0
            is_stuck = ((after.side == now.side) & ~is_guess) | jnp.isnan(after.decrement)
            # One step follows the decrement that was small enough, since that doubles the digits.
            is_near = now.decrement < jnp.where(after.decrement < now.decrement, TOLERANCE, STALLED)
            has_converged = is_near & jnp.isfinite(after.decrement)
            return after._replace(
                first_law_before=now.first_law,
                decrement=jnp.where(is_guess, jnp.inf, after.decrement),
                steps=jnp.where(is_stuck | has_converged, MOST_STEPS, now.steps + 1),
                has_converged=has_converged,
            )

        end = lax.while_loop(lambda now: now.steps < most_steps, step, blank)

        def to_the_front(index: Index, points: Array) -> Array:
            return _with_point(points, index, 0, item(item(points, index), end.side))

        return end._replace(points=lax.fori_loop(self.start, self.stop, to_the_front, end.points))

    def _row(self, index: Index) -> Row:
        return Row(self.form.program, item(self.data, index), self.constants)

    def _point(self, points: Array, index: Index, side: Index) -> Point:
        return Point.of(item(item(points, index), side), self.form.size)

    def _line_search(self, now: Search) -> Search:
        def is_enough(halvings: Index, height: Cell) -> jax.Array:
            wanted = SUFFICIENT * 0.5**halvings * now.decrement - SUM_ROUNDING * (1 + jnp.abs(now.height))
            return jnp.isfinite(height) & ((now.steps == 0) | (height >= now.height + wanted))

        def attempt(last: tuple) -> tuple:
            halvings, _, points, _, _ = last
            points, first, height = self._trial(now._replace(points=points), 0.5**halvings)
            return halvings + 1, is_enough(halvings, height), points, first, height

        most = jnp.where(now.steps <= 0, now.steps + 1, MOST_HALVINGS)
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
        law = FeedbackLaw.of(now.first_law, form.start, read)
        path = Point.of(now.first_point, form.size)
        first = law.moved(form.start, row.own_scope(), NOTHING, path, law.step * length)
        height = (form.smooth_log_density(row, first.x) + form.start.log_prior(row.own_scope(), first.z)).vector
        points = _with_point(now.points, self.start, 1 - now.side, Point(first.x, Tensor.zeros(form.step.size)).flat())

        def advance(index: Index, carry: tuple[Array, Tensor, jax.Array]) -> tuple[Array, Tensor, jax.Array]:
            (points, before, height), row = carry, self._row(index)
            law = FeedbackLaw.of(item(now.laws, index), form.step, read)
            path = self._point(points, index, now.side)
            point = law.moved(form.step, row.transition_scope(), before, path, law.step * length)
            height += (form.smooth_log_density(row, point.x) + form.step.log_prior({}, point.z)).vector
            return _with_point(points, index, 1 - now.side, point.flat()), point.x.as_carry(1), height

        points, _, height = lax.fori_loop(self.start + 1, self.stop, advance, (points, first.x.as_carry(1), height))
        return points, first.flat(), height

    def _with_feedback(self, now: Search) -> Search:
        """Goes backwards with the least damping that gives the Gaussian a peak."""

        def attempt(last: tuple[Index, Search]) -> tuple[Index, Search]:
            return last[0] + 1, self._backwards(last[1], item(jnp.asarray(DAMPINGS), last[0]))

        undone: tuple[Index, Search] = 0, now._replace(decrement=jnp.full((), jnp.nan))
        return lax.while_loop(lambda last: (last[0] < len(DAMPINGS)) & jnp.isnan(last[1].decrement), attempt, undone)[1]

    def _backwards(self, now: Search, damping: Cell) -> Search:
        form, place = self.form, Tensor.of(np.eye(self.form.size)[:, self.form.read])

        def with_readings(later: Message, index: Index, x: Tensor) -> tuple[Message, Message]:
            own = Message(*form.derivatives(self._row(index), x)).damped(damping)
            held = Tensor.from_array(jnp.where(now.steps < 0, item(self.precisions, index), 0.0)[:, None])
            information = later.information + (place @ (place @ own.information).T).symmetric()
            return Message(later.slope + place @ own.slope, information + diagonal_matrix(held)), own

        def go_back(turn: Index, carry: tuple) -> tuple:
            (laws, later, decrement, levels), index = carry, self.start + self.stop - turn
            before, point = (self._point(now.points, own, now.side) for own in (index - 1, index))
            scope = self._row(index).transition_scope()
            law, earlier, rise = backward_step(form.step, scope, before.x, point, *with_readings(later, index, point.x))
            laws = with_item(laws, index, law.flat())
            return laws, as_carries(earlier), decrement + rise, levels + law.level.vector

        nothing = as_carries(Message(Tensor.zeros(form.size), Tensor.zeros(form.size, form.size)))
        laws, later, decrement, levels = lax.fori_loop(
            self.start + 1, self.stop, go_back, (now.laws, nothing, jnp.zeros(()), jnp.zeros(()))
        )
        scope, point = self._row(self.start).own_scope(), Point.of(now.first_point, form.size)
        first, _, rise = backward_step(form.start, scope, NOTHING, point, *with_readings(later, self.start, point.x))
        return now._replace(laws=laws, first_law=first.flat(), decrement=decrement + rise, levels=levels)


def _with_point(points: Array, index: Index, side: Index, flat: Array) -> jax.Array:
    starts = [jnp.asarray(start, np.int64) for start in (index, side, 0)]
    return lax.dynamic_update_slice(points, flat[None, None], starts, allow_negative_indices=False)
