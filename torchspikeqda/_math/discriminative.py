"""Discriminative spikes: directions where a class's variance differs from what a linear rule expects."""

from typing import NamedTuple

import torch
from torch import Tensor

from .covariance import Covariance, Discriminant, discriminant, pooled_covariance
from .indexing import add_class_rows, count_by_class, place_in_class, row_blocks, spread_evenly, take
from .linalg import iterated_eigenpairs, symmetric_power, top_eigenpairs
from .moments import moments_of
from .regression import Design, Widened
from .room import ROUNDS, SQUARES_A_CLASS, Room, source_classes
from .training_set import TrainingSet

_FEWEST_ROWS_A_CLASS = 20
_MANY_ROWS_A_CLASS = 100
_MANY_ROWS = 10_000
_FEW_CLASSES = 20
_SEARCHED = (64, 128, 256)  # principal components, as the rows grow
_STEPS = (0, 3, 8, 12)  # as the rows grow, and past the memory budget
_STEP_PRODUCTS = 5e10  # multiplications in one pass over the rows for each step
_ROWS_A_DIRECTION = 3
_MOST_NUMBERS = 2**27  # in the rows that are used, with their squares and their errors
_HARD_ROWS = (3, 5)  # times the mean class size, below and from _MANY_ROWS
_PRODUCT_RIDGE = 4.0
_ITERATIONS = 2


class Plan(NamedTuple):
    """The sizes that the evidence supports. All folds and the final fit share them."""

    searched: int  # principal components to look for directions in
    stored: int  # d
    rounds: int
    each: int  # directions a class and round
    hard: int  # the rows behind a class's directions, in mean class sizes
    most_rows: int
    steps: int  # down the log-loss


class Directions(NamedTuple):
    """The shared directions are mixing @ basis."""

    basis: Tensor  # [d, p]
    mixing: Tensor  # [S, d]

    def widen(self, rows: Tensor) -> Tensor:
        """Rows [N, p] beside their squares: [N, p + S]."""
        return torch.cat([rows, (rows @ self.basis.T @ self.mixing.T).square_()], 1)


