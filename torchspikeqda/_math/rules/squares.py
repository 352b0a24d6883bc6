"""The blend's members on discriminative spikes, across the folds and the final fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..covariance import Covariance, Discriminant
from ..discriminative import Directions, Plan, find_directions, linear_design, with_squares
from ..indexing import take, true_places
from ..members.family import Family
from ..members.squares import design_probes, squares_family, steps_family
from ..regression import Widened
from ..training_set import TrainingSet
from .validation import Progress

# Members from this share of the rows serve for them all.
_NEARLY_ALL = 0.95


class Found(NamedTuple):
    """What one fold found. The final fit can keep its directions and steps."""

    directions: Directions
    summary: Widened
    probes: Tensor
    steps: list[Family]
    active: Tensor  # indices of the rows that it was found on

    def families(self, data: TrainingSet) -> list[Family]:
        return [squares_family(self.summary, self.probes, self.directions, data.evidence), *self.steps]


def find(
    data: TrainingSet, covariance: Covariance, linear: Discriminant, plan: Plan, progress: Progress
) -> Found:
    """`covariance` and `linear` are the set's, at shrinkage 1."""
    progress("discriminative spikes")
    directions, design, axes = find_directions(
        data, linear_design(data, covariance, plan.most_rows), linear, plan
    )
    progress("members on their squares")
    probes = design_probes(design)
    steps = [steps_family(design, axes, directions, linear, data.evidence, plan.steps)] if plan.steps else []
    return Found(directions, design.summary, probes, steps, data.active)


def completed(found: Found, data: TrainingSet, covariance: Covariance, plan: Plan) -> Found | None:
    """What was found without a fold, with the moments of the whole set. None if it is better found anew."""
    if data.groups is None and len(found.active) > _NEARLY_ALL * len(data.rows):
        return found
    if data.moments is not data.kept:  # Past the memory budget the kept rows are too scarce to spare a fold.
        return None
    if len(data.rows) > plan.most_rows:  # The design is a moved sample.
        design = with_squares(linear_design(data, covariance, plan.most_rows), found.directions)
        return found._replace(summary=design.summary, probes=design_probes(design))
    held_out = torch.ones_like(data.labels, dtype=torch.bool).index_fill_(0, found.active, False)
    index = true_places(held_out, len(data.rows) - len(found.active))
    rows = found.directions.widen(take(data.rows, index))
    return found._replace(summary=found.summary.with_rows(rows, data.labels[index], covariance))
