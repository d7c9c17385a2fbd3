"""Finds what in a model cannot be exported, and the line that holds it."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from clgdsl.backend.graph import UnsupportedError
from clgdsl.backend.scalarize.interpreter import scalarize
from clgdsl.compiler.builtins.labels import LOOKING_UP
from clgdsl.compiler.graph.nodes import reachable
from clgdsl.compiler.program import STAGES, Program
from clgdsl.compiler.starts import prior_ratios
from clgdsl.engine.job import Job
from clgdsl.kernels.precision import Precision
from clgdsl.language.diagnostics import Diagnostic


def conditions_on_labels(program: Program) -> Iterator[Diagnostic]:
    for value, span, _ in program.columns.conditions.values():
        if any(
            node.op in LOOKING_UP or (node.op == "symbol" and node.detail[0] == "label") for node in reachable(value)
        ):
            advice = "compute it in a data line, such as 'data usable = ...', which becomes a field of the row"
            yield Diagnostic(span, "this condition reads a label, and a row in C holds only numbers", advice)


def wide_priors(job: Job, precision: Precision) -> Iterator[Diagnostic]:
    """Finds the priors that would leave a plain covariance no digits."""
    ratios, blamed = prior_ratios(job.program, job.parameters), {}
    for state, ratio in zip(job.program.states, ratios, strict=True):
        if state.diffuse:
            advice = "give it a prior about as wide as its values can be, such as normal(0, sd = 10), or export doubles"
            blamed[state.span] = Diagnostic(state.span, "a diffuse start needs doubles", advice)
        elif ratio * precision.epsilon > 1:
            cause = f"this prior needs doubles: its sd is {ratio**0.5:.2g} times what one reading leaves"
            advice = "narrow it, or start from the first reading, as in normal(first(y), sd = 10), or export doubles"
            blamed[state.span] = Diagnostic(state.span, cause, advice)
    yield from blamed.values()


def unsupported_calls(program: Program, error: UnsupportedError) -> Iterator[Diagnostic]:
    """Blames the user's functions that cannot be compiled alone, or all of them if a derivative is at fault."""
    calls = [node for node in reachable(program.expressions(*STAGES)) if node.op == "call"]
    guilty = []
    for node in calls:
        try:
            scalarize(jax.make_jaxpr(lambda *args, call=node.detail: call(jnp, args))(*np.ones(len(node.args))), [])
        except UnsupportedError:
            guilty.append(node)
    for node in guilty or calls:
        advice = "write it in the model's language, or with other operations of jax.numpy"
        yield Diagnostic(node.origin.span, f"this function cannot be written as C: it uses {error}", advice)
