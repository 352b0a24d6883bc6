"""Each class's recall, precision, F1 and intersection over union, from three counts of samples."""

from typing import NamedTuple

import numpy as np

from .arithmetic import ratio


class Counts(NamedTuple):
    """Numbers of samples, or their summed weights, for each of K classes. A figure that is 0 / 0 is NaN."""

    predicted: np.ndarray  # the samples that are predicted to be of the class, [K]
    actual: np.ndarray  # those that belong to it, [K]
    hits: np.ndarray  # those that are both, [K]

    @property
    def recall(self) -> np.ndarray:
        return ratio(self.hits, self.actual)

    @property
    def precision(self) -> np.ndarray:
        """It is 0, and not NaN, for a class that has samples but is never predicted."""
        is_always_missed = (self.predicted == 0) & (self.actual > 0)
        return np.where(is_always_missed, 0.0, ratio(self.hits, self.predicted))

    @property
    def f1(self) -> np.ndarray:
        """It is NaN for a class without samples, even if that class is predicted."""
        return np.where(self.actual > 0, ratio(2 * self.hits, self.predicted + self.actual), np.nan)

    @property
    def iou(self) -> np.ndarray:
        return ratio(self.hits, self.predicted + self.actual - self.hits)


def counts_of(confusion: np.ndarray) -> Counts:
    """The counts [..., K] of confusion matrices [..., K, K], which have a row for each true class."""
    return Counts(
        predicted=confusion.sum(axis=-2),
        actual=confusion.sum(axis=-1),
        hits=confusion.diagonal(axis1=-2, axis2=-1),
    )
