"""Ridge regression on rows and their squares, from the factor of their pooled covariance.

The total covariance is T = A + M' D M, for A the shrunk pooled covariance, M the centred class means and D
their shares. So Woodbury's identity gives T^-1 from A's factor and one K x K problem.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .covariance import Covariance, Discriminant, discriminant
from .indexing import sum_by_class, take
from .linalg import add_lower_product, extended_factor, mirror, shrunk_factor, variance_floor, weigh, whiten

_SQUARES_RIDGE = 0.5  # times the rows' own


class Design(NamedTuple):
    """The features H [N, q] of labelled rows, as class means plus residuals."""

    residuals: tuple[Tensor, ...]  # blocks of columns: the rows, then each round's squares
    labels: Tensor  # [N]
    counts: Tensor  # [K]
    means: Tensor  # [K, q]
    covariance: Covariance

    @property
    def shares(self) -> Tensor:
        """D, [K]."""
        return self.counts / self.covariance.freedom

    def widened(self, columns: Tensor) -> "Design":
        """The design with more features [N, S], which are overwritten. The factor grows by a block."""
        factor, freedom, ridge = self.covariance
        means = sum_by_class(columns, self.labels, len(self.counts)) / self.counts[:, None]
        own = columns.new_zeros(columns.shape[1], columns.shape[1])
        add_lower_product(own, columns.sub_(take(means, self.labels)), 1)
        cross = torch.cat([columns.T @ block for block in self.residuals], 1)
        factor = extended_factor(factor, cross.div_(freedom), own.div_(freedom), _SQUARES_RIDGE * ridge)
        return self._replace(
            residuals=(*self.residuals, columns),
            means=torch.cat([self.means, means], 1),
            covariance=Covariance(factor, freedom, ridge),
        )

    def scores(self, bias: Tensor, linear: Tensor) -> Tensor:
        """bias [K] + H linear', for weights [K, q]: [N, K]."""
        scores = take(torch.addmm(bias, self.means, linear.T), self.labels)
        for block, weights in zip(self.residuals, linear.split(self._widths, 1), strict=True):
            scores.addmm_(block, weights.T.contiguous())
        return scores

    def errors(self, predicted: Tensor) -> Tensor:
        """The one-hot labels minus predictions [N, K], which are overwritten."""
        return predicted.neg_().scatter_add_(1, self.labels[:, None], predicted.new_ones(len(predicted), 1))

    def damped(self, ridge: float) -> "Design":
        """The design with this much more ridge on every feature."""
        factor = self.covariance.factor
        covariance = torch.zeros_like(factor)
        add_lower_product(covariance, factor.T, 1)
        factor = shrunk_factor(mirror(covariance), factor.new_full((), ridge))
        return self._replace(covariance=self.covariance._replace(factor=factor))

    @property
    def _widths(self) -> list[int]:
        return [block.shape[1] for block in self.residuals]


def regress_labels(found: Discriminant, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that predict one-hot labels, in classes with these shares D [K]."""
    center, _, solved = _woodbury(found, shares)
    return shares / shares.sum() - solved @ center, solved


def regress(design: Design, found: Discriminant, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that predict any targets [N, K]."""
    center, whitened_means, solved = _woodbury(found, design.shares)
    factor, freedom, _ = design.covariance
    within = torch.cat([targets.T @ block for block in design.residuals], 1)
    whitened = whiten(within / freedom, factor)
    # The part of H' targets that lies along the class means needs no subtraction, which would cancel.
    class_targets = sum_by_class(targets, design.labels, len(design.counts)) / design.counts[:, None]
    linear = weigh(whitened, factor) + (class_targets.T - whitened @ whitened_means.T) @ solved
    return targets.mean(0) - linear @ center, linear


def logistic_steps(design: Design, bias: Tensor, linear: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """How far these many steps down the log-loss move a linear rule: the change in bias [K] and weights [K, q].

    Each step regresses the errors of the rule so far, and goes as far as the loss's curvature says.
    """
    found, scores = discriminant(design.means, design.covariance.factor), design.scores(bias, linear)
    scores += design.shares.log()
    total_bias, total_linear = torch.zeros_like(bias), torch.zeros_like(linear)
    for _ in range(steps):
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        predicted = scores.log_softmax(1).clamp_(min=-40).exp_()
        errors = design.errors(predicted.clone())
        step_bias, step_linear = regress(design, found, errors)
        change = design.scores(step_bias, step_linear)
        slope = errors.mul_(change).sum()
        centered = change - (predicted * change).sum(1, keepdim=True)
        # Where the classes are far apart the curvature vanishes, and so must the step.
        length = slope / (centered.square_().mul_(predicted).sum() + 1e-3 * change.square().sum() + 1e-6)
        scores.addcmul_(change, length)
        total_bias, total_linear = total_bias + length * step_bias, total_linear + length * step_linear
    return total_bias, total_linear


def _woodbury(found: Discriminant, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows' mean [q], L^-1 M [K, q], and D M T^-1 = (D^-1 + M A^-1 M')^-1 M A^-1, [K, q]."""
    weights = shares / shares.sum()
    whitened, linear = (part - weights @ part for part in (found.whitened, found.linear))
    inner = whitened @ whitened.T
    inner.diagonal().mul_(1 + variance_floor(inner)).add_(1 / shares)
    pivots = torch.linalg.cholesky_ex(inner).L
    solved = weigh(whiten(linear.T, pivots), pivots).T
    return weights @ found.means, whitened, solved
