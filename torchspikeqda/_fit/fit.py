"""Fit a head with one label per sample: from the collected samples to its coefficients and its report.

`prepare` preprocesses the samples. `fit_classifier` then follows docs/method.md:

1. Build the base classifiers without each fold, and score the fold. That also calibrates the novelty score.
2. Build them on all the samples, and stack them with the weights that those scores choose.
3. Stack in self-training, if there are unlabeled samples.
4. Choose the priors, and check the result against the linear classifier.
5. Help the classes that are too small to be held out.
6. Extend the fit from the classes that have samples to all of the head's, and add the held-out figures.

A *base classifier* is one of the simple classifiers that the head sums, such as LDA, which is called the
*linear* one. To *stack* them is to sum them with weights that their held-out scores choose. The option *rule*
says which ones there are: many for the default, "blend", and a single one for "plugin" and "fisher".

A rule returns a `Solution`. Its `total` is the summed classifier, and its `held_out` has that classifier's
cross-validation scores, or is None. A classifier is stored as a `Family`, which scores class k by

    bias_k + linear_k . x + bulk_k |x|^2 + weighted squares of x's projections on some directions.

Those directions are the class's `own`, or are `shared` by all classes. A class's *spikes* are the directions
in which it varies more than noise does, and its *rank* is their number.

The *novelty score* tells how unlike the training samples an input is. It sums two distances to the nearest
class mean, a Euclidean and a Mahalanobis one, and ranks the sum among those of the held-out samples.

The fit works in *standard coordinates*, where the samples are centered and scaled. Up to step 6 it sees only
the classes that are *present*: those that have samples. A *group* holds samples that belong together, such as
the views of one image.

Axes: N samples, p features, K classes, and M base classifiers.
"""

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
from .far_classes import extended_to_far_classes
from .folds import Folds, make_folds
from .moments import Targets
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
_ABSENT_MARGIN = 1000
_MARGIN_GROWTH = 1e-6  # the share by which that margin grows with each unit of |x|^2
_LEAST_PRESENT_SHARE = 1e-6  # A class that occurs only in soft labels is present above this share of weight.


class Options(NamedTuple):
    """What the user chose. Values per class are tuples of length K."""

    rule: str = "blend"
    rank: tuple[float, ...] | None = None
    noise_variance: tuple[float, ...] | None = None
    priors: tuple[float, ...] | str | None = None  # The only string is "tempered".
    blocks: tuple[int, ...] | None = None  # the widths of the blocks of features, such as layers

    def capacity(self, features: int, classes: int) -> Capacity:
        max_rank = None if self.rank is None else int(max(self.rank))
        return capacity_for(features, classes, self.rule, max_rank)


class Fit(NamedTuple):
    """The coefficients, and what the report and the novelty score need.

    K counts all of the head's classes, including any without samples.
    """

    coefficients: Coefficients
    counts: Tensor  # the samples seen in each class, [K]
    priors: Tensor  # [K]
    outliers: Tensor  # how many samples were dropped, []
    power: float  # how far the features were standardized, from 0 to 1
    names: Sequence[str]  # of the base classifiers
    shares: Tensor  # each base classifier's part in the stack, [M]
    estimate: Tensor | None  # held-out accuracy, log-loss and effective sample size, [3]
    spikes: Spikes | None = None  # with the noise in units of the coefficients' scale
    novelty: NoveltyParameters | None = None
    ranking: Ranking | None = None  # the distribution of the held-out samples' novelty scores
    unlabeled: int = 0  # the unlabeled samples that were used
    unevaluated: Sequence[int] = ()  # the classes that have samples, but no part in the estimate
    is_at_chance: bool = False  # whether the held-out samples find it no better than naming the largest class


class _CrossValidation(NamedTuple):
    """What the folds gave. All is None if nothing can be held out."""

    held_out: HeldOut | None = None  # None also if only one class can be held out
    ranking: Ranking | None = None  # the distribution of the held-out samples' novelty scores
    last_model: Model | None = None  # that of the last fold, if the final fit can build on it


def prepare(collected: Collected, options: Options, names: Sequence[str] | None) -> Preprocessed:
    """Preprocess the samples. This is a separate step, so that the caller can free the collected ones."""
    blocks = options.blocks
    # `preprocess` may give each feature its own scale, but only if it gets blocks. So the default rule passes
    # one block if the user named none. A given noise variance rules that out, as it is in the original unit.
    if blocks is None and options.rule == "blend" and options.noise_variance is None:
        blocks = collected.x.shape[1:]  # one block of all the features
    return preprocess(collected, _present_classes(collected, names), blocks)


