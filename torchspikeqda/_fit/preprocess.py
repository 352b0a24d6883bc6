"""Drop outliers, merge duplicates, and put the samples into the standard coordinates of the fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import (
    blocks,
    count_by_class,
    divide,
    order_by_class,
    sum_by_class,
    take,
    take_in_place,
    true_places,
)
from .constants import Constants
from .linalg import gram, shrunk_factor, unwhiten
from .moments import Moments, Targets, add_moments, moments_of
from .outliers import find_outliers
from .sample_size import Efficiency, efficiency_of, equalized, numbered
from .scaling import choose_scaling

_SPAN_SHARE = 0.7  # With fewer samples than this share of the features, the fit works in their span.
_MOST_COPIES = 2048


class Collected(NamedTuple):
    """What the statistics hold. Every sample seen is in `x`, summed into `rest`, or was an outlier."""

    x: Tensor  # distinct samples, [N, p], sorted by class and hash
    targets: Targets
    hashes: Tensor  # [N]
    groups: Tensor | None  # ids, [N]
    copies: Tensor  # how often each was seen, [N]
    rest: Moments | None
    counts: Tensor  # all the samples seen, [K]
    outliers: Tensor  # those that are gone as outliers, []
    outlier_totals: Tensor  # and their weight, [K]

    @property
    def totals(self) -> Tensor:
        """The weight of each class, outside the outliers that are gone, [K]."""
        totals = self.targets.totals(self.x)
        return totals if self.rest is None else totals + self.rest.totals


class TrainingSet(NamedTuple):
    """Samples with mean 0, mean square 1 per feature and mean weight 1, in classes that all have weight."""

    x: Tensor  # [N, d], sorted by class and key; d < p where the fit works in the samples' span
    targets: Targets
    keys: Tensor  # [N], an ordering that ignores arrival, rotation and the classes' names
    groups: Tensor | None  # numbers from 0, [N]; None if no two samples share one
    active: Tensor  # indices of the samples that are not held out
    sizes: list[int]  # the active samples with each label
    kept: Moments  # of the active samples
    moments: Moments  # of those and of any past the memory budget; `kept` itself if there are none
    efficiency: Efficiency
    features: int  # p
    tuned: Constants

    @property
    def labels(self) -> Tensor:
        return self.targets.labels

    @property
    def classes(self) -> int:
        return self.targets.classes

    @property
    def effective_sizes(self) -> Tensor:
        """n_k, [K]."""
        return (self.moments.totals * self.efficiency.overall).clamp(min=1)

    def without(self, mask: Tensor, taken: list[int]) -> "TrainingSet":
        """The set without the samples of a mask [N], which holds `taken` samples of each class."""
        index = true_places(mask, sum(taken))
        gone = moments_of(take(self.x, index), self.targets.part(index))
        # Samples past the budget may belong to a held-out group, and cannot be taken out of their sum.
        has_rest = self.moments is not self.kept and self.groups is None
        moments = (
            add_moments(self.moments, gone._replace(scatter=gone.scatter.clone()), -1) if has_rest else None
        )
        kept = add_moments(self.kept, gone, -1)
        sizes = [size - count for size, count in zip(self.sizes, taken, strict=True)]
        efficiency = self.efficiency if has_rest else self.efficiency._replace(overall=self.efficiency.kept)
        active = true_places(~mask, sum(sizes))
        return self._replace(
            active=active, sizes=sizes, kept=kept, moments=moments or kept, efficiency=efficiency
        )


class Transform(NamedTuple):
    """Standard coordinates are (x - center) * multipliers / scale, then reduced to any span."""

    center: Tensor  # [p]
    multipliers: Tensor  # [p]
    scale: Tensor  # []
    span: tuple[Tensor, Tensor] | None  # the samples X [N, p] before that last step, and L with XX' = LL'

    def apply(self, x: Tensor) -> Tensor:
        """All but the last step."""
        return (x - self.center).mul_(self.multipliers / self.scale)

    def from_span(self, vectors: Tensor) -> Tensor:
        """Vectors [..., d] as the vectors [..., p] that give the same products before the last step."""
        if self.span is None:
            return vectors
        x, factor = self.span
        return (unwhiten(vectors.flatten(0, -2), factor) @ x).view(*vectors.shape[:-1], x.shape[1])


class Preprocessed(NamedTuple):
    data: TrainingSet
    transform: Transform
    power: float  # of its standard deviation, by which each feature was divided
    frequencies: Tensor  # of the classes, [K], on any scale
    outliers: Tensor  # how many samples were dropped, []
    one_group: bool
    optimism: Tensor | None  # of each sample's squared distance, as the scales have seen it, [N]


def preprocess(
    collected: Collected, present: Tensor, powers: tuple[float, ...], tuned: Constants
) -> Preprocessed:
    """Overwrites the samples. `present` lists the classes to keep, and `powers` the scalings to try."""
    x = collected.x
    features = collected.x.shape[1]
    frequencies = (collected.totals + collected.outlier_totals)[present]
    targets, unit = _normalized(collected.targets.restricted(present), collected.rest is None, tuned)
    is_outlier = find_outliers(x, targets, collected.hashes, tuned)[0]
    center, scale = _center_and_scale(x, targets.weighted(x.new_ones(len(x), 1))[:, 0], is_outlier)
    keys = _keys(x.div_(scale), targets.labels, len(present))
    order = order_by_class(targets.labels, keys)
    order = order[~is_outlier[order]]
    if _is_coarse(x, collected):
        order, targets = _repeated(order, targets.part(order))
    else:
        order, targets = _merged(x, order, targets.part(order), keys, center / scale)
    targets, merged_unit = _normalized(targets, collected.rest is None, tuned)
    x = take_in_place(x, order)
    keys = keys[order]
    unit = unit * merged_unit

    groups, count = (None, len(x)) if collected.groups is None else numbered(collected.groups[order])
    # One group for everything, such as a single picture, leaves no way to hold out but by samples.
    groups = groups if 1 < count < len(x) else None
    rest = collected.rest
    if rest is not None:
        means = (rest.means[present] - center) / scale
        scatter = rest.scatter / unit / scale / scale
        rest = Moments(rest.totals[present] / unit, means, scatter)
    power, multipliers, optimism = choose_scaling(
        x, targets, keys, groups, rest, center / scale, powers, tuned
    )
    if power:
        x *= multipliers
        rest = rest and Moments(
            rest.totals, rest.means * multipliers, rest.scatter * multipliers.outer(multipliers)
        )

    span = None
    if rest is None and len(x) < _SPAN_SHARE * features:
        span = x, shrunk_factor(gram(x.T), x.new_tensor(10 * torch.finfo(x.dtype).eps * features))
        x = span[1].contiguous()
    kept = moments_of(x, targets)
    moments = kept if rest is None else add_moments(kept, rest)
    efficiency = efficiency_of(x, targets, groups, kept, moments.totals, tuned)
    active = torch.arange(len(x), device=x.device)
    sizes = count_by_class(targets.labels, len(present)).tolist()
    return Preprocessed(
        TrainingSet(x, targets, keys, groups, active, sizes, kept, moments, efficiency, features, tuned),
        Transform(center, multipliers, scale, span),
        power,
        frequencies * efficiency.frequency,
        collected.outliers + (collected.copies * is_outlier).sum(),
        count == 1,
        optimism,
    )


def _normalized(targets: Targets, is_whole: bool, tuned: Constants) -> tuple[Targets, Tensor | float]:
    """The targets with mean weight 1, or none if all are equal, and what the weights were divided by.

    The classes can be `equalized` only if the set `is_whole`, with nothing in the sums past the memory
    budget.
    """
    if targets.weights is None:
        return targets, 1.0
    largest = targets.weights.max()
    weights = (targets.weights / largest).clamp(min=1e-15)  # Their squares must not round to 0.
    is_uneven = bool(weights.min() < 1 - 1e-4)
    if is_uneven and is_whole and targets.probabilities is None:
        weights = equalized(targets._replace(weights=weights), tuned)
        is_uneven = bool(weights.min() < (1 - 1e-3) * weights.max())
    return targets._replace(weights=weights / weights.mean() if is_uneven else None), largest * weights.mean()


def _center_and_scale(x: Tensor, weights: Tensor, is_outlier: Tensor) -> tuple[Tensor, Tensor]:
    """Center x in place, with the outliers at zero. The scale is 1 where the others do not vary."""
    shares = weights.masked_fill(is_outlier, 0)
    shares = shares / shares.sum()
    index = is_outlier.nonzero()[:, 0]
    # Measuring from a sample keeps the digits that a large offset would take, and a constant feature at zero.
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


def _keys(x: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Each sample's distance from a point near its class mean. The mean itself would tie a class of two."""
    anchors = 0.9 * sum_by_class(x, labels, classes) / count_by_class(labels, classes).clamp(min=1)[:, None]
    return torch.cat([take(anchors, labels[block]).sub_(x[block]).norm(dim=1) for block in blocks(*x.shape)])


