"""Keep normal samples within a capacity. A map is kept or dropped whole, since its score needs all of it."""

import torch

from .._common.messages import TooFewClassesError
from .._fit.anomaly.samples import NormalSamples
from .._inputs.batch import Batch, Rows
from .._inputs.task import SAMPLE_BITS
from .store import Entries, Store

_FEWEST_MAPS = 4


class AnomalyStore(Store):
    """Its hashes begin with their sample's hash, so the lowest ones are those of a uniform subset of maps."""

    def add(self, batch: Batch, normalize: bool = False) -> None:
        x = batch.rows.x
        positions = x.shape[1:-1].numel()
        if _FEWEST_MAPS * positions > self.capacity:
            needed = _FEWEST_MAPS * positions * x.shape[-1] * self.kept.x.element_size()
            raise ValueError(
                f"The memory budget holds fewer than {_FEWEST_MAPS} maps of {positions} positions, and "
                f"novelty is calibrated on whole maps. Use smaller maps, or give fit_loader or "
                f"new_statistics at least memory_budget={needed}."
            )
        super().add(batch, normalize)

    def _entries(self, rows: Rows, normalize: bool) -> Entries:
        entries = super()._entries(rows, normalize)
        hashes = (entries.groups & SAMPLE_BITS) | (entries.hashes & ~SAMPLE_BITS)
        return entries._replace(hashes=hashes)


def normal_samples(store: Store) -> NormalSamples:
    """The whole samples of an `AnomalyStore`, the same for any order of arrival. Copies count once."""
    entries, index = store.lowest_entries(store.capacity)
    ids = entries.groups[index]
    if len(index) == store.subset_size:  # The cut may have passed through the last map.
        index = index[(ids & SAMPLE_BITS) != (ids[-1] & SAMPLE_BITS)]
    index = index[entries.groups[index].argsort(stable=True)]
    ids = entries.groups[index].cpu()
    distinct_groups, groups = (ids & ~SAMPLE_BITS).unique(return_inverse=True)
    _require_two_groups(len(distinct_groups))
    distinct_samples, samples = ids.unique(return_inverse=True)

    # A sample that was added twice has twice the weight in all of its positions.
    weights = entries.weights[index].cpu()
    repeats = weights.new_zeros(len(distinct_samples))
    repeats.scatter_reduce_(0, samples, weights, reduce="amin", include_self=False)
    copies = torch.round(weights / repeats[samples]).long()
    return NormalSamples(
        x=entries.x[index],
        samples=samples.to(store.device),
        groups=groups.to(store.device),
        copies=copies.to(store.device),
        keys=entries.hashes[index] & ~SAMPLE_BITS,
        group_count=len(distinct_groups),
    )


def _require_two_groups(count: int) -> None:
    if count < 2:
        raise TooFewClassesError(
            f"An anomaly head needs at least 2 distinct samples in different groups, to hold one out, but "
            f"has {count}. A map is one sample. Add samples, or leave out groups, which are not labels."
        )
