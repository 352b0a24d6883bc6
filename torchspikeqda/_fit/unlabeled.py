"""Self-training on unlabeled samples, with soft labels and a closed-form fit in each round.

The result is one more base classifier, linear in x, so the head stays inductive and costs no more to serve.
Axes: N labeled samples, M unlabeled ones, n = N + M, d principal components, K classes.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import blocks, divide, spread_evenly, take
from .classifiers.family import Family, weighted_sum
from .constants import Constants
from .folds import Folds
from .linalg import gram, iterated_eigenpairs, shrunk_factor, top_eigenpairs, unwhiten, variance_floor, whiten
from .preprocess import TrainingSet, Transform
from .rules import Progress, Solution
from .stacking import inverse_temperature, stack

_MOST_SCORES = 2**24  # samples times classes
_SEARCHED = 8192  # samples among which the nearest neighbors are found
_COMPARED = 1024
_FEWEST = 2  # unlabeled samples per class


def self_train(
    data: TrainingSet,
    transform: Transform,
    pool: Tensor,
    solution: Solution,
    folds: Folds | None,
    progress: Progress,
) -> Solution:
    """Stack a solution with a classifier that learns from a pool [M, p], unless the pool is of no use."""
    supervised = solution.total
    held_out = solution.held_out
    progress("unlabeled samples")
    tuned = data.tuned
    x = data.x if transform.span is None else transform.span[0]
    pool = _usable(transform.apply(pool[: min(tuned.pool_samples, _MOST_SCORES // data.classes)]), x)
    trust = _trust(x, pool, tuned) if len(pool) >= max(_FEWEST * data.classes, len(x) // 2, 16) else 0
    if not trust:
        return solution
    trust *= min(len(pool) / (tuned.pool_per_class * data.classes), 1)
    both = torch.cat([x, pool])
    center = both.mean(0)
    axes = _principal_axes(both - center, tuned.pool_components)
    z = (both - center) @ axes.T
    neighbors = _nearest_neighbors(z, tuned.pool_neighbors)
    clipped = data.targets._replace(weights=data.efficiency.clipped)
    known = F.pad(clipped.weighted(clipped.dense(x)), (0, 0, 0, len(pool)))
    known *= len(x) / known.sum()

    _, linear, bias = _rounds(z, known, neighbors, tuned)
    trained = Family(["self-training"], (bias - linear @ axes @ center)[None], (linear @ axes)[None])
    supervised_weight, pool_weight = tuned.pool_prior_weights
    prior = supervised_weight + (1 - trust) * pool_weight, trust * pool_weight
    some = take(pool, spread_evenly(torch.arange(len(pool), device=x.device), 1024))
    shares = x.new_tensor(prior) / sum(prior)
    both_spreads = torch.stack([_spread(one.scores(some)[0]) for one in (supervised, trained)])
    multipliers = x.new_tensor(prior) / both_spreads
    if folds is not None and held_out is not None:
        # Leave-one-out scores of labeled samples leak through the pseudo-labels, so each fold hides its
        # labels.
        scores = []
        for number, fold in enumerate(folds.held):
            progress(f"unlabeled samples, fold {number + 1} of {len(folds.held)}")
            hidden = F.pad(fold.mask, (0, len(pool)))[:, None]
            scores.append(_rounds(z, known.masked_fill(hidden, 0), neighbors, tuned)[0][fold.scored])
        held_out = held_out._replace(scores=torch.cat([held_out.scores, torch.cat(scores)[None]]))
        if data.effective_sizes.max() >= tuned.samples_to_rank:
            multipliers, shares = stack(held_out, prior, [True, True], False, tuned)
        else:  # So few samples can show that the prior is overconfident, but not the opposite.
            multipliers = multipliers * inverse_temperature(held_out.summed(multipliers), tuned).clamp(0.5, 1)
        held_out = held_out.summed(multipliers)
    else:
        multipliers = multipliers * tuned.pool_caution * min(math.log10(data.classes), 1)
    total = weighted_sum([supervised, trained], multipliers)
    names = [*solution.names, *trained.names]
    shares = torch.cat([solution.shares * shares[0], shares[1:]])
    return Solution(solution.model, total, names, shares, held_out, len(pool))


def _usable(pool: Tensor, x: Tensor) -> Tensor:
    """The pool without outliers or copies of the labeled samples x, which would leak their labels."""
    lengths = pool.norm(dim=1)
    own, order = x.norm(dim=1).sort()
    usable = lengths < 3 * own[-1]
    above = torch.searchsorted(own, lengths)
    for step in range(-2, 2):  # A copy has the same length, so only the neighbors in length are compared.
        nearest = order[(above + step).clamp(0, len(x) - 1)]
        for block in blocks(*pool.shape):
            usable[block] &= take(x, nearest[block]).sub_(pool[block]).norm(dim=1) > 1e-3 * lengths[block]
    return pool[usable]


def _trust(x: Tensor, pool: Tensor, tuned: Constants) -> float:
    """From 0 to 1: how alike the second moments of the pool and of the labeled samples x are.

    The measure is the RV coefficient of their directions from the pool's mean, estimated without bias from
    the squared cosines of distinct samples. A pool that varies alike in all directions has nothing to teach.
    """
    center = pool.mean(0)
    some = spread_evenly(torch.arange(len(x), device=x.device), _COMPARED)
    x = F.normalize(take(x, some) - center)
    pool = F.normalize(pool[:_COMPARED] - center)
    within = [
        (own @ own.T).fill_diagonal_(0).square_().sum() / (len(own) * (len(own) - 1)) for own in (x, pool)
    ]
    labeled, unlabeled, across = torch.stack([*within, (x @ pool.T).square_().mean()]).tolist()
    if unlabeled * x.shape[1] < 1.01 + 6 / len(pool) + x.shape[1] / len(pool) ** 2 and x.shape[1] > 2:
        return 0
    low, high = tuned.pool_overlap
    return min(max((across / max(labeled * unlabeled, 1e-12) ** 0.5 - low) / (high - low), 0), 1)


def _principal_axes(x: Tensor, count: int) -> Tensor:
    """[d, p], of centered samples [n, p]."""
    count = min(count, *x.shape)
    if 2 * count >= x.shape[1]:
        return top_eigenpairs(gram(x), count)[1]
    start = take(x, spread_evenly(x.norm(dim=1).argsort(stable=True), count))
    multiply = gram(x).matmul if 12 * count > x.shape[1] else lambda columns: x.T @ (x @ columns)
    return iterated_eigenpairs(multiply, start, count, 3)[1]


def _nearest_neighbors(z: Tensor, count: int) -> Tensor:
    """Indices [n, count] of each sample's nearest others by cosine, within a bounded subset."""
    z, index = F.normalize(z), spread_evenly(torch.arange(len(z), device=z.device), _SEARCHED)
    searched = take(z, index)
    found = []
    for block in torch.arange(len(z), device=z.device).split(256):
        cosines = (take(z, block) @ searched.T).masked_fill_(block[:, None] == index, -2)
        found.append(index[cosines.topk(count).indices])
    return torch.cat(found)


