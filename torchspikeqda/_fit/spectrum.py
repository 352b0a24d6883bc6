"""Compute the top eigenvalues s_jk and eigenvectors u_jk of each class's sample covariance.

`class_spectra` takes these steps, and `spikes.py` turns its result into the spiked model's parameters:

1. Weight each sample, and find each class's effective sample size.
2. Pad classes of similar size to one length, so that one batched operation serves them all.
3. Solve each batch's eigenproblems, from a copy of its samples or, if that is too large, from their scatter.

A training set keeps its held-out samples in `data.x`. `data.active` indexes the others, in the order of their
classes, and `data.sizes` counts those by class. The *effective sample size* of a class is the number of
independent, equally weighted samples that it amounts to.

Axes: N samples, K classes, p features, and R eigenpairs per class. The samples have d = `data.width`
coordinates, which is below p if the fit works in their span.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunk_size, chunks, divide, shares_of, sum_by_class, take
from .linalg import add_lower_product, leading_eigenpairs, mirror, principal_axes, variance_floor
from .training_set import TrainingSet

_SPARE_VECTORS = 6  # The subspace iteration carries this many vectors beyond the wanted ones.
_MOST_COPIED = 2**23  # the most numbers in a copy of one class's samples
# Classes share a batch if padding adds at most this share of the largest one's size, plus so many samples.
_PADDING_SHARE = 0.25
_PADDING_SAMPLES = 8


class Spectrum(NamedTuple):
    """The top eigenpairs of each class's sample covariance."""

    eigenvalues: Tensor  # s_jk, [K, R], descending, zero past the rank of a class's covariance
    directions: Tensor  # u_jk, [K, R, d]
    traces: Tensor  # of the covariances, [K]
    counts: Tensor  # n_k, the effective sample size of each covariance, [K]
    features: int  # p

    @property
    def is_real(self) -> Tensor:
        """Mask [K, R] of the directions along which a class varies by more than rounding."""
        return self.eigenvalues > variance_floor(self.traces) * (1 + self.traces[:, None])


class _Batch(NamedTuple):
    """B classes whose eigenproblems are solved together. Each is padded to n samples."""

    samples: Tensor  # the indices of each class's samples in the training set, [B, n]
    shares: Tensor  # those samples' weights, which sum to 1 in a class and are 0 for the padding, [B, n]
    root_weights: Tensor  # the square roots of the same weights, scaled to a mean weight of 1, [B, n]
    starts: Tensor  # the positions, out of n, of the W samples that start the subspace iteration, [B, W]


class _Scatters(NamedTuple):
    """The top eigenpairs of B classes' scatter matrices: their covariances before dividing by n - 1."""

    eigenvalues: Tensor  # [B, R]
    directions: Tensor  # [B, R, d]
    traces: Tensor  # [B]


def class_spectra(data: TrainingSet, max_eigenpairs: int, steps: int | None = None) -> Spectrum:
    """The top eigenpairs of each class's covariance, from the samples that are not held out.

    A sample with a soft label counts for its most probable class alone.

    Args:
        data: The training set.
        max_eigenpairs: The most eigenpairs per class.
        steps: The number of subspace iterations, or None for exact eigenpairs.
    """
    class_sizes = data.labels.new_tensor(data.sizes)
    class_starts = class_sizes.cumsum(0) - class_sizes  # The samples are sorted by class.
    max_rank = min(max_eigenpairs, data.width, max(data.sizes) - 1)
    weights, effective_sizes = _covariance_weights(data)

    eigenvalues = data.x.new_zeros(data.classes, max_rank)
    traces = data.x.new_zeros(data.classes)
    directions = data.x.new_zeros(data.classes, max_rank, data.width)
    for classes, length in _classes_of_similar_size(data, class_sizes):
        batch = _padded_batch(data, weights, class_starts[classes], class_sizes[classes], length, max_rank)
        rank = min(max_rank, length)
        solve = _solve_in_chunks if _is_too_large_to_copy(length, data.width) else _solve_from_copy
        eigenvalues[classes, :rank], directions[classes, :rank], traces[classes] = solve(
            data.x, batch, rank, steps
        )

    # Estimating the mean uses up one effective sample's share of a class. That leaves n - 1 degrees of
    # freedom for n independent samples of equal weight. The floors keep them positive for one sample or none.
    free_share = (1 - 1 / effective_sizes).clamp(min=0.5)
    freedom = (class_sizes * free_share).clamp(min=0.5)
    return Spectrum(
        eigenvalues=eigenvalues / freedom[:, None],
        directions=directions,
        traces=traces / freedom,
        counts=effective_sizes,
        features=data.features,
    )


