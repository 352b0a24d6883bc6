"""Self-training on unlabeled samples, with soft labels and a closed-form fit in each round.

The result is one more base classifier, linear in x, so the head stays inductive and costs no more to serve.
Axes: N labeled samples, M unlabeled ones, n = N + M, d principal components, K classes.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import divide, indices_of, spread_evenly, take
from .._common.progress import show_stage
from .classifiers.family import Family, scores_of, weighted_sum
from .constants import (
    SAMPLES_TO_RANK,
    SELF_TRAINING_CAUTION,
    SELF_TRAINING_COMPONENTS,
    SELF_TRAINING_COSINE,
    SELF_TRAINING_MEMORY,
    SELF_TRAINING_NEIGHBORS,
    SELF_TRAINING_PRIOR_WEIGHT,
    SELF_TRAINING_RIDGE,
    SELF_TRAINING_ROUNDS,
    SELF_TRAINING_SHARPNESS,
    SELF_TRAINING_SMOOTHING,
    SUPERVISED_PRIOR_WEIGHT,
    UNLABELED_IMBALANCE,
    UNLABELED_OVERLAP,
    UNLABELED_PER_CLASS,
    UNLABELED_WEIGHT,
)
from .duplicates import is_copy
from .folds import Folds
from .linalg import gram, principal_axes, shrunk_factor, squared_lengths, unwhiten, variance_floor, whiten
from .rules import Solution
from .sample_size import one_per_group
from .stacking import inverse_temperature, stack
from .training_set import Preprocessed

_MOST_SCORES = 2**24  # samples times classes
_SEARCHED = 8192  # samples among which the nearest neighbors are found
_COMPARED = 1024
_FEWEST = 2  # unlabeled samples per class


class LinearFit(NamedTuple):
    scores: Tensor  # leave-one-out, at unit spread, [n, K]
    weights: Tensor  # [K, d], which with the bias give such scores
    bias: Tensor  # [K]


class Components(NamedTuple):
    axes: Tensor  # the principal axes, [d, p]
    z: Tensor  # the samples along them, [n, d]
    neighbors: Tensor  # the indices of each sample's nearest others, [n, k]


def self_train(
    prepared: Preprocessed, unlabeled: Tensor, solution: Solution, folds: Folds | None
) -> Solution:
    """Stack a solution with a classifier that learns from unlabeled samples [M, p], if they are of use."""
    show_stage("unlabeled samples")
    data = prepared.data
    x = prepared.samples
    unlabeled = _usable(prepared.transform.apply(unlabeled[: _MOST_SCORES // data.classes]), x)
    size = float(data.kept_size)
    used = len(unlabeled)
    if used < max(_FEWEST * data.classes, size // 2, 16):
        return solution
    trust = _trust(take(x, one_per_group(data.targets, data.groups)), unlabeled)
    trust *= min(used / (UNLABELED_PER_CLASS * data.classes), 1)
    if not solution.held_out:
        # Nothing can check the pseudo-labels, and a small class's would spread over a large class.
        trust *= min(UNLABELED_IMBALANCE * float(data.effective_sizes.min() / data.effective_sizes.max()), 1)
    if not trust:
        return solution

    # Learn from both kinds of samples, along their principal axes.
    both = torch.cat([x, unlabeled])
    center = both.mean(0)
    components = _components_of(both.sub_(center))
    clipped = data.targets._replace(weights=data.efficiency.clipped)
    known = F.pad(clipped.weighted(clipped.dense(x)), (0, 0, 0, used))
    known *= size / known.sum()
    found = _rounds(components.z, known, components.neighbors)
    linear = found.weights @ components.axes
    trained = Family(["self-training"], (found.bias - linear @ center)[None], linear[None])

    # Weigh the two classifiers, starting from a prior that follows the trust in the unlabeled samples.
    families = [solution.total, trained]
    self_training_weight = trust * SELF_TRAINING_PRIOR_WEIGHT
    prior = [
        SUPERVISED_PRIOR_WEIGHT + SELF_TRAINING_PRIOR_WEIGHT - self_training_weight,
        self_training_weight,
    ]
    multipliers = x.new_tensor(prior)
    shares = multipliers / sum(prior)
    some = spread_evenly(unlabeled, _COMPARED)
    multipliers /= _spread(scores_of(families, some))
    held_out = solution.held_out
    if not folds or not held_out:
        multipliers *= SELF_TRAINING_CAUTION * min(math.log10(data.classes), 1)
    else:
        scores = _held_out_scores(both, components, known, folds)
        held_out = held_out._replace(scores=torch.cat([held_out.scores, scores[None]]))
        if data.effective_sizes.max() >= SAMPLES_TO_RANK:
            multipliers, shares = stack(held_out, prior, pulled=[True, True], firm=False)
        else:  # So few samples can show that the prior is overconfident, but not the opposite.
            multipliers *= inverse_temperature(held_out.summed(multipliers)).clamp(0.5, 1)
        held_out = held_out.summed(multipliers)
    shares = torch.cat([solution.shares * shares[0], shares[1:]])
    return solution._replace(
        total=weighted_sum(families, multipliers),
        names=[*solution.names, *trained.names],
        shares=shares,
        held_out=held_out,
        unlabeled=used,
    )


def _components_of(samples: Tensor) -> Components:
    """The principal components and nearest neighbors of centered samples [n, p]."""
    count = min(SELF_TRAINING_COMPONENTS, *samples.shape)
    by_length = samples.norm(dim=1).argsort(stable=True)
    _, axes = principal_axes(samples, count, start=take(samples, spread_evenly(by_length, count)), steps=3)
    z = samples @ axes.T
    return Components(axes, z, _nearest_neighbors(z, SELF_TRAINING_NEIGHBORS))


def _held_out_scores(samples: Tensor, components: Components, known: Tensor, folds: Folds) -> Tensor:
    """The scores of each fold's samples, from a self-training that has not seen that fold's labels.

    Leave-one-out scores would not do, because a sample's label reaches them through the pseudo-labels.
    """
    scores = []
    for number, fold in enumerate(folds.held):
        show_stage(f"unlabeled samples, fold {number + 1} of {len(folds.held)}")
        own = components if fold.factors is None else _components_of(samples * fold.factors)
        hidden = F.pad(fold.mask, (0, len(samples) - len(fold.mask)))
        found = _rounds(own.z, known.masked_fill(hidden[:, None], 0), own.neighbors)
        scores.append(found.scores[fold.scored])
    return torch.cat(scores)


def _usable(unlabeled: Tensor, x: Tensor) -> Tensor:
    """The unlabeled samples without outliers or copies of the labeled ones x, which would leak labels."""
    is_ordinary = unlabeled.norm(dim=1) < 3 * x.norm(dim=1).max()
    return unlabeled[is_ordinary & ~is_copy(unlabeled, x)]


def _trust(x: Tensor, unlabeled: Tensor) -> float:
    """From 0 to 1: how alike the second moments of the labeled samples x and the unlabeled ones are.

    The measure is the RV coefficient of their directions from the unlabeled mean, estimated without bias
    from the squared cosines of distinct samples. Unlabeled samples that vary alike in all directions have
    nothing to teach, and get 0.
    """

    def within(own: Tensor) -> Tensor:
        return (own @ own.T).fill_diagonal_(0).square_().sum() / (len(own) * (len(own) - 1))

    center = unlabeled.mean(0)
    x = F.normalize(spread_evenly(x, _COMPARED) - center)
    unlabeled = F.normalize(unlabeled[:_COMPARED] - center)
    count, features = unlabeled.shape
    alignment = within(unlabeled)
    across = (x @ unlabeled.T).square_().mean()
    isotropic = 1.01 + 6 / count + features / count**2
    if alignment * features < isotropic and features > 2:
        return 0
    overlap = across / (within(x) * alignment + 1e-12).sqrt()
    return float(np.interp(float(overlap), UNLABELED_OVERLAP, (0, 1)))


def _nearest_neighbors(z: Tensor, count: int) -> Tensor:
    """Indices [n, count] of each sample's nearest others by cosine, within a bounded subset."""
    z = F.normalize(z)
    index = spread_evenly(indices_of(z), _SEARCHED)
    searched = take(z, index)
    found = []
    for chunk in indices_of(z).split(256):
        cosines = (take(z, chunk) @ searched.T).masked_fill_(chunk[:, None] == index, -2)
        found.append(index[cosines.topk(count).indices])
    return torch.cat(found)


