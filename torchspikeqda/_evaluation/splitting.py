"""Split samples into stratified folds for `cross_validate`.

Samples that are nearly the same must share a fold, or the held-out figures would be too good. So `split`:

1. Finds the copies among the samples, both exact ones and those that differ only by rounding.
2. Joins the copies and the user's groups into *groups*. Any other sample is a group of its own.
3. Deals the whole groups into the folds, class by class.

The dealing follows hashes of the samples, so the folds are the same in every run and for any order of the
samples. Axes: N samples, G groups, K classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.hashing import content_ids
from .._common.indexing import order_by_class
from .._common.stratifying import deal_into_folds, rarest_ranks
from .._fit.duplicates import class_keys, first_copies, is_coarse
from .._metrics.groups import count_groups
from .._metrics.kinds import memberships_of
from .kinds import kind_of
from .labeled import Labeled


class Split(NamedTuple):
    """The samples' folds and groups, on the CPU."""

    folds: Tensor  # each sample's fold, [N]
    groups: Tensor  # each sample's group, numbered from 0, [N]
    groups_per_class: Tensor  # how many groups hold each class, [K]

    @property
    def fold_count(self) -> int:
        """The number of folds in use, which is lower than was asked for if there are too few groups."""
        return int(self.folds.max()) + 1


def split(labeled: Labeled, classes: int, folds: int) -> Split:
    """Split checked samples, whose embeddings are `labeled.x`, into at most `folds` folds."""
    hashes = content_ids(labeled.x)  # [N], equal for equal embeddings
    # A partition is a tensor of ids [N], which are equal for samples that belong together.
    partitions = [] if labeled.groups is None else [labeled.groups]
    partitions += _partitions_into_copies(labeled, hashes)
    groups = _connected_components([partition.cpu() for partition in partitions], sample_count=len(hashes))
    return stratified(labeled.labels.cpu(), groups, hashes.cpu(), classes, folds)


def _partitions_into_copies(labeled: Labeled, hashes: Tensor) -> list[Tensor]:
    """Return up to two partitions: the hashes, which join exact copies, and one that joins rounded copies."""
    label_ids = kind_of(labeled.labels).label_ids(labeled.labels)  # [N], equal for equal labels
    if label_ids is None:  # The labels are masks. Among their feature maps, only exact copies are looked for.
        return [hashes]
    # If the features are discrete ("coarse"), equal samples are separate observations and no copies.
    if is_coarse(labeled.x, label_ids, hashes):
        return []
    rounded_copies = _partition_into_rounded_copies(labeled.x, label_ids)
    return [hashes] if rounded_copies is None else [hashes, rounded_copies]


def _partition_into_rounded_copies(embeddings: Tensor, label_ids: Tensor) -> Tensor | None:
    """Give the same id [N] to samples that have equal labels and differ only by rounding. None if none do."""
    distinct_ids, labels = label_ids.unique(return_inverse=True)
    x = embeddings.to(torch.float32, copy=True)
    x.nan_to_num_(nan=0, posinf=0, neginf=0)  # A skipped sample need not be finite.
    center = x.mean(0)
    x.sub_(center)

    # A sample's key is its distance from a point near its class mean. Copies have nearly the same key, so
    # sorting by label and key makes them neighbors.
    keys = class_keys(x, labels, len(distinct_ids))
    order = order_by_class(labels, keys)
    # For each position in that order, this finds the first position that holds a copy, which serves as the
    # id. It also allows for the rounding of a backbone that ran in half precision.
    first_copy = first_copies(x, order, labels[order], keys, center, in_half_precision=True)
    if first_copy is None:
        return None
    return order.scatter(0, order, first_copy)  # from the sorted order back to that of the samples


def _connected_components(partitions: list[Tensor], sample_count: int) -> Tensor:
    """Number the groups [N] that result if two samples are joined whenever any partition joins them.

    Each sample holds the lowest index that it is known to be connected to. That index spreads through the
    parts of the partitions until nothing changes.
    """
    numbered_partitions = [partition.unique(return_inverse=True)[1] for partition in partitions]
    lowest = torch.arange(sample_count)
    while True:
        previous = lowest
        for part_of_sample in numbered_partitions:
            above_all = torch.full_like(lowest, sample_count)
            lowest_in_part = above_all.scatter_reduce(0, part_of_sample, lowest, "amin")
            lowest = lowest_in_part[part_of_sample]
        lowest = lowest[lowest]  # Following each index one step further shortens long chains.
        if torch.equal(lowest, previous):
            _, group_numbers = lowest.unique(return_inverse=True)
            return group_numbers


def stratified(labels: Tensor, groups: Tensor, hashes: Tensor, classes: int, folds: int) -> Split:
    """Deal the groups [N], numbered from 0, into folds that each get a like share of every class.

    A group may hold several classes, as a mask or a set of tags does. Its stratum is the rarest of them. The
    groups of a stratum go to one fold after another, ordered by the sums of their samples' hashes [N].
    """
    # Two lists of equal length, which pair each sample with each class that it holds.
    sample_indices, class_indices = memberships_of(labels.numpy())
    pair_groups = groups[torch.from_numpy(sample_indices)]
    pair_classes = torch.from_numpy(class_indices)

    groups_per_class = torch.from_numpy(count_groups(pair_groups.numpy(), class_indices, classes))
    rarest_first = groups_per_class.argsort(stable=True)
    group_count = int(groups.max()) + 1
    strata = rarest_ranks(rarest_first, labels=pair_classes, groups=pair_groups, group_count=group_count)

    group_hashes = torch.zeros_like(strata).index_add(0, groups, hashes)  # [G]
    group_folds = deal_into_folds(strata, group_hashes, folds)  # [G]
    return Split(folds=group_folds[groups], groups=groups, groups_per_class=groups_per_class)
