"""Predictions beside their labels, and the figures that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.intervals import wilson_interval
from .._common.messages import nearest
from .curves import Curve, curve_of
from .text import summary_of


class _Scored(NamedTuple):
    """The n samples or pixels that have a label."""

    samples: Tensor  # the index of each one's sample or map, [n]
    probabilities: Tensor  # [n, K]
    labels: Tensor  # [n], or [n, K] for a multi-label head
    soft_labels: Tensor | None  # [n, K]
    weights: Tensor  # float64, [n]


class _Counts(NamedTuple):
    """For each class [K], the weight of the samples that are predicted, that belong to it, and both."""

    predicted: Tensor
    actual: Tensor
    hits: Tensor


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """The result of `cross_validate` and `evaluate`. It prints as a table, and its tensors are on the CPU.

    Every figure follows the sample weights, and leaves out the samples labeled -100. A soft label counts for
    its most probable class, except in `log_loss`. For maps the figures count pixels. For a multi-label head
    they are per label at a threshold of 0.5, and the single figures are means over the labels.

    Args:
        probabilities: [N, K], in the order of the samples. For maps, [N, K, height, width].
        labels: Class indices [N]. For maps [N, height, width], and for a multi-label head 0 and 1 [N, K].
        class_names: The head's, or None.
        groups: Ids [N] that are equal for samples that belong together, or None.
        sample_weight: One weight for each sample or pixel, or None.
        soft_labels: The labels as probabilities, in the shape of `probabilities`, or None.
        folds: The number of folds, or None for the result of `evaluate`.

    Example:
        >>> import torch
        >>> from torchspikeqda import SpikedQDAHead, cross_validate
        >>> y = torch.arange(60) % 3
        >>> x = torch.randn(60, 8) + 10 * torch.eye(8)[y]
        >>> y[7] = 0  # a wrong label
        >>> result = cross_validate(SpikedQDAHead(8, 3), x, y)
        >>> result.suspects[0].item(), result.confusion[0].tolist()
        (7, [20, 1, 0])
    """

    probabilities: Tensor
    labels: Tensor
    class_names: tuple[str, ...] | None = None
    groups: Tensor | None = None
    sample_weight: Tensor | None = None
    soft_labels: Tensor | None = None
    folds: int | None = None

    @property
    def accuracy(self) -> float:
        """The share of right predictions, from 0 to 1."""
        return self._mean(self._is_right)

    @property
    def accuracy_interval(self) -> tuple[float, float]:
        """Wilson's 95% interval of the accuracy. A group or a map counts as one sample."""
        scored = self._scored
        weights = torch.bincount(self._group_numbers[scored.samples], scored.weights)
        return wilson_interval(self.accuracy, float(weights.sum().square() / weights.square().sum()))

    @property
    def balanced_accuracy(self) -> float:
        """The mean recall of the classes that have samples."""
        if not self._is_multilabel:
            return float(self.recall.nanmean())
        confusion = self.confusion.double()
        recalls = confusion.diagonal(dim1=1, dim2=2) / confusion.sum(2)  # of the negatives and the positives
        return float(recalls.nanmean(1).mean())

    @property
    def log_loss(self) -> float:
        """The mean negative log-probability of the labels. A probability counts as at least 1e-15."""
        scored = self._scored
        truth = scored.soft_labels
        if truth is None:
            return self._mean(-self._own_probabilities.clamp(min=1e-15).log())
        losses = -truth * scored.probabilities.clamp(min=1e-15).log()
        if not self._is_multilabel:
            return self._mean(losses.sum(1))
        return self._mean(losses - (1 - truth) * (1 - scored.probabilities).clamp(min=1e-15).log())

    @cached_property
    def confusion(self) -> Tensor:
        """Counts [K, K], with a row per true class. For a multi-label head, a 2 x 2 matrix per label."""
        scored = self._scored
        classes = self._classes
        weights = None if self.sample_weight is None else scored.weights
        if not self._is_multilabel:
            cells = scored.labels * classes + self._predicted
            return cells.bincount(weights, minlength=classes**2).view(classes, classes)
        cells = 2 * scored.labels + self._predicted
        return torch.stack([column.bincount(weights, minlength=4) for column in cells.T]).view(classes, 2, 2)

    @property
    def recall(self) -> Tensor:
        """[K]: the share of each class's samples that are found. NaN for a class without samples."""
        return self._counts.hits / self._counts.actual

    @property
    def precision(self) -> Tensor:
        """[K]: the share of each class's predictions that are right. 0 for a class that is always missed."""
        predicted, actual, hits = self._counts
        return torch.where((predicted == 0) & (actual > 0), 0, hits / predicted)

    @property
    def iou(self) -> Tensor:
        """[K]: the intersection over the union of each class's samples and its predictions."""
        predicted, actual, hits = self._counts
        return hits / (predicted + actual - hits)

    @cached_property
    def average_precision(self) -> Tensor:
        """[K]: the area under each class's curve of precision against recall."""
        return torch.stack([self._curve(label).average_precision for label in range(self._classes)])

    @cached_property
    def suspects(self) -> Tensor:
        """The indices of the samples whose prediction contradicts their label, the most doubtful first.

        Maps are ordered by their share of wrong pixels.
        """
        scored = self._scored
        is_wrong = ~self._is_right
        if self.labels.ndim == 3:
            count = len(self.labels)
            wrong = scored.samples.bincount(scored.weights * is_wrong, count)
            shares = (wrong / scored.samples.bincount(scored.weights, count)).nan_to_num(0)
            return shares.argsort(descending=True, stable=True)[: shares.count_nonzero()]
        own = self._own_probabilities
        if self._is_multilabel:
            own = own.amin(1)
            is_wrong = is_wrong.any(1)
        # Skip a class with a single group. It is always missed when held out, whether or not its labels are
        # right.
        elif self.folds:
            pairs = (self._group_numbers[scored.samples] * self._classes + scored.labels).unique()
            is_wrong &= (pairs % self._classes).bincount()[scored.labels] > 1
        return scored.samples[is_wrong][own[is_wrong].argsort(stable=True)]

    def top_k_accuracy(self, k: int) -> float:
        """Find how often the label is among the most probable classes.

        Args:
            k: How many classes count.

        Returns:
            A share from 0 to 1.

        Raises:
            ValueError: If k is no positive whole number, or the head is multi-label.
        """
        if self._is_multilabel:
            raise ValueError("top_k_accuracy needs one label per sample. Use average_precision.")
        if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
            raise ValueError(f"k must be a whole number of at least 1, got {k!r}.")
        scored = self._scored
        best = scored.probabilities.argsort(dim=1, descending=True, stable=True)[:, :k]
        return self._mean((best == scored.labels[:, None]).any(1))

    def threshold(
        self, label: int | str, *, recall: float | None = None, precision: float | None = None
    ) -> float:
        """Find the probability above which to flag a class.

        Args:
            label: The class's index or name.
            recall: The share of the class's samples to find. The result is the highest threshold that does.
            precision: The share of the flagged samples that must be right. The result is the lowest threshold
                that gives it. With both targets, it is the highest threshold that meets both.

        Returns:
            A threshold for that class's column of `predict_proba`.

        Raises:
            ValueError: If there is no target or no such class, or no threshold reaches the target.
        """
        if recall is None and precision is None:
            raise ValueError("Say what the threshold must reach, as in recall=0.9 or precision=0.9.")
        for name, target in (("recall", recall), ("precision", precision)):
            if target is not None and not (isinstance(target, Real) and 0 < target <= 1):
                raise ValueError(f"{name} must be above 0 and at most 1, such as 0.9; got {target!r}.")
        curve = self._curve(self._index_of(label))
        if curve.recall.isnan().any():
            raise ValueError(f"The class {label!r} has no samples here. Evaluate on samples that include it.")
        has_recall = curve.recall >= (recall or 0) - 1e-9
        meets_targets = has_recall & (curve.precision >= (precision or 0) - 1e-9)
        if not meets_targets.any():
            condition = "" if recall is None else f" at a recall of {recall:g}"
            raise ValueError(
                f"No threshold gives the class {label!r} a precision of {precision:g}{condition}. The best "
                f"is {curve.precision[has_recall].max():.3g}. Ask for less, or add samples of the class."
            )
        return float(curve.thresholds[meets_targets][-1 if recall is None else 0])

    def __repr__(self) -> str:
        return summary_of(self)

    @property
    def _classes(self) -> int:
        return self.probabilities.shape[1]

    @property
    def _is_multilabel(self) -> bool:
        return self.labels.ndim == 2

    @cached_property
    def _scored(self) -> _Scored:
        is_labeled = (self.labels[:, 0] if self._is_multilabel else self.labels) >= 0
        samples = is_labeled.nonzero()[:, 0]
        weights = self.sample_weight
        soft = self.soft_labels
        return _Scored(
            samples=samples,
            probabilities=self.probabilities.movedim(1, -1)[is_labeled],
            labels=self.labels[is_labeled],
            soft_labels=None if soft is None else soft.movedim(1, -1)[is_labeled],
            weights=(torch.ones_like(samples) if weights is None else weights[is_labeled]).double(),
        )

    @property
    def _group_numbers(self) -> Tensor:
        """Each sample's group [N], numbered from 0."""
        if self.groups is None:
            return torch.arange(len(self.labels), device="cpu")
        return self.groups.unique(return_inverse=True)[1]

    @cached_property
    def _predicted(self) -> Tensor:
        probabilities = self._scored.probabilities
        return (probabilities > 0.5).long() if self._is_multilabel else probabilities.argmax(1)

    @property
    def _is_right(self) -> Tensor:
        return self._predicted == self._scored.labels

    @property
    def _own_probabilities(self) -> Tensor:
        """The probability that each label is right, in the shape of the scored labels."""
        scored = self._scored
        if self._is_multilabel:
            return torch.where(scored.labels == 1, scored.probabilities, 1 - scored.probabilities)
        return scored.probabilities.gather(1, scored.labels[:, None])[:, 0]

    @property
    def _counts(self) -> _Counts:
        confusion = self.confusion.double()
        if self._is_multilabel:
            return _Counts(confusion[:, :, 1].sum(1), confusion[:, 1].sum(1), confusion[:, 1, 1])
        return _Counts(confusion.sum(0), confusion.sum(1), confusion.diagonal())

    def _mean(self, values: Tensor) -> float:
        """The weighted mean of a figure for each scored sample [n], or for each of its labels [n, K]."""
        weights = self._scored.weights
        return float((weights @ values.double()).mean() / weights.sum())

    def _curve(self, label: int) -> Curve:
        scored = self._scored
        is_member = scored.labels[:, label] == 1 if self._is_multilabel else scored.labels == label
        return curve_of(scored.probabilities[:, label], is_member, scored.weights)

    def _index_of(self, label: int | str) -> int:
        names = self.class_names or ()
        if isinstance(label, str) and label in names:
            return names.index(label)
        index = label.item() if isinstance(label, Tensor) and label.numel() == 1 else label
        if isinstance(index, Integral) and 0 <= int(index) < self._classes:
            return int(index)
        by_name = f", or a name such as {nearest(str(label), names)}" if names else ""
        raise ValueError(
            f"There is no class {label!r}. Pass an index from 0 to {self._classes - 1}{by_name}."
        )
