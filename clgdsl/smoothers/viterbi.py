"""Traces back the likeliest sequence of a hidden Markov model (Viterbi, 1967)."""

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.filters.max_product import MaxProduct
from clgdsl.kernels.indexing import item
from clgdsl.kernels.particles.weights import Weights
from clgdsl.kernels.types import Array
from clgdsl.smoothers.base import BackwardRow, Smoother, SmootherInfo


class Viterbi(Smoother[Array, None]):
    """Its state is the number of the following row's value of the modes."""

    forward: MaxProduct

    def draw(self, key: jax.Array) -> None:
        return None

    def init(self) -> Array:
        return np.zeros(())

    def step(self, state: Array, now: BackwardRow, draws: None) -> tuple[Array, SmootherInfo]:
        here = self.forward.step(now.record.before, now.row, None)[0]
        onward = item(self.forward.ways_in(here, now.following), jnp.asarray(state, jnp.int32))
        best = jnp.argmax(jnp.where(now.last, here.likeliest, onward))
        shares = 1.0 * (np.arange(self.forward.count) == best)
        return best * 1.0, SmootherInfo(here.belief._replace(weights=Weights(jnp.log(shares), shares)), 1.0)
