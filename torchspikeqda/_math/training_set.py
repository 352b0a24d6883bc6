"""Put a sample into the standard coordinates in which every rule works."""

from typing import NamedTuple

import torch
from torch import Tensor

from .groups import dependence_of, numbered
from .indexing import count_by_class, order_by_class, row_blocks, sum_by_class, take, true_places
from .moments import Moments, add_moments, moments_of, remove_rows
from .outliers import fence_of


class Sample(NamedTuple):
    """Every row seen is in `rows`, summed into `rest`, or counted in `set_aside`."""

    rows: Tensor  # [M, p], sorted by class and hash
    labels: Tensor  # [M]
    hashes: Tensor  # [M]
    groups: Tensor | None  # ids, [M]
    rest: Moments | None
    set_aside: Tensor  # the wild rows that have been dropped from each class, [K]

    def to(self, device: torch.device) -> "Sample":
        rest = self.rest and Moments(*(part.to(device) for part in self.rest))
        groups = None if self.groups is None else self.groups.to(device)
        rows, labels, hashes = (part.to(device) for part in self[:3])
        return Sample(rows, labels, hashes, groups, rest, self.set_aside.to(device))


class TrainingSet(NamedTuple):
    """Rows with mean 0 and mean square 1 a feature, in classes 0 to K - 1 that all have rows."""

    rows: Tensor  # [M, d], sorted by class and key; d < p where the rows span less than the space
    labels: Tensor  # [M]
    keys: Tensor  # [M], an ordering that ignores arrival, rotation and the classes' names
    groups: Tensor | None  # numbers from 0, [M]; None if every row is alone
    active: Tensor  # indices of the rows that are not held out
    sizes: list[int]  # the active rows of each class
    kept: Moments  # of the active rows
    moments: Moments  # of those and of any rows that the budget left out; `kept` itself if there are none
    kept_worth: Tensor  # the independent rows that a row of `kept` stands for, [K]
    worth: Tensor  # the same for `moments`
    features: int  # p
    row_worth: Tensor | None = None  # the independent rows that each row stands for, [M]; None without groups

    @property
    def classes(self) -> int:
        return len(self.sizes)

    @property
    def evidence(self) -> Tensor:
        """n_k, [K]: the independent rows that each class's mean is worth."""
        return (self.moments.counts * self.worth).clamp(min=1)

    def without(self, mask: Tensor, taken: list[int]) -> "TrainingSet":
        """The set without the rows of a mask [M], which holds `taken` rows of each class."""
        index = true_places(mask, sum(taken))
        rows, labels = take(self.rows, index), self.labels[index]
        kept = remove_rows(self.kept, rows, labels)
        sizes = [size - gone for size, gone in zip(self.sizes, taken, strict=True)]
        part = self._replace(active=true_places(~mask, sum(sizes)), sizes=sizes, kept=kept)
        # The rows past the budget may belong to a held-out group, and cannot be taken out of their sum.
        if self.moments is self.kept or self.groups is not None:
            return part._replace(moments=kept, worth=self.kept_worth)
        return part._replace(moments=remove_rows(self.moments, rows, labels))


class Frame(NamedTuple):
    """Standard coordinates are (x - center) / scale, times the basis if there is one."""

    center: Tensor  # [p]
    scale: Tensor  # []
    basis: Tensor | None  # [p, d], orthonormal columns

    def outside(self, vectors: Tensor) -> Tensor:
        """Vectors [..., d] as vectors [..., p] that give the same products with x - center."""
        return (vectors if self.basis is None else vectors @ self.basis.T) / self.scale


class Standardized(NamedTuple):
    data: TrainingSet
    frame: Frame
    weight: Tensor  # what a row of each class counts towards the class frequencies, [K]
    wild: Tensor  # the sample's rows that were set aside, []
    one_group: bool


