"""Score rows under members that did not see them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .form import Members, member_scores
from .indexing import count_by_class, place_in_class, sum_by_class
from .training_set import TrainingSet

_FOLDS = 5
_FEWEST_ROWS = 8
_ENOUGH_ROWS = 1600
_MOST_SCORES = 2**22  # rows times classes


class HeldOut(NamedTuple):
    scores: Tensor  # [M, N, K]
    labels: Tensor  # [N]
    supply: Tensor  # [K], the rows that each class could have had held out

    def summed(self, weights: Tensor) -> "HeldOut":
        return self._replace(scores=torch.tensordot(weights, self.scores, 1)[None])

    def balanced_errors(self) -> Tensor:
        """Each member's error rate [M] if all classes were equally common."""
        weights = 1 / self.supply[self.labels]
        return ((self.scores.argmax(2) != self.labels) * weights).sum(1) / weights.sum()

    def accuracy_and_loss(self, priors: Tensor) -> Tensor:
        """[2], for the first member plus the log priors, on classes that are as common as the priors say."""
        logits = self.scores[0] + priors.clamp(min=torch.finfo(priors.dtype).tiny).log()
        weights = priors[self.labels] / self.supply[self.labels]
        correct = (logits.argmax(1) == self.labels).to(weights.dtype)
        outcomes = torch.stack([correct, F.cross_entropy(logits, self.labels, reduction="none")])
        return outcomes @ weights / weights.sum()


def score_held_out(data: TrainingSet, build: Callable[[TrainingSet], Sequence[Members]]) -> HeldOut | None:
    """Hold out one fold after another until there are enough rows. None if the set is too small."""
    counts = count_by_class(data.labels, data.classes)
    supply = counts * (counts > 1)
    available = int(supply.sum())
    if available < _FEWEST_ROWS or (supply > 0).sum() < 2:
        return None
    wanted = min(_ENOUGH_ROWS, _MOST_SCORES // data.classes)
    folds = max(_FOLDS, available // wanted)
    # Rows are sorted by key, so a fold takes near and far rows alike. Each class starts at another
    # fold, in an order that does not depend on its name.
    starts = sum_by_class(data.keys, data.labels, data.classes).argsort(stable=True).argsort()
    dealt = (place_in_class(data.labels, data.classes) + starts[data.labels]) % folds
    dealt.masked_fill_(supply[data.labels] == 0, -1)
    scores, labels = [], []
    for fold in range(folds):
        mask = dealt == fold
        if not mask.any():
            continue
        rows = data.rows[mask]
        scores.append(torch.cat([member_scores(family, rows) for family in build(data.without(mask))]))
        labels.append(data.labels[mask])
        if sum(map(len, labels)) >= 0.9 * wanted:
            break
    return HeldOut(torch.cat(scores, 1), torch.cat(labels), supply.to(data.rows.dtype))
