"""Find discriminative spikes: directions where a class's variance differs from what a linear rule expects.

`plan_for` chooses the sizes of the search. `find_directions` then takes these steps:

1. Project the samples on their top principal components.
2. Regress the labels on the features so far, which at first are the samples, and take the errors.
3. For each class, regress its largest errors on the products of two components. That gives a symmetric
   matrix M_k, whose eigenvectors with the largest |eigenvalue| are the new directions.
4. Add the samples' squares along those directions to the features, and start the next round at step 2.

The features so far are held in a `Design`. `squares.py` and the multi-label fit build classifiers on them.
A sample's *square* along a direction is its squared projection on it. The directions are stored as the rows
of mixing @ basis, where the basis holds the principal axes.

A training set is *past the memory budget* if some of its samples did not fit into memory, and remain only in
the class means and the scatter. `data.moments` holds those sums for all the samples, and `data.kept` for the
ones in memory. An *effective* size counts how many independent samples of equal weight a set amounts to.

Axes: N samples, p features, d principal components, K classes that give directions, and S directions.
"""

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

MOST_NUMBERS = 2**27  # the limit on the entries of the searched samples, their squares and their errors
_COMPONENT_ITERATIONS = 2  # subspace iterations for the principal components
_ERROR_ITERATIONS = 4  # subspace iterations for the eigenvectors of M_k
_SPARE_VECTORS = 8  # that the subspace iteration carries beyond twice the wanted ones
# With more samples per feature, an exact eigendecomposition is a small part of the fit's time.
_SAMPLES_FOR_EXACT_COMPONENTS = 40
_ROUNDING = 1e-3  # An effective sample size may fall short of a whole number by this much.


class Plan(NamedTuple):
    """The sizes that the data supports. All folds and the final fit share them."""

    searched: int  # principal components to look for directions in
    stored: int  # components that the head keeps the directions in
    rounds: int
    directions_per_class: int  # in each round
    hard_share: float  # This share of the samples, those with the worst errors, choose a class's directions.
    ridge: float  # for regressing the errors on products of components
    most_samples: int  # that the search uses
    steps: int = 0  # gradient steps on the log-loss
    start: float = 1  # Those steps start from the linear classifier times this.


