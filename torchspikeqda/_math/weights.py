"""Non-negative member weights that minimise the held-out log-loss, by Newton's method.

The sums over rows run on the device. The few numbers that they give come to the host once a step,
where the small constrained problem takes no further wait.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .held_out import HeldOut

# Penalties against the summed loss, on the weights of scores that have unit spread.
_RIDGE = 0.2
_TIE = 20.0
_TIE_REACH = 4.0
_FIRM = 1e3  # times the tie and its reach, where the rows may choose only the temperature
# This much of the prior always stays, so that data with no signal still gets an oriented rule.
_LEAST_WEIGHT = 1e-3
_MOST_STEPS = 100


class Penalty(NamedTuple):
    """ridge |w|^2 / 2 + reach log(1 + tie |v|^2 / reach) / 2.

    Here v is the tied weights less their part along a prior. Members that classify are near copies of each
    other, so few rows cannot rank them, and the tie holds them to the prior's proportions. The logarithm
    lets go where the rows clearly prefer others.
    """

    ridge: float
    departure: np.ndarray  # the projection from w to v, [M, M]
    tie: float = _TIE
    reach: float = _TIE_REACH

    def at(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the matrix of a quadratic that touches the penalty here and lies above it."""
        slack = 1 + self.tie * (weights @ self.departure @ weights) / self.reach
        value = (self.ridge * weights @ weights + self.reach * np.log(slack)) / 2
        return value, self.ridge * np.eye(len(weights)) + self.tie / slack * self.departure


def blend_weights(
    held_out: HeldOut, prior: Sequence[float], tied: Sequence[bool], firm: bool
) -> tuple[Tensor, Tensor]:
    """Each member's multiplier [M], and its share [M] of the weight at unit spread."""
    direction, firmness = np.array(prior) / np.linalg.norm(prior), _FIRM if firm else 1
    departure = np.diag(np.array(tied, float)) - np.outer(direction, direction)
    weights, spreads = _fit(held_out, Penalty(_RIDGE, departure, firmness * _TIE, firmness * _TIE_REACH))
    weights = weights.maximum(weights.new_tensor((_LEAST_WEIGHT * direction).tolist()))
    return weights / spreads, weights / weights.sum()


def temperature(held_out: HeldOut) -> Tensor:
    """The positive multiplier [1] that calibrates a single member."""
    weight, spread = _fit(held_out, Penalty(_RIDGE / 10, np.zeros((1, 1))))
    return weight.clamp(min=_LEAST_WEIGHT) / spread


def minimize_log_loss(
    scores: Tensor, labels: Tensor, offset: Tensor, row_weights: Tensor, penalty: Penalty
) -> Tensor:
    """The w >= 0 that minimises the weighted log-loss of w . scores + offset, plus the penalty.

    Shapes: scores [M, N, K], labels and row_weights [N], offset [K], result [M].
    """
    members, rows, _ = scores.shape
    # With the true class's score at zero, the sums below do not cancel.
    scores = scores - scores.gather(2, labels.expand(members, rows)[..., None])
    flat = scores.flatten(1)

    def expansion(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The penalised loss, and the gradient and Hessian of the loss alone."""
        logits = (scores.new_tensor([weights.tolist()]) @ flat).view(rows, -1) + offset
        log_probabilities = logits.log_softmax(1)
        fit = log_probabilities.gather(1, labels[:, None]).T @ row_weights
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        weighted = scores * log_probabilities.clamp_(min=-40).exp_().mul_(row_weights[:, None])
        expected = weighted.sum(2)
        hessian = weighted.flatten(1) @ flat.T - (expected / row_weights) @ expected.T
        sums = np.array(torch.cat([fit, expected.sum(1), hessian.flatten()]).tolist())
        return (
            penalty.at(weights)[0] - sums[0],
            sums[1 : 1 + members],
            sums[1 + members :].reshape(members, -1),
        )

    weights, share = np.full(members, 1 / members), 1.0
    loss, gradient, hessian = expansion(weights)
    for _ in range(_MOST_STEPS if np.isfinite(hessian).all() else 0):
        step = _penalized_minimum(hessian, hessian @ weights - gradient, penalty, weights) - weights
        gain = -(gradient + penalty.at(weights)[1] @ weights) @ step
        if gain < 1e-5 * (1 + loss):  # Rounding hides a smaller gain, and the quadratic model is exact.
            weights = weights + step * (gain > 0)
            break
        trial = expansion(weights + share * step)
        if trial[0] < loss:
            weights, share, (loss, gradient, hessian) = weights + share * step, 1.0, trial
        elif (share := share / 2) < 1e-6:
            break
    return scores.new_tensor(weights.clip(min=0).tolist())


def _fit(held_out: HeldOut, penalty: Penalty) -> tuple[Tensor, Tensor]:
    """The weights [M] of the scores at unit spread, and the spreads [M]."""
    scores, labels, supply, worth, _ = held_out
    # A class that is never held out is never the answer, which says nothing about its score.
    eligible, worth = supply > 0, worth[labels]
    if not eligible.all():
        scores, labels, supply = scores[..., eligible], eligible.cumsum(0)[labels] - 1, supply[eligible]
    scores = scores - scores.mean(2, keepdim=True)
    spreads = scores.square().mean((1, 2)).sqrt()
    spreads = spreads.masked_fill(spreads < 1e-12, torch.inf)
    # Rare classes count for more than their rows; the offset is the class balance that results.
    row_weights = supply[labels].rsqrt()
    row_weights *= worth.mean() / row_weights.mean()
    scores /= spreads[:, None, None]
    return minimize_log_loss(scores, labels, supply.log() / 2, row_weights, penalty), spreads


def _penalized_minimum(
    quadratic: np.ndarray, linear: np.ndarray, penalty: Penalty, point: np.ndarray
) -> np.ndarray:
    """Minimise w' quadratic w / 2 - linear . w plus the penalty over w >= 0, downhill from a point."""
    for _ in range(30):
        last, point = point, _nonnegative_minimum(quadratic + penalty.at(point)[1], linear, point > 0)
        if abs(point - last).max() < 1e-5:
            break
    return point


def _nonnegative_minimum(quadratic: np.ndarray, linear: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Minimise w' quadratic w / 2 - linear . w over w >= 0, from a guess of which entries are positive."""
    for sweep in range(10 * len(free)):
        system = quadratic * np.outer(free, free) + np.diag(~free)
        point = np.linalg.solve(system, linear * free)
        wrong = np.where(free, point < 0, quadratic @ point < linear)
        if not wrong.any():
            break
        # Switching every wrong entry is quick but can cycle. Switching the first alone cannot (Murty).
        free = free ^ (wrong if sweep < 4 else wrong & (wrong.cumsum() == 1))
    return point.clip(min=0)
