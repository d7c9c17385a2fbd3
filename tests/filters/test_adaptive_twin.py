"""The default filter against its NumPy twin, fed the same draws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clgdsl.filters import adaptive
from clgdsl.kernels.gaussian.quadrature import few_normal_points
from clgdsl.kernels.particles import draws as random
from clgdsl.kernels.precision import float64
from clgdsl.options.groups import InferOptions
from clgdsl.runs.preparing import prepare
from reference.adaptive import Constants, Function, Twin
from support import assert_same, compiled

SOURCE = """
param a = 0.9; param q = 0.1; param r = 0.3; param start = 0.7
state {{ [u, v] ~ normal([0.4, -0.3], cov = start^2 * [[1, 0.3], [0.3, 0.8]]); w[{extra}] ~ normal(1, sd = 0.5) }}
transition {{
  u' ~ normal(a * u + sin(v) + 0.2 * u * w[0], sd = q)
  v' ~ normal(0.8 * v + 0.3 * cos(u), sd = q)
  w' ~ normal(0.7 * w + 0.1 * sum(w) / {extra}, sd = 0.2)
}}
measure {{ y ~ normal([u^2 + w[0], u * v + v], cov = r^2 * [[1, -0.2], [-0.2, 2]]) }}
"""
STAGES = {"transition": (adaptive.TRANSITION, 4), "measurement": (adaptive.MEASUREMENT, 8)}
USUAL = {"a": 0.9, "q": 0.1, "r": 0.3, "start": 0.7}


class Draws:
    fixed_probes = few_normal_points(2)

    def __init__(self, key, count):
        self.key, self.count = np.uint64(key), count

    def _key(self, *numbers):
        key = self.key
        for number in numbers:
            key = random.subkey(key, number)
        return key

    def probes(self, row):
        u = random.even_uniform(self._key(row, adaptive.PROBE), np.array(row), 2, self.count, in_runs=True)
        return np.array(random.normal_quantile(u))

    def chance(self, row, stage, number):
        return float(random.uniform(self._key(row, STAGES[stage][0], number, 0)))

    def offset(self, row, stage, number):
        return float(random.uniform(self._key(row, STAGES[stage][0], number, 2)))

    def lattice(self, row, stage, number, size):
        key, turn = self._key(row, STAGES[stage][0], number, 1), np.array(row + STAGES[stage][1] + number)
        return np.array(random.even_uniform(key, turn, size, self.count, in_runs=np.array(row > 0)))


def functions(extra, a, q, r, start):
    def f(x):
        return np.r_[
            a * x[0] + np.sin(x[1]) + 0.2 * x[0] * x[2],
            0.8 * x[1] + 0.3 * np.cos(x[0]),
            0.7 * x[2:] + 0.1 * x[2:].mean(),
        ]

    def f_jacobian(x):
        J = np.pad(0.7 * np.eye(extra) + 0.1 / extra, (2, 0))
        J[:2, :3] = [[a + 0.2 * x[2], np.cos(x[1]), 0.2 * x[0]], [-0.3 * np.sin(x[0]), 0.8, 0]]
        return J

    def h_jacobian(x):
        return np.pad([[2 * x[0], 0, 1], [x[1], x[0] + 1, 0]], [(0, 0), (0, extra - 1)])

    R = r**2 * np.array([[1, -0.2], [-0.2, 2]])
    return (
        Function(f, f_jacobian, np.diag([q * q] * 2 + [0.04] * extra), [0, 1]),
        Function(lambda x: np.array([x[0] ** 2 + x[2], x[0] * x[1] + x[1]]), h_jacobian, R, [0, 1]),
    )


def both(extra, count, params, seed, constants, rows=6):
    model = compiled(SOURCE.format(extra=extra))
    y = model.simulate(rows, seed=seed, params=params)[model.measurements]
    result = model.infer(y, "tf-adaptive", particles=count, params=params, seed=seed)
    key = prepare(model._compiled, InferOptions({}, "tf-adaptive", seed=seed)).job.key("")
    cov = 0.25 * np.eye(2 + extra)
    cov[:2, :2] = params["start"] ** 2 * np.array([[1, 0.3], [0.3, 0.8]])
    twin = Twin(*functions(extra, **params), count, Draws(key, count), constants)
    with float64():
        return result, twin.run(np.r_[0.4, -0.3, np.ones(extra)], cov, y.to_numpy()), twin


@settings(max_examples=10)
@given(
    st.sampled_from([(1, 21), (6, 40)]),
    st.floats(0.02, 0.5),
    st.floats(0.05, 1),
    st.floats(0.2, 1.5),
    st.integers(0, 99),
)
def test_the_default_filter_is_its_twin(sizes, q, r, start, seed):
    result, twin, _ = both(*sizes, USUAL | {"q": q, "r": r, "start": start}, seed, Constants())
    assert_same(result, *twin, tolerance=1e-7)


@pytest.mark.parametrize(
    "changed",
    [
        {"measurement_tolerance": 0.26},
        {"transition_tolerance": 0.0105},
        {"tempering": 0.52},
        {"smallest_split": 0.105},
        {"largest_split": 10.5},
        {"most_splits": 1},
        {"defensive": 0.105},
    ],
)
def test_a_twin_with_any_constant_changed_differs(changed):
    params = USUAL | {"r": 0.08, "start": 1.5}
    result, (mean, sd, _), twin = both(1, 21, params, 1, Constants(**changed))
    assert min(twin.splits.values()) > 0 and np.abs((result.mean - mean) / sd).max() > 1e-4
    assert_same(result, *both(1, 21, params, 1, Constants())[1], tolerance=1e-7)


@pytest.mark.parametrize("changed", [{"single": 0.08}, {"calm_rows": 4}, {"skewness": 1e-9}])
def test_the_twin_merges_on_the_same_rows(changed):
    params = USUAL | {"q": 0.05, "r": 0.15, "start": 0.5}
    result, answer, twin = both(1, 21, params, 1, Constants(), rows=30)
    assert twin.merges and 0 < len(twin.single_rows) < 30
    assert_same(result, *answer, tolerance=1e-7)
    assert result.summary["diagnostics"]["particle_rows"]["count"] == 30 - len(twin.single_rows)
    assert both(1, 21, params, 1, Constants(**changed), rows=30)[2].single_rows != twin.single_rows
