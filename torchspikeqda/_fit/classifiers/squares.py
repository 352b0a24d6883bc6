"""Base classifiers that are linear in the samples and in their squares along the discriminative spikes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import spread_evenly, take, true_places
from ..training_set import TrainingSet
from .discriminative import Plan, find_directions, widened
from .family import Directions, Family, SharedTerms
from .logistic import steps_family
from .pooled import Covariance, Discriminant, discriminant, linear_and_cosine
from .regression import Design, Summary, linear_design, regress_labels

_TRACE_SAMPLES = 32
_NEARLY_ALL = 0.95  # Classifiers from this share of the samples serve for them all.


class Squares(NamedTuple):
    """What one fold found. The final fit can keep its directions and its logistic steps."""

    directions: Directions
    summary: Summary
    residuals: Tensor  # that estimate tr(A^-1 S)
    steps: list[Family]
    active: Tensor  # indices of the samples that it was found on

    def families(self, data: TrainingSet) -> list[Family]:
        """The linear, cosine and ridge classifiers, and the logistic steps."""
        found = discriminant(self.summary.means, self.summary.covariance.factor, self.residuals)
        sizes = data.effective_sizes
        bias, weights = linear_and_cosine(found, sizes)
        # The ridge takes the classes as equally common, because the priors come last.
        ridge_bias, ridge_weights = regress_labels(found, torch.full_like(sizes, 1 / len(sizes)))
        bias = torch.cat([bias, ridge_bias[None]])
        weights = torch.cat([weights, ridge_weights[None]])
        linear, readout = weights.split([data.x.shape[1], len(self.directions.mixing)], 2)
        names = [f"{kind}, squares" for kind in ("linear", "cosine", "ridge")]
        return [Family(names, bias, linear, shared=SharedTerms(readout, self.directions)), *self.steps]

    def completed(self, data: TrainingSet, covariance: Covariance, plan: Plan) -> "Squares | None":
        """The same directions with the moments of the whole set. None if they are better found anew."""
        if data.groups is None and len(self.active) > _NEARLY_ALL * len(data.x):
            return self
        # Past the memory budget the samples are too scarce to spare a fold.
        if data.is_past_budget:
            return None
        if len(data.x) > plan.most_samples:  # The design is a moved subset.
            design = widened(linear_design(data, covariance, plan.most_samples), self.directions)
            return self._replace(summary=design.summary, residuals=_trace_residuals(design))
        held_out = torch.ones_like(data.labels, dtype=torch.bool).index_fill_(0, self.active, False)
        index = true_places(held_out, len(data.x) - len(self.active))
        x = take(data.x, index)
        h = torch.cat([x, self.directions.squares(x)], 1)
        return self._replace(summary=self.summary.with_samples(h, data.targets.part(index), covariance))


def fit_squares(data: TrainingSet, covariance: Covariance, linear: Discriminant, plan: Plan) -> Squares:
    """`covariance` and `linear` are the set's, at shrinkage 1."""
    directions, design, axes = find_directions(
        data, linear_design(data, covariance, plan.most_samples), linear, plan
    )
    residuals = _trace_residuals(design)
    steps = [steps_family(data, design, axes, directions, linear, plan)] if plan.steps else []
    return Squares(directions, design.summary, residuals, steps, data.active)


def _trace_residuals(design: Design) -> Tensor:
    """A few residuals r, from near to far, whose summed r' A^-1 r gives tr(A^-1 S)."""
    chosen = spread_evenly(design.residuals[0].norm(dim=1).argsort(stable=True), _TRACE_SAMPLES)
    part = design.targets.part(chosen)
    residuals = torch.cat([take(block, chosen) for block in design.residuals], 1)
    stretch = design.summary.totals.sum() / part.totals(residuals).sum() / design.summary.covariance.freedom
    return part.weighted(residuals, 0.5) * stretch.sqrt()
