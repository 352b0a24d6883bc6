"""The samples of an evaluation, checked as a fit checks them, with one entry per sample or per map."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import chunk_size, take
from .._common.labels import IGNORED_LABEL
from .._common.messages import described
from .._fit.multilabel import from_soft_labels
from .._head import SpikedQDAHead
from .._head2d import SpikedQDAHead2d
from .._inputs.task import MaskTask, task_from
from .._inputs.weights import as_weights
from .._multilabel import SpikedQDAMultilabelHead

AnyHead = SpikedQDAHead | SpikedQDAMultilabelHead


class Truth(NamedTuple):
    """What an `Evaluation` compares the predictions with, as in its arguments of the same names."""

    labels: Tensor
    soft_labels: Tensor | None = None
    sample_weight: Tensor | None = None


class Labeled(NamedTuple):
    """Shapes are given for a plain head. A map has the axes [height, width] of its mask after those."""

    x: Tensor  # embeddings [N, p], or maps [N, p, H, W]
    labels: Tensor  # class indices [N], or 0 and 1 [N, K] for a multi-label head; -100 where skipped
    soft_labels: Tensor | None  # [N, K]
    weights: Tensor | None  # [N]
    groups: Tensor | None  # [N], also for maps
    # The labels and the weights in a form that the head's `fit` takes.
    fit_labels: Tensor
    fit_weights: Tensor | None

    @property
    def truth(self) -> Truth:
        """The labels and the weights on the CPU. What has the weight 0 is skipped."""
        labels = self.labels.cpu()
        weights = None if self.weights is None else self.weights.cpu()
        if weights is not None and weights.shape == labels.shape:
            labels = labels.masked_fill(weights == 0, IGNORED_LABEL)
        return Truth(labels, None if self.soft_labels is None else self.soft_labels.cpu(), weights)

    def embeddings_at(self, index: Tensor) -> Iterator[Tensor]:
        """These samples' embeddings, a chunk at a time."""
        for chunk in index.split(chunk_size(self.x[0].numel())):
            yield take(self.x, chunk.to(self.x.device))


def labeled_from(head: AnyHead, embeddings: Any, labels: Any, groups: Any, sample_weight: Any) -> Labeled:
    """Raises as the head's `fit` does for malformed input."""
    if not isinstance(head, AnyHead):
        raise TypeError(
            f"The first argument must be a head, such as a SpikedQDAHead; got a {described(head)}. Run a "
            "backbone yourself and pass its embeddings. For a SpikedQDA estimator, pass its head_."
        )
    is_multilabel = isinstance(head, SpikedQDAMultilabelHead)
    ignore_index = head.ignore_index if isinstance(head, SpikedQDAHead2d) else None
    dtype = torch.promote_types(next(head.buffers()).dtype, torch.float32)
    task = task_from(head.in_features, head.num_classes, dtype, ignore_index, is_multilabel, head.class_names)
    weights = as_weights(sample_weight)
    batch = task.check(embeddings, labels, groups, weights)
    if not batch.total:
        raise ValueError(
            "There are no samples to evaluate: the data is empty, every label is ignored, or every "
            "sample_weight is zero. Pass labeled samples."
        )
    if isinstance(task, MaskTask):
        return _of_maps(task, batch.rows.x, task.labels(labels), batch.rows.groups, weights)

    rows = batch.rows.mapped(lambda values: values.flatten(0, batch.rows.x.ndim - 2))
    targets = rows.targets
    is_skipped = (targets.labels == IGNORED_LABEL)[:, None]
    hard = targets.labels
    soft = targets.probabilities
    if is_multilabel:
        soft = from_soft_labels(
            targets._replace(labels=hard.clamp(min=0)).dense(rows.x.new_empty(0, dtype=dtype))
        )
        hard = (soft > 0.5).long().masked_fill(is_skipped, IGNORED_LABEL)
    fit_labels = hard if soft is None else soft.masked_fill(is_skipped, IGNORED_LABEL)
    return Labeled(rows.x, hard, soft, targets.weights, rows.groups, fit_labels, targets.weights)


def _of_maps(
    task: MaskTask, x: Tensor, masks: Tensor, groups: Tensor | None, weights: Tensor | None
) -> Labeled:
    """For checked maps x [N, H, W, p], and their positions' groups [N, H, W]."""
    assert groups is not None  # A map without a given group is a group of its own.
    pixels = task.pixel_targets(x, masks)
    soft = None if pixels.probabilities is None else pixels.probabilities.movedim(3, 1)
    of_pixels = None
    if weights is not None:  # one for each map, for each position or for each pixel
        size = weights.shape[-2:] if weights.ndim > 2 else (1, 1)
        weights = weights.reshape(len(x), *size).to(task.dtype).to(x.device)
        of_pixels = F.interpolate(weights[:, None], pixels.labels.shape[1:], mode="nearest-exact")[:, 0]
        weights = weights[:, 0, 0] if size == (1, 1) else weights
    return Labeled(x.permute(0, 3, 1, 2), pixels.labels, soft, of_pixels, groups[:, 0, 0], masks, weights)
