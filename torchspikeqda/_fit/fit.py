"""The method, from the collected samples to the head's coefficients, novelty parameters and report."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import count_by_class, indices_of, places_of, spread_by_weight, take
from .._common.messages import TooFewClassesError
from .._common.progress import show_stage
from .checks import Answers, no_worse_than_linear
from .classifiers.family import ClassTerms, Directions, Family, SharedTerms, scores_of
from .constants import HELD_OUT_SAMPLES
from .far_classes import extended
from .folds import Folds, make_folds
from .novelty import NoveltyParameters, Ranking, held_out_distances, novelty_parameters, ranking_of
from .preprocess import preprocess
from .priors import Priors, priors_of, raised_for_small_classes
from .quadratic import Capacity, Coefficients, capacity_for
from .rules import Model, Single, Solution, Stacked
from .spikes import Given, Spikes
from .stacking import HeldOut, on_one_scale
from .training_set import Collected, Preprocessed, TrainingSet, Transform
from .unlabeled import self_train

RULES = ("blend", "plugin", "fisher")
# A class without samples or prior scores this far below the others, so that its probability rounds to 0.
_NEVER = 1000


class Options(NamedTuple):
    """What the user chose. Values per class are tuples of length K."""

    rule: str = "blend"
    rank: tuple[float, ...] | None = None
    noise_variance: tuple[float, ...] | None = None
    priors: tuple[float, ...] | str | None = None  # or TEMPERED
    blocks: tuple[int, ...] | None = None  # widths

    def capacity(self, features: int, classes: int) -> Capacity:
        return capacity_for(features, classes, self.rule, None if self.rank is None else int(max(self.rank)))


class Fit(NamedTuple):
    """The coefficients, and what the report and the novelty score need.

    K counts all of the head's classes, including any without samples.
    """

    coefficients: Coefficients
    counts: Tensor  # the samples seen in each class, [K]
    priors: Tensor  # [K]
    outliers: Tensor  # []
    power: float  # of the feature scaling
    names: Sequence[str]  # of the base classifiers
    shares: Tensor  # [M]
    estimate: Tensor | None  # held-out accuracy, log-loss and effective sample size, [3]
    spikes: Spikes | None = None  # with the noise in units of the coefficients' scale
    novelty: NoveltyParameters | None = None
    ranking: Ranking | None = None
    unlabeled: int = 0  # the unlabeled samples that were used
    unevaluated: Sequence[int] = ()  # the classes that have samples, but no part in the estimate
    is_at_chance: bool = False  # whether the held-out samples find it no better than naming the largest class


def prepare(collected: Collected, options: Options, names: Sequence[str] | None) -> Preprocessed:
    """Preprocess the samples. This is a separate step, so that the caller can free the collected ones."""
    blocks = options.blocks
    if blocks is None and options.rule == "blend" and options.noise_variance is None:
        blocks = collected.x.shape[1:]
    return preprocess(collected, _present_classes(collected, names), blocks)


def fit_classifier(prepared: Preprocessed, unlabeled: Tensor | None, classes: int, options: Options) -> Fit:
    """Fit on the prepared samples, and on any unlabeled ones [M, p]."""
    data = prepared.data
    given = _given(options, prepared.present, prepared.transform.scale)
    capacity = options.capacity(data.features, classes)
    folds = make_folds(prepared, HELD_OUT_SAMPLES)
    rule: Stacked | Single
    if options.rule == "blend":
        rule = Stacked(data, given, capacity, folds.small_classes if folds else [])
    else:
        rule = Single(options.rule, given, capacity)

    # Score held-out samples under base classifiers that did not see them, and calibrate novelty on them.
    held_out, ranking, last_fold = (
        _cross_validate(prepared, folds, rule.build) if folds else (None, None, None)
    )

    # Build the base classifiers on all the samples, and stack them with the weights that those scores choose.
    show_stage("all samples")
    if prepared.scaling.kernels:  # Each fold had its own feature scales, so its model cannot be reused.
        last_fold = None
    if folds and data.classes - len(folds.small_classes) < 2:
        held_out = None  # One class can calibrate novelty, but would teach stacking to name only that class.
    solution = rule.finish(data, held_out, last_fold)
    solution = solution._replace(total=solution.total.mapped(prepared.transform.from_span))
    if unlabeled is not None:
        solution = self_train(prepared, unlabeled, solution, folds)

    # Add the priors, and check the result.
    is_fixed = options.rule != "blend" and given.complete  # Such a rule estimates nothing else.
    asked = options.priors
    if is_fixed and options.rule == "fisher" and asked is None:
        asked = (1.0,) * classes  # The paper's threshold assumes equal priors.
    priors = priors_of(asked, prepared)
    if folds and held_out and options.rule == "blend":
        x = take(prepared.samples, folds.scored)
        solution = no_worse_than_linear(solution, held_out, x, prepared.transform, priors)
    if not (is_fixed or isinstance(asked, tuple)):
        priors = priors._replace(
            installed=raised_for_small_classes(priors.installed, prepared, folds, solution)
        )
    if prepared.pull_factors is not None:
        total = extended(solution.total, prepared.samples, data.labels, prepared.pull_factors)
        solution = solution._replace(total=total)
    fit = _over_declared_classes(solution, prepared, priors.installed, classes)
    if solution.held_out:
        fit = _with_held_out_figures(fit, solution.held_out, prepared, priors)
    return finite(fit._replace(ranking=ranking))


def finite(fit: Fit) -> Fit:
    """Check a fit for overflow.

    Overflowing coefficients raise an error. A novelty ranking or an estimate that overflowed is only dropped.
    """

    def are_finite(*parts: Tensor) -> bool:
        return not parts or math.isfinite(torch.stack([part.sum() for part in parts]).sum())

    if not are_finite(*fit.coefficients):
        raise ValueError(
            "The fit overflowed. Check that noise_variance, if given, is on the scale of the "
            "embeddings' variance, or build the head with dtype=torch.float64."
        )
    if not are_finite(*(fit.novelty or ()), *(fit.ranking or ())):
        fit = fit._replace(ranking=None)
    return fit if fit.estimate is None or are_finite(fit.estimate) else fit._replace(estimate=None)


def with_groups_counted(estimate: Tensor, data: TrainingSet) -> Tensor:
    """Cap the estimate's effective sample size at the number of groups."""
    if data.groups is None:
        return estimate
    groups = (data.groups.max() + 1).to(estimate)
    return torch.cat([estimate[:2], estimate[2:].minimum(groups)])


