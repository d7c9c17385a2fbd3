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
