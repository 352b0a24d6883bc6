"""The effective sample size: how many independent, equally weighted samples a class's samples amount to.

Unequal weights lower it, and so do groups of correlated samples, such as the views of one image. The
efficiency is the effective sample size per unit of weight.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import (
    chunks,
    count_by_class,
    divide,
    indices_of,
    order_by_class,
    running_sum,
    sum_by_class,
)
from .constants import HEAVY_WEIGHT, TAIL_INDEX
from .moments import Moments, Targets

NO_GROUP = torch.iinfo(torch.int64).min  # the id of a sample that belongs to no group


class Efficiency(NamedTuple):
    kept: Tensor  # of the samples in memory, [K]
    overall: Tensor  # of those and the ones past the memory budget, [K]
    grouping: Tensor  # the factor of `kept` that is due to groups, [K]
    frequency: Tensor  # what a unit of weight counts towards the class frequencies, [K]
    clipped: Tensor | None  # the weights without a heavy sample's excess, [N]
    each: Tensor | None  # each sample's own factor due to its group, [N]
    independence: Tensor | None = None  # the same, counting the group's samples of every class, [N]


class Dependence(NamedTuple):
    correlation: Tensor  # rho, []: the share of the within-class variance that a group has in common
    classmates: Tensor  # [K]: how many other samples of its class a sample's group holds, on average
    others: Tensor  # [K]: the same, counting samples of every class
    own_classmates: Tensor  # [N]: the first figure for each sample

    def efficiency(self, others: Tensor) -> Tensor:
        """The inverse of Kish's design effect, for samples that share their group with so many `others`."""
        return 1 / (1 + self.correlation * others)


def efficiency_of(
    x: Tensor, targets: Targets, groups: Tensor | None, kept: Moments, totals: Tensor
) -> Efficiency:
    """`kept` are the moments of x [N, p], and `totals` [K] include the samples past the memory budget."""
    ones = torch.ones_like(totals)
    own = overall = ones
    clipped = None
    if targets.weights is not None:
        clipped, counted, ratio = _clipped(targets)
        own = ratio * divide(counted, kept.totals)
        overall = ratio * divide(counted + totals - kept.totals, totals)
    if groups is None:
        return Efficiency(own, overall, grouping=ones, frequency=ones, clipped=clipped, each=None)
    dependence = dependence_of(x, targets, groups, kept.means)
    unseen = divide(totals, kept.totals).clamp(max=1e9)  # Memory holds one in this many of a group's samples.
    grouping = dependence.efficiency(dependence.classmates)
    overall = overall * dependence.efficiency(unseen * dependence.classmates)
    frequency = dependence.efficiency(unseen * dependence.others)
    each = dependence.efficiency(dependence.own_classmates)
    independence = dependence.efficiency(count_by_class(groups, len(groups))[groups] - 1)
    return Efficiency(own * grouping, overall, grouping, frequency, clipped, each, independence)


def equalized(targets: Targets) -> Tensor:
    """The weights [N] of hard labels, scaled to sum to each class's effective sample size.

    A class's total weight should set only its prior. Without this step, a small class with large weights
    would dominate the within-class covariance.
    """
    _, _, ratios = _clipped(targets)
    return targets.sample_weights(ratios) * ratios[targets.labels]


