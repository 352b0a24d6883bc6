"""A few fixed steps from a closed-form rule towards the logistic fit."""

import torch
from torch import Tensor

from .linalg import shrunk_factor, weigh, whiten

# The errors of training rows are optimistic. A ridge above the features' mean variance of 1 keeps the steps
# to the few strong directions, where that matters least.
_RIDGE = 2.0
_LEAST_CURVATURE = 1e-2


def logistic_steps(
    blocks: list[Tensor], covariance: Tensor, labels: Tensor, logits: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that steps down the log-loss add to logits [N, K], in place.

    Each step regresses the errors so far on centred features [N, q], given as blocks of columns and
    by their covariance, and goes as far as the loss's curvature says.
    """
    rows, classes = logits.shape
    factor = shrunk_factor(covariance * rows, covariance.new_full((), _RIDGE * rows))
    one_hot = torch.zeros_like(logits).scatter_(1, labels[:, None], 1)
    bias, linear = logits.new_zeros(classes), logits.new_zeros(classes, len(factor))
    for _ in range(steps):
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        predicted = logits.log_softmax(1).clamp_(min=-40).exp_()
        errors = one_hot - predicted
        cross = torch.cat([errors.T @ block for block in blocks], 1)
        shift, step = errors.mean(0), weigh(whiten(cross, factor), factor).contiguous()
        change = shift.repeat(rows, 1)
        for block, weights in zip(blocks, step.split([block.shape[1] for block in blocks], 1), strict=True):
            change.addmm_(block, weights.T)
        # Where the classes are far apart the curvature vanishes, and the floor keeps the step finite.
        centered = change - torch.linalg.vecdot(predicted, change)[:, None]
        curvature = predicted.add_(_LEAST_CURVATURE / classes).flatten() @ centered.square_().flatten()
        length = errors.flatten() @ change.flatten() / curvature.add_(1e-6)
        for total, part in ((logits, change), (bias, shift), (linear, step)):
            total.addcmul_(part, length)
    return bias, linear
