"""Discriminative spikes: directions where a class's variance differs from what a linear rule expects."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import block_size, blocks, spread_evenly, take
from ..linalg import BATCHED_EIGH, dominant_subspace, iterated_eigenpairs, top_eigenpairs
from ..preprocess import TrainingSet
from ..quadratic import ROUNDS, SQUARES_PER_CLASS, Capacity, source_classes
from .pooled import Discriminant, discriminant
from .regression import Design

_MOST_NUMBERS = 2**27  # in the samples that are used, with their squares and their errors
_ITERATIONS = 2
_ERROR_ITERATIONS = 4
_PANEL = 64


class Plan(NamedTuple):
    """The sizes that the data supports. All folds and the final fit share them."""

    searched: int  # principal components to look for directions in
    stored: int  # d
    rounds: int
    each: int  # directions per class and round
    hard: int  # the samples behind a class's directions, in mean class sizes
    ridge: float
    most_samples: int
    steps: int  # down the log-loss
    start: float  # of those steps, as a multiple of the linear classifier


class Directions(NamedTuple):
    """The shared directions are mixing @ basis."""

    basis: Tensor  # [d, p]
    mixing: Tensor  # [S, d]

    def widen(self, design: Design) -> Design:
        return design.widened((design.projected(self.basis) @ self.mixing.T).square_())


def plan_for(data: TrainingSet, capacity: Capacity) -> Plan | None:
    """None if the samples in memory are too few to find directions in."""
    tuned = data.tuned
    least, ample_size = (size * data.classes for size in data.tuned.samples_per_class)
    if not capacity.squares or sum(data.sizes) < least:
        return None
    kept, seen = torch.stack([data.kept.totals * data.efficiency.kept, data.effective_sizes]).sum(1).tolist()
    if kept < least - 1e-3:
        return None
    ample = seen >= ample_size - 1e-3
    many = seen >= tuned.many_samples
    rounds = ROUNDS if ample else 1
    sources = source_classes(data.classes)
    searched = min(
        tuned.searched_components[ample + (many and data.classes <= tuned.few_classes)], data.x.shape[1]
    )
    each = min(
        capacity.squares // (ROUNDS * sources), round(kept) // (tuned.samples_per_square * rounds * sources)
    )
    each = min(each, searched, SQUARES_PER_CLASS, max(tuned.most_squares // (rounds * sources), 1))
    width = data.x.shape[1] + rounds * sources * each
    most_samples = _MOST_NUMBERS // (width + data.classes)
    few = data.classes <= tuned.few_classes
    level = 3 if data.moments is not data.kept else 2 if many else ample
    products = min(len(data.x), most_samples) * width * data.classes
    steps = min(tuned.logistic_steps[level], int(tuned.logistic_products / products))
    steps *= ample or few  # With many small classes they cost a fifth more time for little gain.
    stored = min(searched, capacity.components)
    hard = tuned.hard_samples[level > 1]
    return Plan(
        searched,
        stored,
        rounds,
        each,
        hard,
        tuned.product_ridge[many],
        most_samples,
        steps,
        tuned.logistic_starts[level],
    )


def find_directions(
    data: TrainingSet, design: Design, found: Discriminant, plan: Plan
) -> tuple[Directions, Design, Tensor]:
    """The directions, the design widened by their squares, and the principal axes that were searched.

    `found` is the design's discriminant.
    """
    variances, basis = _principal_components(data, plan.searched)
    components = design.projected(basis)
    mixings = []
    wide = design
    hard = plan.hard * len(components) // data.classes
    ridge = plan.ridge * data.features**2
    for number in range(plan.rounds):
        errors = wide.errors(
            discriminant(wide.summary.means, wide.summary.covariance.factor) if number else found
        )
        errors = design.targets.weighted(errors[:, : source_classes(data.classes)])
        # At this length a square has the scale that it has for samples of unit length.
        mixings.append(
            error_directions(components, variances, errors, plan.each, hard, ridge) / data.features**0.25
        )
        if number + 1 < plan.rounds or plan.stored == plan.searched:
            wide = wide.widened((components @ mixings[-1].T).square_())
    mixing = torch.cat(mixings)
    if plan.stored == plan.searched:
        return Directions(basis, mixing), wide, basis
    # Keep the span that loses the least of the projections' variance.
    spreads = variances.clamp(min=1e-6).sqrt()
    mixing = mixing * spreads
    axes = top_eigenpairs(mixing.T @ mixing, plan.stored)[1]
    directions = Directions((axes / spreads) @ basis, mixing @ axes.T)
    del wide, errors, components
    return directions, directions.widen(design), basis


def error_directions(
    components: Tensor, variances: Tensor, errors: Tensor, each: int, hard: int, ridge: float
) -> Tensor:
    """For each column of errors [N, K], the eigenvectors of M_k with the largest |eigenvalue|: [K each, d].

    M_k holds the ridge coefficients of the `hard` largest errors on the products of components [N, d], were
    those products uncorrelated, as they are for Gaussian samples. `variances` [d] are the components'.
    """
    errors = errors.T.contiguous()
    width = len(variances)
    index = errors.abs().topk(min(hard, len(components)), sorted=False).indices
    errors = errors.gather(1, index)
    size = block_size(index.shape[1] * width)
    matrices = torch.diag_embed(errors.sum(1, keepdim=True) * -variances)
    for block, block_index, weights in zip(
        *(part.split(size) for part in (matrices, index, errors)), strict=True
    ):
        for some in blocks(index.shape[1], width):
            chosen = take(components, block_index[:, some])
            weighted = (chosen * weights[:, some, None]).mT
            for first in range(0, width, _PANEL):  # the lower triangle alone
                stop = first + _PANEL
                block[:, first:stop, :stop] += weighted[:, first:stop] @ chosen[..., :stop]
    matrices = matrices.tril() + matrices.tril(-1).mT
    matrices /= 2 * len(components) * variances.outer(variances) + ridge
    basis = None
    if width > BATCHED_EIGH and len(matrices) > 2:
        matrices /= matrices.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        start = matrices[:, : min(2 * each + 8, BATCHED_EIGH)]
        basis = dominant_subspace(lambda columns: matrices @ (matrices @ columns), start, _ERROR_ITERATIONS)
        matrices = basis.mT @ matrices @ basis
    values, vectors = torch.linalg.eigh(matrices)
    top = vectors.mT.gather(1, values.abs().topk(each).indices[..., None].expand(-1, -1, vectors.shape[1]))
    return (top if basis is None else top @ basis.mT).flatten(0, 1)


def _principal_components(data: TrainingSet, count: int) -> tuple[Tensor, Tensor]:
    """The top second moments [d] and their axes [d, p], with the classes as common as they are in memory."""
    totals, means, scatter = data.moments
    own = data.kept.totals
    weighted = means.T * (own / own.sum())
    # Beside the passes over many samples, an exact solution costs little.
    if 2 * count > min(len(data.active), data.x.shape[1]) or len(data.active) > 40 * data.x.shape[1]:
        return top_eigenpairs((scatter / totals.sum()).addmm_(weighted, means), count)

    def multiply(basis: Tensor) -> Tensor:
        return (scatter @ basis).div_(totals.sum()).addmm_(weighted, means @ basis)

    start = take(data.x, data.active[spread_evenly(data.keys[data.active].argsort(stable=True), count)])
    return iterated_eigenpairs(multiply, start, count, _ITERATIONS)
