"""Ridge regression of the one-hot labels on the samples and on their squares along some directions.

A sample's *square* along a direction is its squared projection on it. The search for such directions adds
squares to the features round by round, and regresses after each round:

1. `linear_design` makes the design matrix H, whose columns are at first only the samples' features.
2. `Design.errors` gives the errors of the regression on H, from which the search finds new directions.
3. `Design.widened` appends the squares along those directions to H.

The regression needs only H's class means and its within-class covariance. That is held as a `Covariance`,
which stands for scatter / freedom + ridge I. The *scatter* is the sum of the outer products of the residuals
from the class means, and `freedom` is its degrees of freedom. Only the Cholesky `factor` of the whole is
stored. The fit already has that factor for the samples' own features, so new columns extend it, and nothing
is factorized twice.

`Targets` holds the samples' labels and weights. Given a row of values for each class, `targets.expected`
gives each sample its class's row. A label may be *soft*, a distribution over the classes, and then gets that
mix of the rows. Residuals from such a mix of the class means miss a part of the within-class scatter, which
`targets.add_label_scatter` adds. For hard labels it does nothing.

Axes: N samples, K classes, p features of a sample, S squares, and q = p + S columns of H.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunks, divide, shares_of, spreading_keys, take
from ..constants import SQUARES_RIDGE
from ..linalg import extended_factor, gram, solve, symmetric_power, variance_floor
from ..moments import Targets, moments_of
from ..training_set import TrainingSet
from .columns import Columns, Residuals, add_product, left_product
from .within_class import Covariance, Discriminant, discriminant, within_class_covariance

_LEAST_SHARE = 1e-20  # This keeps the reciprocal of an empty class's share finite.


class Summary(NamedTuple):
    """The class means and the within-class covariance of the design matrix H."""

    totals: Tensor  # the weight of each class, [K]
    means: Tensor  # [K, q]
    scatter: Tensor  # the rows of the within-class scatter that belong to the squares, [S, q]
    covariance: Covariance  # of all q columns
    squares_ridge: float  # the ridge on the squares, as a multiple of that on the samples' features

    def with_samples(self, h: Tensor, targets: Targets, covariance: Covariance) -> "Summary":
        """The summary after n more samples are added.

        Args:
            h: Their rows [n, q] of H, which are overwritten.
            targets: Their labels and weights.
            covariance: That of the first p columns, which already covers both the old and the new samples.
        """
        added_totals = targets.totals(like=h)
        totals = self.totals + added_totals
        residual_sums = targets.sum_by_class(h) - added_totals[:, None] * self.means
        mean_shifts = divide(residual_sums, totals[:, None])

        # The new samples' scatter is taken about the old means, and then corrected for the means' shift.
        squares = slice(len(covariance.factor), None)  # the columns after the first p
        residuals = _subtract_class_means(h, targets, self.means)
        scatter = torch.addmm(self.scatter, targets.weighted(residuals[:, squares]).T, residuals)
        targets.add_label_scatter(scatter, self.means[:, squares], self.means)
        scatter.addmm_(residual_sums[:, squares].T, mean_shifts, alpha=-1)

        return self._replace(
            totals=totals,
            means=self.means + mean_shifts,
            scatter=scatter,
            covariance=_extended_covariance(covariance, scatter, self.squares_ridge),
        )


class Design(NamedTuple):
    """The design matrix H [N, q]. Each of its rows is held as its class's mean plus a residual."""

    # The residuals come in groups of columns: the samples' features, then each round's squares. A group is a
    # tensor, or a `Residuals` that computes its rows on demand.
    residuals: tuple[Columns, ...]
    targets: Targets  # the labels and weights of the rows
    summary: Summary  # holds the class means

    def projected(self, basis: Tensor) -> Tensor:
        """The coordinates [N, d] of the samples, without their squares, along d axes [d, p]."""
        sample_means = self.summary.means[:, : basis.shape[1]]
        coordinates_of_means = self.targets.expected(sample_means @ basis.T)
        # `add_product(values, groups, weights)` adds the groups' columns times weights.T to the values.
        return add_product(coordinates_of_means, self.residuals[:1], basis)

    def errors(self) -> Tensor:
        """The one-hot labels less their ridge regression on H, [N, K]."""
        summary = self.summary
        lda = discriminant(summary.means, summary.covariance.factor)  # linear discriminant analysis on H
        # The scatter was divided by its degrees of freedom, so the classes' weights are divided by them too.
        bias, weights = regress_labels(lda, shares=summary.totals / summary.covariance.freedom)

        # A sample's error is the error at its class's mean, less the prediction from its residual.
        errors_of_means = torch.addmm(bias, summary.means, weights.T).neg_()  # [K, K]
        errors_of_means.diagonal().add_(1)  # The one-hot labels of the K means are the identity matrix.
        return add_product(self.targets.expected(errors_of_means), self.residuals, -weights)

    def widened(self, columns: Tensor) -> "Design":
        """The design with s more columns [N, s] of squares, which are overwritten."""
        old = self.summary
        targets = self.targets
        new_means = divide(targets.sum_by_class(columns), old.totals[:, None])
        means = torch.cat([old.means, new_means], 1)
        new_residuals = _subtract_class_means(columns, targets, new_means)

        # The scatter gains s rows [s, q + s]: the new columns' products with the old ones and each other.
        weighted = targets.weighted(new_residuals)
        with_old_columns = [left_product(weighted.T, group) for group in self.residuals]
        with_each_other = gram(targets.weighted(new_residuals, power=0.5))  # `gram(X)` is X'X.
        new_rows = torch.cat([*with_old_columns, with_each_other], 1)
        targets.add_label_scatter(new_rows, new_means, means)  # the part that is due to soft labels, if any

        covariance = _extended_covariance(old.covariance, new_rows, old.squares_ridge)
        scatter = _extended_scatter(old.scatter, new_rows)
        summary = old._replace(means=means, scatter=scatter, covariance=covariance)
        return Design(residuals=(*self.residuals, new_residuals), targets=targets, summary=summary)


