"""The base classifiers of a multi-label head: ridge regressions of all the labels at once.

The head computes a weighted sum of these regressions, and a `Family` holds the coefficients of several.
`base_classifiers` gives one regression on the samples for each penalty. If `search_plan` finds enough
samples, it adds one that also reads *squares*: the samples' squared projections on learned directions.

The training set `data` was designed for one class per sample. So a sample's K targets are stored as a *soft
label*, a distribution over K + 1 classes. The first K are the targets divided by a constant, and the last has
the remaining probability. `from_soft_labels` is the linear map back to the K targets.

*Moments* are the total weights and the means of those soft classes, and the scatter about the means.
`data.moments` cover the whole set. `data.kept` cover only the samples that fit into memory and are not held
out, whose indices are `data.active`.

The p = `data.features` features are standardized to a mean square of 1, so a sample has |x|^2 near p. Each
sample is stored in d = `data.width` coordinates. Usually d = p. If the samples are few, the coordinates
are those of their span, and d is smaller.

Axes: N samples, K labels, d coordinates, and S squares.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import spread_evenly, take
from ..constants import AMPLE_SEARCH, LABEL_RIDGES, LABEL_SQUARES
from ..linalg import shrunk_factor, solve
from ..moments import Moments, Targets, moments_of
from ..multilabel_targets import from_soft_labels
from ..quadratic import ROUNDS, SQUARES_PER_CLASS, multilabel_capacity
from ..training_set import TrainingSet
from .columns import add_product, left_products
from .discriminative import MOST_NUMBERS, Plan, find_directions
from .family import Family, SharedTerms
from .regression import Design, Summary
from .within_class import Covariance

_LEAST_SCORE_VARIANCE = 1e-9  # a floor on a variance that is divided by

# The search for directions needs at least 2 K + 16 samples.
_FEWEST_SAMPLES_PER_LABEL = 2
_FEWEST_EXTRA_SAMPLES = 16
_SAMPLES_PER_DIRECTION = 6  # Each round finds at most one direction for so many samples.
# A label's directions come from its hard samples, those with the largest errors. They number 5 N over the
# number of labels searched, but at least 64, and at most a fifth of all the samples.
_HARD_SAMPLES_FACTOR = 5
_FEWEST_HARD_SAMPLES = 64
_LARGEST_HARD_SHARE = 0.2


class _NormalEquations(NamedTuple):
    """The moments that a linear regression of the labels on the samples needs."""

    mean: Tensor  # of the samples, [d]
    covariance: Tensor  # of the samples, [d, d]
    cross_covariance: Tensor  # of the labels with the samples, [K, d]


def search_plan(data: TrainingSet) -> Plan | None:
    """The sizes of the search for directions to square, or None if the set is too small for one."""
    labels = data.classes - 1  # K, as the last soft class is no label
    size = int(effective_size_of(data))
    if size < _FEWEST_SAMPLES_PER_LABEL * labels + _FEWEST_EXTRA_SAMPLES:
        return None
    capacity = multilabel_capacity(data.features, labels)  # how many components and squares a head can store
    components = min(capacity.components, data.width)  # the principal components to search in

    # The search adds directions in ROUNDS rounds. In one round, a label gets at most SQUARES_PER_CLASS, and
    # all the labels together at most LABEL_SQUARES. So no more labels than that can be searched.
    directions_per_round = min(LABEL_SQUARES, size // _SAMPLES_PER_DIRECTION)
    directions_per_label = max(directions_per_round // labels, 1)
    searched_labels = min(labels, LABEL_SQUARES)
    hard_share = max(_HARD_SAMPLES_FACTOR / searched_labels, _FEWEST_HARD_SAMPLES / len(data.x))
    numbers_per_sample = data.width + capacity.squares + labels  # its coordinates, squares and errors
    return Plan(
        searched=components,
        stored=components,  # The head can store all the components that are searched.
        rounds=ROUNDS,
        directions_per_class=min(SQUARES_PER_CLASS, components, directions_per_label),
        hard_share=min(hard_share, _LARGEST_HARD_SHARE),
        ridge=AMPLE_SEARCH.ridge,  # the penalty that the single-label search uses by default
        most_samples=MOST_NUMBERS // 2 // numbers_per_sample,  # This bounds the search's memory.
    )


def base_classifiers(data: TrainingSet, plan: Plan | None) -> list[Family]:
    """A ridge regression at each penalty. With a plan for finding directions, also one that reads squares."""
    mean, covariance, cross_covariance = _normal_equations(data.moments)
    # The penalties g are meant for samples of length 1, where each would add g / N to the covariance's
    # diagonal. These samples' covariance is p times as large, so the ridge is g p / N. `shrunk_factor` adds
    # it, and returns the Cholesky factor.
    ridge_unit = data.features / effective_size_of(data)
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
    # This is each score's covariance with its label, which without the ridge is also the score's variance.
    score_variances = (weights * cross_covariance).sum(1, keepdim=True)
    return weights * score_variances.clamp(min=_LEAST_SCORE_VARIANCE).rsqrt()


def _regression_on_squares(data: TrainingSet, plan: Plan) -> Family:
    """A ridge regression on the samples and on their squared projections onto S learned directions.

    `find_directions` works in rounds on a `Design`, the centered matrix of the features so far. Each round
    asks for the regression's errors, finds the directions whose squares explain them best, and adds those
    squares to the design. Here `design.residuals` are the centered features, as groups of columns,
    and `design.summary` holds their `means` [1, d + S] and their covariance with its ridge.
    """
    index = spread_evenly(data.active, plan.most_samples)  # an evenly spaced subset, if there are too many
    targets = data.targets.part(index)  # their soft labels and weights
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
        return left_products(weighted_truth, design.residuals)  # weighted_truth @ features

    def errors_of(design: Design) -> Tensor:
        """The searched labels' targets, minus their ridge regression on the design."""
        weights = solve(cross_covariance_of(design)[searched_labels], design.summary.covariance.factor)
        # `add_product(values, features, weights)` gives values + features @ weights.T.
        return add_product(centered_truth[:, searched_labels], design.residuals, -weights)

    directions, design, _ = find_directions(data, linear_design, errors_of, plan)
    weights = _ridge_weights(cross_covariance_of(design), design.summary.covariance.factor)  # [K, d + S]
    linear, readout = weights[None].tensor_split([data.width], 2)  # on the samples, and on the squares
    bias = -design.summary.means @ weights.T
    return Family(["ridge, squares"], bias, linear, shared=SharedTerms(readout, directions))


