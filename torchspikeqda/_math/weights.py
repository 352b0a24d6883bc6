"""Non-negative member weights that minimise the held-out log-loss, by Newton's method."""

import torch
from torch import Tensor

from .folds import HeldOut

# Penalties against the summed loss, on the weights of scores that have unit spread.
_RIDGE = 0.2
_TIE = 5.0
# This much of one member always stays, so that data with no signal still gets an oriented rule.
_LEAST_WEIGHT = 1e-3
_MOST_STEPS = 50


def blend_weights(held_out: HeldOut, anchor: int) -> tuple[Tensor, Tensor]:
    """Each member's multiplier [M], and its share [M] of the weight at unit spread.

    The members are near copies of each other, so few rows cannot rank them: a penalty ties each to their
    mean. The last member is a bias rather than a classifier, and is left untied.
    """
    members = len(held_out.scores)
    identity = torch.eye(members, dtype=held_out.scores.dtype, device=held_out.scores.device)
    tied = 1 - identity[-1]
    penalty = _RIDGE * identity + _TIE * (torch.diag(tied) - tied.outer(tied) / (members - 1))
    weights, spreads = _fit(held_out, penalty)
    weights = weights.maximum(_LEAST_WEIGHT * identity[anchor])
    return weights / spreads, weights / weights.sum()


def temperature(held_out: HeldOut) -> Tensor:
    """The positive multiplier [1] that calibrates a single member."""
    weight, spread = _fit(held_out, held_out.scores.new_full((1, 1), _RIDGE / 10))
    return weight.clamp(min=_LEAST_WEIGHT) / spread


def minimize_log_loss(
    scores: Tensor, labels: Tensor, offset: Tensor, row_weights: Tensor, penalty: Tensor
) -> Tensor:
    """The w >= 0 that minimises the weighted log-loss of w . scores + offset, plus w' penalty w / 2.

    Shapes: scores [M, N, K], labels and row_weights [N], offset [K], penalty [M, M], result [M].
    """
    members, rows, _ = scores.shape
    # With the true class's score at zero, the sums below do not cancel.
    scores = scores - scores.gather(2, labels.expand(members, rows)[..., None])
    flat = scores.flatten(1)

    def loss_at(weights: Tensor) -> tuple[Tensor, Tensor]:
        log_probabilities = ((weights[None] @ flat).view(rows, -1) + offset).log_softmax(1)
        fit = -log_probabilities.gather(1, labels[:, None])[:, 0] @ row_weights
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        return fit + weights @ (penalty @ weights) / 2, log_probabilities.clamp_(min=-40).exp_()

    weights = scores.new_full((members,), 1 / members)
    loss, probabilities = loss_at(weights)
    for _ in range(_MOST_STEPS):
        weighted = scores * (probabilities * row_weights[:, None])
        expected = weighted.sum(2)
        gradient = expected.sum(1) + penalty @ weights
        hessian = weighted.flatten(1) @ flat.T - (expected / row_weights) @ expected.T + penalty
        step = _nonnegative_minimum(hessian, hessian @ weights - gradient, weights > 0) - weights
        gain = -gradient @ step
        if gain < 1e-5 * (1 + loss):  # Rounding hides a smaller gain, and the quadratic model is exact.
            return (weights + step).clamp(min=0) if gain > 0 else weights
        for _ in range(20):
            new_loss, probabilities = loss_at(weights + step)
            if new_loss < loss:
                break
            step = step / 2
        else:
            break
        weights, loss = weights + step, new_loss
    return weights


def _fit(held_out: HeldOut, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """The weights [M] of the scores at unit spread, and the spreads [M]."""
    scores, labels, supply = held_out
    # A class that is never held out is never the answer, which says nothing about its score.
    eligible = supply > 0
    if not eligible.all():
        scores, labels, supply = scores[..., eligible], eligible.cumsum(0)[labels] - 1, supply[eligible]
    scores = scores - scores.mean(2, keepdim=True)
    spreads = scores.square().mean((1, 2)).sqrt()
    spreads = spreads.masked_fill(spreads < 1e-12, torch.inf)
    # Rare classes count for more than their rows; the offset is the class balance that results.
    row_weights = supply[labels].rsqrt()
    offset = supply.log() / 2
    scores /= spreads[:, None, None]
    return minimize_log_loss(scores, labels, offset, row_weights / row_weights.mean(), penalty), spreads


def _nonnegative_minimum(quadratic: Tensor, linear: Tensor, free: Tensor) -> Tensor:
    """Minimise w' quadratic w / 2 - linear . w over w >= 0, from a guess of which entries are positive."""
    for sweep in range(10 * len(free)):
        system = quadratic * (free[:, None] & free) + torch.diag(~free)
        point = torch.linalg.solve_ex(system, linear * free).result.nan_to_num(0, 0, 0)
        wrong = torch.where(free, point < 0, quadratic @ point < linear)
        if not wrong.any():
            break
        # Switching every wrong entry is quick but can cycle. Switching the first alone cannot (Murty).
        free = free ^ (wrong if sweep < 4 else wrong & (wrong.cumsum(0) == 1))
    return point.clamp(min=0)
