"""Estimate each class's spiked covariance: the same variance in every direction, except for a few spikes.

The paper of Sifaou, Kammoun and Alouini, 2020, models class k as

    Sigma_k = sigma_k^2 (I + sum_j lambda_jk v_jk v_jk'),    j = 1, ..., r_k

with the noise variance sigma_k^2, the rank r_k, and spikes of strength lambda_jk along the directions v_jk.

`estimate_spikes` starts from the top eigenvalues s_jk and eigenvectors u_jk of each class's sample
covariance. It takes the noise variance and the rank from `noise_and_rank.py`, and corrects the eigenvalues,
which are too large where samples are few.

Axes: K classes, p features, R eigenpairs per class, and C caps on the rank.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import indices_of
from .noise_and_rank import largest_ranks, noise_at_each_rank, shrunk_noise, significant_ranks
from .spectrum import Spectrum


class Given(NamedTuple):
    """The parameters that the user fixed, for the classes that have samples. None leaves one to the fit."""

    ranks: Tensor | None  # r_k, [K]
    noise: Tensor | None  # sigma_k^2, in the units of the preprocessed samples, [K]

    @property
    def complete(self) -> bool:
        return self.ranks is not None and self.noise is not None


class Spikes(NamedTuple):
    """The estimated parameters of each class's spiked covariance."""

    noise: Tensor  # sigma_k^2, [K]
    strengths: Tensor  # lambda_jk, [K, R], zero where there is no spike
    overlaps: Tensor  # a_jk, the squared cosine between u_jk and v_jk, [K, R]

    @property
    def excess(self) -> Tensor:
        """New samples have variance sigma^2 (1 + excess) along a sample eigenvector, [K, R]."""
        return self.strengths * self.overlaps


def estimate_spikes(
    spectrum: Spectrum,
    given: Given,
    caps: Iterable[int | None],
    *,
    always_test: bool = False,
) -> list[Spikes]:
    """Estimate the classes' spikes, once for each of C caps on the rank.

    Args:
        spectrum: Each class's top sample eigenvalues [K, R], its covariance's trace, and its sample size.
        given: The ranks and noise variances that are not to be estimated.
        caps: The most spikes per class in each estimate. None sets no limit.
        always_test: Whether to test the spikes for significance even if the ranks are given. The given ranks
            are then only upper bounds.
    """
    eigenvalues = spectrum.eigenvalues
    counts = spectrum.counts  # the classes' effective sample sizes n, [K]
    features = spectrum.features

    # The noise variance that each rank from 0 to R would leave, [K, R + 1], and the highest possible ranks.
    if given.noise is None:
        noise_by_rank = noise_at_each_rank(eigenvalues, spectrum.traces, counts, features)
        ranks = largest_ranks(eigenvalues, counts, features)
    else:
        noise_by_rank = given.noise[:, None].expand(-1, eigenvalues.shape[1] + 1)
        ranks = counts.long() - 1  # n samples span at most n - 1 directions about their mean.

    # Each class's rank, [K].
    if given.ranks is not None:
        ranks = ranks.minimum(given.ranks)
    if given.ranks is None or always_test:
        ranks = ranks.minimum(significant_ranks(eigenvalues, noise_by_rank, counts, features))

    # The ranks and the noise variances under each cap, [C, K]. One set of operations then serves all caps.
    capped_ranks = torch.stack([ranks if cap is None else ranks.clamp(max=cap) for cap in caps])
    if given.noise is None:
        noise = shrunk_noise(noise_by_rank, capped_ranks, counts, features)  # towards that of all classes
    else:
        noise = given.noise.expand_as(capped_ranks)

    strengths, overlaps = _strengths_and_overlaps(spectrum, noise, capped_ranks)
    return [Spikes(*of_one_cap) for of_one_cap in zip(noise, strengths, overlaps, strict=True)]


def _strengths_and_overlaps(spectrum: Spectrum, noise: Tensor, ranks: Tensor) -> tuple[Tensor, Tensor]:
    """The spikes' lambda and a, both [C, K, R], for noise variances [C, K] and ranks [C, K].

    Let c = p / n and t = s / sigma^2. Noise alone gives eigenvalues up to t = (1 + sqrt c)^2, so only a
    larger one is a spike. By random matrix theory it has

        lambda = h + sqrt(h^2 - c),  with h = (t - 1 - c) / 2
        a = (1 - c / lambda^2) / (1 + c / lambda)

    This departs from the paper, whose printed estimator converges to lambda + 1.
    """
    c = spectrum.features / spectrum.counts[:, None]
    t = spectrum.eigenvalues / noise[..., None]
    is_within_rank = indices_of(spectrum.eigenvalues.T) < ranks[..., None]  # 0, ..., R - 1 against the ranks
    is_spike = is_within_rank & (t > (1 + c.sqrt()) ** 2)

    h = (t - 1 - c) / 2
    strengths = h * (1 + (1 - c / h.square()).clamp(min=0).sqrt())
    overlaps = (1 - c / strengths.square()) / (1 + c / strengths)
    is_spike &= overlaps > 0
    return torch.where(is_spike, strengths, 0), torch.where(is_spike, overlaps, 0)
