"""The fit's checks of itself, which compare its answers on the held-out samples with those of simpler rules.

The comparisons are a few sums over at most a few thousand samples, so they run on the host.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .classifiers.family import weighted_sum
from .classifiers.within_class import LINEAR
from .constants import CHANCE_NATS, CHANCE_SHARE, CLEAR_LOSS, CLEAR_STANDARD_ERRORS
from .priors import Priors
from .rules import Solution
from .stacking import HeldOut, inverse_temperature
from .training_set import Transform


class Answers(NamedTuple):
    """How M classifiers did on N scored samples."""

    is_right: np.ndarray  # 0 or 1, [M, N]
    losses: np.ndarray  # the log-losses, [M, N]
    labels: np.ndarray  # [N]
    shares: np.ndarray  # the samples' weights, which sum to 1, [N]. 0 for a sample that was not held out.
    efficiency: np.ndarray  # how much of an independent sample each one is, [N]

    @staticmethod
    def of(held_out: HeldOut, priors: Tensor, frequencies: Tensor) -> "Answers":
        """The arguments are those of `HeldOut.outcomes`."""
        is_right, losses, weights = held_out.outcomes(priors, frequencies)
        labels = held_out.targets.labels
        of_samples = torch.stack([labels.to(weights), weights, held_out.efficiency[labels]])
        rows = np.array(torch.cat([is_right, losses, of_samples]).tolist())
        right_rows, loss_rows = np.split(rows[:-3], 2)
        label_row, weight_row, efficiency_row = rows[-3:]
        shares = weight_row / max(weight_row.sum(), 1e-30)
        return Answers(right_rows, loss_rows, label_row.astype(int), shares, efficiency_row.clip(1e-9, 1))

    @property
    def estimate(self) -> list[float]:
        """The first classifier's accuracy and log-loss, and the effective sample size behind them."""
        shares = self.shares
        return [self.is_right[0] @ shares, self.losses[0] @ shares, 1 / (shares @ shares)]

    def is_clearly_worse(self, first: int, second: int) -> bool:
        """Whether the first classifier's accuracy is clearly below the second's, by McNemar's paired test."""
        gaps = self.shares * (self.is_right[second] - self.is_right[first])
        standard_error = np.sqrt((gaps**2 / self.efficiency).sum())
        return bool(gaps.sum() > max(CLEAR_LOSS, CLEAR_STANDARD_ERRORS * standard_error))

    def class_shares(self, classes: int) -> np.ndarray:
        """Each class's share [K] of the held-out samples' weight."""
        return np.bincount(self.labels, self.shares, classes)

    @property
    def is_at_chance(self) -> bool:
        """Whether the first classifier is no better than always naming the largest class.

        On noise, the accuracy exceeds that class's share half of the time. So the log-loss must also be
        clearly below that of the class frequencies alone.
        """
        frequencies = self.class_shares(0)
        frequencies = frequencies[frequencies > 0]
        if len(frequencies) < 2:
            return False
        if self.is_right[0] @ self.shares <= frequencies.max() + 1e-6:
            return True
        entropy = -frequencies @ np.log(frequencies)
        gain = entropy - self.losses[0] @ self.shares
        size = 1 / (self.shares**2 / self.efficiency).sum()
        return bool(gain * size < CHANCE_NATS and gain < CHANCE_SHARE * entropy)


def no_worse_than_linear(
    solution: Solution, base: HeldOut, x: Tensor, transform: Transform, priors: Priors
) -> Solution:
    """The stacked solution, or the linear base classifier if the stack has clearly failed.

    It has failed if the held-out samples rank it clearly below that classifier. It has also failed if it does
    clearly worse on those samples once it is fitted on them, which shows that it differs from its folds.

    Args:
        solution: The stack.
        base: The held-out scores of all the base classifiers.
        x: The scored samples [N, p], in standard coordinates.
        transform: Leads to those coordinates.
        priors: Both classifiers are judged with them.
    """
    assert solution.held_out
    model = solution.model
    place = model.names.index(LINEAR)
    plain = base._replace(scores=base.scores[place, None])

    def answers_of(*scores: Tensor) -> Answers:
        return Answers.of(base._replace(scores=torch.cat(scores)), priors.installed, priors.judged)

    stacked, linear, final = range(3)
    answers = answers_of(solution.held_out.scores, plain.scores, solution.total.scores(x))
    if not (answers.is_clearly_worse(stacked, linear) or answers.is_clearly_worse(final, stacked)):
        return solution

    # Calibrate the linear classifier, unless that leaves so much to the priors that it fails in turn.
    multiplier = inverse_temperature(plain)
    if answers_of(plain.summed(multiplier).scores, plain.scores).is_clearly_worse(0, 1):
        multiplier = torch.ones_like(multiplier)
    shares = multiplier.new_zeros(len(model.names))
    shares[place] = 1
    total = weighted_sum(model.families, shares * multiplier).mapped(transform.from_span)
    return Solution(model, total, model.names, shares, plain.summed(multiplier))
