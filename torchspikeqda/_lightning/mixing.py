"""Notice a training step that mixes its samples, so that the recorded rows disagree with the labels."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._head import SpikedQDAHead

_FEWEST_ROWS = 32
# Label smoothing also pulls towards other classes, but much more weakly than this, next to the label.
_STRONG_PULL = 0.25
_MIXED_SHARE = 0.15
_LARGE_GAP = 0.1


class Mixing:
    """There are two signs. The loss pulls rows towards classes other than their labels, as the gradient of
    the logits shows, and clean validation rows score far above the fit's own estimate.

    Counts stay on the device until they are asked for.
    """

    def __init__(self) -> None:
        self._pulls: Tensor | None = None  # rows pulled elsewhere, and rows looked at
        self._validated: Tensor | None = None  # right answers, and rows
        self._ruled_out = False

    def watch(self, calls: Sequence[Tensor], labels: Tensor) -> None:
        """Count in the coming backward pass."""
        if (pair := _paired(calls, labels)) and pair[0].requires_grad:
            pair[0].register_hook(partial(self._count_pulls, pair[0].detach(), pair[1]))

    def validate(self, calls: Sequence[Tensor], labels: Tensor) -> None:
        if pair := _paired(calls, labels):
            counts = torch.stack([(pair[0].argmax(1) == pair[1]).sum(), (pair[1] >= 0).sum()])
            self._validated = counts if self._validated is None else self._validated + counts

    def is_ruled_out(self) -> bool:
        """Whether the gradients have shown a loss that aims at the batches' labels."""
        self._ruled_out = self._ruled_out or self._pulled_elsewhere() is False
        return self._ruled_out

    def sign(self, head: SpikedQDAHead) -> str | None:
        """What shows that the epoch was mixed, or None."""
        pulled = self._pulled_elsewhere()
        right, rows = (0, 0) if self._validated is None else self._validated.tolist()
        report = head.report() if head.is_fitted and rows >= _FEWEST_ROWS else None
        if report is None or report.held_out_accuracy is None:
            return "the loss aims at other classes" if pulled else None
        # A fold lacks a fifth of the rows, which costs much where a class has few.
        held_out = min(sum(entry.rows for entry in report.classes), 1600)
        gap, error = right / rows - report.held_out_accuracy, (0.25 / rows + 0.25 / held_out) ** 0.5
        # Distillation also aims at other classes, but leaves no gap.
        if pulled is not False and gap > (error if pulled else _LARGE_GAP + 3 * error):
            return (
                f"validation accuracy is {right / rows:.0%}, but theirs only {report.held_out_accuracy:.0%}"
            )
        return None

    def _pulled_elsewhere(self) -> bool | None:
        """None if the gradients have shown too little."""
        elsewhere, rows = (0, 0) if self._pulls is None else self._pulls.tolist()
        return None if rows < _FEWEST_ROWS else elsewhere > _MIXED_SHARE * rows

    def _count_pulls(self, logits: Tensor, labels: Tensor, gradient: Tensor | None) -> None:
        if gradient is None:
            return
        # Where the head is unsure of the label, a loss on that label alone pulls hardest towards it.
        own = labels.clamp(0, logits.shape[1] - 1)[:, None]
        unsure = (logits.softmax(1).gather(1, own)[:, 0] <= 0.5) & (labels >= 0) & (gradient != 0).any(1)
        pull, elsewhere = -gradient.gather(1, own)[:, 0], -gradient.scatter(1, own, 0).amin(1)
        counts = torch.stack([(unsure & (elsewhere > _STRONG_PULL * pull.abs())).sum(), unsure.sum()])
        self._pulls = counts if self._pulls is None else self._pulls + counts


def _paired(calls: Sequence[Tensor], labels: Tensor) -> tuple[Tensor, Tensor] | None:
    """The first logits [N, K] that match the labels [N], and those labels on their device."""
    logits = next((one for one in calls if one.ndim == 2 and one.shape[:1] == labels.shape), None)
    return None if logits is None else (logits, labels.long().to(logits.device))
