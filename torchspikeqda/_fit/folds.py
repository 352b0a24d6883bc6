"""Choose the samples that a fit holds out and scores in its cross-validation.

The folds are stratified, keep groups whole, and depend on no random number. A heavy sample is one whose
weight is above the clipping threshold. Axes: N samples, K classes, p features.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import (
    count_by_class,
    places_of,
    ranks_of,
    spread_by_weight,
    spread_evenly,
    sum_by_class,
    true_places,
)
from .._common.progress import show_stage
from .._common.stratifying import deal_into_folds, rarest_ranks
from .constants import FOLDS, HELD_OUT_GROUPS, WHOLE_CLASS_SHARE
from .moments import Targets
from .training_set import Preprocessed, TrainingSet
from .weights import tempered, without_excess

_FEWEST_SAMPLES = 8
_MOST_SCORES = 2**22  # samples times classes


class Fold(NamedTuple):
    mask: Tensor  # of the samples that are held out, [N]
    taken: list[int]  # how many they are in each class
    scored: Tensor  # indices of the samples to score, [n]
    weights: Tensor  # what each of those counts for, [n]
    is_new: Tensor  # mask [n]. False for a heavy sample, which is scored but stays in the training set.
    factors: Tensor | None  # from the features' scales to those that have not seen the fold, [p]


class Folds(NamedTuple):
    held: list[Fold]
    totals: Tensor  # the weight of each class that could have been held out, [K]
    efficiency: Tensor  # of the scored samples, [K]
    small_classes: list[int]  # those that have samples, but too few samples or groups to hold any out

    def parts(self, prepared: Preprocessed) -> Iterator[tuple[TrainingSet, Tensor]]:
        """For each fold, the training set without it, under the fold's scales, and the samples to score."""
        for number, fold in enumerate(self.held):
            show_stage(f"fold {number + 1} of {len(self.held)}")
            with prepared.rescaled(fold.factors) as data:
                yield data.without(fold.mask, fold.taken), fold.scored

    @property
    def is_new(self) -> Tensor:
        """The folds' `Fold.is_new`, concatenated."""
        return torch.cat([fold.is_new for fold in self.held])

    @property
    def scored(self) -> Tensor:
        """The folds' `Fold.scored`, concatenated."""
        return torch.cat([fold.scored for fold in self.held])

    def targets(self, data: TrainingSet) -> Targets:
        """The targets of the scored samples, in the order of the folds."""
        targets = data.targets.part(self.scored)
        return targets._replace(weights=torch.cat([fold.weights for fold in self.held]))


class _Assignment(NamedTuple):
    """Which samples each fold would hold out."""

    numbers: Tensor  # each sample's fold, or a number that is no fold's, [N]
    heavy: Tensor  # indices of the samples that are scored in every fold, but not held out
    counts: np.ndarray  # the samples in each fold, and last in all the unused folds, [folds + 1, K]
    is_eligible: Tensor  # whether a class can be held out, [K]
    totals: Tensor  # the weight of each class under each number, [folds + 3, K]

    @property
    def sizes(self) -> np.ndarray:
        """The samples in each fold."""
        return self.counts[:-1].sum(1)

    @property
    def available(self) -> int:
        """How many samples could be scored."""
        return int(self.counts.sum())


