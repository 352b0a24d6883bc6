"""Merge the copies of a sample into one with their summed weight, so that they stay in one fold.

In cross-validation, a copy in the training set would give away a held-out sample's label. Samples that are
exactly equal and have the same label and group were merged while they were collected. So two kinds of repeats
arrive here: equal samples with different labels or groups, and copies that differ by rounding, as when a
backbone embeds one picture in two different batches. Preprocessing takes these steps:

1. `class_keys` gives each sample a *key*: its distance from a point near its class mean. Copies have nearly
   the same key, so they become neighbors when the caller sorts the samples by class and key.
2. `is_coarse` recognizes discrete data, such as yes-or-no answers, in which equal samples are separate
   observations. Those should not stay merged, so `repeated` splits them up again.
3. For any other data, `merged` joins the neighbors that differ only by rounding. `first_copies` finds them.

`is_copy` is apart from these steps. It looks for the copies of one set of samples in another.

The samples x are never moved. `order` holds their indices in sorted order, and a *place* is a position in
`order`, so the sample at place i is x[order[i]]. `Targets` holds the labels and the weights, by place.

Axes: N samples, n places, m pairs of places, and p features.
"""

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
    of_distance: float  # their Euclidean distance, also as a share of the key
    of_units: float  # their root-mean-square difference, with each feature divided by about its spread
    neighbors: int  # how many places apart they may be in the sorted order


# For embeddings that were computed in single precision, and in half precision.
_SINGLE = _Rounding(of_key=1e-4, of_distance=1e-4, of_units=1e-3, neighbors=1)
_HALF = _Rounding(of_key=0.02, of_distance=0.08, of_units=0.08, neighbors=64)
# The search for half-precision copies is costly, so it runs only if a test on a few samples finds some.
_TESTED_SAMPLES = 48
_TESTED_NEIGHBORS = 8
_FEWEST_PAIRS = 3  # of close samples, that the test must find
# The pairs' differences must look random, with a mean squared cosine below this. Random directions in d
# dimensions have 1 / d.
_MOST_ALIGNMENT = 0.12
_LARGEST_SHARE = 0.4  # of a class, that one sample's half-precision copies may make up
_MOST_COPIES = 2048  # Repeating n discrete samples gives at most about this many, or 4 n if that is more.
_ANCHOR_SHARE = 0.9  # The keys are measured from this multiple of the class mean.
_SAMPLES_TO_JUDGE_DISCRETENESS = 256
_FEWEST_FEATURES_TO_JUDGE = 4  # With fewer, repeats across classes alone show that the data is discrete.
# Data can be discrete only if more than one in this many distinct samples recurs in another class.
_DISTINCT_PER_REPEAT = 10
_COPY_TOLERANCE = 1e-3  # of `is_copy`, as a share of the sample's length


def class_keys(x: Tensor, labels: Tensor, classes: int) -> Tensor:
    """The distance [N] of each of the centered samples x [N, p] from a point near its class mean.

    The mean itself would not do: the two samples of a class of two would get the same key.
    """
    class_sizes = count_by_class(labels, classes).clamp(min=1)
    anchors = _ANCHOR_SHARE * sum_by_class(x, labels, classes) / class_sizes[:, None]

    def keys_of(chunk: slice) -> Tensor:
        return take(anchors, labels[chunk]).sub_(x[chunk]).norm(dim=1)

    return in_chunks(keys_of, len(x), chunk_size(x.shape[1]))


def is_coarse(x: Tensor, labels: Tensor, hashes: Tensor) -> bool:
    """Whether x [N, p] is discrete data, in which equal samples are separate observations and not copies.

    Copies of one input have the same label. So the data counts as discrete if equal samples often have
    different labels, and its features take few values. Equal samples have equal hashes [N].
    """
    sorted_hashes, order = hashes.sort(stable=True)
    differs_from_previous = sorted_hashes.diff() != 0
    repeats_in_another_class = ~differs_from_previous & (labels[order].diff() != 0)
    distinct_count = differs_from_previous.sum() + 1
    if _DISTINCT_PER_REPEAT * repeats_in_another_class.sum() <= distinct_count:
        return False
    if x.shape[1] < _FEWEST_FEATURES_TO_JUDGE:
        return True

    # In discrete data, most of a feature's values also occur in another of the distinct samples.
    distinct = order[1:][differs_from_previous]
    sorted_features = take(x, distinct[:_SAMPLES_TO_JUDGE_DISCRETENESS]).sort(0).values
    is_new_value = sorted_features.diff(dim=0) != 0
    return bool(is_new_value.float().mean() < 0.5)


