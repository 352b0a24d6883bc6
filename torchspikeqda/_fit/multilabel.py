"""The multi-label fit: ridge regressions of all the labels at once, stacked and calibrated.

The statistics hold targets Y [N, K] as the soft labels [Y / c, 1 - sum(Y) / c] of K + 1 classes, with c a
power of two of at least K. The class means and the pooled scatter then give the regression's normal
equations, so weights, groups, folds and the memory budget work as they do for one label per sample.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import divide, spread_evenly, take
from .classifiers.discriminative import error_directions
from .classifiers.family import Family, SharedTerms, weighted_sum
from .constants import TUNED, Constants
from .fit import Fit, TooFewClassesError, coefficients_of, finite
from .folds import Folds, make_folds
from .linalg import Factor, extended_factor, gram, shrunk_factor, solve, top_eigenpairs
from .moments import Moments, moments_of
from .preprocess import Collected, TrainingSet, preprocess
from .quadratic import ROUNDS, SQUARES_PER_CLASS, Capacity, multilabel_capacity
from .rules import Progress
from .stacking import nonnegative_minimum

_MOST_NUMBERS = 2**26  # in the samples whose squares are taken
_NEWTON_STEPS = 25


def target_divisor(labels: int) -> int:
    """c."""
    return 1 << (labels - 1).bit_length()


def as_soft_labels(targets: Tensor) -> Tensor:
    """Y [N, K] as [N, K + 1]."""
    shares = targets / target_divisor(targets.shape[-1])
    return torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp(min=0)], -1)


def positives(totals: Tensor, counts: Tensor) -> Tensor:
    """Each label's expected positives [K], from the soft classes' weights and sample counts, both [K + 1]."""
    return (divide(totals[:-1], totals.sum()) * target_divisor(len(totals) - 1) * counts.sum()).round().long()


def fit_multilabel(
    collect: Callable[[], Collected], labels: int, progress: Progress, tuned: Constants = TUNED
) -> Fit:
    """Fit on what `collect` copies out, which is freed early."""
    progress("preprocessing")
    collected = collect()
    if not len(collected.x):
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, or every sample_weight is zero."
        )
    counts = positives(collected.totals + collected.outlier_totals, collected.counts)
    every = torch.arange(labels + 1, device=counts.device)
    prepared = preprocess(collected, every, tuned.scaling_powers, tuned)
    del collected
    data = prepared.data
    transform = prepared.transform
    size = _effective_size(prepared.data)
    frequencies = data.moments.totals[:-1] / data.moments.totals.sum() * target_divisor(labels)
    priors = (frequencies * size + 0.5) / (size + 1)
    capacity = multilabel_capacity(data.features, labels)
    each = _squares_per_label(data)
    build = partial(_regressions, capacity=capacity, each=each)

    folds = make_folds(data, tuned.label_held_out_samples, fewest_classes=1)
    stacking = _cross_validate(data, folds, build, priors.logit(), progress) if folds else None

    progress("all samples")
    families = build(data)
    names = [name for family in families for name in family.names]
    even = priors.new_full((len(names),), 2 / len(names)), torch.ones_like(priors), priors.logit(), None
    multipliers, slopes, biases, estimate = stacking or even
    total = _calibrated(weighted_sum(families, multipliers).mapped(transform.from_span), slopes, biases)
    summary = counts, priors, prepared.outliers, prepared.power, names, divide(multipliers, multipliers.sum())
    return finite(Fit(coefficients_of(total, transform), *summary, None if prepared.one_group else estimate))


def _cross_validate(
    data: TrainingSet,
    folds: Folds,
    build: Callable[[TrainingSet], list[Family]],
    log_odds: Tensor,
    progress: Progress,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What `_stack` chooses from held-out scores, and their accuracy and log-loss [2] under it."""
    scores = []
    for number, (part, index) in enumerate(folds.parts(data)):
        progress(f"fold {number + 1} of {len(folds.held)}")
        scores.append(torch.cat([family.scores(take(data.x, index)) for family in build(part)]))
    targets = folds.targets(data)
    held = torch.cat(scores, 1)
    truth = targets.dense(held)[:, :-1] * target_divisor(len(log_odds))
    weights = targets.weighted(held.new_ones(held.shape[1], 1))
    multipliers, slopes, biases = _stack(held, truth, weights * folds.efficiency[-1], log_odds, data.tuned)
    logits = torch.tensordot(multipliers, held, 1) * slopes + biases
    correct = ((logits > 0) == (truth > 0.5)).to(held.dtype).mean(1)
    losses = F.binary_cross_entropy_with_logits(logits, truth, reduction="none").mean(1)
    return multipliers, slopes, biases, torch.stack([correct, losses]) @ weights[:, 0] / weights.sum()


