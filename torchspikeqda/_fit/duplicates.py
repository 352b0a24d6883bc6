"""Merge repeated copies of a sample, unless equal samples are separate observations of discrete data."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import (
    chunk_size,
    chunks,
    count_by_class,
    divide,
    in_chunks,
    indices_of,
    places_of,
    spread_evenly,
    sum_by_class,
    take,
)
from .moments import Targets


class _Rounding(NamedTuple):
    """How far two embeddings of the same input may lie apart."""

    of_key: float  # the difference of their keys, as a share of the key
    of_distance: float  # their distance, as a share of the key
    of_units: float  # their root-mean-square difference, in each feature's own unit
    neighbors: int  # how many places apart they may be in the sorted order


_SINGLE = _Rounding(of_key=1e-4, of_distance=1e-4, of_units=1e-3, neighbors=1)
_HALF = _Rounding(of_key=0.02, of_distance=0.08, of_units=0.08, neighbors=64)
# The search for half-precision copies is costly, so it runs only if a test on a few samples finds some.
_TESTED_SAMPLES = 48
_TESTED_NEIGHBORS = 8
_FEWEST_PAIRS = 3
_MOST_ALIGNMENT = 0.12  # the mean squared cosine of the pairs' differences, which is 1 / d in d dimensions
_LARGEST_SHARE = 0.4
_MOST_COPIES = 2048


def class_keys(x: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Each sample's distance from a point near its class mean.

    The mean itself would not do: the two samples of a class of two would get the same key.
    """
    anchors = 0.9 * sum_by_class(x, labels, classes) / count_by_class(labels, classes).clamp(min=1)[:, None]
    size = chunk_size(x.shape[1])
    return in_chunks(lambda chunk: take(anchors, labels[chunk]).sub_(x[chunk]).norm(dim=1), len(x), size)


def is_coarse(x: Tensor, labels: Tensor, hashes: Tensor) -> bool:
    """Whether equal samples are separate observations of discrete features, rather than copies.

    Copies of one input have the same label. Discrete data also repeats across classes, and its features take
    few values.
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
    """For discrete data, repeat each of the samples `order` as often as its weight says that it was seen."""
    weights = targets.weights
    if weights is None:
        return order, targets
    finest = weights.sum() / max(_MOST_COPIES, 4 * len(weights))
    # If the lightest samples all weigh the same, that is the weight of one observation. Otherwise use the
    # finest unit that keeps the number of samples bounded.
    light = weights.sort().values[: max(2, len(weights) // 8)]
    unit = torch.where(light[-1] < 1.001 * light[0], light[0], 0).maximum(finest)
    copies = (weights / unit).round().clamp(min=1)
    index = indices_of(order).repeat_interleave(copies.long())
    return order[index], targets._replace(weights=weights / copies).part(index)


def merged(
    x: Tensor, order: Tensor, targets: Targets, keys: Tensor, offset: Tensor, in_half_precision: bool
) -> tuple[Tensor, Targets]:
    """Make one sample, with their summed weight, of the samples of a class that are copies of each other.

    The arguments are those of `first_copies`. `targets` follow the `order`.
    """
    first = first_copies(x, order, targets.labels, keys, offset, in_half_precision)
    if first is None:
        return order, targets
    is_first = first == indices_of(first)
    kept = places_of(is_first)
    numbers = (is_first.cumsum(0) - 1)[first]
    weights = sum_by_class(targets.sample_weights(x), numbers, len(kept))
    soft = targets.probabilities
    if soft is not None:
        soft = divide(sum_by_class(targets.weighted(soft), numbers, len(kept)), weights[:, None])
    return order[kept], Targets(targets.labels[kept], targets.classes, weights, soft)


def first_copies(
    x: Tensor, order: Tensor, labels: Tensor, keys: Tensor, offset: Tensor, in_half_precision: bool
) -> Tensor | None:
    """For each place in the order, the first place [n] that holds the same sample, up to rounding.

    Args:
        x: Centered samples [N, p].
        order: Indices [n] that sort them by class and by key, which puts copies close together.
        labels: The classes [n], in that order. Copies are looked for within a class.
        keys: Each sample's distance [N] from a point near its class mean.
        offset: What was subtracted to center x, [p].
        in_half_precision: Whether to allow for the rounding of a backbone in half precision too.

    Returns:
        None if no sample has a copy.
    """
    samples = _Sorted(x, order, labels, keys[order], offset)
    if in_half_precision and _shows_half_precision_copies(samples):
        return _first_within(samples, _HALF)
    return _first_within(samples, _SINGLE)


class _Sorted(NamedTuple):
    """The arguments of `first_copies`, with the keys in sorted order too."""

    x: Tensor
    order: Tensor
    labels: Tensor
    keys: Tensor
    offset: Tensor

    def differences(self, places: Tensor, others: Tensor) -> Tensor:
        return take(self.x, self.order[places]) - take(self.x, self.order[others])

    def distances(self, places: Tensor, others: Tensor, units: Tensor | float) -> Tensor:
        def of_chunk(chunk: slice) -> Tensor:
            return self.differences(places[chunk], others[chunk]).div_(units).norm(dim=1)

        return in_chunks(of_chunk, len(places), chunk_size(self.x.shape[1]))

    def units(self) -> Tensor:
        """Each feature's own scale [p], or one huge feature would make all others look like rounding."""
        spreads = self.x.norm(dim=0) / len(self.x) ** 0.5
        return spreads + 0.01 * (self.offset.abs() + spreads.median()) + 1e-30

    def close_pairs(self, places: Tensor, rounding: _Rounding) -> tuple[Tensor, Tensor]:
        """The pairs of one of these places and an earlier neighbor whose samples differ only by rounding."""
        steps = 1 + torch.arange(rounding.neighbors, device=places.device)
        earlier = (places[:, None] - steps).flatten()
        later = places.repeat_interleave(rounding.neighbors)
        is_neighbor = earlier >= 0
        earlier = earlier.clamp(min=0)
        is_neighbor &= self.labels[later] == self.labels[earlier]
        is_neighbor &= self.keys[later] - self.keys[earlier] <= rounding.of_key * self.keys[later]
        suspects = places_of(is_neighbor)
        later = later[suspects]
        earlier = earlier[suspects]
        close = places_of(self.distances(later, earlier, 1) <= rounding.of_distance * self.keys[later])
        later = later[close]
        earlier = earlier[close]
        if not len(close):
            return later, earlier
        is_close = self.distances(later, earlier, self.units()) <= rounding.of_units * self.x.shape[1] ** 0.5
        return later[is_close], earlier[is_close]