def standardize(sample: Sample, present: Tensor) -> Standardized:
    """Consume a sample, whose rows are overwritten. `present` [K] lists the classes that have rows."""
    rows, classes, features = sample.rows, len(present), sample.rows.shape[1]
    labels = torch.searchsorted(present, sample.labels)
    wild = fence_of(rows, labels, sample.hashes, classes).excludes(rows, labels)
    center, scale = _center_and_scale(rows, wild)
    keys = _keys(rows.div_(scale), labels, classes)
    order = order_by_class(labels, keys.masked_fill(wild, torch.inf))
    copies = _repeats_previous(rows, labels, keys, order) & ~_repeats_are_natural(sample, features)
    used = ~(wild[order] | copies)
    sizes = sum_by_class(used.long(), labels[order], classes).tolist()
    order = order[true_places(used, sum(sizes))]
    rows, labels, keys, basis = take(rows, order), labels[order], keys[order], None
    if sample.rest is None and len(rows) < 0.7 * features:
        basis, triangle = torch.linalg.qr(rows.T)
        rows = triangle.T.contiguous()
    moments = kept = moments_of(rows, labels, classes)
    if sample.rest is not None:
        counts, means, scatter = sample.rest
        rest = Moments(counts[present], (means[present] - center) / scale, scatter / scale / scale)
        moments = add_moments(kept, rest)
    groups, count = (None, len(rows)) if sample.groups is None else numbered(sample.groups[order])
    kept_worth = worth = weight = rows.new_ones(classes)
    row_worth = None
    # One group for everything, such as a single picture, leaves no way to hold out but by rows.
    if groups is not None and 1 < count < len(rows):
        dependence = dependence_of(rows, labels, groups, kept.means)
        unseen = moments.counts.to(rows.dtype) / kept.counts  # A sample shows this part of each group.
        kept_worth, row_worth = map(dependence.worth, (dependence.companions, dependence.own_companions))
        worth = dependence.worth(unseen * dependence.companions)
        weight = dependence.worth(unseen * dependence.neighbours)
    else:
        groups = None
    active = torch.arange(len(rows), device=rows.device)
    data = TrainingSet(
        rows, labels, keys, groups, active, sizes, kept, moments, kept_worth, worth, features, row_worth
    )
    return Standardized(data, Frame(center, scale, basis), weight, wild.sum(), count == 1)


def _center_and_scale(rows: Tensor, wild: Tensor) -> tuple[Tensor, Tensor]:
    """Centre the rows in place, with the wild ones at zero. The scale is 1 where the others do not vary."""
    count = (~wild).sum().to(rows.dtype)
    center = rows.masked_fill_(wild[:, None], 0).mean(0) * (len(rows) / count)
    rows.sub_(center).masked_fill_(wild[:, None], 0)
    scale = (rows.norm(dim=1).square() / (count * rows.shape[1])).sum().sqrt()
    if scale > 1e-15:
        return center, scale
    if rows.any():
        raise ValueError(
            "The embeddings vary by less than 1e-15, which is too small to square. Rescale them."
        )
    return center, torch.ones_like(scale)


def _keys(rows: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Each row's distance from a point near its class mean. The mean itself would tie a class of two."""
    anchors = 0.9 * sum_by_class(rows, labels, classes) / count_by_class(labels, classes)[:, None]
    size = row_blocks(rows.shape[1])
    blocks = zip(rows.split(size), labels.split(size), strict=True)
    return torch.cat([take(anchors, block_labels).sub_(block).norm(dim=1) for block, block_labels in blocks])


def _repeats_are_natural(sample: Sample, features: int) -> Tensor:
    """Whether equal rows are separate observations, as in coarse data, rather than copies.

    Copies come from oversampling and stay in their class. Coarse data repeats across classes too.
    """
    order = sample.hashes.argsort(stable=True)
    same_row = sample.hashes[order].diff() == 0
    shared = same_row & (sample.labels[order].diff() != 0)
    return (shared.sum() > 0.1 * ((~same_row).sum() + 1)) | (features < 4)


def _repeats_previous(rows: Tensor, labels: Tensor, keys: Tensor, order: Tensor) -> Tensor:
    """Mask [M] over `order` of the rows that equal the one before, up to a backbone's rounding."""
    tolerance = 1e-4 * keys[order[1:]]
    suspects = ((labels[order].diff() == 0) & (keys[order].diff() <= tolerance)).nonzero()[:, 0]
    repeats = torch.zeros_like(order, dtype=torch.bool)
    for block in suspects.split(row_blocks(rows.shape[1])):
        gaps = take(rows, order[block + 1]).sub_(take(rows, order[block])).norm(dim=1)
        repeats[block + 1] = gaps <= tolerance[block]
    return repeats
