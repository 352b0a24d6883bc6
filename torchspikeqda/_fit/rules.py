"""The rules: which base classifiers are built, and how their held-out scores combine them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .classifiers.discriminative import plan_for
from .classifiers.family import Distance, Family, distance_family, plugin_distance, weighted_sum
from .classifiers.fisher import estimate_geometry, fisher_distance
from .classifiers.pooled import (
    COSINE,
    LINEAR,
    Discriminant,
    discriminant,
    pooled_covariances,
    pooled_family,
    trace_residuals,
)
from .classifiers.squares import Squares, fit_squares
from .preprocess import TrainingSet
from .quadratic import Capacity
from .spikes import NOISE_ITERATIONS, Given, Spectrum, Spikes, class_spectra, estimate_spikes
from .stacking import HeldOut, inverse_temperature, stack

Progress = Callable[[str], object]  # Called with a few words as each stage of a fit begins.

_RANK_CAPS = {"1 spike": 1, "4 spikes": 4, "all spikes": None}
_FISHER_RANK_CAPS = (None, 8, 4, 3, 2, 1, 0)  # A tie goes to the first, the significance test's rank.
_NEARLY_ALL = 0.9  # A fold's spectrum from this share of the samples serves for them all.
# A single rule solves each class's eigenproblem exactly up to this many classes, and iterates beyond.
_EXACT_CLASSES = 16
_SINGLE_ITERATIONS = 16


class Model(NamedTuple):
    """What a rule builds on one set of samples."""

    families: Sequence[Family]  # The first one's class directions are the spectrum's.
    spectrum: Spectrum
    spikes: Spikes
    discriminant: Discriminant  # at shrinkage 1


class Solution(NamedTuple):
    model: Model  # of all the samples
    total: Family  # the weighted sum of its base classifiers
    names: list[str]  # of those
    shares: Tensor  # [M], each one's part in the sum
    held_out: HeldOut | None  # the sum's scores
    unlabeled: int = 0  # the unlabeled samples behind it

    @staticmethod
    def of(model: Model, multipliers: Tensor, shares: Tensor, held_out: HeldOut | None) -> "Solution":
        names = [name for family in model.families for name in family.names]
        return Solution(model, weighted_sum(model.families, multipliers), names, shares, held_out)


class Stacked:
    """The default rule, "blend": many base classifiers, summed with weights that held-out samples choose."""

    def __init__(self, data: TrainingSet, given: Given, capacity: Capacity, progress: Progress) -> None:
        self.given = given
        self.capacity = capacity
        self.progress = progress
        self.plan = plan_for(data, capacity)
        self.squares: Squares | None = None
        self.spectrum: Spectrum | None = None
        self.spectrum_samples = 0
        # Each iteration shrinks the noise level's error by about the rank over the samples.
        plain = data.groups is None and data.targets.weights is None
        self.iterations = 2 if plain and min(data.sizes) >= 10 * capacity.spikes else NOISE_ITERATIONS
        sizes = data.effective_sizes
        self.largest, self.total = torch.stack([sizes.max(), sizes.sum()]).tolist()
        self.shrinkages = data.tuned.shrinkages[self.total < data.tuned.samples_per_feature * data.features :]
        # The score 1 / n_k keeps the whole set's sizes, as a fold's would give its labels away.
        self.class_size = Family(["class size"], (1 / sizes - 1 / sizes.max())[None], corrects=True)

    def build(self, data: TrainingSet, final: bool = False) -> Model:
        if not (final and self.spectrum_samples > _NEARLY_ALL * len(data.x)) or self.spectrum is None:
            steps = max(data.tuned.iterations[0] // data.classes, data.tuned.iterations[1])
            # One fold's spectrum has seen the next fold's samples, so only the final fit may start from it.
            near = self.spectrum if final else None
            self.spectrum = class_spectra(data, self.capacity.spikes, steps // 2 if near else steps, near)
            self.spectrum_samples = len(data.active)
        spectrum = self.spectrum
        caps = list(_RANK_CAPS.values())
        candidates = estimate_spikes(spectrum, self.given, caps, always_test=True, iterations=self.iterations)
        spikes = dict(zip(_RANK_CAPS, candidates, strict=True))
        residuals = trace_residuals(data)
        discriminants = {}
        covariances = pooled_covariances(
            data.moments, data.efficiency.overall, data.features, self.shrinkages
        )
        for shrinkage, shrunk in zip(self.shrinkages, covariances, strict=True):
            discriminants[shrinkage] = discriminant(data.moments.means, shrunk.factor, residuals)
            if shrinkage == 1:
                covariance = shrunk
        several = dict(list(_distinct(spikes, self.capacity.pooled).items())[1:])
        pooled = pooled_family(
            data, discriminants, covariance.factor, spectrum, several, self.capacity.pooled
        )
        families = [_gaussians(data, spectrum, _distinct(spikes, self.capacity.spikes)), pooled]
        if self.plan is not None:
            self.progress("discriminative spikes")
            kept = self.squares.completed(data, covariance, self.plan) if final and self.squares else None
            self.squares = kept or fit_squares(data, covariance, discriminants[1], self.plan)
            families += self.squares.families(data)
        return Model([*families, self.class_size], spectrum, candidates[-1], discriminants[1])

    def finish(self, data: TrainingSet, held_out: HeldOut | None) -> Solution:
        model = self.build(data, final=True)
        tuned = data.tuned
        names = [name for family in model.families for name in family.names]
        if held_out is None:
            # The mean of a sample or two has a length that is mostly noise, which the cosine ignores. It
            # needs enough dimensions to tell the classes apart by direction.
            by_cosine = self.largest < 2.5 and data.features > self.total
            shares = data.x.new_tensor([name == (COSINE if by_cosine else LINEAR) for name in names])
            multipliers = shares * (model.discriminant.squares.mean().sqrt() if by_cosine else 1)
            return Solution.of(model, multipliers, shares, None)
        prior = [dict(zip((COSINE, LINEAR), tuned.prior_weights, strict=True)).get(name, 0) for name in names]
        pulled = [not family.corrects for family in model.families for _ in family.names]
        weigh = partial(
            stack, prior=prior, pulled=pulled, firm=self.largest < tuned.samples_to_rank, tuned=tuned
        )
        multipliers, shares = weigh(held_out)
        # The weights fit a few large groups much better than they fit new ones, which would flatter the
        # report.
        if data.groups is not None and len(held_out.fold_sizes) > 1:
            return Solution.of(
                model, multipliers, shares, held_out.summed_in_turn(lambda rest: weigh(rest)[0])
            )
        return Solution.of(model, multipliers, shares, held_out.summed(multipliers))


class Single:
    """The rule "plugin" or "fisher": held-out samples choose what is not given, and calibrate it."""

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
        distances = [
            fisher_distance(estimate_geometry(data, spectrum, one))
            if self.is_fisher
            else plugin_distance(one, data.features)
            for one in candidates
        ]
        factor = next(pooled_covariances(data.moments, data.efficiency.overall, data.features)).factor
        return Model(
            [distance_family(means, spectrum, distances)],
            spectrum,
            candidates[0],
            discriminant(means, factor),
        )

    def finish(self, data: TrainingSet, held_out: HeldOut | None) -> Solution:
        one = multiplier = data.x.new_ones(1)
        best = 0 if held_out is None else int(held_out.balanced_errors().argmin())
        if held_out is not None:
            held_out = held_out._replace(scores=held_out.scores[best, None])
            multiplier = one if self.given.complete else inverse_temperature(held_out, data.tuned)
        return Solution.of(
            self.build(data, [self.caps[best]]), multiplier, one, held_out and held_out.summed(multiplier)
        )


def _distinct(spikes: Mapping[str, Spikes], most: int) -> dict[str, Spikes]:
    """Without the uncapped spikes where the capacity is no more than the largest cap."""
    return {name: one for name, one in spikes.items() if _RANK_CAPS[name] is not None or most > 4}


def _gaussians(data: TrainingSet, spectrum: Spectrum, spikes: Mapping[str, Spikes]) -> Family:
    """The plug-in classifiers, and with two classes the paper's."""
    _, bias, *terms = plugin_distance(
        Spikes(*map(torch.stack, zip(*spikes.values(), strict=True))), data.features
    )
    # The error of an estimated mean adds p / n_k to every squared distance.
    bias = bias.add(data.effective_sizes.reciprocal(), alpha=data.features / 2)
    distances = [
        Distance(f"plug-in, {name}", *parts) for name, *parts in zip(spikes, bias, *terms, strict=True)
    ]
    for name, one in spikes.items() if data.classes == 2 else ():
        distances.append(
            fisher_distance(estimate_geometry(data, spectrum, one))._replace(name=f"fisher, {name}")
        )
    return distance_family(data.moments.means, spectrum, distances)
