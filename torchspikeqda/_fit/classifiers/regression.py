"""Ridge regression of the labels on the samples and their squared projections.

It reuses the Cholesky factor of the within-class covariance.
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


class Summary(NamedTuple):
    """The class means and within-class covariance of H = [samples, squares], which has q = p + S features."""

    totals: Tensor  # [K]
    means: Tensor  # [K, q]
    scatter: Tensor  # the squares' part of the within-class scatter, [S, q]
    covariance: Covariance
    squares_ridge: float  # relative to that of the samples

    def extended(self, covariance: Covariance, scatter: Tensor) -> Covariance:
        """A covariance with more features, given their rows [S, q + S] of the within-class scatter."""
        cross, own = (scatter / covariance.freedom).tensor_split([len(covariance.factor)], 1)
        ridge = self.squares_ridge * covariance.ridge
        return covariance._replace(factor=extended_factor(covariance.factor, cross, own, ridge))

    def with_samples(self, h: Tensor, targets: Targets, covariance: Covariance) -> "Summary":
        """Add rows [n, q] of H, which are overwritten. `covariance` is of all samples, without squares."""
        squares = slice(len(covariance.factor), None)
        added = targets.totals(h)
        totals = self.totals + added
        moved = targets.sum_by_class(h) - added[:, None] * self.means
        shift = divide(moved, totals[:, None])
        targets.add_expected(h, self.means, -1)
        # The new samples' scatter is taken about the old means, and then corrected for the means' shift.
        scatter = torch.addmm(self.scatter, targets.weighted(h[:, squares]).T, h)
        targets.add_label_scatter(scatter, self.means[:, squares], self.means)
        scatter.addmm_(moved[:, squares].T, shift, alpha=-1)
        covariance = self.extended(covariance, scatter)
        return Summary(totals, self.means + shift, scatter, covariance, self.squares_ridge)


class Design(NamedTuple):
    """The design matrix H [N, q], as class means plus residuals."""

    residuals: tuple[Columns, ...]  # groups of columns: the samples, then each round's squares
    targets: Targets
    summary: Summary

    def projected(self, basis: Tensor) -> Tensor:
        """The samples' products [N, d] with a basis [d, p]."""
        means = self.summary.means[:, : basis.shape[1]]
        return add_product(self.targets.expected(means @ basis.T), self.residuals[:1], basis)

    def widened(self, columns: Tensor) -> "Design":
        """The design with more features [N, S], which are overwritten. The factor grows by as many rows."""
        old = self.summary
        targets = self.targets
        new_means = divide(targets.sum_by_class(columns), old.totals[:, None])
        means = torch.cat([old.means, new_means], 1)
        targets.add_expected(columns, new_means, -1)
        weighted = targets.weighted(columns)
        crosses = [left_product(weighted.T, part) for part in self.residuals]
        rows = torch.cat([*crosses, gram(targets.weighted(columns, 0.5))], 1)
        targets.add_label_scatter(rows, new_means, means)
        squares, width = old.scatter.shape
        above = torch.cat([old.scatter, rows[:, width - squares : width].T], 1)
        covariance = old.extended(old.covariance, rows)
        summary = old._replace(means=means, scatter=torch.cat([above, rows]), covariance=covariance)
        return Design((*self.residuals, columns), targets, summary)

    def errors(self) -> Tensor:
        """[N, K]: the labels minus their ridge regression on H."""
        summary = self.summary
        found = discriminant(summary.means, summary.covariance.factor)
        bias, linear = regress_labels(found, summary.totals / summary.covariance.freedom)
        class_errors = torch.addmm(bias, summary.means, linear.T).neg_()
        class_errors.diagonal().add_(1)
        return add_product(self.targets.expected(class_errors), self.residuals, -linear)


def linear_design(data: TrainingSet, covariance: Covariance, most_samples: int) -> Design:
    """The design matrix of at most `most_samples` samples, before any squares are added.

    `covariance` is that of all the samples, at shrinkage 1. A subset is transformed to have the class means
    and the within-class covariance of all the samples. The linear part of a regression on it then equals that
    on the whole set.
    """
    index = data.active
    is_subset = len(index) > most_samples
    if is_subset:
        order = spreading_keys(data.labels[index], data.classes).argsort(stable=True)
        index = index[order[:most_samples]].sort().values
    targets = data.targets.part(index)
    residuals: Columns
    if is_subset or data.is_past_budget:
        residuals = take(data.x, index)
        moments = moments_of(residuals, targets) if is_subset else data.kept
        targets.add_expected(residuals, moments.means, -1)
        own = within_class_covariance(data.in_memory(moments))
        stretch = symmetric_power(own.factor, -0.5) @ symmetric_power(covariance.factor, 0.5)
        covariance = own._replace(factor=covariance.factor)
        for chunk in chunks(*residuals.shape):
            residuals[chunk] = residuals[chunk] @ stretch
    else:
        moments = data.kept
        residuals = Residuals(data.x, index, targets, moments.means).stored_if_small()
    summary = Summary(moments.totals, data.moments.means, data.x[:0], covariance, SQUARES_RIDGE)
    return Design((residuals,), targets, summary)


def regress_labels(found: Discriminant, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that predict one-hot labels, in classes with these shares D [K].

    The total covariance is T = A + M' D M, for A the shrunk within-class one and M the centered class means.
    By Woodbury's identity the weights are D M T^-1 = (D^-1 + M A^-1 M')^-1 M A^-1.
    """
    frequencies = shares_of(shares)
    whitened = found.whitened - found.whitened.T @ frequencies
    linear = found.linear - found.linear.T @ frequencies
    inner = whitened @ whitened.T
    inner.diagonal().mul_(1 + variance_floor(inner)).add_(shares.clamp(min=1e-20).reciprocal())
    weights = solve(linear.T, torch.linalg.cholesky_ex(inner).L).T
    return frequencies.addmv(weights, found.means.T @ frequencies, alpha=-1), weights
