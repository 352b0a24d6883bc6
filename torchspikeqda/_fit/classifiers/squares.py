"""Base classifiers that are linear in the samples and in their squares along the discriminative spikes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import places_of, take
from ..quadratic import source_classes
from ..training_set import TrainingSet
from .discriminative import Plan, find_directions
from .family import Directions, Family, SharedTerms
from .logistic import steps_family
from .regression import Summary, linear_design, regress_labels
from .within_class import Covariance, Discriminant, discriminant, linear_and_cosine, trace_residuals


class Squares(NamedTuple):
    """What one fold found. The final fit can keep its directions and its logistic steps."""

    directions: Directions
    summary: Summary
    steps: list[Family]

    def families(self, data: TrainingSet) -> list[Family]:
        """The linear, cosine and ridge classifiers, and the logistic steps."""
        means = self.summary.means
        residuals = trace_residuals(data, means, self.directions.appended)
        found = discriminant(means, self.summary.covariance.factor, residuals)
        sizes = data.effective_sizes
        bias, weights = linear_and_cosine([found], sizes)
        # The ridge takes the classes as equally common, because the priors come last.
        ridge_bias, ridge_weights = regress_labels(found, torch.full_like(sizes, 1 / len(sizes)))
        bias = torch.cat([bias, ridge_bias[None]])
        weights = torch.cat([weights, ridge_weights[None]])
        linear, readout = weights.tensor_split([data.width], 2)
        names = ["linear, squares", "cosine, squares", "ridge, squares"]
        return [Family(names, bias, linear, shared=SharedTerms(readout, self.directions)), *self.steps]

    def completed(self, data: TrainingSet, covariance: Covariance, seen: Tensor) -> "Squares":
        """The same directions and steps, with the moments of all the samples and not only of those `seen`."""
        # Adding only the missing samples is faster than starting again: it saves a sixth of a fit on 5,000
        # samples in 100 classes.
        index = places_of(torch.ones_like(data.labels).index_fill_(0, seen, 0))
        h = self.directions.appended(take(data.x, index))
        return self._replace(summary=self.summary.with_samples(h, data.targets.part(index), covariance))


def fit_squares(data: TrainingSet, covariance: Covariance, linear: Discriminant, plan: Plan) -> Squares:
    """Find the discriminative spikes. `covariance` and `linear` are the set's, at shrinkage 1."""
    sources = source_classes(data.classes)
    design = linear_design(data, covariance, plan.most_samples)
    directions, design, axes = find_directions(data, design, lambda one: one.errors()[:, :sources], plan)
    steps = [steps_family(data, design, axes, directions, linear, plan)] if plan.steps else []
    return Squares(directions, design.summary, steps)
