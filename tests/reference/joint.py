"""The posterior of a linear model, from the joint normal of all its states and readings."""

import numpy as np
from scipy.linalg import block_diag


def posterior(mean, cov, F, Q, readings, rows):
    """`readings` are (row, h, variance, value). Returns each row's mean and covariance."""
    size = len(mean)
    moves = np.block([[np.linalg.matrix_power(F, max(i - j, 0)) * (i >= j) for j in range(rows)] for i in range(rows)])
    m, C = moves[:, :size] @ mean, moves @ block_diag(cov, *[Q] * (rows - 1)) @ moves.T
    for row, h, variance, value in readings:
        H = np.kron(np.eye(rows)[row], h)
        gain = C @ H / (H @ C @ H + variance)
        m, C = m + gain * (value - H @ m), C - np.outer(gain, H @ C)
    return m.reshape(rows, size), np.array([C[k : k + size, k : k + size] for k in range(0, len(m), size)])
