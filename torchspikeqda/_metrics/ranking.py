"""How well a score ranks anomalies above good samples, from counts of both at each level of the score.

A *good* sample has no defect. A *level* is one value of the score, or one narrow bin of values. Counts are
[2, L]: the good samples and the anomalous ones, from the lowest of L levels to the highest.

`score_counts` makes them for pictures, with a level for each distinct score. `pixel_histogram` makes them for
pixels, with fixed levels, so that the counts of many pictures can be summed. The metrics take either.
"""

import math

import numpy as np

from .._common.intervals import Z_95

# Positive float32 numbers sort as their bit patterns do. So a pixel's level is the bit pattern of its score,
# without the last 11 of the 23 bits of the mantissa. That gives 4096 bins for each of the 128 doublings
# from about 5e-20 to 2e19.
_DROPPED_BITS = 11
_LOWEST_LEVEL = int(np.float32(2.0**-64).view(np.int32)) >> _DROPPED_BITS
BINS = 128 * 4096


def pixel_histogram(heat: np.ndarray, defects: np.ndarray | None) -> np.ndarray:
    """Counts, int64 [2, BINS], of the anomaly scores `heat` [H, W] of one picture's pixels.

    `defects` [H, W] marks the anomalous pixels, and None says that there are none. NaN is skipped.
    """
    scores = heat.astype(np.float32, copy=False)
    levels = scores.view(np.int32) >> _DROPPED_BITS
    cells = (levels - _LOWEST_LEVEL).clip(0, BINS - 1)
    if defects is not None:
        cells[defects.astype(bool, copy=False)] += BINS  # This moves them to the second row.
    return np.bincount(cells[~np.isnan(scores)], minlength=2 * BINS).reshape(2, BINS)


def score_counts(good: np.ndarray, anomalous: np.ndarray) -> np.ndarray:
    """The counts of two lists of scores, with a level for each value that occurs."""
    values, levels = np.unique(np.concatenate([good, anomalous]), return_inverse=True)
    good_counts = np.bincount(levels[: len(good)], minlength=len(values))
    anomalous_counts = np.bincount(levels[len(good) :], minlength=len(values))
    return np.stack([good_counts, anomalous_counts])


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
    good, anomalous = counts[:, ::-1].astype(np.float64)  # from the highest level down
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
    candidates = np.append(np.linspace(0, 1, 10_001), auroc)  # for the true AUROC

    # The measured AUROC is a mean over all pairs of a good and an anomalous sample. Two pairs are correlated
    # if they share a sample. This is the sum of that correlation for the two kinds of shared sample.
    correlations = (1 - candidates) / (2 - candidates) + candidates / (1 + candidates)
    mean_size = (good + anomalous) / 2
    variances = candidates * (1 - candidates) * (1 + (mean_size - 1) * correlations) / (good * anomalous)

    plausible = candidates[(candidates - auroc) ** 2 <= Z_95**2 * variances]
    return float(plausible.min()), float(plausible.max())
