"""Base classifiers on the within-class covariance S, shrunk to A_g = S + g tr(S) / (N - K) I."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import divide, shares_of, spread_evenly, take
from ..constants import RELIABLE_MEAN_SAMPLES, SPIKE_SHARE
from ..linalg import shrunk_factor, squared_lengths, unwhiten, variance_floor, whiten
from ..spikes import Spectrum, Spikes
from ..training_set import TrainingSet
from .family import ClassTerms, Family

LINEAR = "linear, shrinkage 1"
COSINE = "cosine, shrinkage 1"
_TRACE_SAMPLES = 64


class Covariance(NamedTuple):
    factor: Tensor  # L, with A = L L', [d, d]
    freedom: Tensor  # degrees of freedom, []: S is the scatter divided by them
    ridge: Tensor  # []


class Discriminant(NamedTuple):
    """The class means m_k under a covariance A, measured from the mean of the class means."""

    means: Tensor  # the class means as they are, [K, d]
    origin: Tensor  # [d]
    whitened: Tensor  # L^-1 m_k, [K, d]
    linear: Tensor  # A^-1 m_k, [K, d]
    squares: Tensor  # m_k' A^-1 m_k, [K]
    trace: Tensor | float  # an estimate of tr(A^-1 S), []


def within_class_covariance(data: TrainingSet) -> Covariance:
    """A_g, for the set's own shrinkage g."""
    return next(within_class_covariances(data, [1]))


def within_class_covariances(data: TrainingSet, shrinkages: Sequence[float]) -> Iterator[Covariance]:
    """A_g for each g in turn, which is one of `shrinkages` times the set's own."""
    moments = data.moments
    sizes = data.effective_sizes
    parts = moments.totals - moments.totals / sizes
    trace = moments.scatter.diagonal().sum()
    # N - K, by Satterthwaite's formula, since a class's weight need not match its effective size.
    spare = divide(parts.sum().square(), divide(parts.square(), sizes - 1).sum())
    freedom = parts.sum().clamp(min=1)
    # With no spread inside the classes, A is a multiple of I and the discriminant is the nearest mean.
    # Nothing can calibrate it then; this multiple keeps its probabilities moderate.
    varies = (spare > 0.5) & (trace > 0)
    divisor = torch.where(varies, freedom, moments.totals.sum())
    ridges = trace.new_tensor(shrinkages) * data.shrinkage * trace / freedom / spare
    ridges = torch.where(varies, ridges, 3 * data.features**0.5).clamp(min=variance_floor(trace))
    for ridge in ridges:
        yield Covariance(shrunk_factor(moments.scatter, ridge, divisor), divisor, ridge)


def discriminant(means: Tensor, factor: Tensor, residuals: Tensor | None = None) -> Discriminant:
    """Whiten the class means [K, d] with the Cholesky factor of A.

    `residuals` [n, d] are scaled so that their summed r' A^-1 r estimates tr(A^-1 S).
    """
    origin = means.mean(0)
    whitened = whiten(means - origin, factor)
    return Discriminant(
        means=means,
        origin=origin,
        whitened=whitened,
        linear=unwhiten(whitened, factor),
        squares=squared_lengths(whitened),
        trace=0 if residuals is None else whiten(residuals, factor).square().sum(),
    )


def within_class_family(
    data: TrainingSet,
    discriminants: Mapping[float, Discriminant],
    factor: Tensor,
    spectrum: Spectrum,
    candidates: Mapping[str, Spikes],
    most: int,
) -> Family:
    """A linear and a cosine classifier for each shrinkage, then a spiked one for each set of spikes.

    The spiked ones build on shrinkage 1, whose factor is given, with at most `most` spikes per class.
    """
    names = [f"{kind}, shrinkage {g:g}" for g in discriminants for kind in ("linear", "cosine")]
    bias, linear = linear_and_cosine(list(discriminants.values()), data.effective_sizes)
    base = names.index(LINEAR)

    variances = SPIKE_SHARE * spectrum.eigenvalues[:, :most, None]
    directions, log_pivots = _woodbury(factor, spectrum.directions[:, :most] * variances.sqrt())
    strengths = torch.stack([spikes.strengths[:, :most] for spikes in candidates.values()])
    is_spike = (strengths > 0).to(bias)
    weights = torch.cat([bias.new_zeros(*bias.shape, strengths.shape[2]), is_spike / 2])
    bias = torch.cat([bias, bias[base] - (is_spike * log_pivots).sum(2)])
    linear = torch.cat([linear, linear[base].expand(len(candidates), -1, -1)])
    names += [f"pooled, {name}" for name in candidates]
    return Family(names, bias, linear, own=ClassTerms.about(data.moments.means, weights, directions))


