"""The rules: which base classifiers are built, and how their held-out scores combine them.

A rule has two methods. `build` makes the base classifiers of one set of samples, and is called for each fold.
`finish` builds them on all the samples, and combines them by the folds' scores.

- `Stacked` is the default rule, "blend". It sums many base classifiers.
- `Single` is "plugin" or "fisher". It has one, of which it chooses the rank and the temperature.

Axes: M base classifiers, and K classes.
"""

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
    Covariance,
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
        self.largest_size = float(sizes.max())
        self.total_size = float(sizes.sum())
        self.shrinkages = SHRINKAGES
        if self.total_size >= SAMPLES_PER_FEATURE * data.features:
            self.shrinkages = (LEAST_SHRINKAGE, *self.shrinkages)
        self.class_size = _class_size_family(data, sizes, self.largest_size, small_classes)

    def build(self, data: TrainingSet, fold: Model | None = None) -> Model:
        """The base classifiers of a set. The final fit passes the last `fold`'s model, to build on it."""
        # Each class's spikes, under several caps on their number.
        spectrum = self._spectrum(data, fold)
        candidates = estimate_spikes(spectrum, self.given, _RANK_CAPS.values(), always_test=True)
        spikes = dict(zip(_RANK_CAPS, candidates, strict=True))

        # The classifiers on each class's own covariance, and those on the within-class covariance.
        discriminants, covariance = self._discriminants(data)
        linear = discriminants[1]
        most_pooled = self.capacity.within_class
        pooled_spikes = _distinct(spikes, most_pooled)
        del pooled_spikes["1 spike"]
        families = [
            _gaussians(data, spectrum, _distinct(spikes, self.capacity.spikes)),
            within_class_family(data, discriminants, covariance.factor, spectrum, pooled_spikes, most_pooled),
        ]

        # The classifiers that also read the squares along the discriminative spikes.
        squares = self._squares(data, covariance, linear, fold)
        if squares:
            families += squares.families(data)

        return Model(
            families=[*families, self.class_size],
            spectrum=spectrum,
            spikes=spikes["all spikes"],
            discriminant=linear,
            samples=data.active,
            squares=squares,
        )

    def finish(self, data: TrainingSet, held_out: HeldOut | None, fold: Model | None) -> Solution:
        """Build the base classifiers on all the samples, and weigh them by their held-out scores."""
        model = self.build(data, fold)
        if not held_out:
            return self._unstacked(data, model)

        # If the linear classifier is nearly perfect, the mix stays the prior's. Otherwise the samples choose.
        weigh = self._stacking(model, holds_to_prior=True)
        weights = _weights_if_nearly_perfect(held_out, model.names.index(LINEAR), weigh)
        if weights is None:
            weigh = self._stacking(model, holds_to_prior=False)
            weights = weigh(held_out)
        multipliers, shares = weights

        # The stacking weights overfit a few large groups. For an honest report, each fold is scored with
        # weights that the other folds chose.
        if data.groups is not None and len(held_out.fold_sizes) > 1:
            held_out = held_out.summed_in_turn(lambda others: weigh(others)[0])
        else:
            held_out = held_out.summed(multipliers)
        return Solution.of(model, multipliers, shares, held_out)

    def _spectrum(self, data: TrainingSet, fold: Model | None) -> Spectrum:
        """Each class's top eigenpairs. A fold that had nearly all the samples gives its own."""
        if fold and _has_nearly_all(fold, data):
            return fold.spectrum
        steps = max(ALL_ITERATIONS // data.classes, FEWEST_ITERATIONS)
        return class_spectra(data, self.capacity.spikes, steps)

    def _discriminants(self, data: TrainingSet) -> tuple[dict[float, Discriminant], Covariance]:
        """The linear discriminant at each shrinkage, and the within-class covariance at shrinkage 1."""
        means = data.moments.means
        residuals = trace_residuals(data, means)
        covariances = within_class_covariances(data, self.shrinkages)  # one at a time, as each is large
        discriminants = {}
        for shrinkage, covariance in zip(self.shrinkages, covariances, strict=True):
            discriminants[shrinkage] = discriminant(means, covariance.factor, residuals)
            if shrinkage == 1:
                kept_covariance = covariance
        return discriminants, kept_covariance

    def _squares(
        self, data: TrainingSet, covariance: Covariance, linear: Discriminant, fold: Model | None
    ) -> Squares | None:
        """The discriminative spikes, from the fold where that is possible. None if the set is too small."""
        if not self.plan:
            return None
        show_stage("discriminative spikes")
        if fold and fold.squares:
            if _has_nearly_all(fold, data) and data.groups is None:
                return fold.squares
            # The held-out samples can be added to a fold's sums only if those cover all the other samples.
            if len(data.x) <= self.plan.most_samples and not data.is_past_budget:
                return fold.squares.completed(data, covariance, fold.samples)
        return fit_squares(data, covariance, linear, self.plan)

    def _stacking(self, model: Model, holds_to_prior: bool) -> Callable[[HeldOut], tuple[Tensor, Tensor]]:
        """`stack`, set up for a model's base classifiers.

        With `holds_to_prior`, only the temperature and the weight of the class size are free. Otherwise the
        weights are only pulled towards the prior's, and those of the correcting families not even that.
        """
        family_of_each = [family for family in model.families for _ in family.names]
        if holds_to_prior:
            pulled = [family is not self.class_size for family in family_of_each]
        else:
            pulled = [not family.corrects for family in family_of_each]
        prior = {COSINE: COSINE_PRIOR_WEIGHT, LINEAR: LINEAR_PRIOR_WEIGHT}
        return partial(
            stack,
            prior=[prior.get(name, 0) for name in model.names],
            pulled=pulled,
            firm=holds_to_prior or self.largest_size < SAMPLES_TO_RANK,
            least_spreads=[family.least_spread for family in family_of_each],
        )

    def _unstacked(self, data: TrainingSet, model: Model) -> Solution:
        """One base classifier, for a set in which too little can be held out to weigh several."""
        shares = data.x.new_zeros(len(model.names))
        # With so few samples per class, the length of a class mean is mostly noise. The cosine classifier
        # ignores it, but needs enough dimensions to tell the classes apart by direction.
        if data.features > self.total_size:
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
        """A classifier for each of these caps on the rank, or else for each that the rule tries."""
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
        return Model(
            families=[family],
            spectrum=spectrum,
            spikes=candidates[0],
            discriminant=discriminant(means, covariance.factor),
            samples=data.active,
        )

    def finish(self, data: TrainingSet, held_out: HeldOut | None, fold: Model | None) -> Solution:
        """Build the classifier on all the samples, at the best held-out rank. The last `fold` is not used."""
        one = data.x.new_ones(1)
        multiplier = one
        best = 0
        if held_out:
            best = int(held_out.balanced_errors().argmin())
            held_out = held_out._replace(scores=held_out.scores[best, None])
            multiplier = one if self.given.complete else inverse_temperature(held_out)
            held_out = held_out.summed(multiplier)
        model = self.build(data, caps=[self.caps[best]])
        return Solution.of(model, multipliers=multiplier, shares=one, held_out=held_out)


def _class_size_family(data: TrainingSet, sizes: Tensor, largest: float, small_classes: list[int]) -> Family:
    """The base classifier that scores a class by 1 / n_k, for the effective sizes [K].

    It uses the whole set's sizes in every fold, because a fold's own sizes would reveal the held-out labels.
    """
    if small_classes:  # Its weight is learned on the other classes, and says nothing of smaller ones.
        others = sizes.index_fill(0, data.labels.new_tensor(small_classes), torch.inf)
        sizes = sizes.maximum(others.min())
    bias = 1 / sizes - 1 / largest
    no_linear_term = torch.zeros_like(data.moments.means)
    return Family(names=["class size"], bias=bias[None], linear=no_linear_term[None], corrects=True)


def _has_nearly_all(fold: Model, data: TrainingSet) -> bool:
    """Whether a fold's model was built on nearly all of the set's samples."""
    return len(fold.samples) > _NEARLY_ALL * len(data.x)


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
    distinct = dict(spikes)
    if most <= 4:
        del distinct["all spikes"]
    return distinct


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
