"""The built-in functions. Those that work element by element come from the table of primitives."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from clgdsl.compiler.builtins import geometry
from clgdsl.compiler.graph.arrays import Misuse, check_shape, describe, elementwise, sizes, solve, whole_numbers
from clgdsl.compiler.graph.nodes import apply, array_of, total
from clgdsl.compiler.graph.primitives import PRIMITIVES

ANY_NUMBER = 10_000


class BuiltIn(NamedTuple):
    build: Callable[..., np.ndarray]
    fewest: int = 1
    most: int = 1


def _sum(x: np.ndarray, axis: np.ndarray | None = None) -> np.ndarray:
    if axis is not None and (axis.ndim or not -x.ndim <= whole_numbers(axis, "an axis") < x.ndim):
        raise Misuse(f"{describe(x.shape)} has no such axis")
    lines = x.reshape(-1) if axis is None else np.moveaxis(x, int(axis), -1)
    if x.dtype != object:
        with np.errstate(all="ignore"):
            return np.asarray(lines.sum(-1))
    return array_of([total(line.tolist()) for line in np.atleast_2d(lines)], lines.shape[:-1])


def _root(square: np.ndarray) -> np.ndarray:
    """A length. Its slope at the origin is taken as 0, so that v * norm(v) can start from rest."""
    return elementwise("where", square, elementwise("sqrt", square), 0.0)


def _extreme(op: str, *arguments: np.ndarray) -> np.ndarray:
    if len(arguments) > 1:
        return reduce(partial(elementwise, op), arguments)
    if arguments[0].dtype != object:
        return np.asarray(getattr(np, op)(arguments[0]))
    return array_of([reduce(partial(apply, op), arguments[0].ravel().tolist())], ())


def _logsumexp(x: np.ndarray) -> np.ndarray:
    """Of the last axis. Taking out the largest keeps the exponentials in range."""
    largest, shares = _from_the_largest(x)
    return elementwise("add", largest[..., 0], elementwise("log", _sum(shares, np.array(-1.0))))


def _softmax(x: np.ndarray) -> np.ndarray:
    shares = _from_the_largest(x)[1]
    return elementwise("div", shares, _sum(shares, np.array(-1.0))[..., None])


def _from_the_largest(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not x.ndim:
        raise Misuse("this takes a vector, or a matrix whose rows it takes in turn")
    largest = array_of([_extreme("max", row).item() for row in np.atleast_2d(x)], (*x.shape[:-1], 1))
    return largest, elementwise("exp", elementwise("sub", x, largest))


def _concat(*parts: np.ndarray) -> np.ndarray:
    parts = tuple(np.atleast_1d(part) for part in parts)
    if any(part.shape[1:] != parts[0].shape[1:] for part in parts):
        raise Misuse("concat() joins numbers and vectors, or matrices with equally many columns")
    check_shape((sum(map(len, parts)), *parts[0].shape[1:]))
    return np.concatenate(parts)


def _diag(x: np.ndarray) -> np.ndarray:
    if x.ndim == 2:
        return array_of(np.diag(x))
    return block_diag(*(x.reshape(-1, 1)))


def block_diag(*blocks: np.ndarray) -> np.ndarray:
    blocks = tuple(np.atleast_2d(block) for block in blocks)
    shape = check_shape((sum(block.shape[0] for block in blocks), sum(block.shape[1] for block in blocks)))
    matrix = np.full(shape, 0.0, dtype=object if any(block.dtype == object for block in blocks) else float)
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def _interp(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    if xs.ndim != 1 or xs.shape != ys.shape or len(xs) < 2:
        raise Misuse("interp(x, xs, ys) needs two vectors xs and ys of the same length, at least 2")
    if xs.dtype != object and not np.all(xs[1:] > xs[:-1]):
        raise Misuse("the points xs of interp(x, xs, ys) must increase")
    if xs.dtype != object and ys.dtype != object:
        return elementwise("interp", x, detail=(tuple(xs.tolist()), tuple(ys.tolist())))
    # As a sum of ramps, the result is visibly linear in ys.
    steps = elementwise("sub", xs[1:], xs[:-1])
    ramps = _clip(elementwise("div", elementwise("sub", x.reshape(-1, 1), xs[:-1]), steps), 0.0, 1.0)
    rises = _sum(elementwise("mul", ramps, elementwise("sub", ys[1:], ys[:-1])), np.array(1.0))
    return elementwise("add", array_of(ys[:1], ()), rises.reshape(x.shape))


def _clip(x: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    return elementwise("min", elementwise("max", x, low), high)


def _hypot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _root(elementwise("add", elementwise("mul", a, a), elementwise("mul", b, b)))


def _companion(first_row: np.ndarray) -> np.ndarray:
    if first_row.ndim > 1:
        raise Misuse(f"companion() takes a vector, but this is {describe(first_row.shape)}")
    size = check_shape((first_row.size,) * 2)[0]
    return np.vstack([first_row, np.eye(size - 1, size)])


def _harmonics(period: np.ndarray, count: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """Harvey's blocks. A half turn has a sine of exactly 0, or rounding would seem to reveal a state that is hidden."""
    if period.ndim or count.ndim or dt.ndim:
        raise Misuse("harmonics(period, count, dt) takes three numbers")
    pairs = check_shape((2 * sizes(count)[0],) * 2)[0] // 2
    if period.dtype != object and not period > 0:
        raise Misuse("the period of harmonics() must be positive")
    blocks = []
    for half_turns in elementwise("div", elementwise("mul", 2.0 * np.arange(1, pairs + 1), dt), period).tolist():
        whole = apply("round", half_turns)
        sign, angle = 1 - 2 * apply("mod", whole, 2.0), (half_turns - whole) * np.pi
        cos, sin = sign * apply("cos", angle), sign * apply("sin", angle)
        blocks.append(array_of([[cos, sin], [-sin, cos]]))
    return block_diag(*blocks)


