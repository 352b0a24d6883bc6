"""Stacking: the non-negative weights of the base classifiers that minimize the held-out log-loss.

Newton's method finds them. The sums over samples run on the device. In each step the gradient and the Hessian
are copied to the host, which solves the small constrained problem.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import divide, indices_of, shares_of
from .constants import FOLD_SEPARATION, STACKING_PULL, STACKING_REACH, STACKING_RIDGE
from .moments import Targets

_FIRM = 1e3  # multiplies the pull towards the prior, so that only the temperature stays free
# The prior's base classifiers keep at least this weight, so that data without signal still gets a rule.
_LEAST_WEIGHT = 1e-3
_MOST_STEPS = 100
# The weight of a class that is never held out. The loss takes square roots of the weights, which leaves this
# class about the share of one sample in a thousand.
_UNSEEN_TOTAL = 0.01


class HeldOut(NamedTuple):
    """Scores of samples under base classifiers that did not see them."""

    scores: Tensor  # [M, N, K]
    targets: Targets
    totals: Tensor  # the weight of each class that could have been held out, [K]
    efficiency: Tensor  # the effective sample size per unit of weight, [K]
    fold_sizes: list[int]  # The samples come fold by fold.
    is_new: Tensor  # mask [N]. False for a heavy sample, which the base classifiers have seen.

    def summed(self, weights: Tensor) -> "HeldOut":
        return self._replace(scores=torch.tensordot(weights, self.scores, 1)[None])

    def summed_in_turn(self, stack: Callable[["HeldOut"], Tensor]) -> "HeldOut":
        """`summed`, but each fold with the weights that the other folds choose."""
        folds = indices_of(self.targets.labels).split(self.fold_sizes)
        sums = []
        for own in folds:
            index = torch.cat([fold for fold in folds if fold is not own])
            others = self._replace(scores=self.scores[:, index], targets=self.targets.part(index))
            sums.append(torch.tensordot(stack(others), self.scores[:, own], 1))
        return self._replace(scores=torch.cat(sums)[None])

    def under(self, priors: Tensor) -> Targets:
        """The targets, weighted as if the classes were as common as the priors [K] say."""
        return self.targets.rebalanced(torch.where(self.totals > 0, priors / self.totals, 0))

    def balanced_errors(self) -> Tensor:
        """Each base classifier's error rate [M] if all classes were equally common."""
        targets = self.under(torch.ones_like(self.totals))
        return targets.weighted((self.scores.argmax(2) != targets.labels).T).sum(0)

    def outcomes(self, priors: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the scores plus the log priors: 1 where they are right [M, N], the losses, and weights [N].

        The classes count by `frequencies` [K]. Only samples that are new to the classifiers count at all.
        """
        logits = self.scores + priors.clamp(min=torch.finfo(priors.dtype).tiny).log()
        new = self.targets._replace(weights=self.targets.sample_weights(logits) * self.is_new)
        totals = new.totals(logits)
        targets = new.rebalanced(torch.where((self.totals > 0) & (totals > 0), frequencies / totals, 0))
        correct = (logits.argmax(2) == targets.labels).to(logits)
        losses = -targets.log_likelihood(logits.log_softmax(2))
        return correct, losses, targets.sample_weights(logits)


def on_one_scale(scores: list[Tensor], separations: list[Tensor]) -> Tensor:
    """Join the folds' scores [M, n, K], with those of an overconfident fold scaled to the median fold's.

    `separations` holds each fold's mean squared Mahalanobis length of the class means. In tight classes, one
    wrong label can make up nearly all of the within-class covariance. The fold that holds it out then gives
    far larger scores than the final fit will, and its one error would drive all the weights to zero.
    """
    if len(scores) < 3:
        return torch.cat(scores, 1)
    middle = (len(scores) - 1) // 2
    separation = torch.stack(separations)
    is_overconfident = separation > FOLD_SEPARATION * separation.sort().values[middle]
    spreads = torch.stack([fold.std(2).mean(1) for fold in scores])
    shrinkage = divide(spreads.sort(0).values[middle], spreads).clamp(max=1)
    factors = torch.where(is_overconfident[:, None], shrinkage, 1)[..., None, None]
    return torch.cat([fold * factor for fold, factor in zip(scores, factors, strict=True)], 1)


def estimate_from(correct: Tensor, losses: Tensor, weights: Tensor) -> Tensor:
    """The weighted means of two figures [N], and the effective sample size behind them: [3]."""
    shares = shares_of(weights)
    return torch.stack([correct @ shares, losses @ shares, 1 / (shares @ shares)])


class Penalty(NamedTuple):
    """ridge |w|^2 / 2 + reach log(1 + pull |v|^2 / reach) / 2, where v is w less its part along a prior.

    The base classifiers are highly correlated, so a few samples cannot rank them. The second term therefore
    holds their weights to the prior's proportions. Its logarithm flattens out where the samples clearly
    prefer other weights.
    """

    ridge: float
    departure: np.ndarray  # the projection from w to v, [M, M]
    pull: float = 0
    reach: float = 1

    def value(self, weights: np.ndarray) -> float:
        return (self.ridge * weights @ weights + self.reach * np.log(self._slack(weights))) / 2

    def bound(self, weights: np.ndarray) -> np.ndarray:
        """The matrix of a quadratic that touches the penalty here and lies above it."""
        return self.ridge * np.eye(len(weights)) + self.pull / self._slack(weights) * self.departure

    def _slack(self, weights: np.ndarray) -> float:
        return 1 + self.pull * (weights @ self.departure @ weights) / self.reach


def stack(
    held_out: HeldOut,
    prior: Sequence[float],
    pulled: Sequence[bool],
    firm: bool,
    least_spreads: Sequence[float] = (0,),
) -> tuple[Tensor, Tensor]:
    """Each base classifier's multiplier [M], and its share [M] of the weight at unit spread.

    `pulled` marks the weights that are held to the `prior`'s proportions. With `firm` they are practically
    fixed to them. A classifier's spread counts as at least its entry of `least_spreads`.
    """
    direction = np.array(prior) / np.linalg.norm(prior)
    firmness = _FIRM if firm else 1
    penalty = Penalty(
        ridge=STACKING_RIDGE,
        departure=np.diag(pulled) - np.outer(direction, direction),
        pull=firmness * STACKING_PULL,
        reach=firmness * STACKING_REACH,
    )
    weights, spreads = _fit(held_out, penalty, least_spreads)
    weights = weights.maximum(_LEAST_WEIGHT * weights.new_tensor(direction.tolist()))
    return weights / spreads, shares_of(weights)


def inverse_temperature(held_out: HeldOut) -> Tensor:
    """The positive multiplier [1] that calibrates a single classifier."""
    weight, spread = _fit(held_out, Penalty(STACKING_RIDGE / 10, np.zeros((1, 1))))
    return weight.clamp(min=_LEAST_WEIGHT) / spread


class _Expansion(NamedTuple):
    loss: float  # with the penalty
    gradient: np.ndarray  # of the loss alone, [M]
    hessian: np.ndarray  # likewise, [M, M]


def minimize_log_loss(scores: Tensor, targets: Targets, offset: Tensor, penalty: Penalty) -> Tensor:
    """The w >= 0 [M] that minimizes the weighted log-loss of w . scores [M, N, K] + offset [K], penalized."""
    count, samples, _ = scores.shape
    # With the true class's score at zero, the sums below do not cancel.
    scores = scores - targets.log_likelihood(scores)[..., None]
    flat = scores.flatten(1)
    sample_weights = targets.sample_weights(scores).clamp(min=1e-12)[:, None]

    def expansion(weights: np.ndarray) -> _Expansion:
        stacked = (scores.new_tensor([weights.tolist()]) @ flat).view(samples, -1)
        log_probabilities = (stacked + offset).log_softmax(1)
        fit = targets.log_likelihood(log_probabilities) @ sample_weights
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        weighted = scores * log_probabilities.clamp_(min=-40).exp_().mul_(sample_weights)
        expected = weighted.sum(2)
        hessian = weighted.flatten(1) @ flat.T - (expected / sample_weights.T) @ expected.T
        host_fit, *sums = torch.cat([fit, expected.sum(1), hessian.flatten()]).tolist()
        rows = np.reshape(sums, (-1, count))
        return _Expansion(penalty.value(weights) - host_fit, gradient=rows[0], hessian=rows[1:])

    weights = np.full(count, 1 / count)
    share = 1.0
    here = expansion(weights)
    for _ in range(_MOST_STEPS if np.isfinite(here.hessian).all() else 0):
        step = _penalized_minimum(here, penalty, weights) - weights
        gain = -(here.gradient + penalty.bound(weights) @ weights) @ step
        # A smaller gain is lost in rounding, so take this last step without checking it.
        if gain < 1e-5 * (1 + here.loss):
            if gain > 0:
                weights = weights + step
            break
        moved = weights + share * step
        trial = expansion(moved)
        if trial.loss < here.loss:
            weights = moved
            share = 1.0
            here = trial
        elif (share := share / 2) < 1e-6:
            break
    return scores.new_tensor(weights.clip(min=0).tolist())


def _fit(held_out: HeldOut, penalty: Penalty, least_spreads: Sequence[float] = (0,)) -> tuple[Tensor, Tensor]:
    """The weights [M] of the scores at unit spread, and the spreads [M].

    Every class is in the loss. Otherwise nothing would stop a class that is never held out from taking the
    other classes' samples. Such a class gets only a small prior there, or the loss would learn to
    suppress it.
    """
    targets = held_out.targets
    is_held_out = held_out.totals > 0
    totals = torch.where(is_held_out, held_out.totals, _UNSEEN_TOTAL)
    size = targets.rebalanced(held_out.efficiency).totals(totals).sum()
    scores, spreads = _centered(held_out.scores, targets.sample_weights(totals), is_held_out)
    spreads = spreads.maximum(spreads.new_tensor(least_spreads))
    spreads = spreads.masked_fill(spreads < 1e-12, torch.inf)
    # Weigh each class by the square root of its frequency, so that rare classes count for more. The offset to
    # the logits is the log prior under those weights.
    targets = targets.rebalanced(totals.rsqrt())
    targets = targets.rebalanced(divide(size, targets.totals(scores).sum()).expand_as(totals))
    return minimize_log_loss(scores.div_(spreads[:, None, None]), targets, totals.log() / 2, penalty), spreads


def _centered(scores: Tensor, weights: Tensor, is_held_out: Tensor) -> tuple[Tensor, Tensor]:
    """Scores [M, N, K] less their mean over the held-out classes [K], and their spreads [M] about it.

    Another class adds to the spread only where it scores above that mean. A stray sample far from all the
    others has hugely negative scores, which say nothing of the scale on which the classes compete.
    """
    shares = shares_of(is_held_out.to(scores))
    scores = scores - (scores @ shares)[..., None]
    lower_bounds = torch.zeros_like(shares).masked_fill_(is_held_out, -torch.inf)
    squares = scores.maximum(lower_bounds).square_().sum(2) * shares.max()
    return scores, (squares @ shares_of(weights)).sqrt()


def _penalized_minimum(expansion: _Expansion, penalty: Penalty, point: np.ndarray) -> np.ndarray:
    """Minimize the loss's expansion about a point, plus the penalty, over w >= 0."""
    linear = expansion.hessian @ point - expansion.gradient
    for _ in range(30):
        last = point
        point = nonnegative_minimum(expansion.hessian + penalty.bound(point), linear, point > 0)
        if abs(point - last).max() < 1e-5:
            break
    return point


def nonnegative_minimum(quadratic: np.ndarray, linear: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Minimize w' quadratic w / 2 - linear . w over w >= 0, from a guess of which entries are positive."""
    for sweep in range(10 * len(free)):
        system = quadratic * np.outer(free, free) + np.diag(~free)
        point = np.linalg.solve(system, linear * free)
        wrong = np.where(free, point < 0, quadratic @ point < linear)
        if not wrong.any():
            break
        # Switching every wrong entry is quick but can cycle. Switching the first alone cannot (Murty).
        free = free ^ (wrong if sweep < 4 else wrong & (wrong.cumsum() == 1))
    return point.clip(min=0)