def fit_classifier(prepared: Preprocessed, unlabeled: Tensor | None, classes: int, options: Options) -> Fit:
    """Fit a head on the prepared samples, and on any unlabeled ones. `classes` includes the absent ones."""
    data = prepared.data
    given = _given_parameters(options, prepared.present, prepared.transform.scale)
    is_stacked = options.rule == "blend"
    # A single classifier whose ranks and noise variances are both given is fitted exactly as specified. It is
    # not calibrated, and step 5 leaves its priors alone.
    is_fixed = not is_stacked and given.complete
    folds = make_folds(prepared, HELD_OUT_SAMPLES)
    rule = _rule_for(options, given, data, folds, classes)

    # 1. Score held-out samples under base classifiers that did not see them.
    validation = _cross_validate(prepared, folds, rule.build) if folds else _CrossValidation()

    # 2. Build the base classifiers on all the samples, and stack them.
    show_stage("all samples")
    solution = rule.finish(data, validation.held_out, validation.last_model)
    # With fewer samples than features, the rule may have worked in coordinates of the samples' span. The
    # later steps need coefficients on all p features.
    solution = solution._replace(total=solution.total.mapped(prepared.transform.from_span))

    # 3. Stack in self-training.
    if unlabeled is not None:
        solution = self_train(prepared, unlabeled, solution, folds)

    # 4. Choose the priors, and check the result.
    asked_priors = options.priors
    if is_fixed and options.rule == "fisher" and asked_priors is None:
        asked_priors = (1.0,) * classes  # The published form of this rule assumes equal priors.
    # `priors` has three vectors [K], which are usually the same. The `installed` priors go into the head. The
    # other two are class frequencies by which the held-out samples are weighted: `judged` in the fit's checks
    # of itself, and `expected` in the accuracy that it reports.
    priors = priors_of(asked_priors, prepared)
    if is_stacked and folds and validation.held_out:
        scored = take(prepared.samples, folds.scored)
        solution = no_worse_than_linear(solution, validation.held_out, scored, prepared.transform, priors)

    # 5. Raise a small class's prior if it keeps the class from ever winning, unless the user gave it.
    if not is_fixed and not isinstance(asked_priors, tuple):
        raised = raised_for_small_classes(priors.installed, prepared, folds, solution)
        priors = priors._replace(installed=raised)
    # If preprocessing moved a small, distant class towards the others, make it win where it really lies too.
    if prepared.pull_factors is not None:
        total = extended_to_far_classes(solution.total, prepared.samples, data.labels, prepared.pull_factors)
        solution = solution._replace(total=total)

    # 6. Extend the fit to all of the head's classes, and add the held-out figures.
    fit = _fit_of_all_classes(solution, prepared, priors.installed, classes)
    if solution.held_out:
        fit = _with_held_out_figures(fit, solution.held_out, prepared, priors)
    return finite(fit._replace(ranking=validation.ranking))


def _present_classes(collected: Collected, names: Sequence[str] | None) -> Tensor:
    """Indices of the classes that have samples, or more than a trace of the soft labels' probability."""
    totals = collected.totals
    has_samples = count_by_class(collected.targets.labels, len(totals)) > 0
    present = places_of(has_samples | (totals > _LEAST_PRESENT_SHARE * totals.sum()))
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


def _given_parameters(options: Options, present: Tensor, scale: Tensor) -> Given:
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


def _rule_for(
    options: Options, given: Given, data: TrainingSet, folds: Folds | None, classes: int
) -> Stacked | Single:
    """The rule that the options name, for a head of so many classes."""
    capacity = options.capacity(data.features, classes)
    if options.rule != "blend":
        return Single(options.rule, given, capacity)
    return Stacked(data, given, capacity, small_classes=folds.small_classes if folds else [])


