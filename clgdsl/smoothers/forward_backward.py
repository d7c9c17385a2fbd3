"""The exact smoother of a hidden Markov model. Given the next modes, the filter alone tells where they came from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.filters.interacting import Interacting
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.tensor import take
from clgdsl.kernels.types import Array
from clgdsl.smoothers.base import BackwardRow, Smoother, SmootherInfo


class State(NamedTuple):
    shares: Array
    # For each path, the number of its value of the modes.
    paths: Array


class ForwardBackward(Smoother[State, jax.Array]):
    forward: Interacting
    draws_whole_paths = True

    def draw(self, key: jax.Array) -> jax.Array:
        return random.uniform(key, self.count if self.with_paths else 1)

    def init(self) -> State:
        return State(np.zeros(self.forward.count), np.zeros(self.count if self.with_paths else 1))

    def step(self, state: State, now: BackwardRow, draws: jax.Array) -> tuple[State, SmootherInfo]:
        forward, filtered = self.forward, now.record.posterior
        ways = forward.arrivals(filtered, now.following)[1].shares
        places = np.argmax(forward.ways[forward.targets] == np.arange(len(forward.targets))[:, None], axis=1)
        by_branch = (ways[forward.targets, places] * state.shares[forward.targets]).reshape(forward.count, -1)
        shares = jnp.where(now.last, filtered.weights.normalized, by_branch.sum(1))

        later = state.paths.astype(jnp.int32)
        sources = jnp.asarray(forward.sources[forward.ways])[later, _drawn(ways[later], draws)]
        paths = jnp.where(now.last, _drawn(shares[None], draws), sources)
        belief = filtered._replace(weights=Weights(jnp.log(shares), shares))
        whole = take(filtered.n, paths) if self.with_paths else None
        return State(shares, paths * 1.0), SmootherInfo(belief, 1.0, whole)


def _drawn(shares: jax.Array, u: jax.Array) -> jax.Array:
    """Draws a column index for each row of `shares`, with those probabilities."""
    edges = jnp.cumsum(shares, axis=1)
    return jnp.sum(edges[:, :-1] < (u * edges[:, -1])[:, None], axis=1)
