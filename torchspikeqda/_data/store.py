"""Hold the samples of a fit in bounded memory.

`Store.add` appends batches, and never synchronizes with the host. Whenever the store passes its capacity, it
cuts itself down:

1. It ranks its samples by hashes of their content: first every class's lowest hash, then every class's second
   lowest, and so on, with duplicates last. It keeps the first `subset_size` of them. That subset is even
   across the classes, and does not depend on the order in which the samples arrived.
2. It sums the others into `Dropped`: their class means and their within-class scatter.

`Store.collect` then hands the kept samples and the sums to the fit. A store of one class, as for unlabeled
samples, keeps no sums: what it drops is gone.

Samples arrive as `Rows`: embeddings `x`, their `Targets` (hard labels, and any weights and soft labels), and
any `groups`, which are ids of samples that belong together. A `Batch` yields such rows in chunks, and its
`total` is their number. `take(values, index)` is a faster `values[index]`.

Axes: N samples, p features, K classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.hashing import content_hashes
from .._common.indexing import chunk_size, count_by_class, take, take_in_place
from .._fit.moments import Moments, Targets, add_moments, moments_of, require_covariance_fits
from .._fit.outliers import find_outliers
from .._fit.quadratic import unit_length
from .._fit.sample_size import NO_GROUP
from .._fit.training_set import Collected
from .._inputs.batch import Batch, Rows
from .subset import RankedSamples, rank_samples

# A full store drops 1/16 of its samples at a time. Dropping fewer would mean more sorting.
_DROPPED_PART = 16
# The outliers' threshold is estimated from this many samples in all or per class, whichever is more.
_THRESHOLD_SAMPLES = 2048
_THRESHOLD_SAMPLES_PER_CLASS = 5


class Entries(NamedTuple):
    """A table with one row for each stored sample."""

    x: Tensor  # [N, p]
    labels: Tensor  # [N]
    hashes: Tensor  # of each sample's content, [N]
    groups: Tensor  # [N]
    weights: Tensor  # [N]; 0 for a duplicate, whose weight was added to its first copy
    probabilities: Tensor  # [N, K], or [N, 0] in a store of hard labels

    def part(self, index: Tensor | slice) -> "Entries":
        return Entries(*(take(column, index) for column in self))

    def write(self, index: Tensor | slice, entries: "Entries") -> None:
        for column, values in zip(self, entries, strict=True):
            column[index] = values


class Dropped(NamedTuple):
    """The sums of the samples that a store had no capacity for. The fields' names are also saved keys.

    Outliers are set aside: they count in the last two fields, and not in the first four.
    """

    totals: Tensor  # the weight of each class, [K]
    means: Tensor  # [K, p]
    scatter: Tensor  # within the classes, [p, p]
    counts: Tensor  # the number of samples, [K]
    set_aside: Tensor  # the number of outliers, [K]
    set_aside_totals: Tensor  # the weight of the outliers, [K]

    @property
    def moments(self) -> Moments:
        return Moments(self.totals, self.means, self.scatter)

    def plus(self, other: "Dropped | None") -> "Dropped":
        if other is None:
            return self
        moments = add_moments(other.moments, self.moments)
        return Dropped(
            totals=moments.totals,
            means=moments.means,
            scatter=moments.scatter,
            counts=self.counts + other.counts,
            set_aside=self.set_aside + other.set_aside,
            set_aside_totals=self.set_aside_totals + other.set_aside_totals,
        )


class Store:
    """Up to `capacity` samples in `kept`, and the sums of all the others in `dropped`."""

    def __init__(self, features: int, classes: int, dtype: torch.dtype, capacity: int, soft: bool) -> None:
        self.classes = classes
        self.capacity = capacity
        self.soft = soft  # whether it stores soft labels
        self.size = 0  # the number of samples that it keeps at present
        self.subset_size = capacity - capacity // _DROPPED_PART  # the size after a cut
        self.dropped: Dropped | None = None
        self._grouped = False  # whether any sample has come with a group
        self._weighted = False  # whether any weight may differ from 1

        soft_width = classes if soft else 0
        # Samples are appended this many at a time, so the size may pass the capacity by this much.
        self._headroom = chunk_size(features + soft_width)
        no_integers = torch.empty(0, dtype=torch.int64, device="cpu")  # The table starts without rows.
        no_floats = no_integers.to(dtype)
        # The allocated table, whose first `size` rows are in use.
        self._space = Entries(
            x=no_floats.view(0, features),
            labels=no_integers,
            hashes=no_integers,
            groups=no_integers,
            weights=no_floats,
            probabilities=no_floats.view(0, soft_width),
        )

    @property
    def kept(self) -> Entries:
        return self._space.part(slice(self.size))

    @property
    def rows(self) -> Rows:
        """The kept samples in the form of a batch, with weights and groups only if there have been any."""
        kept = self.kept
        targets = self._targets(kept)._replace(weights=kept.weights if self._weighted else None)
        return Rows(kept.x, targets, kept.groups if self._grouped else None)

    @property
    def device(self) -> torch.device:
        return self._space.x.device

    @property
    def counts(self) -> Tensor:
        """The samples seen in each class, whether kept or dropped, [K]."""
        counts = count_by_class(self.kept.labels, self.classes)
        if self.dropped:
            counts += self.dropped.counts + self.dropped.set_aside
        return counts

    # Adding samples.

    def add(self, batch: Batch, normalize: bool = False) -> None:
        """Append a batch, and cut the store down whenever it passes its capacity."""
        # A cut makes a p x p scatter, unless there is only one class. If this batch may cause a cut and p is
        # too large for such a matrix, raise before anything is added.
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
                if self.size > self.capacity:
                    self._cut_to_subset()

    def reserve(self, incoming: int, device: torch.device) -> None:
        """Grow the table, by doubling, for `incoming` more samples. The first samples decide its device."""
        max_length = self.capacity + self._headroom
        old_length = len(self._space.x)
        if min(self.size + incoming, max_length) <= old_length:
            return
        length = max(self.size + incoming, 2 * old_length)
        if 2 * length > self.capacity:  # The next doubling would pass the capacity, so take it all at once.
            length = max_length

        kept = self.kept
        if self.size:
            device = self.device
        self._space = Entries(*(old.new_empty((length, *old.shape[1:]), device=device) for old in kept))
        self._space.write(slice(self.size), Entries(*(self._placed(column) for column in kept)))
        if self.dropped:
            self.dropped = Dropped(*(self._placed(sums) for sums in self.dropped))

    def add_dropped(self, dropped: Dropped | None) -> None:
        """Add the sums of another store, when the two are merged."""
        if dropped:
            own_copy = Dropped(*(self._placed(sums).clone() for sums in dropped))
            self.dropped = own_copy.plus(self.dropped)

    def resized(self, capacity: int, soft: bool) -> "Store":
        """A new store with the same contents, for another capacity or for soft labels."""
        x = self._space.x
        store = Store(x.shape[1], self.classes, x.dtype, capacity, soft)
        store.add(Batch.whole(self.rows))
        store.add_dropped(self.dropped)
        return store

    def _entries(self, rows: Rows, normalize: bool) -> Entries:
        """Turn incoming samples into rows of the table."""
        x, targets, groups = rows._replace(x=rows.x.to(self._space.x.dtype)).mapped(self._placed)
        if normalize:
            x = unit_length(x)
        hashes = content_hashes(x)
        probabilities = x[:, :0]
        if self.soft:
            targets = targets._replace(classes=self.classes)
            probabilities = targets.dense(x)
            # Samples with different soft labels are no duplicates, so the label enters the hash. What is
            # hashed is its difference from the one-hot hard label. If that is zero it adds nothing, and the
            # sample has the same hash as in a store of hard labels. `dense` gives any labels as [N, K].
            hard_targets = targets._replace(probabilities=None)
            hashes = hashes + content_hashes(probabilities - hard_targets.dense(x))
        if groups is None:
            groups = torch.full_like(hashes, NO_GROUP)
        return Entries(
            x=x,
            labels=targets.labels,
            hashes=hashes,
            groups=groups,
            weights=targets.sample_weights(x),
            probabilities=probabilities,
        )

    def _placed(self, values: Tensor) -> Tensor:
        """The values in the store's dtype and on its device. Cast first, as a device may lack float64."""
        if values.is_floating_point():
            values = values.to(self._space.x.dtype)
        return values.to(self.device)

    # Cutting a full store.

    def _cut_to_subset(self) -> None:
        entries, ranked = self._merged_and_ranked()
        if self.classes > 1:
            self.dropped = self._sum_beyond_subset(entries, ranked.order).plus(self.dropped)

        # The staying entries must end up in the first `subset_size` rows, so those beyond move into the rows
        # that leaving entries free. Counting them would synchronize with the host. Instead, a fixed number is
        # moved, from the highest staying rows to the lowest freed ones. Any surplus move copies an entry that
        # was already in place to a row beyond the new size, where it does no harm.
        staying, leaving = ranked.order.tensor_split([self.subset_size])
        freed = leaving.sort().values[: self.subset_size]
        moving = staying.sort(descending=True).values[: len(freed)]
        self.kept.weights.copy_(entries.weights)
        self._space.write(freed, entries.part(moving))
        self.size = self.subset_size
        self._weighted = True  # A first copy may have taken the weights of its duplicates.

    def _merged_and_ranked(self) -> tuple[Entries, RankedSamples]:
        """The kept entries, with each duplicate's weight moved to its first copy, and their ranking.

        The ranking's `order` lists the entries' indices from the first to keep to the first to drop. Its
        `copies` has the number of copies of each entry, and is 0 for all but the first of them.
        """
        kept = self.kept
        ranked = rank_samples(
            labels=kept.labels,
            hashes=kept.hashes,
            groups=kept.groups,
            weights=kept.weights,
            classes=self.classes,
            has_groups=self._grouped,
        )
        return kept._replace(weights=ranked.weights), ranked

    def _sum_beyond_subset(self, entries: Entries, order: Tensor) -> Dropped:
        """Sum up the entries that follow the first `subset_size` in `order`.

        Outliers must be left out at this point, because they could never be removed from the sums. They are
        the samples farther from a center than their class's radius. The `threshold` holds that center and
        those radii, which are estimated from the first entries in `order`.
        """
        reference_size = max(_THRESHOLD_SAMPLES, _THRESHOLD_SAMPLES_PER_CLASS * self.classes)
        reference = entries.part(order[:reference_size])
        # The reference's own outliers are not needed. With `streaming`, nothing synchronizes with the host.
        _, threshold = find_outliers(reference.x, self._targets(reference), reference.hashes, streaming=True)

        leaving = entries.part(order[self.subset_size :])  # a copy, so it may be overwritten
        is_outlier = threshold.excludes(leaving.x, leaving.labels)
        targets = self._targets(leaving)
        # `moments_of` needs roughly centered samples. The center is added back to the means.
        centered = leaving.x.sub_(threshold.center).masked_fill_(is_outlier[:, None], 0)
        moments = moments_of(centered, targets._replace(weights=leaving.weights * ~is_outlier))
        return Dropped(
            totals=moments.totals,
            means=moments.means + threshold.center,
            scatter=moments.scatter,
            counts=count_by_class(leaving.labels, self.classes, ~is_outlier),
            set_aside=count_by_class(leaving.labels, self.classes, is_outlier),
            set_aside_totals=targets._replace(weights=leaving.weights * is_outlier).totals(centered),
        )

    def _targets(self, entries: Entries) -> Targets:
        probabilities = entries.probabilities if self.soft else None
        return Targets(entries.labels, self.classes, entries.weights, probabilities)

    # Reading the samples for a fit. The results are the same for any order of arrival.

    def collect(self, consume: bool = False) -> Collected:
        """The distinct samples, sorted by class, and the sums of the dropped ones.

        With `consume`, the result reuses the memory of the kept samples, so the store loses them.
        """
        entries, ranked = self._merged_and_ranked()
        counts = self.counts
        dropped = self.dropped
        # The sums are all zero if only duplicates and outliers were dropped.
        has_sums = dropped is not None and dropped.totals.any()
        index = ranked.order[: entries.weights.count_nonzero()]  # Duplicates have weight 0, and come last.
        if has_sums and len(index) > self.subset_size:
            # Only the first `subset_size` entries are the same for any order of the batches. The others
            # happened to arrive after the last cut, so they are summed up too.
            dropped = self._sum_beyond_subset(entries, index).plus(dropped)
            index = index[: self.subset_size]
        index = index[entries.labels[index].argsort(stable=True)]

        if consume:
            x = take_in_place(entries.x, index)
            self.size = 0
            self._space = entries.part(index[:0])  # Unlike an empty slice, this lets go of the old table.
        else:
            x = take(entries.x, index)
        return Collected(
            x=x,
            targets=self._targets(entries).part(index),
            hashes=entries.hashes[index],
            groups=entries.groups[index] if self._grouped else None,
            copies=ranked.copies[index],
            rest=dropped.moments if dropped and has_sums else None,
            counts=counts,
            outliers=dropped.set_aside.sum() if dropped else counts.new_zeros(()),
            outlier_totals=dropped.set_aside_totals if dropped else x.new_zeros(self.classes),
        )

    def subset(self, max_count: int) -> Tensor:
        """Up to `max_count` distinct samples [n, p] of a store of one class: those with the lowest hashes."""
        entries, index = self.subset_entries(max_count)
        return take(entries.x, index)

    def subset_entries(self, max_count: int) -> tuple[Entries, Tensor]:
        """All entries with the weights of duplicates merged, and the indices of the `subset` among them.

        It stops at `subset_size`, because the entries beyond that depend on the order of the batches.
        """
        entries, ranked = self._merged_and_ranked()
        distinct = int(entries.weights.count_nonzero())
        return entries, ranked.order[: min(max_count, distinct, self.subset_size)]