def coefficients_of(total: Family, transform: Transform) -> Coefficients:
    """Lay out a `weighted_sum` of base classifiers, given in standard coordinates, for `forward`."""
    assert total.bulk is not None
    linear = total.linear[0]
    bias = total.bias[0]
    no_weights = total.linear[..., :0]
    own = total.own or ClassTerms(no_weights, directions=linear[:0, None], offsets=bias[:0])
    shared = total.shared or SharedTerms(no_weights, Directions(basis=linear[:0], mixing=linear[:0, :0]))
    basis = shared.directions.basis
    projection = torch.cat([linear, own.directions.flatten(0, 1), basis])
    intercept = torch.cat([bias, -own.offsets.flatten(), bias.new_zeros(len(basis))])
    return Coefficients(
        center=transform.center,
        scale=transform.scale,
        projection=projection / transform.scale,
        intercept=intercept,
        bulk=total.bulk[0],
        curvature=own.weights[0],
        mixing=shared.directions.mixing,
        readout=shared.readout[0],
        feature_multipliers=transform.multipliers,
    )


def _cross_validate(
    prepared: Preprocessed, folds: Folds, build: Callable[[TrainingSet], Model]
) -> tuple[HeldOut, Ranking, Model]:
    """The held-out samples' scores, the distribution of their novelty, and the last fold's model."""
    data = prepared.data
    scores = []
    separations = []
    distances = []
    for part, index in folds.parts(prepared):
        model: Model | None = None  # Free the previous fold's model before the next one is built.
        model = build(part)
        x = take(part.x, index)
        scores.append(scores_of(model.families, x))
        separations.append(model.discriminant.squares.mean())
        found = held_out_distances(model.discriminant, model.spectrum, x)
        optimism = prepared.scaling.optimism
        # The feature scales were chosen with these samples, which shortens their distances along rare
        # features. Only column 0, the plain distance to the class mean, is sensitive to those.
        if optimism is not None:
            found[:, 0] += optimism[index]
        distances.append(found)
        del part
    targets = folds.targets(data)
    sizes = [len(fold.scored) for fold in folds.held]
    joined = on_one_scale(scores, separations)
    held_out = HeldOut(joined, targets, folds.totals, folds.efficiency, sizes, folds.is_new)
    every = torch.cat(distances)
    # Resample, so that the quantiles follow the weights, and the copies of one sample count about once.
    independence = data.efficiency.independence
    if data.targets.weights is not None or independence is not None:
        weights = targets.sample_weights(every) * (1 if independence is None else independence[folds.scored])
        every = every[spread_by_weight(weights, len(every))]
    assert model
    return held_out, ranking_of(every), model


