"""The rules: which base classifiers are built, and how their held-out scores combine them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.progress import show_stage
from .classifiers.discriminative import plan_for
from .classifiers.family import Family, distance_family, names_in, plugin_distances, weighted_sum
from .classifiers.fisher import estimate_geometry, fisher_distance
from .classifiers.squares import Squares, fit_squares
from .classifiers.within_class import (
    COSINE,
    LINEAR,
    Discriminant,
    discriminant,
    trace_residuals,
    within_class_covariance,
    within_class_covariances,
    within_class_family,
)
from .constants import (
    ALL_ITERATIONS,
    COSINE_PRIOR_WEIGHT,
    ERRORS_TO_RANK,
    EXPECTED_ERRORS_TO_RANK,
    FEWEST_ITERATIONS,
    LEAST_SHRINKAGE,
    LINEAR_PRIOR_WEIGHT,
    SAMPLES_PER_FEATURE,
    SAMPLES_TO_RANK,
    SHRINKAGES,
)
from .quadratic import Capacity
from .spikes import Given, Spectrum, Spikes, class_spectra, estimate_spikes
from .stacking import HeldOut, inverse_temperature, stack
from .training_set import TrainingSet

_RANK_CAPS = {"1 spike": 1, "4 spikes": 4, "all spikes": None}
_FISHER_RANK_CAPS = (None, 8, 4, 3, 2, 1, 0)  # A tie goes to the first, the significance test's rank.
# The final fit reuses a fold's directions if the fold had this share of the samples. That saves a third of
# the time.
_NEARLY_ALL = 0.9
# A single rule solves each class's eigenproblem exactly up to this many classes, and iterates beyond.
_EXACT_CLASSES = 16
_SINGLE_ITERATIONS = 16


class Model(NamedTuple):
    """What a rule builds on one set of samples."""

    families: Sequence[Family]  # The first one's class directions are the spectrum's.
    spectrum: Spectrum
    spikes: Spikes
    discriminant: Discriminant  # at shrinkage 1
    samples: Tensor  # the indices of the samples that it was built on
    squares: Squares | None = None

    @property
    def names(self) -> list[str]:
        return names_in(self.families)


class Solution(NamedTuple):
    model: Model  # of all the samples
    total: Family  # the weighted sum of its base classifiers
    names: list[str]  # of those
    shares: Tensor  # [M], each one's part in the sum
    held_out: HeldOut | None  # the sum's scores
    unlabeled: int = 0  # the unlabeled samples behind it

    @staticmethod
    def of(model: Model, multipliers: Tensor, shares: Tensor, held_out: HeldOut | None) -> "Solution":
        return Solution(model, weighted_sum(model.families, multipliers), model.names, shares, held_out)


class Stacked:
    """The default rule, "blend": many base classifiers, summed with weights that held-out samples choose."""

    def __init__(self, data: TrainingSet, given: Given, capacity: Capacity, small_classes: list[int]) -> None:
        """`small_classes` are those that cannot be held out."""
        self.given = given
        self.capacity = capacity
        self.plan = plan_for(data, capacity)
        sizes = data.effective_sizes
        self.largest = float(sizes.max())
        self.total = float(sizes.sum())
        self.shrinkages = SHRINKAGES
        if self.total >= SAMPLES_PER_FEATURE * data.features:
            self.shrinkages = (LEAST_SHRINKAGE, *self.shrinkages)

        # This base classifier scores a class by 1 / n_k. It uses the whole set's sizes in every fold, because
        # a fold's own sizes would reveal the held-out labels.
        if small_classes:  # Its weight is learned on the other classes, and says nothing of smaller ones.
            others = sizes.index_fill(0, data.labels.new_tensor(small_classes), torch.inf)
            sizes = sizes.maximum(others.min())
        bias = 1 / sizes - 1 / self.largest
        zeros = torch.zeros_like(data.moments.means)
        self.class_size = Family(["class size"], bias[None], zeros[None], corrects=True)

    def build(self, data: TrainingSet, fold: Model | None = None) -> Model:
        """The base classifiers of a set. The final fit passes the last `fold`'s model, to build on it."""
        is_nearly_the_fold = fold is not None and len(fold.samples) > _NEARLY_ALL * len(data.x)
        if fold and is_nearly_the_fold:
            spectrum = fold.spectrum
        else:
            steps = max(ALL_ITERATIONS // data.classes, FEWEST_ITERATIONS)
            spectrum = class_spectra(data, self.capacity.spikes, steps)
        candidates = estimate_spikes(spectrum, self.given, _RANK_CAPS.values(), always_test=True)
        spikes = dict(zip(_RANK_CAPS, candidates, strict=True))
        residuals = trace_residuals(data, data.moments.means)
        discriminants = {}
        for shrinkage, shrunk in zip(
            self.shrinkages, within_class_covariances(data, self.shrinkages), strict=True
        ):
            discriminants[shrinkage] = discriminant(data.moments.means, shrunk.factor, residuals)
            if shrinkage == 1:
                covariance = shrunk
        linear = discriminants[1]
        most = self.capacity.within_class
        several = _distinct(spikes, most)
        del several["1 spike"]
        families = [
            _gaussians(data, spectrum, _distinct(spikes, self.capacity.spikes)),
            within_class_family(data, discriminants, covariance.factor, spectrum, several, most),
        ]
        squares = None
        if self.plan:
            show_stage("discriminative spikes")
            # The held-out samples can be added to a fold's sums only if those cover all the other samples.
            can_add_fold = len(data.x) <= self.plan.most_samples and not data.is_past_budget
            if fold and fold.squares and is_nearly_the_fold and data.groups is None:
                squares = fold.squares
            elif fold and fold.squares and can_add_fold:
                squares = fold.squares.completed(data, covariance, fold.samples)
            else:
                squares = fit_squares(data, covariance, linear, self.plan)
            families += squares.families(data)
        return Model(
            [*families, self.class_size], spectrum, spikes["all spikes"], linear, data.active, squares
        )

    def finish(self, data: TrainingSet, held_out: HeldOut | None, fold: Model | None) -> Solution:
        """Build the base classifiers on all the samples, and weigh them by their held-out scores."""
        model = self.build(data, fold)
        if not held_out:
            return self._unstacked(data, model)
        prior = {COSINE: COSINE_PRIOR_WEIGHT, LINEAR: LINEAR_PRIOR_WEIGHT}
        pulled = [not family.corrects for family in model.families for _ in family.names]
        weigh = partial(
            stack,
            prior=[prior.get(name, 0) for name in model.names],
            pulled=pulled,
            firm=self.largest < SAMPLES_TO_RANK,
            least_spreads=[family.least_spread for family in model.families for _ in family.names],
        )
        all_but_class_size = [name not in self.class_size.names for name in model.names]
        weigh_as_prior = partial(weigh, pulled=all_but_class_size, firm=True)
        if weights := _weights_if_nearly_perfect(held_out, model.names.index(LINEAR), weigh_as_prior):
            weigh = weigh_as_prior
        else:
            weights = weigh(held_out)
        multipliers, shares = weights
        # The stacking weights overfit a few large groups. For an honest report, each fold is scored with
        # weights that the other folds chose.
        if data.groups is not None and len(held_out.fold_sizes) > 1:
            held_out = held_out.summed_in_turn(lambda others: weigh(others)[0])
        else:
            held_out = held_out.summed(multipliers)
        return Solution.of(model, multipliers, shares, held_out)

    def _unstacked(self, data: TrainingSet, model: Model) -> Solution:
        """One base classifier, for a set in which too little can be held out to weigh several."""
        shares = data.x.new_zeros(len(model.names))
        # With so few samples per class, the length of a class mean is mostly noise. The cosine classifier
        # ignores it, but needs enough dimensions to tell the classes apart by direction.
        if data.features > self.total:
            shares[model.names.index(COSINE)] = 1
            return Solution.of(model, shares * model.discriminant.squares.mean().sqrt(), shares, None)
        shares[model.names.index(LINEAR)] = 1
        solution = Solution.of(model, shares, shares, None)
        # Take back the correction for noisy means. It favors a tiny class, and nothing checks by how much.
        bias = solution.total.bias - model.discriminant.trace / data.effective_sizes / 2
        return solution._replace(total=solution.total._replace(bias=bias))


class Single:
    """The rule "plugin" or "fisher". Held-out samples choose the rank and the temperature, unless given."""

    def __init__(self, name: str, given: Given, capacity: Capacity) -> None:
        self.is_fisher = name == "fisher"
        self.given = given
        self.capacity = capacity
        self.caps = _FISHER_RANK_CAPS if self.is_fisher and given.ranks is None else (None,)

    def build(self, data: TrainingSet, caps: Sequence[int | None] = ()) -> Model:
        steps = None if data.classes <= _EXACT_CLASSES else _SINGLE_ITERATIONS
        spectrum = class_spectra(data, self.capacity.spikes, steps)
        means = data.moments.means
        candidates = estimate_spikes(spectrum, self.given, caps or self.caps)
        if self.is_fisher:
            distances = [fisher_distance(estimate_geometry(data, spectrum, one)) for one in candidates]
        else:
            distances = plugin_distances(candidates, data.features)
        family = distance_family(means, spectrum, distances)
        covariance = within_class_covariance(data)
        return Model([family], spectrum, candidates[0], discriminant(means, covariance.factor), data.active)

    def finish(self, data: TrainingSet, held_out: HeldOut | None, fold: Model | None) -> Solution:
        """Build the classifier on all the samples, at the best held-out rank. The last `fold` is not used."""
        one = multiplier = data.x.new_ones(1)
        best = 0
        if held_out:
            best = int(held_out.balanced_errors().argmin())
            held_out = held_out._replace(scores=held_out.scores[best, None])
            multiplier = one if self.given.complete else inverse_temperature(held_out)
            held_out = held_out.summed(multiplier)
        return Solution.of(self.build(data, [self.caps[best]]), multiplier, one, held_out)


def _weights_if_nearly_perfect(
    held_out: HeldOut, linear: int, weigh_as_prior: Callable[[HeldOut], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor] | None:
    """The result of `weigh_as_prior` if the linear rule is nearly perfect, and otherwise None.

    With so few errors, the held-out samples cannot show that any other rule is better. The linear rule must
    also be confident: one wrong label among tight classes can leave it right, with probabilities near chance.
    """
    labels = held_out.targets.labels
    count, share = ERRORS_TO_RANK
    tolerated = min(count, share * len(labels))
    if int((held_out.scores[linear].argmax(1) != labels).sum()) >= tolerated:
        return None
    multipliers, shares = weigh_as_prior(held_out)
    probabilities = held_out.summed(multipliers).scores[0].softmax(1)
    expected_errors = (1 - probabilities.gather(1, labels[:, None])).sum()
    return (multipliers, shares) if expected_errors < EXPECTED_ERRORS_TO_RANK * tolerated else None


def _distinct(spikes: Mapping[str, Spikes], most: int) -> dict[str, Spikes]:
    """The sets of spikes, without "all spikes" if a capacity of `most` makes it equal to "4 spikes"."""
    return {name: one for name, one in spikes.items() if _RANK_CAPS[name] or most > 4}


def _gaussians(data: TrainingSet, spectrum: Spectrum, spikes: Mapping[str, Spikes]) -> Family:
    """The plug-in classifiers, and with two classes the paper's."""
    # The error of an estimated mean adds p / n_k to every squared distance.
    correction = data.features / 2 / data.effective_sizes
    distances = []
    for name, plugin in zip(spikes, plugin_distances(list(spikes.values()), data.features), strict=True):
        distances.append(plugin._replace(name=f"plug-in, {name}", bias=plugin.bias + correction))
    if data.classes == 2:
        for name, one in spikes.items():
            fisher = fisher_distance(estimate_geometry(data, spectrum, one))
            distances.append(fisher._replace(name=f"fisher, {name}"))
    return distance_family(data.moments.means, spectrum, distances)
