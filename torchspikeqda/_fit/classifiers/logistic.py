"""A base classifier that corrects the linear one by a few steps of logistic regression.

The head sums many *base classifiers*, with weights that cross-validation chooses. This one reads a sample's p
features and its S *squares*, which are its squared projections on directions learned from the labels.

1. Start from the logits of the linear classifier, which is linear discriminant analysis (LDA).
2. If p is much larger than S, project the samples' own features on their principal axes.
3. Center all the features, and compute their total covariance.
4. Take a fixed number of conjugate-gradient steps down the log-loss, preconditioned by that covariance.

The features come as a `Design`, a matrix with a row for each of N samples. Those may be only a subset of the
training set. Each row is stored as its class's mean plus a residual:

- `design.residuals` holds the residuals as groups of `Columns`. The first group is [N, p], and the others are
  the squares. `add_product(values, groups, weights)` joins the groups to a matrix H, in effect, and adds
  H @ weights.T to the values.
- `design.summary` holds the classes' total weights `totals` [K] and their `means` [K, p + S]. Its `scatter`
  [S, p + S] is the squares' rows of the *within-class scatter*, the sum of the residuals' outer products.
- `design.targets` holds the samples' labels and weights. Its `weighted` multiplies each row by its weight.

The training set `data` gives p as `data.width`. It also has the scatter's missing block [p, p], in
`data.moments`, but summed over the whole set.

Axes: N samples, K classes, p features of a sample, d principal axes, S squares, and q features in all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..constants import LEAST_LOG_PROBABILITY, LOGISTIC_RIDGE
from ..linalg import shrunk_factor, solve
from ..moments import Targets
from ..training_set import TrainingSet
from .columns import Columns, add_product, left_products, split_like, with_class_values
from .discriminative import Plan
from .family import Directions, Family, SharedTerms
from .regression import Design
from .within_class import Discriminant, linear_bias

_LEAST_CURVATURE = 1e-2  # This floor keeps the steps finite where the classes are separable.
_LEAST_CONJUGATE_CURVATURE = 1e-3  # Making a direction conjugate leaves at least this share of its curvature.
_EPSILON = 1e-6  # added to a curvature before dividing by it
# Before the base classifiers are summed, each one's scores are divided by their spread on held-out samples.
# This is a floor on that divisor, in logits. If LDA separates the training samples, the steps are tiny, and
# can be orders of magnitude larger in the final fit than in a cross-validation fold. Without the floor,
# dividing by the fold's tiny spread would then let this classifier swamp the final logits.
_LEAST_SPREAD = 1.0


class _SampleFeatures(NamedTuple):
    """The design's first p columns, without the squares. After `projected`, each p below is d."""

    residuals: Columns  # from the class means, [N, p]
    means: Tensor  # [K, p]
    scatter: Tensor  # of these columns with each other, summed over the whole training set, [p, p]
    scatter_with_squares: Tensor  # of the squares with these columns, summed over the design's rows, [S, p]

    def projected(self, axes: Tensor) -> "_SampleFeatures":
        """These features, projected on axes [d, p]."""
        zeros = axes.new_zeros(self.residuals.shape[0], len(axes))
        return _SampleFeatures(
            residuals=add_product(zeros, [self.residuals], axes),
            means=self.means @ axes.T,
            scatter=axes @ self.scatter @ axes.T,
            scatter_with_squares=self.scatter_with_squares @ axes.T,
        )


class _CenteredFeatures(NamedTuple):
    """The samples and their squares, less their overall mean."""

    columns: list[Columns]  # groups of columns that make up [N, q]
    center: Tensor  # [q]
    covariance: Tensor  # [q, q]


class _Direction(NamedTuple):
    """A change of the classifier, with its effect on the logits."""

    bias: Tensor  # [K]
    weights: Tensor  # [K, q]
    logits: Tensor  # [N, K]

    def plus(self, factor: Tensor, other: "_Direction") -> "_Direction":
        """This direction plus a multiple of another."""
        return _Direction(
            bias=self.bias + factor * other.bias,
            weights=self.weights + factor * other.weights,
            logits=self.logits + factor * other.logits,
        )


