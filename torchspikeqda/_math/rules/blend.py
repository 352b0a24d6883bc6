"""The default rule: closed-form members, summed with weights that held-out rows choose."""

from collections.abc import Mapping
from functools import partial

import torch

from ..covariance import discriminant, pooled_covariances
from ..discriminative import plan_for
from ..members.distance import Distance, distance_family
from ..members.family import Family, Member
from ..members.fisher import estimate_geometry, fisher_distance
from ..members.plugin import plugin_distance
from ..members.pooled import COSINE, LINEAR, pooled_family, probe_residuals
from ..room import Room
from ..spectrum import Spectrum, class_spectra
from ..spikes import NOISE_ITERATIONS, Given, Spikes, estimate_spikes
from ..training_set import TrainingSet
from ..weights import blend_weights
from .squares import Found, completed, find
from .validation import Model, Progress, Solution, validate

_SHRINKAGES = (0.2, 1.0, 5.0)
# With fewer rows than this the small eigenvalues are mostly noise, and the least shrinkage is left out.
_ROWS_A_FEATURE = 2
# The blend that few rows support: the two members with the least to estimate.
_PRIOR = {COSINE: 1.0, LINEAR: 0.7}
# A smaller class loses so much of itself to a fold that its held-out rows misjudge the members.
_FEWEST_TO_RANK = 3.5
_RANK_CAPS = {"1 spike": 1, "4 spikes": 4, "all spikes": None}
# Subspace iterations for all classes together. Few classes can afford to resolve spikes near the bulk's edge.
_ALL_ITERATIONS = 48
_FEWEST_ITERATIONS = 4
# A fold's spectrum from this share of the rows serves for them all.
_NEARLY_ALL = 0.9


def fit_blend(data: TrainingSet, given: Given, room: Room, progress: Progress) -> Solution:
    builder = _Builder(data, given, room, progress)
    held_out, distances = validate(data, builder.build, progress)
    progress("all rows")
    model = builder.build(data, final=True)
    members = [member for family in model.families for member in family.members]
    most, total = torch.stack([data.evidence.max(), data.evidence.sum()]).tolist()
    if held_out is None:
        # The mean of a row or two has a length that is mostly noise, which the cosine ignores. It needs
        # room to tell the classes apart by direction.
        alone = most < 2.5 and data.features > total
        weights = shares = data.rows.new_tensor([one == (COSINE if alone else LINEAR) for one in members])
        weights = weights * (model.discriminant.squares.mean().sqrt() if alone else 1)
        return Solution(model, weights, shares, None, distances)
    prior, tied = [_PRIOR.get(one, 0) for one in members], [not one.corrects for one in members]
    weigh = partial(blend_weights, prior=prior, tied=tied, firm=most < _FEWEST_TO_RANK)
    weights, shares = weigh(held_out)
    # Weights fit a few large groups much better than they fit new ones, which would flatter the report.
    if data.groups is not None and len(held_out.fold_sizes) > 1:
        return Solution(
            model, weights, shares, held_out.summed_in_turn(lambda rest: weigh(rest)[0]), distances
        )
    return Solution(model, weights, shares, held_out.summed(weights), distances)


class _Builder:
    """Builds the same members on every fold and on the whole set."""

    def __init__(self, data: TrainingSet, given: Given, room: Room, progress: Progress) -> None:
        self.given, self.room, self.progress, self.plan = given, room, progress, plan_for(data, room)
        self.rows = 0  # behind the spectrum
        self.found: Found | None = None
        self.spectrum: Spectrum | None = None
        # Each iteration shrinks the noise level's error by about the rank over the rows.
        self.iterations = (
            2 if data.groups is None and min(data.sizes) >= 10 * room.spikes else NOISE_ITERATIONS
        )
        self.shrinkages = _SHRINKAGES[0 if data.evidence.sum() >= _ROWS_A_FEATURE * data.features else 1 :]
        # The score 1 / n_k keeps the whole set's counts, as a fold's would give its labels away.
        inverse = 1 / data.evidence[None]
        self.sizes = Family([Member("class size", corrects=True)], inverse - inverse.min())

    def build(self, data: TrainingSet, final: bool = False) -> Model:
        spectrum = self._spectrum(data, final)
        candidates = estimate_spikes(
            spectrum, self.given, list(_RANK_CAPS.values()), always_test=True, iterations=self.iterations
        )
        spikes = dict(zip(_RANK_CAPS, candidates, strict=True))
        probes, discriminants = probe_residuals(data), {}
        covariances = pooled_covariances(data.moments, data.worth, data.features, self.shrinkages)
        for shrinkage, shrunk in zip(self.shrinkages, covariances, strict=True):
            discriminants[shrinkage] = discriminant(data.moments.means, shrunk.factor, probes)
            if shrinkage == 1:
                covariance = shrunk
        several = dict(list(_distinct(spikes, self.room.pooled).items())[1:])
        pooled = pooled_family(data, discriminants, covariance.factor, spectrum, several, self.room.pooled)
        families = [_gaussians(data, spectrum, _distinct(spikes, self.room.spikes)), pooled]
        if self.plan is not None:
            kept = completed(self.found, data, covariance, self.plan) if final and self.found else None
            self.found = kept or find(data, covariance, discriminants[1], self.plan, self.progress)
            families += self.found.families(data)
        return Model([*families, self.sizes], spectrum, candidates[-1], discriminants[1])

    def _spectrum(self, data: TrainingSet, final: bool) -> Spectrum:
        if not (final and self.spectrum and self.rows > _NEARLY_ALL * len(data.rows)):
            steps = max(_FEWEST_ITERATIONS, _ALL_ITERATIONS // data.classes)
            self.spectrum, self.rows = class_spectra(data, self.room.spikes, steps), len(data.active)
        return self.spectrum


def _distinct(spikes: Mapping[str, Spikes], most: int) -> dict[str, Spikes]:
    """Without the uncapped spikes where there is room for no more than the largest cap."""
    return {name: one for name, one in spikes.items() if _RANK_CAPS[name] is not None or most > 4}


def _gaussians(data: TrainingSet, spectrum: Spectrum, spikes: Mapping[str, Spikes]) -> Family:
    """The plug-in members, and with two classes the paper's."""
    _, bias, *terms = plugin_distance(
        Spikes(*map(torch.stack, zip(*spikes.values(), strict=True))), data.features
    )
    # The error of an estimated mean adds p / n_k to every squared distance.
    bias = bias.add(data.evidence.reciprocal(), alpha=data.features / 2)
    distances = [
        Distance(f"plug-in, {name}", *parts) for name, *parts in zip(spikes, bias, *terms, strict=True)
    ]
    for name, one in spikes.items() if data.classes == 2 else ():
        distance = fisher_distance(estimate_geometry(data, spectrum, one))
        distances.append(distance._replace(name=f"fisher, {name}"))
    return distance_family(data.moments.means, spectrum, distances)
