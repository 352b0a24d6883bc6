"""Choose each feature's scale.

Shrinkage towards the identity treats all features as being in one unit. Joined layers or an appended price
are not. Yet standardizing harms ordinary embeddings, whose small features are noise. So each feature is
divided by a power of its standard deviation, and leave-one-out ridge regression chooses the power.
"""

import torch
from torch import Tensor

from .constants import Constants
from .indexing import blocks, count_by_class, divide, place_in_class, sum_by_class, take
from .linalg import gram, shrunk_factor, whiten
from .moments import Moments, Targets

_SAMPLES_PER_CLASS = 10


def choose_scaling(
    x: Tensor,
    targets: Targets,
    keys: Tensor,
    groups: Tensor | None,
    rest: Moments | None,
    offset: Tensor,
    powers: tuple[float, ...],
    tuned: Constants,
) -> tuple[float, Tensor]:
    """The power, and multipliers [p] that keep the mean square of x [N, p], once centered by `offset`."""
    if powers == (0,) or x.shape[1] == 1:
        return 0, torch.ones_like(offset)
    variances, total, freedom = _variances(x, targets, rest, offset, tuned)
    # Sampling alone makes equal variances look uneven, by about one over the degrees of freedom.
    unevenness = float(variances.mean().log() - variances.log().mean() - 1 / freedom)
    if not unevenness > tuned.scaling_unevenness:
        return 0, torch.ones_like(offset)
    candidates = torch.stack([variances ** (-power / 2) for power in powers])
    candidates *= (total.sum() / (candidates.square() @ total)).sqrt()[:, None]
    index = _scored_samples(targets, keys, groups, tuned)
    part, best = targets.part(index), -1 if unevenness > tuned.scaling_clearly_uneven else 0
    repeats = int((part.labels.diff() == 0).sum())  # the samples less the classes
    if len(powers) > 1 and repeats >= 8:
        some, truth = take(x, index), part.dense(x)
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
    return powers[best], candidates[best] if powers[best] else torch.ones_like(offset)


def _variances(
    x: Tensor, targets: Targets, rest: Moments | None, offset: Tensor, tuned: Constants
) -> tuple[Tensor, Tensor, Tensor]:
    """Each feature's regularized within-class variance [p], its total variance [p], and N - K."""
    totals = targets.totals(x)
    sums = x.new_zeros(targets.classes, x.shape[1])
    squares = x.new_zeros(x.shape[1])
    for block in blocks(*x.shape):
        sums += (part := targets.part(block)).sum_by_class(x[block])
        squares += part.weighted(x[block].square()).sum(0)
    if rest is not None:
        squares += rest.scatter.diagonal() + rest.means.square().T @ rest.totals
        totals, sums = totals + rest.totals, sums + rest.means * rest.totals[:, None]
    size, classes = totals.sum(), (count_by_class(targets.labels, targets.classes) > 0).sum()
    total, between = squares / size, divide(sums.square(), totals[:, None]).sum(0) / size
    variances = (total - between).maximum(1e-4 * total) + total * classes / (2 * size)
    # A feature that varies by no more than rounding is constant, and takes the largest variance.
    varies = total > (30 * torch.finfo(x.dtype).eps * offset).square() + 1e-30
    # The floor is a low variance among the features that tell the classes apart, however few they are.
    ordered, order = variances.sort()
    signal = ((divide(between, total) + 1e-9) * varies)[order].cumsum(0)
    low = ordered[(signal < 0.1 * signal[-1]).sum().clamp(max=len(order) - 1)]
    variances = torch.where(
        varies, variances + tuned.scaling_floor * low, variances[varies].sum() / varies.sum()
    )
    return variances, total, (size - classes).clamp(min=1)


def _scored_samples(targets: Targets, keys: Tensor, groups: Tensor | None, tuned: Constants) -> Tensor:
    """Indices of a bounded, even sample of each class, or of some classes if there are many."""
    index, classes = torch.arange(len(keys), device=keys.device), targets.classes
    if groups is not None:  # Leaving a sample out says little while its group stays in.
        cells, order = (groups * classes + targets.labels).sort(stable=True)
        first = order[cells.diff(prepend=cells[:1] - 1) != 0].sort().values
        index = first if len(first) >= 4 * classes else index
    labels, (least, most) = targets.labels[index], tuned.scaling_samples
    wanted, counts = min(max(len(index) // 8, least), most), count_by_class(labels, classes)
    quota = (wanted // (counts > 0).sum()).clamp(min=_SAMPLES_PER_CLASS)
    places = place_in_class(labels, classes)
    index = index[(places + 1) * quota // counts[labels] > places * quota // counts[labels]]
    ranks = sum_by_class(keys, targets.labels, classes).argsort(stable=True).argsort()
    return index[ranks[targets.labels[index]].argsort(stable=True)[:wanted]]


def _loss(x: Tensor, truth: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """The leave-one-out squared error of ridge regression on x [n, p], at its best scale. Overwrites x."""
    roots, shares = weights.sqrt(), weights[:, 0] / weights.sum()
    x, truth = x.sub_(x.T @ shares).mul_(roots), (truth - truth.T @ shares) * roots
    kernel = gram(x.T)
    kernel *= len(x) / kernel.diagonal().sum()
    kernel.addmm_(roots, roots.T)  # for the intercept
    root = whiten(
        torch.eye(len(x), dtype=x.dtype, device=x.device), shrunk_factor(kernel, x.new_tensor(ridge))
    )
    predictions = truth - root @ (root.T @ truth) / root.square().sum(1, keepdim=True)
    slope = divide((predictions * truth).sum(), predictions.square().sum()).clamp(min=0)
    return (truth - slope * predictions).square().sum()
