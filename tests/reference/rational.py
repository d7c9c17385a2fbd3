"""The Kalman filter and smoother in exact rational arithmetic, by conditioning the joint Gaussian of all rows."""

import math
from fractions import Fraction

import numpy as np

exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


def answers(prior, A, G, H, noise_sd, y):
    """For x' = A x + G w and y = H x + e, from x = 1 with the sds `prior`.

    Gives the filtered and the smoothed (means, sds), and the log-likelihood. `y` is rows by sensors, NaN if missing.
    """
    A, G, H, d = exact(A), exact(G), exact(H), len(A)
    mean, cov, filtered, loglik = exact(np.ones(d)), np.diag(exact(prior) ** 2), [], 0.0
    for row, values in enumerate(y):
        if row:
            across = cov[:, -d:] @ A.T
            mean, cov = np.r_[mean, A @ mean[-d:]], np.block([[cov, across], [across.T, A @ across[-d:] + G @ G.T]])
        for h, sd, value in zip(H, exact(noise_sd), values, strict=True):
            across = cov[:, -d:] @ h
            if not np.isnan(value) and (variance := h @ across[-d:] + sd**2):
                miss = Fraction(value) - h @ mean[-d:]
                mean, cov = mean + across * (miss / variance), cov - np.outer(across, across / variance)
                loglik -= (float(miss**2 / variance) + math.log(math.tau * variance)) / 2
        filtered.append((mean[-d:], cov.diagonal()[-d:]))
    means, variances = np.array(filtered, float).swapaxes(0, 1)
    smoothed = mean.astype(float).reshape(-1, d), np.sqrt(cov.diagonal().astype(float)).reshape(-1, d)
    return (means, np.sqrt(variances)), smoothed, loglik


def random_case(seed, noise_sds, shared_noise=False):
    random = np.random.default_rng(seed)

    def sparse(*shape):
        return random.integers(-12, 13, shape) / 8 * (random.random(shape) < 0.6)

    A = np.triu(sparse(3, 3), 1) + np.diag(random.choice([1, 0.5, 0.75, -1, 0], 3)) + np.tril(sparse(3, 3), -1) / 8
    case = {
        "A": A,
        "G": sparse(3, 2) * [1, not shared_noise],
        "H": sparse(2, 3),
        "noise_sd": random.choice(noise_sds, 2),
    }
    # These numbers are exact, so that a sensor with no noise never contradicts another.
    x, y = np.array([0.5, -0.25, 1.5]), []
    for _ in range(9):
        y.append(case["H"] @ x + case["noise_sd"] * random.integers(-2, 3, 2))
        x = A @ x + case["G"] @ random.integers(-2, 3, 2)
    return case, np.where(random.random((9, 2)) < 0.3, np.nan, y)
