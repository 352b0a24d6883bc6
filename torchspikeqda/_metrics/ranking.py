"""How well a score ranks anomalies above good samples, from counts of both at each level of the score.

Counts are [2, L]: the good samples and the anomalous ones, from the lowest of L levels to the highest.
"""

import math

import numpy as np

from .._common.intervals import Z_95

# A pixel's level is the exponent and the leading mantissa bits of its distance in float32. That gives 4096
# bins for each of the 128 doublings from about 5e-20 to 2e19.
_DROPPED_BITS = 11
_LOWEST_LEVEL = int(np.float32(2.0**-64).view(np.int32)) >> _DROPPED_BITS
BINS = 128 * 4096


def pixel_histogram(heat: np.ndarray, defects: np.ndarray | None) -> np.ndarray:
    """Counts, int64 [2, BINS], of one picture's distances [H, W]. Those of several pictures are summed.

    `defects` [H, W] marks the anomalous pixels, and None says that there are none. NaN is skipped.
    """
    distances = heat.astype(np.float32, copy=False)
    levels = distances.view(np.int32) >> _DROPPED_BITS
    cells = (levels - _LOWEST_LEVEL).clip(0, BINS - 1)
    if defects is not None:
        cells[defects.astype(bool, copy=False)] += BINS
    return np.bincount(cells[~np.isnan(distances)], minlength=2 * BINS).reshape(2, BINS)


def score_counts(good: np.ndarray, anomalous: np.ndarray) -> np.ndarray:
    """The counts of two lists of scores, with a level for each value that occurs."""
    values, levels = np.unique(np.concatenate([good, anomalous]), return_inverse=True)
    parts = np.split(levels, [len(good)])
    return np.stack([np.bincount(part, minlength=len(values)) for part in parts])


def auroc_of(counts: np.ndarray) -> float:
    """The chance that an anomaly scores above a good sample, where a tie counts half. NaN without both."""
    good, anomalous = counts.astype(np.float64)
    pairs = good.sum() * anomalous.sum()
    if not pairs:
        return math.nan
    good_below = good.cumsum() - good / 2
    return float(anomalous @ good_below / pairs)


def average_precision_of(counts: np.ndarray) -> float:
    """The mean, over the anomalies, of the precision at each one's score. NaN without anomalies."""
    good, anomalous = counts[:, ::-1].astype(np.float64)
    if not anomalous.any():
        return math.nan
    flagged = (good + anomalous).cumsum()
    precision = anomalous.cumsum() / flagged.clip(min=1)
    return float(anomalous @ precision / anomalous.sum())


def auroc_interval_of(auroc: float, good: float, anomalous: float) -> tuple[float, float]:
    """The 95% interval of an AUROC that was measured on so many independent samples.

    Unlike a bootstrap, it stays wide for a perfect ranking of a few samples. It is built like Wilson's
    interval: it holds each true AUROC from which the measured one is within 1.96 standard errors. The
    standard error assumes exponential scores, and is averaged over whether the good or the anomalous
    samples spread wider.
    """
    candidates = np.append(np.linspace(0, 1, 10_001), auroc)
    mean_size = (good + anomalous) / 2
    overlap = (1 - candidates) / (2 - candidates) + candidates / (1 + candidates)
    variances = candidates * (1 - candidates) * (1 + (mean_size - 1) * overlap) / (good * anomalous)
    plausible = candidates[(candidates - auroc) ** 2 <= Z_95**2 * variances]
    return float(plausible.min()), float(plausible.max())
