"""Turn the multi-label head's base classifiers into calibrated logits, from their held-out scores.

Label k's logit is slope_k * (multipliers . scores_k) + bias_k. The multipliers stack the base classifiers,
and all labels share them. The bias is a shared linear function of the label's log-odds, plus an offset of the
label's own. Each slope is shrunk towards 1, and each offset towards 0.

The penalized log-loss is minimized by alternating two damped Newton steps:

1. On the parameters that all labels share. They must not be negative, and NumPy solves for them on the host.
2. On each label's slope and offset, which is a 2 x 2 system for each label.

Axes: M base classifiers, N held-out samples, and K labels.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .constants import LABEL_BIAS_RIDGE, LABEL_SLOPE_RIDGE, LABEL_WEIGHT_RIDGE
from .log_loss import nonnegative_minimum

_MOST_NEWTON_STEPS = 25
_CONVERGED_STEP = 5e-3
_FIRST_MULTIPLIER = 0.5
_LEAST_MULTIPLIER = 1e-3
_LEAST_SLOPE = 0.1
_LARGEST_LOGIT = 30
_LEAST_CURVATURE = 1e-4
# The three shared parameters of the bias are the slope on the log-odds, and the positive and the negative
# part of the intercept, which is split because no shared parameter may be negative. They start at these
# values, under which the bias is the log-odds, and are shrunk towards them.
_PRIOR_OF_BIAS = (1, 0, 0)
_RIDGES_OF_BIAS = (1, 1, 1)


class Calibration(NamedTuple):
    """Label k's logit is slopes_k (multipliers . scores_k) + biases_k."""

    multipliers: Tensor  # [M], not negative
    slopes: Tensor  # [K]
    biases: Tensor  # [K]


class _Data(NamedTuple):
    """What the calibration is fitted to."""

    scores: Tensor  # [M, N, K]
    truth: Tensor  # [N, K]
    weights: Tensor  # [N, 1]
    bias_features: Tensor  # what the shared parameters of the bias multiply: the log-odds, 1 and -1, [3, K]


class _Parameters(NamedTuple):
    """The present state of the optimization."""

    shared: np.ndarray  # the multipliers, and then the three parameters of the bias, [M + 3]
    slopes: Tensor  # [K]
    offsets: Tensor  # [K]


class _Derivatives(NamedTuple):
    """Each is [N, K]."""

    stacked_scores: Tensor  # before the slopes and the biases
    errors: Tensor  # the weighted loss's first derivatives by the logits
    curvatures: Tensor  # its second derivatives


def calibrate(scores: Tensor, truth: Tensor, weights: Tensor, log_odds: Tensor) -> Calibration:
    """Fit the calibration.

    Args:
        scores: The held-out scores [M, N, K].
        truth: The targets [N, K], from 0 to 1.
        weights: The samples' weights [N, 1].
        log_odds: Those of each label's frequency, [K].
    """
    classifiers = len(scores)
    ones = torch.ones_like(log_odds)
    data = _Data(scores, truth, weights, bias_features=torch.stack([log_odds, ones, -ones]))
    parameters = _Parameters(
        shared=np.array([*[_FIRST_MULTIPLIER] * classifiers, *_PRIOR_OF_BIAS]),
        slopes=ones,
        offsets=torch.zeros_like(log_odds),
    )

    for _ in range(_MOST_NEWTON_STEPS):
        step = _shared_step(parameters, data)
        step_size = abs(step).max()
        damped_step = step / max(1, step_size)  # No parameter moves by more than 1.
        parameters = parameters._replace(shared=parameters.shared + damped_step)
        parameters = _after_step_of_each_label(parameters, data)
        if step_size < _CONVERGED_STEP:
            break

    multipliers = parameters.shared[:classifiers]  # a view, so the next line changes the parameters
    multipliers.clip(min=_LEAST_MULTIPLIER, out=multipliers)
    return _calibration_of(parameters, data)


