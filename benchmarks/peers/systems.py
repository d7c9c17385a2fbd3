"""The examples' equations for particle filters that sample every state. `xp` is NumPy or jax.numpy.

A state is a list of its elements in declared order, and each element is a number or a vector of particles.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

RADAR_STEP = 0.1


class System(NamedTuple):
    prior_sds: list[float]
    mean: Callable[..., list[Any]]
    # For each state: which standard normal moves it, and by how much.
    noise: list[tuple[int, float]]
    sensors: Callable[..., list[Any]]
    sensor_sds: list[float]
    angle: int | None = None
    prior_means: list[float] | None = None
    # For sensors that move: from the time, where they are. They get the state less this.
    origin: Callable[..., list[Any]] | None = None

    @property
    def noises(self) -> int:
        return 1 + max(source for source, _ in self.noise)

    def advance(self, xp: Any, t: Any, x: Any, z: Any) -> list[Any]:
        return [mean + sd * z[source] for mean, (source, sd) in zip(self.mean(xp, t, *x), self.noise, strict=True)]

    def start(self, xp: Any, z: Any) -> Any:
        return xp.array(self.prior_means or 0.0) + xp.array(self.prior_sds) * z

    def log_likelihood(self, xp: Any, t: Any, x: Any, y: Any) -> Any:
        if self.origin:
            x = [value - at for value, at in zip(x, [*self.origin(xp, t), 0, 0], strict=True)]
        total = 0.0
        for index, (mean, sd) in enumerate(zip(self.sensors(xp, *x), self.sensor_sds, strict=True)):
            miss = y[index] - mean
            miss = (miss + math.pi) % math.tau - math.pi if index == self.angle else miss
            total = total - (miss / sd) ** 2 / 2 - math.log(sd * math.tau**0.5)
        return total


def own(*variances: float) -> list[tuple[int, float]]:
    return [(index, variance**0.5) for index, variance in enumerate(variances)]


SYSTEMS = {
    "system_a": System(
        [0.1**0.5] * 3,
        lambda xp, t, a, b, s: [a + 0.3 * b + xp.cos(s), 0.92 * b - xp.sin(s), xp.arctan(s) + a + 0.5 * b],
        own(0.1, 0.1, 0.2),
        lambda xp, a, b, s: [0.1 * s * abs(s), a - b, 1 + xp.cos(s) + a],
        [0.1] * 3,
    ),
    "system_b": System(
        [0.1] * 2,
        lambda xp, t, x, s: [xp.cos(s) + 0.5 * x, xp.sin(s) + 0.5 * x],
        own(0.01, 0.01),
        lambda xp, x, s: [0.1 * s * abs(s), x, 1 + xp.cos(s) + x],
        [0.001**0.5] * 3,
    ),
    "system_c": System(
        [0.01] * 4,
        lambda xp, t, a, b, c, s: [
            0.8 * a + 0.2 * b + xp.cos(s),
            0.7 * b - 0.2 * c - xp.sin(s),
            0.2 * b + 0.7 * c + 0.5 * xp.sin(2 * s),
            xp.arctan(s) + 0.9 * a,
        ],
        own(*[0.005**2] * 4),
        lambda xp, a, b, c, s: [0.1 * s * abs(s), a - b + c],
        [0.01] * 2,
    ),
    "growth": System(
        [0.1] * 5,
        lambda xp, t, a, b, c, d, u: [
            3 * a - 1.691 * b + 0.849 * c - 0.3201 * d,
            2 * a,
            b,
            0.5 * c,
            0.5 * u + (25 + 0.04 * b + 0.044 * c + 0.008 * d) * u / (1 + u * u) + 8 * xp.cos(1.2 * t),
        ],
        own(0.01, 0.01, 0.01, 0.01, 0.005),
        lambda xp, a, b, c, d, u: [0.05 * u * u],
        [0.1**0.5],
    ),
    "schon": System(
        [1e-3, 1e-3, 1e-3, 1.0],
        lambda xp, t, a, b, c, u: [a + 0.3 * b, 0.92 * b - 0.3 * c, 0.3 * b + 0.92 * c, xp.arctan(u) + a],
        own(*[0.01] * 4),
        lambda xp, a, b, c, u: [0.1 * u * abs(u), a - b + c],
        [0.1**0.5] * 2,
    ),
    "radar": System(
        [10, 10, 5, 5],
        lambda xp, t, x, y, u, v: [x + RADAR_STEP * u, y + RADAR_STEP * v, u, v],
        [(0, 1.5 * RADAR_STEP**2), (1, 1.5 * RADAR_STEP**2), (0, 3 * RADAR_STEP), (1, 3 * RADAR_STEP)],
        lambda xp, x, y, u, v: [xp.sqrt(x * x + y * y), xp.arctan2(y, x), (x * u + y * v) / xp.sqrt(x * x + y * y)],
        [0.3, 0.03, 0.3],
        angle=1,
    ),
}


def own_ship(xp: Any, t: Any) -> list[Any]:
    """East for twenty minutes, and then north."""
    return [0.15 * xp.minimum(t, 20), 0.15 * xp.maximum(t - 20, 0)]


def _turn(xp: Any, t: Any, x: Any, y: Any, u: Any, v: Any, rate: Any) -> list[Any]:
    a, b = xp.cos(rate) * u - xp.sin(rate) * v, xp.sin(rate) * u + xp.cos(rate) * v
    return [x + (u + a) / 2, y + (v + b) / 2, a, b, rate]


def _lorenz(xp: Any, t: Any, *s: Any) -> list[Any]:
    stages = [[0.0] * 3]
    for step in (0, 0.025, 0.025, 0.05):
        x, y, z = (value + step * rate for value, rate in zip(s, stages[-1], strict=True))
        stages.append([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
    return [value + 0.05 / 6 * (a + 2 * b + 2 * c + d) for value, _, a, b, c, d in zip(s, *stages, strict=True)]


def _height(xp: Any, x: Any, y: Any, *drift: Any) -> list[Any]:
    return [40 * xp.sin(x / 130) * xp.cos(y / 170) + 25 * xp.sin(x / 57 + y / 83) + 10 * xp.cos(x / 31 - y / 23)]


def _fall(xp: Any, t: Any, height: Any, speed: Any, drag: Any) -> list[Any]:
    for _ in range(2):
        slowing = 1 + 0.25 * xp.exp(drag - xp.maximum(height, 0) / 6.1) * abs(speed)
        height, speed = height - 0.25 * speed, speed / slowing
    return [height, speed, drag]


def _ring(xp: Any, t: Any, *s: Any) -> list[Any]:
    stages = [[0.0] * 8]
    for step in (0, 0.025, 0.025, 0.05):
        x = [value + step * rate for value, rate in zip(s, stages[-1], strict=True)]
        stages.append([(x[i - 7] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(8)])
    return [value + 0.05 / 6 * (a + 2 * b + 2 * c + d) for value, _, a, b, c, d in zip(s, *stages, strict=True)]


def _tones(xp: Any, t: Any, low: Any, high: Any, *wave: Any) -> list[Any]:
    def turned(rate: Any, a: Any, b: Any) -> list[Any]:
        return [xp.cos(rate) * a - xp.sin(rate) * b, xp.sin(rate) * a + xp.cos(rate) * b]

    return [low, high, *turned(low, *wave[:2]), *turned(high, *wave[2:])]


HARD_SYSTEMS = {
    "bearings": System(
        [2, 2, 0.05, 0.05],
        lambda xp, t, x, y, u, v: [x + u, y + v, u, v],
        [(0, 0.001), (1, 0.001), (0, 0.002), (1, 0.002)],
        lambda xp, x, y, u, v: [xp.arctan2(y, x)],
        [0.01],
        angle=0,
        prior_means=[4, 8, -0.05, -0.05],
        origin=own_ship,
    ),
    "turn": System(
        [200, 200, 20, 20, 0.05],
        _turn,
        [(0, 0.15), (1, 0.15), (0, 0.3), (1, 0.3), (2, 0.001)],
        lambda xp, x, y, *rest: [xp.sqrt(x * x + y * y), xp.arctan2(y, x)],
        [10, 0.004],
        angle=1,
        prior_means=[6000, 4000, 100, 0, 0],
    ),
    "lorenz": System([5, 5, 5], _lorenz, own(*[0.002**2] * 3), lambda xp, x, y, z: [x], [2], prior_means=[1, 1, 25]),
    "hills": System(
        [150, 150, 0.3, 0.3],
        lambda xp, t, x, y, u, v: [x + 12 + u, y + 5 + v, u, v],
        own(0.01, 0.01, 0.005**2, 0.005**2),
        _height,
        [3],
    ),
    "centred": SYSTEMS["radar"],
    "reentry": System(
        [0.3, 0.6, 0.7],
        _fall,
        own(0, 0, 0),
        lambda xp, height, *rest: [xp.sqrt(900 + (height - 30) ** 2)],
        [0.03],
        prior_means=[91, 6, 1.2],
    ),
    "weather": System([2] * 8, _ring, own(*[0.02**2] * 8), lambda xp, *s: list(s[::2]), [1] * 4, prior_means=[2] * 8),
    "tones": System(
        [0.1, 0.1, 1, 1, 1, 1],
        _tones,
        own(1e-6, 1e-6, *[1e-4] * 4),
        lambda xp, low, high, a, b, c, d: [a + c],
        [0.3],
        prior_means=[0.4, 1, 0, 0, 0, 0],
    ),
}
ALL_SYSTEMS = SYSTEMS | HARD_SYSTEMS
