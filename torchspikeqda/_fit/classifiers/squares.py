"""Base classifiers that are linear in the samples and in their squares along the discriminative spikes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import spread_evenly, take, true_places
from ..linalg import shrunk_factor, solve
from ..moments import Targets
from ..preprocess import TrainingSet
from .discriminative import Directions, Plan, find_directions
from .family import Family, SharedTerms
from .pooled import Covariance, Discriminant, discriminant, linear_and_cosine
from .regression import Design, Summary, linear_design, regress_labels

_TRACE_SAMPLES = 32
_NEARLY_ALL = 0.95  # Classifiers from this share of the samples serve for them all.
_LEAST_CURVATURE = 1e-2


class Squares(NamedTuple):
    """What one fold found. The final fit can keep its directions and its logistic steps."""

    directions: Directions
    summary: Summary
    residuals: Tensor  # that estimate tr(A^-1 S)
    steps: list[Family]
    active: Tensor  # indices of the samples that it was found on

    def families(self, data: TrainingSet) -> list[Family]:
        """The linear, cosine and ridge classifiers, and the logistic steps."""
        found = discriminant(self.summary.means, self.summary.covariance.factor, self.residuals)
        sizes = data.effective_sizes
        bias, weights = linear_and_cosine(found, sizes)
        # The ridge takes the classes as equally common, because the priors come last.
        ridge_bias, ridge_weights = regress_labels(found, torch.full_like(sizes, 1 / len(sizes)))
        bias = torch.cat([bias, ridge_bias[None]])
        weights = torch.cat([weights, ridge_weights[None]])
        linear, readout = weights.split([data.x.shape[1], len(self.directions.mixing)], 2)
        names = [f"{kind}, squares" for kind in ("linear", "cosine", "ridge")]
        return [Family(names, bias, linear, shared=SharedTerms(readout, *self.directions)), *self.steps]

    def completed(self, data: TrainingSet, covariance: Covariance, plan: Plan) -> "Squares | None":
        """The same directions with the moments of the whole set. None if they are better found anew."""
        if data.groups is None and len(self.active) > _NEARLY_ALL * len(data.x):
            return self
        # Past the memory budget the samples are too scarce to spare a fold.
        if data.moments is not data.kept:
            return None
        if len(data.x) > plan.most_samples:  # The design is a moved subset.
            design = self.directions.widen(linear_design(data, covariance, plan.most_samples))
            return self._replace(summary=design.summary, residuals=_trace_residuals(design))
        held_out = torch.ones_like(data.labels, dtype=torch.bool).index_fill_(0, self.active, False)
        index = true_places(held_out, len(data.x) - len(self.active))
        x = take(data.x, index)
        basis, mixing = self.directions
        h = torch.cat([x, (x @ basis.T @ mixing.T).square_()], 1)
        return self._replace(summary=self.summary.with_samples(h, data.targets.part(index), covariance))


def fit_squares(data: TrainingSet, covariance: Covariance, linear: Discriminant, plan: Plan) -> Squares:
    """`covariance` and `linear` are the set's, at shrinkage 1."""
    directions, design, axes = find_directions(
        data, linear_design(data, covariance, plan.most_samples), linear, plan
    )
    residuals = _trace_residuals(design)
    steps = [_steps_family(data, design, axes, directions, linear, plan)] if plan.steps else []
    return Squares(directions, design.summary, residuals, steps, data.active)