def steps_family(
    data: TrainingSet, design: Design, axes: Tensor, directions: Directions, found: Discriminant, plan: Plan
) -> Family:
    """The change that a few steps of logistic regression make to LDA's logits, as a `Family` of one.

    A `Family` holds the coefficients of several base classifiers, stacked along a first axis.

    Args:
        data: The training set.
        design: Its samples, or a subset, and their squares. It is overwritten.
        axes: The samples' principal axes [d, p].
        directions: The directions along which the squares were taken.
        found: The LDA that was fitted on the p features. Its `linear` [K, p] are its weights.
        plan: Gives the number of `steps`, and the factor `start` on LDA's logits, from which they begin.
    """
    summary = design.summary
    samples = _SampleFeatures(
        residuals=design.residuals[0],
        means=summary.means[:, : data.width],
        scatter=data.moments.scatter,
        scatter_with_squares=summary.scatter[:, : data.width],
    )
    logits = _starting_logits(data, design, samples, found, plan.start)

    # Projecting avoids factorizing a large covariance. With 2,048 features it saves a sixth of a fit's time.
    square_count = len(summary.scatter)  # S, as that matrix has one row for each square
    is_projected = data.width > 2 * square_count
    if is_projected:
        samples = samples.projected(axes)
    sample_width = samples.means.shape[1]
    features = _centered_features(data, design, samples)
    del samples  # This frees any projected scatter, which the steps do not need.

    bias, weights = logistic_steps(
        features.columns, features.covariance, design.targets, logits, plan.steps, LOGISTIC_RIDGE
    )

    # Express the result in the features as they were before projecting and centering.
    on_samples, on_squares = weights[None].tensor_split([sample_width], dim=2)
    if is_projected:
        on_samples = on_samples @ axes
    bias = bias - weights @ features.center
    return Family(
        names=["steps, squares"],
        bias=bias[None],
        linear=on_samples,
        shared=SharedTerms(on_squares, directions),  # the weights [1, K, S] on the squares
        corrects=True,  # The starting logits are not included, so it classifies nothing alone.
        least_spread=_LEAST_SPREAD,
    )


def logistic_steps(
    columns: Sequence[Columns], covariance: Tensor, targets: Targets, logits: Tensor, steps: int, ridge: float
) -> tuple[Tensor, Tensor]:
    """Take steps down the log-loss from logits [N, K], which are updated in place.

    Returns the bias [K] and the weights [K, q] of the change that the steps make to the logits.

    The centered features [N, q] are given as groups of columns, with their covariance [q, q]. Each step is a
    ridge regression of the errors so far on them. It is made conjugate to the step before, and its length is
    that of a Newton step along it.
    """
    samples, classes = logits.shape
    # `shrunk_factor` gives the Cholesky factor of matrix / divisor + ridge I. Here that is
    # N (covariance + ridge I), because the regressions use sums over the N samples, and not means.
    factor = shrunk_factor(covariance, ridge=ridge * samples, divisor=1 / samples)
    truth = targets.dense(like=logits)  # one-hot or soft labels, [N, K]
    bias = logits.new_zeros(classes)
    weights = logits.new_zeros(classes, len(factor))
    # The first step has no step before it. Starting from a zero direction leaves that step as it is.
    direction = _Direction(
        bias=torch.zeros_like(bias), weights=torch.zeros_like(weights), logits=torch.zeros_like(logits)
    )

    for _ in range(steps):
        # The clamp keeps out denormal numbers, which are slow on CPUs.
        predicted = logits.log_softmax(1).clamp_(min=LEAST_LOG_PROBABILITY).exp_()
        errors = targets.weighted(truth - predicted)
        regression = _regression_of(errors, columns, factor)
        direction, curvature = _made_conjugate(regression, direction, predicted, targets)

        slope = errors.flatten() @ direction.logits.flatten()  # how fast the loss falls along the direction
        length = slope / curvature
        logits += length * direction.logits
        bias += length * direction.bias
        weights += length * direction.weights
    return bias, weights


def _starting_logits(
    data: TrainingSet, design: Design, samples: _SampleFeatures, lda: Discriminant, factor: float
) -> Tensor:
    """LDA's logits [N, K] times a factor, with the classes' frequencies as priors."""
    linear = factor * lda.linear
    log_priors = design.summary.totals.clamp(min=1e-20).log()
    # The mean of a small class is noisy, which lowers that class's logit. `linear_bias` gives LDA's bias with
    # a correction for that, and so needs each class's effective number of samples.
    bias = factor * linear_bias(lda, data.effective_sizes) + log_priors
    # A sample's logits are those of its class's mean, which `expected` looks up, plus its residual's part.
    logits_of_means = torch.addmm(bias, samples.means, linear.T)  # [K, K]
    return add_product(design.targets.expected(logits_of_means), [samples.residuals], linear)


