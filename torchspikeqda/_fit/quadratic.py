"""The quadratic function that a fitted head computes, and how many terms of it a head has room for.

With z = (x - center) * feature_multipliers, the logit of class k is

    bias_k + linear_k . z + bulk_k |z / scale|^2
           + sum_j curvature_kj (direction_kj . z - offset_kj)^2
           + sum_s readout_ks (shared_s . z)^2

The first sum is over the class's own directions, of which there are two kinds:

- Its *spikes* are the top eigenvectors u of the class's covariance.
- Its *within-class* directions serve a Gaussian whose covariance is A + sum s u u'. That is the within-class
  covariance A, which all classes share, with some variance s added along each of this class's spikes. By
  Woodbury's identity, its inverse is A^-1 - sum v v', where each v is a combination of the vectors A^-1 u.
  These v are the within-class directions.

The second sum is over directions that all classes share. The fit searches for them among the combinations of
d *components*, which are fixed vectors. So they are stored as a product, mixing [S, d] @ components [d, p].

`Coefficients` lays these out so that a batch goes through one large product. The head's `forward` calls
`terms_of` for that product, and then `logits_from`. The head allocates its buffers before it has seen any
data, and `capacity_for` says how large they must be.

Axes: N samples, p features, K classes, R directions per class, S shared directions, and d components.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# These decide the shapes of the saved buffers, so they must never change.
ROUNDS = 2  # The shared directions are found in this many rounds.
SQUARES_PER_CLASS = 16  # the most shared directions that one class contributes in one round
_FEWEST_SPIKES = 4  # per class. The division below leaves at least this many directions of each kind.
_MOST_SPIKES = 16  # per class
# These two are divided among the classes, so that each gets fewer directions in a head with many classes.
_ALL_SPIKES = 100
_ALL_WITHIN_CLASS = 40
# The most shared directions. The limit is for each round in `capacity_for`, and for all the rounds together
# in `multilabel_capacity`.
_ALL_SQUARES = 1024
_COMPONENTS = 128  # d, unless there are fewer features

Linear = Callable[..., Tensor]  # with the arguments of `F.linear`


class Capacity(NamedTuple):
    """How many directions a head can hold. The arguments of the head's constructor alone decide it."""

    spikes: int = 0  # per class
    within_class: int = 0  # per class. With the spikes, they make up R.
    components: int = 0  # d
    squares: int = 0  # S, the shared directions, each of which gives one squared term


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
    """A batch's products with the coefficients. The score for detecting novel samples reuses them."""

    centered: Tensor  # z, [N, p]
    lengths: Tensor  # |z / scale|^2, [N, 1]
    linear: Tensor  # bias_k + linear_k . z, [N, K]
    squares: Tensor  # (direction_kj . z - offset_kj)^2, [N, K, R]
    components: Tensor  # z's products with the components, [N, d]


def terms_of(fit: Coefficients, x: Tensor, normalize: bool, linear: Linear = F.linear) -> Terms:
    """Center samples x [N, p], and project them on all the directions at once.

    With `normalize`, each sample is first scaled to unit length. `linear` computes the matrix product.
    """
    classes, rank = fit.curvature.shape
    centered = torch.addcmul(-fit.center, x, 1 / _lengths(x)) if normalize else x - fit.center
    centered = centered.mul_(fit.feature_multipliers)
    squared_lengths = (torch.linalg.vector_norm(centered, dim=1, keepdim=True) / fit.scale).square()

    products = linear(centered, fit.projection, fit.intercept)  # [N, K + K R + d]
    first_component = classes * (1 + rank)
    squares = products[:, classes:first_component].square().reshape(x.shape[0], classes, rank)
    return Terms(
        centered=centered,
        lengths=squared_lengths,
        linear=products[:, :classes],
        squares=squares,
        components=products[:, first_component:],
    )


def logits_from(fit: Coefficients, terms: Terms, linear: Linear = F.linear) -> Tensor:
    """Add up the logits [N, K]. Each sum is skipped if the head has no such directions."""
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
    """The rows' lengths [N, 1], with 1 in place of 0, so that they can be divided by."""
    lengths = torch.linalg.vector_norm(x, dim=1, keepdim=True)
    return lengths.masked_fill(lengths == 0, 1)


def capacity_for(features: int, classes: int, rule: str, rank: int | None) -> Capacity:
    """The capacity of a head with these arguments.

    `rank` is the largest number of spikes that the user gave for any class, or None if the fit chooses it.
    `rule` names the kind of classifier. The default, "blend", sums many classifiers and needs every kind of
    direction. The other rules need only spikes.

    For example, "blend" with 512 features and 10 classes has room for 10 spikes and 4 within-class directions
    per class, 128 components, and 2 rounds x 10 classes x 16 = 320 shared directions.
    """
    max_rank = min(_MOST_SPIKES, features) if rank is None else rank
    if rule != "blend" or max_rank == 0:
        return Capacity(spikes=max_rank)

    # Each class's own directions.
    spikes = within_class = max_rank
    if rank is None:
        spikes = min(max_rank, max(_ALL_SPIKES // classes, _FEWEST_SPIKES))
        within_class = min(max_rank, max(_ALL_WITHIN_CLASS // classes, _FEWEST_SPIKES))

    # The shared directions. In each round, each source class contributes `per_source` of them. It can give no
    # more than d independent ones. And a round needs no more than about d^2 in all, since their squares are
    # combinations of the products of two components. With over _ALL_SQUARES classes, there are none.
    components = min(features, _COMPONENTS)
    sources = source_classes(classes)
    per_source = min(SQUARES_PER_CLASS, _ALL_SQUARES // sources, components, components**2 // sources + 1)
    return Capacity(
        spikes=spikes,
        within_class=within_class,
        components=components if per_source else 0,
        squares=ROUNDS * sources * per_source,
    )


def multilabel_capacity(features: int, labels: int) -> Capacity:
    """The capacity of a multi-label head, which has only shared directions."""
    squares = min(ROUNDS * labels * SQUARES_PER_CLASS, _ALL_SQUARES)
    return Capacity(components=min(features, _COMPONENTS), squares=squares)


def source_classes(classes: int) -> int:
    """How many classes are sources of shared directions.

    The fit finds those directions from a linear classifier's errors on each class. With only two classes the
    errors are opposite, so one of them is enough.
    """
    return 1 if classes == 2 else classes
