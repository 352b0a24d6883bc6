"""The samples' labels and weights, and the class means and within-class scatter that follow from them.

Sample i has a weight w_i and a distribution t_i over the classes, which is one-hot unless its label is soft.
It counts for w_i t_ik in class k. `Targets` holds w and the matrix T of all the t_i. `moments_of` computes
the `Moments` of one set of samples, and `add_moments` joins or subtracts those of two sets.

Axes: N samples, K classes, p features, and q for any other width. An argument `like` gives only the result's
dtype and device.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunks, count_by_class, divide, shares_of, sum_by_class, take
from .linalg import add_lower_product, mirror

_WIDEST_COVARIANCE = 16_384  # One such matrix takes 1 GiB, and a fit holds about five.
# Subtracting moments leaves a class at least this share of its weight, because the result is a divisor.
_LEAST_REMAINING_SHARE = 1e-4


class Targets(NamedTuple):
    """The samples' weights w [N] and label distributions T [N, K].

    T is stored only for soft labels. Hard labels and equal weights take faster paths.
    """

    labels: Tensor  # the most probable class, [N]
    classes: int
    weights: Tensor | None = None  # w, [N]; None if all are 1
    probabilities: Tensor | None = None  # T, [N, K]; None if every row is one-hot

    def part(self, index: Tensor | slice) -> "Targets":
        """The targets of some of the samples."""
        return self.mapped(partial(take, index=index))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Targets":
        """The targets with a function applied to each tensor that has an entry per sample."""
        weights = None if self.weights is None else function(self.weights)
        soft = None if self.probabilities is None else function(self.probabilities)
        return Targets(function(self.labels), self.classes, weights, soft)

    def sample_weights(self, like: Tensor) -> Tensor:
        """The weights w [N] as a tensor, even if all are 1."""
        return like.new_ones(len(self.labels)) if self.weights is None else self.weights

    def totals(self, like: Tensor) -> Tensor:
        """The total weight W_k of each class, [K]."""
        if self.weights is None and self.probabilities is None:
            return count_by_class(self.labels, self.classes).to(like.dtype)
        return self.sum_by_class(like.new_ones(len(self.labels), 1))[:, 0]

    def dense(self, like: Tensor) -> Tensor:
        """The matrix T [N, K], even if the labels are hard."""
        if self.probabilities is not None:
            return self.probabilities
        return like.new_zeros(len(self.labels), self.classes).scatter_(1, self.labels[:, None], 1)

    def weighted(self, values: Tensor, power: float = 1) -> Tensor:
        """Multiply each sample's values [N, q] by its w^power."""
        return values if self.weights is None else values * self.weights[:, None] ** power

    def sum_by_class(self, values: Tensor) -> Tensor:
        """Each class's weighted sum [K, q] of the samples' values [N, q]. This is T' diag(w) values."""
        if self.probabilities is None:
            return sum_by_class(self.weighted(values), self.labels, self.classes)
        return self.weighted(self.probabilities).T @ values

    def expected(self, class_values: Tensor) -> Tensor:
        """Give each sample its class's row of class_values [K, q], or for a soft label their mix: [N, q]."""
        if self.probabilities is None:
            return take(class_values, self.labels)
        return self.probabilities @ class_values

    def add_expected(self, values: Tensor, class_values: Tensor, sign: int) -> None:
        """Add sign * `expected(class_values)` to values [N, q] in place, a chunk at a time."""
        for chunk in chunks(*values.shape):
            values[chunk].add_(self.part(chunk).expected(class_values), alpha=sign)

    def add_label_scatter(self, total: Tensor, first: Tensor, second: Tensor) -> None:
        """Add to `total` [a, b] the part of the within-class scatter that is due to soft labels.

        The scatter of the residuals x - t M, about each sample's mix of the class means M, falls short of the
        within-class scatter by M' (diag(W) - T' diag(w) T) M. Here the left M is `first` [K, a] and the right
        one is `second` [K, b], so that they can be the means of different features.
        """
        if self.probabilities is None:
            return
        # The middle matrix's rows and columns sum to 0, so centering the means does not change the result.
        second = second - second.mean(0)
        middle_times_second = second * self.totals(like=second)[:, None]
        for chunk in chunks(len(self.labels), second.shape[1]):
            part = self.part(chunk)
            middle_times_second -= part.sum_by_class(part.expected(second))
        total.addmm_((first - first.mean(0)).T, middle_times_second)

    def rebalanced(self, factors: Tensor) -> "Targets":
        """The targets in which every sample's weight w t_k in class k is multiplied by factors[k]."""
        sample_factors = self.expected(factors[:, None])  # [N, 1]
        soft = None if self.probabilities is None else divide(self.probabilities * factors, sample_factors)
        weights = self.weighted(sample_factors)[:, 0]
        return Targets(self.labels, self.classes, weights=weights, probabilities=soft)

    def restricted(self, kept: Tensor) -> "Targets":
        """The targets over only the classes `kept`, which are sorted and include every sample's label."""
        soft = self.probabilities
        if soft is not None and len(kept) < self.classes:
            soft = shares_of(soft[:, kept])
        return Targets(torch.searchsorted(kept, self.labels), len(kept), self.weights, soft)

    def log_likelihood(self, log_probabilities: Tensor) -> Tensor:
        """Each sample's unweighted log-likelihood [..., N], under log-probabilities [..., N, K]."""
        if self.probabilities is not None:
            return (log_probabilities * self.probabilities).sum(-1)
        index = self.labels.expand(log_probabilities.shape[:-1])[..., None]
        return log_probabilities.gather(-1, index)[..., 0]


