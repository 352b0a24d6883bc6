"""Stacking for the multi-label head: weights that all labels share, and each label's slope and bias."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .constants import LABEL_BIAS_RIDGE, LABEL_SLOPE_RIDGE, LABEL_WEIGHT_RIDGE
from .stacking import nonnegative_minimum

_NEWTON_STEPS = 25


class Calibration(NamedTuple):
    """Label k's logit is slopes_k (multipliers . scores_k) + biases_k."""

    multipliers: Tensor  # [M], not negative
    slopes: Tensor  # [K]
    biases: Tensor  # [K]


def calibrate(scores: Tensor, truth: Tensor, weights: Tensor, log_odds: Tensor) -> Calibration:
    """Fit the calibration to held-out scores [M, N, K], with targets [N, K] and weights [N, 1].

    Damped Newton steps on the penalized log-loss alternate between the parameters that all labels share and
    each label's own. A label's bias is a shared linear function of its log-odds [K], plus a term of its own
    that is shrunk towards 0.
    """
    count, samples, _ = scores.shape
    slopes = torch.ones_like(log_odds)
    own = torch.zeros_like(log_odds)
    # The shared parameters are all non-negative: the multipliers, the linear function's slope, and the
    # positive and the negative part of its intercept.
    line = torch.stack([log_odds, slopes, -slopes])
    shared = np.array([0.5] * count + [1, 0, 0])
    prior_mean = np.eye(len(shared))[count]
    prior = np.diag([LABEL_WEIGHT_RIDGE] * count + [1, 1, 1])

    def present() -> Calibration:
        values = scores.new_tensor(shared.tolist())
        return Calibration(values[:count], slopes, line.T @ values[count:] + own)

    def derivatives() -> tuple[Tensor, Tensor, Tensor]:
        """The stacked scores, and the loss's first and second derivatives by the logits, all [N, K]."""
        now = present()
        summed = torch.tensordot(now.multipliers, scores, 1)
        predicted = torch.addcmul(now.biases, summed, slopes).clamp_(-30, 30).sigmoid_()
        second = (predicted * (1 - predicted)).add_(1e-4)
        return summed, (predicted - truth).mul_(weights), second.mul_(weights)

    for _ in range(_NEWTON_STEPS):
        _, errors, curvature = derivatives()
        features = torch.cat([scores * slopes, line[:, None].expand(-1, samples, -1)]).flatten(1)
        sums = torch.cat([errors.view(1, -1), features * curvature.flatten()]) @ features.T
        first, *second = sums.tolist()
        gradient = first + prior @ (shared - prior_mean)
        hessian = second + prior
        step = nonnegative_minimum(hessian, hessian @ shared - gradient, shared > 0) - shared
        largest = abs(step).max()
        shared = shared + step / max(1, largest)

        # Each label's Hessian is [[a, b], [b, c]].
        summed, errors, curvature = derivatives()
        by_slope = (errors * summed).sum(0) + LABEL_SLOPE_RIDGE * (slopes - 1)
        by_bias = errors.sum(0) + LABEL_BIAS_RIDGE * own
        a = (curvature * summed.square()).sum(0) + LABEL_SLOPE_RIDGE
        b = (curvature * summed).sum(0)
        c = curvature.sum(0) + LABEL_BIAS_RIDGE
        moves = torch.stack([c * by_slope - b * by_bias, a * by_bias - b * by_slope])
        moves /= a * c - b * b
        slope_move, bias_move = moves / (2 * moves.abs().amax(0)).clamp(min=1)
        slopes = (slopes - slope_move).clamp(min=0.1)
        own = own - bias_move
        if largest < 5e-3:
            break
    shared[:count] = shared[:count].clip(min=1e-3)
    return present()
