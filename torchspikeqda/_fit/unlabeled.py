"""Improve a fit with unlabeled samples, by stacking it with a self-trained classifier.

*Self-training* labels the unlabeled samples with a classifier's own predictions, and refits it on those
pseudo-labels. To *stack* classifiers is to sum their scores, with weights that held-out samples choose. The
self-trained classifier is linear in x, so it only changes coefficients that the head has anyway.

1. Drop the unlabeled samples that are outliers, or copies of labeled ones.
2. Decide how far to trust the others, from their number and from how much they resemble the labeled ones.
3. Self-train a classifier on both kinds of samples. `self_training.py` does that.
4. Weigh it against the supervised classifier. The trust sets the *prior weights* of the two, and
   cross-validation, if there is any, corrects them.

The earlier steps of the fit supply three things:

- `prepared` has the labeled `samples` in *standard coordinates*, where they are centered and scaled. Its
  `data` has their labels and weights, and each class's effective sample size: the number of independent,
  equally weighted samples that it amounts to.
- `solution` is the supervised fit. Its classifier `total` is a `Family`, the type that holds coefficients.
  Its `held_out` has that classifier's cross-validation scores, or is None.
- `folds` are the folds that gave those scores, or None.

A classifier's *spread* is the standard deviation of its scores over the classes, averaged over the samples.

Axes: N labeled samples, M unlabeled ones, n = N + M, p features, and K classes.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import spread_evenly, take
from .._common.progress import show_stage
from .classifiers.family import Family, scores_of, weighted_sum
from .constants import (
    SAMPLES_TO_RANK,
    SELF_TRAINING_CAUTION,
    SELF_TRAINING_PRIOR_WEIGHT,
    SUPERVISED_PRIOR_WEIGHT,
    UNLABELED_IMBALANCE,
    UNLABELED_OVERLAP,
    UNLABELED_PER_CLASS,
)
from .duplicates import is_copy
from .folds import Folds
from .leave_one_out import spread_of
from .rules import Solution
from .sample_size import one_per_group
from .self_training import Components, components_of, self_trained
from .stacking import HeldOut, inverse_temperature, stack
from .training_set import Preprocessed, TrainingSet

_MOST_SCORES = 2**24  # the limit on the number of unlabeled samples times the number of classes
_MOST_COMPARED = 1024  # samples on which second moments, or the spreads of scores, are compared
# Self-training is skipped with fewer unlabeled samples than either of these, or than half the labeled ones.
_FEWEST_PER_CLASS = 2
_FEWEST_IN_ALL = 16
_OUTLIER_LENGTH = 3  # An unlabeled sample this many times as long as the longest labeled one is dropped.
_LEAST_CONFIDENCE = 0.5  # the smallest factor by which a few held-out samples may scale the prior weights


class _Problem(NamedTuple):
    """What self-training learns from. The labeled samples come first."""

    samples: Tensor  # centered, [n, p]
    center: Tensor  # what was subtracted from them, [p]
    components: Components  # the samples' principal components and nearest neighbors
    known: Tensor  # each sample's weight times its label distribution, or zeros if it has no label, [n, K]


class _Mix(NamedTuple):
    """The weights of the supervised and the self-trained classifier, in that order."""

    prior: list[float]  # the prior weights, which apply to scores that have been divided by their spread
    multipliers: Tensor  # what the two classifiers' raw scores are multiplied by in the sum, [2]
    shares: Tensor  # how much each classifier matters, for the fit's report. They sum to 1, [2].


def self_train(
    prepared: Preprocessed, unlabeled: Tensor, solution: Solution, folds: Folds | None
) -> Solution:
    """Stack a solution with a classifier that learns from unlabeled samples [M, p], if they are of use."""
    show_stage("unlabeled samples")
    data = prepared.data
    labeled_size = float(data.kept_size)  # the effective sample size of the labeled samples in memory

    unlabeled = _usable(unlabeled, prepared)
    if len(unlabeled) < max(_FEWEST_PER_CLASS * data.classes, labeled_size // 2, _FEWEST_IN_ALL):
        return solution
    trust = _trust_in(unlabeled, prepared, can_validate=solution.held_out is not None)
    if not trust:
        return solution

    problem = _problem_of(prepared, unlabeled, labeled_size)
    trained = _self_trained_classifier(problem)

    families = [solution.total, trained]
    mix = _prior_mix(families, unlabeled, trust)
    held_out = solution.held_out
    if folds and held_out:
        both_scores = torch.cat([held_out.scores, _held_out_scores(problem, folds)[None]])
        held_out = held_out._replace(scores=both_scores)
        mix = _validated_mix(mix, held_out, data)
        held_out = held_out.summed(mix.multipliers)  # the held-out scores of the two classifiers' sum
    else:
        # Nothing can calibrate the mix, so scale its scores down, and further for under ten classes.
        caution = SELF_TRAINING_CAUTION * min(math.log10(data.classes), 1)
        mix = mix._replace(multipliers=mix.multipliers * caution)

    # The supervised classifier is itself a sum, whose parts have `names` and `shares`. This adds one part.
    return solution._replace(
        total=weighted_sum(families, mix.multipliers),
        names=[*solution.names, *trained.names],
        shares=torch.cat([solution.shares * mix.shares[0], mix.shares[1:]]),
        held_out=held_out,
        unlabeled=len(unlabeled),
    )


def _usable(unlabeled: Tensor, prepared: Preprocessed) -> Tensor:
    """The unlabeled samples [M, p] in standard coordinates, without outliers and copies of labeled samples.

    Self-training scores each sample as if it had been left out, so that its label cannot confirm itself. A
    copy would defeat that, by staying in.
    """
    labeled = prepared.samples
    most = _MOST_SCORES // prepared.data.classes
    unlabeled = prepared.transform.apply(unlabeled[:most])
    is_ordinary = unlabeled.norm(dim=1) < _OUTLIER_LENGTH * labeled.norm(dim=1).max()
    return unlabeled[is_ordinary & ~is_copy(unlabeled, labeled)]


def _trust_in(unlabeled: Tensor, prepared: Preprocessed, can_validate: bool) -> float:
    """How far to trust self-training on these samples [M, p], from 0 to 1.

    It is their resemblance to the labeled samples, lowered if they are few. Unless cross-validation can check
    the result, as `can_validate` says, it is also lowered if the classes are imbalanced.
    """
    data = prepared.data
    # The samples of a group, such as the views of one image, are alike, so one of them stands for all.
    independent = take(prepared.samples, one_per_group(data.targets, data.groups))
    trust = _resemblance(independent, unlabeled)
    trust *= min(len(unlabeled) / (UNLABELED_PER_CLASS * data.classes), 1)
    if not can_validate:
        # A small class could take over a large class's unlabeled samples, and nothing would reveal it.
        sizes = data.effective_sizes
        balance = float(sizes.min() / sizes.max())
        trust *= min(UNLABELED_IMBALANCE * balance, 1)
    return trust


def _resemblance(labeled: Tensor, unlabeled: Tensor) -> float:
    """From 0 to 1, how alike the second moments of labeled samples [N, p] and unlabeled ones [M, p] are.

    The measure is the RV coefficient of their directions from the unlabeled mean, which is the cosine between
    their two matrices of second moments. It is estimated without bias from the squared cosines of distinct
    samples. Unlabeled samples that vary alike in all directions have nothing to teach, and get 0.
    """
    center = unlabeled.mean(0)
    labeled = F.normalize(spread_evenly(labeled, _MOST_COMPARED) - center)
    unlabeled = F.normalize(unlabeled[:_MOST_COMPARED] - center)
    count, features = unlabeled.shape

    # Test whether the unlabeled samples look like random directions. Those have a mean squared cosine of
    # 1 / p, so p times it is about 1. The limit allows 1% more, plus three standard errors of 2 / count each,
    # plus a bias of p / count^2 from the centering. In one or two dimensions even distinct classes can look
    # like random directions, so the test does not apply there.
    among_unlabeled = _mean_squared_cosine(unlabeled)
    isotropic_limit = 1.01 + 6 / count + features / count**2
    if among_unlabeled * features < isotropic_limit and features > 2:
        return 0

    across = (labeled @ unlabeled.T).square_().mean()
    among_labeled = _mean_squared_cosine(labeled)
    rv_coefficient = across / (among_labeled * among_unlabeled + 1e-12).sqrt()
    # The result rises linearly from 0 to 1 between the two coefficients in UNLABELED_OVERLAP.
    return float(np.interp(float(rv_coefficient), xp=UNLABELED_OVERLAP, fp=(0, 1)))


def _mean_squared_cosine(directions: Tensor) -> Tensor:
    """The squared cosine [], averaged over all pairs of distinct unit vectors [n, p]."""
    cosines = directions @ directions.T
    cosines.fill_diagonal_(0)
    pairs = len(directions) * (len(directions) - 1)
    return cosines.square_().sum() / pairs


def _problem_of(prepared: Preprocessed, unlabeled: Tensor, labeled_size: float) -> _Problem:
    """Join the labeled samples with the unlabeled ones [M, p]. The labels' weights sum to `labeled_size`."""
    data = prepared.data
    samples = torch.cat([prepared.samples, unlabeled])
    center = samples.mean(0)
    samples -= center
    components = components_of(samples)

    clipped_weights = data.efficiency.clipped  # the labeled samples' weights, with outsized ones cut down
    targets = data.targets._replace(weights=clipped_weights)
    known = targets.weighted(targets.dense(like=samples))  # each weight times a one-hot or soft label, [N, K]
    known = F.pad(known, (0, 0, 0, len(unlabeled)))  # a row of zeros for each unlabeled sample
    known *= labeled_size / known.sum()
    return _Problem(samples=samples, center=center, components=components, known=known)


