"""A program as a graph: scalar nodes, loop nests that store them in buffers, and loops and branches around those.

Nothing here has an order beyond what it reads. A node may depend on a lane: its place along an array's last axis.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Index: TypeAlias = "int | Node"
Operand: TypeAlias = "float | Node"
COMPARISONS = ("lt", "le", "eq", "ne")
COMMUTATIVE = ("add", "mul", "and", "or", "xor", "eq", "ne")
# For each operation, the second operand that leaves the first as it is.
NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}
ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor", *COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "min": np.minimum, "max": np.maximum, "sqrt": np.sqrt},
    "convert": lambda x: x,
}


class UnsupportedError(Exception):
    """The program has something that cannot be compiled here. The text names it."""


class Region:
    """The whole function, the body of a loop, or one arm of a branch."""

    def __init__(self, parent: Region | None = None, is_branch: bool = False) -> None:
        self.path: tuple[Region, ...] = (*parent.path, self) if parent else (self,)
        # Work can leave a loop that it does not depend on, but not a branch, which may seldom be taken.
        self.outermost: Region = parent.outermost if parent and not is_branch else self
        self.control: Control | None = None
        # Run last, as if all at once: they set a loop's carries or a branch's results.
        self.exit: list[Nest] = []
        self.known: dict[object, Any] = {}


@dataclass(eq=False)
class Buffer:
    """`size` elements, times each of the `lengths` that only a call knows. Unless 0, `lanes` is its rows' length."""

    dtype: str
    size: int
    lanes: int
    region: Region
    lengths: tuple[Node, ...] = ()
    writers: list[Nest] = field(default_factory=list)
    # Its place among the call's pointers, if the caller provides it.
    pointer: int | None = None
    # Whether a loop or a branch sets it on the way in or out.
    is_carried: bool = False


class Place(NamedTuple):
    """The element of `buffer` at `offset` plus each node of `terms` times its stride."""

    buffer: Buffer
    offset: int
    terms: tuple[tuple[Node, int], ...]

    @property
    def nodes(self) -> list[Node]:
        return [node for node, _ in self.terms]

    @property
    def is_gather(self) -> bool:
        """Whether neighbouring lanes reach elements that are not neighbours."""
        return any(node.lanes and (node.op != "lane" or stride != 1) for node, stride in self.terms)

    @property
    def own_lanes(self) -> int:
        """The buffer's lanes if each lane reaches only its own column, else 0."""
        lanes = self.buffer.lanes
        if not lanes or self.offset % lanes or self.is_gather or any(s % lanes for n, s in self.terms if not n.lanes):
            return 0
        return lanes if any(node.lanes == lanes for node in self.nodes) else 0


class Store(NamedTuple):
    place: Place
    value: Node


@dataclass(eq=False)
class Nest:
    """Makes its `stores` for each index below `counts`, and for each of `lanes`.

    Attributes:
        fold: combines the values over the last `folded` loops, and with `across` over the lanes too.
        source: the buffer that this copies whole, if that is all it does.
        after: what must be done first, besides what it reads.
    """

    counts: Sequence[Index]
    lanes: int
    stores: list[Store]
    fold: str | None = None
    folded: int = 0
    across: bool = False
    source: Buffer | None = None
    after: Sequence[Node | Nest] = ()
    # Whether it is part of a control's `entry` or a region's `exit`.
    is_move: bool = False
    region: Region = field(init=False)
    serial: int = field(init=False)

    @property
    def buffer(self) -> Buffer:
        return self.stores[0].place.buffer

    @property
    def operands(self) -> list[Node]:
        indices = [node for place, _ in self.stores for node in place.nodes]
        others = [part for part in (*self.counts, *self.after) if isinstance(part, Node)]
        return [*(value for _, value in self.stores), *indices, *others]

    @property
    def own_lanes(self) -> int:
        """As for a `Place`, of all its stores."""
        return self.lanes if all(place.own_lanes == self.lanes for place, _ in self.stores) else 0


