"""Sensors that read a change since their own last reading. The oracle keeps each one's copy of the state by hand."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from random_models.oracles import kalman
from random_models.problem import Problem, answer_of, chooser, with_gaps


class Cloned:
    """The state, and then a copy for each of two lines. The third sensor reads the state alone."""

    def __init__(self, A, H, G, t, is_read, is_rate):
        self.A, self.H, self.G, self.t, self.is_read, self.is_rate, size = A, H, G, t, is_read, is_rate, len(A)
        self.start, self.units, self.is_angle = np.zeros(3 * size), np.ones(3 * size), np.zeros(3, bool)
        self.prior_sds = np.r_[np.full(size, 2.0), np.zeros(2 * size)]

    def step(self, row, x):
        size, dt = len(self.A), self.t[row] - self.t[row - 1]
        A = block_diag(self.A, np.zeros((2 * size, 2 * size)))
        for line in (1, 2):
            source = 0 if self.is_read[row - 1, line - 1] else line
            A[line * size : (line + 1) * size, source * size : (source + 1) * size] = np.eye(size)
        return A @ x, A, np.diag(np.r_[np.full(size, 0.7 * dt), np.zeros(2 * size)])

    def measure(self, row, x):
        H = np.c_[self.H, np.vstack([block_diag(*-self.G), np.zeros(2 * len(self.A))])]
        if self.is_rate and len(earlier := np.flatnonzero(self.is_read[:row, 0])):
            H[0] /= self.t[row] - self.t[earlier[-1]]
        return H @ x, H, np.eye(3)


def odometry(seed, family, **fixed):
    random = np.random.default_rng(seed)
    choose, traits = chooser(random, fixed)
    size, is_rate, is_sampled = choose("states", 1, 2, 4), choose("rate", False, True), choose("sampled", False, True)
    rows = 100 if is_sampled else choose("rows", 40, 2000)
    A, H, G = random.normal(size=(size, size)), random.normal(0, 0.4, (3, size)), random.normal(0, 0.4, (2, size))
    A *= 0.95 / np.linalg.norm(A, 2)
    t, names = random.choice([0.5, 1, 2], rows).cumsum(), [f"x[{index}]" for index in range(size)]
    source = f"""time at
        param q = 1 in (0, inf)
        {"nonlinear" if is_sampled and size < 3 else "state"} {{ x[{size}] ~ normal(0, sd = 2) }}
        transition {{ x' ~ normal({A.tolist()} @ x, var = q * dt) }}
        let since = {"t - previous(t)" if is_rate else "1"}
        measure {{
          wheel ~ normal(({H[0].tolist()} @ x - previous({G[0].tolist()} @ x)) / since, sd = 1)
          camera ~ normal({H[1].tolist()} @ x - {G[1].tolist()} @ previous(x), sd = 1) when quality > 0
          fix ~ normal({H[2].tolist()} @ x, sd = 1)
        }}
        input quality"""
    y, quality = with_gaps(random, random.normal(size=(rows, 3)), choose("gaps", 0.2, 0.6)), random.random(rows) < 0.8
    data = pd.DataFrame({"at": t, "quality": quality * 1.0, "wheel": y[:, 0], "camera": y[:, 1], "fix": y[:, 2]})
    y[~quality, 1] = np.nan
    system = Cloned(A, H, G, t, ~np.isnan(y), is_rate)
    y[system.is_read[:, :2].argmax(0), [0, 1]] = np.nan

    @cache
    def exact():
        *moments, loglik = kalman(system, y, np.zeros(3 * size, bool))
        return [answer_of(names, *own[..., :size], loglik) for own in moments]

    filtered, smoothed = (lambda: exact()[0]), (lambda: exact()[1])
    answers = dict.fromkeys(["kf", "ekf", "ukf"], (filtered, 1e-4)) | {"rts": (smoothed, 1e-4)}
    if is_sampled:
        answers |= dict.fromkeys(["mpf", "tf-guided", "tf-adaptive"], (filtered, 0.25))
        answers |= dict.fromkeys(["ffbs", "laplace"], (smoothed, 0.25))
    return Problem(source, data, data, {"q": 0.7}, answers, traits)
