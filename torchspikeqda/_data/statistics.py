"""`ClassStatistics`, the public way to collect the data of a fit in several steps and in bounded memory.

The class checks its arguments and leaves the work to a `Samples` object, which holds the samples. That
object's `task` knows the head's sizes, class names and kind of labels, and checks each batch. Its `contents`
are all that it holds, which `state_from` turns into named tensors and `contents_from` reads back.
"""

import copy
from collections.abc import Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._inputs.labels import as_labels
from .._inputs.task import Task, task_from
from .samples import Samples
from .saved import contents_from, from_version_1, state_from, task_fields


class ClassStatistics:
    """Embeddings and their labels, collected for a head's `fit_statistics`.

    Make one with `head.new_statistics()`. It keeps the samples themselves while they fit its memory budget.
    After that it keeps an even subset of each class, and the exact means and within-class scatter of the
    others, without their outliers. It lives on the device of the first samples that it gets, and is for one
    thread at a time.

    Args:
        features: The head's `in_features`.
        classes: The head's `num_classes`.
        normalize: The head's `normalize`.
        dtype: The dtype in which samples are kept.
        memory_budget: The most bytes of samples to keep, labeled and unlabeled together. However small it is,
            there is room for four labeled samples per class.

    Raises:
        ValueError: If the budget is no positive number.

    Example:
        >>> import torch
        >>> from torchspikeqda import SpikedQDAHead
        >>> head = SpikedQDAHead(8, 2)
        >>> statistics = head.new_statistics()
        >>> for _ in range(3):
        ...     _ = statistics.update(torch.randn(10, 8), torch.arange(10) % 2)
        >>> statistics.counts.tolist()
        [15, 15]
        >>> head.fit_statistics(statistics).is_fitted
        True
    """

    def __init__(
        self, features: int, classes: int, normalize: bool, dtype: torch.dtype, memory_budget: float
    ) -> None:
        is_number = isinstance(memory_budget, Real) and not isinstance(memory_budget, bool)
        if not (is_number and 1 <= memory_budget < float("inf")):
            raise ValueError(f"memory_budget must be a positive number of bytes, got {memory_budget!r}.")
        self._samples = Samples(Task(features, classes, dtype, names=None), normalize, int(memory_budget))

    @property
    def counts(self) -> Tensor:
        """The samples seen in each class, [num_classes]. Each counts once, unless its weight was 0.

        A soft label counts for its most probable class. For a multi-label head, these are each label's
        expected number of positive samples.
        """
        return self._samples.counts

    def update(
        self, embeddings: Any, labels: Any = None, groups: Any = None, *, sample_weight: Any = None
    ) -> "ClassStatistics":
        """Add a batch.

        Args:
            embeddings: [N, in_features], as a tensor or an array.
            labels: As in the head's `fit`. Samples labeled -100 are skipped. An anomaly head ignores them.
            groups: Integers [N]. Samples with the same one belong together, in whichever batches they arrive.
            sample_weight: Weights [N], in the same unit in every batch.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If the batch is malformed or not finite. Nothing is added then.
        """
        samples = self._samples
        samples.add(samples.task.check(embeddings, labels, groups, sample_weight))
        return self

    def update_unlabeled(self, embeddings: Any) -> "ClassStatistics":
        """Add unlabeled samples, of which as many are kept as the labeled ones leave budget for.

        Args:
            embeddings: [M, in_features], as a tensor or an array.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If they are malformed or not finite, or for a multi-label or an anomaly
                head.
        """
        samples = self._samples
        samples.add_unlabeled(samples.task.check_unlabeled(embeddings))
        return self

    def merge(self, other: "ClassStatistics") -> "ClassStatistics":
        """Add everything that other statistics have seen, under this object's budget.

        Args:
            other: Is not changed. Classes are matched by name where both have names, else by index.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If `other` is not for a head like this one's.
        """
        if not isinstance(other, ClassStatistics):
            raise TypeError(f"Cannot merge a {type(other).__name__}. Pass statistics from new_statistics().")
        # The contents are views of the stored samples, which a merge with itself would change as it read.
        source = copy.deepcopy(other) if other is self else other
        self._samples.merge(samples_of(source).contents)
        return self

    def remove_class(self, label: int | str) -> "ClassStatistics":
        """Forget a class's samples, their copies among the unlabeled ones, its count and its mean.

        Its index stays, and can be given new samples. Past the memory budget, the spread of its dropped
        samples about their mean stays in the within-class scatter, mixed with that of the other classes.
        For a multi-label head the samples stay, and lose this label.

        Args:
            label: The class's index or name.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If there is no such class.
        """
        task = self._samples.task
        index = as_labels(label, task.names)
        if index.ndim or index.is_floating_point() or not 0 <= index < task.classes:
            raise ValueError(
                f"Cannot remove the class {label!r}. Pass one index from 0 to {task.classes - 1}, or a name."
            )
        self._samples = self._samples.without_class(int(index))
        return self

    def state_dict(self) -> dict[str, Tensor]:
        """Copy the contents, which include the embeddings that are kept.

        Returns:
            Plain tensors, for `torch.save` or safetensors.
        """
        return {name: value.clone() for name, value in state_from(self._samples.contents).items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Replace the contents with saved ones.

        Args:
            state: From `state_dict` of any release. It may declare fewer classes.

        Returns:
            These statistics.

        Raises:
            ValueError: If the state is damaged, newer, or for another head. Nothing is changed then.
        """
        samples = self._samples
        self._samples = samples.empty().merge(contents_from(state, samples.task.dtype))
        return self

    def __repr__(self) -> str:
        store = self._samples.labeled  # Its `size` is the number of samples that it keeps.
        unlabeled = self._samples.unlabeled.size
        ending = f", unlabeled={unlabeled}" if unlabeled else ""
        seen = store.counts.sum()
        return f"ClassStatistics(samples={seen}, kept={store.size}, capacity={store.capacity}{ending})"

    def __getstate__(self) -> dict[str, Any]:
        samples = self._samples
        return {
            "layout": task_fields(samples.task),  # the arguments from which `task_from` rebuilds the task
            "normalize": samples.normalize,
            "budget": samples.budget,
            "state": self.state_dict(),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if "state" not in saved:  # Only a pickle of the oldest saved format, version 1, lacks it.
            saved = from_version_1(saved)
        self._samples = Samples(task_from(*saved["layout"]), saved["normalize"], saved["budget"])
        self.load_state_dict(saved["state"])


def samples_of(statistics: ClassStatistics) -> Samples:
    """The object that holds the statistics' samples. Loading or removing a class replaces it."""
    return statistics._samples
