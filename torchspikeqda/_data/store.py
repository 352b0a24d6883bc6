"""Keep rows while they fit a capacity, and after that a sample of them and the moments of the others."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._math.groups import ALONE
from .._math.indexing import count_by_class, take
from .._math.moments import Moments, add_moments, moments_of
from .._math.outliers import fence_of
from .._math.training_set import Sample
from .sampling import canonical_order, content_hashes, keeping_order

# A full store drops this part of its rows at a time. Smaller parts would keep more, and sort more often.
_DROPPED_PART = 16
_FENCE_ROWS = 2048


class Entries(NamedTuple):
    rows: Tensor  # [N, p]
    labels: Tensor  # [N]
    hashes: Tensor  # [N]
    groups: Tensor  # [N]

    def part(self, index: Tensor | slice) -> "Entries":
        return Entries(
            *(column[index] if isinstance(index, slice) else take(column, index) for column in self)
        )


class Store:
    """Every row that was added is in `kept`, summed into `rest`, or counted in `set_aside`."""

    def __init__(self, features: int, classes: int, dtype: torch.dtype, capacity: int) -> None:
        self.classes, self.capacity = classes, capacity
        self.size, self.grouped = 0, False
        ids = torch.empty(0, dtype=torch.int64, device="cpu")
        # The first `size` entries are in use.
        self._space = Entries(ids.new_empty((0, features), dtype=dtype), ids, ids.int(), ids)
        self.rest: Moments | None = None
        self.set_aside = ids.new_zeros(classes)

    @property
    def kept(self) -> Entries:
        return self._space.part(slice(self.size))

    @property
    def counts(self) -> Tensor:
        counts = count_by_class(self.kept.labels, self.classes) + self.set_aside
        return counts if self.rest is None else counts + self.rest.counts

    def reserve(self, incoming: int, device: torch.device) -> None:
        """Grow, by doubling, for this many more rows. The first rows decide the device."""
        needed, length = min(self.size + incoming, self.capacity), len(self._space.rows)
        if needed <= length:
            return
        length = max(needed, 2 * length)
        length = self.capacity if 2 * length > self.capacity else length
        device = self._space.rows.device if self.size else device
        grown = [torch.empty((length, *old.shape[1:]), dtype=old.dtype, device=device) for old in self.kept]
        for new, old in zip(grown, self.kept, strict=True):
            new[: self.size] = old
        self._space, self.set_aside = Entries(*grown), self.set_aside.to(device)

    def add(self, rows: Tensor, labels: Tensor, groups: Tensor | None) -> None:
        """Add a block of checked rows, for which there has been a `reserve`."""
        device = self._space.rows.device
        rows, labels = rows.to(self._space.rows.dtype).to(device), labels.to(device)
        ids = torch.full_like(labels, ALONE) if groups is None else groups.to(device)
        new, room = (
            Entries(rows, labels, content_hashes(rows), ids),
            min(len(rows), self.capacity - self.size),
        )
        for column, values in zip(self._space, new.part(slice(room)), strict=True):
            column[self.size : self.size + room] = values
        self.size, self.grouped = self.size + room, self.grouped or groups is not None
        if room < len(rows):
            self._evict(new.part(slice(room, None)))

    def add_summed(self, rest: Moments, set_aside: Tensor) -> None:
        """Add what another store had no room for."""
        device, dtype = self._space.rows.device, self._space.rows.dtype
        rest = Moments(rest.counts.to(device), *(part.to(dtype, copy=True).to(device) for part in rest[1:]))
        self.rest = rest if self.rest is None else add_moments(self.rest, rest)
        self.set_aside = self.set_aside + set_aside.to(device)

    def sample(self) -> Sample:
        """A copy of the contents that is the same for any order of arrival."""
        kept, rest, set_aside = self.kept, self.rest, self.set_aside
        index = torch.arange(self.size, device=kept.rows.device)
        if rest is not None:
            index, dropped = self._split(kept)
            if len(dropped):
                rest, set_aside = self._summed_with(kept.part(dropped), kept.part(index[: self._judges]))
        order = canonical_order(
            kept.labels[index], kept.hashes[index], kept.groups[index] if self.grouped else None
        )
        rows, labels, hashes, groups = kept.part(index[order])
        return Sample(rows, labels, hashes, groups if self.grouped else None, rest, set_aside)

    def _split(self, entries: Entries) -> tuple[Tensor, Tensor]:
        """Indices of the sample, and of the other rows."""
        groups = entries.groups if self.grouped else None
        order = keeping_order(entries.labels, entries.hashes, groups, self.classes)
        size = self.capacity - self.capacity // _DROPPED_PART
        return order[:size], order[size:]

    @property
    def _judges(self) -> int:
        """How many of the first rows to keep decide which others are wild."""
        return max(_FENCE_ROWS, 5 * self.classes)

    def _summed_with(self, dropped: Entries, judges: Entries) -> tuple[Moments, Tensor]:
        """`rest` and `set_aside` with the dropped rows, which are overwritten.

        Wild rows are found now, because they could never be taken out of the sum.
        """
        fence = fence_of(*judges[:3], self.classes, streaming=True)
        wild = fence.excludes(dropped.rows, dropped.labels)
        # Wild rows go to a spare class, all at one point, where they add nothing to the scatter.
        rows = torch.where(wild[:, None], fence.center, dropped.rows, out=dropped.rows)
        counts, means, scatter = moments_of(
            rows, dropped.labels.masked_fill(wild, self.classes), self.classes + 1
        )
        added = Moments(counts[:-1], means[:-1], scatter)
        set_aside = self.set_aside.index_add(0, dropped.labels, wild.long())
        return added if self.rest is None else add_moments(self.rest, added), set_aside

    def _evict(self, extra: Entries) -> None:
        """Cut a full store and some more entries down to the sample. Indices run over the two in turn."""

        def gather(index: Tensor) -> Entries:
            # The extra entries are written over their stand-ins, and the unwanted ones over a spare line.
            spare, lines = len(index), torch.arange(len(index), device=index.device)
            places = index.new_full((len(extra.rows) + 1,), spare)
            places.index_put_(((index - self.size + 1).clamp(min=0),), lines)
            found = self._space.part(F.pad(index.clamp(max=self.size - 1), (0, 1)))
            for column, values in zip(found, extra, strict=True):
                column.index_put_((places[1:],), values)
            return found.part(slice(spare))

        columns = (torch.cat(pair) for pair in zip(self._space[1:], extra[1:], strict=True))
        kept, dropped = self._split(Entries(extra.rows, *columns))
        rest, set_aside = self._summed_with(
            gather(dropped), gather(torch.cat([kept, dropped])[: self._judges])
        )
        # The lowest dropped places are the holes, and the highest kept places lie past the new end.
        # Both lists have a length that the host knows; pairs past the last hole repeat the first move.
        holes = dropped.sort().values[: len(kept)]
        movers = kept.sort(descending=True).values[: len(holes)]
        is_hole = holes < len(kept)
        idle = torch.where(is_hole[0], holes[0], 0), torch.where(is_hole[0], movers[0], 0)
        holes, movers = torch.where(is_hole, holes, idle[0]), torch.where(is_hole, movers, idle[1])
        for column, values in zip(self._space, gather(movers), strict=True):
            column.index_put_((holes,), values)
        self.size, self.rest, self.set_aside = len(kept), rest, set_aside
