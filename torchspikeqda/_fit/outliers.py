"""Find the few samples that lie so far from everything that they would swamp every covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import block_size, count_by_class, order_by_class, take, true_places
from .constants import TUNED, Constants
from .moments import Targets

_FEWEST_SAMPLES = 8
_CENTER_SAMPLES = 63
_CLUSTER_CANDIDATES = 128


class Threshold(NamedTuple):
    center: Tensor  # [p]
    radii: Tensor  # [K]

    def excludes(self, x: Tensor, labels: Tensor) -> Tensor:
        """Mask [N] of the outliers among x [N, p]."""
        return _distances(x, self.center) > self.radii[labels]


def find_outliers(
    x: Tensor, targets: Targets, hashes: Tensor, tuned: Constants = TUNED, *, streaming: bool = False
) -> tuple[Tensor, Threshold]:
    """A mask [N] of the outliers among x [N, p], and the threshold that found them.

    With `streaming`, x may be the start of a stream rather than a fair sample, and nothing synchronizes.
    """
    labels = targets.labels
    classes = targets.classes
    shuffled = hashes.argsort(stable=True)
    some = take(x, shuffled[:_CENTER_SAMPLES])
    center = some.T.contiguous().sort(1).values[:, (len(some) - 1) // 2]
    if len(x) < _FEWEST_SAMPLES:
        unbounded = Threshold(center, x.new_full((classes,), torch.inf))
        return torch.zeros_like(labels, dtype=torch.bool), unbounded
    # A class that lies far out as a whole, or varies more than the others, is measured by its own median.
    distances = _distances(x, center)
    counts = count_by_class(labels, classes)
    middles = (counts.cumsum(0) - counts + (counts - 1) // 2).clamp(min=0)
    overall_median = distances.sort().values[len(x) // 2]
    units = distances[order_by_class(labels, distances)[middles]].maximum(overall_median)
    ratios = (distances / units[labels]).nan_to_num(1).sort().values
    lower, median, upper = (ratios[len(x) * quarter // 4] for quarter in (1, 2, 3))
    edge = ratios[-1 - min(max(int(tuned.outlier_share * len(x)), 3), len(x) // 4)]
    reach = (upper * (upper / median) ** tuned.outlier_spread).maximum(tuned.outlier_gap * edge)
    if streaming:  # A burst of outliers can fill much of what has come so far, but not the lower half.
        reach = reach.minimum(tuned.outlier_burst_gap * (median / lower) ** tuned.outlier_spread)
    reach = reach.nan_to_num(torch.inf).clamp(min=tuned.outlier_gap)
    radii = (reach * units).masked_fill((counts == 0) | (units == 0), torch.inf)
    far = distances > radii[labels]
    if streaming or far.any():
        index = shuffled[true_places(far[shuffled], _CLUSTER_CANDIDATES)]
        weights = torch.ones_like(distances) if targets.weights is None else targets.weights
        weights = weights[index] * far[index] / weights.sort().values[len(x) // 2].clamp(min=1e-30)
        extents = _cluster_extents(take(x, index) - center, labels[index], weights, units, tuned)
        radii = radii.scatter_reduce(0, labels[index], extents, "amax")
    return distances > radii[labels], Threshold(center, radii)


def _cluster_extents(x: Tensor, labels: Tensor, weights: Tensor, units: Tensor, tuned: Constants) -> Tensor:
    """For far samples x [n, p], a radius [n] that takes in each one's cluster, or 0 if it has none."""
    lengths = x.norm(dim=1)
    unit = units[labels]
    radius = (2 * unit).maximum(0.2 * lengths)
    gaps = lengths[:, None].square() + lengths.square() - 2 * x @ x.T
    near = (gaps < radius[:, None].square()) * weights
    alike = (near * (labels[:, None] == labels)).sum(1)
    clustered = (alike >= tuned.cluster_size) & (alike > 0.8 * near.sum(1))
    return torch.where(clustered & (lengths < tuned.cluster_reach * unit), lengths + radius, 0)


def _distances(x: Tensor, center: Tensor) -> Tensor:
    return torch.cat([(block - center).norm(dim=1) for block in x.split(block_size(x.shape[1]))])
