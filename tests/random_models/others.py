"""Models that are not normal: one state on a grid, modes, and rotations."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.transform import Rotation

from random_models.problem import Problem, answer_of, chooser, with_gaps
from reference import switching
from reference.attitude import error_state, quaternion, rotation
from reference.grid import moments, on_a_grid


class Censored(NamedTuple):
    law: object
    low: float
    high: float

    def rvs(self, random_state):
        return np.clip(self.law.rvs(random_state=random_state), self.low, self.high)

    def pdf(self, y):
        return np.select([y <= self.low, y >= self.high], [self.law.cdf(y), self.law.sf(y)], self.law.pdf(y))


# As the model writes each, and as SciPy does.
SENSORS = {
    "normal": ("normal(x + 0.5 * sin(2 * x), sd = 0.7)", lambda x: stats.norm(x + 0.5 * np.sin(2 * x), 0.7)),
    "spread": ("normal(0.5 * x, sd = exp(x / 4))", lambda x: stats.norm(0.5 * x, np.exp(x / 4))),
    "poisson": ("poisson(exp(1 + x / 2))", lambda x: stats.poisson(np.exp(1 + x / 2))),
    "binomial": ("binomial(6, logistic(x))", lambda x: stats.binom(6, stats.logistic.cdf(x))),
    "student_t": ("student_t(4, x, 0.8)", lambda x: stats.t(4, x, 0.8)),
    "gamma": ("gamma(shape = 3, rate = exp(-x / 2))", lambda x: stats.gamma(3, scale=np.exp(x / 2))),
    "censored": ("normal(x, sd = 0.6) censored below -0.2 above 1", lambda x: Censored(stats.norm(x, 0.6), -0.2, 1)),
}


def grid(seed, family, **fixed):
    random = np.random.default_rng(seed)
    choose, traits = chooser(random, fixed)
    (written, sensor), rows = SENSORS[choose("sensor", *SENSORS)], choose("rows", 40, 300, 1000)
    keep, bend, sd = (
        random.uniform(0.5, 0.85),
        random.normal(0, 0.15) * choose("curved", 0, 1),
        random.uniform(0.3, 0.7),
    )
    priors = {"normal": ("normal(0.5, sd = 1)", stats.norm(0.5)), "uniform": ("uniform(-2, 1)", stats.uniform(-2, 3))}
    prior_text, prior = priors[choose("prior", *priors)]
    source = f"""time at
        param s = 1 in (0, inf)
        state {{ x ~ {prior_text} }}
        transition {{ x' ~ normal({keep} * x + {bend} * sin(2 * x), sd = s) }}
        measure {{ y ~ {written} }}"""

    def moved(x):
        return keep * x + bend * np.sin(2 * x)

    states = [prior.rvs(random_state=random)]
    for _ in range(rows - 1):
        states.append(moved(states[-1]) + sd * random.normal())
    y = with_gaps(random, sensor(np.array(states)).rvs(random_state=random)[:, None], choose("gaps", 0, 0.3))[:, 0]

    @cache
    def exact():
        x = np.arange(-9, 9, 0.02) + 0.01
        density = getattr(sensor(x), "pdf", None) or sensor(x).pmf
        likelihoods = np.where(np.isnan(y)[:, None], 1.0, density(np.nan_to_num(y, nan=1)[:, None]))
        found = on_a_grid(prior.pdf(x), 0.02 * stats.norm(moved(x)[:, None], sd).pdf(x), likelihoods)
        return [answer_of(["x"], *moments(own, x), found.loglik) for own in (found.filtered, found.smoothed)]

    answers = dict.fromkeys(["pf", "mpf", "tf-guided", "tf-adaptive"], (lambda: exact()[0], 0.2))
    answers |= dict.fromkeys(["ffbs", "laplace"], (lambda: exact()[1], 0.25))
    data = pd.DataFrame({"at": np.arange(rows) / 4, "y": y})
    return Problem(source, data, data, {"s": sd}, answers, traits, ["ekf", "ukf"])


def _chain(random, count, rows):
    """Returns the chances of the first mode and of each move, some of them 0, and a path."""
    chances = random.dirichlet(np.ones(count), count + 1) * (random.random((count + 1, count)) < 0.8)
    chances += np.vstack([np.full(count, 0.1), 2 * np.eye(count) + 0.1 * np.roll(np.eye(count), 1, axis=1)])
    chances /= chances.sum(1, keepdims=True)
    path = [random.choice(count, p=chances[0])]
    for _ in range(rows - 1):
        path.append(random.choice(count, p=chances[1 + path[-1]]))
    return chances[0], chances[1:], np.array(path)


def chain(seed, family, **fixed):
    random = np.random.default_rng(seed)
    choose, traits = chooser(random, fixed)
    count, rows, counts = choose("modes", 2, 3, 5, 6, 12), choose("rows", 30, 3000), choose("counts", False, True)
    (start, moves, path), levels = _chain(random, count, rows), random.uniform(0.5, 6, count)
    source = f"""time at
        param gain = 1 in (0, inf)
        state {{ mode ~ categorical({start.tolist()}) }}
        transition {{ mode' ~ categorical({moves.tolist()}[mode]) }}
        let level = gain * {levels.tolist()}[mode]
        measure {{ y ~ {"poisson(level)" if counts else "normal(level, sd = 1)"} }}"""
    sensor = stats.poisson if counts else stats.norm
    y = with_gaps(random, sensor(1.2 * levels[path]).rvs(random_state=random)[:, None], choose("gaps", 0, 0.3))

    @cache
    def exact():
        likelihoods = (stats.poisson.pmf if counts else stats.norm.pdf)(np.nan_to_num(y), 1.2 * levels)
        *chances, loglik = switching.on_values(start, moves, np.where(np.isnan(y), 1.0, likelihoods))
        values = np.arange(count)
        return [
            answer_of(["mode"], own @ values, np.sqrt((own * (values - (own @ values)[:, None]) ** 2).sum(1)), loglik)
            for own in chances
        ]

    def likeliest():
        logs = np.nan_to_num((stats.poisson.logpmf if counts else stats.norm.logpdf)(y, 1.2 * levels))
        return answer_of(["mode"], switching.likeliest(start, moves, logs), np.zeros(rows), exact()[0].loglik)

    answers = {"hmm": (lambda: exact()[0], 1e-5), "forward-backward": (lambda: exact()[1], 1e-5)}
    answers["viterbi"] = likeliest, 1e-5
    data = pd.DataFrame({"at": np.arange(rows) / 4, "y": y[:, 0]})
    answers["mpf"] = lambda: exact()[0], 0.25
    return Problem(source, data, data, {"gain": 1.2}, answers, traits, floors={"mode": 1e-9})


def switches(seed, family, **fixed):
    """Linear given its mode. On a short record the answer comes from every path of the modes."""
    random = np.random.default_rng(seed)
    choose, traits = chooser(random, fixed)
    count, size, is_short = choose("modes", 2, 3), choose("states", 1, 2, 4, 6), choose("short", True, False)
    start, moves, path = _chain(random, count, rows := (7 if count == 2 else 5) if is_short else 1000)
    A, G, H = random.normal(size=(size, size)), random.normal(size=size), random.normal(size=size)
    A *= 0.9 / np.linalg.norm(A, 2)
    keeps, pushes, sds, R = (random.uniform(low, high, count) for low, high in ((0.3, 1), (-1, 1), (0.1, 1), (0.1, 2)))
    source = f"""time at
        param size = 1 in (0, inf)
        state {{ x[{size}] ~ normal(0, sd = 1); mode ~ categorical({start.tolist()}) }}
        transition {{
          mode' ~ categorical({moves.tolist()}[mode])
          noise push ~ normal({pushes.tolist()}[mode'], sd = size * {sds.tolist()}[mode'])
          x' = {keeps.tolist()}[mode'] * ({A.tolist()} @ x) + {G.tolist()} * push
        }}
        measure {{ y ~ normal({H.tolist()} @ x, var = {R.tolist()}[mode]) }}"""

    def step(row, old, new):
        return keeps[new] * A, G * pushes[new], np.outer(G, G) * (0.8 * sds[new]) ** 2

    states = [random.normal(size=size)]
    for mode in path[1:]:
        states.append(keeps[mode] * A @ states[-1] + G * random.normal(pushes[mode], 0.8 * sds[mode]))
    y = random.normal(np.array(states) @ H, R[path] ** 0.5)
    y[1:] = with_gaps(random, y[1:, None], choose("gaps", 0, 0.2))[:, 0]
    system, names = (start, moves, np.zeros(size), np.eye(size), step, H, R), [f"x[{index}]" for index in range(size)]

    def filtered():
        found = [switching.over_paths(*system, y[: row + 1]) for row in range(rows)]
        return answer_of(names, [own[0][-1] for own in found], [own[1][-1] for own in found], found[-1][3])

    def smoothed():
        mean, sd, _, loglik = switching.over_paths(*system, y)
        return answer_of(names, mean, sd, loglik)

    def interacting():
        results, loglik = switching.imm(*system, y)
        return answer_of(names, results[:, :size], results[:, -size:], loglik)

    answers = {"imm": (interacting, 1e-5)}
    if is_short:
        answers |= {"mkf": (filtered, 1e-5), "ffbs": (smoothed, 0.2)} | dict.fromkeys(
            ["mpf", "tf-adaptive"], (filtered, 0.2)
        )
    data = pd.DataFrame({"at": np.arange(rows) / 4, "y": y})
    return Problem(source, data, data, {"size": 0.8}, answers, traits, [] if is_short else ["mkf"])


def attitude(seed, family, **fixed):
    random = np.random.default_rng(seed)
    choose, traits = chooser(random, fixed)
    rows, speed, gaps = choose("rows", 30, 1000), choose("speed", 0.01, 0.8), choose("gaps", 0, 0.7)
    prior, noise = np.r_[random.uniform(0.01, 0.05, 3), [0.003] * 3], np.r_[random.uniform(0.002, 0.01, 3), [1e-4] * 3]
    start, gyro = Rotation.random(random_state=seed), speed * random.normal(size=(rows, 3))
    up_sds, camera_sds = random.uniform(0.01, 0.05, (2, 3))
    source = f"""time at
        input gyro[3]
        param drift = 2 in (0, inf)
        state {{ q: rotation ~ normal({quaternion(start).tolist()}, sd = {prior[:3].tolist()}) }}
        state {{ bias[3] ~ normal(0, sd = 0.003) }}
        transition {{
          q' ~ normal(quat_mul(q, quat_exp(gyro - bias)), sd = drift * {noise[:3].tolist()})
          bias' ~ normal(bias, sd = 1e-4)
        }}
        measure {{
          up ~ normal(quat_rotate(quat_conj(q), [0, 0, 1]), sd = {up_sds.tolist()})
          camera: rotation ~ normal(q, sd = {camera_sds.tolist()})
        }}"""
    turns, bias = [start * Rotation.from_rotvec(random.normal(0, prior[:3]))], random.normal(0, prior[3:])
    for rate in gyro[:-1]:
        turns.append(turns[-1] * Rotation.from_rotvec(rate - bias) * Rotation.from_rotvec(random.normal(0, noise[:3])))
        bias = random.normal(bias, noise[3:])
    truth = Rotation.concatenate(turns)
    up = random.normal(truth.inv().apply([0, 0, 1]), up_sds) * with_gaps(random, np.ones((rows, 1)), gaps)
    # Neither the sign of a measured quaternion nor its length means anything.
    camera = quaternion(truth * Rotation.from_rotvec(random.normal(0, camera_sds, (rows, 3))))
    camera = camera * with_gaps(random, random.choice([1, -1, 1.01], (rows, 1)), gaps)
    q, names = [f"q[{index}]" for index in range(4)], [f"bias[{index}]" for index in range(3)]

    @cache
    def exact():
        *beliefs, loglik = error_state(quaternion(start), prior, gyro, noise, up, up_sds, camera, camera_sds)
        answers = []
        for own in beliefs:
            means = [np.r_[quaternion(turn), bias] for turn, bias, _ in own]
            answers.append(answer_of(q + names, means, [_sds(turn, P) for turn, _, P in own], loglik))
        return answers

    answers = {"ekf": (lambda: exact()[0], 0.02), "rts": (lambda: exact()[1], 0.2), "ukf": (lambda: exact()[0], 0.2)}
    answers |= {"tf-adaptive": (lambda: exact()[0], 0.1), "ffbs": (lambda: exact()[1], 0.2)}
    columns = {
        f"{name}[{at}]": x
        for name, own in (("gyro", gyro), ("up", up), ("camera", camera))
        for at, x in enumerate(own.T)
    }
    data = pd.DataFrame({"at": np.arange(rows) / 4} | columns)
    return Problem(source, data, data, {"drift": 1.0}, answers, traits, quaternion=q)


def _sds(turn, P):
    """To first order, a small turn moves a quaternion by half as much."""
    slopes = np.array([quaternion(turn * rotation(np.r_[1, 1e-6 * axis / 2])) - quaternion(turn) for axis in np.eye(3)])
    return np.sqrt(np.r_[np.diag(slopes.T @ P[:3, :3] @ slopes) * 1e12, P.diagonal()[3:]])
