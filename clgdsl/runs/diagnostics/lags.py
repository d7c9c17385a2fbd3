"""Running sums for the correlation of each measurement's errors with its earlier ones."""

import numpy as np

# In readings: every season up to the hours of a day, and the usual longer ones.
LAGS = np.array([*range(1, 25), 30, 48, 52, 60])
LONGEST = int(LAGS[-1])


def lagged_sums(z: np.ndarray, seen: np.ndarray, recent: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Returns the numbers of pairs and the sums of their products, each as lags by measurements.

    `z` is measurements by sorted rows. `recent`, which is moved on, has each series' last errors of each measurement.
    """
    sums = np.zeros((2, len(LAGS), len(z)))
    for sensor, (errors, present) in enumerate(zip(z, seen, strict=True)):
        earlier, counts = recent[:, sensor], np.add.reduceat(present, bounds[:-1], dtype=int)
        had = np.count_nonzero(~np.isnan(earlier), axis=1)
        sums[0, :, sensor] = np.clip(had + counts - LAGS[:, None], 0, counts).sum(1)
        # In one line: each series' earlier errors, and then its new ones.
        is_new = np.repeat(np.tile([False, True], len(counts)), np.c_[0 * counts + LONGEST, counts].ravel())
        line, new = np.empty(len(is_new)), np.zeros(len(is_new))
        line[is_new] = new[is_new] = errors[present]
        line[~is_new] = earlier.ravel()
        recent[:, sensor] = line[np.cumsum(counts + LONGEST)[:, None] + np.arange(-LONGEST, 0)]
        line[~is_new] = np.nan_to_num(line[~is_new])
        # A dot product would wake BLAS's threads, which spin on a busy machine.
        sums[1, :, sensor] = [np.einsum("i,i", new[lag:], line[:-lag]) for lag in LAGS.tolist()]
    return sums
