"""Ridge regression on rows and their squares, from the factor of their pooled covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .covariance import Covariance, Discriminant
from .indexing import add_class_rows, count_by_class, sum_by_class, take
from .linalg import add_lower_product, extended_factor, mirror, variance_floor, weigh, whiten

_SQUARES_RIDGE = 0.5  # times the rows' own


class Widened(NamedTuple):
    """The class means and pooled covariance of H = [rows, squares], which has q = p + S features."""

    counts: Tensor  # [K]
    means: Tensor  # [K, q]
    scatter: Tensor  # the squares' part of the pooled scatter, [S, q]
    covariance: Covariance

    @property
    def shares(self) -> Tensor:
        """D, [K]."""
        return self.counts / self.covariance.freedom

    def with_rows(self, rows: Tensor, labels: Tensor, covariance: Covariance) -> "Widened":
        """Add rows [n, q] of H, which are overwritten. `covariance` is of all the rows, without squares."""
        classes, features = len(self.counts), len(covariance.factor)
        added = count_by_class(labels, classes).to(rows.dtype)[:, None]
        add_class_rows(rows, self.means, labels, -1)
        # About the old means, the new rows overstate the scatter by what the means then move.
        counts = self.counts[:, None] + added
        shift = sum_by_class(rows, labels, classes) / counts
        scatter = torch.addmm(self.scatter, rows[:, features:].T, rows)
        scatter.addmm_((shift[:, features:] * counts).T, shift, alpha=-1)
        return Widened(counts[:, 0], self.means + shift, scatter, _extended(covariance, scatter))


class Design(NamedTuple):
    """The features H [N, q] of labelled rows, as class means plus residuals."""

    residuals: tuple[Tensor, ...]  # blocks of columns: the rows, then each round's squares
    labels: Tensor  # [N]
    summary: Widened

    def widened(self, columns: Tensor) -> "Design":
        """The design with more features [N, S], which are overwritten. The factor grows by a block."""
        counts, means, scatter, covariance = self.summary
        new_means = sum_by_class(columns, self.labels, len(counts)) / counts[:, None]
        add_class_rows(columns, new_means, self.labels, -1)
        own = columns.new_zeros(columns.shape[1], columns.shape[1])
        add_lower_product(own, columns, 1)
        block = torch.cat([*(columns.T @ old for old in self.residuals), mirror(own)], 1)
        scatter = torch.cat(
            [torch.cat([scatter, block[:, -len(own) - len(scatter) : -len(own)].T], 1), block]
        )
        summary = Widened(counts, torch.cat([means, new_means], 1), scatter, _extended(covariance, block))
        return Design((*self.residuals, columns), self.labels, summary)

    def errors(self, found: Discriminant) -> Tensor:
        """R [N, K]: the one-hot labels minus their ridge regression on H, whose discriminant is given."""
        bias, linear = regress_labels(found, self.summary.shares)
        class_errors = torch.addmm(bias, self.summary.means, linear.T).neg_()
        class_errors.diagonal().add_(1)
        errors, widths = take(class_errors, self.labels), [block.shape[1] for block in self.residuals]
        for block, weights in zip(self.residuals, linear.split(widths, 1), strict=True):
            errors.addmm_(block, weights.T, alpha=-1)
        return errors


def regress_labels(found: Discriminant, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that predict one-hot labels, in classes with these shares D [K].

    The total covariance is T = A + M' D M, for A the shrunk pooled one and M the centred class means. By
    Woodbury's identity the weights are D M T^-1 = (D^-1 + M A^-1 M')^-1 M A^-1.
    """
    frequencies = shares / shares.sum()
    whitened, linear = (part - part.T @ frequencies for part in (found.whitened, found.linear))
    inner = whitened @ whitened.T
    inner.diagonal().mul_(1 + variance_floor(inner)).add_(shares.reciprocal())
    pivots = torch.linalg.cholesky_ex(inner).L
    weights = weigh(whiten(linear.T, pivots), pivots).T
    return frequencies.addmv(weights, found.means.T @ frequencies, alpha=-1), weights


def _extended(covariance: Covariance, scatter: Tensor) -> Covariance:
    """The covariance with more features, given their rows [S, q + S] of the pooled scatter."""
    factor, freedom, ridge = covariance
    cross, own = (scatter / freedom).split([len(factor), len(scatter)], 1)
    return Covariance(extended_factor(factor, cross, own, _SQUARES_RIDGE * ridge), freedom, ridge)
