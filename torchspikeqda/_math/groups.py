"""How much evidence rows are worth when they come in groups, as views of one image do."""

from typing import NamedTuple

import torch
from torch import Tensor

from .indexing import count_by_class, row_blocks, sum_by_class, take

# The id of a row that belongs to no group.
ALONE = torch.iinfo(torch.int64).min


class Dependence(NamedTuple):
    correlation: (
        Tensor  # rho, []: the share of the variance within a class that a group's rows have in common
    )
    companions: Tensor  # [K]: how many other rows of its class a row's group holds, on average
    neighbours: Tensor  # [K]: the same, counting rows of every class
    own_companions: Tensor  # [N]: how many other rows of its class each row's group holds

    def worth(self, companions: Tensor) -> Tensor:
        """The independent rows that one row stands for (Kish's design effect, inverted)."""
        return 1 / (1 + self.correlation * companions)


def numbered(ids: Tensor) -> tuple[Tensor, int]:
    """Ids [N] as numbers from 0, with one for each row that is alone, and how many numbers there are."""
    ordered, order = ids.sort(stable=True)
    is_new = ordered == ALONE
    is_new[1:] |= ordered.diff() != 0
    is_new[:1] = True
    numbers = is_new.cumsum(0) - 1
    return torch.empty_like(numbers).scatter_(0, order, numbers), int(numbers[-1]) + 1


def dependence_of(rows: Tensor, labels: Tensor, groups: Tensor, means: Tensor) -> Dependence:
    """A one-way analysis of variance of rows [N, p] about their class means [K, p], by group numbers [N]."""
    classes, size = len(means), row_blocks(rows.shape[1])
    cell, cells = numbered(groups * classes + labels)  # A cell is one group's rows of one class.
    sums, total = rows.new_zeros(cells, rows.shape[1]), rows.new_zeros(())
    for block, block_labels, block_cells in zip(*(v.split(size) for v in (rows, labels, cell)), strict=True):
        residuals = block - take(means, block_labels)
        sums.index_add_(0, block_cells, residuals)
        total += residuals.square_().sum()
    counts, cell_sizes = count_by_class(labels, classes), count_by_class(cell, cells).to(rows.dtype)
    group_sizes = count_by_class(groups, len(groups)).to(rows.dtype)
    own = cell_sizes[cell] - 1
    companions = sum_by_class(own, labels, classes) / counts
    neighbours = sum_by_class(group_sizes[groups], labels, classes) / counts - 1
    if cells == classes:
        # With one group a class there is nothing to compare. Groups of one class are taken for views,
        # which are near copies, and mixed groups for pictures, whose patches are not.
        return Dependence((neighbours == companions).all().to(rows.dtype), companions, neighbours, own)
    explained = (sums.norm(dim=1).square() / cell_sizes).sum()
    between = explained / (cells - classes)
    within = (total - explained).clamp(min=0) / max(len(rows) - cells, 1)
    typical_size = (len(rows) - (companions + 1).sum()) / (cells - classes)
    correlation = (between - within) / (between + (typical_size - 1) * within)
    return Dependence(correlation.nan_to_num(1).clamp(0, 1), companions, neighbours, own)
