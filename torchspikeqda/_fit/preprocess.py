"""Turn the collected samples into the training set: the first step of every fit.

1. Normalize the sample weights, and find the outliers.
2. Center the samples, and divide them by one scale. A *far class*, whose few samples lie far from all the
   others, is pulled in towards the center, or else it would swamp the others in rounding.
3. Sort the samples by class and key, drop the outliers, and merge the duplicates. A sample's *key* is its
   distance from a point near its class mean, so this order puts duplicates next to each other.
4. Choose a multiplier for each feature, which also weighs the blocks of features, such as layers.
5. With few samples, change to coordinates in their span, so that no p x p matrix is needed.
6. Compute the class means, the within-class scatter and the effective sample sizes.

The *memory budget* limits how many samples are kept. They may fill it, so the steps overwrite them rather
than copy them. Of the samples past the budget, only the `rest` remains: their class weights, class means and
within-class scatter. A *group* holds samples that belong together, such as the views of one image.

`collected.x` holds exactly equal samples only once, and `collected.copies` [N] says how often each was seen.
`collected.hashes` [N] are hashes of the samples' contents, which do not depend on their order of arrival.
`Targets` holds the samples' labels and weights, and its `totals` sums the weights by class. A class's
*effective sample size* is the number of independent, equally weighted samples that it amounts to.

Axes: N samples, p features, and K classes, which are only those that are *present*: that have samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import (
    count_by_class,
    divide,
    indices_of,
    order_by_class,
    places_of,
    shares_of,
    sum_by_class,
    take,
    take_in_place,
)
from .constants import BLOCK_SHRINKAGE
from .duplicates import class_keys, is_coarse, merged, repeated
from .far_classes import pull_factors
from .moments import Moments, Targets, add_moments, moments_of, require_covariance_fits
from .outliers import find_outliers
from .sample_size import efficiency_of, numbered
from .scaling import Scaling, choose_scaling
from .training_set import Collected, Preprocessed, Span, TrainingSet, Transform
from .weights import equalized, tempered, without_excess

_SPAN_SHARE = 0.7  # With fewer samples than this share of the features, the fit works in their span.
_LEAST_RELATIVE_WEIGHT = 1e-15  # The squares of the weights must not round to 0.
_LEAST_SCALE = 1e-15
_EQUAL_WEIGHTS = 0.999  # Weights count as equal if the least is at least this share of the largest.


class _Standardization(NamedTuple):
    """Samples were changed to (x - center) / scale, and those of far classes were pulled in."""

    center: Tensor  # [p]
    scale: Tensor  # []
    pull_factors: Tensor | None  # what each class was multiplied by, [K]. Below 1 only for a far class.

    @property
    def offset(self) -> Tensor:
        """What was subtracted from the samples [p], in their new unit."""
        return self.center / self.scale


class _Samples(NamedTuple):
    """The distinct samples, sorted by class and key."""

    x: Tensor  # [N, p]
    targets: Targets  # their labels and weights
    keys: Tensor  # [N]
    groups: Tensor | None  # numbers from 0, [N]
    rest: Moments | None  # of the samples past the memory budget, in the same coordinates


def preprocess(collected: Collected, present: Tensor, blocks: Sequence[int] | None) -> Preprocessed:
    """Build the training set, overwriting the collected samples.

    Args:
        collected: The samples, with labels over all of the head's classes.
        present: The indices [K] of the classes to keep.
        blocks: The widths of the blocks of features. Without them, no feature is scaled.
    """
    x = collected.x
    features = x.shape[1]
    is_all_in_memory = collected.rest is None
    # The priors follow the classes' weights as they were given, including those of any outliers.
    frequencies = (collected.totals + collected.outlier_totals)[present]

    # 1. Normalize the weights, and find the outliers. The weights are divided by `weight_unit` here and by
    # `merged_unit` in step 3, so those of the samples past the memory budget must be divided by both.
    targets, weight_unit = _normalized_weights(collected.targets.restricted(present), is_all_in_memory)
    usual_totals = None if targets.weights is None else _usual_totals(collected)[present]
    is_outlier, threshold = find_outliers(x, targets, collected.hashes)

    # 2. Center and scale.
    standardization = _standardize_in_place(x, targets, is_outlier, robust_center=threshold.center)

    # 3. Sort, drop the outliers, and merge the duplicates. Merging changes the weights again.
    keys = class_keys(x, targets.labels, targets.classes)
    order, targets = _distinct_in_order(collected, targets, keys, is_outlier, standardization)
    targets, merged_unit = _normalized_weights(targets, is_all_in_memory)
    groups, group_count = _group_numbers(collected.groups, order)
    samples = _Samples(
        x=take_in_place(x, order),
        targets=targets,
        keys=keys[order],
        groups=groups,
        rest=_standardized_rest(collected.rest, present, standardization, weight_unit * merged_unit),
    )

    # 4. Scale each feature.
    samples, scaling = _scale_features_in_place(samples, standardization, blocks)

    # 5. Change to the samples' span, if they are few.
    samples, span = _in_span_if_few(samples)

    # 6. Compute the moments and the effective sample sizes. `shrinkage` multiplies the ridge that the
    # classifiers add to the covariance. Experiments favor a smaller one if there are several blocks.
    has_several_blocks = bool(blocks and len(blocks) > 1)
    data = _training_set(samples, features, shrinkage=BLOCK_SHRINKAGE if has_several_blocks else 1)

    # The correlated samples of a group count for less than their weight in the class frequencies.
    frequency_per_weight = data.efficiency.frequency  # [K], all 1 without groups
    return Preprocessed(
        data=data,
        transform=Transform(
            center=standardization.center,
            multipliers=scaling.multipliers,
            scale=standardization.scale,
            span=span,
        ),
        present=present,
        counts=collected.counts,
        scaling=scaling,
        frequencies=frequencies * frequency_per_weight,
        usual_frequencies=None if usual_totals is None else usual_totals * frequency_per_weight,
        outliers=collected.outliers + (collected.copies * is_outlier).sum(),
        one_group=group_count == 1,
        pull_factors=standardization.pull_factors,
    )


def _normalized_weights(targets: Targets, is_all_in_memory: bool) -> tuple[Targets, Tensor | float]:
    """The targets with a mean weight of 1, and what their weights were divided by [].

    Equal weights become None. Uneven ones are changed in two more ways:

    - `tempered` compresses a heavy tail, which would leave the estimates to a few samples.
    - `equalized` scales each class's weights to sum to about its effective sample size, so that a small class
      with large weights does not dominate the covariance. It needs hard labels, and is skipped for soft ones.

    Both are skipped if some samples are past the memory budget, as their summed weights cannot be changed.
    """
    if targets.weights is None:
        return targets, 1.0
    largest = targets.weights.max()
    weights = (targets.weights / largest).clamp(min=_LEAST_RELATIVE_WEIGHT)
    if is_all_in_memory and _are_uneven(weights):
        weights = tempered(weights)
        if targets.probabilities is None:
            weights = equalized(targets._replace(weights=weights))
    mean = weights.mean()
    normalized = weights / mean if _are_uneven(weights) else None
    return targets._replace(weights=normalized), largest * mean


def _are_uneven(weights: Tensor) -> bool:
    """Whether weights [N] differ by more than rounding."""
    return bool(weights.min() < _EQUAL_WEIGHTS * weights.max())


def _usual_totals(collected: Collected) -> Tensor:
    """The total weight of each of the head's classes, without the effect of a few huge sample weights.

    One huge weight gives its class a prior of nearly 1. If the fit's reported accuracy counted the classes by
    that prior, always answering with that class would look nearly perfect. So it counts them by these totals.
    """
    targets = collected.targets
    weights = targets.sample_weights(collected.x)
    weights = (weights / weights.max()).clamp(min=_LEAST_RELATIVE_WEIGHT)
    weights = tempered(weights)
    weights = without_excess(targets._replace(weights=weights))  # at most a multiple of a class's usual one

    # If only a third of a class's samples fit into memory, each of those stands for three.
    kept_counts = sum_by_class(collected.copies.to(weights), targets.labels, targets.classes)
    seen_per_kept = divide(collected.counts.to(weights), kept_counts)
    weights = weights * seen_per_kept[targets.labels]
    return targets._replace(weights=weights).totals(like=weights)


def _standardize_in_place(
    x: Tensor, targets: Targets, is_outlier: Tensor, robust_center: Tensor
) -> _Standardization:
    """Bring x [N, p] to a mean of 0 and a mean square of 1 per feature, with the outliers at zero.

    Neither the outliers [N] nor the far classes have a part in the center and the scale. A class is far if
    its few samples lie far from `robust_center` [p].
    """
    factors = pull_factors(x, targets.labels, targets.classes, is_outlier, robust_center)
    sample_factors = None if factors is None else factors[targets.labels]

    weights = targets.sample_weights(x)
    if sample_factors is not None:
        weights = weights * (sample_factors == 1)
    shares = shares_of(weights.masked_fill(is_outlier, 0))
    center = _center_in_place(x, shares, is_outlier)
    scale = _scale_of(x, shares)

    if sample_factors is not None:
        x *= sample_factors[:, None]
    x /= scale
    return _Standardization(center=center, scale=scale, pull_factors=factors)


def _center_in_place(x: Tensor, shares: Tensor, is_outlier: Tensor) -> Tensor:
    """Subtract from x [N, p] its mean [p] under shares [N], and return that. Outliers are set to zero."""
    outliers = places_of(is_outlier)
    # Subtract one sample before taking the mean. That avoids losing digits to a large offset, and leaves a
    # constant feature exactly zero.
    heaviest_sample = take(x, shares.argmax()[None])[0]
    x -= heaviest_sample
    x.index_fill_(0, outliers, 0)
    remaining_mean = x.T @ shares
    x -= remaining_mean
    x.index_fill_(0, outliers, 0)
    return heaviest_sample + remaining_mean


def _scale_of(x: Tensor, shares: Tensor) -> Tensor:
    """The root mean square [] of centered x [N, p] under shares [N], or 1 if the samples are all equal."""
    mean_squared_length = shares @ x.norm(dim=1).square()
    scale = (mean_squared_length / x.shape[1]).sqrt()
    if scale > _LEAST_SCALE:
        return scale
    if x.any():  # Samples that are all equal are exactly zero once centered. These do vary.
        raise ValueError(
            "The embeddings vary by less than 1e-15, which is too small to square. Rescale them."
        )
    return torch.ones_like(scale)


def _distinct_in_order(
    collected: Collected,
    targets: Targets,
    keys: Tensor,
    is_outlier: Tensor,
    standardization: _Standardization,
) -> tuple[Tensor, Targets]:
    """The indices of the samples to fit on, sorted by class and by keys [N], and the targets in that order.

    The outliers are left out. The copies of a sample become one sample with their summed weight. In discrete
    data, equal samples are separate observations, so there an index is repeated once for each of them.
    `is_coarse` recognizes such data. `collected.x` must be standardized already.
    """
    order = order_by_class(targets.labels, keys)
    order = order[~is_outlier[order]]
    if is_coarse(collected.x, targets.labels, collected.hashes):
        return repeated(order, targets.part(order))
    # A backbone in half precision can give one input embeddings that differ by its coarse rounding. Merging
    # those keeps them in one fold. Groups already keep near copies together, so they skip that costly search.
    return merged(
        collected.x,
        order,
        targets.part(order),
        keys,
        offset=standardization.offset,
        in_half_precision=collected.groups is None,
    )


def _group_numbers(ids: Tensor | None, order: Tensor) -> tuple[Tensor | None, int]:
    """The groups of the samples `order` [N] as numbers from 0, and how many groups there are.

    The numbers are None in two cases, which count as ungrouped. With a single group, such as one picture,
    only single samples can be held out. And groups of one sample each change nothing.
    """
    if ids is None:
        return None, len(order)
    groups, count = numbered(ids[order])
    if 1 < count < len(order):
        return groups, count
    return None, count


def _standardized_rest(
    rest: Moments | None, present: Tensor, standardization: _Standardization, weight_unit: Tensor | float
) -> Moments | None:
    """The moments of the samples past the memory budget, in the units of the samples in memory."""
    if rest is None:
        return None
    scale = standardization.scale
    return Moments(
        totals=rest.totals[present] / weight_unit,
        means=(rest.means[present] - standardization.center) / scale,
        scatter=rest.scatter / weight_unit / scale / scale,
    )


def _scale_features_in_place(
    samples: _Samples, standardization: _Standardization, blocks: Sequence[int] | None
) -> tuple[_Samples, Scaling]:
    """Choose a multiplier for each feature, and apply it. They are all 1 if no scaling is needed."""
    scaling = None
    if blocks:
        scaling = choose_scaling(
            x=samples.x,
            targets=samples.targets,
            keys=samples.keys,
            groups=samples.groups,
            rest=samples.rest,
            offset=standardization.offset,
            blocks=blocks,
        )
    if scaling is None:
        return samples, Scaling(multipliers=torch.ones_like(standardization.center))
    samples.x.mul_(scaling.multipliers)
    if samples.rest:
        samples = samples._replace(rest=samples.rest.scaled(scaling.multipliers))
    return samples, scaling


def _in_span_if_few(samples: _Samples) -> tuple[_Samples, Span | None]:
    """The samples in coordinates [N, N] of their span, if N is well below p. Otherwise they stay as is."""
    count, features = samples.x.shape
    limit = _SPAN_SHARE * features
    if samples.rest is None and count < limit:
        span = Span.of(samples.x)  # The rows of its `factor` have the same inner products as the samples.
        return samples._replace(x=span.factor.contiguous()), span
    require_covariance_fits(features, remedy=f"Fit on fewer than {limit:.0f} samples")
    return samples, None


def _training_set(samples: _Samples, features: int, shrinkage: float) -> TrainingSet:
    """The samples with their moments and effective sample sizes. None of them is held out yet."""
    x = samples.x
    targets = samples.targets
    kept = moments_of(x, targets)
    moments = add_moments(kept, samples.rest) if samples.rest else kept
    efficiency = efficiency_of(x, targets, samples.groups, kept, moments.totals)
    return TrainingSet(
        x=x,
        targets=targets,
        keys=samples.keys,
        groups=samples.groups,
        active=indices_of(x),
        sizes=count_by_class(targets.labels, targets.classes).tolist(),
        kept=kept,
        moments=moments,
        efficiency=efficiency,
        features=features,
        shrinkage=shrinkage,
    )
