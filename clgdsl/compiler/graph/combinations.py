"""Finds the few linear combinations of the states through which expressions are nonlinear."""

from clgdsl.compiler.graph.dependence import AFFINE
from clgdsl.compiler.graph.nodes import Exprs, Node, nodes_in, reachable, reads


def nonlinear_combinations(values: Exprs, wholly: Exprs, variables: int, nonlinear: int) -> list[Node]:
    """Returns affine subexpressions given which the `values` are affine, and the values in `wholly` are known.

    `variables` is the mask of all that have a spread, and `nonlinear` that of those among them which cannot be linear.
    """
    affine: set[Node] = set()
    needed = set(nodes_in(wholly))
    nodes = reachable([*nodes_in(values), *needed], lambda node: node.reads & variables)
    for node in nodes:
        operands = [arg for arg in nodes_in(node.args) if arg.reads & variables]
        if node.op == "mul":
            curved = [x for x in operands if len(operands) == 2 and not reads(x) & variables & ~nonlinear]
        else:
            own = () if node.op in AFFINE else {"div": node.args[1:], "where": node.args[:1]}.get(node.op, node.args)
            curved = [arg for arg in operands if arg in own]
        needed.update(curved)
        if not curved and affine.issuperset(operands) and (node.op != "mul" or len(operands) < 2):
            affine.add(node)
    for node in reversed(nodes):
        if node in needed and node not in affine:
            needed.update(nodes_in(node.args))
    return [node for node in nodes if node in needed and node in affine]
