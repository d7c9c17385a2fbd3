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
    fixed,
    is_small,
    lane_axis,
    lanes_of,
    loop_index,
    written_out,
)

# From the index of a result and that of one of its terms.
Term = Callable[[Indices, Indices], Node]
# A product keeps a tile of results in registers, and so loads less. This many fit, along one axis or along two.
TILES = {1: 8, 2: 18}
# Sums that have no more terms than this in all are written out.
FEW_TERMS = 40
# A product of matrices takes the axis that it sums over as its lanes if that is this many times the longest.
LONG_SUM = 4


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
        return result.filled([Nest([*counts, *more], fixed(over[axis]), [store], op, len(more), across=True)])

    if lanes_of(shape) or not is_small(shape):
        return folded(shape, tuple)
    return written_out(graph, shape, dtype, lambda index: folded((), lambda _: index).scalar)


def _tile_widths(sizes: Sequence[int], is_square: bool) -> tuple[int, ...]:
    """Those with the least work, counting the loads and what the last tiles do over again."""

    def work(widths: tuple[int, ...]) -> float:
        covered = math.prod(-(-size // width) * width for size, width in zip(sizes, widths, strict=True))
        return covered * (1 + sum(1 / width for width in widths))

    every = product(*(range(1, min(size, TILES[1]) + 1) for size in sizes))
    return min(
        (own for own in every if math.prod(own) <= TILES[len(sizes)] and len(set(own)) <= 2 - is_square), key=work
    )


def _tiles(graph: Graph, shape: Shape, tiled: Sequence[int], is_symmetric: bool) -> tuple[list[Index], list[Indices]]:
    """Loops over tiles, and the indices of one. A last tile that would stick out overlaps the one before."""
    sizes = [fixed(shape[axis]) for axis in tiled]
    widths = _tile_widths(sizes, is_symmetric) if tiled else ()
    numbers = {axis: -(-size // width) for axis, size, width in zip(tiled, sizes, widths, strict=True)}
    counts, index = loop_index(graph, tuple(numbers.get(k, size) for k, size in enumerate(shape)), lane_axis(shape))
    if is_symmetric and isinstance(row := index[tiled[0]], Node):
        counts[row.detail + 1] = row + 1
    along: list[Sequence[Index]] = [[i] for i in index]
    for axis, size, width in zip(tiled, sizes, widths, strict=True):
        start = index[axis] * width
        start = start.min(size - width) if isinstance(start, Node) and size % width else start
        along[axis] = [start + offset for offset in range(width)]
    return counts, list(product(*along))


def _mirrored(index: Indices, axes: Sequence[int]) -> Indices:
    swaps = dict(zip(axes, reversed(axes), strict=True))
    return tuple(index[swaps.get(axis, axis)] for axis in range(len(index)))


def _within_lanes(
    graph: Graph, op: str, dtype: str, shape: Shape, over: Shape, term: Term, tiled: Sequence[int] = ()
) -> Array:
    if is_small(shape) and extent(shape) * extent(over) <= FEW_TERMS * (lanes_of(shape) or 1):

        def element(index: Indices) -> Node:
            terms = (term(index, inner) for inner in every_index(graph, over, None))
            return reduce(lambda a, b: graph.apply(op, a, b), terms)

        return written_out(graph, shape, dtype, element)
    # Of a product like A A', only the tiles up to the diagonal are computed. Equal nodes are one, which shows it.
    counts, index = loop_index(graph, shape, lane_axis(shape))
    inner = loop_index(graph, over, None, len(counts))[1]
    is_symmetric = len(tiled) == 2 and tiled[0] + 1 == tiled[1] and shape[tiled[0]] == shape[tiled[1]]
    is_symmetric = is_symmetric and term(index, inner) is term(_mirrored(index, tiled), inner)
    result, (counts, indices) = Stored.blank(graph, shape, dtype), _tiles(graph, shape, tiled, is_symmetric)
    more, inner = loop_index(graph, over, None, len(counts))
    indices += [_mirrored(index, tiled) for index in indices if is_symmetric]
    stores = [Store(graph.place(result.buffer, result.position(index)), term(index, inner)) for index in indices]
    return result.filled([Nest([*counts, *more], lanes_of(shape), stores, op if more else None, len(more))])


def fold(x: Array, op: str, axes: Sequence[int]) -> Array:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    axes, moved = sorted(axes), x.transposed([*kept, *sorted(axes)])
    shape, over = moved.shape[: len(kept)], moved.shape[len(kept) :]
    if not extent(over):
        return constant(x.graph, np.full(list(map(fixed, shape)), identity(op, x.dtype), x.dtype))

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
        return constant(graph, np.zeros([fixed(sizes[label]) for label in range(rank)], dtype))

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
    """The longest axis that an operand has contiguous. Summing across lanes is slower, unless it saves a transpose."""

    def length(label: int) -> float:
        return 0 if isinstance(sizes[label], Node) else extent([sizes[label]])

    results = [label for label in range(rank) if length(label) > 1]

    def merit(label: int) -> float:
        if label < rank:
            return length(label)
        is_natural = len(results) < 2 and contiguous[0] == contiguous[1]
        return math.inf if is_natural else length(label) / LONG_SUM

    labels = [label for label in contiguous if label is not None and length(label)]
    return max(labels + results[-1:], key=merit, default=None)
