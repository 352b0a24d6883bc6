"""Exact class counts, class means and pooled scatter, which can be added and subtracted."""

from typing import NamedTuple

import torch
from torch import Tensor

from .indexing import count_by_class, row_blocks, sum_by_class, take
from .linalg import add_lower_product, mirror


class Moments(NamedTuple):
    counts: Tensor  # n_k, [K], int64
    means: Tensor  # x-bar_k, [K, p]
    scatter: Tensor  # the sum of (x - x-bar_k)(x - x-bar_k)' over all rows, [p, p]


def moments_of(rows: Tensor, labels: Tensor, classes: int) -> Moments:
    """Moments of at least one row: rows [N, p], labels [N]."""
    counts, size = count_by_class(labels, classes), row_blocks(rows.shape[1])
    blocks = list(zip(rows.split(size), labels.split(size), strict=True))
    origin = rows.mean(0)  # Summing about it keeps the digits that a large offset would take.
    sums = rows.new_zeros(classes, rows.shape[1])
    for block, block_labels in blocks:
        sums += sum_by_class(block - origin, block_labels, classes)
    means = origin + sums / counts.clamp(min=1)[:, None]
    scatter = rows.new_zeros(rows.shape[1], rows.shape[1])
    for block, block_labels in blocks:
        add_lower_product(scatter, take(means, block_labels).sub_(block), 1)
    return Moments(counts, means, mirror(scatter))


def add_moments(first: Moments, second: Moments) -> Moments:
    """Moments of the union of two sets of rows (Chan, Golub and LeVeque, 1979)."""
    counts = first.counts + second.counts
    share = (second.counts.to(first.means.dtype) / counts.clamp(min=1))[:, None]
    gap = second.means - first.means
    scatter = first.scatter + second.scatter
    add_lower_product(scatter, gap * (first.counts[:, None] * share).sqrt(), 1)
    return Moments(counts, first.means.lerp(second.means, share), mirror(scatter))


def remove_rows(whole: Moments, rows: Tensor, labels: Tensor) -> Moments:
    """Moments without these rows. Every class must keep at least one."""
    classes = len(whole.counts)
    counts = whole.counts - count_by_class(labels, classes)
    residuals = rows - take(whole.means, labels)
    shift = sum_by_class(residuals, labels, classes) / counts[:, None]
    scatter = whole.scatter.clone()
    add_lower_product(scatter, torch.cat([residuals, shift * counts[:, None].to(rows.dtype).sqrt()]), -1)
    return Moments(counts, whole.means - shift, mirror(scatter))
