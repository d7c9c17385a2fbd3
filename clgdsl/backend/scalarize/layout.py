"""The primitives that only move elements: slices, joins, look-ups and updates."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from operator import and_
from typing import Any

import numpy as np

from clgdsl.backend.graph import Index, Nest, Node, Store, UnsupportedError
from clgdsl.backend.scalarize.arrays import (
    Array,
    Indices,
    Joined,
    Shape,
    Stored,
    as_index,
    clamped,
    computed,
    extent,
    fixed,
    is_small,
    lane_axis,
    lanes_of,
    loop_index,
    position,
)


def broadcast(x: Array, shape: Shape, axes: Sequence[int]) -> Array:
    """`axes` has the place in `shape` of each of the array's own."""
    if x.shape == shape:
        return x
    x = x if extent(x.shape) == extent(shape) < np.inf else x.shared()
    return x.view(
        shape, lambda index: [0 if size == 1 else index[axis] for axis, size in zip(axes, x.shape, strict=True)]
    )


def reshape(x: Array, shape: Shape) -> Array:
    if x.shape == shape:
        return x
    if isinstance(x, Stored):
        return Stored(x.graph, shape, x.buffer)
    old, new = ([axis for axis, size in enumerate(own) if size != 1] for own in (x.shape, shape))
    # The last axes that both shapes have keep their indices, and the others are regrouped.
    kept = {}
    while old and new and x.shape[old[-1]] == shape[new[-1]]:
        kept[old.pop()] = new.pop()
    if old and not kept and (lanes_of(x.shape) or lanes_of(shape)):
        return reshape(x.stored(), shape)

    def source(index: Indices) -> list[Index]:
        own: list[Index] = [index[kept[axis]] if axis in kept else 0 for axis in range(len(x.shape))]
        flat = position(tuple(index[axis] for axis in new), tuple(shape[axis] for axis in new))
        for axis in reversed(old):
            flat, own[axis] = (
                (0, flat) if axis == old[0] else (flat // fixed(x.shape[axis]), flat % fixed(x.shape[axis]))
            )
        return own

    return x.view(shape, source)


def window(x: Array, shape: Shape, starts: Sequence[Index], strides: Sequence[int] | None = None) -> Array:
    if shape == x.shape:
        return x
    steps = [int(step) for step in strides or [1] * len(shape)]
    return x.view(shape, lambda index: [i * step + start for i, step, start in zip(index, steps, starts, strict=True)])


def _starts(given: Sequence[Array], whole: Shape, part: Shape) -> list[Index]:
    room = (0 if size == own else size - own for size, own in zip(whole, part, strict=True))
    return [clamped(as_index(start.scalar), most) for start, most in zip(given, room, strict=True)]


def dynamic_slice(x: Array, shape: Shape, starts: Sequence[Array]) -> Array:
    return window(x, shape, _starts(starts, x.shape, shape))


def split(x: Array, shapes: Sequence[Shape], axis: int) -> list[Array]:
    x, edges = x.shared(), accumulate((fixed(shape[axis]) for shape in shapes), initial=0)
    starts = ([edge if k == axis else 0 for k in range(len(x.shape))] for edge in edges)
    return [window(x, shape, start) for shape, start in zip(shapes, starts, strict=False)]


def concatenate(parts: Sequence[Array], axis: int) -> Array:
    parts = [part for part in parts if part.shape[axis] != 0]
    return parts[0] if len(parts) == 1 else Joined(parts, axis)


def with_axis(shape: Shape, axis: int) -> Shape:
    return (*shape[:axis], 1, *shape[axis:])


def reverse(x: Array, axes: Sequence[int]) -> Array:
    return x.view(x.shape, lambda index: [x.shape[k] - 1 - i if k in axes else i for k, i in enumerate(index)])


def tile(x: Array, shape: Shape) -> Array:
    repeats = [fixed(size) // fixed(own) for size, own in zip(shape, x.shape, strict=True)]
    spread = tuple(size for pair in zip(repeats, x.shape, strict=True) for size in pair)
    return reshape(broadcast(x, spread, range(1, len(spread), 2)), shape)


def overlaid(base: Array, part: Array, starts: Sequence[Index], strides: Sequence[int]) -> Array:
    """`base`, with the elements of `part` at every `strides` from `starts`."""
    graph, part = base.graph, part.shared()

    def element(index: Indices) -> Node:
        offsets = [graph.apply("sub", i, start) for i, start in zip(index, starts, strict=True)]
        own, tests = [], []
        for i, offset, step, size, whole in zip(index, offsets, strides, part.shape, base.shape, strict=True):
            if size == whole and step == 1 and offset is graph.apply("sub", i, 0):
                own.append(i)
                continue
            own.append(clamped(as_index(offset) // step, size - 1))
            tests.append(offset.equals(own[-1] * step))
        return reduce(and_, tests, graph.const(True, "bool")).select(part.at(tuple(own)), base.at(index))

    return computed(base.shape, base.dtype, element, [base, part])


def pad(x: Array, filler: Array, shape: Shape, widths: Sequence[tuple[int, int, int]]) -> Array:
    if not any(map(any, widths)):
        return x
    base = broadcast(filler, shape, ())
    lows, _, gaps = ([int(width) for width in side] for side in zip(*widths, strict=True))
    return overlaid(base, x, lows, [gap + 1 for gap in gaps]) if extent(x.shape) else base


def _updated(base: Array, updates: Callable[[Stored], list[Nest]]) -> Stored:
    """A copy of `base`, with some stores on top. If nothing needs `base` afterwards, the two will share memory."""
    graph, result = base.graph, Stored.blank(base.graph, base.shape, base.dtype)
    later, first = updates(result), result.assigned(base)
    for nest in first:
        nest.after = [node for update in later for node in update.operands if not node.depth] if nest.source else ()
    for nest in later:
        nest.after = first
    result.buffer.region = graph.add(first + later)
    return result


def dynamic_update_slice(base: Array, part: Array, given: Sequence[Array]) -> Array:
    if part.shape == base.shape or not extent(part.shape):
        return part if extent(part.shape) else base
    starts, axis = _starts(given, base.shape, part.shape), lane_axis(base.shape)
    if is_small(base.shape) and (
        axis is None or (part.shape[axis] == base.shape[axis] and not isinstance(base, Stored))
    ):
        return overlaid(base, part, starts, [1] * len(starts))
    part = part.shared()

    def where(index: Indices) -> Index:
        return position(tuple(i + start for i, start in zip(index, starts, strict=True)), base.shape)

    return _updated(base, lambda result: part.writes(result.buffer, where))


class Lookup:
    """How `gather` and `scatter` find the operand's element for an element of their windows."""

    def __init__(self, operand: Shape, starts: Array, windows: Shape, numbers: Any) -> None:
        self.operand, self.starts = operand, starts.shared()
        self.window_axes, dropped, self.started, batched, batched_by = numbers
        self.batched = dict(zip(batched, batched_by, strict=True))
        spanned = [axis for axis in range(len(operand)) if axis not in (*dropped, *batched)]
        self.spanned = dict(zip(spanned, self.window_axes, strict=True))
        self.sizes = [windows[self.spanned[axis]] if axis in self.spanned else 1 for axis in range(len(operand))]

    def __call__(self, index: Indices) -> tuple[Indices, Node]:
        """The index in the operand, and whether its window was inside before it was clamped."""
        batch = [i for axis, i in enumerate(index) if axis not in self.window_axes]
        found: list[Index] = [
            index[self.spanned[axis]]
            if axis in self.spanned
            else batch[self.batched[axis]]
            if axis in self.batched
            else 0
            for axis in range(len(self.operand))
        ]
        inside = self.starts.graph.const(True, "bool")
        for number, axis in enumerate(self.started):
            start = self.starts.at((*batch, number)).convert("int64")
            within = clamped(as_index(start), self.operand[axis] - self.sizes[axis])
            found[axis], inside = found[axis] + within, inside & start.equals(within)
        return tuple(found), inside


def gather(x: Array, starts: Array, shape: Shape, parameters: dict[str, Any]) -> Array:
    x, lookup = x.shared(), Lookup(x.shape, starts, shape, parameters["dimension_numbers"])

    def element(index: Indices) -> Node:
        found, inside = lookup(index)
        fills = parameters["mode"].name == "FILL_OR_DROP"
        return inside.select(x.at(found), np.asarray(parameters["fill_value"]).item()) if fills else x.at(found)

    return computed(shape, x.dtype, element, [x])


def scatter(base: Array, starts: Array, updates: Array, parameters: dict[str, Any], op: str | None) -> Array:
    """One element at a time, since two may go to the same place. `op` combines each with what is there."""
    if not extent(updates.shape):
        return base
    if base.dtype == "bool" and op:
        raise UnsupportedError(f"a scatter that applies '{op}' to booleans")
    graph, lookup = base.graph, Lookup(base.shape, starts, updates.shape, parameters["dimension_numbers"])
    counts, index = loop_index(graph, updates.shape, None)
    (found, inside), value = lookup(index), updates.at(index)
    if parameters["mode"].name == "CLIP":
        inside = graph.const(True, "bool")

    def update(result: Stored) -> list[Nest]:
        place = graph.place(result.buffer, result.position(found))
        # It changes as the loops go, so it is a node of its own, in the innermost.
        old = Node(graph, "load", base.dtype, place.nodes, place, graph.home(place.nodes))
        old.depth = len(counts) + 1
        return [Nest(counts, 0, [Store(place, inside.select(graph.apply(op, old, value) if op else value, old))])]

    return _updated(base, update)
