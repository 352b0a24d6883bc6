"""Find the few rows that lie so far out that they would swamp every covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .indexing import count_by_class, order_by_class, row_blocks, take

_FEWEST_ROWS = 8
_CENTER_ROWS = 63
# The fence lies this many times as far above the third quartile as the median lies below it, in
# logarithms. For log-normal distances that is 4.7 standard deviations, so a heavy tail widens it.
_FENCE = 6
# No row is wild unless it lies this many times as far out as the edge of the ordinary rows.
_GAP = 2
_LARGEST_SHARE = 0.05
_BURST_GAP = 4


class Fence(NamedTuple):
    center: Tensor  # [p]
    radii: Tensor  # [K]

    def excludes(self, rows: Tensor, labels: Tensor) -> Tensor:
        """Mask [N] of the wild rows of [N, p]."""
        return _distances(rows, self.center) > self.radii[labels]


def fence_of(rows: Tensor, labels: Tensor, hashes: Tensor, classes: int, *, streaming: bool = False) -> Fence:
    """From rows [N, p]. With `streaming`, they may be the start of a stream rather than a fair sample."""
    some = take(rows, hashes.argsort(stable=True)[:_CENTER_ROWS])
    center = some.T.contiguous().sort(1).values[:, (len(some) - 1) // 2]
    if len(rows) < _FEWEST_ROWS:
        return Fence(center, rows.new_full((classes,), torch.inf))
    # A class that lies far out as a whole, or varies more than the others, is measured by its own median.
    distances, counts = _distances(rows, center), count_by_class(labels, classes)
    middles = (counts.cumsum(0) - counts + (counts - 1) // 2).clamp(min=0)
    units = distances[order_by_class(labels, distances)[middles]].maximum(
        distances.sort().values[len(rows) // 2]
    )
    ratios = (distances / units[labels]).nan_to_num(1).sort().values
    lower, median, upper = (ratios[len(rows) * quarter // 4] for quarter in (1, 2, 3))
    edge = ratios[-1 - min(max(int(_LARGEST_SHARE * len(rows)), 3), len(rows) // 4)]
    reach = (upper * (upper / median) ** _FENCE).maximum(_GAP * edge)
    if streaming:  # A burst of wild rows can fill much of what has come so far, but not the lower half.
        reach = reach.minimum(_BURST_GAP * (median / lower) ** _FENCE)
    reach = reach.nan_to_num(torch.inf).clamp(min=_GAP)
    return Fence(center, (reach * units).masked_fill((counts == 0) | (units == 0), torch.inf))


def _distances(rows: Tensor, center: Tensor) -> Tensor:
    return torch.cat([(block - center).norm(dim=1) for block in rows.split(row_blocks(rows.shape[1]))])
