"""The multi-label fit: ridge regressions of all the labels at once, stacked and calibrated.

The statistics hold targets Y [N, K] as the soft labels [Y / c, 1 - sum(Y) / c] of K + 1 classes, with c a
power of two of at least K. The class means and the pooled scatter then give the regression's normal
equations, so weights, groups, folds and the memory budget work as they do for one label per sample.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import divide, indices_of, spread_evenly, take
from .._common.progress import show_stage
from .calibration import Calibration, calibrate
from .classifiers.discriminative import error_directions
from .classifiers.family import Directions, Family, SharedTerms, weighted_sum
from .constants import TUNED
from .fit import Fit, TooFewClassesError, coefficients_of, finite
from .folds import Folds, make_folds
from .linalg import extended_factor, gram, shrunk_factor, solve, top_eigenpairs
from .moments import Moments, moments_of
from .preprocess import preprocess
from .quadratic import ROUNDS, SQUARES_PER_CLASS, Capacity, multilabel_capacity
from .training_set import Collected, Preprocessed, TrainingSet

_MOST_NUMBERS = 2**26  # in the samples whose squares are taken


def target_divisor(labels: int) -> int:
    """c."""
    return 1 << (labels - 1).bit_length()


def as_soft_labels(targets: Tensor) -> Tensor:
    """Y [N, K] as [N, K + 1]."""
    shares = targets / target_divisor(targets.shape[-1])
    return torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp(min=0)], -1)


def from_soft_labels(soft: Tensor) -> Tensor:
    """The inverse of `as_soft_labels`: [..., K + 1] to [..., K]."""
    return soft[..., :-1] * target_divisor(soft.shape[-1] - 1)


def positives(totals: Tensor, counts: Tensor) -> Tensor:
    """Each label's expected positives [K], from the soft classes' weights and sample counts, both [K + 1]."""
    return (from_soft_labels(divide(totals, totals.sum())) * counts.sum()).round().long()


def prepare_multilabel(collected: Collected) -> Preprocessed:
    """The first step of a fit, after which the collected samples can be freed."""
    if not len(collected.x):
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, or every sample_weight is zero."
        )
    counts = positives(collected.totals + collected.outlier_totals, collected.counts)
    return preprocess(collected._replace(counts=counts), indices_of(collected.counts), scales=True)


def fit_multilabel(prepared: Preprocessed) -> Fit:
    """Stack the regressions by cross-validation, and calibrate each label."""
    data = prepared.data
    size = _effective_size(data)
    frequencies = from_soft_labels(data.moments.totals / data.moments.totals.sum())
    priors = (frequencies * size + 0.5) / (size + 1)
    capacity = multilabel_capacity(data.features, len(priors))
    build = partial(_regressions, capacity=capacity, each=_squares_per_label(data))

    folds = make_folds(data, TUNED.label_held_out_samples, fewest_classes=1)
    calibration, estimate = _cross_validate(data, folds, build, priors.logit()) if folds else (None, None)

    show_stage("all samples")
    families = build(data)
    names = [name for family in families for name in family.names]
    if calibration is None:
        even = priors.new_full((len(names),), 2 / len(names))
        calibration = Calibration(even, slopes=torch.ones_like(priors), biases=priors.logit())
    multipliers = calibration.multipliers
    total = _calibrated(weighted_sum(families, multipliers), calibration)
    fit = Fit(
        coefficients=coefficients_of(total.mapped(prepared.transform.from_span), prepared.transform),
        counts=prepared.counts,
        priors=priors,
        outliers=prepared.outliers,
        power=prepared.power,
        names=names,
        shares=multipliers / multipliers.sum(),
        estimate=None if prepared.one_group else estimate,
    )
    return finite(fit)


def _cross_validate(
    data: TrainingSet, folds: Folds, build: Callable[[TrainingSet], list[Family]], log_odds: Tensor
) -> tuple[Calibration, Tensor]:
    """The calibration that held-out scores choose, and their accuracy and log-loss [2] under it."""
    parts = []
    for part, index in folds.parts(data):
        x = take(data.x, index)
        parts.append(torch.cat([family.scores(x) for family in build(part)]))
    scores = torch.cat(parts, 1)
    targets = folds.targets(data)
    truth = from_soft_labels(targets.dense(scores))
    weights = targets.sample_weights(scores)
    found = calibrate(scores, truth, weights[:, None] * folds.efficiency[-1], log_odds)
    logits = torch.tensordot(found.multipliers, scores, 1) * found.slopes + found.biases
    return found, torch.stack(accuracies_and_losses(logits, truth)) @ weights / weights.sum()


def accuracies_and_losses(logits: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's, both [N], as the mean over its labels."""
    correct = ((logits > 0) == (truth > 0.5)).to(logits.dtype)
    losses = F.binary_cross_entropy_with_logits(logits, truth, reduction="none")
    return correct.mean(1), losses.mean(1)


def _calibrated(total: Family, calibration: Calibration) -> Family:
    slopes = calibration.slopes
    shared = total.shared and total.shared._replace(readout=total.shared.readout * slopes[:, None])
    bias = total.bias * slopes + calibration.biases
    return total._replace(bias=bias, linear=total.linear * slopes[:, None], shared=shared)


def _squares_per_label(data: TrainingSet) -> int:
    """In each round; none for a set that is too small to estimate them."""
    labels = data.classes - 1
    size = int(_effective_size(data))
    affordable = max(min(TUNED.label_squares // labels, size // (6 * labels)), 1)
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
    ridges = TUNED.label_ridges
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
    sources = label_variances.argsort(descending=True, stable=True)[: TUNED.label_squares // each]
    factor: Tensor = shrunk_factor(covariance, ridge)
    h = x.sub_(center)
    means = []
    mixings = []
    components = h @ basis.T
    hard = max(min(len(x) // 5, 5 * len(x) // len(sources)), min(len(x) // 5, 64), 1)
    for _ in range(ROUNDS):
        errors = (truth[:, sources] - h @ solve(cross[sources], factor).T) * (shares * len(x))
        penalty = 2.0 * data.features**2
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
        ["ridge, squares"],
        bias[None],
        linear[None],
        shared=SharedTerms(readout[None], Directions(basis, mixing)),
    )
