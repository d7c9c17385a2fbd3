"""Finds, from the structure of the graph alone, what stops each state from being linear."""

from dataclasses import dataclass, field

from clgdsl.compiler.graph.nodes import NOISE, Expr, Exprs, Node, reachable, reads
from clgdsl.language.diagnostics import Span

AFFINE = ("symbol", "add", "sub", "neg")


@dataclass(frozen=True)
class Reason:
    span: Span
    # Completes "it ...".
    text: str
    # Whether its block alone makes the state nonlinear.
    only_declared: bool = False


@dataclass
class Obstacles:
    """Sets of states are masks over their symbols' bits."""

    # States that cannot be linear, whatever the others are.
    forced: dict[int, Reason] = field(default_factory=dict)
    # Products: all the states on one side or the other must be nonlinear.
    products: dict[tuple[int, int], Span] = field(default_factory=dict)
    misused_noise: list[Reason] = field(default_factory=list)
    # The noises that those uses read.
    nonlinear_noise: int = 0

    def force(self, values: Exprs, span: Span, text: str) -> None:
        if mask := reads(values):
            self.forced.setdefault(mask, Reason(span, text))

    def scan(self, means: Exprs) -> None:
        """Records every use of a state or a noise that is not affine."""
        for node in reachable(means, lambda node: node.reads):
            if node.op == "mul":
                self._product(node)
            elif node.op not in AFFINE:
                operands = {"div": node.args[1:], "where": node.args[:1]}.get(node.op, node.args)
                label = "the condition of where()" if node.origin.label == "where()" else node.origin.label
                if any(_has_noise(operand) for operand in operands):
                    self.misused_noise.append(Reason(node.origin.span, f"enters {label}"))
                    self.nonlinear_noise |= reads(list(operands))
                self.force(list(operands), node.origin.span, f"enters {label}")

    def _product(self, node: Node) -> None:
        a, b = node.args
        span, label = node.origin
        if _has_noise(a) and _has_noise(b):
            self.misused_noise.append(Reason(span, "multiplies noise" if label == "a product" else f"enters {label}"))
            self.nonlinear_noise |= node.reads
        elif _has_noise(a) or _has_noise(b):
            self.force(b if _has_noise(a) else a, span, "multiplies a noise")
        elif reads(a) and reads(b):
            if both := reads(a) & reads(b):
                text = "multiplies itself" if label == "a product" else f"enters {label}"
                self.forced.setdefault(both, Reason(span, text))
            self.products.setdefault((reads(a), reads(b)), span)


def _has_noise(value: Expr) -> bool:
    return isinstance(value, Node) and bool(value.traits & NOISE)


def is_affine(values: Exprs, states: int) -> bool:
    """Whether `values` are affine in the states of this mask, given the others."""
    obstacles = Obstacles()
    obstacles.scan(values)
    return not any(mask & states for mask in obstacles.forced) and not any(
        a & states and b & states for a, b in obstacles.products
    )
