"""The figures of each class that follow from how often it is predicted, true, and both."""

from typing import NamedTuple

import numpy as np

from .arithmetic import ratio


class Counts(NamedTuple):
    """For each class [K], the weight of the samples that are predicted, that belong to it, and both."""

    predicted: np.ndarray
    actual: np.ndarray
    hits: np.ndarray

    @property
    def recall(self) -> np.ndarray:
        return ratio(self.hits, self.actual)

    @property
    def precision(self) -> np.ndarray:
        is_always_missed = (self.predicted == 0) & (self.actual > 0)
        return np.where(is_always_missed, 0.0, ratio(self.hits, self.predicted))

    @property
    def f1(self) -> np.ndarray:
        return np.where(self.actual > 0, ratio(2 * self.hits, self.predicted + self.actual), np.nan)

    @property
    def iou(self) -> np.ndarray:
        return ratio(self.hits, self.predicted + self.actual - self.hits)


def counts_of(confusion: np.ndarray) -> Counts:
    """For a confusion matrix [K, K] with a row per true class. Matrices [N, K, K] give counts [N, K]."""
    return Counts(
        predicted=confusion.sum(axis=-2),
        actual=confusion.sum(axis=-1),
        hits=confusion.diagonal(axis1=-2, axis2=-1),
    )
