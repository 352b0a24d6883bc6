"""Deal the rows into folds, and hold them out in turn."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .indexing import count_by_class, order_by_class, place_in_class, spread_evenly, sum_by_class, true_places
from .training_set import TrainingSet

_FOLDS = 5
_FEWEST_ROWS = 8
_ENOUGH_ROWS = 1600
_ENOUGH_GROUPS = 200
_MOST_SCORES = 2**22  # rows times classes


class Folds(NamedTuple):
    dealt: Tensor  # each row's fold, [M]; -1 if it is never held out
    taken: dict[int, list[int]]  # for each fold to hold out, its rows of each class
    supply: Tensor  # [K], the rows that each class could have had held out
    most_scored: int  # rows of one fold

    def parts(self, data: TrainingSet) -> Iterator[tuple[TrainingSet, Tensor]]:
        """The set without each fold in turn, and the indices of that fold's rows to score."""
        for fold, taken in self.taken.items():
            mask = self.dealt == fold
            yield data.without(mask, taken), spread_evenly(true_places(mask, sum(taken)), self.most_scored)


def deal_folds(data: TrainingSet) -> Folds | None:
    """As many folds as it takes to score enough rows. None if the set is too small to hold any out."""
    wanted = min(_ENOUGH_ROWS, _MOST_SCORES // data.classes)
    if data.groups is None:
        units = sum(size for size in data.sizes if size > 1)
        plenty, labels, keys = units / wanted, data.labels, data.keys
    else:
        labels, keys = _groups_as_rows(data, data.groups)
        units, evidence = len(labels), float((data.kept.counts * data.kept_worth).sum())
        plenty = min(evidence / wanted, units / _ENOUGH_GROUPS)
    count = max(_FOLDS, int(plenty))
    dealt = _deal(labels, keys, data.classes) % count
    dealt = dealt if data.groups is None else dealt[data.groups]

    # A class with all its rows in one fold must stay in the set.
    most = dealt.new_zeros(data.classes).scatter_reduce(0, data.labels, dealt, "amax")
    eligible = sum_by_class((dealt != most[data.labels]).long(), data.labels, data.classes) > 0
    dealt = dealt.masked_fill(~eligible[data.labels], -1)
    supply = data.kept.counts * eligible
    # No more than twice the usual number of folds is ever held out. Later ones share a last line.
    lines = min(count, 2 * _FOLDS)
    cells = torch.where(dealt < 0, 0, dealt.clamp(max=lines) + 1) * data.classes + data.labels
    table = count_by_class(cells, (lines + 2) * data.classes).view(-1, data.classes)[1:].tolist()
    supplies = [sum(column) for column in zip(*table, strict=True)]
    if sum(supplies) < _FEWEST_ROWS or sum(size > 0 for size in supplies) < 2:
        return None
    # A fold costs more as the set grows, so a large set settles for half of the wanted rows. Past the
    # memory budget the folds are a small part of the whole cost.
    saving = min(max(plenty, 1), 2) if data.moments is data.kept else 1
    enough = 0.9 * sum(supplies) / plenty / saving
    taken: dict[int, list[int]] = {}
    for fold, sizes in enumerate(table[:lines]):
        if sum(sizes) and sum(map(sum, taken.values())) < enough - 1e-6:
            taken[fold] = sizes
    # Rows of one group say much the same, so a large fold of groups is scored in part.
    most_scored = len(dealt) if data.groups is None else 4 * wanted // len(taken)
    return Folds(dealt, taken, supply.to(data.rows.dtype), most_scored)


def _deal(labels: Tensor, keys: Tensor, classes: int) -> Tensor:
    """Consecutive numbers in each class, by key, so that a fold takes near and far rows alike.

    Each class starts at another number, in an order that does not depend on its name.
    """
    order = order_by_class(labels, keys)
    starts = sum_by_class(keys, labels, classes).argsort(stable=True).argsort()
    places = torch.empty_like(labels).scatter_(0, order, place_in_class(labels[order], classes))
    return places + starts[labels]


def _groups_as_rows(data: TrainingSet, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Each group's rarest class, which it is dealt for, and its mean key."""
    count = int(groups.max()) + 1
    by_rarity = data.kept.counts.argsort(stable=True)
    rarity = by_rarity.argsort()[data.labels]
    rarest = rarity.new_full((count,), data.classes).scatter_reduce(0, groups, rarity, "amin")
    return by_rarity[rarest], sum_by_class(data.keys, groups, count) / count_by_class(groups, count)
