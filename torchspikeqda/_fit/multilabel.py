"""Fit a multi-label head: ridge regressions of all the labels at once, stacked and calibrated.

`prepare_multilabel` preprocesses the samples. `fit_multilabel` then takes these steps:

1. Build the base classifiers without each fold, score the fold, and choose a calibration from those scores.
   It has a weight for each base classifier, and a slope and a bias for each label.
2. Build the base classifiers on all the samples, and sum them under that calibration.
3. Raise the biases of the labels that are too rare to be calibrated.

The base classifiers are ridge regressions on the samples, and one that also reads their squared projections.

The targets Y [N, K] are stored as soft labels over K + 1 classes: one class for each label, and a last one
for the remaining probability. Weights, groups, folds and the memory budget then work as they do for one label
per sample, and the class means and the within-class scatter give the regressions' normal equations.

Axes: N samples, K labels, M base classifiers, p features, and d <= p coordinates that the fit works in.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import indices_of, places_of, shares_of, spread_evenly, take
from .._common.messages import TooFewClassesError
from .._common.progress import show_stage
from .calibration import Calibration, calibrate
from .classifiers.columns import add_product, left_products
from .classifiers.discriminative import MOST_NUMBERS, Plan, find_directions
from .classifiers.family import Family, SharedTerms, names_in, scores_of, weighted_sum
from .classifiers.regression import Design, Summary
from .classifiers.within_class import Covariance
from .constants import AMPLE_SEARCH, LABEL_HELD_OUT_SAMPLES, LABEL_RIDGES, LABEL_SQUARES, WHOLE_CLASS_SHARE
from .fit import Fit, Options, coefficients_of, finite, with_groups_counted
from .folds import Folds, make_folds
from .linalg import shrunk_factor, solve
from .moments import Moments, Targets, moments_of
from .preprocess import preprocess
from .priors import rise_between
from .quadratic import ROUNDS, SQUARES_PER_CLASS, multilabel_capacity
from .stacking import estimate_from
from .training_set import Collected, Preprocessed, TrainingSet

_UNCALIBRATED_WEIGHT = 2  # The base classifiers share this weight equally if no sample can be held out.
_LEAST_SCORE_VARIANCE = 1e-9

# The search for directions to square needs this many samples per label, and this many more.
_FEWEST_SAMPLES_PER_LABEL = 2
_FEWEST_EXTRA_SAMPLES = 16
_SAMPLES_PER_DIRECTION = 6  # Each round finds at most one direction for so many samples.
# A label's directions come from its hard samples, those with the largest errors. They number 5 N / K, but at
# least 64, and at most a fifth of all the samples.
_HARD_SAMPLES_FACTOR = 5
_FEWEST_HARD_SAMPLES = 64
_LARGEST_HARD_SHARE = 0.2


# The fit.


def prepare_multilabel(collected: Collected, options: Options, names: Sequence[str] | None) -> Preprocessed:
    """Preprocess the samples, as `prepare` in `fit.py` does, but keep labels that have no positive sample."""
    if not len(collected.x):
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, or every sample_weight is zero or too small "
            "for the head's dtype. Pass labeled embeddings, with any weights scaled to about 1."
        )
    totals = collected.totals + collected.outlier_totals
    blocks = options.blocks or collected.x.shape[1:]  # by default, one block of all the features
    prepared = preprocess(collected, present=indices_of(totals), blocks=blocks)
    # Groups affect all labels alike, so the frequencies are not corrected for them.
    return prepared._replace(frequencies=totals, counts=positives(totals, collected.counts))


def fit_multilabel(prepared: Preprocessed) -> Fit:
    """Stack the regressions by cross-validation, and calibrate each label."""
    data = prepared.data
    priors = _smoothed_frequencies(prepared)
    plan = _search_plan(data)
    folds = make_folds(prepared, LABEL_HELD_OUT_SAMPLES)

    # 1. Choose the calibration on held-out samples.
    calibration = None
    estimate = None
    if folds:
        calibration, estimate = _cross_validate(prepared, folds, plan, log_odds=priors.logit())

    # 2. Build the base classifiers on all the samples, and sum them.
    show_stage("all samples")
    families = _base_classifiers(data, plan)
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
        estimate=None if prepared.one_group else estimate,
        unevaluated=unevaluated if folds else (),
    )
    return finite(fit)


def _smoothed_frequencies(prepared: Preprocessed) -> Tensor:
    """Each label's frequency [K], with half a positive and half a negative added, so none is 0 or 1."""
    size = _effective_size(prepared.data)
    frequencies = from_soft_labels(shares_of(prepared.frequencies))
    return (frequencies * size + 0.5) / (size + 1)


def _effective_size(data: TrainingSet) -> Tensor:
    """The effective sample size [] of the whole set, whose efficiency is taken from the last soft class."""
    return (data.moments.totals.sum() * data.efficiency.overall[-1]).clamp(min=1)