def _is_coarse(x: Tensor, collected: Collected) -> bool:
    """Whether equal samples are separate observations of discrete features, rather than copies.

    Copies stay in their class. Coarse data recurs across classes too, and its features take few values.
    """
    hashes, order = collected.hashes.sort(stable=True)
    is_same = hashes.diff() == 0
    if 10 * (is_same & (collected.targets.labels[order].diff() != 0)).sum() <= (~is_same).sum() + 1:
        return False
    distinct = take(x, order[1:][~is_same][:256])
    return x.shape[1] < 4 or bool((distinct.sort(0).values.diff(dim=0) != 0).float().mean() < 0.5)


def _repeated(order: Tensor, targets: Targets) -> tuple[Tensor, Targets]:
    """Split each coarse sample into the observations that its weight stands for."""
    weights = targets.weights
    if weights is None:
        return order, targets
    finest = weights.sum() / max(_MOST_COPIES, 4 * len(weights))
    # Where the lightest samples weigh the same, they were seen once. Otherwise all were seen often.
    light = weights.sort().values[: max(2, len(weights) // 8)]
    unit = torch.where(light[-1] < 1.001 * light[0], light[0], 0).maximum(finest)
    copies = (weights / unit).round().clamp(min=1)
    index = torch.arange(len(order), device=order.device).repeat_interleave(copies.long())
    return order[index], targets._replace(weights=weights / copies).part(index)


def _merged(
    x: Tensor, order: Tensor, targets: Targets, keys: Tensor, offset: Tensor
) -> tuple[Tensor, Targets]:
    """Make one sample, with their summed weight, of those that are equal up to a backbone's rounding."""
    tolerance = 1e-4 * keys[order[1:]]
    suspects = ((targets.labels.diff() == 0) & (keys[order].diff() <= tolerance)).nonzero()[:, 0]
    is_first = torch.ones_like(order, dtype=torch.bool)
    for block in blocks(len(suspects), x.shape[1]):
        places = suspects[block]
        gaps = take(x, order[places + 1]).sub_(take(x, order[places])).norm(dim=1)
        is_first[places + 1] = gaps > tolerance[places]
    if is_first.all():
        return order, targets
    # One huge feature must not make the others' differences look like rounding.
    spreads = x.norm(dim=0) / len(x) ** 0.5
    places = (~is_first).nonzero()[:, 0]
    units = spreads + 0.01 * (offset.abs() + spreads.median()) + 1e-30
    for block in blocks(len(places), x.shape[1]):
        gaps = take(x, order[places[block]]).sub_(take(x, order[places[block] - 1])).div_(units)
        is_first[places[block]] = gaps.norm(dim=1) > 1e-3 * x.shape[1] ** 0.5
    first = is_first.nonzero()[:, 0]
    runs = is_first.cumsum(0) - 1
    weights = sum_by_class(targets.weighted(x.new_ones(len(order), 1)), runs, len(first))
    soft = targets.probabilities
    soft = None if soft is None else divide(sum_by_class(targets.weighted(soft), runs, len(first)), weights)
    return order[first], Targets(targets.labels[first], targets.classes, weights[:, 0], soft)
