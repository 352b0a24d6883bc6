"""The one shape that every rule yields, laid out so that the rows go through a single matrix product.

logit_k(x) = bias_k + linear_k . x + bulk_k |x|^2 + sum_j weight_kj (direction_kj . x - offset_kj)^2
             + sum_s readout_ks (shared_s . x)^2

Axes: N rows, K classes, R directions a class, S shared directions in the span of d components, p features.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Form(NamedTuple):
    """A quadratic form of x - center. Unused room is zero."""

    center: Tensor  # [p]
    scale: Tensor  # [], the unit of length of the bulk term
    projection: Tensor  # [K + K R + d, p]: the linear terms, each class's directions, the components
    intercept: Tensor  # [K + K R + d]: the biases, the negated offsets, zeros
    bulk: Tensor  # [K]
    curvature: Tensor  # [K, R]: the class directions' weights
    mixing: Tensor  # [S, d]: the shared directions, in components
    readout: Tensor  # [K, S]


class Terms(NamedTuple):
    """What the logits and the novelty score both need of a batch."""

    centered: Tensor  # x - center, [N, p]
    lengths: Tensor  # squared, in units of the scale, [N, 1]
    linear: Tensor  # [N, K]
    squares: Tensor  # along each class's directions, [N, K, R]
    components: Tensor  # [N, d]


def terms_of(form: Form, rows: Tensor, normalize: bool) -> Terms:
    classes, rank = form.curvature.shape
    centered = torch.addcmul(-form.center, rows, 1 / _lengths(rows)) if normalize else rows - form.center
    lengths = (torch.linalg.vector_norm(centered, dim=1, keepdim=True) / form.scale).square()
    products, end = F.linear(centered, form.projection, form.intercept), classes * (1 + rank)
    squares = products[:, classes:end].square().reshape(rows.shape[0], classes, rank)
    return Terms(centered, lengths, products[:, :classes], squares, products[:, end:])


def logits_from(form: Form, terms: Terms) -> Tensor:
    """[N, K]."""
    logits = torch.addcmul(terms.linear, terms.lengths, form.bulk)
    if form.curvature.shape[1]:
        logits = logits + (terms.squares * form.curvature).sum(2)
    if form.mixing.shape[0]:
        logits = torch.addmm(logits, F.linear(terms.components, form.mixing).square(), form.readout.T)
    return logits


def unit_rows(rows: Tensor) -> Tensor:
    """Scale each row of [N, p] to length one. A zero row stays zero."""
    return rows / _lengths(rows)


def _lengths(rows: Tensor) -> Tensor:
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    return lengths.masked_fill(lengths == 0, 1)