def _rounds(z: Tensor, known: Tensor, neighbors: Tensor) -> LinearFit:
    """Self-training on z [n, d]. `known` [n, K] holds the weighted labels, or zeros for the unlabeled."""
    weights = known.sum(1, keepdim=True)
    labeled = weights > 0
    labels = divide(known, weights)
    count = weights.sum()
    ridge = z.shape[1] / (count - known.shape[1]).clamp(min=1e-2)
    found = supervised = _linear_fit(z, known, ridge)
    share = (UNLABELED_WEIGHT * count / (~labeled).sum()).clamp(max=1)
    for _ in range(SELF_TRAINING_ROUNDS):
        logits = SELF_TRAINING_SHARPNESS * found.scores.lerp(supervised.scores, SELF_TRAINING_MEMORY)
        votes = torch.where(labeled, labels, logits.softmax(1))
        votes = take(votes, neighbors.T).mean(0)
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        soft = logits.add_(votes, alpha=SELF_TRAINING_SMOOTHING).log_softmax(1).clamp_(min=-20).exp_()
        confidence = soft.amax(1, keepdim=True)
        targets = torch.where(labeled, known, soft * (share * confidence / confidence.mean()))
        found = _linear_fit(z, targets, SELF_TRAINING_RIDGE)
    return found


