"""Choose each tag's threshold for a high F1, from held-out probabilities.

A *tag* is one label of a multi-label model, and is predicted where its probability reaches its threshold.
With few samples, the threshold at which the F1 peaks is mostly noise, but the height of the peak is steadier.
For calibrated probabilities the best threshold is half that height (Lipton, Elkan and Narayanaswamy, 2014,
https://arxiv.org/abs/1402.1892). So `tag_thresholds` takes these steps:

1. Compute each tag's F1 at a fixed grid of candidate thresholds.
2. Find the *common* threshold, which gives the best mean F1 over the tags.
3. Average that with half of each tag's peak F1. The more positives a tag has, the more its own peak counts.

`cross_fitted_thresholds` does so in folds, so that a sample's label has no part in its own thresholds.

Axes: N samples, K tags, T candidate thresholds.
"""

import numpy as np

from .groups import count_groups, group_numbers
from .kinds import DEFAULT_THRESHOLD, Tags

# From about 0.0001 to 0.9999, evenly spaced in log-odds.
_CANDIDATES = (1 / (1 + np.exp(-np.linspace(-9, 9, 361)))).astype(np.float32)
_PRIOR_POSITIVES = 5  # The common threshold weighs as much as this many of a tag's own positives.
_STANDARD_ERRORS = 2  # The F1 at a chosen threshold lies within this many standard errors of the peak.
_FOLDS = 10  # of `cross_fitted_thresholds`


def tag_thresholds(probabilities: np.ndarray, labels: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Thresholds, float32 [K], from held-out probabilities [N, K] and labels of 0, 1 or -100 [N, K].

    A sample labeled -100 is left out. `groups` [N] holds ids that are equal for samples that belong together.
    Where a tag's positives are counted to weigh its own peak, those of one group count as a single one.
    """
    is_labeled = Tags().is_labeled(labels)
    tags = labels.shape[1]
    thresholds = np.full(tags, DEFAULT_THRESHOLD, dtype=np.float32)
    if not is_labeled.any():
        return thresholds
    group_of_sample = group_numbers(groups, samples=len(labels))[is_labeled]  # numbered from 0
    probabilities = probabilities[is_labeled]
    is_positive = labels[is_labeled] == 1
    positive_samples, positive_tags = np.nonzero(is_positive)
    # This counts, for each tag, the groups that have a positive sample, [K].
    positives = count_groups(group_of_sample[positive_samples], positive_tags, classes=tags)

    # If a tag has only one positive, that was held out of the fit that predicted it, which therefore had seen
    # none. Such a tag's F1 says nothing.
    measured = np.flatnonzero(positives > 1)
    curves = [_f1_curve(probabilities[:, tag], is_positive[:, tag]) for tag in measured]
    common = _best_candidate(np.mean(curves, axis=0)) if curves else DEFAULT_THRESHOLD

    for tag, f1 in zip(measured, curves, strict=True):
        thresholds[tag] = _pulled_threshold(f1, positives=positives[tag], common=common)
    for tag in np.flatnonzero(positives <= 1):
        thresholds[tag] = max(common, _lowest_threshold(probabilities[:, tag]))
    return thresholds


def cross_fitted_thresholds(
    probabilities: np.ndarray, labels: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """`tag_thresholds` for each sample, float32 [N, K], chosen without the labels of the sample's group."""
    numbers = group_numbers(groups, samples=len(labels))
    folds = _folds_of(probabilities, numbers)
    thresholds = np.empty(labels.shape, dtype=np.float32)
    for fold in np.unique(folds):
        is_kept = folds != fold
        thresholds[~is_kept] = tag_thresholds(probabilities[is_kept], labels[is_kept], numbers[is_kept])
    return thresholds


def _f1_curve(probabilities: np.ndarray, is_positive: np.ndarray) -> np.ndarray:
    """One tag's F1 at each candidate, [T]."""
    predicted = _count_reaching(probabilities)
    hits = _count_reaching(probabilities[is_positive])
    return 2 * hits / (predicted + is_positive.sum())


def _count_reaching(probabilities: np.ndarray) -> np.ndarray:
    """For each candidate, how many [T] of the probabilities are at least as high."""
    return len(probabilities) - np.searchsorted(np.sort(probabilities), _CANDIDATES)


def _best_candidate(f1: np.ndarray) -> float:
    """The middle one of the candidates with the highest F1 [T]."""
    best = _CANDIDATES[f1 == f1.max()]
    return float(best[len(best) // 2])


def _pulled_threshold(f1: np.ndarray, positives: int, common: float) -> float:
    """Half of the peak of a tag's F1 [T], pulled towards the common threshold."""
    best = f1.max()
    weight = positives / (positives + _PRIOR_POSITIVES)
    estimate = weight * best / 2 + (1 - weight) * common

    # If the probabilities are not calibrated, the F1 at that estimate can be clearly below the peak. So take
    # the nearest of the candidates whose F1 is close to the peak.
    standard_error = np.sqrt(best * (1 - best) / positives)
    plausible = _CANDIDATES[f1 >= best - _STANDARD_ERRORS * standard_error]
    return float(plausible[np.abs(plausible - estimate).argmin()])


def _lowest_threshold(probabilities: np.ndarray) -> float:
    """The lowest threshold for a tag without a measured F1: twice its mean probability, but at most 0.5.

    At most half of the samples can reach twice the mean. The common threshold alone might tag nearly all.
    """
    mean = np.sort(probabilities).mean()  # Sorted, the sum rounds alike for any order of the samples.
    return min(2 * float(mean), DEFAULT_THRESHOLD)


def _folds_of(probabilities: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each sample's fold [N], which depends on its group's probabilities and not on any order or label.

    The groups are sorted by a checksum of their probabilities, and dealt into the folds in turn.
    """
    bits = probabilities.astype(np.float32).view(np.int32)  # Sums of integers do not round.
    checksums = np.zeros(len(groups), dtype=np.int64)  # by group number, which is below N
    np.add.at(checksums, groups, bits.sum(axis=1, dtype=np.int64))
    _, ranks = np.unique(checksums[groups], return_inverse=True)
    return ranks % _FOLDS
