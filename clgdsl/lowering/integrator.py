"""Integrates differential equations for all particles at once, each with its own steps.

The scheme is Dormand and Prince's pair of orders 5 and 4, or for stiff equations an exponential one of those orders.
Noise is kept as a covariance for as long as the equations are nearly linear over its spread. Then, given random keys,
it is drawn, and the covariance starts afresh.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.compiler.graph.nodes import reachable
from clgdsl.compiler.transforms.flow import Integration
from clgdsl.kernels.gaussian.factor import inverse_or_zero, root
from clgdsl.kernels.indexing import item, with_item
from clgdsl.kernels.precision import precision
from clgdsl.lowering.equations import Equations, diagonal

# The weights of the earlier slopes in each stage. The last stage is at the step's result.
STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
# The exponential scheme extrapolates from results in this many equal pieces.
PIECES = np.array([2, 3, 4, 6, 8])
# Equations are stiff if a step is as long as their shortest time scale, and this many such steps are left in the row.
STIFF_STEPS = 100
# An integration fails once it is this many steps ahead of the pace that the limit for a row allows.
SPARE_STEPS = 2_000
# Equations that read t are looked at this often at least, or a step could pass over a short pulse.
FEWEST_STEPS_IN_TIME = 8
# A jump in the rates is crossed in a step of this share of the gap, whatever the estimate of its error.
INSTANT = 1e-11
# However far a state has fallen, a step keeps it to this relative error, down to VANISHED times its starting value.
FALLEN, VANISHED = 1e-6, 1e-100
# Noise is drawn at most this often in a row, which bounds the cost where no piece is short enough.
MOST_PIECES = 5_000


class Tolerances(NamedTuple):
    """The error allowed in a step.

    Attributes:
        moved: in m, relative to its movement.
        sds: in m, relative to the noise's sd.
        jacobian: in each entry of S, relative.
        variances: in Q, relative.
        depth: the entries of S that pass through more equations than this follow from the others, and are not judged.
    """

    moved: float
    sds: float
    jacobian: float
    variances: float
    depth: int


# One track costs little, and its likelihood must be smooth enough to climb.
ONE_TRACK, PARTICLES = Tolerances(1e-9, 0.0, 1e-7, 1e-7, 5), Tolerances(1e-7, 1e-4, 1e-4, 1e-3, 3)


class Progress(NamedTuple):
    """The state of the integration. All but `steps` and `is_stiff` have the particles along their last axis."""

    steps: jax.Array
    elapsed: jax.Array
    next_step: jax.Array
    # m, S and Q, as the routine packs them.
    y: jax.Array
    # Since the start, or the last draw: how much linearization error has built up, or -1 before any step.
    linearization_error: jax.Array
    # By state, the last step's error as a share of what is allowed.
    errors: jax.Array
    # For all particles, and for the rest of the row.
    is_stiff: jax.Array


def _extrapolating(pieces: np.ndarray) -> np.ndarray:
    """Lagrange's weights, which take results in so many pieces to the limit of infinitely many."""
    return np.array([np.prod([own / (own - other) for other in pieces if other != own]) for own in pieces])


def integrate(routine: Integration, arguments: Sequence[Any], is_differentiated: bool) -> jax.Array:
    """Returns results by particles. If the integration cannot finish, the state that held it up is NaN."""
    return Integrator(routine, arguments, is_differentiated).run()