def _linear_fit(
    z: Tensor, targets: Tensor, ridge: Tensor | float, cosine: float = SELF_TRAINING_COSINE
) -> LinearFit:
    """A mix of the cosine classifier and LDA on z [n, d], under weighted soft targets [n, K].

    Leaving a sample out moves its classes' means, and changes the covariance by rank one (Sherman-Morrison).
    Without that, each pseudo-label would confirm itself.
    """
    weights = targets.sum(1, keepdim=True)
    totals = targets.sum(0)
    means = divide(targets.T @ z, totals[:, None])
    scatter = gram(z * weights.sqrt()).addmm_(means.T * totals, means, alpha=-1)
    origin = means.mean(0)
    freedom = (weights.sum() - len(totals)).clamp(min=1)
    variance = (scatter.diagonal().mean() / freedom).maximum(1e-3 * z.square().mean())
    factor = shrunk_factor(scatter, (ridge * variance).clamp(min=variance_floor(z)), freedom)

    # In whitened coordinates, with m a class mean and r a sample's residual.
    means = whiten(means - origin, factor)
    z = whiten(z - origin, factor)
    shares = divide(targets, weights)
    residuals = z - shares @ means
    mm = squared_lengths(means)
    rr = residuals.square().sum(1, keepdim=True)
    zr = (residuals * z).sum(1, keepdim=True)
    rm = residuals @ means.T

    # The products z . m and m . m without each sample in turn, [n, K].
    others = totals - targets
    pull = torch.where(others > 0.01, targets / others.clamp(min=0.5), 0)
    leverage = weights * (1 + (shares * pull).sum(1, keepdim=True)) / freedom
    gain = leverage / (1 - leverage * rr).clamp(min=0.05)
    moved = rm - pull * rr
    products = z @ means.T - pull * zr + gain * zr * moved
    lengths = (mm - pull * (rm + moved) + gain * moved.square()).clamp(min=1e-12)

    radius = cosine * mm.mean().sqrt()
    lda = 1 - cosine
    scores = products * (radius * lengths.rsqrt() + lda) - lda / 2 * lengths
    linear = unwhiten(means, factor) * (radius * mm.clamp(min=1e-12).rsqrt() + lda)[:, None]
    bias = -linear @ origin - lda / 2 * mm
    spread = _spread(scores)
    return LinearFit((scores - scores.mean(1, keepdim=True)) / spread, linear / spread, bias / spread)


def _spread(scores: Tensor) -> Tensor:
    """The mean standard deviation over the classes, [...], of scores [..., n, K]."""
    return scores.std(-1).mean(-1).clamp(min=1e-20)
