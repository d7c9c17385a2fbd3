"""Decides which arithmetic an exported filter needs, and refuses what floats cannot do."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

from clgdsl.compiler.graph.nodes import traits
from clgdsl.compiler.starts import VERY_WIDE, prior_ratios, wide_states
from clgdsl.engine.job import Compiled, Job
from clgdsl.errors import OptionError
from clgdsl.kernels.precision import DOUBLE, SINGLE, Precision
from clgdsl.language.diagnostics import Diagnostic
from clgdsl.planning.methods import METHODS
from clgdsl.wording import option

# In the order in which one is suggested.
IN_FLOATS = ("hmm", "imm", "ekf")


def as_exported(job: Job, precision: Precision) -> Job:
    """Returns the job without the arithmetic for wide priors, unless it may need that."""
    program, narrow = job.program, replace(job.settings, has_narrow_prior=True)
    if precision == DOUBLE:
        # A program may give any width to a prior that reads params or the first row.
        may_be_wide = job.settings.particles or traits(program.prior.cov) or wide_states(program, job.partition).any()
        return (
            job
            if may_be_wide or prior_ratios(program, job.parameters).max() > VERY_WIDE
            else replace(job, settings=narrow)
        )
    if job.settings.particles:
        able = [option("method", name) for name in IN_FLOATS if not METHODS[name].refusal(job.model.structure)]
        advice = "".join(f"use {own}, or " for own in able[:1])
        raise OptionError(f"{job.settings.method} has particles, which need doubles; {advice}export doubles")
    if faults := list(_too_wide_for_floats(job)):
        raise program.source.error(faults)
    # It shares no array with code in doubles: see `computing_in`.
    return replace(
        job, model=Compiled(program.source, job.model.functions), settings=narrow, tables=deepcopy(job.tables)
    )


def _too_wide_for_floats(job: Job) -> Iterator[Diagnostic]:
    """Finds the priors that would leave a plain covariance no digits."""
    ratios, blamed = prior_ratios(job.program, job.parameters), {}
    for state, ratio in zip(job.program.states, ratios, strict=True):
        if state.diffuse:
            advice = "give it a prior about as wide as its values can be, such as normal(0, sd = 10), or export doubles"
            blamed[state.span] = Diagnostic(state.span, "a diffuse start needs doubles", advice)
        elif ratio * SINGLE.epsilon > 1:
            cause = f"this prior needs doubles: its sd is {ratio**0.5:.2g} times what one reading leaves"
            advice = (
                "narrow it, centred on a first guess as in normal(start, sd = 10) with 'input start', or export doubles"
            )
            blamed[state.span] = Diagnostic(state.span, cause, advice)
    yield from blamed.values()
