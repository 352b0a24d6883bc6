"""Members built on the covariance that the classes share."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..covariance import Discriminant
from ..indexing import spread_evenly, take
from ..linalg import variance_floor, weigh, whiten
from ..spectrum import Spectrum
from ..spikes import Spikes
from ..training_set import TrainingSet
from .family import ClassTerms, Family, Member

LINEAR, COSINE = Member("linear, shrinkage 1"), Member("cosine, shrinkage 1")
_SPIKE_SHARE = 0.3
_PROBE_ROWS = 64


def pooled_family(
    data: TrainingSet,
    discriminants: Mapping[float, Discriminant],
    factor: Tensor,
    spectrum: Spectrum,
    candidates: Mapping[str, Spikes],
    most: int,
) -> Family:
    """A linear and a cosine member for each shrinkage, then a spiked member for each set of spikes.

    The spiked members build on shrinkage 1, whose factor is given, with at most `most` spikes a class.
    """
    means, evidence = data.moments.means, data.evidence
    members = [Member(f"{kind}, shrinkage {g:g}") for g in discriminants for kind in ("linear", "cosine")]
    stacked = Discriminant(*map(torch.stack, zip(*discriminants.values(), strict=True)))
    bias, linear = (part.flatten(0, 1) for part in linear_and_cosine(stacked, evidence))
    shared = members.index(LINEAR)
    is_spike = torch.stack([spikes.strengths[:, :most] > 0 for spikes in candidates.values()]).to(means.dtype)
    directions, log_pivots = _woodbury(factor, spectrum, most)
    weights = torch.cat([is_spike.new_zeros(len(members), *is_spike.shape[1:]), is_spike / 2])
    return Family(
        members + [Member(f"pooled, {name}") for name in candidates],
        bias=torch.cat([bias, bias[shared] - (is_spike * log_pivots).sum(2)]),
        linear=torch.cat([linear, linear[shared].expand(len(candidates), -1, -1)]),
        own=ClassTerms.about(means, weights, directions),
    )


def linear_and_cosine(found: Discriminant, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """The biases [..., 2, K] and weights [..., 2, K, d] of the two members, for one discriminant or a stack.

    An estimated mean lies further out than the true one, by tr(A^-1 S) / n_k in square; n_k is the evidence.
    """
    linear = torch.stack([found.linear, found.linear * found.squares.clamp(min=1e-20).rsqrt()[..., None]], -3)
    bias = -torch.linalg.vecdot(linear, found.origin[..., None, None, :])
    bias[..., 0, :].add_(found.trace[..., None] / evidence - found.squares, alpha=0.5)
    return bias, linear


def probe_residuals(data: TrainingSet) -> Tensor:
    """A few residuals r, from near to far, whose summed r' A^-1 r gives tr(A^-1 S) without an inverse."""
    labels, evidence = data.labels[data.active], data.evidence
    # A class's only row has no residual, and sorts last.
    keys = data.keys[data.active].masked_fill(data.kept.counts[labels] == 1, torch.inf)
    usable = keys.argsort(stable=True)[: sum(size for size in data.sizes if size > 1)]
    chosen = spread_evenly(usable, _PROBE_ROWS)
    stretch = (evidence / (evidence - 1).clamp(min=0.5) / max(len(chosen), 1)).sqrt()[labels[chosen], None]
    return (take(data.rows, data.active[chosen]) - take(data.moments.means, labels[chosen])) * stretch


def _woodbury(factor: Tensor, spectrum: Spectrum, most: int) -> tuple[Tensor, Tensor]:
    """Directions D_k [K, R, d] with (A + B_k' B_k)^-1 = A^-1 - D_k' D_k, for B_k the scaled eigenvectors.

    Also returns log pivots [K, R], which sum to half of the growth in log determinant. The first r
    entries of both are the answer for the first r eigenvectors.
    """
    loadings = spectrum.directions[:, :most] * (_SPIKE_SHARE * spectrum.eigenvalues[:, :most, None]).sqrt()
    whitened = whiten(loadings.flatten(0, 1), factor).reshape(loadings.shape)
    inner = whitened @ whitened.mT
    inner.diagonal(dim1=1, dim2=2).mul_(1 + variance_floor(inner)).add_(1)
    pivots = torch.linalg.cholesky_ex(inner).L
    whitened = torch.linalg.solve_triangular(pivots, whitened, upper=False)
    directions = weigh(whitened.flatten(0, 1), factor)
    return directions.reshape(loadings.shape), pivots.diagonal(dim1=1, dim2=2).log()
