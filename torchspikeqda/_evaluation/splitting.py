"""Split samples into stratified folds that keep groups and copies together.

The folds follow from hashes of the samples, so they are the same in every run and for any order of the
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
    """All on the CPU."""

    folds: Tensor  # each sample's fold, [N]
    groups: Tensor  # numbers from 0, which join the given groups and the copies, [N]
    groups_per_class: Tensor  # [K]

    @property
    def fold_count(self) -> int:
        return int(self.folds.max()) + 1


def split(labeled: Labeled, classes: int, folds: int) -> Split:
    hashes = content_ids(labeled.x)
    partitions = [] if labeled.groups is None else [labeled.groups]
    partitions += _copies(labeled, hashes)
    groups = joined([partition.cpu() for partition in partitions], len(hashes))
    return stratified(labeled.labels.cpu(), groups, hashes.cpu(), classes, folds)


def stratified(labels: Tensor, groups: Tensor, hashes: Tensor, classes: int, folds: int) -> Split:
    """Deal groups [N], numbered from 0, into the folds in the order of their samples' hashes [N]."""
    samples, memberships = map(torch.from_numpy, memberships_of(labels.numpy()))
    sizes = torch.from_numpy(count_groups(groups[samples].numpy(), memberships.numpy(), classes))
    by_rarity = sizes.argsort(stable=True)
    strata = rarest_ranks(
        by_rarity, labels=memberships, groups=groups[samples], group_count=int(groups.max()) + 1
    )
    keys = torch.zeros_like(strata).index_add(0, groups, hashes)
    group_folds = deal_into_folds(strata, keys, folds)
    return Split(folds=group_folds[groups], groups=groups, groups_per_class=sizes)


def _copies(labeled: Labeled, hashes: Tensor) -> list[Tensor]:
    """Ids [N] that are equal for exact copies, and ids that are equal for a class's copies up to rounding."""
    patterns = kind_of(labeled.labels).patterns(labeled.labels)
    if patterns is None:
        return [hashes]
    # Equal samples of discrete features are separate observations.
    if is_coarse(labeled.x, patterns, hashes):
        return []
    found, labels = patterns.unique(return_inverse=True)
    x = labeled.x.to(torch.float32, copy=True).nan_to_num_(0, 0, 0)  # A skipped sample need not be finite.
    center = x.mean(0)
    keys = class_keys(x.sub_(center), labels, len(found))
    order = order_by_class(labels, keys)
    first = first_copies(x, order, labels[order], keys, center, in_half_precision=True)
    return [hashes] if first is None else [hashes, order.scatter(0, order, first)]


def joined(partitions: list[Tensor], samples: int) -> Tensor:
    """Group numbers [N] that put two samples together if any of the partitions [N] does."""
    numbered = [partition.unique(return_inverse=True)[1] for partition in partitions]
    lowest = torch.arange(samples)  # the lowest index that each sample is known to be connected to
    while True:
        before = lowest
        for numbers in numbered:
            lowest = torch.full_like(lowest, samples).scatter_reduce(0, numbers, lowest, "amin")[numbers]
        lowest = lowest[lowest]
        if torch.equal(lowest, before):
            return lowest.unique(return_inverse=True)[1]
