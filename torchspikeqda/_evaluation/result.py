"""`Evaluation`, the public result of `evaluate` and `cross_validate`.

It holds the predictions and their labels as tensors, and computes nothing itself. Each figure is taken from a
`Metrics`, which has the same fields as NumPy arrays, so that a model can also be measured without torch.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._metrics.kinds import Scored
from .._metrics.labels import Metrics

_Scored = Scored  # Pickles of release 0.5 look for this class here, under this name.


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """The result of `cross_validate` and `evaluate`. It prints as a table, and its tensors are on the CPU.

    Every figure follows the sample weights, and leaves out the samples labeled -100. A soft label counts for
    its most probable class, except in `log_loss`. For maps the figures count pixels. For a multi-label head
    they are per label at its threshold, and the single figures are means over the labels.

    Args:
        probabilities: [N, K], in the order of the samples. For maps, [N, K, height, width].
        labels: Class indices [N]. For maps [N, height, width], and for a multi-label head 0 and 1 [N, K].
        class_names: The head's, or None.
        groups: Ids [N] that are equal for samples that belong together, or None.
        sample_weight: One weight for each sample or pixel, or None.
        soft_labels: The labels as probabilities, in the shape of `probabilities`, or None.
        folds: The number of folds, or None for the result of `evaluate`.
        thresholds: For a multi-label head, the probability from which a label counts as predicted: [K], or
            [N, K] for each sample's own. None means 0.5.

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
    thresholds: Tensor | None = None

    @property
    def accuracy(self) -> float:
        """The share of right predictions, from 0 to 1."""
        return self._metrics.accuracy

    @property
    def accuracy_interval(self) -> tuple[float, float]:
        """Wilson's 95% interval of the accuracy. A group or a map counts as one sample."""
        return self._metrics.accuracy_interval

    @property
    def balanced_accuracy(self) -> float:
        """The mean recall of the classes that have samples."""
        return self._metrics.balanced_accuracy

    @property
    def log_loss(self) -> float:
        """The mean negative log-probability of the labels. A probability counts as at least 1e-15."""
        return self._metrics.log_loss

    @cached_property
    def confusion(self) -> Tensor:
        """Counts [K, K], with a row per true class. For a multi-label head, a 2 x 2 matrix per label."""
        return torch.from_numpy(self._metrics.confusion)

    @property
    def recall(self) -> Tensor:
        """[K]: the share of each class's samples that are found. NaN for a class without samples."""
        return torch.from_numpy(self._metrics.recall)

    @property
    def precision(self) -> Tensor:
        """[K]: the share of each class's predictions that are right. 0 for a class that is always missed."""
        return torch.from_numpy(self._metrics.precision)

    @property
    def f1(self) -> Tensor:
        """[K]: the harmonic mean of each class's precision and recall. NaN for a class without samples."""
        return torch.from_numpy(self._metrics.f1)

    @property
    def iou(self) -> Tensor:
        """[K]: the intersection over the union of each class's samples and its predictions."""
        return torch.from_numpy(self._metrics.iou)

    @cached_property
    def average_precision(self) -> Tensor:
        """[K]: the area under each class's curve of precision against recall."""
        return torch.from_numpy(self._metrics.average_precision)

    @cached_property
    def suspects(self) -> Tensor:
        """The indices of the samples whose prediction contradicts their label, the most doubtful first.

        Maps are ordered by their share of wrong pixels.
        """
        return torch.from_numpy(self._metrics.suspects)

    def top_k_accuracy(self, k: int) -> float:
        """Find how often the label is among the most probable classes.

        Args:
            k: How many classes count.

        Returns:
            A share from 0 to 1.

        Raises:
            ValueError: If k is no positive whole number, or the head is multi-label.
        """
        return self._metrics.top_k_accuracy(k)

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
        index: Any = label.item() if isinstance(label, Tensor) and label.numel() == 1 else label
        return self._metrics.threshold(index, recall=recall, precision=precision)

    def __repr__(self) -> str:
        return repr(self._metrics)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fields, and none of the cached figures."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled their cached figures too, which are dropped."""
        vars(self).update({field.name: state.get(field.name) for field in fields(self)})

    @cached_property
    def _metrics(self) -> Metrics:
        return Metrics(**{field.name: _as_numpy(getattr(self, field.name)) for field in fields(self)})


def metrics_of(evaluation: Evaluation) -> Metrics:
    """Return the same predictions and figures in NumPy arrays. Only half-precision tensors are copied."""
    return evaluation._metrics


def evaluation_of(metrics: Metrics) -> Evaluation:
    """Wrap predictions in NumPy arrays as an `Evaluation`. This is the reverse of `metrics_of`."""
    values = {field.name: getattr(metrics, field.name) for field in fields(Evaluation)}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            values[name] = torch.from_numpy(value)
    return Evaluation(**values)


def _as_numpy(value: Any) -> Any:
    """Convert a tensor to an array, and return any other value as it is."""
    if not isinstance(value, Tensor):
        return value
    if value.dtype in (torch.float16, torch.bfloat16):
        value = value.float()
    return value.numpy(force=True)
