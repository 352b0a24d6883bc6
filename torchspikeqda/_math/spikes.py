"""Noise level, rank and spike strengths from a spectrum.

The model is Sigma_k = sigma_k^2 (I + sum_j lambda_jk v_jk v_jk'). Noise and rank follow Kritchman and
Nadler, "Determining the number of components in a factor model from limited noisy data", 2008.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import variance_floor
from .spectrum import Spectrum

# The Tracy-Widom quantile that a pure-noise eigenvalue passes about once in 500 times.
_QUANTILE = 2.93
NOISE_ITERATIONS = 8
# The other classes' noise level counts as this many observations of each class's own.
_BORROWED_OBSERVATIONS = 2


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
        """New rows have variance sigma^2 (1 + excess) along a sample eigenvector, [K, R]."""
        return self.strengths * self.overlaps


def estimate_spikes(
    spectrum: Spectrum,
    given: Given,
    caps: Sequence[int | None],
    *,
    always_test: bool = False,
    iterations: int = NOISE_ITERATIONS,
) -> list[Spikes]:
    """The classes' spikes under each cap on the rank; None is no further cap.

    A given rank replaces the significance test, or with `always_test` bounds its result.
    """
    if given.noise is None:
        levels, ranks = noise_at_each_rank(spectrum, iterations), largest_ranks(spectrum)
    else:
        levels = given.noise[:, None].expand(-1, spectrum.eigenvalues.shape[1] + 1)
        ranks = spectrum.counts.long() - 1
    if given.ranks is not None:
        ranks = ranks.minimum(given.ranks)
    if given.ranks is None or always_test:
        ranks = ranks.minimum(significant_ranks(spectrum, levels))
    # All caps go through one set of operations, on a leading axis.
    capped = torch.stack([ranks if cap is None else ranks.clamp(max=cap) for cap in caps])
    noise = steadied_noise(spectrum, levels, capped) if given.noise is None else given.noise.expand_as(capped)
    return [Spikes(*parts) for parts in zip(*spikes_of(spectrum, noise, capped), strict=True)]


def noise_at_each_rank(spectrum: Spectrum, iterations: int) -> Tensor:
    """The noise variance that each class would have at rank 0, 1, ..., R: [K, R + 1]."""
    values, freedom = spectrum.eigenvalues[:, None], (spectrum.counts[:, None] - 1).clamp(min=1)
    ranks = torch.arange(values.shape[2] + 1, dtype=values.dtype, device=values.device)
    is_spike = ranks[1:] <= ranks[:, None]
    dimensions = (spectrum.features - ranks).clamp(min=1)
    remainder = (spectrum.traces[:, None] - (values * is_spike).sum(2)).clamp(min=0)
    noise = remainder * freedom / (dimensions * (freedom - ranks).clamp(min=1))
    halves, slope = values / 2, ((1 - dimensions / freedom) / 2)[..., None]
    for _ in range(iterations):
        half = halves.addcmul(noise[..., None], slope)
        population = half + half.square().addcmul_(values, noise[..., None], value=-1).clamp(min=0).sqrt()
        absorbed = ((values - population.clamp(min=0)) * is_spike).sum(2)
        noise = ((remainder + absorbed) / dimensions).clamp(min=0)
    return noise


def significant_ranks(spectrum: Spectrum, noise: Tensor) -> Tensor:
    """How many leading eigenvalues pass the Tracy-Widom test, [K]. `noise` is [K, R + 1]."""
    values, freedom = spectrum.eigenvalues, (spectrum.counts[:, None] - 1).clamp(min=1)
    ranks = torch.arange(1, values.shape[1] + 1, dtype=values.dtype, device=values.device)
    rows, columns = (freedom - 0.5).sqrt(), (spectrum.features - ranks - 0.5).clamp(min=0.5).sqrt()
    threshold = (rows + columns) ** 2 + _QUANTILE * (rows + columns) * (
        rows.reciprocal() + columns.reciprocal()
    ) ** (1 / 3)
    passes = freedom * values > noise[:, 1:].clamp(min=variance_floor(values)) * threshold
    return passes.long().cumprod(1).sum(1)


def largest_ranks(spectrum: Spectrum) -> Tensor:
    """The most spikes that leave a dimension and a degree of freedom for the noise, [K]."""
    most = min(spectrum.features - 1, spectrum.eigenvalues.shape[1])
    return (spectrum.counts.long() - 2).clamp(0, most)


def steadied_noise(spectrum: Spectrum, noise: Tensor, ranks: Tensor) -> Tensor:
    """Noise variances [C, K] at ranks [C, K], in which a class with little evidence leans on the others."""
    evidence = (spectrum.counts - 1 - ranks) * (spectrum.features - ranks)
    own = noise.T.gather(0, ranks) * evidence
    total = own.sum(1, keepdim=True)
    shared = torch.where(total > 0, total / evidence.sum(1, keepdim=True).clamp(min=1), 1)
    steadied = (own + _BORROWED_OBSERVATIONS * shared) / (evidence + _BORROWED_OBSERVATIONS)
    return steadied.clamp(min=variance_floor(noise))


def spikes_of(spectrum: Spectrum, noise: Tensor, ranks: Tensor) -> Spikes:
    """Undo the bias of the first `ranks` [..., K] eigenvalues. One under the bulk's edge is no spike."""
    aspect = spectrum.features / spectrum.counts[:, None]  # c_k
    relative = spectrum.eigenvalues / noise[..., None]
    places = torch.arange(relative.shape[-1], device=relative.device)
    is_spike = (places < ranks[..., None]) & (relative > (1 + aspect.sqrt()) ** 2)
    # The paper's printed estimator gives lambda + 1.
    half = (relative - 1 - aspect) / 2
    strengths = half * (1 + (1 - aspect / half.square()).clamp(min=0).sqrt())
    overlaps = (1 - aspect / strengths.square()) / (1 + aspect / strengths)
    is_spike &= overlaps > 0
    return Spikes(noise, torch.where(is_spike, strengths, 0), torch.where(is_spike, overlaps, 0))
