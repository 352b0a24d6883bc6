"""Weighted, possibly soft, labels, and the class means and within-class scatter under them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunks, count_by_class, divide, shares_of, sum_by_class, take
from .linalg import add_lower_product, mirror

_WIDEST_COVARIANCE = 16_384  # One such matrix takes 1 GiB, and a fit holds about five.


class Targets(NamedTuple):
    """The matrix diag(w) T [N, K] of each sample's weight times its label distribution.

    The matrix is stored only for soft labels. Hard labels and equal weights take faster paths.
    """

    labels: Tensor  # the most probable class, [N]
    classes: int
    weights: Tensor | None = None  # w, [N]; None if all are 1
    probabilities: Tensor | None = None  # T, [N, K]; None if every row is one-hot

    def part(self, index: Tensor | slice) -> "Targets":
        return self.mapped(partial(take, index=index))

    def sample_weights(self, like: Tensor) -> Tensor:
        """w, [N], also where all are 1."""
        return like.new_ones(len(self.labels)) if self.weights is None else self.weights

    def totals(self, like: Tensor) -> Tensor:
        """W_k, the weight in each class, [K], in the dtype of `like`."""
        if self.weights is None and self.probabilities is None:
            return count_by_class(self.labels, self.classes).to(like.dtype)
        return self.sum_by_class(like.new_ones(len(self.labels), 1))[:, 0]

    def dense(self, like: Tensor) -> Tensor:
        """T, [N, K]."""
        if self.probabilities is not None:
            return self.probabilities
        return like.new_zeros(len(self.labels), self.classes).scatter_(1, self.labels[:, None], 1)

    def weighted(self, values: Tensor, power: float = 1) -> Tensor:
        """Values [N, q] times w^power."""
        return values if self.weights is None else values * self.weights[:, None] ** power

    def sum_by_class(self, values: Tensor) -> Tensor:
        """T' diag(w) values: [N, q] to [K, q]."""
        if self.probabilities is None:
            return sum_by_class(self.weighted(values), self.labels, self.classes)
        return self.weighted(self.probabilities).T @ values

    def expected(self, class_values: Tensor) -> Tensor:
        """T class_values: [K, q] to [N, q]."""
        if self.probabilities is None:
            return take(class_values, self.labels)
        return self.probabilities @ class_values

    def add_expected(self, values: Tensor, class_values: Tensor, sign: int) -> None:
        """Add sign * `expected` to values [N, q] in place, a chunk at a time."""
        for chunk in chunks(*values.shape):
            values[chunk].add_(self.part(chunk).expected(class_values), alpha=sign)

    def add_label_scatter(self, total: Tensor, first: Tensor, second: Tensor) -> None:
        """Add A' (diag(W) - T' diag(w) T) B for class means A [K, a] and B [K, b].

        That is what soft labels add to the scatter of the residuals x - t M.
        """
        if self.probabilities is None:
            return
        second = second - second.mean(0)
        spread = second * self.totals(second)[:, None]
        for chunk in chunks(len(self.labels), second.shape[1]):
            part = self.part(chunk)
            spread -= part.sum_by_class(part.expected(second))
        total.addmm_((first - first.mean(0)).T, spread)

    def rebalanced(self, factors: Tensor) -> "Targets":
        """The targets with each class's column multiplied by one of factors [K]."""
        mean = self.expected(factors[:, None])
        soft = None if self.probabilities is None else divide(self.probabilities * factors, mean)
        return Targets(self.labels, self.classes, self.weighted(mean)[:, 0], soft)

    def restricted(self, kept: Tensor) -> "Targets":
        """The targets over the classes `kept`, a sorted list that holds every sample's label."""
        soft = self.probabilities
        if soft is not None and len(kept) < self.classes:
            soft = shares_of(soft[:, kept])
        return Targets(torch.searchsorted(kept, self.labels), len(kept), self.weights, soft)

    def log_likelihood(self, log_probabilities: Tensor) -> Tensor:
        """Each sample's, unweighted: [..., N, K] to [..., N]."""
        if self.probabilities is not None:
            return (log_probabilities * self.probabilities).sum(-1)
        index = self.labels.expand(log_probabilities.shape[:-1])[..., None]
        return log_probabilities.gather(-1, index)[..., 0]

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Targets":
        """The targets with a function applied to each tensor that has an entry per sample."""
        weights = None if self.weights is None else function(self.weights)
        soft = None if self.probabilities is None else function(self.probabilities)
        return Targets(function(self.labels), self.classes, weights, soft)


class Moments(NamedTuple):
    totals: Tensor  # W_k, [K]
    means: Tensor  # m_k, [K, p]
    scatter: Tensor  # the sum of w t_k (x - m_k)(x - m_k)' over samples and classes, [p, p]

    def scaled(self, multipliers: Tensor) -> "Moments":
        """The moments of the same samples, with each feature times one of multipliers [p]."""
        return Moments(self.totals, self.means * multipliers, self.scatter * multipliers.outer(multipliers))


def require_covariance_fits(features: int, remedy: str) -> None:
    """Raise a clear error if a p x p covariance would take too much memory."""
    if features > _WIDEST_COVARIANCE:
        raise ValueError(
            f"This fit would need a {features} x {features} covariance, and the limit is "
            f"{_WIDEST_COVARIANCE} features. {remedy}, or use fewer layers or poolings, or project the "
            "embeddings."
        )


def moments_of(x: Tensor, targets: Targets) -> Moments:
    """Of samples x [N, p] that are roughly centered: a large offset would take digits from the sums."""
    totals = targets.totals(x)
    samples, width = x.shape
    parts = chunks(samples, width)
    sums = x.new_zeros(targets.classes, width)
    for chunk in parts:
        sums += targets.part(chunk).sum_by_class(x[chunk])
    means = divide(sums, totals[:, None])
    scatter = x.new_zeros(width, width)
    for chunk in parts:
        part = targets.part(chunk)
        add_lower_product(scatter, part.weighted(part.expected(means).sub_(x[chunk]), 0.5), 1)
    targets.add_label_scatter(scatter, means, means)
    return Moments(totals, means, mirror(scatter))


def add_moments(first: Moments, second: Moments, sign: int = 1) -> Moments:
    """Moments of the union of two sets, or of their difference, which overwrites the second.

    The update is that of Chan, Golub and LeVeque, 1979.
    """
    totals = first.totals.add(second.totals, alpha=sign).maximum(1e-4 * first.totals)
    share = divide(second.totals, totals)[:, None]
    gap = second.means - first.means
    reused = second.scatter if sign < 0 else None
    scatter = torch.add(first.scatter, second.scatter, alpha=sign, out=reused)
    add_lower_product(scatter, gap * (first.totals[:, None] * share).sqrt(), sign)
    return Moments(totals, first.means.lerp(second.means, sign * share), mirror(scatter))
