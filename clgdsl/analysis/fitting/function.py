"""`log_likelihood`: a function of the params by name, for other libraries to optimize or sample."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from clgdsl.analysis.fitting.fitting import prepare_likelihood
from clgdsl.analysis.likelihoods.base import is_allowed
from clgdsl.analysis.likelihoods.choice import likelihood_of
from clgdsl.analysis.likelihoods.kalman import in_blocks, kalman_function
from clgdsl.analysis.likelihoods.trials import LikelihoodTrial, approximation_notes
from clgdsl.engine.job import Compiled
from clgdsl.errors import OptionError
from clgdsl.findings import WARNING, texts
from clgdsl.kernels.precision import float64
from clgdsl.lowering.functions import traced_parameters
from clgdsl.options.groups import LikelihoodOptions
from clgdsl.options.params import Params, named_values
from clgdsl.planning.parameters import parameter_vector
from clgdsl.runs.rows.computing import read_whole
from clgdsl.runs.rows.timeline import advance

Arrays = dict[str, jax.Array]
# Reverse mode can keep the intermediate values of this many rows.
FEW_ROWS = 2048


def likelihood_function(
    model: Compiled, options: LikelihoodOptions, warn: Callable[[list[str]], None]
) -> Callable[..., float | jax.Array]:
    job = prepare_likelihood(model, options).job
    batch, notes = read_whole(job, options, options.data)
    warn(texts(notes, WARNING))
    rows = advance(job, batch)
    likelihood = likelihood_of(job, rows)
    if job.settings.particles:

        def estimated(params: Params | None = None) -> float:
            if _is_traced(values := named_values(params)):
                raise OptionError(
                    f"JAX cannot trace the likelihood of {job.settings.method}; use method='kf', 'ekf' or 'ukf'"
                )
            parameters = parameter_vector(job.program, values, job.parameters)
            if not (job.candidates and is_allowed(rows, parameters)):
                return likelihood.value(parameters, 0)
            # No one method suits all params, so each call has its own trial.
            winner = LikelihoodTrial(replace(job, parameters=parameters), rows.batch).winner
            warn([note.text for note in approximation_notes(winner.job) if not job.candidates.insists])
            return winner.loglik

        return estimated
    total, data = jax.jit(kalman_function(job)), rows.data if len(rows.data) <= FEW_ROWS else in_blocks(rows)

    def in_float64(values: Mapping[str, ArrayLike]) -> jax.Array:
        return total(traced_parameters(job.program, job.parameters, values), data, job.constants)

    # JAX would transpose and differentiate at the caller's precision, so the gradient is made here too.
    @jax.custom_jvp
    def in_float32(values: Arrays) -> jax.Array:
        with float64():
            return in_float64(values).astype(jnp.float32)

    @in_float32.defjvp
    def _(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[jax.Array, jax.Array]:
        with float64():
            value, gradient = jax.tree.map(lambda x: x.astype(jnp.float32), jax.value_and_grad(in_float64)(primals[0]))
        return value, jnp.asarray(sum(jnp.vdot(gradient[name], tangent) for name, tangent in tangents[0].items()))

    def exact(params: Params | None = None) -> float | jax.Array:
        traced = _is_traced(values := named_values(params))
        if traced and jnp.zeros(()).dtype == jnp.float32:
            return in_float32({name: jnp.asarray(value, dtype=float) for name, value in values.items()})
        with float64():
            if traced:
                return in_float64(values)
            parameters = np.asarray(traced_parameters(job.program, job.parameters, values))
        return np.float64(likelihood.value(parameters))

    return exact


def _is_traced(values: Mapping[str, ArrayLike]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