def _self_trained_classifier(problem: _Problem) -> Family:
    """Self-train on the principal components, and express the result in standard coordinates."""
    fit = self_trained(problem.components, problem.known)
    linear = fit.weights @ problem.components.axes
    bias = fit.bias - linear @ problem.center
    return Family(names=["self-training"], bias=bias[None], linear=linear[None])


def _prior_mix(families: list[Family], unlabeled: Tensor, trust: float) -> _Mix:
    """The mix under the prior weights, for the supervised and the self-trained classifier in `families`.

    The two weights have a fixed sum, so what self-training loses by a low `trust` goes to the supervised one.
    """
    self_training_weight = trust * SELF_TRAINING_PRIOR_WEIGHT
    supervised_weight = SUPERVISED_PRIOR_WEIGHT + SELF_TRAINING_PRIOR_WEIGHT - self_training_weight
    prior = [supervised_weight, self_training_weight]
    weights = unlabeled.new_tensor(prior)
    spreads = spread_of(scores_of(families, spread_evenly(unlabeled, _MOST_COMPARED)))
    return _Mix(prior=prior, multipliers=weights / spreads, shares=weights / sum(prior))


def _held_out_scores(problem: _Problem, folds: Folds) -> Tensor:
    """Cross-validate self-training: for each fold in `folds.held`, hide its labels and train again.

    A fold's `mask` [N] marks the samples whose labels are hidden. They stay in as unlabeled samples. Its
    `scored` indexes the samples to score, which are the same ones with two exceptions. A very large fold
    scores only a subset, to save time. And a sample of outsized weight is scored, but is never hidden.

    The leave-one-out scores of a single training would not do. A sample's label shapes its neighbors'
    pseudo-labels, and would reach its own score through them.

    Returns:
        A row of K scores for each scored sample, fold by fold, as in the supervised classifier's `held_out`.
    """
    scores = []
    for number, fold in enumerate(folds.held, start=1):
        show_stage(f"unlabeled samples, fold {number} of {len(folds.held)}")
        components = problem.components
        # Preprocessing may have used this fold's labels to choose the features' scales, which would leak
        # them. Multiplying the features by `factors` [p] changes to scales that were chosen without them.
        if fold.factors is not None:
            components = components_of(problem.samples * fold.factors)
        unlabeled_count = len(problem.samples) - len(fold.mask)
        is_hidden = F.pad(fold.mask, (0, unlabeled_count))  # [n]
        fit = self_trained(components, known=problem.known.masked_fill(is_hidden[:, None], 0))
        scores.append(fit.scores[fold.scored])
    return torch.cat(scores)


def _validated_mix(mix: _Mix, held_out: HeldOut, data: TrainingSet) -> _Mix:
    """Correct the prior's mix by the two classifiers' held-out scores."""
    if data.effective_sizes.max() >= SAMPLES_TO_RANK:  # There are enough samples to choose both weights.
        # `stack` minimizes the held-out log-loss. A penalty pulls both weights towards the prior's
        # proportions. It is not firm, so clear evidence can overrule it.
        multipliers, shares = stack(held_out, mix.prior, pulled=[True, True], firm=False)
        return mix._replace(multipliers=multipliers, shares=shares)
    # With fewer samples the proportions stay, and one factor on both weights calibrates their sum. It is at
    # most 1, since a few errors can show overconfidence, but a few right answers cannot show the opposite.
    confidence = inverse_temperature(held_out.summed(mix.multipliers)).clamp(_LEAST_CONFIDENCE, 1)
    return mix._replace(multipliers=mix.multipliers * confidence)
