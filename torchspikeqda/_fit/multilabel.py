"""Fit a multi-label head: ridge regressions of all the labels at once, stacked and calibrated.

`prepare_multilabel` preprocesses the samples. `fit_multilabel` then takes these steps:

1. Build the base classifiers without each fold, score the fold, and choose a calibration from those scores.
   It has a weight for each base classifier, and a slope and a bias for each label.
2. Build the base classifiers on all the samples, and sum them under that calibration.
3. Raise the biases of the labels that are too rare to be calibrated.

A label's *prior* is its frequency among the samples. `prepared.data` is the training set. For each fold,
`folds.parts` yields that set without the fold, and the indices of the samples to score.

The targets are stored as soft labels over K + 1 classes: one for each label, and a last one for the remaining
probability. `from_soft_labels` converts them back. A `Family` holds the coefficients of one or more
classifiers. Besides linear terms, it can have `shared` ones: a `readout` of the samples' squared projections
on learned directions. A *group* holds samples that belong together, such as the views of one image.

Axes: N samples, K labels, M base classifiers, p features, and d <= p coordinates that the fit works in.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import indices_of, places_of, shares_of, spread_evenly, take
from .._common.messages import TooFewClassesError
from .._common.progress import show_stage
from .calibration import Calibration, calibrate
from .classifiers.discriminative import Plan
from .classifiers.family import Family, names_in, scores_of, weighted_sum
from .classifiers.multilabel import base_classifiers, effective_size_of, search_plan
from .constants import LABEL_HELD_OUT_SAMPLES, WHOLE_CLASS_SHARE
from .fit import Fit, Options, coefficients_of, finite, with_groups_counted
from .folds import Folds, make_folds
from .multilabel_targets import from_soft_labels, positives
from .preprocess import preprocess
from .priors import rise_between
from .stacking import estimate_from
from .training_set import Collected, Preprocessed, TrainingSet

_UNCALIBRATED_WEIGHT = 2  # The base classifiers share this weight equally if no sample can be held out.


def prepare_multilabel(collected: Collected, options: Options, names: Sequence[str] | None) -> Preprocessed:
    """Preprocess the samples, and keep even the labels that have no positive sample.

    `names` is unused. It is there so that the arguments are those of `prepare` for single labels.
    """
    if not len(collected.x):
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, or every sample_weight is zero or too small "
            "for the head's dtype. Pass labeled embeddings, with any weights scaled to about 1."
        )
    totals = collected.totals + collected.outlier_totals  # each soft class's weight, with outliers, [K + 1]
    blocks = options.blocks or collected.x.shape[1:]  # by default, one block of all the features
    prepared = preprocess(collected, present=indices_of(totals), blocks=blocks)
    # `preprocess` has discounted each class's frequency for the size of its groups. Here groups affect all
    # labels alike, so the plain totals replace those. The counts become each label's number of positives.
    return prepared._replace(frequencies=totals, counts=positives(totals, collected.counts))


def fit_multilabel(prepared: Preprocessed) -> Fit:
    """Stack the regressions by cross-validation, and calibrate each label."""
    data = prepared.data
    priors = _smoothed_frequencies(prepared)
    plan = search_plan(data)  # the sizes of the search for directions to square, or None for a small set
    folds = make_folds(prepared, LABEL_HELD_OUT_SAMPLES)

    # 1. Choose the calibration on held-out samples.
    calibration = None
    estimate = None
    if folds:
        calibration, estimate = _cross_validate(prepared, folds, plan, log_odds=priors.logit())

    # 2. Build the base classifiers on all the samples, and sum them.
    show_stage("all samples")
    families = base_classifiers(data, plan)
    names = names_in(families)
    if calibration is None:
        calibration = _default_calibration(len(names), priors)
    total = _calibrated_sum(families, calibration)

    # 3. Help the rare labels.
    unevaluated = _unevaluated_labels(data, folds)
    if unevaluated:
        total = _raised_for_rare_labels(total, data, unevaluated, priors)

    total = total.mapped(prepared.transform.from_span)  # from d coordinates to p features
    fit = Fit(
        coefficients=coefficients_of(total, prepared.transform),
        counts=prepared.counts,
        priors=priors,
        outliers=prepared.outliers,
        power=prepared.scaling.power,
        names=names,
        shares=shares_of(calibration.multipliers),
        estimate=None if prepared.one_group else estimate,  # One group says nothing about another.
        unevaluated=unevaluated if folds else (),
    )
    return finite(fit)  # This raises an error if the coefficients overflowed.


def _smoothed_frequencies(prepared: Preprocessed) -> Tensor:
    """Each label's frequency [K], with half a positive and half a negative added, so none is 0 or 1."""
    size = effective_size_of(prepared.data)
    frequencies = from_soft_labels(shares_of(prepared.frequencies))
    return (frequencies * size + 0.5) / (size + 1)


