"""Choose each feature's scale, and with it the weight of each block of features.

Shrinkage towards the identity assumes that all features share one unit. Joined layers or an appended price do
not, and some blocks are more informative than others. But standardizing harms ordinary embeddings, whose
small features are noise. So each block gives two linear kernels: one of its raw features and one of its
standardized features. The kernels are weighted to maximize the marginal likelihood of the labels, and their
weighted sum is equivalent to one multiplier for each feature.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import (
    chunks,
    count_by_class,
    divide,
    order_by_class,
    place_in_class,
    places_of,
    ranks_of,
    shares_of,
    spreading_keys,
    sum_by_class,
    take,
)
from .constants import (
    HEAVY_WEIGHT,
    SCALING_CLEARLY_UNEVEN,
    SCALING_FLOOR,
    SCALING_FOLD_SAMPLES,
    SCALING_PULL,
    SCALING_RESERVE,
    SCALING_SAMPLES,
    SCALING_STEPS,
    SCALING_TINY_SET,
    SCALING_UNEVENNESS,
)
from .linalg import shrunk_factor, variance_floor
from .moments import Moments, Targets
from .sample_size import numbered, one_per_group

_SAMPLES_PER_CLASS = 10  # With many classes, fewer classes are better than fewer samples of each.
_FEWEST_CLASSMATES = 8
_AMPLE_PER_FEATURE = 40  # With more samples per feature, `_optimism` is negligible and is skipped.
_MOST_NUMBERS = 2**26  # in all the kernels


class BlockKernels(NamedTuple):
    """Each block's plain and standardized kernel on a few samples. No label has entered the kernels."""

    samples: Tensor  # their indices, [n]
    targets: Targets  # theirs
    kernels: Tensor  # [2 B, n, n]
    squares: Tensor  # the squared multipliers that give the plain and the standardized kernels, [2, p]
    variances: Tensor  # of the features, [p]
    blocks: Sequence[int]  # the B widths

    def without(self, held_out: Tensor) -> "BlockKernels":
        """The kernels without the samples of a mask [N]. They keep fewer samples, to make each fold cheap."""
        kept = places_of(~held_out[self.samples])[:SCALING_FOLD_SAMPLES]
        cells = (kept[:, None] * len(self.samples) + kept).flatten()
        kernels = self.kernels.flatten(1).gather(1, cells.expand(len(self.kernels), -1))
        kernels = kernels.unflatten(1, (len(kept), len(kept)))
        return self._replace(samples=self.samples[kept], targets=self.targets.part(kept), kernels=kernels)

    def weights(self) -> Tensor:
        """The kernels' weights [B, 2], under which the labels are the most likely."""
        like = self.variances
        sample_weights = self.targets.sample_weights(like).clamp(max=HEAVY_WEIGHT)
        sample_weights = divide(sample_weights, sample_weights.mean())[:, None]
        roots = sample_weights.sqrt()
        truth = self.targets.dense(like)
        truth = truth[:, (truth != truth[:1]).any(0)]
        if not truth.numel():
            return like.new_ones(len(self.blocks), 2)
        truth = (truth - (truth * sample_weights).mean(0)) * roots
        kernels = self.kernels if self.targets.weights is None else self.kernels * (roots * roots.T)
        return kernel_weights(kernels, truth / truth.std(), roots).view(-1, 2)

    def squared_multipliers(self, weights: Tensor) -> Tensor:
        """The plain and the standardized part [2, p] of the squared multipliers, for kernel weights [B, 2].

        They are scaled to keep the samples' total variance.
        """
        parts = weights[np.repeat(range(len(self.blocks)), self.blocks)].T * self.squares
        return parts * (self.variances.sum() / (parts @ self.variances).sum())


class Scaling(NamedTuple):
    """The feature scales, and how cross-validation keeps the labels that chose them out of its scores.

    With many samples, those that chose the scales are `reserved`, and are never held out. With few, every
    fold chooses its own scales from the `kernels`.
    """

    multipliers: Tensor  # [p], which keep the samples' mean square
    power: float = 0  # the standardized kernels' share of the weight, rounded to 0, 0.5 or 1
    optimism: Tensor | None = None  # see `_optimism`, [N]
    reserved: Tensor | None = None  # mask [N]
    kernels: BlockKernels | None = None

    def factors_without(self, held_out: Tensor) -> Tensor | None:
        """Factors [p] that turn these scales into ones chosen without a mask's samples, or None."""
        if self.kernels is None:
            return None
        others = self.kernels.without(held_out)
        return others.squared_multipliers(others.weights()).sum(0).sqrt() / self.multipliers


