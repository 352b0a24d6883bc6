"""One class against the others, at every threshold on its probability."""

from typing import NamedTuple

import torch
from torch import Tensor


class Curve(NamedTuple):
    """What flagging the samples above each threshold gives, from the highest threshold to the lowest: [T]."""

    thresholds: Tensor  # each halfway between two probabilities that occur, so that > and >= agree
    recall: Tensor
    precision: Tensor

    @property
    def average_precision(self) -> Tensor:
        gains = self.recall.diff(prepend=self.recall.new_zeros(1))
        return gains @ self.precision


def curve_of(probabilities: Tensor, is_member: Tensor, weights: Tensor) -> Curve:
    """For samples [N] with positive weights. The recall is NaN if none of them is a member of the class."""
    probabilities, order = probabilities.double().sort(descending=True)
    flagged = weights[order].cumsum(0)
    found = (weights * is_member)[order].cumsum(0)
    next_lower = torch.cat([probabilities[1:], probabilities.new_zeros(1)])
    ends_a_tie = probabilities != next_lower
    ends_a_tie[-1] = True
    thresholds = (probabilities + next_lower) / 2
    return Curve(thresholds[ends_a_tie], (found / found[-1])[ends_a_tie], (found / flagged)[ends_a_tie])
