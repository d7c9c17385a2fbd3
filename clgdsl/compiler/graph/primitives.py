"""The scalar operations: how to compute each, and its derivative. One row per operation.

`compute` takes NumPy or jax.numpy first. `jacobian` takes `f`, which builds a node, then the result and the
arguments, and gives the derivative by each argument. A row with `public` is a built-in function.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from clgdsl.compiler.graph import grid

if TYPE_CHECKING:
    import jax

# What a node evaluates to, under NumPy or jax.numpy.
Value: TypeAlias = "float | np.ndarray | jax.Array"
Angles = TypeVar("Angles", bound=Value)
Jacobian = Callable[..., Sequence]
# From here down, nine terms of the normal's asymptotic series are exact to rounding.
FAR_TAIL = -20.0


@dataclass(frozen=True)
class Primitive:
    compute: Callable[..., Value]
    jacobian: Jacobian | None = None
    arity: int = 1
    public: bool = True

    def run(self, xp: ModuleType, args: Sequence[Value], detail: object) -> Value:
        return self.compute(xp, *args) if detail is None else self.compute(xp, *args, detail)


def _named(name: str, jacobian: Jacobian | None = None, arity: int = 1) -> Primitive:
    return Primitive(lambda xp, *args: getattr(xp, name)(*args), jacobian, arity)


def _operator(compute: Callable[..., Value], jacobian: Jacobian | None = None) -> Primitive:
    return Primitive(compute, jacobian, public=False)


def _test(holds: Callable[..., object]) -> Primitive:
    return _operator(lambda xp, a, b: xp.where(holds(a, b), 1.0, 0.0))


def _special(name: str, xp: ModuleType) -> Callable[[Value], Value]:
    return getattr(importlib.import_module("scipy.special" if xp.__name__ == "numpy" else "jax.scipy.special"), name)


def _normal_cdf(xp: ModuleType, x: Value) -> Value:
    return _special("erfc", xp)(x * -math.sqrt(0.5)) / 2


def _mills_ratio(x: Value) -> Value:
    """Returns the normal's cdf over its density, by the asymptotic series for x below `FAR_TAIL`."""
    series: Value = 1.0
    for odd in range(17, 0, -2):
        series = 1.0 - odd * series / (x * x)
    return series / -x


def _normal_log_cdf(xp: ModuleType, x: Value) -> Value:
    far, near = xp.minimum(x, FAR_TAIL), xp.maximum(x, FAR_TAIL)
    tail = _normal_cdf(xp, xp.where(near > 0, -near, near))
    within = xp.where(x > 0, xp.log1p(-tail), xp.log(xp.where(x > 0, 1.0, tail)))
    return xp.where(x < FAR_TAIL, xp.log(_mills_ratio(far)) - (far * far + math.log(math.tau)) / 2, within)


def _inverse_mills(xp: ModuleType, x: Value) -> Value:
    far, near = xp.minimum(x, FAR_TAIL), xp.maximum(x, FAR_TAIL)
    within = xp.exp(near * near * -0.5) / math.sqrt(math.tau) / _normal_cdf(xp, near)
    return xp.where(x < FAR_TAIL, 1 / _mills_ratio(far), within)


def _trigamma(xp: ModuleType, x: Value) -> Value:
    """Reflects a negative x, moves it up by 12, and takes the asymptotic series there."""
    positive = xp.where(x > 0, x, 1 - x)
    r = 1 / (positive + 12)
    series = r + r * r * (1 / 2 + r * (1 / 6 - r * r * (1 / 30 - r * r * (1 / 42 - r * r / 30))))
    value = series + sum(1 / (positive + k) ** 2 for k in range(12))
    return xp.where(x > 0, value, (math.pi / xp.sin(math.pi * xp.where(x > 0, 0.5, x))) ** 2 - value)


