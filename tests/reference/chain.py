"""A smoother for one state, by sums over a grid."""

import numpy as np


def on_a_grid(grid, prior, step, likelihoods):
    """Returns the smoothed means and sds, and the log-likelihood, of a chain whose densities are given on the grid."""
    width, forward, loglik = grid[1] - grid[0], [], 0.0
    for row, likelihood in enumerate(likelihoods):
        belief = (forward[-1] @ step if row else prior) * likelihood * width
        loglik += np.log(belief.sum())
        forward.append(belief / belief.sum())
    later = np.ones(len(grid))
    for row in reversed(range(len(forward))):
        forward[row] = forward[row] * later / (forward[row] @ later)
        later = step @ (later * likelihoods[row])
        later /= later.max()
    mean = np.array(forward) @ grid
    return mean[:, None], np.sqrt(np.array(forward) @ grid**2 - mean**2)[:, None], loglik