def _centered_features(data: TrainingSet, design: Design, samples: _SampleFeatures) -> _CenteredFeatures:
    """Center the features on their overall mean, and find their covariance. It overwrites the residuals."""
    summary = design.summary
    total_weight = summary.totals.sum()
    class_shares = summary.totals / total_weight
    means = torch.cat([samples.means, summary.means[:, data.width :]], 1)
    center = means.T @ class_shares
    means = means - center

    # The total covariance is the within-class covariance plus that of the class means. Two blocks of the
    # scatter are sums over the design's rows. `samples.scatter` is a sum over the whole training set, so it
    # is scaled down to match them.
    share_in_design = total_weight / data.moments.totals.sum()
    covariance = _symmetric_matrix(
        upper_left=samples.scatter * share_in_design,
        lower_left=samples.scatter_with_squares,
        lower_right=summary.scatter[:, data.width :],
    )
    covariance /= total_weight
    covariance.addmm_(means.T * class_shares, means)

    # A centered feature is the residual plus its class's centered mean. `split_like` cuts the means into the
    # same groups of columns as the residuals, and `with_class_values` adds them to each sample's row.
    residuals = [samples.residuals, *design.residuals[1:]]
    columns = [
        with_class_values(group, design.targets, group_means)
        for group, group_means in zip(residuals, split_like(means, residuals), strict=True)
    ]
    return _CenteredFeatures(columns=columns, center=center, covariance=covariance)


def _symmetric_matrix(upper_left: Tensor, lower_left: Tensor, lower_right: Tensor) -> Tensor:
    """Join blocks [p, p], [S, p] and [S, S] to [q, q]."""
    upper = torch.cat([upper_left, lower_left.T], 1)
    lower = torch.cat([lower_left, lower_right], 1)
    return torch.cat([upper, lower])


def _regression_of(errors: Tensor, columns: Sequence[Columns], factor: Tensor) -> _Direction:
    """The ridge regression of errors [N, K] on the centered features H [N, q] that the columns make up.

    Its weights are errors.T @ H @ A^-1, where A = N (covariance + ridge I) has the Cholesky factor `factor`.
    """
    bias = errors.mean(0)
    weights = solve(left_products(errors.T, columns), factor).contiguous()
    logits = add_product(bias.repeat(len(errors), 1), columns, weights)
    return _Direction(bias=bias, weights=weights, logits=logits)


def _made_conjugate(
    new: _Direction, previous: _Direction, predicted: Tensor, targets: Targets
) -> tuple[_Direction, Tensor]:
    """The new direction plus the multiple of the previous one that makes the two conjugate.

    Also returns the loss's second derivative along that sum, a scalar. The loss's Hessian is taken at the
    `predicted` probabilities [N, K].
    """
    previous_logits = previous.logits.flatten()
    hessian_times_new = _times_hessian(new.logits, predicted, targets)
    new_curvature = hessian_times_new @ new.logits.flatten() + _EPSILON
    cross_curvature = hessian_times_new @ previous_logits
    previous_curvature = _times_hessian(previous.logits, predicted, targets) @ previous_logits + _EPSILON

    factor = -cross_curvature / previous_curvature
    curvature = (new_curvature + factor * cross_curvature).maximum(_LEAST_CONJUGATE_CURVATURE * new_curvature)
    return new.plus(factor, previous), curvature


def _times_hessian(change: Tensor, predicted: Tensor, targets: Targets) -> Tensor:
    """The loss's Hessian times a change of the logits [N, K], flattened to [N K].

    For a sample with the predicted probabilities P [K], that Hessian is diag(P) - P P'. A floor of
    _LEAST_CURVATURE / K is added to its diagonal.
    """
    classes = change.shape[1]
    product = change - (predicted * change).sum(1, keepdim=True)
    product *= predicted
    product.add_(change, alpha=_LEAST_CURVATURE / classes)
    return targets.weighted(product).flatten()
