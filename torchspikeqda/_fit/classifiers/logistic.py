"""A base classifier that takes a fixed number of steps down the log-loss."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..constants import LOGISTIC_RIDGE
from ..linalg import shrunk_factor, solve
from ..moments import Targets
from ..training_set import TrainingSet
from .columns import Columns, add_product, left_products, split_like, with_class_values
from .discriminative import Plan
from .family import Directions, Family, SharedTerms
from .regression import Design
from .within_class import Discriminant, linear_bias

_LEAST_CURVATURE = 1e-2
# Where the linear classifier separates the training samples, the steps vanish exponentially with its margin,
# so they differ by orders of magnitude between a fold and the final fit. Scaled up from a fold's size, they
# would swamp the final logits. Their own unit is that of a logit.
_LEAST_SPREAD = 1.0


def steps_family(
    data: TrainingSet, design: Design, axes: Tensor, directions: Directions, found: Discriminant, plan: Plan
) -> Family:
    """The correction that a few steps of logistic regression add to the linear classifier of `found`.

    The steps use the samples and their squared projections, and overwrite the design. Samples much wider than
    the squares are first projected on their principal axes [d, p], which avoids a large factorization.
    """
    summary = design.summary
    totals = summary.totals
    x, *squares = design.residuals
    means, square_means = summary.means.tensor_split([data.width], 1)
    cross, own = summary.scatter.tensor_split([data.width], 1)
    corner = data.moments.scatter

    linear = plan.start * found.linear
    bias = plan.start * linear_bias(found, data.effective_sizes) + totals.clamp(min=1e-20).log()
    logits = add_product(design.targets.expected(torch.addmm(bias, means, linear.T)), [x], linear)

    is_wide = data.width > 2 * len(own)  # This saves a sixth of a fit on 2,048 features.
    if is_wide:
        x = add_product(logits.new_zeros(len(logits), len(axes)), [x], axes)
        means = means @ axes.T
        cross = cross @ axes.T
        corner = axes @ corner @ axes.T

    # Turn the residuals into features about their overall mean, with the total covariance.
    total = totals.sum()
    shares = totals / total
    means = torch.cat([means, square_means], 1)
    center = means.T @ shares
    means = means - center
    corner = corner * (total / data.moments.totals.sum())
    covariance = torch.cat([torch.cat([corner, cross.T], 1), torch.cat([cross, own], 1)])
    covariance.div_(total).addmm_(means.T * shares, means)
    columns = [x, *squares]
    pairs = zip(columns, split_like(means, columns), strict=True)
    columns = [with_class_values(part, design.targets, part_means) for part, part_means in pairs]

    bias, weights = logistic_steps(columns, covariance, design.targets, logits, plan.steps, LOGISTIC_RIDGE)
    linear, readout = weights[None].tensor_split([x.shape[1]], 2)
    if is_wide:
        linear = linear @ axes
    bias = bias - weights @ center
    return Family(
        names=["steps, squares"],
        bias=bias[None],
        linear=linear,
        shared=SharedTerms(readout, directions),
        corrects=True,
        least_spread=_LEAST_SPREAD,
    )


def logistic_steps(
    columns: Sequence[Columns], covariance: Tensor, targets: Targets, logits: Tensor, steps: int, ridge: float
) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that steps down the log-loss add to logits [N, K], in place.

    Each step regresses the errors so far on centered features [N, q], given as groups of columns and
    by their covariance. It is made conjugate to the step before, and its length is that of a
    Newton step along it.
    """
    samples, classes = logits.shape
    factor = shrunk_factor(covariance, ridge * samples, 1 / samples)
    truth = targets.dense(logits)
    bias = logits.new_zeros(classes)
    weights = logits.new_zeros(classes, len(factor))
    # The direction of the latest step, in the logits, the bias and the weights.
    along_logits, along_bias, along_weights = map(torch.zeros_like, (logits, bias, weights))

    def times_hessian(direction: Tensor) -> Tensor:
        """The loss's Hessian times a change of the logits, [N K].

        A floor on the curvature keeps the steps finite where the classes are separable.
        """
        centered = direction - (predicted * direction).sum(1, keepdim=True)
        bent = centered.mul_(predicted).add_(direction, alpha=_LEAST_CURVATURE / classes)
        return targets.weighted(bent).flatten()

    for _ in range(steps):
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        predicted = logits.log_softmax(1).clamp_(min=-40).exp_()
        errors = targets.weighted(truth - predicted)
        shift = errors.mean(0)
        step = solve(left_products(errors.T, columns), factor).contiguous()
        change = add_product(shift.repeat(samples, 1), columns, step)

        previous = along_logits.flatten()
        bent = times_hessian(change)
        own = bent @ change.flatten() + 1e-6
        mixed = bent @ previous
        share = -mixed / (times_hessian(along_logits) @ previous + 1e-6)
        along_logits = change + share * along_logits
        along_bias = shift + share * along_bias
        along_weights = step + share * along_weights

        length = errors.flatten() @ along_logits.flatten() / (own + share * mixed).maximum(1e-3 * own)
        logits += length * along_logits
        bias += length * along_bias
        weights += length * along_weights
    return bias, weights
