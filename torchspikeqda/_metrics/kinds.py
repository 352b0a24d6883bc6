"""The steps of computing metrics that differ between the three kinds of labels.

- `OneLabel` is ordinary classification, with one class for each sample.
- `Pixels` is segmentation, with one class for each pixel of a map.
- `Tags` is multi-label classification, where a sample has any number of the classes.

`kind_of` picks the kind by the labels' shape, and `LabelFigures` computes every metric through its methods.
A negative label marks a sample or pixel that is left out. `counts_of` reads each class's numbers of
predictions, samples and hits off a confusion matrix, and `defined_mean` is a mean that skips NaN.

Axes: N samples, n samples or pixels that have a label, and K classes.
"""

from typing import NamedTuple

import numpy as np

from .arithmetic import defined_mean, ratio
from .counts import Counts, counts_of

DEFAULT_THRESHOLD = 0.5
_LEAST_PROBABILITY = 1e-15


class Scored(NamedTuple):
    """The predictions and labels of the n samples or pixels that have a label."""

    samples: np.ndarray  # the index of each one's sample or map, [n]
    probabilities: np.ndarray  # [n, K]
    labels: np.ndarray  # int64, [n], or [n, K] for tags
    soft_labels: np.ndarray | None  # the labels as probabilities, [n, K]
    weights: np.ndarray  # float64, [n]
    thresholds: np.ndarray | float = DEFAULT_THRESHOLD  # A tag is predicted at or above this. [K] or [n, K]


class Grid(NamedTuple):
    """A confusion matrix as it is drawn."""

    counts: np.ndarray  # [K, columns]
    errors: np.ndarray  # each class's misses plus its false alarms, [K]
    columns: list[str] | None  # their titles, or None if the columns are the classes too


