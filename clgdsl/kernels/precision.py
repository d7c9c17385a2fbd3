"""Runs JAX in float64 for the length of a block, leaving the caller's settings as they were."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from clgdsl.processes import refuse_after_fork


@contextmanager
def float64() -> Iterator[None]:
    """Also turns off JAX's strict promotion, NaN checks and `disable_jit`, which the kernels would trip."""
    refuse_after_fork()
    with (
        jax.disable_jit(False),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.threefry_partitionable(True),
    ):
        yield