def _calibrated(total: Family, slopes: Tensor, biases: Tensor) -> Family:
    """Each label's score times its slope [K], plus its bias [K]."""
    assert total.linear is not None
    shared = total.shared and total.shared._replace(readout=total.shared.readout * slopes[:, None])
    linear = total.linear * slopes[:, None]
    return total._replace(bias=total.bias * slopes + biases, linear=linear, shared=shared)


def _squares_per_label(data: TrainingSet) -> int:
    """In each round; none for a set that is too small to estimate them."""
    labels = data.classes - 1
    size = int(_effective_size(data))
    affordable = max(min(data.tuned.label_squares // labels, size // (6 * labels)), 1)
    return min(SQUARES_PER_CLASS, data.x.shape[1], affordable) if size >= 2 * labels + 16 else 0


def _effective_size(data: TrainingSet) -> Tensor:
    return (data.moments.totals.sum() * data.efficiency.overall[-1]).clamp(min=1)


def _normal_equations(moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
    """The samples' mean [p] and covariance [p, p], and their covariance with each label [K, p]."""
    shares = moments.totals / moments.totals.sum()
    center = moments.means.T @ shares
    cross = (moments.means - center) * shares[:, None]
    covariance = (moments.scatter / moments.totals.sum()).addmm_(cross.T, moments.means - center)
    return center, covariance, cross[:-1] * target_divisor(len(shares) - 1)


def _standardized(weights: Tensor, cross: Tensor) -> Tensor:
    """Regression weights [K, q], scaled so that every label's scores have about the same spread."""
    return weights * torch.linalg.vecdot(weights, cross).clamp(min=1e-9).rsqrt()[:, None]


def _regressions(data: TrainingSet, capacity: Capacity, each: int) -> list[Family]:
    """Ridge regression at each penalty, and one that also reads `each` squares per label and round."""
    center, covariance, cross = _normal_equations(data.moments)
    ridges = data.tuned.label_ridges
    unit = data.features / _effective_size(data)
    linear = torch.stack(
        [_standardized(solve(cross, shrunk_factor(covariance, g * unit)), cross) for g in ridges]
    )
    family = Family([f"ridge, shrinkage {g:g}" for g in ridges], -linear @ center, linear)
    return [family, _squares(data, capacity, each)] if each else [family]


def _squares(data: TrainingSet, capacity: Capacity, each: int) -> Family:
    """Each round adds the squares along which the labels' errors vary most, and solves again."""
    index = spread_evenly(data.active, _MOST_NUMBERS // (data.x.shape[1] + capacity.squares + data.classes))
    x = take(data.x, index)
    targets = data.targets.part(index)
    center, covariance, cross = _normal_equations(
        data.kept if len(index) == len(data.active) else moments_of(x, targets)
    )
    shares = targets.weighted(x.new_ones(len(x), 1))
    shares = shares / shares.sum()
    truth = targets.dense(x)[:, :-1] * target_divisor(data.classes - 1)
    truth = truth - shares.T @ truth
    ridge = data.features / (data.kept.totals.sum() * data.efficiency.kept[-1]).clamp(min=1)
    variances, basis = top_eigenpairs(covariance, min(capacity.components, x.shape[1]))
    # With many labels, the commonest give the directions that all of them read.
    label_variances = (shares.T @ truth.square())[0]
    sources = label_variances.argsort(descending=True, stable=True)[: data.tuned.label_squares // each]
    factor: Factor = shrunk_factor(covariance, ridge)
    h = x.sub_(center)
    means = []
    mixings = []
    components = h @ basis.T
    hard = max(min(len(x) // 5, 5 * len(x) // len(sources)), min(len(x) // 5, 64), 1)
    for _ in range(ROUNDS):
        errors = (truth[:, sources] - h @ solve(cross[sources], factor).T) * (shares * len(x))
        penalty = data.tuned.product_ridge[0] * data.features**2
        mixings.append(
            error_directions(components, variances, errors, min(each, len(basis)), hard, penalty)
            / data.features**0.25
        )
        squares = (components @ mixings[-1].T).square_()
        means.append((shares.T @ squares)[0])
        weighted = squares.sub_(means[-1]) * shares
        factor = extended_factor(factor, weighted.T @ h, gram(squares * shares.sqrt()), ridge)
        h = torch.cat([h, squares], 1)
        cross = torch.cat([cross, truth.T @ weighted], 1)
    mixing = torch.cat(mixings)
    linear, readout = _standardized(solve(cross, factor), cross).split([x.shape[1], len(mixing)], 1)
    # The squares were of x - center, and the head takes them of x.
    offsets = mixing @ (basis @ center)
    bias = readout @ (offsets.square() - torch.cat(means)) - linear @ center
    linear = linear - 2 * (readout * offsets) @ mixing @ basis
    return Family(
        ["ridge, squares"], bias[None], linear[None], shared=SharedTerms(readout[None], basis, mixing)
    )


def _stack(
    scores: Tensor, truth: Tensor, weights: Tensor, log_odds: Tensor, tuned: Constants
) -> tuple[Tensor, Tensor, Tensor]:
    """Shared multipliers [M] >= 0, and each label's slope [K] and bias [K], for held-out scores [M, N, K].

    Damped Newton steps on the penalized log-loss alternate between what the labels share and what they do
    not. A bias is a shared line in the label's log-odds, plus a part of its own that is shrunk towards 0.
    """
    count = len(scores)
    ridge, slope_ridge, bias_ridge = tuned.label_penalties
    line = torch.stack([log_odds, torch.ones_like(log_odds)])
    start = np.array([*[0.5] * count, 1.0, 0.0])
    shared = start
    slopes = torch.ones_like(log_odds)
    own = torch.zeros_like(log_odds)
    prior = np.diag([*[ridge] * count, 1.0, 1.0])
    prior_mean = np.where(np.arange(count + 2) < count, 0, start)

    def derivatives() -> tuple[Tensor, Tensor, Tensor]:
        values = scores.new_tensor(shared.tolist())
        summed = torch.tensordot(values[:count], scores, 1)
        predicted = torch.addcmul(line.T @ values[count:] + own, summed, slopes).clamp_(-30, 30).sigmoid_()
        second = (predicted * (1 - predicted)).add_(1e-4)
        return summed, (predicted - truth).mul_(weights), second.mul_(weights)

    for _ in range(_NEWTON_STEPS):
        _, errors, curvature = derivatives()
        features = torch.cat([scores * slopes, line[:, None].expand(-1, len(truth), -1)]).flatten(1)
        sums = (torch.cat([errors.flatten()[None], features * curvature.flatten()]) @ features.T).tolist()
        gradient = np.array(sums[0]) + prior @ (shared - prior_mean)
        hessian = np.array(sums[1:]) + prior
        # The last entry, the shared bias, may be negative: it is measured from far below.
        floor = np.array([*[0.0] * (count + 1), shared[-1] - 100])
        target = nonnegative_minimum(hessian, hessian @ (shared - floor) - gradient, shared > floor)
        step = floor + target - shared
        shared = shared + step / max(1, abs(step).max())

        summed, errors, curvature = derivatives()
        by_slope = (errors * summed).sum(0) + slope_ridge * (slopes - 1)
        by_bias = errors.sum(0) + bias_ridge * own
        a = (curvature * summed.square()).sum(0) + slope_ridge
        b = (curvature * summed).sum(0)
        c = curvature.sum(0) + bias_ridge
        moves = torch.stack([c * by_slope - b * by_bias, a * by_bias - b * by_slope]) / (a * c - b * b)
        moves /= (moves.abs().amax(0) * 2).clamp(min=1)
        slopes = (slopes - moves[0]).clamp(min=0.1)
        own = own - moves[1]
        if abs(step).max() < 5e-3:
            break
    values = scores.new_tensor(shared.tolist())
    return values[:count].clamp(min=1e-3), slopes, line.T @ values[count:] + own
