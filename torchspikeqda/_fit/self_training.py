"""Train a linear classifier on labeled and unlabeled samples, by alternating pseudo-labels and refits.

`components_of` projects the samples on their principal axes, and finds their nearest neighbors.
`self_trained` then fits on the labeled samples alone, and repeats two steps a fixed number of times:

1. Give each unlabeled sample a soft pseudo-label, from its own scores and from its neighbors' votes.
2. Refit in closed form, on the labels and the pseudo-labels.

`linear_fit` makes each fit. Its `scores` [n, K] are leave-one-out, so that no pseudo-label confirms itself,
and are scaled to unit spread. Its `ridge` is a multiple of the mean within-class variance.

Axes: n samples of both kinds, p features, d principal components, k neighbors, and K classes.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import divide, indices_of, spread_evenly, take
from .constants import (
    SELF_TRAINING_COMPONENTS,
    SELF_TRAINING_MEMORY,
    SELF_TRAINING_NEIGHBORS,
    SELF_TRAINING_RIDGE,
    SELF_TRAINING_ROUNDS,
    SELF_TRAINING_SHARPNESS,
    SELF_TRAINING_SMOOTHING,
    UNLABELED_WEIGHT,
)
from .leave_one_out import LinearFit, linear_fit
from .linalg import principal_axes

_SUBSPACE_STEPS = 3
_MOST_SEARCHED = 8192  # samples among which the nearest neighbors are found
_QUERIES_AT_ONCE = 256
_BELOW_ANY_COSINE = -2
_LEAST_LOG_PROBABILITY = -20  # This keeps denormal numbers, which are slow on CPUs, out of the products.


class Components(NamedTuple):
    """The samples as self-training sees them."""

    axes: Tensor  # the principal axes, [d, p]
    z: Tensor  # the samples along them, [n, d]
    neighbors: Tensor  # the indices of each sample's nearest others, [n, k]


def components_of(samples: Tensor) -> Components:
    """The principal components and nearest neighbors of centered samples [n, p]."""
    count = min(SELF_TRAINING_COMPONENTS, *samples.shape)
    # The subspace iteration starts from samples of all lengths, so it needs no random numbers.
    by_length = samples.norm(dim=1).argsort(stable=True)
    start = take(samples, spread_evenly(by_length, count))
    _, axes = principal_axes(samples, rank=count, start=start, steps=_SUBSPACE_STEPS)
    del start
    z = samples @ axes.T
    return Components(axes=axes, z=z, neighbors=_nearest_neighbors(z, SELF_TRAINING_NEIGHBORS))


def self_trained(components: Components, known: Tensor) -> LinearFit:
    """The classifier after the last round.

    `known` [n, K] holds each sample's weight times its label distribution, or zeros if it has no label.
    """
    z = components.z
    weights = known.sum(1, keepdim=True)
    is_labeled = weights > 0
    labels = divide(known, weights)
    labeled_weight = weights.sum()

    # The fewer labeled samples there are for each component, the larger is the first fit's ridge.
    freedom = (labeled_weight - known.shape[1]).clamp(min=1e-2)
    supervised = linear_fit(z, known, ridge=z.shape[1] / freedom)

    # Together, the unlabeled samples weigh up to about UNLABELED_WEIGHT times the labeled ones.
    mean_unlabeled_weight = (UNLABELED_WEIGHT * labeled_weight / (~is_labeled).sum()).clamp(max=1)
    fit = supervised
    for _ in range(SELF_TRAINING_ROUNDS):
        # Mixing in the supervised scores limits how far the pseudo-labels can drift.
        logits = SELF_TRAINING_SHARPNESS * fit.scores.lerp(supervised.scores, SELF_TRAINING_MEMORY)
        pseudo_labels = _pseudo_labels(logits, labels, is_labeled, components.neighbors)
        confidence = pseudo_labels.amax(1, keepdim=True)
        pseudo_weights = mean_unlabeled_weight * confidence / confidence.mean()
        targets = torch.where(is_labeled, known, pseudo_labels * pseudo_weights)
        fit = linear_fit(z, targets, ridge=SELF_TRAINING_RIDGE)
    return fit


def _pseudo_labels(logits: Tensor, labels: Tensor, is_labeled: Tensor, neighbors: Tensor) -> Tensor:
    """Probabilities [n, K] from each sample's logits [n, K], which are overwritten, and its neighbors' votes.

    A neighbor votes with its row of labels [n, K] where `is_labeled` [n, 1], and else with its prediction.
    """
    votes = torch.where(is_labeled, labels, logits.softmax(1))
    mean_votes = take(votes, neighbors.T).mean(0)
    logits.add_(mean_votes, alpha=SELF_TRAINING_SMOOTHING)
    return logits.log_softmax(1).clamp_(min=_LEAST_LOG_PROBABILITY).exp_()


def _nearest_neighbors(z: Tensor, count: int) -> Tensor:
    """Indices [n, count] of the nearest others by cosine of each of z [n, d], within a bounded subset."""
    z = F.normalize(z)
    searched = spread_evenly(indices_of(z), _MOST_SEARCHED)
    searched_z = take(z, searched)
    neighbors = []
    for queries in indices_of(z).split(_QUERIES_AT_ONCE):
        cosines = take(z, queries) @ searched_z.T
        cosines.masked_fill_(queries[:, None] == searched, _BELOW_ANY_COSINE)  # not its own neighbor
        neighbors.append(searched[cosines.topk(count).indices])
    return torch.cat(neighbors)
