"""Stacking: choose a non-negative weight for each base classifier, from its scores of held-out samples.

The head's classifier is the weighted sum of the *base classifiers*. `HeldOut` holds their scores from
cross-validation. `stack` weighs several classifiers, and `inverse_temperature` calibrates a single one. Both
take the same steps:

1. Center each classifier's scores, and divide them by their *spread*, which is their root mean square. One
   penalty on the weights then suits all the classifiers.
2. Weigh the samples, so that rare classes count for more, and the weights sum to the effective sample size.
3. Minimize the penalized log-loss, as `log_loss.py` does.

A few samples cannot tell similar classifiers apart. So `stack` is given a *prior mix*, such as [1, 0.7, 0]
for three classifiers, and its penalty pulls the weights towards those proportions. Their common scale is not
pulled, and calibrates the sum.

`Targets` holds the samples' labels and weights. Its `rebalanced` multiplies each class's weights by a factor,
and its `totals` sums them by class.

Axes: M base classifiers, N held-out samples, n of them in one fold, F folds, and K classes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import divide, indices_of, shares_of
from .constants import FOLD_SEPARATION, STACKING_PULL, STACKING_REACH, STACKING_RIDGE
from .log_loss import Penalty, minimize_log_loss
from .moments import Targets

_FIRM = 1e3  # multiplies the pull towards the prior mix, so that only the weights' common scale stays free
# The classifiers of the prior mix keep about this weight at least, so that the scores never all vanish.
_LEAST_WEIGHT = 1e-3
# The total weight given to a class that is never held out. The class priors in the loss follow the totals'
# square roots, so beside ten classes of 100 samples this one gets a prior of 0.001.
_UNSEEN_TOTAL = 0.01
_LEAST_SPREAD = 1e-12  # Scores with less spread are constant.
_FEWEST_FOLDS_TO_COMPARE = 3


class HeldOut(NamedTuple):
    """Scores of samples under base classifiers that did not see them."""

    scores: Tensor  # [M, N, K]
    targets: Targets
    totals: Tensor  # the weight of each class that could have been held out, and 0 for any other, [K]
    efficiency: Tensor  # the effective sample size per unit of weight, [K]
    fold_sizes: list[int]  # The samples come fold by fold.
    is_new: Tensor  # mask [N]. False for a sample of so large a weight that it was trained on as well.

    def summed(self, weights: Tensor) -> "HeldOut":
        """The scores [1, N, K] of the classifiers' sum under weights [M]."""
        return self._replace(scores=torch.tensordot(weights, self.scores, 1)[None])

    def summed_in_turn(self, stack: Callable[["HeldOut"], Tensor]) -> "HeldOut":
        """Like `summed`, but no fold's scores are summed with weights that it helped to choose.

        For each fold, the function `stack` gets the other folds' scores, and returns the weights [M].
        """
        folds = indices_of(self.targets.labels).split(self.fold_sizes)
        sums = []
        for fold in folds:
            others = torch.cat([other for other in folds if other is not fold])
            weights = stack(self._replace(scores=self.scores[:, others], targets=self.targets.part(others)))
            sums.append(torch.tensordot(weights, self.scores[:, fold], 1))
        return self._replace(scores=torch.cat(sums)[None])

    def under(self, priors: Tensor) -> Targets:
        """The targets, weighted as if the classes were as common as the priors [K] say."""
        return self.targets.rebalanced(torch.where(self.totals > 0, priors / self.totals, 0))

    def balanced_errors(self) -> Tensor:
        """Each base classifier's error rate [M] if all classes were equally common."""
        targets = self.under(torch.ones_like(self.totals))
        is_wrong = self.scores.argmax(2) != targets.labels
        return targets.weighted(is_wrong.T).sum(0)

    def outcomes(self, priors: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How each classifier does on each sample, once the log of the priors [K] is added to its scores.

        Returns:
            1 where it is right [M, N], its log-losses [M, N], and the samples' weights [N]. The weights make
            the classes as common as `frequencies` [K], and are 0 for a sample that the classifiers have seen.
        """
        log_priors = priors.clamp(min=torch.finfo(priors.dtype).tiny).log()
        logits = self.scores + log_priors

        new_samples = self.targets._replace(weights=self.targets.sample_weights(like=logits) * self.is_new)
        totals = new_samples.totals(like=logits)
        is_evaluated = (self.totals > 0) & (totals > 0)
        targets = new_samples.rebalanced(torch.where(is_evaluated, frequencies / totals, 0))

        is_right = (logits.argmax(2) == targets.labels).to(logits)
        losses = -targets.log_likelihood(logits.log_softmax(2))
        return is_right, losses, targets.sample_weights(like=logits)


def stack(
    held_out: HeldOut,
    prior: Sequence[float],
    pulled: Sequence[bool],
    firm: bool,
    least_spreads: Sequence[float] = (0,),
) -> tuple[Tensor, Tensor]:
    """Weigh the base classifiers.

    Args:
        held_out: Their scores.
        prior: The prior mix: the M proportions that the weights have unless the samples prefer others.
        pulled: Which of the M weights are pulled towards those proportions. Any other must have a prior of 0.
        firm: Whether the pull is so strong that the proportions are practically fixed.
        least_spreads: A floor on each classifier's spread, so that tiny scores are not magnified.

    Returns:
        The multiplier [M] of each classifier's scores, and its share [M] of the weight at unit spread.
    """
    prior_direction = np.array(prior) / np.linalg.norm(prior)
    firmness = _FIRM if firm else 1
    # `departure @ weights` is the part of the pulled weights that is not a multiple of the prior mix. Its
    # squared length is penalized with the strength `pull`. That penalty flattens out once it is about
    # `reach`, so that clear evidence can overrule the prior.
    penalty = Penalty(
        ridge=STACKING_RIDGE,
        departure=np.diag(pulled) - np.outer(prior_direction, prior_direction),
        pull=firmness * STACKING_PULL,
        reach=firmness * STACKING_REACH,
    )
    weights, spreads = _weights_and_spreads(held_out, penalty, least_spreads)
    weights = weights.maximum(_LEAST_WEIGHT * weights.new_tensor(prior_direction.tolist()))
    return weights / spreads, shares_of(weights)


def inverse_temperature(held_out: HeldOut) -> Tensor:
    """The positive multiplier [1] that calibrates a single classifier."""
    weak_ridge = Penalty(ridge=STACKING_RIDGE / 10, departure=np.zeros((1, 1)))
    weight, spread = _weights_and_spreads(held_out, weak_ridge)
    return weight.clamp(min=_LEAST_WEIGHT) / spread


def on_one_scale(scores: list[Tensor], separations: list[Tensor]) -> Tensor:
    """Join the folds' scores [M, n, K], and scale an overconfident fold's down to the median fold's spread.

    In tight classes, one wrong label can make up nearly all of the within-class covariance. The fold that
    holds it out then gives far larger scores than the final fit will, and its one error would drive all the
    weights to zero. Such a fold is recognized by `separations`, which says for each fold how far apart its
    classes lie: it is the mean squared Mahalanobis length of their centered means.
    """
    if len(scores) < _FEWEST_FOLDS_TO_COMPARE:
        return torch.cat(scores, 1)
    separation = torch.stack(separations)  # [F]
    is_overconfident = separation > FOLD_SEPARATION * _median_over_folds(separation)

    spreads = torch.stack([fold.std(2).mean(1) for fold in scores])  # [F, M]
    to_median_spread = divide(_median_over_folds(spreads), spreads).clamp(max=1)
    factors = torch.where(is_overconfident[:, None], to_median_spread, 1)[..., None, None]
    return torch.cat([fold * factor for fold, factor in zip(scores, factors, strict=True)], 1)


def estimate_from(correct: Tensor, losses: Tensor, weights: Tensor) -> Tensor:
    """The accuracy, the log-loss and their effective sample size [3], from each sample's figures [N]."""
    shares = shares_of(weights)
    return torch.stack([correct @ shares, losses @ shares, 1 / (shares @ shares)])


def _median_over_folds(values: Tensor) -> Tensor:
    """The lower median [...] of values [F, ...]."""
    return values.sort(0).values[(len(values) - 1) // 2]


def _weights_and_spreads(
    held_out: HeldOut, penalty: Penalty, least_spreads: Sequence[float] = (0,)
) -> tuple[Tensor, Tensor]:
    """The best weights [M] of the scores at unit spread, and the spreads [M] that they were divided by.

    Every class is in the loss. Otherwise nothing would stop a class that is never held out from taking the
    other classes' samples. Such a class gets only a small prior in the loss. It is never the right answer, so
    with a larger one the weights would be chosen to suppress it.
    """
    is_held_out = held_out.totals > 0
    totals = torch.where(is_held_out, held_out.totals, _UNSEEN_TOTAL)

    sample_weights = held_out.targets.sample_weights(like=totals)
    scores, spreads = _centered(held_out.scores, sample_weights, is_held_out)
    spreads = spreads.maximum(spreads.new_tensor(least_spreads))
    spreads = spreads.masked_fill(spreads < _LEAST_SPREAD, torch.inf)  # This turns constant scores off.
    scores /= spreads[:, None, None]

    targets = _weighted_by_root_frequency(held_out, totals)
    log_priors = totals.log() / 2  # Under those weights, a class is as common as the root of its total.
    return minimize_log_loss(scores, targets, offset=log_priors, penalty=penalty), spreads


def _centered(scores: Tensor, weights: Tensor, is_held_out: Tensor) -> tuple[Tensor, Tensor]:
    """Scores [M, N, K] less their mean over the held-out classes [K], and their spreads [M] about it.

    A spread is a root mean square, over the classes and over the samples with their weights [N]. A class that
    is not held out adds to it only where it scores above the mean. A stray sample far from all the others has
    hugely negative scores, which say nothing of the scale on which the classes compete.
    """
    class_shares = shares_of(is_held_out.to(scores))
    scores = scores - (scores @ class_shares)[..., None]

    # The bound is 0 for a class that is not held out, and the other classes have none.
    lower_bounds = torch.zeros_like(class_shares).masked_fill_(is_held_out, -torch.inf)
    sums_of_squares = scores.maximum(lower_bounds).square_().sum(2)  # [M, N]
    mean_squares = sums_of_squares * class_shares.max()  # This divides by the number of held-out classes.
    return scores, (mean_squares @ shares_of(weights)).sqrt()


def _weighted_by_root_frequency(held_out: HeldOut, totals: Tensor) -> Targets:
    """The targets with each class weighted by the square root of its total [K], so that rare ones count more.

    The weights sum to the effective sample size, which sets the strength of the loss against the penalty.
    """
    effective_size = held_out.targets.rebalanced(held_out.efficiency).totals(like=totals).sum()
    targets = held_out.targets.rebalanced(totals.rsqrt())
    to_effective_size = divide(effective_size, targets.totals(like=held_out.scores).sum())
    return targets.rebalanced(to_effective_size.expand_as(totals))
