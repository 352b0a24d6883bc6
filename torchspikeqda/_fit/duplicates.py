"""Merge the copies of a sample, or tell that equal samples are separate observations."""

import torch
from torch import Tensor

from .._common.indexing import chunk_size, chunks, divide, indices_of, places_of, sum_by_class, take
from .moments import Targets

_MOST_COPIES = 2048


def is_coarse(x: Tensor, labels: Tensor, hashes: Tensor) -> bool:
    """Whether equal samples are separate observations of discrete features, rather than copies.

    Copies stay in their class. Coarse data recurs across classes too, and its features take few values.
    """
    hashes, order = hashes.sort(stable=True)
    is_new = hashes.diff() != 0
    in_another_class = ~is_new & (labels[order].diff() != 0)
    if 10 * in_another_class.sum() <= is_new.sum() + 1:
        return False
    distinct = take(x, order[1:][is_new][:256])
    is_new_value = distinct.sort(0).values.diff(dim=0) != 0
    return x.shape[1] < 4 or bool(is_new_value.float().mean() < 0.5)


def repeated(order: Tensor, targets: Targets) -> tuple[Tensor, Targets]:
    """Split each of the coarse samples `order` into the observations that its weight stands for."""
    weights = targets.weights
    if weights is None:
        return order, targets
    finest = weights.sum() / max(_MOST_COPIES, 4 * len(weights))
    # Where the lightest samples weigh the same, they were seen once. Otherwise all were seen often.
    light = weights.sort().values[: max(2, len(weights) // 8)]
    unit = torch.where(light[-1] < 1.001 * light[0], light[0], 0).maximum(finest)
    copies = (weights / unit).round().clamp(min=1)
    index = indices_of(order).repeat_interleave(copies.long())
    return order[index], targets._replace(weights=weights / copies).part(index)


def merged(
    x: Tensor, order: Tensor, targets: Targets, keys: Tensor, offset: Tensor
) -> tuple[Tensor, Targets]:
    """Make one sample, with their summed weight, of those that are equal up to a backbone's rounding.

    `order` sorts x [N, p] by class and by `keys` [N], and `offset` [p] is what was subtracted to center x.
    """

    def gaps(places: Tensor, units: Tensor | float) -> Tensor:
        """The distances from the samples at these places in the order to the next ones."""
        parts = places.split(chunk_size(x.shape[1]))
        differences = (take(x, order[part + 1]) - take(x, order[part]) for part in parts)
        return torch.cat([difference.div_(units).norm(dim=1) for difference in differences])

    tolerance = 1e-4 * keys[order[1:]]
    may_repeat = (targets.labels.diff() == 0) & (keys[order].diff() <= tolerance)
    suspects = places_of(may_repeat)
    suspects = suspects[gaps(suspects, 1) <= tolerance[suspects]]
    if not len(suspects):
        return order, targets
    # One huge feature must not make the others' differences look like rounding.
    spreads = x.norm(dim=0) / len(x) ** 0.5
    units = spreads + 0.01 * (offset.abs() + spreads.median()) + 1e-30
    is_first = torch.ones_like(order, dtype=torch.bool)
    is_first[suspects + 1] = gaps(suspects, units) > 1e-3 * x.shape[1] ** 0.5
    first = places_of(is_first)
    runs = is_first.cumsum(0) - 1
    weights = sum_by_class(targets.sample_weights(x), runs, len(first))
    soft = targets.probabilities
    if soft is not None:
        soft = divide(sum_by_class(targets.weighted(soft), runs, len(first)), weights[:, None])
    return order[first], Targets(targets.labels[first], targets.classes, weights, soft)


def is_copy(x: Tensor, originals: Tensor) -> Tensor:
    """Mask [M] of the samples x [M, p] that equal one of the originals [N, p], up to rounding."""
    lengths = x.norm(dim=1)
    sorted_lengths, order = originals.norm(dim=1).sort()
    above = torch.searchsorted(sorted_lengths, lengths)
    found = torch.zeros_like(lengths, dtype=torch.bool)
    for step in range(-2, 2):  # A copy has the same length, so only the neighbors in length are compared.
        nearest = order[(above + step) % len(order)]
        for chunk in chunks(*x.shape):
            gaps = take(originals, nearest[chunk]).sub_(x[chunk]).norm(dim=1)
            found[chunk] |= gaps <= 1e-3 * lengths[chunk]
    return found
