"""Writes ordered tasks out as code, with buffers that have no address yet."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from clgdsl.backend.code import Block, Constant, For, If, Let, Load, Register, Repeat, Routine, Store, Value
from clgdsl.backend.graph import Buffer, Control, Index, Nest, Node, Place, Region
from clgdsl.backend.scalarize.folds import identity
from clgdsl.backend.schedule.dependences import Dependences
from clgdsl.backend.schedule.ordering import LaneLoop, Ordering


@dataclass(eq=False)
class Lanes:
    """A loop over blocks of `width` lanes. If they do not divide `count`, the last block overlaps the one before."""

    count: int
    width: int
    block: Value
    # The number of the block's first lane.
    first: Value
    body: Block = field(default_factory=list)
    # What sums across the lanes need done around the loop.
    before: Block = field(default_factory=list)
    totals: list[tuple[Nest, Buffer]] = field(default_factory=list)

    @property
    def blocks(self) -> int:
        return -(-self.count // self.width)


def block_width(lanes: int, widest: int) -> int:
    return min(widest, 1 << lanes.bit_length() - 1)


class Access(NamedTuple):
    """As `Address`. With `lanes`, the offset leaves out the lane, and each lane reaches only its own column."""

    buffer: Buffer
    offset: int
    terms: tuple[tuple[Value, int], ...] = ()
    lanes: Lanes | None = None
    step: int = 1


class Declare(NamedTuple):
    """What the buffer held before here is not needed."""

    buffer: Buffer


class Assign(NamedTuple):
    """Copies a whole buffer. Inside a loop over lanes, `body` does so for one block."""

    target: Buffer
    source: Buffer
    lengths: tuple[Value, ...]
    body: Block


class Overwrite(NamedTuple):
    """A routine that fills `target`. It needs each element of the `sources` only for the element in the same place."""

    target: Buffer
    sources: list[Buffer]
    routine: Routine


class Emission:
    """`widest` is the most lanes that a register holds."""

    def __init__(self, dependences: Dependences, widest: int) -> None:
        self.dependences, self.ordering, self.widest = dependences, Ordering(dependences), widest
        self.numbers = count()
        self.block: Block = []
        # Nodes' values, and operations done already, as far as they are visible here.
        self.visible: dict[object, Value] = {}
        self.open: dict[int, Lanes] = {}
        self.declared: set[Buffer] = set()
        self.spills: dict[Node, Buffer] = {}

    @contextmanager
    def inside(self, block: Block) -> Iterator[Block]:
        outer, self.block, known = self.block, block, len(self.visible)
        yield block
        self.block = outer
        while len(self.visible) > known:
            self.visible.popitem()

    @contextmanager
    def loop(self, trips: Index) -> Iterator[Value]:
        loop = For(self.register("int64", 1), self.value(trips) if isinstance(trips, Node) else _whole(trips))
        self.block.append(loop)
        with self.inside(loop.body):
            yield loop.index

    def register(self, dtype: str, width: int) -> Register:
        return Register(dtype, width, next(self.numbers))

    def let(self, op: str, dtype: str, width: int, *operands: Value, detail: str | None = None) -> Value:
        target = self.register(dtype, width)
        self.block.append(Let(target, op, operands, detail))
        return target

    def load(self, access: Access, width: int) -> Value:
        target = self.register(access.buffer.dtype, width)
        self.block.append(Load(target, access))
        return target

    def width(self, lanes: int) -> int:
        return self.open[lanes].width if lanes else 1

    def widened(self, value: Value, width: int) -> Value:
        if value.width == width or isinstance(value, Constant):
            return value._replace(width=width) if value.width != width else value
        if (key := (value.number, width)) not in self.visible:
            self.visible[key] = self.let("splat", value.dtype, width, value)
        return self.visible[key]

    def value(self, node: Node) -> Value:
        if node.op == "const":
            return Constant(node.dtype, 1, node.detail)
        if node not in self.visible:
            self.visible[node] = self._computed(node)
        return self.visible[node]

    def _computed(self, node: Node) -> Value:
        width = self.width(node.lanes)
        if node in self.spills:
            return self.load(Access(self.spills[node], 0, (), self.open[node.lanes]), width)
        if node.op == "load":
            return self.load(self.access(node.detail), width)
        if node.op == "lane":
            first = self.widened(self.open[node.lanes].first, width)
            return first if width == 1 else self.let("add", "int64", width, first, self.let("iota", "int64", width))
        if node.op == "index":
            return self.visible[node.detail]
        operands = (self.widened(self.value(arg), width) for arg in node.args)
        return self.let(node.op, node.dtype, width, *operands, detail=node.detail)

    def access(self, place: Place) -> Access:
        buffer, offset, terms = place
        if own_lanes := place.own_lanes:
            others = tuple((self.value(node), stride) for node, stride in terms if not node.lanes)
            return Access(buffer, offset, others, self.open[own_lanes])
        is_regular = all(node.op == "lane" for node, _ in terms if node.lanes)
        step = next((stride for node, stride in terms if node.op == "lane"), 1)
        values = (self.open[node.lanes].first if node.lanes and is_regular else self.value(node) for node, _ in terms)
        return Access(buffer, offset, tuple(zip(values, (stride for _, stride in terms), strict=True)), None, step)

    def region(self, region: Region) -> None:
        for loop in self.ordering.of(region, set(self.open)):
            if loop.lanes:
                with self.over_lanes(loop.lanes):
                    self._tasks(loop)
            else:
                self._tasks(loop)

    @contextmanager
    def over_lanes(self, total: int) -> Iterator[None]:
        width = block_width(total, self.widest)
        lanes = self.open[total] = Lanes(total, width, _whole(0), _whole(0))
        self.block.append(lanes)
        with self.inside(lanes.body):
            if lanes.blocks > 1:
                lanes.block = self.register("int64", 1)
                lanes.first = self.let("mul", "int64", 1, lanes.block, _whole(width))
            if total % width:
                lanes.first = self.let("min", "int64", 1, lanes.first, _whole(total - width))
            yield
        del self.open[total]
        for nest, totals in lanes.totals:
            self._finish_sum(nest, totals, width)

    def _tasks(self, loop: LaneLoop) -> None:
        for task in loop.tasks:
            if isinstance(task, Control):
                self._control(task)
            elif isinstance(task, Nest):
                self._nest_or_copy(task)
            elif (value := self.value(task)) and task in self.ordering.kept:
                spill = self.spills[task] = Buffer(task.dtype, task.lanes, task.lanes, task.region)
                self.block += [Declare(spill), Store(value, Access(spill, 0, (), self.open[task.lanes]))]

    def _control(self, control: Control) -> None:
        self._moves(control.entry)
        for buffer in control.stacked:
            self._declare(buffer)
        test, blocks, again = self.value(control.test), [], None
        for body in control.bodies:
            with self.inside([]) as block:
                self.region(body)
                again = control.again and self.value(control.again)
                self._moves(body.exit)
            blocks.append(block)
        if again:
            loop = [Repeat(blocks[0], again, control.trips)]
            self.block += loop if test == Constant("bool", 1, True) else [If(test, loop, [])]
            return
        tests = [self.let("eq", "bool", 1, test, _whole(number)) for number in range(1, len(blocks))]
        chosen = blocks[0]
        for own, block in zip(tests, blocks[1:], strict=True):
            chosen = [If(own, block, chosen)]
        self.block += chosen

    def _moves(self, moves: Sequence[Nest]) -> None:
        """Every value is in hand before the first store."""
        moves = [nest for nest in moves if nest in self.dependences.needed]
        for store in (store for nest in moves if not nest.source for store in nest.stores):
            self.value(store.value)
        for nest in moves:
            self.declared.discard(nest.buffer)
            self._nest_or_copy(nest)

    def _declare(self, buffer: Buffer) -> None:
        if buffer not in self.declared:
            self.declared.add(buffer)
            self.block.append(Declare(buffer))

    def _nest_or_copy(self, nest: Nest) -> None:
        for node in nest.after:
            if isinstance(node, Node) and node.lanes in (0, *self.open):
                self.value(node)
        if not nest.source:
            self._declare(nest.buffer)
            return self._nest(nest)
        self.declared.add(nest.buffer)
        with self.inside([]) as body:
            if nest.lanes in self.open:
                self._nest(nest)
        self.block.append(Assign(nest.buffer, nest.source, tuple(map(self.value, nest.buffer.lengths)), body))

    def _nest(self, nest: Nest) -> None:
        outer, width = len(nest.counts) - nest.folded, self.width(nest.lanes)
        nodes = sorted((node for node in self.dependences.nodes[nest] if node.args), key=lambda node: node.serial)

        def enter(loops: ExitStack, levels: range) -> None:
            """Each node is computed in the outermost loop that it can be."""
            for level in levels:
                self.visible[level] = loops.enter_context(self.loop(nest.counts[level]))
                for node in nodes:
                    if node.depth == level + 1:
                        self.value(node)

        with ExitStack() as loops:
            if nest.counts:
                inside = (arg for node in nodes if node.depth for arg in node.args)
                for node in (*inside, *(node for _, node in nest.stores)):
                    if not node.depth and node.op != "lane":
                        self.value(node)
                routine = Routine()
                self.block.append(Overwrite(nest.buffer, _read_in_place(nest, nodes), routine))
                loops.enter_context(self.inside(routine.body))
            enter(loops, range(outer))
            if nest.fold and nest.folded:
                start = Constant(nest.buffer.dtype, width, identity(nest.fold, nest.buffer.dtype))
                totals = {node: Access(Buffer(start.dtype, width, 0, nest.region), 0) for _, node in nest.stores}
                routine.variables = [total.buffer for total in totals.values()]
                self.block += [Store(start, total) for total in totals.values()]
                with ExitStack() as inner:
                    enter(inner, range(outer, len(nest.counts)))
                    for node, total in totals.items():
                        self._accumulate(nest.fold, total, self.widened(self.value(node), width))
                values = (self.load(totals[node], width) for _, node in nest.stores)
            else:
                values = (self.widened(self.value(node), width) for _, node in nest.stores)
            for (place, _), value in zip(nest.stores, values, strict=True):
                if nest.across:
                    self._add_to_sum(nest, value)
                else:
                    self.block.append(Store(value, self.access(place)))

    def _accumulate(self, op: str, total: Access, term: Value) -> None:
        self.block.append(Store(self.let(op, term.dtype, term.width, self.load(total, term.width), term), total))

    def _running_total(self, nest: Nest, totals: Buffer, width: int) -> Access:
        """A sum across lanes keeps one vector for each of its results."""
        place = nest.stores[0].place
        return Access(totals, 0, tuple((self.value(node), stride * width) for node, stride in place.terms))

    def _add_to_sum(self, nest: Nest, term: Value) -> None:
        assert nest.fold
        lanes, result = self.open[nest.lanes], nest.buffer
        start = Constant(term.dtype, lanes.width, identity(nest.fold, term.dtype))
        totals = Buffer(term.dtype, result.size * lanes.width, 0, nest.region, result.lengths)
        lanes.totals.append((nest, totals))
        visible, self.visible = self.visible, {}
        with self.inside(lanes.before), self._over_results(nest):
            lanes.before.insert(0, Declare(totals))
            self.block.append(Store(start, self._running_total(nest, totals, lanes.width)))
        self.visible = visible
        if lanes.count % lanes.width:
            done = self.widened(self.let("mul", "int64", 1, lanes.block, _whole(lanes.width)), lanes.width)
            is_new = self.let("le", "bool", lanes.width, done, self.value(nest.stores[0].value.graph.lane(nest.lanes)))
            term = self.let("select", term.dtype, lanes.width, is_new, term, start)
        self._accumulate(nest.fold, self._running_total(nest, totals, lanes.width), term)

    def _finish_sum(self, nest: Nest, totals: Buffer, width: int) -> None:
        with self._over_results(nest):
            total = self.load(self._running_total(nest, totals, width), width)
            total = self.let("fold", total.dtype, 1, total, detail=nest.fold) if width > 1 else total
            self.block.append(Store(total, self.access(nest.stores[0].place)))

    @contextmanager
    def _over_results(self, nest: Nest) -> Iterator[None]:
        with ExitStack() as loops:
            for level, trips in enumerate(nest.counts[: len(nest.counts) - nest.folded]):
                self.visible[level] = loops.enter_context(self.loop(trips))
            yield


def _read_in_place(nest: Nest, nodes: list[Node]) -> list[Buffer]:
    (own, _), *others = nest.stores
    if others or nest.fold or not own.own_lanes or len(nest.buffer.writers) > 1:
        return []
    places = [node.detail for node in nodes if node.op == "load"]
    elsewhere = {place.buffer for place in places if place[1:] != own[1:] or not place.own_lanes}
    return [place.buffer for place in places if place.buffer not in elsewhere]


def _whole(number: int) -> Constant:
    return Constant("int64", 1, number)
