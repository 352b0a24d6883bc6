"""How unlike every class a sample is: two distances, summed and ranked among those of held-out samples.

1. The least squared distance to a class mean, with most of the part along its top spikes discounted.
2. The relative Mahalanobis distance of Ren et al., "A Simple Fix to Mahalanobis Distance for Improving
   Near-OOD Detection", 2021. The total and the within-class covariance differ by rank K - 1, so it needs only
   the K products with A^-1 m_k.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .classifiers.within_class import Discriminant
from .constants import NOVELTY_DISCOUNT
from .linalg import principal_axes, squared_lengths
from .quadratic import Terms
from .spikes import Spectrum

SPIKES = 4
QUANTILES = 129


class NoveltyParameters(NamedTuple):
    """What the two distances need, in the coordinates of the samples that they are given."""

    projection: Tensor  # [2 K, p]: -2 m_k, then A^-1 m_k
    intercept: Tensor  # [2 K]
    squares: Tensor  # m_k' A^-1 m_k, [K]
    between: Tensor  # [min(K, p), K]: from the products with A^-1 m_k to the two distances' common part
    discounts: Tensor  # [K, R]: the share of the square along each of the class's first R directions


class Ranking(NamedTuple):
    """The distribution of the held-out samples' scores. All zero if no sample could be held out."""

    multipliers: Tensor  # [2]: one over each distance's spread
    quantiles: Tensor  # [Q], of the sum, from the least to the largest
    margin: Tensor  # []: 1 / (n + 1), the chance that a new sample lies beyond the largest of n


def novelty_parameters(found: Discriminant, spectrum: Spectrum) -> NoveltyParameters:
    columns = found.whitened.T
    values, vectors = principal_axes(columns, min(columns.shape), start=columns[:0])
    projection = torch.cat([-2 * found.means, found.linear])
    intercept = torch.cat([squared_lengths(found.means), -found.linear @ found.origin])
    between = vectors / (len(found.means) + values[:, None]).sqrt()
    discounts = NOVELTY_DISCOUNT * spectrum.is_real[:, :SPIKES].to(values)
    return NoveltyParameters(projection, intercept, found.squares, between, discounts)


def distances(parameters: NoveltyParameters, x: Tensor, lengths: Tensor, squares: Tensor) -> Tensor:
    """The two distances [N, 2], from x [N, p], their squared lengths [N, 1] and `Terms.squares`."""
    classes, rank = parameters.discounts.shape
    products = F.linear(x, parameters.projection, parameters.intercept)
    plain = products[:, :classes] + lengths
    whitened = products[:, classes:]
    if rank:
        plain = plain - (squares[..., :rank] * parameters.discounts).sum(2)
    common = F.linear(whitened, parameters.between).square().sum(1)
    relative = (parameters.squares - 2 * whitened).amin(1) + common
    return torch.stack([plain.amin(1), relative], 1)


def held_out_distances(found: Discriminant, spectrum: Spectrum, x: Tensor) -> Tensor:
    """`distances` of x [N, d] in standard coordinates."""
    directions = spectrum.directions[:, :SPIKES]
    offsets = (directions @ found.means[..., None])[..., 0]
    along = (x @ directions.flatten(0, 1).T).unflatten(1, offsets.shape).sub_(offsets)
    return distances(novelty_parameters(found, spectrum), x, squared_lengths(x)[:, None], along.square_())


def ranking_of(scores: Tensor) -> Ranking:
    """Summarize the distances [N, 2] of held-out samples."""
    spreads = scores.std(0)
    # Bound the spreads from below. If the samples lie on a few points, a distance varies only by rounding,
    # which must not be amplified.
    spreads = spreads.maximum(1e-4 * scores.abs().mean(0)).clamp(min=1e-6)
    multipliers = 1 / spreads
    ordered = (scores @ multipliers).sort().values
    quantiles = F.interpolate(ordered[None, None], QUANTILES, mode="linear", align_corners=True)[0, 0]
    return Ranking(multipliers, quantiles, scores.new_full((), 1 / (len(scores) + 1)))


def novelty_from(parameters: NoveltyParameters, ranking: Ranking, terms: Terms) -> Tensor:
    """The share of held-out samples with a lower score, [N].

    The quantiles are interpolated and extended by exponential tails, so the result keeps rising beyond the
    largest held-out score.
    """
    scores = distances(parameters, terms.centered, terms.lengths, terms.squares)
    score = (scores * ranking.multipliers).sum(1)
    quantiles = ranking.quantiles
    steps = (quantiles[1:] - quantiles[:-1]).clamp(min=1e-6)
    inside = ((score[:, None] - quantiles[:-1]) / steps).clamp(0, 1).mean(1)
    below = (score - quantiles[0]).clamp(max=0).exp()
    above = (quantiles[-1] - score).clamp(max=0).exp()
    share = inside + ranking.margin * (1 - 2 * inside + below - above)
    return torch.where(share.isnan(), 1.0, share.clamp(0, 1))  # Only a sample far out can overflow.