def linear_and_cosine(discriminants: Sequence[Discriminant], sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The biases [2 G, K] and weights [2 G, K, d] of LDA and of the cosine classifier, for each of G in turn.

    The discriminants share their class means. The cosine classifier measures from a weighted mean of those,
    in which a small class counts for less. Otherwise that class's noise would turn every other's direction.
    """
    shares = shares_of(sizes / (sizes + RELIABLE_MEAN_SAMPLES))[None]
    linear = torch.stack([found.linear for found in discriminants])
    whitened = torch.stack([found.whitened for found in discriminants])
    lengths = (whitened - shares @ whitened).norm(dim=2, keepdim=True)
    cosine = (linear - shares @ linear) / lengths.clamp(min=1e-10)
    cosine_biases = cosine @ -(shares[0] @ discriminants[0].means)
    linear_biases = torch.stack([linear_bias(found, sizes) for found in discriminants])
    biases = torch.stack([linear_biases, cosine_biases], 1)
    return biases.flatten(0, 1), torch.stack([linear, cosine], 1).flatten(0, 1)


def linear_bias(found: Discriminant, sizes: Tensor) -> Tensor:
    """LDA's bias [K], corrected for the tr(A^-1 S) / n_k that noise adds to a mean's squared length."""
    return torch.addmv(found.trace / sizes - found.squares, found.linear, found.origin, beta=0.5, alpha=-1)


def trace_residuals(
    data: TrainingSet, means: Tensor, widen: Callable[[Tensor], Tensor] = torch.clone
) -> Tensor:
    """A few residuals r, from near to far, whose summed r' A^-1 r gives tr(A^-1 S) without an inverse.

    `widen` takes samples [n, d] to the features that have the class means [K, q].
    """
    sizes = data.effective_sizes
    # A class's only sample has no residual, and sorts last.
    alone = data.labels.new_tensor(data.sizes)[data.labels[data.active]] == 1
    order = data.keys[data.active].masked_fill(alone, torch.inf).argsort(stable=True)
    usable = order[: len(order) - data.sizes.count(1)]
    chosen = data.active[spread_evenly(usable, _TRACE_SAMPLES)]
    part = data.targets._replace(weights=data.efficiency.clipped).part(chosen)
    shares = shares_of(part.sample_weights(sizes))
    inflation = sizes / (sizes - 1).clamp(min=0.5)
    stretch = (inflation[part.labels] * shares).sqrt()
    return (widen(take(data.x, chosen)) - part.expected(means)) * stretch[:, None]


def _woodbury(factor: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Directions D_k [K, R, d] with (A + B_k' B_k)^-1 = A^-1 - D_k' D_k, for loadings B_k [K, R, d].

    Also returns log pivots [K, R], which sum to half of the growth in log determinant. The first r
    entries of both are the answer for the first r loadings.
    """
    whitened = whiten(loadings.flatten(0, 1), factor).reshape(loadings.shape)
    inner = whitened @ whitened.mT
    inner.diagonal(dim1=1, dim2=2).mul_(1 + variance_floor(inner)).add_(1)
    pivots = torch.linalg.cholesky_ex(inner).L
    directions = unwhiten(whiten(whitened.mT, pivots).mT.flatten(0, 1), factor)
    return directions.reshape(loadings.shape), pivots.diagonal(dim1=1, dim2=2).log()