def _cross_validate(
    prepared: Preprocessed, folds: Folds, plan: Plan | None, log_odds: Tensor
) -> tuple[Calibration, Tensor]:
    """Choose the calibration on held-out scores, starting each label's bias from its `log_odds` [K].

    Returns:
        The calibration, and under it the held-out accuracy, log-loss and effective sample size, [3].
    """
    fold_scores = [
        scores_of(_base_classifiers(training_part, plan), take(training_part.x, held_index))
        for training_part, held_index in folds.parts(prepared)
    ]
    scores = torch.cat(fold_scores, 1)  # [M, n, K], for n held-out samples
    targets = folds.targets(prepared.data)
    truth = from_soft_labels(targets.dense(like=scores))
    weights = targets.sample_weights(like=scores)
    effective_weights = weights[:, None] * folds.efficiency[-1]
    calibration = calibrate(scores, truth, effective_weights, log_odds)

    logits = torch.tensordot(calibration.multipliers, scores, 1) * calibration.slopes + calibration.biases
    accuracies, losses = accuracies_and_losses(logits, truth)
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
    """The labels with positive samples, of which no fold both held out one and left another to learn from."""
    totals = data.moments.totals[:-1]  # the weight of each label's positives, [K]
    is_evaluated = torch.zeros_like(totals, dtype=torch.bool)
    for fold in folds.held if folds else ():
        held_weights = data.targets.sample_weights(like=totals) * fold.mask
        held_totals = data.targets._replace(weights=held_weights).totals(like=totals)[:-1]
        is_evaluated |= (held_totals > 0) & (held_totals < WHOLE_CLASS_SHARE * totals)
    return places_of((totals > 0) & ~is_evaluated).tolist()


def _raised_for_rare_labels(total: Family, data: TrainingSet, labels: list[int], priors: Tensor) -> Family:
    """Raise each of these labels' biases until one of its positives has a logit above 0, but no negative has.

    No held-out positive has calibrated these labels, so their low priors [K] can outweigh every score.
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
    rise = rise_between(needed=-highest_positive, room=-highest_negative, limit=to_even_odds)
    return total._replace(bias=total.bias.index_add(1, columns, rise[None]))


# The base classifiers.


class _NormalEquations(NamedTuple):
    """The moments that a linear regression of the labels on the samples needs."""

    mean: Tensor  # of the samples, [d]
    covariance: Tensor  # of the samples, [d, d]
    cross_covariance: Tensor  # of the labels with the samples, [K, d]


def _base_classifiers(data: TrainingSet, plan: Plan | None) -> list[Family]:
    """A ridge regression at each penalty. With a plan for finding directions, also one that reads squares."""
    mean, covariance, cross_covariance = _normal_equations(data.moments)
    ridge_unit = data.features / _effective_size(data)  # a penalty of 1 on samples of unit length
    weights = torch.stack(
        [_ridge_weights(cross_covariance, shrunk_factor(covariance, g * ridge_unit)) for g in LABEL_RIDGES]
    )
    names = [f"ridge, shrinkage {g:g}" for g in LABEL_RIDGES]
    linear_family = Family(names, bias=-weights @ mean, linear=weights)
    if plan is None:
        return [linear_family]
    return [linear_family, _regression_on_squares(data, plan)]


def _normal_equations(moments: Moments) -> _NormalEquations:
    """Derive the regression's moments from the means and the within-class scatter of the soft classes."""
    total_weight = moments.totals.sum()
    class_shares = moments.totals / total_weight
    mean = moments.means.T @ class_shares
    centered_means = moments.means - mean
    covariance_with_classes = centered_means.T * class_shares  # [d, K + 1]
    # The total covariance is the within-class covariance plus that of the class means.
    covariance = (moments.scatter / total_weight).addmm_(covariance_with_classes, centered_means)
    return _NormalEquations(mean, covariance, cross_covariance=from_soft_labels(covariance_with_classes).T)


def _ridge_weights(cross_covariance: Tensor, factor: Tensor) -> Tensor:
    """The weights [K, q] of a ridge regression on q features, scaled to scores of about unit variance.

    `cross_covariance` [K, q] is that of the labels with the features. `factor` [q, q] is the Cholesky factor
    of the features' covariance plus the ridge.
    """
    weights = solve(cross_covariance, factor)
    score_variances = (weights * cross_covariance).sum(1, keepdim=True)
    return weights * score_variances.clamp(min=_LEAST_SCORE_VARIANCE).rsqrt()