def plan_for(data: TrainingSet, room: Room) -> Plan | None:
    """None if the kept rows are too few to find directions in."""
    if not room.squares or sum(data.sizes) < _FEWEST_ROWS_A_CLASS * data.classes:
        return None
    kept, seen = torch.stack([data.kept.counts * data.kept_worth, data.evidence]).sum(1).tolist()
    if kept < _FEWEST_ROWS_A_CLASS * data.classes:
        return None
    ample = seen >= _MANY_ROWS_A_CLASS * data.classes
    huge = seen >= _MANY_ROWS and data.classes <= _FEW_CLASSES
    rounds, searched = ROUNDS if ample else 1, _SEARCHED[ample + huge]
    searched, sources = min(searched, data.rows.shape[1]), source_classes(data.classes)
    each = min(room.squares // (ROUNDS * sources), int(kept) // (_ROWS_A_DIRECTION * rounds * sources))
    each = min(each, searched, SQUARES_A_CLASS)
    width = data.rows.shape[1] + rounds * sources * each
    most_rows = _MOST_NUMBERS // (width + data.classes)
    level = 3 if data.moments is not data.kept else 2 if seen >= _MANY_ROWS else ample
    products = min(len(data.rows), most_rows) * width * data.classes
    steps = min(_STEPS[level], int(_STEP_PRODUCTS / products))
    hard = _HARD_ROWS[level > 1]
    return Plan(searched, min(searched, room.components), rounds, each, hard, most_rows, steps)


def linear_design(data: TrainingSet, covariance: Covariance, most_rows: int) -> Design:
    """The rows whose squares are taken. `covariance` is that of every row, at shrinkage 1.

    Where they are only a sample, they are moved to have the class means and the pooled covariance of all
    the rows. Whatever is linear in them then carries the evidence of the rows that are gone.
    """
    index, moments = data.active, data.kept
    if len(index) > most_rows:
        index = index[_even_sample(data.labels[index], data.classes, most_rows)]
    rows, labels, stretch = take(data.rows, index), data.labels[index], None
    if len(index) < len(data.active):
        moments = moments_of(rows, labels, data.classes)
    if moments is not data.moments:
        own = pooled_covariance(moments, data.kept_worth, data.features)
        stretch = symmetric_power(own.factor, -0.5) @ symmetric_power(covariance.factor, 0.5)
        covariance = own._replace(factor=covariance.factor)
    add_class_rows(rows, moments.means, labels, -1)
    for block in () if stretch is None else rows.split(row_blocks(rows.shape[1])):
        block.copy_(block @ stretch)
    return Design((rows,), labels, Widened(moments.counts, data.moments.means, rows[:0], covariance))


def find_directions(
    data: TrainingSet, design: Design, found: Discriminant, plan: Plan
) -> tuple[Directions, Design, Tensor]:
    """The directions, the design widened by their squares, and the principal axes that were searched.

    `found` is the design's discriminant.
    """
    variances, basis = _principal_components(data, design, plan.searched)
    components, mixings, wide = _projected(design, basis), [], design
    for number in range(plan.rounds):
        errors = wide.errors(
            discriminant(wide.summary.means, wide.summary.covariance.factor) if number else found
        )
        # At this length a square has the scale that it has for rows of unit length.
        mixings.append(_sharpest(components, variances, errors, plan, data.features) / data.features**0.25)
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
    return directions, with_squares(design, directions), basis


def with_squares(design: Design, directions: Directions) -> Design:
    """The design widened by directions that were found before."""
    return design.widened((_projected(design, directions.basis) @ directions.mixing.T).square_())


def _projected(design: Design, basis: Tensor) -> Tensor:
    return take(design.summary.means @ basis.T, design.labels).addmm_(design.residuals[0], basis.T)


def _principal_components(data: TrainingSet, design: Design, count: int) -> tuple[Tensor, Tensor]:
    """The top second moments e [d] of the design's rows, and their axes [d, p]."""
    rows, (counts, means, scatter) = design.residuals[0], data.moments
    total = (scatter / counts.sum()).addmm_(
        means.T * (design.summary.counts.to(rows.dtype) / len(rows)), means
    )
    if 2 * count > min(rows.shape):
        return top_eigenpairs(total, count)
    chosen = spread_evenly(rows.norm(dim=1).argsort(stable=True), count)
    return iterated_eigenpairs(
        total.matmul, take(rows, chosen) + take(means, design.labels[chosen]), count, _ITERATIONS
    )


def _sharpest(components: Tensor, variances: Tensor, errors: Tensor, plan: Plan, features: int) -> Tensor:
    """For each class, the eigenvectors of M_k with the largest |eigenvalue|: [K each, d].

    M_k holds the ridge coefficients of the class's errors R_k [N] on the products of components Z [N, d],
    were those products uncorrelated, as they are for Gaussian rows.
    """
    rows, classes = errors.shape
    errors = errors.T[: source_classes(classes)].contiguous()
    hard = errors.abs().topk(min(rows, plan.hard * rows // classes), sorted=False).indices
    errors, size = errors.gather(1, hard), row_blocks(hard.shape[1] * len(variances))
    matrices = torch.diag_embed(errors.sum(1, keepdim=True) * -variances)
    for block, index, weights in zip(*(part.split(size) for part in (matrices, hard, errors)), strict=True):
        chosen = take(components, index)
        block.baddbmm_((chosen * weights[..., None]).mT, chosen)
    spread = 2 * rows * variances.outer(variances) + _PRODUCT_RIDGE * features**2
    values, vectors = torch.linalg.eigh(matrices.div_(spread / features))
    top = values.abs().topk(plan.each).indices
    return vectors.mT.gather(1, top[..., None].expand(-1, -1, len(variances))).flatten(0, 1)


def _even_sample(sorted_labels: Tensor, classes: int, count: int) -> Tensor:
    """Indices of `count` rows, near and far alike, with at least one of each class."""
    places, sizes = place_in_class(sorted_labels, classes), count_by_class(sorted_labels, classes)
    # Multiples of the golden ratio spread evenly, however many of them are taken.
    turns = (places * 40_503 % 65_536).masked_fill(places == sizes[sorted_labels] // 2, -1)
    return turns.argsort(stable=True)[:count].sort().values
