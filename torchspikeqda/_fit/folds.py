"""Split the samples into folds that are stratified, keep groups whole, and depend on no random number."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import (
    count_by_class,
    order_by_class,
    place_in_class,
    spread_by_weight,
    spread_evenly,
    sum_by_class,
    true_places,
)
from .moments import Targets
from .preprocess import TrainingSet

_FEWEST_SAMPLES = 8
_MOST_SCORES = 2**22  # samples times classes


class Fold(NamedTuple):
    mask: Tensor  # of the samples that are held out, [N]
    taken: list[int]  # how many they are in each class
    scored: Tensor  # indices of the samples to score, [n]
    weights: Tensor  # what each of those counts for, [n]


class Folds(NamedTuple):
    held: list[Fold]
    totals: Tensor  # the weight of each class that could have been held out, [K]
    efficiency: Tensor  # of the scored samples, [K]

    def parts(self, data: TrainingSet) -> Iterator[tuple[TrainingSet, Tensor]]:
        """The set without each fold in turn, and the indices of the samples to score."""
        for fold in self.held:
            yield data.without(fold.mask, fold.taken), fold.scored

    def targets(self, data: TrainingSet) -> Targets:
        """Of the scored samples, fold by fold."""
        targets = data.targets.part(torch.cat([fold.scored for fold in self.held]))
        return targets._replace(weights=torch.cat([fold.weights for fold in self.held]))


def make_folds(data: TrainingSet, wanted: int, fewest_classes: int = 2) -> Folds | None:
    """As many folds as it takes to score about `wanted` samples. None if too few can be held out."""
    classes = data.classes
    wanted = min(wanted, _MOST_SCORES // data.classes)
    weights = data.targets.weighted(data.x.new_ones(len(data.x), 1))[:, 0]
    numbers, count, surplus = _fold_numbers(data, wanted)
    # No more than twice the usual number of folds is ever held out. Later ones share a last line.
    lines = min(count, 2 * data.tuned.folds)
    numbers, heavy = numbers.clamp(max=lines), numbers[:0]
    if data.efficiency.clipped is not None:  # A heavy sample will recur, so it is scored but stays in.
        heavy = (weights > data.efficiency.clipped).nonzero()[:, 0]
        numbers = numbers.index_fill(0, heavy, lines + 1)
    cells = numbers * classes + data.labels
    # A class with nearly all its weight in one fold must stay in the set.
    totals = sum_by_class(weights, cells, (lines + 2) * classes).view(-1, classes)
    eligible = totals[:lines].amax(0) < 0.95 * totals.sum(0)
    table = (count_by_class(cells, (lines + 2) * classes).view(-1, classes) * eligible)[:-1].tolist()
    available = [sum(column) for column in zip(*table, strict=True)]
    if sum(available) < _FEWEST_SAMPLES or sum(size > 0 for size in available) < fewest_classes:
        return None
    numbers = numbers.masked_fill(~eligible[data.labels], -1)
    heavy = heavy[eligible[data.labels[heavy]]]

    # A fold costs more as the set grows, so a large set settles for half of the wanted samples. Past the
    # memory budget the folds are a small part of the whole cost.
    saving = min(max(surplus, 1), 2) if data.moments is data.kept else 1
    enough = 0.9 * sum(available) / surplus / saving
    chosen = dict[int, list[int]]()
    for number, sizes in enumerate(table[:lines]):
        if sum(sizes) and sum(map(sum, chosen.values())) < enough - 1e-6:
            chosen[number] = sizes
    held = []
    most = 4 * wanted // len(chosen)
    for number, sizes in chosen.items():
        mask = numbers == number
        index = true_places(mask, sum(sizes))
        scored = index
        counted = weights[index]
        if len(index) > most:  # Grouped or unevenly weighted samples say less each, so score some, by weight.
            scored = index[spread_by_weight(counted, most)]
            counted = counted.mean().expand(most)
        part = spread_evenly(heavy, most)
        counted = torch.cat([counted, weights[part] * (len(scored) / sum(available))])
        held.append(Fold(mask, sizes, torch.cat([scored, part]), counted))
    # Where a fold is scored in part, fewer of a sample's group are beside it.
    share = min(1, most * len(chosen) / sum(map(sum, chosen.values())))
    grouping = data.efficiency.grouping
    return Folds(
        held, data.kept.totals * eligible, data.efficiency.kept / (grouping + share * (1 - grouping))
    )


def _fold_numbers(data: TrainingSet, wanted: int) -> tuple[Tensor, int, float]:
    """Each sample's fold [N], the number of folds, and how many times the wanted samples there are."""
    labels = data.labels
    keys = data.keys
    surplus = sum(size for size in data.sizes if size > 1) / wanted
    if data.groups is not None or data.targets.weights is not None:
        surplus = min(surplus, float(data.kept.totals @ data.efficiency.kept) / wanted)
    if data.groups is not None:  # A group is assigned as one sample of its rarest class.
        groups = int(data.groups.max()) + 1
        by_rarity = data.kept.totals.argsort(stable=True)
        rarity = by_rarity.argsort()[labels].to(keys.dtype)
        rarest = keys.new_full((groups,), torch.inf).scatter_reduce(0, data.groups, rarity, "amin")
        labels = by_rarity[rarest.long()]
        keys = sum_by_class(keys, data.groups, groups) / count_by_class(data.groups, groups)
        surplus = min(surplus, groups / data.tuned.held_out_groups)
    # Numbering by key gives a fold near and far samples alike. Each class starts at another number, in an
    # order that does not depend on its name.
    order = order_by_class(labels, keys)
    count = max(data.tuned.folds, int(surplus))
    starts = sum_by_class(keys, labels, data.classes).argsort(stable=True).argsort()
    places = torch.empty_like(labels).scatter_(0, order, place_in_class(labels[order], data.classes))
    numbers = (places + starts[labels]) % count
    return numbers if data.groups is None else numbers[data.groups], count, max(surplus, 1e-9)
