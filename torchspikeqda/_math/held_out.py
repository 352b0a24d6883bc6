"""Scores of rows under members that did not see them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class HeldOut(NamedTuple):
    scores: Tensor  # [M, N, K]
    labels: Tensor  # [N]
    supply: Tensor  # [K], the rows that each class could have had held out
    worth: Tensor  # [K], the independent rows that one of a class's scored rows stands for
    fold_sizes: list[int]  # the rows come fold by fold

    def summed(self, weights: Tensor) -> "HeldOut":
        return self._replace(scores=torch.tensordot(weights, self.scores, 1)[None])

    def summed_in_turn(self, weigh: Callable[["HeldOut"], Tensor]) -> "HeldOut":
        """`summed`, but each fold with the weights that the other folds choose."""
        scores, labels = self.scores.split(self.fold_sizes, 1), self.labels.split(self.fold_sizes)
        sums = []
        for fold, own in enumerate(scores):
            others = self._replace(
                scores=torch.cat(scores[:fold] + scores[fold + 1 :], 1),
                labels=torch.cat(labels[:fold] + labels[fold + 1 :]),
            )
            sums.append(torch.tensordot(weigh(others), own, 1))
        return self._replace(scores=torch.cat(sums)[None])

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
