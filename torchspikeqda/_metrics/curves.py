"""The curve of precision against recall for one class, over every threshold on its probability."""

from typing import NamedTuple

import numpy as np

from .arithmetic import ratio


class Curve(NamedTuple):
    """The result of flagging the samples above each of T thresholds. Each field is [T], highest first."""

    thresholds: np.ndarray  # each halfway between two probabilities that occur, so that > and >= agree
    recall: np.ndarray
    precision: np.ndarray

    @property
    def average_precision(self) -> float:
        recall_gains = np.diff(self.recall, prepend=0)
        return float(recall_gains @ self.precision)


def curve_of(probabilities: np.ndarray, is_member: np.ndarray, weights: np.ndarray) -> Curve:
    """The curve of N samples. The recall is NaN if none of them belongs to the class.

    Args:
        probabilities: The class's predicted probability for each sample, [N].
        is_member: Whether each sample belongs to the class, [N].
        weights: The samples' weights [N], which must be positive.
    """
    order = np.argsort(probabilities)[::-1]
    descending = probabilities[order].astype(np.float64)
    flagged_weight = weights[order].cumsum()
    found_weight = (weights * is_member)[order].cumsum()

    # Samples of equal probability are flagged together, so only the last of them gives a point of the curve.
    next_lower = np.append(descending[1:], 0)
    is_last_of_equals = descending != next_lower
    is_last_of_equals[-1] = True  # even if its probability equals the 0 that was appended
    thresholds = (descending + next_lower) / 2
    return Curve(
        thresholds=thresholds[is_last_of_equals],
        recall=ratio(found_weight, found_weight[-1])[is_last_of_equals],
        precision=ratio(found_weight, flagged_weight)[is_last_of_equals],
    )