class OneLabel:
    """Labels are class indices [N]. The other two kinds inherit from this one, and override what differs."""

    unit = "samples"  # what the sizes of the classes count
    has_exclusive_classes = True
    shows_iou = False  # whether the printed summary has the intersection over union

    def is_labeled(self, labels: np.ndarray) -> np.ndarray:
        """A mask of the samples or pixels that have a label."""
        return labels >= 0

    def described(self, count: int) -> str:
        """The words for so many samples, in the printed summary."""
        return f"{count} samples"

    def sizes(self, labels: np.ndarray, classes: int) -> np.ndarray:
        """The number [K] of samples or pixels in each class."""
        return np.bincount(labels[labels >= 0], minlength=classes)

    def memberships(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices of samples and of classes, which pair each sample with each class that it has."""
        samples = np.flatnonzero(labels >= 0)
        return samples, labels[samples]

    def predicted(self, scored: Scored) -> np.ndarray:
        """The predicted labels, in the shape of the scored labels."""
        return scored.probabilities.argmax(axis=1)

    def own_probabilities(self, scored: Scored) -> np.ndarray:
        """The predicted probability of each true label, in the shape of the scored labels."""
        return np.take_along_axis(scored.probabilities, scored.labels[:, None], axis=1)[:, 0]

    def soft_losses(self, probabilities: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """The cross-entropy of probabilities [n, K] against soft labels [n, K]: [n], or [n, K] for tags."""
        return -(truth * clamped_log(probabilities)).sum(axis=1)

    def is_member(self, scored: Scored, label: int) -> np.ndarray:
        """A mask [n] of those that belong to one class."""
        return scored.labels == label

    def confusion(self, scored: Scored, weights: np.ndarray | None) -> np.ndarray:
        """The confusion matrix [K, K], with a row for each true class. It counts, or sums the weights [n]."""
        classes = scored.probabilities.shape[1]
        cells = scored.labels * classes + self.predicted(scored)
        return np.bincount(cells, weights=weights, minlength=classes**2).reshape(classes, classes)

    def counts(self, confusion: np.ndarray) -> Counts:
        """Each class's predictions, samples and hits, from the result of `confusion`."""
        return counts_of(confusion)

    def balanced_accuracy(self, confusion: np.ndarray) -> float:
        """The mean recall of the classes that have samples."""
        return defined_mean(counts_of(confusion).recall)

    def grid(self, confusion: np.ndarray) -> Grid:
        """The result of `confusion`, laid out for a chart."""
        predicted, actual, hits = counts_of(confusion)
        return Grid(counts=confusion, errors=predicted + actual - 2 * hits, columns=None)

    def suspects(self, scored: Scored, is_lone: np.ndarray) -> np.ndarray:
        """The indices of the samples whose prediction contradicts their label, the most doubtful first.

        `is_lone` [K] marks the classes with a single sample or group, which cross-validation held out whole.
        Their samples are always missed, whether or not their labels are right, so they are not listed.
        """
        is_wrong = (self.predicted(scored) != scored.labels) & ~is_lone[scored.labels]
        return _least_probable_first(scored.samples, self.own_probabilities(scored), is_wrong)


class Pixels(OneLabel):
    """Labels are masks [N, height, width] of class indices. A sample is a whole map."""

    unit = "pixels"
    shows_iou = True

    def described(self, count: int) -> str:
        return f"the pixels of {count} maps"

    def memberships(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        classes_by_map = [np.unique(mask[mask >= 0]) for mask in labels]
        samples = np.repeat(np.arange(len(labels)), [len(classes) for classes in classes_by_map])
        return samples, np.concatenate(classes_by_map)

    def suspects(self, scored: Scored, is_lone: np.ndarray) -> np.ndarray:
        """The indices of the maps that have wrong pixels, the one with the largest share of them first."""
        is_wrong = self.predicted(scored) != scored.labels
        wrong = np.bincount(scored.samples, weights=scored.weights * is_wrong)
        total = np.bincount(scored.samples, weights=scored.weights)
        shares = np.nan_to_num(ratio(wrong, total))
        return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]


class Tags(OneLabel):
    """Labels are 0 and 1 [N, K]. Each tag has a confusion matrix of its own: [K, truth, prediction]."""

    has_exclusive_classes = False

    def is_labeled(self, labels: np.ndarray) -> np.ndarray:
        return labels[:, 0] >= 0  # A sample that is left out is negative in every column.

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
        cells = 2 * scored.labels + self.predicted(scored)  # indices into each tag's flattened 2 x 2 matrix
        counts = [np.bincount(column, weights=weights, minlength=4) for column in cells.T]
        return np.stack(counts).reshape(-1, 2, 2)

    def counts(self, confusion: np.ndarray) -> Counts:
        return Counts(
            predicted=confusion[:, :, 1].sum(axis=1),
            actual=confusion[:, 1].sum(axis=1),
            hits=confusion[:, 1, 1],
        )

    def balanced_accuracy(self, confusion: np.ndarray) -> float:
        """The mean, over the tags, of each one's balanced accuracy as a problem of two classes."""
        return float(np.mean([defined_mean(counts_of(matrix).recall) for matrix in confusion]))

    def grid(self, confusion: np.ndarray) -> Grid:
        found = confusion[:, 1, 1]
        missed = confusion[:, 1, 0]
        false_alarms = confusion[:, 0, 1]
        return Grid(
            counts=np.stack([found, missed, false_alarms], axis=1),
            errors=missed + false_alarms,
            columns=["found", "missed", "false alarms"],
        )

    def suspects(self, scored: Scored, is_lone: np.ndarray) -> np.ndarray:
        """The indices of the samples with any wrong tag, ordered by their least probable label.

        `is_lone` [K] marks the tags that only one sample or group has. Cross-validation always misses such a
        tag, because the fit has seen no example of it. So that miss does not make the sample a suspect.
        """
        is_unknown_to_fit = is_lone & (scored.labels == 1)
        is_wrong = (self.predicted(scored) != scored.labels) & ~is_unknown_to_fit
        probabilities = np.where(is_unknown_to_fit, 1, self.own_probabilities(scored))
        return _least_probable_first(scored.samples, probabilities.min(axis=1), is_wrong.any(axis=1))


def kind_of(labels: np.ndarray) -> OneLabel:
    """The kind of labels that have this number of axes."""
    kind_by_axes = {1: OneLabel, 2: Tags, 3: Pixels}
    return kind_by_axes[labels.ndim]()


def memberships_of(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two lists of indices, which pair each sample with each class that it belongs to."""
    return kind_of(labels).memberships(labels)


def clamped_log(probabilities: np.ndarray) -> np.ndarray:
    """The logarithm, which stays finite for a probability of 0."""
    return np.log(np.maximum(probabilities, _LEAST_PROBABILITY))


def _least_probable_first(samples: np.ndarray, probabilities: np.ndarray, is_wrong: np.ndarray) -> np.ndarray:
    """The wrong ones of the samples [n], in ascending order of their labels' probabilities [n]."""
    order = np.argsort(probabilities[is_wrong], kind="stable")
    return samples[is_wrong][order]
