"""Find the few samples that lie so far from everything that they would swamp every covariance."""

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

_FEWEST_SAMPLES = 8
_CENTER_SAMPLES = 63
_CLUSTER_CANDIDATES = 128


class Threshold(NamedTuple):
    center: Tensor  # [p]
    radii: Tensor  # [K]

    def excludes(self, x: Tensor, labels: Tensor) -> Tensor:
        """Mask [N] of the outliers among x [N, p]."""
        return distances_from(x, self.center) > self.radii[labels]


def find_outliers(
    x: Tensor, targets: Targets, hashes: Tensor, *, streaming: bool = False
) -> tuple[Tensor, Threshold]:
    """A mask [N] of the outliers among x [N, p], and the threshold that found them.

    With `streaming`, x may be the start of a stream rather than a representative sample, and the function
    avoids host synchronizations.
    """
    labels = targets.labels
    shuffled = hashes.argsort(stable=True)
    some = take(x, shuffled[:_CENTER_SAMPLES])
    center = some.T.contiguous().sort(1).values[:, (len(some) - 1) // 2]
    distances = distances_from(x, center)
    radii = x.new_full((targets.classes,), torch.inf)
    if len(x) < _FEWEST_SAMPLES:
        return torch.zeros_like(labels, dtype=torch.bool), Threshold(center, radii)

    # A class that lies far out as a whole, or varies more than the others, is measured by its own median.
    counts = count_by_class(labels, targets.classes)
    middles = (counts.cumsum(0) - counts + (counts - 1) // 2).clamp(min=0)
    units = distances[order_by_class(labels, distances)[middles]].maximum(_median(distances))
    reach = _reach(distances / units[labels], streaming)
    radii = torch.where((counts == 0) | (units == 0), radii, reach * units)
    far = distances > radii[labels]
    if streaming or far.any():
        index = shuffled[true_places(far[shuffled], _CLUSTER_CANDIDATES)]
        weights = targets.sample_weights(x)
        weights = divide(weights * far, _median(weights))[index]
        extents = _cluster_extents(take(x, index) - center, labels[index], weights, units)
        # A mask [K, candidates] takes the place of `scatter_reduce`, which MPS lacks in torch 2.4.
        is_member = indices_of(radii)[:, None] == labels[index]
        radii = radii.maximum(torch.where(is_member, extents, 0).amax(1))
    is_outlier = distances > radii[labels]
    if targets.probabilities is not None and not streaming:
        is_outlier &= ~(_carries_a_class(is_outlier, targets) & (distances < CLUSTER_REACH * units[labels]))
    return is_outlier, Threshold(center, radii)


def _carries_a_class(is_outlier: Tensor, targets: Targets) -> Tensor:
    """Mask [N] of the samples with a share in a class that would vanish with the outliers.

    That happens only with soft labels, which is how the tags of a multi-label head are stored.
    """
    assert targets.probabilities is not None
    is_lost = targets.probabilities.T @ (~is_outlier).to(targets.probabilities) == 0
    return targets.probabilities @ is_lost.to(targets.probabilities) > 0


def _reach(ratios: Tensor, streaming: bool) -> Tensor:
    """The outlier threshold [], from the samples' distances `ratios` [N]. Both are in median distances."""
    count = len(ratios)
    ratios = ratios.nan_to_num(1).sort().values
    lower, median, upper = (ratios[count * quarter // 4] for quarter in (1, 2, 3))
    most_outliers = min(max(int(OUTLIER_SHARE * count), 3), count // 4)
    reach = upper * (upper / median) ** OUTLIER_SPREAD
    reach = reach.maximum(OUTLIER_GAP * ratios[-1 - most_outliers])
    # A stream may begin with many outliers, so also estimate the threshold from the nearer half alone.
    if streaming:
        burst_reach = OUTLIER_BURST_GAP * (median / lower) ** OUTLIER_SPREAD
        reach = burst_reach.minimum(OUTLIER_STREAM_MARGIN * reach)
    return reach.nan_to_num(torch.inf).clamp(min=OUTLIER_GAP)


def _median(values: Tensor) -> Tensor:
    return values.sort().values[len(values) // 2]


def _cluster_extents(x: Tensor, labels: Tensor, weights: Tensor, units: Tensor) -> Tensor:
    """For far samples x [n, p], a radius [n] that takes in each one's cluster, or 0 if it has none."""
    lengths = x.norm(dim=1)
    unit = units[labels]
    radius = (2 * unit).maximum(0.2 * lengths)
    gaps = lengths[:, None].square() + lengths.square() - 2 * x @ x.T
    near = (gaps < radius[:, None].square()) * weights
    alike = (near * (labels[:, None] == labels)).sum(1)
    clustered = (alike >= CLUSTER_SIZE) & (alike > 0.8 * near.sum(1))
    return torch.where(clustered & (lengths < CLUSTER_REACH * unit), lengths + radius, 0)


def distances_from(x: Tensor, center: Tensor) -> Tensor:
    return in_chunks(lambda chunk: (x[chunk] - center).norm(dim=1), len(x), chunk_size(x.shape[1]))
