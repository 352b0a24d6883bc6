"""Members built on the covariance that the classes share, A = S + ridge I."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..form import Members
from ..spectrum import Spectrum
from ..spikes import Spikes, variance_floor
from ..training_set import TrainingSet

SHRINKAGES = (0.2, 1.0, 5.0)
_SPIKE_SHARE = 0.3
_PROBE_ROWS = 64


def pooled_members(data: TrainingSet, spectrum: Spectrum, candidates: Sequence[Spikes]) -> Members:
    """A linear and a cosine member for each shrinkage, then a spiked member for each set of spikes."""
    counts, means, scatter = data.moments
    freedom = int(counts.sum()) - data.classes
    origin = means.mean(0)
    centered, probes = means - origin, _probe_residuals(data)
    biases, linears = [], []
    for shrinkage in SHRINKAGES:
        factor = _factor(scatter, freedom, shrinkage, data.features)
        whitened = _whiten(torch.cat([centered, probes]), factor)
        lengths = whitened.square().sum(1)
        linear = _weigh(whitened[: data.classes], factor)
        squares = lengths[: data.classes]
        # An estimated mean lies further out than the true one, by tr(A^-1 S) / n_k in square.
        inflation = lengths[data.classes :].sum() / max(len(probes), 1) / counts
        cosine = linear / squares.clamp(min=1e-20).sqrt()[:, None]
        biases += [(inflation - squares) / 2 - linear @ origin, -cosine @ origin]
        linears += [linear, cosine]
        if shrinkage == 1:
            shared_factor, shared_bias, shared_linear = factor, biases[-2], linear

    is_spike = torch.stack([spikes.strengths > 0 for spikes in candidates]).to(means.dtype)
    directions, log_pivots = _woodbury(shared_factor, spectrum)
    bias = torch.cat([torch.stack(biases), shared_bias - (is_spike * log_pivots).sum(2)])
    return Members(
        bias=bias,
        linear=torch.stack(linears + [shared_linear] * len(candidates)),
        bulk=torch.zeros_like(bias),
        weights=torch.cat([is_spike.new_zeros(len(biases), *is_spike.shape[1:]), is_spike / 2]),
        directions=directions,
        offsets=(directions @ means[..., None])[..., 0],
    )


def _factor(scatter: Tensor, freedom: int, shrinkage: float, features: int) -> Tensor:
    """The Cholesky factor [d, d] of S + shrinkage tr(S) / (N - K) I."""
    trace = float(scatter.diagonal().sum())
    # With no spread inside the classes, A is a multiple of I and the member is the nearest mean.
    # Nothing can calibrate it then; this multiple keeps its probabilities moderate.
    ridge = shrinkage * trace / freedom**2 if freedom and trace > 0 else 3 * features**0.5
    ridge = max(ridge, variance_floor(scatter))
    while ridge < float("inf"):
        covariance = scatter / max(freedom, 1)
        covariance.diagonal().add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(covariance.T)
        if not failed:
            break
        ridge *= 10  # Rounding has made S indefinite by more than the ridge.
    return factor


def _whiten(vectors: Tensor, factor: Tensor) -> Tensor:
    """L^-1 v for each row v of [n, d], where A = L L'."""
    return torch.linalg.solve_triangular(factor.T, vectors, upper=True, left=False)


def _weigh(whitened: Tensor, factor: Tensor) -> Tensor:
    """A^-1 v for each whitened row."""
    return torch.linalg.solve_triangular(factor, whitened, upper=False, left=False)


def _probe_residuals(data: TrainingSet) -> Tensor:
    """A few residuals r, from near to far, whose mean r' A^-1 r gives tr(A^-1 S) without an inverse."""
    counts, means, _ = data.moments
    index = data.active[counts[data.labels[data.active]] > 1]
    step = max(len(index) // _PROBE_ROWS, 1)
    index = index[data.keys[index].argsort()[step // 2 :: step]]
    labels = data.labels[index]
    sizes = counts[labels, None].to(means.dtype)
    return (data.rows[index] - means[labels]) * (sizes / (sizes - 1)).sqrt()


def _woodbury(factor: Tensor, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
    """Directions D_k [K, R, d] with (A + B_k' B_k)^-1 = A^-1 - D_k' D_k, for B_k the scaled eigenvectors.

    Also returns log pivots [K, R], which sum to half of the growth in log determinant. The first r
    entries of both are the answer for the first r eigenvectors.
    """
    loadings = spectrum.directions * (_SPIKE_SHARE * spectrum.eigenvalues).sqrt()[..., None]
    whitened = _whiten(loadings.flatten(0, 1), factor).reshape(loadings.shape)
    inner = whitened @ whitened.mT
    inner.diagonal(dim1=1, dim2=2).mul_(1 + variance_floor(inner)).add_(1)
    pivots = torch.linalg.cholesky(inner)
    whitened = torch.linalg.solve_triangular(pivots, whitened, upper=False)
    directions = _weigh(whitened.flatten(0, 1), factor)
    return directions.reshape(loadings.shape), pivots.diagonal(dim1=1, dim2=2).log()
