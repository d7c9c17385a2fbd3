"""Small vectors and matrices with a hidden particle axis, so that a kernel is written once.

A small tensor is a list of cells. A cell is a Python float known at compile time, a scalar that all
particles share, or a vector with one entry per particle. Known zeros and ones cost nothing, and what
is shared is computed once. A large tensor is one array whose last axis has length 1 or N, and uses
real matrix products.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from functools import reduce
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clgdsl.kernels.cells import add, is_known, multiply, subtract
from clgdsl.kernels.products import product_by_rows, product_skipping_zeros
from clgdsl.kernels.tracing import cached_in_trace
from clgdsl.kernels.types import Array, Cell

# Past this many rows or columns, scalar code is slower than array code, and much slower to compile.
UNROLL = 5
_UNROLLED = ContextVar("unrolled", default=UNROLL)
# A sparse matrix has at most this many rows with more than this many entries.
FEW = 3
# Past this many states, the time goes into passes over the covariance, and each one that is saved counts.
LARGE = 64
# A matrix with more entries is never multiplied entry by entry, which would take long to compile.
MOST_ENTRIES = 150

Shape: TypeAlias = tuple[int, ...]
# What arithmetic takes: a tensor, one cell, or known numbers.
Operand: TypeAlias = "Tensor | Cell | Sequence[float]"
Tree = TypeVar("Tree")


def as_array_code(work: Callable[[], Tree]) -> Tree:
    """Runs `work` with no scalar code. That compiles sooner, and suits work that is seldom done or has no particles."""
    context = copy_context()
    context.run(_UNROLLED.set, 0)
    return context.run(work)


def _small(*shapes: Shape) -> bool:
    most = _UNROLLED.get()
    return all(size <= most for shape in shapes for size in shape)


@jax.tree_util.register_pytree_node_class
class Tensor:
    """A scalar, vector or matrix of `shape`, from its `cells` in row order, or from an `array` with particles last."""

    __array_ufunc__ = None
    # For each cell, its leaf in a loop's state, or -1 for a zero.
    _layout: tuple[int, ...] | None = None

    def __init__(self, shape: Shape, cells: Sequence[Cell] | None = None, array: Array | None = None) -> None:
        self.shape = shape
        self.held_as_cells = array is None or not math.prod(shape)
        if array is None or self.held_as_cells:
            self.cells = list(cells or [])
        else:
            self.array = array

    @staticmethod
    def of(value: Operand) -> Tensor:
        """Makes a tensor from known numbers, or from one cell."""
        if isinstance(value, Tensor):
            return value
        if isinstance(value, jax.Array):
            return Tensor((), [value])
        known = np.asarray(value, dtype=float)
        return Tensor(known.shape, known.ravel().tolist())

    @staticmethod
    def from_array(array: Array) -> Tensor:
        """From an array whose last axis is the particles', of length 1 if they share it."""
        return Tensor(array.shape[:-1], array=array)

    @staticmethod
    def zeros(*shape: int) -> Tensor:
        return Tensor(shape, [0.0] * math.prod(shape))

    @staticmethod
    def eye(size: int) -> Tensor:
        return Tensor.of(np.eye(size))

    @cached_in_trace
    def cells(self) -> list[Cell]:
        flat = self.array.reshape((-1,) if self.width == 1 else (-1, self.width))
        if isinstance(flat, np.ndarray):
            return flat.tolist() if self.width == 1 else list(flat)
        return [lax.index_in_dim(flat, index, keepdims=False) for index in range(len(flat))]

    @cached_in_trace
    def array(self) -> Array:
        known = np.array([cell if isinstance(cell, float) else 0.0 for cell in self.cells]).reshape(*self.shape, 1)
        traced = {id(cell): cell for cell in self.cells if not isinstance(cell, float)}
        if not traced:
            return known
        width = self.width
        stacked = jnp.stack([jnp.broadcast_to(cell, (width,)) for cell in traced.values()])
        if len(traced) == len(self.cells):
            return stacked.reshape(*self.shape, -1)
        rows = {key: row for row, key in enumerate(traced)}
        source = np.array([rows.get(id(cell), -1) for cell in self.cells]).reshape(self.shape)
        picked = stacked[0] if len(traced) == 1 else stacked[np.maximum(source, 0)]
        return jnp.where((source >= 0)[..., None], picked, known)

    @property
    def width(self) -> int:
        """1 if the particles share this tensor, else their number."""
        if not self.held_as_cells:
            return self.array.shape[-1]
        return max((len(cell) for cell in self.cells if not isinstance(cell, float | int) and cell.ndim), default=1)

    @property
    def value(self) -> Cell:
        """The one cell of a scalar."""
        return self.cells[0]

    @property
    def vector(self) -> jax.Array:
        """The entries of a tensor that is the same for all particles, as a plain array."""
        return jnp.asarray(self.array[..., 0], dtype=float)

    @property
    def pattern(self) -> np.ndarray:
        """False where an entry is known to be zero."""
        if not self.held_as_cells:
            return np.ones(self.shape, dtype=bool)
        return np.array([not is_known(cell, 0) for cell in self.cells], dtype=bool).reshape(self.shape)

    @property
    def is_zero(self) -> bool:
        return self.held_as_cells and all(is_known(cell, 0) for cell in self.cells)

    def tree_flatten(self) -> tuple[Sequence[Cell], tuple[Shape, tuple[int, ...] | None]]:
        """As a carry, a covariance stores each cell once, and its zeros not at all."""
        if not self.held_as_cells:
            return [self.array], (self.shape, None)
        layout = self._layout
        if layout is None:
            return self.cells, (self.shape, tuple(range(len(self.cells))))
        leaves = {slot: cell for slot, cell in zip(layout, self.cells, strict=True) if slot >= 0}
        return [leaves[slot] for slot in range(len(leaves))], (self.shape, layout)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Shape, tuple[int, ...] | None], leaves: Sequence[Any]) -> Tensor:
        shape, layout = structure
        if layout is None:
            return cls(shape, array=leaves[0])
        tensor = cls(shape, [leaves[slot] if slot >= 0 else 0.0 for slot in layout])
        tensor._layout = layout
        return tensor

    def as_carry(self, width: int, symmetric: np.ndarray | None = None) -> Tensor:
        """Returns the same tensor in a fixed layout, as the carry of a loop or the result of a branch needs.

        Args:
            width: the number of particles, or 1 if they share it.
            symmetric: for a covariance, the entries that can be nonzero.
        """
        if not _small(self.shape) and 0 not in self.shape:
            return Tensor.from_array(_spread(self.array, (*self.shape, width)))
        layout = np.arange(len(self.cells)).reshape(self.shape)
        stored = np.ones(layout.shape, dtype=bool) if symmetric is None else np.tril(symmetric)
        if symmetric is not None:
            slots = np.where(stored, np.cumsum(stored).reshape(self.shape) - 1, -1)
            layout = np.maximum(slots, slots.T)
        leaves = [_spread(self.cells[index], (width,) if width > 1 else ()) for index in np.flatnonzero(stored)]
        return Tensor.tree_unflatten((self.shape, tuple(layout.ravel().tolist())), leaves)

    def _rearranged(self, move: Callable[[np.ndarray], np.ndarray], move_array: Callable[[Array], Array]) -> Tensor:
        if not self.held_as_cells:
            return Tensor.from_array(move_array(self.array))
        index = np.asarray(move(np.arange(len(self.cells)).reshape(self.shape)))
        return Tensor(index.shape, [self.cells[position] for position in index.flat])

    def __getitem__(self, index: Any) -> Tensor:
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(_as_slice(item) if isinstance(item, list) else item for item in index)
        return self._rearranged(lambda x: x[index], lambda x: x[index])

    @property
    def T(self) -> Tensor:
        return self._rearranged(np.transpose, lambda x: x.swapaxes(0, 1)) if len(self.shape) == 2 else self

    def diagonal(self) -> Tensor:
        return self._rearranged(np.diagonal, lambda x: x[np.arange(len(x)), np.arange(len(x))])

    def symmetric(self) -> Tensor:
        """Removes the rounding that makes a covariance lopsided."""
        return self._rearranged(lambda x: np.maximum(x, x.T), lambda x: (x + x.swapaxes(0, 1)) / 2)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))

    def __add__(self, other: Operand) -> Tensor:
        other = Tensor.of(other)
        if self.shape == other.shape and (self.is_zero or other.is_zero):
            return other if self.is_zero else self
        return _combine(add, jnp.add, self, other)

    def __sub__(self, other: Operand) -> Tensor:
        other = Tensor.of(other)
        return self if self.shape == other.shape and other.is_zero else _combine(subtract, jnp.subtract, self, other)

    def __rsub__(self, other: Operand) -> Tensor:
        return Tensor.of(other) - self

    def __mul__(self, other: Operand) -> Tensor:
        other = Tensor.of(other)
        if self.is_zero or other.is_zero:
            return Tensor.zeros(*np.broadcast_shapes(self.shape, other.shape))
        return _combine(multiply, jnp.multiply, self, other)

    def __neg__(self) -> Tensor:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: Tensor) -> Tensor:
        shape = self.shape[:-1] + other.shape[1:]
        if self.is_zero or other.is_zero:
            return Tensor.zeros(*shape)
        a = self if len(self.shape) == 2 else self[None, :]
        b = other if len(other.shape) == 2 else other[:, None]
        if not _small(a.shape, b.shape):
            return Tensor.from_array(_product(a, b).reshape(*shape, max(a.width, b.width)))
        (rows, inner), columns = a.shape, b.shape[1]
        products = (
            zip(a.cells[i * inner :], b.cells[j::columns], strict=False) for i in range(rows) for j in range(columns)
        )
        return Tensor(shape, [reduce(add, (multiply(x, y) for x, y in pairs)) for pairs in products])

    def sum(self) -> Tensor:
        """Sums over the first axis."""
        if _small(self.shape) or self.is_zero:
            return reduce(Tensor.__add__, self, Tensor.zeros(*self.shape[1:]))
        return Tensor.from_array(self.array.sum(0))

    def across_particles(self, function: Callable[..., Array]) -> Tensor:
        """Applies `function` along the particle axis, which it gets last. What is shared stays as it is."""
        if self.width == 1:
            return self
        if not _small(self.shape):
            result = function(self.array)
            return Tensor.from_array(result if result.ndim > len(self.shape) else result[..., None])
        done = {id(cell): cell for cell in self.cells}
        done = {key: function(cell) if jnp.ndim(cell) else cell for key, cell in done.items()}
        return Tensor(self.shape, [done[id(cell)] for cell in self.cells])

    def product(self) -> Tensor:
        """Multiplies over the first axis."""
        return reduce(Tensor.__mul__, self) if _small(self.shape) else Tensor.from_array(self.array.prod(0))


