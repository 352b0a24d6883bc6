"""Notice that the embeddings recorded in training do not match their batches' labels, as under mixup.

Unless a training step calls `head.record`, `RefitHead` pairs what enters the head with the batch's labels.
That guess is wrong if the step mixes or reorders its samples. There are three signs of it:

1. The loss's gradient pulls many samples towards another class than their label.
2. The head's held-out predictions for the recorded samples are no better than chance.
3. Its held-out accuracy on the recorded samples is well below its accuracy on the validation batches.

The held-out figures come from the head's report of the cross-validation within its fit.

Axes: N samples in a batch, K classes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._anomaly import SpikedAnomalyHead
from .._base.head import Head
from .._base.module import task_of
from .._fit.constants import HELD_OUT_SAMPLES
from .._report import Report

_MIN_SAMPLES = 32  # A share that was measured on fewer samples is not trusted.
# A sample is pulled elsewhere if its gradient at another class exceeds this share of that at its label. Label
# smoothing also pulls towards other classes, but much more weakly.
_STRONG_PULL = 0.25
_MAX_PULLED_SHARE = 0.15  # of the samples, above which the loss is taken to aim at other classes
_NEAR_CHANCE = 0.98  # A log-loss above this share of the priors' own log-loss is no better than chance.
_LARGE_GAP = 0.1  # A gap this large between two accuracies is suspicious even if the gradients show nothing.
_MAX_BERNOULLI_VARIANCE = 0.25  # the largest value of q (1 - q)


class MismatchSigns:
    """Gathers evidence from the training and validation steps of one epoch, which `doubt` then judges."""

    def __init__(self) -> None:
        self._pulled_elsewhere = _Share()
        self._validation_accuracy = _Share()

    def add_gradient(self, logits: Tensor, labels: Tensor, gradient: Tensor | None) -> None:
        """Count the samples whose gradient [N, K] at the logits [N, K] favors another class than their label.

        Only samples whose label has a probability of at most a half are counted. For those, a loss on the
        label alone has by far its largest gradient at that label.
        """
        if gradient is None:
            return
        label_index = labels.clamp(0, logits.shape[1] - 1)[:, None]  # Ignored labels are negative.
        is_unsure = logits.softmax(1).gather(1, label_index)[:, 0] <= 0.5
        is_counted = is_unsure & (labels >= 0) & gradient.any(1)  # A sample outside the loss has no gradient.

        pull_to_label = gradient.gather(1, label_index)[:, 0].abs()
        # Descent raises the logits whose gradient is negative, so the strongest pull is at the minimum.
        pull_elsewhere = -gradient.scatter(1, label_index, 0).amin(1)
        self._pulled_elsewhere.add(hits=pull_elsewhere > _STRONG_PULL * pull_to_label, among=is_counted)

    def add_validation(self, logits: Tensor, labels: Tensor) -> None:
        self._validation_accuracy.add(hits=logits.argmax(1) == labels, among=labels >= 0)

    def is_pulled_elsewhere(self) -> bool | None:
        """Whether the loss aims at other classes than the labels, or None if too few samples were counted."""
        share, samples = self._pulled_elsewhere.result()
        if samples < _MIN_SAMPLES:
            return None
        return share > _MAX_PULLED_SHARE

    def doubt(self, head: Head) -> str | None:
        """Describe the evidence for a mismatch, as a clause for a warning. Return None if there is none."""
        if isinstance(head, SpikedAnomalyHead):  # It uses no labels.
            return None
        is_pulled = self.is_pulled_elsewhere()
        # Sign 1 is the answer only if there are no accuracies to compare, since distillation shows it too.
        gradient_doubt = "the loss aims at other classes, as under mixup or CutMix" if is_pulled else None

        report = head.report() if head.is_fitted else None
        if not report or report.held_out_accuracy is None or report.held_out_log_loss is None:
            return gradient_doubt
        accuracy = report.held_out_accuracy
        fitted_samples = sum(entry.rows for entry in report.classes)  # `rows` is a class's number of samples.
        held_out_samples = min(fitted_samples, HELD_OUT_SAMPLES)  # A fit holds out only about so many.
        # Sign 2: the log-loss is compared with that of always predicting the class priors.
        chance_loss = _log_loss_of_priors(report, task_of(head).is_multilabel)
        if held_out_samples >= 2 * _MIN_SAMPLES and report.held_out_log_loss > _NEAR_CHANCE * chance_loss:
            return f"their held-out accuracy of {accuracy:.0%} is near chance"

        validation_accuracy, validation_samples = self._validation_accuracy.result()
        if validation_samples < _MIN_SAMPLES:
            return gradient_doubt
        if is_pulled is False:  # The gradients have shown that the loss aims at the labels.
            return None
        # Sign 3. Mixup and distillation both pull towards other classes, but only under mixup do the recorded
        # samples score worse than validation. So if the gradients pull elsewhere, a gap of one standard error
        # confirms a mismatch. If they were too few to tell, the gap is the only evidence and must be large,
        # because a small one is normal: cross-validation fits on fewer samples than the validated head had.
        standard_error = _standard_error_of_gap(validation_samples, held_out_samples)
        tolerated_gap = standard_error if is_pulled else _LARGE_GAP + 3 * standard_error
        if validation_accuracy - accuracy > tolerated_gap:
            return (
                f"they score {accuracy:.0%} and validation {validation_accuracy:.0%}, as under mixup or "
                "CutMix"
            )
        return None


class _Share:
    """A running share of hits. It stays on the device, so that a step needs no host synchronization."""

    def __init__(self) -> None:
        self._counts = torch.zeros(2, device="cpu")  # the hits, and all the counted samples

    def add(self, hits: Tensor, among: Tensor) -> None:
        """Count the samples of the mask `among` [N], and those of them that are in the mask `hits` [N]."""
        self._counts = torch.stack([hits & among, among]).sum(1) + self._counts.to(hits.device)

    def result(self) -> tuple[float, int]:
        """Return the share of hits, and the number of samples."""
        hits, samples = self._counts.tolist()
        return hits / max(samples, 1), samples


def _log_loss_of_priors(report: Report, multilabel: bool) -> float:
    """Compute the log-loss of a model that always predicts the priors, which is their entropy."""
    priors = torch.tensor([entry.prior or 0.0 for entry in report.classes], device="cpu")
    if multilabel:
        return float(F.binary_cross_entropy(priors, priors))
    return float(torch.special.entr(priors).sum())


def _standard_error_of_gap(first_samples: int, second_samples: int) -> float:
    """Bound the standard error of the difference between two accuracies, measured on so many samples."""
    return (_MAX_BERNOULLI_VARIANCE / first_samples + _MAX_BERNOULLI_VARIANCE / second_samples) ** 0.5