def _with_held_out_figures(fit: Fit, held_out: HeldOut, prepared: Preprocessed, priors: Priors) -> Fit:
    """Add the estimate, the classes that it lacks, and whether the fit is at chance."""
    answers = Answers.of(held_out, priors.installed, priors.judged)
    is_evaluated = answers.class_shares(prepared.data.classes) > 0
    present = prepared.present.tolist() if not is_evaluated.all() else []
    unevaluated = [label for label, is_in in zip(present, is_evaluated, strict=False) if not is_in]
    fit = fit._replace(unevaluated=unevaluated, is_at_chance=answers.is_at_chance)
    # Samples of one group say nothing about another, and those of one class nothing about confusions.
    if prepared.one_group or is_evaluated.sum() < 2:
        return fit
    if priors.expected is not priors.judged:
        answers = Answers.of(held_out, priors.installed, priors.expected)
    estimate = priors.installed.new_tensor(answers.estimate)
    return fit._replace(estimate=with_groups_counted(estimate, prepared.data))


def _present_classes(collected: Collected, names: Sequence[str] | None) -> Tensor:
    """Indices of the classes that have samples, or more than a trace of the soft labels' probability."""
    totals = collected.totals
    has_samples = count_by_class(collected.targets.labels, len(totals)) > 0
    present = places_of(has_samples | (totals > 1e-6 * totals.sum()))
    if not len(present):
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, every label is ignored, or every sample_weight "
            "is zero or too small for the head's dtype. Pass labeled embeddings, with any weights scaled to "
            "about 1."
        )
    if len(present) == 1:
        only = repr(names[int(present)]) if names else int(present)
        raise TooFewClassesError(
            f"A fit needs at least two classes, but only class {only} has samples. Add samples of another."
        )
    return present


def _given(options: Options, present: Tensor, scale: Tensor) -> Given:
    """The user's ranks and noise variances, for the classes present and in standard coordinates."""
    ranks = noise = None
    if options.rank is not None:
        ranks = present.new_tensor(options.rank)[present]
    if options.noise_variance is not None:
        noise = scale.new_tensor(options.noise_variance)[present] / scale / scale
        if not ((noise > 1e-12) & (noise < 1e12)).all():
            raise ValueError(
                f"noise_variance is far from the embeddings' variance of {float(scale) ** 2:.3g} per "
                "feature. Give it in their units (after any normalization), or leave it as None."
            )
    return Given(ranks, noise)


def _over_declared_classes(solution: Solution, prepared: Preprocessed, priors: Tensor, classes: int) -> Fit:
    """Add the priors, and extend the fit from the classes present to all of the head's classes.

    A class without samples, or with a prior of zero, must never win. It gets the most probable class's score,
    minus a margin that grows with |x|.
    """
    present = prepared.present

    def spread(values: Tensor) -> Tensor:
        """From the classes present [K, ...] to the declared ones, with zeros for the others."""
        return values.new_zeros(classes, *values.shape[1:]).index_put_((present,), values)

    declared = spread(priors)
    may_win = declared > 0
    own = priors.argmax().repeat(classes).index_put_((present,), indices_of(present))
    source = torch.where(may_win, own, priors.argmax())
    total = _with_priors(solution.total, priors, source, margin=_NEVER * (~may_win).to(priors))

    model = solution.model
    transform = prepared.transform
    found = novelty_parameters(model.discriminant, model.spectrum)
    both = torch.cat([own, own + len(present)])
    projection = transform.from_span(found.projection[both]) / transform.scale
    discounts = found.discounts[own] * may_win[:, None]  # Only a class that may win has its own spikes.
    between = spread(found.between.T).T
    novelty = NoveltyParameters(projection, found.intercept[both], found.squares[own], between, discounts)

    counts = spread(prepared.counts[present].clamp(min=1))
    return Fit(
        coefficients=coefficients_of(total, transform),
        counts=counts.maximum(F.pad(prepared.counts, (0, classes - len(prepared.counts)))),
        priors=declared,
        outliers=prepared.outliers,
        power=prepared.scaling.power,
        names=solution.names,
        shares=solution.shares,
        estimate=None,
        spikes=Spikes(*map(spread, model.spikes)),
        novelty=novelty,
        unlabeled=solution.unlabeled,
    )


def _with_priors(total: Family, priors: Tensor, source: Tensor, margin: Tensor) -> Family:
    """A classifier in which class k's score is class source[k]'s, plus its log prior, minus margin[k]."""
    assert total.bulk is not None
    assert total.own
    bias = (total.bias + priors.log() - total.bias.mean())[:, source] - margin
    bulk = (total.bulk - total.bulk.mean())[:, source] - margin * 1e-6
    own = ClassTerms(total.own.weights[:, source], total.own.directions[source], total.own.offsets[source])
    shared = total.shared and total.shared._replace(readout=total.shared.readout[:, source])
    return Family(total.names, bias, total.linear[:, source], bulk, own, shared)