NOTHING = Tensor.zeros(0)


def take(tensors: Tree, particles: Array) -> Tree:
    """Selects the `particles` with these indices from every tensor in the tree `tensors`."""

    def pick(part: object) -> object:
        if not isinstance(part, Tensor):
            return part
        return part.across_particles(lambda x: x.at[..., particles].get(mode="promise_in_bounds"))

    return jax.tree.map(pick, tensors, is_leaf=lambda part: isinstance(part, Tensor))


def as_carries(tensors: Tree, width: int = 0) -> Tree:
    """Every tensor in the tree `tensors`, in the form that a loop or a branch can carry. It may set their `width`."""

    def carry(part: object) -> object:
        return part.as_carry(width or part.width) if isinstance(part, Tensor) else part

    return jax.tree.map(carry, tensors, is_leaf=lambda part: isinstance(part, Tensor))


def _spread(value: Cell, shape: Shape) -> Array:
    xp = jnp if isinstance(value, jax.Array) else np
    array = xp.asarray(value, dtype=float)
    return xp.broadcast_to(array, shape) if shape else array.reshape(())


def _as_slice(indices: list[int]) -> slice | np.ndarray:
    first = indices[0] if indices else 0
    return (
        slice(first, first + len(indices)) if indices == list(range(first, first + len(indices))) else np.array(indices)
    )