def logistic_steps(
    blocks: list[Tensor], covariance: Tensor, targets: Targets, logits: Tensor, steps: int, ridge: float
) -> tuple[Tensor, Tensor]:
    """The bias [K] and weights [K, q] that steps down the log-loss add to logits [N, K], in place.

    Each step regresses the errors so far on centered features [N, q], given as blocks of columns and
    by their covariance. It is made conjugate to the step before, and goes as far as the loss's curvature
    says.
    """
    samples, classes = logits.shape
    factor = shrunk_factor(covariance, covariance.new_full((), ridge * samples), 1 / samples)
    truth = targets.dense(logits)
    weights = targets.weighted(logits.new_ones(samples, 1))
    totals = [logits, logits.new_zeros(classes), logits.new_zeros(classes, len(factor))]
    previous = list(map(torch.zeros_like, totals))
    predicted, errors, scratch, change = logits.new_empty(4, samples, classes)

    def curvatures(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's second derivatives along a change of the logits [N, K]: with itself, and with another.

        Where the classes are far apart they vanish, and a floor keeps the step finite.
        """
        mean = torch.mul(predicted, first, out=scratch).sum(1, keepdim=True)
        bent = (
            torch.sub(first, mean, out=scratch).mul_(predicted).add_(first, alpha=_LEAST_CURVATURE / classes)
        )
        bent = bent.mul_(weights).flatten()
        return bent @ first.flatten() + 1e-6, bent @ second.flatten()

    for _ in range(steps):
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        torch.sub(logits, logits.amax(1, keepdim=True), out=predicted).clamp_(min=-40).exp_()
        torch.sub(truth, predicted.div_(predicted.sum(1, keepdim=True)), out=errors).mul_(weights)
        shift = errors.mean(0)
        step = solve(torch.cat([errors.T @ block for block in blocks], 1), factor).contiguous()
        change.copy_(shift)
        for block, part in zip(blocks, step.split([block.shape[1] for block in blocks], 1), strict=True):
            change.addmm_(block, part.T)
        own, mixed = curvatures(change, previous[0])
        before = curvatures(previous[0], change)[0]
        share = -mixed / before
        for earlier, part in zip(previous, (change, shift, step), strict=True):
            earlier.mul_(share).add_(part)
        length = errors.flatten() @ previous[0].flatten() / (own + share * mixed).maximum(1e-3 * own)
        for total, part in zip(totals, previous, strict=True):
            total.addcmul_(part, length)
    return totals[1], totals[2]


def _steps_family(
    data: TrainingSet, design: Design, axes: Tensor, directions: Directions, found: Discriminant, plan: Plan
) -> Family:
    """What steps towards the logistic fit add to the linear classifier of `found`. Overwrites the design.

    They read the squares and the samples. Samples much wider than the squares are read along their principal
    axes [d, p] alone, which spares a large factorization.
    """
    totals, means, scatter, *_ = design.summary
    x, *squares = design.residuals
    features = axes.shape[1]
    bias, linear = (part[0] * plan.start for part in linear_and_cosine(found, data.effective_sizes))
    logits = design.targets.expected(
        torch.addmm(bias + totals.clamp(min=1e-20).log(), means[:, :features], linear.T)
    )
    logits.addmm_(x, linear.T)
    cross, own = scatter.split([features, len(scatter)], 1)
    is_wide = features > 2 * len(scatter)
    corner = data.moments.scatter
    if is_wide:
        x = x @ axes.T
        cross = cross @ axes.T
        corner = axes @ corner @ axes.T
        means = torch.cat([means[:, :features] @ axes.T, means[:, features:]], 1)
    shares = totals / totals.sum()
    blocks = [x, *squares]
    corner = corner * (totals.sum() / data.moments.totals.sum())
    center = means.T @ shares
    means = means - center
    covariance = torch.cat([torch.cat([corner, cross.T], 1), torch.cat([cross, own], 1)])
    covariance.div_(totals.sum()).addmm_(means.T * shares, means)
    for block, block_means in zip(blocks, means.split([block.shape[1] for block in blocks], 1), strict=True):
        design.targets.add_expected(block, block_means, 1)
    bias, weights = logistic_steps(
        blocks, covariance, design.targets, logits, plan.steps, data.tuned.logistic_ridge
    )
    linear = weights[None, :, : x.shape[1]]
    shared = SharedTerms(weights[None, :, x.shape[1] :], *directions)
    linear = linear @ axes if is_wide else linear
    return Family(["steps, squares"], (bias - weights @ center)[None], linear, shared=shared, corrects=True)


def _trace_residuals(design: Design) -> Tensor:
    """A few residuals r, from near to far, whose summed r' A^-1 r gives tr(A^-1 S)."""
    chosen = spread_evenly(design.residuals[0].norm(dim=1).argsort(stable=True), _TRACE_SAMPLES)
    part = design.targets.part(chosen)
    residuals = torch.cat([take(block, chosen) for block in design.residuals], 1)
    stretch = design.summary.totals.sum() / part.totals(residuals).sum() / design.summary.covariance.freedom
    return part.weighted(residuals, 0.5) * stretch.sqrt()