@dataclass(eq=False)
class Control:
    """Runs the one of `bodies` that `test` numbers. With `again`, it is a loop, which `test` says whether to start.

    Attributes:
        entry: sets a loop's carries.
        again: a node of a loop's body that says whether to repeat it.
        trips: how often a loop runs, if that is known.
        stacked: the buffers of which each trip fills a part.
    """

    test: Node
    bodies: list[Region]
    entry: list[Nest] = field(default_factory=list)
    again: Node | None = None
    trips: int | None = None
    stacked: Sequence[Buffer] = ()
    region: Region = field(init=False)
    serial: int = field(init=False)


def _binary(op: str, reflected: bool = False) -> Callable[[Node, Operand], Node]:
    def apply(self: Node, other: Operand) -> Node:
        return self.graph.apply(op, other, self) if reflected else self.graph.apply(op, self, other)

    return apply


class Node:
    """One scalar operation. Equal nodes are one object.

    Attributes:
        detail: a constant's value, a load's `Place`, or the name of a function of the C library.
        lanes: how many lanes it varies over, or 0 if they all share it.
        depth: how many of a nest's loops, from the outside, must have begun for it to have a value.
    """

    __slots__ = ("args", "depth", "detail", "dtype", "graph", "lanes", "op", "region", "serial")
    __array_ufunc__ = None

    def __init__(self, graph: Graph, op: str, dtype: str, args: Sequence[Node], detail: Any, region: Region) -> None:
        self.graph, self.op, self.dtype, self.args, self.detail = graph, op, dtype, args, detail
        self.region, self.serial = region, next(graph.serials)
        self.lanes: int = detail if op == "lane" else 0
        self.depth: int = detail + 1 if op == "index" else 0
        for arg in args:
            self.lanes, self.depth = self.lanes or arg.lanes, max(self.depth, arg.depth)

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __and__ = __rand__ = _binary("and")
    __or__ = __ror__ = _binary("or")
    __xor__, __lshift__, __rshift__ = _binary("xor"), _binary("shift_left"), _binary("shift_right")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", reflected=True)
    # These round towards zero, as C does.
    __floordiv__, __mod__ = _binary("div"), _binary("rem")
    __lt__, __gt__ = _binary("lt"), _binary("lt", reflected=True)
    __le__, __ge__ = _binary("le"), _binary("le", reflected=True)
    equals, differs, min, max = _binary("eq"), _binary("ne"), _binary("min"), _binary("max")

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    def __abs__(self) -> Node:
        return self.graph.apply("abs", self)

    def __invert__(self) -> Node:
        return self ^ np.invert(np.zeros((), self.dtype)).item()

    def floor(self) -> Node:
        return self.graph.apply("floor", self)

    def sqrt(self) -> Node:
        return self.graph.apply("sqrt", self)

    def convert(self, dtype: str) -> Node:
        """A float must be within the range of a whole type."""
        return self if dtype == self.dtype else self.graph.node("convert", dtype, (self,))

    def bitcast(self, dtype: str) -> Node:
        return self if dtype == self.dtype else self.graph.node("bitcast", dtype, (self,))

    def select(self, if_true: Operand, if_false: Operand) -> Node:
        a, b = self.graph.alike((if_true, if_false))
        if self.op == "const" or a is b:
            return a if self.detail else b
        return self.graph.node("select", a.dtype, (self, a, b))


