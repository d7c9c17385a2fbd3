"""Built-in functions for rotations, and for places on the Earth. Quaternions are Hamilton's, as [w, x, y, z]."""

import math
from functools import partial

import numpy as np

from clgdsl.compiler.graph.arrays import Misuse, describe, elementwise, entries
from clgdsl.compiler.graph.nodes import Expr, apply, array_of, total

DEGREE = math.pi / 180
# WGS 84: the equator's radius in metres, and the squared eccentricity.
RADIUS = 6378137.0
ECCENTRICITY = (2 - 1 / 298.257223563) / 298.257223563
# Below this squared angle, five terms of a series are exact, and they have slopes at zero.
SMALL = 1e-2

sin, cos, sqrt, atan2 = (partial(apply, op) for op in ("sin", "cos", "sqrt", "atan2"))
Vector = list[Expr]


def rotation(angle: np.ndarray) -> np.ndarray:
    (a,) = entries(angle, (), "the angle of rotation()")
    return array_of([[cos(a), -sin(a)], [sin(a), cos(a)]])


def sinc(x: np.ndarray) -> np.ndarray:
    angles = elementwise("mul", x, math.pi)
    return array_of([_of_square(a * a, odd=True) for a in angles.ravel().tolist()], x.shape)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.shape != b.shape or a.shape not in ((2,), (3,)):
        raise Misuse(f"cross() takes two vectors of 3, or of 2, and got {describe(a.shape)} and {describe(b.shape)}")
    product = _cross(*([*v.tolist(), 0.0][:3] for v in (a, b)))
    return array_of(product) if len(a) == 3 else array_of(product[2:], ())


