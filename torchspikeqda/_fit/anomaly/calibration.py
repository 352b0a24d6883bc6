"""Calibrate the anomaly score: learn from held-out samples how far a new normal sample lies from the model.

A sample is a feature map with many *positions*, or an embedding, which is one position. Each position has a
distance to the model, and a sample's score is the mean of its largest distances. Samples that belong together
form a group, which stays in one fold. *Normal* means free of defects, and a score's *novelty* is the chance
that a new normal sample scores lower. `cross_validate` takes these steps:

1. Measure each fold's positions against a model of the other folds, and score its samples.
2. Lower the results, because the final model has seen more samples than a fold's model.
3. Summarize them in quantiles, with the same weight for every group.

Equal positions of a sample are stored once: `data.x` has the distinct ones, sorted by sample, and
`data.copies` says how often each occurs. Axes: N samples, and M positions, where each copy counts.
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
        distances = distances / excess.exp()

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
    last_positions = sizes.cumsum(0) - 1
    group_of_sample = _with_copies(data.groups, data)[last_positions]
    group_sizes = group_of_sample.bincount()
    return 1 / group_sizes[group_of_sample].double()


def _held_out_distances(data: NormalSamples, folds: int, training_folds: int) -> Tensor:
    """Each position's distance [M] to a model of the `training_folds` folds that follow its own, in a circle.

    The result is on the CPU, in float64.
    """
    order = data.training_order()  # It takes the groups in turn, as a fit may use only the first positions.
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

    # A position needs a number for each of the model's prototypes, and one for each feature.
    return in_chunks(of_chunk, len(held_out), chunk_size(max(model.prototypes.shape)))


def _log_scores(distances: Tensor, sizes: Tensor) -> Tensor:
    """The log scores [N] of consecutive samples, which have `sizes` [N] of the distances [M] each."""
    starts = sizes.cumsum(0) - sizes
    scores = distances.new_empty(len(sizes))
    for size in sizes.unique().tolist():
        has_size = sizes == size
        positions = starts[has_size, None] + torch.arange(size, device=sizes.device)
        scores[has_size] = scores_of(distances[positions])
    return scores.clamp(min=SMALLEST_SCORE).log()


def _needs_extrapolation(data: NormalSamples, folds: int) -> bool:
    """Whether to lower the held-out scores, because a fold's model learns from less than the final one.

    That takes more than two groups, so that a fold's training set can be halved. It is needless if there are
    many groups, and a fold's training set already has more than the MOST_POSITIONS that any fit uses.
    """
    fold_reaches_limit = len(data.x) * (folds - 1) > MOST_POSITIONS * folds
    has_ample_groups = data.group_count > _AMPLE_GROUPS_PER_FOLD * folds
    return data.group_count > 2 and not (fold_reaches_limit and has_ample_groups)


def _excess_of_log_scores(
    data: NormalSamples, folds: int, log_scores: Tensor, sizes: Tensor, weights: Tensor
) -> Tensor:
    """By how much [] the held-out log scores [N] exceed those that the final model would give.

    Assume that a model of n samples gives log scores that are too high by c / n, for some constant c. Halving
    a fold's n then raises them by another c / n, which can be measured. The final model has
    folds / (folds - 1) times as many samples as a fold's, which lowers them by c / n / folds.

    With four folds, n falls by only a third, so the correction is half as large as it could be. That errs
    towards fewer false alarms.
    """
    from_half = _log_scores(_held_out_distances(data, folds, training_folds=folds // 2), sizes)
    mean_rise = (from_half - log_scores) @ weights / weights.sum()
    return mean_rise.clamp(min=0) / folds
