"""BlackJAX's no-U-turn sampler, on a likelihood that has a gradient."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.likelihoods.kalman import kalman_function, rows_for_slopes, with_gradient
from clgdsl.analysis.sampling.chains import BLOCK, MOST_DOUBLINGS, Block, Moves
from clgdsl.backend.function import Function
from clgdsl.engine.job import Job
from clgdsl.engine.step.row_checks import params_hold
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Constants
from clgdsl.runs.rows.timeline import advance

ACCEPTANCE = 0.87
# A start at which there is no density is moved towards the given values, this many times at most.
RETRIES = 30


def run_block(job: Job, block: Block) -> Moves:
    space, seed = block.space(job), np.array(divmod(block.key, 1 << 32), np.uint32)
    key = "nuts", tuple(block.free), job.parameters.tobytes()
    function = job.model.kept(
        (job.settings, key), lambda: Function(partial(_moves, job, space), job.origin(key), ["rows"])
    )
    rows = rows_for_slopes(advance(job, block.batch), len(space))
    moves = function(rows, job.constants, block.chain.u, block.chain.log_step, block.shape.cov, block.gains, seed)
    block.tick(BLOCK)
    return moves


def _moves(job: Job, space: Space, rows: jax.Array, constants: Constants, *others: jax.Array) -> Moves:
    from blackjax.mcmc import nuts

    start, log_step, cov, gains, seed = others

    @jax.jit
    def both(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return with_gradient(partial(_log_density, job, space, rows, constants), u, np.eye(len(space)))

    @jax.custom_jvp
    def density(u: jax.Array) -> jax.Array:
        return both(u)[0]

    @density.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, gradient = both(primals[0])
        return value, gradient @ tangents[0]

    def retry(carry: tuple) -> tuple:
        return carry[0] + 1, nuts.init(space.start() + (start - space.start()) * 0.5 ** carry[0], density)

    def move(carry: tuple, inputs: tuple[jax.Array, jax.Array]) -> tuple[tuple, Moves]:
        (state, log_step), (key, gain) = carry, inputs
        state, info = nuts.build_kernel()(key, state, density, jnp.exp(log_step), cov, MOST_DOUBLINGS)
        is_cut = (info.num_trajectory_expansions >= MOST_DOUBLINGS) & ~info.is_turning & ~info.is_divergent
        moved = Moves(state.position, state.logdensity, log_step, info.acceptance_rate, info.is_divergent, is_cut)
        return (state, log_step + gain * (jnp.nan_to_num(info.acceptance_rate) - ACCEPTANCE)), moved

    none = nuts.init(start, lambda u: u.sum() * jnp.nan)
    state = lax.while_loop(lambda now: (now[0] < RETRIES) & ~jnp.isfinite(now[1].logdensity), retry, (0, none))[1]
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), BLOCK)
    return lax.scan(move, (state, log_step), (keys, gains))[1]


def _log_density(job: Job, space: Space, rows: jax.Array, constants: Constants, u: jax.Array) -> jax.Array:
    places = np.arange(len(space.fixed)) + len(space.moving)
    places[space.moving] = range(len(space.moving))
    parameters = jnp.concatenate([space.values(u, jnp), space.fixed])[places]
    emit = Emitter(constants._replace(parameters=parameters).scope())
    value = kalman_function(job)(parameters, rows, constants) + space.own_density(u, jnp)
    value += emit(space.prior).value
    # A filter would take a negative sd for a positive one. What also depends on the rows is checked on the draws.
    return jnp.where(params_hold(job.program, emit) & ~jnp.isnan(value), value, -jnp.inf)
