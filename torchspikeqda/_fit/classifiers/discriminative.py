"""Find directions along which a class's variance differs from what a linear classifier expects.

These are called *discriminative spikes*. A sample's *square* along a direction is its squared projection on
it. With the squares as extra features, a linear classifier becomes a quadratic one.

`plan_for` chooses the sizes of the search. `find_directions` then takes these steps:

1. Project the samples on their top principal components.
2. Regress the labels on the features so far, which at first are the samples, and take the errors.
3. For each class, regress its largest errors on the products of two components. The coefficients form a
   symmetric matrix M_k, whose eigenvectors with the largest |eigenvalue| are the new directions.
4. Add the samples' squares along those directions to the features, and start the next round at step 2.

The `TrainingSet`, called `data`, has been preprocessed:

- The samples are standardized. Their p = `data.features` features have a mean square of 1, so a sample's
  squared length is about p.
- `data.x` holds each sample in q = `data.width` coordinates. Usually q = p. With few samples, they are stored
  in an orthonormal basis of their span, which makes q smaller and keeps their lengths.
- If `data.is_past_budget`, some samples did not fit into memory, and are missing from `data.x`. They count
  only in `data.moments`, which has the classes' total weights and means, and the within-class scatter.
- Samples may be weighted or correlated. Their *effective* number is how many independent samples of equal
  weight they amount to.

Axes: N samples, q coordinates, d principal components, K classes, and S directions.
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

MOST_NUMBERS = 2**27  # how many numbers the search's samples, squares and errors may hold together
_COMPONENT_ITERATIONS = 2  # subspace iterations for the principal components
_ERROR_ITERATIONS = 4  # subspace iterations for the eigenvectors of M_k
_SPARE_VECTORS = 8  # To find n eigenvectors of M_k, the iteration carries 2 n vectors and this many more.
# With more samples per coordinate than this, an exact eigendecomposition is a small part of the fit's time.
_SAMPLES_FOR_EXACT_COMPONENTS = 40
_ROUNDING = 1e-3  # Rounding may leave an effective number of samples this far short of a threshold.


class Plan(NamedTuple):
    """The settings of the search. All the cross-validation folds and the final fit share them."""

    searched: int  # how many principal components to look for directions in
    stored: int  # how many components the fitted head may use to store the directions, at most `searched`
    rounds: int
    directions_per_class: int  # in each round
    hard_share: float  # M_k is computed from this share of the samples, those with the largest errors.
    ridge: float  # for regressing the errors on products of components
    most_samples: int  # A larger set is searched on a subset of this size.
    # The last two are only passed on, to a logistic regression that is fitted on the squares afterwards.
    steps: int = 0  # how many gradient steps it takes
    start: float = 1  # Its initial weights are those of the linear classifier, times this factor.


def plan_for(data: TrainingSet, capacity: Capacity) -> Plan | None:
    """The sizes of the search, or None if the samples in memory are too few to find directions in.

    `capacity` says how many components and squares the head can store. If it can store no squares, the result
    is None too.
    """
    kept_size = float(data.kept_size)  # the effective number of the samples in memory
    fewest_samples = SAMPLES_FOR_SQUARES * _counted_classes(data)  # The constant is per class.
    if not capacity.squares or min(kept_size + _ROUNDING, len(data.x)) < fewest_samples:
        return None
    # `data.effective_sizes` are each class's effective number of samples, including any past the budget.
    search = _search_for(data, effective_size=float(data.effective_sizes.sum()))
    searched = min(search.components, data.width)

    # Every class gets directions, unless there are only two classes. Their errors are then the negatives of
    # each other and would give the same directions, so only the first class is searched.
    searched_classes = source_classes(data.classes)
    matrix_count = search.rounds * searched_classes  # There is one M_k for each class and round.

    # Three things limit the directions from each M_k: the head's capacity, the number of samples, and the
    # cost of fitting on many squares. The capacity is divided among ROUNDS rounds, even if fewer are run.
    storable = capacity.squares // (ROUNDS * searched_classes)
    supported = round(kept_size) // (SAMPLES_PER_SQUARE * matrix_count)
    affordable = max(MOST_SQUARES // matrix_count, 1)
    directions_per_class = min(storable, supported, affordable, searched)

    design_width = data.width + matrix_count * directions_per_class  # the coordinates and all the squares
    most_samples = _most_samples(data, design_width)
    # The logistic regression takes fewer steps if they would need over LOGISTIC_PRODUCTS multiplications.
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
    """Run the rounds of the search.

    Args:
        data: The training set.
        design: The design matrix [N, q] of the samples to search, as yet without squares. Its `targets` are
            their labels and weights. `projected` gives their coordinates along some axes, and `widened` gives
            a design with more columns.
        errors_of: Gives the errors [N, K] of regressing the labels on a design, for the searched classes.
        plan: The settings of the search.

    Returns:
        The directions, the design with their squares appended, and the principal axes [d, q] that were
        searched. The directions are stored as two factors, and are the rows [S, q] of `mixing @ basis`.
    """
    variances, axes = _principal_components(data, plan.searched)
    components = design.projected(axes)  # [N, d]
    hard_samples = max(int(plan.hard_share * len(components) + 1e-6), 1)  # 1e-6 allows for rounding.
    # `plan.ridge` is meant for samples of length 1, but standardized samples have a length of about sqrt(p).
    # That makes a product of two components p times as large, and its variance p^2 times.
    ridge = plan.ridge * data.features**2
    must_reduce = plan.stored < plan.searched  # The head stores fewer components than are searched.

    mixings = []  # each round's directions, as combinations of the d principal axes
    widened = design
    for number in range(1, plan.rounds + 1):
        errors = design.targets.weighted(errors_of(widened))
        mixing = error_directions(
            components, variances, errors, plan.directions_per_class, hard_samples, ridge
        )
        # Compared with samples of length 1, the features are sqrt(p) times as large, and the squares p times.
        # Dividing the directions by p^(1/4) divides the squares by sqrt(p), which restores the balance.
        mixing /= data.features**0.25
        mixings.append(mixing)
        # The squares are needed for the next round, or for the result. If the directions must be reduced, the
        # result gets new squares below, so the last round's are skipped.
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
    """The new directions [K * each, d] of one round, in the order of their classes.

    Args:
        components: The samples' principal components [N, d].
        variances: The components' variances [d].
        errors: The errors [N, K] of the regression so far.
        each: How many directions a class gets.
        hard: How many samples, those with the largest errors, choose a class's directions.
        ridge: The penalty of the regression on the products of components.
    """
    matrices = _error_matrices(components, variances, errors, hard, ridge)
    width = len(variances)
    # Only a few eigenvectors are wanted, so several large matrices are first projected on small subspaces
    # that roughly contain those. That saves a tenth of a fit's time, and more on CUDA, which solves
    # eigenproblems wider than BATCHED_EIGH one matrix at a time.
    if width > BATCHED_EIGH and len(matrices) > 2:
        basis, matrices = _in_dominant_subspaces(matrices, size=min(2 * each + _SPARE_VECTORS, BATCHED_EIGH))
    else:
        basis = identity_like(matrices, width)
    eigenvalues, eigenvectors = torch.linalg.eigh(matrices)
    largest = eigenvalues.abs().topk(each).indices
    directions = eigenvectors.mT.take_along_dim(largest[..., None], 1)
    return (directions @ basis.mT).flatten(0, 1)


def _counted_classes(data: TrainingSet) -> int:
    """The number of classes by which a threshold on the samples per class is multiplied.

    It leaves out the classes of one sample, because a stray sample must not shrink the search.
    """
    classes_of_one_sample = data.sizes.count(1)  # `data.sizes` lists each class's number of samples.
    return max(data.classes - classes_of_one_sample, 2)


def _search_for(data: TrainingSet, effective_size: float) -> Search:
    """The settings for a set with this effective number of samples. Their values were chosen by experiment.

    A `Search` has the number of principal `components` and of `rounds`. Each M_k is computed from `hard`
    times N / K samples. `ridge`, `steps` and `start` are as in `Plan`.
    """
    has_few_classes = data.classes <= FEW_CLASSES
    is_ample = effective_size >= AMPLE_SAMPLES * _counted_classes(data) - _ROUNDING  # many samples per class
    is_large = effective_size >= MANY_SAMPLES  # many samples in all

    # SMALL_SEARCH has one round in 64 components, and AMPLE_SEARCH has two rounds in 128. Both have hard=3,
    # ridge=2, steps=2 and start=1. Each condition below overrides what came before it.
    search = AMPLE_SEARCH if is_ample else SMALL_SEARCH
    if is_large:
        # The logistic regression starts from only a tenth of the linear classifier, and takes more steps. So
        # the steps have more left to learn than with start=1, where they only correct that classifier.
        search = search._replace(hard=5, ridge=8.0, steps=7, start=0.1)
    if is_large and has_few_classes:  # With more classes, so many components would be too slow.
        search = search._replace(components=2 * search.components)
    if data.is_past_budget:
        # Here the logistic regression starts from the whole linear classifier, even in a large set. That
        # classifier was fitted on all the samples, whereas the steps run only on those in memory.
        search = search._replace(hard=5, steps=7, start=1)
    # With many small classes, the gradient steps add a fifth to the time and gain little.
    if not (is_ample or has_few_classes):
        search = search._replace(steps=0)
    return search


def _most_samples(data: TrainingSet, design_width: int) -> int:
    """How many samples the search has memory for, if each has `design_width` features and K errors."""
    most = MOST_NUMBERS // (design_width + data.classes)
    if data.groups is None:
        return most
    # `data.groups` numbers the groups of correlated samples, such as the positions of one feature map. Where
    # groups are few and large, a quarter of the limit is used, which saves memory. The limit is not lowered
    # below one sample per group.
    group_count = int(data.groups.max()) + 1
    return min(most, max(most // 4, group_count))


def _principal_components(data: TrainingSet, count: int) -> tuple[Tensor, Tensor]:
    """The variances [d] and the axes [d, q] of the top d = `count` principal components.

    They are the eigenpairs of the uncentered second moments, since the samples are already centered.
    """
    # The second moments are the within-class covariance plus a weighted mean of the class means' outer
    # products. The weights are the classes' shares of the samples in memory, from `data.kept.totals`.
    moments = data.moments
    weighted_means = moments.means.T * shares_of(data.kept.totals)
    second_moments = moments.scatter / moments.totals.sum()
    second_moments.addmm_(weighted_means, moments.means)

    # The subspace iteration starts from d samples, which range from near their class's mean to far from it.
    # `data.keys` are those distances, and `data.active` indexes the samples that are not held out.
    by_key = data.active[data.keys[data.active].argsort(stable=True)]
    start = take(data.x, spread_evenly(by_key, count))
    is_exact = len(data.active) > _SAMPLES_FOR_EXACT_COMPONENTS * data.width
    steps = None if is_exact else _COMPONENT_ITERATIONS
    return leading_eigenpairs(second_moments.matmul, start, rank=count, steps=steps)


def _error_matrices(components: Tensor, variances: Tensor, errors: Tensor, hard: int, ridge: float) -> Tensor:
    """The matrices M_k [K, d, d]. The arguments are those of `error_directions`.

    Entry (i, j) of M_k is the ridge coefficient of class k's errors on the product of components i and j.
    Each is computed on its own, as if the products were uncorrelated, which they are for Gaussian samples.
    Let Z [hard, d] be the components of the samples with the largest errors, R [hard] their errors, and e [d]
    the variances. With the division taken entry by entry,

        M_k = (Z' diag(R) Z - sum(R) diag(e)) / (2 N e e' + ridge).
    """
    errors = errors.T.contiguous()
    width = len(variances)
    hard = min(hard, len(components))
    hard_samples = errors.abs().topk(hard, sorted=False).indices  # [K, hard]
    errors = errors.gather(1, hard_samples)

    matrices = torch.diag_embed(errors.sum(1, keepdim=True) * -variances)
    # This adds Z' diag(R) Z, in slices of the classes and of their samples to keep the temporaries small.
    for classes in chunks(len(hard_samples), hard * width):
        for samples in chunks(hard, width):
            z = take(components, hard_samples[classes, samples])
            matrices[classes].baddbmm_((z * errors[classes, samples, None]).mT, z)
    matrices /= 2 * len(components) * variances.outer(variances) + ridge
    return matrices


def _in_dominant_subspaces(matrices: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Project each of the matrices [K, d, d] on about the span of its `size` strongest eigenvectors.

    Returns the subspaces' bases [K, d, size], and the projected matrices [K, size, size]. The given matrices
    are rescaled in place, so that their powers do not overflow or underflow.
    """
    matrices /= matrices.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)

    # Iterating with the squared matrix treats large negative eigenvalues like large positive ones.
    def times_square(columns: Tensor) -> Tensor:
        return matrices @ (matrices @ columns)

    basis = dominant_subspace(times_square, start=matrices[:, :size], steps=_ERROR_ITERATIONS)
    return basis, basis.mT @ matrices @ basis


def _in_fewer_components(directions: Directions, variances: Tensor, count: int) -> Directions:
    """Approximate the directions as combinations of only `count` basis vectors, in place of the present d.

    `variances` [d] are the samples' variances along the present basis. The new basis keeps as much as it can
    of the variance of the samples' projections on the directions.
    """
    spreads = variances.clamp(min=1e-6).sqrt()
    whitened = directions.mixing * spreads  # the same directions, for components of unit variance
    _, kept_axes = top_eigenpairs(whitened.T @ whitened, count)
    return Directions(basis=(kept_axes / spreads) @ directions.basis, mixing=whitened @ kept_axes.T)
