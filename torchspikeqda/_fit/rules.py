"""The head's rules: which base classifiers each builds, and how their held-out scores combine them.

- `Stacked` is the default rule, "blend". It sums many base classifiers, with weights chosen by stacking.
- `Single` is the rule "plugin" or "fisher". It has one classifier, and chooses its rank and its temperature.

`fit.py` calls a rule's two methods. `build` makes the base classifiers of one set of samples, and is called
for each fold. `finish` builds them on all the samples, and combines them by the folds' scores.

These are the main kinds of base classifier. A *family* holds several that are scored together.

- The *linear* classifier is LDA, and the *cosine* classifier is LDA with the class means scaled to unit
  length. Both use the within-class covariance, plus a ridge whose size is called the *shrinkage*.
- The *plug-in* classifier is each class's Gaussian likelihood, under a covariance of noise plus *spikes*: the
  directions in which the class varies more than noise does. Their number is the class's *rank*.
- "Fisher" weighs the same directions to maximize Fisher's ratio, as in *the paper*: Sifaou, Kammoun and
  Alouini, 2020.
- Others also read the *squares* of a sample's projections on *discriminative spikes*, which are directions
  that are learned from the labels and shared by all classes.

*Stacking* sums classifiers with weights that their held-out scores choose. It pulls the weights towards the
*prior mix*, a fixed blend of the cosine and the linear classifier. It returns each classifier's *multiplier*,
which is the factor on its scores, and its *share*, which tells the user how much it matters.

`Given` holds any ranks and noise variances that the user fixed, and `Capacity` says how many directions the
head can store. `data` is a training set, whose `active` indexes the samples that are not held out. A *group*
holds samples that belong together, such as the views of one image.

Axes: M base classifiers, K classes, and p features. Class k has the effective sample size n_k.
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
from .spectrum import Spectrum, class_spectra
from .spikes import Given, Spikes, estimate_spikes
from .stacking import HeldOut, inverse_temperature, stack
from .training_set import TrainingSet

_RANK_CAPS = {"1 spike": 1, "4 spikes": 4, "all spikes": None}  # `Stacked` has classifiers for each cap.
# The caps on the rank that "fisher" tries. The one with the least held-out error wins, or the first in a tie.
# Without a cap, the rank is the number of spikes that pass a significance test.
_FISHER_RANK_CAPS = (None, 8, 4, 3, 2, 1, 0)
_MAIN_SHRINKAGE = 1  # The spiked classifiers, the squares and the novelty score build on this shrinkage.
# The final fit reuses the last fold's directions if that fold trained on more than this share of the samples.
# That saves a third of the time.
_NEARLY_ALL = 0.9
# A single rule solves each class's eigenproblem exactly up to this many classes, and iterates beyond.
_EXACT_CLASSES = 16
_SINGLE_ITERATIONS = 16

# A function from held-out scores to the multipliers [M] and the shares [M] of the base classifiers.
_Stacker = Callable[[HeldOut], tuple[Tensor, Tensor]]


class Model(NamedTuple):
    """What a rule builds on one set of samples."""

    families: Sequence[Family]  # the base classifiers. The first family has the spectrum's directions.
    spectrum: Spectrum  # each class's top eigenpairs
    spikes: Spikes
    discriminant: Discriminant  # the linear discriminant, at the main shrinkage
    samples: Tensor  # the indices of the samples that the model was built on
    squares: Squares | None = None  # the discriminative spikes

    @property
    def names(self) -> list[str]:
        return names_in(self.families)


class Solution(NamedTuple):
    """The result of a rule: the final classifier without its priors, and what it is made of."""

    model: Model  # built on all the samples
    total: Family  # the final classifier, a weighted sum of the base classifiers
    names: list[str]  # of the base classifiers
    shares: Tensor  # each one's part in the sum, for the report, [M]
    held_out: HeldOut | None  # the sum's scores of the held-out samples
    unlabeled: int = 0  # how many unlabeled samples were used

    @staticmethod
    def of(model: Model, multipliers: Tensor, shares: Tensor, held_out: HeldOut | None) -> "Solution":
        """The solution that sums the model's base classifiers, each times one of `multipliers` [M]."""
        total = weighted_sum(model.families, multipliers)
        return Solution(model=model, total=total, names=model.names, shares=shares, held_out=held_out)


