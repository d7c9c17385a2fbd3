"""Which states start from a diffuse or a very wide prior, and what those states go on to touch."""

from collections import defaultdict

import numpy as np

from clgdsl import limits
from clgdsl.compiler.builtins.lookup import without_tables
from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.indexing import picks_in
from clgdsl.compiler.graph.links import connected, reached
from clgdsl.compiler.graph.nodes import PARAM, Expr, Node, array_of, reachable, reads, traits
from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.compiler.transforms.flow import integrations

# A prior with this many times the variance of a sensor would cost a plain covariance half of its digits.
VERY_WIDE = 1e8


def derivatives_by_states(program: Program) -> np.ndarray:
    """Returns the Jacobian of the transition's means, above that of the measurements' means."""
    return jacobian([*program.transition.mean, *program.measurement.mean], program.state_symbols)


def drives(program: Program) -> np.ndarray:
    """True at (i, j) if state j is state i, or reaches it through the transition."""
    return reached(derivatives_by_states(program)[: len(program.states)] != 0)


def params_scaling_diffuse_states(program: Program) -> dict[Node, list[str]]:
    """Finds each param that multiplies a diffuse state on its way to the measurements, and those states' names."""
    found: dict[Node, list[str]] = {}
    if program.diffuse.any():
        means = [*program.transition.mean, *map(_inside_its_link, program.measurement.mean.tolist())]
        derivatives, driven = jacobian(means, program.state_symbols), drives(program)
        for index in np.flatnonzero(program.diffuse):
            for node in reachable(derivatives[:, driven[:, index]]):
                if node.op == "symbol" and node.detail[0] == "param":
                    found.setdefault(node, []).append(program.states[index].variable)
    return found


def _inside_its_link(mean: Expr) -> Expr:
    """Takes off the outer functions of one argument, such as exp. What is added inside them only shifts a state."""
    while isinstance(mean, Node) and len(inner := [arg for arg in mean.args if reads(arg)]) == 1:
        if traits([arg for arg in mean.args if not reads(arg)]) & PARAM and mean.op not in ("add", "sub"):
            break
        mean = inner[0]
    return mean


def wide_states(program: Program, partition: Partition) -> np.ndarray:
    """Marks the diffuse states, and those with a very wide prior that neither drive nor multiply anything nonlinear.

    The choice only decides how many digits are kept, so typical values do for the inputs and the states.
    """
    d, (_, Q), (_, R) = len(program.states), program.transition, program.measurement
    if not partition.linear or integrations(program.expressions("transition"), with_repeats=True):
        return program.diffuse
    derivatives = derivatives_by_states(program)
    is_nonlinear = [index in partition.nonlinear or bool(reads(derivatives[:, index])) for index in range(d)]
    blocks = connected(program.prior.cov != 0)
    is_apart = ~(blocks @ (np.array(is_nonlinear) @ drives(program)))
    if not is_apart.any():
        return program.diffuse
    slopes, prior, Q, R = (
        np.abs(at_typical_values(program, x)) for x in (derivatives, program.prior.cov.diagonal(), Q, R.diagonal())
    )
    A, H = slopes[:d], slopes[d:]
    is_wide = ((H + H @ A) ** 2 * prior > VERY_WIDE * np.where(R, R, H**2 @ Q.diagonal())[:, None]).any(0)
    return program.diffuse | (is_apart & (blocks @ is_wide))


def prior_ratios(program: Program, parameters: np.ndarray) -> np.ndarray:
    """For each state, its prior variance over the least that one reading leaves of it, where it first reaches one."""
    d, (_, Q), (_, R) = len(program.states), program.transition, program.measurement
    derivatives = derivatives_by_states(program)
    # Only compiled code can integrate, so a slope that needs that counts as 1.
    integrated = [bool(integrations([x], with_repeats=True)) for x in (*derivatives.flat, *Q.diagonal())]
    values = array_of(np.where(integrated, 1.0, np.append(derivatives, Q.diagonal())))
    values, prior, R = (
        np.abs(at_typical_values(program, x, parameters)) for x in (values, program.prior.cov.diagonal(), R.diagonal())
    )
    (A, H), Q = np.split(values[:-d].reshape(-1, d), [d]), values[-d:]
    for _ in range(d):
        H = np.where(H, H, H @ A)
    noise = np.where(R, R, H**2 @ Q)[:, None]
    return np.divide(H**2 * prior, noise, out=np.zeros(H.shape), where=noise > 0).max(0)


def at_typical_values(program: Program, expressions: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
    """Evaluates at the params, and at an arbitrary value of every other symbol. What is not finite is 1."""
    parameters = program.default_parameters if parameters is None else parameters
    scope = defaultdict(lambda: np.full(limits.INPUTS, 0.7), param=parameters)
    # Any option that an index may pick counts as picked.
    values = evaluate_numpy(without_tables(expressions, 0.7), scope, dict.fromkeys(picks_in(expressions), 1.0))[..., 0]
    return np.nan_to_num(values, nan=1.0, posinf=1.0, neginf=1.0)
