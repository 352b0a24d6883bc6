"""The improved QDA of Sifaou, Kammoun and Alouini (2020), for two classes.

The paper's score is Y = t (|x - m_1|^2 / sigma_1^2 - |x - m_0|^2 / sigma_0^2) + sum_j w_j (spike j's
term) + 2 eta, with t = 1. Here t is free, so Y is linear in z = (t, w): its mean in class i is
slope_i . z + 2 eta and its variance is 4 z' spread_i z. docs/method.md maps the symbols and lists the
departures from the printed text.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..spikes import Spectrum, Spikes
from ..training_set import TrainingSet
from .family import Distance, plugin_distances


class Geometry(NamedTuple):
    """The population quantities on which the score depends. Class 0 comes first."""

    spikes: Spikes
    features: int  # p
    aspects: Tensor  # c_i, [2]
    distance: Tensor  # |mu|^2, []
    alignments: Tensor  # mu . v_ji, which is +-sqrt(|mu|^2 b_ji), [2, R]
    cosines: Tensor  # psi: v_l0 . v_j1, [R, R]


def estimate_geometry(data: TrainingSet, spectrum: Spectrum, spikes: Spikes) -> Geometry:
    """The paper's consistent estimators. Keeping signs has the effect of turning each u towards mu."""
    difference = data.moments.means[0] - data.moments.means[1]
    aspects = data.features / data.effective_sizes
    distance = (difference.square().sum() - aspects @ spikes.noise).clamp(min=0)
    stretch = torch.where(spikes.overlaps > 0, spikes.overlaps.rsqrt(), 0)
    directions = spectrum.directions * stretch[..., None]
    cosines = directions[0] @ directions[1].T
    return Geometry(spikes, data.features, aspects, distance, directions @ difference, cosines)


def score_moments(geometry: Geometry, own: int) -> tuple[Tensor, Tensor]:
    """The unsimplified deterministic equivalents for samples of class `own`.

    Returns slope [1 + 2R], which is (m_i's constant, g_i), and spread [1 + 2R, 1 + 2R], which is
    [[b_i, e_i'], [e_i, E_i]]. The order is t, class 0's spikes, class 1's spikes.
    """
    other = 1 - own
    spikes = geometry.spikes
    aspects = geometry.aspects
    noise = spikes.noise
    strength = spikes.strengths[own]
    rank = len(strength)
    mine = slice(1 + own * rank, 1 + (own + 1) * rank)
    theirs = slice(1 + other * rank, 1 + (other + 1) * rank)
    psi = geometry.cosines if own == 0 else geometry.cosines.T  # [own, other]
    ratio = noise[own] / noise[other]
    alpha = geometry.distance / noise[other]
    along = geometry.alignments / noise[other].sqrt()  # +-sqrt(alpha b)
    other_along = along[other]
    own_overlaps = spikes.overlaps[own]
    other_overlaps = spikes.overlaps[other]
    reach = other_overlaps * other_along
    inflation = 1 + strength * own_overlaps
    phi = 1 + other_overlaps * (psi.T.square() @ strength)

    slope = noise.new_zeros(1 + 2 * rank)
    slope[0] = aspects[other] - aspects[own] + geometry.features * (ratio - 1) + alpha
    slope[mine] = -inflation
    slope[theirs] = reach * other_along + ratio * phi

    spread = noise.new_zeros(len(slope), len(slope))
    of_means = aspects[other] * ratio**2 + aspects[own]
    of_bulk = geometry.features * (ratio - 1) ** 2 / 2  # which the paper leaves out
    spread[0, 0] = ratio * (alpha + strength @ along[own].square()) + of_means + of_bulk
    mixed = ratio * reach * (other_along + psi.T @ (strength * along[own]))  # e
    spread[0, theirs] = spread[theirs, 0] = mixed
    spread[mine, mine] = torch.diag(inflation.square() / 2)  # D
    diagonal = (ratio * phi).square() / 2 + ratio * reach * other_along  # D-tilde
    coupling = ratio * reach.outer(reach) * (psi.T @ (strength[:, None] * psi))  # M
    spread[theirs, theirs] = torch.diag(diagonal) + coupling
    squared = (1 + strength).square() * own_overlaps
    cross = -ratio / 2 * squared.outer(other_overlaps) * psi.square()  # N
    spread[mine, theirs] = cross
    spread[theirs, mine] = cross.T
    return (slope if own == 0 else -slope), spread


def best_coefficients(gap: Tensor, spread: Tensor) -> Tensor | None:
    """The z that maximizes gap . z / sqrt(z' spread z), or None if `spread` is not positive definite.

    Divided by its first entry this is the paper's w* wherever d > 0. Undivided it needs no case for
    d <= 0, always puts class 0 on the positive side, and makes Y / 2 the log-odds of two Gaussians.
    """
    scale = spread.diagonal().rsqrt()
    scaled = spread * scale.outer(scale)
    if not scaled.isfinite().all():
        return None
    values, vectors = torch.linalg.eigh(scaled)
    if values[0] <= 1e-5:
        return None
    return scale * (vectors @ (vectors.T @ (scale * gap) / values))


def fisher_distance(geometry: Geometry) -> Distance:
    """The paper's discriminant, as half of Y split between the two classes."""
    noise = geometry.spikes.noise
    strengths = geometry.spikes.strengths
    slope_0, spread_0 = score_moments(geometry, 0)
    slope_1, spread_1 = score_moments(geometry, 1)
    used = F.pad(strengths.flatten(), (1, 0), value=1) > 0
    gap = slope_0 - slope_1
    spread = spread_0 + spread_1
    # If the classes show no difference in means or noise, the first gap is 0. A small positive value makes
    # the nearest mean break the tie.
    gap[0] = gap[0].maximum(1e-3 * geometry.aspects.sum())
    best = best_coefficients(gap[used], spread[used][:, used])
    if best is None:  # The estimates describe no distribution, so the Fisher ratio has no maximum.
        return plugin_distances([geometry.spikes], geometry.features)[0]
    coefficients = torch.zeros_like(gap)
    coefficients[used] = best
    eta = -(slope_0 + slope_1) @ coefficients / 4
    weights = coefficients[1:].reshape(strengths.shape) / noise[:, None]
    return Distance("fisher", torch.stack([eta, -eta]) / 2, coefficients[0] / noise, weights)