def repeated(order: Tensor, targets: Targets) -> tuple[Tensor, Targets]:
    """For discrete data, split each of the samples `order` [n] into the observations that it stands for.

    Samples that were seen 1, 1, 2 and 4 times arrive with weights such as 0.5, 0.5, 1 and 2. They become 8
    samples of weight 0.5. Returns the longer order, in which indices repeat, and its targets.
    """
    weights = targets.weights
    if weights is None:
        return order, targets
    copies = (weights / _weight_of_one_observation(weights)).round().clamp(min=1)
    places = indices_of(order).repeat_interleave(copies.long())
    return order[places], targets._replace(weights=weights / copies).part(places)


def _weight_of_one_observation(weights: Tensor) -> Tensor:
    """A guess at the weight [] of a sample that was seen once, from weights [n] that have been rescaled.

    If many samples tie for the least weight, they were probably each seen once, so that weight is the answer.
    "Many" is an eighth of them, and at least two. Without such a tie the answer is unknown, and the samples
    are split as finely as is affordable: into parts of weight `least_affordable`. That is also a floor on the
    answer in a tie, so that the number of samples stays bounded.
    """
    least_affordable = weights.sum() / max(_MOST_COPIES, 4 * len(weights))
    lightest = weights.sort().values[: max(2, len(weights) // 8)]
    are_tied = lightest[-1] < 1.001 * lightest[0]
    return torch.where(are_tied, lightest[0], 0).maximum(least_affordable)


def merged(
    x: Tensor, order: Tensor, targets: Targets, keys: Tensor, offset: Tensor, in_half_precision: bool
) -> tuple[Tensor, Targets]:
    """Make one sample, with their summed weight, of the samples of a class that are copies of each other.

    The arguments are those of `first_copies`, with `targets` for its `labels`. Soft labels are averaged by
    weight. Returns the shorter order and its targets.
    """
    first = first_copies(x, order, targets.labels, keys, offset, in_half_precision)
    if first is None:
        return order, targets
    is_first = first == indices_of(first)
    kept = places_of(is_first)
    new_places = (is_first.cumsum(0) - 1)[first]  # where each sample's first copy is among the kept ones

    # `sum_by_class` sums by any index. Here it sums over the copies of each kept sample.
    weights = sum_by_class(targets.sample_weights(like=x), new_places, len(kept))
    probabilities = None
    if targets.probabilities is not None:
        sums = sum_by_class(targets.weighted(targets.probabilities), new_places, len(kept))
        probabilities = divide(sums, weights[:, None])
    return order[kept], Targets(targets.labels[kept], targets.classes, weights, probabilities)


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
        For example [0, 1, 1, 3], if only the places 1 and 2 hold copies. None if no sample has a copy.
    """
    samples = _Sorted(x, order, labels, keys[order], offset)
    if in_half_precision and _shows_half_precision_copies(samples):
        return _first_within(samples, _HALF)
    return _first_within(samples, _SINGLE)


def is_copy(x: Tensor, originals: Tensor) -> Tensor:
    """Mask [M] of the samples x [M, p] that equal one of the originals [N, p], up to rounding.

    A copy has its original's length, so each sample is compared only with the four originals around it in
    the order of length.
    """
    lengths = x.norm(dim=1)
    sorted_lengths, by_length = originals.norm(dim=1).sort()
    next_longer = torch.searchsorted(sorted_lengths, lengths)
    has_original = torch.zeros_like(lengths, dtype=torch.bool)
    for step in (-2, -1, 0, 1):
        neighbors = by_length[(next_longer + step) % len(by_length)]
        for chunk in chunks(*x.shape):
            gaps = take(originals, neighbors[chunk]).sub_(x[chunk]).norm(dim=1)
            has_original[chunk] |= gaps <= _COPY_TOLERANCE * lengths[chunk]
    return has_original


class _Pairs(NamedTuple):
    """Pairs of places, sorted by the later one, and then from the nearest earlier one to the farthest."""

    later: Tensor  # [m]
    earlier: Tensor  # [m]

    def part(self, index: Tensor | slice) -> "_Pairs":
        return _Pairs(later=self.later[index], earlier=self.earlier[index])


class _Sorted(NamedTuple):
    """The arguments of `first_copies`, with the keys in sorted order too."""

    x: Tensor
    order: Tensor
    labels: Tensor
    keys: Tensor
    offset: Tensor

    def close_pairs(self, places: Tensor, rounding: _Rounding) -> _Pairs:
        """The pairs of one of these places and an earlier neighbor whose samples differ only by rounding.

        There are three tests, from the cheapest to the costliest: of the keys, of the plain distance, and of
        the distance in each feature's own unit.
        """
        pairs = self._neighbors_of_similar_key(places, rounding)

        is_close = self.distances(pairs, units=1) <= rounding.of_distance * self.keys[pairs.later]
        pairs = pairs.part(places_of(is_close))
        if not len(pairs.later):
            return pairs

        features = self.x.shape[1]
        return pairs.part(self.distances(pairs, self.units()) <= rounding.of_units * features**0.5)

    def differences(self, pairs: _Pairs) -> Tensor:
        """The later sample less the earlier one, [m, p]."""
        return take(self.x, self.order[pairs.later]) - take(self.x, self.order[pairs.earlier])

    def distances(self, pairs: _Pairs, units: Tensor | float) -> Tensor:
        """The lengths [m] of the differences, with each feature divided by its unit."""

        def of_chunk(chunk: slice) -> Tensor:
            return self.differences(pairs.part(chunk)).div_(units).norm(dim=1)

        return in_chunks(of_chunk, len(pairs.later), chunk_size(self.x.shape[1]))

    def units(self) -> Tensor:
        """Each feature's own unit [p]. In one common unit, a huge feature would hide the others' differences.

        The unit is the feature's standard deviation, plus two small terms. Without those, mere rounding in a
        nearly constant feature would look like a real difference. One is 1% of the feature's mean before
        centering, since rounding errors grow with a number's size. The other is 1% of the features' median
        standard deviation.
        """
        spreads = self.x.norm(dim=0) / len(self.x) ** 0.5
        return spreads + 0.01 * (self.offset.abs() + spreads.median()) + 1e-30

    def _neighbors_of_similar_key(self, places: Tensor, rounding: _Rounding) -> _Pairs:
        """Each of the places with the few before it that have its class, and nearly its key."""
        steps_back = 1 + torch.arange(rounding.neighbors, device=places.device)
        later = places.repeat_interleave(rounding.neighbors)
        earlier = (places[:, None] - steps_back).flatten()
        exists = earlier >= 0
        earlier = earlier.clamp(min=0)
        has_same_class = self.labels[later] == self.labels[earlier]
        has_similar_key = self.keys[later] - self.keys[earlier] <= rounding.of_key * self.keys[later]
        return _Pairs(later, earlier).part(places_of(exists & has_same_class & has_similar_key))


def _shows_half_precision_copies(samples: _Sorted) -> bool:
    """Whether a few of the samples have neighbors that differ from them as rounding would make them.

    Data that varies in only a few dimensions has close neighbors too. But their differences all lie in those
    few dimensions, whereas rounding errors point in unrelated directions. So the directions are compared.
    """
    tested = spread_evenly(indices_of(samples.order), _TESTED_SAMPLES)
    pairs = samples.close_pairs(tested, _HALF._replace(neighbors=_TESTED_NEIGHBORS))
    if len(pairs.later) < _FEWEST_PAIRS:
        return False

    # Keep one pair for each tested sample, since the differences from one sample are correlated.
    is_first_of_its_sample = pairs.later.diff(prepend=pairs.later[:1] - 1) != 0
    pairs = pairs.part(places_of(is_first_of_its_sample))
    count = len(pairs.later)
    if count < _FEWEST_PAIRS:
        return False
    directions = F.normalize(samples.differences(pairs) / samples.units())
    cosines = (directions @ directions.T).fill_diagonal_(0)
    return bool(cosines.square().sum() < _MOST_ALIGNMENT * count * (count - 1))


def _first_within(samples: _Sorted, rounding: _Rounding) -> Tensor | None:
    """For each place, the first place [n] of a copy within this rounding. None if no sample has one."""
    places = indices_of(samples.order)
    parts = [samples.close_pairs(chunk, rounding) for chunk in places.split(chunk_size(rounding.neighbors))]
    later = torch.cat([pairs.later for pairs in parts])
    earlier = torch.cat([pairs.earlier for pairs in parts])
    if not len(later):
        return None

    # Each sample points to its earliest close neighbor, which is in the last of its pairs, or else to itself.
    is_last_of_its_sample = later.diff(append=later[-1:] + 1) != 0
    first = places.scatter(0, later[is_last_of_its_sample], earlier[is_last_of_its_sample])
    # Following the pointers, twice as far in each step, leads to the first copy.
    for _ in range(len(first).bit_length()):
        first = first[first]
    if rounding is _SINGLE:
        return first

    # If one sample and its supposed copies make up much of a class, they are more likely a tight cluster,
    # which the wide tolerance of half precision has let through. Each of them then stays a sample of its own.
    copies = count_by_class(first, len(first))[first]
    classes = int(samples.labels[-1]) + 1
    class_sizes = count_by_class(samples.labels, classes)[samples.labels]
    return torch.where(copies > _LARGEST_SHARE * class_sizes, places, first)