def _rounds(z: Tensor, known: Tensor, neighbors: Tensor, tuned: Constants) -> tuple[Tensor, Tensor, Tensor]:
    """Leave-one-out scores [n, K] at unit spread, and the weights [K, d] and bias [K] that give such scores.

    `known` [n, K] holds the weighted labels, and zeros for an unlabeled sample.
    """
    weights = known.sum(1, keepdim=True)
    labeled = weights > 0
    labels = divide(known, weights)
    count = weights.sum()
    ridge = z.shape[1] / (count - known.shape[1]).clamp(min=1e-2)
    first, linear, bias = _linear_scores(z, known, ridge, tuned.pool_cosine)
    scores = first
    share = (tuned.pool_weight * count / (~labeled).sum()).clamp(max=1)
    for _ in range(tuned.pool_rounds):
        logits = tuned.pool_sharpness * scores.lerp(first, tuned.pool_memory)
        votes = torch.where(labeled, labels, logits.softmax(1))
        votes = torch.stack([take(votes, column) for column in neighbors.T]).mean(0)
        # The clamp keeps denormal numbers, which are slow on CPUs, out of the products.
        soft = logits.add_(votes, alpha=tuned.pool_smoothing).log_softmax(1).clamp_(min=-20).exp_()
        confidence = soft.amax(1, keepdim=True)
        targets = torch.where(labeled, known, soft * (share * confidence / confidence.mean()))
        scores, linear, bias = _linear_scores(z, targets, z.new_tensor(tuned.pool_ridge), tuned.pool_cosine)
    return scores, linear, bias


def _linear_scores(z: Tensor, targets: Tensor, ridge: Tensor, cosine: float) -> tuple[Tensor, Tensor, Tensor]:
    """A mix of the cosine classifier and LDA under weighted soft targets [n, K], returned as by `_rounds`.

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
    factor = shrunk_factor(scatter / freedom, (ridge * variance).clamp(min=variance_floor(z)))
    means = whiten(means - origin, factor)
    z = whiten(z - origin, factor)
    shares = divide(targets, weights)
    squares = means.square().sum(1)
    residuals = z - shares @ means
    pull = targets / (totals - targets).clamp(min=0.5) * (totals - targets > 0.01)
    rr = residuals.square().sum(1, keepdim=True)
    zr = torch.linalg.vecdot(residuals, z)[:, None]
    rm = residuals @ means.T
    leverage = weights * (1 + (shares * pull).sum(1, keepdim=True)) / freedom
    gain = leverage / (1 - leverage * rr).clamp(min=0.05)
    moved = rm - pull * rr
    products = z @ means.T - pull * zr + gain * zr * moved
    lengths = (squares - pull * (rm + moved) + gain * moved.square()).clamp(min=1e-12)
    radius = cosine * squares.mean().sqrt()
    scores = products * (radius * lengths.rsqrt() + 1 - cosine) - (1 - cosine) / 2 * lengths
    linear = unwhiten(means, factor) * (radius * squares.clamp(min=1e-12).rsqrt() + 1 - cosine)[:, None]
    spread = _spread(scores)
    bias = -linear @ origin - (1 - cosine) / 2 * squares
    return (scores - scores.mean(1, keepdim=True)) / spread, linear / spread, bias / spread


def _spread(scores: Tensor) -> Tensor:
    return scores.std(1).mean().clamp(min=1e-20)
