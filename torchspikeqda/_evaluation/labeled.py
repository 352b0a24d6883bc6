"""Check the data that is given to `evaluate` and `cross_validate`, and bring it into one form.

`labeled_from` runs the same checks as the head's `fit`, and returns a `Labeled`. Its first axis counts what
is predicted and held out as a whole: a sample, or for a `SpikedQDAHead2d` a feature map with its mask.

The checks are made by a `Task`, of which each kind of head has its own. They give `Rows`: the embeddings `x`,
the `groups`, and the `targets`, which hold the hard labels, any soft ones (`probabilities`) and the weights.

Axes: N samples or maps, p features, K classes. A map has H x W positions, and its mask height x width pixels.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import chunk_size, take
from .._common.labels import IGNORED_LABEL
from .._common.messages import described
from .._fit.multilabel_targets import from_soft_labels
from .._head import SpikedQDAHead
from .._head2d import SpikedQDAHead2d
from .._inputs.batch import Rows
from .._inputs.task import MaskTask, Task, task_from
from .._inputs.weights import as_weights
from .._multilabel import SpikedQDAMultilabelHead

AnyHead = SpikedQDAHead | SpikedQDAMultilabelHead


class Truth(NamedTuple):
    """What the predictions are compared with. The fields are those of `Evaluation` with the same names."""

    labels: Tensor
    soft_labels: Tensor | None = None
    sample_weight: Tensor | None = None


class Labeled(NamedTuple):
    """Checked samples. For maps, `labels`, `soft_labels` and `weights` end in the axes [height, width]."""

    x: Tensor  # embeddings [N, p], or maps [N, p, H, W]
    labels: Tensor  # class indices [N], or 0 and 1 [N, K] for a multi-label head; -100 where skipped
    soft_labels: Tensor | None  # [N, K]
    weights: Tensor | None  # [N]
    groups: Tensor | None  # [N], also for maps
    # The labels and the weights in a form that the head's `fit` takes, for the fits of cross-validation.
    fit_labels: Tensor
    fit_weights: Tensor | None

    @property
    def truth(self) -> Truth:
        """The labels and the weights on the CPU. A label of weight 0 is marked as skipped."""
        labels = self.labels.cpu()
        weights = None if self.weights is None else self.weights.cpu()
        # The shapes differ only for a multi-label head, whose samples of weight 0 the check has marked.
        if weights is not None and weights.shape == labels.shape:
            labels = labels.masked_fill(weights == 0, IGNORED_LABEL)
        soft_labels = None if self.soft_labels is None else self.soft_labels.cpu()
        return Truth(labels=labels, soft_labels=soft_labels, sample_weight=weights)

    def embeddings_at(self, index: Tensor) -> Iterator[Tensor]:
        """Yield the embeddings of the samples with these indices, a chunk at a time."""
        for chunk in index.split(chunk_size(self.x[0].numel())):
            yield take(self.x, chunk.to(self.x.device))


def labeled_from(head: AnyHead, embeddings: Any, labels: Any, groups: Any, sample_weight: Any) -> Labeled:
    """Check the user's arguments. Malformed ones raise the same errors as in the head's `fit`."""
    if not isinstance(head, AnyHead):
        raise TypeError(
            f"The first argument must be a head, such as a SpikedQDAHead; got a {described(head)}. Run a "
            "backbone yourself and pass its embeddings. For a SpikedQDA estimator, pass its head_."
        )
    dtype = working_dtype(head)
    task = _task_for(head, dtype)
    weights = as_weights(sample_weight)
    batch = task.check(embeddings, labels, groups, weights)
    if not batch.total:  # the number of samples that are not skipped
        raise ValueError(
            "There are no samples to evaluate: the data is empty, every label is ignored, or every "
            "sample_weight is zero. Pass labeled samples."
        )
    if isinstance(task, MaskTask):
        return _labeled_maps(task, batch.rows, masks=task.labels(labels), weights=weights)
    return _labeled_samples(batch.rows, dtype, is_multilabel=task.is_multilabel)


def working_dtype(head: AnyHead) -> torch.dtype:
    """Return the dtype in which a head is evaluated: its own, but at least float32."""
    return torch.promote_types(next(head.buffers()).dtype, torch.float32)


def _task_for(head: AnyHead, dtype: torch.dtype) -> Task:
    """Make the object that checks a batch for this kind of head."""
    is_multilabel = isinstance(head, SpikedQDAMultilabelHead)
    ignore_index = head.ignore_index if isinstance(head, SpikedQDAHead2d) else None
    return task_from(head.in_features, head.num_classes, dtype, ignore_index, is_multilabel, head.class_names)


def _labeled_samples(checked: Rows, dtype: torch.dtype, is_multilabel: bool) -> Labeled:
    """Convert checked embeddings [..., p]. All their leading axes become the one axis of samples."""
    last_leading_axis = checked.x.ndim - 2
    samples = checked.mapped(lambda values: values.flatten(0, last_leading_axis))
    targets = samples.targets
    is_skipped = (targets.labels == IGNORED_LABEL)[:, None]

    soft_labels: Tensor | None
    if is_multilabel:
        # The check has encoded each sample's K labels as a distribution over K + 1 classes. This undoes that.
        # `dense` gives those distributions [N, K + 1] in its argument's dtype, and takes no negative label.
        all_valid = targets._replace(labels=targets.labels.clamp(min=0))
        distributions = all_valid.dense(samples.x.new_empty(0, dtype=dtype))
        soft_labels = from_soft_labels(distributions)
        labels = (soft_labels > 0.5).long().masked_fill(is_skipped, IGNORED_LABEL)
    else:
        soft_labels = targets.probabilities
        labels = targets.labels

    return Labeled(
        x=samples.x,
        labels=labels,
        soft_labels=soft_labels,
        weights=targets.weights,
        groups=samples.groups,
        fit_labels=labels if soft_labels is None else soft_labels.masked_fill(is_skipped, IGNORED_LABEL),
        fit_weights=targets.weights,
    )


def _labeled_maps(task: MaskTask, checked: Rows, masks: Tensor, weights: Tensor | None) -> Labeled:
    """Convert checked maps [N, H, W, p], whose labels are taken from the masks at their full resolution."""
    x = checked.x
    assert checked.groups is not None  # A map without a given group is a group of its own.
    pixels = task.pixel_targets(x, masks)
    soft_labels = None if pixels.probabilities is None else pixels.probabilities.movedim(3, 1)

    pixel_weights = None
    if weights is not None:
        # The user gave a weight for each map, for each of its positions, or for each pixel.
        grid = weights.shape[-2:] if weights.ndim > 2 else (1, 1)
        weights = weights.reshape(len(x), *grid).to(task.dtype).to(x.device)
        mask_size = pixels.labels.shape[1:]
        pixel_weights = F.interpolate(weights[:, None], mask_size, mode="nearest-exact")[:, 0]
        if grid == (1, 1):  # `fit` takes one weight per map as [N].
            weights = weights[:, 0, 0]

    return Labeled(
        x=x.permute(0, 3, 1, 2),
        labels=pixels.labels,
        soft_labels=soft_labels,
        weights=pixel_weights,
        groups=checked.groups[:, 0, 0],  # All positions of a map have its group.
        fit_labels=masks,
        fit_weights=weights,
    )
