"""The type of float that JAX computes in, and the tolerances that follow from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from clgdsl.processes import refuse_after_fork


class Precision(NamedTuple):
    """Each tolerance is a share of some size, so units do not matter."""

    dtype: str

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def rounding(self) -> float:
        """What a long sum may lose, the last sixth of the digits: 1e-13 in doubles, and 2e-6 in floats."""
        return self.epsilon**0.83

    @property
    def agreement(self) -> float:
        """Two ways to one number agree if nearly half their digits do: to 1e-7 in doubles, and 8e-4 in floats."""
        return self.epsilon**0.447

    @property
    def tiny(self) -> float:
        """Not a share, but the least number above 0."""
        return float(np.finfo(self.dtype).tiny)


DOUBLE, SINGLE = Precision("float64"), Precision("float32")


def precision() -> Precision:
    """Returns that of the code being traced."""
    return Precision(jax.dtypes.canonicalize_dtype(float).name)


@contextmanager
def computing_in(wanted: Precision) -> Iterator[None]:
    """Also turns off JAX's strict promotion, NaN checks and `disable_jit`, which the kernels would trip.

    JAX remembers what it has made of a NumPy array, whatever the precision. So no array may be traced in both.
    """
    refuse_after_fork()
    with (
        jax.disable_jit(False),
        jax.enable_x64(wanted == DOUBLE),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.threefry_partitionable(True),
    ):
        yield


float64 = partial(computing_in, DOUBLE)
