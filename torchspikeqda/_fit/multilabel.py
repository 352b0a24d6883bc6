"""The multi-label fit: ridge regressions of all the labels at once, stacked and calibrated.

The statistics hold targets Y [N, K] as the soft labels [Y / c, 1 - sum(Y) / c] of K + 1 classes, with c a
power of two of at least K. The class means and the within-class scatter then give the regression's normal
equations, so weights, groups, folds and the memory budget work as they do for one label per sample.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import indices_of, places_of, shares_of, spread_evenly, take
from .._common.messages import TooFewClassesError
from .._common.progress import show_stage
from .calibration import Calibration, calibrate
from .classifiers.columns import add_product, left_products
from .classifiers.discriminative import MOST_NUMBERS, Plan, find_directions
from .classifiers.family import Family, SharedTerms, names_in, scores_of, weighted_sum
from .classifiers.regression import Design, Summary
from .classifiers.within_class import Covariance
from .constants import AMPLE_SEARCH, LABEL_HELD_OUT_SAMPLES, LABEL_RIDGES, LABEL_SQUARES, WHOLE_CLASS_SHARE
from .fit import Fit, Options, coefficients_of, finite, with_groups_counted
from .folds import Folds, make_folds
from .linalg import shrunk_factor, solve
from .moments import Moments, Targets, moments_of
from .preprocess import preprocess
from .priors import rise_between
from .quadratic import ROUNDS, SQUARES_PER_CLASS, multilabel_capacity
from .stacking import estimate_from
from .training_set import Collected, Preprocessed, TrainingSet


def target_divisor(labels: int) -> int:
    """c, the smallest power of two that is at least the number of labels."""
    return 1 << (labels - 1).bit_length()


def as_soft_labels(targets: Tensor) -> Tensor:
    """Encode targets Y [N, K] as soft labels [N, K + 1]."""
    shares = targets / target_divisor(targets.shape[-1])
    return torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp(min=0)], -1)


def from_soft_labels(soft: Tensor) -> Tensor:
    """The inverse of `as_soft_labels`: [..., K + 1] to [..., K]."""
    return soft[..., :-1] * target_divisor(soft.shape[-1] - 1)


def positives(totals: Tensor, counts: Tensor) -> Tensor:
    """Each label's expected positives [K], from the soft classes' weights and sample counts, both [K + 1]."""
    return (from_soft_labels(shares_of(totals)) * counts.sum()).round().long()


def prepare_multilabel(collected: Collected, options: Options, names: Sequence[str] | None) -> Preprocessed:
    """The multi-label counterpart of `prepare`. It keeps labels that have no positive sample."""
    if not len(collected.x):
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, or every sample_weight is zero or too small "
            "for the head's dtype. Pass labeled embeddings, with any weights scaled to about 1."
        )
    totals = collected.totals + collected.outlier_totals
    prepared = preprocess(collected, indices_of(totals), options.blocks or collected.x.shape[1:])
    # Groups affect all labels alike, so the frequencies are not corrected for them.
    return prepared._replace(frequencies=totals, counts=positives(totals, collected.counts))


def fit_multilabel(prepared: Preprocessed) -> Fit:
    """Stack the regressions by cross-validation, and calibrate each label."""
    data = prepared.data
    size = _effective_size(data)
    frequencies = from_soft_labels(shares_of(prepared.frequencies))
    priors = (frequencies * size + 0.5) / (size + 1)
    build = partial(_regressions, plan=_plan_for(data))

    folds = make_folds(prepared, LABEL_HELD_OUT_SAMPLES)
    calibration, estimate = _cross_validate(prepared, folds, build, priors.logit()) if folds else (None, None)

    show_stage("all samples")
    families = build(data)
    names = names_in(families)
    if not calibration:
        even = priors.new_full([len(names)], 2 / len(names))
        calibration = Calibration(even, slopes=torch.ones_like(priors), biases=priors.logit())
    multipliers = calibration.multipliers
    total = _calibrated(weighted_sum(families, multipliers), calibration)
    unevaluated = _unevaluated_labels(data, folds)
    if unevaluated:
        total = _raised_for_rare_labels(total, data, unevaluated, priors)
    fit = Fit(
        coefficients=coefficients_of(total.mapped(prepared.transform.from_span), prepared.transform),
        counts=prepared.counts,
        priors=priors,
        outliers=prepared.outliers,
        power=prepared.scaling.power,
        names=names,
        shares=shares_of(multipliers),
        estimate=None if prepared.one_group else estimate,
        unevaluated=unevaluated if folds else (),
    )
    return finite(fit)


def _cross_validate(
    prepared: Preprocessed, folds: Folds, build: Callable[[TrainingSet], list[Family]], log_odds: Tensor
) -> tuple[Calibration, Tensor]:
    """The calibration that held-out scores choose, and `Fit.estimate` under it."""
    parts = [scores_of(build(part), take(part.x, index)) for part, index in folds.parts(prepared)]
    scores = torch.cat(parts, 1)
    targets = folds.targets(prepared.data)
    truth = from_soft_labels(targets.dense(scores))
    weights = targets.sample_weights(scores)
    found = calibrate(scores, truth, weights[:, None] * folds.efficiency[-1], log_odds)
    logits = torch.tensordot(found.multipliers, scores, 1) * found.slopes + found.biases
    estimate = estimate_from(*accuracies_and_losses(logits, truth), weights * folds.is_new)
    return found, with_groups_counted(estimate, prepared.data)


def _unevaluated_labels(data: TrainingSet, folds: Folds | None) -> list[int]:
    """The labels for which no fold both held out a positive sample and left another to learn from."""
    totals = data.moments.totals[:-1]
    is_evaluated = torch.zeros_like(totals, dtype=torch.bool)
    for fold in folds.held if folds else ():
        held = data.targets._replace(weights=data.targets.sample_weights(totals) * fold.mask).totals(totals)
        is_evaluated |= (held[:-1] > 0) & (held[:-1] < WHOLE_CLASS_SHARE * totals)
    return places_of((totals > 0) & ~is_evaluated).tolist()


def _raised_for_rare_labels(total: Family, data: TrainingSet, labels: list[int], priors: Tensor) -> Family:
    """Raise these labels' biases until they find a positive of their own, where that flags no negative.

    No held-out positive has calibrated them, so their prior [K] can outweigh every score.
    """
    columns = data.labels.new_tensor(labels)
    truth = data.targets.dense(data.x)
    own = truth[:, columns].argmax(0)
    index = torch.cat([own, spread_evenly(data.active, LABEL_HELD_OUT_SAMPLES)])
    is_positive = from_soft_labels(truth[index])[:, columns] > 0.5
    logits = total.scores(take(data.x, index))[0][:, columns]
    needed = -logits.masked_fill(~is_positive, -torch.inf).amax(0)
    room = -logits.masked_fill(is_positive, -torch.inf).amax(0)
    rise = rise_between(needed, room, most=(-priors[columns].logit()).clamp(min=0))
    return total._replace(bias=total.bias.index_add(1, columns, rise[None]))


def accuracies_and_losses(logits: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's accuracy [N] and log-loss [N], as means over its labels."""
    correct = ((logits > 0) == (truth > 0.5)).to(logits)
    losses = F.binary_cross_entropy_with_logits(logits, truth, reduction="none")
    return correct.mean(1), losses.mean(1)


