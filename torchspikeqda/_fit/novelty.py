"""The novelty score, which says how unlike every class a sample is.

It sums two distances of a sample x from the class means m_k, each divided by its spread on held-out samples:

1. The least squared distance to a class mean. Most of the part along that class's top spikes, which are the
   directions in which it varies most, is discounted.
2. The relative Mahalanobis distance of Ren et al., "A Simple Fix to Mahalanobis Distance for Improving
   Near-OOD Detection", 2021. It is the least squared distance to a class mean under the within-class
   covariance A, less the squared distance to the overall mean under the total covariance.

The second needs no p x p matrix. Measure x and the class means M [K, p] from the mean of those means. The
total covariance is then A + M' M / K. With the K products w = M A^-1 x, Woodbury's identity gives

    relative distance = min_k (m_k' A^-1 m_k - 2 w_k) + w' (K I + M A^-1 M')^-1 w.

The fit calls `held_out_distances` for each fold, `ranking_of` on the results, and `novelty_parameters` for
the final model. The head then calls `novelty_from`, which ranks a new sample's sum among the held-out ones.

The fit supplies two results. A `Discriminant`, named `found`, holds the class `means` and their mean, the
`origin`. For each m_k measured from there, it has `linear` = A^-1 m_k, `squares` = m_k' A^-1 m_k, and m_k
`whitened` by A. A `Spectrum` holds each class's top eigenvectors as `directions`, and `is_real` marks those
along which the class varies by more than rounding.

Axes: N samples, p features, K classes, R spikes per class, and Q quantiles.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .classifiers.within_class import Discriminant
from .constants import NOVELTY_DISCOUNT
from .linalg import principal_axes, squared_lengths
from .quadratic import Terms
from .spectrum import Spectrum

SPIKES = 4  # the most per class that are discounted
QUANTILES = 129
_LEAST_RELATIVE_SPREAD = 1e-4  # of a distance, as a share of its mean size
_LEAST_DIVISOR = 1e-6


class NoveltyParameters(NamedTuple):
    """What the two distances need. They are in the same coordinates as the samples that they measure."""

    # projection @ x + intercept has the K values |m_k|^2 - 2 m_k . x, and then the K products w_k.
    projection: Tensor  # [2 K, p]
    intercept: Tensor  # [2 K]
    squares: Tensor  # m_k' A^-1 m_k, [K]
    between: Tensor  # B, with |B w|^2 = w' (K I + M A^-1 M')^-1 w, [min(K, p), K]
    discounts: Tensor  # the share that is ignored of the square along each of a class's spikes, [K, R]


class Ranking(NamedTuple):
    """The distribution of the held-out samples' scores. All zero if no sample could be held out."""

    multipliers: Tensor  # one over each distance's spread, [2]
    quantiles: Tensor  # of the sum, from the least to the largest, [Q]
    margin: Tensor  # 1 / (n + 1), the chance that a new sample lies beyond the largest of n, []


def held_out_distances(found: Discriminant, spectrum: Spectrum, x: Tensor) -> Tensor:
    """The two distances [N, 2] of a fold's samples x [N, p], under the model that was built without them."""
    directions = spectrum.directions[:, :SPIKES]
    means_along_spikes = (directions @ found.means[..., None])[..., 0]  # [K, R]
    along_spikes = (x @ directions.flatten(0, 1).T).unflatten(1, means_along_spikes.shape)
    squares = along_spikes.sub_(means_along_spikes).square_()
    return distances(novelty_parameters(found, spectrum), x, squared_lengths(x)[:, None], squares)


def ranking_of(scores: Tensor) -> Ranking:
    """Summarize the two distances [N, 2] of all the held-out samples."""
    # If the samples lie on a few points, a distance varies only by rounding, which must not be amplified.
    least_spreads = _LEAST_RELATIVE_SPREAD * scores.abs().mean(0)
    spreads = scores.std(0).maximum(least_spreads).clamp(min=_LEAST_DIVISOR)
    multipliers = 1 / spreads

    sorted_sums = (scores @ multipliers).sort().values
    quantiles = F.interpolate(sorted_sums[None, None], QUANTILES, mode="linear", align_corners=True)[0, 0]
    margin = scores.new_full((), 1 / (len(scores) + 1))
    return Ranking(multipliers=multipliers, quantiles=quantiles, margin=margin)


def novelty_parameters(found: Discriminant, spectrum: Spectrum) -> NoveltyParameters:
    """The parameters for these class means under A, and for these top eigenvectors of each class."""
    classes = len(found.means)
    whitened = found.whitened.T
    # These are the eigenpairs of M A^-1 M'. They are computed exactly, so no start vectors are needed.
    eigenvalues, eigenvectors = principal_axes(whitened, rank=min(whitened.shape), start=whitened[:0])
    is_spike = spectrum.is_real[:, :SPIKES]
    return NoveltyParameters(
        projection=torch.cat([-2 * found.means, found.linear]),
        intercept=torch.cat([squared_lengths(found.means), -found.linear @ found.origin]),
        squares=found.squares,
        between=eigenvectors / (classes + eigenvalues[:, None]).sqrt(),
        discounts=NOVELTY_DISCOUNT * is_spike.to(eigenvalues),
    )


def novelty_from(parameters: NoveltyParameters, ranking: Ranking, terms: Terms) -> Tensor:
    """For each sample of a batch, the share [N] of the held-out samples that have a lower score.

    `terms` holds the arguments of `distances`, which the head has already computed for its logits. From the
    least held-out score to the largest, the share rises from `margin` to 1 - `margin`. Beyond them,
    exponential tails lead on towards 0 and 1.
    """
    both_distances = distances(parameters, terms.centered, terms.lengths, terms.squares)
    score = (both_distances * ranking.multipliers).sum(1)

    # Interpolate from 0 to 1, by averaging how much of each step between two quantiles the score has passed.
    quantiles = ranking.quantiles
    steps = (quantiles[1:] - quantiles[:-1]).clamp(min=_LEAST_DIVISOR)
    level = ((score[:, None] - quantiles[:-1]) / steps).clamp(0, 1).mean(1)

    # Each tail is 1 within the range of the quantiles, and falls towards 0 beyond its own end of that range.
    lower_tail = (score - quantiles[0]).clamp(max=0).exp()
    upper_tail = (quantiles[-1] - score).clamp(max=0).exp()
    # Within that range, this is margin + level (1 - 2 margin). The tails supply the last margin at each end.
    share = level + ranking.margin * (1 - 2 * level + lower_tail - upper_tail)
    return torch.where(share.isnan(), 1.0, share.clamp(0, 1))  # NaN is an overflow, so the sample is novel.


def distances(parameters: NoveltyParameters, x: Tensor, lengths: Tensor, squares: Tensor) -> Tensor:
    """The two distances [N, 2] of samples x [N, p].

    `lengths` [N, 1] holds |x|^2. `squares` [N, K, at least R] holds the squares of x - m_k along each of
    class k's directions, of which its spikes come first.
    """
    classes, rank = parameters.discounts.shape
    products = F.linear(x, parameters.projection, parameters.intercept)

    to_means = products[:, :classes] + lengths  # |x - m_k|^2
    if rank:
        to_means = to_means - (squares[..., :rank] * parameters.discounts).sum(2)

    w = products[:, classes:]
    same_for_all_classes = F.linear(w, parameters.between).square().sum(1)
    relative = (parameters.squares - 2 * w).amin(1) + same_for_all_classes
    return torch.stack([to_means.amin(1), relative], 1)
