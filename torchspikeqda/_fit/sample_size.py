"""The effective sample size: how many independent, equally weighted samples a class's samples amount to.

The *efficiency* is the effective sample size per unit of weight. Two things lower it:

1. Unequal weights w, by Kish's formula (sum w)^2 / sum w^2. `weights.py` computes that part.
2. Groups of correlated samples, such as the views of one image. A sample with m others in its group counts as
   1 / (1 + rho m) of a sample. A one-way analysis of variance estimates the correlation rho.

Preprocessing calls `efficiency_of`, which combines the two. A *cell* is one group's samples of one class, and
a sample's *classmates* are the others in its cell. Samples *past the memory budget* did not fit into memory,
and remain only in the sums. A *heavy* sample weighs many times what is usual in its class.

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
    """The effective sample size per unit of weight, and the factors that it is made of."""

    kept: Tensor  # of the samples in memory, [K]
    overall: Tensor  # of those and the ones past the memory budget, [K]
    grouping: Tensor  # the factor of `kept` that is due to groups, [K]
    frequency: Tensor  # what a unit of weight counts towards the class frequencies, [K]
    clipped: Tensor | None  # the weights without a heavy sample's excess, [N]
    each: Tensor | None  # each sample's own 1 / (1 + rho m), for its m classmates, [N]
    independence: Tensor | None = None  # the same, where m counts its group's samples of every class, [N]


class Dependence(NamedTuple):
    """How strongly the samples of a group are correlated, and how large the groups are."""

    correlation: Tensor  # rho, []: the share of the within-class variance that a group has in common
    classmates: Tensor  # [K]: how many other samples of its class a sample's group holds, on average
    others: Tensor  # [K]: the same, counting samples of every class
    own_classmates: Tensor  # [N]: how many classmates each sample has

    def efficiency(self, others: Tensor) -> Tensor:
        """1 / (1 + rho m), the inverse of Kish's design effect, for samples with m `others` in a group."""
        return 1 / (1 + self.correlation * others)


def efficiency_of(
    x: Tensor, targets: Targets, groups: Tensor | None, kept: Moments, totals: Tensor
) -> Efficiency:
    """The efficiency of a training set.

    Args:
        x: The samples in memory [N, p].
        targets: Their labels and weights.
        groups: Their group numbers [N].
        kept: Their moments.
        totals: The classes' weights [K], including the samples past the memory budget.
    """
    efficiency = _efficiency_of_weights(targets, kept.totals, totals)
    if groups is None:
        return efficiency

    dependence = dependence_of(x, targets, groups, kept.means)
    # Past the memory budget, the groups are this many times as large as their parts in memory, [K].
    seen_per_kept = divide(totals, kept.totals).clamp(max=_MOST_SEEN_PER_KEPT)
    grouping = dependence.efficiency(dependence.classmates)
    others_in_group = count_by_class(groups, len(groups))[groups] - 1
    return Efficiency(
        kept=efficiency.kept * grouping,
        overall=efficiency.overall * dependence.efficiency(seen_per_kept * dependence.classmates),
        grouping=grouping,
        frequency=dependence.efficiency(seen_per_kept * dependence.others),
        clipped=efficiency.clipped,
        each=dependence.efficiency(dependence.own_classmates),
        independence=dependence.efficiency(others_in_group),
    )


def _efficiency_of_weights(targets: Targets, kept_totals: Tensor, totals: Tensor) -> Efficiency:
    """The efficiency if there were no groups. The totals [K] are of the samples in memory, and of all."""
    ones = torch.ones_like(totals)
    perfect = Efficiency(kept=ones, overall=ones, grouping=ones, frequency=ones, clipped=None, each=None)
    if targets.weights is None:
        return perfect
    # `clipped` has the weights with the heavy samples cut down, their totals, and Kish's efficiency of them.
    # A heavy sample's excess weight counts for nothing. The weight past the memory budget counts in full.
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
    freedom = cell_count - int(has_samples.sum())  # of the variance between the cells
    if freedom:
        between, within = _mean_squares(x, targets, means, cells, cell_sizes, freedom)
        # The correlation's formula is for cells of one size. Where sizes differ, the usual stand-in is
        # (N - sum_k c_k) / freedom, where c_k is the size of a sample's cell, averaged over class k.
        mean_cell_sizes = classmates + has_samples.to(x)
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
    # A correlation that chance explains counts as 0. It would shrink a class in one large group to a few
    # samples, and its prior with it.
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
    """Ascending indices of the first sample of each cell, or of all the samples if that leaves too few."""
    everything = indices_of(targets.labels)
    if groups is None:
        return everything
    sorted_cells, order = (groups * targets.classes + targets.labels).sort(stable=True)
    starts_a_cell = sorted_cells.diff(prepend=sorted_cells[:1] - 1) != 0
    firsts = order[starts_a_cell].sort().values
    if len(firsts) < _FEWEST_CELLS_PER_CLASS * len(targets.labels.unique()):
        return everything
    return firsts
