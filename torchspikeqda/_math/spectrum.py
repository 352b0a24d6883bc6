"""The top eigenpairs of every class's sample covariance, many classes to a call."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .indexing import count_by_class, row_blocks, sum_by_class, take
from .linalg import principal_axes, variance_floor
from .training_set import TrainingSet

_SPARE_VECTORS = 6
# A matrix within this many times the iterated subspace's width is as quick to solve exactly.
_SMALL_MATRIX = 4


class Spectrum(NamedTuple):
    eigenvalues: Tensor  # s_jk, [K, R], descending, zero past a class's rank
    directions: Tensor  # u_jk, [K, R, d]
    traces: Tensor  # [K]
    counts: Tensor  # the independent rows that each covariance is worth, [K], in the eigenvalues' dtype
    features: int  # p

    @property
    def is_real(self) -> Tensor:
        """Mask [K, R] of the directions along which a class varies by more than rounding."""
        return self.eigenvalues > variance_floor(self.traces) * (1 + self.traces[:, None])


def class_spectra(data: TrainingSet, most: int, steps: int | None = None) -> Spectrum:
    """Up to `most` eigenpairs a class, from the active rows: exact, or by `steps` subspace iterations."""
    counts = count_by_class(data.labels[data.active], data.classes)
    starts, width = counts.cumsum(0) - counts, data.rows.shape[1]
    most = min(most, width, max(data.sizes) - 1)
    eigenvalues = data.rows.new_zeros(data.classes, most)
    directions = data.rows.new_zeros(data.classes, most, width)
    traces = data.rows.new_zeros(data.classes)
    for group, longest in _similar_sizes(counts, data.sizes, width):
        places, sizes = torch.arange(longest, device=counts.device), counts[group, None]
        # Padding repeats a class's last row, and is then zeroed: it adds only zero eigenvalues.
        index = data.active[starts[group, None] + places.minimum(sizes - 1)]
        rows, weights = take(data.rows, index), (places < sizes)[..., None].to(traces.dtype)
        if data.row_worth is not None:  # A large group must not outvote the others.
            weights = weights * data.row_worth[index][..., None]
            weights *= sizes[..., None] / weights.sum(1, keepdim=True)
        rows.sub_((weights / sizes[..., None]).mT @ rows).mul_(weights.sqrt())
        start, vectors_wanted = None, most + _SPARE_VECTORS
        if steps and min(longest, width) > _SMALL_MATRIX * vectors_wanted:
            # Rows from near to far: unlike fixed axes, they turn with the features.
            chosen = (2 * places[:vectors_wanted] + 1) * sizes // (2 * vectors_wanted)
            start = rows.gather(1, chosen[..., None].expand(-1, -1, width))
        values, vectors = principal_axes(rows, min(most, longest), start, steps or 0)
        eigenvalues[group, : values.shape[1]] = values
        directions[group, : values.shape[1]] = vectors
        traces[group] = rows.norm(dim=2).square().sum(1)
    evidence = counts.to(traces.dtype)
    if data.row_worth is not None:
        evidence = sum_by_class(data.row_worth[data.active], data.labels[data.active], data.classes).clamp(
            min=1
        )
    freedom = (counts - counts / evidence).maximum(counts / 2)  # n - 1 for independent rows
    return Spectrum(eigenvalues / freedom[:, None], directions, traces / freedom, evidence, data.features)


def _similar_sizes(counts: Tensor, known: list[int], width: int) -> Iterator[tuple[Tensor, int]]:
    """Groups of classes that pad to one length with little waste, and that length."""
    order, sizes, start = counts.argsort(descending=True, stable=True), sorted(known, reverse=True), 0
    while start < len(sizes):
        longest, stop = sizes[start], start + 1
        limit = min(len(sizes), start + row_blocks(longest * width) * 2)
        while stop < limit and sizes[stop] >= 0.75 * longest - 8:
            stop += 1
        yield order[start:stop], longest
        start = stop
