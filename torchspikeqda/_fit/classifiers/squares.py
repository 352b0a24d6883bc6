"""The base classifiers that are linear in the samples and in their squares along the discriminative spikes.

A discriminative spike is a direction along which a class's variance differs from what a linear rule expects.
A sample's *squares* are its squared projections on those directions. A *base classifier* is one of the many
whose weighted sum the head computes, and a `Family` holds several of them. The fit takes these steps:

1. `fit_squares` finds those directions, and the class means and covariance of the samples with their squares.
2. `Squares.families` builds the classifiers from that result.

Each fold of the cross-validation does both. The final fit can skip the search, and have `Squares.completed`
add the samples that the last fold held out.

Axes: K classes, p features of a sample, and S squares.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import places_of, take
from ..quadratic import source_classes
from ..training_set import TrainingSet
from .discriminative import Plan, find_directions
from .family import Directions, Family, SharedTerms
from .logistic import steps_family
from .regression import Design, Summary, linear_design, regress_labels
from .within_class import Covariance, Discriminant, discriminant, linear_and_cosine, trace_residuals


class Squares(NamedTuple):
    """The result of the search for discriminative spikes."""

    directions: Directions
    summary: Summary  # the class means and within-class covariance of the p + S features
    steps: list[Family]  # the classifier from a few steps of logistic regression, or empty if none were taken

    def families(self, data: TrainingSet) -> list[Family]:
        """LDA, the cosine classifier and ridge regression on the p + S features, then the logistic steps.

        The cosine classifier scores a class by the whitened sample's projection on the direction of the
        class's whitened mean.
        """
        means = self.summary.means
        sizes = data.effective_sizes  # each class's effective number of samples, [K]
        # From a few residuals of the p + S features, `discriminant` estimates how noisy the class means are.
        residuals = trace_residuals(data, means, widen=self.directions.appended)
        found = discriminant(means, self.summary.covariance.factor, residuals)
        bias, weights = linear_and_cosine([found], sizes)

        # The regression takes the classes as equally common, because the fit adds the priors at its end.
        equal_shares = torch.full_like(sizes, 1 / len(sizes))
        ridge_bias, ridge_weights = regress_labels(found, equal_shares)
        bias = torch.cat([bias, ridge_bias[None]])
        weights = torch.cat([weights, ridge_weights[None]])

        on_samples, on_squares = weights.tensor_split([data.width], dim=2)  # [3, K, p] and [3, K, S]
        closed_form = Family(
            names=["linear, squares", "cosine, squares", "ridge, squares"],
            bias=bias,
            linear=on_samples,
            shared=SharedTerms(readout=on_squares, directions=self.directions),
        )
        return [closed_form, *self.steps]

    def completed(self, data: TrainingSet, covariance: Covariance, seen: Tensor) -> "Squares":
        """A fold's directions and steps, with the summary of all the samples.

        Args:
            data: The whole training set.
            covariance: Its within-class covariance, with the fit's standard ridge.
            seen: The indices of the samples that the fold's summary already covers.
        """
        # Adding only the missing samples is faster than starting again: it saves a sixth of a fit on 5,000
        # samples in 100 classes.
        is_missing = torch.ones_like(data.labels).index_fill_(0, seen, 0)
        missing = places_of(is_missing)
        features = self.directions.appended(take(data.x, missing))
        summary = self.summary.with_samples(features, data.targets.part(missing), covariance)
        return self._replace(summary=summary)


def fit_squares(data: TrainingSet, covariance: Covariance, linear: Discriminant, plan: Plan) -> Squares:
    """Find the discriminative spikes, and take the logistic steps on their squares.

    `covariance` is the set's within-class covariance with the fit's standard ridge, and `linear` is the LDA
    under it. `plan` gives the sizes of the search, and the number of logistic steps.

    The search works on a `Design`, which is the matrix of the features so far. In each round it regresses the
    one-hot labels on the design, and adds the squares that explain the errors best.
    """
    # With two classes the errors are opposite, so only the first class's are searched.
    searched_classes = source_classes(data.classes)

    def errors_of(design: Design) -> Tensor:
        return design.errors()[:, :searched_classes]

    design = linear_design(data, covariance, plan.most_samples)
    directions, design, principal_axes = find_directions(data, design, errors_of, plan)
    steps = [steps_family(data, design, principal_axes, directions, linear, plan)] if plan.steps else []
    return Squares(directions=directions, summary=design.summary, steps=steps)
