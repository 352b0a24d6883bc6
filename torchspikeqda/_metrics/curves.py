"""One class against the others, at every threshold on its probability."""

from typing import NamedTuple

import numpy as np

from .arithmetic import ratio


class Curve(NamedTuple):
    """What flagging the samples above each threshold gives, from the highest threshold to the lowest: [T]."""

    thresholds: np.ndarray  # each halfway between two probabilities that occur, so that > and >= agree
    recall: np.ndarray
    precision: np.ndarray

    @property
    def average_precision(self) -> float:
        gains = np.diff(self.recall, prepend=0)
        return float(gains @ self.precision)


def curve_of(probabilities: np.ndarray, is_member: np.ndarray, weights: np.ndarray) -> Curve:
    """For samples [N] with positive weights. The recall is NaN if none of them is a member of the class."""
    order = np.argsort(probabilities)[::-1]
    descending = probabilities[order].astype(np.float64)
    flagged = weights[order].cumsum()
    found = (weights * is_member)[order].cumsum()
    next_lower = np.append(descending[1:], 0)
    ends_a_tie = descending != next_lower
    ends_a_tie[-1] = True
    thresholds = (descending + next_lower) / 2
    return Curve(
        thresholds=thresholds[ends_a_tie],
        recall=ratio(found, found[-1])[ends_a_tie],
        precision=ratio(found, flagged)[ends_a_tie],
    )