def _power(xp: ModuleType, base: Value, exponent: Value) -> Value:
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
    if whole or xp is np:
        return base ** int(exponent) if whole else np.power(base, exponent)
    # Going round a base of 0 keeps JAX from multiplying an infinite slope by a tangent of 0.
    at_zero = xp.where(exponent == 1, base, xp.where(exponent > 0, 0.0, xp.where(exponent == 0, 1.0, math.inf)))
    return xp.where(base == 0, at_zero, xp.power(xp.where(base == 0, 1.0, base), exponent))


def _square_root(xp: ModuleType, x: Value) -> Value:
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))


def _power_in_a_slope(xp: ModuleType, base: Value, exponent: Value) -> Value:
    """An infinite slope at 0 counts as 0, as that of a length does, so that a state can start from there."""
    is_infinite = (base == 0) & (exponent < 0)
    return xp.where(is_infinite, 0.0, _power(xp, xp.where(is_infinite, 1.0, base), exponent))


def _slopes_of_a_power(f: Callable[..., Any], y: Any, a: Any, b: Any) -> tuple[Any, Any]:
    is_whole = isinstance(b, float) and b.is_integer()
    return b * f("pow" if is_whole else "pow_in_slope", a, b - 1.0), f("where", a, y * f("log", a), 0.0)


def _interpolate(xp: ModuleType, x: Value, table: tuple[tuple[float, ...], ...]) -> Value:
    return xp.interp(x, xp.asarray(table[0]), xp.asarray(table[1]))


def _table_slope(xp: ModuleType, x: Value, table: tuple[tuple[float, ...], ...]) -> Value:
    xs, ys = table
    jacobian = [0.0, *((ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i]) for i in range(len(xs) - 1)), 0.0]
    return xp.asarray(jacobian)[xp.searchsorted(xp.asarray(xs), x, side="right")]


def _as_index(xp: ModuleType, x: Value, bound: Any) -> Value:
    return xp.where(x == x, xp.clip(x, 0, bound.size - 1), 0.0)


def wrap(xp: ModuleType, angle: Angles) -> Angles:
    """Into (-pi, pi]."""
    return angle - math.tau * xp.ceil((angle - math.pi) / math.tau)


