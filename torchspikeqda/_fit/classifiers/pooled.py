"""Base classifiers on the pooled covariance S, shrunk to A_g = S + g tr(S) / (N - K) I."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import divide, spread_evenly, take
from ..linalg import Factor, shrunk_factor, unwhiten, variance_floor, whiten
from ..moments import Moments
from ..preprocess import TrainingSet
from ..spikes import Spectrum, Spikes
from .family import ClassTerms, Family

LINEAR = "linear, shrinkage 1"
COSINE = "cosine, shrinkage 1"
_TRACE_SAMPLES = 64


class Covariance(NamedTuple):
    factor: Factor  # L, with A = L L', [d, d]
    freedom: Tensor  # The scatter over this is S, [].
    ridge: Tensor  # []


class Discriminant(NamedTuple):
    """The class means m_k under a covariance A, measured from the mean of the class means."""

    means: Tensor  # the class means as they are, [K, d]
    origin: Tensor  # [d]
    whitened: Tensor  # L^-1 m_k, [K, d]
    linear: Tensor  # A^-1 m_k, [K, d]
    squares: Tensor  # m_k' A^-1 m_k, [K]
    trace: Tensor  # an estimate of tr(A^-1 S), []


def pooled_covariances(
    moments: Moments, efficiency: Tensor, features: int, shrinkages: Sequence[float] = (1,)
) -> Iterator[Covariance]:
    """A_g for each g. `efficiency` [K] is the effective sample size per unit of weight."""
    sizes = (moments.totals * efficiency).clamp(min=1)
    parts = moments.totals - moments.totals / sizes
    trace = moments.scatter.diagonal().sum()
    # N - K, by Satterthwaite's formula, since a class's weight need not match its effective size.
    spare = divide(parts.sum().square(), divide(parts.square(), sizes - 1).sum())
    freedom = parts.sum().clamp(min=1)
    # With no spread inside the classes, A is a multiple of I and the discriminant is the nearest mean.
    # Nothing can calibrate it then; this multiple keeps its probabilities moderate.
    varies = (spare > 0.5) & (trace > 0)
    unit = trace / freedom / spare
    freedom = torch.where(varies, freedom, moments.totals.sum())
    ridges = torch.where(varies, unit * unit.new_tensor(shrinkages), 3 * features**0.5)
    for ridge in ridges.clamp(min=variance_floor(trace)):
        yield Covariance(shrunk_factor(moments.scatter, ridge, freedom), freedom, ridge)


def discriminant(means: Tensor, factor: Factor, residuals: Tensor | None = None) -> Discriminant:
    """`residuals` [n, d] are scaled so that their summed r' A^-1 r estimates tr(A^-1 S)."""
    origin = means.mean(0)
    classes = len(means)
    whitened = whiten(means - origin if residuals is None else torch.cat([means - origin, residuals]), factor)
    squares = whitened.square().sum(1)
    whitened = whitened[:classes]
    return Discriminant(
        means, origin, whitened, unwhiten(whitened, factor), squares[:classes], squares[classes:].sum()
    )


def pooled_family(
    data: TrainingSet,
    discriminants: Mapping[float, Discriminant],
    factor: Factor,
    spectrum: Spectrum,
    candidates: Mapping[str, Spikes],
    most: int,
) -> Family:
    """A linear and a cosine classifier for each shrinkage, then a spiked one for each set of spikes.

    The spiked ones build on shrinkage 1, whose factor is given, with at most `most` spikes per class.
    """
    means = data.moments.means
    names = [f"{kind}, shrinkage {g:g}" for g in discriminants for kind in ("linear", "cosine")]
    stacked = Discriminant(*map(torch.stack, zip(*discriminants.values(), strict=True)))
    bias, linear = (part.flatten(0, 1) for part in linear_and_cosine(stacked, data.effective_sizes))
    shared = names.index(LINEAR)
    is_spike = torch.stack([spikes.strengths[:, :most] > 0 for spikes in candidates.values()]).to(means.dtype)
    loadings = (
        spectrum.directions[:, :most] * (data.tuned.spike_share * spectrum.eigenvalues[:, :most, None]).sqrt()
    )
    directions, log_pivots = _woodbury(factor, loadings)
    weights = torch.cat([is_spike.new_zeros(len(names), *is_spike.shape[1:]), is_spike / 2])
    return Family(
        names + [f"pooled, {name}" for name in candidates],
        bias=torch.cat([bias, bias[shared] - (is_spike * log_pivots).sum(2)]),
        linear=torch.cat([linear, linear[shared].expand(len(candidates), -1, -1)]),
        own=ClassTerms.about(means, weights, directions),
    )


def linear_and_cosine(found: Discriminant, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The biases [..., 2, K] and weights [..., 2, K, d] of the two, for one discriminant or a stack.

    A mean estimated from n_k samples lies further out than the true one, by tr(A^-1 S) / n_k in square.
    """
    linear = torch.stack([found.linear, found.linear * found.squares.clamp(min=1e-20).rsqrt()[..., None]], -3)
    bias = -torch.linalg.vecdot(linear, found.origin[..., None, None, :])
    bias[..., 0, :].add_(found.trace[..., None] / sizes - found.squares, alpha=0.5)
    return bias, linear


def trace_residuals(data: TrainingSet) -> Tensor:
    """A few residuals r, from near to far, whose summed r' A^-1 r gives tr(A^-1 S) without an inverse."""
    sizes = data.effective_sizes
    # A class's only sample has no residual, and sorts last.
    alone = data.labels.new_tensor(data.sizes)[data.labels[data.active]] == 1
    usable = data.keys[data.active].masked_fill(alone, torch.inf).argsort(stable=True)
    chosen = data.active[
        spread_evenly(usable[: sum(size for size in data.sizes if size > 1)], _TRACE_SAMPLES)
    ]
    clipped = data.efficiency.clipped
    part = data.targets.part(chosen)
    shares = 1 / max(len(chosen), 1) if clipped is None else clipped[chosen] / clipped[chosen].sum()
    stretch = ((sizes / (sizes - 1).clamp(min=0.5))[part.labels] * shares).sqrt()
    return (take(data.x, chosen) - part.expected(data.moments.means)) * stretch[:, None]


def _woodbury(factor: Factor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Directions D_k [K, R, d] with (A + B_k' B_k)^-1 = A^-1 - D_k' D_k, for loadings B_k [K, R, d].

    Also returns log pivots [K, R], which sum to half of the growth in log determinant. The first r
    entries of both are the answer for the first r loadings.
    """
    whitened = whiten(loadings.flatten(0, 1), factor).reshape(loadings.shape)
    inner = whitened @ whitened.mT
    inner.diagonal(dim1=1, dim2=2).mul_(1 + variance_floor(inner)).add_(1)
    pivots = torch.linalg.cholesky_ex(inner).L
    directions = unwhiten(torch.linalg.solve_triangular(pivots, whitened, upper=False).flatten(0, 1), factor)
    return directions.reshape(loadings.shape), pivots.diagonal(dim1=1, dim2=2).log()
