"""Sums, maxima and matrix products."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product

import numpy as np

from clgdsl.backend.graph import Graph, Index, Nest, Node, Store
from clgdsl.backend.scalarize.arrays import (
    Array,
    Indices,
    Shape,
    Stored,
    constant,
    every_index,
    extent,
    is_small,
    lane_axis,
    lanes_of,
    loop_index,
    written_out,
)

# From the index of a result and that of one of its terms.
Term = Callable[[Indices, Indices], Node]
# A product keeps a tile of this many results in registers, by one axis or by each of two, and so loads less.
TILES = {1: 8, 2: 4}
# Sums that have no more terms than this in all are written out.
FEW_TERMS = 40


def identity(op: str, dtype: str) -> float:
    """What a fold starts from."""
    if op in ("add", "or", "mul"):
        return op == "mul"
    if dtype == "bool":
        return op != "max"
    if op == "and":
        return np.invert(np.zeros((), dtype)).item()
    low, high = (-math.inf, math.inf) if dtype.startswith("float") else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return high if op == "min" else low


def _over_lanes(graph: Graph, op: str, dtype: str, shape: Shape, over: Shape, axis: int, term: Term) -> Array:
    """A fold whose terms lie along the lanes, at this `axis` of those that it is `over`."""

    def folded(own: Shape, index: Callable[[Indices], Indices]) -> Stored:
        result, (counts, outer) = Stored.blank(graph, own, dtype), loop_index(graph, own, None)
        more, inner = loop_index(graph, over, axis, len(counts))
        store = Store(graph.place(result.buffer, result.position(outer)), term(index(outer), inner))
        return result.filled([Nest([*counts, *more], int(extent([over[axis]])), [store], op, len(more), across=True)])

    if lanes_of(shape) or not is_small(shape):
        return folded(shape, tuple)
    return written_out(graph, shape, dtype, lambda index: folded((), lambda _: index).scalar)


def _tiles(graph: Graph, shape: Shape, tiled: Sequence[int]) -> tuple[list[Index], list[Indices]]:
    """Loops over tiles, and the indices of one. A last tile that would stick out overlaps the one before."""
    sizes = {axis: int(extent([shape[axis]])) for axis in tiled}
    numbers = {axis: -(-size // TILES[len(tiled)]) for axis, size in sizes.items()}
    counts, index = loop_index(graph, tuple(numbers.get(k, size) for k, size in enumerate(shape)), lane_axis(shape))
    along: list[Sequence[Index]] = [[i] for i in index]
    for axis, size in sizes.items():
        width = -(-size // numbers[axis])
        start = index[axis] * width
        start = start.min(size - width) if isinstance(start, Node) and size % width else start
        along[axis] = [start + offset for offset in range(width)]
    return counts, list(product(*along))


def _within_lanes(
    graph: Graph, op: str, dtype: str, shape: Shape, over: Shape, term: Term, tiled: Sequence[int] = ()
) -> Array:
    if is_small(shape) and extent(shape) * extent(over) <= FEW_TERMS * (lanes_of(shape) or 1):

        def element(index: Indices) -> Node:
            terms = (term(index, inner) for inner in every_index(graph, over, None))
            return reduce(lambda a, b: graph.apply(op, a, b), terms)

        return written_out(graph, shape, dtype, element)
    result, (counts, indices) = Stored.blank(graph, shape, dtype), _tiles(graph, shape, tiled)
    more, inner = loop_index(graph, over, None, len(counts))
    stores = [Store(graph.place(result.buffer, result.position(index)), term(index, inner)) for index in indices]
    return result.filled([Nest([*counts, *more], lanes_of(shape), stores, op if more else None, len(more))])


def fold(x: Array, op: str, axes: Sequence[int]) -> Array:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    axes, moved = sorted(axes), x.transposed([*kept, *sorted(axes)])
    shape, over = moved.shape[: len(kept)], moved.shape[len(kept) :]
    if not extent(over):
        return constant(x.graph, np.full(shape, identity(op, x.dtype)).astype(x.dtype))  # type: ignore[arg-type]

    def term(outer: Indices, inner: Indices) -> Node:
        return moved.at((*outer, *inner))

    if (axis := lane_axis(x.shape)) in axes:
        return _over_lanes(x.graph, op, x.dtype, shape, over, axes.index(axis), term)
    return _within_lanes(x.graph, op, x.dtype, shape, over, term)


def _contiguous_axis(x: Array) -> int | None:
    """The axis along which lanes can read `x` without a gather."""
    if lane_axis(x.shape) is None and is_small(x.shape):
        return None
    index = loop_index(x.graph, x.shape, None)[1]
    element = x.at(index)
    strides = dict(element.detail.terms) if element.op == "load" else {}
    return next((axis for axis, i in enumerate(index) if strides.get(i) == 1), lane_axis(x.shape))


def _with_last(x: Array, axis: int) -> Array:
    """The same array, stored with this axis last."""
    order = [*(k for k in range(len(x.shape)) if k != axis), axis]
    return x.transposed(order).stored().transposed(np.argsort(order).tolist())


def dot(a: Array, b: Array, dtype: str, numbers: tuple[tuple[Sequence[int], Sequence[int]], ...]) -> Array:
    """`lax.dot_general`. Each axis has a label: first those of the result, then those that are summed over."""
    graph, operands, (summed, batch) = a.graph, [a.shared(), b.shared()], numbers
    free = [[k for k in range(len(x.shape)) if k not in (*summed[n], *batch[n])] for n, x in enumerate(operands)]
    rank = len(batch[0]) + len(free[0]) + len(free[1])
    labels = [
        {axis: label for label, axis in enumerate(batch[n])}
        | {axis: len(batch[n]) + n * len(free[0]) + k for k, axis in enumerate(free[n])}
        | {axis: rank + k for k, axis in enumerate(summed[n])}
        for n in (0, 1)
    ]
    sizes = {label: x.shape[axis] for x, own in zip(operands, labels, strict=True) for axis, label in own.items()}
    over = tuple(sizes[rank + k] for k in range(len(summed[0])))
    if not extent(over):
        return constant(graph, np.zeros([sizes[label] for label in range(rank)], dtype))  # type: ignore[arg-type]

    contiguous = [labels[n].get(_contiguous_axis(x)) for n, x in enumerate(operands)]  # type: ignore[arg-type]
    lanes = _lane_label(contiguous, sizes, rank)
    for n, own in enumerate(labels):
        for axis in (axis for axis, label in own.items() if label == lanes != contiguous[n]):
            operands[n] = _with_last(operands[n], axis)
    order = sorted(range(rank), key=lambda label: label == lanes)
    shape = tuple(sizes[label] for label in order)

    def term(outer: Indices, inner: Indices) -> Node:
        index = dict(zip(order, outer, strict=True)) | dict(enumerate(inner, rank))
        x, y = (x.at(tuple(index[own[k]] for k in range(len(own)))) for x, own in zip(operands, labels, strict=True))
        return x.convert(dtype) * y.convert(dtype)

    if lanes is not None and lanes >= rank:
        return _over_lanes(graph, "add", dtype, shape, over, lanes - rank, term)
    tiled = [
        k
        for k, label in enumerate(order)
        if label >= len(batch[0]) and k != lane_axis(shape) and 1 < extent([sizes[label]]) < math.inf
    ]
    return _within_lanes(graph, "add", dtype, shape, over, term, tiled[-2:]).transposed(np.argsort(order).tolist())


def _lane_label(contiguous: list[int | None], sizes: dict[int, Index], rank: int) -> int | None:
    """The longest axis that an operand has contiguous. Summing across lanes is slow, so it needs a good reason."""

    def length(label: int) -> float:
        return 0 if isinstance(sizes[label], Node) else extent([sizes[label]])

    results = [label for label in range(rank) if length(label) > 1]

    def merit(label: int) -> float:
        return (
            length(label)
            if label < rank
            else length(label) / (4 if len(results) > 1 else 0.99 if contiguous[0] == contiguous[1] else 1.01)
        )

    return max(
        [*(label for label in contiguous if label is not None and length(label)), *results[-1:]],
        key=merit,
        default=None,
    )
