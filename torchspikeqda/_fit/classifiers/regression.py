"""Ridge regression of the labels on the samples and their squares, from the pooled covariance's factor."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunks, count_by_class, divide, place_in_class, take
from ..constants import TUNED
from ..linalg import extended_factor, gram, solve, symmetric_power, variance_floor
from ..moments import Targets, moments_of
from ..training_set import TrainingSet
from .pooled import Covariance, Discriminant, pooled_covariance


class Summary(NamedTuple):
    """The class means and pooled covariance of H = [samples, squares], which has q = p + S features."""

    totals: Tensor  # [K]
    means: Tensor  # [K, q]
    scatter: Tensor  # the squares' part of the pooled scatter, [S, q]
    covariance: Covariance
    squares_ridge: float  # relative to that of the samples

    def extended(self, covariance: Covariance, scatter: Tensor) -> Covariance:
        """A covariance with more features, given their rows [S, q + S] of the pooled scatter."""
        factor, freedom, ridge = covariance
        cross, own = (scatter / freedom).split([scatter.shape[1] - len(scatter), len(scatter)], 1)
        return Covariance(extended_factor(factor, cross, own, self.squares_ridge * ridge), freedom, ridge)

    def with_samples(self, h: Tensor, targets: Targets, covariance: Covariance) -> "Summary":
        """Add rows [n, q] of H, which are overwritten. `covariance` is of all samples, without squares."""
        features = h.shape[1] - len(self.scatter)
        added = targets.totals(h)[:, None]
        totals = self.totals[:, None] + added
        shift = divide(targets.sum_by_class(h) - added * self.means, totals)
        targets.add_expected(h, self.means, -1)
        # About the old means, the new samples overstate the scatter by what the means then move.
        scatter = torch.addmm(self.scatter, targets.weighted(h[:, features:]).T, h)
        targets.add_label_scatter(scatter, self.means[:, features:], self.means)
        scatter.addmm_((shift[:, features:] * totals).T, shift, alpha=-1)
        return Summary(
            totals[:, 0], self.means + shift, scatter, self.extended(covariance, scatter), self.squares_ridge
        )


class Design(NamedTuple):
    """The design matrix H [N, q], as class means plus residuals."""

    residuals: tuple[Tensor, ...]  # blocks of columns: the samples, then each round's squares
    targets: Targets
    summary: Summary

    def projected(self, basis: Tensor) -> Tensor:
        """The samples' products [N, d] with a basis [d, p]."""
        means = self.summary.means[:, : basis.shape[1]]
        return self.targets.expected(means @ basis.T).addmm_(self.residuals[0], basis.T)

    def widened(self, columns: Tensor) -> "Design":
        """The design with more features [N, S], which are overwritten. The factor grows by a block."""
        totals, means, scatter, covariance, ridge = self.summary
        targets = self.targets
        new_means = divide(targets.sum_by_class(columns), totals[:, None])
        targets.add_expected(columns, new_means, -1)
        weighted = targets.weighted(columns)
        means = torch.cat([means, new_means], 1)
        new = columns.shape[1]
        block = torch.cat(
            [*(weighted.T @ old for old in self.residuals), gram(targets.weighted(columns, 0.5))], 1
        )
        targets.add_label_scatter(block, new_means, means)
        scatter = torch.cat([torch.cat([scatter, block[:, -new - len(scatter) : -new].T], 1), block])
        summary = Summary(totals, means, scatter, self.summary.extended(covariance, block), ridge)
        return Design((*self.residuals, columns), targets, summary)

    def errors(self, found: Discriminant) -> Tensor:
        """[N, K]: the labels minus their ridge regression on H, whose discriminant is given."""
        bias, linear = regress_labels(found, self.summary.totals / self.summary.covariance.freedom)
        class_errors = torch.addmm(bias, self.summary.means, linear.T).neg_()
        class_errors.diagonal().add_(1)
        errors = self.targets.expected(class_errors)
        widths = [block.shape[1] for block in self.residuals]
        for block, weights in zip(self.residuals, linear.split(widths, 1), strict=True):
            errors.addmm_(block, weights.T, alpha=-1)
        return errors


def linear_design(data: TrainingSet, covariance: Covariance, most_samples: int) -> Design:
    """The samples whose squares are taken. `covariance` is that of every sample, at shrinkage 1.

    Where they are only a subset, they are moved to have the class means and the pooled covariance of all the
    samples. Whatever is linear in them then carries the information of the samples that are gone.
    """
    index = data.active
    moments = data.kept
    if len(index) > most_samples:
        index = index[_even_subset(data.labels[index], data.classes, most_samples)]
    x = take(data.x, index)
    targets = data.targets.part(index)
    stretch = None
    if len(index) < len(data.active):
        moments = moments_of(x, targets)
    if len(index) < len(data.active) or data.is_past_budget:
        own = pooled_covariance(moments, data.efficiency.kept, data.features)
        stretch = symmetric_power(own.factor, -0.5) @ symmetric_power(covariance.factor, 0.5)
        covariance = own._replace(factor=covariance.factor)
    targets.add_expected(x, moments.means, -1)
    if stretch is not None:
        for block in chunks(*x.shape):
            x[block] = x[block] @ stretch
    summary = Summary(moments.totals, data.moments.means, x[:0], covariance, TUNED.squares_ridge)
    return Design((x,), targets, summary)


def regress_labels(found: Discriminant, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that predict one-hot labels, in classes with these shares D [K].

    The total covariance is T = A + M' D M, for A the shrunk pooled one and M the centered class means. By
    Woodbury's identity the weights are D M T^-1 = (D^-1 + M A^-1 M')^-1 M A^-1.
    """
    frequencies = shares / shares.sum()
    whitened = found.whitened - frequencies @ found.whitened
    linear = found.linear - frequencies @ found.linear
    inner = whitened @ whitened.T
    inner.diagonal().mul_(1 + variance_floor(inner)).add_(shares.clamp(min=1e-20).reciprocal())
    weights = solve(linear.T, torch.linalg.cholesky_ex(inner).L).T
    return frequencies.addmv(weights, found.means.T @ frequencies, alpha=-1), weights


def _even_subset(sorted_labels: Tensor, classes: int, count: int) -> Tensor:
    """Indices of `count` samples, near and far alike, with at least one of each class."""
    places = place_in_class(sorted_labels, classes)
    sizes = count_by_class(sorted_labels, classes)
    # Multiples of the golden ratio spread evenly, however many of them are taken.
    turns = (places * 40_503 % 65_536).masked_fill(places == sizes[sorted_labels] // 2, -1)
    return turns.argsort(stable=True)[:count].sort().values


def split_like(values: Tensor, columns: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Values [K, q], split into the widths of a design's groups of columns."""
    return values.split([part.shape[1] for part in columns], 1)
