"""Choose each feature's scale, and with it the weight of each block of features.

Shrinkage towards the identity assumes that all features share one unit. Joined layers or an appended price do
not, and some blocks are more informative than others. But standardizing harms ordinary embeddings, whose
small features are noise. So the labels decide:

1. Measure each feature's variance. A single block with about equal variances is left alone.
2. On a subset of the samples, form two linear kernels for each block: one of its plain features, and one of
   its standardized features.
3. Weigh the kernels to maximize the marginal likelihood of the labels, as `block_kernels.py` does. Their
   weighted sum is equivalent to one multiplier for each feature.
4. The multipliers have now seen some samples and their labels. Note what cross-validation must do to keep
   that out of the held-out scores.

For example, take one block whose kernels have the weights a and b, up to their normalization. A feature of
variance v then gets a multiplier in proportion to sqrt(a + b / v). So b = 0 leaves the features as they are,
and a = 0 standardizes them.

A *block* is a run of features from one source, such as a layer. A *group* holds samples that belong together,
such as the views of one image. Samples *past the memory budget* did not fit into memory, and only their class
weights, class means and within-class scatter remain.

Axes: N samples, n of them in the subset, p features, B blocks, and K classes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import (
    chunks,
    count_by_class,
    divide,
    order_by_class,
    place_in_class,
    ranks_of,
    shares_of,
    spreading_keys,
    sum_by_class,
    take,
)
from .block_kernels import BlockKernels
from .constants import (
    SCALING_CLEARLY_UNEVEN,
    SCALING_FLOOR,
    SCALING_RESERVE,
    SCALING_SAMPLES,
    SCALING_TINY_SET,
    SCALING_UNEVENNESS,
)
from .linalg import variance_floor
from .moments import Moments, Targets
from .sample_size import numbered, one_per_group

_SAMPLES_PER_CLASS = 10  # With many classes, fewer classes are better than fewer samples of each.
_FEWEST_CLASSMATES = 8  # Learning the kernels' weights needs this many more samples than classes.
_AMPLE_PER_FEATURE = 40  # With more samples per feature, `_optimism` is negligible and is skipped.
_MOST_NUMBERS = 2**26  # the limit on the entries of all the kernels, 2 B n^2
_LEAST_REMAINING_SHARE = 0.5  # In `_optimism`, a group counts for at most half of its class, or of the set.


class Scaling(NamedTuple):
    """The feature scales, and how cross-validation keeps the labels that chose them out of its scores.

    With many samples, those that chose the scales are `reserved`, and are never held out. With few, every
    fold chooses its own scales from the `kernels`.
    """

    multipliers: Tensor  # [p], which keep the samples' mean square
    power: float = 0  # for the report: the standardized kernels' share of the weight, rounded to 0, 0.5 or 1
    # How much larger each sample's squared distance to its class mean would be under scales that were chosen
    # without it, [N]. The score that detects novel samples is calibrated on distances with this added.
    optimism: Tensor | None = None
    reserved: Tensor | None = None  # mask [N]
    kernels: BlockKernels | None = None

    def factors_without(self, held_out: Tensor) -> Tensor | None:
        """Factors [p] that turn these scales into ones chosen without the samples of a mask [N].

        None if the folds need no scales of their own.
        """
        if self.kernels is None:
            return None
        kernels = self.kernels.without(held_out)
        squared_multipliers = kernels.squared_multipliers(kernels.weights()).sum(0)
        return squared_multipliers.sqrt() / self.multipliers


class _Variances(NamedTuple):
    """Each feature's total variance, into which no label enters."""

    measured: Tensor  # [p]
    varies: Tensor  # mask [p] of the features that vary by more than rounding
    filled: Tensor  # as measured, but a constant feature counts as an average one, [p]
    floors: Tensor  # what is added to those, so that nearly constant features stay small, [p]
    floored: Tensor  # the sum of the two, by which the features are standardized, [p]
    total_weight: Tensor  # of the samples behind them, []


