"""R-hat and effective sizes, after Vehtari and co-authors, "Rank-normalization, folding, and localization" (2021).

Each function takes the draws of one quantity, chains by draws.
"""

import numpy as np
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> float:
    """The larger of those for the location and for the scale."""
    halves = _halves(draws)
    return max(_plain_r_hat(_normal_scores(x)) for x in (halves, np.abs(halves - np.median(halves))))


def bulk_size(draws: np.ndarray) -> float:
    return _effective_size(_normal_scores(_halves(draws)))


def tail_size(draws: np.ndarray) -> float:
    """Returns the lesser effective size for the 5% and 95% quantiles."""
    return min(_effective_size(_halves(1.0 * (draws <= edge))) for edge in np.quantile(draws, [0.05, 0.95]))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[places].reshape(draws.shape)


def _plain_r_hat(draws: np.ndarray) -> float:
    within = draws.var(1, ddof=1).mean()
    return float(np.sqrt((draws.var(1).mean() + draws.mean(1).var(ddof=1)) / within)) if within > 1e-20 else np.inf


def _effective_size(draws: np.ndarray) -> float:
    """Autocorrelations are summed in pairs while those are positive, and no pair may exceed the last (Geyer, 1992)."""
    length = draws.shape[1]
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, :length].mean(0) / length
    if covariances[0] < 1e-20:
        return 1.0
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / (
        covariances[0] + draws.mean(1).var(ddof=1)
    )
    correlations[0] = 1
    pairs = correlations[: length - length % 2].reshape(-1, 2).sum(1)
    end = int(np.argmax(np.r_[pairs[:-1], 0] <= 0))
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
