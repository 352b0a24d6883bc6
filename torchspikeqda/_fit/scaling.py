"""Choose each feature's scale.

Shrinkage towards the identity treats all features as being in one unit. Joined layers or an appended price
are not. Yet standardizing harms ordinary embeddings, whose small features are noise. So each feature is
divided by a power of its standard deviation, and leave-one-out ridge regression chooses the power.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunks, count_by_class, divide, place_in_class, sum_by_class, take
from .constants import Constants
from .linalg import gram, shrunk_factor, whiten
from .moments import Moments, Targets
from .sample_size import numbered

_SAMPLES_PER_CLASS = 10


class _Variances(NamedTuple):
    regularized: Tensor  # within-class, plus K / 2N of the total, plus the floor, [p]
    total: Tensor  # [p]
    floor: Tensor  # []
    size: Tensor  # N
    classes: Tensor  # K


def choose_scaling(
    x: Tensor,
    targets: Targets,
    keys: Tensor,
    groups: Tensor | None,
    rest: Moments | None,
    offset: Tensor,
    powers: tuple[float, ...],
    tuned: Constants,
) -> tuple[float, Tensor, Tensor | None]:
    """The power, multipliers [p] that keep the mean square of x [N, p], and any `_optimism` [N].

    `offset` is what was subtracted to center x.
    """
    unscaled = 0, torch.ones_like(offset), None
    if powers == (0,) or x.shape[1] == 1:
        return unscaled
    variances, total, _, size, classes = found = _variances(x, targets, rest, offset, tuned)
    # Sampling alone makes equal variances look uneven, by about one over the degrees of freedom.
    unevenness = float(variances.mean().log() - variances.log().mean() - 1 / (size - classes).clamp(min=1))
    if not unevenness > tuned.scaling_unevenness:
        return unscaled
    candidates = torch.stack([variances ** (-power / 2) for power in powers])
    candidates *= (total.sum() / (candidates.square() @ total)).sqrt()[:, None]
    index = _scored_samples(targets, keys, groups, tuned)
    part = targets.part(index)
    best = -1 if unevenness > tuned.scaling_clearly_uneven else 0
    repeats = int((part.labels.diff() == 0).sum())  # the samples less the classes
    if len(powers) > 1 and repeats >= 8:
        some = take(x, index)
        truth = part.dense(x)
        truth = truth[:, truth.amax(0) > truth.amin(0)]
        shares = part.weighted(x.new_ones(len(index), 1)).clamp(max=tuned.heavy_weight)
        # The scales have seen every sample, which flatters them, most of all under five samples per class.
        margin = tuned.scaling_margin * max(4 * (len(index) - repeats) / repeats, 1) ** 2 * (not best)
        losses: list[float] = []
        for power, multipliers in zip(powers, candidates, strict=True):
            loss = float(_loss(some * multipliers, truth, shares, tuned.scaling_ridge))
            losses.append(loss * (1 + margin * power))
            if margin and losses[-1] > losses[0]:
                break
        best = losses.index(min(losses))
    power = powers[best]
    multipliers = candidates[best]
    if not power:
        return unscaled
    return power, multipliers, _optimism(x, targets, groups, found, power, multipliers)


def _optimism(
    x: Tensor,
    targets: Targets,
    groups: Tensor | None,
    variances: _Variances,
    power: float,
    multipliers: Tensor,
) -> Tensor:
    """How much larger each sample's squared distance to its class mean is under scales that did not see it.

    A sample with a rare feature raises that feature's variance, and so shrinks itself. A new sample cannot.
    """
    totals = targets.totals(x)
    weights = targets.weighted(x.new_ones(len(x), 1))
    cells = None if groups is None else numbered(groups * targets.classes + targets.labels)[0]
    # A group is left out whole, which also moves its class's mean away from it.
    inflation = 1 / (1 - _group_sums(weights, cells) / targets.expected(totals[:, None])).clamp(min=0.5)
    remaining = (1 - _group_sums(weights, groups) / variances.size).clamp(min=0.5)
    growth = x.new_zeros(len(x))
    for chunk in chunks(x.shape[1], len(x)):
        part = x[:, chunk]
        seen = variances.regularized[chunk]
        means = divide(targets.sum_by_class(part), totals[:, None])
        squares = targets.expected(means).sub_(part).square_().mul_(inflation)
        own = targets.weighted(squares + part.square().mul_(variances.classes / (2 * variances.size)))
        unseen = (seen - _group_sums(own, groups) / variances.size) / remaining
        unseen.clamp_(min=variances.floor)
        growth += (seen / unseen).pow_(power).sub_(1).mul_(squares) @ multipliers[chunk].square()
    return growth * inflation[:, 0]


def _group_sums(values: Tensor, groups: Tensor | None) -> Tensor:
    """Each of values [N, q], summed over its sample's group."""
    return values if groups is None else take(sum_by_class(values, groups, len(values)), groups)


