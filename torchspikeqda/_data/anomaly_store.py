"""Hold an anomaly head's normal samples in bounded memory, and hand them to its fit.

A sample is an embedding or a whole feature map, and each of a map's positions is one entry of the store. The
base class `Store` holds up to `capacity` entries in `kept`. When it is full, it cuts itself down to the
`subset_size` entries with the lowest hashes. A map's score needs all of its positions, so all of them get the
same high bits, and are kept or dropped together. Only the map at the cut may be split, and the fit skips it.

| field of an entry | high 32 bits (`SAMPLE_BITS`) | low 32 bits                 |
|-------------------|------------------------------|-----------------------------|
| `groups`          | a hash of the whole sample   | the sample's group          |
| `hashes`          | the same hash                | a hash of this one position |

The entries arrive with their `groups` in this form. A group is a set of samples that belong together, such as
the views of one object, and that cross-validation holds out together.

Axes: N samples, H by W positions, and p features.
"""

import torch
from torch import Tensor

from .._common.messages import TooFewClassesError
from .._fit.anomaly.samples import NormalSamples
from .._inputs.batch import Batch, Rows
from .._inputs.task import SAMPLE_BITS
from .store import Entries, Store

_MIN_MAPS = 4  # The store must have room for this many, as the scores are calibrated on whole maps.


class AnomalyStore(Store):
    """A store of one class that keeps a uniform subset of whole maps."""

    def add(self, batch: Batch, normalize: bool = False) -> None:
        x = batch.rows.x  # [N, p] for embeddings, or [N, H, W, p] for maps
        positions = x.shape[1:-1].numel()
        if _MIN_MAPS * positions > self.capacity:
            needed = _MIN_MAPS * positions * x.shape[-1] * self.kept.x.element_size()
            raise ValueError(
                f"The memory budget holds fewer than {_MIN_MAPS} maps of {positions} positions, and "
                f"novelty is calibrated on whole maps. Use smaller maps, or give fit_loader or "
                f"new_statistics at least memory_budget={needed}."
            )
        super().add(batch, normalize)

    def _entries(self, rows: Rows, normalize: bool) -> Entries:
        """The store's entries for incoming positions, with their hashes as in the table above."""
        entries = super()._entries(rows, normalize)
        sample_hashes = entries.groups & SAMPLE_BITS
        position_hashes = entries.hashes & ~SAMPLE_BITS
        return entries._replace(hashes=sample_hashes | position_hashes)


def normal_samples(store: Store) -> NormalSamples:
    """The whole samples of an `AnomalyStore`, the same for any order of arrival. Copies count once."""
    # `index` lists the distinct entries by ascending hash, and stops at `subset_size`, a full store's size.
    entries, index = store.subset_entries(store.capacity)
    ids = entries.groups[index]
    if len(index) == store.subset_size:  # The list may then end within a map, so leave its last map out.
        index = index[(ids & SAMPLE_BITS) != (ids[-1] & SAMPLE_BITS)]
    # An entry's `groups` value identifies its sample, so this puts each sample's positions side by side.
    index = index[entries.groups[index].argsort(stable=True)]

    # Number the groups and the samples from 0.
    ids = entries.groups[index].cpu()
    distinct_groups, groups = (ids & ~SAMPLE_BITS).unique(return_inverse=True)
    _require_two_groups(len(distinct_groups))
    distinct_samples, samples = ids.unique(return_inverse=True)

    copies = _copies_within_sample(entries.weights[index].cpu(), samples, len(distinct_samples))
    return NormalSamples(
        x=entries.x[index],
        samples=samples.to(store.device),
        groups=groups.to(store.device),
        copies=copies.to(store.device),
        keys=entries.hashes[index] & ~SAMPLE_BITS,  # The fit shuffles the positions by these hashes.
        group_count=len(distinct_groups),
    )


def _require_two_groups(count: int) -> None:
    if count < 2:
        raise TooFewClassesError(
            f"An anomaly head needs at least 2 distinct samples in different groups, to hold one out, but "
            f"has {count}. A map is one sample. Add samples, or leave out groups, which are not labels."
        )


def _copies_within_sample(weights: Tensor, samples: Tensor, sample_count: int) -> Tensor:
    """How often each of M distinct vectors occurs in its own map, [M]. `weights` and `samples` are [M] too.

    `samples` numbers each vector's map, and `weights` counts how often the store has seen the vector. That is
    its occurrences in the map, times how often the whole map was added. The smallest weight in a map is taken
    for the latter, on the assumption that some vector occurs in it only once.
    """
    times_added = weights.new_zeros(sample_count)
    times_added.scatter_reduce_(0, samples, weights, reduce="amin", include_self=False)
    return torch.round(weights / times_added[samples]).long()
