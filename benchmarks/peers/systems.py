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

    @property
    def noises(self) -> int:
        return 1 + max(source for source, _ in self.noise)

    def advance(self, xp: Any, t: Any, x: Any, z: Any) -> list[Any]:
        return [mean + sd * z[source] for mean, (source, sd) in zip(self.mean(xp, t, *x), self.noise, strict=True)]

    def log_likelihood(self, xp: Any, x: Any, y: Any) -> Any:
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
