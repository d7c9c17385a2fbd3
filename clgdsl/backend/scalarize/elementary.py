"""Elementary functions of float64 nodes, to within a few units in the last place.

The C library takes one number at a time. These use arithmetic alone, so they run on whole SIMD registers. Each reduces
its argument to a short interval, and sums a short Chebyshev series there.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, reduce
from statistics import NormalDist

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from clgdsl.backend.graph import Node

PI = Fraction("3.14159265358979323846264338327950288419716939937510")
LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436026")
# Adding this rounds a number to a whole one, which the sum then holds in its last bits.
ROUNDER = 1.5 * 2**52
# The inverse error function is a series in 1 / (w + SHIFT), for w = -log(1 - x^2) up to LAST, where x rounds to 1.
SHIFT, LAST = 10.0, 36.8
# By type, the degree at which that series is right to 1e-13 and to 1e-6.
ERF_INV_DEGREES = {"float64": 29, "float32": 13}


def from_library(name: str, *args: Node) -> Node:
    return args[0].graph.node("call", args[0].dtype, args, name + "f" * (args[0].dtype == "float32"))


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Lowest power first. The odd and the even powers are summed apart, so the processor can overlap them."""
    even, odd = (
        reduce(lambda total, c: total * (x * x) + c, reversed(own[:-1]), x.graph.const(own[-1], x.dtype))
        for own in (coefficients[::2], coefficients[1::2])
    )
    return even + odd * x


def _in_pieces(number: Fraction, count: int) -> list[float]:
    """Floats that sum to it. All but the last are so short that a product with a whole number is exact."""
    piece = float(np.float32(float(number))) if count > 1 else float(number)
    return [piece, *(_in_pieces(number - Fraction(piece), count - 1) if count > 1 else [])]


@cache
def _economized(term: Callable[[int], float], low: float, high: float, count: int) -> list[float]:
    shorter = Polynomial([term(power) for power in range(30)]).convert([low, high], Chebyshev).truncate(count)
    return shorter.convert(kind=Polynomial).coef.astype(float).tolist()


def _odd_series(x: Node, term: Callable[[int], float], reach: float, count: int) -> Node:
    """x + term(0) x^3 + term(1) x^5 + ..., for |x| up to `reach`."""
    return x + x * (x * x) * _polynomial(x * x, _economized(term, 0, reach * reach, count))


def _sine_term(power: int) -> float:
    return (-1) ** (power + 1) / math.factorial(2 * power + 3)


def _atanh_term(power: int) -> float:
    return 1 / (2 * power + 3)


def _atan_term(power: int) -> float:
    return (-1) ** (power + 1) / (2 * power + 3)


def _exp_term(power: int) -> float:
    return 1 / math.factorial(power + 2)


def _shifted_sine(x: Node, shift: float) -> Node:
    """sin(x + shift * pi). Past 1e9 the error grows to that of a rounding of x itself."""
    half_turns = (x * (1 / math.pi) + (shift + 0.5)).floor()
    for piece in _in_pieces(PI, 4):
        x = x - (half_turns - shift) * piece
    sine = _odd_series(x.min(1.58).max(-1.58), _sine_term, 1.58, 8)
    return ((half_turns * 0.5).floor() * 2).equals(half_turns).select(sine, -sine)


def sin(x: Node) -> Node:
    return _shifted_sine(x, 0.0)


def cos(x: Node) -> Node:
    return _shifted_sine(x, 0.5)


def exp(x: Node) -> Node:
    # x is n log(2) + r. Two factors make 2^n, so that it overflows and underflows by itself.
    r = x.min(710.0).max(-746.0)
    rounded = r * (1 / math.log(2)) + ROUNDER
    for piece in _in_pieces(LOG_2, 2):
        r = r - (rounded - ROUNDER) * piece
    n = rounded.bitcast("int64") - int(np.float64(ROUNDER).view(np.int64))
    half, rest = (((part + 1023) << 52).bitcast("float64") for part in (n >> 1, n - (n >> 1)))
    return (1 + (r + r * r * _polynomial(r, _economized(_exp_term, -0.347, 0.347, 11)))) * half * rest


def log(x: Node) -> Node:
    # x is 2^exponent * m, with m within a factor of sqrt(2) of 1.
    bits = x.bitcast("int64")
    exponent = (bits - int(np.float64(math.sqrt(0.5)).view(np.int64))) >> 52
    m = (bits - (exponent << 52)).bitcast("float64")
    whole = exponent.convert("int32").convert("float64")
    value = whole * math.log(2) + 2 * _odd_series((m - 1) / (m + 1), _atanh_term, 0.1716, 7)
    return ((x > 0) & (x < math.inf)).select(value, x.equals(0).select(-math.inf, (x > 0).select(x, math.nan)))


def log1p(x: Node) -> Node:
    """The ratio makes up for the rounding in 1 + x."""
    u = 1 + x
    return (u.equals(1) | u.equals(math.inf)).select(x, log(u) * (x / (u - 1)))


def is_negative(x: Node) -> Node:
    """True for -0 too."""
    return x.bitcast("int64") < 0


def atan2(y: Node, x: Node) -> Node:
    steep = abs(y) > abs(x)
    small, large = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    # Past tan(pi / 8), the angle is measured from the diagonal. Their mean cannot overflow, as their sum could.
    far = small > (math.sqrt(2) - 1) * large
    ratio = far.select((small - large) * 0.5, small) / far.select(
        small * 0.5 + large * 0.5, large.equals(0).select(1, large)
    )
    angle = far.select(math.pi / 4, 0.0) + _odd_series(ratio, _atan_term, 0.4143, 11)
    angle = (small.equals(math.inf) & large.equals(small)).select(math.pi / 4, angle)
    angle = steep.select(math.pi / 2 - angle, angle)
    angle = is_negative(x).select(math.pi - angle, angle)
    return is_negative(y).select(-angle, angle)


def atan(x: Node) -> Node:
    return atan2(x, x.graph.const(1.0, x.dtype))


@cache
def _erf_inv_series(degree: int) -> Polynomial:
    def ratio(s: float) -> float:
        x = math.sqrt(-math.expm1(SHIFT - 1 / s))
        return -NormalDist().inv_cdf(math.exp(SHIFT - 1 / s) / (1 + x) / 2) / math.sqrt(2) / x

    domain = [1 / (LAST + SHIFT), 1 / SHIFT]
    return Chebyshev.interpolate(np.vectorize(ratio), degree, domain).convert(domain, Polynomial)


def erf_inv(x: Node, precision: str = "float64") -> Node:
    series = _erf_inv_series(ERF_INV_DEGREES[precision])
    offset, scale = map(float, series.mapparms())
    value = _polynomial(offset + scale / (SHIFT - log((1 - x) * (1 + x))), series.coef.astype(float).tolist())
    return abs(x).equals(1).select(math.inf, value) * x


def digamma(x: Node) -> Node:
    """Reflects a negative argument, moves it up by 10, and sums the asymptotic series there."""
    z = (x < 0).select(1 - x, x)
    steps = sum(1 / (z + k) for k in range(10))
    inverse = 1 / (z + 10)
    bernoulli = [0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
    value = log(z + 10) - inverse * 0.5 - _polynomial(inverse * inverse, bernoulli) - steps
    turn = (x - (x + 0.5).floor()) * math.pi
    value = (x < 0).select(value - math.pi * cos(turn) / sin(turn), value)
    return ((x <= 0) & x.equals(x.floor())).select(math.nan, value)