def linear_design(data: TrainingSet, covariance: Covariance, most_samples: int) -> Design:
    """The design matrix of at most `most_samples` samples, before any squares are added.

    `covariance` is the within-class covariance of the whole training set, with its ridge.

    *Moments* are the classes' total weights and means, and the within-class scatter. Three nested sets of
    samples have moments here, from the largest to the smallest:

    - `data.moments` cover the whole set. If `data.is_past_budget`, that includes samples which did not fit
      into memory, and of which only these sums remain.
    - `data.kept` cover the samples in memory that are not held out, whose indices are `data.active`.
    - `own_moments` cover the design's samples, which are a subset of those if there are too many.

    If the design lacks some of the set's samples, its rows are shifted and linearly transformed to have the
    whole set's class means and within-class covariance. A linear discriminant on the design then equals that
    on the whole set.
    """
    is_subset = len(data.active) > most_samples
    index = _spread_subset(data, most_samples) if is_subset else data.active
    targets = data.targets.part(index)

    residuals: Columns
    if is_subset or data.is_past_budget:
        samples = take(data.x, index)
        own_moments = moments_of(samples, targets) if is_subset else data.kept
        residuals = _subtract_class_means(samples, targets, own_moments.means)
        # `in_memory` gives a copy of `data` with these moments, so this is the design's own covariance.
        own_covariance = within_class_covariance(data.in_memory(own_moments))
        _change_covariance(residuals, present=own_covariance, wanted=covariance)
        # That gives the rows the whole set's covariance, so its factor applies. The squares are summed over
        # these rows alone, so the degrees of freedom and the ridge remain the design's own.
        covariance = own_covariance._replace(factor=covariance.factor)
    else:
        # The design has the whole set. To save a copy of a large one, its residuals are computed on demand.
        own_moments = data.kept
        on_demand = Residuals(x=data.x, indices=index, targets=targets, means=own_moments.means)
        residuals = on_demand.stored_if_small()

    summary = Summary(
        totals=own_moments.totals,
        means=data.moments.means,  # A row is a mean plus a residual, so this moves the rows to these means.
        scatter=data.x[:0],  # With no squares yet, this is [0, p].
        covariance=covariance,
        squares_ridge=SQUARES_RIDGE,
    )
    return Design(residuals=(residuals,), targets=targets, summary=summary)