class Moments(NamedTuple):
    """The classes' weights and means, and the within-class scatter."""

    totals: Tensor  # the weights W_k, [K]
    means: Tensor  # m_k, [K, p]
    scatter: Tensor  # the sum of w t_k (x - m_k)(x - m_k)' over samples and classes, [p, p]

    def scaled(self, multipliers: Tensor) -> "Moments":
        """The moments of the same samples, with each feature times one of multipliers [p]."""
        return Moments(self.totals, self.means * multipliers, self.scatter * multipliers.outer(multipliers))


def moments_of(x: Tensor, targets: Targets) -> Moments:
    """The moments of samples x [N, p]. They must be roughly centered, or the sums would lose digits."""
    totals = targets.totals(like=x)
    samples, width = x.shape

    sums = x.new_zeros(targets.classes, width)
    for chunk in chunks(samples, width):
        sums += targets.part(chunk).sum_by_class(x[chunk])
    means = divide(sums, totals[:, None])

    scatter = x.new_zeros(width, width)
    for chunk in chunks(samples, width):
        part = targets.part(chunk)
        residuals = part.weighted(part.expected(means).sub_(x[chunk]), power=0.5)
        add_lower_product(scatter, residuals, 1)
        del residuals  # Free this chunk before the next one is formed.
    targets.add_label_scatter(scatter, means, means)
    return Moments(totals, means, mirror(scatter))


def add_moments(first: Moments, second: Moments, sign: int = 1) -> Moments:
    """The moments of the union of two sets, or with sign=-1 of the first without the second.

    Subtracting overwrites the second's scatter. The update is that of Chan, Golub and LeVeque, 1979: besides
    the two scatters, each class adds sign * (W_1 W_2 / W) g g', where g is the gap between its two means.
    """
    totals = first.totals.add(second.totals, alpha=sign).maximum(_LEAST_REMAINING_SHARE * first.totals)
    second_shares = divide(second.totals, totals)[:, None]  # W_2 / W
    gaps = second.means - first.means
    reused_memory = second.scatter if sign < 0 else None
    scatter = torch.add(first.scatter, second.scatter, alpha=sign, out=reused_memory)
    add_lower_product(scatter, gaps * (first.totals[:, None] * second_shares).sqrt(), sign)
    means = first.means.lerp(second.means, sign * second_shares)
    return Moments(totals, means, mirror(scatter))


def require_covariance_fits(features: int, remedy: str) -> None:
    """Raise a clear error if a p x p covariance would take too much memory."""
    if features > _WIDEST_COVARIANCE:
        raise ValueError(
            f"This fit would need a {features} x {features} covariance, and the limit is "
            f"{_WIDEST_COVARIANCE} features. {remedy}, or use fewer layers or poolings, or project the "
            "embeddings."
        )
