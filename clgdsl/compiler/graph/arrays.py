"""NumPy's broadcasting and products, over arrays whose entries are numbers or graph nodes."""

import math
from collections.abc import Sequence

import numpy as np

from clgdsl import limits
from clgdsl.compiler.graph.nodes import Expr, apply, array_of, nodes_in, total
from clgdsl.compiler.graph.primitives import PRIMITIVES


class Misuse(Exception):
    """An operation got operands that it cannot take. The caller knows the place."""

    def __init__(self, cause: str, help: str = "") -> None:
        self.cause, self.help = cause, help


# More constants than this are looked up, not tested for one by one.
FEW_OPTIONS = 4


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a single number"
    return f"a {shape[0]} by {shape[1]} matrix"


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def check_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) > 2:
        raise Misuse("an array may have at most two dimensions")
    if math.prod(shape) > limits.ARRAY_ELEMENTS:
        raise Misuse(f"{describe(shape)} passes the limit of {limits.ARRAY_ELEMENTS:,} elements in one array")
    return shape


def entries(value: np.ndarray, shape: tuple[int, ...], role: str) -> list[Expr]:
    if value.shape != shape:
        raise Misuse(f"{role} must be {describe(shape)}, but it is {describe(value.shape)}")
    return value.ravel().tolist()


def whole_numbers(value: np.ndarray, role: str) -> np.ndarray:
    if value.dtype == object:
        raise Misuse(f"{role} must be a constant", "it may use numbers and 'const' names only")
    if not np.all(np.abs(value) < 2**53) or np.any(value != np.round(value)):
        raise Misuse(f"{role} must be a whole number")
    return value.astype(np.int64)


def sizes(*values: np.ndarray) -> tuple[int, ...]:
    shape = tuple(int(size) for value in values for size in whole_numbers(value, "a size").flat)
    if min(shape) < 1:
        raise Misuse("a size must be at least 1")
    return check_shape(shape)


def elementwise(op: str, *operands: np.ndarray | Expr, detail: object = None) -> np.ndarray:
    arrays = [np.asarray(operand) for operand in operands]
    try:
        shape = check_shape(np.broadcast_shapes(*(array.shape for array in arrays)))
    except ValueError:
        shapes = " with ".join(describe(array.shape) for array in arrays if array.shape)
        matrix = op == "mul" and any(array.ndim == 2 for array in arrays)
        advice = "'*' works element by element; '@' is the matrix product" if matrix else ""
        raise Misuse(f"cannot combine {shapes}", advice) from None
    if all(array.dtype != object for array in arrays):
        with np.errstate(all="ignore"):
            return np.asarray(PRIMITIVES[op].run(np, arrays, detail), dtype=float)
    entries = zip(*(np.broadcast_to(array, shape).ravel().tolist() for array in arrays), strict=True)
    return array_of([apply(op, *args, detail=detail) for args in entries], shape)


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not a.ndim or not b.ndim:
        raise Misuse("'@' needs vectors or matrices, and one side is a single number", "write '*'")
    if a.shape[-1] != b.shape[0]:
        cause = f"cannot multiply {describe(a.shape)} by {describe(b.shape)}"
        raise Misuse(cause, f"the inner sizes must agree, and they are {a.shape[-1]} and {b.shape[0]}")
    shape = check_shape(a.shape[:-1] + b.shape[1:])
    if a.dtype != object and b.dtype != object:
        with np.errstate(all="ignore"):
            return np.asarray(a @ b)
    graph = (nodes_in(a) or nodes_in(b))[0].graph
    rows = [_nonzero(row) for row in np.atleast_2d(a)]
    columns = [_nonzero(column) for column in np.atleast_2d(b.T)]
    graph.spend(len(rows) * len(columns) / 4)
    graph.spend(np.atleast_2d(a != 0).sum(0) @ np.atleast_2d(b.T != 0).sum(0) / 4)
    entries = [
        total(row[k] * column[k] for k in sorted(row.keys() & column.keys())) for row in rows for column in columns
    ]
    return array_of(entries, shape)


def _nonzero(vector: np.ndarray) -> dict[int, Expr]:
    return {index: value for index, value in enumerate(vector.tolist()) if value != 0}


def chosen(index: Expr, options: Sequence[Expr]) -> Expr:
    """options[index], in a form that is visibly linear in the options."""
    if len(options) > FEW_OPTIONS and len(set(options)) > 1 and not nodes_in(options):
        return apply("choice", index, detail=tuple(options))
    result = options[-1]
    for number in reversed(range(len(options) - 1)):
        result = apply("where", apply("==", index, float(number)), options[number], result)
    return result


def stack(items: list[np.ndarray]) -> np.ndarray:
    for item in items:
        if item.shape != items[0].shape:
            advice = "to join numbers and vectors end to end, write concat(a, b)"
            raise Misuse(
                f"this list mixes {describe(items[0].shape)} with {describe(item.shape)}",
                "the rows of a matrix must have one length" if item.ndim == items[0].ndim else advice,
            )
    check_shape((len(items), *items[0].shape))
    return np.stack(items)


def cholesky(cov: np.ndarray) -> np.ndarray:
    """Returns the Cholesky factor, with a column of zeros for each direction that has no spread."""
    columns = []
    for j in range(len(cov)):
        column = elementwise("mul", cov[:, j], 1.0 * (np.arange(len(cov)) >= j))
        sd = apply("sqrt", apply("max", column.tolist()[j], 0.0))
        columns.append(elementwise("where", sd, elementwise("div", column, sd), 0.0))
        cov = elementwise("sub", cov, elementwise("mul", columns[-1][:, None], columns[-1][None]))
    return array_of(np.transpose(columns))


def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Gaussian elimination. Rows are exchanged by conditions on `a` alone, so the result is visibly linear in `b`."""
    if a.ndim != 2 or len(a) != a.shape[1] or b.shape[:1] != a.shape[:1]:
        given = f"{describe(a.shape)} and {describe(b.shape)}"
        raise Misuse(f"solve(A, b) takes a square matrix and something with as many rows, and got {given}")
    if a.dtype != object:
        if not np.isfinite(a).all() or np.linalg.slogdet(a)[0] == 0:
            raise Misuse("the matrix of solve() is singular")
        return matmul(np.linalg.inv(a), b) if b.dtype == object else np.linalg.solve(a, b)
    rows = list(np.column_stack([a, b]))
    for k in range(len(a)):
        for i in (i for i in range(k + 1, len(a)) if rows[i][k] != 0):
            swap = apply(">", apply("abs", rows[i][k]), apply("abs", rows[k][k]))
            rows[k], rows[i] = (elementwise("where", swap, x, y) for x, y in ((rows[i], rows[k]), (rows[k], rows[i])))
        if rows[k][k] == 0:
            raise Misuse("the matrix of solve() is singular")
        pivot = elementwise("div", rows[k], rows[k][k])
        rows = [pivot if row is rows[k] else elementwise("sub", row, elementwise("mul", row[k], pivot)) for row in rows]
    return array_of([row[len(a) :] for row in rows], b.shape)