def _cross_validate(
    prepared: Preprocessed, folds: Folds, plan: Plan | None, log_odds: Tensor
) -> tuple[Calibration, Tensor]:
    """Choose the calibration on held-out scores, starting each label's bias from its `log_odds` [K].

    Returns:
        The calibration, and under it the held-out accuracy, log-loss and effective sample size, [3].
    """
    fold_scores = [
        scores_of(base_classifiers(training_part, plan), take(training_part.x, held_index))
        for training_part, held_index in folds.parts(prepared)
    ]
    scores = torch.cat(fold_scores, 1)  # [M, n, K], for n held-out samples
    targets = folds.targets(prepared.data)
    truth = from_soft_labels(targets.dense(like=scores))
    weights = targets.sample_weights(like=scores)
    # Scale the weights to sum to about the effective sample size, so that correlated or unevenly weighted
    # samples count for less against the penalties. `efficiency` [K + 1] has that factor for each soft class.
    # The last class's stands for all, since nearly every sample has some probability in it.
    effective_weights = weights[:, None] * folds.efficiency[-1]
    calibration = calibrate(scores, truth, effective_weights, log_odds)

    logits = torch.tensordot(calibration.multipliers, scores, 1) * calibration.slopes + calibration.biases
    accuracies, losses = accuracies_and_losses(logits, truth)
    # A sample of outsized weight is scored but never held out, so `is_new` leaves it out of the estimate. The
    # estimate's effective sample size is then capped at the number of groups.
    estimate = estimate_from(accuracies, losses, weights * folds.is_new)
    return calibration, with_groups_counted(estimate, prepared.data)


def accuracies_and_losses(logits: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's accuracy [N] and log-loss [N], as means over its labels."""
    correct = ((logits > 0) == (truth > 0.5)).to(logits)
    losses = F.binary_cross_entropy_with_logits(logits, truth, reduction="none")
    return correct.mean(1), losses.mean(1)


def _default_calibration(classifiers: int, priors: Tensor) -> Calibration:
    """Equal weights, with the log-odds of the priors [K] as biases, for a set that has no folds."""
    multipliers = priors.new_full([classifiers], _UNCALIBRATED_WEIGHT / classifiers)
    return Calibration(multipliers, slopes=torch.ones_like(priors), biases=priors.logit())


def _calibrated_sum(families: Sequence[Family], calibration: Calibration) -> Family:
    """The one classifier whose score for label k is slope_k (multipliers . scores_k) + bias_k."""
    total = weighted_sum(families, calibration.multipliers)
    slopes = calibration.slopes
    shared = total.shared
    if shared:
        shared = shared._replace(readout=shared.readout * slopes[:, None])
    bias = total.bias * slopes + calibration.biases
    return total._replace(bias=bias, linear=total.linear * slopes[:, None], shared=shared)


def _unevaluated_labels(data: TrainingSet, folds: Folds | None) -> list[int]:
    """The labels that have positive samples, but that cross-validation could not evaluate.

    A fold evaluates a label if it holds out some of its positives, and leaves enough others to learn from.
    """
    totals = data.moments.totals[:-1]  # the weight of each label's positives, [K]
    is_evaluated = torch.zeros_like(totals, dtype=torch.bool)
    for fold in folds.held if folds else ():  # A fold's `mask` [N] marks the samples that it holds out.
        held_weights = data.targets.sample_weights(like=totals) * fold.mask
        held_totals = data.targets._replace(weights=held_weights).totals(like=totals)[:-1]
        is_evaluated |= (held_totals > 0) & (held_totals < WHOLE_CLASS_SHARE * totals)
    return places_of((totals > 0) & ~is_evaluated).tolist()


def _raised_for_rare_labels(total: Family, data: TrainingSet, labels: list[int], priors: Tensor) -> Family:
    """Raise each of these labels' biases until one of its positives has a logit above 0, but no negative has.

    No held-out positive has calibrated these labels, so their low priors [K] can outweigh every score. A bias
    rises by no more than would bring its prior to even odds. If that is too little, or if a negative scores
    higher than every positive, it stays as it is.
    """
    columns = data.labels.new_tensor(labels)
    soft_labels = data.targets.dense(like=data.x)

    # Score a subset of the samples, to which one positive of each of the labels is added.
    one_positive_each = soft_labels[:, columns].argmax(0)
    index = torch.cat([one_positive_each, spread_evenly(data.active, LABEL_HELD_OUT_SAMPLES)])
    is_positive = from_soft_labels(soft_labels[index])[:, columns] > 0.5
    logits = total.scores(take(data.x, index))[0][:, columns]

    highest_positive = logits.masked_fill(~is_positive, -torch.inf).amax(0)
    highest_negative = logits.masked_fill(is_positive, -torch.inf).amax(0)
    to_even_odds = (-priors[columns].logit()).clamp(min=0)
    # Each rise [len(labels)] lies above `needed` and below both `room` and `limit`, or else is 0.
    rise = rise_between(needed=-highest_positive, room=-highest_negative, limit=to_even_odds)
    return total._replace(bias=total.bias.index_add(1, columns, rise[None]))
