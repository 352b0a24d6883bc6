"""The multi-label fit: ridge regressions of all the labels at once, stacked and calibrated.

The statistics hold targets Y [N, K] as the soft labels [Y / c, 1 - sum(Y) / c] of K + 1 classes, with c a
power of two of at least K. The class means and the pooled scatter then give the regression's normal
equations, so weights, groups, folds and the memory budget work as they do for one label per sample.
"""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .classifiers.discriminative import error_directions
from .classifiers.family import Family, SharedTerms, weighted_sum
from .constants import TUNED, Constants
from .fit import Fit, TooFewClassesError, coefficients_of, finite
from .folds import make_folds
from .indexing import divide, spread_evenly, take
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


def fit_multilabel(
    collect: Callable[[], Collected], labels: int, progress: Progress, tuned: Constants = TUNED
) -> Fit:
    progress("preprocessing")
    collected, divisor = collect(), target_divisor(labels)
    if not len(collected.x):
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, or every sample_weight is zero."
        )
    every = torch.arange(labels + 1, device=collected.x.device)
    totals = collected.totals + collected.outlier_totals
    counts = (totals[:-1] / totals.sum() * divisor * collected.counts.sum()).round().long()
    data, transform, power, _, outliers, one_group, _ = preprocess(
        collected, every, tuned.scaling_powers, tuned
    )
    del collected
    capacity, size = multilabel_capacity(data.features, labels), _effective_size(data)
    priors = (data.moments.totals[:-1] / data.moments.totals.sum() * divisor * size + 0.5) / (size + 1)
    each = min(
        SQUARES_PER_CLASS,
        max(tuned.label_squares // labels, 1),
        data.x.shape[1],
        max(int(size) // (6 * labels), 1),
    )
    each = each if size >= 2 * labels + 16 else 0

    folds, scores = make_folds(data, tuned.label_held_out_samples, fewest_classes=1), []
    for number, (part, index) in enumerate(folds.parts(data) if folds else ()):
        progress(f"fold {number + 1} of {len(folds.held) if folds else 0}")
        scores.append(
            torch.cat([family.scores(take(data.x, index)) for family in _regressions(part, capacity, each)])
        )
    progress("all samples")
    families, estimate = _regressions(data, capacity, each), None
    count = sum(len(family.names) for family in families)
    multipliers = priors.new_full((count,), 2 / count)
    slopes = torch.ones_like(priors)
    biases = priors.logit()
    if folds is not None:
        targets, held = folds.targets(data), torch.cat(scores, 1)
        truth = targets.dense(held)[:, :-1] * divisor
        weights = targets.weighted(held.new_ones(held.shape[1], 1))
        multipliers, slopes, biases = _stack(held, truth, weights * folds.efficiency[-1], biases, tuned)
        logits = torch.tensordot(multipliers, held, 1) * slopes + biases
        outcomes = [
            ((logits > 0) == (truth > 0.5)).to(held.dtype),
            F.binary_cross_entropy_with_logits(logits, truth, reduction="none"),
        ]
        estimate = (
            None
            if one_group
            else torch.stack([one.mean(1) for one in outcomes]) @ weights[:, 0] / weights.sum()
        )

    total = weighted_sum(families, multipliers).mapped(transform.from_span)
    assert total.linear is not None
    shared = total.shared and total.shared._replace(readout=total.shared.readout * slopes[:, None])
    total = total._replace(
        bias=total.bias * slopes + biases, linear=total.linear * slopes[:, None], shared=shared
    )
    names = [name for family in families for name in family.names]
    shares = divide(multipliers, multipliers.sum())
    return finite(
        Fit(coefficients_of(total, transform), counts, priors, outliers, power, names, shares, estimate)
    )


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
    (center, covariance, cross), ridges = _normal_equations(data.moments), data.tuned.label_ridges
    unit = data.features / _effective_size(data)
    linear = torch.stack(
        [_standardized(solve(cross, shrunk_factor(covariance, g * unit)), cross) for g in ridges]
    )
    family = Family([f"ridge, shrinkage {g:g}" for g in ridges], -linear @ center, linear)
    return [family, _squares(data, capacity, each)] if each else [family]


def _squares(data: TrainingSet, capacity: Capacity, each: int) -> Family:
    """Each round adds the squares along which the labels' errors vary most, and solves again."""
    index = spread_evenly(data.active, _MOST_NUMBERS // (data.x.shape[1] + capacity.squares + data.classes))
    x, targets = take(data.x, index), data.targets.part(index)
    center, covariance, cross = _normal_equations(
        data.kept if len(index) == len(data.active) else moments_of(x, targets)
    )
    shares = targets.weighted(x.new_ones(len(x), 1))
    shares, truth = shares / shares.sum(), targets.dense(x)[:, :-1] * target_divisor(data.classes - 1)
    truth = truth - shares.T @ truth
    ridge = data.features / (data.kept.totals.sum() * data.efficiency.kept[-1]).clamp(min=1)
    variances, basis = top_eigenpairs(covariance, min(capacity.components, x.shape[1]))
    # With many labels, the commonest give the directions that all of them read.
    sources = (shares.T @ truth.square())[0].argsort(descending=True, stable=True)[
        : data.tuned.label_squares // each
    ]
    factor: Factor = shrunk_factor(covariance, ridge)
    h, means, mixings = x.sub_(center), [], []
    components, hard = h @ basis.T, max(min(len(x) // 5, 5 * len(x) // len(sources)), min(len(x) // 5, 64), 1)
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
        h, cross = torch.cat([h, squares], 1), torch.cat([cross, truth.T @ weighted], 1)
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
    count, (ridge, slope_ridge, bias_ridge) = len(scores), tuned.label_penalties
    line = torch.stack([log_odds, torch.ones_like(log_odds)])
    start = np.array([*[0.5] * count, 1.0, 0.0])
    shared, slopes, own = start, torch.ones_like(log_odds), torch.zeros_like(log_odds)
    prior = np.diag([*[ridge] * count, 1.0, 1.0])
    prior_mean = np.where(np.arange(count + 2) < count, 0, start)

    def derivatives() -> tuple[Tensor, Tensor, Tensor]:
        values = scores.new_tensor(shared.tolist())
        summed = torch.tensordot(values[:count], scores, 1)
        predicted = torch.addcmul(line.T @ values[count:] + own, summed, slopes).clamp_(-30, 30).sigmoid_()
        return (
            summed,
            (predicted - truth).mul_(weights),
            (predicted * (1 - predicted)).add_(1e-4).mul_(weights),
        )

    for _ in range(_NEWTON_STEPS):
        _, errors, curvature = derivatives()
        features = torch.cat([scores * slopes, line[:, None].expand(-1, len(truth), -1)]).flatten(1)
        sums = (torch.cat([errors.flatten()[None], features * curvature.flatten()]) @ features.T).tolist()
        gradient, hessian = np.array(sums[0]) + prior @ (shared - prior_mean), np.array(sums[1:]) + prior
        # The last entry, the shared bias, may be negative: it is measured from far below.
        floor = np.array([*[0.0] * (count + 1), shared[-1] - 100])
        step = (
            floor
            + nonnegative_minimum(hessian, hessian @ (shared - floor) - gradient, shared > floor)
            - shared
        )
        shared = shared + step / max(1, abs(step).max())

        summed, errors, curvature = derivatives()
        by_slope = (errors * summed).sum(0) + slope_ridge * (slopes - 1)
        by_bias = errors.sum(0) + bias_ridge * own
        a = (curvature * summed.square()).sum(0) + slope_ridge
        b = (curvature * summed).sum(0)
        c = curvature.sum(0) + bias_ridge
        moves = torch.stack([c * by_slope - b * by_bias, a * by_bias - b * by_slope]) / (a * c - b * b)
        moves /= (moves.abs().amax(0) * 2).clamp(min=1)
        slopes, own = (slopes - moves[0]).clamp(min=0.1), own - moves[1]
        if abs(step).max() < 5e-3:
            break
    values = scores.new_tensor(shared.tolist())
    return values[:count].clamp(min=1e-3), slopes, line.T @ values[count:] + own
