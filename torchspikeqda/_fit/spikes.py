"""Each class's top eigenpairs, and the noise level, rank and spike strengths that follow from them.

The model is Sigma_k = sigma_k^2 (I + sum_j lambda_jk v_jk v_jk'). Noise and rank follow Kritchman and
Nadler, "Determining the number of components in a factor model from limited noisy data", 2008.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunk_size, chunks, divide, indices_of, shares_of, sum_by_class, take
from .linalg import add_lower_product, leading_eigenpairs, mirror, principal_axes, variance_floor
from .training_set import TrainingSet

# The Tracy-Widom quantile that a pure-noise eigenvalue passes about once in 500 times.
_QUANTILE = 2.93
_NOISE_ITERATIONS = 6  # Each shrinks the error by about the rank over the samples.
# The other classes' noise level counts as this many observations of each class's own.
_BORROWED_OBSERVATIONS = 2
_SPARE_VECTORS = 6
_MOST_COPIED = 2**23  # numbers, of one class


class Spectrum(NamedTuple):
    eigenvalues: Tensor  # s_jk, [K, R], descending, zero past a class's rank
    directions: Tensor  # u_jk, [K, R, d]
    traces: Tensor  # [K]
    counts: Tensor  # the effective sample size of each covariance, [K]
    features: int  # p

    @property
    def is_real(self) -> Tensor:
        """Mask [K, R] of the directions along which a class varies by more than rounding."""
        return self.eigenvalues > variance_floor(self.traces) * (1 + self.traces[:, None])


class Given(NamedTuple):
    """What the user fixed, for the classes present and in standard coordinates."""

    ranks: Tensor | None  # [K]
    noise: Tensor | None  # [K]

    @property
    def complete(self) -> bool:
        return self.ranks is not None and self.noise is not None


class Spikes(NamedTuple):
    noise: Tensor  # sigma_k^2, [K]
    strengths: Tensor  # lambda_jk, [K, R], zero where there is no spike
    overlaps: Tensor  # a_jk, the squared cosine between u_jk and v_jk, [K, R]

    @property
    def excess(self) -> Tensor:
        """New samples have variance sigma^2 (1 + excess) along a sample eigenvector, [K, R]."""
        return self.strengths * self.overlaps


def class_spectra(data: TrainingSet, most: int, steps: int | None = None) -> Spectrum:
    """Up to `most` eigenpairs per class, from the active samples: exact, or by `steps` subspace iterations.

    A sample with a soft label counts for its most probable class alone.
    """
    counts = data.labels.new_tensor(data.sizes)
    starts = counts.cumsum(0) - counts
    width = data.width
    most = min(most, width, max(data.sizes) - 1)
    weights, effective = _covariance_weights(data)
    eigenvalues = data.x.new_zeros(data.classes, most)
    traces = data.x.new_zeros(data.classes)
    directions = data.x.new_zeros(data.classes, most, width)
    for batch, longest in _similar_sizes(counts, data.sizes, width):
        places = torch.arange(longest, device=counts.device)
        sizes = counts[batch, None]

        # Padding repeats a class's last sample, and is then zeroed: it adds only zero eigenvalues.
        index = data.active[starts[batch, None] + places.minimum(sizes - 1)]
        shares = shares_of((places < sizes) * weights[index])

        # Start the iteration from some of the samples. Unlike fixed axes, they make the result equivariant
        # under rotations of the features.
        iterated = min(most + _SPARE_VECTORS, longest)
        chosen = (2 * places[:iterated] + 1) * sizes // (2 * iterated)

        found = min(most, longest)
        solve = _of_scatters if _is_large(longest, width) else _of_samples
        classes = _Classes(data.x, index, shares, roots=(shares * sizes).sqrt(), starts=chosen)
        eigenvalues[batch, :found], directions[batch, :found], traces[batch] = solve(classes, found, steps)
    freedom = (counts * (1 - 1 / effective).clamp(min=0.5)).clamp(min=0.5)  # n - 1 if independent
    return Spectrum(eigenvalues / freedom[:, None], directions, traces / freedom, effective, data.features)


class _Classes(NamedTuple):
    """A batch of B classes, each padded to n samples."""

    x: Tensor  # all the samples, [N, d]
    members: Tensor  # the indices of each class's samples, [B, n]
    shares: Tensor  # their weights, which sum to 1 in a class, [B, n]
    roots: Tensor  # the factors of their residuals, [B, n]
    starts: Tensor  # the places of the samples from which to iterate, [B, W]


def _of_samples(classes: _Classes, rank: int, steps: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """The scatters' eigenvalues [B, R], directions [B, R, d] and traces [B], from a copy of the samples."""
    x = take(classes.x, classes.members)
    x.sub_(classes.shares[:, None] @ x).mul_(classes.roots[..., None])
    start = x.take_along_dim(classes.starts[..., None], 1)
    return *principal_axes(x, rank, start, steps), x.norm(dim=2).square().sum(1)


