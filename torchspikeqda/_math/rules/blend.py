"""The default rule: closed-form members, summed with weights that held-out rows choose."""

from collections.abc import Mapping

from ..covariance import Covariance, Discriminant, discriminant, pooled_covariance
from ..discriminative import Directions, Plan, find_directions, linear_design, plan_for, with_squares
from ..members.distance import distance_family
from ..members.family import Family, Member
from ..members.fisher import estimate_geometry, fisher_distance
from ..members.plugin import plugin_distance
from ..members.pooled import linear_and_cosine, pooled_family, probe_residuals
from ..members.squares import squares_family, steps_family
from ..room import Room
from ..spectrum import Spectrum, class_spectra
from ..spikes import Given, Spikes, estimate_spikes
from ..training_set import TrainingSet
from ..weights import blend_weights
from .validation import Model, Progress, Solution, validate

_SHRINKAGES = (0.2, 1.0, 5.0)
# With fewer rows than this the small eigenvalues are mostly noise, and the least shrinkage is left out.
_ROWS_A_FEATURE = 2
_RANK_CAPS = {"1 spike": 1, "4 spikes": 4, "all spikes": None}
_LINEAR, _COSINE = Member("linear, shrinkage 1"), Member("cosine, shrinkage 1")
# Subspace iterations for all classes together. Few classes can afford to resolve spikes near the bulk's edge.
_ALL_ITERATIONS = 48
_FEWEST_ITERATIONS = 4


def fit_blend(data: TrainingSet, given: Given, room: Room, progress: Progress) -> Solution:
    builder = _Builder(data, given, room, progress)
    held_out, distances = validate(data, builder.build, progress)
    progress("all rows")
    model = builder.build(data, final=True)
    members = [member for family in model.families for member in family.members]
    if held_out is None:
        # A class's only row has a length that is mostly noise, which the cosine ignores. It needs
        # room to tell the classes apart by direction.
        alone = data.features > data.classes and bool((data.evidence < 1.5).all())
        weights = shares = data.rows.new_tensor([one == (_COSINE if alone else _LINEAR) for one in members])
        weights = weights * (model.discriminant.squares.mean().sqrt() if alone else 1)
    else:
        weights, shares = blend_weights(
            held_out, [not one.corrects for one in members], members.index(_LINEAR)
        )
    return Solution(model, weights, shares, held_out and held_out.summed(weights), distances)


class _Builder:
    """Builds the same members on every fold and on the whole set."""

    def __init__(self, data: TrainingSet, given: Given, room: Room, progress: Progress) -> None:
        self.given, self.room, self.progress, self.plan = given, room, progress, plan_for(data, room)
        self.directions: Directions | None = None
        self.steps: list[Family] = []
        self.shrinkages = _SHRINKAGES[0 if data.evidence.sum() >= _ROWS_A_FEATURE * data.features else 1 :]
        # The score 1 / n_k keeps the whole set's counts, as a fold's would give its labels away.
        inverse = 1 / data.evidence[None]
        self.sizes = Family([Member("class size", corrects=True)], inverse - inverse.min())

    def build(self, data: TrainingSet, final: bool = False) -> Model:
        spectrum = class_spectra(
            data, self.room.spikes, max(_FEWEST_ITERATIONS, _ALL_ITERATIONS // data.classes)
        )
        candidates = estimate_spikes(spectrum, self.given, list(_RANK_CAPS.values()), always_test=True)
        spikes = dict(zip(_RANK_CAPS, candidates, strict=True))
        probes, discriminants = probe_residuals(data), {}
        for shrinkage in self.shrinkages:
            shrunk = pooled_covariance(data.moments, data.worth, shrinkage, data.features)
            discriminants[shrinkage] = discriminant(data.moments.means, shrunk.factor, probes)
            if shrinkage == 1:
                covariance = shrunk
        several = dict(list(_distinct(spikes, self.room.pooled).items())[1:])
        pooled = pooled_family(data, discriminants, covariance.factor, spectrum, several, self.room.pooled)
        families = [_gaussians(data, spectrum, _distinct(spikes, self.room.spikes)), pooled]
        if self.plan is not None:
            families += self._squares(data, self.plan, covariance, discriminants[1], final)
        return Model([*families, self.sizes], spectrum, candidates[-1], discriminants[1])

    def _squares(
        self, data: TrainingSet, plan: Plan, covariance: Covariance, found: Discriminant, final: bool
    ) -> list[Family]:
        """The final fit keeps the last fold's directions and steps, whose worth held-out rows have measured."""
        self.progress("discriminative spikes")
        design = linear_design(data, covariance, plan.most_rows)
        if final and self.directions is not None:
            design = with_squares(design, self.directions)
        else:
            self.directions, design = find_directions(data, design, found, plan)
            if plan.steps:
                self.progress("steps towards the logistic fit")
                bias, linear = linear_and_cosine(found, data.evidence)
                self.steps = [steps_family(design, self.directions, bias[0], linear[0])]
        return [squares_family(design, self.directions, data.evidence), *self.steps]


def _distinct(spikes: Mapping[str, Spikes], most: int) -> dict[str, Spikes]:
    """Without the uncapped spikes where there is room for no more than the largest cap."""
    return {name: one for name, one in spikes.items() if _RANK_CAPS[name] is not None or most > 4}


def _gaussians(data: TrainingSet, spectrum: Spectrum, spikes: Mapping[str, Spikes]) -> Family:
    """The plug-in members, and with two classes the paper's."""
    # The error of an estimated mean adds p / n_k to every squared distance.
    inflation, distances = data.features / (2 * data.evidence), []
    for name, one in spikes.items():
        distance = plugin_distance(one, data.features)
        distances.append(distance._replace(name=f"plug-in, {name}", bias=distance.bias + inflation))
    for name, one in spikes.items() if data.classes == 2 else ():
        distance = fisher_distance(estimate_geometry(data, spectrum, one))
        distances.append(distance._replace(name=f"fisher, {name}"))
    return distance_family(data.moments.means, spectrum, distances)