def make_folds(prepared: Preprocessed, wanted: int) -> Folds | None:
    """As many folds as it takes to score about `wanted` samples. None if too few can be held out."""
    data = prepared.data
    wanted = min(wanted, _MOST_SCORES // data.classes)
    weights, heavy_threshold = _scoring_weights(data)
    surplus = _surplus(data, wanted)

    assignment = _assign(prepared, weights, heavy_threshold, count=max(FOLDS, int(surplus)))
    if assignment is None:
        return None

    chosen = _folds_to_score(assignment, surplus, data.is_past_budget)
    most = 4 * wanted // len(chosen)  # samples to score in one fold
    assignment = assignment._replace(heavy=spread_evenly(assignment.heavy, most))
    held = [_fold(prepared, assignment, number, weights=weights, most=most) for number in chosen]

    scored_share = min(1, most * len(chosen) / int(assignment.sizes[chosen].sum()))
    available = assignment.counts.sum(0)
    return Folds(
        held=held,
        totals=_eligible_totals(prepared, assignment, weights),
        efficiency=_efficiency(data, scored_share),
        small_classes=[label for label, size in enumerate(data.sizes) if size and not available[label]],
    )


def _scoring_weights(data: TrainingSet) -> tuple[Tensor, Tensor | None]:
    """The samples' weights [N], and the weight above which a sample is heavy, if any is."""
    weights = data.targets.sample_weights(data.x)
    if not data.is_past_budget or data.efficiency.clipped is None:
        return weights, data.efficiency.clipped
    # Past the memory budget, preprocessing could not compress the heaviest weights. Do it here, so that a few
    # samples do not dominate the held-out scores.
    weights = tempered(weights)
    weights = weights / weights.mean()
    return weights, without_excess(data.targets._replace(weights=weights))


def _surplus(data: TrainingSet, wanted: int) -> float:
    """The effective sample size, divided by the number of samples that are wanted for scoring."""
    samples = sum(size for size in data.sizes if size > 1)
    surplus = min(samples, float(data.kept_size)) / wanted

    if data.groups is not None:
        surplus = min(surplus, (int(data.groups.max()) + 1) / HELD_OUT_GROUPS)
    return max(surplus, 1e-9)


def _assign(
    prepared: Preprocessed, weights: Tensor, heavy_threshold: Tensor | None, count: int
) -> _Assignment | None:
    """Deal the samples into `count` folds, and then take out those that must stay in the training set.

    None if too few are left.
    """
    data = prepared.data
    classes = data.classes

    # At most 2 * FOLDS folds are ever held out. The other samples get the number `candidates`, heavy samples
    # the next number, and reserved samples the one after that.
    candidates = min(count, 2 * FOLDS)
    numbers = _fold_numbers(data, count).clamp(max=candidates)
    reserved = prepared.scaling.reserved
    if reserved is not None:  # Their labels have chosen the block weights, so they are not held out.
        numbers = numbers.masked_fill(reserved, candidates + 2)
    heavy = numbers[:0]
    # A heavy sample will recur in new data, so it is scored but not held out.
    if heavy_threshold is not None:
        heavy = places_of(weights > heavy_threshold)
        numbers = numbers.index_fill(0, heavy, candidates + 1)

    # A class with nearly all its weight in one fold must stay in the set.
    cells = numbers * classes + data.labels
    cell_count = (candidates + 3) * classes
    totals = sum_by_class(weights, cells, cell_count).view(-1, classes)
    is_eligible = totals[:candidates].amax(0) < WHOLE_CLASS_SHARE * totals.sum(0)
    is_eligible &= totals[: candidates + 1].any(0)  # So must a class whose samples are all reserved.
    counts = count_by_class(cells, cell_count).view(-1, classes) * is_eligible
    host_counts = np.array(counts[: candidates + 1].tolist())
    if host_counts.sum() < _FEWEST_SAMPLES:
        return None
    return _Assignment(
        numbers=numbers.masked_fill(~is_eligible[data.labels], -1),
        heavy=heavy[is_eligible[data.labels[heavy]]],
        counts=host_counts,
        is_eligible=is_eligible,
        totals=totals,
    )


def _fold_numbers(data: TrainingSet, count: int) -> Tensor:
    """Each sample's fold [N], out of `count`.

    Dealing in the order of the keys gives each fold samples both near to the class mean and far from it.
    """
    groups = data.groups
    if groups is None:
        labels, keys = data.labels, data.keys
    else:  # A group is dealt as one sample of its rarest class, with the mean of its keys.
        group_count = int(groups.max()) + 1
        by_rarity = data.kept.totals.argsort(stable=True)
        ranks = rarest_ranks(by_rarity, labels=data.labels, groups=groups, group_count=group_count)
        labels = by_rarity[ranks]
        keys = sum_by_class(data.keys, groups, group_count) / count_by_class(groups, group_count)
    # Each class starts at a different fold, which does not depend on the class's index.
    starts = ranks_of(sum_by_class(keys, labels, data.classes))
    numbers = deal_into_folds(labels, keys, count, starts=starts)
    return numbers if groups is None else numbers[groups]


def _folds_to_score(assignment: _Assignment, surplus: float, is_past_budget: bool) -> list[int]:
    """The numbers of the first folds that together hold enough samples."""
    # Each fold costs a fit, so a large set scores only half of the wanted samples. Past the memory budget
    # that saving is skipped, because collecting takes most of the time.
    saving = 1 if is_past_budget else min(max(surplus, 1), 2)
    enough = 0.9 * assignment.available / surplus / saving
    sizes = assignment.sizes
    before = sizes.cumsum() - sizes
    return np.flatnonzero((sizes > 0) & (before < enough - 1e-6)).tolist()


def _fold(
    prepared: Preprocessed, assignment: _Assignment, number: int, *, weights: Tensor, most: int
) -> Fold:
    """One fold, which scores at most `most` of its own samples, and the heavy ones."""
    mask = assignment.numbers == number
    own = true_places(mask, assignment.sizes[number])
    own_weights = weights[own]
    # With groups or uneven weights a fold can be very large. Score a sample of it, drawn by weight.
    if len(own) > most:
        own = own[spread_by_weight(own_weights, most)]
        own_weights = own_weights.mean().expand(most)
    heavy_weights = weights[assignment.heavy] * (len(own) / assignment.available)
    scored = torch.cat([own, assignment.heavy])
    return Fold(
        mask=mask,
        taken=assignment.counts[number].tolist(),
        scored=scored,
        weights=torch.cat([own_weights, heavy_weights]),
        is_new=mask[scored],
        factors=prepared.scaling.factors_without(mask),
    )


def _eligible_totals(prepared: Preprocessed, assignment: _Assignment, weights: Tensor) -> Tensor:
    """The weight of each class that could have been held out, [K]."""
    reserved = prepared.scaling.reserved
    unreserved = weights if reserved is None else weights.masked_fill(reserved, 0)
    totals = prepared.data.targets._replace(weights=unreserved).totals(weights)
    # A class that occurs only in soft labels is held out with the samples whose labels include it.
    is_only_soft = assignment.totals.sum(0) == 0
    return totals * (assignment.is_eligible | is_only_soft)


def _efficiency(data: TrainingSet, scored_share: float) -> Tensor:
    """Scoring only a share of a fold leaves fewer samples of each group, so they are less correlated."""
    grouping = data.efficiency.grouping
    return data.efficiency.kept / (grouping + scored_share * (1 - grouping))