def _cross_validate(
    prepared: Preprocessed, folds: Folds, build: Callable[[TrainingSet], Model]
) -> _CrossValidation:
    """Build a model without each fold, and score the fold's samples under it."""
    data = prepared.data
    scores = []
    separations = []  # how far apart each fold's class means lie, which reveals an overconfident fold
    novelty_distances = []
    for training_part, held_index in folds.parts(prepared):
        model: Model | None = None  # Free the previous fold's model before the next one is built.
        model = build(training_part)
        x = take(training_part.x, held_index)
        scores.append(scores_of(model.families, x))
        separations.append(model.discriminant.squares.mean())
        novelty_distances.append(_novelty_distances(model, x, held_index, prepared.scaling.optimism))
        del training_part  # Free its moments too.

    held_out = HeldOut(
        scores=on_one_scale(scores, separations),  # joined, with any overconfident fold scaled down
        targets=folds.targets(data),
        totals=folds.totals,
        efficiency=folds.efficiency,
        fold_sizes=[len(fold.scored) for fold in folds.held],
        is_new=folds.is_new,
    )
    distances = _resampled_by_weight(torch.cat(novelty_distances), held_out.targets, data, folds)
    ranking = ranking_of(distances)

    # The `small_classes` are never held out. If only one class is, it can calibrate novelty, but would teach
    # stacking to name only that class.
    can_stack = data.classes - len(folds.small_classes) >= 2
    # The final fit saves time by building on the last fold's model, but needs it in the same coordinates.
    # `scaling.kernels` is set if each fold has rescaled the features in its own way.
    can_reuse_model = prepared.scaling.kernels is None
    return _CrossValidation(
        held_out=held_out if can_stack else None,
        ranking=ranking,
        last_model=model if can_reuse_model else None,
    )


def _novelty_distances(model: Model, x: Tensor, index: Tensor, optimism: Tensor | None) -> Tensor:
    """The two novelty distances [n, 2] of a fold's samples x [n, p], which are those at `index` [n]."""
    distances = held_out_distances(model.discriminant, model.spectrum, x)
    # These samples took part in choosing the feature scales, which brought them closer to their class means
    # than new samples will be. `optimism` [N] says by how much, and is added back. Only the Euclidean
    # distance, in column 0, needs that, as the Mahalanobis one hardly depends on the scales.
    if optimism is not None:
        distances[:, 0] += optimism[index]
    return distances


def _resampled_by_weight(distances: Tensor, targets: Targets, data: TrainingSet, folds: Folds) -> Tensor:
    """The held-out samples' distances [N, 2], each repeated in proportion to its sample's weight.

    Their quantiles then follow the weights. Each weight is multiplied by the sample's `independence`, which
    is about 1 / m in a group of m nearly equal samples, so that such a group counts about once.
    """
    independence = data.efficiency.independence
    if data.targets.weights is None and independence is None:
        return distances
    weights = targets.sample_weights(like=distances)
    if independence is not None:
        weights = weights * independence[folds.scored]
    return distances[spread_by_weight(weights, len(distances))]


def _fit_of_all_classes(solution: Solution, prepared: Preprocessed, priors: Tensor, classes: int) -> Fit:
    """Add the priors of the classes present, and extend the fit to all of the head's `classes`.

    A class without samples, or with a prior of zero, must never win. No constant score would ensure that, as
    the other scores are unbounded. So it gets a copy of the most probable class's score, minus a margin. The
    margin grows with |x|^2, as the scores do, so that rounding cannot swallow it.
    """
    present = prepared.present
    all_priors = _with_absent_classes(priors, present, classes)
    may_win = all_priors > 0

    # Each of the head's classes gets its index among those present, or else that of the most probable one.
    most_probable = priors.argmax()
    places = most_probable.repeat(classes).index_put_((present,), indices_of(present))
    total = _with_priors(
        solution.total,
        priors,
        source=torch.where(may_win, places, most_probable),
        margin=_ABSENT_MARGIN * (~may_win).to(priors),
    )
    novelty = _novelty_of_all_classes(solution.model, prepared, places, may_win)

    # A class that is present counts at least one sample, also if it has only shares of soft labels.
    least_counts = _with_absent_classes(prepared.counts[present].clamp(min=1), present, classes)
    seen_counts = F.pad(prepared.counts, (0, classes - len(prepared.counts)))
    spikes = Spikes(*[_with_absent_classes(field, present, classes) for field in solution.model.spikes])
    return Fit(
        coefficients=coefficients_of(total, prepared.transform),
        counts=least_counts.maximum(seen_counts),
        priors=all_priors,
        outliers=prepared.outliers,
        power=prepared.scaling.power,
        names=solution.names,
        shares=solution.shares,
        estimate=None,
        spikes=spikes,
        novelty=novelty,
        unlabeled=solution.unlabeled,
    )


def _with_absent_classes(values: Tensor, present: Tensor, classes: int) -> Tensor:
    """Extend the values of the classes `present` to [classes, ...], with zeros for the others."""
    return values.new_zeros(classes, *values.shape[1:]).index_put_((present,), values)


