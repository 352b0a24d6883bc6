"""Groups of samples that belong together, and so count as one observation."""

import numpy as np


def group_numbers(groups: np.ndarray | None, samples: int) -> np.ndarray:
    """Each sample's group [N], numbered from 0. Without ids, each sample is a group of its own."""
    if groups is None:
        return np.arange(samples)
    return np.unique(groups, return_inverse=True)[1]


def count_groups(groups: np.ndarray, memberships: np.ndarray, classes: int) -> np.ndarray:
    """[K]: how many groups hold each class, from pairs of a group's number [n] and a class [n]."""
    pairs = np.unique(groups * classes + memberships)
    return np.bincount(pairs % classes, minlength=classes)