class Graph:
    """Makes nodes and nests, each in the outermost region that it can be in.

    With `runs_many_rows`, what needs only the function's arguments is done once at the top, even if a branch holds it.
    """

    def __init__(self, runs_many_rows: bool = True) -> None:
        self.top = self.region = Region()
        self.runs_many_rows = runs_many_rows
        self.serials = count()
        self.constants: dict[object, Node] = {}
        # The buffers of constant arrays, with their values.
        self.tables: dict[Buffer, np.ndarray] = {}

    def const(self, value: Any, dtype: str) -> Node:
        # As text, a float's zeros are told apart and its NaNs are not.
        key = dtype, float(value).hex() if dtype[0] == "f" else value
        if key not in self.constants:
            with np.errstate(all="ignore"):
                self.constants[key] = Node(self, "const", dtype, (), np.array(value).astype(dtype).item(), self.top)
        return self.constants[key]

    def lane(self, lanes: int) -> Node:
        return self.node("lane", "int64", (), lanes)

    def index(self, loop: int) -> Node:
        """Of a nest's loops, counted from the outside."""
        return self.node("index", "int64", (), loop)

    def alike(self, operands: Sequence[Operand]) -> list[Node]:
        """Python's numbers take the type of the nodes beside them."""
        dtype = "int64" if isinstance(operands[0], int) else "float64"
        for operand in operands:
            dtype = operand.dtype if isinstance(operand, Node) else dtype
        return [operand if isinstance(operand, Node) else self.const(operand, dtype) for operand in operands]

    def apply(self, op: str, *operands: Operand) -> Node:
        args = self.alike(operands)
        if op in COMMUTATIVE and (args[0].op == "const", args[0].serial) > (args[1].op == "const", args[1].serial):
            args.reverse()
        if args[-1].op == "const":
            if args[-1].detail == NEUTRAL.get(op):
                return args[0]
            if args[0].dtype == "bool" and op in ("and", "or"):
                return args[0] if op == "and" and args[1].detail else args[1]
        return self.node(op, "bool" if op in COMPARISONS else args[0].dtype, tuple(args))

    def node(self, op: str, dtype: str, args: tuple[Node, ...], detail: Any = None) -> Node:
        if op in ON_CONSTANTS and args[0].op == "const" == args[-1].op:
            with np.errstate(all="ignore"):
                return self.const(ON_CONSTANTS[op](*(np.array(arg.detail, arg.dtype) for arg in args)).item(), dtype)
        region, key = self.home(args, detail.buffer.region if op == "load" else None), (op, dtype, args, detail)
        if key not in region.known:
            region.known[key] = Node(self, op, dtype, args, detail, region)
        return region.known[key]

    def home(self, nodes: Iterable[Node], region: Region | None = None) -> Region:
        """Where to compute something from these."""
        region, is_work = region or self.top, False
        for node in nodes:
            is_work = True
            if len(node.region.path) > len(region.path):
                region = node.region
        outermost = self.region.outermost
        stays = region is self.top and (self.runs_many_rows or not is_work)
        return region if stays or len(region.path) > len(outermost.path) else outermost

    def place(self, buffer: Buffer, position: Index) -> Place:
        offset, strides, pending = 0, dict[Node, int](), [(position, 1)]
        while pending:
            part, stride = pending.pop()
            if not isinstance(part, Node) or part.op == "const":
                offset += stride * int(part.detail if isinstance(part, Node) else part)
            elif part.op in ("add", "sub"):
                pending += [(part.args[0], stride), (part.args[1], stride if part.op == "add" else -stride)]
            elif part.op == "mul" and part.args[1].op == "const":
                pending.append((part.args[0], stride * part.args[1].detail))
            else:
                strides[part] = strides.get(part, 0) + stride
        terms = sorted(((node, stride) for node, stride in strides.items() if stride), key=lambda term: term[0].serial)
        return Place(buffer, offset, tuple(terms))

    def load(self, buffer: Buffer, position: Index) -> Node:
        place = self.place(buffer, position)
        return self.node("load", buffer.dtype, tuple(place.nodes), place)

    def add(self, nests: Sequence[Nest], region: Region | None = None) -> Region:
        """Puts nests in `region`, or else all in the outermost one that they can be in."""
        region = region or self.home(node for nest in nests for node in nest.operands)
        for nest in nests:
            nest.region, nest.serial = region, next(self.serials)
            nest.buffer.writers.append(nest)
        return region

    def add_control(self, control: Control) -> None:
        control.region, control.serial = self.region, next(self.serials)
        for body in control.bodies:
            body.control = control

    @contextmanager
    def inside(self, region: Region) -> Iterator[Region]:
        outer, self.region = self.region, region
        yield region
        self.region = outer
