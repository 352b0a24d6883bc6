"""Drop outliers, merge duplicates, and put the samples into the standard coordinates of the fit."""

from collections.abc import Sequence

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
from .sample_size import efficiency_of, equalized, numbered, tempered, without_excess
from .scaling import Scaling, choose_scaling
from .training_set import Collected, Preprocessed, Span, TrainingSet, Transform

_SPAN_SHARE = 0.7  # With fewer samples than this share of the features, the fit works in their span.


def preprocess(collected: Collected, present: Tensor, blocks: Sequence[int] | None) -> Preprocessed:
    """Build the training set, overwriting the collected samples.

    `present` lists the classes to keep. Without `blocks`, no feature is scaled.
    """
    x = collected.x
    features = x.shape[1]
    rest = collected.rest
    frequencies = (collected.totals + collected.outlier_totals)[present]

    # Drop the outliers, center the others, sort them, and merge their duplicates.
    targets, unit = _normalized(collected.targets.restricted(present), is_whole=rest is None)
    usual = None if targets.weights is None else _usual_totals(collected)[present]
    is_outlier, threshold = find_outliers(x, targets, collected.hashes)
    factors = pull_factors(x, targets.labels, len(present), is_outlier, threshold.center)
    if factors is None:
        center, scale = _center_and_scale(x, targets.sample_weights(x), is_outlier)
    else:
        own_factors = factors[targets.labels]
        center, scale = _center_and_scale(x, targets.sample_weights(x) * (own_factors == 1), is_outlier)
        x *= own_factors[:, None]
    keys = class_keys(x.div_(scale), targets.labels, len(present))
    order = order_by_class(targets.labels, keys)
    order = order[~is_outlier[order]]
    if is_coarse(x, targets.labels, collected.hashes):
        order, targets = repeated(order, targets.part(order))
    else:
        is_ungrouped = collected.groups is None  # Groups already hold near copies out together.
        order, targets = merged(x, order, targets.part(order), keys, center / scale, is_ungrouped)
    targets, merged_unit = _normalized(targets, is_whole=rest is None)
    unit = unit * merged_unit
    x = take_in_place(x, order)
    keys = keys[order]
    if rest:
        means = (rest.means[present] - center) / scale
        rest = Moments(rest.totals[present] / unit, means, rest.scatter / unit / scale / scale)

    groups, group_count = (None, len(x)) if collected.groups is None else numbered(collected.groups[order])
    # With a single group, such as one picture, only single samples can be held out. Groups of one sample each
    # change nothing. Both cases count as ungrouped.
    if not 1 < group_count < len(x):
        groups = None

    scaling = choose_scaling(x, targets, keys, groups, rest, center / scale, blocks) if blocks else None
    if scaling:
        x *= scaling.multipliers
        rest = rest and rest.scaled(scaling.multipliers)
    else:
        scaling = Scaling(torch.ones_like(center))
    shrinkage = BLOCK_SHRINKAGE if blocks and len(blocks) > 1 else 1

    span = None
    if not rest and len(x) < _SPAN_SHARE * features:
        span = Span.of(x)
        x = span.factor.contiguous()
    else:
        require_covariance_fits(features, f"Fit on fewer than {_SPAN_SHARE * features:.0f} samples")
    kept = moments_of(x, targets)
    moments = add_moments(kept, rest) if rest else kept
    efficiency = efficiency_of(x, targets, groups, kept, moments.totals)
    sizes = count_by_class(targets.labels, len(present)).tolist()
    data = TrainingSet(
        x, targets, keys, groups, indices_of(x), sizes, kept, moments, efficiency, features, shrinkage
    )
    outliers = collected.outliers + (collected.copies * is_outlier).sum()
    return Preprocessed(
        data=data,
        transform=Transform(center, scaling.multipliers, scale, span),
        present=present,
        counts=collected.counts,
        scaling=scaling,
        frequencies=frequencies * efficiency.frequency,
        usual_frequencies=None if usual is None else usual * efficiency.frequency,
        outliers=outliers,
        one_group=group_count == 1,
        pull_factors=factors,
    )


def _normalized(targets: Targets, is_whole: bool) -> tuple[Targets, Tensor | float]:
    """The targets with mean weight 1, or none if all are equal, and what the weights were divided by.

    Weights are `tempered` and `equalized` only if the set `is_whole`, with no sums past the memory budget.
    """
    if targets.weights is None:
        return targets, 1.0
    largest = targets.weights.max()
    weights = (targets.weights / largest).clamp(min=1e-15)  # Their squares must not round to 0.
    if is_whole and _are_uneven(weights):
        weights = tempered(weights)
        if targets.probabilities is None:
            weights = equalized(targets._replace(weights=weights))
    mean = weights.mean()
    return targets._replace(weights=weights / mean if _are_uneven(weights) else None), largest * mean


def _usual_totals(collected: Collected) -> Tensor:
    """Each class's weight [K], with a heavy tail of weights tempered and with heavy samples cut down.

    One huge weight gives its class a prior of nearly 1. Under that prior, always answering with that class
    would be reported as nearly perfect.
    """
    targets = collected.targets
    weights = targets.sample_weights(collected.x)
    weights = tempered((weights / weights.max()).clamp(min=1e-15))
    weights = without_excess(targets._replace(weights=weights))
    kept = sum_by_class(collected.copies.to(weights), targets.labels, targets.classes)
    seen_per_kept = divide(collected.counts.to(weights), kept)[targets.labels]  # 1 within the memory budget
    return targets._replace(weights=weights * seen_per_kept).totals(weights)


def _are_uneven(weights: Tensor) -> Tensor:
    return weights.min() < 0.999 * weights.max()


def _center_and_scale(x: Tensor, weights: Tensor, is_outlier: Tensor) -> tuple[Tensor, Tensor]:
    """Center x in place, with the outliers at zero. The scale is 1 where the others do not vary."""
    shares = shares_of(weights.masked_fill(is_outlier, 0))
    index = places_of(is_outlier)
    # Subtract one sample before taking the mean. That avoids losing digits to a large offset, and leaves a
    # constant feature exactly zero.
    center = take(x, shares.argmax()[None])[0]
    shift = x.sub_(center).index_fill_(0, index, 0).T @ shares
    x.sub_(shift).index_fill_(0, index, 0)
    scale = (shares @ x.norm(dim=1).square() / x.shape[1]).sqrt()
    if scale > 1e-15:
        return center + shift, scale
    if x.any():
        raise ValueError(
            "The embeddings vary by less than 1e-15, which is too small to square. Rescale them."
        )
    return center + shift, torch.ones_like(scale)
