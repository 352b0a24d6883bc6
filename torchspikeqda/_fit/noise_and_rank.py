"""Estimate the noise variance and the rank of each class's spiked covariance, for `spikes.py`.

A spiked covariance has the variance sigma^2 in every direction, except for r larger ones, its spikes. The
number r is its rank. The estimate of either one depends on the other, so the steps are:

1. `noise_at_each_rank` estimates sigma^2 at every rank.
2. `largest_ranks` bounds the rank, and `significant_ranks` counts the eigenvalues that stand out from noise.
3. `shrunk_noise` takes sigma^2 at the chosen rank, and lets a small class borrow from the other classes.

The estimate and the test are those of Kritchman and Nadler, "Determining the number of components in a factor
model from limited noisy data", 2008.

The functions share these arguments, for K classes with R eigenvalues each:

- `eigenvalues` [K, R] are the largest eigenvalues s_j of each class's sample covariance, in descending order.
- `counts` [K] are the classes' effective sample sizes n. A covariance has m = n - 1 degrees of freedom.
- `features` is their dimension p.
"""

import torch
from torch import Tensor

from .._common.indexing import indices_of
from .linalg import variance_floor

_NOISE_ITERATIONS = 6  # Each multiplies the error by about r / n.
_TRACY_WIDOM_QUANTILE = 2.93  # The top eigenvalue of pure noise passes it about once in 500 times.
_BORROWED_OBSERVATIONS = 2  # The pooled noise variance counts as this many of a class's own observations.


def noise_at_each_rank(eigenvalues: Tensor, traces: Tensor, counts: Tensor, features: int) -> Tensor:
    """The noise variances [K, R + 1] at the ranks r = 0, ..., R, for covariances with these traces [K].

    The mean of the other p - r eigenvalues would be too low, because each of the top r absorbs some noise:
    s_j exceeds the true eigenvalue rho_j. So two equations are solved in turn, with sums over j <= r:

        rho_j = h_j + sqrt(h_j^2 - s_j sigma^2),  with h_j = s_j / 2 + sigma^2 (1 - (p - r) / m) / 2
        sigma^2 = (trace - sum s_j + sum (s_j - rho_j)) / (p - r)
    """
    s = eigenvalues[:, None]  # [K, 1, R], where the middle axis is that of the ranks
    freedom = (counts[:, None] - 1).clamp(min=1)  # m, [K, 1]
    ranks = torch.arange(s.shape[2] + 1, dtype=s.dtype, device=s.device)
    is_spike = ranks[1:] <= ranks[:, None]  # whether j <= r, [R + 1, R]
    noise_dimensions = (features - ranks).clamp(min=1)  # p - r
    remainder = (traces[:, None] - (s * is_spike).sum(2)).clamp(min=0)  # trace - sum s_j, [K, R + 1]

    # The first guess is the mean of the other eigenvalues, times m / (m - r).
    noise = remainder * freedom / (noise_dimensions * (freedom - ranks).clamp(min=1))
    half_s = s / 2
    h_per_noise = (1 - noise_dimensions / freedom)[..., None] / 2
    for _ in range(_NOISE_ITERATIONS):
        h = half_s.addcmul(noise[..., None], h_per_noise)
        discriminant = h.square().addcmul_(s, noise[..., None], value=-1)
        rho = (h + discriminant.clamp(min=0).sqrt()).clamp(min=0)
        absorbed = ((s - rho) * is_spike).sum(2)
        noise = ((remainder + absorbed) / noise_dimensions).clamp(min=0)
    return noise


def largest_ranks(eigenvalues: Tensor, counts: Tensor, features: int) -> Tensor:
    """The highest ranks [K] that leave one dimension and one degree of freedom for estimating the noise."""
    max_rank = min(features - 1, eigenvalues.shape[1])
    return (counts.long() - 2).clamp(0, max_rank)


def significant_ranks(eigenvalues: Tensor, noise_by_rank: Tensor, counts: Tensor, features: int) -> Tensor:
    """How many of each class's eigenvalues are too large to be noise, [K], up to the first that is not.

    If s_r is only the largest eigenvalue of the noise, then m s_r / sigma^2 has a Tracy-Widom distribution,
    with the center and the scale below. Here sigma^2 is that of rank r, from `noise_by_rank` [K, R + 1].
    """
    freedom = (counts[:, None] - 1).clamp(min=1)  # m, [K, 1]
    ranks = 1 + indices_of(eigenvalues.T).to(eigenvalues)  # r = 1, ..., R
    root_freedom = (freedom - 0.5).sqrt()
    root_dimensions = (features - ranks - 0.5).clamp(min=0.5).sqrt()
    center = (root_freedom + root_dimensions) ** 2
    scale = (root_freedom + root_dimensions) * (1 / root_freedom + 1 / root_dimensions) ** (1 / 3)
    threshold = center + _TRACY_WIDOM_QUANTILE * scale

    noise = noise_by_rank[:, 1:].clamp(min=variance_floor(eigenvalues))
    is_significant = freedom * eigenvalues > noise * threshold
    return is_significant.long().cumprod(1).sum(1)


def shrunk_noise(noise_by_rank: Tensor, ranks: Tensor, counts: Tensor, features: int) -> Tensor:
    """The noise variances [C, K] under C choices of the ranks [C, K], from `noise_by_rank` [K, R + 1].

    A class's own estimate rests on (m - r) (p - r) observations. It is shrunk towards the pooled estimate of
    all the classes, which matters only for a class with almost no samples.
    """
    observations = (counts - 1 - ranks) * (features - ranks)
    sums_of_squares = noise_by_rank.T.gather(0, ranks) * observations

    total = sums_of_squares.sum(1, keepdim=True)
    total_observations = observations.sum(1, keepdim=True).clamp(min=1)
    pooled = torch.where(total > 0, total / total_observations, 1)  # The features have a mean square of 1.

    shrunk = (sums_of_squares + _BORROWED_OBSERVATIONS * pooled) / (observations + _BORROWED_OBSERVATIONS)
    return shrunk.clamp(min=variance_floor(noise_by_rank))
