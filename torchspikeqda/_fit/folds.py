"""Split the samples into folds that are stratified, keep groups whole, and depend on no random number."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import (
    count_by_class,
    order_by_class,
    place_in_class,
    places_of,
    ranks_of,
    spread_by_weight,
    spread_evenly,
    sum_by_class,
    true_places,
)
from .._common.progress import show_stage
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


def make_folds(prepared: Preprocessed, wanted: int) -> Folds | None:
    """As many folds as it takes to score about `wanted` samples. None if too few can be held out."""
    data = prepared.data
    classes = data.classes
    wanted = min(wanted, _MOST_SCORES // classes)
    weights = data.targets.sample_weights(data.x)
    clipped = data.efficiency.clipped
    if data.is_past_budget and clipped is not None:
        # Past the memory budget, preprocessing could not compress the heaviest weights. Do it here, so that a
        # few samples do not dominate the held-out scores.
        weights = tempered(weights)
        weights = weights / weights.mean()
        clipped = without_excess(data.targets._replace(weights=weights))
    surplus = _surplus(data, wanted)
    count = max(FOLDS, int(surplus))

    # At most 2 * FOLDS folds are ever held out. The other samples get the number `candidates`, heavy samples
    # the next number, and reserved samples the one after that.
    candidates = min(count, 2 * FOLDS)
    numbers = _fold_numbers(data, count).clamp(max=candidates)
    reserved = prepared.scaling.reserved
    if reserved is not None:  # Their labels have chosen the block weights, so they are not held out.
        numbers = numbers.masked_fill(reserved, candidates + 2)
    heavy = numbers[:0]
    if clipped is not None:  # A heavy sample will recur in new data, so it is scored but not held out.
        heavy = places_of(weights > clipped)
        numbers = numbers.index_fill(0, heavy, candidates + 1)

    # A class with nearly all its weight in one fold must stay in the set.
    cells = numbers * classes + data.labels
    cell_count = (candidates + 3) * classes
    totals = sum_by_class(weights, cells, cell_count).view(-1, classes)
    eligible = totals[:candidates].amax(0) < WHOLE_CLASS_SHARE * totals.sum(0)
    eligible &= totals[: candidates + 1].any(0)  # So must a class whose samples are all reserved.
    counts = count_by_class(cells, cell_count).view(-1, classes) * eligible
    table = np.array(counts[: candidates + 1].tolist())  # [fold, class]
    available = int(table.sum())
    if available < _FEWEST_SAMPLES:
        return None
    numbers = numbers.masked_fill(~eligible[data.labels], -1)
    heavy = heavy[eligible[data.labels[heavy]]]

    # Each fold costs a fit, so a large set scores only half of the wanted samples. Past the memory budget
    # that saving is skipped, because collecting takes most of the time.
    saving = 1 if data.is_past_budget else min(max(surplus, 1), 2)
    enough = 0.9 * available / surplus / saving
    sizes = table[:candidates].sum(1)
    before = sizes.cumsum() - sizes
    chosen = np.flatnonzero((sizes > 0) & (before < enough - 1e-6)).tolist()
    most = 4 * wanted // len(chosen)
    heavy = spread_evenly(heavy, most)
    held = []
    for number in chosen:
        mask = numbers == number
        scored = true_places(mask, sizes[number])
        counted = weights[scored]
        # With groups or uneven weights a fold can be very large. Score a sample of it, drawn by weight.
        if len(scored) > most:
            scored = scored[spread_by_weight(counted, most)]
            counted = counted.mean().expand(most)
        counted = torch.cat([counted, weights[heavy] * (len(scored) / available)])
        scored = torch.cat([scored, heavy])
        factors = prepared.scaling.factors_without(mask)
        held.append(Fold(mask, table[number].tolist(), scored, counted, mask[scored], factors))

    # Scoring only a share of a fold leaves fewer samples of each group, so they are less correlated.
    share = min(1, most * len(chosen) / int(sizes[chosen].sum()))
    grouping = data.efficiency.grouping
    efficiency = data.efficiency.kept / (grouping + share * (1 - grouping))
    unreserved = weights if reserved is None else weights.masked_fill(reserved, 0)
    class_totals = data.targets._replace(weights=unreserved).totals(weights)
    is_only_soft = totals.sum(0) == 0  # Such a class is held out with the samples whose labels include it.
    small = [label for label, size in enumerate(data.sizes) if size and not table[:, label].any()]
    return Folds(held, class_totals * (eligible | is_only_soft), efficiency, small)


def _surplus(data: TrainingSet, wanted: int) -> float:
    """The effective sample size, divided by the number of samples that are wanted for scoring."""
    samples = sum(size for size in data.sizes if size > 1)
    surplus = min(samples, float(data.kept_size)) / wanted

    if data.groups is not None:
        surplus = min(surplus, (int(data.groups.max()) + 1) / HELD_OUT_GROUPS)
    return max(surplus, 1e-9)


def _fold_numbers(data: TrainingSet, count: int) -> Tensor:
    """Each sample's fold [N], out of `count`."""
    groups = data.groups
    if groups is None:
        return _dealt(data.labels, data.keys, data.classes) % count
    # A group is assigned as one sample of its rarest class.
    count_of_groups = int(groups.max()) + 1
    by_rarity = data.kept.totals.argsort(stable=True)
    rarity = by_rarity.argsort()[data.labels].float()
    rarest = rarity.new_full((count_of_groups,), torch.inf).scatter_reduce(0, groups, rarity, "amin")
    keys = sum_by_class(data.keys, groups, count_of_groups) / count_by_class(groups, count_of_groups)
    return _dealt(by_rarity[rarest.long()], keys, data.classes)[groups] % count


def _dealt(labels: Tensor, keys: Tensor, classes: int) -> Tensor:
    """Number each class's samples in the order of their keys, like dealing cards.

    Taken modulo the number of folds, this gives each fold samples both near to the class mean and far from
    it. Each class starts at a different number, which does not depend on the class's index.
    """
    order = order_by_class(labels, keys)
    starts = ranks_of(sum_by_class(keys, labels, classes))
    return labels.scatter(0, order, place_in_class(labels[order])) + starts[labels]
