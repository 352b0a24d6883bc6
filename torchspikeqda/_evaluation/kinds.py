"""What differs between evaluating one label per sample, a label per pixel, and several tags per sample."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.hashing import content_ids
from .._common.indexing import indices_of

_LEAST_PROBABILITY = 1e-15


class Scored(NamedTuple):
    """The n samples or pixels that have a label."""

    samples: Tensor  # the index of each one's sample or map, [n]
    probabilities: Tensor  # [n, K]
    labels: Tensor  # [n], or [n, K] for tags
    soft_labels: Tensor | None  # [n, K]
    weights: Tensor  # float64, [n]


class Counts(NamedTuple):
    """For each class [K], the weight of the samples that are predicted, that belong to it, and both."""

    predicted: Tensor
    actual: Tensor
    hits: Tensor


class Grid(NamedTuple):
    """A confusion matrix as it is drawn."""

    counts: np.ndarray  # [K, C]
    errors: np.ndarray  # how much each class is confused, [K]
    columns: list[str] | None  # their titles, or None if the columns are the classes too


class OneLabel:
    """Labels are class indices [N]. The other kinds override what differs."""

    unit = "samples"
    has_exclusive_classes = True
    # The `Evaluation`'s figures per class that are printed beside recall and precision, by their titles.
    more_figures: tuple[tuple[str, str], ...] = ()

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits.softmax(1)

    def shape_of_probabilities(self, labels: Tensor, classes: int) -> tuple[int, ...]:
        return len(labels), classes, *labels.shape[1:]

    def is_labeled(self, labels: Tensor) -> Tensor:
        return labels >= 0

    def described(self, count: int) -> str:
        return f"{count} samples"

    def sizes(self, labels: Tensor, classes: int) -> Tensor:
        """[K]: each class's samples or pixels."""
        return labels[labels >= 0].bincount(minlength=classes)

    def memberships(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Two lists of indices, which pair each sample with each class that it belongs to."""
        return indices_of(labels)[labels >= 0], labels[labels >= 0]

    def patterns(self, labels: Tensor) -> Tensor | None:
        """Ids [N] of equal labels, among which to seek copies up to rounding. None for exact ones only."""
        return labels

    def predicted(self, scored: Scored) -> Tensor:
        return scored.probabilities.argmax(1)

    def own_probabilities(self, scored: Scored) -> Tensor:
        """The probability that each label is right, in the shape of the scored labels."""
        return scored.probabilities.gather(1, scored.labels[:, None])[:, 0]

    def soft_losses(self, probabilities: Tensor, truth: Tensor) -> Tensor:
        return -(truth * clamped_log(probabilities)).sum(1)

    def is_member(self, scored: Scored, label: int) -> Tensor:
        return scored.labels == label

    def confusion(self, scored: Scored, weights: Tensor | None) -> Tensor:
        classes = scored.probabilities.shape[1]
        cells = scored.labels * classes + self.predicted(scored)
        return cells.bincount(weights, minlength=classes**2).view(classes, classes)

    def counts(self, confusion: Tensor) -> Counts:
        return Counts(predicted=confusion.sum(0), actual=confusion.sum(1), hits=confusion.diagonal())

    def balanced_accuracy(self, confusion: Tensor) -> Tensor:
        return (confusion.diagonal() / confusion.sum(1)).nanmean()

    def grid(self, confusion: np.ndarray) -> Grid:
        errors = confusion.sum(0) + confusion.sum(1) - 2 * confusion.diagonal()
        return Grid(confusion, errors, columns=None)

    def suspects(self, scored: Scored, is_lone: Tensor) -> Tensor:
        """`is_lone` [K] marks the classes that are always missed, whether or not their labels are right."""
        is_wrong = (self.predicted(scored) != scored.labels) & ~is_lone[scored.labels]
        return _least_probable_first(scored.samples, self.own_probabilities(scored), is_wrong)


class Pixels(OneLabel):
    """Labels are masks [N, height, width]."""

    unit = "pixels"
    more_figures = (("IoU", "iou"),)

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return F.interpolate(logits, labels.shape[1:], mode="bilinear").softmax(1)

    def described(self, count: int) -> str:
        return f"the pixels of {count} maps"

    def memberships(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        found = [mask.unique() for mask in labels]
        samples = indices_of(labels).repeat_interleave(torch.tensor([len(one) for one in found]))
        classes = torch.cat(found)
        return samples[classes >= 0], classes[classes >= 0]

    def patterns(self, labels: Tensor) -> None:
        return None

    def suspects(self, scored: Scored, is_lone: Tensor) -> Tensor:
        """The maps, by their share of wrong pixels."""
        is_wrong = self.predicted(scored) != scored.labels
        wrong = scored.samples.bincount(scored.weights * is_wrong)
        shares = (wrong / scored.samples.bincount(scored.weights)).nan_to_num(0)
        return shares.argsort(descending=True, stable=True)[: shares.count_nonzero()]


class Tags(OneLabel):
    """Labels are 0 and 1 [N, K]. The confusion is a 2 x 2 matrix per tag."""

    has_exclusive_classes = False
    more_figures = (("average precision", "average_precision"),)

    def probabilities_of(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits.sigmoid()

    def shape_of_probabilities(self, labels: Tensor, classes: int) -> tuple[int, ...]:
        return len(labels), classes

    def is_labeled(self, labels: Tensor) -> Tensor:
        return labels[:, 0] >= 0

    def sizes(self, labels: Tensor, classes: int) -> Tensor:
        return (labels == 1).sum(0)

    def memberships(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        samples, classes = (labels == 1).nonzero().T
        return samples, classes

    def patterns(self, labels: Tensor) -> Tensor:
        return content_ids(labels)

    def predicted(self, scored: Scored) -> Tensor:
        return (scored.probabilities > 0.5).long()

    def own_probabilities(self, scored: Scored) -> Tensor:
        return torch.where(scored.labels == 1, scored.probabilities, 1 - scored.probabilities)

    def soft_losses(self, probabilities: Tensor, truth: Tensor) -> Tensor:
        return -truth * clamped_log(probabilities) - (1 - truth) * clamped_log(1 - probabilities)

    def is_member(self, scored: Scored, label: int) -> Tensor:
        return scored.labels[:, label] == 1

    def confusion(self, scored: Scored, weights: Tensor | None) -> Tensor:
        cells = 2 * scored.labels + self.predicted(scored)
        return torch.stack([column.bincount(weights, minlength=4) for column in cells.T]).view(-1, 2, 2)

    def counts(self, confusion: Tensor) -> Counts:
        return Counts(
            predicted=confusion[:, :, 1].sum(1), actual=confusion[:, 1].sum(1), hits=confusion[:, 1, 1]
        )

    def balanced_accuracy(self, confusion: Tensor) -> Tensor:
        recalls = confusion.diagonal(dim1=1, dim2=2) / confusion.sum(2)  # of the negatives and the positives
        return recalls.nanmean(1).mean()

    def grid(self, confusion: np.ndarray) -> Grid:
        counts = np.stack([confusion[:, 1, 1], confusion[:, 1, 0], confusion[:, 0, 1]], 1)
        return Grid(counts, errors=counts[:, 1:].sum(1), columns=["found", "missed", "false alarms"])

    def suspects(self, scored: Scored, is_lone: Tensor) -> Tensor:
        is_wrong = (self.predicted(scored) != scored.labels).any(1)
        return _least_probable_first(scored.samples, self.own_probabilities(scored).amin(1), is_wrong)


def kind_of(labels: Tensor) -> OneLabel:
    return {1: OneLabel, 2: Tags, 3: Pixels}[labels.ndim]()


def groups_per_class(labels: Tensor, groups: Tensor, classes: int) -> Tensor:
    """[K]: how many of the groups [N], which are numbered from 0, hold each class."""
    samples, memberships = kind_of(labels).memberships(labels)
    pairs = (groups[samples] * classes + memberships).unique()
    return (pairs % classes).bincount(minlength=classes)


def clamped_log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=_LEAST_PROBABILITY).log()


def _least_probable_first(samples: Tensor, own: Tensor, is_wrong: Tensor) -> Tensor:
    return samples[is_wrong][own[is_wrong].argsort(stable=True)]