def tempered(weights: Tensor) -> Tensor:
    """The weights [N], without a heavy tail that would leave the estimates to a few samples.

    In a Pareto tail of index xi, i log(w_i / w_i+1) is exponential with mean xi, for the i-th largest w_i.
    Their median estimates xi. The median ignores a few wide gaps, such as that between one recurring input
    and all others. The heavier half of the weights is then raised to the power that makes xi TAIL_INDEX.
    """
    ordered = weights.sort(descending=True).values
    gaps = -ordered[: len(weights) // 4 + 2].log().diff()
    index = (gaps * (1 + indices_of(gaps))).median() / math.log(2)
    excess = (weights / ordered[len(weights) // 2]).clamp(min=1)
    return weights / excess ** (1 - TAIL_INDEX / index.clamp(min=TAIL_INDEX))


def without_excess(targets: Targets) -> Tensor:
    """The weights [N], with those of heavy samples cut down to a multiple of their class's usual weight."""
    assert targets.weights is not None
    usual = _usual_weights(targets.weights, targets.labels, targets.classes)
    return targets.weights.minimum(HEAVY_WEIGHT * usual[targets.labels])


def _clipped(targets: Targets) -> tuple[Tensor, Tensor, Tensor]:
    """The weights c [N] without a heavy sample's excess; each class's sum c; and its sum c / sum c^2."""
    clipped = without_excess(targets)
    sums = targets._replace(weights=clipped).totals(clipped)
    squares = targets._replace(weights=clipped.square()).totals(clipped)
    return clipped, sums, torch.where(squares > 0, divide(sums, squares), 1)


def _usual_weights(weights: Tensor, labels: Tensor, classes: int) -> Tensor:
    """[K]: the weight below which a fifth of a class's weight lies, with no sample counting for over half."""
    order = order_by_class(labels, weights)
    weights = weights[order]
    labels = labels[order]
    counts = count_by_class(labels, classes)
    ends = counts.cumsum(0) - 1
    is_largest = indices_of(labels) == ends[labels]
    others = sum_by_class(weights.masked_fill(is_largest, 0), labels, classes)[labels]
    shares = torch.where(others > 0, weights.minimum(others), weights)
    shares = divide(shares, sum_by_class(shares, labels, classes)[labels])
    # Each class that has samples adds 1 to the running sum.
    before = (counts > 0).cumsum(0) - 1
    positions = torch.searchsorted(running_sum(shares), before.to(shares) + 0.2)
    return weights[positions.minimum(ends.clamp(min=0))]


def numbered(ids: Tensor) -> tuple[Tensor, int]:
    """Group ids [N] as numbers from 0, with one for each sample outside a group, and how many there are."""
    ordered, order = ids.sort(stable=True)
    is_new = ordered == NO_GROUP
    is_new[1:] |= ordered.diff() != 0
    is_new[0] = True
    numbers = is_new.cumsum(0) - 1
    return numbers.scatter(0, order, numbers), int(is_new.sum())


def dependence_of(x: Tensor, targets: Targets, groups: Tensor, means: Tensor) -> Dependence:
    """A one-way analysis of variance of x [N, p] about its class means [K, p], by group numbers [N]."""
    labels = targets.labels
    classes = targets.classes
    cell, cells = numbered(groups * classes + labels)  # A cell is one group's samples of one class.
    sums = x.new_zeros(cells, x.shape[1])
    total = x.new_zeros(())
    for chunk in chunks(*x.shape):
        residuals = x[chunk] - targets.part(chunk).expected(means)
        sums.index_add_(0, cell[chunk], residuals)
        total += residuals.square_().sum()
    counts = count_by_class(labels, classes).to(x)
    cell_sizes = count_by_class(cell, cells).to(x)
    own = cell_sizes[cell] - 1
    others = count_by_class(groups, len(groups)).to(x)[groups] - 1
    classmates = divide(sum_by_class(own, labels, classes), counts)
    others = divide(sum_by_class(others, labels, classes), counts)
    freedom = cells - int((counts > 0).sum())
    if not freedom:
        # With one group per class the correlation cannot be estimated. Assume 1 if each group has a single
        # class, like the views of one image, and 0 for mixed groups, like an image's patches.
        return Dependence((others == classmates).all().to(x), classmates, others, own)
    explained = (sums.norm(dim=1).square() / cell_sizes).sum()
    between = explained / freedom
    within = (total - explained).clamp(min=0) / max(len(x) - cells, 1)
    typical_size = (len(x) - (classmates + (counts > 0)).sum()) / freedom
    correlation = (between - within) / (between + (typical_size - 1) * within)
    # A correlation that chance explains counts as 0. It would shrink a class in one large group to a few
    # samples, and its prior with it.
    is_chance = between < within * (1 + 3 * math.sqrt(2 / (freedom * x.shape[1])))
    return Dependence(
        correlation.nan_to_num(1).clamp(0, 1).masked_fill(is_chance, 0), classmates, others, own
    )


def one_per_group(targets: Targets, groups: Tensor | None) -> Tensor:
    """Indices of one sample of each class in each group, or of all samples if that leaves too few."""
    index = indices_of(targets.labels)
    if groups is None:
        return index
    cells, order = (groups * targets.classes + targets.labels).sort(stable=True)
    first = order[cells.diff(prepend=cells[:1] - 1) != 0].sort().values
    return first if len(first) >= 4 * len(targets.labels.unique()) else index
