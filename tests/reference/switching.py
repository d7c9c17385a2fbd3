"""Exact answers for a linear model with modes, from every path of them; and the IMM filter."""

from itertools import product

import numpy as np
from scipy.stats import multivariate_normal, norm


def over_paths(start, moves, m0, P0, step, H, R, y):
    """Smoothed means and sds of x, the modes' chances, and the log-likelihood. `step(row, old, new)` gives A, b, Q."""
    rows, d, seen = len(y), len(m0), np.isfinite(y)
    found = []
    for path in product(range(len(start)), repeat=rows):
        chance = start[path[0]] * np.prod(moves[path[:-1], path[1:]])
        if not chance:
            continue
        mean, cov = np.array(m0, float), np.array(P0, float)
        for row in range(1, rows):
            A, b, Q = step(row, path[row - 1], path[row])
            cross = A @ cov[-d:]
            mean, cov = np.r_[mean, A @ mean[-d:] + b], np.block([[cov, cross.T], [cross, cross[:, -d:] @ A.T + Q]])
        B = np.kron(np.eye(rows), H)[seen]
        S = B @ cov @ B.T + np.diag(R[list(path)][seen])
        K = np.linalg.solve(S, B @ cov).T
        weight = chance * multivariate_normal(B @ mean, S).pdf(y[seen])
        found.append(
            (weight, mean + K @ (y[seen] - B @ mean), np.diag(cov - K @ S @ K.T), np.eye(len(start))[list(path)])
        )
    weights, means, variances, modes = map(np.array, zip(*found, strict=True))
    shares = weights / weights.sum()
    mean = shares @ means
    sd = np.sqrt(shares @ (variances + (means - mean) ** 2))
    return mean.reshape(rows, d), sd.reshape(rows, d), np.tensordot(shares, modes, 1), np.log(weights.sum())


def imm(start, moves, m0, P0, step, H, R, y):
    """Filtered means, chances and sds, and the log-likelihood, mixing first and predicting after."""
    chances, means, covs, loglik, results = np.array(start), [m0] * len(start), [P0] * len(start), 0.0, []
    for row, reading in enumerate(y):
        if row:
            mixing, chances = chances[:, None] * moves / (chances @ moves), chances @ moves
            mixed = mixing.T @ means
            spreads = [
                sum(w * (P + np.outer(m - centre, m - centre)) for w, m, P in zip(column, means, covs, strict=True))
                for column, centre in zip(mixing.T, mixed, strict=True)
            ]
            steps = [step(row, None, mode) for mode in range(len(start))]
            means = [A @ m + b for (A, b, _), m in zip(steps, mixed, strict=True)]
            covs = [A @ P @ A.T + Q for (A, _, Q), P in zip(steps, spreads, strict=True)]
        for mode in range(len(start)) if np.isfinite(reading) else ():
            S, e = H @ covs[mode] @ H + R[mode], reading - H @ means[mode]
            K = covs[mode] @ H / S
            means[mode], covs[mode] = means[mode] + K * e, covs[mode] - np.outer(K, K) * S
            chances[mode] *= norm.pdf(e, 0, np.sqrt(S))
        loglik, chances = loglik + np.log(chances.sum()), chances / chances.sum()
        variances = chances @ (np.diagonal(covs, 0, 1, 2) + (means - chances @ means) ** 2)
        results.append(np.r_[chances @ means, chances, np.sqrt(variances)])
    return np.array(results), loglik


def on_values(start, moves, likelihoods):
    """Filtered and smoothed chances of a hidden Markov model, rows by values, and the log-likelihood."""
    filtered, loglik = [], 0.0
    for likelihood in likelihoods:
        joint = (filtered[-1] @ moves if filtered else start) * likelihood
        filtered.append(joint / joint.sum())
        loglik += np.log(joint.sum())
    smoothed = [filtered[-1]]
    for own in filtered[-2::-1]:
        smoothed.insert(0, own * (moves @ (smoothed[0] / np.maximum(own @ moves, 1e-300))))
    return np.array(filtered), np.array(smoothed), loglik


def likeliest(start, moves, log_likelihoods):
    """Viterbi's sequence."""
    with np.errstate(divide="ignore"):
        best, steps, sources = np.log(start) + log_likelihoods[0], np.log(moves), []
    for own in log_likelihoods[1:]:
        sources.append((best[:, None] + steps).argmax(0))
        best = (best[:, None] + steps).max(0) + own
    path = [best.argmax()]
    for own in reversed(sources):
        path.append(own[path[-1]])
    return np.array(path[::-1], float)