def quat_mul(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    (a, *u), (b, *v) = (entries(factor, (4,), "each factor of quat_mul()") for factor in (p, q))
    return array_of([a * b - _dot(u, v), *(a * y + b * x + z for x, y, z in zip(u, v, _cross(u, v), strict=True))])


def quat_exp(turn: np.ndarray) -> np.ndarray:
    """The rotation about `turn` by its length."""
    half = [0.5 * x for x in entries(turn, (3,), "the rotation vector of quat_exp()")]
    square = _dot(half, half)
    return array_of([_of_square(square, odd=False), *(_of_square(square, odd=True) * x for x in half)])


def quat_conj(q: np.ndarray) -> np.ndarray:
    w, *u = entries(q, (4,), "the quaternion of quat_conj()")
    return array_of([w, *(-x for x in u)])


def quat_log(q: np.ndarray) -> np.ndarray:
    """The rotation vector of q, of length pi at most. It is the same for any multiple of q, a negative one too."""
    w, *u = entries(q, (4,), "the quaternion of quat_log()")
    square, series = _dot(u, u), 0.0
    is_small = apply("<", square, SMALL**2 * w * w)
    # Each branch gets harmless arguments where the other is taken.
    near, length = apply("where", is_small, w, 1.0), sqrt(apply("where", is_small, 1.0, square))
    for power in reversed(range(4)):
        series = series * square / (near * near) + (-1) ** power / (2 * power + 1)
    angle = atan2(length, apply("abs", w)) * apply("where", apply("<", w, 0.0), -1.0, 1.0)
    scale = 2.0 * apply("where", is_small, series / near, angle / length)
    return array_of([scale * x for x in u])


def quat_from_euler(angles: np.ndarray) -> np.ndarray:
    """The inverse of `euler`."""
    halves = [0.5 * angle for angle in entries(angles, (3,), "roll, pitch and yaw in quat_from_euler()")]
    roll, pitch, yaw = (
        array_of([cos(half), *(sin(half) if axis == own else 0.0 for axis in range(3))])
        for own, half in enumerate(halves)
    )
    return quat_mul(yaw, quat_mul(pitch, roll))


def quat_matrix(q: np.ndarray) -> np.ndarray:
    """The matrix that does what `quat_rotate` does."""
    entries(q, (4,), "the quaternion of quat_matrix()")
    return array_of(np.transpose([quat_rotate(q, axis) for axis in np.eye(3)]))


def turned(q: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Turns q by a rotation vector in the body's frame."""
    return quat_mul(q, quat_exp(angles))


def angles_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Returns the rotation vector that `turned` needs to get from one to the other."""
    return quat_log(quat_mul(quat_conj(start), end))


def unit(q: np.ndarray) -> np.ndarray:
    return elementwise("div", q, sqrt(_dot(q.tolist(), q.tolist())))


def quat_rotate(q: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """q v / q, which is a rotation whatever the length of q."""
    w, *u = entries(q, (4,), "the quaternion of quat_rotate()")
    v = entries(vector, (3,), "the vector of quat_rotate()")
    once = _cross(u, v)
    scale = apply("div", 2.0, w * w + _dot(u, u))
    return array_of([x + scale * (w * a + b) for x, a, b in zip(v, once, _cross(u, once), strict=True)])


def euler(q: np.ndarray) -> np.ndarray:
    """Roll, pitch and yaw, where the rotation is yaw about z, then pitch about y, then roll about x."""
    w, x, y, z = entries(q, (4,), "the quaternion of euler()")
    across, up = 2.0 * (w * x + y * z), w * w - x * x - y * y + z * z
    pitch = atan2(2.0 * (w * y - x * z), sqrt(across * across + up * up))
    # At a pitch of 90 degrees only one of these halves has a meaning, and any value of the other gives that rotation.
    half_sum, half_difference = atan2(x + z, w - y), atan2(x - z, w + y)
    return array_of([apply("wrap", half_sum + half_difference), pitch, apply("wrap", half_sum - half_difference)])


def east_north(*degrees: np.ndarray) -> np.ndarray:
    """Projects a latitude and a longitude onto the tangent plane at a second pair."""
    if len(degrees) != 4:
        raise Misuse(
            "east_north() takes a latitude and a longitude, and then both of those of the origin",
            "only a 'data' line can leave the origin out, and it is then the first fix",
        )
    lat, lon, lat0, lon0 = (entries(value, (), "each argument of east_north()")[0] for value in degrees)
    (out, up), (out0, up0), turn = _meridian(lat), _meridian(lat0), (lon - lon0) * DEGREE
    north = cos(lat0 * DEGREE) * (up - up0) - sin(lat0 * DEGREE) * (out * cos(turn) - out0)
    return array_of([out * sin(turn), north])


def lat_lon(point: np.ndarray, *origin: np.ndarray) -> np.ndarray:
    """The place on the ellipsoid that lies straight below a point of the tangent plane."""
    east, north = entries(point, (2,), "the point of lat_lon()")
    lat0, lon0 = (entries(value, (), "the origin of lat_lon()")[0] for value in origin)
    (out0, up0), s, c, stretch = _meridian(lat0), sin(lat0 * DEGREE), cos(lat0 * DEGREE), 1 / (1 - ECCENTRICITY)
    # The drop d along the origin's normal solves a d^2 - 2 b d + k = 0.
    a = c * c + stretch * s * s
    b = out0 * c + stretch * up0 * s + north * s * c * (stretch - 1)
    k = east * east + north * north * (s * s + stretch * c * c)
    drop = apply("div", k, b + sqrt(b * b - a * k))
    out, up = out0 - north * s - drop * c, up0 + north * c - drop * s
    longitude = apply("wrap", lon0 * DEGREE + atan2(east, out))
    return array_of([atan2(stretch * up, sqrt(out * out + east * east)) / DEGREE, longitude / DEGREE])


def _meridian(latitude: Expr) -> tuple[Expr, Expr]:
    """The distances from the Earth's axis and from the plane of the equator. A latitude past a pole has none."""
    s = sin(latitude * DEGREE)
    normal = apply(
        "where", apply("<=", apply("abs", latitude), 90.0), RADIUS / sqrt(1.0 - ECCENTRICITY * s * s), math.nan
    )
    return normal * cos(latitude * DEGREE), normal * (1 - ECCENTRICITY) * s


def _of_square(square: Expr, odd: bool) -> Expr:
    """sin(a) / a, or cos(a), from a^2."""
    series: Expr = 0.0
    for power in reversed(range(5)):
        series = series * square + (-1) ** power / math.factorial(2 * power + odd)
    a = sqrt(square)
    return apply("where", apply("<", square, SMALL), series, apply("div", sin(a), a) if odd else cos(a))


def _dot(u: Vector, v: Vector) -> Expr:
    return total(x * y for x, y in zip(u, v, strict=True))


def _cross(u: Vector, v: Vector) -> Vector:
    return [u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))]
