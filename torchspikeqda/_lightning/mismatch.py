"""Signs that recorded samples do not match their batches' labels, as under mixup."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._anomaly import SpikedAnomalyHead
from .._base.head import Head
from .._base.module import task_of
from .._fit.constants import HELD_OUT_SAMPLES
from .._report import Report

_FEWEST_SAMPLES = 32
# Label smoothing also pulls towards other classes, but much more weakly than this, next to the label.
_STRONG_PULL = 0.25
_MIXED_SHARE = 0.15
_LARGE_GAP = 0.1


class _Tally:
    """A count among some samples, which stays on the device until it is asked for."""

    def __init__(self) -> None:
        self._counts = torch.zeros(2, device="cpu")

    def add(self, hits: Tensor, among: Tensor) -> None:
        self._counts = torch.stack([hits & among, among]).sum(1) + self._counts.to(hits.device)

    def result(self) -> tuple[float, int]:
        """The share of hits, and the number of samples."""
        hits, samples = self._counts.tolist()
        return hits / max(samples, 1), samples


class MismatchSigns:
    """Compares the loss's gradient with the labels, and the validation accuracy with the report."""

    def __init__(self) -> None:
        self._pulls = _Tally()
        self._validation = _Tally()

    def add_gradient(self, logits: Tensor, labels: Tensor, gradient: Tensor | None) -> None:
        """Count the samples whose gradient favors another class than their label.

        Only samples whose label has a probability of at most a half are counted. For those, a loss on the
        label alone has by far its largest gradient at that label.
        """
        if gradient is None:
            return
        own = labels.clamp(0, logits.shape[1] - 1)[:, None]
        is_unsure = logits.softmax(1).gather(1, own)[:, 0] <= 0.5
        to_label = gradient.gather(1, own)[:, 0].abs()
        elsewhere = -gradient.scatter(1, own, 0).amin(1)
        self._pulls.add(elsewhere > _STRONG_PULL * to_label, is_unsure & (labels >= 0) & gradient.any(1))

    def add_validation(self, logits: Tensor, labels: Tensor) -> None:
        self._validation.add(logits.argmax(1) == labels, labels >= 0)

    def is_pulled_elsewhere(self) -> bool | None:
        """None if the gradients have shown too little."""
        share, samples = self._pulls.result()
        return share > _MIXED_SHARE if samples >= _FEWEST_SAMPLES else None

    def doubt(self, head: Head) -> str | None:
        """A description of the evidence for a mismatch, or None."""
        if isinstance(head, SpikedAnomalyHead):
            return None
        pulled = self.is_pulled_elsewhere()
        mixup = "the loss aims at other classes, as under mixup or CutMix" if pulled else None
        report = head.report() if head.is_fitted else None
        if not report or report.held_out_accuracy is None or report.held_out_log_loss is None:
            return mixup
        accuracy = report.held_out_accuracy
        samples = min(sum(entry.rows for entry in report.classes), HELD_OUT_SAMPLES)
        chance = _entropy(report, task_of(head).is_multilabel)
        if samples >= 2 * _FEWEST_SAMPLES and report.held_out_log_loss > 0.98 * chance:
            return f"their held-out accuracy of {accuracy:.0%} is near chance"
        validated, count = self._validation.result()
        if count < _FEWEST_SAMPLES:
            return mixup
        # Under mixup, the recorded samples score clearly worse than validation. Distillation also aims at
        # other classes, but leaves no such gap. Holding out a fold always leaves a small one.
        error = (0.25 / count + 0.25 / samples) ** 0.5
        tolerated = error if pulled else _LARGE_GAP + 3 * error
        if pulled is not False and validated - accuracy > tolerated:
            return f"they score {accuracy:.0%} and validation {validated:.0%}, as under mixup or CutMix"
        return None


def _entropy(report: Report, multilabel: bool) -> float:
    """The log-loss of the priors alone."""
    priors = torch.tensor([entry.prior or 0.0 for entry in report.classes], device="cpu")
    return float(F.binary_cross_entropy(priors, priors) if multilabel else torch.special.entr(priors).sum())