def choose_scaling(
    x: Tensor,
    targets: Targets,
    keys: Tensor,
    groups: Tensor | None,
    rest: Moments | None,
    offset: Tensor,
    blocks: Sequence[int],
) -> Scaling | None:
    """Choose the scales of centered samples x [N, p], in blocks of these widths.

    `offset` [p] was subtracted to center them. Returns None if the features need no scaling.
    """
    count = len(blocks)
    variances, size = _variances(x, targets, rest)
    # A feature that varies by no more than rounding is constant, and counts as an average one.
    varies = variances > (0.3 * variance_floor(x) * offset).square() + 1e-30
    filled = torch.where(varies, variances, variances.sum() / varies.sum())
    floors = torch.cat([_floor(part) for part in filled.split(blocks)])
    floored = filled + floors
    # Sampling alone makes equal variances look uneven, by about one over the degrees of freedom.
    unevenness = floored.mean().log() - floored.log().mean() - 1 / size
    # Learning the weights needs several samples of the same class. With fewer, scale only features whose
    # variances clearly differ.
    can_judge = len(x) - len(targets.labels.unique()) >= _FEWEST_CLASSMATES
    tolerated = SCALING_UNEVENNESS if can_judge else SCALING_CLEARLY_UNEVEN
    if not varies.any() or (count == 1 and unevenness <= tolerated):
        return None

    # Squared multipliers [2, p], under which each block's two kernels have a mean diagonal of 1.
    squares = torch.stack([torch.ones_like(floored), 1 / floored])
    for part, part_variances in zip(squares.split(blocks, 1), filled.split(blocks), strict=True):
        part /= (part @ part_variances)[:, None]
    most = min(SCALING_SAMPLES, math.isqrt(_MOST_NUMBERS // (2 * count)))
    independent = len(x) if groups is None else int(groups.max()) + 1
    can_reserve = count > 1 and independent >= SCALING_RESERVE * SCALING_SAMPLES
    index = _balanced_subset(targets, keys, groups, most, at_most_half=can_reserve)
    scaled = take(x, index) * squares.sqrt()[:, None]
    products = x.new_empty(count, 2, len(index), len(index))
    for part, pair in zip(scaled.split(blocks, 2), products, strict=True):
        torch.bmm(part, part.mT, out=pair)
    kernels = BlockKernels(index, targets.part(index), products.flatten(0, 1), squares, variances, blocks)
    weights = kernels.weights()

    plain, standardized = kernels.squared_multipliers(weights)
    share = float(shares_of(weights.sum(0))[1])
    scaling = Scaling((plain + standardized).sqrt(), power=round(2 * share) / 2)
    if groups is not None or len(x) < _AMPLE_PER_FEATURE * len(offset):
        optimism = _optimism(x, targets, groups, size, floored, floors, standardized)
        scaling = scaling._replace(optimism=optimism)
    if can_reserve:
        is_chosen = torch.zeros_like(keys).index_fill_(0, index, 1)
        return scaling._replace(reserved=_group_sums(is_chosen, groups) > 0)
    # A single block has one free weight, which inflates the held-out accuracy only in a tiny set.
    if count > 1 or independent < SCALING_TINY_SET:
        return scaling._replace(kernels=kernels)
    return scaling


def kernel_weights(kernels: Tensor, truth: Tensor, intercept: Tensor) -> Tensor:
    """Weights w [M] of kernels [M, n, n], for a Gaussian process on the columns of truth [n, K].

    Its covariance is sum_m w_m kernel_m + noise I + intercept intercept'. MacKay's fixed-point steps raise
    the marginal likelihood, with a weak pull towards equal weights. The columns sum to 0, so K - 1 are free.
    """
    count = len(kernels)
    outputs = max(truth.shape[1] - 1, 1)
    flat = kernels.flatten(1)
    weights = kernels.new_full((count,), 1 / count)
    noise = kernels.new_tensor(0.3)
    for _ in range(SCALING_STEPS):
        covariance = torch.tensordot(weights, kernels, 1).addmm_(intercept, intercept.T)
        inverse = torch.cholesky_inverse(shrunk_factor(covariance, noise)).T  # It comes stored by columns.
        dual = inverse @ truth
        explained = weights * (flat @ (dual @ dual.T).flatten())
        freedom = outputs * weights * (flat @ inverse.flatten())
        weights = (weights * explained + SCALING_PULL * weights.mean()) / (freedom + SCALING_PULL)
        noise = noise * dual.square().sum() / (outputs * inverse.diagonal().sum())
        noise = noise.maximum(0.05 * weights.sum())
    return weights


def _variances(x: Tensor, targets: Targets, rest: Moments | None) -> tuple[Tensor, Tensor]:
    """Each feature's total variance [p], into which no label enters, and the samples' total weight []."""
    weights = targets.sample_weights(x)
    size = weights.sum()
    squares = sum(x[chunk].square().T @ weights[chunk] for chunk in chunks(*x.shape))
    if rest:
        squares += rest.scatter.diagonal() + rest.means.square().T @ rest.totals
        size = size + rest.totals.sum()
    return squares / size, size


def _floor(variances: Tensor) -> Tensor:
    """What is added to a block's variances, so that its nearly constant features stay small."""
    low = variances.sort().values[len(variances) // 10]
    return SCALING_FLOOR * low.expand_as(variances)


def _balanced_subset(
    targets: Targets, keys: Tensor, groups: Tensor | None, most: int, at_most_half: bool
) -> Tensor:
    """Indices of up to `most` samples, taken ten from each class in turn.

    Each class gives samples both near to its mean and far from it. With `at_most_half`, a small class keeps
    half of its samples out of the subset.
    """
    classes = targets.classes
    index = one_per_group(targets, groups)
    labels = targets.labels[index]
    order = order_by_class(labels, spreading_keys(labels, classes))
    rounds = place_in_class(labels) // _SAMPLES_PER_CLASS
    turns = ranks_of(-sum_by_class(keys, targets.labels, classes))
    chosen = order_by_class(rounds, turns[labels])
    if at_most_half:
        is_in_first_half = 2 * place_in_class(labels) + 1 < count_by_class(labels, classes)[labels]
        chosen = chosen[is_in_first_half[chosen]]
    return index[order[chosen[:most]]]


def _optimism(
    x: Tensor,
    targets: Targets,
    groups: Tensor | None,
    size: Tensor,
    variances: Tensor,
    floors: Tensor,
    standardized: Tensor,
) -> Tensor:
    """How much larger each sample's squared distance to its class mean is under scales that did not see it.

    A sample with a rare feature raises that feature's variance, and so shrinks itself. A new sample cannot.
    `standardized` [p] is the part of the squared multipliers that goes with 1 / `variances`.
    """
    totals = targets.totals(x)[:, None]
    weights = targets.sample_weights(x)[:, None]
    cells = None if groups is None else numbered(groups * targets.classes + targets.labels)[0]
    # A group is left out whole, which also moves its class's mean away from it.
    inflation = 1 / (1 - _group_sums(weights, cells) / targets.expected(totals)).clamp(min=0.5)
    remaining = (1 - _group_sums(weights, groups) / size).clamp(min=0.5)
    growth = x.new_zeros(len(x))
    for chunk in chunks(x.shape[1], len(x)):
        part = x[:, chunk]
        seen = variances[chunk]
        residuals = targets.expected(divide(targets.sum_by_class(part), totals)).sub_(part)
        own = _group_sums(part.square().mul_(weights / size / remaining), groups)  # The mean moves too.
        unseen = own.neg_().add_(seen).div_(remaining).clamp_(min=floors[chunk])
        growth += (seen / unseen).sub_(1).mul_(residuals.square_()) @ standardized[chunk]
    return growth * inflation[:, 0].square()


def _group_sums(values: Tensor, groups: Tensor | None) -> Tensor:
    """Each of values [N, q], summed over its sample's group."""
    return values if groups is None else take(sum_by_class(values, groups, len(values)), groups)