PRIMITIVES: dict[str, Primitive] = {
    "add": _operator(lambda xp, a, b: a + b, lambda f, y, a, b: (1.0, 1.0)),
    "sub": _operator(lambda xp, a, b: a - b, lambda f, y, a, b: (1.0, -1.0)),
    "mul": _operator(lambda xp, a, b: a * b, lambda f, y, a, b: (b, a)),
    "div": _operator(lambda xp, a, b: a / b, lambda f, y, a, b: (f("div", 1.0, b), f("div", -y, b))),
    "neg": _operator(lambda xp, a: -a, lambda f, y, a: (-1.0,)),
    "pow": _operator(_power, _slopes_of_a_power),
    "pow_in_slope": _operator(_power_in_a_slope, _slopes_of_a_power),
    "<": _test(lambda a, b: a < b),
    "<=": _test(lambda a, b: a <= b),
    ">": _test(lambda a, b: a > b),
    ">=": _test(lambda a, b: a >= b),
    "==": _test(lambda a, b: a == b),
    "!=": _test(lambda a, b: a != b),
    "and": _test(lambda a, b: (a != 0) & (b != 0)),
    "or": _test(lambda a, b: (a != 0) | (b != 0)),
    "sin": _named("sin", lambda f, y, a: (f("cos", a),)),
    "cos": _named("cos", lambda f, y, a: (-f("sin", a),)),
    "tan": _named("tan", lambda f, y, a: (1.0 + y * y,)),
    "asin": _named("arcsin", lambda f, y, a: (1.0 / f("sqrt", 1.0 - a * a),)),
    "acos": _named("arccos", lambda f, y, a: (-1.0 / f("sqrt", 1.0 - a * a),)),
    "atan": _named("arctan", lambda f, y, a: (1.0 / (1.0 + a * a),)),
    "atan2": _named("arctan2", lambda f, y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)), 2),
    "sinh": _named("sinh", lambda f, y, a: (f("cosh", a),)),
    "cosh": _named("cosh", lambda f, y, a: (f("sinh", a),)),
    "tanh": _named("tanh", lambda f, y, a: (1.0 - y * y,)),
    "exp": _named("exp", lambda f, y, a: (y,)),
    "log": _named("log", lambda f, y, a: (1.0 / a,)),
    "log1p": _named("log1p", lambda f, y, a: (1.0 / (1.0 + a),)),
    "sqrt": Primitive(_square_root, lambda f, y, a: (0.5 * f("pow_in_slope", y, -1.0),)),
    "abs": _named("abs", lambda f, y, a: (f("sign", a),)),
    "sign": _named("sign"),
    "floor": _named("floor"),
    "round": _named("round"),
    "mod": _named("mod", lambda f, y, a, b: (1.0, -f("floor", f("div", a, b))), 2),
    "logistic": Primitive(lambda xp, a: xp.exp(-xp.logaddexp(0.0, -a)), lambda f, y, a: (y * (1.0 - y),)),
    "softplus": Primitive(lambda xp, a: xp.logaddexp(0.0, a), lambda f, y, a: (f("logistic", a),)),
    "wrap": Primitive(wrap, lambda f, y, a: (1.0,)),
    # calculus.py differentiates the next six: they choose between values, or carry a table, a function or a loop.
    "where": Primitive(lambda xp, condition, a, b: xp.where(condition != 0, a, b), arity=3),
    "min": _operator(lambda xp, a, b: xp.minimum(a, b)),
    "max": _operator(lambda xp, a, b: xp.maximum(a, b)),
    "interp": _operator(_interpolate),
    "call": _operator(lambda xp, *args: args[-1](xp, args[:-1])),
    "part": _operator(lambda xp, results, index: results[index]),
    "routine": _operator(lambda xp, *args: args[-1](xp, args[:-1])),
    "interp_slope": _operator(_table_slope),
    "choice": _operator(lambda xp, index, table: xp.asarray(table)[xp.nan_to_num(index).astype(int) % len(table)]),
    # An index that comes from the data. Rows on which it matters are checked, and on the others any entry will do.
    "index": _operator(_as_index),
    "fill": _operator(lambda xp, a, b: xp.where(a == a, a, b)),
    "inside": _operator(grid.inside, lambda f, y, table, a: (0.0, f("==", y, a))),
    "cell": _operator(grid.cell),
    "knot": _operator(grid.knot),
    "entry": _operator(grid.entry),
    # For changed(): a gap is no news, and anything is news after nothing.
    "differs": _test(lambda a, b: (a == a) & (a != b)),
    "variance": _operator(lambda xp, a: xp.where(a >= 0, a, math.nan), lambda f, y, a: (1.0,)),
    "expm1": _named("expm1", lambda f, y, a: (f("exp", a),)),
    "erf": Primitive(
        lambda xp, a: _special("erf", xp)(a), lambda f, y, a: (f("exp", -a * a) * (2 / math.sqrt(math.pi)),)
    ),
    "normal_cdf": Primitive(_normal_cdf, lambda f, y, a: (f("exp", a * a * -0.5) / math.sqrt(math.tau),)),
    "normal_log_cdf": Primitive(_normal_log_cdf, lambda f, y, a: (f("inverse_mills", a),)),
    "inverse_mills": _operator(_inverse_mills, lambda f, y, a: (-y * (a + y),)),
    "lgamma": Primitive(lambda xp, a: _special("gammaln", xp)(a), lambda f, y, a: (f("digamma", a),)),
    "digamma": _operator(lambda xp, a: _special("digamma", xp)(a), lambda f, y, a: (f("trigamma", a),)),
    "trigamma": _operator(_trigamma),
}
