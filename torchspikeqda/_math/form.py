"""The one shape that every rule yields.

score_k(x) = bias_k + linear_k . x + bulk_k |x|^2 + sum_j weight_kj (direction_kj . x - offset_kj)^2

Axes: N rows, K classes, R directions a class, M members, p features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .indexing import row_blocks


class Members(NamedTuple):
    """M quadratic forms that share their directions."""

    bias: Tensor  # [M, K]
    linear: Tensor  # [M, K, p]
    bulk: Tensor  # [M, K]
    weights: Tensor  # [M, K, R]
    directions: Tensor  # [K, R, p]
    offsets: Tensor  # [K, R]


class Form(NamedTuple):
    """One quadratic form of x - center, laid out for a single matrix product."""

    center: Tensor  # [p], or [0] for no shift
    scale: Tensor  # [], the unit of length of the bulk term
    projection: Tensor  # [K + K R, p]: the linear terms, then each class's directions
    intercept: Tensor  # [K + K R]: the biases, then the negated offsets
    bulk: Tensor  # [K]
    curvature: Tensor  # [K, R]: the directions' weights


def member_scores(members: Members, rows: Tensor) -> Tensor:
    """Score rows [N, p] under each member: [M, N, K]."""
    scores = rows @ members.linear.mT + members.bias[:, None]
    scores.addcmul_(members.bulk[:, None], rows.square().sum(1, keepdim=True))
    if members.offsets.numel():
        size = max(row_blocks(members.offsets.numel()), 128)
        for block, block_scores in zip(rows.split(size), scores.split(size, 1), strict=True):
            along = members.directions @ block.T - members.offsets[..., None]
            block_scores += (members.weights.transpose(0, 1) @ along.square_()).permute(1, 2, 0)
    return scores


def weighted_sum(families: Sequence[Members], member_weights: Tensor) -> Members:
    """Sum all members of all families into one, and drop the directions that carry no weight."""
    shares = member_weights.split([len(family.bias) for family in families])

    def summed(field: str) -> list[Tensor]:
        return [torch.tensordot(s, getattr(f, field), 1) for s, f in zip(shares, families, strict=True)]

    weights = torch.cat(summed("weights"), 1)
    rank = int((weights != 0).sum(1).max())
    used = (weights == 0).int().argsort(dim=1, stable=True)[:, :rank]
    each_class = torch.arange(len(weights), device=weights.device)[:, None]
    bias, linear, bulk = (torch.stack(summed(field)).sum(0, True) for field in ("bias", "linear", "bulk"))
    return Members(
        bias,
        linear,
        bulk,
        weights[each_class, used][None],
        torch.cat([family.directions for family in families], 1)[each_class, used],
        torch.cat([family.offsets for family in families], 1)[each_class, used],
    )


def without_center(form: Form) -> Form:
    """The same function of x itself, which spares `evaluate` a copy of the rows. Overwrites `form`.

    Its terms cancel by the square of the center's length over the rows' spread.
    """
    classes, shift = len(form.bulk), form.center / form.scale
    intercept = form.intercept - form.projection @ form.center
    intercept[:classes] += form.bulk * shift.square().sum()
    form.projection[:classes] -= 2 * form.bulk.outer(shift / form.scale)
    return form._replace(center=form.center[:0], intercept=intercept)


def evaluate(form: Form, rows: Tensor, normalize: bool) -> Tensor:
    """Score rows [N, p]: [N, K]."""
    classes, rank = form.curvature.shape
    if form.center.shape[0]:
        rows, normalize = (unit_rows(rows) if normalize else rows) - form.center, False
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    if normalize:  # Scaling the products is the same as scaling the rows, and needs no copy.
        shrink = 1 / lengths.masked_fill(lengths == 0, 1)
        products = F.linear(rows, form.projection).mul_(shrink).add_(form.intercept)
        lengths = lengths * shrink
    else:
        products = F.linear(rows, form.projection, form.intercept)
    scores = torch.addcmul(products[:, :classes], (lengths / form.scale).square(), form.bulk)
    if rank == 0:
        return scores
    along = products[:, classes:].unflatten(1, (classes, rank))
    squares = along * along if along.requires_grad or is_being_captured() else along.mul_(along)
    return scores + squares.mul_(form.curvature).sum(2)


def is_being_captured() -> bool:
    """Whether a compiler or exporter is recording the operations."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def unit_rows(rows: Tensor) -> Tensor:
    """Scale each row of [N, p] to length one. A zero row stays zero."""
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    return rows / lengths.masked_fill(lengths == 0, 1)
