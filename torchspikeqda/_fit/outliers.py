"""Find the few samples that lie so far from everything that they would swamp every covariance.

An outlier is a sample outside its class's radius around one robust center.

1. Take the coordinate-wise median of a few samples as the center, and measure each sample's distance from it.
2. Give each class a unit of distance: its median distance, or the overall one if that is larger.
3. From the quartiles of the distances in those units, set one threshold. That gives each class its radius.
4. Widen a radius to take in far samples that lie together and share a label, since they are a subclass.
5. With soft labels, spare the samples without which a class would vanish.

For example, if step 3 gives a threshold of 3 units, a class whose median distance is 10 has the radius 30.
A sample beyond that radius is *far*. It is an outlier unless step 4 or 5 saves it.

Axes: N samples, n of them far, p features, and K classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import (
    chunk_size,
    count_by_class,
    divide,
    in_chunks,
    indices_of,
    order_by_class,
    take,
    true_places,
)
from .constants import (
    CLUSTER_REACH,
    CLUSTER_SIZE,
    OUTLIER_BURST_GAP,
    OUTLIER_GAP,
    OUTLIER_SHARE,
    OUTLIER_SPREAD,
    OUTLIER_STREAM_MARGIN,
)
from .moments import Targets

_FEWEST_SAMPLES = 8  # A smaller set has no outliers.
_CENTER_SAMPLES = 63
_OUTLIERS_IN_A_SMALL_SET = 3  # This many are allowed even where OUTLIER_SHARE of the samples is fewer.
_CLUSTER_CANDIDATES = 128  # far samples among which clusters are looked for
# Far samples lie together if they are closer than the larger of these two.
_CLUSTER_RADIUS_IN_UNITS = 2
_CLUSTER_RADIUS_IN_DISTANCES = 0.2  # times their distance from the center
_CLUSTER_PURITY = 0.8  # More than this share of a cluster's weight must have one label.


class Threshold(NamedTuple):
    """A sample is an outlier if it lies farther from the center than its class's radius."""

    center: Tensor  # [p]
    radii: Tensor  # [K]

    def excludes(self, x: Tensor, labels: Tensor) -> Tensor:
        """Mask [N] of the outliers among x [N, p]."""
        return distances_from(x, self.center) > self.radii[labels]


def find_outliers(
    x: Tensor, targets: Targets, hashes: Tensor, *, streaming: bool = False
) -> tuple[Tensor, Threshold]:
    """A mask [N] of the outliers among x [N, p], and the threshold that found them.

    Sorting by the samples' hashes [N] shuffles them, in a way that does not depend on their order. With
    `streaming`, x may be the start of a stream of batches rather than a representative sample. The function
    then skips step 5, and never waits to read a value from the device.
    """
    labels = targets.labels
    shuffled = hashes.argsort(stable=True)
    center = _coordinate_medians(take(x, shuffled[:_CENTER_SAMPLES]))
    unlimited = x.new_full((targets.classes,), torch.inf)
    if len(x) < _FEWEST_SAMPLES:
        return torch.zeros_like(labels, dtype=torch.bool), Threshold(center=center, radii=unlimited)

    distances = distances_from(x, center)
    counts = count_by_class(labels, targets.classes)
    units = _class_units(distances, labels, counts)
    radius_in_units = _threshold_of(distances / units[labels], streaming)
    has_no_unit = (counts == 0) | (units == 0)
    radii = torch.where(has_no_unit, unlimited, radius_in_units * units)

    is_far = distances > radii[labels]
    if streaming or is_far.any():
        # Look for clusters among the first far samples. A stream must not wait for the device, so it cannot
        # count them. `true_places` therefore gives a fixed number of indices, filled up with ordinary
        # samples, which get no weight.
        candidates = shuffled[true_places(is_far[shuffled], _CLUSTER_CANDIDATES)]
        weights = targets.sample_weights(x)
        far_weights = divide(weights * is_far, _median(weights))
        cluster_radii = _radii_around_clusters(
            x=take(x, candidates) - center,
            labels=labels[candidates],
            weights=far_weights[candidates],
            units=units,
        )
        radii = radii.maximum(cluster_radii)

    is_outlier = distances > radii[labels]
    if targets.probabilities is not None and not streaming:
        is_within_reach = distances < CLUSTER_REACH * units[labels]  # Nothing farther out is ever spared.
        is_spared = _carries_a_class(is_outlier, targets.probabilities) & is_within_reach
        is_outlier &= ~is_spared
    return is_outlier, Threshold(center=center, radii=radii)


