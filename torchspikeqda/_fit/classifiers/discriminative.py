"""Discriminative spikes: directions where a class's variance differs from what a linear rule expects."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunks, shares_of, spread_evenly, take
from ..constants import (
    AMPLE_SAMPLES,
    AMPLE_SEARCH,
    FEW_CLASSES,
    LOGISTIC_PRODUCTS,
    MANY_SAMPLES,
    MOST_SQUARES,
    SAMPLES_FOR_SQUARES,
    SAMPLES_PER_SQUARE,
    SMALL_SEARCH,
    Search,
)
from ..linalg import BATCHED_EIGH, dominant_subspace, identity_like, leading_eigenpairs, top_eigenpairs
from ..quadratic import ROUNDS, Capacity, source_classes
from ..training_set import TrainingSet
from .family import Directions
from .regression import Design

MOST_NUMBERS = 2**27  # in the samples that are used, with their squares and their errors
_ITERATIONS = 2
_ERROR_ITERATIONS = 4


class Plan(NamedTuple):
    """The sizes that the data supports. All folds and the final fit share them."""

    searched: int  # principal components to look for directions in
    stored: int  # d
    rounds: int
    each: int  # directions per class and round
    hard_share: float  # the share of all samples that choose a class's directions, worst errors first
    ridge: float
    most_samples: int
    steps: int = 0  # gradient steps on the log-loss
    start: float = 1  # Those steps start from the linear classifier times this.


def plan_for(data: TrainingSet, capacity: Capacity) -> Plan | None:
    """The sizes of the search, or None if the samples in memory are too few to find directions in."""
    least = SAMPLES_FOR_SQUARES * _counted_classes(data)
    kept = float(data.kept_size)
    if not capacity.squares or min(kept + 1e-3, len(data.x)) < least:
        return None
    search = _search_for(data, float(data.effective_sizes.sum()))
    sources = source_classes(data.classes)
    lines = search.rounds * sources
    searched = min(search.components, data.width)
    supported = round(kept) // (SAMPLES_PER_SQUARE * lines)
    affordable = max(MOST_SQUARES // lines, 1)
    each = min(capacity.squares // (ROUNDS * sources), supported, searched, affordable)
    width = data.width + lines * each
    most_samples = MOST_NUMBERS // (width + data.classes)
    if data.groups is not None:
        # Samples within a group are correlated, so lower the limit to a quarter, or to the number of groups
        # if that is more. This bounds the memory for feature maps, whose positions form a few large groups.
        group_count = int(data.groups.max()) + 1
        most_samples = min(most_samples, max(most_samples // 4, group_count))
    products = min(len(data.x), most_samples) * width * data.classes
    return Plan(
        searched=searched,
        stored=min(searched, capacity.components),
        rounds=search.rounds,
        each=each,
        hard_share=search.hard / data.classes,
        ridge=search.ridge,
        most_samples=most_samples,
        steps=min(search.steps, int(LOGISTIC_PRODUCTS / products)),
        start=search.start,
    )


def _counted_classes(data: TrainingSet) -> int:
    """The classes among which the samples are counted. One stray sample must not shrink the search."""
    return max(data.classes - data.sizes.count(1), 2)


def _search_for(data: TrainingSet, seen: float) -> Search:
    """The row of the table in docs/method.md for a set of this effective size."""
    has_few_classes = data.classes <= FEW_CLASSES
    is_ample = seen >= AMPLE_SAMPLES * _counted_classes(data) - 1e-3
    is_large = seen >= MANY_SAMPLES
    search = AMPLE_SEARCH if is_ample else SMALL_SEARCH
    if is_large:
        search = search._replace(hard=5, ridge=8.0, steps=7, start=0.1)
    if is_large and has_few_classes:
        search = search._replace(components=2 * search.components)
    if data.is_past_budget:
        search = search._replace(hard=5, steps=7, start=1)
    # With many small classes, the gradient steps add a fifth to the time and gain little.
    if not (is_ample or has_few_classes):
        search = search._replace(steps=0)
    return search


def find_directions(
    data: TrainingSet, design: Design, errors_of: Callable[[Design], Tensor], plan: Plan
) -> tuple[Directions, Design, Tensor]:
    """The directions, the design widened by their squares, and the principal axes that were searched.

    `errors_of` gives the errors [N, sources] of a regression on a design. Each column gets directions.
    """
    variances, basis = _principal_components(data, plan.searched)
    components = design.projected(basis)
    hard = max(int(plan.hard_share * len(components) + 1e-6), 1)
    ridge = plan.ridge * data.features**2
    is_cut = plan.stored < plan.searched
    mixings = []
    wide = design
    for number in range(1, plan.rounds + 1):
        errors = design.targets.weighted(errors_of(wide))
        mixing = error_directions(components, variances, errors, plan.each, hard, ridge)
        # At this length a square has the scale that it has for samples of unit length.
        mixing /= data.features**0.25
        mixings.append(mixing)
        if number < plan.rounds or not is_cut:
            wide = wide.widened((components @ mixing.T).square_())
    mixing = torch.cat(mixings)
    if not is_cut:
        return Directions(basis, mixing), wide, basis
    # The head stores fewer components than were searched. Keep the subspace that preserves most of the
    # projections' variance.
    spreads = variances.clamp(min=1e-6).sqrt()
    mixing = mixing * spreads
    _, axes = top_eigenpairs(mixing.T @ mixing, plan.stored)
    directions = Directions((axes / spreads) @ basis, mixing @ axes.T)
    del wide, errors, components
    squares = (design.projected(directions.basis) @ directions.mixing.T).square_()
    return directions, design.widened(squares), basis


def error_directions(
    components: Tensor, variances: Tensor, errors: Tensor, each: int, hard: int, ridge: float
) -> Tensor:
    """For each column of errors [N, K], the eigenvectors of M_k with the largest |eigenvalue|: [K each, d].

    M_k holds the ridge coefficients of the `hard` largest errors on the products of components [N, d], were
    those products uncorrelated, as they are for Gaussian samples. `variances` [d] are the components'.
    """
    errors = errors.T.contiguous()
    width = len(variances)
    hard = min(hard, len(components))
    index = errors.abs().topk(hard, sorted=False).indices
    errors = errors.gather(1, index)
    matrices = torch.diag_embed(errors.sum(1, keepdim=True) * -variances)
    for classes in chunks(len(index), hard * width):
        for samples in chunks(hard, width):
            chosen = take(components, index[classes, samples])
            matrices[classes].baddbmm_((chosen * errors[classes, samples, None]).mT, chosen)
    matrices /= 2 * len(components) * variances.outer(variances) + ridge
    basis = identity_like(matrices, width)
    if width > BATCHED_EIGH and len(matrices) > 2:  # Iterating saves a tenth of a fit, and more on CUDA.
        matrices /= matrices.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        start = matrices[:, : min(2 * each + 8, BATCHED_EIGH)]
        basis = dominant_subspace(lambda columns: matrices @ (matrices @ columns), start, _ERROR_ITERATIONS)
        matrices = basis.mT @ matrices @ basis
    values, vectors = torch.linalg.eigh(matrices)
    largest = values.abs().topk(each).indices
    top = vectors.mT.take_along_dim(largest[..., None], 1)
    return (top @ basis.mT).flatten(0, 1)


def _principal_components(data: TrainingSet, count: int) -> tuple[Tensor, Tensor]:
    """The top second moments [d] and their axes [d, p], with the classes as common as they are in memory."""
    moments = data.moments
    weighted = moments.means.T * shares_of(data.kept.totals)
    matrix = (moments.scatter / moments.totals.sum()).addmm_(weighted, moments.means)
    by_key = data.active[data.keys[data.active].argsort(stable=True)]
    start = take(data.x, spread_evenly(by_key, count))
    # With many samples, an exact eigendecomposition is a small part of the fit's time.
    steps = None if len(data.active) > 40 * data.width else _ITERATIONS
    return leading_eigenpairs(matrix.matmul, start, count, steps)
