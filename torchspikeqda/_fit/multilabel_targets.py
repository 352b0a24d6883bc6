"""Encode multi-label targets as soft labels, so that the code for one label per sample serves them too.

The targets Y [N, K] of N samples and K labels become probabilities over K + 1 classes: one class for each
label, and a last one for the remaining probability. The code that stores, weighs and splits the samples then
needs no special case, and the class means and the within-class scatter give a regression's normal equations.

For example, with three labels the targets are divided by c = 4, so [1, 0, 1] becomes [0.25, 0, 0.25, 0.5].
"""

import torch
from torch import Tensor

from .._common.indexing import shares_of


def as_soft_labels(targets: Tensor) -> Tensor:
    """Encode targets Y [N, K] as the soft labels [Y / c, 1 - sum(Y) / c], which are [N, K + 1]."""
    shares = targets / target_divisor(targets.shape[-1])
    remainder = (1 - shares.sum(-1, keepdim=True)).clamp(min=0)
    return torch.cat([shares, remainder], -1)


def from_soft_labels(soft: Tensor) -> Tensor:
    """The inverse of `as_soft_labels`, from [..., K + 1] to [..., K].

    It is linear, so it also converts means and covariances of soft labels to those of the targets.
    """
    return soft[..., :-1] * target_divisor(soft.shape[-1] - 1)


def target_divisor(labels: int) -> int:
    """The divisor c of the soft labels: the smallest power of two that is at least the number of labels.

    It keeps each sample's sum at or below 1, and dividing by a power of two loses no digits.
    """
    return 1 << (labels - 1).bit_length()


def positives(totals: Tensor, counts: Tensor) -> Tensor:
    """About how many samples have each label [K]: its frequency by weight, times the number of samples.

    `totals` [K + 1] are the classes' total weights. Of their sample `counts` [K + 1], only the sum is used.
    """
    frequencies = from_soft_labels(shares_of(totals))
    return (frequencies * counts.sum()).round().long()
