"""The quadratic function that every fit yields, laid out so that a batch goes through one large product.

With z = (x - center) * feature_multipliers,

logit_k = bias_k + linear_k . z + bulk_k |z|^2 + sum_j curvature_kj (direction_kj . z - offset_kj)^2
          + sum_s readout_ks (shared_s . z)^2

Axes: N samples, p features, K classes, R directions per class, S shared directions in d components.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# These decide the shapes of the saved buffers, so they must never change.
ROUNDS = 2
SQUARES_PER_CLASS = 16
_FEWEST_SPIKES = 4  # per class
_MOST_SPIKES = 16
# These three totals are divided among the classes, which bounds the size of a head with many classes.
_ALL_SPIKES = 100
_ALL_WITHIN_CLASS = 40
_ALL_SQUARES = 1024
_COMPONENTS = 128

Linear = Callable[..., Tensor]  # with the arguments of `F.linear`


class Capacity(NamedTuple):
    """How many directions a head can hold. The constructor's arguments alone decide it."""

    spikes: int = 0  # sample eigenvectors per class
    within_class: int = 0  # directions per class for the classifiers on the within-class covariance
    components: int = 0  # d
    squares: int = 0  # S


class Coefficients(NamedTuple):
    """The terms of the formula above, padded with zeros to the head's capacity."""

    center: Tensor  # [p]
    scale: Tensor  # [], the unit of length of the bulk term
    projection: Tensor  # [K + K R + d, p]: the linear terms, each class's directions, the components
    intercept: Tensor  # [K + K R + d]: the biases, the negated offsets, zeros
    bulk: Tensor  # [K]
    curvature: Tensor  # [K, R]
    mixing: Tensor  # [S, d]: the shared directions, in components
    readout: Tensor  # [K, S]
    feature_multipliers: Tensor  # [p]


class Terms(NamedTuple):
    """What the logits and the novelty score both need of a batch."""

    centered: Tensor  # z, [N, p]
    lengths: Tensor  # squared, in units of the scale, [N, 1]
    linear: Tensor  # [N, K]
    squares: Tensor  # along each class's directions, [N, K, R]
    components: Tensor  # [N, d]


def capacity_for(features: int, classes: int, rule: str, rank: int | None) -> Capacity:
    """The capacity of a head with these arguments. `rank` is the largest that the user gave."""
    most = min(_MOST_SPIKES, features) if rank is None else rank
    if rule != "blend" or most == 0:
        return Capacity(spikes=most)
    spikes = within_class = most
    if rank is None:
        spikes = min(most, max(_ALL_SPIKES // classes, _FEWEST_SPIKES))
        within_class = min(most, max(_ALL_WITHIN_CLASS // classes, _FEWEST_SPIKES))
    components = min(features, _COMPONENTS)
    sources = source_classes(classes)
    # d components have fewer than d^2 independent products.
    each = min(SQUARES_PER_CLASS, _ALL_SQUARES // sources, components, components**2 // sources + 1)
    return Capacity(spikes, within_class, components if each else 0, ROUNDS * sources * each)


def multilabel_capacity(features: int, labels: int) -> Capacity:
    squares = min(ROUNDS * labels * SQUARES_PER_CLASS, _ALL_SQUARES)
    return Capacity(components=min(features, _COMPONENTS), squares=squares)


def source_classes(classes: int) -> int:
    """How many classes give shared directions. Two classes have opposite errors, so one of them is enough."""
    return 1 if classes == 2 else classes


def terms_of(fit: Coefficients, x: Tensor, normalize: bool, linear: Linear = F.linear) -> Terms:
    classes, rank = fit.curvature.shape
    centered = torch.addcmul(-fit.center, x, 1 / _lengths(x)) if normalize else x - fit.center
    centered = centered.mul_(fit.feature_multipliers)
    lengths = (torch.linalg.vector_norm(centered, dim=1, keepdim=True) / fit.scale).square()
    products = linear(centered, fit.projection, fit.intercept)
    end = classes * (1 + rank)
    squares = products[:, classes:end].square().reshape(x.shape[0], classes, rank)
    return Terms(centered, lengths, products[:, :classes], squares, products[:, end:])


def logits_from(fit: Coefficients, terms: Terms, linear: Linear = F.linear) -> Tensor:
    """[N, K]."""
    logits = torch.addcmul(terms.linear, terms.lengths, fit.bulk)
    if fit.curvature.shape[1]:
        logits = logits + (terms.squares * fit.curvature).sum(2)
    if fit.mixing.shape[0]:
        logits = logits + linear(linear(terms.components, fit.mixing).square(), fit.readout)
    return logits


def unit_length(x: Tensor) -> Tensor:
    """Scale each row of [N, p] to length one. A zero row stays zero."""
    return x / _lengths(x)


def _lengths(x: Tensor) -> Tensor:
    lengths = torch.linalg.vector_norm(x, dim=1, keepdim=True)
    return lengths.masked_fill(lengths == 0, 1)
