"""The linear classifier that self-training refits in each round, with its leave-one-out scores.

It mixes LDA and the cosine classifier. In coordinates that whiten the within-class covariance, a sample z
gets this score for the class with the mean m:

    cosine * radius * z . m / |m|  +  (1 - cosine) * (z . m - |m|^2 / 2)

Here `cosine` is that classifier's share, and the radius is the root mean square of |m| over the classes.

Each sample is scored as if it had been left out of the fit, since otherwise each pseudo-label would confirm
itself. That needs no refit. Leaving a sample out moves its classes' means, and changes the covariance by rank
one, which the Sherman-Morrison formula accounts for.

Axes: n samples, d principal components, and K classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import divide
from .constants import SELF_TRAINING_COSINE
from .linalg import gram, shrunk_factor, squared_lengths, unwhiten, variance_floor, whiten

_LEAST_WITHIN_CLASS_SHARE = 1e-3  # of the samples' mean square, for the variance that the ridge multiplies
_LEAST_SQUARED_LENGTH = 1e-12
# These three keep the corrections finite for a sample that makes up most of its class or of the covariance.
_EMPTY_CLASS_WEIGHT = 0.01
_LEAST_CLASS_WEIGHT = 0.5
_LEAST_DENOMINATOR = 0.05


class LinearFit(NamedTuple):
    """A linear classifier, and its scores of the samples that it was fitted on."""

    scores: Tensor  # leave-one-out, at unit spread, [n, K]
    weights: Tensor  # [K, d]. With the bias, they give new samples' scores on the same scale.
    bias: Tensor  # [K]


class _Whitened(NamedTuple):
    """The classes and the samples, measured from `origin` and whitened by the within-class covariance."""

    z: Tensor  # [n, d]
    means: Tensor  # [K, d]
    squared_lengths: Tensor  # of the means, [K]
    origin: Tensor  # the mean of the class means, before whitening, [d]
    factor: Tensor  # the Cholesky factor of the shrunk covariance, [d, d]
    freedom: Tensor  # the covariance's degrees of freedom, []
    sample_weights: Tensor  # [n, 1]
    class_weights: Tensor  # [K]


def linear_fit(
    z: Tensor, targets: Tensor, ridge: Tensor | float, cosine: float = SELF_TRAINING_COSINE
) -> LinearFit:
    """Fit the classifier.

    Args:
        z: The samples [n, d].
        targets: Each sample's weight times its label distribution, [n, K].
        ridge: What is added to the covariance's diagonal, as a multiple of the mean variance.
        cosine: The cosine classifier's share. LDA has the rest.
    """
    whitened = _whitened(z, targets, ridge)
    radius = whitened.squared_lengths.mean().sqrt()
    cosine_weight = cosine * radius
    lda_weight = 1 - cosine

    z_dot_m, m_dot_m = _left_out_products(whitened, targets)
    scores = z_dot_m * (cosine_weight * m_dot_m.rsqrt() + lda_weight) - lda_weight / 2 * m_dot_m

    # The same formula with no sample left out. `unwhiten` makes its weights apply to unwhitened samples.
    inverse_lengths = whitened.squared_lengths.clamp(min=_LEAST_SQUARED_LENGTH).rsqrt()
    multipliers = cosine_weight * inverse_lengths + lda_weight
    weights = unwhiten(whitened.means, whitened.factor) * multipliers[:, None]
    bias = -weights @ whitened.origin - lda_weight / 2 * whitened.squared_lengths

    spread = spread_of(scores)
    centered_scores = scores - scores.mean(1, keepdim=True)
    return LinearFit(scores=centered_scores / spread, weights=weights / spread, bias=bias / spread)


def spread_of(scores: Tensor) -> Tensor:
    """The standard deviation over the classes of scores [..., n, K], averaged over the samples: [...]."""
    return scores.std(-1).mean(-1).clamp(min=1e-20)


def _whitened(z: Tensor, targets: Tensor, ridge: Tensor | float) -> _Whitened:
    """Estimate the class means and the within-class covariance of z [n, d], and whiten by that."""
    sample_weights = targets.sum(1, keepdim=True)
    class_weights = targets.sum(0)
    means = divide(targets.T @ z, class_weights[:, None])

    # The within-class scatter is the total scatter less that of the class means.
    scatter = gram(z * sample_weights.sqrt())
    scatter.addmm_(means.T * class_weights, means, alpha=-1)
    freedom = (sample_weights.sum() - len(class_weights)).clamp(min=1)
    mean_variance = scatter.diagonal().mean() / freedom
    mean_variance = mean_variance.maximum(_LEAST_WITHIN_CLASS_SHARE * z.square().mean())
    added_variance = (ridge * mean_variance).clamp(min=variance_floor(z))
    factor = shrunk_factor(scatter, ridge=added_variance, divisor=freedom)  # of scatter / divisor + ridge I

    origin = means.mean(0)
    means = whiten(means - origin, factor)
    return _Whitened(
        z=whiten(z - origin, factor),
        means=means,
        squared_lengths=squared_lengths(means),
        origin=origin,
        factor=factor,
        freedom=freedom,
        sample_weights=sample_weights,
        class_weights=class_weights,
    )


def _left_out_products(whitened: _Whitened, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The products z . m and m . m, both [n, K], under the means and the covariance without sample z.

    Let r be the sample's residual from its own class mean. Without the sample, each mean moves to
    m - shift r, where the shift is the sample's weight in that class over the other samples' weight. The
    whitened covariance becomes I - leverage r r'. The inverse of that is I + gain r r', and both products are
    taken under that inverse.
    """
    z = whitened.z
    means = whitened.means
    soft_labels = divide(targets, whitened.sample_weights)
    residuals = z - soft_labels @ means
    r_dot_r = residuals.square().sum(1, keepdim=True)  # [n, 1]
    r_dot_z = (residuals * z).sum(1, keepdim=True)  # [n, 1]
    r_dot_m = residuals @ means.T  # [n, K]

    # How the means move, [n, K].
    weight_of_others = whitened.class_weights - targets
    has_others = weight_of_others > _EMPTY_CLASS_WEIGHT
    shift = torch.where(has_others, targets / weight_of_others.clamp(min=_LEAST_CLASS_WEIGHT), 0)
    r_dot_moved_m = r_dot_m - shift * r_dot_r

    # How the inverse covariance changes, [n, 1]. A sample of weight w in a class of weight W takes
    # w W / (W - w) r r' out of the scatter. That is more than w r r' because the mean moves too, and the
    # factor W / (W - w) is 1 + shift. For a soft label, the shift is averaged over its classes.
    own_shift = (soft_labels * shift).sum(1, keepdim=True)
    leverage = whitened.sample_weights * (1 + own_shift) / whitened.freedom
    gain = leverage / (1 - leverage * r_dot_r).clamp(min=_LEAST_DENOMINATOR)

    # In each product, the second term is due to the moved mean, and the third to the covariance.
    z_dot_m = z @ means.T - shift * r_dot_z + gain * r_dot_z * r_dot_moved_m
    m_dot_m = whitened.squared_lengths - shift * (r_dot_m + r_dot_moved_m) + gain * r_dot_moved_m.square()
    return z_dot_m, m_dot_m.clamp(min=_LEAST_SQUARED_LENGTH)
