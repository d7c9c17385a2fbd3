"""JAX's elementwise primitives, as functions of nodes. None has an undefined result, whatever its operands."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from clgdsl.backend.graph import Node
from clgdsl.backend.scalarize import elementary

Rule = Callable[..., Node]
VECTORIZED = ("sin", "cos", "exp", "log", "log1p", "atan", "atan2")
IN_THE_LIBRARY = (
    *(*VECTORIZED, "tan", "asin", "acos", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("expm1", "exp2", "log2", "cbrt", "erf", "erfc", "lgamma", "pow"),
)


def is_float(x: Node) -> bool:
    return x.dtype.startswith("float")


def convert(x: Node, dtype: str) -> Node:
    """A float that a whole type cannot hold becomes the nearest number that it can, and NaN becomes 0."""
    if dtype == "bool":
        return x if x.dtype == dtype else x.differs(0)
    if not is_float(x) or dtype.startswith("float"):
        return x.convert(dtype)
    limits = np.iinfo(dtype)
    largest = float(np.nextafter(*np.array([float(limits.max + 1), 0], x.dtype)))
    inside = x.equals(x).select(x, 0).min(largest).max(limits.min).convert(dtype)
    return inside if largest >= limits.max else (x > largest).select(limits.max, inside)


def _in_float64(function: Rule) -> Rule:
    return lambda *args: function(*(arg.convert("float64") for arg in args)).convert(args[0].dtype)


def _transcendental(name: str, *args: Node) -> Node:
    # A power's exponent may be a whole number.
    args = tuple(arg.convert(args[0].dtype) for arg in args)
    if name in VECTORIZED and args[0].dtype == "float64" and any(arg.lanes for arg in args):
        return getattr(elementary, name)(*args)
    return elementary.from_library(name, *args)


def _divided(op: str, a: Node, b: Node) -> Node:
    """Whole numbers give XLA's results where a processor would trap."""
    if is_float(a):
        return a / b if op == "div" else elementary.from_library("fmod", a, b)
    traps = b.equals(0) | b.equals(-1) if a.dtype.startswith("int") else b.equals(0)
    result = a.graph.apply(op, a, traps.select(1, b))
    if op == "rem":
        return b.equals(0).select(a, result)
    return traps.select(b.equals(0).select(~a.graph.const(0, a.dtype), -a), result)


def _shift(x: Node, by: Node, left: bool = False, kind: str = "uint") -> Node:
    bits = 8 * np.dtype(x.dtype).itemsize
    amount, own = by.convert(f"uint{bits}"), x.convert(f"{kind}{bits}")
    within = amount.min(bits - 1).convert(own.dtype)
    shifted = own << within if left else own >> within
    return (shifted if kind == "int" else (amount < bits).select(shifted, 0)).convert(x.dtype)


def _integer_power(x: Node, y: int) -> Node:
    if y <= 1:
        return 1 / _integer_power(x, -y) if y < 0 else x if y else x.graph.const(1, x.dtype)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _polynomial(x: Node, *coefficients: Node) -> Node:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _sinpi(x: Node) -> Node:
    """Exactly 0 at whole numbers."""
    whole = x.graph.apply("rint", x)
    value = _transcendental("sin", (x - whole) * math.pi)
    return (whole / 2).floor().equals(whole / 2).select(value, -value)


def _cospi(x: Node) -> Node:
    return _sinpi(0.5 - abs(x - 2 * x.graph.apply("rint", x / 2)))


def _round(x: Node, to_even: bool) -> Node:
    if to_even:
        return x.graph.apply("rint", x)
    whole = abs(x).floor()
    size = (abs(x) - whole >= 0.5).select(whole + 1, whole)
    return (x < 0).select(-size, size)


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == "bool":
        return which.select(cases[-1], cases[0])
    return cases[0] if len(cases) == 1 else (which >= len(cases) - 1).select(cases[-1], _select(which, *cases[:-1]))


def _population_count(x: Node) -> Node:
    """Sums the bits in pairs, in fours and in bytes, and then the bytes by a product."""
    bits = x.convert(f"uint{8 * np.dtype(x.dtype).itemsize}").convert("uint64")
    for width, mask in ((1, 0x5555555555555555), (2, 0x3333333333333333), (4, 0x0F0F0F0F0F0F0F0F)):
        bits = (bits & mask) + (bits >> width & mask)
    return (bits * 0x0101010101010101 >> 56).convert(x.dtype)


def _totally_ordered(x: Node) -> Node:
    """A whole number that sorts as the float does, NaN included."""
    if not is_float(x):
        return x
    bits = x.bitcast(x.dtype.replace("float", "int"))
    return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)


RULES: dict[str, Rule] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", "lt", "le", "gt", "ge")},
    **{name: partial(_transcendental, name) for name in IN_THE_LIBRARY},
    **{name: partial(_divided, name) for name in ("div", "rem")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": Node.equals,
    "ne": Node.differs,
    "lt_to": lambda a, b: _totally_ordered(a) < _totally_ordered(b),
    "le_to": lambda a, b: _totally_ordered(a) <= _totally_ordered(b),
    "min": Node.min,
    "max": Node.max,
    "clamp": lambda low, x, high: x.max(low).min(high),
    "select_n": _select,
    "abs": lambda x: abs(x) if is_float(x) else (x < 0).select(-x, x),
    "sign": lambda x: (x > 0).select(1, (x < 0).select(-1, x)),
    "floor": Node.floor,
    "ceil": lambda x: -(-x).floor(),
    "is_finite": lambda x: abs(x) < math.inf,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "sinpi": _sinpi,
    "cospi": _cospi,
    "square": lambda x: x * x,
    "sqrt": Node.sqrt,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "logistic": lambda x: 1 / (1 + _transcendental("exp", -x)),
    "digamma": _in_float64(elementary.digamma),
    "erf_inv": lambda x: elementary.erf_inv(x.convert("float64"), x.dtype).convert(x.dtype),
    "population_count": _population_count,
    "shift_left": partial(_shift, left=True),
    "shift_right_logical": _shift,
    "shift_right_arithmetic": partial(_shift, kind="int"),
}
# These also take the primitive's parameters, and the type of its result.
WITH_PARAMETERS: dict[str, Callable[[dict[str, Any], str], Rule]] = {
    "convert_element_type": lambda parameters, dtype: lambda x: convert(x, dtype),
    "bitcast_convert_type": lambda parameters, dtype: lambda x: x.bitcast(dtype),
    "integer_pow": lambda parameters, dtype: lambda x: _integer_power(x, parameters["y"]),
    "round": lambda parameters, dtype: lambda x: _round(x, parameters["rounding_method"].name == "TO_NEAREST_EVEN"),
}
