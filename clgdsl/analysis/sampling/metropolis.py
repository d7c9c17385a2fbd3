"""Metropolis-Hastings, on an exact likelihood or on particles' estimates (Andrieu, Doucet and Holenstein, 2010)."""

import math
from dataclasses import replace

import numpy as np

from clgdsl.analysis.likelihoods.choice import likelihood_of
from clgdsl.analysis.sampling.chains import Block, Moves
from clgdsl.engine.job import Job
from clgdsl.planning.settings import most_particles
from clgdsl.runs.rows.timeline import PackedRows, advance

# This share of the proposals is a step from the last draw. The others come from a wide Student-t on the posterior.
WALKS, FREEDOM, WIDTH = 0.3, 5, 1.15
ACCEPTANCE = 0.2
# The sd of the log-likelihood to aim at, the largest that is accepted, and how many estimates measure it.
NOISE, MOST_NOISE, REPEATS = 0.7, 1.1, 40
# With fewer, a row takes hardly less time. Gaussian particles need more, to keep their linearization fine.
FEWEST, FEWEST_ADAPTIVE, MOST = 32, 128, 16_384


def run_block(job: Job, block: Block) -> Moves:
    space = block.space(job)
    likelihood = likelihood_of(job, advance(job, block.batch))
    generator, size = np.random.default_rng(block.key), len(space)
    (u, density, log_step), centre, root = block.chain, block.shape.centre, np.linalg.cholesky(block.shape.cov)
    whitening, moves = np.linalg.inv(root * WIDTH), []

    def log_proposal(u: np.ndarray) -> float:
        return -(FREEDOM + size) / 2 * math.log1p(np.sum((whitening @ (u - centre)) ** 2) / FREEDOM)

    for gain in block.gains:
        step, walks = root @ generator.normal(size=size), generator.random() < WALKS
        spread = np.exp(log_step) if walks else WIDTH / np.sqrt(generator.chisquare(FREEDOM) / FREEDOM)
        new = (u if walks else centre) + spread * step
        new_density, draw = float(space.log_prior(new)), int(generator.integers(1 << 62))
        new_density += likelihood.value(space.parameters(new), draw) if new_density > -np.inf else 0.0
        hastings = 0.0 if walks else log_proposal(u) - log_proposal(new)
        ratio = new_density - density + hastings if new_density > -np.inf else -np.inf
        probability = math.exp(min(0.0, ratio))
        if generator.random() < probability:
            u, density = new, np.array(new_density)
        moves.append((u, density, log_step, probability, False, False))
        # Noise alone rejects many, however short the step.
        log_step = np.clip(log_step + walks * gain / 2 * (probability - ACCEPTANCE), -math.log(4 * size) / 2, 1.0)
        block.tick(1)
    return Moves(*map(np.array, zip(*moves, strict=True)))


def noise_of(job: Job, rows: PackedRows, parameters: np.ndarray) -> float:
    """The sd of one estimate of the log-likelihood."""
    values = likelihood_of(job, rows).values(np.tile(parameters, (REPEATS, 1)), range(-REPEATS, 0))
    return float(values.std(ddof=1)) if np.isfinite(values).all() else 10.0


def with_enough_particles(job: Job, rows: PackedRows, parameters: np.ndarray) -> Job:
    """Each size costs a compilation, so it goes down once at most, and then only up."""
    fewest = FEWEST_ADAPTIVE if job.settings.is_adaptive else FEWEST
    fewest = max(fewest, 8 * job.program.mode_values.shape[1], 8 * job.program.categorical_values.shape[1])
    if job.settings.is_laplace:
        job = replace(job, settings=replace(job.settings, particles=fewest))
    most, noise = min(MOST, most_particles(job.model.structure, job.settings)), noise_of(job, rows, parameters)
    while True:
        wanted = job.settings.particles * (noise / NOISE) ** 2
        particles = min(max(fewest, 2 ** round(math.log2(wanted + 1))), most)
        job = replace(job, settings=replace(job.settings, particles=particles))
        if particles == most or (noise := noise_of(job, rows, parameters)) <= MOST_NOISE:
            return job