def _search_plan(data: TrainingSet) -> Plan | None:
    """The sizes of the search for directions to square, or None if the set is too small for one."""
    labels = data.classes - 1
    size = int(_effective_size(data))
    if size < _FEWEST_SAMPLES_PER_LABEL * labels + _FEWEST_EXTRA_SAMPLES:
        return None
    capacity = multilabel_capacity(data.features, labels)
    components = min(capacity.components, data.width)

    directions_per_round = min(LABEL_SQUARES, size // _SAMPLES_PER_DIRECTION)
    directions_per_label = max(directions_per_round // labels, 1)
    searched_labels = min(labels, LABEL_SQUARES)
    hard_share = max(_HARD_SAMPLES_FACTOR / searched_labels, _FEWEST_HARD_SAMPLES / len(data.x))
    numbers_per_sample = data.width + capacity.squares + labels
    return Plan(
        searched=components,
        stored=components,
        rounds=ROUNDS,
        each=min(SQUARES_PER_CLASS, components, directions_per_label),
        hard_share=min(hard_share, _LARGEST_HARD_SHARE),
        ridge=AMPLE_SEARCH.ridge,
        most_samples=MOST_NUMBERS // 2 // numbers_per_sample,
    )


def _regression_on_squares(data: TrainingSet, plan: Plan) -> Family:
    """A ridge regression on the samples and on their squared projections onto S learned directions.

    `find_directions` works in rounds on a `Design`, the centered matrix of the features so far. Each round
    asks for the regression's errors, finds the directions whose squares explain them best, and adds those
    squares to the design.
    """
    index = spread_evenly(data.active, plan.most_samples)
    targets = data.targets.part(index)
    x = take(data.x, index)
    moments = data.kept if len(index) == len(data.active) else moments_of(x, targets)
    linear_design = _centered_design(x, targets, moments, data)

    total_weight = moments.totals.sum()
    centered_truth = from_soft_labels(targets.dense(like=x) - moments.totals / total_weight)  # [N, K]
    weighted_truth = targets.weighted(centered_truth).T / total_weight  # [K, N]
    # With many labels, only those with the most variance give directions. All the labels read the squares.
    label_variances = (weighted_truth * centered_truth.T).sum(1)
    searched_labels = label_variances.argsort(descending=True, stable=True)[:LABEL_SQUARES]

    def cross_covariance_of(design: Design) -> Tensor:
        return left_products(weighted_truth, design.residuals)

    def errors_of(design: Design) -> Tensor:
        """The searched labels' targets, minus their ridge regression on the design."""
        weights = solve(cross_covariance_of(design)[searched_labels], design.summary.covariance.factor)
        return add_product(centered_truth[:, searched_labels], design.residuals, -weights)

    directions, design, _ = find_directions(data, linear_design, errors_of, plan)
    weights = _ridge_weights(cross_covariance_of(design), design.summary.covariance.factor)  # [K, d + S]
    linear, readout = weights[None].tensor_split([data.width], 2)
    bias = -design.summary.means @ weights.T
    return Family(["ridge, squares"], bias, linear, shared=SharedTerms(readout, directions))


def _centered_design(x: Tensor, targets: Targets, moments: Moments, data: TrainingSet) -> Design:
    """The design of samples x [N, d] of `data`, which have these targets and moments. It centers x in place.

    A design holds each sample's residual from its class mean, and the within-class covariance. Here all the
    samples are put in one class, which makes those the centered samples and their total covariance.
    """
    mean, total_covariance, _ = _normal_equations(moments)
    total_weight = moments.totals.sum()
    effective_size = (data.kept.totals.sum() * data.efficiency.kept[-1]).clamp(min=1)  # of those in memory
    ridge = data.features / effective_size
    summary = Summary(
        totals=total_weight[None],
        means=mean[None],
        scatter=x[:0],  # This has a row for each square, and there is none yet.
        covariance=Covariance(shrunk_factor(total_covariance, ridge), freedom=total_weight, ridge=ridge),
        squares_ridge=1,
    )
    one_class = Targets(labels=torch.zeros_like(targets.labels), classes=1, weights=targets.weights)
    return Design(residuals=(x.sub_(mean),), targets=one_class, summary=summary)


# The encoding of targets as soft labels.


def as_soft_labels(targets: Tensor) -> Tensor:
    """Encode targets Y [N, K] as the soft labels [Y / c, 1 - sum(Y) / c], which are [N, K + 1]."""
    shares = targets / target_divisor(targets.shape[-1])
    remainder = (1 - shares.sum(-1, keepdim=True)).clamp(min=0)
    return torch.cat([shares, remainder], -1)


def from_soft_labels(soft: Tensor) -> Tensor:
    """The inverse of `as_soft_labels`, from [..., K + 1] to [..., K].

    It is linear, so it also converts means and covariances of soft labels to those of the targets.
    """
    return soft[..., :-1] * target_divisor(soft.shape[-1] - 1)


def target_divisor(labels: int) -> int:
    """The divisor c of the soft labels: the smallest power of two that is at least the number of labels."""
    return 1 << (labels - 1).bit_length()


def positives(totals: Tensor, counts: Tensor) -> Tensor:
    """Each label's expected positives [K], from the soft classes' weights and sample counts, both [K + 1]."""
    frequencies = from_soft_labels(shares_of(totals))
    return (frequencies * counts.sum()).round().long()