def plan_for(data: TrainingSet, capacity: Capacity) -> Plan | None:
    """The sizes of the search, or None if the samples in memory are too few to find directions in.

    `capacity` says how many components and squares the head can store. With no squares, there is no search.
    """
    kept_size = float(data.kept_size)  # the effective number of the samples in memory
    fewest_samples = SAMPLES_FOR_SQUARES * _counted_classes(data)
    if not capacity.squares or min(kept_size + _ROUNDING, len(data.x)) < fewest_samples:
        return None
    search = _search_for(data, effective_size=float(data.effective_sizes.sum()))
    searched = min(search.components, data.width)

    # The directions of each class and round are limited by the head's capacity, the samples, and the cost.
    searched_classes = source_classes(data.classes)  # all of them, but one of two, whose errors are opposite
    matrix_count = search.rounds * searched_classes  # There is one M_k for each class and round.
    storable = capacity.squares // (ROUNDS * searched_classes)  # The capacity allows for ROUNDS rounds.
    supported = round(kept_size) // (SAMPLES_PER_SQUARE * matrix_count)
    affordable = max(MOST_SQUARES // matrix_count, 1)
    directions_per_class = min(storable, supported, affordable, searched)

    design_width = data.width + matrix_count * directions_per_class
    most_samples = _most_samples(data, design_width)
    products_per_step = min(len(data.x), most_samples) * design_width * data.classes
    return Plan(
        searched=searched,
        stored=min(searched, capacity.components),
        rounds=search.rounds,
        directions_per_class=directions_per_class,
        hard_share=search.hard / data.classes,
        ridge=search.ridge,
        most_samples=most_samples,
        steps=min(search.steps, int(LOGISTIC_PRODUCTS / products_per_step)),
        start=search.start,
    )


def find_directions(
    data: TrainingSet, design: Design, errors_of: Callable[[Design], Tensor], plan: Plan
) -> tuple[Directions, Design, Tensor]:
    """The directions, the design widened by their squares, and the principal axes [d, p] that were searched.

    `errors_of` gives the errors [N, K] of a regression on a design. Each of their columns gets directions.
    """
    variances, axes = _principal_components(data, plan.searched)
    components = design.projected(axes)
    hard_samples = max(int(plan.hard_share * len(components) + 1e-6), 1)  # 1e-6 allows for rounding.
    # `plan.ridge` is meant for samples of unit length. These have a squared length of about p, which makes
    # the variance of a product of two components p^2 times as large.
    ridge = plan.ridge * data.features**2
    must_reduce = plan.stored < plan.searched  # The head stores fewer components than are searched.

    mixings = []
    widened = design
    for number in range(1, plan.rounds + 1):
        errors = design.targets.weighted(errors_of(widened))
        mixing = error_directions(
            components, variances, errors, plan.directions_per_class, hard_samples, ridge
        )
        # This divides the squares by sqrt(p). Their size relative to the features is then what it would be
        # for samples of unit length.
        mixing /= data.features**0.25
        mixings.append(mixing)
        # Reducing to fewer components changes the directions. The last round's squares would then be unused.
        if number < plan.rounds or not must_reduce:
            widened = widened.widened((components @ mixing.T).square_())
    directions = Directions(basis=axes, mixing=torch.cat(mixings))
    if not must_reduce:
        return directions, widened, axes

    del widened, errors, components  # Free these before the squares are formed again.
    directions = _in_fewer_components(directions, variances, plan.stored)
    squares = (design.projected(directions.basis) @ directions.mixing.T).square_()
    return directions, design.widened(squares), axes


def error_directions(
    components: Tensor, variances: Tensor, errors: Tensor, each: int, hard: int, ridge: float
) -> Tensor:
    """The new directions [K each, d] of one round, class by class.

    Args:
        components: The samples' principal components [N, d].
        variances: Those of the components, [d].
        errors: Of the regression so far, [N, K].
        each: How many directions a class gets.
        hard: How many samples, those with the largest errors, choose a class's directions.
        ridge: For the regression on the products of components.
    """
    matrices = _error_matrices(components, variances, errors, hard, ridge)
    width = len(variances)
    # Several large matrices are first reduced to their dominant subspaces. That saves a tenth of a fit, and
    # more on CUDA, which solves eigenproblems wider than BATCHED_EIGH one matrix at a time.
    if width > BATCHED_EIGH and len(matrices) > 2:
        basis, matrices = _in_dominant_subspaces(matrices, size=min(2 * each + _SPARE_VECTORS, BATCHED_EIGH))
    else:
        basis = identity_like(matrices, width)
    eigenvalues, eigenvectors = torch.linalg.eigh(matrices)
    largest = eigenvalues.abs().topk(each).indices
    directions = eigenvectors.mT.take_along_dim(largest[..., None], 1)
    return (directions @ basis.mT).flatten(0, 1)


def _counted_classes(data: TrainingSet) -> int:
    """The number of classes in "samples per class".

    It leaves out the classes of one sample, because a stray sample must not shrink the search.
    """
    classes_of_one_sample = data.sizes.count(1)
    return max(data.classes - classes_of_one_sample, 2)


def _search_for(data: TrainingSet, effective_size: float) -> Search:
    """The effort to spend on a set of this effective sample size. The settings were chosen by experiment.

    A set with ample samples per class is searched in more components and rounds. A large set, or one past the
    memory budget, lets more samples choose a class's directions (`hard` times N / K of them), and takes more
    steps of logistic regression. `ridge`, `steps` and `start` are as in `Plan`.
    """
    has_few_classes = data.classes <= FEW_CLASSES
    is_ample = effective_size >= AMPLE_SAMPLES * _counted_classes(data) - _ROUNDING
    is_large = effective_size >= MANY_SAMPLES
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


def _most_samples(data: TrainingSet, design_width: int) -> int:
    """How many samples the search may use, if each has so many features beside its errors."""
    most = MOST_NUMBERS // (design_width + data.classes)
    if data.groups is None:
        return most
    # A group holds correlated samples, such as the views of one image. So lower the limit to a quarter, or to
    # the number of groups if that is more. This bounds the memory for feature maps, whose positions form a
    # few large groups.
    group_count = int(data.groups.max()) + 1
    return min(most, max(most // 4, group_count))


def _principal_components(data: TrainingSet, count: int) -> tuple[Tensor, Tensor]:
    """The variances [d] and the axes [d, p] of the top d = `count` principal components.

    They are taken about the origin, with the classes as common as they are among the samples in memory.
    """
    moments = data.moments
    weighted_means = moments.means.T * shares_of(data.kept.totals)
    second_moments = moments.scatter / moments.totals.sum()
    second_moments.addmm_(weighted_means, moments.means)

    # The iteration starts from samples that range from near their class's mean to far from it. `data.keys`
    # are those distances, and `data.active` indexes the samples that are not held out.
    by_key = data.active[data.keys[data.active].argsort(stable=True)]
    start = take(data.x, spread_evenly(by_key, count))
    is_exact = len(data.active) > _SAMPLES_FOR_EXACT_COMPONENTS * data.width
    steps = None if is_exact else _COMPONENT_ITERATIONS
    return leading_eigenpairs(second_moments.matmul, start, rank=count, steps=steps)


def _error_matrices(components: Tensor, variances: Tensor, errors: Tensor, hard: int, ridge: float) -> Tensor:
    """The matrices M_k [K, d, d]. The arguments are those of `error_directions`.

    M_k holds the ridge coefficients of class k's largest errors R on the products of the components Z, were
    those products uncorrelated, as they are for Gaussian samples. With the variances e, and dividing entry by
    entry, M_k = (Z' diag(R) Z - sum(R) diag(e)) / (2 N e e' + ridge).
    """
    errors = errors.T.contiguous()
    width = len(variances)
    hard = min(hard, len(components))
    hard_samples = errors.abs().topk(hard, sorted=False).indices  # [K, hard]
    errors = errors.gather(1, hard_samples)

    matrices = torch.diag_embed(errors.sum(1, keepdim=True) * -variances)
    for classes in chunks(len(hard_samples), hard * width):
        for samples in chunks(hard, width):
            z = take(components, hard_samples[classes, samples])
            matrices[classes].baddbmm_((z * errors[classes, samples, None]).mT, z)
    matrices /= 2 * len(components) * variances.outer(variances) + ridge
    return matrices


def _in_dominant_subspaces(matrices: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Bases [K, d, size] for the largest |eigenvalues| of matrices [K, d, d], and the matrices in them.

    The matrices are rescaled in place, so that their powers stay in range.
    """
    matrices /= matrices.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)

    def times_square(columns: Tensor) -> Tensor:
        return matrices @ (matrices @ columns)

    basis = dominant_subspace(times_square, start=matrices[:, :size], steps=_ERROR_ITERATIONS)
    return basis, basis.mT @ matrices @ basis


def _in_fewer_components(directions: Directions, variances: Tensor, count: int) -> Directions:
    """The directions within the subspace of `count` components that keeps most of their variance.

    `variances` [d] are those of the present components.
    """
    spreads = variances.clamp(min=1e-6).sqrt()
    whitened = directions.mixing * spreads  # the same directions, for components of unit variance
    _, kept_axes = top_eigenpairs(whitened.T @ whitened, count)
    return Directions(basis=(kept_axes / spreads) @ directions.basis, mixing=whitened @ kept_axes.T)
