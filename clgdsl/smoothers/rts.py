"""The Rauch-Tung-Striebel smoother, which on a model that is not linear is the extended one.

It is computed in Bryson and Frazier's form, which inverts no covariance, so singular noise does it no harm. The
adjoint r moves a filtered mean by P r. While the filter has a wide factor W, the z that W multiplies goes along with r.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from clgdsl.filters import kalman
from clgdsl.filters.kalman import Kalman, Stages
from clgdsl.kernels import draws as random
from clgdsl.kernels.factor import factorize
from clgdsl.kernels.kalman import Reading, prepare_update, transformed
from clgdsl.kernels.mixture import Mixture
from clgdsl.kernels.tensor import NOTHING, Tensor, concatenate, diagonal_matrix, each, where
from clgdsl.kernels.wide import Gaussian, conditioned, product, widened
from clgdsl.smoothers.base import BackwardRow, Smoother, SmootherInfo


class Adjoint(NamedTuple):
    """Of r, or of r and then z. With B = P, or P beside W, the smoothed covariance is P + B (cov + Y Y') B'.

    Y is for what no row of the record determines, which stays wide.
    """

    mean: Tensor
    cov: Tensor
    Y: Tensor

    def mapped(self, T: Tensor, shift: Tensor, added: Tensor) -> "Adjoint":
        return Adjoint(T @ self.mean + shift, transformed(T, self.cov) + added, product(T, self.Y))


class State(NamedTuple):
    """The adjoint of r; and that of r and z together, which only a row with a wide factor uses and sets."""

    narrow: Adjoint
    wide: Adjoint
    paths: Tensor


class RauchTungStriebel(Smoother[State, jax.Array | None]):
    forward: Kalman

    def draw(self, key: jax.Array) -> jax.Array | None:
        return random.normal(key, 2, len(self.system.gaussian), self.count) if self.with_paths else None

    def init(self) -> State:
        d = len(self.system.gaussian)
        narrow = Adjoint(Tensor.zeros(d), Tensor.zeros(d, d), Tensor.zeros(d, 0))
        narrow, wide = (Adjoint(*(part.as_carry(1) for part in own)) for own in (narrow, _padded(narrow)))
        return State(narrow, wide, Tensor.zeros(d * self.with_paths).as_carry(self.count))

    def step(self, state: State, now: BackwardRow, draws: jax.Array | None) -> tuple[State, SmootherInfo]:
        before = now.record.before
        assert isinstance(before, kalman.State)
        row = self.forward.memo.recall(before.memo, now.row)[1]

        def run(wide: bool) -> tuple[Gaussian, Adjoint, Adjoint, Adjoint]:
            """A pass begins from `init`, so the adjoints are blank at the last row."""
            stages = self.forward.stages(before, row, wide)
            (mean, P, W), (r, cov, _) = stages.posterior, state.narrow
            d = len(mean)
            if not wide:
                later = Adjoint(r, cov, Tensor.zeros(d, d))
                return stages.posterior, later.mapped(P, mean, P), _of_r(_retraced(later, stages), d), state.wide
            both = state.wide.cov
            later = Adjoint(
                concatenate([r, state.wide.mean[d:]]),
                _blocks(cov, both[:d, d:], both[d:, :d], both[d:, d:]),
                state.wide.Y,
            )
            earlier = _retraced(later, stages)
            return stages.posterior, later.mapped(concatenate([P, W.T]).T, mean, P), _of_r(earlier, d), earlier

        filtered, smoothed, *earlier = self.forward.by_width(before, now.row, run)
        paths = state.paths if draws is None else self._paths(filtered, state.paths, now, draws)
        belief = Mixture.gaussian(smoothed.mean, smoothed.cov)
        return State(earlier[0], earlier[1], paths.as_carry(self.count)), SmootherInfo(
            belief, 1.0, paths, wide=smoothed.Y
        )

    def _paths(self, filtered: Gaussian, later: Tensor, now: BackwardRow, normals: jax.Array) -> Tensor:
        """Each path's next state is a measurement of this one."""
        step = self.system.transition(NOTHING, filtered.mean, now.following)
        reading = Reading.complete(later)
        reading = reading._replace(seen=each(lambda seen: jnp.logical_and(seen, ~now.last), reading.seen))
        (mean, P, W), _ = conditioned(filtered, prepare_update(filtered.P, step.A_L, step.Q_L, reading), step.l_mean)
        return mean + factorize(P).lower @ Tensor.from_array(normals[0]) + W @ Tensor.from_array(normals[1])


def _retraced(later: Adjoint, stages: Stages) -> Adjoint:
    """Takes the adjoint back through a row's measurements, and then through its transition."""
    update, (predicted, H, _), d = stages.update, stages.measurement, len(stages.A)
    moved, G = update.innovations(where(update.reading.seen[:, None], H, 0.0))
    weighted, L, zeros = G.T * update.precisions, Tensor.eye(d) - moved, Tensor.zeros(d, d)

    def pull(predicted: Tensor) -> Tensor:
        return weighted @ update.innovations(update.reading.residual(predicted), angles=True)[1]

    if len(later.mean) == d:
        # L is the identity less gains' G, which costs less to apply than L itself if the measurements are few.
        half = later.cov - G.T @ (update.gains @ later.cov)
        cov = (half - (half @ update.gains.T + weighted) @ G).symmetric()
        earlier = Adjoint(later.mean - G.T @ (update.gains @ later.mean) + pull(predicted), cov, later.Y)
        return earlier.mapped(stages.A.T, Tensor.zeros(d), zeros)
    z_mean, U, HW = _update_of_z(stages)
    T = _blocks(L.T, -(weighted @ update.innovations(product(HW, U))[1]), zeros, U)
    earlier = later.mapped(
        T, concatenate([pull(predicted + HW @ z_mean), z_mean]), _blocks(-(weighted @ G), zeros, zeros, zeros)
    )
    # A column that joined P is known through r alone.
    gone = diagonal_matrix(each(lambda size: jnp.where(size > 0, 1.0, 0.0), each(abs, stages.joined).sum()))
    T = _blocks(stages.A.T, zeros, stages.joined.T, Tensor.eye(d) - gone)
    return earlier.mapped(T, Tensor.zeros(2 * d), _blocks(zeros, zeros, zeros, gone))


def _update_of_z(stages: Stages) -> tuple[Tensor, Tensor, Tensor]:
    """z before the measurements is a mean plus U times z after them. Also gives the measurements' slopes by it."""
    W, (predicted, H, _), d = stages.predicted.W, stages.measurement, len(stages.A)
    whole, stacked = widened(stages.update, concatenate([W, Tensor.eye(d)]))
    innovations = whole._replace(gains=whole.gains[:, :d]).innovations(whole.reading.residual(predicted), angles=True)[
        1
    ]
    return innovations @ whole.gains[:, d:], stacked[d:], where(whole.reading.seen[:, None], product(H, W), 0.0)


def _of_r(both: Adjoint, d: int) -> Adjoint:
    return Adjoint(both.mean[:d], both.cov[:d, :d], Tensor.zeros(d, 0))


def _padded(r: Adjoint) -> Adjoint:
    """With a z of which nothing is known."""
    d = len(r.mean)
    zeros = Tensor.zeros(d, d)
    return Adjoint(
        concatenate([r.mean, Tensor.zeros(d)]), _blocks(r.cov, zeros, zeros, zeros), concatenate([zeros, Tensor.eye(d)])
    )


def _blocks(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return concatenate([concatenate([a.T, b.T]).T, concatenate([c.T, d.T]).T])
