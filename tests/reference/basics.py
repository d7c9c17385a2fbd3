"""Textbook pieces, with dense matrices and no care for speed."""

from itertools import pairwise

import numpy as np
from scipy.linalg import eigh
from scipy.stats import multivariate_normal


def wrap(x):
    return np.angle(np.exp(1j * x))


def rows_of(system):
    """Each row with the one before it, which is None at the start."""
    return list(pairwise([None, *system.data.to_dict("records")]))


def log_normal(residual, cov):
    return multivariate_normal(cov=cov).logpdf(residual) if len(residual) else 0.0


def normalized(log_weights):
    return np.exp(log_weights - np.logaddexp.reduce(log_weights))


def systematic(weights, offset):
    return np.searchsorted(np.cumsum(weights), (np.arange(len(weights)) + 1 - offset) / len(weights))


def slopes(function, x):
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]).T


def semidefinite(matrix, metric):
    values, vectors = eigh(matrix, metric)
    return metric @ vectors @ np.diag(np.maximum(values, 0)) @ vectors.T @ metric


def moments(weights, points):
    mean = weights @ points
    return mean, (points - mean).T @ (weights[:, None] * (points - mean))


def observed(system, row, predicted):
    """Which measurements the row has, and their residuals."""
    y = np.array([row[name] for name in system.sensors])
    seen = ~np.isnan(y)
    return seen, np.where(system.sensor_angles, wrap(y - predicted), y - predicted)[seen]


def kalman(mean, cov, H, R, residual):
    S = H @ cov @ H.T + R
    gain = cov @ H.T @ np.linalg.inv(S)
    return mean + gain @ residual, cov - gain @ S @ gain.T, log_normal(residual, S)


def measure(system, n, l, P, row):
    h, B, R = system.measurement(n, row)
    seen, residual = observed(system, row, h + B @ l)
    return kalman(l, P, B[seen], R[seen][:, seen], residual)


def joint(system, n, l, P, before, row):
    """The Gaussian of (n', l'), or the prior."""
    if before is None:
        return system.mean, system.cov
    f, A, Q = system.transition(n, before, row)
    return f + A @ l, A @ P @ A.T + Q


def given(mean, cov, n):
    k = len(n)
    gain = cov[k:, :k] @ np.linalg.inv(cov[:k, :k])
    return mean[k:] + gain @ (n - mean[:k]), cov[k:, k:] - gain @ cov[:k, k:]


def draw(mean, cov, z):
    return mean[: len(z)] + np.linalg.cholesky(cov[: len(z), : len(z)]) @ z


def summary(system, weights, particles):
    """The mean and sd of a mixture of (n, l, P)."""
    mean, spread = moments(weights, np.array([np.r_[n, l] for n, l, _ in particles]))
    within = weights @ np.array([np.r_[0 * n, np.diag(P)] for n, _, P in particles])
    return np.where(system.state_angles, wrap(mean), mean), np.sqrt(np.diag(spread) + within)


def table(rows):
    """From (mean, sd, loglik) per row to the means, the sds and the total."""
    means, sds, logliks = zip(*rows, strict=True)
    return np.array(means), np.array(sds), sum(logliks)


def blank(system, count):
    k = system.sampled
    return [(system.mean[:k], system.mean[k:], system.cov[k:, k:])] * count, np.full(count, 1 / count)
