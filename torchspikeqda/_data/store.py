"""Keep samples while they fit a capacity, and after that a subset of them and the moments of the others.

The subset is each class's lowest hashes. So it is even across the classes, and depends on the samples'
content and not on their order. Adding samples never synchronizes with the host.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.hashing import content_hashes
from .._common.indexing import count_by_class, order_by_class, sum_by_class, take, take_in_place
from .._fit.moments import Moments, Targets, add_moments, moments_of
from .._fit.outliers import find_outliers
from .._fit.sample_size import NO_GROUP
from .._fit.training_set import Collected

_DROPPED_PART = 16  # A full store drops this part at a time. Smaller parts would sort more often.
_THRESHOLD_SAMPLES = 2048


class Entries(NamedTuple):
    x: Tensor  # [N, p]
    labels: Tensor  # [N]
    hashes: Tensor  # [N]
    groups: Tensor  # [N]
    weights: Tensor  # [N]; 0 for a duplicate that has handed its weight to its twin
    probabilities: Tensor  # [N, K], or [N, 0] in a store of hard labels

    def part(self, index: Tensor | slice) -> "Entries":
        return Entries(*(take(column, index) for column in self))

    def targets(self, classes: int) -> Targets:
        return Targets(
            self.labels, classes, self.weights, self.probabilities if self.probabilities.shape[1] else None
        )


class Dropped(NamedTuple):
    """What remains of the samples that a store had no capacity for, under its saved names."""

    totals: Tensor  # the first three are the `Moments` of all but the outliers
    means: Tensor
    scatter: Tensor
    counts: Tensor  # how many those were, [K]
    set_aside: Tensor  # how many outliers there were, [K]
    set_aside_totals: Tensor  # and their weight, [K]

    def plus(self, other: "Dropped | None") -> "Dropped":
        if other is None:
            return self
        return Dropped(
            *add_moments(Moments(*other[:3]), Moments(*self[:3])), *map(torch.add, self[3:], other[3:])
        )


class Store:
    """Every sample that was added is in `kept` or in `dropped`. Without `sums`, nothing is in `dropped`."""

    def __init__(
        self,
        features: int,
        classes: int,
        dtype: torch.dtype,
        capacity: int,
        soft: bool = False,
        sums: bool = True,
    ) -> None:
        self.classes = classes
        self.capacity = capacity
        self.soft = soft
        self.sums = sums
        self.size = 0
        self.grouped = False
        self.weighted = False
        ids = torch.empty(0, dtype=torch.int64, device="cpu")
        reals = torch.empty(0, dtype=dtype, device="cpu")
        # The first `size` entries are in use.
        self._space = Entries(reals.view(0, features), ids, ids, ids, reals, reals.view(0, classes * soft))
        self.dropped: Dropped | None = None

    @property
    def kept(self) -> Entries:
        return self._space.part(slice(self.size))

    @property
    def device(self) -> torch.device:
        return self._space.x.device

    @property
    def counts(self) -> Tensor:
        counts = count_by_class(self.kept.labels, self.classes)
        return counts if self.dropped is None else counts + self.dropped.counts + self.dropped.set_aside

    @property
    def subset_size(self) -> int:
        return self.capacity - self.capacity // _DROPPED_PART

    def reserve(self, incoming: int, device: torch.device) -> None:
        """Grow, by doubling, for this many more samples. The first ones decide the device."""
        needed = min(self.size + incoming, self.capacity)
        length = len(self._space.x)
        if needed <= length:
            return
        length = max(needed, 2 * length)
        length = self.capacity if 2 * length > self.capacity else length
        device = self.device if self.size else device
        grown = [torch.empty((length, *old.shape[1:]), dtype=old.dtype, device=device) for old in self.kept]
        for new, old in zip(grown, self.kept, strict=True):
            new[: self.size] = old
        self._space = Entries(*grown)
        self.dropped = self.dropped and Dropped(*(v.to(device) for v in self.dropped))

    def add(self, x: Tensor, targets: Targets, groups: Tensor | None) -> None:
        """Add a block of checked samples, for which there has been a `reserve`."""
        x = self._placed(x)
        labels = targets.labels.to(self.device)
        hashes = content_hashes(x)
        soft = x[:, :0]
        if self.soft:  # A one-hot row leaves the hash as a hard label would.
            soft = one_hot = Targets(labels, self.classes).dense(x)
            if targets.probabilities is not None:
                soft = self._placed(targets.probabilities)
                hashes = hashes + content_hashes(soft - one_hot)
        ids = torch.full_like(labels, NO_GROUP) if groups is None else groups.to(self.device)
        weights = x.new_ones(len(x)) if targets.weights is None else self._placed(targets.weights)
        new = Entries(x, labels, hashes, ids, weights, soft)
        free = min(len(x), self.capacity - self.size)
        for column, values in zip(self._space, new.part(slice(free)), strict=True):
            column[self.size : self.size + free] = values
        self.size = self.size + free
        self.grouped = self.grouped or groups is not None
        self.weighted = self.weighted or targets.weights is not None or free < len(x)
        if free < len(x):
            self._evict(new.part(slice(free, None)))

    def add_dropped(self, dropped: Dropped) -> None:
        placed = (
            self._placed(v).clone() if v.is_floating_point() else v.to(self.device, copy=True)
            for v in dropped
        )
        self.dropped = Dropped(*placed).plus(self.dropped)

    def collect(self, in_place: bool = False) -> Collected:
        """The distinct samples, the same for any order of arrival. `in_place` uses up the store."""
        order, weights, copies = self._ranked(self.kept)
        kept = self.kept._replace(weights=weights)
        dropped = self.dropped
        counts = self.counts
        summed_classes = counts.new_zeros(()) if dropped is None else (dropped.totals > 0).sum()
        distinct, summed = torch.stack([(weights > 0).sum(), summed_classes]).tolist()
        index = order[: min(distinct, self.subset_size) if summed else distinct]
        if len(index) < distinct:
            surplus = kept.part(order[len(index) : distinct])
            judges = kept.part(order[: self._judges])
            dropped = self._summed(surplus, judges).plus(dropped)
        index = index[kept.labels[index].argsort(stable=True)]
        x = take_in_place(kept.x, index) if in_place else take(kept.x, index)
        kept = kept._replace(x=weights).part(index)
        if in_place:
            self.size = 0
            self._space = Entries(*(column[:0].clone() for column in self._space))
        rest = Moments(*dropped[:3]) if dropped and summed else None
        outliers = (
            (dropped.set_aside.sum(), dropped.set_aside_totals)
            if dropped
            else (counts.new_zeros(()), x.new_zeros(self.classes))
        )
        groups = kept.groups if self.grouped else None
        return Collected(
            x, kept.targets(self.classes), kept.hashes, groups, copies[index], rest, counts, *outliers
        )

    def lowest(self, count: int) -> Tensor:
        """Up to `count` distinct samples of a store of one class, the same for any order of arrival."""
        order, weights, _ = self._ranked(self.kept)
        return take(self.kept.x, order[: min(count, int((weights > 0).sum()), self.subset_size)])

    def _placed(self, values: Tensor) -> Tensor:
        return values.to(self._space.x.dtype).to(self.device)

    def _ranked(self, entries: Entries) -> tuple[Tensor, Tensor, Tensor]:
        """Indices [N] in the order of keeping, and weights and counts [N] with the duplicates merged.

        First come every class's lowest hash, then its second lowest, and so on; duplicates come last. A
        sample among the first M of all the data is among the first M of any part that holds it. So cutting to
        M samples along the way ends in the same subset as cutting once.
        """
        if self.grouped:
            order = entries.groups.argsort(stable=True)
            order = order[order_by_class(entries.labels[order], entries.hashes[order])]
        else:
            order = order_by_class(entries.labels, entries.hashes)
        labels, hashes, groups = (column[order] for column in entries[1:4])
        is_new = torch.ones_like(labels, dtype=torch.bool)
        is_new[1:] = (labels.diff() != 0) | (hashes.diff() != 0) | (groups[1:] != groups[:-1])
        runs = is_new.cumsum(0) - 1
        sizes = count_by_class(labels, self.classes, is_new)
        places = (runs - (sizes.cumsum(0) - sizes)[labels]).masked_fill(~is_new, len(runs))
        merged = (sum_by_class(entries.weights[order], runs, len(runs)), count_by_class(runs, len(runs)))
        weights, copies = (torch.empty_like(sums).scatter_(0, order, sums[runs] * is_new) for sums in merged)
        return order[places.argsort(stable=True)], weights, copies

    @property
    def _judges(self) -> int:
        """How many of the first samples to keep decide which others are outliers."""
        return max(_THRESHOLD_SAMPLES, 5 * self.classes)

    def _summed(self, gone: Entries, judges: Entries) -> Dropped:
        """Overwrites `gone`. Outliers are found now, because they could never be taken out of the sum."""
        threshold = find_outliers(judges.x, judges.targets(self.classes), judges.hashes, streaming=True)[1]
        far = threshold.excludes(gone.x, gone.labels)
        targets = gone.targets(self.classes)
        x = gone.x.sub_(threshold.center).masked_fill_(far[:, None], 0)
        totals, means, scatter = moments_of(x, targets._replace(weights=gone.weights * ~far))
        counts, outliers = (count_by_class(gone.labels, self.classes, mask) for mask in (~far, far))
        weights = targets._replace(weights=gone.weights * far).totals(x)
        return Dropped(totals, means + threshold.center, scatter, counts, outliers, weights)

    def _evict(self, extra: Entries) -> None:
        """Cut a full store and some more entries down to the subset. Indices run over the two in turn."""

        def gather(index: Tensor) -> Entries:
            # The extra entries are written over their stand-ins, and the unwanted ones over a spare line.
            spare = len(index)
            lines = torch.arange(len(index), device=index.device)
            places = index.new_full((len(extra.x) + 1,), spare)
            places.index_put_(((index - self.size + 1).clamp(min=0),), lines)
            found = self._space.part(F.pad(index.clamp(max=self.size - 1), (0, 1)))
            for column, values in zip(found, extra, strict=True):
                column.index_put_((places[1:],), values)
            return found.part(slice(spare))._replace(weights=weights[index])

        columns = (torch.cat(pair) for pair in zip(self._space[1:5], extra[1:5], strict=True))
        order, weights, _ = self._ranked(Entries._make([extra.x, *columns, extra.probabilities]))
        kept = order[: self.subset_size]
        gone = order[self.subset_size :]
        dropped = None
        if self.sums:
            dropped = self._summed(gather(gone), gather(order[: self._judges])).plus(self.dropped)
        # The lowest dropped places are the holes, and the highest kept places lie past the new end.
        # Both lists have a length that the host knows; pairs past the last hole repeat the first move.
        holes = gone.sort().values[: len(kept)]
        movers = kept.sort(descending=True).values[: len(holes)]
        is_hole = holes < len(kept)
        idle = torch.where(is_hole[0], holes[0], 0), torch.where(is_hole[0], movers[0], 0)
        holes = torch.where(is_hole, holes, idle[0])
        moved = gather(torch.where(is_hole, movers, idle[1]))
        self._space.weights.copy_(weights[: self.size])
        for column, values in zip(self._space, moved, strict=True):
            column.index_put_((holes,), values)
        self.size = len(kept)
        self.dropped = dropped