def _shared_step(parameters: _Parameters, data: _Data) -> np.ndarray:
    """Newton's step [M + 3] on the shared parameters, which leaves none of them negative."""
    classifiers, samples, _ = data.scores.shape
    derivatives = _derivatives_at(parameters, data)

    # The logits are linear in the shared parameters, with these features [M + 3, N K].
    bias_features = data.bias_features[:, None].expand(-1, samples, -1)
    features = torch.cat([data.scores * parameters.slopes, bias_features]).flatten(1)
    # One product gives the gradient and the Hessian, so that one host synchronization reads both.
    rows = torch.cat([derivatives.errors.view(1, -1), features * derivatives.curvatures.flatten()])
    loss_gradient, *loss_hessian = (rows @ features.T).tolist()

    shared = parameters.shared
    prior_mean = np.array([*[0] * classifiers, *_PRIOR_OF_BIAS])
    ridges = np.diag([*[LABEL_WEIGHT_RIDGE] * classifiers, *_RIDGES_OF_BIAS])
    gradient = loss_gradient + ridges @ (shared - prior_mean)
    hessian = loss_hessian + ridges
    # This minimizes w' quadratic w / 2 - linear . w over w >= 0, from a guess of which entries are `free`.
    minimum = nonnegative_minimum(quadratic=hessian, linear=hessian @ shared - gradient, free=shared > 0)
    return minimum - shared


def _after_step_of_each_label(parameters: _Parameters, data: _Data) -> _Parameters:
    """The parameters after a Newton step on each label's slope and offset."""
    scores, errors, curvatures = _derivatives_at(parameters, data)
    slope_gradient = (errors * scores).sum(0) + LABEL_SLOPE_RIDGE * (parameters.slopes - 1)
    offset_gradient = errors.sum(0) + LABEL_BIAS_RIDGE * parameters.offsets

    # Each label's Hessian is [[a, b], [b, c]], which is inverted by Cramer's rule.
    a = (curvatures * scores.square()).sum(0) + LABEL_SLOPE_RIDGE
    b = (curvatures * scores).sum(0)
    c = curvatures.sum(0) + LABEL_BIAS_RIDGE
    steps = torch.stack([c * slope_gradient - b * offset_gradient, a * offset_gradient - b * slope_gradient])
    steps /= a * c - b * b

    damping = (2 * steps.abs().amax(0)).clamp(min=1)  # Neither parameter moves by more than 1/2.
    slope_step, offset_step = steps / damping
    return parameters._replace(
        slopes=(parameters.slopes - slope_step).clamp(min=_LEAST_SLOPE),
        offsets=parameters.offsets - offset_step,
    )


def _derivatives_at(parameters: _Parameters, data: _Data) -> _Derivatives:
    """The derivatives of the log-loss under these parameters."""
    calibration = _calibration_of(parameters, data)
    stacked_scores = torch.tensordot(calibration.multipliers, data.scores, 1)
    logits = torch.addcmul(calibration.biases, stacked_scores, calibration.slopes)
    predicted = logits.clamp_(-_LARGEST_LOGIT, _LARGEST_LOGIT).sigmoid_()
    curvatures = (predicted * (1 - predicted)).add_(_LEAST_CURVATURE).mul_(data.weights)
    errors = (predicted - data.truth).mul_(data.weights)
    return _Derivatives(stacked_scores=stacked_scores, errors=errors, curvatures=curvatures)


def _calibration_of(parameters: _Parameters, data: _Data) -> Calibration:
    """The multipliers, slopes and biases that the parameters stand for, on the scores' device."""
    classifiers = len(data.scores)
    shared = data.scores.new_tensor(parameters.shared.tolist())
    biases = data.bias_features.T @ shared[classifiers:] + parameters.offsets
    return Calibration(multipliers=shared[:classifiers], slopes=parameters.slopes, biases=biases)
