"""The method, from the collected samples to the head's coefficients, novelty parameters and report."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import spread_by_weight, take
from .classifiers.family import ClassTerms, Family
from .constants import TUNED, Constants
from .folds import Folds, make_folds
from .novelty import NoveltyParameters, Ranking, held_out_distances, novelty_parameters, ranking_of
from .preprocess import Collected, Preprocessed, TrainingSet, Transform, preprocess
from .quadratic import Capacity, Coefficients, capacity_for
from .rules import Model, Progress, Single, Solution, Stacked
from .spikes import Given
from .stacking import HeldOut
from .unlabeled import self_train

RULES = ("blend", "plugin", "fisher")
_NEVER = 1000  # A class that must never win scores this far below one that may: its probability rounds to 0.


class TooFewClassesError(ValueError):
    """The statistics do not yet hold two classes."""


class Options(NamedTuple):
    """What the user chose. Values per class are tuples of length K."""

    rule: str = "blend"
    rank: tuple[float, ...] | None = None
    noise_variance: tuple[float, ...] | None = None
    priors: tuple[float, ...] | None = None

    def capacity(self, features: int, classes: int) -> Capacity:
        return capacity_for(features, classes, self.rule, None if self.rank is None else int(max(self.rank)))


class Fit(NamedTuple):
    """The coefficients, and what the report and the novelty score need. Classes are the declared ones."""

    coefficients: Coefficients
    counts: Tensor  # the samples seen in each class, [K]
    priors: Tensor  # [K]
    outliers: Tensor  # []
    power: float  # of the feature scaling
    names: Sequence[str]  # of the base classifiers
    shares: Tensor  # [M]
    estimate: Tensor | None  # held-out accuracy and log-loss, [2]
    noise: Tensor | None = None  # [K], in units of the coefficients' scale
    strengths: Tensor | None = None  # [K, R]
    novelty: NoveltyParameters | None = None
    ranking: Ranking | None = None
    unlabeled: int = 0  # the unlabeled samples that were used


def fit_classifier(
    collect: Callable[[], Collected],
    pool: Tensor,
    classes: int,
    options: Options,
    progress: Progress,
    names: Sequence[str] | None = None,
    tuned: Constants = TUNED,
) -> Fit:
    """Fit on what `collect` copies out, which is freed early, and on a pool [M, p] of unlabeled samples."""
    progress("preprocessing")
    prepared, present, counts = _preprocessed(collect(), classes, options, names, tuned)
    data = prepared.data
    transform = prepared.transform
    given = _given(options, present, transform.scale)
    capacity = options.capacity(data.features, classes)
    is_stacked = options.rule == "blend"
    rule = Stacked(data, given, capacity, progress) if is_stacked else Single(options.rule, given, capacity)

    # Score held-out samples under base classifiers that did not see them, and calibrate novelty on them.
    folds = make_folds(data, tuned.held_out_samples)
    held_out, ranking = _cross_validate(prepared, folds, rule.build, progress) if folds else (None, None)

    # Build the base classifiers on all the samples, and stack them with the weights that those scores choose.
    progress("all samples")
    solution = rule.finish(data, held_out)
    solution = solution._replace(total=solution.total.mapped(transform.from_span))
    if len(pool):
        solution = self_train(data, transform, pool, solution, folds, progress)

    priors = _priors(options, prepared.frequencies, present, given)
    fit = _over_declared_classes(solution, prepared, priors, present, counts)
    return finite(fit._replace(ranking=ranking))


def finite(fit: Fit) -> Fit:
    """The fit without a novelty score or an estimate that overflowed. Raises if the coefficients did."""
    groups = [
        fit.coefficients,
        (*(fit.novelty or ()), *(fit.ranking or ())),
        () if fit.estimate is None else [fit.estimate],
    ]
    sums = [torch.stack([fit.priors.sum(), *(part.sum() for part in group)]).sum() for group in groups]
    coefficients, novelty, estimate = torch.stack(sums).isfinite().tolist()
    if not coefficients:
        raise ValueError(
            "The fit overflowed. Check that noise_variance, if given, is on the scale of the "
            "embeddings' variance, or build the head with dtype=torch.float64."
        )
    return fit._replace(ranking=fit.ranking if novelty else None, estimate=fit.estimate if estimate else None)


def coefficients_of(total: Family, transform: Transform) -> Coefficients:
    """One classifier in standard coordinates, laid out for `forward`."""
    assert total.linear is not None
    linear = total.linear[0]
    bias = total.bias[0]
    curvature, directions, offsets = total.own or (linear[None, :, :0], linear[:0, None], bias[:0])
    readout, basis, mixing = total.shared or (linear[None, :, :0], linear[:0], bias.new_zeros(0, 0))
    return Coefficients(
        transform.center,
        transform.scale,
        torch.cat([linear, directions.flatten(0, 1), basis]) / transform.scale,
        torch.cat([bias, -offsets.flatten(), bias.new_zeros(len(basis))]),
        torch.zeros_like(bias) if total.bulk is None else total.bulk[0],
        curvature[0],
        mixing,
        readout[0],
        transform.multipliers,
    )


def _preprocessed(
    collected: Collected, classes: int, options: Options, names: Sequence[str] | None, tuned: Constants
) -> tuple[Preprocessed, Tensor, Tensor]:
    """Also returns the classes that are present, and the samples seen in each declared class."""
    present = _present_classes(collected, names)
    counts = F.pad(collected.counts, (0, classes - len(collected.counts)))
    keeps_units = options.rule != "blend" or options.noise_variance is not None
    powers = (0,) if keeps_units else tuned.scaling_powers
    return preprocess(collected, present, powers, tuned), present, counts


def _cross_validate(
    prepared: Preprocessed, folds: Folds, build: Callable[[TrainingSet], Model], progress: Progress
) -> tuple[HeldOut, Ranking]:
    """The held-out samples' scores, and the distribution of their novelty."""
    data = prepared.data
    scores = []
    distances = []
    for number, (part, index) in enumerate(folds.parts(data)):
        progress(f"fold {number + 1} of {len(folds.held)}")
        model = build(part)
        x = take(data.x, index)
        scores.append(torch.cat([family.scores(x) for family in model.families]))
        distances.append(
            held_out_distances(model.discriminant, model.spectrum, data.tuned.novelty_discount, x)
        )
        if prepared.optimism is not None:  # It lies along rare features, which only the first distance sees.
            distances[-1][:, 0] += prepared.optimism[index]
        del model, part
    targets = folds.targets(data)
    sizes = [len(fold.scored) for fold in folds.held]
    held_out = HeldOut(torch.cat(scores, 1), targets, folds.totals, folds.efficiency, sizes)
    every = torch.cat(distances)
    if data.targets.weights is not None:  # Resample, so that the quantiles follow the weights.
        assert targets.weights is not None
        every = every[spread_by_weight(targets.weights, len(every))]
    return held_out, ranking_of(every)


