"""Groups of samples that belong together, and so count as one observation."""

import numpy as np

from .arithmetic import ratio


def group_numbers(groups: np.ndarray | None, samples: int) -> np.ndarray:
    """Each sample's group [N], numbered from 0. Without ids, each sample is a group of its own."""
    if groups is None:
        return np.arange(samples)
    return np.unique(groups, return_inverse=True)[1]


def count_groups(groups: np.ndarray, memberships: np.ndarray, classes: int) -> np.ndarray:
    """[K]: how many groups hold each class, from pairs of a group's number [n] and a class [n]."""
    pairs = np.sort(groups * classes + memberships)  # np.unique is many times slower for millions of pairs.
    is_first = np.diff(pairs, prepend=-1) != 0
    return np.bincount(pairs[is_first] % classes, minlength=classes)


def effective_size(groups: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Kish's effective sample size of samples with these group numbers [n], if a group counts as one."""
    totals = np.bincount(groups, weights=weights)
    return float(ratio(totals.sum() ** 2, np.square(totals).sum()))
