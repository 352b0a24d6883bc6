"""Index arithmetic for rows grouped by class. Nothing here synchronises with the host."""

import torch
from torch import Tensor

_BLOCK_ELEMENTS = 2**22


def row_blocks(width: int) -> int:
    """How many rows of this width to handle at a time, to keep temporaries small."""
    return max(1, _BLOCK_ELEMENTS // width)


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[index] along the first axis, which on a CPU is three times as fast this way."""
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def add_class_rows(rows: Tensor, class_rows: Tensor, labels: Tensor, sign: int) -> None:
    """Add sign * class_rows[labels] to rows [N, p] in place, a block at a time."""
    size = row_blocks(rows.shape[1])
    for block, block_labels in zip(rows.split(size), labels.split(size), strict=True):
        block.add_(take(class_rows, block_labels), alpha=sign)


def spread_evenly(index: Tensor, most: int) -> Tensor:
    """At most `most` entries of a vector, at equal steps."""
    if len(index) <= most:
        return index
    return index[
        torch.arange(len(index), 2 * most * len(index), 2 * len(index), device=index.device) // (2 * most)
    ]


def true_places(mask: Tensor, count: int) -> Tensor:
    """The indices of a mask's `count` true entries. `nonzero` would synchronise."""
    return (~mask).to(torch.uint8).argsort(stable=True)[:count]


def count_by_class(labels: Tensor, classes: int) -> Tensor:
    """Rows a class, [K]. `torch.bincount` would synchronise."""
    return labels.new_zeros(classes).index_add_(0, labels, torch.ones_like(labels))


def sum_by_class(values: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Sum [N, ...] to [K, ...]."""
    return values.new_zeros(classes, *values.shape[1:]).index_add_(0, labels, values)


def order_by_class(labels: Tensor, keys: Tensor) -> Tensor:
    """Indices [N] that sort the rows by class, and by key within a class."""
    order = keys.argsort(stable=True)
    return order[labels[order].argsort(stable=True)]


def place_in_class(sorted_labels: Tensor, classes: int) -> Tensor:
    """Each row's position among the rows of its class, [N]."""
    counts = count_by_class(sorted_labels, classes)
    starts = counts.cumsum(0) - counts
    return torch.arange(len(sorted_labels), device=sorted_labels.device) - starts[sorted_labels]
