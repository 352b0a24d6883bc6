"""The three kinds of labels that can be evaluated: a class per sample, a class per pixel, and tags.

`kind_of(labels)` returns an object with the few steps that differ between them, so that the code that
predicts and splits is the same for all. Tags are the labels of a multi-label head. A negative label marks a
sample or a pixel that is skipped. Axes: N samples, K classes or tags.
"""

import torch.nn.functional as F
from torch import Tensor

from .._common.hashing import content_ids
from .._metrics import kinds

Scored = kinds.Scored  # Pickles of release 0.6 look for this class here.


class OneLabel:
    """Labels are class indices [N]. The other kinds override what differs."""

    has_exclusive_classes = True

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Turn a head's logits into probabilities, at the resolution of the labels."""
        return logits.softmax(1)

    def shape_of_probabilities(self, labels: Tensor, classes: int) -> tuple[int, ...]:
        mask_size = labels.shape[1:]  # empty unless the labels are masks
        return (len(labels), classes, *mask_size)

    def is_labeled(self, labels: Tensor) -> Tensor:
        return labels >= 0

    def label_ids(self, labels: Tensor) -> Tensor | None:
        """Return ids [N] that are equal for samples with equal labels.

        Samples that differ only by rounding are looked for among those with the same id, so that they can be
        held out together. None means that only exact copies are looked for.
        """
        return labels


class Pixels(OneLabel):
    """Labels are masks [N, height, width]. The logits [N, K, h, w] are on the feature maps' coarser grid."""

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return F.interpolate(logits, labels.shape[1:], mode="bilinear").softmax(1)

    def label_ids(self, labels: Tensor) -> None:
        return None


class Tags(OneLabel):
    """Labels are 0 and 1 [N, K]. The whole row of a skipped sample is negative."""

    has_exclusive_classes = False

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits.sigmoid()

    def shape_of_probabilities(self, labels: Tensor, classes: int) -> tuple[int, ...]:
        return (len(labels), classes)

    def is_labeled(self, labels: Tensor) -> Tensor:
        return labels[:, 0] >= 0

    def label_ids(self, labels: Tensor) -> Tensor:
        return content_ids(labels)  # a hash of each row


_KINDS_BY_NDIM = {1: OneLabel, 2: Tags, 3: Pixels}


def kind_of(labels: Tensor) -> OneLabel:
    return _KINDS_BY_NDIM[labels.ndim]()