def distances_from(x: Tensor, center: Tensor) -> Tensor:
    """The distances [N] of x [N, p] from a center [p], computed without a copy of all of x."""

    def of_chunk(chunk: slice) -> Tensor:
        return (x[chunk] - center).norm(dim=1)

    return in_chunks(of_chunk, len(x), chunk_size(x.shape[1]))


def _coordinate_medians(x: Tensor) -> Tensor:
    """The lower median [p] of each feature of x [n, p]."""
    sorted_features = x.T.contiguous().sort(1).values
    return sorted_features[:, (len(x) - 1) // 2]


def _median(values: Tensor) -> Tensor:
    """The upper median [] of values [N]."""
    return values.sort().values[len(values) // 2]


def _class_units(distances: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
    """Each class's median [K] of the distances [N], or the overall median if that is larger.

    So a class that lies far out as a whole, or varies more than the others, is measured by its own median.
    `counts` [K] are the classes' sizes.
    """
    order = order_by_class(labels, distances)
    starts = counts.cumsum(0) - counts
    middles = (starts + (counts - 1) // 2).clamp(min=0)
    class_medians = distances[order[middles]]
    return class_medians.maximum(_median(distances))


def _threshold_of(distances: Tensor, streaming: bool) -> Tensor:
    """The distance [] beyond which a sample is far. It and the distances [N] are in the classes' units."""
    count = len(distances)
    ascending = distances.nan_to_num(1).sort().values
    median = ascending[count // 2]
    third_quartile = ascending[3 * count // 4]
    # On a log scale, this lies OUTLIER_SPREAD times as far above the third quartile as the median lies below.
    threshold = third_quartile * (third_quartile / median) ** OUTLIER_SPREAD

    # Only a few samples can be outliers, and they must stand well apart from all the others.
    most_outliers = max(int(OUTLIER_SHARE * count), _OUTLIERS_IN_A_SMALL_SET)
    most_outliers = min(most_outliers, count // 4)
    farthest_ordinary = ascending[-1 - most_outliers]
    threshold = threshold.maximum(OUTLIER_GAP * farthest_ordinary)

    # A stream may begin with so many outliers that they inflate the third quartile. So apply the same formula
    # one quartile lower, where the median is about 1, and widen the result by OUTLIER_BURST_GAP. The usual
    # threshold still applies where it is smaller, with a margin for the order of arrival.
    if streaming:
        first_quartile = ascending[count // 4]
        from_nearer_half = OUTLIER_BURST_GAP * (median / first_quartile) ** OUTLIER_SPREAD
        threshold = from_nearer_half.minimum(OUTLIER_STREAM_MARGIN * threshold)
    return threshold.nan_to_num(torch.inf).clamp(min=OUTLIER_GAP)


def _radii_around_clusters(x: Tensor, labels: Tensor, weights: Tensor, units: Tensor) -> Tensor:
    """For each class, a radius [K] that takes in its clusters of far samples, or 0 if it has none.

    Args:
        x: The far samples [n, p], measured from the center.
        labels: Their classes [n].
        weights: Their weights [n], where a typical sample has 1.
        units: The classes' units of distance [K].
    """
    distances = x.norm(dim=1)
    unit = units[labels]
    cluster_radius = (_CLUSTER_RADIUS_IN_UNITS * unit).maximum(_CLUSTER_RADIUS_IN_DISTANCES * distances)

    squared_gaps = distances[:, None].square() + distances.square() - 2 * x @ x.T  # [n, n]
    neighbor_weights = (squared_gaps < cluster_radius[:, None].square()) * weights
    same_label_weight = (neighbor_weights * (labels[:, None] == labels)).sum(1)
    is_large = same_label_weight >= CLUSTER_SIZE
    is_pure = same_label_weight > _CLUSTER_PURITY * neighbor_weights.sum(1)
    is_within_reach = distances < CLUSTER_REACH * unit
    needed_radius = torch.where(is_large & is_pure & is_within_reach, distances + cluster_radius, 0)

    # A mask [K, n] takes the place of `scatter_reduce`, which MPS lacks in torch 2.4.
    is_in_class = indices_of(units)[:, None] == labels
    return torch.where(is_in_class, needed_radius, 0).amax(1)


def _carries_a_class(is_outlier: Tensor, probabilities: Tensor) -> Tensor:
    """Mask [N] of the samples with a share in a class that would vanish with the outliers.

    That happens only with soft labels [N, K]. A multi-label head stores its labels in that form.
    """
    remaining_per_class = probabilities.T @ (~is_outlier).to(probabilities)
    would_vanish = remaining_per_class == 0
    return probabilities @ would_vanish.to(probabilities) > 0
