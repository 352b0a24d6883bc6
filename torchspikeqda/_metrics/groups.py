"""Count groups of samples that belong together, such as the views of one picture.

A group counts as one observation. Axes: N samples, and K classes.
"""

import numpy as np

from .arithmetic import ratio


def group_numbers(groups: np.ndarray | None, samples: int) -> np.ndarray:
    """Each sample's group [N], numbered from 0. Without ids, each sample is a group of its own."""
    if groups is None:
        return np.arange(samples)
    return np.unique(groups, return_inverse=True)[1]


def count_groups(groups: np.ndarray, memberships: np.ndarray, classes: int) -> np.ndarray:
    """How many groups [K] hold each class.

    Entry i of `groups` [n] and of `memberships` [n] says that this group has a sample of this class.
    """
    # Each pair of a group and a class is packed into one integer, and the distinct ones are counted.
    pairs = np.sort(groups * classes + memberships)  # np.unique is many times slower for millions of pairs.
    is_first = np.diff(pairs, prepend=-1) != 0
    return np.bincount(pairs[is_first] % classes, minlength=classes)


def effective_size(groups: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Kish's effective sample size (sum w)^2 / sum w^2, where w is the total weight of each group.

    `groups` [n] holds the samples' group numbers. Without `weights` [n], each sample weighs 1.
    """
    totals = np.bincount(groups, weights=weights)
    return float(ratio(totals.sum() ** 2, np.square(totals).sum()))
