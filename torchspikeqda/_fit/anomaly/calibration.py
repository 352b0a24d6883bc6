"""Calibrate the anomaly score: learn from held-out samples how far a new normal sample lies from the model.

All the training samples are *normal*, which means free of defects. A sample is a feature map with many
*positions*, or an embedding, which is one position. Each position has a distance to the fitted model, and a
sample's score is the mean of its largest distances. A score's *novelty* is the chance that a new normal
sample scores lower. `cross_validate` estimates those chances in three steps:

1. Measure each fold's positions against a model of the other folds, and score its samples.
2. Lower the results, because the final model has seen more samples than a fold's model.
3. Summarize them in quantiles.

Samples that belong together, such as the views of one picture, form a *group*. A group stays in one fold, and
all groups weigh the same in the quantiles.

Equal positions of a sample are stored once. `data.x` has the distinct ones, sorted by sample. For each of
those, `data.copies` says how often it occurs, and `data.samples` and `data.groups` number its sample and its
group. Axes: N samples, and M positions, where each copy counts.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunk_size, in_chunks, places_of, take
from .model import MOST_POSITIONS, distances_to, fit_model, scores_of
from .predictive import SMALLEST_SCORE, predictive_quantiles, weighted_quantiles
from .samples import NormalSamples

SCORE_QUANTILES = 101
_FOLDS = 5
_AMPLE_GROUPS_PER_FOLD = 10


class HeldOut(NamedTuple):
    """What cross-validation found, on the CPU."""

    thresholds: Tensor  # the log scores at which the novelty reaches each of a fixed list of levels
    scores: Tensor  # evenly spaced quantiles, from the lowest to the highest, [SCORE_QUANTILES]
    distances: Tensor  # the median and the 99th percentile of the positions' distances, [2]
    samples: int  # how many were held out
    groups: int  # how many those form


def cross_validate(data: NormalSamples) -> HeldOut:
    """Hold out each group once, and summarize the scores and distances that the held-out samples get."""
    sample_of_position = _with_copies(data.samples, data)
    sizes = sample_of_position.bincount()  # the positions of each sample, [N]
    weights = _sample_weights(data, sizes)

    folds = min(_FOLDS, data.group_count)
    distances = _held_out_distances(data, folds, training_folds=folds - 1)
    log_scores = _log_scores(distances, sizes)

    if _needs_extrapolation(data, folds):
        excess = _excess_of_log_scores(data, folds, log_scores, sizes, weights)
        log_scores = log_scores - excess
        distances = distances / excess.exp()  # A score is a mean of distances, so they shrink alike.

    position_weights = (weights / sizes)[sample_of_position]  # A sample's positions share its weight.
    score_levels = torch.linspace(0, 1, SCORE_QUANTILES, dtype=torch.float64, device="cpu")
    return HeldOut(
        thresholds=predictive_quantiles(log_scores, weights, data.group_count),
        scores=weighted_quantiles(log_scores.exp(), weights, score_levels),
        distances=weighted_quantiles(distances, position_weights, distances.new_tensor([0.5, 0.99])),
        samples=len(sizes),
        groups=data.group_count,
    )


def _with_copies(values: Tensor, data: NormalSamples) -> Tensor:
    """Repeat each distinct position's value as often as the position occurs. The result [M] is on the CPU."""
    return values.cpu().repeat_interleave(data.copies.cpu())


def _sample_weights(data: NormalSamples, sizes: Tensor) -> Tensor:
    """Weights [N] that sum to 1 in each group, for samples of `sizes` [N] positions."""
    last_positions = sizes.cumsum(0) - 1  # Any one of a sample's positions tells its group.
    group_of_sample = _with_copies(data.groups, data)[last_positions]
    group_sizes = group_of_sample.bincount()
    return 1 / group_sizes[group_of_sample].double()


def _held_out_distances(data: NormalSamples, folds: int, training_folds: int) -> Tensor:
    """Each position's distance [M] to a model that was fitted on `training_folds` of the other folds.

    Fold f uses the folds f + 1, f + 2, and so on, modulo `folds`. The result is on the CPU, in float64.
    """
    # A fit uses only its first MOST_POSITIONS positions. These indices interleave the groups, so that it sees
    # all of them.
    order = data.training_order()
    fold_of_position = data.groups % folds
    distances = data.x.new_empty(len(data.x))
    for fold in range(folds):
        is_training = (fold_of_position - fold - 1) % folds < training_folds
        held_out = places_of(fold_of_position == fold)
        distances[held_out] = _distances_in_fold(data.x, order[is_training[order]], held_out)
    return _with_copies(distances.cpu().double(), data)


def _distances_in_fold(x: Tensor, training: Tensor, held_out: Tensor) -> Tensor:
    """The distances of the positions x[held_out] to a model of the positions x[training]."""
    model = fit_model(x, training)

    def of_chunk(chunk: slice) -> Tensor:
        return distances_to(model, take(x, held_out[chunk]))

    # Chunks bound the memory. A position's temporaries are as wide as the larger axis of the model's
    # k-means centers, which are [prototypes, features].
    return in_chunks(of_chunk, len(held_out), chunk_size(max(model.prototypes.shape)))


def _log_scores(distances: Tensor, sizes: Tensor) -> Tensor:
    """The log scores [N] of consecutive samples, which have `sizes` [N] of the distances [M] each."""
    starts = sizes.cumsum(0) - sizes
    scores = distances.new_empty(len(sizes))
    for size in sizes.unique().tolist():  # Samples of one size are scored together, as a matrix.
        has_size = sizes == size
        positions = starts[has_size, None] + torch.arange(size, device=sizes.device)
        scores[has_size] = scores_of(distances[positions])
    return scores.clamp(min=SMALLEST_SCORE).log()


def _needs_extrapolation(data: NormalSamples, folds: int) -> bool:
    """Whether to lower the held-out scores, because a fold's model learns from less than the final one.

    The correction refits on half of a fold's training set, which takes more than two groups. It is needless
    if there are many groups, and a fold's training set already exceeds MOST_POSITIONS. No fit uses more
    positions than that, so the final model then learns from no more than a fold's.
    """
    fold_reaches_limit = len(data.x) * (folds - 1) > MOST_POSITIONS * folds
    has_ample_groups = data.group_count > _AMPLE_GROUPS_PER_FOLD * folds
    return data.group_count > 2 and not (fold_reaches_limit and has_ample_groups)


def _excess_of_log_scores(
    data: NormalSamples, folds: int, log_scores: Tensor, sizes: Tensor, weights: Tensor
) -> Tensor:
    """By how much [] the held-out log scores [N] exceed those that the final model would give.

    Assume that a model of n samples gives log scores that are too high by c / n, for some constant c, and let
    n be the size of a fold's training set. Refitting on n / 2 samples raises the log scores by another c / n,
    which is measured here as `mean_rise`. The final model has n * folds / (folds - 1) samples, so its log
    scores are lower than a fold's by (c / n) / folds.

    With four folds, the refit uses two training folds of three, which is more than half. The rise, and so the
    correction, is then only half of what it should be. That errs towards fewer false alarms.
    """
    from_half = _log_scores(_held_out_distances(data, folds, training_folds=folds // 2), sizes)
    mean_rise = (from_half - log_scores) @ weights / weights.sum()
    return mean_rise.clamp(min=0) / folds
