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
from clgdsl.language.diagnostics import Diagnostic


def conditions_on_labels(program: Program) -> Iterator[Diagnostic]:
    for value, span, _ in program.columns.conditions.values():
        if any(
            node.op in LOOKING_UP or (node.op == "symbol" and node.detail[0] == "label") for node in reachable(value)
        ):
            advice = "compute it in a data line, such as 'data usable = ...', which becomes a field of the row"
            yield Diagnostic(span, "this condition reads a label, and a row in C holds only numbers", advice)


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