def choose_scaling(
    x: Tensor,
    targets: Targets,
    keys: Tensor,
    groups: Tensor | None,
    rest: Moments | None,
    offset: Tensor,
    blocks: Sequence[int],
) -> Scaling | None:
    """Choose the features' scales. Returns None if they need no scaling.

    Args:
        x: Centered samples [N, p], sorted by class and key.
        targets: Their labels and weights.
        keys: Their distances [N] from near their class's mean.
        groups: Their group numbers [N].
        rest: The moments of the samples past the memory budget.
        offset: What was subtracted to center them, [p].
        blocks: The widths of the B blocks.
    """
    has_several_blocks = len(blocks) > 1
    variances = _variances_of(x, targets, rest, offset, blocks)
    if not variances.varies.any():
        return None
    if not has_several_blocks and _are_even(variances, targets):
        return None

    independent_samples = len(x) if groups is None else int(groups.max()) + 1
    # A large set can spare the subset, and leave it out of the held-out scores.
    can_reserve = has_several_blocks and independent_samples >= SCALING_RESERVE * SCALING_SAMPLES
    subset_size = min(SCALING_SAMPLES, math.isqrt(_MOST_NUMBERS // (2 * len(blocks))))
    subset = _balanced_subset(targets, keys, groups, subset_size, at_most_half=can_reserve)
    kernels = BlockKernels.of(
        x, targets, subset, _kernel_squares(variances, blocks), variances.measured, blocks
    )

    weights = kernels.weights()  # of each block's plain and standardized kernel, [B, 2]
    plain, standardized = kernels.squared_multipliers(weights)  # each kind's part, [p]
    standardized_share = float(shares_of(weights.sum(0))[1])
    scaling = Scaling(multipliers=(plain + standardized).sqrt(), power=round(2 * standardized_share) / 2)

    # A group can be a large share of even an ample set, so with groups the optimism is always computed.
    if groups is not None or len(x) < _AMPLE_PER_FEATURE * x.shape[1]:
        scaling = scaling._replace(optimism=_optimism(x, targets, groups, variances, standardized))
    if can_reserve:  # Reserve the subset, and every sample that shares a group with it.
        is_in_subset = torch.zeros_like(keys).index_fill_(0, subset, 1)
        return scaling._replace(reserved=_group_sums(is_in_subset, groups) > 0)
    # Otherwise each fold chooses its own scales. A single block has only one free weight, which inflates the
    # held-out accuracy only in a tiny set, so in a larger one the folds share these scales.
    if has_several_blocks or independent_samples < SCALING_TINY_SET:
        return scaling._replace(kernels=kernels)
    return scaling


def _variances_of(
    x: Tensor, targets: Targets, rest: Moments | None, offset: Tensor, blocks: Sequence[int]
) -> _Variances:
    """The variances of centered x [N, p], together with the samples past the memory budget."""
    weights = targets.sample_weights(x)
    total_weight = weights.sum()
    squares = sum(x[chunk].square().T @ weights[chunk] for chunk in chunks(*x.shape))
    if rest:
        squares += rest.scatter.diagonal() + rest.means.square().T @ rest.totals
        total_weight = total_weight + rest.totals.sum()
    measured = squares / total_weight

    # A feature's rounding error grows with its mean before centering. This is 30 machine epsilons of that.
    rounding = 0.3 * variance_floor(x) * offset
    varies = measured > rounding.square() + 1e-30
    filled = torch.where(varies, measured, measured.sum() / varies.sum())
    floors = torch.cat([_floor_of(block) for block in filled.split(blocks)])
    return _Variances(
        measured=measured,
        varies=varies,
        filled=filled,
        floors=floors,
        floored=filled + floors,
        total_weight=total_weight,
    )


def _floor_of(variances: Tensor) -> Tensor:
    """What is added to each of one block's variances [width]: a share of their tenth percentile."""
    tenth_percentile = variances.sort().values[len(variances) // 10]
    return SCALING_FLOOR * tenth_percentile.expand_as(variances)


def _are_even(variances: _Variances, targets: Targets) -> bool:
    """Whether the variances' arithmetic mean is so close to their geometric mean that no scale is needed."""
    log_ratio = variances.floored.mean().log() - variances.floored.log().mean()
    # Sampling alone makes equal variances look uneven, by about one over the degrees of freedom.
    unevenness = log_ratio - 1 / variances.total_weight
    # Learning the weights needs several samples of the same class. With fewer, scale only features whose
    # variances clearly differ.
    classmates = len(targets.labels) - len(targets.labels.unique())
    tolerated = SCALING_UNEVENNESS if classmates >= _FEWEST_CLASSMATES else SCALING_CLEARLY_UNEVEN
    return bool(unevenness <= tolerated)


def _balanced_subset(
    targets: Targets, keys: Tensor, groups: Tensor | None, most: int, at_most_half: bool
) -> Tensor:
    """Indices [n] of up to `most` samples. They are taken in rounds, in which each class in turn gives ten.

    Each class gives samples both near to its mean and far from it, and only one from each of its groups
    unless those are few. With `at_most_half`, no class gives more than half of its samples, so that the
    others can be held out. `order_by_class(a, b)` sorts by a, and then by b.
    """
    classes = targets.classes
    candidates = one_per_group(targets, groups)
    labels = targets.labels[candidates]
    # Reorder each class so that its first few samples, however many, range from near to far.
    candidates = candidates[order_by_class(labels, spreading_keys(labels, classes))]

    # Sort by round, and within a round by the class's turn. The turns go by the classes' summed keys, so
    # that they do not depend on how the classes are numbered.
    place = place_in_class(labels)
    round_of_sample = place // _SAMPLES_PER_CLASS
    turn_of_class = ranks_of(-sum_by_class(keys, targets.labels, classes))
    order = order_by_class(round_of_sample, turn_of_class[labels])

    if at_most_half:
        is_in_first_half = 2 * place + 1 < count_by_class(labels, classes)[labels]
        order = order[is_in_first_half[order]]
    return candidates[order[:most]]


def _kernel_squares(variances: _Variances, blocks: Sequence[int]) -> Tensor:
    """The squared multipliers [2, p] of the plain and the standardized kernels.

    Under them, each block's two kernels have a mean diagonal of 1.
    """
    squares = torch.stack([torch.ones_like(variances.floored), 1 / variances.floored])
    for block_squares, block_variances in zip(
        squares.split(blocks, dim=1), variances.filled.split(blocks), strict=True
    ):
        mean_diagonals = block_squares @ block_variances
        block_squares /= mean_diagonals[:, None]  # This writes to `squares`, of which it is a view.
    return squares


def _optimism(
    x: Tensor, targets: Targets, groups: Tensor | None, variances: _Variances, standardized: Tensor
) -> Tensor:
    """How much larger [N] each sample's squared distance to its class mean is under scales without it.

    A sample with a rare feature raises that feature's variance, and so shrinks itself. A new sample cannot,
    so it would look more novel than the held-out samples, unless their distances are raised by this amount.
    A sample is left out with its whole group. `standardized` [p] is the part of the squared multipliers that
    is inverse to the variances.
    """
    class_weights = targets.totals(x)[:, None]
    weights = targets.sample_weights(x)[:, None]
    remaining = 1 - _group_sums(weights, groups) / variances.total_weight
    remaining = remaining.clamp(min=_LEAST_REMAINING_SHARE)  # the share of the weight that stays, [N, 1]

    # A few features at a time, and in place, because each of these tensors has a row for every sample.
    growth = x.new_zeros(len(x))
    for features in chunks(x.shape[1], len(x)):
        columns = x[:, features]
        class_means = divide(targets.sum_by_class(columns), class_weights)
        squared_residuals = targets.expected(class_means).sub_(columns).square_()  # from its own class mean

        # The group's own part of each variance. Dividing by `remaining` allows for the mean moving too.
        own_part = _group_sums(columns.square().mul_(weights / variances.total_weight / remaining), groups)
        with_group = variances.floored[features]
        without_group = own_part.neg_().add_(with_group).div_(remaining)  # (with - own) / remaining
        without_group.clamp_(min=variances.floors[features])

        relative_growth = (with_group / without_group).sub_(1)
        growth += relative_growth.mul_(squared_residuals) @ standardized[features]
        del relative_growth  # Free it before the next chunk's tensors are made.
    return growth * _residual_inflation(targets, groups, weights, class_weights).square()


def _residual_inflation(
    targets: Targets, groups: Tensor | None, weights: Tensor, class_weights: Tensor
) -> Tensor:
    """The factor [N] by which a residual grows, because leaving out its group moves its class's mean away.

    `weights` [N, 1] are those of the samples, and `class_weights` [K, 1] their sums.
    """
    groups_within_class = None
    if groups is not None:
        groups_within_class, _ = numbered(groups * targets.classes + targets.labels)
    share_of_class = _group_sums(weights, groups_within_class) / targets.expected(class_weights)
    inflation = 1 / (1 - share_of_class).clamp(min=_LEAST_REMAINING_SHARE)
    return inflation[:, 0]


def _group_sums(values: Tensor, groups: Tensor | None) -> Tensor:
    """For each sample, the sum of values [N, ...] over its group: [N, ...]."""
    if groups is None:
        return values
    return take(sum_by_class(values, groups, len(values)), groups)
