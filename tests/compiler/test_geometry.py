"""The builders, against NumPy, SciPy's rotations and pyproj."""

import jax
import numpy as np
import pyproj
import pytest
from scipy.spatial.transform import Rotation

import clgdsl
from support import WALK, compiled


def value_and_slopes(expression, x):
    model = compiled(
        f"state {{ x[{len(x)}] ~ normal(0, sd = 1) }}\ntransition {{ x' = x }}\n"
        f"measure {{ y ~ normal({expression}, sd = 1) }}"
    )
    with jax.enable_x64(True):
        return np.asarray(model.measurement(x)), np.asarray(model.measurement_jacobian(x))


def turned(q):
    return Rotation.from_quat(q, scalar_first=True)


X = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 0.9, 1.7, -0.6])
BUILDERS = {
    "round(3 * x)": lambda x: np.round(3 * x),
    "sinc(x)": np.sinc,
    "sinc(x - [0.3, -1.2, 0.79, 2.07, 0, 0, 0, 0])": lambda x: np.sinc(x - [0.3, -1.2, 0.79, 2.07, 0, 0, 0, 0]),
    "cross(x[:3], x[3:6])": lambda x: np.cross(x[:3], x[3:6]),
    "cross(x[:2], x[2:4])": lambda x: np.linalg.det([x[:2], x[2:4]])[None],
    "outer(x[:2], x[2:5])[1]": lambda x: np.outer(x[:2], x[2:5])[1],
    "rotation(x[0]) @ x[1:3]": lambda x: Rotation.from_euler("z", x[0]).apply([*x[1:3], 0])[:2],
    "solve([[0, 2], [1, 3]], x[:2])": lambda x: np.linalg.solve([[0, 2], [1, 3]], x[:2]),
    "solve([[x[0] - 0.3, 1, x[1]], x[2:5], [0, x[5], 2]], x[5:])": lambda x: np.linalg.solve(
        [[x[0] - 0.3, 1, x[1]], x[2:5], [0, x[5], 2]], x[5:]
    ),
    "solve([x[:2], x[2:4]], eye(2))[0]": lambda x: np.linalg.inv([x[:2], x[2:4]])[0],
    "quat_exp(x[:3])": lambda x: Rotation.from_rotvec(x[:3]).as_quat(scalar_first=True),
    "quat_exp(x[:3] - [0.3, -1.2, 0.8])": lambda x: Rotation.from_rotvec(x[:3] - X[:3]).as_quat(scalar_first=True),
    "quat_rotate(x[:4], x[4:7])": lambda x: turned(x[:4]).apply(x[4:7]),
    "euler(quat_mul(x[:4], x[4:]))": lambda x: (turned(x[:4]) * turned(x[4:])).as_euler("ZYX")[::-1],
}


@pytest.mark.parametrize("expression", BUILDERS)
def test_a_builder_and_its_slopes(expression):
    expected, (value, slopes) = BUILDERS[expression], value_and_slopes(expression, X)
    np.testing.assert_allclose(value, expected(X), atol=1e-13)
    differences = [(expected(X + step) - expected(X - step)) / 2e-6 for step in 1e-6 * np.eye(len(X))]
    np.testing.assert_allclose(slopes, np.transpose(differences), atol=1e-7)


PLACES = [(51.04, 13.79, 51.2, 14.1), (-17.0, 179.99, -16.9, -179.8), (89.99, 30, 89.95, -140), (-90, 0, -89, 77)]


@pytest.mark.parametrize(("lat0", "lon0", "lat", "lon"), PLACES, ids=["Dresden", "date line", "over a pole", "pole"])
def test_east_north_against_pyproj_and_back(lat0, lon0, lat, lon):
    steps = f"+step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 +lat_0={lat0} +lon_0={lon0}"
    expected = pyproj.Transformer.from_pipeline(f"+proj=pipeline {steps}").transform(lon, lat, 0)[:2]
    metres, _ = value_and_slopes("east_north(x[0], x[1], x[2], x[3])", np.array([lat, lon, lat0, lon0], float))
    np.testing.assert_allclose(metres, expected, atol=1e-6)
    degrees, _ = value_and_slopes("lat_lon(x[:2], x[2], x[3])", np.array([*expected, lat0, lon0]))
    np.testing.assert_allclose(degrees, [lat, lon], atol=1e-9)


def test_solve_is_linear_in_its_right_side():
    source = "state { a ~ normal(1, sd = 1); b[2] ~ normal(0, sd = 1) }\ntransition { a' = a; b' = b }\n"
    assert compiled(source + "measure { y ~ normal(solve([[a, 1], [2, a]], b), sd = 1) }").plan().nonlinear == ["a"]


def test_no_new_word_is_reserved():
    words = ["data", "table", "when", "column", "first", "previous", "changed", "round", "rotation", "solve"]
    lines = [f"state {{ {w} ~ normal(0, sd = 1) }}\ntransition {{ {w}' = {w} }}" for w in words]
    assert clgdsl.compile("\n".join(lines) + f"\nmeasure {{ y ~ normal({' + '.join(words)}, sd = 1) }}").states == words
    own = clgdsl.compile(
        "fn round(a) = 2 * a\nfn first(a) = a + 1\n" + WALK.replace("(x, var = 3", "(round(first(x)), var = 3")
    )
    assert own.measurement([0.25]) == 2.5


@pytest.mark.parametrize("short", [0, 1e-15, 1e-9, 1e-4])
@pytest.mark.parametrize("sign", [1, -1])
def test_euler_angles_give_back_the_rotation_at_a_pitch_of_90_degrees(short, sign):
    model = compiled(WALK + "input q[4]; report e: angle = euler(q)")
    angles = np.random.default_rng(0).uniform(-3, 3, (20, 3)) * [1, 0, 1] + [0, sign * (np.pi / 2 - short), 0]
    given = Rotation.from_euler("xyz", angles)
    frame = model.infer({"q": given.as_quat(scalar_first=True), "y": np.zeros(20)}).to_frame()
    found = Rotation.from_euler("xyz", np.array(frame[["e[0]", "e[1]", "e[2]"]]))
    assert (found * given.inv()).magnitude().max() < 1e-12