def regress_labels(found: Discriminant, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] of the ridge regression of the one-hot labels on the features.

    Let A [q, q] be the within-class covariance with its ridge, M [K, q] the class means less the overall
    mean, and D the diagonal matrix of the classes' `shares` [K] of the samples, which need not sum to 1. The
    total covariance is T = A + M' D M. By Woodbury's identity, the weights are

        D M T^-1 = (D^-1 + M A^-1 M')^-1 M A^-1.

    `found` is the linear discriminant analysis under A = L L'. It already holds the class means, less a
    common origin, times L'^-1 (as `whitened`) and times A^-1 (as `linear`). So only a K x K system remains.
    """
    frequencies = shares_of(shares)  # scaled to sum to 1
    whitened_means = found.whitened - found.whitened.T @ frequencies  # M L'^-1
    solved_means = found.linear - found.linear.T @ frequencies  # M A^-1

    system = whitened_means @ whitened_means.T
    diagonal = system.diagonal()
    # Raise the diagonal by a tiny fraction, so that rounding cannot make the system indefinite.
    diagonal.mul_(1 + variance_floor(system))
    diagonal.add_(shares.clamp(min=_LEAST_SHARE).reciprocal())
    weights = solve(solved_means.T, torch.linalg.cholesky_ex(system).L).T

    # At the overall mean, the regression predicts the classes' frequencies.
    overall_mean = found.means.T @ frequencies
    bias = frequencies.addmv(weights, overall_mean, alpha=-1)
    return bias, weights


def _spread_subset(data: TrainingSet, count: int) -> Tensor:
    """Ascending indices [count] of training samples, which are spread evenly over each class."""
    # However many of the lowest keys are taken, their samples lie at about equal steps through each class.
    order = spreading_keys(data.labels[data.active], data.classes).argsort(stable=True)
    return data.active[order[:count]].sort().values


def _subtract_class_means(values: Tensor, targets: Targets, means: Tensor) -> Tensor:
    """Turn values [N, q] into their residuals from the class means [K, q], in place, and return them."""
    targets.add_expected(values, means, sign=-1)
    return values


def _change_covariance(residuals: Tensor, present: Covariance, wanted: Covariance) -> None:
    """Map residuals [N, p] linearly, in place, from their present covariance to the wanted one."""
    # `symmetric_power` raises a covariance, which is given by its Cholesky factor, to a power.
    transform = symmetric_power(present.factor, -0.5) @ symmetric_power(wanted.factor, 0.5)
    for chunk in chunks(*residuals.shape):
        residuals[chunk] = residuals[chunk] @ transform


def _extended_covariance(covariance: Covariance, new_rows: Tensor, squares_ridge: float) -> Covariance:
    """A covariance of q columns with s more, given their rows [s, q + s] of the within-class scatter."""
    old_width = len(covariance.factor)
    with_old_columns, with_each_other = (new_rows / covariance.freedom).tensor_split([old_width], dim=1)
    ridge = squares_ridge * covariance.ridge
    factor = extended_factor(covariance.factor, with_old_columns, with_each_other, ridge)
    return covariance._replace(factor=factor)


def _extended_scatter(old_rows: Tensor, new_rows: Tensor) -> Tensor:
    """The squares' rows [S + s, q + s] of the scatter, from old ones [S, q] and new ones [s, q + s]."""
    old_squares, old_width = old_rows.shape
    # The scatter is symmetric, so the new rows also hold the old rows' new columns.
    new_columns = new_rows[:, old_width - old_squares : old_width].T
    return torch.cat([torch.cat([old_rows, new_columns], 1), new_rows])
