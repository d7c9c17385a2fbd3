"""The EKF for a robot that circles among landmarks, and reads the range and bearing of one on each row."""

import numpy as np


def ekf_slam(guesses, sds, which, readings, range_sds, starts_at_first_sight=False):
    """Returns the means and sds of the position, the heading and the landmarks. A row costs the covariance's size."""
    x, P = np.r_[0.0, 0, 0, np.ravel(guesses)], np.diag(np.r_[0.01, 0.01, 0.01, np.ravel(sds)] ** 2)
    means, spreads, Q = np.empty((len(which), len(x))), np.empty((len(which), len(x))), np.diag([4e-4, 4e-4, 25e-6])
    for row, (mark, reading, range_sd) in enumerate(zip(which, readings, range_sds, strict=True)):
        if row:
            c, s = np.cos(x[2]), np.sin(x[2])
            F = np.array([[1, 0, -0.5 * s], [0, 1, 0.5 * c], [0, 0, 1]])
            x[:3] += 0.5 * c, 0.5 * s, 0.05
            P[:3] = F @ P[:3]
            P[:, :3] = P[:, :3] @ F.T
            P[:3, :3] += Q
        own = [0, 1, 2, 3 + 2 * mark, 4 + 2 * mark]
        if starts_at_first_sight and mark not in which[:row]:
            x[own[3:]] = x[:2] + reading[0] * np.array([np.cos(reading[1] + x[2]), np.sin(reading[1] + x[2])])
        east, north = x[own[3:]] - x[:2]
        far = np.hypot(east, north)
        by_mark = np.array([[east / far, north / far], [-north / far**2, east / far**2]])
        H = np.hstack([-by_mark, [[0], [-1]], by_mark])
        error = reading - [far, np.arctan2(north, east) - x[2]]
        error[1] = (error[1] + np.pi) % (2 * np.pi) - np.pi
        cross = P[:, own] @ H.T
        root = np.linalg.inv(np.linalg.cholesky(H @ cross[own] + np.diag([range_sd**2, 4e-4])))
        half = cross @ root.T
        x += half @ (root @ error)
        P -= half @ half.T
        means[row], spreads[row] = x, np.sqrt(P.diagonal())
    return means, spreads
