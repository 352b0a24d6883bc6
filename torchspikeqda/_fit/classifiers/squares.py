"""The base classifiers that are linear in the samples and in their squares along the discriminative spikes.

A discriminative spike is a direction along which a class's variance differs from what a linear rule expects.
A sample's *squares* are its squared projections on those directions. The head computes a weighted sum of many
*base classifiers*, and a `Family` holds the coefficients of several. The fit takes these steps:

1. `fit_squares` finds those directions, and the class means and covariance of the samples with their squares.
   It may also fit a logistic regression on those features, by a few gradient *steps*.
2. `Squares.families` builds the classifiers from that result.

Each fold of the cross-validation does both. To save time, the final fit can reuse the last fold's result in
place of step 1. `Squares.completed` then adds the samples that this fold held out.

LDA is linear discriminant analysis, and a fitted one is a `Discriminant`. A `Covariance` is a within-class
covariance plus a ridge, and is held as its Cholesky `factor`.

Axes: K classes, p = `data.width` features of a sample, and S squares.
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

    directions: Directions  # Its method `appended` takes samples [n, p] and appends their squares.
    summary: Summary  # the class means and within-class covariance of the p + S features
    steps: list[Family]  # the classifier from a few steps of logistic regression, or empty if none were taken

    def families(self, data: TrainingSet) -> list[Family]:
        """LDA, the cosine classifier and ridge regression on the p + S features, then the logistic steps.

        The cosine classifier scores a class by the whitened sample's projection on the direction of the
        class's whitened mean.
        """
        means = self.summary.means
        sizes = data.effective_sizes  # each class's effective number of samples, [K]
        # A small class has a noisy mean, which lowers its score. LDA's bias corrects for that, using the
        # classes' sizes and a noise level that is estimated from a few samples' residuals.
        residuals = trace_residuals(data, means, widen=self.directions.appended)
        lda = discriminant(means, self.summary.covariance.factor, residuals)
        bias, weights = linear_and_cosine([lda], sizes)  # [2, K] and [2, K, p + S]

        # The ridge regression of the one-hot labels is derived from the LDA. It takes the classes as equally
        # common, because the fit adds the priors at its end.
        equal_shares = torch.full_like(sizes, 1 / len(sizes))
        ridge_bias, ridge_weights = regress_labels(lda, equal_shares)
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
        """Update a fold's summary to cover all the samples. Its directions and steps stay as they are.

        Args:
            data: The whole training set.
            covariance: That of the whole set's p features.
            seen: The indices of the samples that the fold's summary already covers.
        """
        # Adding only the missing samples is faster than starting again: it saves a sixth of a fit's time on
        # 5,000 samples in 100 classes.
        is_missing = torch.ones_like(data.labels).index_fill_(0, seen, 0)
        missing = places_of(is_missing)  # their indices
        features = self.directions.appended(take(data.x, missing))
        summary = self.summary.with_samples(features, data.targets.part(missing), covariance)
        return self._replace(summary=summary)


def fit_squares(data: TrainingSet, covariance: Covariance, linear: Discriminant, plan: Plan) -> Squares:
    """Find the discriminative spikes, and take the logistic steps on their squares.

    `covariance` is that of the set's p features, and `linear` is the LDA under it, from which the logistic
    steps start. `plan` gives the sizes of the search, and the number of those steps.

    The search works on a `Design`, which is the matrix of the features so far. In each round it regresses the
    one-hot labels on the design, and adds the squares that explain the errors best.
    """
    # This is K, or 1 if K is 2. Two classes' errors are the negatives of each other, and would give the same
    # directions.
    searched_classes = source_classes(data.classes)

    def errors_of(design: Design) -> Tensor:
        return design.errors()[:, :searched_classes]

    design = linear_design(data, covariance, plan.most_samples)
    directions, design, principal_axes = find_directions(data, design, errors_of, plan)
    steps = [steps_family(data, design, principal_axes, directions, linear, plan)] if plan.steps else []
    return Squares(directions=directions, summary=design.summary, steps=steps)
