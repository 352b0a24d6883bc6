"""The fit's checks of itself, which compare its answers on the held-out samples with those of simpler rules.

- `no_worse_than_linear` replaces the stacked classifier by the linear one if stacking has clearly failed.
- `Answers` holds the outcome for each held-out sample. `fit.py` also reads from it the reported accuracy, and
  whether the fit is no better than chance.

The *stack* is a weighted sum of base classifiers, one of which is the linear one, LDA. A `Solution` holds the
base classifiers as `model`, their sum as `total`, and the sum's cross-validation scores as `held_out`.

The comparisons are a few sums over the scored samples, so they run on the host.

Axes: M classifiers, N scored samples, K classes, and p features.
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

_ROUNDING = 1e-6  # An accuracy that exceeds the largest class's share by less than this is equal to it.


def no_worse_than_linear(
    solution: Solution, base: HeldOut, x: Tensor, transform: Transform, priors: Priors
) -> Solution:
    """The stacked solution, or the linear base classifier if the stack has clearly failed.

    The stack has failed if its held-out accuracy is clearly below that classifier's. It has also failed if
    the final fit, which has seen the held-out samples, does clearly worse on them than the folds' fits did.
    The final fit is then unlike the folds' fits, so the weights that they chose do not suit it.

    Args:
        solution: The stack.
        base: The held-out scores of all the base classifiers.
        x: The scored samples [N, p], centered and scaled.
        transform: The preprocessing that centered and scaled them.
        priors: The logs of the `installed` priors are added to both classifiers' scores. The samples are
            weighted to have the `judged` class frequencies.
    """
    assert solution.held_out
    model = solution.model
    linear_index = model.names.index(LINEAR)
    linear = base._replace(scores=base.scores[linear_index, None])

    def answers_of(*scores: Tensor) -> Answers:
        """A table of outcomes with one row for each of the scores [1, N, K]."""
        return Answers.of(base._replace(scores=torch.cat(scores)), priors.installed, priors.judged)

    answers = answers_of(solution.held_out.scores, linear.scores, solution.total.scores(x))
    stack_row, linear_row, final_fit_row = range(3)
    is_below_linear = answers.is_clearly_worse(stack_row, than=linear_row)
    differs_from_folds = answers.is_clearly_worse(final_fit_row, than=stack_row)
    if not (is_below_linear or differs_from_folds):
        return solution

    # Calibrate the linear classifier, unless that shrinks its scores so far that the priors make it worse.
    multiplier = inverse_temperature(linear)
    calibrated_and_plain = answers_of(linear.summed(multiplier).scores, linear.scores)
    calibrated_row, plain_row = range(2)
    if calibrated_and_plain.is_clearly_worse(calibrated_row, than=plain_row):
        multiplier = torch.ones_like(multiplier)

    shares = multiplier.new_zeros(len(model.names))
    shares[linear_index] = 1
    # A fit on few samples works in their span, from which `from_span` leads back to the p features.
    total = weighted_sum(model.families, shares * multiplier).mapped(transform.from_span)
    return Solution(model, total, names=model.names, shares=shares, held_out=linear.summed(multiplier))


class Answers(NamedTuple):
    """How M classifiers did on N scored samples."""

    is_right: np.ndarray  # 0 or 1, [M, N]
    losses: np.ndarray  # the log-losses, [M, N]
    labels: np.ndarray  # [N]
    shares: np.ndarray  # the samples' weights, which sum to 1, [N]. 0 for a sample that was not held out.
    efficiency: np.ndarray  # how much of an independent sample each one is, [N]

    @staticmethod
    def of(held_out: HeldOut, priors: Tensor, frequencies: Tensor) -> "Answers":
        """The answers once the logs of the priors [K] are added to the scores.

        The samples are weighted so that the classes are as common as `frequencies` [K] says.
        """
        is_right, losses, weights = held_out.outcomes(priors, frequencies)
        labels = held_out.targets.labels

        # Everything is copied to the host as one table [2 M + 3, N], which takes one synchronization.
        sample_rows = torch.stack([labels.to(weights), weights, held_out.efficiency[labels]])
        table = np.array(torch.cat([is_right, losses, sample_rows]).tolist())
        right_rows, loss_rows = np.split(table[:-3], 2)
        label_row, weight_row, efficiency_row = table[-3:]
        return Answers(
            is_right=right_rows,
            losses=loss_rows,
            labels=label_row.astype(int),
            shares=weight_row / max(weight_row.sum(), 1e-30),
            efficiency=efficiency_row.clip(1e-9, 1),  # It is used as a divisor.
        )

    @property
    def estimate(self) -> list[float]:
        """The first classifier's accuracy and log-loss, and the effective sample size behind them."""
        accuracy = self.is_right[0] @ self.shares
        log_loss = self.losses[0] @ self.shares
        effective_size = 1 / (self.shares @ self.shares)
        return [accuracy, log_loss, effective_size]

    def is_clearly_worse(self, classifier: int, than: int) -> bool:
        """Whether one classifier's accuracy is clearly below another's, by McNemar's paired test."""
        gaps = self.shares * (self.is_right[than] - self.is_right[classifier])
        standard_error = np.sqrt((gaps**2 / self.efficiency).sum())
        return bool(gaps.sum() > max(CLEAR_LOSS, CLEAR_STANDARD_ERRORS * standard_error))

    def class_shares(self, classes: int) -> np.ndarray:
        """Each class's share [K] of the held-out samples' weight."""
        return np.bincount(self.labels, weights=self.shares, minlength=classes)

    @property
    def is_at_chance(self) -> bool:
        """Whether the first classifier is no better than always naming the largest class.

        On noise, the accuracy exceeds that class's share half of the time. So the log-loss must also be
        clearly below that of the class frequencies alone, which is their entropy.
        """
        frequencies = np.bincount(self.labels, weights=self.shares)
        frequencies = frequencies[frequencies > 0]
        if len(frequencies) < 2:
            return False
        accuracy = self.is_right[0] @ self.shares
        if accuracy <= frequencies.max() + _ROUNDING:
            return True
        entropy = -frequencies @ np.log(frequencies)
        gain = entropy - self.losses[0] @ self.shares
        effective_size = 1 / (self.shares**2 / self.efficiency).sum()
        # `gain` is the log-loss saved per sample. It is put down to chance if it is small in two ways: summed
        # over the effective number of samples, and as a share of the entropy.
        return bool(gain * effective_size < CHANCE_NATS and gain < CHANCE_SHARE * entropy)