def _variances(
    x: Tensor, targets: Targets, rest: Moments | None, offset: Tensor, tuned: Constants
) -> _Variances:
    totals = targets.totals(x)
    sums = x.new_zeros(targets.classes, x.shape[1])
    squares = x.new_zeros(x.shape[1])
    for chunk in chunks(*x.shape):
        sums += (part := targets.part(chunk)).sum_by_class(x[chunk])
        squares += part.weighted(x[chunk].square()).sum(0)
    if rest is not None:
        squares += rest.scatter.diagonal() + rest.means.square().T @ rest.totals
        totals = totals + rest.totals
        sums = sums + rest.means * rest.totals[:, None]
    size = totals.sum()
    classes = (count_by_class(targets.labels, targets.classes) > 0).sum()
    total = squares / size
    between = divide(sums.square(), totals[:, None]).sum(0) / size
    variances = (total - between).maximum(1e-4 * total) + total * classes / (2 * size)
    # A feature that varies by no more than rounding is constant, and takes the largest variance.
    varies = total > (30 * torch.finfo(x.dtype).eps * offset).square() + 1e-30
    # The floor is a low variance among the features that tell the classes apart, however few they are.
    ordered, order = variances.sort()
    signal = ((divide(between, total) + 1e-9) * varies)[order].cumsum(0)
    floor = tuned.scaling_floor * ordered[(signal < 0.1 * signal[-1]).sum().clamp(max=len(order) - 1)]
    variances = torch.where(varies, variances + floor, variances[varies].sum() / varies.sum())
    return _Variances(variances, total, floor, size, classes)


def _scored_samples(targets: Targets, keys: Tensor, groups: Tensor | None, tuned: Constants) -> Tensor:
    """Indices of a bounded, even sample of each class, or of some classes if there are many."""
    index = torch.arange(len(keys), device=keys.device)
    classes = targets.classes
    if groups is not None:  # Leaving a sample out says little while its group stays in.
        cells, order = (groups * classes + targets.labels).sort(stable=True)
        first = order[cells.diff(prepend=cells[:1] - 1) != 0].sort().values
        index = first if len(first) >= 4 * classes else index
    labels = targets.labels[index]
    least, most = tuned.scaling_samples
    wanted = min(max(len(index) // 8, least), most)
    counts = count_by_class(labels, classes)
    quota = (wanted // (counts > 0).sum()).clamp(min=_SAMPLES_PER_CLASS)
    places = place_in_class(labels, classes)
    index = index[(places + 1) * quota // counts[labels] > places * quota // counts[labels]]
    ranks = sum_by_class(keys, targets.labels, classes).argsort(stable=True).argsort()
    return index[ranks[targets.labels[index]].argsort(stable=True)[:wanted]]


def _loss(x: Tensor, truth: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """The leave-one-out squared error of ridge regression on x [n, p], at its best scale. Overwrites x."""
    roots = weights.sqrt()
    shares = weights[:, 0] / weights.sum()
    x = x.sub_(x.T @ shares).mul_(roots)
    truth = (truth - truth.T @ shares) * roots
    kernel = gram(x.T)
    kernel *= len(x) / kernel.diagonal().sum()
    kernel.addmm_(roots, roots.T)  # for the intercept
    identity = torch.eye(len(x), dtype=x.dtype, device=x.device)
    root = whiten(identity, shrunk_factor(kernel, x.new_tensor(ridge)))
    predictions = truth - root @ (root.T @ truth) / root.square().sum(1, keepdim=True)
    slope = divide((predictions * truth).sum(), predictions.square().sum()).clamp(min=0)
    return (truth - slope * predictions).square().sum()