class Stacked:
    """The default rule, "blend": many base classifiers, summed with weights that held-out samples choose."""

    def __init__(self, data: TrainingSet, given: Given, capacity: Capacity, small_classes: list[int]) -> None:
        """Make the choices that all folds share. `small_classes` are those that cannot be held out."""
        self.given = given
        self.capacity = capacity
        self.plan = plan_for(data, capacity)  # the sizes of the search for discriminative spikes
        sizes = data.effective_sizes
        self.largest_size = float(sizes.max())
        self.total_size = float(sizes.sum())
        self.shrinkages = SHRINKAGES
        if self.total_size >= SAMPLES_PER_FEATURE * data.features:  # Ample samples also try a weaker ridge.
            self.shrinkages = (LEAST_SHRINKAGE, *self.shrinkages)
        self.class_size_family = _class_size_family(data, sizes, self.largest_size, small_classes)

    def build(self, data: TrainingSet, last_fold: Model | None = None) -> Model:
        """Build the base classifiers. The final fit passes the last fold's model, to reuse parts of it."""
        # Each class's spikes, under several caps on their number.
        spectrum = self._spectrum(data, last_fold)
        candidates = estimate_spikes(spectrum, self.given, _RANK_CAPS.values(), always_test=True)
        spikes_by_cap = dict(zip(_RANK_CAPS, candidates, strict=True))

        discriminants, covariance = self._discriminants(data)
        main_discriminant = discriminants[_MAIN_SHRINKAGE]

        # The classifiers on each class's own spiked covariance.
        own_spikes = _without_redundant_cap(spikes_by_cap, self.capacity.spikes)
        families = [_gaussian_family(data, spectrum, own_spikes)]

        # The classifiers on the within-class covariance, alone or with 4 or all of a class's spikes added.
        max_added = self.capacity.within_class
        added_spikes = _without_redundant_cap(spikes_by_cap, max_added)
        del added_spikes["1 spike"]
        families.append(
            within_class_family(data, discriminants, covariance.factor, spectrum, added_spikes, max_added)
        )

        # The classifiers that also read the squares along the discriminative spikes.
        squares = self._squares(data, covariance, main_discriminant, last_fold)
        if squares:
            families += squares.families(data)

        return Model(
            families=[*families, self.class_size_family],
            spectrum=spectrum,
            spikes=spikes_by_cap["all spikes"],
            discriminant=main_discriminant,
            samples=data.active,
            squares=squares,
        )

    def finish(self, data: TrainingSet, held_out: HeldOut | None, last_fold: Model | None) -> Solution:
        """Build the base classifiers on all the samples, and weigh them by their held-out scores."""
        model = self.build(data, last_fold)
        if not held_out:
            return self._unstacked(data, model)

        # A stacker is a function from held-out scores to the multipliers and the shares. If the linear
        # classifier is nearly perfect, use the one that keeps the prior mix. Otherwise the samples choose.
        stacker = self._stacker(model, keeps_prior_mix=True)
        weights = _weights_if_nearly_perfect(held_out, model.names.index(LINEAR), stacker)
        if weights is None:
            stacker = self._stacker(model, keeps_prior_mix=False)
            weights = stacker(held_out)
        multipliers, shares = weights

        # Sum the held-out scores too, as the reported accuracy comes from them. With a few large groups, the
        # multipliers overfit them. So with groups, each fold gets multipliers that the other folds chose.
        if data.groups is not None and len(held_out.fold_sizes) > 1:
            held_out = held_out.summed_in_turn(lambda other_folds: stacker(other_folds)[0])
        else:
            held_out = held_out.summed(multipliers)
        return Solution.of(model, multipliers, shares, held_out)

    def _spectrum(self, data: TrainingSet, last_fold: Model | None) -> Spectrum:
        """Each class's top eigenpairs, which are the last fold's if that had nearly all the samples."""
        if last_fold and _has_nearly_all(last_fold, data):
            return last_fold.spectrum
        steps = max(ALL_ITERATIONS // data.classes, FEWEST_ITERATIONS)
        return class_spectra(data, self.capacity.spikes, steps)

    def _discriminants(self, data: TrainingSet) -> tuple[dict[float, Discriminant], Covariance]:
        """The linear discriminant at each shrinkage, and the within-class covariance at the main one."""
        means = data.moments.means
        residuals = trace_residuals(data, means)  # for estimating how noisy the class means are
        covariances = within_class_covariances(data, self.shrinkages)  # one at a time, as each is large
        discriminants = {}
        for shrinkage, covariance in zip(self.shrinkages, covariances, strict=True):
            discriminants[shrinkage] = discriminant(means, covariance.factor, residuals)
            if shrinkage == _MAIN_SHRINKAGE:
                main_covariance = covariance
        return discriminants, main_covariance

    def _squares(
        self, data: TrainingSet, covariance: Covariance, linear: Discriminant, last_fold: Model | None
    ) -> Squares | None:
        """The discriminative spikes, from the last fold if possible. None if the set is too small for any."""
        if not self.plan:
            return None
        show_stage("discriminative spikes")
        if last_fold and last_fold.squares:
            if _has_nearly_all(last_fold, data) and data.groups is None:
                return last_fold.squares
            # The fold's `squares` hold directions, and sums over the samples that it trained on. `completed`
            # keeps the directions, and adds the held-out samples to the sums. That gives the whole set's sums
            # only if the fold's search used all its samples and not a subset, and if all fit into memory.
            if len(data.x) <= self.plan.most_samples and not data.is_past_budget:
                return last_fold.squares.completed(data, covariance, last_fold.samples)
        return fit_squares(data, covariance, linear, self.plan)

    def _stacker(self, model: Model, keeps_prior_mix: bool) -> _Stacker:
        """`stack`, set up for a model's base classifiers.

        Usually every weight is pulled towards the prior mix, except in a family that `corrects`: one that
        classifies nothing alone, and only adjusts the others' scores.

        With `keeps_prior_mix`, the pull is so firm that the samples choose only the common scale, and the
        weight of the class size family, which alone is exempt. The pull is also firm if every class is tiny,
        because a fold then removes so much of a class that its scores misrank the classifiers.
        """
        family_of_each = [family for family in model.families for _ in family.names]
        if keeps_prior_mix:
            is_pulled = [family is not self.class_size_family for family in family_of_each]
        else:
            is_pulled = [not family.corrects for family in family_of_each]
        prior_mix = {COSINE: COSINE_PRIOR_WEIGHT, LINEAR: LINEAR_PRIOR_WEIGHT}
        is_too_small_to_rank = self.largest_size < SAMPLES_TO_RANK
        return partial(
            stack,
            prior=[prior_mix.get(name, 0) for name in model.names],
            pulled=is_pulled,
            firm=keeps_prior_mix or is_too_small_to_rank,
            least_spreads=[family.least_spread for family in family_of_each],
        )

    def _unstacked(self, data: TrainingSet, model: Model) -> Solution:
        """Pick one base classifier, for a set in which too little can be held out to weigh several."""
        shares = data.x.new_zeros(len(model.names))
        # With so few samples per class, the length of a class mean is mostly noise. The cosine classifier
        # ignores it, but needs enough dimensions to tell the classes apart by direction.
        if data.features > self.total_size:
            shares[model.names.index(COSINE)] = 1
            # The class means' typical Mahalanobis length brings the cosine scores to the scale of LDA's. Here
            # `discriminant.squares` [K] are the squares of those lengths.
            typical_mean_length = model.discriminant.squares.mean().sqrt()
            return Solution.of(model, multipliers=shares * typical_mean_length, shares=shares, held_out=None)

        shares[model.names.index(LINEAR)] = 1
        solution = Solution.of(model, multipliers=shares, shares=shares, held_out=None)
        # The linear classifier's bias includes the term trace / (2 n_k), which makes up for the noise in a
        # class's mean. It favors a tiny class, and no held-out sample can check by how much. So remove it.
        correction = model.discriminant.trace / data.effective_sizes / 2
        total = solution.total._replace(bias=solution.total.bias - correction)
        return solution._replace(total=total)


class Single:
    """The rule "plugin", which is each class's Gaussian likelihood, or "fisher", which is the paper's.

    Held-out samples choose the temperature, unless both the ranks and the noise are given. For "fisher"
    without given ranks, they also choose a cap on the rank.
    """

    def __init__(self, name: str, given: Given, capacity: Capacity) -> None:
        self.is_fisher = name == "fisher"
        self.given = given
        self.capacity = capacity
        self.caps = _FISHER_RANK_CAPS if self.is_fisher and given.ranks is None else (None,)

    def build(self, data: TrainingSet, caps: Sequence[int | None] = ()) -> Model:
        """Build a classifier for each of these caps on the rank. By default they are all that it tries."""
        steps = None if data.classes <= _EXACT_CLASSES else _SINGLE_ITERATIONS
        spectrum = class_spectra(data, self.capacity.spikes, steps)
        means = data.moments.means
        candidates = estimate_spikes(spectrum, self.given, caps or self.caps)
        if self.is_fisher:
            distances = [fisher_distance(estimate_geometry(data, spectrum, spikes)) for spikes in candidates]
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

    def finish(self, data: TrainingSet, held_out: HeldOut | None, last_fold: Model | None) -> Solution:
        """Build the classifier on all the samples, under the best cap. `last_fold` is not used."""
        share = data.x.new_ones(1)
        multiplier = share
        best = 0
        if held_out:
            best = int(held_out.balanced_errors().argmin())
            held_out = held_out._replace(scores=held_out.scores[best, None])
            if not self.given.complete:
                multiplier = inverse_temperature(held_out)
            held_out = held_out.summed(multiplier)
        model = self.build(data, caps=[self.caps[best]])
        return Solution.of(model, multipliers=multiplier, shares=share, held_out=held_out)


def _class_size_family(data: TrainingSet, sizes: Tensor, largest: float, small_classes: list[int]) -> Family:
    """The base classifier that scores class k by 1 / n_k, for the effective sample sizes [K].

    The noise in a class's mean lowers its scores in proportion to 1 / n_k, and this lets stacking make up for
    that. It uses the whole set's sizes in every fold, as a fold's own sizes would reveal the held-out labels.
    """
    # Stacking learns this classifier's weight from the classes that are held out, which says nothing of
    # smaller ones. So no size counts as smaller than theirs.
    if small_classes:
        held_out_sizes = sizes.index_fill(0, data.labels.new_tensor(small_classes), torch.inf)
        sizes = sizes.maximum(held_out_sizes.min())
    bias = 1 / sizes - 1 / largest
    no_linear_term = torch.zeros_like(data.moments.means)
    return Family(names=["class size"], bias=bias[None], linear=no_linear_term[None], corrects=True)


def _has_nearly_all(fold: Model, data: TrainingSet) -> bool:
    """Whether a fold's model was built on nearly all of the set's samples."""
    return len(fold.samples) > _NEARLY_ALL * len(data.x)


def _without_redundant_cap(spikes_by_cap: Mapping[str, Spikes], max_spikes: int) -> dict[str, Spikes]:
    """A copy without "all spikes", if the head holds so few that it would be the same as "4 spikes"."""
    distinct = dict(spikes_by_cap)
    if max_spikes <= 4:
        del distinct["all spikes"]
    return distinct


def _gaussian_family(data: TrainingSet, spectrum: Spectrum, spikes_by_cap: Mapping[str, Spikes]) -> Family:
    """The plug-in classifier under each cap on the rank, and with two classes also the paper's."""
    # The error of an estimated mean adds p / n_k to every squared distance, and so takes half that from the
    # class's score.
    correction = data.features / 2 / data.effective_sizes
    plugins = plugin_distances(list(spikes_by_cap.values()), data.features)
    distances = []
    for cap, plugin in zip(spikes_by_cap, plugins, strict=True):
        distances.append(plugin._replace(name=f"plug-in, {cap}", bias=plugin.bias + correction))
    if data.classes == 2:
        for cap, spikes in spikes_by_cap.items():
            fisher = fisher_distance(estimate_geometry(data, spectrum, spikes))
            distances.append(fisher._replace(name=f"fisher, {cap}"))
    return distance_family(data.moments.means, spectrum, distances)


def _weights_if_nearly_perfect(
    held_out: HeldOut, linear_index: int, prior_stacker: _Stacker
) -> tuple[Tensor, Tensor] | None:
    """The result of `prior_stacker` if the linear classifier is nearly perfect, and otherwise None.

    With so few errors, the held-out samples cannot show that any other classifier is better. The prior mix
    must also be confident: one wrong label among tight classes can leave the linear classifier right, with
    probabilities near chance.
    """
    labels = held_out.targets.labels
    max_count, max_share = ERRORS_TO_RANK  # Nearly perfect is fewer errors than both of these.
    error_limit = min(max_count, max_share * len(labels))
    errors = int((held_out.scores[linear_index].argmax(1) != labels).sum())
    if errors >= error_limit:
        return None

    multipliers, shares = prior_stacker(held_out)
    probabilities = held_out.summed(multipliers).scores[0].softmax(1)
    expected_errors = (1 - probabilities.gather(1, labels[:, None])).sum()
    is_confident = expected_errors < EXPECTED_ERRORS_TO_RANK * error_limit
    return (multipliers, shares) if is_confident else None
