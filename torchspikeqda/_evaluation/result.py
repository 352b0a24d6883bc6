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
from .kinds import Counts, OneLabel, Scored, clamped_log, groups_per_class, kind_of
from .text import summary_of

_Scored = Scored  # Pickles of release 0.5 name it so.


class Internals(NamedTuple):
    """What printing and drawing get of an evaluation, through `internals`."""

    kind: OneLabel
    is_lone: Tensor  # [K]: whether a class was held out whole, so that no fit knew it when it was predicted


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
        return self._mean(self._kind.predicted(self._scored) == self._scored.labels)

    @property
    def accuracy_interval(self) -> tuple[float, float]:
        """Wilson's 95% interval of the accuracy. A group or a map counts as one sample."""
        scored = self._scored
        weights = torch.bincount(self._group_numbers[scored.samples], scored.weights)
        return wilson_interval(self.accuracy, float(weights.sum().square() / weights.square().sum()))

    @property
    def balanced_accuracy(self) -> float:
        """The mean recall of the classes that have samples."""
        return float(self._kind.balanced_accuracy(self.confusion.double()))

    @property
    def log_loss(self) -> float:
        """The mean negative log-probability of the labels. A probability counts as at least 1e-15."""
        scored = self._scored
        if scored.soft_labels is None:
            return self._mean(-clamped_log(self._kind.own_probabilities(scored)))
        return self._mean(self._kind.soft_losses(scored.probabilities, scored.soft_labels))

    @cached_property
    def confusion(self) -> Tensor:
        """Counts [K, K], with a row per true class. For a multi-label head, a 2 x 2 matrix per label."""
        scored = self._scored
        return self._kind.confusion(scored, None if self.sample_weight is None else scored.weights)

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
        return self._kind.suspects(self._scored, self._internals.is_lone)

    def top_k_accuracy(self, k: int) -> float:
        """Find how often the label is among the most probable classes.

        Args:
            k: How many classes count.

        Returns:
            A share from 0 to 1.

        Raises:
            ValueError: If k is no positive whole number, or the head is multi-label.
        """
        if not self._kind.has_exclusive_classes:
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
    def _kind(self) -> OneLabel:
        return kind_of(self.labels)

    @property
    def _internals(self) -> Internals:
        is_lone = torch.zeros(self._classes, dtype=torch.bool, device="cpu")
        if self.folds:
            is_lone = groups_per_class(self.labels, self._group_numbers, self._classes) == 1
        return Internals(self._kind, is_lone)

    @cached_property
    def _scored(self) -> Scored:
        is_labeled = self._kind.is_labeled(self.labels)
        samples = is_labeled.nonzero()[:, 0]
        weights = self.sample_weight
        soft = self.soft_labels
        return Scored(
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

    @property
    def _counts(self) -> Counts:
        return self._kind.counts(self.confusion.double())

    def _mean(self, values: Tensor) -> float:
        """The weighted mean of a figure for each scored sample [n], or for each of its labels [n, K]."""
        weights = self._scored.weights
        return float((weights @ values.double()).mean() / weights.sum())

    def _curve(self, label: int) -> Curve:
        scored = self._scored
        return curve_of(scored.probabilities[:, label], self._kind.is_member(scored, label), scored.weights)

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
