"""A rule on its own: held-out rows choose what the user has not given, and calibrate it."""

from collections.abc import Callable, Sequence

from ..covariance import discriminant, pooled_covariance
from ..members.distance import Distance, distance_family
from ..members.fisher import estimate_geometry, fisher_distance
from ..members.plugin import plugin_distance
from ..room import Room
from ..spectrum import Spectrum, class_spectra
from ..spikes import Given, Spikes, estimate_spikes
from ..training_set import TrainingSet
from ..weights import temperature
from .validation import Model, Progress, Solution, validate

# A tie goes to the first, which is the significance test's rank.
_FISHER_RANK_CAPS = (None, 8, 4, 3, 2, 1, 0)

_Rule = Callable[[TrainingSet, Spectrum, Spikes], Distance]


def fit_plugin(data: TrainingSet, given: Given, room: Room, progress: Progress) -> Solution:
    def rule(part: TrainingSet, _: Spectrum, spikes: Spikes) -> Distance:
        return plugin_distance(spikes, part.features)

    return _fit(data, given, room, progress, rule, [None])


def fit_fisher(data: TrainingSet, given: Given, room: Room, progress: Progress) -> Solution:
    caps = _FISHER_RANK_CAPS if given.ranks is None else [None]
    return _fit(data, given, room, progress, lambda *model: fisher_distance(estimate_geometry(*model)), caps)


def _fit(
    data: TrainingSet, given: Given, room: Room, progress: Progress, rule: _Rule, caps: Sequence[int | None]
) -> Solution:
    def build(part: TrainingSet, part_caps: Sequence[int | None]) -> Model:
        spectrum, means = class_spectra(part, room.spikes), part.moments.means
        candidates = estimate_spikes(spectrum, given, part_caps)
        family = distance_family(means, spectrum, [rule(part, spectrum, spikes) for spikes in candidates])
        covariance = pooled_covariance(part.moments, part.worth, part.features)
        return Model([family], spectrum, candidates[0], discriminant(means, covariance.factor))

    held_out, distances = validate(data, lambda part: build(part, caps), progress)
    one = data.rows.new_ones(1)
    best, weight = 0, one
    if held_out is not None:
        best = int(held_out.balanced_errors().argmin())
        held_out = held_out._replace(scores=held_out.scores[best, None])
        weight = one if given.complete else temperature(held_out)
    progress("all rows")
    return Solution(build(data, [caps[best]]), weight, one, held_out and held_out.summed(weight), distances)
