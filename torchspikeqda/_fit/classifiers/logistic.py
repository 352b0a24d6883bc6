"""A base classifier that corrects the linear one by a few steps of logistic regression.

The head sums many such *base classifiers*, with weights that cross-validation chooses. This one's features
are the samples' own, and their *squares*: their squared projections on directions learned from the labels.

1. Start from the linear classifier's logits.
2. If the samples are much wider than their squares, project them on their principal axes.
3. Center the features, and compute their total covariance.
4. Take a fixed number of conjugate-gradient steps down the log-loss, preconditioned by that covariance.

The features come as a `Design`, which may cover only a subset of the training set. It holds each row as its
class's mean plus a residual. The residuals are groups of `Columns`, first the samples' features and then the
squares, and `add_product(values, columns, weights)` adds columns @ weights.T to the values. A *scatter* is a
sum of the residuals' outer products. `Targets` holds the samples' labels and weights.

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
_LEAST_CONJUGATE_CURVATURE = 1e-3  # as a share of the curvature before the direction was made conjugate
_EPSILON = 1e-6  # added to a curvature before dividing by it
# The fit divides each base classifier's scores by their spread on held-out samples, but this one's by at
# least one logit. Where the linear classifier separates the training samples, the steps vanish exponentially
# with its margin, so they differ by orders of magnitude between a fold and the final fit. Divided by a fold's
# tiny spread, they would swamp the final logits.
_LEAST_SPREAD = 1.0


class _SampleFeatures(NamedTuple):
    """The part of the design that belongs to the samples themselves. Once they are projected, p is d."""

    residuals: Columns  # from the class means, [N, p]
    means: Tensor  # [K, p]
    scatter: Tensor  # within the classes, of all the set's samples, [p, p]
    scatter_with_squares: Tensor  # within the classes, of the design's samples, [S, p]

    def projected(self, axes: Tensor) -> "_SampleFeatures":
        """The same along axes [d, p]."""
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
    """The correction that a few steps of logistic regression add to a linear classifier.

    Args:
        data: The training set.
        design: Its samples, or a subset, and their squares. It is overwritten.
        axes: The samples' principal axes [d, p].
        directions: Those along which the squares were taken.
        found: The linear classifier to start from.
        plan: Gives the number of `steps`, and `start`, by which the linear classifier is first multiplied.
    """
    summary = design.summary
    samples = _SampleFeatures(
        residuals=design.residuals[0],
        means=summary.means[:, : data.width],
        scatter=data.moments.scatter,
        scatter_with_squares=summary.scatter[:, : data.width],
    )
    logits = _starting_logits(data, design, samples, found, plan.start)

    # Projecting avoids a large factorization. It saves a sixth of a fit on 2,048 features.
    square_count = len(summary.scatter)
    is_projected = data.width > 2 * square_count
    if is_projected:
        samples = samples.projected(axes)
    sample_width = samples.means.shape[1]
    features = _centered_features(data, design, samples)
    del samples  # The steps do not need its moments.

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
        shared=SharedTerms(on_squares, directions),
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
    # This is the Cholesky factor of N (covariance + ridge I), as the regressions sum over the N samples.
    factor = shrunk_factor(covariance, ridge=ridge * samples, divisor=1 / samples)
    truth = targets.dense(like=logits)  # one-hot or soft labels, [N, K]
    bias = logits.new_zeros(classes)
    weights = logits.new_zeros(classes, len(factor))
    direction = _Direction(
        bias=torch.zeros_like(bias), weights=torch.zeros_like(weights), logits=torch.zeros_like(logits)
    )

    for _ in range(steps):
        # The clamp keeps out denormal numbers, which are slow on CPUs.
        predicted = logits.log_softmax(1).clamp_(min=LEAST_LOG_PROBABILITY).exp_()
        errors = targets.weighted(truth - predicted)
        regression = _regression_of(errors, columns, factor)
        direction, curvature = _made_conjugate(regression, direction, predicted, targets)

        slope = errors.flatten() @ direction.logits.flatten()
        length = slope / curvature
        logits += length * direction.logits
        bias += length * direction.bias
        weights += length * direction.weights
    return bias, weights


def _starting_logits(
    data: TrainingSet, design: Design, samples: _SampleFeatures, found: Discriminant, factor: float
) -> Tensor:
    """The logits [N, K] of the linear classifier times a factor, with the classes' frequencies as priors."""
    linear = factor * found.linear
    log_priors = design.summary.totals.clamp(min=1e-20).log()
    bias = factor * linear_bias(found, data.effective_sizes) + log_priors
    # A sample is its class's mean plus its residual. `expected` gives each sample the logits of that mean.
    logits_of_means = torch.addmm(bias, samples.means, linear.T)
    return add_product(design.targets.expected(logits_of_means), [samples.residuals], linear)


def _centered_features(data: TrainingSet, design: Design, samples: _SampleFeatures) -> _CenteredFeatures:
    """Turn residuals from the class means into features about the overall mean. They are overwritten."""
    summary = design.summary
    total_weight = summary.totals.sum()
    class_shares = summary.totals / total_weight
    means = torch.cat([samples.means, summary.means[:, data.width :]], 1)
    center = means.T @ class_shares
    means = means - center

    # The total covariance is the within-class covariance plus that of the class means. The samples' scatter
    # is a sum over the whole set, so it is scaled to the design's weight to match the other two blocks.
    share_in_design = total_weight / data.moments.totals.sum()
    covariance = _symmetric_matrix(
        upper_left=samples.scatter * share_in_design,
        lower_left=samples.scatter_with_squares,
        lower_right=summary.scatter[:, data.width :],
    )
    covariance /= total_weight
    covariance.addmm_(means.T * class_shares, means)

    # Adding its class's centered mean to each residual gives the centered features.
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
    """The ridge regression of errors [N, K] on centered features, whose shrunk scatter has this factor."""
    bias = errors.mean(0)
    weights = solve(left_products(errors.T, columns), factor).contiguous()
    logits = add_product(bias.repeat(len(errors), 1), columns, weights)
    return _Direction(bias=bias, weights=weights, logits=logits)


def _made_conjugate(
    new: _Direction, previous: _Direction, predicted: Tensor, targets: Targets
) -> tuple[_Direction, Tensor]:
    """The new direction plus the multiple of the previous one that makes the two conjugate.

    Also returns the loss's curvature [] along that sum, at the predicted probabilities [N, K].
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

    For a sample with the predicted probabilities P [K], that Hessian is diag(P) - P P', plus a floor.
    """
    classes = change.shape[1]
    product = change - (predicted * change).sum(1, keepdim=True)
    product *= predicted
    product.add_(change, alpha=_LEAST_CURVATURE / classes)
    return targets.weighted(product).flatten()
