"""Find the non-negative weights of several classifiers' scores that minimize a penalized log-loss.

`minimize_log_loss` is the optimizer behind `stacking.py`. It is Newton's method, and repeats three steps:

1. On the device, sum the loss, its gradient and its Hessian over the samples, and copy them to the host.
2. On the host, minimize that quadratic approximation plus the penalty, over weights that are not negative.
3. Move towards that minimum, and halve the step until the loss falls.

Axes: M classifiers, N samples, and K classes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .constants import LEAST_LOG_PROBABILITY
from .moments import Targets

_MOST_NEWTON_STEPS = 100
_LEAST_RELATIVE_GAIN = 1e-5  # A smaller gain in the loss is lost in rounding.
_SHORTEST_STEP = 1e-6  # as a share of Newton's step
_MOST_BOUNDS = 30  # quadratic bounds on the penalty that are minimized in one Newton step
_CONVERGED_MOVE = 1e-5  # No further bound is minimized once no weight moves by this much.
_QUICK_SWEEPS = 4  # sweeps of the active-set method that may switch several entries at once
_MOST_SWEEPS_PER_WEIGHT = 10


class Penalty(NamedTuple):
    """The penalty on the weights w, where v is their departure from the proportions of a prior mix:

        ridge |w|^2 / 2 + reach log(1 + pull |v|^2 / reach) / 2

    The *prior mix* is a default choice of the weights, and v is the part of w that is not a multiple of it.
    The classifiers are highly correlated, so a few samples cannot rank them. The second term therefore holds
    their weights to the prior's proportions. Its logarithm flattens out where the samples clearly prefer
    other weights.
    """

    ridge: float
    departure: np.ndarray  # the projection from w to v, [M, M]
    pull: float = 0  # the second term's strength near v = 0
    reach: float = 1  # about the loss at which it flattens out

    def value(self, weights: np.ndarray) -> float:
        """The penalty on weights [M]."""
        return (self.ridge * weights @ weights + self.reach * np.log(self._log_argument(weights))) / 2

    def bound(self, weights: np.ndarray) -> np.ndarray:
        """The matrix [M, M] of a quadratic that touches the penalty at these weights, and lies above it."""
        return self.ridge * np.eye(len(weights)) + self.pull / self._log_argument(weights) * self.departure

    def _log_argument(self, weights: np.ndarray) -> float:
        """1 + pull |v|^2 / reach."""
        return 1 + self.pull * (weights @ self.departure @ weights) / self.reach


def minimize_log_loss(scores: Tensor, targets: Targets, offset: Tensor, penalty: Penalty) -> Tensor:
    """The weights w >= 0 [M] that minimize the log-loss of the logits w . scores + offset, plus the penalty.

    Args:
        scores: The classifiers' scores [M, N, K].
        targets: The samples' labels and weights.
        offset: What is added to every sample's logits, [K].
        penalty: The penalty on w.
    """
    equal_weights = np.full(len(scores), 1 / len(scores))
    weights = _newtons_method(_Objective(scores, targets, offset, penalty), start=equal_weights)
    return scores.new_tensor(weights.clip(min=0).tolist())


class _Expansion(NamedTuple):
    """The second-order Taylor expansion of the loss about some weights."""

    loss: float  # with the penalty
    gradient: np.ndarray  # of the loss alone, [M]
    hessian: np.ndarray  # likewise, [M, M]


class _Objective:
    """The penalized log-loss as a function of the weights. The arguments are as in `minimize_log_loss`."""

    def __init__(self, scores: Tensor, targets: Targets, offset: Tensor, penalty: Penalty) -> None:
        # Shifting a sample's scores changes no probability. With its true class's score at zero, the gradient
        # is a single sum, and not the difference of two that would cancel.
        # `log_likelihood` picks the entry at each sample's label, or averages the entries under a soft label.
        true_class_scores = targets.log_likelihood(scores)  # [M, N]
        self.scores = scores - true_class_scores[..., None]
        self.flat_scores = self.scores.flatten(1)  # [M, N K]
        self.sample_weights = targets.sample_weights(like=scores).clamp(min=1e-12)[:, None]  # a divisor
        self.targets = targets
        self.offset = offset
        self.penalty = penalty

    def expansion_at(self, weights: np.ndarray) -> _Expansion:
        """Expand the loss about weights [M], with one host synchronization.

        Under a sample's predicted probabilities, the mean of its scores is its part of the gradient, and
        their covariance is its part of the Hessian.
        """
        classifiers, samples, _ = self.scores.shape
        stacked = (self.scores.new_tensor([weights.tolist()]) @ self.flat_scores).view(samples, -1)
        log_probabilities = (stacked + self.offset).log_softmax(1)
        log_likelihood = self.targets.log_likelihood(log_probabilities) @ self.sample_weights

        # The floor keeps denormal numbers, which are slow on CPUs, out of the products.
        probabilities = log_probabilities.clamp_(min=LEAST_LOG_PROBABILITY).exp_()
        weighted_scores = self.scores * probabilities.mul_(self.sample_weights)  # [M, N, K]
        weighted_means = weighted_scores.sum(2)  # [M, N]
        second_moments = weighted_scores.flatten(1) @ self.flat_scores.T
        hessian = second_moments - (weighted_means / self.sample_weights.T) @ weighted_means.T
        gradient = weighted_means.sum(1)

        on_host = torch.cat([log_likelihood, gradient, hessian.flatten()]).tolist()
        return _Expansion(
            loss=self.penalty.value(weights) - on_host[0],
            gradient=np.array(on_host[1 : 1 + classifiers]),
            hessian=np.reshape(on_host[1 + classifiers :], (classifiers, classifiers)),
        )


def _newtons_method(objective: _Objective, start: np.ndarray) -> np.ndarray:
    """The weights [M] at the minimum. They stay at the start if the scores have overflowed."""
    penalty = objective.penalty
    weights = start
    here = objective.expansion_at(weights)
    if not np.isfinite(here.hessian).all():
        return weights

    step_length = 1.0
    for _ in range(_MOST_NEWTON_STEPS):
        step = _penalized_minimum(here, penalty, weights) - weights
        penalized_gradient = here.gradient + penalty.bound(weights) @ weights
        predicted_gain = -penalized_gradient @ step
        if predicted_gain < _LEAST_RELATIVE_GAIN * (1 + here.loss):
            # The loss cannot show so small a gain, so take this last step without checking it.
            return weights + step if predicted_gain > 0 else weights

        trial_weights = weights + step_length * step
        trial = objective.expansion_at(trial_weights)
        if trial.loss < here.loss:
            weights = trial_weights
            here = trial
            step_length = 1.0
        else:
            step_length /= 2
        if step_length < _SHORTEST_STEP:
            break
    return weights


def _penalized_minimum(expansion: _Expansion, penalty: Penalty, point: np.ndarray) -> np.ndarray:
    """The w >= 0 [M] that minimizes the loss's expansion about a point [M], plus the penalty.

    The penalty is not quadratic. So it is replaced by its quadratic bound, which is renewed at each minimum.
    """
    linear = expansion.hessian @ point - expansion.gradient
    for _ in range(_MOST_BOUNDS):
        previous = point
        point = nonnegative_minimum(expansion.hessian + penalty.bound(point), linear, free=point > 0)
        if abs(point - previous).max() < _CONVERGED_MOVE:
            break
    return point


def nonnegative_minimum(quadratic: np.ndarray, linear: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The w >= 0 [M] that minimizes w' quadratic w / 2 - linear . w.

    This is an active-set method. `free` [M] is a guess of which entries are positive. Each sweep solves for
    those with the others at zero, and then corrects the guess.
    """
    for sweep in range(_MOST_SWEEPS_PER_WEIGHT * len(free)):
        # An entry that is not free gets the equation w_i = 0.
        system = quadratic * np.outer(free, free) + np.diag(~free)
        point = np.linalg.solve(system, linear * free)
        # A free entry is wrong if it came out negative, and a zero one if raising it would lower the value.
        is_wrong = np.where(free, point < 0, quadratic @ point < linear)
        if not is_wrong.any():
            break
        # Switching every wrong entry is quick but can cycle. Switching the first alone cannot (Murty).
        if sweep >= _QUICK_SWEEPS:
            is_wrong &= is_wrong.cumsum() == 1
        free = np.where(is_wrong, ~free, free)
    return point.clip(min=0)