BUILT_INS: dict[str, BuiltIn] = {
    **{
        name: BuiltIn(partial(elementwise, name), row.arity, row.arity)
        for name, row in PRIMITIVES.items()
        if row.public
    },
    "min": BuiltIn(partial(_extreme, "min"), 1, ANY_NUMBER),
    "max": BuiltIn(partial(_extreme, "max"), 1, ANY_NUMBER),
    "clip": BuiltIn(_clip, 3, 3),
    "hypot": BuiltIn(_hypot, 2, 2),
    "interp": BuiltIn(_interp, 3, 3),
    "norm": BuiltIn(lambda x: _root(_sum(elementwise("mul", x, x)))),
    "sum": BuiltIn(_sum, 1, 2),
    "logsumexp": BuiltIn(_logsumexp),
    "softmax": BuiltIn(_softmax),
    "concat": BuiltIn(_concat, 1, ANY_NUMBER),
    "transpose": BuiltIn(np.transpose),
    "diag": BuiltIn(_diag),
    "block_diag": BuiltIn(block_diag, 1, ANY_NUMBER),
    "eye": BuiltIn(lambda n: np.eye(sizes(n, n)[0])),
    "zeros": BuiltIn(lambda *shape: np.zeros(sizes(*shape)), 1, 2),
    "ones": BuiltIn(lambda *shape: np.ones(sizes(*shape)), 1, 2),
    "outer": BuiltIn(lambda a, b: elementwise("mul", a.reshape(-1, 1), b.reshape(1, -1)), 2, 2),
    "solve": BuiltIn(solve, 2, 2),
    "companion": BuiltIn(_companion),
    "harmonics": BuiltIn(_harmonics, 3, 3),
    "sinc": BuiltIn(geometry.sinc),
    "cross": BuiltIn(geometry.cross, 2, 2),
    "rotation": BuiltIn(geometry.rotation),
    "quat_mul": BuiltIn(geometry.quat_mul, 2, 2),
    "quat_exp": BuiltIn(geometry.quat_exp),
    "quat_conj": BuiltIn(geometry.quat_conj),
    "quat_log": BuiltIn(geometry.quat_log),
    "quat_from_euler": BuiltIn(geometry.quat_from_euler),
    "quat_matrix": BuiltIn(geometry.quat_matrix),
    "quat_rotate": BuiltIn(geometry.quat_rotate, 2, 2),
    "euler": BuiltIn(geometry.euler),
    "east_north": BuiltIn(geometry.east_north, 2, 4),
    "lat_lon": BuiltIn(geometry.lat_lon, 3, 3),
}

# Functions that people bring from other languages, and how to say them here.
SPELLINGS = {
    "arctan": "atan(x)",
    "arctan2": "atan2(y, x)",
    "arcsin": "asin(x)",
    "arccos": "acos(x)",
    "ln": "log(x)",
    "pow": "x^y",
    "dot": "a @ b",
    "inv": "solve(A, b), or solve(A, eye(n))",
    "sigmoid": "logistic(x)",
    "expit": "logistic(x)",
    "sgn": "sign(x)",
    "if": "where(condition, a, b)",
    "ifelse": "where(condition, a, b)",
    "maximum": "max(a, b)",
    "minimum": "min(a, b)",
}
