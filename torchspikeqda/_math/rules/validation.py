"""Build a rule's members without each fold, and score the fold."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..covariance import Discriminant
from ..folds import deal_folds
from ..held_out import HeldOut
from ..indexing import take
from ..members.family import Family
from ..novelty import held_out_distances
from ..spectrum import Spectrum
from ..spikes import Spikes
from ..training_set import TrainingSet

# Called with a few words as each stage of a fit begins.
Progress = Callable[[str], object]


class Model(NamedTuple):
    """What a rule builds on one set of rows."""

    families: Sequence[Family]  # The first one's class directions are the spectrum's.
    spectrum: Spectrum
    spikes: Spikes
    discriminant: Discriminant  # at shrinkage 1


class Solution(NamedTuple):
    model: Model  # of all the rows
    weights: Tensor  # [M], the multiplier of each member of each family
    shares: Tensor  # [M], each member's part in the result, summing to one
    held_out: HeldOut | None  # with the weighted sum as its one member
    distances: Tensor | None  # the held-out rows' distances for the novelty score, [N, 2]


def validate(
    data: TrainingSet, build: Callable[[TrainingSet], Model], progress: Progress
) -> tuple[HeldOut, Tensor] | tuple[None, None]:
    """Held-out scores and distances, or None for both if the set is too small."""
    folds = deal_folds(data)
    if folds is None:
        return None, None
    scores, distances, scored = [], [], []
    for number, (part, index) in enumerate(folds.parts(data)):
        progress(f"fold {number + 1} of {len(folds.taken)}")
        model, rows = build(part), take(data.rows, index)
        scores.append(torch.cat([family.scores(rows) for family in model.families]))
        distances.append(held_out_distances(model.discriminant, model.spectrum, rows))
        scored.append(data.labels[index])
        del model, part
    labels = torch.cat(scored)
    # Where a fold is scored in part, fewer of a row's companions are beside it.
    share = len(labels) / sum(map(sum, folds.taken.values()))
    worth = 1 / (1 + share * (1 / data.kept_worth - 1))
    held_out = HeldOut(torch.cat(scores, 1), labels, folds.supply, worth, [len(fold) for fold in scored])
    return held_out, torch.cat(distances)
