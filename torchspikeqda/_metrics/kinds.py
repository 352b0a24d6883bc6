"""What differs between the figures of one label per sample, a label per pixel, and several tags."""

from typing import NamedTuple

import numpy as np

from .arithmetic import defined_mean, ratio
from .counts import Counts, counts_of

DEFAULT_THRESHOLD = 0.5
_LEAST_PROBABILITY = 1e-15


class Scored(NamedTuple):
    """The n samples or pixels that have a label."""

    samples: np.ndarray  # the index of each one's sample or map, [n]
    probabilities: np.ndarray  # [n, K]
    labels: np.ndarray  # int64, [n], or [n, K] for tags
    soft_labels: np.ndarray | None  # [n, K]
    weights: np.ndarray  # float64, [n]
    thresholds: np.ndarray | float = DEFAULT_THRESHOLD  # of tags, [K] or [n, K]


class Grid(NamedTuple):
    """A confusion matrix as it is drawn."""

    counts: np.ndarray  # [K, C]
    errors: np.ndarray  # how much each class is confused, [K]
    columns: list[str] | None  # their titles, or None if the columns are the classes too


class OneLabel:
    """Labels are class indices [N]. The other kinds override what differs."""

    unit = "samples"
    has_exclusive_classes = True
    shows_iou = False

    def is_labeled(self, labels: np.ndarray) -> np.ndarray:
        return labels >= 0

    def described(self, count: int) -> str:
        return f"{count} samples"

    def sizes(self, labels: np.ndarray, classes: int) -> np.ndarray:
        """[K]: each class's samples or pixels."""
        return np.bincount(labels[labels >= 0], minlength=classes)

    def memberships(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples = np.flatnonzero(labels >= 0)
        return samples, labels[samples]

    def predicted(self, scored: Scored) -> np.ndarray:
        return scored.probabilities.argmax(axis=1)

    def own_probabilities(self, scored: Scored) -> np.ndarray:
        """The probability that each label is right, in the shape of the scored labels."""
        return np.take_along_axis(scored.probabilities, scored.labels[:, None], axis=1)[:, 0]

    def soft_losses(self, probabilities: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return -(truth * clamped_log(probabilities)).sum(axis=1)

    def is_member(self, scored: Scored, label: int) -> np.ndarray:
        return scored.labels == label

    def confusion(self, scored: Scored, weights: np.ndarray | None) -> np.ndarray:
        classes = scored.probabilities.shape[1]
        cells = scored.labels * classes + self.predicted(scored)
        return np.bincount(cells, weights=weights, minlength=classes**2).reshape(classes, classes)

    def counts(self, confusion: np.ndarray) -> Counts:
        return counts_of(confusion)

    def balanced_accuracy(self, confusion: np.ndarray) -> float:
        return defined_mean(counts_of(confusion).recall)

    def grid(self, confusion: np.ndarray) -> Grid:
        predicted, actual, hits = counts_of(confusion)
        return Grid(confusion, errors=predicted + actual - 2 * hits, columns=None)

    def suspects(self, scored: Scored, is_lone: np.ndarray) -> np.ndarray:
        """`is_lone` [K] marks the classes that are always missed, whether or not their labels are right."""
        is_wrong = (self.predicted(scored) != scored.labels) & ~is_lone[scored.labels]
        return _least_probable_first(scored.samples, self.own_probabilities(scored), is_wrong)


class Pixels(OneLabel):
    """Labels are masks [N, height, width]."""

    unit = "pixels"
    shows_iou = True

    def described(self, count: int) -> str:
        return f"the pixels of {count} maps"

    def memberships(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [np.unique(mask[mask >= 0]) for mask in labels]
        samples = np.repeat(np.arange(len(labels)), [len(classes) for classes in found])
        return samples, np.concatenate(found)

    def suspects(self, scored: Scored, is_lone: np.ndarray) -> np.ndarray:
        """The maps, by their share of wrong pixels."""
        is_wrong = self.predicted(scored) != scored.labels
        wrong = np.bincount(scored.samples, weights=scored.weights * is_wrong)
        total = np.bincount(scored.samples, weights=scored.weights)
        shares = np.nan_to_num(ratio(wrong, total))
        return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]


class Tags(OneLabel):
    """Labels are 0 and 1 [N, K]. The confusion is a 2 x 2 matrix per tag."""

    has_exclusive_classes = False

    def is_labeled(self, labels: np.ndarray) -> np.ndarray:
        return labels[:, 0] >= 0

    def sizes(self, labels: np.ndarray, classes: int) -> np.ndarray:
        return (labels == 1).sum(axis=0)

    def memberships(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples, classes = np.nonzero(labels == 1)
        return samples, classes

    def predicted(self, scored: Scored) -> np.ndarray:
        return scored.probabilities >= scored.thresholds

    def own_probabilities(self, scored: Scored) -> np.ndarray:
        return np.where(scored.labels == 1, scored.probabilities, 1 - scored.probabilities)

    def soft_losses(self, probabilities: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return -truth * clamped_log(probabilities) - (1 - truth) * clamped_log(1 - probabilities)

    def is_member(self, scored: Scored, label: int) -> np.ndarray:
        return scored.labels[:, label] == 1

    def confusion(self, scored: Scored, weights: np.ndarray | None) -> np.ndarray:
        cells = 2 * scored.labels + self.predicted(scored)
        counts = [np.bincount(column, weights=weights, minlength=4) for column in cells.T]
        return np.stack(counts).reshape(-1, 2, 2)

    def counts(self, confusion: np.ndarray) -> Counts:
        return Counts(
            predicted=confusion[:, :, 1].sum(axis=1),
            actual=confusion[:, 1].sum(axis=1),
            hits=confusion[:, 1, 1],
        )

    def balanced_accuracy(self, confusion: np.ndarray) -> float:
        return float(np.mean([defined_mean(counts_of(matrix).recall) for matrix in confusion]))

    def grid(self, confusion: np.ndarray) -> Grid:
        counts = np.stack([confusion[:, 1, 1], confusion[:, 1, 0], confusion[:, 0, 1]], axis=1)
        return Grid(counts, errors=counts[:, 1:].sum(axis=1), columns=["found", "missed", "false alarms"])

    def suspects(self, scored: Scored, is_lone: np.ndarray) -> np.ndarray:
        is_wrong = (self.predicted(scored) != scored.labels).any(axis=1)
        return _least_probable_first(scored.samples, self.own_probabilities(scored).min(axis=1), is_wrong)


def kind_of(labels: np.ndarray) -> OneLabel:
    return {1: OneLabel, 2: Tags, 3: Pixels}[labels.ndim]()


def memberships_of(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two lists of indices, which pair each sample with each class that it belongs to."""
    return kind_of(labels).memberships(labels)


def clamped_log(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, _LEAST_PROBABILITY))


def _least_probable_first(samples: np.ndarray, own: np.ndarray, is_wrong: np.ndarray) -> np.ndarray:
    return samples[is_wrong][np.argsort(own[is_wrong], kind="stable")]
