"""Put a sample into the standard coordinates in which every rule works."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.statistics import Sample
from .indexing import count_by_class, order_by_class, row_blocks, sum_by_class, take
from .moments import Moments, add_moments, moments_of, remove_rows


class TrainingSet(NamedTuple):
    """Rows with mean 0 and mean square 1 a feature, in classes 0 to K - 1 that all have rows."""

    rows: Tensor  # [M, d], sorted by class and key; d < p where the rows span less than the space
    labels: Tensor  # [M]
    keys: Tensor  # [M], an ordering that ignores arrival, rotation and the classes' names
    active: Tensor  # indices of the rows that are not held out
    moments: Moments  # of the active rows, and of any rows that the budget left out
    features: int  # p

    @property
    def classes(self) -> int:
        return len(self.moments.counts)

    def without(self, held_out: Tensor) -> "TrainingSet":
        """The set without the rows of a mask [M]."""
        moments = remove_rows(self.moments, self.rows[held_out], self.labels[held_out])
        return self._replace(active=self.active[~held_out], moments=moments)


class Frame(NamedTuple):
    """Standard coordinates are (x - center) / scale, times the basis if there is one."""

    center: Tensor  # [p]
    scale: Tensor  # []
    basis: Tensor | None  # [p, d], orthonormal columns


def standardize(sample: Sample, present: Tensor) -> tuple[TrainingSet, Frame]:
    """Consume a sample, whose rows are overwritten. `present` [K] lists the classes that have rows."""
    rows, classes, features = sample.rows, len(present), sample.rows.shape[1]
    labels = torch.searchsorted(present, sample.labels)
    center = rows.mean(0)
    scale = _root_mean_square(rows.sub_(center))
    keys = _keys(rows.div_(scale), labels, classes)
    order = order_by_class(labels, keys)
    if not _repeats_are_natural(labels, sample.hashes, features):
        order = order[~_repeats_previous(rows, labels, keys, order)]
    rows, labels, keys, basis = take(rows, order), labels[order], keys[order], None
    if sample.rest is None and len(rows) < 0.7 * features:
        basis, triangle = torch.linalg.qr(rows.T)
        rows = triangle.T.contiguous()
    moments = moments_of(rows, labels, classes)
    if sample.rest is not None:
        counts, means, scatter = sample.rest
        rest = Moments(counts[present], (means[present] - center) / scale, scatter / scale / scale)
        moments = add_moments(moments, rest)
    active = torch.arange(len(rows), device=rows.device)
    return TrainingSet(rows, labels, keys, active, moments, features), Frame(center, scale, basis)


def _root_mean_square(rows: Tensor) -> Tensor:
    """The scale of centred rows; 1 where they do not vary."""
    scale = (rows.norm(dim=1).square() / rows.numel()).sum().sqrt()
    if scale > 1e-15:
        return scale
    if rows.any():
        raise ValueError(
            "The embeddings vary by less than 1e-15, which is too small to square. Rescale them."
        )
    return torch.ones_like(scale)


def _keys(rows: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Each row's distance from a point near its class mean. The mean itself would tie a class of two."""
    anchors = 0.9 * sum_by_class(rows, labels, classes) / count_by_class(labels, classes)[:, None]
    size = row_blocks(rows.shape[1])
    blocks = zip(rows.split(size), labels.split(size), strict=True)
    return torch.cat([take(anchors, block_labels).sub_(block).norm(dim=1) for block, block_labels in blocks])


def _repeats_are_natural(labels: Tensor, hashes: Tensor, features: int) -> bool:
    """Whether equal rows are separate observations, as in coarse data, rather than copies.

    Copies come from oversampling and stay in their class. Coarse data repeats across classes too.
    """
    order = hashes.argsort(stable=True)
    same_row = hashes[order].diff() == 0
    shared = same_row & (labels[order].diff() != 0)
    return features < 4 or bool(shared.sum() > 0.1 * ((~same_row).sum() + 1))


def _repeats_previous(rows: Tensor, labels: Tensor, keys: Tensor, order: Tensor) -> Tensor:
    """Mask [M] over `order` of the rows that equal the one before, up to a backbone's rounding."""
    tolerance = 1e-4 * keys[order[1:]]
    suspects = ((labels[order].diff() == 0) & (keys[order].diff() <= tolerance)).nonzero()[:, 0]
    repeats = torch.zeros_like(order, dtype=torch.bool)
    for block in suspects.split(row_blocks(rows.shape[1])):
        repeats[block + 1] = (rows[order[block + 1]] - rows[order[block]]).norm(dim=1) <= tolerance[block]
    return repeats
