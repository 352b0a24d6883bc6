"""Small tensor helpers: working in chunks, choosing and counting samples, and safe division.

Only `places_of` synchronizes with the host. Several of the others replace a torch function that would, or
that some device lacks. Axes: N samples, K classes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_CHUNK_ELEMENTS = 2**20
# The ratio of these two is close to the golden ratio, whose multiples spread most evenly around a circle.
_GOLDEN_STEP = 40_503
_GOLDEN_PERIOD = 65_536


# Working in chunks.


def chunk_size(width: int) -> int:
    """How many samples of this width to handle at a time, to keep temporaries small."""
    return max(1, _CHUNK_ELEMENTS // max(width, 1))


def chunks(samples: int, width: int) -> list[slice]:
    """Slices that cover so many samples of this width, each of `chunk_size` samples."""
    size = chunk_size(width)
    return [slice(start, start + size) for start in range(0, samples, size)]


def in_chunks(compute: Callable[[slice], Tensor], samples: int, size: int) -> Tensor:
    """Join the results [n, ...] of `compute` for each chunk of `size` samples.

    They are written into one tensor. Kept separately, each small result would stop the allocator from reusing
    the freed temporaries beside it, and the process would grow by the size of the whole data.
    """
    first = compute(slice(size))
    if samples <= size:
        return first
    result = first.new_empty(samples, *first.shape[1:])
    result[:size] = first
    for start in range(size, samples, size):
        chunk = slice(start, start + size)
        result[chunk] = compute(chunk)
    return result


# Choosing samples.


def indices_of(values: Tensor) -> Tensor:
    """0, 1, ..., N - 1 for values [N, ...], on their device."""
    return torch.arange(len(values), device=values.device)


def places_of(mask: Tensor) -> Tensor:
    """The indices of the true entries of a mask [N]."""
    return mask.nonzero()[:, 0]


def true_places(mask: Tensor, count: int) -> Tensor:
    """The indices of a mask's first `count` true entries. Unlike `places_of`, it does not synchronize."""
    return (~mask).to(torch.uint8).argsort(stable=True)[:count]


def take(values: Tensor, index: Tensor | slice) -> Tensor:
    """values[index] along the first axis. On a CPU, `index_select` is three times as fast as indexing."""
    if isinstance(index, slice):
        return values[index]
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def take_in_place(values: Tensor, index: Tensor) -> Tensor:
    """values[index] for a matrix that may be overwritten, without a second copy of a large one."""
    is_small = values.numel() <= 16 * _CHUNK_ELEMENTS
    if is_small or len(index) > len(values):
        return take(values, index)
    # Move the chosen rows to the top, a block of columns at a time. `chunks` slices the columns here, so its
    # width is the number of rows. Dividing that by 8 makes each block eight times as large as a usual chunk.
    for columns in chunks(values.shape[1], width=len(values) // 8):
        values[: len(index), columns] = take(values[:, columns], index)
    return values[: len(index)]


def spread_evenly(index: Tensor, most: int) -> Tensor:
    """Thin out indices, or any other tensor [N, ...], to at most `most` entries at equal steps."""
    count = len(index)
    if count <= most:
        return index
    # Entry i is at (i + 1/2) N / most. In integers, that is (2 i + 1) N // (2 most).
    numerators = torch.arange(count, 2 * most * count, 2 * count, device=index.device)
    return take(index, numerators // (2 * most))


def spread_by_weight(weights: Tensor, count: int) -> Tensor:
    """`count` indices at equal steps of the running weight, so each occurs in proportion to its weight."""
    running = running_sum(weights)
    middles = torch.arange(count, dtype=weights.dtype, device=weights.device) + 0.5
    steps = middles * (running[-1] / count)
    return torch.searchsorted(running, steps).clamp(max=len(weights) - 1)


def running_sum(values: Tensor) -> Tensor:
    """The cumulative sum of values [N] that are not negative.

    It adds fixed-point integers, because before torch 2.6 CUDA has no deterministic `cumsum` for floats.
    """
    total = values.sum()
    unit = 2.0**52  # the integer that stands for the total, which gives the precision of float64
    integers = (divide(values, total) * unit).long()
    return integers.cumsum(0).to(values.dtype) / unit * total


def spreading_keys(sorted_labels: Tensor, classes: int) -> Tensor:
    """Keys [N] for choosing a subset of samples that are sorted by class.

    However many of the lowest keys are taken, their samples are spread evenly through each class. A class's
    middle sample has its lowest key.
    """
    places = place_in_class(sorted_labels)
    middles = count_by_class(sorted_labels, classes)[sorted_labels] // 2
    # In effect, a key is the fractional part of the sample's position times the golden ratio.
    keys = places * _GOLDEN_STEP % _GOLDEN_PERIOD
    return keys.masked_fill(places == middles, -1)


# Counting and sorting by class.


def count_by_class(labels: Tensor, classes: int, mask: Tensor | None = None) -> Tensor:
    """The number of samples in each class, [K]. With a mask [N], only those where it is true."""
    # `torch.bincount` would synchronize, and MPS cannot add int64 by index.
    ones = torch.ones_like(labels, dtype=torch.int32) if mask is None else mask.int()
    return sum_by_class(ones, labels, classes).long()


def sum_by_class(values: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Sum the values [N, ...] of each class's samples, [K, ...]."""
    return values.new_zeros(classes, *values.shape[1:]).index_add_(0, labels, values)


def order_by_class(labels: Tensor, keys: Tensor) -> Tensor:
    """Indices [N] that sort the samples by class, and by key within a class."""
    order = keys.argsort(stable=True)
    return order[labels[order].argsort(stable=True)]


def place_in_class(sorted_labels: Tensor) -> Tensor:
    """Each sample's position within its class, from 0, for labels [N] in ascending order."""
    return indices_of(sorted_labels) - torch.searchsorted(sorted_labels, sorted_labels)


def ranks_of(values: Tensor) -> Tensor:
    """The position that each of the values [N] has in ascending order, from 0."""
    return values.argsort(stable=True).argsort()


# Dividing.


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by values that are not negative. 0 / 0, as for a class with no samples, gives 0."""
    return numerator / denominator.clamp(min=1e-30)


def shares_of(values: Tensor) -> Tensor:
    """Values that are not negative, divided by their sum along the last axis."""
    return divide(values, values.sum(-1, keepdim=True))
