"""Choose the samples that a full `Store` keeps, and find its duplicates.

A store holds the samples of a fit in bounded memory, and has a hash of each one's content. The samples are
ranked: first every class's lowest hash, then every class's second lowest, and so on. A store with room for M
samples keeps the first M. That subset is as even across the classes as their sizes allow, and does not depend
on the order in which the samples arrived.

A sample among the first M of all the data is among the first M of any part that holds it. So cutting to M
samples along the way ends in the same subset as cutting once.

Nothing here synchronizes with the host. Axes: N samples, K classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import count_by_class, indices_of, order_by_class, sum_by_class


class RankedSamples(NamedTuple):
    """`weights` and `copies` are in the samples' own order, and are 0 for all copies but the first."""

    order: Tensor  # the samples' indices, from the first to keep to the first to drop, [N]
    weights: Tensor  # the summed weight of each sample's copies, [N]
    copies: Tensor  # the number of those copies, [N]


def rank_samples(
    *, labels: Tensor, hashes: Tensor, groups: Tensor, weights: Tensor, classes: int, has_groups: bool
) -> RankedSamples:
    """Rank the samples, whose tensors are all [N].

    A group is an id for samples that belong together. Without `has_groups`, all the ids are equal. Samples
    with the same label, hash and group are copies. The first one stands for them all, and the others are
    ranked last.
    """
    count = len(labels)

    # Sort by label, then hash, then group, which puts copies next to each other. `order_by_class` is a stable
    # sort by the first two, so the groups are sorted before it. `indices_of` gives 0 to N - 1.
    by_group = groups.argsort(stable=True) if has_groups else indices_of(labels)
    order = by_group[order_by_class(labels[by_group], hashes[by_group])]
    sorted_labels = labels[order]
    is_first_copy = _differs_from_previous(torch.stack([sorted_labels, hashes[order], groups[order]]))
    distinct_ids = is_first_copy.cumsum(0) - 1  # 0, 1, 2, ... for the distinct samples; copies share an id

    # A sample's rank in its class is the number of distinct samples of that class before it.
    distinct_per_class = count_by_class(sorted_labels, classes, is_first_copy)
    first_id_of_class = distinct_per_class.cumsum(0) - distinct_per_class
    # The later copies get the rank `count`, which is higher than any other.
    rank_in_class = (distinct_ids - first_id_of_class[sorted_labels]).masked_fill(~is_first_copy, count)

    def on_first_copies(sums_by_id: Tensor) -> Tensor:
        """Give each distinct sample's sum to its first copy and 0 to the others, and undo the sorting."""
        # `order` is a permutation, so the scatter overwrites every entry of its copy of `sums_by_id`.
        return sums_by_id.scatter(0, order, sums_by_id[distinct_ids] * is_first_copy)

    # The helpers that sum and count by class do so here by distinct id, of which there are at most `count`.
    merged_weights = on_first_copies(sum_by_class(weights[order], distinct_ids, count))
    copies = on_first_copies(count_by_class(distinct_ids, count))
    return RankedSamples(
        order=order[rank_in_class.argsort(stable=True)], weights=merged_weights, copies=copies
    )


def _differs_from_previous(keys: Tensor) -> Tensor:
    """Whether each column of `keys` [3, N] differs from the one before it, [N]. The first column does."""
    differs = keys.new_ones(keys.shape[1], dtype=torch.bool)
    differs[1:] = (keys[:, 1:] != keys[:, :-1]).any(0)
    return differs
