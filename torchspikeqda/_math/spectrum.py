"""The top eigenpairs of every class's sample covariance, many classes to a call."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .indexing import count_by_class, row_blocks, take
from .training_set import TrainingSet


class Spectrum(NamedTuple):
    eigenvalues: Tensor  # s_jk, [K, R], descending, zero past a class's rank
    directions: Tensor  # u_jk, [K, R, d]
    traces: Tensor  # [K]
    counts: Tensor  # the rows behind each covariance, [K], in the eigenvalues' dtype
    features: int  # p


def class_spectra(data: TrainingSet, most: int) -> Spectrum:
    """Up to `most` eigenpairs a class, from the active rows."""
    counts = count_by_class(data.labels[data.active], data.classes)
    starts, width = counts.cumsum(0) - counts, data.rows.shape[1]
    most = min(most, width, int(counts.max()) - 1)
    eigenvalues = data.rows.new_zeros(data.classes, most)
    directions = data.rows.new_zeros(data.classes, most, width)
    traces = data.rows.new_zeros(data.classes)
    for group, longest in _similar_sizes(counts, width):
        places, sizes = torch.arange(longest, device=counts.device), counts[group, None]
        is_row = (places < sizes)[..., None].to(traces.dtype)
        # Padding repeats a class's last row, and is then zeroed: it adds only zero eigenvalues.
        rows = take(data.rows, data.active[starts[group, None] + places.minimum(sizes - 1)])
        rows.sub_((is_row / sizes[..., None]).mT @ rows).mul_(is_row)
        values, vectors, trace = _top_eigenpairs(rows, min(most, longest))
        freedom = (sizes - 1).clamp(min=1)
        eigenvalues[group, : values.shape[1]] = values / freedom
        directions[group, : values.shape[1]] = vectors
        traces[group] = trace / freedom[:, 0]
    return Spectrum(eigenvalues, directions, traces, counts.to(traces.dtype), data.features)


def _similar_sizes(counts: Tensor, width: int) -> Iterator[tuple[Tensor, int]]:
    """Groups of classes that pad to one length with little waste, and that length."""
    sorted_counts, order = counts.sort(descending=True, stable=True)
    sizes, start = sorted_counts.tolist(), 0
    while start < len(sizes):
        longest, stop = sizes[start], start + 1
        limit = min(len(sizes), start + row_blocks(longest * width) * 2)
        while stop < limit and sizes[stop] >= 0.75 * longest - 8:
            stop += 1
        yield order[start:stop], longest
        start = stop


def _top_eigenpairs(rows: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """For rows [G, n, d], the top eigenvalues [G, R] and vectors [G, R, d] of rows' rows, and its trace."""
    use_gram = rows.shape[1] < rows.shape[2]
    product = rows @ rows.mT if use_gram else rows.mT @ rows
    values, vectors = torch.linalg.eigh(product)
    top = slice(values.shape[1] - rank, None)
    values, vectors = values[:, top].flip(1).clamp(min=0), vectors[:, :, top].flip(2).mT
    if use_gram:
        vectors = torch.nn.functional.normalize(vectors @ rows, dim=2)
    return values, vectors, product.diagonal(dim1=1, dim2=2).sum(1)