def _with_priors(total: Family, priors: Tensor, source: Tensor, margin: Tensor) -> Family:
    """A classifier in which class k's score is class source[k]'s, plus its log prior, minus margin[k]."""
    assert total.bulk is not None
    assert total.own
    # A term that all classes share changes no probability, so the means over the classes are dropped.
    bias = total.bias + priors.log() - total.bias.mean()
    bulk = total.bulk - total.bulk.mean()
    shared = total.shared
    if shared:
        shared = shared._replace(readout=shared.readout[:, source])
    return Family(
        names=total.names,
        bias=bias[:, source] - margin,
        linear=total.linear[:, source],
        bulk=bulk[:, source] - margin * _MARGIN_GROWTH,
        own=ClassTerms(
            weights=total.own.weights[:, source],
            directions=total.own.directions[source],
            offsets=total.own.offsets[source],
        ),
        shared=shared,
    )


def _novelty_of_all_classes(
    model: Model, prepared: Preprocessed, places: Tensor, may_win: Tensor
) -> NoveltyParameters:
    """The novelty parameters of all the head's classes, where class k takes those of class places[k]."""
    present = prepared.present
    transform = prepared.transform
    parameters = novelty_parameters(model.discriminant, model.spectrum)
    rows = torch.cat([places, places + len(present)])  # Each of the two distances has a row for each class.
    return NoveltyParameters(
        projection=transform.from_span(parameters.projection[rows]) / transform.scale,
        intercept=parameters.intercept[rows],
        squares=parameters.squares[places],
        between=_with_absent_classes(parameters.between.T, present, len(places)).T,
        discounts=parameters.discounts[places] * may_win[:, None],  # Only a class that may win has spikes.
    )


def coefficients_of(total: Family, transform: Transform) -> Coefficients:
    """Lay out a `weighted_sum` of base classifiers, given in standard coordinates, for `forward`."""
    assert total.bulk is not None
    linear = total.linear[0]
    bias = total.bias[0]
    # The quadratic terms are along each class's own directions, and along directions that all classes share.
    # Empty tensors stand in for those that the classifier lacks.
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


def _with_held_out_figures(fit: Fit, held_out: HeldOut, prepared: Preprocessed, priors: Priors) -> Fit:
    """Add the held-out estimate, the classes that have no part in it, and whether the fit is at chance."""
    answers = Answers.of(held_out, priors.installed, frequencies=priors.judged)
    is_evaluated = answers.class_shares(prepared.data.classes) > 0
    unevaluated = []
    if not is_evaluated.all():  # Reading the indices takes a host synchronization.
        present = prepared.present.tolist()
        unevaluated = [label for place, label in enumerate(present) if not is_evaluated[place]]
    fit = fit._replace(unevaluated=unevaluated, is_at_chance=answers.is_at_chance)

    # There is no estimate if all the samples are in one group, as they say nothing about new groups. Nor is
    # there one if only one class was evaluated, as that says nothing about how classes are confused.
    if prepared.one_group or is_evaluated.sum() < 2:
        return fit
    if priors.expected is not priors.judged:
        answers = Answers.of(held_out, priors.installed, frequencies=priors.expected)
    estimate = priors.installed.new_tensor(answers.estimate)
    return fit._replace(estimate=with_groups_counted(estimate, prepared.data))


def with_groups_counted(estimate: Tensor, data: TrainingSet) -> Tensor:
    """Cap the effective sample size, the last entry of a `Fit.estimate` [3], at the number of groups."""
    if data.groups is None:
        return estimate
    group_count = (data.groups.max() + 1).to(estimate)
    return torch.cat([estimate[:2], estimate[2:].minimum(group_count)])


def finite(fit: Fit) -> Fit:
    """Check a fit for overflow.

    Overflowing coefficients raise an error. A novelty ranking or an estimate that overflowed is only dropped.
    """
    if not _are_finite(fit.coefficients):
        raise ValueError(
            "The fit overflowed. Check that noise_variance, if given, is on the scale of the "
            "embeddings' variance, or build the head with dtype=torch.float64."
        )
    novelty_tensors = [*(fit.novelty or ()), *(fit.ranking or ())]
    if not _are_finite(novelty_tensors):
        fit = fit._replace(ranking=None)
    if fit.estimate is not None and not _are_finite([fit.estimate]):
        fit = fit._replace(estimate=None)
    return fit


def _are_finite(tensors: Sequence[Tensor]) -> bool:
    """Whether the sum of all the tensors is finite, which takes one host synchronization."""
    if not tensors:
        return True
    return math.isfinite(torch.stack([tensor.sum() for tensor in tensors]).sum())
