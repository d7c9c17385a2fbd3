"""An error-state Kalman filter and smoother for an attitude and a gyroscope's bias, on SciPy's rotations."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal


def rotation(q):
    return Rotation.from_quat(np.roll(q, -1, axis=-1))


def quaternion(turn):
    return np.roll(turn.as_quat(), 1, axis=-1)


def skew(v):
    return np.cross(np.eye(3), v)


def right_jacobian(v):
    angle, K = np.linalg.norm(v) + 1e-30, skew(v)
    return np.eye(3) - 2 * (np.sin(angle / 2) / angle) ** 2 * K + (angle - np.sin(angle)) / angle**3 * K @ K


def error_state(start, prior_sds, gyro, noise_sds, directions, direction_sd, cameras, camera_sd):
    """The filtered and the smoothed attitudes and biases with their covariances, and the log-likelihood.

    The sensors are the direction of up in the body's frame and the attitude itself. Either may be NaN.
    """
    q, bias, P, loglik = rotation(start), np.zeros(3), np.diag(prior_sds) ** 2, 0.0
    predicted, filtered = [], []
    for row, (up, camera) in enumerate(zip(directions, cameras, strict=True)):
        F = np.eye(6)
        if row:
            turn = gyro[row - 1] - bias
            F[:3] = np.c_[Rotation.from_rotvec(-turn).as_matrix(), -right_jacobian(turn)]
            q, P = q * Rotation.from_rotvec(turn), F @ P @ F.T + np.diag(noise_sds) ** 2
        predicted.append((q, bias, P, F))
        expected = q.inv().apply([0, 0, 1])
        parts = [] if np.isnan(up[0]) else [(up - expected, skew(expected), direction_sd)]
        if not np.isnan(camera[0]):
            miss = (q.inv() * rotation(camera)).as_rotvec()
            parts.append((miss, np.linalg.inv(right_jacobian(-miss)), camera_sd))
        if parts:
            residual, H, sds = (np.concatenate(part) for part in zip(*parts, strict=True))
            H = np.c_[H, 0 * H]
            S = H @ P @ H.T + np.diag(sds) ** 2
            K = P @ H.T @ np.linalg.inv(S)
            loglik += multivariate_normal(cov=S).logpdf(residual)
            q, bias, P = _moved(q, bias, K @ residual, P - K @ H @ P)
        filtered.append((q, bias, P))
    smoothed = [filtered[-1]]
    for (q, bias, P), (next_q, next_bias, next_P, F) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        (later_q, later_bias, later_P), gain = smoothed[0], P @ F.T @ np.linalg.inv(next_P)
        change = np.r_[(next_q.inv() * later_q).as_rotvec(), later_bias - next_bias]
        smoothed.insert(0, _moved(q, bias, gain @ change, P + gain @ (later_P - next_P) @ gain.T))
    return filtered, smoothed, loglik


def _moved(q, bias, change, P):
    reset = np.eye(6)
    reset[:3, :3] = right_jacobian(change[:3])
    return q * Rotation.from_rotvec(change[:3]), bias + change[3:], reset @ P @ reset.T
