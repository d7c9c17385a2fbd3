"""`sample`: chooses the sampler, tunes it, and runs its chains block by block until they agree."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice, repeat
from pathlib import Path

import numpy as np

from clgdsl.analysis.fitting.estimation import Task, find_optimum, measured_rows, no_likelihood
from clgdsl.analysis.fitting.fitting import prepare_likelihood
from clgdsl.analysis.fitting.space import Space, with_priors
from clgdsl.analysis.likelihoods.kalman import FEW_PARAMS, operations
from clgdsl.analysis.likelihoods.trials import LikelihoodTrial, Peak, approximation_notes, searched
from clgdsl.analysis.sampling import metropolis, nuts, saving
from clgdsl.analysis.sampling.chains import BLOCK, WARM_UP_BLOCKS, Block, Chain, Moves, Shape, reshaped
from clgdsl.analysis.sampling.judging import ENOUGH_DRAWS, LARGEST_R_HAT, described, posterior_of
from clgdsl.analysis.sampling.peaks import Hump, humps_of, is_any_missed
from clgdsl.analysis.sampling.result import Posterior
from clgdsl.engine.job import Compiled, Job
from clgdsl.errors import OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.declaring import several
from clgdsl.options.groups import SampleOptions
from clgdsl.planning.settings import Settings
from clgdsl.processes import CANCELLED, THREADS, Workers
from clgdsl.runs.checkpoint import Processed, identity
from clgdsl.runs.parallel.cluster import open_workers
from clgdsl.runs.rows.computing import read_whole
from clgdsl.runs.rows.timeline import advance
from clgdsl.runs.runner import Progress, no_progress
from clgdsl.runs.upgrades import was_read_alike
from clgdsl.wording import quoted

# The draws of one chain at which to give up, and the R-hat at which to do so after a quarter of them.
PATIENCE, HOPELESS = {"nuts": 4000, "mh": 24_000, "pmmh": 24_000}, 1.2
SECONDS_BETWEEN_CHECKPOINTS = 2.0
# From this many `operations` on, a few params are drawn sooner with no gradient.
COSTLY = 3e5


class Sampling:
    """`moves` has all that the chains have done, the warm-up included: chains by draws."""

    def __init__(self, model: Compiled, options: SampleOptions) -> None:
        program = model.structure.program
        self.free = with_priors(program, None if options.free is None else several(options.free))
        for name in {"chain", "draw"} & {*self.free, *program.param_reports}:
            raise OptionError(f"the table of draws uses the column '{name}' itself; rename the one in the model")
        self.plan, self.job, self.findings = prepare_likelihood(model, options)
        self.options = replace(options, tables=self.job.tables)
        self.batch, self.notes = read_whole(self.job, options, options.data)
        self.space, self.rows = Space(program, self.job.parameters, self.free, True), advance(self.job, self.batch)
        measured_rows(self.batch)
        if fixed := [name for name in program.param_names if name not in self.space.moving_names]:
            self.findings.append(Kind.HELD_FIXED(names=quoted(fixed)))
        self.findings += [Kind.OWN_PRIOR(name=own.name, prior=kind.prior) for own, kind in self.space.blocks.items()]
        is_costly = len(self.space) <= FEW_PARAMS and operations(self.rows) > COSTLY
        self.sampler = "pmmh" if self.job.settings.particles else "mh" if is_costly else "nuts"
        self.shape = Shape(self.space.start(), np.eye(len(self.space)))
        self.moves: Moves | None = None
        self.interrupted = False

        data = Processed()
        data.count(self.batch)
        self.humps: list[Hump] = []
        # The pilot settles the sizes, so the checkpoint names only those that were given.
        given = {name: getattr(options, name) for name in ("method", "particles", "chains")}
        run = identity(replace(self.job, settings=Settings(options.method)))
        self.run = run | given | {"free": self.space.names, "data": data.rows_crc}
        self.checkpoint, self.saved = None if options.checkpoint is None else Path(options.checkpoint), None
        if self.checkpoint and self.checkpoint.exists():
            is_comparable = was_read_alike(self.batch, program)
            particles, method, self.shape, self.moves = saving.load(self.checkpoint, self.run, is_comparable)
            self.saved = prepare_likelihood(
                model, replace(self.options, method=method, particles=particles or None)
            ).job

    def posterior(self, progress: Progress = no_progress) -> Posterior:
        """Runs the chains. After Ctrl-C it returns the draws so far, if there are any."""
        try:
            with open_workers(self.options) as workers:
                self._sample(workers, progress)
        except KeyboardInterrupt:
            self.interrupted = True
            if self._count <= 0:
                raise
        finally:
            self._save()
        assert self.moves
        kept = Moves(*(part[:, BLOCK * WARM_UP_BLOCKS :][:, : self.options.draws] for part in self.moves))
        findings = self.findings + ([Kind.INTERRUPTED(draws=kept.u.shape[1])] if self.interrupted else [])
        findings += [note for note in self.plan._findings if note.kind in (Kind.APPROXIMATE, Kind.CANNOT_LEARN)]
        findings += self._missed_humps(kept.u)
        return posterior_of(self.job, self.rows, self.space, kept, self.sampler, findings)

    @property
    def _count(self) -> int:
        """The draws of each chain, which is negative during the warm-up."""
        return (self.moves.u.shape[1] if self.moves else 0) - BLOCK * WARM_UP_BLOCKS

    def _sample(self, workers: Workers, progress: Progress) -> None:
        self._pilot()
        chains, saved = self.moves.end() if self.moves else self._start(), time.monotonic()
        while not self._is_done():
            block = Moves(*map(np.array, zip(*self._blocks(workers, chains, progress), strict=True)))
            if not np.isfinite(block.log_density[:, -1]).all():
                raise no_likelihood(self.job, self.batch)
            moves = Moves(*map(np.hstack, zip(self.moves, block, strict=True))) if self.moves else block
            # The last block of the warm-up only finds the step for the final shape.
            learns, half = self._count < -BLOCK, moves.u.shape[1] // 2
            self.moves, self.shape = moves, reshaped(self.shape, moves.u[:, half:]) if learns else self.shape
            chains = moves.end()
            if time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS:
                self._save()
                saved = time.monotonic()

    def _blocks(self, workers: Workers, chains: Chain, progress: Progress) -> Iterator[Moves]:
        run = (nuts if self.sampler == "nuts" else metropolis).run_block

        def tick(draws: int) -> None:
            if CANCELLED.get()[0]:
                raise KeyboardInterrupt
            progress(draws)

        keys = (self.job.key(f"\0chain {n} {self._count}") for n in range(len(chains.u)))
        blocks = [
            Block(self.batch, self.free, Chain(*own), self.shape, key, self._count < 0)
            for key, *own in zip(keys, *chains, strict=True)
        ]
        blocks = blocks if workers.are_remote else [block._replace(tick=tick) for block in blocks]
        yield from (workers if workers.are_remote else THREADS).map(run, repeat(self.job), blocks)
        if workers.are_remote:
            progress(BLOCK * len(blocks))

    def _start(self) -> Chain:
        """The chains start apart, on each hump in turn, so that their agreement means something."""
        generator, count = np.random.default_rng(self.job.key("\0starts")), self.options.chains
        self.shape, shapes = self.humps[0].shape, islice(cycle(hump.shape for hump in self.humps), count)
        u = np.array([generator.multivariate_normal(centre, 4 * cov) for centre, cov in shapes])
        if self.sampler == "nuts":
            return Chain(u, np.zeros(count), np.full(count, np.log(0.5)))
        if self.sampler == "pmmh" and self.options.particles is None:
            self.job = metropolis.with_enough_particles(self.job, self.rows, self.space.parameters(self.shape.centre))
        return Chain(u, np.full(count, -np.inf), np.full(count, np.log(1.7 / np.sqrt(len(self.space)))))

    def _pilot(self) -> None:
        """Finds the posterior's humps, and the method that is best on the largest."""
        space = self.space

        def search(job: Job, start: np.ndarray) -> tuple[list[Hump], Peak]:
            first, search = find_optimum(job, self.rows, space, Task(self.free, start=start))
            humps = humps_of(first, space, search.evaluate, search.nearest_peak, job.key("\0peaks"))
            u = humps[0].shape.centre
            return humps, Peak(space.parameters(u), search.evaluate([u])[0] - float(space.log_prior(u)))

        (self.job, findings), self.humps = searched(self.job, self.rows, LikelihoodTrial, search)
        if self.saved and self.saved.settings.method != self.job.settings.method:
            self.job, findings = self.saved, approximation_notes(self.saved)
        self.job = replace(self.job, settings=(self.saved or self.job).settings)
        self.findings += findings

    def _missed_humps(self, u: np.ndarray) -> list[Finding]:
        def described(hump: Hump) -> str:
            values = zip(self.space.moving_names, self.space.values(hump.shape.centre), strict=True)
            return f"about {hump.share:.0%} of it near {', '.join(f'{name} = {x:.3g}' for name, x in values)}"

        is_missed = len(self.humps) > 1 and is_any_missed(self.humps, u)
        return [Kind.SEVERAL_PEAKS(peaks="; ".join(map(described, self.humps)))] * is_missed

    def _is_done(self) -> bool:
        count, patience = self._count, PATIENCE[self.sampler]
        if self.options.draws or count <= 0 or not self.moves:
            return count >= (self.options.draws or 1)
        # Looking costs more as the chains grow, so it is done less often.
        if count < 3 * BLOCK or count % (BLOCK * (1 + count // (20 * BLOCK))):
            return count >= patience
        rows = [described(own) for own in np.moveaxis(self.space.values(self.moves.u[:, -count:]), -1, 0)]
        worst, fewest = max(row["r_hat"] for row in rows), min(min(row["ess"], row["ess_tail"]) for row in rows)
        return (worst < LARGEST_R_HAT and fewest > ENOUGH_DRAWS) or count >= patience / (4 if worst > HOPELESS else 1)

    def _save(self) -> None:
        if self.checkpoint and self.moves:
            settings = self.job.settings
            saving.save(self.checkpoint, self.run, settings.particles, settings.method, self.shape, self.moves)
