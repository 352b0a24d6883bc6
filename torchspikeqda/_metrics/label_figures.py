"""The figures of predicted probabilities against labels, such as the accuracy and each class's recall.

A *figure* is a metric. The public `Evaluation` hands them out as tensors. The labels are of one of three
kinds: a class for each sample, a class for each pixel where a sample is a segmentation *map*, or any number
of *tags* for each sample. What differs between those is left to `LabelFigures.kind`.

Axes: N samples, n samples or pixels that have a label, and K classes.
"""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from .._common.intervals import wilson_interval
from .._common.messages import nearest
from .arithmetic import ratio
from .counts import Counts
from .curves import Curve, curve_of
from .groups import count_groups, effective_size, group_numbers
from .kinds import DEFAULT_THRESHOLD, OneLabel, Scored, clamped_log, kind_of
from .text import shown_names

_ROUNDING = 1e-9  # A recall or a precision may fall short of its target by this much.


@dataclass(frozen=True, repr=False, eq=False)
class LabelFigures:
    """Predictions beside their labels. The metrics are weighted, and a negative label is left out."""

    probabilities: np.ndarray  # [N, K], or [N, K, height, width] for maps
    labels: np.ndarray  # class indices [N] or [N, height, width], or 0 and 1 [N, K] for tags
    class_names: tuple[str, ...] | None = None
    groups: np.ndarray | None = None  # ids that are equal for samples that belong together, [N]
    sample_weight: np.ndarray | None = None  # one for each sample or pixel
    soft_labels: np.ndarray | None = None  # the labels as probabilities, in the shape of `probabilities`
    folds: int | None = None  # their number, if the predictions come from cross-validation
    thresholds: np.ndarray | None = None  # the probability from which a tag is predicted, [K] or [N, K]

    def __post_init__(self) -> None:
        if self.thresholds is None:
            return
        if self.kind.has_exclusive_classes:
            raise ValueError("thresholds are for multi-label predictions. Leave them out.")
        if self.thresholds.shape not in (self.labels.shape, self.labels.shape[1:]):
            raise ValueError(
                f"thresholds must have the shape {[self._classes]} or {list(self.labels.shape)}, got "
                f"{list(self.thresholds.shape)}."
            )

    @property
    def accuracy(self) -> float:
        return self._mean(self.kind.predicted(self._scored) == self._scored.labels)

    @property
    def accuracy_interval(self) -> tuple[float, float]:
        """Wilson's 95% interval of the accuracy. A group or a map counts as one sample."""
        scored = self._scored
        samples = effective_size(self._group_numbers[scored.samples], weights=scored.weights)
        return wilson_interval(self.accuracy, samples)

    @property
    def balanced_accuracy(self) -> float:
        return self.kind.balanced_accuracy(self.confusion)

    @property
    def log_loss(self) -> float:
        scored = self._scored
        if scored.soft_labels is None:
            return self._mean(-clamped_log(self.kind.own_probabilities(scored)))  # those of the true labels
        return self._mean(self.kind.soft_losses(scored.probabilities, scored.soft_labels))

    @cached_property
    def confusion(self) -> np.ndarray:
        """The confusion matrix [K, K], or one for each tag [K, 2, 2]. Without weights, it holds integers."""
        scored = self._scored
        return self.kind.confusion(scored, weights=None if self.sample_weight is None else scored.weights)

    @property
    def recall(self) -> np.ndarray:
        return self._counts.recall

    @property
    def precision(self) -> np.ndarray:
        return self._counts.precision

    @property
    def f1(self) -> np.ndarray:
        return self._counts.f1

    @property
    def iou(self) -> np.ndarray:
        return self._counts.iou

    @cached_property
    def average_precision(self) -> np.ndarray:
        return np.array([self._curve(label).average_precision for label in range(self._classes)])

    @cached_property
    def suspects(self) -> np.ndarray:
        """The indices of the samples whose prediction contradicts their label, the most doubtful first."""
        return self.kind.suspects(self._scored, self.is_lone)

    def top_k_accuracy(self, k: int) -> float:
        """The share of the samples whose label is among the k most probable classes."""
        if not self.kind.has_exclusive_classes:
            raise ValueError("top_k_accuracy needs one label per sample. Use average_precision.")
        if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
            raise ValueError(f"k must be a whole number of at least 1, got {k!r}.")
        scored = self._scored
        best = np.argsort(-scored.probabilities, axis=1, kind="stable")[:, :k]
        return self._mean((best == scored.labels[:, None]).any(axis=1))

    def threshold(
        self, label: int | str, *, recall: float | None = None, precision: float | None = None
    ) -> float:
        """The probability above which to flag a class, so as to reach a recall, a precision, or both.

        If a recall is asked for, this is the highest threshold that meets the targets, which flags the fewest
        samples. With only a precision it is the lowest, which finds the most.
        """
        _check_targets(recall, precision)
        curve = self._curve(self._index_of(label))
        if np.isnan(curve.recall).any():
            raise ValueError(f"The class {label!r} has no samples here. Evaluate on samples that include it.")

        has_recall = curve.recall >= (recall or 0) - _ROUNDING
        has_precision = curve.precision >= (precision or 0) - _ROUNDING
        meets_targets = has_recall & has_precision
        if not meets_targets.any():
            condition = "" if recall is None else f" at a recall of {recall:g}"
            raise ValueError(
                f"No threshold gives the class {label!r} a precision of {precision:g}{condition}. The best "
                f"is {curve.precision[has_recall].max():.3g}. Ask for less, or add samples of the class."
            )
        descending = curve.thresholds[meets_targets]
        return float(descending[-1] if recall is None else descending[0])

    @property
    def kind(self) -> OneLabel:
        """The steps that depend on the kind of labels. The classes for maps and tags extend `OneLabel`."""
        return kind_of(self.labels)

    @property
    def names(self) -> list[str]:
        """The classes' names, or else their numbers, as printable text."""
        return shown_names(self.class_names, self._classes)

    @property
    def sizes(self) -> np.ndarray:
        """The number [K] of samples or pixels in each class."""
        return self.kind.sizes(self.labels, self._classes)

    @property
    def is_lone(self) -> np.ndarray:
        """A mask [K] of the classes that have a single sample or group, if there was cross-validation.

        Such a class is held out whole, so the fit that predicted its samples did not know it.
        """
        if not self.folds:
            return np.zeros(self._classes, dtype=bool)
        samples, memberships = self.kind.memberships(self.labels)  # pairs of a sample and a class that it has
        groups_per_class = count_groups(self._group_numbers[samples], memberships, self._classes)
        return groups_per_class == 1

    @property
    def typical_thresholds(self) -> np.ndarray:
        """Each tag's threshold [K], or the median of its thresholds if they differ between the samples."""
        scored = self._scored
        return np.median(np.broadcast_to(scored.thresholds, scored.probabilities.shape), axis=0)

    @property
    def _classes(self) -> int:
        return self.probabilities.shape[1]

    @cached_property
    def _scored(self) -> Scored:
        """The samples or pixels that have a label, as one flat list, with the classes on the last axis."""
        is_labeled = self.kind.is_labeled(self.labels)
        samples = np.nonzero(is_labeled)[0]
        weights = np.ones(len(samples)) if self.sample_weight is None else self.sample_weight[is_labeled]
        soft = self.soft_labels
        return Scored(
            samples=samples,
            probabilities=np.moveaxis(self.probabilities, 1, -1)[is_labeled],
            labels=self.labels[is_labeled].astype(np.int64, copy=False),
            soft_labels=None if soft is None else np.moveaxis(soft, 1, -1)[is_labeled],
            weights=weights.astype(np.float64, copy=False),
            thresholds=self._thresholds_at(samples),
        )

    def _thresholds_at(self, samples: np.ndarray) -> np.ndarray | float:
        """The tags' thresholds for the samples with these indices [n]: one number, [K], or [n, K]."""
        if self.thresholds is None:
            return DEFAULT_THRESHOLD
        return self.thresholds[samples] if self.thresholds.ndim == 2 else self.thresholds

    @property
    def _group_numbers(self) -> np.ndarray:
        """Each sample's group [N], numbered from 0. Without ids, each sample is a group of its own."""
        return group_numbers(self.groups, samples=len(self.labels))

    @property
    def _counts(self) -> Counts:
        """How much of each class is predicted, how much is there, and how much is both."""
        return self.kind.counts(self.confusion)

    def _mean(self, values: np.ndarray) -> float:
        """The weighted mean of a figure for each scored sample [n], or for each of its labels [n, K]."""
        weights = self._scored.weights
        weighted_sums = weights @ values.astype(np.float64)  # one, or one for each tag
        return float(ratio(np.mean(weighted_sums), weights.sum()))

    def _curve(self, label: int) -> Curve:
        """One class's precision and recall at every threshold."""
        scored = self._scored
        return curve_of(scored.probabilities[:, label], self.kind.is_member(scored, label), scored.weights)

    def _index_of(self, label: int | str) -> int:
        """The index of the class that the user gave by name or by index."""
        names = self.class_names or ()
        if isinstance(label, str) and label in names:
            return names.index(label)
        if isinstance(label, Integral) and 0 <= int(label) < self._classes:
            return int(label)
        by_name = f", or a name such as {nearest(str(label), names)}" if names else ""
        raise ValueError(
            f"There is no class {label!r}. Pass an index from 0 to {self._classes - 1}{by_name}."
        )


def _check_targets(recall: float | None, precision: float | None) -> None:
    """Raise ValueError unless there is a target for a threshold, and each one is a share above 0."""
    if recall is None and precision is None:
        raise ValueError("Say what the threshold must reach, as in recall=0.9 or precision=0.9.")
    for name, target in (("recall", recall), ("precision", precision)):
        if target is not None and not (isinstance(target, Real) and 0 < target <= 1):
            raise ValueError(f"{name} must be above 0 and at most 1, such as 0.9; got {target!r}.")
