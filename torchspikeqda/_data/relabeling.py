"""Reorder or remove the classes of collected statistics, for merging them and for `remove_class`.

Statistics have two parts, and both change: `rows`, the samples that are kept, and `dropped`, the class means
and within-class scatter of those that did not fit the memory budget. `new_indices` [K] gives each old class's
new index, or `REMOVED`. A *tag* is one label of a multi-label head.

`rows.targets` has each sample's hard label, and any weights and soft labels (`probabilities`). In `dropped`,
`totals` are the classes' weights and `counts` their numbers of samples. Outliers are left out of those sums,
and have their numbers in `set_aside` and their weights in `set_aside_totals`. `shares_of` divides values by
their sum, and `divide` gives 0 for 0 / 0.

Axes: N samples, p features, K old classes or tags, L new ones.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import divide, places_of, shares_of
from .._fit.moments import Targets
from .._fit.multilabel_targets import as_soft_labels, from_soft_labels, target_divisor
from .._inputs.batch import Rows
from .store import Dropped

REMOVED = -1


def relabel_classes(
    rows: Rows, dropped: Dropped | None, new_indices: Tensor, new_count: int
) -> tuple[Rows, Dropped | None]:
    """Relabel a single-label head's statistics.

    A removed class's samples go. Any other sample with a soft label loses its probability of that class: its
    weight shrinks by that share, and its other probabilities are scaled to sum to one again.
    """
    stays = new_indices[rows.targets.labels] >= 0
    if not stays.all():
        rows = rows.part(places_of(stays))  # the rows at which the mask is true
    targets = rows.targets._replace(labels=new_indices[rows.targets.labels], classes=new_count)

    if targets.probabilities is not None:
        probabilities = _moved(targets.probabilities.T, new_indices, new_count).T
        remaining = 1 - targets.probabilities[:, new_indices < 0].sum(1)  # of each sample's probability, [N]
        targets = targets._replace(
            weights=targets.sample_weights(remaining) * remaining,
            probabilities=probabilities / remaining[:, None],
        )
    if dropped:
        dropped = _relabel_class_sums(dropped, new_indices, new_count)
    return rows._replace(targets=targets), dropped


def _relabel_class_sums(dropped: Dropped, new_indices: Tensor, new_count: int) -> Dropped:
    # The scatter is one sum over all classes, so a removed class's part cannot be taken out. It shrinks with
    # the total weight instead, which leaves the within-class covariance as it is.
    remaining_share = shares_of(dropped.totals)[new_indices >= 0].sum()
    return Dropped(
        scatter=dropped.scatter * remaining_share,
        totals=_moved(dropped.totals, new_indices, new_count),
        means=_moved(dropped.means, new_indices, new_count),
        counts=_moved(dropped.counts, new_indices, new_count),
        set_aside=_moved(dropped.set_aside, new_indices, new_count),
        set_aside_totals=_moved(dropped.set_aside_totals, new_indices, new_count),
    )


def relabel_tags(
    rows: Rows, dropped: Dropped | None, new_indices: Tensor, new_count: int
) -> tuple[Rows, Dropped | None]:
    """Relabel a multi-label head's statistics. A removed tag is taken off the samples, which all stay.

    Statistics store the tags Y [N, K] as the soft labels [Y / c, 1 - sum(Y) / c] of K + 1 classes, where c is
    `target_divisor(K)`, a power of two of at least K. The last class holds the remainder, and is the hard
    label of every sample.
    """
    old = rows.targets
    # Decode the soft labels [N, K + 1], which `dense` gives, into tags. Move those, and encode them again.
    probabilities = as_soft_labels(_moved(from_soft_labels(old.dense(rows.x)).T, new_indices, new_count).T)
    targets = Targets(
        labels=torch.full_like(old.labels, new_count),
        classes=new_count + 1,
        weights=old.weights,
        probabilities=probabilities,
    )
    if dropped:
        dropped = _relabel_tag_sums(dropped, new_indices, new_count)
    return rows._replace(targets=targets), dropped


def _relabel_tag_sums(dropped: Dropped, new_indices: Tensor, new_count: int) -> Dropped:
    """The sums of the same samples under the new soft labels.

    Let class k have the weight W_k and the mean m + g_k, where m is the overall mean. Both W_k and W_k g_k
    are linear in the soft labels, so they are relabeled as those are. The new within-class scatter S follows
    from the total scatter S + sum_k W_k g_k g_k', which does not depend on the labels.
    """

    def relabeled(values: Tensor) -> Tensor:
        """Map anything that is linear in the soft labels from [K + 1, ...] to [L + 1, ...]."""
        # The tags were divided by the c of K tags, and must be divided by that of L tags instead.
        rescaling = target_divisor(len(new_indices)) / target_divisor(new_count)
        tags = _moved(values[:-1], new_indices, new_count) * rescaling
        remainder = values.sum(0) - tags.sum(0)
        return torch.cat([tags, remainder[None]])

    overall_mean = dropped.means.T @ shares_of(dropped.totals)  # m, [p]
    offsets = dropped.means - overall_mean  # g, [K + 1, p]
    weighted_offsets = offsets * dropped.totals[:, None]

    new_totals = relabeled(dropped.totals).clamp(min=0)
    new_weighted_offsets = relabeled(weighted_offsets)
    new_offsets = divide(new_weighted_offsets, new_totals[:, None]) * (new_totals[:, None] > 0)
    return Dropped(
        totals=new_totals,
        means=overall_mean + new_offsets,
        scatter=dropped.scatter + weighted_offsets.T @ offsets - new_weighted_offsets.T @ new_offsets,
        # Samples are counted by their hard label, so the last class has them all, and the L tags get zeros.
        counts=F.pad(dropped.counts[-1:], (new_count, 0)),
        set_aside=F.pad(dropped.set_aside[-1:], (new_count, 0)),
        set_aside_totals=relabeled(dropped.set_aside_totals),
    )


def _moved(values: Tensor, new_indices: Tensor, new_count: int) -> Tensor:
    """Move values [K, ...] to their new indices, [L, ...]. An index that gets no value holds zeros."""
    # `REMOVED` is -1, so those values go to one extra row at the end, which is cut off.
    moved = values.new_zeros(new_count + 1, *values.shape[1:])
    return moved.index_put_((new_indices,), values)[:-1]
