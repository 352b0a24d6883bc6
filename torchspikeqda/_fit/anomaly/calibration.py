"""Score held-out groups, to learn how far from the model a new normal sample lies."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunk_size, in_chunks, places_of, take
from .model import MOST_POSITIONS, distances_to, fit_model, scores_of
from .predictive import SMALLEST_SCORE, predictive_quantiles, weighted_quantiles
from .samples import NormalSamples

SCORE_QUANTILES = 101
_FOLDS = 5


class HeldOut(NamedTuple):
    """What cross-validation found, on the CPU."""

    thresholds: Tensor  # the log scores at which novelty reaches each of its levels
    scores: Tensor  # evenly spaced quantiles, from the lowest to the highest, [SCORE_QUANTILES]
    distances: Tensor  # the median and the 99th percentile of the positions' distances, [2]
    samples: int
    groups: int


def cross_validate(data: NormalSamples) -> HeldOut:
    """Hold out each group once. Every group has the same weight in the result."""
    samples = data.samples.cpu().repeat_interleave(data.copies.cpu())
    groups = data.groups.cpu().repeat_interleave(data.copies.cpu())
    sizes = samples.bincount()
    sample_groups = groups[sizes.cumsum(0) - 1]
    weights = 1 / sample_groups.bincount()[sample_groups].double()

    folds = min(_FOLDS, data.group_count)
    distances = _held_out_distances(data, folds, halved=False)
    log_scores = _log_scores(distances, sizes)
    if _needs_extrapolation(data, folds):
        # A fold's model has seen less than the final one, so its scores are too high. Take the excess of the
        # log scores to fall as 1 / n, and measure it by halving n once more.
        from_half = _log_scores(_held_out_distances(data, folds, halved=True), sizes)
        rise = (from_half - log_scores) @ weights / weights.sum()
        excess = rise.clamp(min=0) / folds
        log_scores = log_scores - excess
        distances = distances / excess.exp()

    position_weights = (weights / sizes)[samples]
    score_levels = torch.linspace(0, 1, SCORE_QUANTILES, dtype=torch.float64, device="cpu")
    return HeldOut(
        thresholds=predictive_quantiles(log_scores, weights, data.group_count),
        scores=weighted_quantiles(log_scores.exp(), weights, score_levels),
        distances=weighted_quantiles(distances, position_weights, distances.new_tensor([0.5, 0.99])),
        samples=len(sizes),
        groups=data.group_count,
    )


def _needs_extrapolation(data: NormalSamples, folds: int) -> bool:
    """Whether a fold has groups to halve, and learns from much less than the final model does."""
    has_plenty = len(data.x) * (folds - 1) > MOST_POSITIONS * folds and data.group_count > 10 * folds
    return data.group_count > 2 and not has_plenty


def _held_out_distances(data: NormalSamples, folds: int, halved: bool) -> Tensor:
    """The distance of each position, and each copy of one, to a model of the other folds or of half of them.

    The result is on the CPU, in float64.
    """
    order = data.training_order()
    fold_of = data.groups % folds
    training_folds = folds // 2 if halved else folds - 1
    distances = data.x.new_empty(len(data.x))
    for fold in range(folds):
        is_training = (fold_of - fold - 1) % folds < training_folds
        held_out = places_of(fold_of == fold)
        distances[held_out] = _distances_in_fold(data.x, order[is_training[order]], held_out)
    return distances.cpu().double().repeat_interleave(data.copies.cpu())


def _distances_in_fold(x: Tensor, training: Tensor, held_out: Tensor) -> Tensor:
    """The distances [m] of the positions x[held_out] to the model of x[training]."""
    model = fit_model(x, training)
    size = chunk_size(max(model.prototypes.shape))
    return in_chunks(lambda chunk: distances_to(model, take(x, held_out[chunk])), len(held_out), size)


def _log_scores(distances: Tensor, sizes: Tensor) -> Tensor:
    """The log scores [N] of consecutive samples, which have `sizes` [N] of the distances [M] each."""
    starts = sizes.cumsum(0) - sizes
    scores = distances.new_empty(len(sizes))
    for size in sizes.unique().tolist():
        chosen = sizes == size
        positions = starts[chosen, None] + torch.arange(size, device=sizes.device)
        scores[chosen] = scores_of(distances[positions])
    return scores.clamp(min=SMALLEST_SCORE).log()
