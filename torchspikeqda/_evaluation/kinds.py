"""What differs between predicting and splitting one label per sample, a label per pixel, and several tags."""

import torch.nn.functional as F
from torch import Tensor

from .._common.hashing import content_ids
from .._metrics import kinds

Scored = kinds.Scored  # Pickles of release 0.6 name it so.


class OneLabel:
    """Labels are class indices [N]. The other kinds override what differs."""

    has_exclusive_classes = True

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits.softmax(1)

    def shape_of_probabilities(self, labels: Tensor, classes: int) -> tuple[int, ...]:
        return len(labels), classes, *labels.shape[1:]

    def is_labeled(self, labels: Tensor) -> Tensor:
        return labels >= 0

    def patterns(self, labels: Tensor) -> Tensor | None:
        """Ids [N] of equal labels, among which to seek copies up to rounding. None for exact ones only."""
        return labels


class Pixels(OneLabel):
    """Labels are masks [N, height, width]."""

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return F.interpolate(logits, labels.shape[1:], mode="bilinear").softmax(1)

    def patterns(self, labels: Tensor) -> None:
        return None


class Tags(OneLabel):
    """Labels are 0 and 1 [N, K]."""

    has_exclusive_classes = False

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits.sigmoid()

    def shape_of_probabilities(self, labels: Tensor, classes: int) -> tuple[int, ...]:
        return len(labels), classes

    def is_labeled(self, labels: Tensor) -> Tensor:
        return labels[:, 0] >= 0

    def patterns(self, labels: Tensor) -> Tensor:
        return content_ids(labels)


def kind_of(labels: Tensor) -> OneLabel:
    return {1: OneLabel, 2: Tags, 3: Pixels}[labels.ndim]()