def _centered_design(x: Tensor, targets: Targets, moments: Moments, data: TrainingSet) -> Design:
    """The design of samples x [N, d] of `data`, which have these targets and moments. It centers x in place.

    A design holds each sample's residual from its class mean, and the within-class covariance. Here all the
    samples are put in one class, which makes those the centered samples and their total covariance.
    """
    mean, total_covariance, _ = _normal_equations(moments)
    total_weight = moments.totals.sum()
    # This is as in `effective_size_of`, but for the samples in memory alone.
    effective_size = (data.kept.totals.sum() * data.efficiency.kept[-1]).clamp(min=1)
    ridge = data.features / effective_size  # a penalty of 1, in the unit that `base_classifiers` uses
    summary = Summary(
        totals=total_weight[None],
        means=mean[None],
        scatter=x[:0],  # The summary keeps a row of the scatter for each square, and there are none yet.
        covariance=Covariance(shrunk_factor(total_covariance, ridge), freedom=total_weight, ridge=ridge),
        squares_ridge=1,  # The squares get the same ridge as the samples' features.
    )
    one_class = Targets(labels=torch.zeros_like(targets.labels), classes=1, weights=targets.weights)
    return Design(residuals=(x.sub_(mean),), targets=one_class, summary=summary)


def effective_size_of(data: TrainingSet) -> Tensor:
    """How many independent samples of equal weight the whole set amounts to, [].

    `data.efficiency.overall` gives that number per unit of weight, but for each soft class on its own. The
    last class's figure is used for the whole set, because nearly every sample has some weight in that class.
    Only a sample that has all the labels can have none.
    """
    return (data.moments.totals.sum() * data.efficiency.overall[-1]).clamp(min=1)