def _covariance_weights(data: TrainingSet) -> tuple[Tensor, Tensor]:
    """Each sample's weight [N] in its class's covariance, and each class's effective sample size [K].

    A sample's weight w is multiplied by a factor f <= 1, for two reasons:

    - In a group of correlated samples, such as the views of one image, it is worth less than an independent
      sample. `efficiency.each` [N] says how much, and is None without groups.
    - A soft label gives its most probable class only a part of the sample.

    The effective sample size is (sum f w)^2 / sum f w^2. There w is `efficiency.clipped` [N]: the weights
    with any outsized one cut down, or None if all are 1.
    """
    targets = data.targets
    factors = torch.ones_like(data.keys)  # f, [N]. The keys give only the shape and the dtype.
    if data.efficiency.each is not None:  # A large group of correlated samples must not outvote the others.
        factors = data.efficiency.each
    if targets.probabilities is not None:
        factors = factors * targets.probabilities.amax(1)

    clipped_weights = 1 if data.efficiency.clipped is None else data.efficiency.clipped
    terms = torch.stack([factors * clipped_weights, factors * clipped_weights**2], 1)
    sums, sums_of_squares = sum_by_class(terms[data.active], data.labels[data.active], data.classes).T
    effective_sizes = divide(sums.square(), sums_of_squares).clamp(min=1)
    return targets.sample_weights(like=factors) * factors, effective_sizes


def _classes_of_similar_size(data: TrainingSet, class_sizes: Tensor) -> Iterator[tuple[Tensor, int]]:
    """Yield classes [B] that can be padded to one length with little waste, and that length.

    `class_sizes` [K] is `data.sizes` as a tensor. Classes without samples are left out.
    """
    by_size = class_sizes.argsort(descending=True, stable=True)
    sizes = sorted((size for size in data.sizes if size), reverse=True)
    start = 0
    while start < len(sizes):
        length = sizes[start]
        min_size = (1 - _PADDING_SHARE) * length - _PADDING_SAMPLES
        max_classes = 2 * chunk_size(length * data.width)  # This bounds the memory of the batch's copy.
        max_stop = min(len(sizes), start + max_classes)
        stop = start + 1
        while stop < max_stop and sizes[stop] >= min_size:
            stop += 1
        yield by_size[start:stop], length
        start = stop


def _padded_batch(
    data: TrainingSet, weights: Tensor, class_starts: Tensor, class_sizes: Tensor, length: int, max_rank: int
) -> _Batch:
    """Pad B classes to `length` samples each.

    A class has `class_sizes` [B] entries of `data.active`, from `class_starts` [B] on. `weights` is [N].
    """
    sizes = class_sizes[:, None]
    positions = torch.arange(length, device=sizes.device)

    # The padding repeats a class's last sample with a weight of 0, so it adds only zero eigenvalues.
    index = data.active[class_starts[:, None] + positions.minimum(sizes - 1)]
    shares = shares_of((positions < sizes) * weights[index])

    # The iteration starts from samples at equal steps through the class. Unlike fixed axes, samples make the
    # result equivariant under rotations of the features.
    vectors = min(max_rank + _SPARE_VECTORS, length)
    starts = (2 * positions[:vectors] + 1) * sizes // (2 * vectors)
    return _Batch(samples=index, shares=shares, root_weights=(shares * sizes).sqrt(), starts=starts)


def _is_too_large_to_copy(samples: int, width: int) -> bool:
    """Whether a copy of a class's samples would be large, and much larger than their scatter matrix."""
    return samples * width > _MOST_COPIED and samples > 4 * width


def _solve_from_copy(x: Tensor, batch: _Batch, rank: int, steps: int | None) -> _Scatters:
    """Copy a batch's samples out of x [N, d], and find the principal axes of their weighted residuals."""
    copy = take(x, batch.samples)  # [B, n, d]
    means = batch.shares[:, None] @ copy
    residuals = copy.sub_(means).mul_(batch.root_weights[..., None])
    start = residuals.take_along_dim(batch.starts[..., None], 1)
    eigenvalues, directions = principal_axes(residuals, rank, start, steps)
    return _Scatters(eigenvalues, directions, traces=residuals.norm(dim=2).square().sum(1))


def _solve_in_chunks(x: Tensor, batch: _Batch, rank: int, steps: int | None) -> _Scatters:
    """Sum a batch's scatter matrices over chunks of x [N, d], and find their eigenpairs."""
    classes, length = batch.samples.shape
    width = x.shape[1]
    means = x.new_zeros(classes, width)
    scatters = x.new_zeros(classes, width, width)
    for index, shares, root_weights, mean, scatter in zip(
        batch.samples, batch.shares, batch.root_weights, means, scatters, strict=True
    ):
        for chunk in chunks(length, width):
            mean += shares[chunk] @ take(x, index[chunk])
        for chunk in chunks(length, width):
            add_lower_product(scatter, take(x, index[chunk]).sub_(mean).mul_(root_weights[chunk, None]), 1)
        mirror(scatter)

    start = take(x, batch.samples.gather(1, batch.starts)) - means[:, None]
    traces = scatters.diagonal(dim1=1, dim2=2).sum(1)
    eigenvalues, directions = leading_eigenpairs(scatters.matmul, start, rank, steps)
    return _Scatters(eigenvalues, directions, traces)
