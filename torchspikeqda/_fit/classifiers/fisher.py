"""The "fisher" rule for two classes: the improved QDA of Sifaou, Kammoun and Alouini (2020).

Class i has the noise variance sigma_i^2 in every direction, except for a few *spikes*: along the direction
v_ji, its variance is sigma_i^2 (1 + lambda_ji). Its samples have the mean x_i, and their covariance has the
top eigenvectors u_ji, which estimate the v_ji. The rule picks class 0 where this score is positive:

    Y = q_1 - q_0 + 2 eta,    q_i = (t |x - x_i|^2 + sum_j w_ji (u_ji . (x - x_i))^2) / sigma_i^2

The paper fixes t = 1. Here t is free, so that Y is linear in the coefficients z, which list t, class 0's
weights w, and class 1's. They are chosen to maximize the Fisher ratio: the gap between Y's two class means,
over its standard deviation. The constant eta then sets the threshold.

1. `estimate_geometry` estimates the distance between the true means, and the angles that involve the spikes.
2. `score_moments` predicts from that, by random matrix theory, the mean and the variance of Y in each class.
3. `best_coefficients` finds the z with the largest ratio.

`fisher_distance` takes steps 2 and 3. The formulas of step 2 come from the paper's theorem, and are not
derived here. The symbols are the paper's, and docs/method.md lists the departures from its text.

Axes: p features, R eigenvectors per class, and Z = 1 + 2 R coefficients. A class may have fewer than R
spikes. Its other eigenvectors then have lambda = 0.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..spectrum import Spectrum
from ..spikes import Spikes
from ..training_set import TrainingSet
from .family import Distance, plugin_distances

# A unit of t adds at least this times (p / n_0 + p / n_1) to the gap between Y's means, for class sizes n_i.
_LEAST_GAP = 1e-3
_LEAST_EIGENVALUE = 1e-5  # A matrix with a unit diagonal counts as positive definite only above this.


class Geometry(NamedTuple):
    """The population quantities on which the score depends. mu is class 0's true mean less class 1's."""

    # Its `noise` is sigma_i^2, its `strengths` are lambda_ji, and its `overlaps` are a_ji = (u_ji . v_ji)^2.
    spikes: Spikes
    features: int  # p
    aspects: Tensor  # c_i = p / n_i, for n_i samples, [2]
    distance: Tensor  # |mu|^2, []
    alignments: Tensor  # mu . v_ji, which is the paper's sqrt(|mu|^2 b_ji) with a sign, [2, R]
    cosines: Tensor  # psi_lj = v_l0 . v_j1, [R, R]


class _Symbols(NamedTuple):
    """The terms of the formulas for samples of one class i. The other class is o."""

    own_spikes: slice  # where class i's weights w_li stand in z
    other_spikes: slice  # where class o's weights w_jo stand in z
    own_aspect: Tensor  # c_i, []
    other_aspect: Tensor  # c_o, []
    noise_ratio: Tensor  # sigma_i^2 / sigma_o^2, []
    alpha: Tensor  # |mu|^2 / sigma_o^2, []
    strengths: Tensor  # lambda_li, [R]
    own_overlaps: Tensor  # a_li, [R]
    other_overlaps: Tensor  # a_jo, [R]
    own_alignments: Tensor  # mu . v_li / sigma_o, [R]
    other_alignments: Tensor  # mu . v_jo / sigma_o, [R]
    damped_alignments: Tensor  # a_jo (mu . v_jo) / sigma_o, [R]
    psi: Tensor  # v_li . v_jo, [R, R]
    inflation: Tensor  # 1 + lambda_li a_li, which is class i's variance along u_li over sigma_i^2, [R]
    phi: Tensor  # 1 + a_jo sum_l lambda_li psi_lj^2, which is that ratio along u_jo, [R]


def estimate_geometry(data: TrainingSet, spectrum: Spectrum, spikes: Spikes) -> Geometry:
    """Estimate the geometry from the sample means and eigenvectors, by the paper's consistent estimators.

    `spectrum.directions` [2, R, p] are the eigenvectors u. The paper flips each u so that u . mu is positive.
    Keeping the signs of the products with mu has the same effect.
    """
    mean_difference = data.moments.means[0] - data.moments.means[1]
    aspects = data.features / data.effective_sizes  # Those are the n_i, allowing for weights and correlation.
    # The noise in each sample mean adds c_i sigma_i^2 to their squared distance.
    distance = (mean_difference.square().sum() - aspects @ spikes.noise).clamp(min=0)

    # The estimate u is tilted away from v, so an inner product with u is only sqrt(a) times that with v.
    # Dividing u by sqrt(a) corrects for that. An eigenvector that is no spike has a = 0, and is set to zero.
    corrections = torch.where(spikes.overlaps > 0, spikes.overlaps.rsqrt(), 0)
    directions = spectrum.directions * corrections[..., None]
    return Geometry(
        spikes=spikes,
        features=data.features,
        aspects=aspects,
        distance=distance,
        alignments=directions @ mean_difference,
        cosines=directions[0] @ directions[1].T,
    )


def fisher_distance(geometry: Geometry) -> Distance:
    """The classifier with the largest Fisher ratio, as two class scores whose difference is Y / 2.

    A `Distance` gives class i the score

        bias_i - (precision_i |x - x_i|^2 + sum_j weight_ji (u_ji . (x - x_i))^2) / 2.
    """
    slope_0, spread_0 = score_moments(geometry, own=0)
    slope_1, spread_1 = score_moments(geometry, own=1)
    gap = slope_0 - slope_1
    spread = spread_0 + spread_1
    # If the classes show no difference in means or noise, t's entry of the gap is 0, and the distances to the
    # means could drop out of Y. A small positive entry keeps them, so that the nearest mean breaks a tie.
    gap[0] = gap[0].maximum(_LEAST_GAP * geometry.aspects.sum())

    # Solve only for t and for the weights of those eigenvectors that are spikes. The padding puts t first.
    strengths = geometry.spikes.strengths
    is_used = F.pad(strengths.flatten(), (1, 0), value=1) > 0
    best = best_coefficients(gap[is_used], spread[is_used][:, is_used])
    if best is None:
        # The estimates describe no distribution, so the Fisher ratio has no maximum. Fall back on the
        # classes' Gaussian log-likelihoods.
        return plugin_distances([geometry.spikes], geometry.features)[0]
    coefficients = torch.zeros_like(gap)
    coefficients[is_used] = best

    eta = -(slope_0 + slope_1) @ coefficients / 4  # This puts Y = 0 halfway between Y's two means.
    noise = geometry.spikes.noise
    return Distance(
        name="fisher",
        bias=torch.stack([eta, -eta]) / 2,
        precision=coefficients[0] / noise,
        weights=coefficients[1:].reshape(strengths.shape) / noise[:, None],
    )


def score_moments(geometry: Geometry, own: int) -> tuple[Tensor, Tensor]:
    """The `slope` [Z] and `spread` [Z, Z] that give Y's moments for samples of class `own`.

    The mean is slope . z + 2 eta, and the variance is 4 z' spread z. These are the paper's approximations for
    large p and n, but without its simplification that takes the two noise variances as equal.
    """
    symbols = _symbols_for(geometry, own)
    slope = _slope_of_mean(symbols, geometry.features)
    spread = _spread_of_variance(symbols, geometry.features)
    if own == 1:  # The slope is that of q_o - q_i, which for class 1 has the opposite sign of Y.
        slope = -slope
    return slope, spread


def best_coefficients(gap: Tensor, spread: Tensor) -> Tensor | None:
    """The z that maximizes gap . z / sqrt(z' spread z), or None if `spread` is not positive definite.

    It is z = spread^-1 gap. The paper's solution is this z divided by its first entry t, provided that t is
    positive. Leaving it undivided needs no special case for t <= 0, always puts class 0 on the positive side,
    and makes Y / 2 the log-odds of two Gaussians.
    """
    # With a unit diagonal, the test of definiteness does not depend on the coefficients' units.
    scales = spread.diagonal().rsqrt()
    with_unit_diagonal = spread * scales.outer(scales)
    if not with_unit_diagonal.isfinite().all():
        return None
    eigenvalues, eigenvectors = torch.linalg.eigh(with_unit_diagonal)
    if eigenvalues[0] <= _LEAST_EIGENVALUE:
        return None
    along_eigenvectors = eigenvectors.T @ (scales * gap) / eigenvalues
    return scales * (eigenvectors @ along_eigenvectors)


def _symbols_for(geometry: Geometry, own: int) -> _Symbols:
    other = 1 - own
    spikes = geometry.spikes
    noise = spikes.noise
    strengths = spikes.strengths[own]
    rank = len(strengths)
    places_in_z = [slice(1, 1 + rank), slice(1 + rank, 1 + 2 * rank)]
    psi = geometry.cosines if own == 0 else geometry.cosines.T
    alignments = geometry.alignments / noise[other].sqrt()
    own_overlaps = spikes.overlaps[own]
    other_overlaps = spikes.overlaps[other]
    return _Symbols(
        own_spikes=places_in_z[own],
        other_spikes=places_in_z[other],
        own_aspect=geometry.aspects[own],
        other_aspect=geometry.aspects[other],
        noise_ratio=noise[own] / noise[other],
        alpha=geometry.distance / noise[other],
        strengths=strengths,
        own_overlaps=own_overlaps,
        other_overlaps=other_overlaps,
        own_alignments=alignments[own],
        other_alignments=alignments[other],
        damped_alignments=other_overlaps * alignments[other],
        psi=psi,
        inflation=1 + strengths * own_overlaps,
        phi=1 + other_overlaps * (psi.T.square() @ strengths),
    )


def _slope_of_mean(s: _Symbols, features: int) -> Tensor:
    """What a unit of each coefficient adds to the mean of q_o - q_i, [Z].

    Up to their sign, the first entry is the constant in the paper's m_i, and the others are its g_i.
    """
    slope = s.alpha.new_zeros(1 + 2 * len(s.strengths))
    slope[0] = s.other_aspect - s.own_aspect + features * (s.noise_ratio - 1) + s.alpha
    slope[s.own_spikes] = -s.inflation
    slope[s.other_spikes] = s.damped_alignments * s.other_alignments + s.noise_ratio * s.phi
    return slope


def _spread_of_variance(s: _Symbols, features: int) -> Tensor:
    """A quarter of the covariance [Z, Z] of the terms that the coefficients multiply.

    Its rows and columns are t, the weights of class i's own spikes, and those of the other class's. The
    comments below name its blocks by the paper's letters:

                       t    own spikes    other spikes
        t              b    0             e'
        own spikes     0    D             N
        other spikes   e    N'            D~ + M
    """
    size = 1 + 2 * len(s.strengths)
    spread = s.alpha.new_zeros(size, size)
    ratio = s.noise_ratio
    damped = s.damped_alignments

    # b, the variance of the plain squared distances.
    of_mean_difference = ratio * (s.alpha + s.strengths @ s.own_alignments.square())
    of_noisy_means = s.other_aspect * ratio**2 + s.own_aspect
    of_unequal_noise = features * (ratio - 1) ** 2 / 2  # The paper leaves this term out.
    spread[0, 0] = of_mean_difference + of_noisy_means + of_unequal_noise

    # e, their covariance with the squares along the other class's spikes.
    with_t = ratio * damped * (s.other_alignments + s.psi.T @ (s.strengths * s.own_alignments))
    spread[0, s.other_spikes] = with_t
    spread[s.other_spikes, 0] = with_t

    # D, the variances of the squares along the class's own spikes.
    spread[s.own_spikes, s.own_spikes] = torch.diag(s.inflation.square() / 2)

    # D~ + M, the covariance of the squares along the other class's spikes.
    diagonal = (ratio * s.phi).square() / 2 + ratio * damped * s.other_alignments
    coupling = ratio * damped.outer(damped) * (s.psi.T @ (s.strengths[:, None] * s.psi))
    spread[s.other_spikes, s.other_spikes] = torch.diag(diagonal) + coupling

    # N, the covariance between the two classes' squares.
    own_factors = (1 + s.strengths).square() * s.own_overlaps
    cross = -ratio / 2 * own_factors.outer(s.other_overlaps) * s.psi.square()
    spread[s.own_spikes, s.other_spikes] = cross
    spread[s.other_spikes, s.own_spikes] = cross.T
    return spread