def _of_scatters(classes: _Classes, rank: int, steps: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """As `_of_samples`, for classes that are too large to copy. It sums their scatters in chunks."""
    x = classes.x
    count, longest = classes.members.shape
    width = x.shape[1]
    means = x.new_zeros(count, width)
    scatters = x.new_zeros(count, width, width)
    for index, shares, roots, mean, scatter in zip(
        classes.members, classes.shares, classes.roots, means, scatters, strict=True
    ):
        for chunk in chunks(longest, width):
            mean += shares[chunk] @ take(x, index[chunk])
        for chunk in chunks(longest, width):
            add_lower_product(scatter, take(x, index[chunk]).sub_(mean).mul_(roots[chunk, None]), 1)
        mirror(scatter)
    start = take(x, classes.members.gather(1, classes.starts)) - means[:, None]
    traces = scatters.diagonal(dim1=1, dim2=2).sum(1)
    return *leading_eigenpairs(scatters.matmul, start, rank, steps), traces


def _is_large(samples: int, width: int) -> bool:
    """Whether a copy of a class's samples would be large, and much larger than their scatter."""
    return samples * width > _MOST_COPIED and samples > 4 * width


def _covariance_weights(data: TrainingSet) -> tuple[Tensor, Tensor]:
    """Each sample's weight [N] in its class's covariance, and the effective sizes [K]."""
    targets = data.targets
    shares = torch.ones_like(data.keys)
    if data.efficiency.each is not None:  # A large group must not outvote the others.
        shares = data.efficiency.each
    if targets.probabilities is not None:
        shares = shares * targets.probabilities.amax(1)
    clipped = 1 if data.efficiency.clipped is None else data.efficiency.clipped
    terms = torch.stack([shares * clipped, shares * clipped**2], 1)
    first, second = sum_by_class(terms[data.active], data.labels[data.active], data.classes).T
    return targets.sample_weights(shares) * shares, (divide(first.square(), second)).clamp(min=1)


def _similar_sizes(counts: Tensor, known: list[int], width: int) -> Iterator[tuple[Tensor, int]]:
    """Batches of classes that pad to one length with little waste, and that length."""
    order = counts.argsort(descending=True, stable=True)
    sizes = sorted(filter(None, known), reverse=True)
    start = 0
    while start < len(sizes):
        longest = sizes[start]
        stop = start + 1
        limit = min(len(sizes), start + chunk_size(longest * width) * 2)
        while stop < limit and sizes[stop] >= 0.75 * longest - 8:
            stop += 1
        yield order[start:stop], longest
        start = stop


def estimate_spikes(
    spectrum: Spectrum,
    given: Given,
    caps: Iterable[int | None],
    *,
    always_test: bool = False,
) -> list[Spikes]:
    """The classes' spikes under each cap on the rank; None is no further cap.

    A given rank replaces the significance test, or with `always_test` bounds its result.
    """
    if given.noise is None:
        levels = noise_at_each_rank(spectrum)
        ranks = largest_ranks(spectrum)
    else:
        levels = given.noise[:, None].expand(-1, spectrum.eigenvalues.shape[1] + 1)
        ranks = spectrum.counts.long() - 1
    if given.ranks is not None:
        ranks = ranks.minimum(given.ranks)
    if given.ranks is None or always_test:
        ranks = ranks.minimum(significant_ranks(spectrum, levels))
    # All caps go through one set of operations, on a leading axis.
    capped = torch.stack([ranks if cap is None else ranks.clamp(max=cap) for cap in caps])
    noise = shrunk_noise(spectrum, levels, capped) if given.noise is None else given.noise.expand_as(capped)
    return list(map(Spikes, *spikes_of(spectrum, noise, capped)))


def noise_at_each_rank(spectrum: Spectrum) -> Tensor:
    """The noise variance that each class would have at rank 0, 1, ..., R: [K, R + 1]."""
    values = spectrum.eigenvalues[:, None]
    freedom = (spectrum.counts[:, None] - 1).clamp(min=1)
    ranks = torch.arange(values.shape[2] + 1, dtype=values.dtype, device=values.device)
    is_spike = ranks[1:] <= ranks[:, None]
    dimensions = (spectrum.features - ranks).clamp(min=1)
    remainder = (spectrum.traces[:, None] - (values * is_spike).sum(2)).clamp(min=0)
    noise = remainder * freedom / (dimensions * (freedom - ranks).clamp(min=1))
    halves = values / 2
    slope = (1 - dimensions / freedom)[..., None] / 2
    for _ in range(_NOISE_ITERATIONS):
        half = halves.addcmul(noise[..., None], slope)
        population = half + half.square().addcmul_(values, noise[..., None], value=-1).clamp(min=0).sqrt()
        absorbed = ((values - population.clamp(min=0)) * is_spike).sum(2)
        noise = ((remainder + absorbed) / dimensions).clamp(min=0)
    return noise


def significant_ranks(spectrum: Spectrum, noise: Tensor) -> Tensor:
    """How many leading eigenvalues pass the Tracy-Widom test, [K]. `noise` is [K, R + 1]."""
    values = spectrum.eigenvalues
    freedom = (spectrum.counts[:, None] - 1).clamp(min=1)
    ranks = 1 + indices_of(values.T).to(values)
    rows = (freedom - 0.5).sqrt()
    columns = (spectrum.features - ranks - 0.5).clamp(min=0.5).sqrt()
    edge_width = (rows + columns) * (1 / rows + 1 / columns) ** (1 / 3)
    threshold = (rows + columns) ** 2 + _QUANTILE * edge_width
    passes = freedom * values > noise[:, 1:].clamp(min=variance_floor(values)) * threshold
    return passes.long().cumprod(1).sum(1)


def largest_ranks(spectrum: Spectrum) -> Tensor:
    """The most spikes that leave a dimension and a degree of freedom for the noise, [K]."""
    most = min(spectrum.features - 1, spectrum.eigenvalues.shape[1])
    return (spectrum.counts.long() - 2).clamp(0, most)


def shrunk_noise(spectrum: Spectrum, noise: Tensor, ranks: Tensor) -> Tensor:
    """Noise variances [C, K] at ranks [C, K], each shrunk towards the mean over the classes."""
    observations = (spectrum.counts - 1 - ranks) * (spectrum.features - ranks)
    own = noise.T.gather(0, ranks) * observations
    total = own.sum(1, keepdim=True)
    shared = torch.where(total > 0, total / observations.sum(1, keepdim=True).clamp(min=1), 1)
    shrunk = (own + _BORROWED_OBSERVATIONS * shared) / (observations + _BORROWED_OBSERVATIONS)
    return shrunk.clamp(min=variance_floor(noise))


def spikes_of(spectrum: Spectrum, noise: Tensor, ranks: Tensor) -> Spikes:
    """Undo the bias of the first `ranks` [..., K] eigenvalues. One under the bulk's edge is no spike."""
    aspect = spectrum.features / spectrum.counts[:, None]  # c_k
    relative = spectrum.eigenvalues / noise[..., None]
    places = indices_of(spectrum.eigenvalues.T)
    is_spike = (places < ranks[..., None]) & (relative > (1 + aspect.sqrt()) ** 2)
    # The paper's printed estimator gives lambda + 1.
    half = (relative - 1 - aspect) / 2
    strengths = half * (1 + (1 - aspect / half.square()).clamp(min=0).sqrt())
    overlaps = (1 - aspect / strengths.square()) / (1 + aspect / strengths)
    is_spike &= overlaps > 0
    return Spikes(noise, torch.where(is_spike, strengths, 0), torch.where(is_spike, overlaps, 0))