class Integrator:
    def __init__(self, routine: Integration, arguments: Sequence[Any], is_differentiated: bool) -> None:
        self.routine, self.equations = routine, Equations(routine, arguments, is_differentiated)
        self.t, dt, moves, self.asked, self.most_steps, self.keys = routine.timing(arguments)
        self.d, self.width, self.start = self.equations.d, self.equations.width, self.equations.start
        self.gap, self.longest = dt * moves, self.asked
        if routine.arguments[0] in reachable([*routine.rates.mean, *routine.rates.cov.flat]):
            self.longest = jnp.minimum(self.longest, dt / FEWEST_STEPS_IN_TIME)
        self.tolerances = ONE_TRACK if self.width == 1 and self.keys is None else PARTICLES
        self.rounding = 100 * precision().epsilon
        # A large t cannot tell shorter times apart.
        self.instant = lax.stop_gradient(INSTANT * self.gap + self.rounding / 25 * (jnp.abs(self.t) + self.gap))

    def run(self) -> jax.Array:
        zeros = jnp.zeros(self.width)
        steps, errors = jnp.zeros((), int), self.start[: self.d] * 0
        first = Progress(steps, zeros, zeros + self.gap, self.start, zeros - 1, errors, steps > 0)
        last = lax.while_loop(lambda now: jnp.any(self._goes_on(now)), self._step, first)
        errors = jnp.where(jnp.isnan(last.errors), jnp.inf, last.errors)
        to_blame = (errors == errors.max(0)) & (last.elapsed < self.gap)
        return jnp.concatenate([jnp.where(to_blame, jnp.nan, last.y[: self.d]), last.y[self.d :]])

    def _goes_on(self, now: Progress) -> jax.Array:
        pace = jnp.minimum(SPARE_STEPS + self.most_steps * now.elapsed / self.gap, self.most_steps)
        allowed = pace + 2 * now.elapsed / self.longest
        stuck = (
            (now.steps > allowed) | (now.elapsed + now.next_step <= now.elapsed) | (now.next_step < 1e-30 * self.gap)
        )
        return (now.elapsed < self.gap) & ~stuck & jnp.isfinite(now.y[: self.d].sum(0))

    def _step(self, now: Progress) -> Progress:
        goes_on, wanted = self._goes_on(now), jnp.minimum(now.next_step, self.longest)
        left = self.gap - now.elapsed
        ends = wanted * 1.0001 >= left
        # A very short last step would leave a smoother too narrow a transition to work with.
        h = jnp.where(goes_on, jnp.where(ends, left, jnp.minimum(wanted, left / 2)), 0.0)
        y, error = lax.cond(now.is_stiff, self._extrapolated, self._stages, now.y, self.t + now.elapsed, h)
        elapsed = jnp.where(ends, self.gap, now.elapsed + h)
        errors = self._errors(*lax.stop_gradient((now, y, error, h)))
        worst = jnp.where(jnp.isfinite(errors.sum(0) + y.sum(0)), errors.max(0), jnp.inf)
        accepted, growth = goes_on & (worst <= 1), jnp.clip(0.9 * worst**-0.2, 0.2, 10.0)
        if self.routine.switches.nodes:
            y, accepted, growth = self._across_switches(
                now, y, elapsed, goes_on & jnp.isfinite(worst), accepted, growth
            )
        linearization_error = jnp.zeros(self.width)
        if self.keys is not None:
            # Equations that are nonlinear however narrow the noise must not bring the steps to a halt.
            at_the_limit = h * MOST_PIECES <= self.gap
            own = jnp.where(at_the_limit, 0.0, self.equations.linearization_error(y, self.t + now.elapsed + h) * h)
            own = lax.stop_gradient(own)
            accepted &= own <= 1
            growth = jnp.minimum(growth, jnp.maximum(0.8 * own ** (-2 / 3), 0.05))
            linearization_error = jnp.maximum(now.linearization_error, 0) + own + at_the_limit + h / self.asked
            draws = (linearization_error > 0.5) & ~ends
            y = jnp.where(draws, self.equations.drawn(y, now.steps), y)
            linearization_error = jnp.where(draws, -1.0, linearization_error)
        fastest = self.equations.fastest_rate(*lax.stop_gradient((now.y, self.t + now.elapsed)))
        return Progress(
            now.steps + 1,
            jnp.where(accepted, elapsed, now.elapsed),
            jnp.where(goes_on, lax.stop_gradient(h * growth), now.next_step),
            jnp.where(accepted, y, now.y),
            jnp.where(accepted, linearization_error, now.linearization_error),
            jnp.where(goes_on, errors, now.errors),
            now.is_stiff | jnp.any(accepted & (h * fastest > 1) & (left > STIFF_STEPS * h)),
        )

    def _across_switches(
        self,
        now: Progress,
        y: jax.Array,
        elapsed: jax.Array,
        is_sound: jax.Array,
        accepted: jax.Array,
        growth: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Amends a step's result, whether it is accepted, and the growth of the next, if a switch has flipped in it.

        The error control shortens a step across a jump by itself. A switch in time is also sought by the secant rule,
        since the stages could miss a short pulse. So is any in a stiff step, which never looks at its end.
        """
        switches, h, t = self.routine.switches, lax.stop_gradient(elapsed - now.elapsed), self.t + elapsed
        (before, start), (after, end) = (
            self.equations.switches(*lax.stop_gradient(at)) for at in ((now.y, self.t + now.elapsed), (y, t))
        )
        flipped, is_floor = before != after, np.array([node.op == "floor" for node in switches.nodes])[:, None]
        shares = (jnp.where(is_floor, before + (after > before), 0.0) - start) * inverse_or_zero(end - start)
        in_time = flipped & (switches.by_time[:, None] | now.is_stiff)
        is_instant, overshoots = h <= 4 * self.instant, in_time.any(0)
        accepted = jnp.where(is_instant & flipped.any(0), is_sound, accepted & ~overshoots)
        aim = jnp.clip(0.999 * jnp.where(in_time, shares, 1.0).min(0), self.instant * inverse_or_zero(h), 0.999)
        growth = jnp.where(is_instant & flipped.any(0), 10.0, jnp.where(overshoots & is_sound, aim, growth))
        if self.equations.is_differentiated or self.routine.jumps_with_the_state:
            flipped &= accepted
            y = lax.cond(flipped.any(), lambda: self.equations.switched(y, t, before, flipped), lambda: y)
        return y, accepted, growth

    def _stages(self, y: jax.Array, t: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The step's result and its error. It is a loop, so the equations are compiled once."""

        def point(slopes: jax.Array, weights: Any) -> jax.Array:
            return sum(weights[index] * slopes[index] for index in range(len(weights))) * h

        def stage(number: jax.Array, slopes: jax.Array) -> jax.Array:
            weights = item(jnp.asarray(STAGES.astype(y.dtype)), number)
            return with_item(slopes, number, self.equations.rates(y + point(slopes, weights), t + weights.sum() * h))

        slopes = lax.fori_loop(0, len(STAGES), stage, jnp.zeros((len(STAGES), *y.shape), y.dtype))
        return y + point(slopes, STAGES[-1].tolist()), jnp.abs(point(slopes, ERROR))

    def _extrapolated(self, y: jax.Array, t: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The same from pieces that each solve the linearized equations, which is stable however fast they are."""
        best, lesser = _extrapolating(PIECES), np.r_[0, _extrapolating(PIECES[1:])]
        places = np.concatenate([np.arange(count) for count in PIECES])
        counts, *weights = (np.repeat(own, PIECES) for own in (PIECES, best, best - lesser))
        table = jnp.asarray(np.column_stack([places, counts, *weights]), y.dtype)

        def piece(number: jax.Array, sums: tuple) -> tuple:
            (place, count, weight, of_the_error), (moved, change, error, damping) = item(table, number), sums
            moved = jnp.where(place == 0, 0.0, moved)
            more, own = self.equations.linear_change(y + moved, t + h * place / count, h / count)
            return (
                moved + more,
                change + weight * more,
                error + of_the_error * more,
                jnp.where(number == 0, own, damping),
            )

        zeros = *(jnp.zeros_like(y),) * 3, jnp.zeros((self.d**2, self.width), y.dtype)
        _, change, error, damping = lax.fori_loop(0, len(places), piece, zeros)
        return y + change, jnp.abs(self.equations.damped(*lax.stop_gradient((error, damping))))

    def _errors(self, now: Progress, y: jax.Array, error: jax.Array, h: jax.Array) -> jax.Array:
        """Returns each state's error over its allowance. A first step gets more, as its error is soon outgrown."""
        (m, S, Q), (m_error, S_error, Q_error), before = map(self.routine.unpacked, (y, error, now.y))
        variances, earlier_variances = jnp.abs(diagonal(Q)), diagonal(before[2])
        tolerance, young = self.tolerances, jnp.where(now.linearization_error < 0, self.gap * inverse_or_zero(h), 1.0)
        m_terms, S_terms = (self.rounding * h * terms for terms in self.equations.terms(y, self.t + now.elapsed + h))
        vanished = max(VANISHED, precision().tiny ** 0.5)

        start, size = self.start[: self.d], jnp.maximum(jnp.abs(m), jnp.abs(before[0]))
        moved = jnp.minimum(jnp.abs(m - start) + jnp.abs(m - before[0]), size + FALLEN * jnp.abs(start))
        # What reaches 0 or leaves it within an instant, as a tank that runs dry does, has no relative precision.
        is_instant = (now.elapsed > 0) & (h < 10 * self.instant)
        if_fallen = jnp.where(is_instant, jnp.inf, FALLEN * size + vanished * jnp.abs(start))
        m_allowed = jnp.minimum(tolerance.moved * moved, if_fallen) * young
        # A state that the step has not even reached yet is allowed 0, which leaves it unjudged.
        m_allowed += self.rounding * size + jnp.where(size > 0, m_terms, 0.0) + tolerance.sds * root(variances)

        # An entry that passes through n equations starts as t^n, so its early errors count for that much less.
        distances = self.routine.distances[..., None]
        is_judged, remaining = distances <= tolerance.depth, self.gap * inverse_or_zero(now.elapsed + h)
        outgrown = jnp.where(distances == 1, young, 1.0)
        for power in range(2, int(distances[is_judged].max()) + 1):
            outgrown = jnp.where(distances == power, remaining**power, outgrown)
        S_size = jnp.maximum(jnp.abs(S), jnp.abs(before[1]))
        S_allowed = max(tolerance.jacobian, self.rounding) * S_size * outgrown + S_terms + vanished
        S_share = jnp.where(is_judged, S_error / S_allowed, 0.0).max(1)

        Q_allowed = max(tolerance.variances, self.rounding) * jnp.maximum(variances, earlier_variances) * young
        shares = jnp.maximum(m_error * inverse_or_zero(m_allowed), diagonal(Q_error) * inverse_or_zero(Q_allowed))
        # No step is short enough for a state that has been at rest until a kink in its rate.
        wakes = is_instant & (before[0] == start) & (earlier_variances == 0)
        return jnp.maximum(jnp.where(wakes, 0.0, shares), jnp.where(is_instant, 0.0, S_share))
