"""Keep samples while they fit a capacity, and after that a subset of them and the moments of the others.

The subset is each class's lowest hashes. So it is even across the classes, and depends on the samples'
content and not on their order. Adding samples never synchronizes with the host.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.hashing import content_hashes
from .._common.indexing import (
    chunk_size,
    count_by_class,
    indices_of,
    order_by_class,
    sum_by_class,
    take,
    take_in_place,
)
from .._fit.moments import Moments, Targets, add_moments, moments_of, require_covariance_fits
from .._fit.outliers import find_outliers
from .._fit.quadratic import unit_length
from .._fit.sample_size import NO_GROUP
from .._fit.training_set import Collected
from .._inputs.batch import Batch, Rows

# A full store drops 1/16 of its samples at a time. Dropping fewer would mean more sorting.
_DROPPED_PART = 16
_THRESHOLD_SAMPLES = 2048


class Entries(NamedTuple):
    x: Tensor  # [N, p]
    labels: Tensor  # [N]
    hashes: Tensor  # [N]
    groups: Tensor  # [N]
    weights: Tensor  # [N]; 0 for a duplicate, whose weight was added to its first copy
    probabilities: Tensor  # [N, K], or [N, 0] in a store of hard labels

    def part(self, index: Tensor | slice) -> "Entries":
        return Entries(*(take(column, index) for column in self))

    def write(self, index: Tensor | slice, entries: "Entries") -> None:
        for column, values in zip(self, entries, strict=True):
            column[index] = values


class Dropped(NamedTuple):
    """What remains of the samples that a store had no capacity for, under its saved names."""

    totals: Tensor  # the first three are the `Moments` of all but the outliers
    means: Tensor
    scatter: Tensor
    counts: Tensor  # how many those were, [K]
    set_aside: Tensor  # how many outliers there were, [K]
    set_aside_totals: Tensor  # and their weight, [K]

    @property
    def moments(self) -> Moments:
        return Moments(self.totals, self.means, self.scatter)

    def plus(self, other: "Dropped | None") -> "Dropped":
        if not other:
            return self
        return Dropped(
            **add_moments(other.moments, self.moments)._asdict(),
            counts=self.counts + other.counts,
            set_aside=self.set_aside + other.set_aside,
            set_aside_totals=self.set_aside_totals + other.set_aside_totals,
        )


class Store:
    """Every sample that was added is in `kept` or in `dropped`. A store of one class keeps no sums."""

    def __init__(self, features: int, classes: int, dtype: torch.dtype, capacity: int, soft: bool) -> None:
        self.classes = classes
        self.capacity = capacity
        self.soft = soft
        self.size = 0
        self.dropped: Dropped | None = None
        self._grouped = False
        self._weighted = False
        self.subset_size = capacity - capacity // _DROPPED_PART
        # Past the capacity there is headroom for this many samples, which are added before each cut.
        soft_width = classes if soft else 0
        self._headroom = chunk_size(features + soft_width)
        ids = torch.empty(0, dtype=torch.int64, device="cpu")
        reals = ids.to(dtype)
        self._space = Entries(
            x=reals.view(0, features),
            labels=ids,
            hashes=ids,
            groups=ids,
            weights=reals,
            probabilities=reals.view(0, soft_width),
        )

    @property
    def kept(self) -> Entries:
        return self._space.part(slice(self.size))

    @property
    def rows(self) -> Rows:
        """The kept samples, with weights and groups only if there have been any."""
        kept = self.kept
        targets = self._targets(kept)._replace(weights=kept.weights if self._weighted else None)
        return Rows(kept.x, targets, kept.groups if self._grouped else None)

    @property
    def device(self) -> torch.device:
        return self._space.x.device

    @property
    def counts(self) -> Tensor:
        counts = count_by_class(self.kept.labels, self.classes)
        if self.dropped:
            counts += self.dropped.counts + self.dropped.set_aside
        return counts

    def add(self, batch: Batch, normalize: bool = False) -> None:
        if self.classes > 1 and self.size + batch.total > self.capacity:
            require_covariance_fits(self._space.x.shape[1], "Raise memory_budget to hold all the samples")
        self.reserve(batch.total, batch.rows.x.device)
        for rows in batch.chunks():
            self._grouped |= rows.groups is not None
            self._weighted |= rows.targets.weights is not None
            for start in range(0, len(rows.x), self._headroom):
                new = self._entries(rows.part(slice(start, start + self._headroom)), normalize)
                end = self.size + len(new.x)
                self._space.write(slice(self.size, end), new)
                self.size = end
                if end > self.capacity:
                    self._cut()

    def reserve(self, incoming: int, device: torch.device) -> None:
        """Grow, by doubling, for this many more samples. The first ones decide the device."""
        full = self.capacity + self._headroom
        length = len(self._space.x)
        if min(self.size + incoming, full) <= length:
            return
        length = max(self.size + incoming, 2 * length)
        if 2 * length > self.capacity:
            length = full
        kept = self.kept
        device = self.device if self.size else device
        self._space = Entries(*(old.new_empty((length, *old.shape[1:]), device=device) for old in kept))
        self._space.write(slice(self.size), Entries(*map(self._placed, kept)))
        self.dropped = self.dropped and Dropped(*map(self._placed, self.dropped))

    def add_dropped(self, dropped: Dropped | None) -> None:
        if dropped:
            self.dropped = Dropped(*(self._placed(values).clone() for values in dropped)).plus(self.dropped)

    def resized(self, capacity: int, soft: bool) -> "Store":
        x = self._space.x
        store = Store(x.shape[1], self.classes, x.dtype, capacity, soft)
        store.add(Batch.whole(self.rows))
        store.add_dropped(self.dropped)
        return store

    def collect(self, consume: bool = False) -> Collected:
        """The distinct samples, the same for any order of arrival. `consume` empties the store."""
        order, kept, copies = self._ranked()
        counts = self.counts
        dropped = self.dropped
        has_rest = dropped and dropped.totals.any()
        index = order[: kept.weights.count_nonzero()]
        if has_rest and len(index) > self.subset_size:
            dropped = self._summed(kept, index).plus(dropped)
            index = index[: self.subset_size]
        index = index[kept.labels[index].argsort(stable=True)]
        x = take_in_place(kept.x, index) if consume else take(kept.x, index)
        if consume:
            self.size = 0
            self._space = kept.part(index[:0])
        return Collected(
            x=x,
            targets=self._targets(kept).part(index),
            hashes=kept.hashes[index],
            groups=kept.groups[index] if self._grouped else None,
            copies=copies[index],
            rest=dropped.moments if dropped and has_rest else None,
            counts=counts,
            outliers=dropped.set_aside.sum() if dropped else counts.new_zeros(()),
            outlier_totals=dropped.set_aside_totals if dropped else x.new_zeros(self.classes),
        )

    def lowest(self, count: int) -> Tensor:
        """Up to `count` distinct samples of a store of one class, the same for any order of arrival."""
        kept, index = self.lowest_entries(count)
        return take(kept.x, index)

    def lowest_entries(self, count: int) -> tuple[Entries, Tensor]:
        """The entries with the weights of duplicates merged, and the indices of the `lowest` among them."""
        order, kept, _ = self._ranked()
        distinct = int(kept.weights.count_nonzero())
        return kept, order[: min(count, distinct, self.subset_size)]

    def _placed(self, values: Tensor) -> Tensor:
        """Casting comes first, because a device may lack float64."""
        if values.is_floating_point():
            values = values.to(self._space.x.dtype)
        return values.to(self.device)

    def _entries(self, rows: Rows, normalize: bool) -> Entries:
        x, targets, groups = rows._replace(x=rows.x.to(self._space.x.dtype)).mapped(self._placed)
        if normalize:
            x = unit_length(x)
        hashes = content_hashes(x)
        soft = x[:, :0]
        if self.soft:  # Hash the soft labels too, in such a way that a one-hot row equals a hard label.
            targets = targets._replace(classes=self.classes)
            soft = targets.dense(x)
            hashes = hashes + content_hashes(soft - targets._replace(probabilities=None).dense(x))
        if groups is None:
            groups = torch.full_like(hashes, NO_GROUP)
        return Entries(x, targets.labels, hashes, groups, targets.sample_weights(x), soft)

    def _targets(self, entries: Entries) -> Targets:
        soft = entries.probabilities if self.soft else None
        return Targets(entries.labels, self.classes, entries.weights, soft)

    def _ranked(self) -> tuple[Tensor, Entries, Tensor]:
        """Rank the samples by how long they should be kept, and merge their duplicates.

        Returns the indices [N] in that order, the entries with merged weights, and each one's copies [N].

        First come every class's lowest hash, then its second lowest, and so on; duplicates come last. A
        sample among the first M of all the data is among the first M of any part that holds it. So cutting to
        M samples along the way ends in the same subset as cutting once.
        """
        kept = self.kept
        order = kept.groups.argsort(stable=True) if self._grouped else indices_of(kept.x)
        order = order[order_by_class(kept.labels[order], kept.hashes[order])]
        labels = kept.labels[order]
        identities = torch.stack([labels, kept.hashes[order], kept.groups[order]])
        is_new = torch.ones_like(labels, dtype=torch.bool)
        is_new[1:] = (identities[:, 1:] != identities[:, :-1]).any(0)
        runs = is_new.cumsum(0) - 1
        sizes = count_by_class(labels, self.classes, is_new)
        starts = sizes.cumsum(0) - sizes
        places = (runs - starts[labels]).masked_fill(~is_new, self.size)

        def given_to_first(sums: Tensor) -> Tensor:
            return sums.scatter(0, order, sums[runs] * is_new)

        weights = given_to_first(sum_by_class(kept.weights[order], runs, self.size))
        copies = given_to_first(count_by_class(runs, self.size))
        return order[places.argsort(stable=True)], kept._replace(weights=weights), copies

    def _summed(self, entries: Entries, order: Tensor) -> Dropped:
        """Sum up the entries that come after the subset in this order.

        Outliers are left out now, because they could never be removed from the sum. Their threshold is
        estimated from the first entries.
        """
        judges = entries.part(order[: max(_THRESHOLD_SAMPLES, 5 * self.classes)])
        _, threshold = find_outliers(judges.x, self._targets(judges), judges.hashes, streaming=True)
        gone = entries.part(order[self.subset_size :])
        far = threshold.excludes(gone.x, gone.labels)
        targets = self._targets(gone)
        x = gone.x.sub_(threshold.center).masked_fill_(far[:, None], 0)
        moments = moments_of(x, targets._replace(weights=gone.weights * ~far))
        return Dropped(
            totals=moments.totals,
            means=moments.means + threshold.center,
            scatter=moments.scatter,
            counts=count_by_class(gone.labels, self.classes, ~far),
            set_aside=count_by_class(gone.labels, self.classes, far),
            set_aside_totals=targets._replace(weights=gone.weights * far).totals(x),
        )

    def _cut(self) -> None:
        """Cut the entries down to the subset."""
        order, entries, _ = self._ranked()
        if self.classes > 1:
            self.dropped = self._summed(entries, order).plus(self.dropped)
        # Compact in place: the kept entries at the highest indices move to the lowest freed ones. Any surplus
        # moves land beyond the new size, where they do no harm.
        staying, leaving = order.tensor_split([self.subset_size])
        holes = leaving.sort().values[: self.subset_size]
        movers = staying.sort(descending=True).values[: len(holes)]
        self.kept.weights.copy_(entries.weights)
        self._space.write(holes, entries.part(movers))
        self.size = self.subset_size
        self._weighted = True