def _present_classes(collected: Collected, names: Sequence[str] | None) -> Tensor:
    """Those with samples, or with more than a trace of the soft labels' probability."""
    totals = collected.totals
    has_samples = collected.targets._replace(weights=None, probabilities=None).totals(totals) > 0
    present = (has_samples | (totals > 1e-6 * totals.sum())).nonzero()[:, 0]
    if len(present) == 0:
        raise TooFewClassesError(
            "There are no samples to fit: the data is empty, every label is ignored, or every sample_weight "
            "is zero. Pass labeled embeddings."
        )
    if len(present) == 1:
        only = int(present) if names is None else repr(names[int(present)])
        raise TooFewClassesError(
            f"A fit needs at least two classes, but only class {only} has samples. Add samples of another."
        )
    return present


def _given(options: Options, present: Tensor, scale: Tensor) -> Given:
    ranks = noise = None
    if options.rank is not None:
        ranks = present.new_tensor([int(rank) for rank in options.rank])[present]
    if options.noise_variance is not None:
        noise = scale.new_tensor(options.noise_variance)[present] / scale / scale
        if not ((noise > 1e-12) & (noise < 1e12)).all():
            raise ValueError(
                f"noise_variance is far from the embeddings' variance of {float(scale) ** 2:.3g} per "
                "feature. Give it in their units (after any normalization), or leave it as None."
            )
    return Given(ranks, noise)


def _priors(options: Options, frequencies: Tensor, present: Tensor, given: Given) -> Tensor:
    """Priors of the classes present, summing to one."""
    priors = frequencies
    if options.priors is not None:
        priors = frequencies.new_tensor(options.priors)[present]
        if not priors.sum() > 0:
            raise ValueError(
                "Every class that has samples has a prior of zero. Change priors, or add samples."
            )
    elif options.rule == "fisher" and given.complete:
        priors = torch.ones_like(frequencies)  # The paper's threshold, with nothing estimated beside it.
    return priors / priors.sum()


def _over_declared_classes(
    solution: Solution, prepared: Preprocessed, priors: Tensor, present: Tensor, counts: Tensor
) -> Fit:
    """Add the priors, and give every declared class a score and novelty parameters.

    A class with no samples or no prior copies the most probable class and trails it, by more the further
    out x is.
    """
    model, total, names, shares, held_out, unlabeled = solution
    transform = prepared.transform
    assert total.linear is not None and total.bulk is not None and total.own is not None  # noqa: PT018
    places = torch.arange(len(present), device=present.device)
    own = priors.argmax().repeat(len(counts)).index_put_((present,), places)
    declared = priors.new_zeros(len(counts)).index_put_((present,), priors)
    is_present = torch.zeros_like(counts).index_fill_(0, present, 1)
    source = torch.where(declared > 0, own, priors.argmax())
    margin = _NEVER * (declared == 0).to(priors.dtype)
    total = total._replace(
        bias=(total.bias + priors.log() - total.bias.mean())[:, source] - margin,
        linear=total.linear[:, source],
        bulk=(total.bulk - total.bulk.mean())[:, source] - margin * 1e-6,
        own=ClassTerms(total.own.weights[:, source], total.own.directions[source], total.own.offsets[source]),
        shared=total.shared and total.shared._replace(readout=total.shared.readout[:, source]),
    )
    found = novelty_parameters(model.discriminant, model.spectrum, prepared.data.tuned.novelty_discount)
    both = torch.cat([own, own + len(present)])
    novelty = NoveltyParameters(
        transform.from_span(found.projection[both]) / transform.scale,
        found.intercept[both],
        found.squares[own],
        priors.new_zeros(len(own), len(found.between)).index_put_((present,), found.between.T).T,
        found.discounts[own] * (declared > 0)[:, None],  # Only a class that may win has its own spikes.
    )
    # Samples held out of a single group say nothing about another.
    estimate = None if held_out is None or prepared.one_group else held_out.accuracy_and_loss(priors)
    spikes = model.spikes.noise[own] * is_present, model.spikes.strengths[own] * is_present[:, None]
    summary = counts.maximum(is_present), declared, prepared.outliers, prepared.power, names, shares, estimate
    return Fit(coefficients_of(total, transform), *summary, *spikes, novelty, unlabeled=unlabeled)