def _combine(on_cells: Callable[..., Cell], on_arrays: Callable, *tensors: Tensor) -> Tensor:
    shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
    if not math.prod(shape):
        return Tensor(shape, [])
    if not _small(shape):
        return Tensor.from_array(on_arrays(*(tensor.array for tensor in tensors)))
    spread = [
        [tensor.cells[i] for i in np.broadcast_to(np.arange(len(tensor.cells)).reshape(tensor.shape), shape).flat]
        for tensor in tensors
    ]
    done: dict[tuple[int, ...], Cell] = {}
    for cells in zip(*spread, strict=True):
        if (key := tuple(map(id, cells))) not in done:
            done[key] = on_cells(*cells)
    return Tensor(shape, [done[tuple(map(id, cells))] for cells in zip(*spread, strict=True)])


def _product(a: Tensor, b: Tensor) -> Array:
    if _is_sparse(a):
        return _sparse_product(a, b.array)
    if _is_mostly_zero(a) and a.width <= b.width:
        return product_by_rows((row.cells for row in a), b.array)
    if _is_sparse(b.T) or a.width > b.width:
        return _product(b.T, a.T).swapaxes(0, 1)
    if b.width == 1 and len(a) <= UNROLL and min(b.shape) > LARGE:
        return product_skipping_zeros(a.vector, b.vector)[..., None]
    if a.width == 1:
        return lax.dot_general(a.array[..., 0], b.array, (([1], [0]), ([], [])))
    return lax.dot_general(a.array, b.array, (([1], [0]), ([2], [2]))).transpose(1, 2, 0)


