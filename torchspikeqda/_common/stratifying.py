"""Deal groups of samples into stratified folds, for the fit's cross-validation and for evaluation.

A group holds samples that belong together, and goes into one fold whole. Its stratum is the rarest class
among its samples. Nothing here draws a random number or synchronizes with the host.

Axes: G groups, K classes.
"""

import torch
from torch import Tensor

from .indexing import indices_of, order_by_class, place_in_class


def rarest_ranks(by_rarity: Tensor, *, labels: Tensor, groups: Tensor, group_count: int) -> Tensor:
    """The place of each group's rarest class in `by_rarity`, [G]. A group without labels gets K.

    `by_rarity` [K] lists the classes, the rarest first. `labels` and `groups` are n pairs, each of which
    says that the group `groups[i]` has a sample of the class `labels[i]`.
    """
    ranks = by_rarity.argsort()[labels].float()
    without_labels = ranks.new_full((group_count,), len(by_rarity))
    return without_labels.scatter_reduce(0, groups, ranks, "amin").long()


def deal_into_folds(strata: Tensor, keys: Tensor, folds: int, *, starts: Tensor | None = None) -> Tensor:
    """Each group's fold [G]. A stratum's groups go to one fold after another, in the order of `keys` [G].

    `starts` [K] gives the fold at which each stratum begins. Without it, each goes on where the one before
    ended, so that the folds get equally many groups.
    """
    order = order_by_class(strata, keys)
    # A group's turn is its position in the dealing, counted over all strata or within its own.
    if starts is None:
        turns = torch.empty_like(order).scatter(0, order, indices_of(order))
    else:
        turns = strata.scatter(0, order, place_in_class(strata[order])) + starts[strata]
    return turns % folds
