"""The effective sample size: how many independent, equally weighted samples a class's samples amount to.

The *efficiency* is the effective sample size per unit of weight. Two things lower it:

1. Unequal weights w, which amount to (sum w)^2 / sum w^2 samples, by Kish's formula.
2. Groups of correlated samples, such as the views of one image. A sample with m companions in its group
   counts as 1 / (1 + rho m) of a sample. A one-way analysis of variance estimates the correlation rho.

For example, a class has 10 images with 4 views each, all of weight 1, and rho is 0.5. Each view has m = 3
companions, so the efficiency is 1 / 2.5 = 0.4, and the 40 views amount to 16 independent samples.

A group can also mix classes, as the patches of one image do. So there are two ways to count m. A sample's
*classmates* are its companions of its own class, and its *others* are its companions of any class. In an
image of 90 road patches and 10 sky patches, a sky patch has 9 classmates and 99 others. One group's samples
of one class form a *cell*, so that image has two cells.

Preprocessing calls `efficiency_of`. If the samples do not all fit into memory, the fit keeps a subset of
them. The rest are *past the memory budget*: they count only in sums, such as their class's total weight.

Axes: N samples, p features, K classes, and C cells.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunks, count_by_class, divide, indices_of, sum_by_class
from .moments import Moments, Targets
from .weights import clipped_weights

NO_GROUP = torch.iinfo(torch.int64).min  # the id of a sample that belongs to no group

_CHANCE_STANDARD_ERRORS = 3  # A correlation within this many standard errors of 0 counts as 0.
_FEWEST_CELLS_PER_CLASS = 4
_MOST_SEEN_PER_KEPT = 1e9  # This keeps the ratio finite for a class with no weight in memory.


class Efficiency(NamedTuple):
    """How much the classes and the samples count. Each field serves a different later step of the fit."""

    # The efficiency [K] of the samples in memory. Times their total weight, it gives their effective number.
    kept: Tensor
    # The efficiency [K] of the whole set, with the samples past the memory budget. It is `kept` if all fit.
    overall: Tensor
    # The part of `kept` that is due to groups: 1 / (1 + rho * classmates), [K]. Cross-validation uses it to
    # correct `kept` when it scores only some of each group's samples.
    grouping: Tensor
    # For the priors: 1 / (1 + rho * others), [K], by which a class's total weight is multiplied. The 4 views
    # of an image then do not make its class 4 times as common. Counting the others discounts an image's road
    # and sky alike, and so keeps their proportions. Kish's formula has no part in it, because unequal weights
    # make a class's estimates noisier, but do not make the class rarer.
    frequency: Tensor
    # These are no factors, but the samples' weights [N], with any outsized one cut down to a limit for its
    # class. They serve estimates that one sample must not decide. None if all the weights are equal.
    clipped: Tensor | None
    # The last two have a factor on each sample's weight [N], so that a large group does not outvote the small
    # ones. They are None without groups.
    each: Tensor | None  # 1 / (1 + rho * its classmates), for the covariance of its own class
    independence: Tensor | None = None  # 1 / (1 + rho * its others), for quantiles over all the classes


class Dependence(NamedTuple):
    """How strongly the samples of a group are correlated, and how large the groups are."""

    correlation: Tensor  # rho, []: the share of the within-class variance that a group has in common
    classmates: Tensor  # [K]: the number of a sample's classmates, averaged over each class
    others: Tensor  # [K]: the number of a sample's others, averaged over each class
    own_classmates: Tensor  # [N]: the number of each sample's classmates

    def efficiency(self, others: Tensor) -> Tensor:
        """1 / (1 + rho m). The argument is m, counted in either way: as classmates, or as others."""
        return 1 / (1 + self.correlation * others)


def efficiency_of(
    x: Tensor, targets: Targets, groups: Tensor | None, kept: Moments, totals: Tensor
) -> Efficiency:
    """The efficiency of a training set.

    Args:
        x: The samples in memory [N, p].
        targets: Their labels and weights.
        groups: Their group numbers [N], from 0, or None if they are not in groups.
        kept: Their classes' total weights and means.
        totals: The classes' weights [K], including the samples past the memory budget.
    """
    without_groups = _efficiency_of_weights(targets, kept.totals, totals)
    if groups is None:
        return without_groups

    dependence = dependence_of(x, targets, groups, kept.means)
    # `dependence` has counted only the companions in memory. If a third of a class's weight is in memory, its
    # samples are taken to have three times as many companions in the whole set. This is that ratio, [K].
    seen_per_kept = divide(totals, kept.totals).clamp(max=_MOST_SEEN_PER_KEPT)
    grouping = dependence.efficiency(dependence.classmates)
    own_others = count_by_class(groups, len(groups))[groups] - 1  # the size of each sample's group, less 1
    return Efficiency(
        kept=without_groups.kept * grouping,
        overall=without_groups.overall * dependence.efficiency(seen_per_kept * dependence.classmates),
        grouping=grouping,
        frequency=dependence.efficiency(seen_per_kept * dependence.others),
        clipped=without_groups.clipped,
        each=dependence.efficiency(dependence.own_classmates),
        independence=dependence.efficiency(own_others),
    )


def _efficiency_of_weights(targets: Targets, kept_totals: Tensor, totals: Tensor) -> Efficiency:
    """The efficiency if there were no groups. The totals [K] are of the samples in memory, and of all."""
    ones = torch.ones_like(totals)
    perfect = Efficiency(kept=ones, overall=ones, grouping=ones, frequency=ones, clipped=None, each=None)
    if targets.weights is None:
        return perfect
    # Kish's formula is applied to the clipped weights c, or else one huge weight would reduce its class to a
    # single sample. `clipped.totals` is sum c, and `clipped.efficiency` is sum c / sum c^2. Their product is
    # the effective sample size, and dividing that by the unclipped total gives the efficiency. The weight
    # past the memory budget, `totals - kept_totals`, cannot be clipped, and is added to sum c in full.
    clipped = clipped_weights(targets)
    return perfect._replace(
        kept=clipped.efficiency * divide(clipped.totals, kept_totals),
        overall=clipped.efficiency * divide(clipped.totals + totals - kept_totals, totals),
        clipped=clipped.weights,
    )


def dependence_of(x: Tensor, targets: Targets, groups: Tensor, means: Tensor) -> Dependence:
    """A one-way analysis of variance of x [N, p] about its class means [K, p], by group numbers [N]."""
    labels = targets.labels
    classes = targets.classes
    cells, cell_count = numbered(groups * classes + labels)  # each sample's cell, [N]
    class_sizes = count_by_class(labels, classes).to(x)
    cell_sizes = count_by_class(cells, cell_count).to(x)

    own_classmates = cell_sizes[cells] - 1
    own_others = count_by_class(groups, len(groups)).to(x)[groups] - 1
    classmates = divide(sum_by_class(own_classmates, labels, classes), class_sizes)
    others = divide(sum_by_class(own_others, labels, classes), class_sizes)

    has_samples = class_sizes > 0
    freedom = cell_count - int(has_samples.sum())  # the degrees of freedom between the cells of a class
    if freedom:
        between, within = _mean_squares(x, targets, means, cells, cell_sizes, freedom)
        # The correlation's formula is for cells of one size. Where sizes differ, the usual stand-in is
        # (N - sum_k c_k) / freedom, where c_k is the size of a sample's cell, averaged over class k.
        mean_cell_sizes = classmates + has_samples.to(x)  # A cell holds the classmates and the sample itself.
        typical_size = (len(x) - mean_cell_sizes.sum()) / freedom
        correlation = _intraclass_correlation(between, within, typical_size, freedom * x.shape[1])
    else:
        # With one group per class the correlation cannot be estimated. Assume 1 if each group has a single
        # class, like the views of one image, and 0 for mixed groups, like an image's patches.
        correlation = (others == classmates).all().to(x)
    return Dependence(
        correlation=correlation, classmates=classmates, others=others, own_classmates=own_classmates
    )


def _mean_squares(
    x: Tensor, targets: Targets, means: Tensor, cells: Tensor, cell_sizes: Tensor, freedom: int
) -> tuple[Tensor, Tensor]:
    """The mean squares [] between the cells and within them, of x [N, p] less its class means [K, p].

    `cells` [N] numbers each sample's cell, and `cell_sizes` [C] counts their samples.
    """
    cell_sums = x.new_zeros(len(cell_sizes), x.shape[1])
    total_squares = x.new_zeros(())
    for chunk in chunks(*x.shape):
        residuals = x[chunk] - targets.part(chunk).expected(means)  # each sample less its own class's mean
        cell_sums.index_add_(0, cells[chunk], residuals)
        total_squares += residuals.square_().sum()
    between_squares = (cell_sums.norm(dim=1).square() / cell_sizes).sum()
    within_squares = (total_squares - between_squares).clamp(min=0)
    within_freedom = max(len(x) - len(cell_sizes), 1)
    return between_squares / freedom, within_squares / within_freedom


def _intraclass_correlation(between: Tensor, within: Tensor, cell_size: Tensor, freedom: int) -> Tensor:
    """The correlation rho [], from the mean squares between the cells and within them.

    `freedom` counts the degrees of freedom of `between`, over all the features.
    """
    correlation = (between - within) / (between + (cell_size - 1) * within)
    correlation = correlation.nan_to_num(1).clamp(0, 1)
    # A correlation that chance explains counts as 0. Even a small rho would reduce a class that is one large
    # group to a few effective samples, and lower its prior with them.
    relative_error = math.sqrt(2 / freedom)
    is_chance = between < within * (1 + _CHANCE_STANDARD_ERRORS * relative_error)
    return correlation.masked_fill(is_chance, 0)


def numbered(ids: Tensor) -> tuple[Tensor, int]:
    """Renumber group ids [N] from 0, and count the groups. A sample with NO_GROUP is a group of its own."""
    sorted_ids, order = ids.sort(stable=True)
    starts_a_group = sorted_ids == NO_GROUP
    starts_a_group[1:] |= sorted_ids.diff() != 0
    starts_a_group[0] = True
    sorted_numbers = starts_a_group.cumsum(0) - 1
    numbers = sorted_numbers.scatter(0, order, sorted_numbers)  # back in the samples' order
    return numbers, int(starts_a_group.sum())


def one_per_group(targets: Targets, groups: Tensor | None) -> Tensor:
    """Ascending indices of nearly independent samples: the first of each cell.

    They are the indices of all the samples if there are no groups, or too few cells per class.
    """
    everything = indices_of(targets.labels)
    if groups is None:
        return everything
    sorted_cells, order = (groups * targets.classes + targets.labels).sort(stable=True)
    starts_a_cell = sorted_cells.diff(prepend=sorted_cells[:1] - 1) != 0
    firsts = order[starts_a_cell].sort().values
    if len(firsts) < _FEWEST_CELLS_PER_CLASS * len(targets.labels.unique()):
        return everything
    return firsts