def _is_sparse(a: Tensor) -> bool:
    """Tells whether nearly every row has only a few entries, as in the matrix of a season or of lags."""
    return a.held_as_cells and min(a.shape) > 2 * UNROLL and (a.pattern.sum(1) > FEW).sum() <= FEW


def _is_mostly_zero(a: Tensor) -> bool:
    """Tells whether `a` has so few entries that each may have its own operation, as a navigator's Jacobian has."""
    return a.held_as_cells and max(a.shape) > 2 * UNROLL and a.pattern.sum() <= min(MOST_ENTRIES, a.pattern.size / 4)


def _sparse_product(a: Tensor, y: Array) -> Array:
    """Multiplies by gathering and scaling rows where `a` has few entries, and by a dense product elsewhere."""
    pattern, rows = a.pattern, np.arange(len(a))
    long = pattern.sum(1) > FEW
    result: Array = np.zeros(())
    for columns in np.argsort(~pattern, axis=1, kind="stable").T[: pattern[~long].sum(1).max()]:
        entries = [0.0 if skip else a[row, column].value for row, column, skip in zip(rows, columns, long, strict=True)]
        picked = jnp.asarray(y).at[columns].get(mode="promise_in_bounds")
        result = result + Tensor((len(a), 1), entries).array * picked
    for row in rows[long]:
        result = jnp.where((rows == row)[:, None, None], _product(a[row][None], Tensor.from_array(y)), result)
    return result


def each(function: Callable[..., Cell], *values: Operand) -> Tensor:
    """An elementwise JAX function, with broadcasting."""
    return _combine(function, function, *map(Tensor.of, values))