def _calibrated(total: Family, calibration: Calibration) -> Family:
    slopes = calibration.slopes
    shared = total.shared and total.shared._replace(readout=total.shared.readout * slopes[:, None])
    bias = total.bias * slopes + calibration.biases
    return total._replace(bias=bias, linear=total.linear * slopes[:, None], shared=shared)


def _plan_for(data: TrainingSet) -> Plan | None:
    """The sizes of the search for discriminative spikes, or None if the set is too small for one."""
    labels = data.classes - 1
    size = int(_effective_size(data))
    if size < 2 * labels + 16:
        return None
    capacity = multilabel_capacity(data.features, labels)
    components = min(capacity.components, data.width)
    affordable = max(min(LABEL_SQUARES, size // 6) // labels, 1)
    sources = min(labels, LABEL_SQUARES)
    return Plan(
        searched=components,
        stored=components,
        rounds=ROUNDS,
        each=min(SQUARES_PER_CLASS, components, affordable),
        hard_share=min(max(5 / sources, 64 / len(data.x)), 0.2),
        ridge=AMPLE_SEARCH.ridge,
        most_samples=MOST_NUMBERS // 2 // (data.width + capacity.squares + labels),
    )


def _effective_size(data: TrainingSet) -> Tensor:
    return (data.moments.totals.sum() * data.efficiency.overall[-1]).clamp(min=1)


def _normal_equations(moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
    """The samples' mean [p] and covariance [p, p], and their covariance with each label [K, p]."""
    total = moments.totals.sum()
    shares = moments.totals / total
    center = moments.means.T @ shares
    gaps = moments.means - center
    cross = gaps.T * shares
    return center, (moments.scatter / total).addmm_(cross, gaps), from_soft_labels(cross).T


def _standardized(cross: Tensor, factor: Tensor) -> Tensor:
    """The regression's weights [K, q], scaled so that every label's scores have about the same spread."""
    weights = solve(cross, factor)
    return weights * (weights * cross).sum(1, keepdim=True).clamp(min=1e-9).rsqrt()


def _regressions(data: TrainingSet, plan: Plan | None) -> list[Family]:
    """Ridge regression at each penalty, and one that also reads squares along discriminative spikes."""
    center, covariance, cross = _normal_equations(data.moments)
    unit = data.features / _effective_size(data)
    ridges = LABEL_RIDGES
    linear = torch.stack([_standardized(cross, shrunk_factor(covariance, g * unit)) for g in ridges])
    family = Family([f"ridge, shrinkage {g:g}" for g in ridges], -linear @ center, linear)
    return [family, _squares(data, plan)] if plan else [family]


def _squares(data: TrainingSet, plan: Plan) -> Family:
    """Ridge regression on the samples and on their squared projections.

    Each round adds the directions along which the labels' errors vary most, and solves again.
    """
    index = spread_evenly(data.active, plan.most_samples)
    x = take(data.x, index)
    targets = data.targets.part(index)
    moments = data.kept if len(index) == len(data.active) else moments_of(x, targets)
    center, total_covariance, _ = _normal_equations(moments)
    total = moments.totals.sum()
    truth = from_soft_labels(targets.dense(x) - moments.totals / total)
    weighted = targets.weighted(truth).T / total
    # With many labels, the commonest give the directions that all of them read.
    variances = (weighted * truth.T).sum(1)
    sources = variances.argsort(descending=True, stable=True)[:LABEL_SQUARES]

    def cross_of(design: Design) -> Tensor:
        return left_products(weighted, design.residuals)

    def errors_of(design: Design) -> Tensor:
        weights = solve(cross_of(design)[sources], design.summary.covariance.factor)
        return add_product(truth[:, sources], design.residuals, -weights)

    # The design has a single class, so its within-class covariance is the total one.
    ridge = data.features / (data.kept.totals.sum() * data.efficiency.kept[-1]).clamp(min=1)
    covariance = Covariance(shrunk_factor(total_covariance, ridge), freedom=total, ridge=ridge)
    summary = Summary(total[None], center[None], scatter=x[:0], covariance=covariance, squares_ridge=1)
    one_class = Targets(torch.zeros_like(index), 1, targets.weights)
    directions, design, _ = find_directions(
        data, Design((x.sub_(center),), one_class, summary), errors_of, plan
    )
    weights = _standardized(cross_of(design), design.summary.covariance.factor)
    linear, readout = weights[None].tensor_split([data.width], 2)
    bias = -design.summary.means @ weights.T
    return Family(["ridge, squares"], bias, linear, shared=SharedTerms(readout, directions))