def _shows_half_precision_copies(samples: _Sorted) -> bool:
    """Whether a few of the samples have neighbors that differ from them as rounding would make them.

    Rounding errors point in unrelated directions. Close neighbors in data of a few dimensions do not.
    """
    tested = spread_evenly(indices_of(samples.order), _TESTED_SAMPLES)
    later, earlier = samples.close_pairs(tested, _HALF._replace(neighbors=_TESTED_NEIGHBORS))
    if len(later) < _FEWEST_PAIRS:
        return False
    one_each = places_of(later.diff(prepend=later[:1] - 1) != 0)
    count = len(one_each)
    errors = F.normalize(samples.differences(later[one_each], earlier[one_each]) / samples.units())
    squared_cosines = (errors @ errors.T).fill_diagonal_(0).square().sum()
    return count >= _FEWEST_PAIRS and bool(squared_cosines < _MOST_ALIGNMENT * count * (count - 1))


def _first_within(samples: _Sorted, rounding: _Rounding) -> Tensor | None:
    """The result of `first_copies`, for one kind of rounding."""
    places = indices_of(samples.order)
    pairs = [samples.close_pairs(part, rounding) for part in places.split(chunk_size(rounding.neighbors))]
    later, earlier = map(torch.cat, zip(*pairs, strict=True))
    if not len(later):
        return None
    # Each sample points to its earliest close neighbor, which is the last of its pairs. Following the
    # pointers, twice as far in each step, leads to the first copy.
    is_last = later.diff(append=later[-1:] + 1) != 0
    first = places.scatter(0, later[is_last], earlier[is_last])
    for _ in range(len(first).bit_length()):
        first = first[first]
    if rounding is _SINGLE:
        return first
    # If one sample and its supposed copies make up much of a class, they are more likely a tight cluster.
    sizes = count_by_class(first, len(first))[first]
    class_sizes = count_by_class(samples.labels, int(samples.labels[-1]) + 1)[samples.labels]
    return torch.where(sizes > _LARGEST_SHARE * class_sizes, places, first)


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