def where(condition: Operand, a: Operand, b: Operand) -> Tensor:
    """`a` where `condition` holds and `b` elsewhere, with broadcasting. Known conditions cost nothing."""

    def choose(test: Cell, x: Cell, y: Cell) -> Cell:
        if x is y or (isinstance(x, float) and is_known(y, x)):
            return x
        return (x if test else y) if isinstance(test, float) else jnp.where(test, x, y)

    condition, a, b = map(Tensor.of, (condition, a, b))
    if b.is_zero and (condition.is_zero or a.is_zero):
        return Tensor.zeros(*np.broadcast_shapes(condition.shape, a.shape, b.shape))
    return _combine(choose, jnp.where, condition, a, b)


def finite(x: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """`x`, with `otherwise` wherever it is not finite."""
    if x.is_zero:
        return x
    if _is_large_and_listed(x) and isinstance(otherwise, float):
        return Tensor(
            x.shape, [c if isinstance(c, float) else jnp.where(jnp.isfinite(c), c, otherwise) for c in x.cells]
        )
    return where(each(lambda cell: 1.0 if isinstance(cell, float) else jnp.isfinite(cell), x), x, otherwise)


def added_at(x: Tensor, rows: list[int], columns: list[int], part: Tensor) -> Tensor:
    """Returns the matrix `x` with `part` added to these rows and columns."""
    # Each entry of an array that is taken apart costs an operation.
    if not _is_large_and_listed(x) or (not part.held_as_cells and len(rows) > 3 * UNROLL):
        down, across = (Tensor.of(np.eye(size)[own]) for size, own in zip(x.shape, (rows, columns), strict=True))
        return x + down.T @ (part if len(columns) == x.shape[1] else part @ across)
    cells = x.cells.copy()
    for place, cell in zip(np.add.outer(np.multiply(rows, x.shape[1]), columns).flat, part.cells, strict=True):
        cells[place] = add(cells[place], cell)
    return Tensor(x.shape, cells)


def _is_large_and_listed(x: Tensor) -> bool:
    """Tells whether `x` is a large matrix that is mostly known, which arithmetic on arrays would lose track of."""
    is_large = x.held_as_cells and len(x.shape) == 2 and x.shape[1] > LARGE
    return is_large and sum(not isinstance(cell, float) for cell in x.cells) * FEW < len(x.cells)


def either(condition: Cell, a: Tree, b: Tree) -> Tree:
    """As `where`, for two trees of tensors and arrays, and one condition for all."""

    def choose(x: Any, y: Any) -> object:
        return x if x is y else where(condition, x, y) if isinstance(x, Tensor) else jnp.where(condition, x, y)

    return jax.tree.map(choose, a, b, is_leaf=lambda part: isinstance(part, Tensor))


def outer(a: Tensor, b: Tensor) -> Tensor:
    """Returns the (m, d) outer product of the (m,) `a` and the (d,) `b`."""
    return a[:, None] * b[None, :]


def concatenate(parts: Sequence[Tensor]) -> Tensor:
    """Joins tensors along the first axis."""
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    parts = [part for part in parts if len(part)]
    if all(part.held_as_cells for part in parts) or _small(shape):
        return Tensor(shape, [cell for part in parts for cell in part.cells])
    width = max(part.width for part in parts)
    return Tensor.from_array(jnp.concatenate([jnp.broadcast_to(part.array, (*part.shape, width)) for part in parts]))


def blocks(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """The matrix [[a, b], [c, d]]."""
    return concatenate([concatenate([a.T, b.T]).T, concatenate([c.T, d.T]).T])


def stack(parts: Sequence[Tensor]) -> Tensor:
    """Joins tensors along a new first axis."""
    return concatenate([part[None] for part in parts])


def diagonal_matrix(entries: Tensor) -> Tensor:
    """Returns the (d, d) matrix with these `entries` on its diagonal."""
    return Tensor.eye(len(entries)) * entries
