"""Sums up the draws, and says how far to trust them."""

import numpy as np

from clgdsl.analysis.fitting.space import Space
from clgdsl.analysis.likelihoods.base import is_allowed
from clgdsl.analysis.sampling.chains import MOST_DOUBLINGS, Moves
from clgdsl.analysis.sampling.convergence import bulk_size, r_hat, tail_size
from clgdsl.analysis.sampling.result import Posterior
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import array_of
from clgdsl.engine.job import Job
from clgdsl.findings import NOTE, WARNING, Finding, Kind, texts
from clgdsl.runs.rows.timeline import PackedRows
from clgdsl.runs.summary import fallback_notes
from clgdsl.wording import option, quoted

LARGEST_R_HAT, ENOUGH_DRAWS = 1.01, 400
# A posterior counts as the prior if its ranks among the prior's draws have a mean and sd this close to a uniform's.
LIKE_THE_PRIOR = 0.045, 0.02
DRAWS_CHECKED = 100


def described(draws: np.ndarray) -> dict[str, float]:
    """Sums up an array of chains by draws. What does not vary, or has gaps, cannot be judged."""
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    judged = np.isfinite(draws).all() and draws.min() < draws.max()
    sizes = {"r_hat": r_hat, "ess": bulk_size, "ess_tail": tail_size}
    figures = {"mean": float(draws.mean()), "sd": float(draws.std(ddof=1)), "low": low, "high": high}
    return figures | {name: measure(draws) if judged else np.nan for name, measure in sizes.items()}


def posterior_of(
    job: Job, rows: PackedRows, space: Space, moves: Moves, sampler: str, findings: list[Finding]
) -> Posterior:
    values = space.values(moves.u)
    vectors = np.tile(space.fixed[:, None], moves.log_density.size)
    vectors[space.moving] = values.reshape(-1, len(space.moving)).T
    draws = dict(zip(space.moving_names, np.moveaxis(values, -1, 0), strict=True))
    for name, report in job.program.param_reports.items():
        own = evaluate_numpy(array_of([report], ()), job.constants._replace(parameters=vectors).scope())
        draws[name] = np.resize(own, moves.log_density.shape)
    with np.errstate(all="ignore"):
        table = {name: described(own) for name, own in draws.items()}

    apart = [name for name in space.names if not table[name]["r_hat"] < LARGEST_R_HAT]
    few = [name for name in space.names if min(table[name]["ess"], table[name]["ess_tail"]) <= ENOUGH_DRAWS]
    stuck = sampler == "pmmh" and moves.acceptance.mean() < 0.05
    mend = f"raise {option('particles' if stuck else 'draws')}"
    findings = findings + fallback_notes(job.model)
    has_peaks = any(found.kind is Kind.SEVERAL_PEAKS for found in findings)
    if apart and not has_peaks:
        findings.append(
            Kind.CHAINS_DISAGREE(names=quoted(apart), r_hat=max(table[name]["r_hat"] for name in apart), mend=mend)
        )
    elif few and not has_peaks:
        findings.append(Kind.FEW_DRAWS(names=quoted(few), enough=ENOUGH_DRAWS, mend=mend))
    if moves.diverging.any():
        findings.append(Kind.DIVERGED(count=int(moves.diverging.sum()), draws=moves.diverging.size))
    if moves.at_depth_limit.any():
        count, steps = int(moves.at_depth_limit.sum()), 2**MOST_DOUBLINGS - 1
        findings.append(Kind.DEPTH_LIMIT(count=count, draws=moves.diverging.size, steps=steps))
    if unlearnt := _still_the_prior(space, vectors):
        findings.append(Kind.STILL_THE_PRIOR(names=quoted(unlearnt)))
    if not all(is_allowed(rows, vector) for vector in vectors.T[:: max(1, vectors.shape[1] // DRAWS_CHECKED)]):
        findings.append(Kind.DRAWS_OUT_OF_RANGE())
    settings, approximate = job.settings, [found for found in findings if found.kind is Kind.APPROXIMATE]
    warnings = [found.text for found in approximate] + texts(findings, WARNING)
    notes = texts([found for found in findings if found not in approximate], NOTE)
    how = sampler, settings.method, settings.particles or None
    changed = np.setdiff1d(np.flatnonzero(space.fixed != job.program.default_parameters), space.moving)
    held = {job.program.param_names[entry]: float(space.fixed[entry]) for entry in changed}
    converged = not (apart or few or has_peaks)
    return Posterior(job.program.name, *how, draws, table, moves.diverging, converged, notes, warnings, held)


def _still_the_prior(space: Space, vectors: np.ndarray) -> list[str]:
    prior, names = space.from_the_prior(np.random.default_rng(0), 4000), []
    prior = np.sort(prior[:, np.isfinite(prior).all(0)])
    for name, index in zip(space.names, space.entries, strict=True):
        ranks = np.searchsorted(prior[index], vectors[index]) / max(1, prior.shape[1])
        if np.all(np.abs([ranks.mean() - 0.5, ranks.std() - 12**-0.5]) < LIKE_THE_PRIOR):
            names.append(name)
    return names
